"""Stacks of products that run as one native program."""

import numpy as np
import pytest
from helpers import NATIVE, assert_equal, by_the_zero_rule, integers, kernel_runs

import mmm
from mmm._run import blas


@pytest.fixture
def runs(monkeypatch):
    return kernel_runs(monkeypatch)


@pytest.mark.parametrize("method", NATIVE)
@pytest.mark.parametrize(("left", "right"), [((5,), (5,)), ((3, 1), (4,)), ((), (2, 3))])
def test_broadcasting_layouts_and_masks(backend, dtype, method, rng, runs, left, right):
    a, b = integers(rng, (*left, 37, 50), dtype, 0.3), integers(rng, (*right, 21, 50), dtype, 0.6)
    b = b[..., ::-1, :, :].swapaxes(-1, -2)
    keep = rng.random((*right, 37, 21)) < 0.9
    for masks, expected in (
        ({}, a @ b),
        ({"a_mask": a != 1, "b_mask": mmm.Positive()}, (a * (a != 1)) @ b.clip(0)),
        ({"a_mask": mmm.TopK(3), "out_mask": keep}, ((a * mmm.TopK(3)(a)) @ b) * keep),
    ):
        for _ in range(2):  # the second finds its program
            runs.clear()
            assert_equal(mmm.matmul(a, b, method=method, threads=3, **masks), expected)
            assert [run.methods for run in runs] == [{method}]


@pytest.mark.usefixtures("reference_machine")
def test_sparse_heads_are_one_call_and_dense_ones_go_to_numpy(rng, runs):
    p, v = integers(rng, (64, 128, 128), live=0.05), integers(rng, (64, 128, 64))
    for a, calls in ((p, 1), (p + 5, 0)) * 2:
        runs.clear()
        assert_equal(mmm.matmul(a, v, threads=1), a @ v)
        assert len(runs) == calls == (mmm.plan(a, v, threads=1).method != "dense")


def test_the_zero_rule_holds_in_each_product(backend, method, rng):
    a, b = integers(rng, (9, 20, 30), live=0.3), integers(rng, (9, 30, 17), live=0.7)
    a[2, 3, 4], b[7, 5, 6] = np.inf, np.nan
    expected = np.stack([by_the_zero_rule(x, y) for x, y in zip(a, b, strict=True)])
    for _ in range(2):
        assert_equal(mmm.matmul(a, b, method=method), expected)


def test_stacks_in_any_memory(rng):
    a, b = integers(rng, (6, 20, 60)), integers(rng, (6, 30, 17))
    for x in (a[..., ::2], a[..., :30].astype(">f"), a[..., :30].astype("e"), a[::-1, :, :30]):
        for y in (b, np.asfortranarray(b), np.broadcast_to(b[0], b.shape)) * 2:
            assert_equal(mmm.matmul(x, y, method="rows"), x.astype("f") @ y)
            assert mmm.matmul(x, y).flags.c_contiguous


@pytest.mark.usefixtures("reference_machine")
def test_a_product_with_its_own_transpose_is_priced_as_half(monkeypatch, rng):
    a = integers(rng, (300, 200), live=0.2)
    assert mmm.plan(a, a.T, method="dense").speedup > 1.3
    c = np.full((300, 300), np.nan, "f")
    monkeypatch.setattr(blas, "PIECE_BYTES", c.nbytes * 200 // 7)
    blas.multiply(a, a.T, c, 1)
    assert_equal(c, a @ a.T.copy())
