"""The table of storages: how entries are held, apart from what they are multiplied in.

kernels/io/storages.h lists the narrow ones in the same order, and the loader holds the two equal.
"""

from typing import Any, NamedTuple

import numpy as np

from .abi import FULL, SCALE_RUN


class Storage(NamedTuple):
    name: str  # also that of the torch dtype that holds a frozen layer's entries
    # Where numpy lacks the type, or the entries are not the values, it is a structured dtype that
    # numpy's own arithmetic refuses.
    dtype: np.dtype[Any]
    pickle_version: int  # the first format that has it
    scaled: bool = False  # each run of SCALE_RUN entries of a row is multiplied by a bfloat16

    def scales_shape(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        return (*shape[:-1], -(-shape[-1] // SCALE_RUN)) if self.scaled else None


STORAGES = (
    Storage("float64", np.dtype("d"), 1),
    Storage("float32", np.dtype("f"), 1),
    Storage("float16", np.dtype("e"), 2),
    Storage("bfloat16", np.dtype([("bfloat16", "u2")], align=True), 2),
    Storage("int8", np.dtype([("int8", "i1")]), 2, scaled=True),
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
