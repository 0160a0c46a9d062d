"""Gemv: stream for a few rows, over B in its own storage."""

from ..._native.abi import SCALE_RUN
from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
from ..problem import Kernel, Problem, Role
from .stream import passes_dead_depths

MOST_ROWS = 16  # past which widening B again for every four rows costs more than packing it
SUM_BYTES = 16 << 10  # half of L1
NARROWEST = 512  # columns; shorter runs of B are slow to fetch, so the sums then go to L2
ROWS_TOGETHER = 4  # that share a widened vector
MORE_ROWS = 1.35  # what multiplying costs beyond those, with short runs of B that are read again


def _tiling(p: Problem, policy: Policy) -> Tiling:
    widest = max(SUM_BYTES // (p.m * policy.library.itemsize), NARROWEST)
    # The same number of tasks for each thread.
    tasks = round_up(ceil_div(p.n, widest), policy.threads)
    return Tiling(p.m, p.k, round_up(ceil_div(p.n, tasks), SCALE_RUN))


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    live = p.k * min(p.depths, 1 - (1 - p.a) ** p.m)
    widen = (p.b_bytes < 1) * prices.WIDENED / 2 * ceil_div(p.m, ROWS_TOGETHER)
    multiply = live * prices.vectors(p, policy) * (p.m * vector_prices(policy).in_registers + widen)
    multiply *= MORE_ROWS if p.m > ROWS_TOGETHER else 1
    read_a = ceil_div(p.n, tiling.cols) * prices.list_a(p, policy, prices.LISTED, transpose=False)
    return (
        multiply
        + prices.move(p, policy, live * p.n * p.b_bytes)
        + read_a
        + prices.write(p, policy, tiling)
    )


def _suits(p: Problem, policy: Policy) -> bool:
    return p.b_in_place and p.m <= MOST_ROWS


VARIANTS = [
    Kernel(
        "stream",
        "gemv",
        _tiling,
        _price,
        lambda p: p.a,
        suits=_suits,
        flips=True,
        passes_dead_depths=passes_dead_depths,
        role=Role.FEW_ROWS_BY_ROWS,
    )
]
