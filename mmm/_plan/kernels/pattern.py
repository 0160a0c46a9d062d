"""The paper's method, in its own square blocks. It never wins, so "auto" leaves it out."""

from ..._operands.formats import BLOCKED_ROWS, PATTERNS, Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import prices
from ..prices import vector_prices
from ..problem import Kernel, Problem
from ..tiling import even

CALL = 6.0  # nanoseconds for an indirect call that cannot be predicted
RUNS = 8  # of vectors in a pattern: the bits of a byte


def _tiling(p: Problem, policy: Policy) -> Tiling:
    block = policy.library.block
    rows = even(p.m, min(block, p.m * ceil_div(p.n, block) // policy.threads), RUNS)
    return Tiling(rows, block, max(block, RUNS * p.base * policy.library.lanes), p.base)


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    per_vector = CALL / (RUNS * p.base) + p.b * vector_prices(policy).stored
    vectors = round_up(p.n, tiling.cols) / policy.library.lanes
    scan = prices.list_a(p, policy, prices.LISTED, transpose=not p.a_by_rows)
    return p.a * p.m * p.k * vectors * per_vector + scan + prices.pack_b(p, policy, 1)


_KERNEL = Kernel("pattern", "pattern", _tiling, _price, lambda p: p.a * p.b, BLOCKED_ROWS, PATTERNS)
VARIANTS = [_KERNEL._replace(suits=lambda p, policy: policy.method != "auto")]
