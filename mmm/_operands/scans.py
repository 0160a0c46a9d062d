"""Native passes over one matrix: masked copies, live depths and top-k cutoffs."""

import math
from ctypes import Structure

import numpy as np

from .._native import memory
from .._native.abi import Mask
from .._native.memory import Array, address
from .._native.program import run_step
from .._native.steps import Copy, Cutoffs, LiveDepths
from .._native.storages import FLOAT32
from .._settings.policy import Policy
from .lower import Lowered
from .operand import NO_EPILOGUE, Epilogue, Operand

# A thread is worth waking for this many.
ENTRIES_PER_THREAD = 1 << 16


def _scan(step: str, parameters: Structure, x: Operand, policy: Policy) -> int:
    threads = max(1, min(policy.threads, math.prod(x.shape) // ENTRIES_PER_THREAD))
    return run_step(policy.library, policy.pool, step, parameters, threads)


def copy_into(target: Operand, x: Operand, policy: Policy, epilogue: Epilogue = NO_EPILOGUE) -> int:
    """Copy, through the masks and storages of both. Returns a status."""
    return _scan("copy", Copy(*x.shape, x.native(), epilogue.output(target.native())), x, policy)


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
    _scan("live_depths", LiveDepths(m, k, a.native(), address(live)), a, policy)
    return np.flatnonzero(live)


def _find_cutoffs(matrix: Array, top_k: int, policy: Policy) -> Array:
    m, k = matrix.shape
    if top_k == 0:  # only NaN ranks above the largest bits
        return np.full((m, 2), ((1 << 8 * matrix.itemsize - 1) - 1, -1), np.int64)
    cutoffs = np.empty((m, 2), np.int64)
    x = Operand(matrix, Lowered(Mask.TOP_OF_ROWS, cutoffs))
    _scan("cutoffs", Cutoffs(m, k, top_k, x.native()), x, policy)
    return cutoffs


def masked_operand(matrix: Array, mask: Lowered | None, policy: Policy) -> Operand:
    """An addressable matrix under a mask, with its top-k cutoffs found."""
    if mask and mask.kind >= Mask.TOP_OF_ROWS:
        matrix = materialize(Operand(matrix), policy)
        ranked = matrix if mask.kind == Mask.TOP_OF_ROWS else matrix.T
        mask = mask._replace(keep=_find_cutoffs(ranked, int(mask.value), policy))
    return Operand(matrix, mask)
