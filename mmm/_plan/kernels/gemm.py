"""Gemm: a dense product that reads its operands through their masks and storages."""

import math

from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import prices
from ..problem import Kernel, Problem
from ..tiling import even

DEPTH_BYTES = 1024  # of a row of A; enough that loading and storing the sums does not show
TALLEST = 768  # rows that share a packed block of B, and whose sums still come from L3 in time
PER_BYTE_OF_BLAS = 1.05  # its multiply-adds, where both use the same vectors
SHORT_RUNS = 1.7  # what reading B costs, a block's width at a time


def _tiling(p: Problem, policy: Policy) -> Tiling:
    library = policy.library
    unit = library.gemm_rows, max(library.gemm_cols, library.line_cols)
    widest = policy.cpu.l2_bytes // 2 // DEPTH_BYTES  # the block of B fills half of L2
    rows = even(p.m, TALLEST, unit[0])
    # Every task packs B for itself, so cut the columns first, into equal shares.
    across = ceil_div(p.n, widest)
    across = round_up(across, policy.threads // math.gcd(policy.threads, ceil_div(p.m, rows)))
    cols = round_up(ceil_div(p.n, across), unit[1])
    down = ceil_div(policy.threads, ceil_div(p.n, cols))
    rows = even(p.m, min(rows, ceil_div(p.m, down) + unit[0] - 1), unit[0])
    return Tiling(rows, even(p.k, DEPTH_BYTES // library.itemsize, library.lanes), cols)


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    library = policy.library
    per_byte = prices.BLAS_PER_BYTE[library.vector_bytes] * prices.at_peak(
        policy, library.vector_bytes
    )
    terms = round_up(p.m, 2) * p.k * round_up(p.n, library.gemm_cols)
    read_a = ceil_div(p.n, tiling.cols) * prices.scan(
        p, policy, p.m * p.k, transpose=not p.a_by_rows
    )
    read_b = SHORT_RUNS * ceil_div(p.m, tiling.rows) * prices.read_b(p, policy)
    multiply = terms * library.itemsize * per_byte * PER_BYTE_OF_BLAS
    return multiply + read_a / 2 + read_b + prices.write(p, policy, tiling)


VARIANTS = [Kernel("gemm", "gemm", _tiling, _price, lambda p: 1)]
