"""The table of storages: how entries are held, apart from what they are multiplied in.

kernels/io/storages.h lists the narrow ones in the same order, and the loader holds the two equal.
"""

from typing import Any, NamedTuple

import numpy as np

from .abi import FULL, SCALE_RUN

ALL_BITS = 8.0  # of two planes


class Storage(NamedTuple):
    name: str
    # Where numpy lacks the type, or the entries are not the values, it is a structured dtype that
    # numpy's own arithmetic refuses.
    dtype: np.dtype[Any]
    pickle_version: int  # the first format that has it
    scaled: bool = False  # each run of SCALE_RUN entries of a row is multiplied by a bfloat16
    bits: float | None = None  # if it is in planes: the most that a short call reads of a weight

    @property
    def in_planes(self) -> bool:
        return self.bits is not None

    @property
    def label(self) -> str:
        return f"{self.name} at {self.bits:g} bits" if self.in_planes else self.name

    @property
    def torch_name(self) -> str:
        """Of the dtype that holds a frozen layer's entries."""
        return "uint8" if self.in_planes else self.name

    def scales_shape(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        runs = -(-shape[-1] // SCALE_RUN)
        if not self.in_planes:
            return (*shape[:-1], runs) if self.scaled else None
        k, n = (1, *shape)[-2:]
        table = k * (runs + 2) + n + 4  # all that kernels/io/planes.h keeps beside the digits
        # Each matrix of a stack has its own. A stack of none has one, to hold `bits`.
        return (max(shape[0], 1), table) if len(shape) == 3 else (table,)


STORAGES = (
    Storage("float64", np.dtype("d"), 1),
    Storage("float32", np.dtype("f"), 1),
    Storage("float16", np.dtype("e"), 2),
    Storage("bfloat16", np.dtype([("bfloat16", "u2")], align=True), 2),
    Storage("int8", np.dtype([("int8", "i1")]), 2, scaled=True),
    Storage("int4x2", np.dtype([("int4x2", "u1")]), 3, scaled=True, bits=ALL_BITS),
)
BY_NAME = {storage.name: storage for storage in STORAGES}
BY_DTYPE = {storage.dtype: storage for storage in STORAGES}
FLOAT64, FLOAT32, FLOAT16, BFLOAT16 = (storage.dtype for storage in STORAGES[:4])

# Those that are widened to float32 as they are read, with their numbers.
NARROW = {storage.dtype: number for number, storage in enumerate(STORAGES[2:], FULL + 1)}


def storage_facts() -> dict[str, str]:
    return {
        f"storage.{BY_DTYPE[dtype].name}": f"{number},{dtype.itemsize},{BY_DTYPE[dtype].scaled:d}"
        for dtype, number in NARROW.items()
    }
