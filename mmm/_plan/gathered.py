"""Plans a gathered product without a look at its index, so that one program serves any.

Each matrix may meet any number of rows. So there is a plan for one row, for two, for four and so
on, each for one thread, and native code shares the batches out by those plans' prices.
"""

import math
from typing import NamedTuple

from .._native.abi import MAX_PLANS, SCALE_RUN
from .._operands.formats import NOTHING, ceil_div, round_up
from .._operands.gathered import Gathered
from .._settings.policy import Policy
from . import planes
from .kernels import BY_ROLE
from .kernels.gemv import BY_PARTS
from .problem import FEW_ROWS, Problem, Role
from .sample import sample, unsampled
from .schedule import Choice, choose, useful_threads, with_kernel
from .tiling import even

TALLEST = 1 << MAX_PLANS - 1
# Threads share out a batch by columns down to this width, and then by rows down to this height.
NARROWEST_SHARE, LOWEST_SHARE = 256, 16
PACKED_BYTES = 8 << 20  # of B, that a thread holds at a time
UNSAMPLED_TERMS = 1 << 24  # fewer multiply-adds would not repay a sample

# Prices can be wrong, so threads get several tasks each, if those are no shorter than the first of
# these and each has a pick. None is longer than the second, so that Ctrl-C is seen.
TASKS_PER_THREAD, TASK_NANOSECONDS = 8, (400_000, 20_000_000)


class Densities(NamedTuple):
    """As in a Problem."""

    a: float = 1
    depths: float = 1
    b: float = 1


class Plan(NamedTuple):
    height: int  # the most rows
    width: int  # and columns
    choice: Choice


class Plans(NamedTuple):
    by_height: list[Plan]
    threads: int
    tasks: int


def _coarse(share: float) -> float:
    """Each new density costs all the plans, and a batch's own is not the sample's anyway."""
    return math.pow(2, round(2 * math.log2(share)) / 2)


def find_densities(gathered: Gathered, policy: Policy) -> Densities:
    """Of B's matrices, it looks at one that is picked."""
    picks, (matrices, k, n) = len(gathered.picks), gathered.stack.shape
    if gathered.is_short or picks * k * n < UNSAMPLED_TERMS:
        return Densities()
    picked = min(max(int(gathered.picks.max()), 0), matrices - 1)
    p = sample(gathered.product(picked), policy.library).problem
    return Densities(_coarse(p.a), _coarse(p.depths), _coarse(p.b))


def _choose(p: Problem, policy: Policy) -> Choice:
    few_rows = BY_ROLE[Role.FEW_ROWS_BY_ROWS]
    if not (policy.method == "auto" and p.m <= FEW_ROWS and p.b_in_place):
        return choose(p, policy)
    choice = choose(p, policy.replace(method=few_rows.name))
    may_stream = policy.any_order and policy.library.has_step(BY_PARTS.step)
    return with_kernel(BY_PARTS, p, policy) if may_stream and choice.kernel is few_rows else choice


def _plan(p: Problem, choice: Choice, policy: Policy) -> Plan:
    assert choice.kernel is not None
    if choice.kernel.b_format is NOTHING:
        return Plan(p.m, p.n, choice)
    widest = PACKED_BYTES // (p.slab * policy.library.itemsize)
    return Plan(p.m, min(p.n, even(p.n, widest, SCALE_RUN)), choice)


def make_plans(gathered: Gathered, densities: Densities, policy: Policy) -> Plans:
    product = gathered.product()
    picks, matrices, n = len(gathered.picks), len(gathered.stack), product.b.shape[1]
    by_planes = gathered.is_short and product.b.is_planes_as_stored
    share = max(picks * ceil_div(n, NARROWEST_SHARE) // policy.threads, LOWEST_SHARE)
    tallest = min(picks, FEW_ROWS if gathered.is_short else min(share, TALLEST))

    problem = unsampled(product, policy.library)._replace(**densities._asdict())
    problem = problem._replace(is_batch=True, b_cold=True)
    alone, plans = policy.replace(threads=1, use_blas=False), []
    for doublings in range((tallest - 1).bit_length() + 1):
        p = problem._replace(m=min(1 << doublings, tallest))
        choice = with_kernel(planes.KERNEL, p, alone) if by_planes else _choose(p, alone)
        plans.append(_plan(p, choice, policy))

    # As if the picks fell evenly, which costs most.
    height = min(ceil_div(picks, matrices), tallest)
    typical = next(plan for plan in plans if plan.height >= height)
    total = typical.choice.nanoseconds * picks / height
    threads = useful_threads(total, policy)
    most, fewest = (math.ceil(total / each) for each in TASK_NANOSECONDS)
    wanted = min(most, TASKS_PER_THREAD * threads, picks) if threads > 1 else 1
    return Plans(plans, threads, round_up(max(wanted, fewest), threads))
