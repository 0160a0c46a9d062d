"""Cuts a product into slabs, whose packed operands fit a bounded buffer."""

import functools
import math
from typing import NamedTuple

from .._native.loader import Library
from .._operands.formats import NOTHING, Format, ceil_div, round_up
from .passes import BYPASS_CACHE_BYTES
from .schedule import Choice

# A is packed some rows at a time, into less than its own size and within these bounds. Many
# threads need more rows to share, and raise both.
A_BYTES = (8 << 20, 32 << 20)
A_BYTES_PER_THREAD = 2 << 20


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
    depth = kernel.slab_depth(k)
    tile_bytes = a_format.offsets(library, tiling, tiling.rows, depth)[-1]
    least, most = (max(bound, choice.threads * A_BYTES_PER_THREAD) for bound in A_BYTES)
    budget = min(max(m * k * library.itemsize * 7 // 8, least), most)
    tiles = ceil_div(m, tiling.rows)
    fit = max(1, budget // tile_bytes) if tile_bytes else tiles
    # Even slabs; or where there is room, ones that give each thread as many tasks.
    even = ceil_div(tiles, ceil_div(tiles, fit))
    unit = choice.threads // math.gcd(choice.threads, ceil_div(n, tiling.cols))
    rows = min(m, (round_up(even, unit) if round_up(even, unit) <= fit else even) * tiling.rows)
    return Slabs(
        rows,
        depth,
        a_format,
        b_format,
        a_format.offsets(library, tiling, rows, depth),
        b_format.offsets(library, tiling, n, depth),
        m * n * library.itemsize >= BYPASS_CACHE_BYTES,
    )
