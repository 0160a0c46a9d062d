"""Column dots: dots for a few rows, over the columns of B in their own storage."""

from ..._operands.formats import Tiling
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
from ..problem import UNPACKED_SLAB_DEPTH, Kernel, Problem, Role
from ..tiling import cut

MOST_ROWS = 32  # the bits of a row set
WIDEST = 2048  # columns whose sums and lists stay in L2
SUMMED = 10  # nanoseconds to start an entry, and to add up its lanes


def _tiling(p: Problem, policy: Policy) -> Tiling:
    _, cols = cut(p, policy.threads, (p.m, WIDEST), (p.m, policy.library.band))
    return Tiling(p.m, p.k, cols)


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    own, columns = vector_prices(policy), p.n * (1 - (1 - p.kept) ** p.m)
    per_vector = own.from_l1 if p.kept == 1 else own.from_l2
    multiply = p.m * p.kept * p.n * (p.k / policy.library.lanes * per_vector + SUMMED)
    return max(multiply, prices.move(p, policy, columns * p.k * p.b_bytes)) + prices.write(
        p, policy, tiling
    )


def _suits(p: Problem, policy: Policy) -> bool:
    fits = p.b_columns_in_place and p.m <= MOST_ROWS and p.k <= UNPACKED_SLAB_DEPTH
    return fits and policy.any_order


VARIANTS = [
    Kernel(
        "dots",
        "column_dots",
        _tiling,
        _price,
        lambda p: p.kept,
        suits=_suits,
        role=Role.FEW_ROWS_BY_COLUMNS,
    )
]
