"""The settings of one call, resolved."""

from typing import NamedTuple

from ._config import setting, thread_count
from ._native.loader import Library, load


class Context(NamedTuple):
    library: Library
    threads: int
    reproducible: bool
    pool: tuple[int | None, int]  # a job's `parallel` and `team`
    any_order: bool = False  # native kernels may add terms in any order, as BLAS does
    shuns_blas: bool = False  # a native product comes next
    always_fused: bool = False  # round as the FMA back ends do, at any cost


def resolve(
    itemsize: int, backend: object = None, threads: object = None, reproducible: object = None
) -> Context:
    library = load(setting("backend", backend), itemsize)
    return Context(
        library, thread_count(threads), setting("reproducible", reproducible), library.pool
    )
