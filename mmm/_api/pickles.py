"""The pickled form of an array inside a Prepared or a layer.

It is a dict of plain values that depend on neither the CPU nor numpy: "version", "dtype",
"shape", "data" (the C-ordered, little-endian bytes) and "crc32" (of the three before). In version 1
the dtype is "<f4" or "<f8", and those are still written so. In version 2 it is "float16",
"bfloat16" or "int8", and for int8 the data ends with the scales. In version 3 it is "int4x2", and
the data is as kernels/io/planes.h draws it, with `bits` at its end. Version 4 is a stack, in any
of those dtypes: all of its matrices' entries, and then all of their scales.

Packed forms are never stored, so nothing that is read here can steer a kernel's addresses.
"""

import math
import pickle
import zlib
from typing import Any

import numpy as np

from .._native.memory import Array
from .._native.storages import ALL_BITS, BFLOAT16, STORAGES, Storage
from .._operands.weights import Weights

STACKS_VERSION = 4
VERSION = max(STACKS_VERSION, *(storage.pickle_version for storage in STORAGES))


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


def checked_bits(storage: Storage, what: str) -> Storage:
    if storage.bits is not None and not 0 < storage.bits <= ALL_BITS:
        raise damaged(what)
    return storage


def _checksum(dtype: str, shape: tuple[int, ...], data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(f"{dtype} {' '.join(map(str, shape))}".encode()))


def _bytes(weights: Weights) -> list[Array]:
    """Every machine that mmm runs on is little-endian."""
    return [array.reshape(-1).view(np.uint8) for array in weights.arrays]


def _label(storage: Storage) -> str:
    return storage.dtype.str if storage.pickle_version == 1 else storage.name


def _length(storage: Storage, shape: tuple[int, ...]) -> int:
    scales = math.prod(storage.scales_shape(shape) or (0,))
    return math.prod(shape) * storage.dtype.itemsize + scales * BFLOAT16.itemsize


def version_of(storage: Storage, ndim: int) -> int:
    """The first that has it, so that older releases open what they can."""
    return max(storage.pickle_version, STACKS_VERSION if ndim == 3 else 1)


def dump(weights: Weights) -> dict[str, Any]:
    version, dtype = version_of(weights.storage, weights.values.ndim), _label(weights.storage)
    shape, data = weights.values.shape, b"".join(array.data for array in _bytes(weights))
    crc32 = _checksum(dtype, shape, data)
    return {"version": version, "dtype": dtype, "shape": shape, "data": data, "crc32": crc32}


def load(state: object, ndims: tuple[int, ...], what: str) -> Weights:
    fields = check_version(state, what)
    dtype, shape, data = fields.get("dtype"), fields.get("shape"), fields.get("data")
    known = {_label(x): x for x in STORAGES}
    if not (
        isinstance(dtype, str)
        and (storage := known.get(dtype)) is not None
        and isinstance(shape, tuple)
        and len(shape) in ndims
        and fields["version"] == version_of(storage, len(shape))
        and all(type(size) is int and size >= 0 for size in shape)
        and isinstance(data, bytes)
        and len(data) == _length(storage, shape)
        and fields.get("crc32") == _checksum(dtype, shape, data)
    ):
        raise damaged(what)
    weights, start = Weights.empty(shape, storage), 0
    for array in _bytes(weights):
        array[...] = np.frombuffer(data, np.uint8)[start : start + len(array)]
        start += len(array)
    checked_bits(weights.storage, what)
    return weights
