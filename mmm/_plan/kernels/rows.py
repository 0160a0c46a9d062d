"""Rows: part of a row of C stays in registers, and A's zeros are skipped.

A is in lists or in bitmaps, and B is packed whole or by each task, which makes four variants.
"""

import functools

from ..._native.loader import Library
from ..._operands.formats import (
    NOTHING,
    PANELS,
    ROW_BITMAPS,
    ROW_LISTS,
    Format,
    Tiling,
    ceil_div,
    round_up,
)
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill, outgrows
from ..problem import Kernel, Problem
from ..tiling import cut, cut_for_blocks, even

PANEL_SHARE_OF_L1 = 7 / 8  # the rest is for the lists and the sums
BITMAP_SHARE_OF_L1 = 3 / 4  # its sums pass through more often
WORD_BITS = 64
WANTED_LIST = 14  # non-zeros; for fewer, a deeper panel in L2 beats a shallow one in L1
DEEPEST = 1024  # what a list's 16-bit offsets reach
TALLEST = 512  # rows whose sums stay in L2 beside the panel
TALLEST_WITH_BLOCKS = 1024
BLOCKS_SHARE_OF_L2 = 3 / 4  # for a block and its sums
COLUMN_BYTES = 2048  # of a column-major B, that are read at a time
# Where a row of B meets so few non-zeros, reading it is the limit, and takes runs of this length.
FEW_USES, RUN_BYTES = 8, 768
FEWEST_VECTORS = 4  # fewer sums wait for each other, and take as long
B_BYTES_IN_L3 = 8 << 20  # a larger B is read once, and A's lists again for each panel
REMEMBERED_LISTS = 4096  # whose lengths a CPU learns, as it meets them with each panel


def _width(form: Format, library: Library) -> int:
    return library.list_panel_cols if form is ROW_LISTS else library.bitmap_panel_cols


def _depth(form: Format, p: Problem, policy: Policy) -> int:
    library = policy.library
    in_l1 = policy.cpu.l1_bytes / (_width(form, library) * library.itemsize)
    if form is ROW_BITMAPS:
        fits = max(int(in_l1 * BITMAP_SHARE_OF_L1) // library.line_cols, 1) * library.line_cols
        return min(WORD_BITS, fits, round_up(p.slab, library.line_cols))
    wanted = max(int(in_l1 * PANEL_SHARE_OF_L1), round(WANTED_LIST / p.a))
    return even(p.slab, min(wanted, DEEPEST), library.line_cols)


def _tiling(form: Format, p: Problem, policy: Policy) -> Tiling:
    library, width = policy.library, _width(form, policy.library)
    height, _ = cut(p, policy.threads, (TALLEST, width), (library.list_rows, width))
    by_columns = p.slab * p.n * library.itemsize > B_BYTES_IN_L3 and form is ROW_LISTS
    return Tiling(height, _depth(form, p, policy), width, by_columns=by_columns)


def _block_tiling(form: Format, p: Problem, policy: Policy) -> Tiling:
    library, width = policy.library, _width(form, policy.library)
    depth = _depth(form, p, policy)
    cells = 1 if p.b_by_rows else ceil_div(min(COLUMN_BYTES // library.itemsize, p.slab), depth)
    room = int(policy.cpu.l2_bytes * BLOCKS_SHARE_OF_L2) // library.itemsize
    tallest = min(TALLEST_WITH_BLOCKS, max(room // width - cells * depth, room // width // 2))
    height = min(p.m, tallest)
    widest = room // (height + 2 * cells * depth) if p.b_by_rows else width
    if form is ROW_LISTS:  # whose sums are seldom touched
        widest = max(widest, min(2 * width, room // (height + cells * depth)))
        if p.b_by_rows and p.a * height < FEW_USES:
            widest = max(widest, RUN_BYTES // library.itemsize)
    height, cols = cut_for_blocks(p, policy, (tallest, widest), (library.list_rows, width))
    when_due = policy.cpu.prefetches_stall_loads
    return Tiling(height, depth, cols, reads_when_due=when_due, block_cells=cells)


def _count_cells(form: Format, bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, width = bill.library, _width(form, bill.library)
    panels, entries = ceil_div(p.n, width), p.a * p.m * p.k
    vectors = round_up(p.n, width // 4) / library.lanes
    lists = p.m * ceil_div(p.k, tiling.depth)
    cell_bytes = min(tiling.depth, p.k) * width * library.itemsize
    bill.add(
        "list_rows" if form is ROW_LISTS else "bitmap_rows",
        terms=entries * vectors,
        far_terms=entries * vectors * outgrows(cell_bytes, bill.policy.cpu.l1_bytes) ** 2,
        waits=entries * max(0, FEWEST_VECTORS - vectors / panels) * panels,
        entries=entries * panels,
        lists=lists * panels,
        unknown=lists * panels * (p.a < 1) * outgrows(lists, REMEMBERED_LISTS),
        sums=(lists - p.m) * vectors,
        cells=ceil_div(p.m, library.list_rows) * ceil_div(p.k, tiling.depth) * panels,
        fetched=ceil_div(p.m, tiling.rows) * p.k * vectors,
    )
    listed = passes.packed_bytes(form, p, library.itemsize, tiling)
    own = listed * min(1, tiling.rows / p.m)
    bill.add("reread", bytes=listed * panels * outgrows(own, bill.policy.cpu.l2_bytes / 2))
    passes.read_packed(bill, listed, kept=p.a_listed and form is ROW_LISTS)
    passes.write(bill, p, tiling._replace(cols=width))


def _count(form: Format, bill: Bill, p: Problem, tiling: Tiling) -> None:
    _count_cells(form, bill, p, tiling)
    panels = passes.packed_bytes(PANELS, p, bill.library.itemsize, tiling)
    passes.read_packed(bill, panels, kept=p.b_prepared)
    bill.move("packed", panels * (ceil_div(p.m, tiling.rows) - 1) * (not tiling.by_columns))


def _count_with_blocks(form: Format, bill: Bill, p: Problem, tiling: Tiling) -> None:
    _count_cells(form, bill, p, tiling)
    block = tiling.block_cells * tiling.depth, tiling.cols
    passes.pack_blocks(bill, p, *block, _width(form, bill.library), ceil_div(p.m, tiling.rows))


def _promises(form: Format, p: Problem) -> bool:
    if form is ROW_LISTS:
        return p.a <= 0.35 or p.a_listed
    return (p.a <= 0.9 or p.transposed) and (p.a >= 0.02 or p.k <= 512)


def _variants(form: Format, step: str) -> list[Kernel]:
    tiling, count = functools.partial(_tiling, form), functools.partial(_count, form)
    whole = Kernel("rows", step, tiling, count, lambda p: p.a, form, PANELS, flips=True)
    whole = whole._replace(promises=functools.partial(_promises, form))
    by_blocks = whole._replace(
        step=f"{step}_by_blocks",
        tiling=functools.partial(_block_tiling, form),
        charge=functools.partial(_count_with_blocks, form),
        b_format=NOTHING,
    )
    return [whole._replace(suits=lambda p, policy: not p.is_batch), by_blocks]


VARIANTS = [*_variants(ROW_LISTS, "list_rows"), *_variants(ROW_BITMAPS, "bitmap_rows")]
