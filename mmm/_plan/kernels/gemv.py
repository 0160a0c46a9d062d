"""Gemv: stream for a few rows, over B in its own storage."""

from ..._native.abi import SCALE_RUN
from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill
from ..decoding import by_depths
from ..problem import FEW_ROWS, SUM_BLOCK, Kernel, Problem, Role
from .stream import passes_dead_depths

MOST_ROWS = 16  # past which widening B again for every four rows costs more than packing it
SUM_BYTES = 16 << 10  # half of L1
RUN_BYTES = 8 << 10  # of B's rows; with several rows of A, such runs matter more than sums in L1
ROWS_TOGETHER = 4  # that share a widened vector
# Fewer threads lose little by sharing out the columns alone, which keeps the order of the sums.
THREADS_FOR_PARTS = 4


def _tiling(p: Problem, policy: Policy) -> Tiling:
    widest = max(SUM_BYTES // p.m, RUN_BYTES) // policy.library.itemsize
    # The same number of tasks for each thread.
    tasks = round_up(ceil_div(p.n, widest), policy.threads)
    return Tiling(p.m, p.k, round_up(ceil_div(p.n, tasks), SCALE_RUN))


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, across = bill.library, ceil_div(p.n, tiling.cols)
    live = p.k * min(p.depths, 1 - (1 - p.a / p.depths) ** p.m)
    vectors, passes_of_rows = round_up(p.n, SCALE_RUN) / library.lanes, ceil_div(p.m, ROWS_TOGETHER)
    parts = ceil_div(p.k, tiling.depth)
    bill.add(
        "gemv",
        terms=live * vectors * p.m,
        loads=live * vectors * passes_of_rows * (p.m > 1),
        one_row=live * vectors * (p.m == 1),
        widened=live * vectors * passes_of_rows * (p.b_bytes < 1),
        lines=live * across,
        entries=live * across * p.m,
        ends=live * bool(p.n % SCALE_RUN),
        copied=across * p.m * ceil_div(p.k, library.lanes),
    )
    passes.read(bill, passes.side_a(p), times=across)
    runs = live * across if across > 1 or live < p.k else 0
    bill.move("gemv_loads", live * p.n * p.b_bytes * library.itemsize, runs, cold=p.b_cold)
    if parts > 1:
        bill.add("team", handed_bytes=parts * p.m * p.n * library.itemsize)
    passes.write(bill, p, tiling)


def _suits(p: Problem, policy: Policy) -> bool:
    return p.b_in_place and p.m <= MOST_ROWS


def _suits_parts(p: Problem, policy: Policy) -> bool:
    is_there = policy.library.has_step("gemv_parts") and p.b_whole_rows and p.m <= FEW_ROWS
    return (
        is_there and _suits(p, policy) and policy.threads >= THREADS_FOR_PARTS and policy.reorders
    )


_KERNEL = Kernel(
    "stream",
    "gemv",
    _tiling,
    _count,
    lambda p: p.a,
    suits=_suits,
    flips=True,
    passes_dead_depths=passes_dead_depths,
)
# For sums of floats that may come in any order. Its tiles share out the depths too.
BY_PARTS = _KERNEL._replace(
    step="gemv_parts",
    tiling=lambda p, policy: by_depths(p.m, p.k, p.n, policy)[0],
    suits=_suits_parts,
    splits_depths=True,
    deepest=lambda n: SUM_BLOCK,
)
VARIANTS = [_KERNEL._replace(role=Role.FEW_ROWS_BY_ROWS), BY_PARTS]
