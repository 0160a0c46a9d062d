"""Aligned buffers, and what is kept between calls: some workspaces, and one large array's pages.

Touching fresh memory costs more than a very sparse product, hence those stores. They take no lock,
which a fork could leave held: each deque operation is atomic.
"""

import contextlib
import ctypes
import math
import mmap
import os
import sys
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CACHE_LINE = 64
HUGE_PAGE = 2 << 20
ALIGNED_BYTES = 1 << 18  # a smaller array is not worth a microsecond to align
MAPPED_BYTES = 32 << 20  # from here on, malloc takes new pages every time
SPARE_BYTES = 128 << 20  # of the largest array whose pages are kept

# Of workspaces: packed operands, and for each thread its scratch and its rows of A.
KEPT_BYTES = 128 << 20
KEPT_BYTES_PER_THREAD = 6 << 20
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


class _Loan(weakref.ref[Any]):
    """Its callback is a C function, since Python would swallow a Ctrl-C in any other."""

    pages: Array | None = None  # stays None if Ctrl-C comes first


_spare: deque[_Loan] = deque(maxlen=1)
forget_spare_pages = _spare.clear
os.register_at_fork(before=forget_spare_pages)  # or the next write to them would copy each


def _huge_pages(nbytes: int) -> Array:
    """Room for whole ones. It serves again once no array or buffer over it is left."""
    size, pages = nbytes + -nbytes % HUGE_PAGE + HUGE_PAGE, None
    with contextlib.suppress(IndexError):
        pages = _spare.pop().pages
    if pages is None or not size <= pages.size <= size * 5 // 4:
        del pages  # before more is asked for
        pages = np.empty(size, np.uint8)
    if nbytes > SPARE_BYTES:
        return pages
    # numpy lets a view hold its base's base instead, but never skips an owner that is no array.
    owner: Any = (ctypes.c_char * pages.size).from_address(address(pages))
    owner.loan = _Loan(owner, _spare.append)
    owner.loan.pages = pages
    return np.frombuffer(owner, np.uint8)


def empty(shape: tuple[int, ...], dtype: np.dtype[Any], lasting: bool = False) -> Array:
    """Like numpy.empty; a large array starts on a cache line, so stores can bypass the cache.

    A very large one lies on whole huge pages, since ends on small ones take hundreds of faults.
    For a lasting one, the room that this wastes counts for more.
    """
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes < ALIGNED_BYTES:
        return np.empty(shape, dtype)
    if nbytes >= 1 << 62:
        raise MemoryError(f"an array of shape {shape} is too large for memory")
    if lasting or nbytes < MAPPED_BYTES:
        unit, raw = CACHE_LINE, np.empty(nbytes + -nbytes % CACHE_LINE + CACHE_LINE, np.uint8)
    else:
        unit, raw = HUGE_PAGE, _huge_pages(nbytes)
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
