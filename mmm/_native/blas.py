"""numpy's BLAS: which it is, its functions, and calls into it through the runtime's gate."""

import contextlib
import contextvars
import ctypes
import functools
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import loader
from .abi import BlasCaller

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


@functools.cache
def _gate() -> tuple[Any, Any]:
    """The functions that enter and leave it."""
    runtime = loader.runtime()
    if all(hasattr(function, "argtypes") for function in control()):
        runtime.mmm_blas_control(*control())
    return runtime.mmm_blas_enter, runtime.mmm_blas_leave


@functools.cache
def step_functions(itemsize: int) -> tuple[int | None, ...] | None:
    """The addresses that the `blas` step calls, if numpy's BLAS shows its own."""
    library, letter = _numpy_library(), "s" if itemsize == 4 else "d"
    for prefix, suffix in _OPENBLAS_AFFIXES:
        names = [f"{prefix}cblas_{letter}{name}{suffix}" for name in ("gemm", "gemv")]
        if all(hasattr(library, name) for name in names):
            functions = *(library[name] for name in names), *_gate()
            return tuple(ctypes.cast(function, ctypes.c_void_p).value for function in functions)
    return None


def _tell_of_fork(name: str, *arguments: int) -> None:
    with contextlib.suppress(loader.BackendError):  # then nothing multiplies
        getattr(loader.runtime(), name)(*arguments)


os.register_at_fork(
    before=functools.partial(_tell_of_fork, "mmm_blas_before_fork"),
    after_in_parent=functools.partial(_tell_of_fork, "mmm_blas_after_fork", False),
    after_in_child=functools.partial(_tell_of_fork, "mmm_blas_after_fork", True),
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
    (enter, leave), caller = _gate(), ctypes.byref(BlasCaller(threads))
    try:
        enter(caller)
        return (_in_errstate if _quiet is None else _quiet.copy().run)(function, *arguments)
    finally:
        leave(caller)
