"""Picks the cheapest way to do one Problem. Pure arithmetic, so its answers are cached."""

import functools
import math
from typing import NamedTuple

from .._operands.formats import NOTHING, ROW_LISTS, Format, Tiling, ceil_div, round_up
from .._settings.policy import Policy
from . import blas, passes
from .bill import Bill
from .kernels import BY_ROLE, KERNELS
from .problem import Kernel, Problem, Role, round_share, stands_in_for_blas
from .tiling import rows_in_slab

# Below this many multiply-adds, no kernel saves what planning a new shape costs.
TINY = 1 << 17

# A dense product that takes less than so many native calls does not repay a sample.
UNSAMPLED_CALLS = 8
MOST_GAIN = 4  # over BLAS, that is worth planning for on so short a product

# A thread is worth waking for this much work. Those of a host's team are awake already.
NANOSECONDS_PER_THREAD, NANOSECONDS_PER_TEAM_THREAD = 8_000, 3_000

# A host's team is entered whole or not at all. Work of less than this, for each of its threads,
# stays on the caller.
NANOSECONDS_TO_ENTER_TEAM = 500

ENTRIES_IN_ANY_SLAB = 1 << 19  # of A, in any format and dtype
BUSY = 0.8  # the share of its threads' turns that a slab's tasks should fill

NARROW_VECTORS = 4  # a C with fewer across may do better transposed

# Kernels are compared on the threads that this guess at their time is worth: for each vector that
# they multiply, and for each that they read or write.
GUESSED_NANOSECONDS = 0.3, 1.0
FINALISTS = 2  # are tried on other counts of threads too

# The Python of a product that is planned anew each time, since its plan follows from a scan.
PLANNING_NANOSECONDS = 250_000
SCAN_NANOSECONDS = 30_000  # and that of a pass which is built and run once

# A native kernel must promise this much more speed than BLAS, since the model can be wrong.
MIN_SPEEDUP = 1.05

# Beside a BLAS with wider vectors, the kernels that seem just to win are mostly those whose
# prices err low, by about a seventh.
MIN_NARROW_SPEEDUP = 1.2

# With a vector, both wait for the matrix to be read, and a price says little of which cache it
# is in. So a kernel that reads over this share of it, on no more threads, must promise more.
MOST_OF_A_MATRIX, MIN_VECTOR_SPEEDUP = 0.75, 1.25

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


@functools.lru_cache(maxsize=1024)
def without_a_look(p: Problem, policy: Policy) -> Schedule | None:
    """For unmasked operands, if their zeros could not save enough to repay a sample."""
    if not policy.may_choose_blas:
        return one_kernel(p, policy) if policy.method == "dense" else None
    if p.m * p.k * p.n < TINY:
        return one_kernel(p, policy.replace(method="dense"))
    brief = UNSAMPLED_CALLS * policy.prices.native["team"]["calls"]
    if with_blas(p.roughly(), policy).nanoseconds > MOST_GAIN * brief:
        return None
    dense = one_kernel(p, policy)
    return dense if dense.nanoseconds < brief else None


def useful_threads(nanoseconds: float, policy: Policy) -> int:
    if nanoseconds < policy.pool.team * NANOSECONDS_TO_ENTER_TEAM:
        return 1
    each = NANOSECONDS_PER_TEAM_THREAD if policy.pool.team else NANOSECONDS_PER_THREAD
    return max(1, min(policy.threads, int(nanoseconds / each)))


def _takes_kept_lists(kernel: Kernel, p: Problem) -> bool:
    return p.a_listed and kernel.a_format is ROW_LISTS


def _a_format(kernel: Kernel, p: Problem) -> Format:
    """What each call packs."""
    return NOTHING if _takes_kept_lists(kernel, p) else kernel.a_format


def _tiles_in_slab(kernel: Kernel, p: Problem, policy: Policy, tiling: Tiling) -> tuple[int, int]:
    """Its rows, and its tiles of C."""
    rows = p.m
    if p.m * p.slab > ENTRIES_IN_ANY_SLAB:
        rows = rows_in_slab(_a_format(kernel, p), policy.library, tiling, p[:3], policy.threads)
    return rows, ceil_div(rows, tiling.rows) * ceil_div(p.n, tiling.cols)


