"""Runs a request: as one product where it is one, else matrix by matrix or all at once in numpy."""

import math

import numpy as np

from .._native.memory import Array
from .._operands import integers
from .._operands.operand import Operand
from .._operands.request import Input, Request
from .._operands.scans import copy_into, materialize
from .._operands.storage import NARROW
from .._plan.schedule import is_plainly_dense
from .._settings.policy import Policy, resolve
from . import blas
from .product import is_long_sum, multiply
from .reuse import Programs
from .route import find_route

# From this size on, the Python around one product of a stack does not show.
LARGE_TERMS = 1 << 27


def sample_indices(batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The first, middle and last matrix of a stack."""
    count = math.prod(batch)
    spots = sorted({0, count // 2, count - 1})
    return [tuple(map(int, np.unravel_index(spot, batch))) for spot in spots]


def goes_to_numpy_whole(request: Request, policy: Policy) -> bool:
    """Whether a stack of products is small or dense enough that a Python loop would only cost."""
    (m, n), k = request.stack_shape[-2:], int(request.a.array.shape[-1])
    if is_long_sum(k, request.dtype.itemsize):
        return False
    if is_plainly_dense(m, k, n, policy):
        return m * k * n < LARGE_TERMS
    if policy.method != "auto" or policy.reproducible or m * k * n >= LARGE_TERMS:
        return False
    products = (
        request.at(index).as_one_product(policy)
        for index in sample_indices(request.stack_shape[:-2])
    )
    return all(find_route(product, policy).schedule.uses_blas for product in products)


def _dense(side: Input, request: Request, policy: Policy) -> Array:
    if side.mask is None and side.array.dtype not in NARROW:
        return side.array.astype(request.dtype, copy=False)
    return materialize(side.operand(request.dtype, policy), policy).reshape(side.array.shape)


def _run_in_numpy(request: Request, c: Array, policy: Policy) -> list[tuple[int, ...]]:
    """Returns the matrices that hold a NaN, and so must be done again under the zero rule."""
    a, b = _dense(request.a, request, policy), _dense(request.b, request, policy)
    blas.multiply_stacks(a, b, c, policy.threads)
    if request.out_mask:
        tall = c.reshape(-1, c.shape[-1])
        copy_into(Operand(tall, request.out_mask.flattened(c.shape)), Operand(tall), policy)
    if not blas.may_hold_nan(a, b, c):
        return []
    return [tuple(index) for index in np.argwhere(np.isnan(c).any(axis=(-2, -1)))]


def check_integers(request: Request, policy: Policy) -> None:
    """Warn if the result may be rounded only because integers are multiplied as floats."""

    def bound() -> float:
        a, b = (np.abs(_dense(side, request, policy), dtype=np.float64) for side in request[:2])
        sums = np.empty(request.stack_shape)
        magnitudes = request._replace(a=Input(a, None), b=Input(b, None), dtype=sums.dtype)
        run(magnitudes, sums, resolve(8, "auto", policy.library.backend, policy.threads))
        return float(sums.max(initial=0))

    if request.integers:
        integers.check_sums(request.a.array, request.b.array, request.dtype, bound)
    else:
        integers.check_conversion(request.a.array, "a")
        integers.check_conversion(request.b.array, "b")


def run(request: Request, c: Array, policy: Policy) -> Programs | None:
    """Overwrite C: of the request's stack_shape, and C-ordered unless it is a matrix."""
    k, n = request.a.array.shape[-1], c.shape[-1]
    if not c.size * k:
        c.fill(0)
    elif request.is_one_product:
        tall = c if c.ndim == 2 else c.reshape(-1, n)
        return multiply(request.as_one_product(policy), tall, policy)
    else:
        whole = goes_to_numpy_whole(request, policy)
        for index in _run_in_numpy(request, c, policy) if whole else np.ndindex(c.shape[:-2]):
            run(request.at(index), c[index], policy)
    return None
