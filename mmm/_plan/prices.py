"""The cost model: nanoseconds of one core, for each way to multiply.

A cost is a few counts (multiply-adds, lists started, bytes moved) times prices that were fitted
on Zen 1, 3 and 4 cores. Only their ratios matter. `mmm bench planner` shows how well they choose.
"""

from typing import NamedTuple

from .._operands.formats import Tiling, ceil_div
from .._settings.policy import Policy
from .problem import Problem


class Prices(NamedTuple):
    """Per vector of a back end."""

    in_registers: float  # a multiply-add whose sum and vector stay in registers
    from_l1: float  # one that loads its vector
    from_l2: float
    stored: float  # one that loads and stores its sum
    transpose: float
    test: float  # finding its non-zeros


PRICES = {
    "avx512": Prices(0.33, 0.62, 0.72, 1.45, 1.5, 0.8),
    "avx2": Prices(0.23, 0.27, 0.44, 0.65, 0.7, 0.6),
    "generic": Prices(0.38, 0.33, 0.36, 0.68, 0.5, 0.6),
}
BLAS_PER_BYTE = {64: 0.0058, 32: 0.0067, 16: 0.0125}  # of multiply-adds, by the CPU's vector size
DOUBLED_FMA = 0.6  # what a second 512-bit unit leaves of the time of code that runs at peak
MOVE_PER_BYTE = 0.045  # reading or writing memory
CACHED = 0.3  # what is left of that in a small product; weights take turns, so never stay cached
CACHED_BYTES = 4 << 20  # the size of a product that is half cached
STREAMED = 1.15  # what that grows by where a kernel waits for each line
LIST = 4.5  # starting a loop of unknown length: one mispredicted branch
LINE = 10.0  # starting to read or write one row of a tile
SUMMED = 0.5  # setting a vector of sums to zero, and checking it as it is written
TRANSPOSE_PASSES = 0.8  # that reading across the stored direction adds
LISTED = 1.7  # adding a non-zero to the list of its row
SCATTERED = 3.2  # or to that of its column
PASSED_VECTOR = 2.7  # fetching a packed vector of B from another core's cache or from L3
WIDENED = 0.5  # making a vector of floats from narrow storage
GATHERED = 0.4  # reading one entry through a selection
PACKING_PASSES = 3.5  # writing a copy that misses the cache, and reading it back
GRAM = 0.55  # of its multiply-adds, that BLAS does for x @ x.T
TURNED = 2.9  # transposes of each vector, that writing a transposed result is worth
OUTER = 0.8  # an entry of a product with one depth, which numpy makes without BLAS
BLAS_WRITES = 3  # passes over the result
BLAS_PASSES = 2.5  # BLAS reads an operand, packs it and reads that; not so for a vector


def at_peak(policy: Policy, vector_bytes: int) -> float:
    """The factor on a price for code that is bound by its multiply-adds."""
    return DOUBLED_FMA if vector_bytes == 64 and not policy.cpu.splits_512_bits else 1


def vector_prices(policy: Policy) -> Prices:
    return PRICES[policy.library.backend]


def vectors(p: Problem, policy: Policy) -> int:
    return ceil_div(p.n, policy.library.lanes)


def move(p: Problem, policy: Policy, entries: float) -> float:
    itemsize = policy.library.itemsize
    size = (p.k * (p.m + p.n) + p.m * p.n) * itemsize
    missed = 1 if p.b_prepared or p.is_batch or p.b_bytes < 1 else size / (size + CACHED_BYTES)
    return entries * itemsize * MOVE_PER_BYTE * (CACHED + (1 - CACHED) * missed)


def scan(p: Problem, policy: Policy, entries: float, *, transpose: bool) -> float:
    per_vector = vector_prices(policy).transpose * transpose
    return (
        move(p, policy, entries * (1 + TRANSPOSE_PASSES * transpose))
        + per_vector * entries / policy.library.lanes
    )


def list_a(p: Problem, policy: Policy, per_entry: float, *, transpose: bool) -> float:
    tests = vector_prices(policy).test / policy.library.lanes
    return (
        scan(p, policy, p.m * p.k, transpose=transpose)
        + p.m * p.k * (tests + p.a * per_entry)
        + p.m * LINE
    )


def read_b(p: Problem, policy: Policy) -> float:
    """One pass, as rows in the product's dtype."""
    entries = p.k * p.n
    widen = (p.b_bytes < 1) * WIDENED * entries / policy.library.lanes
    return (
        scan(p, policy, entries, transpose=not p.b_by_rows)
        - move(p, policy, entries * (1 - p.b_bytes))
        + widen
        + p.k * LINE
    )


def pack_b(p: Problem, policy: Policy, live: float) -> float:
    """Packing B, if it is not prepared, and reading the packed form back."""
    packed = move(p, policy, live * p.k * p.n)
    if p.b_prepared:
        return STREAMED * packed
    return read_b(p, policy) + PACKING_PASSES * packed


def write(p: Problem, policy: Policy, tiling: Tiling) -> float:
    entries, slabs = p.m * p.n, ceil_div(p.k, p.slab)
    lines = p.m * ceil_div(p.n, tiling.cols) * LINE
    upright = move(p, policy, 2 * entries * slabs) + slabs * (
        lines + p.m * vectors(p, policy) * SUMMED
    )
    if not p.transposed:
        return upright
    turn = TURNED * vector_prices(policy).transpose / policy.library.lanes
    return upright + entries * (slabs * turn + (slabs - 1) * LISTED)


def dense(p: Problem, policy: Policy) -> float:
    widest = policy.blas_vector_bytes
    per_term = policy.library.itemsize * BLAS_PER_BYTE[widest] * at_peak(policy, widest)
    per_term = OUTER if p.k == 1 else per_term * (GRAM if p.gram else 1)
    passes = 1 if min(p.m, p.n) == 1 else BLAS_PASSES
    a, b = (passes + PACKING_PASSES * (not plain) for plain in (p.a_plain, p.b_plain))
    return p.m * p.k * p.n * per_term + move(
        p, policy, (a * p.m + b * p.n) * p.k + BLAS_WRITES * p.m * p.n
    )


def live_depths(p: Problem, policy: Policy) -> float:
    """Scanning A for its dead columns, and gathering the others."""
    return move(p, policy, p.m * p.k) + GATHERED * p.depths * p.m * p.k
