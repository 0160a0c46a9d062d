"""Advice to Linux about the memory of weights. None of it changes a value."""

import contextlib
import ctypes
import mmap
import os

import numpy as np
from torch import Tensor

from ..._native.memory import HUGE_PAGE, forget_spare_pages

_libc = ctypes.CDLL(None)
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_FILE_PAGE = 1 << 61  # in /proc/self/pagemap: resident, and not changed by this process
_MADV_PAGEOUT = 21  # since Linux 5.4


def extent(tensor: Tensor) -> range:
    """The addresses from its first entry to its last."""
    last = sum(
        (size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return range(tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size())


def _pages(tensor: Tensor) -> range:
    """The numbers of those that it touches."""
    own = extent(tensor)
    return range(own.start // mmap.PAGESIZE, -(-own.stop // mmap.PAGESIZE))


def use_huge_pages(tensor: Tensor) -> None:
    """A row of weights is a page or less, so small pages would cost a TLB miss for each."""
    if tensor.nbytes >= 2 * HUGE_PAGE:
        pages = _pages(tensor)
        _libc.madvise(pages.start * mmap.PAGESIZE, len(pages) * mmap.PAGESIZE, mmap.MADV_HUGEPAGE)


def forget_file_pages(tensor: Tensor) -> None:
    """A checkpoint that is mapped stays resident while any of its tensors lives. This lets go of
    one tensor's clean pages, which are read again from the file if they are touched.

    Linux itself checks that a page is still clean. MADV_DONTNEED would discard what another thread
    has written since the page was looked at.
    """
    own, huge = _pages(tensor), HUGE_PAGE // mmap.PAGESIZE
    # A file's huge page goes whole or not at all, so those at the ends are asked for whole.
    pages = range(own.start // huge * huge, -(-own.stop // huge) * huge)
    with contextlib.suppress(OSError), open("/proc/self/pagemap", "rb", buffering=0) as table:
        entries = np.frombuffer(
            os.pread(table.fileno(), 8 * len(pages), 8 * pages.start), np.uint64
        )
        clean = entries & np.uint64(_FILE_PAGE) != 0
        edges = (pages.start + np.flatnonzero(np.diff(clean, prepend=False, append=False))).tolist()
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            if start < own.stop and own.start < stop:
                _libc.madvise(start * mmap.PAGESIZE, (stop - start) * mmap.PAGESIZE, _MADV_PAGEOUT)


def return_free_memory() -> None:
    """glibc keeps what small weights leave behind, and mmm a large array's, unless asked."""
    forget_spare_pages()
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
