"""Turning what users pass into numpy arrays that the kernels can address."""

import functools
import re
import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._native.memory import Array, address
from .._native.storages import BFLOAT16, FLOAT32, NARROW
from .storage import as_numbers


class _TensorMemory:
    """Shows a tensor to numpy. `Tensor.numpy()` would leave it unresizable for good."""

    def __init__(self, tensor: Any, typestr: str) -> None:
        self.tensor = tensor
        self.__array_interface__ = {
            "version": 3,
            "data": (tensor.data_ptr(), False),
            "typestr": typestr,
            "shape": tuple(tensor.shape),
            "strides": tuple(stride * tensor.element_size() for stride in tensor.stride()),
        }


@functools.cache
def numpy_dtype(torch_dtype: object) -> np.dtype[Any] | None:
    name = str(torch_dtype).removeprefix("torch.")
    if re.fullmatch(r"bool|u?int(8|16|32|64)|float(16|32|64)", name):
        return np.dtype(name)
    return BFLOAT16 if name == "bfloat16" else None


def view_of_tensor(tensor: Any) -> Array:
    """A plain CPU tensor's own memory. Do not keep it: the tensor may be resized."""
    dtype = numpy_dtype(tensor.dtype)
    assert dtype is not None
    if not tensor.numel():
        return np.empty(tensor.shape, dtype)
    return np.asarray(_TensorMemory(tensor, f"|V{dtype.itemsize}")).view(dtype)


def _read_tensor(torch: Any, tensor: Any, name: str) -> Array:
    if not tensor.is_cpu or tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(f"{name} must be a dense tensor on the CPU; pass {name}.cpu().to_dense()")
    tensor = tensor.detach().resolve_neg()
    if tensor.is_floating_point() and numpy_dtype(tensor.dtype) is None:
        tensor = tensor.float()
    if type(tensor) is not torch.Tensor or not tensor.data_ptr():
        tensor = tensor.clone()  # of a subclass that holds its values in another form, a plain one
    if type(tensor) is not torch.Tensor or numpy_dtype(tensor.dtype) is None:
        return np.asarray(tensor)
    return view_of_tensor(tensor)


def as_stored(value: object, name: str) -> tuple[Array, Array | None]:
    """The value as a plain array, and for a numpy.ma array the entries that are not hidden."""
    array, visible = value, None
    if type(array) is not np.ndarray:
        sparse, ma, torch = map(sys.modules.get, ("scipy.sparse", "numpy.ma", "torch"))
        if sparse and sparse.issparse(value):
            raise TypeError(
                f"{name} is a SciPy sparse matrix, and mmm reads dense storage; "
                f"pass {name}.toarray(), or multiply with SciPy's own @"
            )
        if torch and isinstance(value, torch.Tensor):
            return _read_tensor(torch, value, name), None
        if ma and ma.is_masked(value):
            value, visible = ma.getdata(value), ~ma.getmaskarray(value)
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not an array of numbers: {error}") from None
    if _is_foreign(array.dtype):
        in_place = array.dtype.type.__name__ == "bfloat16" and array.dtype.isnative
        array = array.view(BFLOAT16) if in_place else array.astype(np.float32)
    return array, visible


def as_array(value: object, name: str) -> tuple[Array, Array | None]:
    """The same, in a dtype that numpy can compute with."""
    array, visible = as_stored(value, name)
    return as_numbers(array), visible


@functools.lru_cache(maxsize=256)
def _is_foreign(dtype: np.dtype[Any]) -> bool:
    """Whether it is another package's narrow type, such as bfloat16."""
    return dtype.type.__module__ != "numpy" and np.can_cast(dtype, np.float32)


@functools.lru_cache(maxsize=256)
def _promote(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    if _is_foreign(dtype) or dtype in NARROW:
        return np.dtype(np.float32)
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        return None
    return np.result_type(dtype, np.float32)


def real_dtype(dtype: np.dtype[Any], name: str) -> np.dtype[Any]:
    """float32 or float64, whichever holds this dtype."""
    real = _promote(dtype)
    if real is None:
        raise TypeError(
            f"{name} has dtype {dtype}, and mmm multiplies in float32 or float64; "
            "convert it with .astype(), taking real and imaginary parts apart if it is complex"
        )
    return real


def element_strides(matrix: Array) -> tuple[int, int]:
    """In elements, and 1 along a dimension of length 1 where that makes the matrix addressable."""
    size = matrix.itemsize
    (rows, cols), (row_stride, col_stride) = matrix.shape, matrix.strides
    if col_stride == size or (cols == 1 and (rows == 1 or row_stride != size)):
        return row_stride // size, 1
    return 1 if rows == 1 else row_stride // size, col_stride // size


def is_addressable(matrix: Array, dtype: np.dtype[Any]) -> bool:
    """Whether its rows or columns are contiguous runs that kernels of this dtype can read."""
    readable = matrix.dtype == dtype or (dtype == FLOAT32 and matrix.dtype in NARROW)
    return readable and matrix.flags.aligned and 1 in element_strides(matrix)


def addressable(matrix: Array, dtype: np.dtype[Any]) -> Array:
    return (
        matrix if is_addressable(matrix, dtype) else np.array(as_numbers(matrix), dtype, order="K")
    )


def layout_key(policy: Hashable, a: Array, b: Array) -> tuple[Hashable, ...]:
    """All that a program's steps may depend on, of two unrelated arrays that are read in place."""
    return policy, a.shape, a.strides, a.dtype, b.shape, b.strides, b.dtype


def are_transposes(a: Array, b: Array) -> bool:
    return a.shape == b.shape[::-1] and a.strides == b.strides[::-1] and address(a) == address(b)


def is_direct_target(matrix: Array) -> bool:
    """Whether kernels and BLAS can write a result straight into it."""
    row_stride, col_stride = element_strides(matrix)
    rows, cols = matrix.shape
    return (
        matrix.dtype.isnative
        and matrix.flags.aligned
        and (col_stride == 1 or cols == 1)
        and (row_stride >= cols or rows == 1)
    )


def check_out(out: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a numpy array, not {type(out).__name__}")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}; pass one of the result's shape, {shape}")
    if out.dtype.newbyteorder("=") != dtype:
        raise TypeError(f"out has dtype {out.dtype}; pass one of the result's dtype, {dtype}")
    if not out.flags.writeable:
        raise ValueError("out is read-only; pass a writeable array")
    return np.asarray(out)
