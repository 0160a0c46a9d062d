"""Checks a user's mask against its operand, and lowers it to what the scans understand."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._native.abi import Mask
from .._native.memory import Array
from .._native.storages import BFLOAT16, FLOAT32
from .masks import (
    BlockMask,
    Positive,
    Threshold,
    TopK,
    as_booleans,
    block_grid,
    broadcasts,
    rounded_threshold,
)
from .storage import as_numbers


class Lowered(NamedTuple):
    """A mask over a matrix or a stack of them."""

    kind: Mask
    # KEEP: booleans with the operand's dimensions, each of length 1 where it broadcasts.
    # TOP_OF_*: the cutoffs, once they are found.
    keep: Array = np.empty((0, 0), bool)
    block: tuple[int, int] = (1, 1)
    value: float = 0  # the threshold, or k

    @property
    def key(self) -> Hashable:
        """All but the contents of `keep`."""
        return self.kind, self.value, self.block, self.keep.shape, self.keep.strides

    def transposed(self) -> "Lowered":
        if self.kind == Mask.KEEP:
            return Lowered(Mask.KEEP, self.keep.swapaxes(-1, -2), (self.block[1], self.block[0]))
        if self.kind == Mask.TOP_OF_ROWS:
            return self._replace(kind=Mask.TOP_OF_COLUMNS)
        if self.kind == Mask.TOP_OF_COLUMNS:
            return self._replace(kind=Mask.TOP_OF_ROWS)
        return self

    def at(self, index: tuple[int, ...]) -> "Lowered":
        """For one matrix of a stack."""
        return self._replace(keep=pick(self.keep, index)) if self.kind == Mask.KEEP else self

    def flattened(self, shape: tuple[int, ...]) -> "Lowered":
        """For a stack of this shape, seen as one tall matrix."""
        keep, (block_rows, block_cols) = self.keep, self.block
        if self.kind != Mask.KEEP or len(shape) == 2:
            return self
        if keep.size == keep.shape[-1]:
            return self._replace(keep=keep.reshape(1, -1), block=(1, block_cols))
        if keep.shape[-2] == 1:
            block_rows = shape[-2]
        elif shape[-2] % block_rows:
            keep, block_rows = keep.take(np.arange(shape[-2]) // block_rows, -2), 1
        keep = np.broadcast_to(keep, shape[:-2] + keep.shape[-2:])
        keep = keep.reshape(math.prod(keep.shape[:-1]), keep.shape[-1])
        return Lowered(Mask.KEEP, keep, (block_rows, block_cols))

    def live_along(self, axis: int, length: int) -> Array:
        """Which rows (axis 0) or columns (axis 1) of a matrix keep any entry."""
        blocks = np.asarray(self.keep.any(axis=1 - axis))
        if len(blocks) == 1:
            return np.full(length, blocks[0])
        size = self.block[axis]
        return np.asarray(blocks if size == 1 else blocks.repeat(size)[:length])


def pick(stack: Array, index: tuple[int, ...]) -> Array:
    """One matrix of a stack that broadcasts to the dimensions of the index."""
    batch = stack.shape[:-2]
    own = index[len(index) - len(batch) :]
    return np.asarray(
        stack[tuple(i if size > 1 else 0 for i, size in zip(own, batch, strict=True))]
    )


def lower_static(mask: object, shape: tuple[int, ...], name: str, owner: str) -> Lowered:
    """An array or a BlockMask. A vector's mask is lowered as that of a single row."""
    block = (1, 1)
    if isinstance(mask, BlockMask):
        keep = as_booleans(mask.keep, name)
        block_grid(mask, shape, name, owner)
        # A block larger than the matrix is one block, and its size must fit a C integer.
        block_rows, block_cols = (min(size, 1 << 48) for size in (1, *mask.block_shape)[-2:])
        block = (block_rows, block_cols)
    elif callable(mask):
        raise TypeError(f"{name} must be an array or a BlockMask, not {mask!r}")
    else:
        keep = as_booleans(mask, name)
        if not broadcasts(keep.shape, shape):
            raise ValueError(
                f"{name} has shape {keep.shape}, which does not broadcast to {owner}'s {shape}; "
                "shape (columns,) picks columns and (rows, 1) picks rows"
            )
    keep = keep.reshape((1,) * (max(2, len(shape)) - keep.ndim) + keep.shape)
    if 0 in keep.strides:
        keep = keep[tuple(slice(None) if stride else slice(1) for stride in keep.strides)]
    return Lowered(Mask.KEEP, keep, block)


def lower(
    mask: object, operand: Array, visible: Array | None, name: str, owner: str
) -> tuple[Array, Lowered | None]:
    """The operand and its mask, given the entries that numpy.ma does not hide."""
    if visible is not None:
        if mask is None:
            mask = visible
        else:
            operand = np.where(visible, operand, np.zeros((), operand.dtype))
    if mask is None:
        return operand, None
    if type(mask) is Positive:
        return operand, Lowered(Mask.POSITIVE)
    if type(mask) is Threshold:
        return operand, Lowered(
            Mask.THRESHOLD,
            value=rounded_threshold(
                mask.t, FLOAT32 if operand.dtype == BFLOAT16 else operand.dtype
            ),
        )
    if type(mask) is TopK:
        keeps_all = mask.k >= operand.shape[-1]
        return operand, None if keeps_all else Lowered(Mask.TOP_OF_ROWS, value=mask.k)
    if isinstance(mask, type):
        raise TypeError(f"{name} is the class {mask.__name__}; pass {mask.__name__}(...) instead")
    if callable(mask) and not isinstance(mask, BlockMask):
        frozen = as_numbers(operand).view()
        frozen.flags.writeable = False
        mask, name = mask(frozen), f"what {name} returned"
    return operand, lower_static(mask, operand.shape, name, owner)
