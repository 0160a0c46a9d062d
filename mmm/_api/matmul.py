"""matmul, the main entry."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._native import cache, memory
from .._native.abi import DONE
from .._native.memory import Array, address
from .._native.placement import Cpus, usable_cpus
from .._operands.arrays import check_out, is_addressable, is_direct_target, layout_key
from .._operands.masks import MaskLike
from .._operands.request import Holder, Request, make_request
from .._plan.kernels import METHODS
from .._plan.stacks import is_one_numpy_call
from .._run import blas, stacks
from .._run.reuse import USE_BLAS, Programs
from .._settings.config import parse_name, state
from .._settings.policy import Policy, resolve

BRIEF_TERMS = 1 << 24  # a product of fewer takes about a millisecond at most


def _can_write_directly(out: Array, request: Request) -> bool:
    if out.ndim == 2 == len(request.stack_shape):
        fits = is_direct_target(out)
    else:
        fits = out.flags.c_contiguous and out.flags.aligned and out.dtype.isnative
    masks = (request.a.mask, request.b.mask, request.out_mask)
    inputs = (request.a.array, request.b.array, *(mask.keep for mask in masks if mask))
    return fits and not any(np.may_share_memory(out, array) for array in inputs)


class _Shortcut(NamedTuple):
    """A call that has passed every check, and whose operands were read in place."""

    programs: Programs
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    empty: Callable[[tuple[int, ...], np.dtype[Any]], Array]
    by_blas: blas.SmallProduct | None  # if it can take the operands as they are
    always_blas: bool
    cpus: Cpus  # that it was planned for
    brief: bool


def _shortcut(
    given: tuple[Any, Any], request: Request, programs: Programs, policy: Policy
) -> _Shortcut | None:
    a, b, dtype, size = request.a.array, request.b.array, request.dtype, math.prod(request.shape)
    # A stack is read as one tall matrix, unless each of its matrices has a B of its own.
    tall = request.is_one_product
    if not request.shape or (tall and any(x.ndim > 2 and not x.flags.c_contiguous for x in (a, b))):
        return None
    matrices = (x.reshape(-1, x.shape[-1]) if tall else x[(0,) * (x.ndim - 2)] for x in (a, b))
    if not all(is_addressable(x, dtype) for x in matrices):
        return None
    if (address(a), address(b)) != tuple(map(address, given)):
        return None
    small = is_one_numpy_call(request)
    always_blas = small and programs.always_blas
    empty = np.empty if size * dtype.itemsize < memory.ALIGNED_BYTES else memory.empty
    by_blas = blas.small_product(*given, policy.threads) if small else None
    ways = by_blas, always_blas, usable_cpus(), request.terms < BRIEF_TERMS
    return _Shortcut(programs, request.shape, dtype, empty, *ways)


def matmul(
    a: ArrayLike,
    b: ArrayLike | Holder,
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
    if type(method) is not str or method not in METHODS:
        method = parse_name(method, METHODS, "method")
    key = None
    if type(a) is np.ndarray and a_mask is b_mask is out_mask is out is None:
        y, scales, kept = b, None, cache.SHARED
        if type(b) is not np.ndarray and isinstance(b, Holder):
            weights = b._weights
            y, scales, kept = weights.values, weights.scales, weights.programs
        if type(y) is np.ndarray and a.flags.aligned and y.flags.aligned:
            if backend is threads is reproducible is None:
                key = layout_key((method, state()), a, y)
            else:
                key = layout_key(resolve(4, method, backend, threads, reproducible), a, y)
            known = kept.get(key)
            if not (known and known.always_blas):
                a_at, b_at = address(a), address(y)
                if a_at == b_at:  # it may be a Gram matrix
                    known = kept.get(key := (key,))
            if known and known.cpus == usable_cpus(known.brief):
                programs, shape, dtype, empty, by_blas, always_blas, _, _ = known
                if not always_blas:
                    c = empty(shape, dtype)
                    scales_at = 0 if scales is None else address(scales)
                    status = programs.run(a_at, b_at, address(c), 0, scales_at)
                    if status == DONE:
                        return c
                    del c  # with room for two results, malloc would hand out fresh pages each time
                if by_blas and (always_blas or status == USE_BLAS):
                    c = by_blas(a, y)
                    if c is not None:
                        return c

    request = make_request(a, b, a_mask, b_mask, out_mask)
    policy = resolve(request.dtype.itemsize, method, backend, threads, reproducible)
    target = None if out is None else check_out(out, request.shape, request.dtype)
    stacks.check_integers(request, policy)
    if target is not None and _can_write_directly(target, request):
        stacks.run(request, target.reshape(request.stack_shape), policy)
        return out
    c = memory.empty(request.shape, request.dtype)
    programs = stacks.run(request, c.reshape(request.stack_shape), policy)
    if key and programs:
        kept.keep(key, _shortcut((a, y), request, programs, policy))
    if target is None:
        return c if c.ndim else c[()]
    target[...] = c
    return out
