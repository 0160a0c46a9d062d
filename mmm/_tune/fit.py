"""Finds the prices under which bills come closest to their measured times.

It fits logarithms, of times and of prices. So every error counts by its ratio, and no price is
negative. A timing that is far off, as when another process took the core, counts for little. Prices
start from the built-in ones, and one that the timings say little of moves only as all others do.
An error that a whole batch shares counts for little too: it is mostly the machine's load.
"""

import numpy as np

from .._native.memory import Array
from .._settings.prices import FARTHEST, Table
from .measure import Timing

NOISE = 0.1  # of a timing's logarithm; larger errors count less and less
LOAD = 0.15  # the same, of what a batch has in common
PULL = 1.0  # a price that moves by a factor of e costs as much as this many errors of that size
NEW_SHARE, NEW_PULL = 0.02, 0.1  # for a count with no price yet: of the times that it is part of
ROUNDS, LONGEST_STEP = 60, 0.7
DIGITS = 3

Names = list[tuple[str, str]]


def _counts(timings: list[Timing], known: Table) -> tuple[Names, Array]:
    """Every count that has a price or needs one, and how many of each every timing has."""
    rows: list[dict[tuple[str, str], float]] = [{} for _ in timings]
    for row, (bill, _) in zip(rows, timings, strict=True):
        for group, share, counts in bill.items:
            for name, count in counts.items():
                row[group, name] = row.get((group, name), 0) + share * count
    names = sorted({(group, name) for group in known for name in known[group]}.union(*rows))
    return names, np.array([[row.get(name, 0) for name in names] for row in rows], np.float64)


def _first_guess(shares: Array, price: float | None) -> float:
    used = shares[shares > 0]
    return price or NEW_SHARE / (np.quantile(used, 0.75) if len(used) else 1)


def _less_load(values: Array, weights: Array, sizes: Array) -> Array:
    """Each row, less the part of its batch's mean that is likely to be load."""
    starts = sizes.cumsum() - sizes
    totals = np.add.reduceat(weights, starts) + (NOISE / LOAD) ** 2
    means = np.add.reduceat(values * weights[:, None], starts) / totals[:, None]
    less: Array = values - means.repeat(sizes, axis=0)
    return less


def fit(batches: list[list[Timing]], known: Table) -> Table:
    timings, sizes = [x for batch in batches for x in batch], np.array(list(map(len, batches)))
    names, counts = _counts(timings, known)
    shares = counts / np.array([timing.nanoseconds for timing in timings])[:, None]
    given = [known.get(group, {}).get(name) for group, name in names]
    start = np.log([_first_guess(*pair) for pair in zip(shares.T, given, strict=True)])
    # Moving all prices alike is free: that is only a faster or slower CPU.
    apart = np.eye(len(names)) - 1 / len(names)
    pull = apart @ np.diag([NOISE**2 * (PULL if price else NEW_PULL) for price in given]) @ apart
    logs = start - np.median(np.log(shares @ np.exp(start)))
    weights = np.ones(len(timings))
    for _ in range(ROUNDS):
        parts = shares * np.exp(logs)
        ratios = parts.sum(axis=1)
        both = np.column_stack([parts / ratios[:, None], np.log(ratios)])  # slopes, and errors
        own = _less_load(both, weights, sizes)
        sums = (both[:, :-1].T * weights) @ own
        step = np.linalg.solve(sums[:, :-1] + pull, sums[:, -1] + pull @ (logs - start))
        weights = 1 / (1 + (own[:, -1] / (2 * NOISE)) ** 2)
        logs -= step.clip(-LONGEST_STEP, LONGEST_STEP) / 2

    table: Table = {}
    for (group, name), price, old in zip(names, np.exp(logs), given, strict=True):
        sane = price.clip(2 * old / FARTHEST, old * FARTHEST / 2) if old else price
        table.setdefault(group, {})[name] = float(f"{sane:.{DIGITS}g}")
    return table


def typical_error(timings: list[Timing], table: Table) -> float:
    """The median, as a share of the time."""
    ratios = [bill.nanoseconds(table) / nanoseconds for bill, nanoseconds in timings]
    return float(np.expm1(np.median(np.abs(np.log(ratios)))))
