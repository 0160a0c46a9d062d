"""gather_matmul: each row meets the matrices that an index picks for it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._native import memory
from .._native.memory import Array
from .._operands import integers
from .._operands.arrays import as_stored, check_out, is_addressable, real_dtype
from .._operands.gathered import Gathered
from .._operands.labels import check_order, labels_of
from .._operands.lower import lower
from .._operands.masks import MaskLike
from .._operands.request import Holder, Input, holds_integers
from .._plan.problem import FEW_ROWS
from .._run.gathered import multiply_gathered
from .._settings.policy import Policy, resolve

CONVERTED_BYTES = 4 << 20  # of matrices at a time, if they cannot be read where they lie


def _checked_operands(a: object, b: object, a_mask: object) -> tuple[Input, Input]:
    x, visible = as_stored(a, "a")
    if isinstance(b, Holder):
        stack = Input(b._weights.values, None, b._weights)
    else:
        y, y_visible = as_stored(b, "b")
        stack = Input(*lower(None, y, y_visible, "b", "b"))
    if x.ndim != 2:
        raise ValueError(f"a has shape {x.shape}; pass a matrix, such as a.reshape(-1, k)")
    if (shape := stack.array.shape)[1:-1] != x.shape[1:]:
        raise ValueError(
            f"b has shape {shape}, and must be (groups, {x.shape[1]}, n) to meet a's {x.shape}. "
            "If its matrices are transposed, pass b.swapaxes(1, 2)"
        )
    if x is not a:
        check_order(labels_of(a)[-1:], labels_of(b)[-2:-1], "a", "b")
        check_order(labels_of(a), labels_of(a_mask), "a", "a_mask")
    return Input(*lower(a_mask, x, visible, "a_mask", "a")), stack


def _checked_index(index: object, rows: int, groups: int) -> Array:
    """A copy, in int64."""
    given, visible = as_stored(index, "index")
    if (given.dtype.kind not in "iu" and given.size) or visible is not None:
        found = f"has dtype {given.dtype}" if visible is None else "has masked entries"
        raise TypeError(f"index {found}; pass whole numbers, in an array of integers")
    if given.ndim not in (1, 2) or len(given) != rows:
        raise ValueError(
            f"index has shape {given.shape}; for a's {rows} rows it must be ({rows},) or "
            f"({rows}, top)"
        )
    own = given.astype(np.int64, order="C")
    if own.size and (unsigned := own.view(np.uint64)).max() >= groups:
        place = np.unravel_index(np.argmax(unsigned >= groups), own.shape)
        raise ValueError(
            f"index[{', '.join(map(str, place))}] is {given[place]}, and b has {groups} matrices; "
            f"each entry must be at least 0 and under {groups}"
        )
    return own


def _check_integers(a: Input, b: Input, index: Array, dtype: np.dtype[Any], policy: Policy) -> None:
    """Warn if a sum may be rounded, by a look at the picked matrices alone."""
    picked, index = np.unique(index), index.reshape(len(a.array), -1)
    ends = np.array([(b.array[own].min(), b.array[own].max()) for own in picked])

    def bound() -> float:
        x = np.abs(a.dense(dtype, policy), dtype=np.float64)
        pairs = ((x[(index == own).any(axis=1)], b.at((own,))) for own in picked)
        return max(
            float((rows @ np.abs(y.dense(dtype, policy), dtype=np.float64)).max())
            for rows, y in pairs
        )

    integers.check_sums(a.array, ends, dtype, bound)


def _readable_parts(
    b: Input, index: Array, dtype: np.dtype[Any], policy: Policy
) -> Iterator[tuple[Input, Array]]:
    """The stack and its index; or else a few picked matrices at a time, with -1 for the others."""
    stack = b.array
    if b.mask is None and stack.flags.aligned and is_addressable(stack[0], dtype):
        yield b, index
        return
    picked, places = np.unique(index, return_inverse=True)
    count = min(len(picked), max(1, CONVERTED_BYTES // (stack[0].size * dtype.itemsize)))
    converted = memory.empty((count, *stack.shape[1:]), dtype)
    for first in range(0, len(picked), count):
        for target, own in zip(converted, picked[first : first + count], strict=False):
            target[...] = b.at((own,)).dense(dtype, policy)
        yield Input(converted, None), np.where(places < first + count, places - first, -1)


def gather_matmul(
    a: ArrayLike,
    b: ArrayLike | Holder,
    index: ArrayLike,
    *,
    a_mask: MaskLike = None,
    out: Array | None = None,
    backend: str | None = None,
    threads: int | str | None = None,
    reproducible: bool | None = None,
) -> Array:
    """`c[i] = a[i] @ b[index[i]]`, as in a mixture of experts. Zeros are skipped as in `matmul`.

    A matrix that no row picks is never read.

    Args:
        a: Of shape (m, k).
        b: Of shape (groups, k, n), in any layout. It may come from `prepare`.
        index: Integers from 0 to under `groups`, of shape (m,), or (m, top) for several picks.
        a_mask, out, backend, threads, reproducible: As in `matmul`.

    Returns:
        `out`, or a new array of shape (m, n) or (m, top, n).
    """
    x, y = _checked_operands(a, b, a_mask)
    dtype = np.promote_types(real_dtype(x.array.dtype, "a"), real_dtype(y.array.dtype, "b"))
    (m, k), (groups, _, n) = x.array.shape, y.array.shape
    picks = _checked_index(index, m, groups)
    policy = resolve(dtype.itemsize, "auto", backend, threads, reproducible)
    shape, picks = (*picks.shape, n), picks.reshape(-1)
    target = None if out is None else check_out(out, shape, dtype)

    c = memory.empty(shape, dtype) if target is None or not _fits(target, x, y) else target
    if not c.size * k:
        c.fill(0)
    else:
        if holds_integers(a, x.array) and holds_integers(b, y.array):
            _check_integers(x, y, picks, dtype, policy)
        else:
            integers.check_conversion(x.array, "a")
            for own in np.unique(picks) if y.array.dtype.kind in "iu" else ():
                integers.check_conversion(y.array[own], "b")
        rows, policy = x.operand(dtype, policy), policy.replace(any_order=not policy.reproducible)
        for part, own in _readable_parts(y, picks, dtype, policy):
            gathered = Gathered(rows, part.array, part.weights, own, m <= FEW_ROWS)
            multiply_gathered(gathered, c.reshape(-1, n), policy)
    if target is not None and target is not c:
        target[...] = c
    return c if out is None else out


def _fits(out: Array, a: Input, b: Input) -> bool:
    """Whether the kernels can write straight into it."""
    read = [a.array, b.array, *(side.mask.keep for side in (a, b) if side.mask)]
    is_clean = out.flags.c_contiguous and out.flags.aligned and out.dtype.isnative
    return is_clean and not any(np.may_share_memory(out, array) for array in read)
