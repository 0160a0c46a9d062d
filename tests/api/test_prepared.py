import copy
import pickle

import numpy as np
import pytest
from helpers import ROOT, assert_equal, integers, operands

import mmm

FIXTURE_WEIGHTS = np.arange(-30, 30, dtype="f").reshape(3, 20) * (np.arange(20) % 3 == 0)


@pytest.mark.parametrize("sizes", [(33, 300, 150), (5, 4200, 40)])
def test_prepared_works_under_every_method_and_back_end(backend, dtype, method, rng, sizes):
    a, b = operands(rng, *sizes, dtype)
    prepared = mmm.prepare(b, backend="generic")
    for _ in range(2):
        assert_equal(mmm.matmul(a, prepared, method=method), a @ b)


def test_it_is_a_masked_snapshot(backend, dtype, rng):
    a, b = operands(rng, 20, 50, 40, dtype, live=0.8)
    expected = np.maximum(b, 0)
    prepared = mmm.prepare(np.asfortranarray(b), mmm.Positive())
    unmasked = mmm.prepare(b)
    b[...] = prepared.toarray()[...] = 9
    assert (prepared.shape, prepared.dtype) == (b.shape, dtype)
    assert prepared.nbytes >= b.nbytes
    assert_equal(prepared.toarray(), expected)
    assert_equal(a @ prepared, a @ expected)
    assert unmasked.toarray().max() <= 4


def test_it_takes_masks_stacks_and_other_dtypes(method, rng):
    a, b = integers(rng, (2, 9, 50), "f8"), integers(rng, (50, 40), "f4")
    prepared, keep = mmm.prepare(b), rng.random(b.shape) < 0.5
    assert_equal(mmm.matmul(a, prepared, method=method), a @ b)
    assert_equal(mmm.matmul(a.astype("f"), prepared, b_mask=keep, method=method), a @ (b * keep))
    assert_equal(mmm.matmul(a, mmm.prepare(b[:, 0]), method=method), a @ b[:, 0])
    assert_equal(mmm.matmul(prepared, b.T, method=method), b @ b.T)


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (1, 1), (7, 1), (1, 7)])
def test_empty_and_thin_matrices(method, rng, shape):
    a, b = integers(rng, (3, shape[0])), integers(rng, shape)
    prepared = pickle.loads(pickle.dumps(mmm.prepare(b)))
    assert len(prepared.patterns) == shape[0]
    assert_equal(mmm.matmul(a, prepared, method=method), a @ b)


def test_pickles_depend_on_neither_back_end_nor_use(backend, dtype, method, rng):
    a, b = operands(rng, 20, 50, 40, dtype)
    prepared = mmm.prepare(b)
    mmm.matmul(a, prepared, method=method)
    stored = pickle.dumps(prepared)
    assert stored == pickle.dumps(mmm.prepare(b, backend="generic"))
    for clone in (pickle.loads(stored), copy.deepcopy(prepared)):
        assert_equal(mmm.matmul(a, clone, method=method), a @ b)
        assert_equal(clone.patterns, prepared.patterns)


def test_version_1_pickles_open(backend):
    prepared = pickle.loads((ROOT / "tests/data/prepared-v1.pickle").read_bytes())
    assert_equal(prepared.toarray(), FIXTURE_WEIGHTS)
    mlp = pickle.loads((ROOT / "tests/data/mlp-v1.pickle").read_bytes())
    x = np.float32([1, -2, -3])
    assert_equal(mlp(x), np.maximum(x @ FIXTURE_WEIGHTS + 1, 0) @ FIXTURE_WEIGHTS.T)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "newer mmm.*upgrade"),
        ({"version": None}, "damaged"),
        ({"shape": (20, 3)}, "damaged"),
        ({"shape": (3, 2000)}, "damaged"),
        ({"shape": (-3, -20)}, "damaged"),
        ({"dtype": "<f8"}, "damaged"),
        ({"dtype": "O"}, "damaged"),
        ({"data": bytes(240)}, "damaged"),
        ({"data": b""}, "damaged"),
    ],
)
def test_damaged_or_newer_pickles_are_refused(monkeypatch, change, message):
    prepared = mmm.prepare(FIXTURE_WEIGHTS)
    state = prepared.__getstate__() | change
    monkeypatch.setattr(mmm.Prepared, "__getstate__", lambda self: state)
    with pytest.raises(pickle.UnpicklingError, match=message):
        pickle.loads(pickle.dumps(prepared))


def test_plans_and_errors_pickle(rng):
    plan = mmm.plan(*operands(rng, 20, 50, 40))
    assert pickle.loads(pickle.dumps(plan)) == plan
    assert type(pickle.loads(pickle.dumps(mmm.BackendError("x")))) is mmm.BackendError


def test_pickles_name_public_paths_only():
    things = [getattr(mmm, name) for name in mmm.__all__]
    things += [mmm.prepare([1.0]), mmm.MLP([[1.0]], [[1.0]]), mmm.TopK(1), mmm.plan([1.0], [1.0])]
    assert b"mmm._" not in pickle.dumps(things)


@pytest.mark.parametrize(
    "path",
    ["_config.set_config", "_explain.plan", "_info.info", "_matmul.matmul", "_prepared.prepare"],
)
def test_private_paths_in_old_pickles_open(path):
    module, name = path.split(".")
    assert pickle.loads(f"cmmm.{module}\n{name}\n.".encode()) is getattr(mmm, name)
