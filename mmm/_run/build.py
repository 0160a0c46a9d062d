"""Turns a Schedule into a Program: steps for each slab of depths and of rows."""

from typing import NamedTuple

from .._native import abi
from .._native.memory import address
from .._native.program import Builder, Program
from .._native.steps import Copy, Job, Packed, Pages
from .._operands.formats import NOTHING
from .._operands.operand import NO_EPILOGUE, Operand, Product, Slot
from .._plan.passes import BYPASS_CACHE_BYTES
from .._plan.schedule import Choice, Part, Schedule
from .._plan.slabs import cut_into_slabs
from .._settings.policy import Policy
from . import blas
from .keep import kept_form, kept_lists, packed_at
from .parts import add_parts, add_total


class Places(NamedTuple):
    """What stands for each array's address in a program. With None, it is the array's own."""

    a: int | None
    b: int | None
    c: int | None
    bias: int | None


SLOTS = Places(Slot.A, Slot.B, Slot.C, Slot.BIAS)

CROWD = 4  # fewer threads seldom start on the same page of a result


def new_builder(policy: Policy) -> Builder:
    """Of a program whose calls give an address for each Slot."""
    return Builder(policy.library, policy.pool, len(Slot))


def add_kernel(builder: Builder, choice: Choice, job: Job) -> None:
    assert choice.kernel is not None
    if not choice.kernel.splits_depths:
        builder.add(choice.kernel.step, job, choice.threads)
    elif total := add_parts(builder, choice.kernel.step, job, choice.threads, builder.buffer):
        add_total(builder, total, choice.threads)


def add_part(
    builder: Builder,
    part: Part,
    product: Product,
    c: Operand,
    policy: Policy,
    places: Places = SLOTS,
    sums_at: int | None = None,
) -> None:
    (choice, ranges), (a, b, _, epilogue), slots = part, product, (places.a, places.b)
    assert choice.kernel is not None
    form, prepared, lists = choice.kernel.b_format, None, None
    if choice.transposed:
        a, b, c, slots = b.transposed(), a.transposed(), c.transposed(), slots[::-1]
        ranges = ((0, a.shape[0]),)
    if b.keeps_wide_forms and form is not NOTHING:
        prepared = kept_form(b, form, choice.tiling, policy)
    (m, k), n = a.shape, b.shape[1]
    slabs = cut_into_slabs(policy.library, choice, m, k, n, prepared is None)
    a_at, b_at = builder.buffer(slabs.a_offsets[-1]), builder.buffer(slabs.b_offsets[-1])
    packed = packed_at(a_at, slabs.a_offsets), packed_at(b_at, slabs.b_offsets)
    job = Job(
        0, 0, n, *choice.tiling, choice.threads, *packed, a.native(slots[0]), b.native(slots[1])
    )
    # A plain vector is a row as much as a column.
    turned = choice.transposed and not (m == 1 and c.by_rows and c.plain and not epilogue.needed)
    target = c.native(places.c)
    if sums_at:
        target.data, target.storage = sums_at, abi.FULL
        target.rows_stride, target.cols_stride = (1, m) if turned else (n, 1)
    if choice.listed:
        job.tile_depth, lists = kept_lists(a, choice.tiling, policy)
    for slab, depth in enumerate(range(0, k, slabs.depth)):
        job.k, job.a.cols_first, job.b.rows_first = min(slabs.depth, k - depth), depth, depth
        job.c = (epilogue if depth + job.k == k else NO_EPILOGUE).output(target, places.bias)
        job.c.transposed, job.c.accumulate = turned, slab > 0
        job.c.bypass_cache = slabs.bypass_cache
        if prepared:
            job.packed_b = prepared[slab][1]
        if lists:
            job.packed_a = Packed(*map(address, lists[slab]), True)
        packings = [slabs.a_format, slabs.b_format]
        for start, stop in ranges:
            for row in range(start, stop, slabs.rows):
                own = Job.from_buffer_copy(job)
                own.m = min(slabs.rows, stop - row)
                own.a.rows_first = own.c.matrix.rows_first = row
                for index, name in enumerate(x.step for x in packings if x is not NOTHING):
                    builder.add(name, own, choice.threads, waits=index == 0)
                add_kernel(builder, choice, own)
                del packings[1:]  # B serves all rows
    builder.free(a_at)


def _add_pages(builder: Builder, c: Operand, schedule: Schedule) -> None:
    threads = max(part.choice.threads for part in schedule.parts)
    is_one_span = c.whole and c.array.flags.c_contiguous
    if threads >= CROWD and is_one_span and c.array.nbytes >= BYPASS_CACHE_BYTES:
        builder.add("pages", Pages(Slot.C, c.array.nbytes), threads)


def _takes_slabs(choice: Choice, m: int, k: int, n: int) -> bool:
    assert choice.kernel is not None
    return choice.kernel.slab_depth(k, m if choice.transposed else n) < k


def build(
    schedule: Schedule,
    product: Product,
    c: Operand,
    policy: Policy,
    stack: abi.Stack | None = None,
    calls_blas: bool = True,
) -> Program:
    """Each call binds `product.addresses`. It has no step if BLAS is left to the caller.

    Packed forms that it points to live as long as B's weights.
    """
    builder = new_builder(policy)
    if schedule.uses_blas:
        if calls_blas and not stack:
            blas.add_step(builder, product, c, policy)
        return builder.finish()
    if not stack:
        _add_pages(builder, c, schedule)
    (m, k, n), sums_at = product.sizes, None
    if c.narrow and any(_takes_slabs(choice, m, k, n) for choice, _ in schedule.parts):
        # The sums of all slabs are added in a buffer, and narrowed once.
        sums_at = builder.buffer(m * n * policy.library.itemsize)
    for part in schedule.parts:
        add_part(builder, part, product, c, policy, sums_at=sums_at)
    if sums_at:
        sums = abi.Matrix(sums_at, n, 0, None, 0, 1, 1)
        copy = Copy(m, n, sums, NO_EPILOGUE.output(c.native(Slot.C)))
        builder.add("copy", copy, 1)
    return builder.finish(stack)
