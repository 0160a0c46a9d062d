"""The cost model: nanoseconds of one core, for each way to multiply.

A cost is a few counts (multiply-adds, lists started, bytes moved) times prices that were fitted
on Zen 3 and Zen 4 cores. Only their ratios matter. `mmm bench planner` shows how well they choose.
"""

from typing import NamedTuple

from .._formats import Tiling, ceil_div, round_up
from .problem import Machine, Problem


class Prices(NamedTuple):
    """Per vector of a back end."""

    in_registers: float  # a multiply-add whose sum and vector stay in registers
    from_l1: float  # one that loads its vector
    from_l2: float
    stored: float  # one that loads and stores its sum
    transpose: float
    test: float  # finding its non-zeros


PRICES = {
    "avx512": Prices(0.33, 0.45, 0.65, 0.85, 1.5, 0.8),
    "avx2": Prices(0.23, 0.27, 0.42, 0.65, 0.8, 0.6),
    "generic": Prices(0.38, 0.33, 0.36, 0.68, 0.5, 0.6),
}
BLAS_PER_BYTE = {64: 0.0058, 32: 0.0062, 16: 0.0125}  # of multiply-adds, by the CPU's vector size
DOUBLED_FMA = 0.6  # what a second 512-bit unit leaves of the time of code that runs at peak
MOVE_PER_BYTE = 0.05  # reading or writing memory
LIST = 7.0  # starting a loop of unknown length: one mispredicted branch
LISTED = 1.3  # adding a non-zero to the list of its row
SCATTERED = 4.0  # or to that of its column
PASSED_VECTOR = 2.0  # fetching a packed vector of B from another core's cache or from L3
CALL = 6.0  # an indirect call of the paper's method


def _vectors(p: Problem, machine: Machine) -> int:
    return ceil_div(p.n, machine.library.lanes)


def _move(machine: Machine, entries: float) -> float:
    return entries * machine.library.itemsize * MOVE_PER_BYTE


def _scan(machine: Machine, entries: float, *, transpose: bool) -> float:
    per_vector = PRICES[machine.library.backend].transpose * transpose
    return _move(machine, entries * (1 + transpose)) + per_vector * entries / machine.library.lanes


def _list_a(p: Problem, machine: Machine, per_entry: float, *, transpose: bool) -> float:
    tests = PRICES[machine.library.backend].test / machine.library.lanes
    return _scan(machine, p.m * p.k, transpose=transpose) + p.m * p.k * (tests + p.a * per_entry)


def _pack_b(p: Problem, machine: Machine, live: float) -> float:
    """Packing B, if it is not prepared, and reading the packed form back."""
    packed = _move(machine, live * p.k * p.n)
    if p.b_prepared:
        return 1.5 * packed
    return _scan(machine, p.k * p.n, transpose=not p.b_by_rows) + 4 * packed


def _write(p: Problem, machine: Machine) -> float:
    return _move(machine, 2 * p.m * p.n * ceil_div(p.k, p.slab))


def dense(p: Problem, machine: Machine) -> float:
    per_byte = BLAS_PER_BYTE[machine.blas_bytes] * (DOUBLED_FMA if machine.doubled_fma else 1)
    multiply = p.m * p.k * p.n * machine.library.itemsize * per_byte
    passes = 1 if min(p.m, p.n) == 1 else 3  # BLAS packs its operands, but not for a vector
    a_passes, b_passes = passes + 4 * (not p.a_plain), passes + 4 * (not p.b_plain)
    return multiply + _move(machine, a_passes * p.m * p.k + b_passes * p.k * p.n + 2 * p.m * p.n)


def pattern(p: Problem, machine: Machine, tiling: Tiling) -> float:
    per_vector = CALL / (8 * p.base) + p.b * PRICES[machine.library.backend].stored
    vectors = round_up(p.n, tiling.cols) / machine.library.lanes
    scan = _list_a(p, machine, LISTED, transpose=not p.a_by_rows)
    return p.a * p.m * p.k * vectors * per_vector + scan + _pack_b(p, machine, 1)


