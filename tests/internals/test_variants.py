"""A method has several steps, of which prices pick one. Here each is made to run."""

import functools
import itertools

import numpy as np
import pytest
from helpers import (
    ROWS_STEPS,
    assert_equal,
    by_step,
    by_the_zero_rule,
    guarded,
    integers,
    kernel_runs,
    operands,
    real_operands,
)

import mmm
from mmm._operands.operand import Epilogue, Operand, Product
from mmm._plan.kernels import KERNELS
from mmm._plan.sample import sample
from mmm._plan.schedule import Part, Schedule, on_threads
from mmm._run.build import build
from mmm._settings.policy import resolve

BY_STEP = {kernel.step: kernel for kernel in KERNELS}
ORDERS = ["".join(pair) for pair in itertools.product("CF", repeat=2)]


def as_told(step, product, c, flips=False, threads=3, **tiling):
    """Returns the status, and leaves the zero rule undone."""
    policy = resolve(product.a.array.itemsize)
    p = sample(product, policy.library).problem
    choice = on_threads(BY_STEP[step], p.flipped() if flips else p, policy, threads)
    part = Part(choice._replace(tiling=choice.tiling._replace(**tiling)), ((0, len(c)),))
    return build(Schedule((part,)), product, Operand(c), policy).run(*product.addresses(c))


@pytest.mark.parametrize("orders", ORDERS)
@pytest.mark.parametrize("step", ROWS_STEPS)
def test_rows_gives_the_same_bits_in_any_form(backend, dtype, rng, step, orders):
    for sizes, live in (
        ((1, 1, 1), 1),
        ((33, 65, 17), 1),
        ((70, 300, 270), 0.3),
        ((40, 4200, 70), 0.02),
    ):
        values = real_operands(rng, *sizes, dtype, live)
        a, b = (guarded(x, order) for x, order in zip(values, orders, strict=True))
        expected = mmm.matmul(a, b, method="pattern")
        np.testing.assert_allclose(expected, a @ b, atol=1e-3)
        for flips in (False, True):
            c = guarded(np.full_like(expected, np.nan))
            as_told(step, Product(Operand(a), Operand(b)), c, flips)
            assert_equal(c, expected)


@pytest.mark.parametrize("step", ROWS_STEPS)
def test_rows_takes_masks_and_storages_in_any_form(backend, monkeypatch, rng, step):
    (a, b), runs = operands(rng, 70, 200, 150, live=0.5), kernel_runs(monkeypatch)
    keep, kept = rng.random(b.shape) < 0.8, rng.random((70, 150)) < 0.9
    assert_equal(by_step(step, a, b, mmm.Positive(), keep, kept), (a.clip(0) @ (b * keep)) * kept)
    for storage in ("float32", "bfloat16", "int8", "int4x2"):
        w = mmm.prepare(b, storage=storage)
        assert_equal(by_step(step, a, w), mmm.matmul(a, w.toarray(), method="pattern"))
    assert step in runs[0].names
    a[3, 5], b[7, 9], b[8, 40] = np.inf, -np.inf, np.nan
    assert_equal(by_step(step, a, b), by_the_zero_rule(a, b))


@pytest.mark.parametrize("flips", [False, True])
def test_gemv_by_rows_gives_the_same_bits(backend, dtype, rng, flips):
    for sizes, live in (
        ((2, 1, 1), 1),
        ((33, 65, 17), 1),  # no two rows fit the list
        ((70, 300, 270), 0.3),
        ((40, 4200, 128), 0.002),
        ((5, 1100, 4200), 0.02),  # whose slabs are shallower
    ):
        a, b = real_operands(rng, *sizes, dtype, live)
        a[1], b = 0, rng.random(b.shape, dtype)
        a, b = (guarded(b.T, "F"), guarded(a.T, "F")) if flips else (guarded(a), guarded(b))
        expected, bias = mmm.matmul(a, b, method="pattern"), integers(rng, b.shape[1:], dtype)
        np.testing.assert_allclose(expected, a @ b, atol=1e-3)
        for epilogue, plus in ((Epilogue(), 0), (Epilogue(bias), bias)):
            c = guarded(np.full_like(expected, np.nan))
            product = Product(Operand(a), Operand(b), None, epilogue)
            assert as_told("gemv_by_rows", product, c, flips, rows=32) == 0
            assert_equal(c, expected + plus)


