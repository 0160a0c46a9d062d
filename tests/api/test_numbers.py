import platform
from fractions import Fraction

import numpy as np
import pytest
from helpers import NATIVE, assert_equal, by_the_zero_rule, integers, operands, real_operands

import mmm

FUSED = [b for b in mmm.available_backends() if b != "generic" or platform.machine() != "x86_64"]


@pytest.mark.parametrize("where", ["a", "b", "ab"])
@pytest.mark.parametrize("sizes", [(45, 70, 50), (60, 3, 70), (2, 4200, 9)])
def test_zero_rule(backend, dtype, method, rng, where, sizes):
    m, k, n = sizes
    a, b = integers(rng, (m, k), dtype, 0.3), integers(rng, (k, n), dtype, 0.3)
    for name, x in (("a", a), ("b", b)):
        x[(x == 0) & (rng.random(x.shape) < 0.5)] = -0.0
        if name in where:
            x.flat[rng.choice(x.size, 6, replace=False)] = [np.nan, np.inf, -np.inf] * 2
    expected = by_the_zero_rule(a, b)
    assert np.isfinite(expected).any()
    assert_equal(mmm.matmul(a, b, method=method), expected)
    assert_equal(mmm.matmul(a, np.asfortranarray(b), method=method), expected)
    assert_equal(mmm.matmul(a, mmm.prepare(b), method=method), expected)
    assert_equal(mmm.matmul(a, np.stack([b, b]), method=method), np.stack([expected] * 2))


def test_masked_out_entries_may_be_anything(backend, dtype, method, rng):
    a, b = operands(rng, 45, 70, 50, dtype, live=0.8)
    a_mask, b_mask, out_mask = (rng.random(x.shape) < 0.5 for x in (a, b, a @ b))
    a[0, a_mask[0].argmax()] = np.inf
    expected = np.where(out_mask, by_the_zero_rule(np.where(a_mask, a, 0), b * b_mask), 0)
    a[~a_mask], b[~b_mask] = np.nan, np.inf
    c = mmm.matmul(a, b, a_mask=a_mask, b_mask=b_mask, out_mask=out_mask, method=method)
    assert_equal(c, expected)


def test_subnormals_are_live(backend, dtype, method, rng):
    a, b = operands(rng, 20, 40, 35, dtype)
    tiny = np.finfo(dtype).smallest_subnormal
    assert_equal(mmm.matmul(a * tiny, b, method=method), (a @ b) * tiny)
    assert_equal(mmm.matmul(a, b * tiny, method=method), (a @ b) * tiny)


def test_overflow_is_infinite_and_silent(backend, dtype, method):
    a = np.full((3, 4), np.finfo(dtype).max)
    with np.errstate(all="raise"):
        assert np.isposinf(mmm.matmul(a, a.T, method=method)).all()


def test_error_is_within_rounding(backend, dtype, method, rng):
    a, b = real_operands(rng, 40, 900, 50, dtype)
    exact = a.astype(np.longdouble) @ b.astype(np.longdouble)
    bound = np.sqrt(900) * np.finfo(dtype).eps * (np.abs(a) @ np.abs(b))
    assert (np.abs(mmm.matmul(a, b, method=method) - exact) <= bound).all()


@pytest.mark.parametrize("sizes", [(130, 700, 150), (9, 4300, 70)])
def test_same_answer_everywhere(dtype, rng, sizes):
    a, b = real_operands(rng, *sizes, dtype)
    for backends in filter(None, (FUSED, ["generic"])):
        first = mmm.matmul(a, b, method="rows", backend=backends[0], threads=1)
        for backend in backends:
            for method in ("auto", *NATIVE):
                for threads, y in ((1, b), (3, np.asfortranarray(b)), (64, mmm.prepare(b))):
                    options = {"backend": backend, "threads": threads, "reproducible": True}
                    assert_equal(mmm.matmul(a, y, method=method, **options), first)


