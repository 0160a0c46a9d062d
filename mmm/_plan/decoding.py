"""How the products and the attention of a decoding step are shared out."""

from .._native.abi import SCALE_RUN
from .._operands.formats import Tiling, ceil_div, round_up
from .._settings.policy import Policy
from .kernels.gemv import NARROWEST

FEWEST_TASK_WEIGHTS = 1 << 15  # fewer take no longer than handing them to another thread
FEWEST_DEPTHS = 64  # for each of which a part's sums are written, and read by another core
DEPTHS_TOGETHER = 16  # that kernels/planes/ takes at a time
MOST_SUMS = 12 << 10  # of a task. They spill from L1, and longer runs of B repay that.
MOST_TASK_ROWS = 8  # of queries; more would push a stretch of the cache out of L1


def by_depths(m: int, k: int, n: int, policy: Policy) -> tuple[Tiling, int]:
    """For gemv_parts and planes, with the threads that it is worth. Memory serves whole rows best,
    so columns are cut only as the sums' room demands, or if too few depths go round."""
    threads = max(1, min(policy.threads, k * n // FEWEST_TASK_WEIGHTS))
    across = ceil_div(n, max(MOST_SUMS // m, NARROWEST))
    parts = max(1, min(ceil_div(threads, across), k // FEWEST_DEPTHS))
    across = ceil_div(round_up(across * parts, threads), parts)
    depth = round_up(ceil_div(k, parts), DEPTHS_TOGETHER)
    return Tiling(m, depth, round_up(ceil_div(n, across), SCALE_RUN)), threads


def attention_rows(heads: int, head_rows: int, policy: Policy) -> int:
    """Of queries, for one task. Rows that share a head are parted only to even out the threads."""

    def longest_share(rows: int) -> int:
        tasks = heads * ceil_div(head_rows, rows)
        return ceil_div(tasks, policy.threads) * (rows + 1)  # reading the head costs about one row

    return min(range(min(head_rows, MOST_TASK_ROWS), 0, -1), key=longest_share)
