"""A transformer's feed-forward block, with all of its products sparse."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._native import memory
from .._native.abi import ACTIVATIONS
from .._native.memory import Array
from .._native.storages import BY_DTYPE, FLOAT32, NARROW, Storage
from .._operands.arrays import as_stored, real_dtype
from .._operands.convert import copy_weights, own_storage
from .._operands.integers import check_conversion
from .._operands.labels import Labels, check_order, labels_of
from .._operands.lower import Lowered, lower, lower_static
from .._operands.masks import BlockMask, Threshold, TopK
from .._operands.request import Input
from .._operands.storage import parse_storage, with_bits
from .._operands.weights import Weights
from .._run.mlp import Block, run_block
from .._settings.config import parse_name
from .._settings.policy import Policy, resolve
from . import pickles

_NAMES = ("w1", "w2", "b1", "b2")
_WEIGHTS = ("w1", "w2", "gate")
_FIRST_ACTIVATIONS = ("relu", "gelu", "gelu_tanh")  # those of format version 1


def _is_transposed(name: str, storage: Storage) -> bool:
    """As it is held, so that each neuron's weights are one row. In planes an input's are."""
    return name in ("w1", "gate") and not storage.in_planes


def _as_given(name: str, weights: Weights) -> Array:
    return weights.values.T if _is_transposed(name, weights.storage) else weights.values


def _check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    w1, w2 = shapes["w1"], shapes["w2"]
    if len(w1) != 2 or len(w2) != 2 or w1[1] != w2[0]:
        raise ValueError(
            f"w1 has shape {w1} and w2 has shape {w2}; they must be (inputs, hidden) and "
            "(hidden, outputs). Pass weight.T for the weight of a torch.nn.Linear"
        )
    for name, shape in (("b1", w1[1:]), ("b2", w2[1:]), ("gate", w1)):
        if shapes.get(name, shape) != shape:
            raise ValueError(f"{name} has shape {shapes[name]}; it must be {shape}")


def _lower_neurons(neurons: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Lowered | None:
    """For the hidden layer as one matrix."""
    if neurons is None:
        return None
    if type(neurons) is TopK and not neurons.k:
        neurons = False
    if type(neurons) in (Threshold, TopK):
        return lower(neurons, np.empty((0, shape[-1]), dtype), None, "neurons", "")[1]
    if callable(neurons) and not isinstance(neurons, BlockMask):
        raise TypeError(
            f"neurons must be an array, a BlockMask, a Threshold or a TopK, not {neurons!r}"
        )
    mask = lower_static(neurons, shape, "neurons", "the hidden layer")
    return mask.flattened((*(shape[:-1] or (1,)), shape[-1]))


class MLP:
    """`(activation(x @ w1 + b1) * neurons) @ w2 + b2`, without the neurons that are off.

    With `gate` it is `(activation(x @ gate) * (x @ w1 + b1) * neurons) @ w2 + b2`.

    The weights are copied; `storage` and `bits` are as in `prepare`. `activation` is "relu",
    "relu2" (squared), "silu", "gelu" (with erf) or "gelu_tanh".
    """

    _first_labels: Labels = ()

    def __init__(
        self,
        w1: ArrayLike,
        w2: ArrayLike,
        b1: ArrayLike | None = None,
        b2: ArrayLike | None = None,
        activation: str = "relu",
        *,
        gate: ArrayLike | None = None,
        storage: Any = None,
        bits: float | None = None,
    ) -> None:
        activation = parse_name(activation, tuple(ACTIVATIONS), "activation")
        optional = {"b1": b1, "b2": b2, "gate": gate}
        given = {"w1": w1, "w2": w2} | {name: x for name, x in optional.items() if x is not None}
        arrays = {name: as_stored(value, name) for name, value in given.items()}
        dtype = np.result_type(*(real_dtype(x.dtype, name) for name, (x, _) in arrays.items()))
        storage = with_bits(None if storage is None else parse_storage(storage), bits)
        if storage is not None:
            dtype = FLOAT32 if storage.dtype in NARROW else storage.dtype
        _check_shapes({name: x.shape for name, (x, _) in arrays.items()})
        self._first_labels = first = labels_of(w1)
        check_order(first[1:], labels_of(w2)[:1], "w1", "w2")
        check_order(first, labels_of(b1), "w1", "b1")
        check_order(first, labels_of(gate), "w1", "gate")
        check_order(labels_of(w2), labels_of(b2), "w2", "b2")
        policy, held = resolve(dtype.itemsize), {}
        for name, (array, visible) in arrays.items():
            own = BY_DTYPE[dtype]
            if name in _WEIGHTS and dtype == FLOAT32:
                own = own_storage(array, name) if storage is None else storage
            if _is_transposed(name, own):
                array, visible = array.T, None if visible is None else visible.T
            held[name] = copy_weights((array, visible), None, own, policy, name)
        self._hold(held, activation)

    def _hold(self, held: dict[str, Weights], activation: str) -> None:
        self._weights, self._activation = held, activation
        self._dtype = held["w1"].dtype
        self._sizes = (*_as_given("w1", held["w1"]).shape, held["w2"].values.shape[1])
        self._block = self._block_in(self._dtype, resolve(self._dtype.itemsize))

    def _block_in(self, dtype: np.dtype[Any], policy: Policy) -> Block:
        parts: dict[str, Any] = dict.fromkeys((*_NAMES, "gate"))
        for name, weights in self._weights.items():
            values = _as_given(name, weights)
            if name in _WEIGHTS:
                parts[name] = Input(values, None, weights).operand(dtype, policy)
            else:
                parts[name] = values.astype(dtype, copy=False)
        return Block(**parts, activation=self._activation)

    def __call__(
        self, x: ArrayLike, neurons: ArrayLike | BlockMask | Threshold | TopK | None = None
    ) -> Array:
        """Apply it to `x` of shape `(..., inputs)`.

        `neurons` is a mask of shape `(hidden,)` or with one row per token; or a `Threshold` or a
        `TopK`, which is applied to the activation's output.
        """
        (array, visible), (inputs, hidden, outputs) = as_stored(x, "x"), self._sizes
        dtype = np.promote_types(real_dtype(array.dtype, "x"), self._dtype)
        if array.shape[-1:] != (inputs,):
            raise ValueError(f"x has shape {array.shape}; its last dimension must be {inputs}")
        check_conversion(array, "x")
        if self._first_labels:
            check_order(self._first_labels[:1], labels_of(x), "w1", "x")
            check_order(self._first_labels[1:], labels_of(neurons), "w1", "neurons")
        leading, policy = array.shape[:-1], resolve(dtype.itemsize)
        mask = _lower_neurons(neurons, (*leading, hidden), dtype)
        y = memory.empty((*leading, outputs), dtype)
        if y.size:
            rows = array if array.ndim > 1 else array[None]
            a = Input(*lower(None, rows, visible, "x", "x")).operand(dtype, policy)
            block = self._block if dtype == self._dtype else self._block_in(dtype, policy)
            run_block(block, a, mask, y.reshape(math.prod(leading), outputs), policy)
        return y

    def __repr__(self) -> str:
        activation = "gated " * ("gate" in self._weights) + self._activation
        storage = self._weights["w2"].storage.label
        return f"<mmm.MLP {' -> '.join(map(str, self._sizes))}, {activation}, {storage}>"

    def __getstate__(self) -> dict[str, Any]:
        arrays = {name: pickles.dump(weights) for name, weights in self._weights.items()}
        newer = "gate" in arrays or self._activation not in _FIRST_ACTIVATIONS
        version = max(1 + newer, *(array["version"] for array in arrays.values()))
        return {
            "version": version,
            "activation": self._activation,
            **dict.fromkeys(_NAMES),
            **arrays,
        }

    def __setstate__(self, state: object) -> None:
        fields = pickles.check_version(state, "MLP")
        if not fields.keys() >= set(_NAMES) or fields.get("activation") not in tuple(ACTIVATIONS):
            raise pickles.damaged("MLP")
        arrays = {
            name: pickles.load(fields[name], (2 if name in _WEIGHTS else 1,), "MLP")
            for name in (*_NAMES, "gate")
            if name in ("w1", "w2") or fields.get(name)
        }
        shapes = {name: _as_given(name, x).shape for name, x in arrays.items()}
        try:
            _check_shapes(shapes)
        except ValueError:
            raise pickles.damaged("MLP") from None
        if len({x.dtype for x in arrays.values()}) > 1:
            raise pickles.damaged("MLP")
        self._hold(arrays, fields["activation"])
