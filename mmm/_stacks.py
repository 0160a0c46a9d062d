"""Runs a request: as one product where it is one, else matrix by matrix or all at once in numpy."""

import math

import numpy as np

from . import _integers
from ._context import Context, resolve
from ._native.memory import Array
from ._operand import Operand
from ._plan.route import is_plainly_dense, route
from ._request import Request, Side
from ._run import blas
from ._run.product import is_long_sum, multiply
from ._run.scans import copy_into, materialize


def sample_indices(batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The first, middle and last matrix of a stack."""
    count = math.prod(batch)
    spots = sorted({0, count // 2, count - 1})
    return [tuple(map(int, np.unravel_index(spot, batch))) for spot in spots]


def goes_to_numpy_whole(request: Request, method: str, context: Context) -> bool:
    """Whether a stack of products is small or dense enough that a Python loop would only cost."""
    (m, n), k = request.stack_shape[-2:], int(request.a.array.shape[-1])
    if is_long_sum(k, request.dtype.itemsize):
        return False
    if is_plainly_dense(m, k, n, method, context):
        return m * k * n < 1 << 27
    if method != "auto" or context.reproducible or m * k * n >= 1 << 27:
        return False
    for index in sample_indices(request.stack_shape[:-2]):
        way = route(*request.at(index).as_one_product(context), method, context)
        if not way.parts or way.parts[0].choice.kernel:
            return False
    return True


def _dense(side: Side, request: Request, context: Context) -> Array:
    if side.mask is None:
        return side.array.astype(request.dtype, copy=False)
    return materialize(side.operand(request.dtype, context), context).reshape(side.array.shape)


def _run_in_numpy(request: Request, c: Array, context: Context) -> list[tuple[int, ...]]:
    """Returns the matrices that hold a NaN, and so must be done again under the zero rule."""
    a, b = _dense(request.a, request, context), _dense(request.b, request, context)
    blas.multiply_stacks(a, b, c, context.threads)
    if request.out_mask:
        tall = c.reshape(-1, c.shape[-1])
        copy_into(Operand(tall, request.out_mask.flattened(c.shape)), Operand(tall), context)
    if not blas.may_hold_nan(a, b, c):
        return []
    return [tuple(index) for index in np.argwhere(np.isnan(c).any(axis=(-2, -1)))]


def check_integers(request: Request, context: Context) -> None:
    """Warn if the result may be rounded only because integers are multiplied as floats."""

    def bound() -> float:
        a, b = (np.abs(_dense(side, request, context), dtype=np.float64) for side in request[:2])
        sums = np.empty(request.stack_shape)
        magnitudes = request._replace(a=Side(a, None), b=Side(b, None), dtype=sums.dtype)
        run(magnitudes, sums, "auto", resolve(8, context.library.backend, context.threads))
        return float(sums.max(initial=0))

    if request.integers:
        _integers.check_sums(request.a.array, request.b.array, request.dtype, bound)
    else:
        _integers.check_conversion(request.a.array, "a")
        _integers.check_conversion(request.b.array, "b")


def run(request: Request, c: Array, method: str, context: Context) -> None:
    """Overwrite C: of the request's stack_shape, and C-ordered unless it is a matrix."""
    k, n = request.a.array.shape[-1], c.shape[-1]
    if not c.size * k:
        c.fill(0)
    elif request.is_one_product:
        tall = c if c.ndim == 2 else c.reshape(-1, n)
        multiply(*request.as_one_product(context), tall, method, context)
    else:
        whole = goes_to_numpy_whole(request, method, context)
        for index in _run_in_numpy(request, c, context) if whole else np.ndindex(c.shape[:-2]):
            run(request.at(index), c[index], method, context)
