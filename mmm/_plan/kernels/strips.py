"""Strips: a column of vectors of C stays in L1, and both operands' zeros are skipped."""

from ..._operands.formats import COLUMN_LISTS, LIVE_VECTORS, Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
from ..problem import Kernel, Problem
from ..tiling import cut, even

# Taller strips make longer lists, over which the cost of starting one spreads; but lists are best
# packed and read by one thread. So a strip is a thread's rows, within these bounds.
SHORTEST, TALLEST = 128, 512
STRIP_SHARE_OF_L1 = 11 / 16  # the rest is for the lists, which pass through
WANTED_LIST = 24  # non-zeros, past which the start of a list no longer shows
ROW_UNIT = 16  # whole quads and cache lines
QUAD_PADDING = 1.5  # the zeros that fill a list's last quad, on average

# A packing task's depths. Short runs of A are slow to read, and long ones outgrow L2.
FEWEST_DEPTHS, MOST_LINES = 128, 32
MOST_SUM_BYTES = 512  # of a row of C; more does not spare the lists any further pass


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library, line = policy.library, policy.library.line_cols
    own_rows = round_up(ceil_div(p.m, policy.threads), ROW_UNIT)
    wanted = max(own_rows, SHORTEST, round(WANTED_LIST / p.a))
    tallest = min(
        int(policy.cpu.l1_bytes * STRIP_SHARE_OF_L1) // library.vector_bytes, TALLEST, wanted
    )
    row_bytes = min(policy.cpu.l2_bytes // 2 // TALLEST, MOST_SUM_BYTES)  # sums fill half of L2
    rows, cols = cut(p, policy.threads, (tallest, row_bytes // library.itemsize), (ROW_UNIT, line))
    shared = p.slab * ceil_div(p.m, rows) // policy.threads
    deepest = min(max(shared, FEWEST_DEPTHS), MOST_LINES * line)
    return Tiling(rows, even(p.slab, deepest, library.band), cols)


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    pairs = p.b * p.k * prices.vectors(p, policy) * ceil_div(p.m, tiling.rows)
    length = p.a * min(p.m, tiling.rows) + QUAD_PADDING
    multiply = pairs * (length * vector_prices(policy).stored + prices.LIST + prices.PASSED_VECTOR)
    per_entry = prices.SCATTERED if p.a_by_rows else prices.LISTED
    scan = prices.list_a(p, policy, per_entry, transpose=False)
    return multiply + scan + prices.pack_b(p, policy, p.b) + prices.write(p, policy, tiling)


VARIANTS = [
    Kernel(
        "strips",
        "strips",
        _tiling,
        _price,
        lambda p: p.a * p.b,
        COLUMN_LISTS,
        LIVE_VECTORS,
        flips=True,
    )
]
