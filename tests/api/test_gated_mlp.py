import itertools
import pickle

import numpy as np
import pytest
from helpers import ROOT, assert_equal, integers, kernel_runs

import mmm

TOKENS = [1, 3, 8, 9, 40]


def weights(rng, dtype="float32", d=70, hidden=210, outputs=50):
    shapes = {"w1": (d, hidden), "w2": (hidden, outputs), "b1": (hidden,), "b2": (outputs,)}
    shapes["gate"] = shapes["w1"]
    return {name: integers(rng, shape, dtype) for name, shape in shapes.items()}


def reference(x, neurons, w1, w2, b1, b2, gate=None):
    x = x.astype("d")
    active = np.maximum(x @ w1 + b1 if gate is None else x @ gate, 0)
    on = True if neurons is None else neurons(active) if callable(neurons) else neurons
    return (active * on * (1 if gate is None else x @ w1 + b1)) @ w2 + b2


@pytest.mark.parametrize("tokens", TOKENS)
@pytest.mark.parametrize("gated", [True, False])
def test_every_way_to_choose_neurons(backend, dtype, rng, tokens, gated):
    parts, x = weights(rng, dtype), integers(rng, (tokens, 70), dtype, 0.3)
    parts["gate"] = parts["gate"] if gated else None
    mlp = mmm.MLP(**parts)
    choices = [None, rng.random(210) < 0.2, rng.random((tokens, 210)) < 0.3, mmm.Threshold(40)]
    choices += [mmm.Threshold(1e9), *map(mmm.TopK, (0, 17, 210))]
    choices.append(mmm.BlockMask(rng.random((1, 7)) < 0.5, (100, 32)))
    for neurons, reproducible in itertools.product(choices, (False, True)):
        with mmm.config_context(reproducible=reproducible):
            assert_equal(mlp(x, neurons), reference(x, neurons, **parts))
    assert_equal(mlp(np.asfortranarray(x)), reference(x, None, **parts))


@pytest.mark.parametrize("storage", ["float64", "float32", "float16", "bfloat16", "int8"])
@pytest.mark.parametrize("d", [64, 150, 2100])
def test_storages(backend, rng, storage, d):
    parts = {name: x * rng.random(x.shape, "f") / 30 for name, x in weights(rng, d=d).items()}
    mlp = mmm.MLP(**parts, storage=storage)
    assert storage in repr(mlp)
    parts["w2"] = mmm.prepare(parts["w2"], storage=storage).toarray()
    for name in ("w1", "gate"):
        parts[name] = mmm.prepare(parts[name].T, storage=storage).toarray().T
    for tokens in TOKENS:
        x, on = rng.standard_normal((tokens, d), "f"), rng.random((tokens, 210)) < 0.4
        for given, neurons in ((x, None), (x, on), (x.astype("e"), on[0]), (x.astype("d"), None)):
            expected = reference(given, neurons, **parts)
            assert abs(mlp(given, neurons) - expected).max() < 1e-5 * abs(expected).max()


@pytest.mark.parametrize("tokens", TOKENS)
def test_what_is_off_or_zero_is_not_read(backend, rng, tokens):
    parts, x = weights(rng), abs(integers(rng, (tokens, 70)))
    parts["gate"][:, :100], parts["gate"][:, 100:120] = -1, 0
    parts["gate"][0, 100:120] = 1  # active, but under the threshold
    neurons = mmm.Threshold(4)
    expected = reference(x, neurons, **parts)
    parts["w1"][:, :120], parts["w2"][:120], parts["b1"][:120] = np.nan, np.inf, np.nan
    assert_equal(mmm.MLP(**parts)(x, neurons), expected)


def test_the_zero_rule_and_nan(backend, rng):
    parts, x = weights(rng), integers(rng, (2, 70))
    x[:, 3] = 0
    expected = reference(x, None, **parts)
    parts["gate"][3], parts["w1"][3], x[1, 0] = np.inf, np.inf, np.nan
    y = mmm.MLP(**parts)(x)
    assert_equal(y[0], expected[0])
    assert np.isnan(y[1]).all()


@pytest.mark.parametrize("neurons", [None, mmm.Threshold(30), mmm.TopK(9), np.arange(210) < 50])
def test_a_few_tokens_are_one_program(monkeypatch, rng, neurons):
    mlp, runs = mmm.MLP(**weights(rng), storage="int8"), kernel_runs(monkeypatch)
    for _ in range(2):
        mlp(integers(rng, (2, 70)), neurons)
    assert [run.methods for run in runs] == [{"dots", "stream"}] * 2
    assert runs[0].program is runs[1].program


def test_silu_over_the_whole_range(backend, dtype):
    x = np.concatenate([np.linspace(-80, 80, 4001), [1e-30, -1e-30, 1e30, -1e30, np.inf, -np.inf]])
    x, one = x.astype(dtype)[:, None], np.ones((1, 1), dtype)
    y = mmm.MLP(one, one, activation="silu")(x)
    wide = x[:-4].astype(np.longdouble)
    np.testing.assert_allclose(y[:-4], wide / (1 + np.exp(-wide)), 4 * np.finfo(dtype).eps)
    assert_equal(y[-4:], x[-4:].clip(0))
    assert np.isnan(mmm.MLP(one, one, activation="silu")(one * np.nan))


def test_pickles_of_both_versions(rng):
    w, x = np.arange(12, dtype="f").reshape(3, 4) - 5, integers(rng, (5, 3))
    parts = {"w1": w, "w2": w.T, "b1": w[0], "b2": w[:, 0], "gate": -w}
    mlp = mmm.MLP(**parts, storage="bfloat16")
    stored = pickle.loads((ROOT / "tests/data/mlp-v2.pickle").read_bytes())
    for layer in (pickle.loads(pickle.dumps(mlp)), stored):
        assert_equal(layer(x), reference(x, None, **parts))
    # A reader of version 1 would leave the gate out, so it must refuse.
    assert mmm.MLP(**parts).__getstate__()["version"] == 2
    assert mmm.MLP(parts["w1"], parts["w2"]).__getstate__()["version"] == 1
    with pytest.raises(pickle.UnpicklingError, match="damaged"):
        mlp.__setstate__(mlp.__getstate__() | {"gate": mlp.__getstate__()["b1"]})
