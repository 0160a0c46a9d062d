"""Strips: a column of vectors of C stays in L1, and both operands' zeros are skipped."""

from ..._operands.formats import COLUMN_LISTS, LIVE_VECTORS, Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill, outgrows
from ..problem import Kernel, Problem
from ..tiling import cut, even

# Taller strips make longer lists, over which the cost of starting one spreads; but lists are best
# packed and read by one thread. So a strip is a thread's rows, within these bounds, unless their
# lists outgrow its cache anyway, or meet so many strips that fetching them once does not show.
SHORTEST, TALLEST, MANY_STRIPS = 128, 512, 64
STRIP_SHARE_OF_L1 = 11 / 16  # the rest is for the lists, which pass through
WANTED_LIST = 24  # non-zeros, past which the start of a list no longer shows
ROW_UNIT = 16  # whole quads and cache lines
QUAD_PADDING = 1.5  # the zeros that fill a list's last quad, on average
REMEMBERED_PAIRS = 4096  # whose lengths a CPU learns

# A packing task's depths. Short runs of A are slow to read, and long ones outgrow L2.
FEWEST_DEPTHS, MOST_LINES = 128, 32
MOST_SUM_BYTES = 512  # of a row of C; more does not spare the lists any further pass


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library, line = policy.library, policy.library.line_cols
    own_rows = round_up(ceil_div(p.m, policy.threads), ROW_UNIT)
    outgrown = p.a * p.slab * own_rows * library.itemsize > policy.cpu.l2_bytes / 2
    if outgrown or p.n >= MANY_STRIPS * library.lanes:
        own_rows = TALLEST
    wanted = max(own_rows, SHORTEST, round(WANTED_LIST / p.a))
    tallest = min(
        int(policy.cpu.l1_bytes * STRIP_SHARE_OF_L1) // library.vector_bytes, TALLEST, wanted
    )
    row_bytes = min(policy.cpu.l2_bytes // 2 // TALLEST, MOST_SUM_BYTES)  # sums fill half of L2
    rows, cols = cut(p, policy.threads, (tallest, row_bytes // library.itemsize), (ROW_UNIT, line))
    shared = p.slab * ceil_div(p.m, rows) // policy.threads
    deepest = min(max(shared, FEWEST_DEPTHS), MOST_LINES * line)
    return Tiling(rows, even(p.slab, deepest, library.band), cols)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, strips = bill.library, ceil_div(p.n, bill.library.lanes)
    down = ceil_div(p.m, tiling.rows)
    found, height = p.b * p.k * strips * down, p.m / down
    pairs = found * (1 - (1 - p.a) ** height)
    terms = found * p.a * height + pairs * QUAD_PADDING
    lists = passes.packed_bytes(COLUMN_LISTS, p, library.itemsize, tiling)
    bill.add(
        "strips",
        terms=terms,
        far_terms=terms * outgrows(lists / down, bill.policy.cpu.l2_bytes / 2),
        found=found,
        pairs=pairs,
        short_pairs=pairs * (1 - outgrows(height, SHORTEST / 4)),  # that wait for the one before
        unknown=pairs * (p.a < 1) * outgrows(p.a * height, 4) * outgrows(found, REMEMBERED_PAIRS),
        blocks=strips * down * ceil_div(p.k, library.block),
        sums=strips * down * tiling.rows,
    )
    bill.move("packed", lists)
    vectors = passes.packed_bytes(LIVE_VECTORS, p, library.itemsize, tiling)
    passes.read_packed(bill, vectors, kept=p.b_prepared)
    bill.move("packed", vectors * (down - 1))
    passes.write(bill, p, tiling)


VARIANTS = [
    Kernel(
        "strips",
        "strips",
        _tiling,
        _count,
        lambda p: p.a * p.b,
        COLUMN_LISTS,
        LIVE_VECTORS,
        promises=lambda p: p.a <= 0.1 or max(p.a, p.b) <= 0.75,
        flips=True,
    )
]
