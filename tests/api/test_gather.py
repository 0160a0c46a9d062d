"""gather_matmul, and prepared stacks."""

import pickle

import numpy as np
import pytest
from helpers import ROOT, assert_equal, by_the_zero_rule, integers

import mmm
from mmm._settings.policy import resolve

NARROW = ["float16", "bfloat16", "int8", "int4x2"]


def by_rows(a, b, index):
    """The definition, in float64."""
    a, b, index = np.asarray(a, "d"), np.asarray(b, "d"), np.asarray(index)
    c = np.zeros((*index.shape, b.shape[-1]))
    for place in np.ndindex(index.shape):
        c[place] = a[place[0]] @ b[index[place]]
    return c


def skewed(rng, groups, shape):
    """Half of the picks are of one matrix, a quarter of the next, and so on."""
    return np.minimum(rng.geometric(0.5, shape) - 1, groups - 1)


def problem(rng, m=20, k=37, n=70, groups=5, top=(), dtype="f", live=0.5):
    a, b = integers(rng, (m, k), dtype, live), integers(rng, (groups, k, n), dtype)
    return a, b, skewed(rng, groups, (m, *top))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    "sizes",
    [
        (1, 1, 1, 1, ()),
        (1, 200, 700, 9, (3,)),
        (8, 70, 129, 2, (5,)),  # picks repeat within a row
        (70, 33, 3, 40, (2,)),
        (1100, 65, 260, 3, ()),  # more rows than a batch holds
        (30, 17000, 5, 2, ()),  # more depths than a slab holds
        (3, 70000, 2, 2, (2,)),  # a long sum
    ],
)
def test_each_row_meets_its_own_matrices(backend, dtype, rng, sizes, threads):
    a, b, index = problem(rng, *sizes, dtype)
    expected = by_rows(a, b, index)
    for stack in (b, np.ascontiguousarray(b.swapaxes(1, 2)).swapaxes(1, 2), mmm.prepare(b)):
        out = np.full(expected.shape, np.nan, dtype)
        assert mmm.gather_matmul(a, stack, index, out=out, threads=threads) is out
        assert_equal(out, expected)


@pytest.mark.parametrize("storage", ["float32", "bfloat16"])
def test_batches_whose_rows_each_read_their_matrix(backend, monkeypatch, rng, storage):
    policy = resolve(4, threads=3).replace(method="gemv_by_rows")
    monkeypatch.setattr("mmm._api.gather.resolve", lambda *_: policy)
    a, b, index = problem(rng, m=90, k=4200, n=300, top=(2,), live=0.05)
    w = mmm.prepare(b, storage=storage)
    assert_equal(mmm.gather_matmul(a, w, index), by_rows(a, b, index))


def test_one_layout_serves_any_index_and_density(backend, rng):
    for live in (1, 0.02, 0.3):
        a, b, index = problem(rng, 300, 260, 256, 6, live=live)
        b[:, :, 64:] *= rng.random((6, 260, 1)) < live
        for own in (index, 5 - index, np.full(300, 2), np.arange(300) % 6):
            assert_equal(mmm.gather_matmul(a, b, own), by_rows(a, b, own))


@pytest.mark.parametrize(
    ("a", "b", "index"),
    [
        ((0, 3), (2, 3, 4), (0,)),
        ((0, 3), (0, 3, 4), (0, 2)),
        ((2, 3), (2, 3, 4), (2, 0)),
        ((2, 0), (2, 0, 4), (2,)),
        ((2, 3), (2, 3, 0), (2, 1)),
    ],
)
@pytest.mark.parametrize("storage", ["float32", "int8", "int4x2"])
def test_empty_sizes(a, b, index, storage):
    prepared = pickle.loads(pickle.dumps(mmm.prepare(np.ones(b, "f"), storage=storage)))
    for stack in (np.ones(b, "f"), prepared):
        c = mmm.gather_matmul(np.ones(a, "f"), stack, np.zeros(index, int))
        assert_equal(c, np.zeros((*index, b[-1])))
        assert c.dtype == np.float32
    assert mmm.gather_matmul(np.ones((0, 3)), np.ones((2, 3, 4)), []).shape == (0, 4)


def unaligned(x):
    moved = np.ndarray(x.shape, x.dtype, np.empty(x.nbytes + 1, np.uint8), 1)
    moved[...] = x
    return moved


