"""The dense method: numpy's own product, in pieces short enough for Ctrl-C to be seen."""

import math

import numpy as np

from .._native import blas
from .._native.memory import Array
from .._operands.formats import ceil_div, round_up

# Multiply-adds times the item size, that one core does in about a fifth of a second.
PIECE_BYTES = 1 << 35

# Of small products, which run far from the peak.
PIECE_TERMS = 1 << 28


def multiply(a: Array, b: Array, c: Array, threads: int) -> None:
    """Overwrite C."""
    area = PIECE_BYTES * threads / (a.shape[-1] * c.itemsize)
    if c.size <= area:
        blas.call(threads, np.matmul, a, b, c)
        return
    m, n = c.shape
    across = ceil_div(n, math.ceil(max(math.sqrt(area), area / m)))
    cols = round_up(ceil_div(n, across), 16)
    rows = round_up(ceil_div(m, math.ceil(m * min(cols, n) / area)), 16)
    for i in range(0, m, rows):
        for j in range(0, n, cols):
            piece = c[i : i + rows, j : j + cols]
            blas.call(threads, np.matmul, a[i : i + rows], b[:, j : j + cols], piece)


def _unless_nan(a: Array, b: Array) -> Array | None:
    c: Array = a @ b
    return None if math.isnan(np.vdot(c, c)) else c


def small_product(a: Array, b: Array, threads: int) -> Array | None:
    """With no more Python than it needs. None if the zero rule may have been broken."""
    c: Array | None = blas.call(threads, _unless_nan, a, b)
    return c


def multiply_stacks(a: Array, b: Array, c: Array, threads: int) -> None:
    """Overwrite C, a stack of small products."""
    pieces = ceil_div(c.size * a.shape[-1], PIECE_TERMS)
    if pieces == 1 or c.ndim == 2:
        blas.call(threads, np.matmul, a, b, c)
        return
    a, b = (np.broadcast_to(x, c.shape[:-2] + x.shape[-2:]) for x in (a, b))
    step = len(c) // pieces
    for i in range(0, len(c), max(step, 1)):
        part = slice(i, i + step) if step else i
        multiply_stacks(a[part], b[part], c[part], threads)


def may_hold_nan(a: Array, b: Array, c: Array) -> bool:
    """Whether the zero rule may have been broken in C = A @ B. Reads whichever is less."""
    with np.errstate(all="ignore"):
        if 2 * (a.size + b.size) < c.size:
            return not all(math.isfinite(x.max() - x.min()) for x in (a, b))
        return math.isnan(np.maximum.reduce(c, axis=None))
