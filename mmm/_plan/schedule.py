"""Picks the cheapest way to do one Problem. Pure arithmetic, so its answers are cached."""

import functools
from typing import NamedTuple

from .._operands.formats import NOTHING, ROW_LISTS, Tiling, ceil_div
from .._settings.policy import Policy
from . import prices
from .kernels import BY_ROLE, KERNELS
from .problem import FEW_ROWS, Kernel, Problem, Role
from .sample import round_density

# Below this many multiply-adds BLAS is done before a sample could be weighed.
TINY = 1 << 20

# A thread is worth waking for this much work. Those of a host's team are awake already.
NANOSECONDS_PER_THREAD, NANOSECONDS_PER_TEAM_THREAD = 20_000, 3_000

JOINING_NANOSECONDS = 5_000  # handing out the work, and waiting for its last task

# What a native product spends on starting, beyond a dense one.
NATIVE_OVERHEAD_NANOSECONDS = 600

# The Python of a product that is planned anew each time, since its plan follows from a scan.
PLANNING_NANOSECONDS = 250_000

# A native kernel must promise this much more speed than BLAS, since the model can be wrong.
MIN_SPEEDUP = 1.12

# Or it may be this much slower, if BLAS's threads would spin on through a native product.
SPINNING = 1.35

# A plan with more steps must promise to take no more than this share of the time.
WORTH_A_STEP = 0.95


class Choice(NamedTuple):
    kernel: Kernel | None  # None is BLAS
    tiling: Tiling
    threads: int
    nanoseconds: float  # of the clock
    transposed: bool = False  # the kernel and the tiling are for B.T @ A.T
    listed: bool = False  # and B.T's lists are kept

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


def is_plainly_dense(p: Problem, policy: Policy) -> bool:
    """Whether unmasked operands go to BLAS with no look at them."""
    if not policy.may_choose_blas:
        return policy.method == "dense"
    if min(p.m, p.n) > 1:
        return p.m * p.k * p.n < TINY
    # A vector's zeros spare no cache line of a matrix that lies the other way.
    spares = p.n > 1 and p.b_in_place if p.m == 1 else p.a_columns_in_place
    return not spares or p.m * p.k * p.n < TINY // 8


def useful_threads(nanoseconds: float, policy: Policy) -> int:
    each = NANOSECONDS_PER_TEAM_THREAD if policy.pool[1] else NANOSECONDS_PER_THREAD
    return max(1, min(policy.threads, int(nanoseconds / each)))


def on_threads(nanoseconds: float, threads: int) -> float:
    return nanoseconds / threads + (threads > 1) * JOINING_NANOSECONDS


def with_kernel(kernel: Kernel, p: Problem, policy: Policy) -> Choice:
    alone = kernel.price(p, policy, kernel.tiling(p, policy.replace(threads=1)))
    policy = policy.replace(threads=useful_threads(alone, policy))
    tiling = kernel.tiling(p, policy)
    threads, tasks = policy.threads, ceil_div(p.m, tiling.rows) * ceil_div(p.n, tiling.cols)
    if kernel.a_format is kernel.b_format is NOTHING:
        threads = min(threads, tasks)
    cost = on_threads(kernel.price(p, policy, tiling), threads) + NATIVE_OVERHEAD_NANOSECONDS
    return Choice(
        kernel, tiling, threads, cost, p.transposed, p.a_listed and kernel.a_format is ROW_LISTS
    )


def with_blas(p: Problem, policy: Policy) -> Choice:
    cost = prices.dense(p, policy)
    threads = useful_threads(cost, policy)
    return Choice(None, Tiling(p.m, p.k, p.n), threads, on_threads(cost, threads))


def _or_blas(native: Choice, p: Problem, policy: Policy) -> Choice:
    if not policy.may_choose_blas:
        return native
    blas, margin = with_blas(p, policy), 1 / SPINNING if policy.prefer_native else MIN_SPEEDUP
    return native if margin * native.nanoseconds < blas.nanoseconds else blas


