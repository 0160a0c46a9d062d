"""Gemm: a dense product that reads its operands through their masks and storages."""

import math

from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill
from ..problem import Kernel, Problem
from ..tiling import even

DEPTH_BYTES = 1024  # of a row of A; enough that loading and storing the sums does not show
TALLEST = 768  # rows that share a packed block of B, and whose sums still come from L3 in time


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library = policy.library
    unit = library.gemm_rows, max(library.gemm_cols, library.line_cols)
    widest = policy.cpu.l2_bytes // 2 // DEPTH_BYTES  # the block of B fills half of L2
    rows = even(p.m, TALLEST, unit[0])
    # Every task packs B for itself, so cut the columns first, into equal shares.
    across = ceil_div(p.n, widest)
    across = round_up(across, policy.threads // math.gcd(policy.threads, ceil_div(p.m, rows)))
    cols = round_up(ceil_div(p.n, across), unit[1])
    down = ceil_div(policy.threads, ceil_div(p.n, cols))
    rows = even(p.m, min(rows, ceil_div(p.m, down) + unit[0] - 1), unit[0])
    return Tiling(rows, even(p.k, DEPTH_BYTES // library.itemsize, library.lanes), cols)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, width = bill.library, bill.library.gemm_cols
    down, across = ceil_div(p.m, tiling.rows), ceil_div(p.n, tiling.cols)
    groups, chunks = ceil_div(p.m, library.gemm_rows), ceil_div(p.k, tiling.depth)
    whole, rest = divmod(p.n + width // 2 - 1, width)
    narrow = max(0, ceil_div(rest - width // 2 + 1, library.lanes))  # vectors of a last panel
    vectors, panels = whole * width // library.lanes + narrow, whole + bool(narrow)
    bill.add(
        "gemm",
        terms=round_up(p.m, 2) * p.k * vectors,
        loads=groups * p.k * vectors,
        narrow=groups * p.k * bool(narrow),
        tiles=groups * chunks * panels,
        sums=round_up(p.m, library.gemm_rows) * vectors,
        groups=groups * chunks * across,
        copied=across * p.m * ceil_div(p.k, library.lanes),
    )
    passes.read(bill, passes.side_a(p), tiling.depth, across)
    passes.pack_blocks(bill, p, tiling.depth, tiling.cols, width, down)
    passes.write(bill, p, tiling.cols)


VARIANTS = [Kernel("gemm", "gemm", _tiling, _count, lambda p: 1)]
