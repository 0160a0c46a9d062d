"""One product of two matrices, from its route to the zero rule."""

from collections.abc import Callable

import numpy as np

from .._native import memory
from .._native.abi import DONE, FOUND_NAN, Mask
from .._native.memory import Array
from .._native.storages import FLOAT32
from .._operands.lower import Lowered
from .._operands.operand import Operand, Product
from .._operands.scans import copy_into, materialize
from .._plan.problem import SUM_BLOCK, Problem, is_long_sum
from .._plan.route import Route, find_route
from .._plan.schedule import without_any_zero
from .._settings.policy import Policy
from . import blas
from .build import build
from .reuse import UNPLANNED, USE_BLAS, Programs, programs_for

Dense = Callable[[], object] | None


def _run_blas(product: Product, c: Operand, policy: Policy) -> bool:
    a, b = materialize(product.a, policy), materialize(product.b, policy)
    blas.multiply(a, b, c.array, policy.threads)
    if product.epilogue.needed or c.mask:
        return copy_into(c, c.unmasked(), policy, product.epilogue) == FOUND_NAN
    return blas.is_in_doubt(c.array)


def rows_with_nan(c: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.flatnonzero(np.isnan(c.max(axis=1)))


def _redo_nan_rows(product: Product, c: Operand, policy: Policy) -> None:
    """A NaN may come of a zero that was multiplied. Compute its row again, skipping every zero."""
    if len(rows := rows_with_nan(c.array)):
        product, c = product._replace(a=product.a.select(rows)), c.select(rows)
        schedule = without_any_zero(Problem(*product.sizes, b_by_rows=product.b.by_rows), policy)
        build(schedule, product, c, policy).run(*product.addresses(c.array))


def _by_way_of_floats(product: Product, c: Array, policy: Policy) -> None:
    """For a 16-bit result that no program can finish alone."""
    sums = memory.empty(c.shape, FLOAT32)
    multiply(product, sums, policy)
    copy_into(Operand(c), Operand(sums), policy)


def _complete(status: int, product: Product, c: Array, policy: Policy, dense: Dense) -> None:
    """What a program has left to do."""
    target = Operand(c, product.out_mask)
    if status == USE_BLAS and dense:
        dense()
    elif target.narrow and status != DONE:
        _by_way_of_floats(product, c, policy)
    elif _run_blas(product, target, policy) if status == USE_BLAS else status == FOUND_NAN:
        _redo_nan_rows(product, target, policy)


def _spread(compact: Array, route: Route, c: Array, policy: Policy) -> None:
    """Put the rows and columns that were computed in their places, with zeros between."""
    if route.rows is not None or not compact.size:
        c.fill(0)
    source, mask = Operand(compact), None
    if route.cols is not None:
        keep, places = np.zeros((1, c.shape[1]), bool), np.zeros(c.shape[1], np.int64)
        keep[0, route.cols], places[route.cols] = True, np.arange(len(route.cols))
        source, mask = source.select(cols=places), Lowered(Mask.KEEP, keep)
    if compact.size:
        copy_into(Operand(c, mask, route.rows), source, policy)


def _plan_and_run(
    product: Product, c: Array, policy: Policy, programs: Programs | None, dense: Dense
) -> None:
    route = find_route(product, policy)
    product, schedule, whole = route.product, route.schedule, route.rows is route.cols is None
    sums = c if whole else memory.empty(product.sizes[::2], c.dtype)
    target = Operand(sums, product.out_mask)
    if schedule.parts:
        program = build(schedule, product, target, policy, calls_blas=not dense)
        status = program.run(*product.addresses(sums)) if program.steps else USE_BLAS
        if programs and route.reusable:
            programs.add(program, route.sample)
        _complete(status, product, sums, policy, dense)
    else:
        sums.fill(0)
        if product.epilogue.needed and sums.size:
            copy_into(target, target.unmasked(), policy, product.epilogue)
    if not whole:
        _spread(sums, route, c, policy)


def add_in_blocks(k: int, c: Array, block: Callable[[int, int, Array], object]) -> None:
    """Of a long sum. `block` overwrites its array with the sums from one depth to another."""
    total = np.zeros(c.shape, np.float64)
    with np.errstate(all="ignore"):
        for start in range(0, k, SUM_BLOCK):
            block(start, start + SUM_BLOCK, c)
            total += c
        c[...] = total


def _multiply_in_blocks(product: Product, c: Array, policy: Policy) -> None:
    a, b, out_mask, epilogue = product

    def block(start: int, stop: int, sums: Array) -> None:
        multiply(Product(a.span(1, start, stop), b.span(0, start, stop), out_mask), sums, policy)

    add_in_blocks(a.shape[1], c, block)
    if epilogue.needed:
        copy_into(Operand(c, out_mask), Operand(c), policy, epilogue)


def multiply(product: Product, c: Array, policy: Policy, dense: Dense = None) -> Programs | None:
    """Overwrite C, which has contiguous rows and overlaps nothing that is read.

    `dense`, if given, does so in place of numpy's BLAS. A caller may keep what is returned, and run
    it on other operands of this very layout; it must come back here unless that gives DONE.
    """
    if is_long_sum(product.a.shape[1], policy.library.itemsize):
        (_by_way_of_floats if Operand(c).narrow else _multiply_in_blocks)(product, c, policy)
        return None
    programs = programs_for(product, c, policy, not dense) if product.is_reusable else None
    status = programs.run(*product.addresses(c)) if programs else UNPLANNED
    if status == UNPLANNED:
        _plan_and_run(product, c, policy, programs, dense)
    elif status != DONE:
        _complete(status, product, c, policy, dense)
    return programs
