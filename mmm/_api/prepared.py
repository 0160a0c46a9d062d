"""A snapshot of a right operand, which keeps its packed forms between products."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._native import memory
from .._native.memory import Array
from .._operands.arrays import addressable, as_array, real_dtype
from .._operands.formats import ceil_div
from .._operands.integers import check_conversion
from .._operands.labels import check_order, labels_of
from .._operands.lower import lower
from .._operands.masks import MaskLike
from .._operands.operand import Kept, Operand
from .._operands.request import Snapshot
from .._operands.scans import copy_into, masked_operand
from .._settings.policy import Policy, resolve
from . import pickles
from .matmul import matmul


class Prepared(Snapshot):
    """What `prepare` returns: pass it as `b` to `matmul`, or write `a @ prepared`."""

    __array_ufunc__ = None  # makes numpy leave `a @ prepared` to __rmatmul__

    _lanes: int | None
    _patterns: Array | None

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("make a Prepared with mmm.prepare(b)")

    def _hold(self, values: Array, lanes: int | None) -> None:
        values.flags.writeable = False
        self._values, self._lanes, self._kept, self._patterns = values, lanes, Kept(), None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._values.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._values.dtype

    @property
    def nbytes(self) -> int:
        """The memory held: the snapshot, and each packed form that a product has needed."""
        return self._values.nbytes + self._kept.nbytes

    @property
    def patterns(self) -> Array:
        """The paper's table, one row per row of B: bit v of byte p says vector 8p + v is live.

        Vectors are those of the back end it was prepared for, or after unpickling of the one in
        force.
        """
        if self._patterns is None:
            lanes = self._lanes or resolve(self.dtype.itemsize).library.lanes
            values = self._values if self._values.ndim == 2 else self._values[:, None]
            k, n = values.shape
            live = np.zeros((k, ceil_div(n, lanes) * lanes), bool)
            np.not_equal(values, 0, out=live[:, :n])
            vectors = live.reshape(k, ceil_div(n, lanes), lanes).any(axis=2)
            table = np.packbits(vectors, axis=1, bitorder="little")
            table.flags.writeable = False
            self._patterns = table
        return self._patterns

    def toarray(self) -> Array:
        """A copy of the masked matrix."""
        return self._values.copy()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a Prepared can only be read as a copy; use toarray()")
        return np.array(self._values, dtype)

    def __rmatmul__(self, a: ArrayLike) -> Any:
        return matmul(a, self)

    def __repr__(self) -> str:
        return f"<mmm.Prepared of shape {self.shape}, {self.dtype}>"

    def __getstate__(self) -> dict[str, Any]:
        return pickles.dump(self._values)

    def __setstate__(self, state: object) -> None:
        self._hold(pickles.load(state, (1, 2), "Prepared"), None)


def snapshot(b: object, mask: object, dtype: np.dtype[Any], policy: Policy, name: str) -> Array:
    """A masked, aligned, C-ordered copy of a matrix or a vector."""
    array, visible = as_array(b, name)
    check_conversion(array, name)
    array, lowered = lower(mask, array, visible, "mask", name)
    values = memory.empty(array.shape, dtype)
    if values.size:
        source = masked_operand(addressable(np.atleast_2d(array), dtype), lowered, policy)
        copy_into(Operand(np.atleast_2d(values)), source, policy)
    return values


def prepare(b: ArrayLike, mask: MaskLike = None, *, backend: str | None = None) -> Prepared:
    """Copy and mask a right operand once, for many products, which keep their plans in it.

    Later changes to `b` do not reach the result. It is safe to share between threads, works under
    any back end, and can be pickled.
    """
    array, _ = as_array(b, "b")
    dtype = real_dtype(array.dtype, "b")
    if array.ndim not in (1, 2):
        raise ValueError(f"b has shape {array.shape}; prepare takes one matrix or vector at a time")
    policy = resolve(dtype.itemsize, backend=backend)
    check_order(labels_of(b), labels_of(mask), "b", "mask")
    prepared = Prepared.__new__(Prepared)
    prepared._labels, prepared._integers = labels_of(b), array.dtype.kind != "f"
    prepared._hold(snapshot(b, mask, dtype, policy, "b"), policy.library.lanes)
    return prepared
