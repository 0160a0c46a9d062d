"""Calls into numpy's BLAS, held to a thread count, and never across a fork.

OpenBLAS stops its threads before a fork, and hangs if one of them is at work. So a fork waits for
our products to leave BLAS, and new ones wait for the fork.
"""

import contextvars
import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_OPENBLAS_AFFIXES = [(prefix, suffix) for prefix in ("scipy_", "") for suffix in ("64_", "_64", "")]
_CONTROL_NAMES = (
    *(f"{prefix}openblas_%s_num_threads{suffix}" for prefix, suffix in _OPENBLAS_AFFIXES),
    "flexiblas_%s_num_threads",
    "bli_thread_%s_num_threads",
)
_MKL_NAMES = ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")
_OTHERS = {
    "FlexiBLAS": "flexiblas_get_num_threads",
    "BLIS": "bli_thread_get_num_threads",
    "MKL": _MKL_NAMES[0],
}


class Control(NamedTuple):
    get: Callable[[], int]
    set: Callable[[int], object]


@functools.cache
def _numpy_library() -> ctypes.PyDLL:
    """It finds the symbols of what it links to as well."""
    core = sys.modules.get("numpy._core._multiarray_umath")
    return ctypes.PyDLL((core or sys.modules["numpy.core._multiarray_umath"]).__file__)


@functools.cache
def identity() -> str:
    """Which BLAS it is and, for OpenBLAS, which of its sets of kernels it chose."""
    library = _numpy_library()
    for name in (f"{prefix}openblas_get_corename{suffix}" for prefix, suffix in _OPENBLAS_AFFIXES):
        if hasattr(library, name):
            core = library[name]
            core.restype = ctypes.c_char_p
            return f"OpenBLAS {core().decode()}"
    return next((name for name, symbol in _OTHERS.items() if hasattr(library, symbol)), "unknown")


@functools.cache
def control() -> Control:
    """Of BLAS's thread count, which is the whole process's. A BLAS that has none counts as 1."""
    library = _numpy_library()
    for names in (*((name % "get", name % "set") for name in _CONTROL_NAMES), _MKL_NAMES):
        if all(hasattr(library, name) for name in names):
            getter, setter = library[names[0]], library[names[1]]
            setter.argtypes, setter.restype = [ctypes.c_long], None
            return Control(getter, setter)
    return Control(lambda: 1, lambda threads: None)


class _Gate:
    def __init__(self) -> None:
        self.lock = threading.RLock()  # held by a fork, and to change the thread count
        self.inside: dict[int, int] = {}  # the threads that each caller allows
        self.unlimited = 0  # BLAS's own count, while it is lowered
        self.forks = 0  # that hold the lock

    def enter(self, caller: int, threads: int) -> None:
        del self.inside[caller]  # or a fork would wait for it, as it waits for the fork
        with self.lock:
            self.inside[caller] = threads
            self.adjust()

    def adjust(self) -> None:
        own = self.unlimited or control().get()
        wanted = min([own, *self.inside.copy().values()])
        if self.unlimited or wanted < own:
            self.unlimited = own
            control().set(wanted)
            self.unlimited = own if wanted < own else 0

    def close(self) -> None:
        self.lock.acquire()
        self.forks += 1
        while self.inside.copy().keys() - {threading.get_ident()}:
            time.sleep(0.0002)

    def open_in_parent(self) -> None:
        self.forks -= 1
        self.lock.release()

    def open_in_child(self) -> None:
        self.lock, self.forks, self.inside = threading.RLock(), 0, {}
        if self.unlimited:
            self.adjust()


_gate = _Gate()
os.register_at_fork(
    before=_gate.close,
    after_in_parent=_gate.open_in_parent,
    after_in_child=_gate.open_in_child,
)


def _in_errstate(function: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*arguments)


def _quiet_context() -> contextvars.Context | None:
    """From numpy 2 on. Running in a copy of it takes a twentieth of the time of `errstate`."""
    if np.lib.NumpyVersion(np.__version__).major < 2:
        return None
    context = contextvars.Context()
    context.run(np.seterr, all="ignore")
    return context


_quiet = _quiet_context()


def call(threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with at most this many of BLAS's threads and no numpy warning."""
    caller = threading.get_ident()
    try:
        _gate.inside[caller] = threads
        if _gate.forks or _gate.unlimited or threads < control().get():
            _gate.enter(caller, threads)
        return (_in_errstate if _quiet is None else _quiet.copy().run)(function, *arguments)
    finally:
        _gate.inside.pop(caller, None)
        if _gate.unlimited:
            with _gate.lock:
                _gate.adjust()
