"""Dots: only the entries that the result's mask keeps are computed."""

import functools

from ..._operands.formats import Tiling, ceil_div
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill
from ..problem import Kernel, Problem
from ..tiling import cut, even

# Wide tiles give a row enough entries to fill its vectors. Each tile transposes its part of a
# row-major B, so those tiles are tall instead.
WIDE_TILE, TALL_BYTES, TALL_COLS = (256, 512), 4096, 256
IN_PLACE_BYTES = 8 << 10  # of a column that is read where it lies, and hardly twice
DEEPEST = 2048  # a line of A that fits L1
UNORDERED_PADDING = 2  # entries, on average, that fill a row's last group of four


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library, band = policy.library, policy.library.band
    largest = (TALL_BYTES // library.itemsize, TALL_COLS) if p.b_by_rows else WIDE_TILE
    height, cols = cut(p, policy.threads, largest, (min(p.m, band), band))
    in_place = height <= band and not p.b_by_rows and p.b_plain
    column_bytes = IN_PLACE_BYTES if in_place else policy.cpu.l2_bytes // 2 // cols
    deepest = min(column_bytes // library.itemsize, DEEPEST)
    return Tiling(height, even(p.k, deepest, library.line_cols), cols)


def _count(bill: Bill, p: Problem, tiling: Tiling, ordered: bool = True) -> None:
    lanes, chunks = bill.library.lanes, ceil_div(p.k, tiling.depth)
    across, down = ceil_div(p.n, tiling.cols), ceil_div(p.m, tiling.rows)
    entries = p.m * (p.kept * p.n + across * (lanes / 2 if ordered else UNORDERED_PADDING))
    bill.add(
        "dots" if ordered else "dots_unordered",
        terms=entries * p.k / lanes,
        ends=entries * (p.k % lanes if ordered else bool(p.k % lanes)),
        entries=entries * chunks,
        listed=p.m * p.n,
        copied=down * p.n * ceil_div(p.k, lanes) * (p.b_by_rows or tiling.rows > bill.library.band),
    )
    passes.read(bill, passes.side_a(p), tiling.depth, across)
    passes.read(bill, passes.side_b(p).transposed(), tiling.depth, down)
    passes.write(bill, p, tiling)


_KERNEL = Kernel("dots", "dots", _tiling, _count, lambda p: p.kept)
VARIANTS = [
    _KERNEL._replace(suits=lambda p, policy: p.kept < 1 or policy.method == "dots"),
    _KERNEL._replace(
        step="dots_unordered",
        charge=functools.partial(_count, ordered=False),
        suits=lambda p, policy: policy.any_order,
    ),
]
