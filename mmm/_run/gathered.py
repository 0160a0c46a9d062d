"""A gathered product as one program: a step that sorts the picks, and one that multiplies."""

from typing import NamedTuple

import numpy as np

from .._native import abi, cache, steps
from .._native.abi import FOUND_NAN, OVERFLOWED
from .._native.memory import Array, address
from .._native.program import Builder, Program
from .._operands.gathered import Gathered
from .._operands.operand import Operand, Product, Slot
from .._operands.storage import as_numbers
from .._plan.gathered import Plan, Plans, find_densities, make_plans
from .._plan.kernels import BY_ROLE
from .._plan.problem import Role, is_long_sum
from .._plan.schedule import Part
from .._settings.policy import Policy
from .build import SLOTS, Places, add_part
from .product import add_in_blocks, rows_with_nan

INDEX_SLOT, KEEP_SLOT = (abi.slot(len(Slot) + i) for i in range(2))
BATCH_WORDS, PICK_WORDS = 5, 3  # of the table that kernels/pack/batches.h draws


class IndexPlaces(NamedTuple):
    """Where a program finds the index, and has room to sort it."""

    index_at: int
    index_is_real: bool
    table_at: int


def table_bytes(gathered: Gathered, plans: Plans) -> int:
    picks = len(gathered.picks)
    batches = min(picks, len(gathered.stack) + picks // plans.by_height[-1].height)
    return 8 * (1 + PICK_WORDS * picks + BATCH_WORDS * batches)


def _program_of(plan: Plan, product: Product, c: Array, policy: Policy) -> Program:
    """Native code points it at each batch, so these operands only show the layouts."""
    rows, builder = np.zeros(plan.height, np.int64), Builder(policy.library, policy.pool)
    own = product._replace(a=product.a.select(rows), b=product.b.select(cols=np.arange(plan.width)))
    whole, nowhere = Part(plan.choice, ((0, plan.height),)), Places(None, None, None, None)
    add_part(builder, whole, own, Operand(c), policy, nowhere)
    return builder.finish()


def add_gathered(
    builder: Builder,
    gathered: Gathered,
    c: Array,
    plans: Plans,
    policy: Policy,
    places: Places,
    index_places: IndexPlaces,
) -> steps.Gathered:
    """Returns the parameters of the step that multiplies."""
    product = builder.keep(gathered.product()) if gathered.depths else gathered.product()
    (picks, n), matrices = c.shape, len(gathered.stack)
    by_height, bias = plans.by_height, gathered.bias
    *index, table = index_places

    batching = steps.Batching(picks, picks // product.a.shape[0], matrices, *index, len(by_height))
    batching.table, batching.status = table, abi.STATUS_SLOT
    output = product.epilogue.output(Operand(c).native(places.c), places.bias)
    sides = product.a.native(places.a), product.b.native(places.b), output
    step = steps.Gathered(picks, n, *sides, *gathered.strides, 0 if bias is None else bias.itemsize)
    step.tasks, step.table = plans.tasks, table
    for number, plan in enumerate(by_height):
        batching.heights[number], batching.costs[number] = plan.height, plan.choice.nanoseconds
        program = builder.keep(_program_of(plan, product, c, policy))
        step.programs[number], step.widths[number] = program.address, plan.width
        own_bytes = program.native.scratch_bytes + program.native.buffer_bytes
        step.scratch_bytes = max(step.scratch_bytes, own_bytes)
    builder.add_small("batches", batching)
    builder.add("gathered", step, plans.threads)
    return step


def _run(gathered: Gathered, c: Array, policy: Policy) -> int:
    product, densities = gathered.product(), find_densities(gathered, policy)
    kind = densities, len(c), len(gathered.stack), gathered.strides, gathered.is_short
    key = None if gathered.depths else product.key(c, policy, kind)
    mask, program = product.a.mask, cache.SHARED.get(key)
    if program is None:
        builder = Builder(policy.library, policy.pool, len(Slot) + 2)
        plans = make_plans(gathered, densities, policy)
        index_places = IndexPlaces(INDEX_SLOT, False, builder.buffer(table_bytes(gathered, plans)))
        step = add_gathered(builder, gathered, c, plans, policy, SLOTS, index_places)
        step.a.keep = KEEP_SLOT
        program = builder.finish()
        if key:
            cache.SHARED.keep(key, program)
    keep_at = address(mask.keep) if mask else 0
    status: int = program.run(*product.addresses(c), address(gathered.picks), keep_at)
    return status


def _multiply(gathered: Gathered, c: Array, policy: Policy) -> int:
    status = _run(gathered, c, policy)
    if status & FOUND_NAN:  # perhaps of a zero that was multiplied
        again, rows = np.full_like(gathered.picks, -1), rows_with_nan(c)
        again[rows] = gathered.picks[rows]
        exact = policy.replace(method=BY_ROLE[Role.EXACT].step)
        _run(gathered._replace(picks=again, is_short=False), c, exact)
    return status


def multiply_gathered(gathered: Gathered, c: Array, policy: Policy) -> bool:
    """Overwrite the rows of C whose picks are in range, and return whether all are.

    C has contiguous rows of the policy's dtype, and overlaps nothing that is read. No size is 0.
    """
    k = gathered.stack.shape[1]
    if not is_long_sum(k, policy.library.itemsize):
        return not _multiply(gathered, c, policy) & OVERFLOWED

    def block(start: int, stop: int, sums: Array) -> None:
        _multiply(gathered._replace(bias=None, depths=(start, stop)), sums, policy)

    sums, index = np.zeros_like(c), gathered.picks
    add_in_blocks(k, sums, block)
    rows = np.flatnonzero((index >= 0) & (index < len(gathered.stack)))
    c[rows] = sums[rows] + (0 if gathered.bias is None else as_numbers(gathered.bias[index[rows]]))
    return len(rows) == len(c)
