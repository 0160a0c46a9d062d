"""The public masks. Each can also be called on an array, and returns the booleans it stands for."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._native.memory import Array
from .arrays import as_array


def as_booleans(value: object, name: str) -> Array:
    array, visible = as_array(value, name)
    if visible is not None:
        array = np.where(visible, array, False)
    if array.dtype == bool:
        return array
    if array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must hold booleans, or numbers that are all 0 or 1; "
            f"got {type(value).__name__} of dtype {array.dtype}"
        )
    stored = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
    keep = np.asarray(stored == 1)
    if np.count_nonzero(keep) != np.count_nonzero(stored):
        raise ValueError(
            f"{name} holds values other than 0 and 1. A mask is True where an entry is kept: "
            "for a list of indices, set those entries of a boolean array; "
            "for an additive attention mask, pass mask == 0"
        )
    return np.broadcast_to(keep, array.shape)


def _magnitudes(x: ArrayLike) -> Array:
    array, _ = as_array(x, "x")
    return np.asarray(np.abs(array if array.dtype.kind == "f" else array.astype(np.float64)))


@dataclass(frozen=True)
class Positive:
    """ReLU: keeps `x > 0`, and NaN."""

    def __call__(self, x: ArrayLike) -> Array:
        return ~(as_array(x, "x")[0] <= 0)


@dataclass(frozen=True)
class Threshold:
    """Keeps `abs(x) > t`, and NaN. `t` is rounded to a floating-point operand's dtype."""

    t: float

    def __post_init__(self) -> None:
        if not isinstance(self.t, numbers.Real):
            raise TypeError(f"Threshold's t must be one real number; got {self.t!r}")
        if math.isnan(self.t) or self.t < 0:
            raise ValueError(f"Threshold's t bounds a magnitude: pass 0 or more, not {self.t}")
        object.__setattr__(self, "t", float(self.t))

    def __call__(self, x: ArrayLike) -> Array:
        magnitudes = _magnitudes(x)
        return ~(magnitudes <= rounded_threshold(self.t, magnitudes.dtype))


def rounded_threshold(t: float, dtype: np.dtype[Any]) -> float:
    if dtype.kind != "f":
        return t if math.isinf(t) else float(math.floor(t))
    with np.errstate(all="ignore"):
        return float(dtype.type(t))


@dataclass(frozen=True)
class TopK:
    """Keeps each row's `k` largest magnitudes; the lower index wins a tie.

    NaN ranks highest, and is kept even past `k`.
    """

    k: int

    def __post_init__(self) -> None:
        if isinstance(self.k, bool) or not isinstance(self.k, numbers.Integral):
            raise TypeError(f"TopK's k must be a whole number; got {self.k!r}")
        if self.k < 0:
            raise ValueError(f"TopK's k counts entries: pass 0 or more, not {self.k}")
        object.__setattr__(self, "k", int(self.k))

    def __call__(self, x: ArrayLike) -> Array:
        magnitudes = _magnitudes(x)
        keep = np.asarray(np.isnan(magnitudes))
        largest_first = np.lexsort((-magnitudes, ~keep))
        np.put_along_axis(keep, largest_first[..., : self.k], True, axis=-1)
        return keep


class BlockMask:
    """One boolean per block of `block_shape` entries; the last blocks may be partial.

    `keep` broadcasts to the grid of blocks, and over the leading dimensions of a stack.
    """

    def __init__(self, keep: ArrayLike, block_shape: Sequence[int]) -> None:
        self.keep = as_booleans(keep, "BlockMask's keep")
        if not isinstance(keep, np.ndarray):
            self.keep = self.keep.copy()  # a tensor's memory may move
        message = f"block_shape must be (rows, columns), both at least 1; got {block_shape!r}"
        try:
            self.block_shape = tuple(map(operator.index, block_shape))
        except TypeError:
            raise TypeError(message) from None
        if len(self.block_shape) not in (1, 2) or min(self.block_shape) < 1:
            raise ValueError(message)

    def __repr__(self) -> str:
        return f"BlockMask(<keep of shape {self.keep.shape}>, {self.block_shape})"

    def __call__(self, x: ArrayLike) -> Array:
        shape = np.shape(x)
        keep = np.broadcast_to(self.keep, block_grid(self, shape, "the mask", "the array"))
        for axis, size in enumerate(self.block_shape, -len(self.block_shape)):
            keep = keep.take(np.arange(shape[axis]) // size, axis)
        return keep


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def block_grid(mask: BlockMask, shape: tuple[int, ...], name: str, owner: str) -> tuple[int, ...]:
    """The number of blocks along each dimension of `shape`, once `keep` is known to fit it."""
    if len(mask.block_shape) != min(2, len(shape)):
        raise ValueError(
            f"{name} has block_shape {mask.block_shape} and {owner} has shape {shape}; "
            "give two sizes for a matrix or a stack, and one for a vector"
        )
    blocks = (1,) * (len(shape) - 2) + mask.block_shape
    grid = tuple(-(-size // block) for size, block in zip(shape, blocks, strict=True))
    if not broadcasts(mask.keep.shape, grid):
        raise ValueError(
            f"{name} has keep of shape {mask.keep.shape}, but blocks of {mask.block_shape} "
            f"cut {owner}'s {shape} into {grid}; give one boolean per block"
        )
    return grid


MaskLike = ArrayLike | BlockMask | Callable[[Any], ArrayLike] | None
