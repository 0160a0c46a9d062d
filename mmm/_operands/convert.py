"""From arrays to Weights in the storage that was asked for, and back."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._native import loader, memory
from .._native.abi import OVERFLOWED
from .._native.memory import Array
from .._native.storages import BY_DTYPE, FLOAT32, NARROW, Storage
from .._settings.policy import Policy, resolve
from .arrays import addressable, real_dtype
from .integers import check_conversion
from .lower import Lowered, lower
from .operand import Operand
from .planes import column_scales
from .scans import copy_into, masked_operand, materialize
from .storage import rounded_to_odd
from .weights import Weights

# Narrow weights keep their lists up to this share of entries: half the size of a float32 copy.
MOST_LISTED = 1 / 3
GRID = 64  # rows and columns that a quick look takes

# Columns are evened out by so many bands of so many rows, which leaves them 3% apart by chance.
EVENING_BANDS, EVENING_ROWS = 8, 64


def widened(weights: Weights) -> Array:
    """The values that products use: a copy if they are narrow."""
    values = weights.values
    if not values.size or values.dtype not in NARROW:
        return values if values.size else np.empty(values.shape, weights.dtype)
    policy = resolve(FLOAT32.itemsize)
    if values.ndim < 3:
        return materialize(Operand.of(weights), policy).reshape(values.shape)
    wide = memory.empty(values.shape, FLOAT32)
    for target, matrix in zip(wide, weights.matrices(), strict=True):
        copy_into(Operand(target), Operand.of(matrix), policy)
    return wide


def _cannot_hold(name: str, storage: Storage, wider: str) -> ValueError:
    return ValueError(
        f"{name} holds a value that {storage.name} storage cannot: it is too large"
        f"{', infinite or NaN' if storage.scaled else ''}. Pass storage={wider!r}"
    )


def _some_bands(x: Operand, policy: Policy) -> Iterator[Array]:
    k = x.shape[0]
    for first in range(0, k, max(EVENING_ROWS, -(-k // EVENING_BANDS))):
        yield materialize(x.span(0, first, first + EVENING_ROWS), policy)


def store(
    target: Weights,
    array: Array,
    mask: Lowered | None,
    policy: Policy,
    name: str,
    columns: Array | None = None,
) -> None:
    """Fill the target with the masked array, rounding to nearest. Planes take the columns' scales
    that are given, and else fit their own."""
    storage, real, array = target.storage, real_dtype(array.dtype, name), np.atleast_2d(array)
    if not array.size:
        return
    if array.ndim == 3:
        for number, matrix in enumerate(target.matrices()):
            store(matrix, array[number], mask and mask.at((number,)), policy, name)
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
        source = Operand(rounded_to_odd(array) if storage.dtype in NARROW else converted)
    own = in_dtype(target.dtype)
    if storage.in_planes:
        fitted = column_scales(_some_bands(source, own)) if columns is None else columns
        target.planes.columns[...] = fitted
    if copy_into(Operand.of(target), source, own) & OVERFLOWED:
        raise _cannot_hold(name, storage, "float32")
    if storage.in_planes:
        target.planes.measure_rows()


def copy_weights(
    given: tuple[Array, Array | None], mask: object, storage: Storage, policy: Policy, name: str
) -> Weights:
    """`given` is what as_stored returns."""
    check_conversion(given[0], name)
    array, lowered = lower(mask, *given, "mask", name)
    weights = Weights.empty(array.shape, storage)
    store(weights, array, lowered, policy, name)
    return weights


def copy_as_stored(weights: Weights, storage: Storage) -> Weights:
    """Rounding planes again would fit other scales to their columns."""
    copy = Weights.empty(weights.values.shape, storage)
    for target, source in zip(copy.arrays, weights.arrays, strict=True):
        target[...] = source
    if storage.bits is not None:
        copy.set_bits(storage.bits)
    return copy


def own_storage(array: Array, name: str) -> Storage:
    """The narrowest that changes no value, if the array is one of floats."""
    native = array.dtype if array.dtype.isnative else array.dtype.newbyteorder()
    return BY_DTYPE[native if native in NARROW else real_dtype(native, name)]


def glance(weights: Weights) -> tuple[list[Array], Array]:
    """Some rows and some columns of a matrix, and its values where they meet."""
    # Odd steps, since patterns seldom have them.
    grid = [np.arange(0, size, size // GRID | 1) for size in weights.values.shape]
    return grid, materialize(Operand.of(weights).select(*grid), resolve(weights.dtype.itemsize))


def is_pruned(weights: Weights) -> bool:
    """Whether so few entries are live, at a glance, that their lists are worth keeping."""
    _, seen = glance(weights)
    return bool(np.count_nonzero(seen) <= MOST_LISTED * seen.size)
