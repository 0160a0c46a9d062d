"""The pickled form of an array inside a Prepared or a layer.

Version 1 is a dict of plain values that depends on neither the CPU nor numpy's version: "version",
"dtype" ("<f4" or "<f8"), "shape", "data" (the C-ordered bytes) and "crc32" (of the three before).
Packed forms are never stored, so nothing that is read here can steer a kernel's addresses.
"""

import math
import pickle
import zlib
from typing import Any

import numpy as np

from .._native import memory
from .._native.memory import Array

VERSION = 1


class StoredDataError(pickle.UnpicklingError, ValueError):
    """A pickle is damaged, or newer than this mmm."""


def damaged(what: str) -> StoredDataError:
    return StoredDataError(f"this pickled {what} is damaged; make it again from the weights")


def check_version(state: object, what: str) -> dict[str, Any]:
    if not isinstance(state, dict) or type(state.get("version")) is not int or state["version"] < 1:
        raise damaged(what)
    if state["version"] > VERSION:
        raise StoredDataError(
            f"this {what} was pickled in format version {state['version']} by a newer mmm, "
            f"and this one reads up to version {VERSION}; upgrade mmm"
        )
    return state


def _checksum(dtype: str, shape: tuple[int, ...], data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(f"{dtype} {' '.join(map(str, shape))}".encode()))


def dump(array: Array) -> dict[str, Any]:
    dtype = f"<f{array.itemsize}"
    data = array.astype(dtype, copy=False).tobytes()
    crc32 = _checksum(dtype, array.shape, data)
    return {"version": VERSION, "dtype": dtype, "shape": array.shape, "data": data, "crc32": crc32}


def load(state: object, ndims: tuple[int, ...], what: str) -> Array:
    fields = check_version(state, what)
    dtype, shape, data = fields.get("dtype"), fields.get("shape"), fields.get("data")
    if not (
        isinstance(dtype, str)
        and dtype in ("<f4", "<f8")
        and isinstance(shape, tuple)
        and len(shape) in ndims
        and all(type(size) is int and size >= 0 for size in shape)
        and isinstance(data, bytes)
        and len(data) == math.prod(shape) * np.dtype(dtype).itemsize
        and fields.get("crc32") == _checksum(dtype, shape, data)
    ):
        raise damaged(what)
    array = memory.empty(shape, np.dtype(dtype).newbyteorder("="))
    array[...] = np.frombuffer(data, dtype).reshape(shape)
    return array
