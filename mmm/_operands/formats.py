"""The packed forms of A and B, as numpy arrays. The files in kernels/pack/ draw and fill them.

Each array has room for the densest input, so packing is one pass that cannot overflow; a sparse
input touches little of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._native.loader import Library
from .._native.memory import CACHE_LINE


class Tiling(NamedTuple):
    rows: int
    depth: int
    cols: int
    base: int = 1
    by_columns: bool = False
    reads_when_due: bool = False
    block_cells: int = 1
    a_in_place: bool = False
    b_in_place: bool = False


# The shape and dtype of the values, the index and the counts. "real" is the product's dtype.
Arrays = tuple[tuple[tuple[int, ...], str], ...]


class Format(NamedTuple):
    step: str
    # From the library, the tiling, A's rows or B's columns, and the depth.
    arrays: Callable[[Library, Tiling, int, int], Arrays]
    # Of a form of B: all that it takes from the tiling.
    variant: Callable[[Tiling], int] = lambda tiling: 0

    def offsets(self, library: Library, tiling: Tiling, size: int, k: int) -> list[int]:
        """Where each of the three arrays starts in one buffer, and where the last ends."""
        offsets = [0]
        for shape, dtype in self.arrays(library, tiling, size, k):
            itemsize = library.itemsize if dtype == "real" else np.dtype(dtype).itemsize
            offsets.append(offsets[-1] + round_up(math.prod(shape) * itemsize, CACHE_LINE))
        return offsets + offsets[-1:] * (4 - len(offsets))


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def round_up(a: int, b: int) -> int:
    return a + -a % b


def _column_lists(library: Library, tiling: Tiling, m: int, k: int) -> Arrays:
    tiles, quad_bytes = ceil_div(m, tiling.rows), 4 * (library.itemsize + 2)
    quads = (tiles, k * (tiling.rows // 4 + 1) * quad_bytes)
    return (quads, "uint8"), ((0,), "uint8"), ((tiles, k), "uint32")


def _row_lists(library: Library, tiling: Tiling, m: int, k: int) -> Arrays:
    cells = (ceil_div(m, library.list_rows), ceil_div(k, tiling.depth))
    entries = (*cells, library.list_rows * tiling.depth + CACHE_LINE)
    return (entries, "real"), (entries, "uint16"), ((*cells, library.list_rows + 1), "int32")


def _row_bitmaps(library: Library, tiling: Tiling, m: int, k: int) -> Arrays:
    cell_bytes = library.list_rows * (8 + tiling.depth * library.itemsize) + CACHE_LINE
    return (((ceil_div(m, library.list_rows), ceil_div(k, tiling.depth), cell_bytes), "uint8"),)


def _blocked_rows(library: Library, tiling: Tiling, m: int, k: int) -> Arrays:
    slots = (ceil_div(k, library.block), m, min(library.block, k) + library.list_slack)
    return (slots, "real"), (slots, "uint16"), (slots[:2], "uint16")


def _row_groups(library: Library, tiling: Tiling, m: int, k: int) -> Arrays:
    return (((ceil_div(m, library.group_rows), k, library.group_rows), "real"),)


def _live_vectors(library: Library, tiling: Tiling, n: int, k: int) -> Arrays:
    strips = ceil_div(n, library.lanes)
    return (
        ((strips, k | 1, library.lanes), "real"),
        ((strips, k | 1), "uint16"),
        ((ceil_div(k, library.block), strips), "uint16"),
    )


def _panels(library: Library, tiling: Tiling, n: int, k: int) -> Arrays:
    return (((ceil_div(n, tiling.cols), k | 1, tiling.cols), "real"),)


def _patterns(library: Library, tiling: Tiling, n: int, k: int) -> Arrays:
    panels = ceil_div(n, tiling.cols)
    calls = (panels, k, tiling.cols // (8 * tiling.base * library.lanes))
    return ((panels, k, tiling.cols), "real"), (calls, "uintp"), (calls, "uint8")


NOTHING = Format("", lambda library, tiling, size, k: ())
COLUMN_LISTS = Format("column_lists", _column_lists)
ROW_LISTS = Format("row_lists", _row_lists)
ROW_BITMAPS = Format("row_bitmaps", _row_bitmaps)
BLOCKED_ROWS = Format("blocked_rows", _blocked_rows)
ROW_GROUPS = Format("row_groups", _row_groups)
LIVE_VECTORS = Format("live_vectors", _live_vectors)
PANELS = Format("panels", _panels, lambda tiling: tiling.cols)
PATTERNS = Format("patterns", _patterns, lambda tiling: tiling.base)