@functools.lru_cache(maxsize=4096)
def choose(p: Problem, policy: Policy) -> Choice:
    method = policy.method
    if method == "dense":
        return with_blas(p, policy)

    def is_asked(kernel: Kernel) -> bool:
        return method in ("auto", kernel.name)

    kernels = [k for k in KERNELS if is_asked(k) and k.suits(p, policy)]
    kernels = kernels or [k for k in KERNELS if k.step == method]
    ways = [(kernel, p) for kernel in kernels]
    if not (p.transposed or p.is_batch) and (p.b_entries < 1 or p.n <= FEW_ROWS < p.m):
        other = p.flipped()
        ways += [(k, other) for k in KERNELS if k.flips and is_asked(k) and k.suits(other, policy)]
    best = min((with_kernel(*way, policy) for way in ways), key=lambda c: c.nanoseconds)
    return _or_blas(best, p, policy)


def one_kernel(p: Problem, policy: Policy) -> Schedule:
    return Schedule((Part(choose(p, policy), ((0, p.n if p.transposed else p.m),)),))


def without_any_zero(p: Problem, policy: Policy) -> Schedule:
    """For rows in which a zero may have met an infinity or a NaN."""
    fused = policy.method == BY_ROLE[Role.EXACT_AND_FUSED].step
    return one_kernel(p, policy if fused else policy.replace(method=BY_ROLE[Role.EXACT].step))


def with_fused_rounding(policy: Policy) -> Policy:
    """One that gives the bits of the back ends that have FMA."""
    fuses = (policy.library.backend, policy.cpu.machine) != ("generic", "x86_64")
    return policy if fuses else policy.replace(method=BY_ROLE[Role.EXACT_AND_FUSED].step)


@functools.lru_cache(maxsize=1024)
def for_stack(p: Problem, count: int, policy: Policy) -> Schedule:
    """Each thread takes whole products, where numpy would take them one after another."""
    alone = choose(p, policy.replace(threads=1, use_blas=False))
    threads = min(count, useful_threads(count * alone.nanoseconds, policy))
    each = alone.nanoseconds * ceil_div(count, threads) / count
    best = _or_blas(alone._replace(threads=threads, nanoseconds=each), p, policy)
    return Schedule((Part(best, ((0, p.m),)),))


@functools.lru_cache(maxsize=1024)
def dropping_depths_pays(p: Problem, policy: Policy) -> bool:
    direct = choose(p, policy)
    if direct.kernel and direct.kernel.passes_dead_depths(p, direct.tiling):
        return False
    without = p._replace(k=max(1, round(p.depths * p.k)), a=p.a / p.depths, depths=1)
    without = without._replace(
        a_plain=False, b_plain=False, b_prepared=False, b_listed=False, gram=False
    )
    without = without._replace(b_columns_in_place=False)
    cost = choose(without, policy).nanoseconds + prices.live_depths(p, policy) / policy.threads
    return cost + PLANNING_NANOSECONDS < WORTH_A_STEP * direct.nanoseconds


def is_worth_planning(schedule: Schedule) -> bool:
    """Anew at each call, for what a better plan might save."""
    return schedule.nanoseconds > 10 * PLANNING_NANOSECONDS


def by_bands(p: Problem, densities: list[float], height: int, policy: Policy) -> Schedule:
    """Gives dense and sparse bands of A to different kernels, if that beats one for all."""
    # BLAS takes no part in a mix: its threads would spin on through the other kernels.
    native = policy.replace(use_blas=False, any_order=False)
    upright = p._replace(depths=1, b_entries=1)
    bands: dict[str, list[int]] = {}
    for band, density in enumerate(densities):
        name = choose(upright._replace(a=round_density(density)), native).name
        bands.setdefault(name, []).append(band)
    parts = []
    for members in bands.values():
        starts = [band * height for band in members if band - 1 not in members]
        stops = [min(p.m, (band + 1) * height) for band in members if band + 1 not in members]
        density = round_density(sum(densities[band] for band in members) / len(members))
        own = upright._replace(m=sum(stops) - sum(starts), a=density)
        parts.append(Part(choose(own, native), tuple(zip(starts, stops, strict=True))))
    mixed, single = Schedule(tuple(parts)), one_kernel(p, policy)
    return mixed if mixed.nanoseconds < WORTH_A_STEP * single.nanoseconds else single
