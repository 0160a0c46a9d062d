"""Gemv for each row on its own, where a row of B meets so few that sharing it gains little."""

from ..._native.abi import SCALE_RUN
from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill
from ..decoding import NARROWEST
from ..problem import SLAB_DEPTH, Kernel, Problem, slab_depth
from ..tiling import TASKS_PER_THREAD, even
from .gemv import SUM_BYTES

TALLEST = 32  # rows, whose first lines of B are not fetched ahead
FEW_USES = 4  # non-zeros that a row of B meets

# Rows of B that are met again should still be in L3, and C is read and written for each slab.
SLAB_ENTRIES, SHALLOWEST = 1 << 22, 1024


def _deepest(n: int) -> int:
    return min(SLAB_DEPTH, round_up(max(SLAB_ENTRIES // n, SHALLOWEST), SCALE_RUN))


def _tiling(p: Problem, policy: Policy) -> Tiling:
    """Each tile scans its rows of A, so it is lowered before it is narrowed. But transposed,
    its height is the length of the runs in which C is written."""
    if p.transposed:
        height = min(p.m, passes.STAGED_ROWS)
    else:
        height = even(p.m, min(TALLEST, p.m // (TASKS_PER_THREAD * policy.threads)), 1)
    widest = SUM_BYTES // policy.library.itemsize
    across = ceil_div(policy.threads, ceil_div(p.m, height))
    cols = even(p.n, min(widest, max(p.n // across, NARROWEST)), SCALE_RUN)
    return Tiling(height, slab_depth(p.k, _deepest(p.n)), cols, by_columns=True)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, across = bill.library, ceil_div(p.n, tiling.cols)
    entries, slabs = p.a * p.m * p.k, ceil_div(p.k, tiling.depth)
    vectors = entries * round_up(p.n, SCALE_RUN) / library.lanes
    bill.add(
        "gemv",
        terms=vectors,
        one_row=vectors,
        widened=vectors * (p.b_bytes < 1),
        lines=entries * across,
        entries=entries * across,
        ends=entries * bool(p.n % SCALE_RUN),
    )
    scanned = across * p.m * ceil_div(p.k, library.lanes)
    bill.add("row_lists", vectors=scanned, entries=entries * across, lists=across * p.m * slabs)
    bill.add("stream", single_sums=p.m * slabs * ceil_div(p.n, library.lanes))
    passes.read(bill, passes.side_a(p), tiling.depth, across)
    live = min(entries, p.k * min(p.depths, 1 - (1 - p.a / p.depths) ** p.m))
    line, again = p.n * p.b_bytes * library.itemsize, entries - live
    bill.move("gemv_loads", live * line, live * across, cold=p.b_cold)
    bill.move_again("gemv_loads", again * line, again * across, live * line / (slabs * across))
    passes.write(bill, p, tiling, tiling.depth)


def _suits(p: Problem, policy: Policy) -> bool:
    return p.b_in_place and p.a_by_rows and p.m > 1


def _promises(p: Problem) -> bool:
    return p.a <= (0.25 if p.a * p.m <= FEW_USES else 0.05)


VARIANTS = [
    Kernel(
        "stream",
        "gemv_by_rows",
        _tiling,
        _count,
        lambda p: p.a,
        suits=_suits,
        promises=_promises,
        flips=True,
        deepest=_deepest,
    )
]