def _tiling(kernel: Kernel, p: Problem, policy: Policy) -> Tiling:
    """Threads meet after each slab, so each needs tasks for all of them."""
    tiling, threads = kernel.tiling(p, policy), policy.threads
    for share in (1, 0.75):  # lower tiles are rounded up, and then too few may fit
        rows, tiles = _tiles_in_slab(kernel, p, policy, tiling)
        if rows == p.m or tiles >= BUSY * round_up(tiles, threads):
            break
        tiling = kernel.tiling(p._replace(m=math.ceil(share * rows)), policy)
    return tiling


def bill_for(kernel: Kernel, p: Problem, policy: Policy, tiling: Tiling) -> Bill:
    """Of all its steps, on as many of the policy's threads as it has tasks for."""
    a_format, b_format = _a_format(kernel, p), NOTHING if p.b_prepared else kernel.b_format
    rows, tasks = _tiles_in_slab(kernel, p, policy, tiling)
    tasks *= ceil_div(p.k, tiling.depth) if kernel.splits_depths else 1
    packs = (a_format is not NOTHING) + (b_format is not NOTHING)
    if not packs:
        policy = policy.replace(threads=min(policy.threads, tasks))
    size, forms = policy.library.itemsize, (a_format, b_format)
    bill = Bill(p, policy, sum(passes.packed_bytes(form, p, size, tiling) for form in forms))
    slabs, helpers = ceil_div(p.k, kernel.slab_depth(p.k, p.n)), math.log2(bill.threads)
    bill.add_unshared("team", calls=1, steps=slabs * (1 + packs))
    bill.add_unshared("team", joins=helpers, meetings=helpers * (slabs * (1 + bool(packs)) - 1))
    if a_format is not NOTHING:
        passes.pack_a(bill, a_format, p, tiling)
    if b_format is not NOTHING:
        passes.pack_b(bill, b_format, p, tiling)
    bill.step(tasks)
    bill.add("team", tasks=tasks * slabs * p.m / rows)
    kernel.charge(bill, p, tiling)
    return bill


def on_threads(kernel: Kernel, p: Problem, policy: Policy, threads: int) -> Choice:
    policy = policy.replace(threads=threads)
    tiling = _tiling(kernel, p, policy)
    bill, listed = bill_for(kernel, p, policy, tiling), _takes_kept_lists(kernel, p)
    nanoseconds = bill.nanoseconds(policy.prices.native)
    return Choice(kernel, tiling, bill.threads, nanoseconds, p.transposed, listed)


