"""Where a view lies in a matrix that is shown as contiguous, however the matrix is really held."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Window(NamedTuple):
    """As the arguments of `as_strided`."""

    shape: Sequence[int]
    strides: Sequence[int]
    offset: int

    @classmethod
    def of(cls, view: Tensor) -> "Window":
        return cls(tuple(view.shape), view.stride(), int(view.storage_offset()))

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Window":
        return cls(shape, tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape))), 0)

    def _reach(self, width: int) -> tuple[int, int]:
        """Its last row and column, if no step passed the end of a row."""
        row, col = divmod(self.offset, width)
        for size, stride in zip(self.shape, self.strides, strict=True):
            row, col = row + (size - 1) * (stride // width), col + (size - 1) * (stride % width)
        return row, col

    def wraps(self, width: int) -> bool:
        """Whether it runs on from one row into the next, and so needs them side by side."""
        return self._reach(width)[1] >= width

    def box(self, width: int) -> tuple[slice, slice]:
        """The rows and columns that hold it, if it is not empty."""
        (top, left), (row, col) = divmod(self.offset, width), self._reach(width)
        cols = slice(0, width) if col >= width else slice(left, col + 1)
        return slice(top, row + col // width + 1), cols

    def within(self, values: Tensor, box: tuple[slice, slice], width: int) -> Tensor:
        """The view, of the values of a box that holds it. If it wraps, they are contiguous."""
        (down, across), (top, left) = values.stride(), divmod(self.offset, width)
        strides = [stride // width * down + stride % width * across for stride in self.strides]
        start = (top - box[0].start) * down + (left - box[1].start) * across
        return values.as_strided(self.shape, strides, values.storage_offset() + start)
