"""Picks the cheapest way to do one Problem. Pure arithmetic, so its answers are cached."""

import functools
from typing import NamedTuple

from .._formats import Tiling
from . import costs
from .kernels import FUSED, KERNELS, UNORDERED_DOTS, Kernel
from .problem import Machine, Problem

# A thread is worth waking for this much work.
NANOSECONDS_PER_THREAD = 20_000

# What a native product spends in Python beyond a dense one.
NATIVE_OVERHEAD_NANOSECONDS = 15_000

# A native kernel must promise this much more speed than BLAS, since the model can be wrong.
CAUTION = 1.08

# Or it may be this much slower, if BLAS's threads would spin on through a native product.
SPINNING = 1.35


class Rules(NamedTuple):
    method: str
    reproducible: bool = False
    any_order: bool = False
    shuns_blas: bool = False
    always_fused: bool = False


class Choice(NamedTuple):
    kernel: Kernel | None  # None is BLAS
    tiling: Tiling
    threads: int
    nanoseconds: float  # of the clock

    @property
    def name(self) -> str:
        return self.kernel.name if self.kernel else "dense"


def useful_threads(nanoseconds: float, available: int) -> int:
    return max(1, min(available, int(nanoseconds / NANOSECONDS_PER_THREAD)))


def with_kernel(kernel: Kernel, p: Problem, machine: Machine) -> Choice:
    alone = kernel.cost(p, machine, kernel.tiling(p, machine._replace(threads=1)))
    machine = machine._replace(threads=useful_threads(alone, machine.threads))
    tiling = kernel.tiling(p, machine)
    cost = kernel.cost(p, machine, tiling) / machine.threads + NATIVE_OVERHEAD_NANOSECONDS
    return Choice(kernel, tiling, machine.threads, cost)


def with_blas(p: Problem, machine: Machine) -> Choice:
    cost = costs.dense(p, machine)
    threads = useful_threads(cost, machine.threads)
    return Choice(None, Tiling(p.m, p.k, p.n), threads, cost / threads)


@functools.lru_cache(maxsize=4096)
def choose(p: Problem, machine: Machine, rules: Rules) -> Choice:
    if rules.always_fused:
        return with_kernel(FUSED, p, machine)
    if rules.method == "dense":
        return with_blas(p, machine)
    if rules.method != "auto":
        return with_kernel(KERNELS[rules.method], p, machine)
    kernels = [KERNELS[name] for name in ("strips", "rows", "tiles", "stream")]
    if rules.any_order and not rules.reproducible:
        kernels.append(UNORDERED_DOTS)
    elif p.kept < 1:
        kernels.append(KERNELS["dots"])
    best = min((with_kernel(k, p, machine) for k in kernels), key=lambda c: c.nanoseconds)
    blas = with_blas(p, machine)
    margin = 1 / SPINNING if rules.shuns_blas else CAUTION
    return best if rules.reproducible or margin * best.nanoseconds < blas.nanoseconds else blas