LAYOUTS = {
    "fortran": np.asfortranarray,
    "reversed": lambda x: x[::-1].copy()[::-1],
    "backwards": lambda x: x[..., ::-1].copy()[..., ::-1],
    "spaced": lambda x: x.repeat(2, -1)[..., ::2],
    "interleaved": lambda x: np.ascontiguousarray(x.swapaxes(0, 1)).swapaxes(0, 1),
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
    "unaligned": unaligned,
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_of_any_argument(backend, dtype, rng, layout, monkeypatch):
    monkeypatch.setattr("mmm._api.gather.CONVERTED_BYTES", 25_000)
    a, b, index = problem(rng, 80, top=(2,), dtype=dtype)
    keep = rng.random(a.shape) < 0.7
    given = {"a": a, "b": b, "index": index, "a_mask": keep, "out": np.empty((80, 2, 70), dtype)}
    expected = by_rows(a * keep, b, index)
    for name, x in given.items():
        assert_equal(mmm.gather_matmul(**given | {name: layout(x)}), expected)


def test_other_dtypes_and_kinds_of_array(rng):
    a, b, index = problem(rng)
    expected = by_rows(a, b, index)
    for x, y, result in ["fdd", "dfd", "eef", "fef", "ded", "bbf", "fid"]:
        c = mmm.gather_matmul(a.astype(x), b.astype(y), index.astype(np.uint8))
        assert_equal(c, expected)
        assert c.dtype == result
    assert_equal(mmm.gather_matmul(a.tolist(), b.tolist(), index.tolist()), expected)
    shared = np.broadcast_to(b[0], b.shape)
    assert_equal(mmm.gather_matmul(a, shared, index), a @ b[0])
    hidden = np.ma.masked_less(a, 0), np.ma.masked_less(b, 0)
    assert_equal(mmm.gather_matmul(*hidden, index), by_rows(a.clip(0), b.clip(0), index))


def test_integers_that_floats_would_round_are_warned_of():
    a, b = np.full((1, 2), 30001, np.int16), np.int16([[[1], [1]], [[30001], [3]]])
    assert mmm.gather_matmul(a, b, [0]) == 60002
    with pytest.warns(RuntimeWarning, match="may be rounded"):
        mmm.gather_matmul(a, b, [1])


@pytest.mark.parametrize("m", [3, 90])
def test_masks(backend, dtype, rng, m):
    a, b, index = problem(rng, m, top=(2,), dtype=dtype)
    for _ in range(2):  # the second time from the program of the first
        blocks = rng.random((-(-m // 4), 5)) < 0.5
        keeps = [rng.random(shape) < 0.5 for shape in (a.shape, (37,), (m, 1))]
        masks = [(keep, keep) for keep in keeps]
        masks += [(x, x(a)) for x in (mmm.Positive(), mmm.Threshold(2), mmm.TopK(3), np.signbit)]
        masks.append((mmm.BlockMask(blocks, (4, 8)), blocks.repeat(4, 0).repeat(8, 1)[:m, :37]))
        for mask, keep in masks:
            assert_equal(mmm.gather_matmul(a, b, index, a_mask=mask), by_rows(a * keep, b, index))
        a = -a[::-1]


@pytest.mark.parametrize("m", [6, 100])
def test_the_zero_rule(backend, dtype, rng, m):
    a, b, index = problem(rng, m, dtype=dtype)
    a[0, 0], a[1, 1], b[0, 2, 3], b[1, 5, 0], b[:, :2, 7] = np.inf, np.nan, np.inf, np.nan, 0
    expected = [by_the_zero_rule(row[None], b[own])[0] for row, own in zip(a, index, strict=True)]
    for stack in (b, b.astype(dtype.newbyteorder(">"))):
        assert_equal(mmm.gather_matmul(a, stack, index), expected)


def test_out_may_overlap_what_is_read(rng):
    a, b, index = problem(rng, 37, 37, 37)
    expected = by_rows(a, b, index)
    assert_equal(mmm.gather_matmul(x := a.copy(), b, index, out=x), expected)
    assert_equal(mmm.gather_matmul(a, b, index, out=b[0]), expected)


@pytest.mark.parametrize(
    ("index", "error", "message"),
    [
        ([0, -1, 0], ValueError, r"index\[1\] is -1"),
        ([[0], [1], [2]], ValueError, r"index\[2, 0\] is 2, and b has 2"),
        (np.uint64([0, 0, 2**63]), ValueError, r"index\[2\] is 9223372036854775808"),
        ([0, 0, 2**70], TypeError, "index has dtype object"),
        ([0, 0.5, 1], TypeError, "index has dtype float64"),
        ([True, False, True], TypeError, "index has dtype bool"),
        (np.ma.masked_equal([0, 1, 0], 1), TypeError, "index has masked entries"),
        (None, TypeError, "index has dtype"),
        ([[0], [0, 1], [1]], ValueError, "index is not an array"),
        ([0, 1], ValueError, r"index has shape \(2,\)"),
        (1, ValueError, r"index has shape \(\)"),
        (np.zeros((3, 1, 1), int), ValueError, "index has shape"),
    ],
)
def test_a_bad_index_is_refused_before_anything_is_written(index, error, message):
    out = np.full((3, 5), 7.0)
    with pytest.raises(error, match=message):
        mmm.gather_matmul(np.ones((3, 4)), np.ones((2, 4, 5)), index, out=out)
    assert (out == 7).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"a": np.ones(4)}, ValueError, "a has shape"),
        ({"b": np.ones((4, 5))}, ValueError, r"b has shape .* \(groups, 4, n\)"),
        ({"b": mmm.prepare(np.ones((4, 5)))}, ValueError, "b has shape"),
        ({"b": np.ones((2, 5, 4))}, ValueError, "swapaxes"),
        ({"b": np.ones((2, 4, 5), complex)}, TypeError, "b has dtype"),
        ({"a_mask": np.ones(5, bool)}, ValueError, "a_mask has shape"),
        ({"out": np.ones((3, 1, 5))}, ValueError, "out has shape"),
        ({"threads": 0}, ValueError, "threads"),
    ],
)
def test_other_bad_arguments_are_named(change, error, message):
    given = {"a": np.ones((3, 4)), "b": np.ones((2, 4, 5)), "index": [0, 1, 0]}
    with pytest.raises(error, match=message):
        mmm.gather_matmul(**given | change)


