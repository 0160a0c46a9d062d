"""Dots: only the entries that the result's mask keeps are computed."""

import functools

from ..._operands.formats import Tiling, ceil_div
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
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


def _price(p: Problem, policy: Policy, tiling: Tiling, ordered: bool = True) -> float:
    own, lanes = vector_prices(policy), policy.library.lanes
    price, padding = (own.transpose, lanes / 2) if ordered else (own.from_l2, UNORDERED_PADDING)
    across, down = ceil_div(p.n, tiling.cols), ceil_div(p.m, tiling.rows)
    multiply = p.m * (p.kept * p.n + across * padding) * p.k / lanes * price
    read_a = across * prices.scan(p, policy, p.m * p.k, transpose=not p.a_by_rows)
    read_b = down * prices.scan(p, policy, p.k * p.n, transpose=p.b_by_rows)
    return multiply + read_a + read_b + p.m * p.n + prices.write(p, policy, tiling)


_KERNEL = Kernel("dots", "dots", _tiling, _price, lambda p: p.kept)
VARIANTS = [
    _KERNEL._replace(suits=lambda p, policy: p.kept < 1 or policy.method == "dots"),
    _KERNEL._replace(
        step="dots_unordered",
        price=functools.partial(_price, ordered=False),
        suits=lambda p, policy: policy.any_order,
    ),
]
