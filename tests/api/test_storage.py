"""Narrow weights and 16-bit operands."""

import pickle

import numpy as np
import pytest
from helpers import (
    NATIVE,
    ROOT,
    assert_equal,
    by_the_zero_rule,
    kernel_runs,
    operands,
    real_operands,
)

import mmm

NARROW_NAMES = ["float16", "bfloat16", "int8"]


@pytest.fixture(params=NARROW_NAMES)
def storage(request):
    return request.param


def nearest_bfloat16(x):
    _, exponent = np.frexp(x.astype("d"))
    exponent = np.maximum(exponent, -125)
    return np.ldexp(np.rint(np.ldexp(x.astype("d"), 8 - exponent)), exponent - 8).astype("f")


def rounded(w, storage):
    """The format's definition."""
    if storage != "int8":
        return nearest_bfloat16(w) if storage == "bfloat16" else w.astype(storage).astype("f")
    runs = np.split(w, range(64, w.shape[-1], 64), -1)
    scales = [
        nearest_bfloat16(np.maximum(abs(r).max(-1, keepdims=True) / 127, 2.0**-126)) for r in runs
    ]
    return np.concatenate([np.rint(r / s) * s for r, s in zip(runs, scales, strict=True)], -1)


@pytest.mark.parametrize("shape", [(1,), (130,), (70, 1), (1, 70), (9, 64), (67, 2200)])
def test_weights_are_rounded_to_nearest(backend, storage, rng, shape):
    w = (rng.standard_normal(shape) * 10.0 ** rng.integers(-9, 4, shape)).astype("f")
    w[rng.random(shape) < 0.3] = 0
    for given in (w, np.asfortranarray(w), w.astype(">f")):
        prepared = mmm.prepare(given, storage=storage)
        assert (prepared.storage, prepared.dtype, prepared.shape) == (storage, np.float32, shape)
        np.testing.assert_array_equal(prepared.toarray(), rounded(w, storage), strict=True)
    assert_equal(mmm.prepare(prepared.toarray(), storage=storage).toarray(), prepared.toarray())
    assert_equal(
        mmm.prepare(w, mmm.Positive(), storage=storage).toarray(), rounded(w.clip(0), storage)
    )


def test_every_float16_is_widened_and_every_tie_is_rounded_to_even(backend):
    every = np.arange(1 << 16, dtype="u2").view("e").reshape(256, 256)
    assert_equal(mmm.prepare(every).toarray(), every.astype("f"))
    finite = np.unique(every[np.isfinite(every)]).astype("f")
    ties = (finite[1:] + finite[:-1]) / 2
    w = np.stack([ties, np.nextafter(ties, np.float32(9e9)), np.nextafter(ties, np.float32(-9e9))])
    assert_equal(mmm.prepare(w, storage="float16").toarray(), w.astype("e"))


def test_float64_is_rounded_once(backend):
    for storage, bits in (("float16", 11), ("bfloat16", 8)):
        just_past_a_tie = 1 + 2.0**-bits + 2.0**-40
        assert mmm.prepare([just_past_a_tie], storage=storage).toarray() == 1 + 2.0 ** (1 - bits)
    assert mmm.prepare(np.float32([0.1]), storage=float).toarray() == np.float32(0.1)


@pytest.mark.parametrize("m", [1, 2, 3, 4, 7, 13, 70])
def test_a_product_equals_the_one_with_toarray(backend, storage, method, rng, m):
    for k, n in ((131, 1), (1, 70), (37, 200), (300, 64)):
        a, b = real_operands(rng, m, k, n, live=0.6)
        prepared = mmm.prepare(b, storage=storage)
        wide, c = prepared.toarray(), mmm.matmul(a, prepared, method=method, reproducible=True)
        assert_equal(c, mmm.matmul(a, wide, method=method, reproducible=True))
        np.testing.assert_allclose(a @ prepared, a.astype("d") @ wide, atol=1e-3)
        assert c.dtype == np.float32


@pytest.mark.parametrize("n", [64, 1100])
@pytest.mark.parametrize("threads", [1, 3])
def test_each_block_of_a_wide_weight_gets_its_own_scales(backend, storage, rng, n, threads):
    b = (rng.standard_normal((300, n)) * 2.0 ** rng.integers(-6, 6, (300, n))).astype("f")
    prepared, wide = mmm.prepare(b, storage=storage), rounded(b, storage)
    picker = np.eye(300, dtype="f")
    for live in (np.ones(300, bool), rng.random(300) < 0.3):
        c = mmm.matmul(picker, prepared, a_mask=live, method="gemm", threads=threads)
        assert_equal(c, wide * live[:, None])


def test_masks_selections_and_other_roles(backend, storage, method, rng):
    a, b = real_operands(rng, 20, 150, 400, live=0.9)
    prepared = mmm.prepare(b, storage=storage)
    wide, options = prepared.toarray(), {"method": method, "reproducible": True}
    for x, masks in (
        (a, {"a_mask": rng.random(150) < 0.3, "out_mask": rng.random(400) < 0.3}),
        (a[:2], {"a_mask": rng.random(150) < 0.3}),
        (a, {"b_mask": mmm.TopK(9), "out_mask": rng.random((20, 400)) < 0.2}),
        (a.astype("d"), {}),
        (a.reshape(2, 10, 150), {"a_mask": mmm.Threshold(1)}),
    ):
        assert_equal(*(mmm.matmul(x, y, **masks, **options) for y in (prepared, wide)))
    assert_equal(*(mmm.matmul(x, b.T, **options) for x in (prepared, wide)))
    vector = mmm.prepare(b[:, 0], storage=storage)
    assert_equal(*(mmm.matmul(a, y, **options) for y in (vector, vector.toarray())))


