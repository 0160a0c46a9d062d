"""A right operand that meets many products, with all that they have worked out about it."""

from collections.abc import Hashable, Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._native import cache, memory
from .._native.memory import Array
from .._native.steps import Packed
from .._native.storages import BFLOAT16, BY_DTYPE, FLOAT32, NARROW, Storage
from .planes import BITS_ENTRIES, Planes


class Keeps(IntEnum):
    """What products may leave with the weights. Past NOTHING, the values must never change."""

    NOTHING = 0
    LISTS = 1  # of the non-zeros, if there are few
    FORMS = 2  # also packed forms that are as large as the weights


class Lists(NamedTuple):
    """Compact row lists of B's transpose."""

    tile_depth: int
    slabs: list[tuple[Array, Array, Array]]


class Weights:
    """A C-ordered vector, matrix or stack in a storage, with its packed forms and its programs."""

    def __init__(self, values: Array, scales: Array | None, keeps: Keeps = Keeps.FORMS) -> None:
        self.values, self.scales, self.keeps = values, scales, keeps
        self.packed: dict[Hashable, list[tuple[memory.Buffer, Packed]]] = {}  # by slab
        self.lists: dict[Hashable, Lists] = {}
        self.programs = cache.ProgramCache() if keeps else cache.SHARED

    @classmethod
    def empty(cls, shape: tuple[int, ...], storage: Storage) -> "Weights":
        scales_shape = storage.scales_shape(shape)
        scales = None if scales_shape is None else np.zeros(scales_shape, BFLOAT16)
        weights = cls(memory.empty(shape, storage.dtype, lasting=True), scales)
        if storage.bits is not None:
            weights.set_bits(storage.bits)
        return weights

    def at(self, matrix: int) -> "Weights":
        """Of a stack, in the same memory."""
        scales = None if self.scales is None else self.scales[matrix]
        return Weights(self.values[matrix], scales, Keeps.NOTHING)

    def matrices(self) -> Iterator["Weights"]:
        """Those of a stack, or else itself."""
        return map(self.at, range(len(self.values))) if self.values.ndim == 3 else iter([self])

    @property
    def in_planes(self) -> bool:
        return BY_DTYPE[self.values.dtype].in_planes

    @property
    def planes(self) -> Planes:
        return Planes.of(self.values, self.scales)

    @property
    def storage(self) -> Storage:
        storage = BY_DTYPE[self.values.dtype]
        if not storage.in_planes:
            return storage
        return storage._replace(bits=self._bits.flat[0].item())

    def set_bits(self, bits: float) -> None:
        self._bits[...] = bits

    @property
    def _bits(self) -> Array:
        assert self.scales is not None
        return self.scales[..., -BITS_ENTRIES:].view(np.float64)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the arithmetic."""
        return FLOAT32 if self.values.dtype in NARROW else self.values.dtype

    @property
    def arrays(self) -> list[Array]:
        return [self.values] if self.scales is None else [self.values, self.scales]

    @property
    def scales_address(self) -> int:
        return 0 if self.scales is None else memory.address(self.scales)

    @property
    def kept_bytes(self) -> int:
        packed = sum(buffer.size for slabs in self.packed.copy().values() for buffer, _ in slabs)
        slabs = [slab for lists in self.lists.copy().values() for slab in lists.slabs]
        return packed + sum(array.nbytes for slab in slabs for array in slab)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays) + self.kept_bytes
