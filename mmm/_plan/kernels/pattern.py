"""The paper's method, in its own square blocks. It never wins, so "auto" leaves it out."""

from ..._operands.formats import BLOCKED_ROWS, PATTERNS, Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill
from ..problem import Kernel, Problem
from ..tiling import even

RUNS = 8  # of vectors in a pattern: the bits of a byte


def _tiling(p: Problem, policy: Policy) -> Tiling:
    block = policy.library.block
    rows = even(p.m, min(block, p.m * ceil_div(p.n, block) // policy.threads), RUNS)
    return Tiling(rows, block, max(block, RUNS * p.base * policy.library.lanes), p.base)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    vectors = p.a * p.m * p.k * round_up(p.n, tiling.cols) / bill.library.lanes
    bill.add("pattern", calls=vectors / (RUNS * p.base), terms=vectors * p.b)
    passes.write(bill, p, tiling)


_KERNEL = Kernel("pattern", "pattern", _tiling, _count, lambda p: p.a * p.b, BLOCKED_ROWS, PATTERNS)
VARIANTS = [_KERNEL._replace(suits=lambda p, policy: policy.method != "auto")]
