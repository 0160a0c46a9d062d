"""How entries are stored, apart from what they are multiplied in. kernels/abi.h has the formats.

numpy lacks bfloat16, and our int8 is no integer, so each is a structured dtype that numpy's own
arithmetic refuses.
"""

from typing import Any, NamedTuple

import numpy as np

from .._native import abi
from .._native.memory import Array
from .._settings.config import parse_name

FLOAT32, FLOAT64, FLOAT16 = np.dtype("f"), np.dtype("d"), np.dtype("e")
BFLOAT16 = np.dtype([("bfloat16", "u2")], align=True)
INT8 = np.dtype([("int8", "i1")])
STORAGES: dict[str, np.dtype[Any]] = {
    "float64": FLOAT64,
    "float32": FLOAT32,
    "float16": FLOAT16,
    "bfloat16": BFLOAT16,
    "int8": INT8,
}
NARROW = {FLOAT16: abi.FLOAT16, BFLOAT16: abi.BFLOAT16, INT8: abi.INT8}


class Scales(NamedTuple):
    """Of an int8 matrix, whose stored rows have `pitch` entries."""

    values: Array
    pitch: int


def storage_name(dtype: np.dtype[Any]) -> str:
    return next(name for name, own in STORAGES.items() if own == dtype)


def parse_storage(storage: Any, known: tuple[str, ...] = tuple(STORAGES)) -> np.dtype[Any]:
    """From a name, or a dtype of numpy, ml_dtypes or torch."""
    if type(storage).__module__ == "torch":
        storage = str(storage).removeprefix("torch.")
    elif isinstance(storage, type | np.dtype):
        storage = np.dtype(storage).name
    return STORAGES[parse_name(storage, known, "storage")]


def scales_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape[:-1], -(-shape[-1] // abi.SCALE_RUN))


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
