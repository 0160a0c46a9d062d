"""Shares the time out among the back ends and BLAS, shows progress, and stores what was fitted."""

import functools
import math
import sys
import time
from collections.abc import Callable, Iterable

from .._native import blas
from .._native.loader import available_backends
from .._settings import prices
from .._settings.config import get_config
from .fit import fit, typical_error
from .measure import Timing, time_blas, time_kernels
from .products import RandomProducts
from .store import check_writable, store

SECONDS, FEWEST_SECONDS = 45, 1
TERMS, SKEW = (1e5, 1e9), 1.6
LONGEST_SHARE = 1 / 4000  # of all the time, for one call; a slow CPU would get few timings

# All take turns, so that a machine whose load changes slows them alike. After BLAS, its threads
# spin for a while on the kernels' cores.
ROUND_SECONDS, SETTLE_SECONDS = 2.5, 0.15
BLAS_SHARE, OWN_SHARE, OTHER_SHARE = 3, 4, 2  # of a round: the back end in force gets most


def _show(share: float, last: float) -> None:
    """One line that changes on a terminal, and a line for each fifth in a log."""
    if sys.stderr.isatty():
        print(f"\rmeasuring: {share:4.0%}", end="\n" * (share == 1), file=sys.stderr, flush=True)
    elif int(5 * share) > int(5 * last):
        print(f"measuring: {share:.0%}", file=sys.stderr, flush=True)


def measure(seconds: float, backends: Iterable[str]) -> dict[str, list[list[Timing]]]:
    """For each back end, and for BLAS under its identity."""
    own, products = get_config()["backend"], RandomProducts(0, TERMS, SKEW)
    longest = 1e9 * seconds * LONGEST_SHARE
    turns: dict[str, tuple[int, Callable[[], list[Timing]]]] = {
        name: (
            OWN_SHARE if name == own else OTHER_SHARE,
            functools.partial(time_kernels, products, name, longest),
        )
        for name in backends
    }
    turns[blas.identity()] = BLAS_SHARE, functools.partial(time_blas, products, longest)
    timings: dict[str, list[list[Timing]]] = {name: [] for name in turns}
    rounds, shares = math.ceil(seconds / ROUND_SECONDS), sum(share for share, _ in turns.values())
    spent, done = dict.fromkeys(turns, 0.0), 0.0
    for number in range(1, rounds + 1):
        so_far = number * (seconds / rounds - SETTLE_SECONDS)
        for name, (share, take) in turns.items():
            while spent[name] < so_far * share / shares or not timings[name]:
                start = time.monotonic()
                timings[name] += filter(None, [take()])
                spent[name] += time.monotonic() - start
        time.sleep(SETTLE_SECONDS)
        _show(number / rounds, done)
        done = number / rounds
    return timings


def tune(seconds: float = SECONDS) -> None:
    if not FEWEST_SECONDS <= seconds < math.inf:
        raise ValueError(f"--seconds must be at least {FEWEST_SECONDS}; got {seconds}")
    path, config = prices.tuned_path(), get_config()
    check_writable(path)
    print(
        f"tuning for {config['threads']} threads and {blas.identity()}; "
        f"leave this machine idle for {seconds:.0f} seconds",
        flush=True,
    )
    tables = {}
    for name, batches in measure(seconds, available_backends()).items():
        is_blas = name == blas.identity()
        known = prices.built_in_prices(config["backend"] if is_blas else name)
        tables[name] = fit(batches, known.blas if is_blas else known.native)
        timings = [timing for batch in batches for timing in batch]
        error = typical_error(timings, tables[name])
        print(f"{name}: {len(timings)} timings, which the prices give to within {error:.0%} or so")
    of_blas = {blas.identity(): tables.pop(blas.identity())}
    store(path, tables, of_blas)
    print(f"wrote {path}")
