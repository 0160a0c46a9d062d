"""The counts of what kernels have in common: reading, packing and writing."""

from typing import NamedTuple

from .._native.loader import Library
from .._operands import formats
from .._operands.formats import Format, Tiling, ceil_div, round_up
from .bill import Bill, outgrows
from .problem import Problem

LINE = 2048  # entries of a row that a pass reads at a time
TASK_ENTRIES = 4096  # the fewest that a packing pass gives to a task
INDEX_BYTES = 2  # beside each value of a list
STAGED_ROWS = 32  # that a transposed result is written at a time, if its tiles are so high
HIDING_USES = 8  # of a vector of B, that take about as long as fetching it
HELD_L2S = 2  # a packed form that would fill more is read from L3, whoever wrote it
BYPASS_CACHE_BYTES = 8 << 20  # a result this large would only push the operands out of the cache


class Side(NamedTuple):
    """An operand, as a pass reads it."""

    rows: int
    cols: int
    by_rows: bool
    entry: float  # its size, as a share of what the product computes in
    plain: bool
    cold: bool = False

    def transposed(self) -> "Side":
        return Side(self.cols, self.rows, not self.by_rows, *self[3:])


def side_a(p: Problem) -> Side:
    return Side(p.m, p.k, p.a_by_rows, p.a_bytes, p.a_plain, p.a_cold)


def side_b(p: Problem) -> Side:
    return Side(p.k, p.n, p.b_by_rows, p.b_bytes, p.b_plain, p.b_cold)


def read(bill: Bill, x: Side, width: int = LINE, times: float = 1, height: int = 0) -> None:
    """Its rows, `width` entries at a time. A column-major one is turned `height` rows at a time."""
    library, lanes = bill.library, bill.library.lanes
    across, vectors = ceil_div(x.cols, width), ceil_div(x.cols, lanes)
    rows, entries = times * x.rows, times * x.rows * x.cols
    if x.by_rows:
        runs = rows * across if across > 1 else 0
        bill.add("read", lines=rows * across, ends=rows * bool(x.cols % lanes))
    else:
        down = ceil_div(x.rows, height or library.band)
        columns, squares = times * vectors * lanes * down, times * round_up(x.rows, lanes) * vectors
        runs = columns if down > 1 else 0
        if height:
            bill.add("read", turned_directly=squares, columns=columns)
        else:
            ends = times * vectors * lanes * bool(x.rows % lanes)
            bill.add("read", turned=squares, columns=columns, lines=rows * across, ends=ends)
    if x.entry < 1:
        bill.add("read", widened=rows * vectors)
    elif not x.plain:
        bill.add("read", masked=rows * vectors)
    bill.move("loads", entries * x.entry * library.itemsize, runs, cold=x.cold)


def pack_blocks(bill: Bill, p: Problem, depth: int, width: int, panel: int, times: int = 1) -> None:
    """Copying B into panels, a block at a time."""
    is_direct = p.b_plain and p.n >= panel and p.k >= bill.library.lanes
    read(bill, side_b(p), width, times, depth * is_direct)
    vectors = times * p.k * round_up(p.n, panel) / bill.library.lanes
    bill.add("blocks", vectors=vectors, ends=times * p.k * bool(p.n % panel))
    # The next block is fetched while this one is used, which takes few rows no time.
    exposed = times / (1 + p.a * p.m / times / HIDING_USES)
    bill.move("exposed", exposed * p.k * p.n * p.b_bytes * bill.library.itemsize, cold=p.b_cold)


def packed_bytes(form: Format, p: Problem, itemsize: int, tiling: Tiling) -> float:
    """What a pass fills of a form's room."""
    if form is formats.NOTHING:
        return 0
    if form is formats.ROW_GROUPS:
        return p.m * p.k * itemsize
    if form is formats.ROW_BITMAPS:
        return p.m * p.k * (p.a * itemsize + 1 / 8)
    if form is formats.LIVE_VECTORS:
        return p.b * p.k * p.n * itemsize
    if form in (formats.PANELS, formats.PATTERNS):
        return p.k * round_up(p.n, tiling.cols) * itemsize
    return p.a * p.m * p.k * (itemsize + INDEX_BYTES)


def _leave(bill: Bill, nbytes: float, readers: int = 1) -> None:
    """A packed form, of which so many cores read each line. Every further reader takes a small
    form from its writers' caches, and gives it back at the next call."""
    held = 1 - outgrows(nbytes, HELD_L2S * bill.policy.cpu.l2_bytes)
    crossings = 1 + 2 * (readers - 1) * held
    bill.move("stores", nbytes)
    bill.add("team", handed_bytes=crossings * nbytes * (1 - 1 / bill.threads))


