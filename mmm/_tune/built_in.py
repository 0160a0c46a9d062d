"""For maintainers: `python -m mmm._tune.built_in SECONDS` fits the built-in prices again.

It rewrites the tables of the back end in force and of this BLAS, so run it on a CPU that would pick
both. In the other tables, a count that is new gets the price that it has here, in that table's
usual proportion. With `--blend`, the two tables serve both this CPU and those they came from.
"""

import argparse
import json
import math
import statistics
import zlib

from .._native import blas
from .._native.cpu import this_cpu
from .._settings import prices
from .._settings.config import get_config
from .._settings.prices import Table
from .command import measure
from .fit import DIGITS, fit
from .measure import Timing


def _for_counts_of(batches: list[list[Timing]], table: Table) -> Table:
    """Less the prices that no bill asks for any more."""
    items = [item for batch in batches for timing in batch for item in timing.bill.items]
    used = {(group, name) for group, _, counts in items for name in counts}
    return {g: {n: x for n, x in own.items() if (g, n) in used} for g, own in table.items()}


def _like(fitted: Table, old: Table) -> Table:
    """With the counts of `fitted`, and the prices of `old` where it has any."""
    pairs = [(old.get(g, {}).get(n), x) for g, own in fitted.items() for n, x in own.items()]
    ratio = statistics.median([own / x for own, x in pairs if own] or [1])
    return {
        g: {n: old.get(g, {}).get(n) or float(f"{ratio * x:.{DIGITS}g}") for n, x in own.items()}
        for g, own in fitted.items()
    }


def _blend(fitted: list[Table], old: list[Table]) -> list[Table]:
    """The mean of two CPUs' prices, once both are brought to the speed halfway between them. A bill
    is linear in its prices, so the cheapest is then that of the least mean time. All the tables of
    one CPU are scaled alike, since the planner compares them."""
    pairs = [(own, _like(own, other)) for own, other in zip(fitted, old, strict=True)]
    ratios = [b[g][n] / x for a, b in pairs for g in a for n, x in a[g].items()]
    half = math.sqrt(statistics.median(ratios))

    def mean(x: float, y: float) -> float:
        return float(f"{(x * half + y / half) / 2:.{DIGITS}g}")

    return [{g: {n: mean(x, b[g][n]) for n, x in a[g].items()} for g in a} for a, b in pairs]


def refit(seconds: float, *, blend: bool) -> None:
    document, backend = prices.built_in(), get_config()["backend"]
    found = measure(seconds, [backend])
    names = {"backends": backend, "blas": prices.built_in_blas()}
    old = [document[part].get(name, {}) for part, name in names.items()]
    timings = found[backend], found[blas.identity()]
    fitted = [fit(own, _for_counts_of(own, x)) for own, x in zip(timings, old, strict=True)]
    cpu, cpus = f"{this_cpu().name}, model {this_cpu().model:#x}", document["measured_on"]
    tables = _blend(fitted, old) if blend else fitted
    for (part, name), table in zip(names.items(), tables, strict=True):
        cpus[name] = f"{cpus[name]}; {cpu}" if blend else cpu
        document[part][name] = table
        document[part] = {other: _like(table, own) for other, own in document[part].items()}
    # Prices that users tuned for other kernels or counts are then of another version.
    document["version"] = zlib.crc32(json.dumps([document["backends"], document["blas"]]).encode())
    prices.BUILT_IN.write_text(json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float)
    parser.add_argument("--blend", action="store_true")
    refit(**vars(parser.parse_args()))
