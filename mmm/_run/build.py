"""Turns a Schedule into a Program: a job for each slab of depths and of rows."""

import functools
import math
from typing import NamedTuple

from .._native import abi
from .._native.abi import Job, Packed, Slot
from .._native.loader import Library
from .._native.memory import address
from .._native.program import Program
from .._operands.formats import NOTHING, ceil_div, round_up
from .._operands.operand import Operand, Product
from .._plan.problem import SLAB_DEPTH, UNPACKED_SLAB_DEPTH, slab_depth
from .._plan.schedule import Choice, Part, Schedule
from .._settings.policy import Policy
from .keep import kept_form, kept_lists, packed_at

# A is packed some rows at a time, into less than its own size and within these bounds. Many
# threads need more rows to share, and raise both.
A_BYTES = (8 << 20, 32 << 20)
A_BYTES_PER_THREAD = 2 << 20

# A result this large would only push the operands out of the cache.
BYPASS_CACHE_BYTES = 8 << 20


class Layout(NamedTuple):
    """Of the buffers: a slab of A, then a slab of B."""

    job: Job  # to copy
    slab_rows: int
    slab_depth: int
    nbytes: int


@functools.lru_cache(maxsize=1024)
def lay_out(library: Library, choice: Choice, m: int, k: int, n: int, packs_b: bool) -> Layout:
    kernel, tiling = choice.kernel, choice.tiling
    assert kernel is not None
    a_format = NOTHING if choice.listed else kernel.a_format
    b_format = kernel.b_format if packs_b else NOTHING
    depth = slab_depth(k, UNPACKED_SLAB_DEPTH if kernel.a_format is NOTHING else SLAB_DEPTH)
    tile_bytes = a_format.offsets(library, tiling, tiling.rows, depth)[-1]
    least, most = (max(bound, choice.threads * A_BYTES_PER_THREAD) for bound in A_BYTES)
    budget = min(max(m * k * library.itemsize * 7 // 8, least), most)
    tiles = ceil_div(m, tiling.rows)
    fit = max(1, budget // tile_bytes) if tile_bytes else tiles
    # Even slabs; or where there is room, ones that give each thread as many tasks.
    even, unit = (
        ceil_div(tiles, ceil_div(tiles, fit)),
        choice.threads // math.gcd(choice.threads, ceil_div(n, tiling.cols)),
    )
    rows = min(m, (round_up(even, unit) if round_up(even, unit) <= fit else even) * tiling.rows)

    of_a = a_format.offsets(library, tiling, rows, depth)
    of_b = b_format.offsets(library, tiling, n, depth)
    steps = map(library.fact, (a_format.step, b_format.step, kernel.step))
    packed = packed_at(Slot.BUFFERS, of_a), packed_at(Slot.BUFFERS + of_a[-1], of_b)
    job = Job(*steps, 0, 0, n, *tiling, choice.threads, *packed)
    return Layout(job, rows, depth, of_a[-1] + of_b[-1])


def _jobs(part: Part, product: Product, c: Operand, policy: Policy) -> tuple[list[Job], int]:
    """And the bytes of buffers that they pack into."""
    (choice, ranges), (a, b, _, epilogue), slots = part, product, (Slot.A, Slot.B)
    assert choice.kernel is not None
    form, prepared, lists, jobs = choice.kernel.b_format, None, None, []
    if choice.transposed:
        a, b, c, slots = b.transposed(), a.transposed(), c.transposed(), (Slot.B, Slot.A)
        ranges = ((0, a.shape[0]),)
    if b.keeps_wide_forms and form is not NOTHING:
        prepared = kept_form(b, form, choice.tiling, policy)
    (m, k), n = a.shape, b.shape[1]
    layout = lay_out(policy.library, choice, m, k, n, prepared is None)
    job = Job.from_buffer_copy(layout.job)
    job.a, job.b, job.c = a.native(slots[0]), b.native(slots[1]), c.native(Slot.C)
    job.bypass_cache = m * n * policy.library.itemsize >= BYPASS_CACHE_BYTES
    # A plain vector is a row as much as a column.
    job.transposed = choice.transposed and not (
        m == 1 and c.by_rows and c.plain and not epilogue.needed
    )
    if choice.listed:
        job.tile_depth, lists = kept_lists(a, choice.tiling, policy)
    for slab, depth in enumerate(range(0, k, layout.slab_depth)):
        job.k, job.accumulate = min(layout.slab_depth, k - depth), slab > 0
        job.a.cols_first = job.b.rows_first = depth
        job.pack_b = layout.job.pack_b
        if prepared:
            job.packed_b = prepared[slab][1]
        if lists:
            job.compact, job.packed_a = True, Packed(*map(address, lists[slab]))
        if depth + layout.slab_depth >= k:
            epilogue.add_to(job)
        for start, stop in ranges:
            for row in range(start, stop, layout.slab_rows):
                job.m = min(layout.slab_rows, stop - row)
                job.a.rows_first = job.c.rows_first = row
                jobs.append(Job.from_buffer_copy(job))
                job.pack_b = 0
    return jobs, layout.nbytes


def build(
    schedule: Schedule, product: Product, c: Operand, policy: Policy, stack: abi.Stack | None = None
) -> Program:
    """The values of A, B, C and the bias are left to each call. For BLAS there is no job.

    Packed forms that it points to live as long as B's `kept`.
    """
    if schedule.uses_blas:
        return Program(policy.library, policy.pool, [])
    built = [_jobs(part, product, c, policy) for part in schedule.parts]
    jobs, nbytes = [job for own, _ in built for job in own], max(size for _, size in built)
    if c.narrow and any(job.accumulate for job in jobs):
        # The sums of all slabs are added in a buffer, and narrowed once.
        m, _, n = product.sizes
        sums = abi.Matrix(Slot.BUFFERS + nbytes, n, 0, None, 0, 1, 1)
        for job in jobs:
            job.c.data, job.c.storage = sums.data, abi.FULL
            job.c.rows_stride, job.c.cols_stride = (1, n) if job.transposed else (n, 1)
        copy = Job(step=policy.library.fact("copy"), m=m, n=n, a=sums, c=c.native(Slot.C))
        copy.threads = jobs[0].threads
        jobs, nbytes = [*jobs, copy], nbytes + m * n * policy.library.itemsize
    shared = None if stack is None else (stack, jobs[0].threads)
    return Program(policy.library, policy.pool, jobs, nbytes, shared)
