"""Stream: a few rows of A meet just the rows of B that they need, where those lie."""

from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
from ..problem import Kernel, Problem, Role
from ..tiling import cut

SHORTEST, TALLEST = 8, 32  # rows that share a pass over B, and whose sums stay in L2
WIDEST_LINES = 128  # two pages of B: long runs matter more than spare tasks
BAND_LINES = 4  # the width of a transposed band, which must stay in L1
WANTED_GROUP = 8  # non-zeros; for a very few rows memory is the limit, and this many runs feed it
DENSE_ROWS, DENSE_SHARE = 4, 0.4  # from this share on, that many rows share each load of B
# Up to this many sparse rows wait for memory, so a group and the next one must stay in L2.
MEMORY_BOUND_ROWS, MEMORY_BOUND_DEPTH = 16, 16
DENSE_START, SPARSE_START = 9, 4  # what a group of depths costs, in depths


def _tiling(p: Problem, policy: Policy) -> Tiling:
    line, band = policy.library.line_cols, policy.library.band
    if not p.b_by_rows:
        width = BAND_LINES * line
        height, cols = cut(p, policy.threads, (TALLEST, width), (min(p.m, TALLEST), width))
        return Tiling(height, band, cols)
    largest, smallest = (TALLEST, WIDEST_LINES * line), (min(p.m, SHORTEST), 2 * line)
    height, cols = cut(p, policy.threads, largest, smallest, per_thread=1)
    depth = band if height > DENSE_ROWS else round(WANTED_GROUP * max(1, p.depths / p.a))
    short_lists = p.a / p.depths * band // 2 < WANTED_GROUP
    if height <= MEMORY_BOUND_ROWS and p.a / p.depths < DENSE_SHARE:
        depth = min(depth, MEMORY_BOUND_DEPTH)
    return Tiling(height, min(band if short_lists else band // 2, depth), cols)


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    own, rows = vector_prices(policy), tiling.rows
    live = min(p.depths, 1 - (1 - p.a) ** rows) if p.b_by_rows else 1
    if rows > DENSE_ROWS and p.a * rows > DENSE_SHARE * live * round_up(rows, DENSE_ROWS):
        terms = round_up(p.m, DENSE_ROWS) * live * (1 + DENSE_START / tiling.depth)
        per_vector = terms * own.in_registers
    else:
        per_vector = p.m * (p.a + SPARSE_START * live / tiling.depth) * own.from_l2
    read_b = prices.STREAMED * live * prices.read_b(p, policy)
    read_a = prices.list_a(p, policy, prices.LISTED, transpose=not p.a_by_rows)
    reads = ceil_div(p.n, tiling.cols) * read_a + ceil_div(p.m, rows) * read_b
    return per_vector * p.k * prices.vectors(p, policy) + reads + prices.write(p, policy, tiling)


def passes_dead_depths(p: Problem, tiling: Tiling) -> bool:
    return tiling.rows >= p.m and p.b_by_rows


_KERNEL = Kernel(
    "stream", "stream", _tiling, _price, lambda p: p.a, passes_dead_depths=passes_dead_depths
)
VARIANTS = [
    _KERNEL._replace(flips=True),
    _KERNEL._replace(step="stream_exact", suits=lambda p, policy: False, role=Role.EXACT),
    _KERNEL._replace(step="stream_fused", suits=lambda p, policy: False, role=Role.EXACT_AND_FUSED),
]
