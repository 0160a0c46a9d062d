import math
import pickle

import numpy as np
import pytest
from helpers import assert_equal, integers

import mmm

ACTIVATIONS = {
    "relu": lambda x: np.maximum(x, 0),
    "gelu": lambda x: x * (1 + np.vectorize(math.erf, "d")(x / math.sqrt(2))) / 2,
    "gelu_tanh": lambda x: x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2,
    "silu": lambda x: x * (1 + np.tanh(x / 2)) / 2,
    "relu2": lambda x: np.maximum(x, 0) ** 2,
}


def weights(rng, dtype="float32", sizes=(70, 300, 50)):
    d, hidden, outputs = sizes
    return [
        integers(rng, shape, dtype)
        for shape in ((d, hidden), (hidden, outputs), (hidden,), (outputs,))
    ]


def reference(x, w1, w2, b1=0, b2=0, neurons=True, activation="relu"):
    return (ACTIVATIONS[activation](x.astype("d") @ w1 + b1) * neurons) @ w2 + b2


@pytest.mark.parametrize("leading", [(), (1,), (16,), (3, 50), (0,)])
@pytest.mark.parametrize("reproducible", [False, True])
def test_every_kind_of_neuron_mask(backend, dtype, rng, leading, reproducible):
    parts, x = weights(rng, dtype), integers(rng, (*leading, 70), dtype)
    mlp = mmm.MLP(*parts)
    masks = [rng.random(shape) < on for shape in ((300,), (*leading, 300)) for on in (0, 0.12, 1)]
    with mmm.config_context(reproducible=reproducible):
        assert_equal(mlp(x), reference(x, *parts))
        for neurons in masks:
            assert_equal(mlp(x, neurons), reference(x, *parts, neurons))


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("tokens", [2, 90])
def test_activations(backend, dtype, rng, activation, tokens):
    parts = [part / 9 for part in weights(rng, dtype, (200, 400, 30))]
    x = rng.standard_normal((tokens, 200)).astype(dtype)
    mlp = mmm.MLP(*parts, activation=activation)
    for neurons in (None, rng.random(400) < 0.2, rng.random((tokens, 400)) < 0.1):
        expected = reference(x, *parts, True if neurons is None else neurons, activation)
        assert mlp(x, neurons).dtype == dtype
        assert (
            np.abs(mlp(x, neurons) - expected).max()
            < 50 * np.finfo(dtype).eps * abs(expected).max()
        )


def test_deep_layers_get_their_bias_once(backend, rng):
    parts, x = weights(rng, "d", (4200, 40, 8)), integers(rng, (70, 4200), "d", 0.2)
    for neurons in (np.ones(40, bool), rng.random((70, 40)) < 0.2):
        assert_equal(mmm.MLP(*parts)(x, neurons), reference(x, *parts, neurons))


def test_neurons_that_are_off_may_hold_anything(backend, rng):
    (w1, w2, b1, b2), x = weights(rng), integers(rng, (20, 70))
    on = rng.random(300) < 0.9
    masks = on, on & (rng.random((20, 300)) < 0.3)
    expected = [reference(x, w1, w2, b1, b2, neurons) for neurons in masks]
    w1[:, ~on], w2[~on], b1[~on] = np.nan, np.inf, np.nan
    for neurons, result in zip(masks, expected, strict=True):
        assert_equal(mmm.MLP(w1, w2, b1, b2)(x, neurons), result)


def test_it_copies_its_weights_promotes_and_pickles(rng):
    (w1, w2, _, b2), x = weights(rng), integers(rng, (5, 70), "float64")
    mlp, expected = mmm.MLP(w1, np.asfortranarray(w2), b2=b2), reference(x, w1, w2, b2=b2)
    w1[...] = w2[...] = b2[...] = 0
    for layer in (mlp, pickle.loads(pickle.dumps(mlp))):
        assert layer(x).dtype == np.float64
        assert_equal(layer(x), expected)


@pytest.mark.parametrize("change", [{"version": 5}, {"activation": "?"}, {"w2": None}])
def test_damaged_pickles_are_refused(rng, change):
    mlp = mmm.MLP(*weights(rng))
    state = mlp.__getstate__()
    for broken in (state | change, state | {"b1": state["b2"]}):
        with pytest.raises(pickle.UnpicklingError, match=r"damaged|newer"):
            mlp.__setstate__(broken)


def test_bad_shapes_and_masks(rng):
    (w1, w2, _, b2), x = weights(rng), integers(rng, (5, 70))
    for call, message in (
        (lambda: mmm.MLP(w1.T, w2), "weight.T"),
        (lambda: mmm.MLP(w1, w2, b2), r"b1 has shape \(50,\); it must be \(300,\)"),
        (lambda: mmm.MLP(w1, w2, activation="tanh"), "relu, gelu, gelu_tanh"),
        (lambda: mmm.MLP(w1, w2, gate=w1.T), r"gate has shape \(300, 70\); it must be"),
        (lambda: mmm.MLP(w1, w2, storage="int4"), "storage.*int8"),
        (lambda: mmm.MLP(w1, w2, gate=w1 * 1e5, storage="float16"), "gate holds a value"),
        (lambda: mmm.MLP(w1, w2)(x.T), "last dimension must be 70"),
        (lambda: mmm.MLP(w1, w2)(x, np.ones((4, 300), bool)), "neurons has shape"),
        (lambda: mmm.MLP(w1, w2)(x, [3, 17]), "neurons.*indices"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
