"""Turns a Schedule into a Program: a job for each slab of depths and of rows."""

import functools
from typing import Any, NamedTuple

from .._native import abi, memory
from .._native.abi import Job, Packed, Slot
from .._native.loader import Library
from .._native.program import Program
from .._operands.formats import NOTHING, PATTERNS, Format, Tiling, ceil_div, round_up
from .._operands.operand import Operand, Product
from .._plan.problem import SLAB_DEPTH
from .._plan.schedule import Choice, Part, Schedule
from .._settings.policy import Policy

# A is packed some rows at a time, into less than its own size and within these bounds. Many
# threads need more rows to share, and raise the upper bound.
A_BYTES = (8 << 20, 32 << 20)
A_BYTES_PER_THREAD = 2 << 20

# Kernels that pack nothing take deeper slabs; these only keep a task short.
UNPACKED_SLAB_DEPTH = 16384

# A result this large would only push the operands out of the cache.
BYPASS_CACHE_BYTES = 8 << 20


class Layout(NamedTuple):
    """Of the buffers: a slab of A, then a slab of B."""

    job: Job  # to copy
    slab_rows: int
    slab_depth: int
    nbytes: int


def _slab_depth(k: int, deepest: int = SLAB_DEPTH) -> int:
    return k if k <= deepest else round_up(ceil_div(k, ceil_div(k, deepest)), 16)


def _packed_at(start: int, offsets: list[int]) -> Packed:
    return Packed(*(start + offset for offset in offsets[:3]))


@functools.lru_cache(maxsize=1024)
def lay_out(library: Library, choice: Choice, m: int, k: int, n: int, packs_b: bool) -> Layout:
    kernel, tiling = choice.kernel, choice.tiling
    assert kernel is not None
    a_format, b_format = kernel.a_format, kernel.b_format if packs_b else NOTHING
    depth = _slab_depth(k, UNPACKED_SLAB_DEPTH if a_format is NOTHING else SLAB_DEPTH)
    tile_bytes = a_format.offsets(library, tiling, tiling.rows, depth)[-1]
    most = max(A_BYTES[1], choice.threads * A_BYTES_PER_THREAD)
    budget = min(max(m * k * library.itemsize * 7 // 8, A_BYTES[0]), most)
    tiles = ceil_div(m, tiling.rows)
    slabs = ceil_div(tiles, max(1, budget // tile_bytes)) if tile_bytes else 1
    rows = min(m, ceil_div(tiles, slabs) * tiling.rows)

    of_a = a_format.offsets(library, tiling, rows, depth)
    of_b = b_format.offsets(library, tiling, n, depth)
    steps = map(library.fact, (a_format.step, b_format.step, kernel.step))
    packed = _packed_at(Slot.BUFFERS, of_a), _packed_at(Slot.BUFFERS + of_a[-1], of_b)
    job = Job(*steps, 0, 0, n, *tiling, choice.threads, *packed)
    return Layout(job, rows, depth, of_a[-1] + of_b[-1])


def _packed_b(b: Operand, form: Format, tiling: Tiling, policy: Policy) -> list[Any]:
    """An unchanging B in buffers of its own, by slab. Threads that race pack it twice."""
    assert b.kept is not None
    library, (k, n) = policy.library, b.shape
    key = (library, form.step, tiling.base if form is PATTERNS else 0)
    if key in b.kept.packed:
        return b.kept.packed[key]
    slabs, jobs = [], []
    for first in range(0, k, _slab_depth(k)):
        depth = min(_slab_depth(k), k - first)
        offsets = form.offsets(library, tiling, n, depth)
        buffer = memory.Buffer(offsets[-1])
        job = Job(0, library.fact(form.step), 0, 0, depth, n, *tiling, policy.threads, b=b.native())
        job.b.rows_first, job.packed_b = first, _packed_at(buffer.address, offsets)
        slabs.append((buffer, job.packed_b))
        jobs.append(job)
    Program(library, policy.pool, jobs).run()
    return b.kept.packed.setdefault(key, slabs)


def _jobs(
    part: Part, product: Product, target: abi.Matrix, policy: Policy
) -> tuple[list[Job], int]:
    """And the bytes of buffers that they pack into."""
    (choice, ranges), (m, k, n), b, jobs = part, product.sizes, product.b, []
    assert choice.kernel is not None
    prepared = None
    # A narrow B is packed anew each time, since the packed forms are wide.
    if b.kept and not b.narrow and choice.kernel.b_format is not NOTHING:
        prepared = _packed_b(b, choice.kernel.b_format, choice.tiling, policy)
    layout = lay_out(policy.library, choice, m, k, n, prepared is None)
    job = Job.from_buffer_copy(layout.job)
    job.a, job.b, job.c = product.a.native(Slot.A), b.native(Slot.B), target
    job.bypass_cache = m * n * policy.library.itemsize >= BYPASS_CACHE_BYTES
    for slab, depth in enumerate(range(0, k, layout.slab_depth)):
        job.k, job.accumulate = min(layout.slab_depth, k - depth), slab > 0
        job.a.cols_first = job.b.rows_first = depth
        job.pack_b = layout.job.pack_b
        if prepared:
            job.packed_b = prepared[slab][1]
        if depth + layout.slab_depth >= k:
            product.epilogue.add_to(job)
        for start, stop in ranges:
            for row in range(start, stop, layout.slab_rows):
                job.m = min(layout.slab_rows, stop - row)
                job.a.rows_first = job.c.rows_first = row
                jobs.append(Job.from_buffer_copy(job))
                job.pack_b = 0
    return jobs, layout.nbytes


def build(schedule: Schedule, product: Product, c: Operand, policy: Policy) -> Program:
    """The values of A, B, C and the bias are left to each call. For BLAS there is no job.

    Packed forms that it points to live as long as B's `kept`.
    """
    if schedule.uses_blas:
        return Program(policy.library, policy.pool, [])
    built = [_jobs(part, product, c.native(Slot.C), policy) for part in schedule.parts]
    jobs, nbytes = [job for own, _ in built for job in own], max(size for _, size in built)
    if c.narrow and any(job.accumulate for job in jobs):
        # The sums of all slabs are added in a buffer, and narrowed once.
        m, _, n = product.sizes
        sums = abi.Matrix(Slot.BUFFERS + nbytes, n, 0, None, 0, 1, 1)
        for job in jobs:
            job.c.data, job.c.rows_stride, job.c.storage = sums.data, n, abi.FULL
        copy = Job(step=policy.library.fact("copy"), m=m, n=n, a=sums, c=c.native(Slot.C))
        copy.threads = jobs[0].threads
        jobs, nbytes = [*jobs, copy], nbytes + m * n * policy.library.itemsize
    return Program(policy.library, policy.pool, jobs, nbytes)
