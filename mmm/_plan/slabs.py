"""Cuts a product into slabs, whose packed operands fit a bounded buffer."""

import functools
from typing import NamedTuple

from .._native.loader import Library
from .._operands.formats import NOTHING, Format
from .passes import BYPASS_CACHE_BYTES
from .schedule import Choice
from .tiling import rows_in_slab


class Slabs(NamedTuple):
    rows: int
    depth: int
    a_format: Format  # NOTHING for an operand that is not packed in each call
    b_format: Format
    a_offsets: list[int]
    b_offsets: list[int]
    bypass_cache: bool


@functools.lru_cache(maxsize=1024)
def cut_into_slabs(
    library: Library, choice: Choice, m: int, k: int, n: int, packs_b: bool
) -> Slabs:
    kernel, tiling = choice.kernel, choice.tiling
    assert kernel is not None
    a_format = NOTHING if choice.listed else kernel.a_format
    b_format = kernel.b_format if packs_b else NOTHING
    depth = kernel.slab_depth(k, n)
    rows = rows_in_slab(a_format, library, tiling, (m, k, n), choice.threads)
    return Slabs(
        rows,
        depth,
        a_format,
        b_format,
        a_format.offsets(library, tiling, rows, depth),
        b_format.offsets(library, tiling, n, depth),
        m * n * library.itemsize >= BYPASS_CACHE_BYTES,
    )
