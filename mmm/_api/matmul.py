"""matmul, the main entry."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._native import memory
from .._native.abi import DONE
from .._native.cache import SHARED
from .._native.memory import Array, address
from .._native.placement import Cpus, usable_cpus
from .._operands.arrays import check_out, is_addressable, is_direct_target
from .._operands.masks import MaskLike
from .._operands.request import Holder, Request, make_request
from .._plan.kernels import METHODS
from .._plan.stacks import is_one_numpy_call
from .._run import blas, stacks
from .._run.reuse import USE_BLAS, Programs
from .._settings.config import parse_name, state
from .._settings.policy import Policy, resolve

BRIEF_TERMS = 1 << 24  # a product of fewer takes about a millisecond at most
BLAS_ALIGNED_BYTES = 1 << 20  # aligning a smaller result takes longer than it saves BLAS

_ARRAY = np.ndarray  # numpy has a __getattr__, so Python looks its names up slowly


def _can_write_directly(out: Array, request: Request) -> bool:
    if out.ndim == 2 == len(request.stack_shape):
        fits = is_direct_target(out)
    else:
        fits = out.flags.c_contiguous and out.flags.aligned and out.dtype.isnative
    masks = (request.a.mask, request.b.mask, request.out_mask)
    inputs = (request.a.array, request.b.array, *(mask.keep for mask in masks if mask))
    return fits and not any(np.may_share_memory(out, array) for array in inputs)


def _is_like_a_new_result(
    out: Array, shape: tuple[int, ...], dtype: np.dtype[Any], a: Array, b: Array
) -> bool:
    fits = type(out) is _ARRAY and out.shape == shape and out.dtype == dtype and out.flags.carray
    return fits and not (np.may_share_memory(out, a) or np.may_share_memory(out, b))


class _Shortcut(NamedTuple):
    """A call that has passed every check, and whose operands were read in place."""

    run: Callable[..., int] | None  # None if numpy does the product, whatever its zeros
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    empty: Callable[[tuple[int, ...], np.dtype[Any]], Array]
    low_bits: int  # that are zero in an aligned address
    cpus: Cpus  # that it was planned for
    brief: bool
    numpy_threads: int  # 0 unless numpy can take the operands as they are


def _shortcut(
    given: tuple[Any, Any], request: Request, programs: Programs, policy: Policy
) -> tuple[Any, ...] | None:
    """A plain tuple, which Python unpacks sooner."""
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
    numpy_threads = policy.threads if is_one_numpy_call(request) else 0
    run = None if programs.always_numpy else programs.run
    least = BLAS_ALIGNED_BYTES if programs.ended_in_blas else memory.ALIGNED_BYTES
    empty = np.empty if size * dtype.itemsize < least else memory.empty
    guards = dtype.itemsize - 1, usable_cpus(), request.terms < BRIEF_TERMS
    return tuple(_Shortcut(run, request.shape, dtype, empty, *guards, numpy_threads))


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
    if type(a) is _ARRAY and a_mask is b_mask is out_mask is None:
        y, kept, scales_at = b, SHARED, 0
        if type(b) is not _ARRAY and isinstance(b, Holder):
            weights = b._weights
            y, kept, scales_at = weights.values, weights.programs, weights.scales_address
        if type(y) is _ARRAY:
            if backend is threads is reproducible is None:
                settings: Hashable = state()
            else:
                settings = resolve(4, method, backend, threads, reproducible)
            a_at, b_at = address(a), address(y)
            # Operands at one address may be a Gram matrix's.
            key = (
                method,
                settings,
                a_at == b_at,
                a.shape,
                a.strides,
                a.dtype,
                y.shape,
                y.strides,
                y.dtype,
            )
            if known := kept.get(key):
                run, shape, dtype, empty, low_bits, cpus, brief, numpy_threads = known
                if out is not None and not _is_like_a_new_result(out, shape, dtype, a, y):
                    key = None  # the shortcut still holds for other calls
                elif not (a_at | b_at) & low_bits and cpus == usable_cpus(brief):
                    status = USE_BLAS
                    if run:
                        c = empty(shape, dtype) if out is None else out
                        if (status := run(a_at, b_at, address(c), 0, scales_at)) == DONE:
                            return c
                        del c  # with room for two results, malloc would hand out fresh pages
                    if numpy_threads and status == USE_BLAS:
                        c = blas.small_product(a, y, out, numpy_threads)
                        if c is not None:
                            return c

    request = make_request(a, b, a_mask, b_mask, out_mask)
    policy = resolve(request.dtype.itemsize, method, backend, threads, reproducible)
    target = None if out is None else check_out(out, request.shape, request.dtype)
    stacks.check_integers(request, policy)
    if target is not None and _can_write_directly(target, request):
        c = target
    else:
        c = memory.empty(request.shape, request.dtype)
    programs = stacks.run(request, c.reshape(request.stack_shape), policy)
    if key and programs and c.flags.c_contiguous:
        kept.keep(key, _shortcut((a, y), request, programs, policy))
    if target is None:
        return c if c.ndim else c[()]
    if c is not target:
        target[...] = c
    return out
