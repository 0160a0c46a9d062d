"""Cutting a result into tasks."""

import math

from .._native.loader import Library
from .._operands.formats import NOTHING, Format, Tiling, ceil_div, round_up
from .._settings.policy import Policy
from .problem import Problem, slab_depth

# A is packed some rows at a time, into less than its own size and within these bounds. Many
# threads need more rows to share, and raise both.
A_BYTES = (8 << 20, 32 << 20)
A_BYTES_PER_THREAD = 4 << 20

# With several tasks each, threads finish together even if one is slowed.
TASKS_PER_THREAD = 4

PACKING_TERMS = 8  # multiply-adds that take about as long as packing a vector of B

# Threads that write side by side in a row of C take its cache lines from each other, even whole
# ones, probably by prefetching. That costs about as much as packing so many bytes of B: a third of
# them on one die, and nearly three times as many between dies.
SEAM_BYTES = 768
UNEVEN = 1.2  # the most rows that a band may have, against their mean

# The share of a task by which, on average, the last thread ends after the others.
STRAGGLING = 0.15


def even(total: int, largest: int, unit: int, groups: int = 1) -> int:
    """A multiple of `unit`, no more than `largest`, that cuts `total` into near-equal parts, of
    which each of so many groups has as many."""
    parts = round_up(ceil_div(total, max(unit, largest - largest % unit)), groups)
    return round_up(ceil_div(total, parts), unit)


def turns_for(tasks: int, threads: int) -> float:
    """The time that equal tasks take, in tasks."""
    return ceil_div(tasks, threads) + STRAGGLING * (min(tasks, threads) > 1)


def bands_for(p: Problem, policy: Policy, unit: int, share: float = 1) -> int:
    """Of rows, among which the threads are divided. Each band reads that share of B, and the
    threads of one band share its rows of C."""
    threads, b_bytes = policy.threads, share * p.k * p.n * policy.library.itemsize

    def cost(bands: int) -> float:
        return b_bytes * bands / threads + SEAM_BYTES * p.m / bands * (bands < threads)

    def is_even(bands: int) -> bool:
        return threads % bands == 0 and round_up(p.m, bands * unit) <= UNEVEN * p.m

    if p.transposed:  # its rows are C's columns
        return 1
    return min((1, *filter(is_even, range(2, threads + 1))), key=cost)


def cut(
    p: Problem,
    threads: int,
    largest: tuple[int, int],
    smallest: tuple[int, int],
    per_thread: int = TASKS_PER_THREAD,
) -> tuple[int, int]:
    """Tile rows and columns, narrowed and then lowered until there are enough tasks."""
    tasks = 1 if threads == 1 else per_thread * threads
    rows = even(p.m, largest[0], smallest[0])
    across = ceil_div(tasks, ceil_div(p.m, rows))
    cols = even(p.n, min(largest[1], p.n // across), smallest[1])
    down = ceil_div(tasks, ceil_div(p.n, cols))
    return even(p.m, min(rows, max(p.m // down, 1)), smallest[0]) if down > 1 else rows, cols


def cut_for_blocks(
    p: Problem, policy: Policy, largest: tuple[int, int], smallest: tuple[int, int]
) -> tuple[int, int]:
    """Tile rows and columns, where each task packs its columns of B for itself. Of the cuts that
    keep the threads busy, it takes the one whose busiest thread has least to do."""
    threads, best = policy.threads, []
    fewest_down = round_up(ceil_div(p.m, largest[0]), bands_for(p, policy, smallest[0]))
    one_each = max(fewest_down, threads // ceil_div(p.n, smallest[1]))
    for down in {one_each, *(fewest_down << more for more in range(threads.bit_length() + 2))}:
        rows = even(p.m, ceil_div(p.m, down) + smallest[0] - 1, smallest[0])
        down = ceil_div(p.m, rows)
        tasks = round_up(
            down * ceil_div(p.n, max(largest[1] - largest[1] % smallest[1], smallest[1])), threads
        )
        cols = round_up(ceil_div(p.n, ceil_div(tasks, down)), smallest[1])
        turns = turns_for(down * ceil_div(p.n, cols), threads)
        best.append((turns * min(cols, p.n) * (p.a * rows + PACKING_TERMS), -rows, cols))
    _, rows, cols = min(best)
    return -rows, cols


def rows_in_slab(
    form: Format, library: Library, tiling: Tiling, sizes: tuple[int, int, int], threads: int
) -> int:
    """Those of A that are packed at a time."""
    m, k, n = sizes
    if form is NOTHING or m <= tiling.rows:
        return m
    tile_bytes = form.offsets(library, tiling, tiling.rows, slab_depth(k))[-1]
    least, most = (max(bound, threads * A_BYTES_PER_THREAD) for bound in A_BYTES)
    fit = max(1, min(max(m * k * library.itemsize * 7 // 8, least), most) // tile_bytes)
    # Even slabs, which give each thread as many tasks if there is room for that.
    tiles = even(ceil_div(m, tiling.rows), fit, 1)
    unit = threads // math.gcd(threads, ceil_div(n, tiling.cols))
    if unit <= fit and tiles * tiling.rows < m:
        tiles = min(round_up(tiles, unit), fit - fit % unit)
    return min(m, tiles * tiling.rows)
