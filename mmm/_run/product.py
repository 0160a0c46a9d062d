"""One product of two matrices, from its route to the zero rule."""

import numpy as np

from .._context import Context
from .._lower import Lowered
from .._native import memory
from .._native.abi import Mask
from .._native.memory import Array
from .._operand import Operand
from .._plan.choice import with_kernel
from .._plan.kernels import EXACT, FUSED
from .._plan.problem import Problem, this_machine
from .._plan.route import Part, Route, route
from . import blas
from .native import run_kernel
from .scans import NO_FINISH, Finish, copy_into, materialize

# A float32 sum drifts as it grows. Longer ones are made in blocks of this many depths, counted
# before any is dropped, and the blocks are added in float64.
SUM_BLOCK = 1 << 16


def is_long_sum(k: int, itemsize: int) -> bool:
    return k > SUM_BLOCK and itemsize == 4


def _run_blas(way: Route, c: Operand, finish: Finish, context: Context) -> bool:
    a, b = materialize(way.a, context), materialize(way.b, context)
    blas.multiply(a, b, c.array, context.threads, way.parts[0].choice.nanoseconds)
    if finish.needed or c.mask:
        return copy_into(c, c.unmasked(), context, finish)
    return blas.may_hold_nan(a, b, c.array)


def _redo_nan_rows(a: Operand, b: Operand, c: Operand, finish: Finish, context: Context) -> None:
    """A NaN may come of a zero that was multiplied. Compute its row again, skipping every zero."""
    with np.errstate(all="ignore"):
        rows = np.flatnonzero(np.isnan(c.array.max(axis=1)))
    (m, k), n = (len(rows), a.shape[1]), b.shape[1]
    if not m:
        return
    problem = Problem(m, k, n, b_by_rows=b.by_rows)
    kernel = FUSED if context.always_fused else EXACT
    choice = with_kernel(kernel, problem, this_machine(context.library, context.threads))
    run_kernel(Part(choice, ((0, m),)), a.select(rows), b, c.select(rows), finish, context)


def _compute(way: Route, c: Array, finish: Finish, context: Context) -> None:
    target = Operand(c, way.out_mask)
    if not way.parts:
        c.fill(0)
        if finish.needed:
            copy_into(target, target.unmasked(), context, finish)
        return
    if way.parts[0].choice.kernel is None:
        found_nan = _run_blas(way, target, finish, context)
    else:
        found_nan = False
        for part in way.parts:
            found_nan |= run_kernel(part, way.a, way.b, target, finish, context)
    if found_nan:
        _redo_nan_rows(way.a, way.b, target, finish, context)


def _spread(compact: Array, way: Route, c: Array, context: Context) -> None:
    """Put the rows and columns that were computed in their places, with zeros between."""
    if way.rows is not None:
        c.fill(0)
    source, mask = Operand(compact), None
    if way.cols is not None:
        keep, places = np.zeros((1, c.shape[1]), bool), np.zeros(c.shape[1], np.int64)
        keep[0, way.cols], places[way.cols] = True, np.arange(len(way.cols))
        source, mask = source.select(cols=places), Lowered(Mask.KEEP, keep)
    copy_into(Operand(c, mask, way.rows), source, context)


def follow(way: Route, c: Array, context: Context, finish: Finish = NO_FINISH) -> None:
    """Overwrite C, which has contiguous rows and overlaps nothing that is read."""
    if way.rows is None and way.cols is None:
        _compute(way, c, finish, context)
        return
    compact = memory.empty((way.a.shape[0], way.b.shape[1]), c.dtype)
    if not compact.size:
        c.fill(0)
        return
    if finish.bias is not None and way.cols is not None:
        finish = finish._replace(bias=finish.bias[way.cols])
    _compute(way, compact, finish, context)
    _spread(compact, way, c, context)


def multiply(
    a: Operand,
    b: Operand,
    out_mask: Lowered | None,
    c: Array,
    method: str,
    context: Context,
    finish: Finish = NO_FINISH,
) -> None:
    """Plan and follow."""
    if not is_long_sum(a.shape[1], c.itemsize):
        follow(route(a, b, out_mask, method, context), c, context, finish)
        return
    total = np.zeros(c.shape, np.float64)
    with np.errstate(all="ignore"):
        for start in range(0, a.shape[1], SUM_BLOCK):
            span = start, start + SUM_BLOCK
            multiply(a.depths(1, *span), b.depths(0, *span), out_mask, c, method, context)
            total += c
        c[...] = total
    if finish.needed:
        copy_into(Operand(c, out_mask), Operand(c), context, finish)