def test_reproducible_rows_have_the_bits_of_matmul_on_any_threads(backend, dtype, rng):
    a, b = rng.standard_normal((150, 300), dtype), rng.standard_normal((4, 200, 300), dtype)
    b, index = b.swapaxes(1, 2), skewed(rng, 4, 150)
    products = np.stack([mmm.matmul(a, matrix, reproducible=True) for matrix in b])
    for rows, threads in ((150, 1), (150, 5), (3, 2)):
        c = mmm.gather_matmul(a[:rows], b, index[:rows], threads=threads, reproducible=True)
        assert_equal(c, products[index[:rows], np.arange(rows)])


@pytest.mark.parametrize("storage", NARROW)
def test_a_stack_is_stored_and_multiplied_as_its_matrices_are(backend, rng, storage):
    options = {"storage": storage} | ({"bits": 4.5} if storage == "int4x2" else {})
    b = rng.standard_normal((3, 301, 451), "f") * rng.lognormal(size=(3, 1, 451)).astype("f")
    stack, alone = mmm.prepare(b, **options), [mmm.prepare(x, **options) for x in b]
    assert (stack.shape, stack.storage, stack.bits) == (b.shape, storage, options.get("bits"))
    assert_equal(stack.toarray(), [x.toarray() for x in alone])
    assert_equal(stack.patterns, [x.patterns for x in alone])
    assert stack.nbytes == sum(x.nbytes for x in alone)
    for m in (1, 8, 9, 70):
        a, index = rng.standard_normal((m, 301), "f"), skewed(rng, 3, (m, 3))
        products = np.stack([mmm.matmul(a, x, reproducible=True) for x in alone])
        for threads in (1, 7):
            c = mmm.gather_matmul(a, stack, index, threads=threads, reproducible=True)
            assert_equal(c, products[index, np.arange(m)[:, None]])
        assert_equal(mmm.matmul(a, stack, reproducible=True), products)
        one = mmm.prepare(b[:1], **options)
        assert_equal(mmm.matmul(a, one, reproducible=True), products[:1])
    wide = mmm.gather_matmul(a.astype("d"), stack, index)
    np.testing.assert_allclose(wide, by_rows(a, stack, index), atol=1e-9)


@pytest.mark.parametrize("storage", ["float64", "float32", *NARROW])
def test_a_prepared_stack_is_a_masked_snapshot_that_pickles(rng, storage):
    b = integers(rng, (3, 5, 70))
    keep = rng.random((3, 1, 70)) < 0.5
    stack = mmm.prepare(b, keep, storage=storage)
    values = stack.toarray()
    np.testing.assert_allclose(values, b * keep, atol=0.05)
    b[...] = 0
    assert stack.__getstate__()["version"] == 4
    for copy in (pickle.loads(pickle.dumps(stack)), mmm.prepare(stack)):
        assert copy.storage == storage
        assert_equal(copy.toarray(), values)
    a = integers(rng, (2, 1, 9, 5))
    np.testing.assert_allclose(a @ stack, a @ values, atol=1e-4)
    assert "6 products" in str(mmm.plan(a, stack))


def test_version_4_pickles_open(backend):
    w = np.sin(np.arange(420, dtype="d")).astype("f").reshape(2, 3, 70)
    stored = pickle.loads((ROOT / "tests/data/prepared-v4.pickle").read_bytes())
    assert [(x.storage, x.bits) for x, _ in stored] == [
        *((name, None) for name in ("float64", "float32", *NARROW[:-1])),
        ("int4x2", 6),
    ]
    for prepared, values in stored:
        assert_equal(prepared.toarray(), values)
        np.testing.assert_allclose(values, w, atol=0.01)
        c = mmm.gather_matmul(np.eye(3, dtype="f"), prepared, [1, 0, 1])
        np.testing.assert_allclose(c, w[[1, 0, 1], range(3)], atol=0.01)
