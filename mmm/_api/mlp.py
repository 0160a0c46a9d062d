"""A transformer's feed-forward block, with both products sparse."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._native import memory
from .._native.abi import ACTIVATIONS
from .._native.memory import Array
from .._operands.arrays import as_stored, real_dtype
from .._operands.integers import check_conversion
from .._operands.labels import Labels, check_order, labels_of
from .._operands.lower import Lowered, lower, lower_static
from .._operands.masks import BlockMask
from .._operands.operand import Epilogue, Operand, Product
from .._operands.request import Input
from .._operands.snapshot import Snapshot, own_storage, take_snapshot
from .._operands.storage import FLOAT32, storage_name
from .._run.product import multiply
from .._settings.config import parse_name
from .._settings.policy import resolve
from . import pickles

_NAMES = ("w1", "w2", "b1", "b2")


def _check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    w1, w2 = shapes["w1"], shapes["w2"]
    if len(w1) != 2 or len(w2) != 2 or w1[1] != w2[0]:
        raise ValueError(
            f"w1 has shape {w1} and w2 has shape {w2}; they must be (inputs, hidden) and "
            "(hidden, outputs). Pass weight.T for the weight of a torch.nn.Linear"
        )
    for name, size in (("b1", w1[1]), ("b2", w2[1])):
        if shapes.get(name, (size,)) != (size,):
            raise ValueError(f"{name} has shape {shapes[name]}; it must be ({size},)")


class MLP:
    """`(activation(x @ w1 + b1) * neurons) @ w2 + b2`, without the neurons that are off.

    The weights are copied. `activation` is "relu", "gelu" (with erf) or "gelu_tanh".
    """

    _first_labels: Labels = ()

    def __init__(
        self,
        w1: ArrayLike,
        w2: ArrayLike,
        b1: ArrayLike | None = None,
        b2: ArrayLike | None = None,
        activation: str = "relu",
    ) -> None:
        activation = parse_name(activation, tuple(ACTIVATIONS), "activation")
        given = {"w1": w1, "w2": w2} | {n: b for n, b in (("b1", b1), ("b2", b2)) if b is not None}
        arrays = {name: as_stored(value, name) for name, value in given.items()}
        dtype = np.result_type(*(real_dtype(x.dtype, name) for name, (x, _) in arrays.items()))
        _check_shapes({name: x.shape for name, (x, _) in arrays.items()})
        self._first_labels = labels_of(w1)
        check_order(labels_of(w1)[1:], labels_of(w2)[:1], "w1", "w2")
        check_order(labels_of(w1), labels_of(b1), "w1", "b1")
        check_order(labels_of(w2), labels_of(b2), "w2", "b2")
        policy = resolve(dtype.itemsize)
        # Each neuron's weights are one contiguous row, in both products.
        first, visible = arrays["w1"]
        arrays["w1"] = first.T, None if visible is None else visible.T
        snapshots = {}
        for name, array in arrays.items():
            narrow = name.startswith("w") and dtype == FLOAT32
            storage = own_storage(array[0], name) if narrow else dtype
            snapshots[name] = take_snapshot(array, None, storage, policy, name)
        self._hold(snapshots, activation)

    def _hold(self, snapshots: dict[str, Snapshot], activation: str) -> None:
        """`snapshots["w1"]` is transposed."""
        self._snapshots, self._activation = snapshots, activation
        w1, w2 = snapshots["w1"], snapshots["w2"]
        self._first = Input(w1.values.T, None, w1.kept, w1.scales)
        self._second = Input(w2.values, None, w2.kept, w2.scales)

    def _bias(self, name: str, dtype: np.dtype[Any]) -> Array | None:
        bias = self._snapshots.get(name)
        return bias and bias.values.astype(dtype, copy=False)

    def __call__(self, x: ArrayLike, neurons: ArrayLike | BlockMask | None = None) -> Array:
        """Apply it to `x` of shape `(..., inputs)`.

        `neurons` is a mask of shape `(hidden,)`, or with one row per token.
        """
        array, visible = as_stored(x, "x")
        (inputs, hidden), outputs = self._first.array.shape, self._second.array.shape[1]
        dtype = np.promote_types(real_dtype(array.dtype, "x"), self._snapshots["w1"].dtype)
        if array.shape[-1:] != (inputs,):
            raise ValueError(f"x has shape {array.shape}; its last dimension must be {inputs}")
        check_conversion(array, "x")
        if self._first_labels:
            check_order(self._first_labels[:1], labels_of(x), "w1", "x")
            check_order(self._first_labels[1:], labels_of(neurons), "w1", "neurons")
        leading, tokens = array.shape[:-1], math.prod(array.shape[:-1])
        mask: Lowered | None = None
        if neurons is not None:
            shape = (*leading, hidden)
            mask = lower_static(neurons, shape, "neurons", "the hidden layer")
        policy = resolve(dtype.itemsize).replace(any_order=True)
        y = memory.empty((*leading, outputs), dtype)
        if not y.size:
            return y

        array, x_mask = lower(None, np.atleast_2d(array), visible, "x", "x")
        a = Input(array, x_mask).operand(dtype, policy)
        w1, w2 = self._first.operand(dtype, policy), self._second.operand(dtype, policy)
        b1 = self._bias("b1", dtype)
        mask = mask and mask.flattened((*(leading or (1,)), hidden))
        if mask and len(mask.keep) == 1:
            on, mask = np.flatnonzero(mask.live_along(1, hidden)), None
            w1, w2, b1 = w1.select(cols=on), w2.select(rows=on), None if b1 is None else b1[on]
        h = memory.empty((tokens, w1.shape[1]), dtype)
        if h.size:
            first = Product(a, w1, mask, Epilogue(b1, ACTIVATIONS[self._activation]))
            sparse = self._activation == "relu" or mask is not None
            multiply(first, h, policy.replace(prefer_native=sparse))
        second = Product(Operand(h), w2, None, Epilogue(self._bias("b2", dtype)))
        multiply(second, y.reshape(tokens, outputs), policy)
        return y

    def __repr__(self) -> str:
        (inputs, hidden), w2 = self._first.array.shape, self._second.array
        sizes = f"{inputs} -> {hidden} -> {w2.shape[1]}"
        return f"<mmm.MLP {sizes}, {self._activation}, {storage_name(w2.dtype)}>"

    def __getstate__(self) -> dict[str, Any]:
        arrays = {
            name: pickles.dump(self._snapshots[name]) if name in self._snapshots else None
            for name in _NAMES
        }
        version = max(array["version"] for array in arrays.values() if array)
        return {"version": version, "activation": self._activation, **arrays}

    def __setstate__(self, state: object) -> None:
        fields = pickles.check_version(state, "MLP")
        if not fields.keys() >= set(_NAMES) or fields.get("activation") not in tuple(ACTIVATIONS):
            raise pickles.damaged("MLP")
        arrays = {name: pickles.load(fields[name], (2,), "MLP") for name in ("w1", "w2")}
        arrays |= {n: pickles.load(fields[n], (1,), "MLP") for n in ("b1", "b2") if fields[n]}
        try:
            _check_shapes(
                {name: x.values.shape for name, x in arrays.items()}
                | {"w1": arrays["w1"].values.T.shape}
            )
        except ValueError:
            raise pickles.damaged("MLP") from None
        self._hold(arrays, fields["activation"])