@pytest.mark.skipif(not FUSED, reason="no back end with FMA runs here")
def test_terms_are_fused_in_order_of_depth(rng):
    a, b = real_operands(rng, 3, 300, 5, "float64", live=0.8)
    expected = np.zeros((3, 5))
    for i, j in np.ndindex(expected.shape):
        for x, y in zip(a[i], b[:, j], strict=True):
            expected[i, j] = Fraction(x) * Fraction(y) + Fraction(expected[i, j])
    assert_equal(mmm.matmul(a, b, reproducible=True, backend=FUSED[0]), expected)


def test_long_float32_sums_do_not_stall(method):
    ones = np.ones(17_000_000, np.float32)
    assert mmm.matmul(ones, ones, method=method) == len(ones)


def test_long_sums_are_added_in_the_same_blocks_everywhere(backend, rng):
    a, b = real_operands(rng, 5, 150_000, 20)
    keep = rng.random(150_000) < 0.3  # dropping these depths must not move the blocks
    blocks = [slice(start, start + 65536) for start in range(0, 150_000, 65536)]
    parts = [mmm.matmul((a * keep)[:, s], b[s], method="rows") for s in blocks]
    expected = sum(part.astype("d") for part in parts).astype("f")
    for method in ("auto", *NATIVE):
        options = {"method": method, "reproducible": True}
        assert_equal(mmm.matmul(a, b, a_mask=keep, **options), expected)
        assert_equal(mmm.matmul(a * keep, mmm.prepare(b), **options), expected)
        assert_equal(mmm.matmul(a * keep, np.stack([b, b]), **options)[1], expected)


def test_a_sum_that_is_zero_is_plus_zero(backend, dtype, rng):
    tiny = np.finfo(dtype).tiny
    a, b = (
        -tiny * integers(rng, (20, 9), dtype, 0.5) ** 2,
        tiny * integers(rng, (9, 35), dtype, 0.5) ** 2,
    )
    for method in ("auto", *NATIVE):
        assert not any(mmm.matmul(a, b, method=method, reproducible=True).tobytes())


@pytest.mark.parametrize(("dtype", "large"), [(np.int16, 4097), (np.int64, 2**27 + 1)])
def test_integers_warn_only_when_the_result_may_be_rounded(dtype, large):
    full = np.full((3, 3), large, dtype)
    for a, b in ((full, full), (full, mmm.prepare(full)), (-full[0], np.stack([full, full]))):
        with pytest.warns(RuntimeWarning, match="may be rounded") as caught:
            mmm.matmul(a, b)
        assert caught[0].filename == __file__
    # Warnings are errors here. Large entries that never meet, or are masked, are harmless.
    first, second = np.diag([large, 1, 1]).astype(dtype), np.diag([1, large, 1]).astype(dtype)
    assert_equal(mmm.matmul(first, second), first @ second)
    assert not mmm.matmul(-full, full, a_mask=mmm.Positive()).any()
    assert mmm.matmul(full, full.astype("f"))[0, 0] == pytest.approx(3 * large**2)


def test_integers_that_no_float_holds_warn():
    x = np.array([[2**53 + 1]])
    for call in (lambda: mmm.matmul(x, [1.0]), lambda: mmm.prepare(x), lambda: mmm.MLP(x, [[1.0]])):
        with pytest.warns(RuntimeWarning, match="integers in (a|b|w1) may be rounded"):
            call()
    assert mmm.matmul(x - 1, [1.0]) == 2**53


@pytest.mark.parametrize(
    "shapes",
    [
        ((150, 40), (40, 130)),
        ((150, 20), (20, 130)),
        ((15, 40), (40, 13)),
        ((3, 70, 40), (3, 40, 90)),
        ((40,), (200, 40, 60)),
        ((200, 60, 40), (40,)),
    ],
)
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_the_zero_rule_in_blas_far_from_the_edges_that_are_checked(dtype, rng, shapes, value):
    for side in (0, 1):
        pair = [integers(rng, shape, dtype) for shape in shapes]
        pair[0][..., 17], pair[1][(..., 17, slice(None))[: pair[1].ndim + 1]] = 0, 0
        expected = pair[0] @ pair[1]
        assert_equal(mmm.matmul(*pair, method="dense"), expected)
        place = [-2] * pair[side].ndim
        place[-min(1 + side, pair[side].ndim)] = 17
        pair[side][tuple(place)] = value
        assert_equal(mmm.matmul(*pair, method="dense"), expected)
