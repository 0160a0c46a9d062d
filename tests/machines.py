"""Machines for the planner to believe in, so that no test depends on the host's prices.

A test whose outcome follows from prices asks for the `reference_machine` fixture. To find one that
does not, MMM_TEST_MACHINE runs all the others on a machine that is unlike any host.
"""

import contextlib
import functools
from typing import NamedTuple

import pytest

import mmm
from mmm._native import cpu
from mmm._native.backends import BACKENDS
from mmm._settings import policy, prices


class Machine(NamedTuple):
    backend: str  # unless the test names one
    threads: int
    l1_bytes: int
    l2_bytes: int
    kernel_factor: float  # on each price of the kernels
    blas_factor: float


BLAS = {"avx512": "OpenBLAS SkylakeX", "avx2": "OpenBLAS Haswell", "generic": "OpenBLAS Nehalem"}
MACHINES = {
    # As fitted, BLAS and `gemm` tie on dense input, and each new fit could tip that.
    "reference": Machine("generic", 2, 32 << 10, 512 << 10, 1, 0.8),
    "fast-blas": Machine("generic", 1, 16 << 10, 256 << 10, 4, 0.1),
    "slow-blas": Machine("auto", 12, 64 << 10, 4 << 20, 0.25, 16),
}


def scaled(table, factor):
    return {group: {k: factor * x for k, x in own.items()} for group, own in table.items()}


@functools.cache
def prices_of(machine, backend):
    """Its BLAS has vectors as wide as the back end's."""
    native, blas = prices.built_in()["backends"][backend], prices.built_in()["blas"][BLAS[backend]]
    tables = scaled(native, machine.kernel_factor), scaled(blas, machine.blas_factor)
    return prices.Prices(*tables, BACKENDS[backend].vector_bytes)


@contextlib.contextmanager
def planning_for(name, backend=None):
    machine = MACHINES[name]
    caches = {"l1_bytes": machine.l1_bytes, "l2_bytes": machine.l2_bytes}
    described = cpu.this_cpu()._replace(name=name, **caches)
    settings = mmm.config_context(backend=backend or machine.backend, threads=machine.threads)
    with pytest.MonkeyPatch.context() as patch, settings:
        patch.setattr(policy, "this_cpu", lambda: described)
        patch.setattr(policy, "prices_in_use", functools.partial(prices_of, machine))
        yield
