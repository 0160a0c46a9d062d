"""How the products and the attention of a decoding step are shared out."""

from .._native.abi import SCALE_RUN
from .._operands.formats import Tiling, ceil_div, round_up
from .._settings.policy import Policy

NARROWEST = 512  # columns; shorter runs of B are slow to fetch, so the sums then go to L2
FEWEST_TASK_WEIGHTS = 1 << 15  # fewer take no longer than handing them to another thread
FEWEST_DEPTHS = 64  # for each of which a part's sums are written, and read by another core
DEPTHS_TOGETHER = 16  # that kernels/planes/ takes at a time
MOST_SUMS = 12 << 10  # of a task. They spill from L1, and longer runs of B repay that.
TOTAL_BYTES = 8 << 10  # of other cores' sums, that are worth a thread
MOST_TASK_ROWS = 8  # of queries; more would push a stretch of the cache out of L1
FEWEST_TASK_ENTRIES = 1024  # of an elementwise step
FEWEST_SHARES = 4  # of a short step; fewer would not repay the meeting after it


def by_depths(m: int, k: int, n: int, policy: Policy) -> tuple[Tiling, int]:
    """For gemv_parts and planes, with the threads that it is worth. Memory serves whole rows best,
    so columns are cut only as the sums' room demands, or if too few depths go round."""
    threads = max(1, min(policy.threads, k * n // FEWEST_TASK_WEIGHTS))
    across = ceil_div(n, max(MOST_SUMS // m, NARROWEST))
    parts = max(1, min(ceil_div(threads, across), k // FEWEST_DEPTHS))
    across = ceil_div(round_up(across * parts, threads), parts)
    depth = round_up(ceil_div(k, parts), DEPTHS_TOGETHER)
    return Tiling(m, depth, round_up(ceil_div(n, across), SCALE_RUN)), threads


def attention_tasks(heads: int, head_rows: int, policy: Policy) -> tuple[int, int]:
    """The rows of queries in one task, and the parts that the positions are cut into. Rows that
    share a head are parted only to even out the threads. Parts change the rounding."""
    tallest = min(head_rows, MOST_TASK_ROWS)
    if policy.threads > max(heads * head_rows, FEWEST_SHARES) and not policy.reproducible:
        return tallest, policy.threads // (heads * ceil_div(head_rows, tallest))

    def longest_share(rows: int) -> int:
        tasks = heads * ceil_div(head_rows, rows)
        return ceil_div(tasks, policy.threads) * (rows + 1)  # reading the head costs about one row

    return min(range(tallest, 0, -1), key=longest_share), 1


def _shares(most: int, threads: int) -> int:
    """With one, a step joins the small steps beside it, and spares a meeting."""
    return min(most, threads) if min(most, threads) >= FEWEST_SHARES else 1


def threads_for_total(nbytes: int, threads: int) -> int:
    """Of the parts' sums."""
    return _shares(nbytes // TOTAL_BYTES, threads)


def threads_for_entries(entries: int, threads: int) -> int:
    return _shares(entries // FEWEST_TASK_ENTRIES, threads)