def read_packed(bill: Bill, nbytes: float, *, kept: bool) -> None:
    """Tuning sees only forms that were just packed. A kept one is read as an operand is, too."""
    bill.move("packed", nbytes, cold=kept)
    if kept:
        bill.move("loads", nbytes, cold=True)


def pack_a(bill: Bill, form: Format, p: Problem, tiling: Tiling) -> None:
    library, x = bill.library, side_a(p)
    bill.step(ceil_div(p.m * p.k, TASK_ENTRIES))
    vectors, entries = p.m * ceil_div(p.k, library.lanes), p.a * p.m * p.k
    if form is formats.ROW_GROUPS:
        rows = round_up(p.m, library.group_rows)
        if p.a_by_rows:
            read(bill, x)
            whole, rest = divmod(p.k, library.lanes)
            bill.add("row_groups", turned=rows * whole, singles=rows * rest)
        else:
            read(bill, x.transposed(), 8 * library.group_rows)
            bill.add("row_groups", copied=rows * p.k / library.lanes)
    elif form is formats.COLUMN_LISTS:
        lists = p.k * ceil_div(p.m, tiling.rows)
        if p.a_by_rows:
            read(bill, x, tiling.depth)
            bill.add("column_lists", vectors=vectors, scattered=entries, moved=lists)
        else:
            read(bill, x.transposed(), tiling.rows)
            bill.add("column_lists", vectors=vectors, listed=entries, lists=lists)
    else:
        read(bill, x)
        lists = p.m * ceil_div(p.k, tiling.depth)
        if form is formats.ROW_BITMAPS:
            bill.add("row_bitmaps", vectors=vectors, lists=lists)
        else:
            bill.add("row_lists", vectors=vectors, entries=entries, lists=lists)
    _leave(bill, packed_bytes(form, p, library.itemsize, tiling))


def pack_b(bill: Bill, form: Format, p: Problem, tiling: Tiling) -> None:
    library = bill.library
    bill.step(ceil_div(p.k * p.n, TASK_ENTRIES))
    if form is formats.LIVE_VECTORS:
        read(bill, side_b(p))
        vectors = p.k * ceil_div(p.n, library.lanes)
        unknown = p.k * ceil_div(p.n, LINE) * (p.b < 1)
        bill.add("live_vectors", vectors=vectors, live=p.b * vectors, rows=p.k, unknown=unknown)
    else:
        pack_blocks(bill, p, library.band, LINE, tiling.cols)
    readers = 1 if tiling.by_columns else min(bill.threads, ceil_div(p.m, tiling.rows))
    _leave(bill, packed_bytes(form, p, library.itemsize, tiling), readers)


def bypasses_cache(p: Problem, library: Library) -> bool:
    """Whether the result's stores do, which takes rows of whole cache lines."""
    is_large = p.m * p.n * library.itemsize >= BYPASS_CACHE_BYTES
    return is_large and (p.m if p.transposed else p.n) % library.line_cols == 0


def write(bill: Bill, p: Problem, tiling: Tiling, slab: int = 0) -> None:
    """The result, a tile at a time, once for each slab of so many depths."""
    library, lanes, slabs = bill.library, bill.library.lanes, ceil_div(p.k, slab or p.slab)
    vectors, across = ceil_div(p.n, lanes), ceil_div(p.n, tiling.cols)
    if p.transposed and p.m > 1:
        staged = min(STAGED_ROWS, tiling.rows)
        whole, rest = divmod(p.m, staged)
        runs = slabs * p.n * ceil_div(p.m, staged)
        turned = slabs * (whole * round_up(staged, lanes) + round_up(rest, lanes)) * vectors
        bill.add("write", turned=turned, columns=runs, singles=(slabs - 1) * p.m * p.n)
        bill.add("write", ends=slabs * p.n * (whole * bool(staged % lanes) + bool(rest % lanes)))
        runs *= p.m > staged
    else:
        runs = slabs * p.m * across
        bill.add("write", vectors=slabs * p.m * vectors, lines=runs)
        bill.add("write", ends=slabs * p.m * bool(p.n % lanes))
        runs *= across > 1
    if bypasses_cache(p, library):
        bill.add("write", streamed=slabs * p.m * p.n * library.itemsize, streamed_runs=runs)
    else:
        bill.move("stores", slabs * p.m * p.n * library.itemsize, runs)
