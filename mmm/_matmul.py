"""matmul, the main entry."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _stacks
from ._arrays import check_out, is_direct_target
from ._config import parse_name
from ._context import resolve
from ._masks import MaskLike
from ._native import memory
from ._native.memory import Array
from ._operand import Operand
from ._plan.kernels import METHODS
from ._plan.route import TINY, is_plainly_dense
from ._prepared import Prepared
from ._request import Request, make_request
from ._run import blas
from ._run.packing import PackCache
from ._run.product import SUM_BLOCK, multiply

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def _can_write_directly(out: Array, request: Request) -> bool:
    if out.ndim == 2 == len(request.stack_shape):
        fits = is_direct_target(out)
    else:
        fits = out.flags.c_contiguous and out.flags.aligned and out.dtype.isnative
    masks = (request.a.mask, request.b.mask, request.out_mask)
    inputs = (request.a.array, request.b.array, *(mask.keep for mask in masks if mask))
    return fits and not any(np.may_share_memory(out, array) for array in inputs)


def _are_ready(a: Array, b: Array) -> bool:
    """Whether these are two matrices that need no conversion and can raise no error."""
    return (
        a.ndim == 2 == b.ndim
        and a.dtype == b.dtype
        and a.dtype in (FLOAT32, FLOAT64)
        and a.shape[1] == len(b)
        and a.flags.aligned
        and b.flags.aligned
        and a.flags.forc
        and b.flags.forc
        and a.size * b.size > 0
    )


def _multiply_ready(
    a: Array, b: Array, cache: PackCache | None, method: str, settings: tuple[Any, Any, Any]
) -> Array:
    """The usual call, without the steps that it does not need: small products would feel them."""
    (m, k), n = a.shape, b.shape[1]
    context = resolve(a.itemsize, *settings)
    if m * k * n < TINY and k <= SUM_BLOCK and is_plainly_dense(m, k, n, method, context):
        small = blas.small_product(a, b, context.threads)
        if small is not None:
            return small
    c = memory.empty((m, n), a.dtype)
    multiply(Operand(a), Operand(b, cache=cache), None, c, method, context)
    return c


def matmul(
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
) -> Any:
    """`a @ b`, skipping zeros and masked-out entries. Shapes follow `numpy.matmul`.

    A zero contributes nothing, even where it meets an infinity or a NaN.

    Args:
        a, b: Arrays in any layout; `b` may come from `prepare`. They are not modified.
        a_mask, b_mask: True keeps an entry. An array that broadcasts to the operand, a
            `BlockMask`, `Positive`, `Threshold` or `TopK`, or a callable that returns an array.
        out_mask: An array or a `BlockMask`. Entries of the result outside it are zero.
        out: Where to put the result: its shape and dtype, any layout. It may overlap an input.
        method: One of `METHODS`.
        backend, threads, reproducible: Override the settings of `set_config` for this call.

    Returns:
        `out`, or a new array of dtype `numpy.result_type(a, b, float32)`; a scalar for two vectors.
    """
    method = parse_name(method, METHODS, "method")
    if type(a) is np.ndarray and a_mask is b_mask is out_mask is out is None:
        y, cache = (b._values, b._cache) if type(b) is Prepared else (b, None)
        if type(y) is np.ndarray and _are_ready(a, y):
            return _multiply_ready(a, y, cache, method, (backend, threads, reproducible))
    request = make_request(a, b, a_mask, b_mask, out_mask)
    context = resolve(request.dtype.itemsize, backend, threads, reproducible)
    target = None if out is None else check_out(out, request.shape, request.dtype)
    _stacks.check_integers(request, context)
    if target is not None and _can_write_directly(target, request):
        _stacks.run(request, target.reshape(request.stack_shape), method, context)
        return out
    c = memory.empty(request.shape, request.dtype)
    _stacks.run(request, c.reshape(request.stack_shape), method, context)
    if target is None:
        return c if c.ndim else c[()]
    target[...] = c
    return out
