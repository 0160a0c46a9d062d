"""Runs a request: as one product, as a stack in one program or in numpy, or matrix by matrix."""

import math

import numpy as np

from .._native.abi import DONE
from .._native.memory import Array
from .._native.program import Program
from .._operands import integers
from .._operands.operand import Operand
from .._operands.request import Input, Request
from .._operands.scans import copy_into
from .._plan.schedule import TINY
from .._settings.policy import Policy, resolve
from . import blas
from .native_stack import as_stacked, multiply_stacked
from .product import Dense, is_long_sum, multiply
from .reuse import USE_BLAS, Programs

# From this size on, the Python around one product of a stack does not show. From the second on, it
# costs less than threads that are left without a product.
LARGE_TERMS, SHARED_TERMS = 1 << 27, 1 << 24
PRODUCTS_PER_THREAD = 4


def goes_one_by_one(request: Request, policy: Policy) -> bool:
    (*batch, m, n), k = request.stack_shape, request.a.array.shape[-1]
    count = math.prod(batch)
    uneven = count < PRODUCTS_PER_THREAD * policy.threads and count % policy.threads
    return is_long_sum(k, request.dtype.itemsize) or m * k * n >= (
        SHARED_TERMS if uneven else LARGE_TERMS
    )


def goes_to_numpy_unseen(request: Request, policy: Policy) -> bool:
    if policy.method != "auto" or policy.reproducible:
        return policy.method == "dense"
    return bool(math.prod(request.stack_shape) * request.a.array.shape[-1] < 4 * TINY)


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
    status, programs = USE_BLAS, Programs(Program(policy.library, policy.pool, []))
    if not goes_to_numpy_unseen(request, policy):
        status, programs = multiply_stacked(as_stacked(request, policy), c, policy)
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
