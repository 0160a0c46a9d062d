"""Native passes over one matrix: masked copies, live depths and top-k cutoffs."""

from typing import NamedTuple

import numpy as np

from .._context import Context
from .._formats import round_up
from .._lower import Lowered
from .._native import memory
from .._native.abi import Job, Mask, Step
from .._native.memory import Array, address
from .._operand import Operand
from .._plan.tiling import SCRATCH_BYTES

ENTRIES_PER_THREAD = 1 << 16


class Finish(NamedTuple):
    """What is done to a product's sums before they are stored."""

    bias: Array | None = None
    activation: int = 0

    def add_to(self, job: Job) -> None:
        job.bias = None if self.bias is None else address(self.bias)
        job.activation = self.activation

    @property
    def needed(self) -> bool:
        return self.bias is not None or self.activation != 0


NO_FINISH = Finish()


def _run(job: Job, x: Operand, context: Context, scratch_bytes: int = SCRATCH_BYTES) -> None:
    job.a, job.scratch_bytes = x.native, scratch_bytes
    job.parallel, job.team = context.pool
    job.threads = max(1, min(context.threads, x.shape[0] * x.shape[1] // ENTRIES_PER_THREAD))
    workspace = memory.borrow(job.threads * scratch_bytes)
    job.scratch = workspace.address
    context.library.run(job)
    memory.give_back(workspace, job.threads)


def copy_into(target: Operand, x: Operand, context: Context, finish: Finish = NO_FINISH) -> bool:
    """Copy, through the masks of both. Returns whether the target now holds a NaN."""
    job = Job(step=Step.COPY, m=x.shape[0], n=x.shape[1], c=target.native)
    finish.add_to(job)
    _run(job, x, context)
    return bool(job.found_nan)


def materialize(x: Operand, context: Context) -> Array:
    """The operand as an ordinary array, in the order in which it is stored."""
    if x.plain:
        return x.array
    if not x.by_rows:
        flipped = Operand(x.array.T, x.mask and x.mask.transposed(), x.cols, x.rows)
        return materialize(flipped, context).T
    copy = memory.empty(x.shape, x.array.dtype)
    copy_into(Operand(copy), x, context)
    return copy


def find_live_depths(a: Operand, context: Context) -> Array:
    m, k = a.shape
    live = np.zeros(k, bool)
    _run(Job(step=Step.FIND_LIVE_DEPTHS, m=m, k=k, live_depths=address(live)), a, context)
    return np.flatnonzero(live)


def _find_cutoffs(matrix: Array, top_k: int, context: Context) -> Array:
    m, k = matrix.shape
    if top_k == 0:  # only NaN ranks above the largest bits
        return np.full((m, 2), ((1 << 8 * matrix.itemsize - 1) - 1, -1), np.int64)
    cutoffs = np.empty((m, 2), np.int64)
    row_bytes = round_up(k * matrix.itemsize + 512, memory.CACHE_LINE)
    x = Operand(matrix, Lowered(Mask.TOP_OF_ROWS, cutoffs))
    _run(Job(step=Step.FIND_CUTOFFS, m=m, k=k, top_k=top_k), x, context, row_bytes)
    return cutoffs


def masked_operand(matrix: Array, mask: Lowered | None, context: Context) -> Operand:
    """An addressable matrix under a mask, with its top-k cutoffs found."""
    if mask and mask.kind >= Mask.TOP_OF_ROWS:
        ranked = matrix if mask.kind == Mask.TOP_OF_ROWS else matrix.T
        mask = mask._replace(keep=_find_cutoffs(ranked, int(mask.value), context))
    return Operand(matrix, mask)
