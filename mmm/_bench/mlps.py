"""Suites for feed-forward blocks whose neurons are mostly off."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._api.mlp import MLP
from .._api.prepared import prepare
from .._native.memory import Array
from .._operands.masks import Threshold
from .case import Options, Record
from .inputs import matrix
from .timing import Contender


def _mlp_contenders(x: Array, w1: Array, w2: Array, sets: list[Any]) -> dict[str, Contender]:
    """Each call gets the next set of neurons, and returns the first set's result for the check."""
    layer, w1_rows = MLP(w1, w2), np.ascontiguousarray(w1.T)

    def dense(on: Array | None) -> Any:
        hidden = np.maximum(x @ w1, 0)
        return (hidden if on is None else np.multiply(hidden, on, out=hidden)) @ w2

    def gather(on: Array) -> Any:
        return np.maximum(x @ w1_rows[on].T, 0) @ w2[on]

    def cycling(function: Any, baseline: bool = False) -> Contender:
        first, upcoming = function(sets[0]), itertools.cycle(sets)
        return Contender(lambda: (function(next(upcoming)), first)[1], baseline=baseline)

    contenders = {"numpy": cycling(dense, baseline=True)}
    if np.ndim(sets[0]) == 1:
        contenders["numpy gather"] = cycling(gather)
    return contenders | {"mmm": cycling(functools.partial(layer, x))}


def mlp(options: Options) -> Iterator[Record]:
    """OPT-1.3b's MLP with 88% of its neurons off, and a new set on every call."""
    d, hidden, rng = options.size, options.scaled(8192), np.random.default_rng(0)
    w1, w2 = matrix((d, hidden), 0), matrix((hidden, d), 0, seed=1)
    for tokens in (1, 16, options.scaled(512)):
        x = matrix((tokens, d), 0, seed=2)
        shapes = {"one set": (hidden,), "per token": (tokens, hidden), "all on": None}
        for name, shape in shapes.items():
            if tokens > 1 or name != "per token":
                sets = [shape and rng.random(shape) >= 0.88 for _ in range(16)]
                yield options.race(_mlp_contenders(x, w1, w2, sets), tokens=tokens, neurons=name)


def _silu(z: Array) -> Any:
    return z / 2 * (1 + np.tanh(z / 2))


def _gated_contenders(
    x: Array, rows: list[Array], storage: str, on: Array | None
) -> dict[str, Contender]:
    """`rows` are the gate, w1 and w2, by neuron. Without `on`, a threshold picks the neurons."""
    gate, w1, w2 = (prepare(w, storage=storage).toarray() for w in rows)
    layer = MLP(w1.T, w2, activation="silu", gate=gate.T, storage=storage)
    sample = np.sort(np.abs(_silu(x @ gate.T)), axis=None)
    near = sample[int(0.9 * sample.size) :][: max(2, sample.size // 500)]
    widest = np.diff(near).argmax()  # rounding must not carry a neuron across the threshold
    threshold = Threshold(float(near[widest : widest + 2].mean()))

    def dense() -> Any:
        return (_silu(x @ gate.T) * (x @ w1.T)) @ w2

    def gather() -> Any:
        if on is not None:
            return (_silu(x @ gate[on].T) * (x @ w1[on].T)) @ w2[on]
        hidden = _silu(x @ gate.T)
        hidden *= np.abs(hidden) > threshold.t
        live = np.flatnonzero(hidden.any(axis=0))
        return (hidden[:, live] * (x @ w1[live].T)) @ w2[live]

    return {
        "numpy gather": Contender(gather),
        "numpy, all on": Contender(dense, expected=dense()),
        "mmm, all on": Contender(functools.partial(layer, x), baseline=True, expected=dense()),
        "mmm": Contender(functools.partial(layer, x, threshold if on is None else on)),
    }


def gated(options: Options) -> Iterator[Record]:
    """Llama-3.2-1B's MLP, with 90% of its neurons off: by a threshold, or as one given set."""
    shape = (options.scaled(8192), options.size)
    rows = [matrix(shape, 0, seed=seed) / np.float32(options.size**0.5) for seed in range(3)]
    sets = {"threshold": None, "one set": np.random.default_rng(0).permutation(shape[0]) % 10 == 0}
    for name, tokens in itertools.product(sets, (1, 16, options.scaled(512))):
        x = matrix((tokens, options.size), 0, seed=3)
        for storage in ("float32", "bfloat16", "int8"):
            contenders = _gated_contenders(x, rows, storage, sets[name])
            yield options.race(contenders, neurons=name, tokens=tokens, storage=storage)
