"""Rows: part of a row of C stays in registers, and A's zeros are skipped."""

from ..._operands.formats import NOTHING, PANELS, ROW_LISTS, Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
from ..problem import Kernel, Problem
from ..tiling import cut, even

PANEL_SHARE_OF_L1 = 7 / 8  # the rest is for the lists and the sums
WANTED_LIST = 14  # non-zeros; for fewer, a deeper panel in L2 beats a shallow one in L1
DEEPEST = 1024  # what a list's 16-bit offsets reach
TALLEST = 512  # rows whose sums stay in L2 beside the panel
FEWEST_VECTORS = 4  # fewer sums wait for each other, and take as long
LIST_ENTRY = 1.5  # its size, in entries
B_BYTES_IN_L3 = 8 << 20  # a larger B is read once, and A's lists again for each panel


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library, width = policy.library, policy.library.panel_cols
    in_l1 = int(policy.cpu.l1_bytes * PANEL_SHARE_OF_L1) // (width * library.itemsize)
    deepest = min(max(in_l1, round(WANTED_LIST / p.a)), DEEPEST)
    height, _ = cut(p, policy.threads, (TALLEST, width), (library.list_rows, width))
    by_columns = p.slab * p.n * library.itemsize > B_BYTES_IN_L3
    return Tiling(height, even(p.slab, deepest, library.line_cols), width, by_columns=by_columns)


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    own, library = vector_prices(policy), policy.library
    in_l1 = min(1, policy.cpu.l1_bytes / (tiling.depth * tiling.cols * library.itemsize))
    per_vector = in_l1 * own.from_l1 + (1 - in_l1) * own.from_l2
    panels = ceil_div(p.n, tiling.cols)
    vectors = max(round_up(p.n, tiling.cols // 2) / library.lanes, FEWEST_VECTORS)
    per_row = p.a * p.k * vectors * per_vector + panels * ceil_div(p.k, tiling.depth) * prices.LIST
    multiply = p.m * per_row
    scan = prices.list_a(p, policy, prices.LISTED, transpose=not p.a_by_rows)
    if p.a_listed:
        scan = prices.move(p, policy, LIST_ENTRY * p.a * p.m * p.k)
    return multiply + scan + prices.pack_b(p, policy, 1) + prices.write(p, policy, tiling)


def _block_tiling(p: Problem, policy: Policy) -> Tiling:
    """A block of B fills a third of L2, beside the next one and the sums."""
    own, library = _tiling(p, policy), policy.library
    widest = policy.cpu.l2_bytes // 3 // (own.depth * library.itemsize)
    cols = even(p.n, widest, library.panel_cols)
    return Tiling(own.rows, own.depth, cols, reads_when_due=policy.cpu.prefetches_stall_loads)


def _block_price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    """In place of a pass that packs B, each task reads it once."""
    whole = _price(p, policy, _tiling(p, policy)) - prices.pack_b(p, policy, 1)
    return whole + ceil_div(p.m, tiling.rows) * prices.STREAMED * prices.read_b(p, policy)


_KERNEL = Kernel("rows", "rows", _tiling, _price, lambda p: p.a, ROW_LISTS, PANELS, flips=True)

VARIANTS = [
    _KERNEL._replace(suits=lambda p, policy: not p.is_batch),
    _KERNEL._replace(
        step="rows_by_blocks",
        tiling=_block_tiling,
        price=_block_price,
        b_format=NOTHING,
        suits=lambda p, policy: p.is_batch,
    ),
]