def _fastest(ways: list[tuple[Kernel, Problem]], policy: Policy) -> Choice:
    p, (term, moved) = ways[0][1], GUESSED_NANOSECONDS
    terms, entries = p.m * p.k * p.n * p.a * p.b, p.m * p.k + p.k * p.n + p.m * p.n
    guess = useful_threads((term * terms + moved * entries) / policy.library.lanes, policy)
    tried = [(on_threads(*way, policy, guess), way) for way in ways]
    tried.sort(key=lambda pair: pair[0].nanoseconds)
    choices = []
    for choice, way in tried[:FINALISTS]:
        worth = useful_threads(choice.nanoseconds * choice.threads, policy)
        is_marginal = useful_threads(choice.nanoseconds / 4, policy) == 1
        counts = {worth, max(1, worth // 2) if is_marginal else worth} - {guess}
        choices += [choice, *(on_threads(*way, policy, count) for count in counts)]
    return min(choices, key=lambda choice: choice.nanoseconds)


def with_kernel(kernel: Kernel, p: Problem, policy: Policy) -> Choice:
    return _fastest([(kernel, p)], policy)


@functools.lru_cache(maxsize=1024)
def with_blas(p: Problem, policy: Policy) -> Choice:
    bill = blas.count(p, policy)
    nanoseconds = bill.nanoseconds(policy.prices.blas)
    for x in (passes.side_a(p), passes.side_b(p)):
        if not x.plain:
            nanoseconds += _pass_over(x, p, policy, writes=True)
    return Choice(None, Tiling(p.m, p.k, p.n), bill.threads, nanoseconds)


def _pass_over(x: passes.Side, p: Problem, policy: Policy, *, writes: bool) -> float:
    """The time of a scan or a copy that is not part of a program."""
    bill = Bill(p, policy)
    passes.read(bill, x if x.by_rows else x.transposed())
    bill.add("blocks", vectors=x.rows * x.cols / policy.library.lanes)
    bill.move("stores", writes * x.rows * x.cols * policy.library.itemsize)
    return bill.nanoseconds(policy.prices.native) + SCAN_NANOSECONDS


def _margin(native: Choice, blas: Choice, p: Problem, policy: Policy) -> float:
    if policy.prefer_native:
        return 1 / SPINNING
    if min(p.m, p.n) == 1 and native.threads <= blas.threads and stands_in_for_blas(p, policy):
        own = p.flipped() if native.transposed != p.transposed else p
        if native.kernel and native.kernel.work(own) > MOST_OF_A_MATRIX:
            return MIN_VECTOR_SPEEDUP
    is_narrow = policy.library.vector_bytes < policy.prices.blas_vector_bytes
    return MIN_NARROW_SPEEDUP if is_narrow else MIN_SPEEDUP


def _or_blas(native: Choice, p: Problem, policy: Policy) -> Choice:
    if not policy.may_choose_blas:
        return native
    blas = with_blas(p, policy)
    margin = _margin(native, blas, p, policy)
    return native if margin * native.nanoseconds < blas.nanoseconds else blas


def ways_to_do(p: Problem, policy: Policy) -> list[tuple[Kernel, Problem]]:
    """The kernels that the policy allows, each with the product or its transpose."""
    method = policy.method

    def is_asked(kernel: Kernel) -> bool:
        return method in ("auto", kernel.name)

    kernels = [k for k in KERNELS if is_asked(k) and k.suits(p, policy)]
    kernels = kernels or [k for k in KERNELS if k.step == method]
    ways = [(kernel, p) for kernel in kernels]
    is_narrow = p.n < min(p.m, NARROW_VECTORS * policy.library.lanes)
    if not (p.transposed or p.is_batch) and (p.b_entries < 1 or is_narrow):
        other = p.flipped()
        ways += [(k, other) for k in KERNELS if k.flips and is_asked(k) and k.suits(other, policy)]
    return ways


@functools.lru_cache(maxsize=4096)
def _best_of_all(p: Problem, policy: Policy) -> Choice:
    ways = ways_to_do(p, policy)
    promising = [(kernel, own) for kernel, own in ways if kernel.promises(own)]
    return _or_blas(_fastest(promising or ways, policy), p, policy)


@functools.lru_cache(maxsize=4096)
def choose(p: Problem, policy: Policy) -> Choice:
    best = None if policy.method == "dense" else _best_of_all(p.roughly(), policy)
    if best is None or best.kernel is None:
        return with_blas(p, policy)
    own = p.flipped() if best.transposed and not p.transposed else p
    # BLAS changes its code at some sizes, and one of those may lie between the two problems.
    return _or_blas(on_threads(best.kernel, own, policy, best.threads), p, policy)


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
    without = without._replace(b_columns_in_place=False, b_whole_rows=False, a_rows_in_place=False)
    # A is scanned. Depths that are picked out of runs take a pass over the whole runs.
    sides = [passes.side_a(p)] * (1 + p.a_by_rows) + [passes.side_b(p)] * (not p.b_by_rows)
    cost = choose(without, policy).nanoseconds
    cost += sum(_pass_over(x, p, policy, writes=False) for x in sides)
    return cost + PLANNING_NANOSECONDS < WORTH_A_STEP * direct.nanoseconds


def is_worth_planning(schedule: Schedule) -> bool:
    """Anew at each call, for what a better plan might save."""
    return schedule.nanoseconds > 20 * PLANNING_NANOSECONDS


def by_bands(p: Problem, densities: list[float], height: int, policy: Policy) -> Schedule:
    """Gives dense and sparse bands of A to different kernels, if that beats one for all."""
    # BLAS takes no part in a mix: its threads would spin on through the other kernels.
    native = policy.replace(use_blas=False, any_order=False)
    upright = p._replace(depths=1, b_entries=1)
    bands: dict[str, list[int]] = {}
    for band, density in enumerate(densities):
        name = choose(upright._replace(a=round_share(density)), native).name
        bands.setdefault(name, []).append(band)
    parts = []
    for members in bands.values():
        starts = [band * height for band in members if band - 1 not in members]
        stops = [min(p.m, (band + 1) * height) for band in members if band + 1 not in members]
        density = round_share(sum(densities[band] for band in members) / len(members))
        own = upright._replace(m=sum(stops) - sum(starts), a=density)
        parts.append(Part(choose(own, native), tuple(zip(starts, stops, strict=True))))
    mixed, single = Schedule(tuple(parts)), one_kernel(p, policy)
    return mixed if mixed.nanoseconds < WORTH_A_STEP * single.nanoseconds else single
