"""The pickled form of an array inside a Prepared or a layer.

It is a dict of plain values that depend on neither the CPU nor numpy: "version", "dtype",
"shape", "data" (the C-ordered, little-endian bytes) and "crc32" (of the three before). In version 1
the dtype is "<f4" or "<f8", and those are still written so. In version 2 it is "float16",
"bfloat16" or "int8", and for int8 the data ends with the scales.

Packed forms are never stored, so nothing that is read here can steer a kernel's addresses.
"""

import math
import pickle
import zlib
from typing import Any

import numpy as np

from .._native.memory import Array
from .._operands.snapshot import Snapshot, empty_snapshot
from .._operands.storage import FLOAT32, FLOAT64, INT8, NARROW, scales_shape, storage_name

VERSION = 2
_DTYPES: dict[int, dict[str, np.dtype[Any]]] = {
    1: {"<f4": FLOAT32, "<f8": FLOAT64},
    2: {storage_name(d): d for d in NARROW},
}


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


def _arrays(snapshot: Snapshot) -> list[Array]:
    """As bytes. Every machine that mmm runs on is little-endian."""
    arrays = [snapshot.values, snapshot.scales.values] if snapshot.scales else [snapshot.values]
    return [array.reshape(-1).view(np.uint8) for array in arrays]


def dump(snapshot: Snapshot) -> dict[str, Any]:
    storage, shape = snapshot.values.dtype, snapshot.values.shape
    version = 2 if storage in NARROW else 1
    dtype = next(name for name, own in _DTYPES[version].items() if own == storage)
    data = b"".join(array.data for array in _arrays(snapshot))
    crc32 = _checksum(dtype, shape, data)
    return {"version": version, "dtype": dtype, "shape": shape, "data": data, "crc32": crc32}


def load(state: object, ndims: tuple[int, ...], what: str) -> Snapshot:
    fields = check_version(state, what)
    dtype, shape, data = fields.get("dtype"), fields.get("shape"), fields.get("data")
    if not (
        isinstance(dtype, str)
        and (storage := _DTYPES[fields["version"]].get(dtype)) is not None
        and isinstance(shape, tuple)
        and len(shape) in ndims
        and all(type(size) is int and size >= 0 for size in shape)
        and isinstance(data, bytes)
        and len(data)
        == math.prod(shape) * storage.itemsize
        + (storage == INT8) * 2 * math.prod(scales_shape(shape))
        and fields.get("crc32") == _checksum(dtype, shape, data)
    ):
        raise damaged(what)
    snapshot, start = empty_snapshot(shape, storage), 0
    for array in _arrays(snapshot):
        array[...] = np.frombuffer(data, np.uint8)[start : start + len(array)]
        start += len(array)
    return snapshot
