"""The settings of one call, resolved."""

import dataclasses
import functools
from typing import Any

from .._native import loader
from .._native.cpu import Cpu, this_cpu
from .._native.loader import Library
from .._native.placement import usable_cpus
from .._native.program import Pool
from . import config
from .prices import Prices, prices_in_use


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """Equal policies are one object while they are in use, so that they are cheap keys."""

    library: Library
    cpu: Cpu
    threads: int
    pool: Pool
    prices: Prices
    reproducible: bool  # the user's setting
    use_blas: bool  # whether "auto" may hand a product to it
    method: str = "auto"  # one of METHODS, or the step of a kernel that users cannot name
    any_order: bool = False  # native kernels may add terms in any order, as BLAS does
    prefer_native: bool = False  # a native product comes next

    @property
    def may_choose_blas(self) -> bool:
        return self.use_blas and self.method == "auto"

    @property
    def reorders(self) -> bool:
        """Whether the caller expects no order of sums."""
        return self.any_order or self.may_choose_blas

    @functools.lru_cache(maxsize=1024)  # noqa: B019 (policies are few, and hold no array)
    def replace(self, **changes: Any) -> "Policy":
        return _shared(*(vars(self) | changes).values())


_shared = functools.lru_cache(maxsize=1024)(Policy)


@functools.lru_cache(maxsize=256, typed=True)
def _resolve(
    state: object,
    cpus: object,
    itemsize: int,
    method: str,
    backend: object,
    threads: object,
    exact: object,
) -> Policy:
    library = loader.load(config.setting("backend", backend), itemsize)
    pool = Pool.of(loader.runtime().mmm_pool_run, loader.runtime().mmm_pool_thread_number)
    count, reproducible = config.thread_count(threads), config.setting("reproducible", exact)
    machine = library, this_cpu(), count, pool, prices_in_use(library.backend)
    return _shared(*machine, reproducible, not reproducible, method, False, False)


def resolve(
    itemsize: int,
    method: str = "auto",
    backend: Any = None,
    threads: Any = None,
    reproducible: Any = None,
) -> Policy:
    try:
        return _resolve(
            config.state(), usable_cpus(), itemsize, method, backend, threads, reproducible
        )
    except TypeError:  # perhaps only unhashable
        return _resolve.__wrapped__(None, 0, itemsize, method, backend, threads, reproducible)
