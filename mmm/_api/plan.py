"""plan: what matmul would do, and why."""

import dataclasses
import math

from numpy.typing import ArrayLike

from .._native.memory import Array
from .._native.storages import ALL_BITS
from .._operands.arrays import check_out
from .._operands.masks import MaskLike
from .._operands.operand import Product
from .._operands.request import Request, make_request
from .._operands.scans import materialize
from .._operands.stacked import as_stacked
from .._plan import planes, stacks
from .._plan.kernels import BY_ROLE, METHODS
from .._plan.problem import Problem, Role
from .._plan.route import Route, find_route
from .._plan.sample import sample
from .._plan.schedule import one_kernel, with_blas
from .._settings.config import parse_name
from .._settings.policy import Policy, resolve
from .prepared import Prepared

REPORT_PROBES = 4096


@dataclasses.dataclass(frozen=True)
class Plan:
    """What `plan` returns. Print it. Densities are estimated from a sample, after masks.

    Attributes:
        backend, threads: What it would run on.
        method: Where bands of rows get different kernels, the one that takes longest.
        a_density: The share of a's entries that are not zero.
        b_density: The share of b's vectors that hold a non-zero.
        work: The share of dense multiply-adds that the method is left with.
        speedup: The estimate against dense.
        notes: What is skipped, and hints where a change would pay.
        transposed: Whether it runs as `(b.T @ a.T).T`, and so skips single zeros of b.
        bits: If b is in "int4x2", the bits of a weight that a row of a reads, on average.
    """

    backend: str
    method: str
    threads: int
    a_density: float
    b_density: float
    work: float
    speedup: float
    notes: tuple[str, ...] = ()
    transposed: bool = False
    bits: float | None = None

    def __str__(self) -> str:
        threads = "1 thread" if self.threads == 1 else f"{self.threads} threads"
        where = "in numpy's BLAS" if self.method == "dense" else f"on {self.backend}, {threads}"
        return "\n".join(
            [
                f"method: {self.method} {where}" + (", transposed" if self.transposed else ""),
                f"live: {self.a_density:.1%} of a's entries, {self.b_density:.1%} of b's vectors",
                f"work: {self.work:.1%} of dense, at an estimated {self.speedup:.1f}x its speed",
                *([] if self.bits is None else [f"reads: {self.bits:.3g} bits of each weight"]),
                *self.notes,
            ]
        )


def _terms(route: Route, policy: Policy) -> float:
    """The multiply-adds that the route's kernels will do."""
    if not route.schedule.parts:
        return 0
    found, terms = sample(route.product, policy.library, REPORT_PROBES), 0.0
    p, height = found.problem._replace(b=found.estimate.b_vectors), found.sampling.band_rows
    for choice, ranges in route.schedule.parts:
        kernel = choice.kernel
        if kernel and choice.transposed:
            return kernel.work(p._replace(b_entries=found.estimate.b).flipped()) * p.m * p.k * p.n
        for start, stop in ranges:
            for row in range(start, stop, height):
                share = kernel.work(p._replace(a=found.bands[row // height])) if kernel else 1
                terms += share * min(height, stop - row) * p.k * p.n
    return terms


def _bits(product: Product, policy: Policy) -> float | None:
    weights = product.b.weights
    if weights is None or (most := weights.storage.bits) is None:
        return None
    if not planes.takes(product):
        return ALL_BITS
    live = (materialize(product.a, policy) != 0).mean(axis=1)
    return float((ALL_BITS * live).clip(max=most).mean())


def _notes(route: Route, k: int, n: int) -> list[str]:
    notes, (_, live_k, live_n), parts = [], route.product.sizes, route.schedule.parts
    if live_k < k:
        notes.append(f"skipped: {k - live_k} of {k} depths are dead, and not read from b")
    if live_n < n:
        notes.append(f"skipped: {n - live_n} of {n} columns are outside out_mask")
    for choice, ranges in parts if len(parts) > 1 else ():
        rows = ", ".join(f"{start}:{stop}" for start, stop in ranges)
        notes.append(f"rows {rows}: {choice.name}")
    return notes


def _explain(request: Request, policy: Policy, route: Route | None = None) -> Plan:
    library, product = policy.library, request.as_one_product(policy)
    m, k, n = product.sizes
    estimate = sample(product, library, REPORT_PROBES).estimate
    route = route or find_route(product, policy)
    transposed = any(part.choice.transposed for part in route.schedule.parts)
    notes, b_density, bits = _notes(route, k, n), estimate.b_vectors, _bits(product, policy)
    if estimate.b < 0.5 * b_density and b_density > 0.25 and estimate.a < 0.5:
        notes.append(
            f"hint: {1 - estimate.b:.0%} of b is zero, but not in blocks; both operands' zeros "
            f"pay together when b's fill aligned runs of {library.lanes} columns"
        )
    if m <= 32 and not product.b.by_rows and estimate.a < 0.5:
        notes.append("hint: b is transposed, so all of it is read; mmm.prepare(b) would fix that")

    name, threads, speedup = _unplanned_name(policy.method), 1, float(k)
    if parts := route.schedule.parts:
        slowest = max((part.choice for part in parts), key=lambda choice: choice.nanoseconds)
        name, threads = slowest.name, slowest.threads
        nanoseconds = route.schedule.nanoseconds
        if slowest.kernel is planes.KERNEL:  # it was priced as if it read all bits
            nanoseconds *= max((bits or 0) / ALL_BITS, 1 / k)
        elif slowest.kernel and not route.sample:  # or as if nothing were zero
            sampled = sample(route.product, library).problem
            sampled = sampled.flipped() if transposed else sampled
            nanoseconds = one_kernel(
                sampled, policy.replace(method=slowest.kernel.step)
            ).nanoseconds
        speedup = with_blas(Problem(m, k, n), policy).nanoseconds / nanoseconds
    work = min(1.0, _terms(route, policy) / (m * k * n))
    return Plan(
        library.backend,
        name,
        threads,
        estimate.a,
        b_density,
        work,
        speedup,
        tuple(notes),
        transposed,
        bits,
    )


def _unplanned_name(method: str) -> str:
    """A product with no terms runs no kernel; the one for few rows would read nothing."""
    return BY_ROLE[Role.FEW_ROWS_BY_ROWS].name if method == "auto" else method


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
    policy = resolve(request.dtype.itemsize, method, backend, threads, reproducible)
    if out is not None:
        check_out(out, request.shape, request.dtype)
    if not request.terms:
        return Plan(policy.library.backend, _unplanned_name(method), 1, 0.0, 0.0, 0.0, 1.0)
    if request.is_one_product:
        return _explain(request, policy)
    batch = request.stack_shape[:-2]
    route = None
    if not stacks.goes_one_by_one(request, policy):
        if stacks.goes_to_numpy_unseen(request, policy):
            policy = policy.replace(method="dense")
        else:
            route = stacks.find_stack_route(as_stacked(request, policy), policy)
    first = _explain(request.at((0,) * len(batch)), policy, route)
    note = f"stack: {math.prod(batch)} products, of which this is the first"
    return dataclasses.replace(first, notes=(*first.notes, note))
