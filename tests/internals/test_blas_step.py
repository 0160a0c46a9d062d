"""The step that calls numpy's BLAS, and what it leaves to numpy."""

import itertools

import numpy as np
import pytest
from helpers import assert_equal, by_the_zero_rule, integers, kernel_runs

import mmm
from mmm._native import blas, cache

pytestmark = pytest.mark.skipif(not blas.step_functions(4), reason="numpy shows no CBLAS")

SIZES = [(9, 5, 40), (40, 70, 9), (1, 30, 20), (20, 30, 1), (2, 2, 2)]


def layouts(x):
    """By rows and by columns, each also as a part of a larger array."""
    yield from (x.copy(), np.asfortranarray(x))
    for order in "CF":
        part = np.full(np.add(x.shape, 3), np.nan, x.dtype, order)[1:-2, 2:-1]
        part[...] = x
        yield part


@pytest.mark.parametrize("sizes", SIZES)
def test_it_takes_every_layout_that_blas_can(dtype, monkeypatch, rng, sizes):
    (m, k, n), runs = sizes, kernel_runs(monkeypatch, "blas")
    x, y = integers(rng, (m, k), dtype), integers(rng, (k, n), dtype)
    for a, b in itertools.product(layouts(x), layouts(y)):
        whole = np.full((m, n + 2), 7, dtype)
        for out in (None, None, whole[:, 1:-1]):
            runs.clear()
            assert_equal(mmm.matmul(a, b, out, method="dense"), x @ y)
            assert [run.names for run in runs] == [{"blas"}]
        assert (whole[:, :: n + 1] == 7).all()


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan])
def test_it_keeps_the_zero_rule_for_the_last_entry_of_either_operand(dtype, rng, sizes, value):
    m, k, n = sizes
    for side in (0, 1):
        pair = [integers(rng, (m, k), dtype), integers(rng, (k, n), dtype)]
        pair[0][:, -1] = pair[1][-1] = 0
        pair[side][-1, -1] = value
        for a, b in itertools.product(*map(layouts, pair)):
            assert_equal(mmm.matmul(a, b, method="dense"), by_the_zero_rule(*pair))


@pytest.mark.parametrize("sizes", [(400, 30, 11), (400, 5, 60), (400, 300, 1)])
@pytest.mark.parametrize("zero", [0.0, -0.0, 1.0])
def test_one_zero_anywhere_in_a_small_b_is_seen(dtype, rng, sizes, zero):
    m, k, n = sizes
    for depth, col in ((0, 0), (k // 2, n // 2), (k - 1, n - 1)):
        pair = [np.abs(integers(rng, shape, dtype)) + 1 for shape in ((m, k), (k, n))]
        pair[0][-1, depth], pair[1][depth, col] = np.inf, zero
        for a, b in itertools.product(*map(layouts, pair)):
            assert_equal(mmm.matmul(a, b, method="dense"), by_the_zero_rule(*pair))


@pytest.mark.parametrize("sizes", [(141, 3, 30), (141, 40, 30), (141, 40, 1)])
def test_an_infinity_in_any_row_or_column_is_seen(backend, dtype, rng, sizes):
    m, k, n = sizes
    a, b = integers(rng, (m, k), dtype), integers(rng, (k, n), dtype)
    a[:, 1] = b[1] = 0
    expected = a @ b
    for row in range(m):
        x = a.copy()
        x[row, 1] = np.inf
        assert_equal(mmm.matmul(x, b, method="dense"), expected)
        assert_equal(mmm.matmul(b.T.copy(), x.T.copy(), method="dense"), expected.T)


def test_a_result_whose_sum_overflows_is_right(dtype):
    a = np.full((300, 2), np.finfo(dtype).max / 4, dtype)
    for _ in range(2):
        c = mmm.matmul(a, np.eye(2, 300, dtype=dtype) + 1, method="dense")
        np.testing.assert_allclose(c, a[0, 0] * np.r_[3, 3, [2] * 298] * np.ones((300, 1)), 1e-6)


def test_rows_that_overlap_or_run_backwards_are_left_to_numpy(monkeypatch, rng):
    x, runs = integers(rng, (12, 12)), kernel_runs(monkeypatch, "blas")
    windows = np.lib.stride_tricks.sliding_window_view(x.ravel()[:23], 12)
    for odd in (x[::-1], x.T[:, ::-1], np.broadcast_to(x[0], x.shape), windows):
        for a, b in ((odd, x + 1), (x + 1, odd)) * 2:
            assert_equal(mmm.matmul(a, b, method="dense"), a.copy() @ b.copy())
    assert not runs


def test_without_cblas_numpy_multiplies(monkeypatch, rng):
    (a, b), runs = integers(rng, (2, 31, 31)), kernel_runs(monkeypatch, "blas")
    monkeypatch.setattr(blas, "step_functions", lambda _: None)
    cache.SHARED.clear()
    for _ in range(2):
        assert_equal(mmm.matmul(a, b, method="dense"), a @ b)
    cache.SHARED.clear()
    assert not runs