def test_gemv_by_rows_takes_masks_and_storages(backend, monkeypatch, rng):
    (a, b), runs = operands(rng, 70, 200, 150, live=0.2), kernel_runs(monkeypatch)
    run, kept = functools.partial(by_step, "gemv_by_rows"), rng.random((70, 150)) < 0.9
    assert_equal(run(a, b, mmm.Positive(), None, kept), (a.clip(0) @ b) * kept)
    depths = rng.random(200) < 0.3
    assert_equal(run(a, b, depths), (a * depths) @ b)
    for storage in ("float32", "float16", "bfloat16", "int8"):
        w = mmm.prepare(b, storage=storage)
        assert_equal(run(a, w), mmm.matmul(a, w.toarray(), method="pattern"))
    assert sum("gemv_by_rows" in run.names for run in runs) >= 6
    a[3, 5], b[7, 9], b[8, 40] = np.inf, -np.inf, np.nan
    assert_equal(run(a, b), by_the_zero_rule(a, b))


@pytest.mark.parametrize("flips", [False, True])
def test_a_narrow_result_of_shallow_slabs_is_rounded_once(backend, rng, flips):
    a, b = map(abs, operands(rng, 3, 2100, 4200, live=0.9))
    a, b = (b.T, a.T) if flips else (a, b)
    c = np.empty((len(a), b.shape[1]), np.float16)
    as_told("gemv_by_rows", Product(Operand(a), Operand(b)), c, flips)
    assert_equal(c, (a @ b).astype(np.float16))


@pytest.mark.parametrize("orders", ORDERS)
@pytest.mark.parametrize("in_place", list(itertools.product((False, True), repeat=2)), ids=str)
def test_gemm_gives_the_same_bits_in_place(backend, dtype, lanes, rng, in_place, orders):
    run = functools.partial(as_told, "gemm", a_in_place=in_place[0], b_in_place=in_place[1])
    widths = 1, lanes - 1, lanes, lanes + 1, 2 * lanes + 1, 4 * lanes - 1, 9 * lanes + 1
    for n, m, k in zip(widths, (1, 2, 3, 5, 7, 13, 40), (40, 1, 3, 70, 2, 17000, 100), strict=True):
        values = real_operands(rng, m, k, n, dtype, 0.9)
        values[0][:6, :32] *= k < 50
        a, b = (guarded(x, order) for x, order in zip(values, orders, strict=True))
        expected, bias = mmm.matmul(a, b, method="pattern"), integers(rng, (n,), dtype)
        for epilogue, plus in ((Epilogue(), 0), (Epilogue(bias), bias)):
            c = guarded(np.full_like(expected, np.nan))
            assert run(Product(Operand(a), Operand(b), None, epilogue), c, depth=32) == 0
            assert_equal(c, expected + plus)
        a[-1, -1] = b[-1, -1] = np.nan
        assert run(Product(Operand(a), Operand(b)), c) == 1


def test_gemm_stores_no_minus_zero(backend, dtype):
    tiny = np.full((7, 20), np.finfo(dtype).tiny, dtype)
    assert not np.signbit(mmm.matmul(tiny.T, -tiny, method="gemm")).any()


@pytest.mark.parametrize("rows", [1, 3])
def test_many_threads_share_out_the_depths_of_a_few_rows(backend, monkeypatch, rng, rows):
    w1, w2, x = integers(rng, (64, 4096)), integers(rng, (4096, 300)), integers(rng, (rows, 64))
    runs = kernel_runs(monkeypatch)
    with mmm.config_context(threads=16):
        assert_equal(mmm.MLP(w1, w2)(x), (x @ w1).clip(0) @ w2)
        assert "gemv_parts" in runs[0].names
        with mmm.config_context(reproducible=True):
            mmm.MLP(w1, w2)(x)
    assert not any("gemv_parts" in run.names for run in runs[1:])