@pytest.mark.parametrize("m", [1, 9])
@pytest.mark.parametrize("k", [4200, 17000, 66000])
def test_deep_products(backend, storage, rng, m, k):
    a, b = real_operands(rng, m, k, 70)
    prepared = mmm.prepare(b, storage=storage)
    assert_equal(*(mmm.matmul(a, y, reproducible=True) for y in (prepared, prepared.toarray())))


def test_the_zero_rule(backend, storage, method, rng):
    a, b = operands(rng, 5, 40, 70, live=0.5)
    a[0, 3] = np.inf
    if storage != "int8":
        b[7, 9], b[8, 66] = np.nan, -np.inf
    prepared = mmm.prepare(b, storage=storage)
    c, expected = mmm.matmul(a, prepared, method=method), by_the_zero_rule(a, prepared.toarray())
    np.testing.assert_allclose(c, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("value", "storage", "wider"),
    [
        (70000, "float16", "float32"),
        (-65520, "float16", "float32"),
        (3.4e38, "bfloat16", "float32"),
        (np.nan, "int8", "float32"),
        (np.inf, "int8", "float32"),
        (1e300, "float32", "float64"),
        (1e300, "int8", "float64"),
    ],
)
def test_a_value_that_does_not_fit_names_a_storage_that_holds_it(backend, value, storage, wider):
    w = np.ones((3, 70))
    w[1, 69] = value
    with pytest.raises(ValueError, match=f"b holds a value that {storage}.*storage='{wider}'"):
        mmm.prepare(w, storage=storage)
    assert mmm.prepare(w, storage=wider).storage == wider
    assert mmm.prepare(w, w == 1, storage=storage).toarray()[1, 69] == 0


def test_storage_is_a_name_or_a_dtype_and_by_default_changes_nothing():
    w = np.ones((2, 2), "f")
    assert [mmm.prepare(w, storage=s).storage for s in ("BFloat16", np.int8, np.dtype("e"))] == [
        "bfloat16",
        "int8",
        "float16",
    ]
    assert [mmm.prepare(w.astype(d)).storage for d in (">e", "i1", "d")] == [
        "float16",
        "float32",
        "float64",
    ]
    for bad, error in (("int4", ValueError), (np.int16, ValueError), (8, TypeError)):
        with pytest.raises(error, match=r"storage.*bfloat16"):
            mmm.prepare(w, storage=bad)


def test_weights_are_held_once(storage, rng):
    a, b = operands(rng, 300, 256, 512, live=0.1)
    narrow, wide = mmm.prepare(b, storage=storage), mmm.prepare(b)
    size = b.size * (1 + 2 / 64 if storage == "int8" else 2)
    for method in mmm.METHODS:
        mmm.matmul(a, narrow, method=method)
    for rows in range(1, 9):
        a[:rows] @ wide
    assert (narrow.nbytes, wide.nbytes) == (size, b.nbytes)
    assert size < len(pickle.dumps(narrow)) < size + 300


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (70,), (9, 130)])
def test_pickles(storage, rng, shape):
    prepared = mmm.prepare(rng.standard_normal(shape), storage=storage)
    clone = pickle.loads(pickle.dumps(prepared))
    assert clone.storage == storage
    assert_equal(clone.toarray(), prepared.toarray())
    state = prepared.__getstate__()
    for change in ({"data": state["data"] + b"."}, {"version": 1}, {"dtype": "<f4"}):
        with pytest.raises(pickle.UnpicklingError, match="damaged"):
            clone.__setstate__(state | change)


def test_version_2_pickles_open(backend):
    w = np.sin(np.arange(210, dtype="d")).astype("f").reshape(3, 70)
    stored = pickle.loads((ROOT / "tests/data/prepared-v2.pickle").read_bytes())
    assert [prepared.storage for prepared in stored] == NARROW_NAMES
    for prepared in stored:
        assert_equal(prepared.toarray(), rounded(w, prepared.storage))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["float16", "bfloat16"])
def test_16_bit_operands_are_read_in_place(backend, method, monkeypatch, rng, kind, order):
    dtype = "e" if kind == "float16" else pytest.importorskip("ml_dtypes").bfloat16
    (x, y), runs = operands(rng, 70, 131, 67, live=0.6), kernel_runs(monkeypatch)
    a, b = (np.array(v, dtype, order=order) for v in (x, y))
    for rows in (70, 3, 3):
        assert_equal(mmm.matmul(a[:rows], b, method=method), x[:rows] @ y)
    if method in NATIVE:
        assert runs[0].addresses[:2] == (a.ctypes.data, b.ctypes.data)
    assert_equal(mmm.matmul(a[::2, ::3], b[::3, ::-1], method=method), x[::2, ::3] @ y[::3, ::-1])
    assert_equal(mmm.matmul(a, np.stack([b, b]), method=method)[1], x @ y)
    assert_equal(mmm.matmul(a, y.astype("d"), method=method), x @ y)
    for mask in (mmm.Positive(), mmm.TopK(3), lambda v: v > 1, x > 1):
        assert_equal(mmm.matmul(a, b, a_mask=mask, method=method), mmm.matmul(x, y, a_mask=mask))
    assert mmm.prepare(b).storage == kind
