"""The dense method: numpy's BLAS, in pieces short enough for Ctrl-C to be seen. A program calls it
where it can take a product as it is, and numpy does elsewhere."""

import math

import numpy as np

from .._native import abi, blas
from .._native.memory import Array
from .._native.program import Builder
from .._native.steps import Blas, BlasMatrix
from .._operands.arrays import are_transposes, element_strides
from .._operands.formats import ceil_div, round_up
from .._operands.operand import Operand, Product, Slot
from .._settings.policy import Policy

# Multiply-adds times the item size, that one core does in about a fifth of a second.
PIECE_BYTES = 1 << 35

# Of small products, which run far from the peak.
PIECE_TERMS = 1 << 28

# One call reads so many entries, or rows so short, sooner than two read the edges.
CHECKED_WHOLE, SHORT_ROW = 8192, 16

MIRRORED_ROWS = 32  # whose cache lines a transposing copy keeps in L1

MOST_INTEGER = (1 << 31) - 1  # that any BLAS takes


def _piece_entries(k: int, itemsize: int, threads: int) -> float:
    return PIECE_BYTES * threads / (k * itemsize)


def _as_blas_matrix(x: Operand, slot: Slot) -> BlasMatrix | None:
    """None if it needs a copy, as when its rows overlap or run backwards."""
    (rows, cols), (row_stride, col_stride) = x.shape, element_strides(x.array)
    row_stride, col_stride = row_stride if rows > 1 else cols, col_stride if cols > 1 else 1
    spans = row_stride >= cols if col_stride == 1 else col_stride >= rows
    fits = x.plain and spans and max(rows, cols, row_stride, col_stride) <= MOST_INTEGER
    return BlasMatrix(slot, row_stride, col_stride) if fits else None


def add_step(builder: Builder, product: Product, c: Operand, policy: Policy) -> None:
    """Unless the product is left to numpy, which has ways of its own for a Gram matrix, an outer
    product and a single sum."""
    (m, k, n), size = product.sizes, policy.library.itemsize
    matrices = list(map(_as_blas_matrix, (product.a, product.b, c), Slot))
    is_ordinary = k > 1 and 1 < m * n <= _piece_entries(k, size, policy.threads)
    is_ordinary &= not (product.is_gram or product.epilogue.needed)
    if is_ordinary and all(matrices) and (functions := blas.step_functions(size)):
        step = Blas(m, k, n, policy.threads, *matrices, *functions, abi.STATUS_SLOT)
        builder.add("blas", step, 1)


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
    area = _piece_entries(a.shape[-1], c.itemsize, threads)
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


def _checked_product(a: Array, b: Array, out: Array | None) -> Array | None:
    c: Array = np.matmul(a, b, out, order="C")
    # Vectors are seen as columns, so that all of their entries are read.
    return None if may_hold_nan(c if a.ndim > 1 < b.ndim else c[..., None]) else c


def small_product(a: Array, b: Array, out: Array | None, threads: int) -> Array | None:
    """In one call of numpy's. None if the zero rule may have been broken."""
    c: Array | None = blas.call(threads, _checked_product, a, b, out)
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


def may_hold_nan(c: Array) -> bool:
    """Whether BLAS may have broken the zero rule, as in kernels/multiply/blas.h."""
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
