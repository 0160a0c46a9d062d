"""The tile of C that one task computes, for each kernel. Every tiling fits SCRATCH_BYTES."""

from .._formats import BAND, BLOCK, LIST_ROWS, Tiling, ceil_div, round_up
from .problem import Machine, Problem

SCRATCH_BYTES = 2 << 20

# With several tasks each, threads finish together even if one is slowed.
TASKS_PER_THREAD = 4


def _even(total: int, largest: int, unit: int) -> int:
    """A multiple of `unit`, no more than `largest`, that cuts `total` into near-equal parts."""
    return round_up(ceil_div(total, ceil_div(total, max(unit, largest - largest % unit))), unit)


def _share(
    p: Problem, tasks: int, largest: tuple[int, int], smallest: tuple[int, int]
) -> tuple[int, int]:
    """Tile rows and columns, narrowed and then lowered until there are that many tasks."""
    rows = _even(p.m, largest[0], smallest[0])
    across = ceil_div(tasks, ceil_div(p.m, rows))
    cols = _even(p.n, min(largest[1], p.n // across), smallest[1])
    down = ceil_div(tasks, ceil_div(p.n, cols))
    return _even(p.m, min(rows, max(p.m // down, 1)), smallest[0]) if down > 1 else rows, cols


def _tasks(machine: Machine) -> int:
    return 1 if machine.threads == 1 else TASKS_PER_THREAD * machine.threads


def _line_cols(machine: Machine) -> int:
    return 64 // machine.library.itemsize


def pattern(p: Problem, machine: Machine) -> Tiling:
    rows = _even(p.m, min(BLOCK, p.m * ceil_div(p.n, BLOCK) // machine.threads), 8)
    return Tiling(rows, BLOCK, max(BLOCK, 8 * p.base * machine.library.lanes), p.base)


def strips(p: Problem, machine: Machine) -> Tiling:
    # A strip stays in L1. Taller ones make longer lists, over which the cost of starting one
    # spreads; but lists are best packed and read by one thread.
    line = _line_cols(machine)
    own_rows = round_up(ceil_div(p.m, machine.threads), 16)
    tallest = min(machine.l1_bytes // machine.library.vector_bytes, 512)
    tallest = min(tallest, max(own_rows, 128, round(24 / p.a)))
    widest = (8 if machine.l2_bytes >= 512 << 10 else 4) * line  # the sums fill half of L2
    rows, cols = _share(p, _tasks(machine), (tallest, widest), (16, line))
    # The depth is that of a packing task. Short runs of A are slow to read; scratch limits it.
    shared = p.slab * ceil_div(p.m, rows) // machine.threads
    return Tiling(rows, _even(p.slab, min(max(shared, 128), 32 * line), 64), cols)


def rows(p: Problem, machine: Machine) -> Tiling:
    # The part of a panel that fills L1 is fastest, unless lists would be too short to pay for.
    library, width = machine.library, machine.library.panel_cols
    in_l1 = machine.l1_bytes * 7 // 8 // (width * library.itemsize)
    deepest = min(max(in_l1, round(14 / p.a)), 1024)
    height, _ = _share(p, _tasks(machine), (512, width), (LIST_ROWS, width))
    b_outgrows_l3 = p.slab * p.n * library.itemsize > 8 << 20
    return Tiling(height, _even(p.slab, deepest, 16), width, by_columns=b_outgrows_l3)


def tiles(p: Problem, machine: Machine) -> Tiling:
    # A group of A stays in L1, and the live vectors of B fill half of L2.
    library, line = machine.library, _line_cols(machine)
    deep = 2 * BLOCK * library.group_rows * library.itemsize <= machine.l1_bytes * 3 // 4
    depth = 2 * BLOCK if deep and p.b < 0.5 else BLOCK
    column_bytes = depth * (library.itemsize + 4 / library.lanes)
    live = p.b * min(1, 4 * p.kept_tiles)
    widest = int(min(machine.l2_bytes / 2 / live, 1100 << 10) / column_bytes)
    height, cols = _share(
        p, _tasks(machine), (240, min(widest, 32 * line)), (library.group_rows, line)
    )
    return Tiling(height, depth, cols)


def stream(p: Problem, machine: Machine) -> Tiling:
    line = _line_cols(machine)
    if not p.b_by_rows:
        height, cols = _share(p, _tasks(machine), (32, 4 * line), (min(p.m, 32), 4 * line))
        return Tiling(height, BAND, cols)
    # Long runs of B matter more than spare tasks. For a very few rows, memory is the limit, and
    # a group of depths holds about eight non-zeros.
    height, cols = _share(p, machine.threads, (32, 64 * line), (min(p.m, 8), 2 * line))
    depth = BAND if height > 4 else round(8 * max(1, p.depths / max(p.a, 1e-3)))
    return Tiling(height, min(BAND // 2, depth), cols)


def dots(p: Problem, machine: Machine) -> Tiling:
    # Wide tiles give a row enough entries to fill its vectors; their columns fill half of L2.
    # Each tile transposes its part of a row-major B, so those tiles are tall.
    largest = (4096 // machine.library.itemsize, 256) if p.b_by_rows else (256, 512)
    height, cols = _share(p, _tasks(machine), largest, (min(p.m, BAND), BAND))
    room = 256 << 10 if p.b_by_rows else 512 << 10  # what the entries leave of the scratch
    column_bytes = min(machine.l2_bytes // 2, room) // cols
    if height <= BAND and not p.b_by_rows and p.b_plain:
        column_bytes = 8 << 10  # read in place, and hardly twice
    deepest = min(column_bytes // machine.library.itemsize, 2048)
    return Tiling(height, _even(p.k, deepest, 16), cols)
