"""Turns an operand or a mask into a Dask array, without reading it."""

import sys
from typing import Any

import dask.array as da
import numpy as np

from .._operands.arrays import as_array, real_dtype


class Source:
    """An array in a file. Dask would copy some of these whole, and read others to name them."""

    def __init__(self, stored: Any) -> None:
        self.stored, self.shape, self.dtype = stored, tuple(stored.shape), stored.dtype
        self.ndim = len(self.shape)
        self.chunks = getattr(stored, "shards", None) or getattr(stored, "chunks", None)

    def __getitem__(self, index: Any) -> Any:
        return np.asanyarray(self.stored[index])


def lazy_or_none(value: Any) -> da.Array | None:
    """None if the value lies in memory."""
    pandas, xarray, sparse = map(sys.modules.get, ("pandas", "xarray", "scipy.sparse"))
    if isinstance(value, da.Array):
        return value
    if hasattr(value, "to_dask_array"):
        return lazy_or_none(value.to_dask_array())
    if xarray and isinstance(value, xarray.DataArray | xarray.Variable) and value.chunks:
        return lazy_or_none(value.data)
    if isinstance(value, list | tuple) and any(isinstance(item, da.Array) for item in value):
        return lazy_or_none(da.stack(value))
    if (
        (isinstance(value, np.ndarray | np.generic) and not isinstance(value, np.memmap))
        or (pandas and isinstance(value, pandas.Series | pandas.Index))
        or (sparse and sparse.issparse(value))
        or not isinstance(getattr(value, "dtype", None), np.dtype)
        or not hasattr(value, "__getitem__")
    ):
        return None
    meta = np.empty((0,) * len(value.shape), value.dtype)
    return lazy_or_none(da.from_array(Source(value), name=False, asarray=False, meta=meta))


def as_lazy(value: object, name: str) -> da.Array:
    array = lazy_or_none(value)
    if array is None:
        plain, visible = as_array(value, name)
        real_dtype(plain.dtype, name)
        # In C order, since Dask may give a square array and its transpose one name.
        plain = np.asarray(
            plain if visible is None else np.where(visible, plain, plain.dtype.type(0)), order="C"
        )
        array = da.from_array(plain)
    if array.ndim == 0:
        raise ValueError(f"{name} is a scalar; pass a vector or a matrix, or multiply with *")
    return array
