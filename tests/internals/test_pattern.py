"""The parts of the paper's method."""

import re

import numpy as np
import pytest
from helpers import assert_equal, integers, needs, run

import mmm
from mmm._native.loader import library_path
from mmm._operands.operand import Operand, Product
from mmm._plan.problem import Problem
from mmm._plan.route import find_route
from mmm._plan.schedule import one_kernel
from mmm._run.build import build
from mmm._settings.policy import resolve


@pytest.mark.parametrize("base", [1, 2, 4])
def test_all_256_functions_at_each_base(dtype, lanes, rng, base):
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).repeat(base * lanes, 1)
    a, b = integers(rng, (9, 256), dtype), integers(rng, bits.shape, dtype) * bits
    policy, c = resolve(dtype.itemsize, "pattern"), np.full((9, b.shape[1]), np.nan, dtype)
    schedule = one_kernel(Problem(9, 256, b.shape[1], base=base), policy)
    assert schedule.parts[0].choice.tiling.base == base
    product = Product(Operand(a), Operand(b))
    build(schedule, product, Operand(c), policy).run(*product.addresses(c))
    assert_equal(c, a @ b)


@pytest.mark.parametrize("base", [2, 4])
def test_the_base_follows_the_runs_in_b(dtype, lanes, rng, base):
    a, b = integers(rng, (600, 600), dtype), integers(rng, (600, 1024), dtype, 0.3, base * lanes)
    route = find_route(Product(Operand(a), Operand(b)), resolve(dtype.itemsize, "pattern"))
    assert route.schedule.parts[0].choice.tiling.base == base


@needs("objdump")
@pytest.mark.release
def test_the_code_table_has_no_branch(backend):
    listing = run("objdump", "-dC", "--no-show-raw-insn", library_path(backend, 4)).stdout
    functions = re.findall(r"<void mmm::patterns::update<.*?>:\n(.*?)\n\n", listing, re.S)
    assert len(functions) >= 3 * 255
    assert not re.search(r"\t(j\w+|call|b\.\w+|cbn?z) ", "\n".join(functions))


def test_prepared_patterns_are_the_papers_table(dtype, lanes):
    b = np.zeros((3, 9 * lanes + 1), dtype)
    b[0, [0, 3 * lanes + 1]], b[1, -1], b[2, 7 * lanes], b[2, 0] = 1, np.nan, 2, -0.0
    patterns = mmm.prepare(b).patterns
    assert patterns.tolist() == [[0b1001, 0], [0, 0b10], [0b1000_0000, 0]]
    assert patterns.dtype == np.uint8
    assert not patterns.flags.writeable
