"""Machines for the planner to believe in, so that no test depends on the host's prices.

A test whose outcome follows from prices asks for the `reference_machine` fixture. To find one that
does not, MMM_TEST_MACHINE runs all the others on a machine that is unlike any host.
"""

import contextlib
from typing import NamedTuple

import pytest

import mmm
from mmm._native import cpu, loader
from mmm._native.backends import BACKENDS
from mmm._plan import prices
from mmm._plan.prices import Prices
from mmm._settings import policy


class Machine(NamedTuple):
    backend: str  # unless the test names one
    threads: int
    l1_bytes: int
    l2_bytes: int
    kernel_factor: float  # on each price of the kernels
    blas_factor: float


PRICES = {
    "avx512": Prices(0.33, 0.62, 0.72, 1.45, 1.5, 0.8),
    "avx2": Prices(0.23, 0.27, 0.44, 0.65, 0.7, 0.6),
    "generic": Prices(0.38, 0.33, 0.36, 0.68, 0.5, 0.6),
}
BLAS_PER_BYTE = {64: 0.0058, 32: 0.0067, 16: 0.0125}
MACHINES = {
    "reference": Machine("generic", 2, 32 << 10, 512 << 10, 1, 1),
    "fast-blas": Machine("generic", 1, 16 << 10, 256 << 10, 4, 0.1),
    "slow-blas": Machine("auto", 12, 64 << 10, 4 << 20, 0.25, 16),
}


@contextlib.contextmanager
def planning_for(name, backend=None):
    machine = MACHINES[name]
    caches = {"l1_bytes": machine.l1_bytes, "l2_bytes": machine.l2_bytes}
    described = cpu.this_cpu()._replace(name=name, splits_512_bits=True, **caches)
    table = {key: Prices(*(machine.kernel_factor * x for x in row)) for key, row in PRICES.items()}
    settings = mmm.config_context(backend=backend or machine.backend, threads=machine.threads)
    with pytest.MonkeyPatch.context() as patch, settings:
        patch.setattr(policy, "this_cpu", lambda: described)
        width = BACKENDS[mmm.get_config()["backend"]].vector_bytes  # BLAS is no wider
        patch.setattr(loader, "widest_vector_bytes", lambda: width)
        patch.setattr(prices, "PRICES", table)
        per_byte = {key: machine.blas_factor * x for key, x in BLAS_PER_BYTE.items()}
        patch.setattr(prices, "BLAS_PER_BYTE", per_byte)
        yield
