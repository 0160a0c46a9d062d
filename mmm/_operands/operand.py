"""A matrix as native code reads it: in place, through a mask and a selection."""

from collections.abc import Hashable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._native import abi, cache
from .._native.abi import Mask
from .._native.memory import Array, address
from .._native.steps import Output
from .._native.storages import FLOAT32, NARROW
from .arrays import are_transposes, element_strides, layout_key
from .lower import Lowered
from .weights import Keeps, Weights


class Slot(IntEnum):
    """The table of addresses of a product's program."""

    A, B, C, BIAS, SCALES = map(abi.slot, range(5))


class Operand(NamedTuple):
    """The mask is indexed as the array is stored. A selection holds int64 positions."""

    array: Array
    mask: Lowered | None = None
    rows: Array | None = None
    cols: Array | None = None
    weights: Weights | None = None  # of which the array is all the values, or their transpose

    @classmethod
    def of(cls, weights: Weights) -> "Operand":
        return cls(np.atleast_2d(weights.values), weights=weights)

    @property
    def kept(self) -> Weights | None:
        """The weights, if a product may leave with them what it works out."""
        own = self.weights
        return own if own and own.keeps and self.whole and own.values.ndim == 2 else None

    @property
    def programs(self) -> cache.ProgramCache:
        return self.weights.programs if self.weights else cache.SHARED

    @property
    def scaled(self) -> bool:
        return self.weights is not None and self.weights.scales is not None

    @property
    def in_planes(self) -> bool:
        return self.weights is not None and self.weights.in_planes

    @property
    def is_planes_as_stored(self) -> bool:
        """With all its columns, and not transposed."""
        if not (self.weights and self.in_planes) or self.mask or self.cols is not None:
            return False
        values = self.weights.values
        return (self.array.shape, self.array.strides) == (values.shape, values.strides)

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
        return (kept := self.kept) is not None and kept.keeps == Keeps.FORMS and not self.narrow

    @property
    def plain(self) -> bool:
        """Whether BLAS can take the array as it is."""
        return self.mask is None and self.whole and not self.narrow

    def native(self, slot: int | None = None) -> abi.Matrix:
        """It points into this operand's arrays; with a slot, not into the values."""
        row_stride, col_stride = element_strides(self.array)
        native = abi.Matrix(slot or address(self.array), row_stride, 0, None, 0, 1, col_stride)
        native.storage = NARROW.get(self.array.dtype, abi.FULL)
        if (weights := self.weights) and weights.scales is not None:
            native.scales = Slot.SCALES if slot else weights.scales_address
            native.height, native.pitch = (1, *weights.values.shape)[-2:]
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
        return self._replace(rows=_within(self.rows, rows), cols=_within(self.cols, cols))

    def span(self, axis: int, start: int, stop: int) -> "Operand":
        """A range of rows (axis 0) or columns (axis 1)."""
        if self.whole and not (self.mask or self.scaled):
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
            self.weights,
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

    def output(self, c: abi.Matrix, slot: int | None = None) -> Output:
        """Into this matrix. With a slot, it does not point into the bias."""
        output = Output(c, activation=self.activation, status=abi.STATUS_SLOT)
        if self.bias is not None:
            output.bias = slot or address(self.bias)
            output.bias_storage = NARROW.get(self.bias.dtype, abi.FULL)
        return output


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
        return are_transposes(self.a.array, self.b.array) and self.a.plain and self.b.plain

    @property
    def is_reusable(self) -> bool:
        """Whether its program would point to no mask and no selection."""
        return not self.out_mask and all(
            x.whole and (not x.mask or x.mask.kind in (Mask.POSITIVE, Mask.THRESHOLD))
            for x in (self.a, self.b)
        )

    def key(self, c: Array, policy: Hashable, kind: Hashable) -> Hashable:
        """Equal for whole products that one program can do, each on its own `addresses`."""
        a, b, out_mask, (bias, activation) = self
        return (
            layout_key(policy, a.array, b.array),
            self.is_gram,
            a.mask and a.mask.key,
            b.mask and b.mask.key,
            out_mask and out_mask.key,
            None if bias is None else bias.dtype,
            activation,
            c.strides,
            c.dtype,
            kind,
        )

    def addresses(self, c: Array) -> tuple[int, ...]:
        """For each Slot."""
        a, b, _, (bias, _) = self
        return (
            address(a.array),
            address(b.array),
            address(c),
            0 if bias is None else address(bias),
            b.weights.scales_address if b.weights else 0,
        )
