"""Looks at one product of two matrices: leaves out what is dead, and asks for a schedule."""

from typing import NamedTuple

import numpy as np

from .._native.abi import Mask
from .._native.memory import Array
from .._operands.convert import is_pruned
from .._operands.formats import NOTHING
from .._operands.lower import Lowered
from .._operands.operand import Operand, Product
from .._operands.scans import find_live_depths, materialize
from .._settings.policy import Policy
from . import planes
from .kernels import BY_ROLE
from .problem import FEW_ROWS, Problem, Role
from .sample import Sample, sample, unsampled
from .schedule import (
    Choice,
    Part,
    Schedule,
    by_bands,
    choose,
    dropping_depths_pays,
    is_worth_planning,
    one_kernel,
    without_a_look,
)

# Rows, columns or depths are left out when no more than this share of them is live.
WORTH_SELECTING = 0.75

# Once a scan has paid for the list of live depths, it is used up to this share.
WORTH_KEEPING = 0.9

# Up to these, rows that share one pass over B waste too little on each other's zeros to look.
UNSAMPLED_ROWS, UNSAMPLED_TERMS = 2, 1 << 23


class Route(NamedTuple):
    """`product` gives these rows and columns of the result; None is all of them."""

    product: Product
    rows: Array | None
    cols: Array | None
    schedule: Schedule
    sample: Sample | None = None  # None if the operands' values had no say
    reusable: bool = False  # for any operands that have this layout and such a sample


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


def _stream_few_rows(
    product: Product, p: Problem, policy: Policy
) -> tuple[Schedule, Sample | None] | None:
    """Or a few columns of B, transposed."""
    kernel = BY_ROLE[Role.FEW_ROWS_BY_ROWS]
    if policy.method not in ("auto", kernel.name):
        return None
    for few in (p, p.flipped()):
        if few.m <= FEW_ROWS and few.b_in_place and few.n >= policy.library.lanes:
            if few.m <= UNSAMPLED_ROWS or p.m * p.k * p.n < UNSAMPLED_TERMS:
                return one_kernel(few, policy.replace(method=kernel.step)), None
            found = sample(product, policy.library, known=p)
            problem = found.problem.flipped() if few.transposed else found.problem
            return one_kernel(problem, policy.replace(method=kernel.name)), found
    return None


def _reads_a_again(choice: Choice, n: int) -> bool:
    """For each tile across, which would pick out its depths each time."""
    kernel = choice.kernel
    return bool(
        kernel and kernel.a_format is NOTHING and n > choice.tiling.cols and not choice.transposed
    )


def find_route(product: Product, policy: Policy) -> Route:
    (a, b, out_mask, epilogue), rows, cols = product, None, None
    if planes.takes(product) and all(product.sizes):
        whole = Part(planes.choose(product, policy), ((0, a.shape[0]),))
        return Route(product, None, None, Schedule((whole,)), None, True)
    if a.mask or b.mask:
        a, b = _drop_masked_depths(a, b)
    if out_mask:
        out_mask, (rows, cols) = _narrow_result(out_mask, a.shape[0], b.shape[1])
        a, b = a.select(rows=rows), b.select(cols=cols)
        if epilogue.bias is not None and cols is not None:
            epilogue = epilogue._replace(bias=epilogue.bias[cols])
    product = Product(a, b, out_mask, epilogue)
    m, k, n = product.sizes
    if not m * k * n:
        return Route(product, rows, cols, Schedule(()))
    p = unsampled(product, policy.library)
    # A few rows read B where it lies, unless it is already kept without its zeros, or BLAS may do.
    listed = b.kept and b.kept.kept_bytes and policy.method == "auto" and is_pruned(b.kept)
    blas_may_do = a.plain and b.plain and policy.may_choose_blas and not b.kept
    if not (listed or blas_may_do) and (streamed := _stream_few_rows(product, p, policy)):
        return Route(product, rows, cols, *streamed, True)
    if a.plain and b.plain and not listed and (unseen := without_a_look(p, policy)):
        return Route(product, rows, cols, unseen, None, True)

    found = sample(product, policy.library, known=p)
    # A kernel that was asked for by name keeps to the packed form of a Prepared.
    may_drop = policy.method == "auto" or not (b.kept or policy.method == "dense")
    may_drop &= found.problem.depths <= WORTH_SELECTING
    if scanned := may_drop and dropping_depths_pays(found.problem, policy):
        depths = find_live_depths(a, policy)
        if len(depths) < WORTH_KEEPING * k:
            product = product._replace(a=a.select(cols=depths), b=b.select(rows=depths))
            if not len(depths):
                return Route(product, rows, cols, Schedule(()))
            found = sample(product, policy.library)
            if len(depths) <= k // 2 and _reads_a_again(choose(found.problem, policy), n):
                product = product._replace(a=Operand(materialize(product.a, policy)))
                found = sample(product, policy.library)
    schedule, reusable = one_kernel(found.problem, policy), not scanned
    if policy.method == "auto" and found.estimate.uneven and is_worth_planning(schedule):
        schedule, reusable = (
            by_bands(found.problem, found.bands, found.sampling.band_rows, policy),
            False,
        )
    return Route(product, rows, cols, schedule, found, reusable)
