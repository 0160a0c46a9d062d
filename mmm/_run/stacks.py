"""Runs a request: as one product, as a stack in one program or in numpy, or matrix by matrix."""

import numpy as np

from .._native.abi import DONE
from .._native.memory import Array
from .._operands import integers
from .._operands.operand import Operand
from .._operands.request import Input, Request
from .._operands.scans import copy_into
from .._operands.stacked import Stacked, as_stacked
from .._plan.stacks import find_stack_route, goes_one_by_one, goes_to_numpy_unseen
from .._settings.policy import Policy, resolve
from . import blas
from .build import build, new_builder
from .product import Dense, multiply
from .reuse import UNPLANNED, USE_BLAS, Programs, programs_for


def _run_natively(stacked: Stacked, c: Array, policy: Policy) -> tuple[int, Programs | None]:
    """Each thread takes whole products. Unless the status is USE_BLAS, C is overwritten."""
    first, c = stacked.first, c[(0,) * len(stacked.axes)]
    programs = programs_for(first, c, policy, stacked.axes) if first.is_reusable else None
    status = programs.run(*first.addresses(c)) if programs else UNPLANNED
    if status == UNPLANNED:
        route = find_stack_route(stacked, policy)
        program = build(route.schedule, first, Operand(c, first.out_mask), policy, stacked.native())
        status = USE_BLAS if route.schedule.uses_blas else program.run(*first.addresses(c))
        if programs:
            programs.add(program, route.sample)
    return status, programs


def _run_in_numpy(request: Request, c: Array, policy: Policy) -> bool:
    """Returns whether the zero rule may have been broken."""
    a, b = (side.dense(request.dtype, policy) for side in (request.a, request.b))
    blas.multiply_stacks(a, b, c, policy.threads)
    in_doubt = blas.is_in_doubt(c)
    if request.out_mask:
        tall = c.reshape(-1, c.shape[-1])
        copy_into(Operand(tall, request.out_mask.flattened(c.shape)), Operand(tall), policy)
    return in_doubt


def _run_whole(request: Request, c: Array, policy: Policy, dense: Dense) -> Programs | None:
    programs: Programs | None
    status, programs = USE_BLAS, Programs(new_builder(policy).finish())
    if not goes_to_numpy_unseen(request, policy):
        status, programs = _run_natively(as_stacked(request, policy), c, policy)
    if status == USE_BLAS and dense:
        dense()
    elif _run_in_numpy(request, c, policy) if status == USE_BLAS else status != DONE:
        for index in map(tuple, np.argwhere(np.isnan(c).any(axis=(-2, -1)))):
            run(request.at(index), c[index], policy)
    return programs


def check_integers(request: Request, policy: Policy) -> None:
    """Warn if the result may be rounded only because integers are multiplied as floats."""

    def bound() -> float:
        a, b = (np.abs(side.dense(request.dtype, policy), dtype=np.float64) for side in request[:2])
        sums = np.empty(request.stack_shape)
        magnitudes = request._replace(a=Input(a, None), b=Input(b, None), dtype=sums.dtype)
        run(magnitudes, sums, resolve(8, "auto", policy.library.backend, policy.threads))
        return float(sums.max(initial=0))

    if request.integers:
        integers.check_sums(request.a.array, request.b.array, request.dtype, bound)
    else:
        integers.check_conversion(request.a.array, "a")
        integers.check_conversion(request.b.array, "b")


def run(request: Request, c: Array, policy: Policy, dense: Dense = None) -> Programs | None:
    """Overwrite C: of the request's stack_shape, and C-ordered unless it is a matrix.

    `dense`, if given, is called in place of numpy's BLAS, and may come before all of C is done.
    """
    k, n = request.a.array.shape[-1], c.shape[-1]
    if not c.size * k:
        c.fill(0)
    elif request.is_one_product:
        tall = c if c.ndim == 2 else c.reshape(-1, n)
        return multiply(request.as_one_product(policy), tall, policy, dense)
    elif goes_one_by_one(request, policy):
        for index in np.ndindex(c.shape[:-2]):
            run(request.at(index), c[index], policy, dense)
    else:
        return _run_whole(request, c, policy, dense)
    return None
