"""Picks the cheapest way to do one Problem. Pure arithmetic, so its answers are cached."""

import functools
from typing import NamedTuple

from .._operands.formats import NOTHING, Tiling, ceil_div
from .._settings.policy import Policy
from . import prices
from .kernels import KERNELS
from .problem import Kernel, Problem
from .sample import round_density

# Below this many multiply-adds BLAS is done before a sample could be weighed.
TINY = 1 << 21

# A thread is worth waking for this much work. Those of a host's team are awake already.
NANOSECONDS_PER_THREAD, NANOSECONDS_PER_TEAM_THREAD = 20_000, 3_000

# What a native product spends in Python beyond a dense one.
NATIVE_OVERHEAD_NANOSECONDS = 15_000

# A native kernel must promise this much more speed than BLAS, since the model can be wrong.
MIN_SPEEDUP = 1.08

# Or it may be this much slower, if BLAS's threads would spin on through a native product.
SPINNING = 1.35

# A plan with more steps must promise to take no more than this share of the time.
WORTH_A_STEP = 0.95


class Choice(NamedTuple):
    kernel: Kernel | None  # None is BLAS
    tiling: Tiling
    threads: int
    nanoseconds: float  # of the clock

    @property
    def name(self) -> str:
        return self.kernel.name if self.kernel else "dense"


class Part(NamedTuple):
    choice: Choice
    ranges: tuple[tuple[int, int], ...]  # of rows, as (start, stop)


class Schedule(NamedTuple):
    parts: tuple[Part, ...]  # none if the product is empty

    @property
    def uses_blas(self) -> bool:
        return bool(self.parts) and self.parts[0].choice.kernel is None

    @property
    def nanoseconds(self) -> float:
        return sum(part.choice.nanoseconds for part in self.parts)


def is_plainly_dense(m: int, k: int, n: int, policy: Policy) -> bool:
    """Whether unmasked operands go to BLAS with no look at them."""
    if policy.method == "auto" and not policy.reproducible:
        return m * k * n < (TINY // 2 if m == 1 else TINY) or n == 1
    return policy.method == "dense"


def _useful_threads(nanoseconds: float, policy: Policy) -> int:
    each = NANOSECONDS_PER_TEAM_THREAD if policy.pool[1] else NANOSECONDS_PER_THREAD
    return max(1, min(policy.threads, int(nanoseconds / each)))


def _with_kernel(kernel: Kernel, p: Problem, policy: Policy) -> Choice:
    alone = kernel.price(p, policy, kernel.tiling(p, policy.replace(threads=1)))
    policy = policy.replace(threads=_useful_threads(alone, policy))
    tiling = kernel.tiling(p, policy)
    threads, tasks = policy.threads, ceil_div(p.m, tiling.rows) * ceil_div(p.n, tiling.cols)
    if kernel.a_format is kernel.b_format is NOTHING:
        threads = min(threads, tasks)
    cost = kernel.price(p, policy, tiling) / threads + NATIVE_OVERHEAD_NANOSECONDS
    return Choice(kernel, tiling, threads, cost)


def with_blas(p: Problem, policy: Policy) -> Choice:
    cost = prices.dense(p, policy)
    threads = _useful_threads(cost, policy)
    return Choice(None, Tiling(p.m, p.k, p.n), threads, cost / threads)


@functools.lru_cache(maxsize=4096)
def choose(p: Problem, policy: Policy) -> Choice:
    method, blas = policy.method, with_blas(p, policy)
    if method == "dense":
        return blas
    kernels = [k for k in KERNELS if method in ("auto", k.name) and k.suits(p, policy)]
    kernels = kernels or [k for k in KERNELS if k.step == method]
    best = min((_with_kernel(k, p, policy) for k in kernels), key=lambda c: c.nanoseconds)
    if method != "auto" or policy.reproducible:
        return best
    margin = 1 / SPINNING if policy.prefer_native else MIN_SPEEDUP
    return best if margin * best.nanoseconds < blas.nanoseconds else blas


def one_kernel(p: Problem, policy: Policy) -> Schedule:
    return Schedule((Part(choose(p, policy), ((0, p.m),)),))


@functools.lru_cache(maxsize=1024)
def dropping_depths_pays(p: Problem, policy: Policy) -> bool:
    without = p._replace(k=max(1, round(p.depths * p.k)), a=p.a / p.depths, depths=1)
    without = without._replace(a_plain=False, b_plain=False, b_prepared=False)
    cost = choose(without, policy).nanoseconds + prices.live_depths(p, policy) / policy.threads
    return cost < WORTH_A_STEP * choose(p, policy).nanoseconds


def by_bands(p: Problem, densities: list[float], height: int, policy: Policy) -> Schedule:
    """Gives dense and sparse bands of A to different kernels, if that beats one for all."""
    # BLAS takes no part in a mix: its threads would spin on through the other kernels.
    native = policy.replace(reproducible=True)
    bands: dict[str, list[int]] = {}
    for band, density in enumerate(densities):
        name = choose(p._replace(a=round_density(density), depths=1), native).name
        bands.setdefault(name, []).append(band)
    parts = []
    for members in bands.values():
        starts = [band * height for band in members if band - 1 not in members]
        stops = [min(p.m, (band + 1) * height) for band in members if band + 1 not in members]
        density = round_density(sum(densities[band] for band in members) / len(members))
        own = p._replace(m=sum(stops) - sum(starts), a=density, depths=1)
        parts.append(Part(choose(own, native), tuple(zip(starts, stops, strict=True))))
    mixed, single = Schedule(tuple(parts)), one_kernel(p, policy)
    return mixed if mixed.nanoseconds < WORTH_A_STEP * single.nanoseconds else single
