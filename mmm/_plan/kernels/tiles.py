"""Tiles: some rows by one vector of C stay in registers, and B's dead vectors are skipped."""

from ..._operands.formats import LIVE_VECTORS, ROW_GROUPS, Tiling, ceil_div
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill, outgrows
from ..problem import Kernel, Problem
from ..tiling import TASKS_PER_THREAD, bands_for, cut, even

GROUP_SHARE_OF_L1 = 3 / 4  # the rest is for B's vectors, which pass through
TALLEST, WIDEST_LINES = 240, 32  # the sums then fit L2 or come from L3 in long runs


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library, line = policy.library, policy.library.line_cols
    block_bytes = library.block * library.group_rows * library.itemsize
    # Where B is sparse, two blocks of depths keep the loops long.
    deep = p.b < 0.5 and 2 * block_bytes <= policy.cpu.l1_bytes * GROUP_SHARE_OF_L1
    depth = library.block * (1 + deep)
    # The live vectors of B, with a 4-byte offset each, fill half of L2.
    column_bytes = depth * (library.itemsize + 4 / library.lanes) * p.b * min(1, 4 * p.kept_tiles)
    widest = min(int(policy.cpu.l2_bytes / 2 / column_bytes), WIDEST_LINES * line)
    bands = bands_for(p, policy, library.group_rows, p.b)
    largest = even(p.m, TALLEST, library.group_rows, bands), widest
    per_thread = 1 if bands == policy.threads else TASKS_PER_THREAD
    height, cols = cut(p, policy.threads, largest, (library.group_rows, line), per_thread)
    return Tiling(height, depth, cols)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, strips = bill.library, ceil_div(p.n, bill.library.lanes)
    down, across = ceil_div(p.m, tiling.rows), ceil_div(p.n, tiling.cols)
    groups, chunks = ceil_div(p.m, library.group_rows), ceil_div(p.k, tiling.depth)
    tiles = groups * strips * p.kept_tiles
    bill.add(
        "tiles",
        terms=tiles * p.b * p.k * library.group_rows,
        tiles=tiles * chunks,
        unknown=tiles * chunks * (p.b < 1),
        sums=groups * strips,
        groups=groups * across * chunks,
        copied=down * p.b * p.k * strips,
        blocks=down * strips * ceil_div(p.k, library.block),
    )
    rows = passes.packed_bytes(ROW_GROUPS, p, library.itemsize, tiling)
    bill.move("packed", rows)
    again = rows * (across - 1) * outgrows(rows / down, bill.policy.cpu.l2_bytes / 2)
    bill.add("reread", bytes=again)
    vectors = passes.packed_bytes(LIVE_VECTORS, p, library.itemsize, tiling)
    passes.read_packed(bill, vectors, kept=p.b_prepared)
    bill.move("packed", vectors * (down - 1))
    passes.write(bill, p, tiling)


def _work(p: Problem) -> float:
    return p.b * p.kept_tiles


_KERNEL = Kernel("tiles", "tiles", _tiling, _count, _work, ROW_GROUPS, LIVE_VECTORS)
VARIANTS = [_KERNEL._replace(promises=lambda p: _work(p) <= 0.85)]
