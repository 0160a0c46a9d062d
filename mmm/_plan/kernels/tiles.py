"""Tiles: some rows by one vector of C stay in registers, and B's dead vectors are skipped."""

from ..._operands.formats import LIVE_VECTORS, ROW_GROUPS, Tiling, ceil_div
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
from ..problem import Kernel, Problem
from ..tiling import cut

GROUP_SHARE_OF_L1 = 3 / 4  # the rest is for B's vectors, which pass through
TALLEST, WIDEST_LINES = 240, 32  # the sums then fit L2 or come from L3 in long runs
TILE_START = 3 * prices.LIST  # a loop of unknown length, and loading and storing its sums


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library, line = policy.library, policy.library.line_cols
    block_bytes = library.block * library.group_rows * library.itemsize
    # Where B is sparse, two blocks of depths keep the loops long.
    deep = p.b < 0.5 and 2 * block_bytes <= policy.cpu.l1_bytes * GROUP_SHARE_OF_L1
    depth = library.block * (1 + deep)
    # The live vectors of B, with a 4-byte offset each, fill half of L2.
    column_bytes = depth * (library.itemsize + 4 / library.lanes) * p.b * min(1, 4 * p.kept_tiles)
    widest = min(int(policy.cpu.l2_bytes / 2 / column_bytes), WIDEST_LINES * line)
    height, cols = cut(p, policy.threads, (TALLEST, widest), (library.group_rows, line))
    return Tiling(height, depth, cols)


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    library, strips = policy.library, prices.vectors(p, policy)
    per_term = vector_prices(policy).in_registers * prices.at_peak(policy, library.vector_bytes)
    per_tile = p.b * p.k * library.group_rows * per_term + ceil_div(p.k, tiling.depth) * TILE_START
    multiply = ceil_div(p.m, library.group_rows) * strips * p.kept_tiles * per_tile
    scan = prices.scan(p, policy, p.m * p.k, transpose=p.a_by_rows) + prices.move(
        p, policy, p.m * p.k
    )
    listing = p.b * p.k * strips * ceil_div(p.m, tiling.rows) * prices.PASSED_VECTOR
    return (
        multiply + listing + scan + prices.pack_b(p, policy, p.b) + prices.write(p, policy, tiling)
    )


VARIANTS = [
    Kernel(
        "tiles", "tiles", _tiling, _price, lambda p: p.b * p.kept_tiles, ROW_GROUPS, LIVE_VECTORS
    )
]
