"""Copies of weights, in the storage that was asked for."""

from typing import Any, NamedTuple

import numpy as np

from .._native import loader, memory
from .._native.abi import OVERFLOWED
from .._native.memory import Array
from .._settings.policy import Policy, resolve
from .arrays import addressable, real_dtype
from .integers import check_conversion
from .lower import Lowered, lower
from .operand import Kept, Operand
from .scans import copy_into, masked_operand, materialize
from .storage import (
    BFLOAT16,
    FLOAT16,
    FLOAT32,
    INT8,
    NARROW,
    Scales,
    as_numbers,
    rounded_to_odd,
    scales_shape,
    storage_name,
)

# Narrow weights keep their lists up to this share of entries: half the size of a float32 copy.
MOST_LISTED = 1 / 3
PRUNED_GRID = 64


class Snapshot(NamedTuple):
    """A C-ordered matrix or vector that never changes."""

    values: Array
    scales: Scales | None
    kept: Kept

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the arithmetic."""
        return FLOAT32 if self.values.dtype in NARROW else self.values.dtype

    @property
    def nbytes(self) -> int:
        scales = self.scales.values.nbytes if self.scales else 0
        return self.values.nbytes + scales + self.kept.nbytes

    def widened(self) -> Array:
        """The values that products use: a copy if they are narrow."""
        if not self.values.size or self.values.dtype not in NARROW:
            return self.values if self.values.size else np.empty(self.values.shape, self.dtype)
        stored = Operand(np.atleast_2d(self.values), scales=self.scales)
        return materialize(stored, resolve(FLOAT32.itemsize)).reshape(self.values.shape)


def empty_snapshot(shape: tuple[int, ...], storage: np.dtype[Any]) -> Snapshot:
    scales = Scales(np.empty(scales_shape(shape), BFLOAT16), shape[-1]) if storage == INT8 else None
    return Snapshot(memory.empty(shape, storage), scales, Kept())


def _cannot_hold(name: str, storage: np.dtype[Any], wider: str) -> ValueError:
    return ValueError(
        f"{name} holds a value that {storage_name(storage)} storage cannot: it is too large"
        f"{', infinite or NaN' if storage == INT8 else ''}. Pass storage={wider!r}"
    )


def store(target: Snapshot, array: Array, mask: Lowered | None, policy: Policy, name: str) -> None:
    """Fill the target with the masked array, rounding to nearest."""
    storage, real, array = target.values.dtype, real_dtype(array.dtype, name), np.atleast_2d(array)
    if not array.size:
        return

    def in_dtype(dtype: np.dtype[Any]) -> Policy:
        return policy.replace(library=loader.load(policy.library.backend, dtype.itemsize))

    source = masked_operand(addressable(array, real), mask, in_dtype(real))
    if real != target.dtype:
        array = materialize(source, in_dtype(real))
        with np.errstate(all="ignore"):
            converted = array.astype(target.dtype)
        if np.count_nonzero(np.isinf(converted)) > np.count_nonzero(np.isinf(array)):
            raise _cannot_hold(name, storage, "float64")
        source = Operand(rounded_to_odd(array) if storage in NARROW else converted)
    stored = Operand(np.atleast_2d(target.values), scales=target.scales)
    if copy_into(stored, source, in_dtype(target.dtype)) & OVERFLOWED:
        raise _cannot_hold(name, storage, "float32")


def take_snapshot(
    given: tuple[Array, Array | None],
    mask: object,
    storage: np.dtype[Any],
    policy: Policy,
    name: str,
) -> Snapshot:
    """`given` is what as_stored returns."""
    check_conversion(given[0], name)
    array, lowered = lower(mask, *given, "mask", name)
    snapshot = empty_snapshot(array.shape, storage)
    store(snapshot, array, lowered, policy, name)
    return snapshot


def own_storage(array: Array, name: str) -> np.dtype[Any]:
    """The narrowest that changes no value, if the array is one of floats."""
    native = array.dtype if array.dtype.isnative else array.dtype.newbyteorder()
    return native if native in (FLOAT16, BFLOAT16) else real_dtype(native, name)


def is_pruned(matrix: Array) -> bool:
    """Whether a grid of its entries has so few that are live that their lists are worth keeping."""
    steps = (size // PRUNED_GRID | 1 for size in matrix.shape)  # odd, since patterns seldom are
    seen = matrix[tuple(slice(None, None, step) for step in steps)]
    seen = seen.view(np.int8) if seen.dtype == INT8 else as_numbers(seen)
    return bool(np.count_nonzero(seen) <= MOST_LISTED * seen.size)
