"""Native passes over one matrix: masked copies, live depths and top-k cutoffs."""

import math

import numpy as np

from .._native import memory
from .._native.abi import Job, Mask
from .._native.memory import Array, address
from .._native.program import Program
from .._settings.policy import Policy
from .lower import Lowered
from .operand import NO_EPILOGUE, Epilogue, Operand
from .storage import FLOAT32

# A thread is worth waking for this many.
ENTRIES_PER_THREAD = 1 << 16


def _scan(step: str, job: Job, x: Operand, policy: Policy, bias: int = 0) -> int:
    job.step, job.a = policy.library.fact(step), x.native()
    job.threads = max(1, min(policy.threads, math.prod(x.shape) // ENTRIES_PER_THREAD))
    return Program(policy.library, policy.pool, [job]).run(bias=bias)


def copy_into(target: Operand, x: Operand, policy: Policy, epilogue: Epilogue = NO_EPILOGUE) -> int:
    """Copy, through the masks and storages of both. Returns a status."""
    job = Job(m=x.shape[0], n=x.shape[1], c=target.native())
    epilogue.add_to(job)
    return _scan("copy", job, x, policy, epilogue.bias_address)


def materialize(x: Operand, policy: Policy) -> Array:
    """The operand as an ordinary array, in the order in which it is stored."""
    if x.plain:
        return x.array
    if not x.by_rows:
        return materialize(x.transposed(), policy).T
    copy = memory.empty(x.shape, FLOAT32 if x.narrow else x.array.dtype)
    copy_into(Operand(copy), x, policy)
    return copy


def find_live_depths(a: Operand, policy: Policy) -> Array:
    m, k = a.shape
    live = np.zeros(k, bool)
    _scan("live_depths", Job(m=m, k=k, live_depths=address(live)), a, policy)
    return np.flatnonzero(live)


def _find_cutoffs(matrix: Array, top_k: int, policy: Policy) -> Array:
    m, k = matrix.shape
    if top_k == 0:  # only NaN ranks above the largest bits
        return np.full((m, 2), ((1 << 8 * matrix.itemsize - 1) - 1, -1), np.int64)
    cutoffs = np.empty((m, 2), np.int64)
    x = Operand(matrix, Lowered(Mask.TOP_OF_ROWS, cutoffs))
    _scan("cutoffs", Job(m=m, k=k, top_k=top_k), x, policy)
    return cutoffs


def masked_operand(matrix: Array, mask: Lowered | None, policy: Policy) -> Operand:
    """An addressable matrix under a mask, with its top-k cutoffs found."""
    if mask and mask.kind >= Mask.TOP_OF_ROWS:
        matrix = materialize(Operand(matrix), policy)
        ranked = matrix if mask.kind == Mask.TOP_OF_ROWS else matrix.T
        mask = mask._replace(keep=_find_cutoffs(ranked, int(mask.value), policy))
    return Operand(matrix, mask)
