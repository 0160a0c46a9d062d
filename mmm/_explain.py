"""plan: what matmul would do, and why."""

import dataclasses
import math

from numpy.typing import ArrayLike

from . import _stacks
from ._arrays import check_out
from ._config import parse_name
from ._context import Context, resolve
from ._masks import MaskLike
from ._native.memory import Array
from ._plan.choice import with_blas
from ._plan.kernels import METHODS
from ._plan.problem import Problem, this_machine
from ._plan.route import Route, route
from ._plan.survey import survey
from ._prepared import Prepared
from ._request import Request, make_request

REPORT_PROBES = 4096


@dataclasses.dataclass(frozen=True)
class Plan:
    """What `plan` returns. Densities are estimated from a sample, after masks."""

    backend: str
    method: str  # where bands of rows get different kernels, the one that takes longest
    threads: int
    a_density: float  # the share of A's entries that are not zero
    b_density: float  # the share of B's vectors that hold a non-zero
    work: float  # the share of dense multiply-adds that the method is left with
    speedup: float  # the estimate against dense
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        threads = "1 thread" if self.threads == 1 else f"{self.threads} threads"
        where = "in numpy's BLAS" if self.method == "dense" else f"on {self.backend}, {threads}"
        return "\n".join(
            [
                f"method: {self.method} {where}",
                f"live: {self.a_density:.1%} of a's entries, {self.b_density:.1%} of b's vectors",
                f"work: {self.work:.1%} of dense, at an estimated {self.speedup:.1f}x its speed",
                *self.notes,
            ]
        )


Plan.__module__ = "mmm"  # pickles name the class, and must outlive this file's name


def _terms(way: Route, context: Context) -> float:
    """The multiply-adds that the route's kernels will do."""
    if not way.parts:
        return 0
    found = survey(way.a, way.b, way.out_mask, context.library, REPORT_PROBES)
    p, b = found.problem, found.estimate.b_vectors[0]
    terms = 0.0
    for choice, ranges in way.parts:
        for start, stop in ranges:
            for row in range(start, stop, found.band_rows):
                a = found.estimate.bands[row // found.band_rows]
                shares = {"strips": a * b, "pattern": a * b, "rows": a, "stream": a}
                shares |= {"tiles": b * p.kept_tiles, "dots": p.kept, "dense": 1}
                terms += shares[choice.name] * min(found.band_rows, stop - row) * p.k * p.n
    return terms


def _notes(way: Route, k: int, n: int) -> list[str]:
    notes = []
    if way.a.shape[1] < k:
        notes.append(f"skipped: {k - way.a.shape[1]} of {k} depths are dead, and not read from b")
    if way.b.shape[1] < n:
        notes.append(f"skipped: {n - way.b.shape[1]} of {n} columns are outside out_mask")
    if len(way.parts) > 1:
        for choice, ranges in way.parts:
            rows = ", ".join(f"{start}:{stop}" for start, stop in ranges)
            notes.append(f"rows {rows}: {choice.name}")
    return notes


def _explain(request: Request, method: str, context: Context) -> Plan:
    library = context.library
    a, b, out_mask = request.as_one_product(context)
    (m, k), n = a.shape, b.shape[1]
    estimate = survey(a, b, None, library, REPORT_PROBES).estimate
    b_density = estimate.b_vectors[0]
    way = route(a, b, out_mask, method, context)
    notes = _notes(way, k, n)
    if estimate.b < 0.5 * b_density and b_density > 0.25:
        notes.append(
            f"hint: {1 - estimate.b:.0%} of b is zero, but not in blocks; zeros pay when they "
            f"fill aligned runs of {library.lanes} columns"
        )
    if m <= 32 and not b.by_rows and estimate.a < 0.5:
        notes.append("hint: b is transposed, so all of it is read; mmm.prepare(b) would fix that")

    name, threads, speedup = _unplanned_name(method), 1, float(k)
    if way.parts:
        slowest = max((part.choice for part in way.parts), key=lambda choice: choice.nanoseconds)
        name, threads = slowest.name, slowest.threads
        dense = with_blas(Problem(m, k, n), this_machine(library, context.threads))
        speedup = dense.nanoseconds / sum(part.choice.nanoseconds for part in way.parts)
    work = min(1.0, _terms(way, context) / (m * k * n))
    return Plan(library.backend, name, threads, estimate.a, b_density, work, speedup, tuple(notes))


def _unplanned_name(method: str) -> str:
    """A product with no terms runs no kernel; stream is the one that would read nothing."""
    return "stream" if method == "auto" else method


def plan(
    a: ArrayLike,
    b: ArrayLike | Prepared,
    out: Array | None = None,
    *,
    a_mask: MaskLike = None,
    b_mask: MaskLike = None,
    out_mask: MaskLike = None,
    method: str = "auto",
    backend: str | None = None,
    threads: int | str | None = None,
    reproducible: bool | None = None,
) -> Plan:
    """What `matmul` would do with these arguments, and why. Print it."""
    method = parse_name(method, METHODS, "method")
    request = make_request(a, b, a_mask, b_mask, out_mask)
    context = resolve(request.dtype.itemsize, backend, threads, reproducible)
    if out is not None:
        check_out(out, request.shape, request.dtype)
    if not math.prod(request.shape) * request.a.array.shape[-1]:
        return Plan(context.library.backend, _unplanned_name(method), 1, 0.0, 0.0, 0.0, 1.0)
    if request.is_one_product:
        return _explain(request, method, context)
    batch = request.stack_shape[:-2]
    if _stacks.goes_to_numpy_whole(request, method, context):
        method = "dense"
    first = _explain(request.at((0,) * len(batch)), method, context)
    note = f"stack: {math.prod(batch)} products, of which this is the first"
    return dataclasses.replace(first, notes=(*first.notes, note))
