"""The dense method: numpy's own product, in pieces short enough for Ctrl-C to be seen."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._native import blas
from .._native.memory import Array
from .._operands.arrays import are_transposes
from .._operands.formats import ceil_div, round_up

SmallProduct = Callable[[Array, Array], Array | None]

# Multiply-adds times the item size, that one core does in about a fifth of a second.
PIECE_BYTES = 1 << 35

# Of small products, which run far from the peak.
PIECE_TERMS = 1 << 28

# One call reads so many entries, or rows so short, sooner than two read the edges.
CHECKED_WHOLE, SHORT_ROW = 8192, 16

MIRRORED_ROWS = 32  # whose cache lines a transposing copy keeps in L1


def _multiply_gram(a: Array, c: Array, step: int, threads: int) -> None:
    """numpy does half of each square on the diagonal, and the lower triangle is a copy."""
    for i in range(0, len(a), step):
        for j in range(i, len(a), step):
            piece = c[i : i + step, j : j + step]
            blas.call(threads, np.matmul, a[i : i + step], a[j : j + step].T, piece)
            for row in range(0, len(piece), MIRRORED_ROWS) if j > i else ():
                band = piece[row : row + MIRRORED_ROWS]
                c[j : j + step, i + row : i + row + len(band)] = band.T


def multiply(a: Array, b: Array, c: Array, threads: int) -> None:
    """Overwrite C."""
    area = PIECE_BYTES * threads / (a.shape[-1] * c.itemsize)
    if c.size <= area:
        blas.call(threads, np.matmul, a, b, c)
        return
    if are_transposes(a, b):
        return _multiply_gram(a, c, round_up(math.ceil(math.sqrt(area)), 16), threads)
    m, n = c.shape
    across = ceil_div(n, math.ceil(max(math.sqrt(area), area / m)))
    cols = round_up(ceil_div(n, across), 16)
    rows = round_up(ceil_div(m, math.ceil(m * min(cols, n) / area)), 16)
    for i in range(0, m, rows):
        for j in range(0, n, cols):
            piece = c[i : i + rows, j : j + cols]
            blas.call(threads, np.matmul, a[i : i + rows], b[:, j : j + cols], piece)


def _few_entries(a: Array, b: Array) -> Array | None:
    """`dot` starts sooner than `matmul`, but clears its result first."""
    c: Array = a.dot(b)
    flat = c.ravel()
    return None if math.isnan(flat.dot(flat)) else c


def _few_depths(a: Array, b: Array) -> Array | None:
    """A itself is read sooner than C's first column, which lies in as many cache lines as rows."""
    c: Array = a @ b
    row, flat = c[0], a.ravel("K")
    return c if math.isfinite(float(row.dot(row)) + float(flat.dot(flat))) else None


def _matrices(a: Array, b: Array) -> Array | None:
    c: Array = a @ b
    return None if may_hold_nan(c) else c


def _any_ranks(a: Array, b: Array) -> Array | None:
    c: Array = np.matmul(a, b, order="C")
    # Vectors are seen as columns, so that all of their entries are read.
    return None if may_hold_nan(c if a.ndim > 1 < b.ndim else c[..., None]) else c


def small_product(a: Array, b: Array, threads: int) -> SmallProduct:
    """For operands that are laid out as these, with no more Python than they need. It returns None
    if the zero rule may have been broken."""
    function = _matrices if a.ndim == 2 == b.ndim else _any_ranks
    if function is _matrices and a.size and b.size and a.flags.forc:
        (m, k), n = a.shape, b.shape[1]
        if m * n <= CHECKED_WHOLE and k > 1 and b.flags.forc:  # `dot` would copy others
            function = _few_entries
        elif m * n > CHECKED_WHOLE and k <= min(n, 2 * SHORT_ROW):
            function = _few_depths
    return functools.partial(blas.call, threads, function)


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


def may_hold_nan(c: Array) -> bool:
    """Whether BLAS may have broken the zero rule.

    An infinity or a NaN in A leaves no finite entry in its row of C, nor one in B in its column.
    So C's first row and column tell.
    """
    if c.size <= CHECKED_WHOLE or (c.shape[-1] <= SHORT_ROW and c.flags.c_contiguous):
        flat = c.ravel()
        return math.isnan(flat.dot(flat))
    if c.ndim == 2:  # squares that overflow only cost time
        row, column = c[0], c[:, 0]
        return not math.isfinite(float(row.dot(row)) + float(column.dot(column)))
    return not math.isfinite(np.add.reduce(c[..., 0], None) + np.add.reduce(c[..., 0, :], None))


def is_in_doubt(c: Array) -> bool:
    with np.errstate(all="ignore"):
        return may_hold_nan(c)
