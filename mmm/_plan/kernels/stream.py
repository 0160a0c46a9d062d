"""Stream: a few rows of A meet just the rows of B that they need, where those lie."""

from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill
from ..problem import Kernel, Problem, Role
from ..tiling import cut

SHORTEST, TALLEST = 8, 32  # rows that share a pass over B, and whose sums stay in L2
WIDEST_LINES = 128  # two pages of B: long runs matter more than spare tasks
BAND_LINES = 4  # the width of a transposed band, which must stay in L1
WANTED_GROUP = 8  # non-zeros; for a very few rows memory is the limit, and this many runs feed it
DENSE_ROWS, DENSE_SHARE = 4, 0.4  # from this share on, that many rows share each load of B
# Up to this many sparse rows wait for memory, so a group and the next one must stay well inside L2.
MEMORY_BOUND_ROWS = 16
SEGMENT = 8  # vectors of sums, of one row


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
        depth = min(depth, max(height, WANTED_GROUP))
    is_deep = short_lists or (height > DENSE_ROWS and p.a / p.depths > 2 * DENSE_SHARE)
    return Tiling(height, min(band if is_deep else band // 2, depth), cols)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, lanes = bill.library, bill.library.lanes
    down, across = ceil_div(p.m, tiling.rows), ceil_div(p.n, tiling.cols)
    rows, vectors = p.m / down, ceil_div(p.n, lanes)
    live = min(p.depths, 1 - (1 - p.a / p.depths) ** rows) if p.b_by_rows else 1
    groups = ceil_div(round(live * p.k) + 1, tiling.depth)
    # Past its last whole segment, a tile goes four vectors and then one at a time.
    own = ceil_div(vectors, across)
    singles = across * (own % (SEGMENT // 2) + (own > 0 and bool(p.n % lanes)) / across)
    padded, entries = round_up(min(p.m, tiling.rows), DENSE_ROWS), p.a * p.m * p.k
    if rows > DENSE_ROWS and p.a * rows > DENSE_SHARE * live * padded:
        bill.add(
            "stream",
            dense_terms=down * padded * live * p.k * vectors,
            dense_copied=down * live * p.k * vectors,
            dense_sums=down * padded * groups * vectors,
        )
    else:
        segments = p.m * groups * vectors / SEGMENT
        bill.add("stream", terms=entries * vectors, segments=segments, unknown=segments * (p.a < 1))
    bill.add(
        "stream",
        single_terms=entries * singles,
        partial_terms=entries * bool(p.n % lanes),
        single_sums=p.m * groups * singles,
        lists=across * p.m * groups,
        entries=across * entries,
        copied=across * p.m * ceil_div(p.k, lanes),
        moved=across * p.m * live * p.k * (live < 1),
        fetched=down * live * p.k * vectors,
    )
    passes.read(bill, passes.side_a(p), passes.LINE // 2, across)
    passes.read(bill, passes.side_b(p), tiling.cols, down * live)
    bill.move("in_place", down * live * p.k * p.n * p.b_bytes * library.itemsize, cold=p.b_cold)
    passes.write(bill, p, tiling)


def passes_dead_depths(p: Problem, tiling: Tiling) -> bool:
    return tiling.rows >= p.m and p.b_by_rows


_KERNEL = Kernel(
    "stream", "stream", _tiling, _count, lambda p: p.a, passes_dead_depths=passes_dead_depths
)
VARIANTS = [
    _KERNEL._replace(flips=True, promises=lambda p: p.m <= 256 or p.k <= 64),
    _KERNEL._replace(step="stream_exact", suits=lambda p, policy: False, role=Role.EXACT),
    _KERNEL._replace(step="stream_fused", suits=lambda p, policy: False, role=Role.EXACT_AND_FUSED),
]
