"""Plans one product of two matrices: what to leave out, and which kernel takes which rows."""

import functools
from typing import NamedTuple

import numpy as np

from .._context import Context
from .._formats import ceil_div
from .._lower import Lowered
from .._native.abi import Mask
from .._native.memory import Array
from .._operand import Operand
from .._run.scans import find_live_depths
from . import costs
from .choice import Choice, Rules, choose
from .problem import Machine, Problem, this_machine
from .survey import Survey, coarse, survey

# Below this many multiply-adds BLAS is done before a sample could be weighed.
TINY = 1 << 21

# Rows, columns or depths are left out when no more than this share of them is live.
WORTH_SELECTING = 0.75

Ranges = tuple[tuple[int, int], ...]


class Part(NamedTuple):
    choice: Choice
    ranges: Ranges  # of rows, as (start, stop)


class Route(NamedTuple):
    """`a @ b` under `out_mask` gives these rows and columns of the result; None is all of them."""

    a: Operand
    b: Operand
    out_mask: Lowered | None
    rows: Array | None
    cols: Array | None
    parts: tuple[Part, ...]  # none if the product is empty


def is_plainly_dense(m: int, k: int, n: int, method: str, context: Context) -> bool:
    """Whether unmasked operands go to BLAS with no look at them."""
    if method == "auto" and not context.reproducible:
        return m * k * n < (TINY // 2 if m == 1 else TINY) or n == 1
    return method == "dense"


def _narrow_result(mask: Lowered, m: int, n: int) -> tuple[Lowered | None, list[Array | None]]:
    """Select the rows and columns that the mask keeps at all, and say what is left of it."""
    keep, selections = mask.keep, list[Array | None]()
    for axis, length in enumerate((m, n)):
        live = mask.live_along(axis, length)
        worth = np.count_nonzero(live) <= WORTH_SELECTING * length
        selections.append(np.flatnonzero(live) if worth else None)
        if worth and keep.shape[axis] > 1:
            keep = keep.compress(live[:: mask.block[axis]], axis)
    return None if keep.all() else mask._replace(keep=keep), selections


def _drop_masked_depths(a: Operand, b: Operand) -> tuple[Operand, Operand]:
    """Leave out the depths that a mask over just the depths turns off."""
    k, live, unmasked = a.shape[1], None, []
    for operand, axis in ((a, 1), (b, 0)):
        mask = operand.mask
        whole = operand.array.shape[axis] == k
        if whole and mask and mask.kind == Mask.KEEP and mask.keep.shape[1 - axis] == 1:
            own = mask.live_along(axis, k)
            live, operand = own if live is None else live & own, operand.unmasked()
        unmasked.append(operand)
    if live is None or np.count_nonzero(live) > WORTH_SELECTING * k:
        return a, b
    depths = np.flatnonzero(live)
    return unmasked[0].select(cols=depths), unmasked[1].select(rows=depths)


@functools.lru_cache(maxsize=1024)
def _dropping_depths_pays(p: Problem, machine: Machine, rules: Rules) -> bool:
    without = p._replace(
        k=max(1, round(p.depths * p.k)),
        a=p.a / p.depths,
        depths=1,
        a_plain=False,
        b_plain=False,
        b_prepared=False,
    )
    cost = choose(without, machine, rules).nanoseconds
    cost += costs.find_live_depths(p, machine) / machine.threads
    return cost < 0.95 * choose(p, machine, rules).nanoseconds


def _split_rows(found: Survey, whole: Choice, machine: Machine, rules: Rules) -> tuple[Part, ...]:
    """Give dense and sparse bands of A to different kernels, if that beats one for all."""
    p, height = found.problem, found.band_rows
    single = (Part(whole, ((0, p.m),)),)
    densities = found.estimate.bands[: ceil_div(p.m, height)]
    if max(densities) < 2 * min(densities) + 0.1:
        return single
    # BLAS takes no part in a mix: its threads would spin on through the other kernels.
    native = rules._replace(reproducible=True)
    bands: dict[str, list[int]] = {}
    for band, density in enumerate(densities):
        name = choose(p._replace(a=coarse(density), depths=1), machine, native).name
        bands.setdefault(name, []).append(band)
    parts = []
    for members in bands.values():
        starts = [band * height for band in members if band - 1 not in members]
        stops = [min(p.m, (band + 1) * height) for band in members if band + 1 not in members]
        density = coarse(sum(densities[band] for band in members) / len(members))
        own = p._replace(m=sum(stops) - sum(starts), a=density, depths=1)
        parts.append(Part(choose(own, machine, native), tuple(zip(starts, stops, strict=True))))
    mixed = sum(part.choice.nanoseconds for part in parts)
    return tuple(parts) if mixed < 0.95 * whole.nanoseconds else single


def route(a: Operand, b: Operand, out_mask: Lowered | None, method: str, context: Context) -> Route:
    rows = cols = None
    if a.mask or b.mask:
        a, b = _drop_masked_depths(a, b)
    if out_mask:
        out_mask, (rows, cols) = _narrow_result(out_mask, a.shape[0], b.shape[1])
        a, b = a.select(rows=rows), b.select(cols=cols)
    (m, k), n = a.shape, b.shape[1]
    if not m * k * n:
        return Route(a, b, out_mask, rows, cols, ())

    machine = this_machine(context.library, context.threads)
    if a.plain and b.plain and is_plainly_dense(m, k, n, method, context):
        choice = choose(Problem(m, k, n), machine, Rules("dense"))
        return Route(a, b, out_mask, rows, cols, (Part(choice, ((0, m),)),))

    rules = Rules(
        method, context.reproducible, context.any_order, context.shuns_blas, context.always_fused
    )
    found = survey(a, b, out_mask, context.library)
    may_drop = method != "dense" and found.problem.depths <= WORTH_SELECTING
    if may_drop and _dropping_depths_pays(found.problem, machine, rules):
        depths = find_live_depths(a, context)
        if len(depths) < 0.9 * k:
            a, b = a.select(cols=depths), b.select(rows=depths)
            if not len(depths):
                return Route(a, b, out_mask, rows, cols, ())
            found = survey(a, b, out_mask, context.library)
    whole = choose(found.problem, machine, rules)
    if method == "auto" and m > found.band_rows:
        return Route(a, b, out_mask, rows, cols, _split_rows(found, whole, machine, rules))
    return Route(a, b, out_mask, rows, cols, (Part(whole, ((0, m),)),))
