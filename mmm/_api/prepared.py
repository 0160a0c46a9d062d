"""A snapshot of a right operand, which keeps its packed forms between products."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._native.memory import Array
from .._native.storages import FLOAT32, NARROW
from .._operands.arrays import as_stored
from .._operands.convert import copy_as_stored, copy_weights, own_storage, widened
from .._operands.formats import ceil_div
from .._operands.labels import check_order, labels_of
from .._operands.masks import MaskLike
from .._operands.request import Holder
from .._operands.storage import parse_storage, with_bits
from .._settings.policy import resolve
from . import pickles
from .matmul import matmul


class Prepared(Holder):
    """What `prepare` returns: pass it as `b` to `matmul` or `gather_matmul`, or use `@`."""

    __array_ufunc__ = None  # makes numpy leave `a @ prepared` to __rmatmul__

    _lanes: int | None = None
    _patterns: Array | None = None

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("make a Prepared with mmm.prepare(b)")

    @property
    def shape(self) -> tuple[int, ...]:
        """As `b` had it."""
        return tuple(self._weights.values.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the arithmetic: float32 for the narrow storages."""
        return self._weights.dtype

    @property
    def storage(self) -> str:
        """Its name, such as "int8"."""
        return self._weights.storage.name

    @property
    def bits(self) -> float | None:
        """The most that a call of up to 8 rows reads of a weight, in "int4x2"; else None."""
        return self._weights.storage.bits

    @property
    def nbytes(self) -> int:
        """The memory held: the values, and each packed form that a product has needed."""
        return self._weights.nbytes

    @property
    def patterns(self) -> Array:
        """The paper's table, one row per row of B: bit v of byte p says vector 8p + v is live.

        Vectors are those of the back end it was prepared for, or after unpickling of the one in
        force.
        """
        if self._patterns is None:
            lanes = self._lanes or resolve(self.dtype.itemsize).library.lanes
            values = widened(self._weights)
            values = values if values.ndim > 1 else values[:, None]
            *rows, n = values.shape
            live = np.zeros((*rows, ceil_div(n, lanes) * lanes), bool)
            np.not_equal(values, 0, out=live[..., :n])
            vectors = live.reshape(*rows, ceil_div(n, lanes), lanes).any(axis=-1)
            table = np.packbits(vectors, axis=-1, bitorder="little")
            table.flags.writeable = False
            self._patterns = table
        return self._patterns

    def toarray(self) -> Array:
        """A copy of the values that products use: masked, rounded, and in `dtype`."""
        values = widened(self._weights)
        return values.copy() if values is self._weights.values else values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a Prepared can only be read as a copy; use toarray()")
        return np.asarray(self.toarray(), dtype)

    def __rmatmul__(self, a: ArrayLike) -> Any:
        return matmul(a, self)

    def __repr__(self) -> str:
        return f"<mmm.Prepared of shape {self.shape}, {self._weights.storage.label}>"

    def __getstate__(self) -> dict[str, Any]:
        return pickles.dump(self._weights)

    def __setstate__(self, state: object) -> None:
        self._weights = pickles.load(state, (1, 2, 3), "Prepared")


def prepare(
    b: ArrayLike,
    mask: MaskLike = None,
    *,
    backend: str | None = None,
    storage: Any = None,
    bits: float | None = None,
) -> Prepared:
    """Copy and mask a right operand once, for many products, which keep their plans in it.

    Later changes to `b` do not reach the result. It is safe to share between threads, works under
    any back end, and can be pickled.

    Args:
        b: A vector, a matrix, or a stack of shape (groups, k, n), whose matrices are stored each as
            it would be alone.
        storage: "float64", "float32", "float16", "bfloat16", "int8" or "int4x2", or such a dtype.
            By default no value changes.
        bits: For "int4x2": the most that a call of up to 8 rows reads of a weight, on average.
            Large inputs get 8 bits, small ones 4, and tiny ones none. By default 8.
    """
    array, _ = given = as_stored(b, "b")
    own = b._weights.storage if isinstance(b, Prepared) else own_storage(array, "b")
    storage = with_bits(own if storage is None else parse_storage(storage), bits)
    if array.ndim not in (1, 2, 3):
        raise ValueError(
            f"b has shape {array.shape}; prepare takes a vector, a matrix or one stack of matrices"
        )
    policy = resolve(max(storage.dtype.itemsize, FLOAT32.itemsize), backend=backend)
    check_order(labels_of(b), labels_of(mask), "b", "mask")
    prepared = Prepared.__new__(Prepared)
    if isinstance(b, Prepared) and mask is None and storage.dtype == own.dtype:
        prepared._weights = copy_as_stored(b._weights, storage)
    else:
        prepared._weights = copy_weights(given, mask, storage, policy, "b")
    prepared._labels, prepared._lanes = labels_of(b), policy.library.lanes
    prepared._integers = array.dtype.kind in "biu" and storage.dtype not in NARROW
    return prepared
