"""Times the ways to do a random product, each beside the bill that the planner makes for it.

Timings come in batches, each made in so short a time that a shared machine's load hardly changes.
"""

import dataclasses
import time
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._native import memory
from .._native.abi import Mask
from .._native.backends import BACKENDS
from .._operands.formats import Tiling
from .._operands.lower import Lowered
from .._operands.operand import Operand, Product
from .._plan import blas as blas_counts
from .._plan.bill import Bill
from .._plan.problem import Kernel, Problem
from .._plan.sample import sample, unsampled
from .._plan.schedule import (
    Choice,
    Part,
    Schedule,
    bill_for,
    on_threads,
    useful_threads,
    ways_to_do,
)
from .._run import blas
from .._run.build import build
from .._settings.policy import Policy, resolve
from .._settings.prices import Table, built_in_prices
from .products import RandomProducts

PROBES = 2048  # of a sample that is as good as the truth
# A way is left out if it seems to take this many times the best one's time, and longer than the
# second; but not always, since that may be a wrong price.
HOPELESS, QUICK_NANOSECONDS, SECOND_CHANCE = 3, 200_000, 0.1
TURN_NANOSECONDS, MOST_CALLS = 300_000, 8  # after two calls, either ends a way's timing
BLAS_PRODUCTS = 8  # in a batch
# A matrix takes dozens of calls to settle in a shared L3, and its product with a vector then takes
# half the time. The kernels have had those calls from each other.
SETTLING_CALLS, SETTLING_NANOSECONDS = 32, 4_000_000


class Timing(NamedTuple):
    bill: Bill
    nanoseconds: float


def _time(call: Callable[[], object]) -> float:
    """The best of a few calls in a row, of which the first only warms the caches."""
    call()
    times: list[int] = []
    while len(times) < 2 or (len(times) < MOST_CALLS and sum(times) < TURN_NANOSECONDS):
        start = time.perf_counter_ns()
        call()
        times.append(time.perf_counter_ns() - start)
    return min(times)


def _some_threads(products: RandomProducts, most: int) -> int:
    """Mostly all, since most calls take all."""
    return most if products.chance(0.7) else int(most ** products.rng.random())


def _policy(products: RandomProducts, dtype: str, backend: str) -> Policy:
    policy = resolve(np.dtype(dtype).itemsize, "auto", backend, None, False)
    return policy.replace(threads=_some_threads(products, policy.threads))


def _or_free(table: Table) -> Table:
    """A count that is new has no price yet."""
    groups = {group: defaultdict(float, own) for group, own in table.items()}
    return defaultdict(lambda: defaultdict(float), groups)


def _run(choice: Choice, product: Product, policy: Policy) -> Callable[[], object]:
    m, _, n = product.sizes
    dtype, whole = np.dtype(f"f{policy.library.itemsize}"), Part(choice, ((0, m),))
    c = memory.empty((m, n), dtype)
    program = build(Schedule((whole,)), product, Operand(c), policy)
    if not program.steps:
        return lambda: blas.small_product(product.a.array, product.b.array, None, policy.threads)
    a, b, _, *others = product.addresses(c)

    def run() -> object:
        c = memory.empty((m, n), dtype)
        return program.run(a, b, memory.address(c), *others)

    return run


def _ways(p: Problem, policy: Policy, products: RandomProducts) -> list[tuple[Kernel, Problem]]:
    ways = ways_to_do(p, policy.replace(any_order=True))
    for method in ("dots", "pattern"):  # which a plain product gets only if it asks
        ways += ways_to_do(p, policy.replace(method=method))[:1] * products.chance(0.3)
    return ways


def time_kernels(products: RandomProducts, backend: str, longest: float) -> list[Timing]:
    """Of the ways that seem to take no more than so many nanoseconds."""
    recipe, known = products.recipe(), built_in_prices(backend)
    a, b = products.operands(recipe, BACKENDS[backend].vector_bytes)
    if recipe.dtype == "float32" and products.chance(0.12):
        b = b.astype(np.float16)
    mask = Lowered(Mask.THRESHOLD, value=0.0) if products.chance(0.08) else None
    product, policy = (
        Product(Operand(a, mask), Operand(b)),
        _policy(products, recipe.dtype, backend),
    )
    policy = policy.replace(prices=dataclasses.replace(known, native=_or_free(known.native)))

    ways = _ways(sample(product, policy.library, PROBES).problem, policy, products)
    alone = [on_threads(*way, policy, 1).nanoseconds for way in ways]
    timings = []
    for (kernel, p), guess in zip(ways, alone, strict=True):
        is_hopeless = guess > max(HOPELESS * min(alone), QUICK_NANOSECONDS)
        if guess > longest or (is_hopeless and not products.chance(SECOND_CHANCE)):
            continue
        threads = min(policy.threads, 2 * useful_threads(guess or longest, policy))
        choice = on_threads(kernel, p, policy, threads)
        bill = bill_for(kernel, p, policy.replace(threads=threads), choice.tiling)
        timings.append(Timing(bill, _time(_run(choice, product, policy))))
    return timings


def time_blas(products: RandomProducts, longest: float) -> list[Timing]:
    return [x for _ in range(BLAS_PRODUCTS) if (x := _time_in_blas(products, longest))]


def _time_in_blas(products: RandomProducts, longest: float) -> Timing | None:
    recipe, wants_vector = products.recipe(), products.chance(0.2)
    while wants_vector and min(recipe.sizes[::2]) > 1:  # which few are, and BLAS treats apart
        recipe = products.recipe()
    a, b = products.dense_operands(recipe)
    if len(a) <= 4 * b.shape[1] and len(a) < 2048 and products.chance(0.08):
        b = a.T
    policy = _policy(products, recipe.dtype, "auto")
    product = Product(Operand(a), Operand(b))
    p = unsampled(product, policy.library)
    bill = blas_counts.count(p, policy)
    guess = bill.nanoseconds(_or_free(built_in_prices(policy.library.backend).blas))
    if guess > longest:
        return None
    call = _run(Choice(None, Tiling(*p[:3]), policy.threads, 0), product, policy)
    if min(p.m, p.n) == 1:
        for _ in range(min(SETTLING_CALLS, int(SETTLING_NANOSECONDS / max(guess, 1)))):
            call()
    return Timing(bill, _time(call))
