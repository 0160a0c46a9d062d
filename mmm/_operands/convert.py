"""From arrays to Weights in the storage that was asked for, and back."""

from typing import Any

import numpy as np

from .._native import loader
from .._native.abi import OVERFLOWED
from .._native.memory import Array
from .._native.storages import BY_DTYPE, FLOAT32, NARROW, Storage
from .._settings.policy import Policy, resolve
from .arrays import addressable, real_dtype
from .integers import check_conversion
from .lower import Lowered, lower
from .operand import Operand
from .scans import copy_into, masked_operand, materialize
from .storage import rounded_to_odd
from .weights import Weights

# Narrow weights keep their lists up to this share of entries: half the size of a float32 copy.
MOST_LISTED = 1 / 3
PRUNED_GRID = 64


def widened(weights: Weights) -> Array:
    """The values that products use: a copy if they are narrow."""
    values = weights.values
    if not values.size or values.dtype not in NARROW:
        return values if values.size else np.empty(values.shape, weights.dtype)
    return materialize(Operand.of(weights), resolve(FLOAT32.itemsize)).reshape(values.shape)


def _cannot_hold(name: str, storage: Storage, wider: str) -> ValueError:
    return ValueError(
        f"{name} holds a value that {storage.name} storage cannot: it is too large"
        f"{', infinite or NaN' if storage.scaled else ''}. Pass storage={wider!r}"
    )


def store(target: Weights, array: Array, mask: Lowered | None, policy: Policy, name: str) -> None:
    """Fill the target with the masked array, rounding to nearest."""
    storage, real, array = target.storage, real_dtype(array.dtype, name), np.atleast_2d(array)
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
        source = Operand(rounded_to_odd(array) if storage.dtype in NARROW else converted)
    if copy_into(Operand.of(target), source, in_dtype(target.dtype)) & OVERFLOWED:
        raise _cannot_hold(name, storage, "float32")


def copy_weights(
    given: tuple[Array, Array | None], mask: object, storage: Storage, policy: Policy, name: str
) -> Weights:
    """`given` is what as_stored returns."""
    check_conversion(given[0], name)
    array, lowered = lower(mask, *given, "mask", name)
    weights = Weights.empty(array.shape, storage)
    store(weights, array, lowered, policy, name)
    return weights


def own_storage(array: Array, name: str) -> Storage:
    """The narrowest that changes no value, if the array is one of floats."""
    native = array.dtype if array.dtype.isnative else array.dtype.newbyteorder()
    return BY_DTYPE[native if native in NARROW else real_dtype(native, name)]


def is_pruned(weights: Weights) -> bool:
    """Whether a grid of its entries has so few that are live that their lists are worth keeping."""
    # Odd steps, since patterns seldom have them.
    grid = (np.arange(0, size, size // PRUNED_GRID | 1) for size in weights.values.shape)
    seen = materialize(Operand.of(weights).select(*grid), resolve(weights.dtype.itemsize))
    return bool(np.count_nonzero(seen) <= MOST_LISTED * seen.size)
