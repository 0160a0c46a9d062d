"""Runs a native kernel, a slab of depths and of rows at a time."""

from .._context import Context
from .._formats import NOTHING
from .._native import memory
from .._native.abi import Job, Step
from .._operand import Operand
from .._plan.route import Part
from .packing import lay_out, packed_at
from .scans import Finish

# A result this large would only push the operands out of the cache.
BYPASS_CACHE_BYTES = 8 << 20


def run_kernel(
    part: Part, a: Operand, b: Operand, c: Operand, finish: Finish, context: Context
) -> bool:
    """Overwrite the part's rows of C. Returns whether they hold a NaN."""
    choice, library, (m, k), n = part.choice, context.library, a.shape, b.shape[1]
    assert choice.kernel is not None
    b_format = choice.kernel.b_format
    prepared = None
    if b.cache is not None and b_format is not NOTHING:
        prepared = b.cache.get(b, b_format, choice.tiling, context)
    layout = lay_out(library, choice, m, k, n, prepared is None)
    workspace = memory.borrow(layout.nbytes)

    job = Job.from_buffer_copy(layout.job)
    job.parallel, job.team = context.pool
    job.scratch = workspace.address
    job.packed_a = packed_at(workspace.address, layout.a_offsets)
    job.a, job.b, job.c = a.native, b.native, c.native
    job.bypass_cache = c.array.nbytes >= BYPASS_CACHE_BYTES
    a_view, c_view = job.a, job.c
    for slab, depth in enumerate(range(0, k, layout.slab_depth)):
        job.k, job.accumulate = min(layout.slab_depth, k - depth), slab > 0
        a_view.first_col = job.b.first_row = depth
        if prepared:
            job.packed_b = prepared[slab].arrays
        else:
            job.pack_b, job.packed_b = b_format.step, packed_at(workspace.address, layout.b_offsets)
        if depth + layout.slab_depth >= k:
            finish.add_to(job)
        for start, stop in part.ranges:
            for row in range(start, stop, layout.slab_rows):
                job.m = min(layout.slab_rows, stop - row)
                a_view.first_row = c_view.first_row = row
                library.run(job)
                job.pack_b = Step.SKIP
    memory.give_back(workspace, choice.threads)
    return bool(job.found_nan)