def strips(p: Problem, machine: Machine, tiling: Tiling) -> float:
    pairs = p.b * p.k * _vectors(p, machine) * ceil_div(p.m, tiling.rows)
    length = p.a * min(p.m, tiling.rows) + 1.5
    multiply = pairs * (length * PRICES[machine.library.backend].stored + LIST + PASSED_VECTOR)
    scan = _list_a(p, machine, SCATTERED if p.a_by_rows else LISTED, transpose=False)
    return multiply + scan + _pack_b(p, machine, p.b) + _write(p, machine)


def rows(p: Problem, machine: Machine, tiling: Tiling) -> float:
    prices = PRICES[machine.library.backend]
    in_l1 = min(1, machine.l1_bytes / (tiling.depth * tiling.cols * machine.library.itemsize))
    price = in_l1 * prices.from_l1 + (1 - in_l1) * prices.from_l2
    per_term = price * tiling.cols / machine.library.lanes
    per_row = p.a * p.k * per_term + ceil_div(p.k, tiling.depth) * LIST
    multiply = p.m * ceil_div(p.n, tiling.cols) * per_row
    scan = _list_a(p, machine, LISTED, transpose=not p.a_by_rows)
    return multiply + scan + _pack_b(p, machine, 1) + _write(p, machine)


def tiles(p: Problem, machine: Machine, tiling: Tiling) -> float:
    library = machine.library
    price = PRICES[library.backend].in_registers
    if machine.doubled_fma and library.vector_bytes == 64:
        price *= DOUBLED_FMA
    live = p.b * p.k * _vectors(p, machine)
    multiply = live * p.kept_tiles * round_up(p.m, library.group_rows) * price
    scan = _scan(machine, p.m * p.k, transpose=p.a_by_rows) + _move(machine, p.m * p.k)
    register_tiles = ceil_div(p.m, library.group_rows) * _vectors(p, machine) * p.kept_tiles
    multiply += register_tiles * ceil_div(p.k, tiling.depth) * 3 * LIST
    listing = live * ceil_div(p.m, tiling.rows) * PASSED_VECTOR
    return multiply + listing + scan + _pack_b(p, machine, p.b) + _write(p, machine)


def stream(p: Problem, machine: Machine, tiling: Tiling) -> float:
    prices = PRICES[machine.library.backend]
    passes = ceil_div(p.m, tiling.rows)
    live = min(p.depths, 1 - (1 - p.a) ** tiling.rows) if p.b_by_rows else 1
    if tiling.rows > 4 and p.a * tiling.rows > 0.4 * live * round_up(tiling.rows, 4):
        per_vector = round_up(p.m, 4) * live * (1 + 12 / tiling.depth) * prices.in_registers
    else:
        per_vector = p.m * (p.a + 3 * live / tiling.depth) * prices.from_l2
    read_b = 1.5 * passes * _scan(machine, live * p.k * p.n, transpose=not p.b_by_rows)
    across = ceil_div(p.n, tiling.cols)
    read_a = across * _list_a(p, machine, LISTED, transpose=not p.a_by_rows)
    return per_vector * p.k * _vectors(p, machine) + read_a + read_b + _write(p, machine)


def dots(p: Problem, machine: Machine, tiling: Tiling, ordered: bool = True) -> float:
    prices, lanes = PRICES[machine.library.backend], machine.library.lanes
    price, padding = (prices.transpose, lanes / 2) if ordered else (prices.from_l2, 2)
    across = ceil_div(p.n, tiling.cols)
    multiply = p.m * (p.kept * p.n + across * padding) * p.k / lanes * price
    read_a = across * _scan(machine, p.m * p.k, transpose=not p.a_by_rows)
    read_b = ceil_div(p.m, tiling.rows) * _scan(machine, p.k * p.n, transpose=p.b_by_rows)
    return multiply + read_a + read_b + p.m * p.n + _write(p, machine)


def unordered_dots(p: Problem, machine: Machine, tiling: Tiling) -> float:
    return dots(p, machine, tiling, ordered=False)


def find_live_depths(p: Problem, machine: Machine) -> float:
    """Scanning A for its dead columns, and gathering the others."""
    return _move(machine, p.m * p.k) + 0.4 * p.depths * p.m * p.k + 20_000
