"""A matrix as native code reads it: in place, through a mask and a selection."""

from typing import TYPE_CHECKING

import numpy as np

from ._arrays import element_strides
from ._lower import Lowered
from ._native import abi
from ._native.memory import Array, address

if TYPE_CHECKING:
    from ._run.packing import PackCache


class Operand:
    """Holds every array that `native` points to. The mask is indexed as the array is stored."""

    __slots__ = ("array", "by_rows", "cache", "cols", "mask", "native", "rows", "shape")

    def __init__(
        self,
        array: Array,
        mask: Lowered | None = None,
        rows: Array | None = None,
        cols: Array | None = None,
        cache: "PackCache | None" = None,
    ) -> None:
        self.array, self.mask, self.rows, self.cols, self.cache = array, mask, rows, cols, cache
        height, width = array.shape
        self.shape = (height if rows is None else len(rows), width if cols is None else len(cols))
        row_stride, col_stride = element_strides(array)
        self.by_rows = col_stride == 1
        native = self.native = abi.Matrix(address(array), row_stride, 0, None, 0, 1, col_stride)
        if rows is not None:
            native.row_select = address(rows)
        if cols is not None:
            native.col_select = address(cols)
        if mask is not None:
            keep = mask.keep
            native.mask, native.keep, native.threshold = mask.kind, address(keep), mask.value
            native.row_block, native.col_block = mask.block
            native.row_keep_stride = keep.strides[0] if keep.shape[0] > 1 else 0
            native.col_keep_stride = keep.strides[1] if keep.shape[1] > 1 else 0

    @property
    def plain(self) -> bool:
        return self.mask is None and self.rows is None and self.cols is None

    def select(self, rows: Array | None = None, cols: Array | None = None) -> "Operand":
        """Some of the rows and columns that are already selected, given as int64 positions."""
        if rows is None and cols is None:
            return self
        return Operand(self.array, self.mask, _within(self.rows, rows), _within(self.cols, cols))

    def depths(self, axis: int, start: int, stop: int) -> "Operand":
        """A range of rows (axis 0) or columns (axis 1)."""
        if self.plain:
            return Operand(self.array[:, start:stop] if axis else self.array[start:stop])
        span = np.arange(start, min(stop, self.shape[axis]))
        return self.select(cols=span) if axis else self.select(rows=span)

    def unmasked(self) -> "Operand":
        return Operand(self.array, None, self.rows, self.cols)


def _within(outer: Array | None, inner: Array | None) -> Array | None:
    if outer is None or inner is None:
        return inner if outer is None else outer
    return outer.take(inner)
