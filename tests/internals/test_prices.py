"""Bills, the built-in prices, and the fitter."""

import numpy as np
import pytest

from mmm._native.backends import BACKENDS
from mmm._operands.operand import Operand, Product
from mmm._plan import blas
from mmm._plan.sample import unsampled
from mmm._plan.schedule import bill_for, ways_to_do
from mmm._settings import prices
from mmm._settings.policy import resolve
from mmm._tune.built_in import _blend, _like
from mmm._tune.fit import fit
from mmm._tune.measure import Timing
from mmm._tune.products import RandomProducts


def random_problems(count):
    products = RandomProducts(1, (1e5, 1e9))
    for _ in range(count):
        recipe = products.recipe()._replace(dtype="float32")
        policy = resolve(4, threads=int(products.rng.choice([1, 2, 7, 64])))
        p = unsampled(Product(*map(Operand, products.dense_operands(recipe))), policy.library)
        b = 1 - recipe.b.zeros
        p = p._replace(
            a=1 - recipe.a.zeros, b=b, b_entries=b, b_bytes=products.rng.choice([1, 0.5])
        )
        p = p._replace(gram=products.chance(0.1), a_plain=products.chance(0.9))
        yield p, policy.replace(any_order=True)


def bills_of(p, policy):
    ways = ways_to_do(p, policy) + ways_to_do(p, policy.replace(method="pattern"))
    ways += ways_to_do(p, policy.replace(method="dots"))
    return [bill_for(kernel, own, policy, kernel.tiling(own, policy)) for kernel, own in ways]


def names_of(table):
    return {(group, name) for group, own in table.items() for name in own}


def test_every_count_has_a_price_in_every_table_and_no_price_is_spare():
    asked = {"backends": set(), "blas": set()}
    for p, policy in random_problems(300):
        for part, bills in (("backends", bills_of(p, policy)), ("blas", [blas.count(p, policy)])):
            for group, share, counts in (item for bill in bills for item in bill.items):
                assert min(share, *counts.values()) >= 0, (group, counts, p)
                asked[part] |= {(group, name) for name in counts}
    assert prices.built_in()["backends"].keys() == BACKENDS.keys()
    for part, names in asked.items():
        for table in prices.built_in()[part].values():
            assert names_of(table) == names


def test_the_fitter_finds_prices_through_load_and_outliers(rng):
    known = prices.built_in_prices("generic").native
    truth = {
        group: {name: 3 * price * rng.lognormal(0, 0.8) for name, price in own.items()}
        for group, own in known.items()
    }
    batches = [bills_of(*problem) for problem in random_problems(200)]

    def timed(bills):
        noise = rng.lognormal(0, 0.2) * rng.lognormal(0, 0.05, len(bills))
        noise[rng.random(len(bills)) < 0.03] *= 10
        return [Timing(x, x.nanoseconds(truth) * own) for x, own in zip(bills, noise, strict=True)]

    def error(table):
        ratios = [x.nanoseconds(table) / x.nanoseconds(truth) for y in batches[150:] for x in y]
        return np.median(np.abs(np.log(ratios)))

    assert error(fit(list(map(timed, batches[:150])), known)) < 0.06
    assert error(known) > 0.5


def test_a_table_that_was_not_measured_gets_new_counts_in_proportion():
    fitted, old = {"g": {"x": 1, "y": 2, "new": 5}}, {"g": {"x": 2, "y": 4, "gone": 1}}
    assert _like(fitted, old) == {"g": {"x": 2, "y": 4, "new": pytest.approx(10)}}


def test_a_blend_weighs_two_cpus_alike_whatever_their_speed():
    fast = [{"g": {"x": 1, "y": 1, "z": 1}}, {"blas": {"x": 1}}]
    slow = [{"g": {"x": 4, "y": 4, "z": 12}}, {"blas": {"x": 2}}]
    both = [{"g": {"x": 2, "y": 2, "z": 4}}, {"blas": {"x": 1.5}}]
    assert _blend(fast, slow) == _blend(slow, fast) == both
