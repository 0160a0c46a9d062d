"""A matrix as native code reads it: in place, through a mask and a selection."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._native import abi, memory
from .._native.memory import Array, address
from .arrays import are_transposes, element_strides
from .lower import Lowered
from .storage import FLOAT32, NARROW, Scales


class Lists(NamedTuple):
    """Compact row lists of B's transpose."""

    tile_depth: int
    slabs: list[tuple[Array, Array, Array]]


class Kept:
    """What products have worked out about a B that never changes."""

    def __init__(self, wide_forms: bool = True) -> None:
        self.wide_forms = wide_forms  # whether forms as large as B itself may be kept
        self.packed: dict[Hashable, list[tuple[memory.Buffer, abi.Packed]]] = {}  # by slab
        self.lists: dict[Hashable, Lists] = {}
        self.programs: dict[Hashable, Any] = {}

    @property
    def nbytes(self) -> int:
        packed = sum(buffer.size for slabs in self.packed.copy().values() for buffer, _ in slabs)
        slabs = [slab for lists in self.lists.copy().values() for slab in lists.slabs]
        return packed + sum(array.nbytes for slab in slabs for array in slab)


class Operand(NamedTuple):
    """The mask is indexed as the array is stored. A selection holds int64 positions."""

    array: Array
    mask: Lowered | None = None
    rows: Array | None = None
    cols: Array | None = None
    kept: Kept | None = None
    scales: Scales | None = None

    @property
    def shape(self) -> tuple[int, int]:
        (height, width), rows, cols = self.array.shape, self.rows, self.cols
        return height if rows is None else len(rows), width if cols is None else len(cols)

    @property
    def by_rows(self) -> bool:
        return element_strides(self.array)[1] == 1

    @property
    def whole(self) -> bool:
        return self.rows is None and self.cols is None

    @property
    def narrow(self) -> bool:
        return self.array.itemsize < FLOAT32.itemsize

    @property
    def keeps_wide_forms(self) -> bool:
        return self.kept is not None and self.kept.wide_forms and not self.narrow

    @property
    def plain(self) -> bool:
        """Whether BLAS can take the array as it is."""
        return self.mask is None and self.whole and not self.narrow

    def native(self, slot: abi.Slot | None = None) -> abi.Matrix:
        """It points into this operand's arrays; with a slot, not into the values."""
        row_stride, col_stride = element_strides(self.array)
        native = abi.Matrix(slot or address(self.array), row_stride, 0, None, 0, 1, col_stride)
        native.storage = NARROW.get(self.array.dtype, abi.FULL)
        if self.scales:
            native.scales = abi.Slot.SCALES if slot else address(self.scales.values)
            native.pitch = self.scales.pitch
        if self.rows is not None:
            native.rows_select = address(self.rows)
        if self.cols is not None:
            native.cols_select = address(self.cols)
        if mask := self.mask:
            keep = mask.keep
            native.mask, native.keep, native.threshold = mask.kind, address(keep), mask.value
            native.rows_block, native.cols_block = mask.block
            native.rows_keep_stride = keep.strides[0] if keep.shape[0] > 1 else 0
            native.cols_keep_stride = keep.strides[1] if keep.shape[1] > 1 else 0
        return native

    def select(self, rows: Array | None = None, cols: Array | None = None) -> "Operand":
        """Some of the rows and columns that are already selected."""
        if rows is None and cols is None:
            return self
        return Operand(
            self.array,
            self.mask,
            _within(self.rows, rows),
            _within(self.cols, cols),
            None,
            self.scales,
        )

    def span(self, axis: int, start: int, stop: int) -> "Operand":
        """A range of rows (axis 0) or columns (axis 1)."""
        if self.whole and not (self.mask or self.scales):
            return Operand(self.array[:, start:stop] if axis else self.array[start:stop])
        chosen = np.arange(start, min(stop, self.shape[axis]))
        return self.select(cols=chosen) if axis else self.select(rows=chosen)

    def unmasked(self) -> "Operand":
        return self._replace(mask=None)

    def transposed(self) -> "Operand":
        return Operand(
            self.array.T,
            self.mask and self.mask.transposed(),
            self.cols,
            self.rows,
            self.kept,
            self.scales,
        )


def _within(outer: Array | None, inner: Array | None) -> Array | None:
    if outer is None or inner is None:
        return inner if outer is None else outer
    return outer.take(inner)


class Epilogue(NamedTuple):
    """What is done to a product's sums before they are stored."""

    bias: Array | None = None
    activation: int = 0

    @property
    def needed(self) -> bool:
        return self.bias is not None or self.activation != 0

    @property
    def bias_address(self) -> int:
        return 0 if self.bias is None else address(self.bias)

    def add_to(self, job: abi.Job) -> None:
        job.activation = self.activation
        if self.bias is not None:
            job.bias, job.bias_storage = abi.Slot.BIAS, NARROW.get(self.bias.dtype, abi.FULL)


NO_EPILOGUE = Epilogue()


class Product(NamedTuple):
    a: Operand
    b: Operand
    out_mask: Lowered | None = None
    epilogue: Epilogue = NO_EPILOGUE

    @property
    def sizes(self) -> tuple[int, int, int]:
        """m, k and n."""
        return *self.a.shape, self.b.shape[1]

    @property
    def is_gram(self) -> bool:
        """Whether it is `x @ x.T`."""
        return self.a.plain and self.b.plain and are_transposes(self.a.array, self.b.array)
