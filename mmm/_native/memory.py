"""Aligned buffers, and the bounded store of workspaces that are kept between calls.

Touching fresh memory costs more than a very sparse product, hence the store. It takes no lock,
which a fork could leave held: each deque operation is atomic.
"""

import contextlib
import ctypes
import math
import mmap
import os
import sys
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CACHE_LINE = 64
HUGE_PAGE = 2 << 20
ALIGNED_BYTES = 1 << 18  # a smaller array is not worth a microsecond to align
MAPPED_BYTES = 32 << 20  # from here on, malloc takes new pages every time

# What the store keeps: packed operands, and for each thread its scratch and its rows of A.
KEPT_BYTES = 128 << 20
KEPT_BYTES_PER_THREAD = 4 << 20
_CPUS = os.cpu_count() or 1


_HEADER_BYTES = object.__basicsize__
# All of memory, from a header's size on: by an object's address, the word that follows its header.
_after_header = (
    memoryview((ctypes.c_char * (1 << 62)).from_address(_HEADER_BYTES)).cast("B").cast("Q")
)


def _asked_address(array: Array) -> int:
    return array.ctypes.data


def _read_address(array: Array) -> int:
    """Twenty times as fast: numpy's C ABI puts the data pointer first after the object's header."""
    return _after_header[id(array) >> 3]


def _can_read_addresses() -> bool:
    probe = np.empty(1)
    return sys.implementation.name == "cpython" and _read_address(probe) == _asked_address(probe)


address = _read_address if _can_read_addresses() else _asked_address


def empty(shape: tuple[int, ...], dtype: np.dtype[Any], lasting: bool = False) -> Array:
    """Like numpy.empty; a large array starts on a cache line, so stores can bypass the cache.

    One on new pages lies on whole huge pages, since ends on small ones take hundreds of faults.
    For a lasting one, the room that this wastes counts for more.
    """
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes < ALIGNED_BYTES:
        return np.empty(shape, dtype)
    if nbytes >= 1 << 62:
        raise MemoryError(f"an array of shape {shape} is too large for memory")
    unit = CACHE_LINE if lasting or nbytes < MAPPED_BYTES else HUGE_PAGE
    raw = np.empty(nbytes + -nbytes % unit + unit, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % unit)


def _fresh_pages(size: int) -> Array:
    """malloc may hand back small pages that were used before, and packing into those is slow."""
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except (OSError, OverflowError):
        raise MemoryError(f"there is no room for {size >> 20} MB of packed operands") from None
    with contextlib.suppress(AttributeError, OSError):  # built or booted without huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


class Buffer:
    """Uninitialised bytes that start on a cache line, or on a huge page if there are many."""

    __slots__ = ("address", "bytes", "size")

    def __init__(self, size: int) -> None:
        if size >= HUGE_PAGE:
            alignment, raw = HUGE_PAGE, _fresh_pages(size + HUGE_PAGE)
        else:
            alignment, raw = CACHE_LINE, np.empty(size + CACHE_LINE, np.uint8)
        skip = -address(raw) % alignment
        self.bytes = raw[skip : skip + size]
        self.address = address(raw) + skip
        self.size = size


_kept: deque[Buffer] = deque()


def borrow(size: int) -> Buffer:
    try:
        buffer = _kept.pop()
        if buffer.size >= size:
            return buffer
        del buffer
    except IndexError:
        pass
    return Buffer(size + -size % HUGE_PAGE)


def give_back(buffer: Buffer, threads: int) -> None:
    if not _kept and buffer.size <= KEPT_BYTES:
        return _kept.append(buffer)
    most = KEPT_BYTES + max(threads, _CPUS) * KEPT_BYTES_PER_THREAD
    if buffer.size > most:
        return
    _kept.append(buffer)
    try:
        while len(_kept) > 1 and sum(kept.size for kept in _kept.copy()) > most:
            _kept.popleft()
    except IndexError:  # another thread took them first
        pass
