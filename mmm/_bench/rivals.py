"""The other ways to multiply two dense arrays, and which of them are installed."""

import functools
import importlib
import importlib.metadata
import os
import warnings
from collections.abc import Callable
from typing import Any

from .._api.matmul import matmul
from .._native.memory import Array
from .timing import Contender


def _point_at_mkl() -> None:
    """sparse_dot_mkl does not look inside the mkl wheel."""
    for file in importlib.metadata.files("mkl") or ():
        if file.name.startswith("libmkl_rt.so"):
            os.environ.setdefault("MKL_RT", str(file.locate()))


@functools.cache
def optional(module: str) -> Any:
    """The module, or None if it cannot be imported."""
    try:
        if module == "sparse_dot_mkl" and "MKL_RT" not in os.environ:
            _point_at_mkl()
        return importlib.import_module(module)
    except (ImportError, OSError):
        return None


def _gather(a: Array, b: Array) -> Contender:
    def run() -> Any:
        live = a.any(axis=0)
        return a[:, live] @ b[live]

    return Contender(run)


def _torch_dense(a: Array, b: Array) -> Contender:
    x, y = optional("torch").from_numpy(a), optional("torch").from_numpy(b)
    return Contender(lambda: (x @ y).numpy(), baseline=True)


def _torch_csr(a: Array, b: Array) -> Contender:
    x, y = optional("torch").from_numpy(a), optional("torch").from_numpy(b)
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    return Contender(lambda csr: (csr @ y).numpy(), lambda: (x.to_sparse_csr(),))


def _csr(*arrays: Array) -> Callable[[], tuple[Any, ...]]:
    return lambda: tuple(map(optional("scipy.sparse").csr_matrix, arrays))


def _mkl(a: Any, b: Any, **options: bool) -> Any:
    return optional("sparse_dot_mkl").dot_product_mkl(a, b, **options)


# name: (the module it needs, its maker)
RIVALS: dict[str, tuple[str, Callable[[Array, Array], Contender]]] = {
    "numpy": ("numpy", lambda a, b: Contender(lambda: a @ b, baseline=True)),
    "numpy gather": ("numpy", _gather),
    "torch dense": ("torch", _torch_dense),
    "torch CSR": ("torch", _torch_csr),
    "SciPy CSR": ("scipy.sparse", lambda a, b: Contender(lambda csr: csr @ b, _csr(a))),
    "MKL dense": ("sparse_dot_mkl", lambda a, b: Contender(lambda: _mkl(a, b), baseline=True)),
    "MKL sparse-dense": ("sparse_dot_mkl", lambda a, b: Contender(lambda x: _mkl(x, b), _csr(a))),
    "MKL sparse-sparse": (
        "sparse_dot_mkl",
        lambda a, b: Contender(functools.partial(_mkl, dense=True), _csr(a, b)),
    ),
}
DENSE = ("numpy", "torch dense", "MKL dense")


def absent() -> list[str]:
    return [name for name, (module, _) in RIVALS.items() if optional(module) is None]


def ours(a: Array, b: Array, **options: Any) -> Contender:
    return Contender(lambda: matmul(a, b, **options))


def field(a: Array, b: Array, names: tuple[str, ...] = tuple(RIVALS)) -> dict[str, Contender]:
    """The named rivals that are installed, then mmm and the paper's method."""
    rivals = {name: RIVALS[name][1](a, b) for name in names if optional(RIVALS[name][0])}
    return rivals | {"mmm": ours(a, b), "mmm pattern": ours(a, b, method="pattern")}
