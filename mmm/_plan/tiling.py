"""Cutting a result into tasks."""

from .._operands.formats import ceil_div, round_up
from .problem import Problem

# With several tasks each, threads finish together even if one is slowed.
TASKS_PER_THREAD = 4

PACKING_TERMS = 8  # multiply-adds that take about as long as packing a vector of B

# The share of a task by which, on average, the last thread ends after the others.
STRAGGLING = 0.15


def even(total: int, largest: int, unit: int) -> int:
    """A multiple of `unit`, no more than `largest`, that cuts `total` into near-equal parts."""
    return round_up(ceil_div(total, ceil_div(total, max(unit, largest - largest % unit))), unit)


def turns_for(tasks: int, threads: int) -> float:
    """The time that equal tasks take, in tasks."""
    return ceil_div(tasks, threads) + STRAGGLING * (min(tasks, threads) > 1)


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
    p: Problem, threads: int, largest: tuple[int, int], smallest: tuple[int, int]
) -> tuple[int, int]:
    """Tile rows and columns, where each task packs its columns of B for itself. Of the cuts that
    keep the threads busy, it takes the one whose busiest thread has least to do."""
    fewest_down, best = ceil_div(p.m, largest[0]), []
    for down in {fewest_down, *(fewest_down << more for more in range(threads.bit_length() + 2))}:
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
