"""Gemm: a dense product that reads its operands in place, or through their masks and storages."""

import math

from ..._native.loader import Library
from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill
from ..problem import Kernel, Problem
from ..tiling import TASKS_PER_THREAD, bands_for, even

DEPTH_BYTES = 1024  # of a row of A; enough that loading and storing the sums does not show
TALLEST = 768  # rows that share a packed block of B, and whose sums still come from L3 in time
TALL_ENOUGH = 240  # that packing B again hardly shows
WIDEST_BYTES = 16 << 10  # of a row of C

# Depths that lie apart are read in place if they are close, or few and seldom read. Others would
# share cache sets.
CLOSE_BYTES, FEW_DEPTHS, FEW_GROUPS = 512, 16, 4
# A copy of A's rows does not repay itself over fewer panels, or if they are shorter than this.
FEW_PANELS, SHORT_ROW = 8, 64


def _a_in_place(p: Problem, cols: int, library: Library) -> bool:
    if p.a_by_rows:
        return p.a_plain and (p.k <= SHORT_ROW or cols <= FEW_PANELS * library.gemm_cols)
    return p.a_plain and (p.k <= FEW_DEPTHS or p.m * library.itemsize <= CLOSE_BYTES)


def _b_in_place(p: Problem, library: Library) -> bool:
    is_brief = p.k <= FEW_DEPTHS and p.m <= FEW_GROUPS * library.gemm_rows
    is_close = library.vector_bytes <= p.n * library.itemsize <= CLOSE_BYTES
    return p.b_plain and p.b_by_rows and (is_brief or is_close)


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library, threads = policy.library, policy.threads
    unit = library.gemm_rows, max(library.gemm_cols, library.line_cols)
    # With a narrow B, reading A is the limit, and long runs of it are quickest.
    fit = policy.cpu.l2_bytes // 4 // round_up(p.n, unit[1]) * p.a_by_rows * (p.n <= 2 * unit[1])
    depth = even(p.k, min(max(DEPTH_BYTES, fit) // library.itemsize, passes.LINE), library.lanes)
    # The block of B fills half of L2.
    widest = min(policy.cpu.l2_bytes // 2 // depth, WIDEST_BYTES) // library.itemsize
    rows = even(p.m, TALLEST, unit[0], bands_for(p, policy, unit[0]))
    across = ceil_div(p.n, widest)
    # Every task reads its rows of A and its columns of B for itself, so cut the longer side.
    is_wide = p.n // across >= rows // 2 and not _b_in_place(p, library)
    if is_wide or p.m < threads * unit[0]:
        across = round_up(across, threads // math.gcd(threads, ceil_div(p.m, rows)))
    cols = round_up(ceil_div(p.n, across), unit[1])
    across = ceil_div(p.n, cols)
    down = round_up(ceil_div(p.m, rows), threads // math.gcd(threads, across))
    if threads > 1 and down * across < TASKS_PER_THREAD * threads:
        down *= max(1, min(TASKS_PER_THREAD, p.m // down // TALL_ENOUGH))
    rows = round_up(ceil_div(p.m, down), unit[0])
    a_in_place, b_in_place = _a_in_place(p, cols, library), _b_in_place(p, library)
    return Tiling(rows, depth, cols, a_in_place=a_in_place, b_in_place=b_in_place)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, width = bill.library, bill.library.gemm_cols
    down, across = ceil_div(p.m, tiling.rows), ceil_div(p.n, tiling.cols)
    groups, chunks = ceil_div(p.m, library.gemm_rows), ceil_div(p.k, tiling.depth)
    vectors, panels = ceil_div(p.n, library.lanes), ceil_div(p.n, width)
    narrow = 0 < p.n % width <= library.lanes
    bill.add(
        "gemm",
        terms=round_up(p.m, 2) * p.k * vectors,
        depths=groups * p.k * panels,
        narrow=groups * p.k * narrow,
        low=p.k * panels * (0 < p.m % library.gemm_rows <= 2),  # whose sums wait for each other
        tiles=groups * chunks * panels,
        sums=p.m * vectors,
        ends=p.m * bool(p.n % library.lanes) * (not tiling.b_in_place),
        groups=groups * chunks * across,
    )
    a_bytes, b_bytes = p.m * p.k * library.itemsize, p.k * p.n * library.itemsize
    if tiling.a_in_place:
        bill.add("gemm", strided=groups * p.k * panels * (not p.a_by_rows))
        bill.move("gemm_loads", across * a_bytes, across * p.m * chunks * (chunks > 1))
    else:
        bill.add("gemm", copied=across * p.m * ceil_div(p.k, library.lanes))
        passes.read(bill, passes.side_a(p), tiling.depth, across)
    if tiling.b_in_place:
        bill.add("gemm", unaligned=groups * p.k * vectors)
        bill.move("gemm_loads", down * b_bytes, cold=p.b_cold)
    else:
        passes.pack_blocks(bill, p, tiling.depth, tiling.cols, width, down)
    if passes.bypasses_cache(p, library):
        passes.write(bill, p, tiling)
    else:
        bill.move("gemm_stores", p.m * p.n * library.itemsize, p.m * across * (across > 1))


VARIANTS = [Kernel("gemm", "gemm", _tiling, _count, lambda p: 1)]
