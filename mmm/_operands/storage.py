"""Storages as users name them, and bfloat16 and rounding for numpy, which lacks them."""

import numbers
from typing import Any

import numpy as np

from .._native.memory import Array
from .._native.storages import ALL_BITS, BFLOAT16, BY_NAME, FLOAT32, Storage
from .._settings.config import parse_name


def parse_storage(storage: Any, known: tuple[str, ...] = tuple(BY_NAME)) -> Storage:
    """From a name, or a dtype of numpy, ml_dtypes or torch."""
    if type(storage).__module__ == "torch":
        storage = str(storage).removeprefix("torch.")
    elif isinstance(storage, type | np.dtype):
        storage = np.dtype(storage).name
    return BY_NAME[parse_name(storage, known, "storage")]


def with_bits(storage: Storage | None, bits: Any) -> Any:
    """The storage, under the `bits` that a user gave with it."""
    if bits is None:
        return storage
    if isinstance(bits, bool) or not isinstance(bits, numbers.Real):
        raise TypeError(f"bits must be a number, such as 4.5; got {bits!r}")
    if bits <= 0 or not bits <= ALL_BITS or not float(bits):
        raise ValueError(f"bits must be over 0 and at most 8; got {bits}")
    if storage is None or not storage.in_planes:
        other = f", not {storage.name!r}" if storage else ""
        raise ValueError(f"bits needs storage='int4x2'{other}; pass that, or leave bits out")
    return storage._replace(bits=float(bits))


def as_numbers(array: Array) -> Array:
    """For numpy to compute with: bfloat16 becomes float32, and any other dtype stays."""
    if array.dtype != BFLOAT16:
        return array
    bits = np.array(array.view(np.uint16), np.uint32, order="K")
    bits <<= 16
    return bits.view(FLOAT32)


def rounded_to_odd(array: Array) -> Array:
    """float64 as float32, such that narrowing it further rounds as if only once."""
    with np.errstate(all="ignore"):
        near = array.astype(FLOAT32)
        bits = near.view(np.uint32)
        inexact = (near != array) & (near == near)
        bits -= inexact & (np.abs(near) > np.abs(array))
        bits |= inexact
    return near
