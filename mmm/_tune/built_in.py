"""For maintainers: `python -m mmm._tune.built_in SECONDS` fits the built-in prices again.

It rewrites the tables of the back end in force and of this BLAS, so run it on a CPU that would pick
both. In the other tables, a count that is new gets the price that it has here, in that table's
usual proportion.
"""

import json
import statistics
import sys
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


def refit(seconds: float) -> None:
    document, backend = prices.built_in(), get_config()["backend"]
    found = measure(seconds, [backend])
    for part, name, batches in (
        ("backends", backend, found[backend]),
        ("blas", prices.built_in_blas(), found[blas.identity()]),
    ):
        tables = document[part]
        tables[name] = fit(batches, _for_counts_of(batches, tables.get(name, {})))
        document["measured_on"][name] = this_cpu().name + f", model {this_cpu().model:#x}"
        document[part] = {other: _like(tables[name], table) for other, table in tables.items()}
    # Prices that users tuned for other kernels or counts are then of another version.
    document["version"] = zlib.crc32(json.dumps([document["backends"], document["blas"]]).encode())
    prices.BUILT_IN.write_text(json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    refit(float(sys.argv[1]))
