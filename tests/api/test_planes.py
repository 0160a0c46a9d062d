"""The int4x2 storage: its format, which digits a short call reads, and the numbers it gives."""

import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from helpers import ROOT, assert_equal, real_operands

import mmm
from mmm._api import pickles
from mmm._settings.policy import resolve

MOST_ERROR = 0.002  # in norm, with all bits


def planes(w, bits=None, **options):
    return mmm.prepare(w, storage="int4x2", bits=bits, **options)


def weights(rng, k, n):
    """Rows and columns of unlike sizes."""
    sizes = np.outer(2 ** rng.uniform(-2, 2, k), 2 ** rng.uniform(-2, 2, n))
    return (rng.standard_normal((k, n)) * sizes).astype("f")


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def errors_of_rows(x, prepared):
    expected = x.astype("d") @ prepared.toarray().astype("d")
    return np.linalg.norm(x @ prepared - expected, axis=-1) / np.linalg.norm(expected, axis=-1)


class Decoded(NamedTuple):
    """A pickle's data, read as its format is described."""

    high: np.ndarray
    low: np.ndarray
    steps: np.ndarray  # what a low digit of 1 is worth
    sizes: np.ndarray  # of the rows
    bits: float

    @classmethod
    def of(cls, prepared):
        (k, n), data = (1, *prepared.shape)[-2:], prepared.__getstate__()["data"]
        words = np.frombuffer(data, "<i2", k * (n // 64) * 32).reshape(2, k, n // 64, 1, 16)
        nibbles = words >> np.arange(0, 16, 4)[:, None]
        nibbles[..., :3, :] = nibbles[..., :3, :] % 16 - 8
        rest = np.frombuffer(data, "i1", k * (n % 64), words.nbytes).reshape(k, n % 64)
        high, low = np.dstack([nibbles.reshape(2, k, -1), [rest // 16, rest % 16 - 8]])
        table = (np.frombuffer(data[k * n : -8], "<u2").astype("u4") << 16).view("f")
        scales, columns, _, sizes = np.split(table, np.cumsum([k * math.ceil(n / 64), n, k]))
        steps = scales.reshape(k, -1).repeat(64, 1)[:, :n] * columns
        return cls(high, low, steps, sizes, np.frombuffer(data[-8:], "<f8")[0])


def digits_read(x, prepared):
    """As (plane, depth). They are solved for, so there must be far more columns than depths."""
    own = Decoded.of(prepared)
    terms = (
        np.concatenate([16 * own.high * own.steps, own.low * own.steps]) * np.tile(x, 2)[:, None]
    )
    shares = np.linalg.lstsq(terms.T.astype("d"), (x @ prepared).astype("d"), rcond=None)[0]
    assert np.abs(shares - (shares > 0.5)).max() < 0.2
    return (shares > 0.5).reshape(2, -1)


# The format.


@pytest.mark.parametrize("shape", [(1,), (130,), (70, 1), (1, 70), (9, 64), (67, 2200)])
def test_weights_are_rounded_to_nearest(backend, rng, shape):
    w = (rng.standard_normal(shape) * 10.0 ** rng.integers(-9, 4, shape)).astype("f")
    w[rng.random(shape) < 0.3] = 0
    prepared = planes(w, 5)
    own, found = Decoded.of(prepared), prepared.toarray()
    assert (prepared.storage, prepared.dtype, prepared.shape) == ("int4x2", np.float32, shape)
    assert prepared.bits == own.bits == 5
    assert_equal(found, ((16 * own.high + own.low) * own.steps).astype("f").reshape(shape))
    assert (np.abs(found - w) <= 0.55 * np.abs(own.steps).reshape(shape)).all()
    assert not np.signbit(found[found == 0]).any()
    for given in (np.asfortranarray(w), w.astype(">f"), w.astype("d")):
        assert planes(given, 5).__getstate__() == prepared.__getstate__()
    assert planes(w, 5, backend="generic").__getstate__() == prepared.__getstate__()
    assert_equal(planes(w, mask=mmm.Positive()).toarray(), planes(w.clip(0)).toarray())


def test_every_column_is_as_exact_as_int8_makes_even_ones(rng):
    w = weights(rng, 300, 200)
    assert (
        np.linalg.norm(planes(w).toarray() - w, axis=0) < 0.008 * np.linalg.norm(w, axis=0)
    ).all()


def test_preparing_it_again_changes_only_the_bits(rng):
    first = planes(weights(rng, 40, 150), 5)
    for again, bits in (
        (mmm.prepare(first), 5),
        (mmm.prepare(first, bits=3), 3),
        (planes(first), 8),
    ):
        assert (again.bits, first.bits) == (bits, 5)
        assert_equal(again.toarray(), first.toarray())
    assert mmm.prepare(first, storage="int8").bits is None


def test_it_is_as_small_as_int8(rng):
    a, b = real_operands(rng, 300, 512, 512)
    prepared = planes(b)
    for method in mmm.METHODS:
        for rows in (1, 8, 300):
            mmm.matmul(a[:rows], prepared, method=method)
    assert (
        prepared.nbytes < len(pickle.dumps(prepared)) < 1.02 * mmm.prepare(b, storage="int8").nbytes
    )


# Which digits are read.


@pytest.mark.parametrize("bits", [0.5, 2, 4, 4.5, 6.3, 7.9, 8])
@pytest.mark.parametrize("n", [1024, 1000])
def test_the_budget_is_spent_on_the_largest_inputs(backend, rng, bits, n):
    prepared = planes(weights(rng, 70, n), bits)
    sizes = Decoded.of(prepared).sizes
    x = (rng.choice([-1, 1], 70) * 2 ** rng.uniform(-3, 3, 70) / sizes).astype("f")
    high, low = digits_read(x, prepared)
    assert high.sum() + low.sum() == int(bits * 70 / 4)
    assert high[low].all()
    worth = np.abs(x) * sizes
    for read in (high, low):
        assert worth[~read].max(initial=0) < 1.07 * worth[read].min(initial=np.inf)


def test_equal_inputs_do_not_break_the_budget(backend, rng):
    w = rng.permuted(np.tile(rng.standard_normal(64, "f"), (70, 16, 1)), axis=2).reshape(70, -1)
    for bits in (1, 4, 4.5, 7):
        assert digits_read(np.ones(70, "f"), planes(w, bits)).sum() == int(bits * 70 / 4)


def test_zeros_leave_their_bits_to_the_rest(backend, rng):
    w, x = weights(rng, 200, 130), rng.standard_normal(200, "f")
    x[rng.permutation(200)[:100]] = 0
    assert_equal(x @ planes(w, 4), x @ planes(w))
    assert not np.array_equal(x @ planes(w, 3.9), x @ planes(w))


def test_the_error_falls_with_the_bits(backend, rng):
    w, x = rng.standard_normal((500, 300), "f"), rng.laplace(size=500).astype("f")
    found = [errors_of_rows(x, planes(w, bits)) for bits in (2, 4, 4.5, 6, 8)]
    assert found == sorted(found, reverse=True)
    assert found[2] < 0.05


def test_masks_act_before_the_choice(backend, rng):
    prepared, x = planes(weights(rng, 150, 200), 3), rng.laplace(size=(3, 150)).astype("f")
    keep, kept = rng.random(150) < 0.7, rng.random((3, 200)) < 0.5
    for mask in (mmm.Threshold(0.5), mmm.TopK(60), mmm.Positive()):
        assert_equal(mmm.matmul(x, prepared, a_mask=mask), (x * mask(x)) @ prepared)
    assert_equal(mmm.matmul(x, prepared, a_mask=keep), (x * keep) @ prepared)
    for mask in (kept, kept[0]):
        assert_equal(mmm.matmul(x, prepared, out_mask=mask), (x @ prepared) * mask)


# The numbers of short calls.


@pytest.mark.parametrize(
    ("k", "n"), [(1, 70), (131, 5), (37, 200), (300, 64), (4200, 129), (70_000, 70), (20, 30_000)]
)
def test_all_bits_give_the_product_with_toarray(backend, rng, k, n):
    prepared, x = planes(weights(rng, k, n)), rng.laplace(size=(8, k)).astype("f")
    for rows in (1, 2, 8):
        assert errors_of_rows(x[:rows], prepared).max() < MOST_ERROR


@pytest.mark.parametrize(
    ("inputs", "held"),
    [
        (1e-30, 1),
        (1e30, 1),
        (1e-30, 1e30),
        (1e30, 1e-30),
        (1e-15, 1e-20),
        (1e-41, 1e20),
        (1e36, 1e-3),
    ],
)
def test_any_scale_is_as_exact(backend, rng, inputs, held):
    w, x = weights(rng, 300, 150), rng.laplace(size=(2, 300))
    for bits, most in ((8, MOST_ERROR), (4.5, 0.05)):
        assert errors_of_rows((x * inputs).astype("f"), planes(w * held, bits)).max() < most


@pytest.mark.parametrize("times", [30, 1e3, 1e5, 1e12])
def test_a_few_huge_inputs_do_not_swamp_the_rest(backend, rng, times):
    w, x = weights(rng, 3000, 150), rng.standard_normal((3, 3000), "f")
    w[7] = 0
    x[0, 5] *= times
    x[1, ::97] *= times
    x[2, 7] *= times
    assert errors_of_rows(x, planes(w)).max() < MOST_ERROR


@pytest.mark.parametrize("k", [600, 300_000])
def test_no_sum_overflows(backend, k):
    """Every term is as large as can be, and those of a column have one sign."""
    w = np.tile(np.where(np.arange(70) % 3, 1, -0.875).astype("f"), (k, 1))
    assert errors_of_rows(np.ones(k, "f"), planes(w)) < MOST_ERROR


def test_what_is_not_finite_spreads_along_its_row(backend, rng):
    x, prepared = rng.standard_normal((5, 100), "f"), planes(weights(rng, 100, 70), 2)
    x[0, 3], x[1, 99], x[2, 50], x[3] = np.nan, np.inf, -np.inf, 0
    found = x @ prepared
    assert not np.isfinite(found[:3]).any()
    assert_equal(found[3:], np.stack([np.zeros(70, "f"), x[4] @ prepared]))


@pytest.mark.parametrize("bits", [8, 4.5])
@pytest.mark.parametrize(("k", "n"), [(700, 1100), (9000, 130), (50, 20_000)])
def test_a_row_has_the_same_bits_everywhere(backend, monkeypatch, rng, bits, k, n):
    prepared = planes(weights(rng, k, n), bits)
    x = (rng.standard_t(2, (8, k)) * 10.0 ** rng.integers(-3, 3, (8, 1))).astype("f")
    expected = np.stack([mmm.matmul(row, prepared, backend="generic", threads=1) for row in x])
    for rows, threads in ((1, 2), (3, 1), (5, 3), (8, 7)):
        assert_equal(mmm.matmul(x[-rows:], prepared, threads=threads), expected[-rows:])
    for method in mmm.METHODS:
        assert_equal(mmm.matmul(np.asfortranarray(x), prepared, method=method), expected)
    assert_equal(x.reshape(2, 4, k) @ prepared, expected.reshape(2, 4, n))
    monkeypatch.setattr(resolve(4).library, "fuses_products", False)
    assert_equal(x @ mmm.prepare(prepared), expected)


# All other calls.


@pytest.mark.parametrize("m", [9, 70])
def test_a_longer_call_equals_the_one_with_toarray(backend, method, rng, m):
    for k, n in ((131, 1), (1, 70), (37, 200), (300, 64)):
        a, b = real_operands(rng, m, k, n, live=0.6)
        prepared = planes(b, 2)
        wide, c = prepared.toarray(), mmm.matmul(a, prepared, method=method, reproducible=True)
        assert_equal(c, mmm.matmul(a, wide, method=method, reproducible=True))
        np.testing.assert_allclose(a @ prepared, a.astype("d") @ wide, atol=1e-3)


def test_masks_selections_and_other_roles_use_every_bit(backend, method, rng):
    a, b = real_operands(rng, 20, 150, 400, live=0.9)
    prepared = planes(b, 2)
    wide, options = prepared.toarray(), {"method": method, "reproducible": True}
    for x, masks in (
        (a, {"a_mask": rng.random(150) < 0.3, "out_mask": rng.random(400) < 0.3}),
        (a, {"out_mask": rng.random((20, 400)) < 0.1}),
        (a, {"out_mask": np.arange(20)[:, None] < 3}),
        (a * (np.arange(20)[:, None] < 3), {}),
        (a[:2], {"b_mask": mmm.TopK(9)}),
        (a[:2].astype("d"), {}),
        (a.reshape(5, 4, 150), {"a_mask": mmm.Threshold(1)}),
    ):
        assert_equal(*(mmm.matmul(x, y, **masks, **options) for y in (prepared, wide)))
    assert_equal(*(mmm.matmul(x, b.T[:, :3], **options) for x in (prepared, wide)))
    vector = planes(b[:, 0], 2)
    assert_equal(*(mmm.matmul(a[:2], y, **options) for y in (vector, vector.toarray())))


@pytest.mark.parametrize("tokens", [1, 8, 9, 40])
def test_an_mlp_is_its_three_products(backend, rng, tokens):
    w1, gate, w2 = weights(rng, 70, 200), weights(rng, 70, 200), weights(rng, 200, 90)
    x, b1, b2 = (rng.standard_normal(shape, "f") for shape in ((tokens, 70), 200, 90))
    mlp = pickle.loads(pickle.dumps(mmm.MLP(w1, w2, b1, b2, gate=gate, storage="int4x2", bits=3)))
    assert "int4x2 at 3 bits" in repr(mlp)
    hidden = (x @ planes(gate, 3)).clip(0) * (x @ planes(w1, 3) + b1)
    assert error(mlp(x), hidden @ planes(w2, 3) + b2) < 1e-5
    for neurons in (rng.random(200) < 0.6, rng.random((tokens, 200)) < 0.6):
        assert error(mlp(x, neurons=neurons), (hidden * neurons) @ planes(w2, 3) + b2) < 1e-5


def test_the_plan_says_how_many_bits_are_read(rng):
    w, x = weights(rng, 64, 70), np.ones((9, 64), "f")
    found = mmm.plan(x[:8], planes(w, 4.5))
    assert found.bits == 4.5
    assert "reads: 4.5 bits" in str(found)
    assert mmm.plan(x[0], planes(w, 4.5), a_mask=np.arange(64) < 16).bits == 2
    assert mmm.plan(x, planes(w, 4.5)).bits == 8
    assert mmm.plan(x[0], mmm.prepare(w, storage="int8")).bits is None


# Refusals and pickles.


@pytest.mark.parametrize(
    ("options", "kind"),
    [({"storage": "int4x2", "bits": x}, ValueError) for x in (0, -1, 8.01, np.nan, np.inf, 10**400)]
    + [({"storage": "int4x2", "bits": x}, TypeError) for x in ("4", True, [4])]
    + [({"storage": x, "bits": 4}, ValueError) for x in (None, "int8", "float32")],
)
def test_bad_bits_are_named(options, kind):
    w = np.ones((2, 2), "f")
    for make in (lambda: mmm.prepare(w, **options), lambda: mmm.MLP(w, w, **options)):
        with pytest.raises(kind, match=r"^bits"):
            make()


@pytest.mark.parametrize(("value", "wider"), [(np.nan, "32"), (-np.inf, "32"), (1e300, "64")])
@pytest.mark.parametrize("column", [0, 69])
def test_a_value_that_does_not_fit_is_refused(backend, value, wider, column):
    w = np.ones((3, 70))
    w[1, column] = value
    with pytest.raises(ValueError, match=f"b holds a value that int4x2.*storage='float{wider}'"):
        planes(w)
    assert planes(w, mask=w == 1).toarray()[1, column] == 0


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (70,), (9, 130)])
def test_pickles(rng, shape):
    prepared, x = planes(rng.standard_normal(shape), 4.25), rng.standard_normal(shape[0], "f")
    clone, state = pickle.loads(pickle.dumps(prepared)), prepared.__getstate__()
    assert (clone.bits, state["version"]) == (4.25, 3)
    assert_equal(x @ clone, x @ prepared)
    data = state["data"][:-8] + np.float64(np.nan).tobytes()
    no_bits = {"data": data, "crc32": pickles._checksum("int4x2", shape, data)}
    for change in ({"data": state["data"] + b"."}, {"version": 2}, {"dtype": "int8"}, no_bits):
        with pytest.raises(pickle.UnpicklingError, match="damaged"):
            clone.__setstate__(state | change)


def test_version_3_pickles_open(backend):
    w = np.sin(np.arange(420, dtype="d")).astype("f").reshape(3, 140)
    prepared, values, mlp = pickle.loads((ROOT / "tests/data/prepared-v3.pickle").read_bytes())
    assert (prepared.storage, prepared.bits) == ("int4x2", 6)
    assert_equal(prepared.toarray(), np.float32(values))
    np.testing.assert_allclose(values, w, atol=0.01)
    assert digits_read(np.float32([1, 0.01, 1]), prepared).tolist() == [[1, 0, 1], [1, 0, 1]]
    assert error(mlp(w.T[:9]), (w.T[:9] @ w).clip(0) @ w.T) < 0.01
