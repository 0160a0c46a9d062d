"""A transformer's feed-forward block, with both products sparse."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _stored
from ._arrays import as_array, real_dtype
from ._config import parse_name
from ._context import resolve
from ._integers import check_conversion
from ._labels import Labels, check_order, labels_of
from ._lower import Lowered, lower, lower_static
from ._masks import BlockMask
from ._native import memory
from ._native.abi import ACTIVATIONS
from ._native.memory import Array
from ._operand import Operand
from ._prepared import snapshot
from ._request import Side
from ._run.packing import PackCache
from ._run.product import multiply
from ._run.scans import Finish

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

    __module__ = "mmm"  # pickles name the class, and must outlive this file's name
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
        arrays = {name: as_array(value, name) for name, value in given.items()}
        dtype = np.result_type(*(real_dtype(x.dtype, name) for name, (x, _) in arrays.items()))
        _check_shapes({name: x.shape for name, (x, _) in arrays.items()})
        self._first_labels = labels_of(w1)
        check_order(labels_of(w1)[1:], labels_of(w2)[:1], "w1", "w2")
        check_order(labels_of(w1), labels_of(b1), "w1", "b1")
        check_order(labels_of(w2), labels_of(b2), "w2", "b2")
        context = resolve(dtype.itemsize)
        # Each neuron's weights are one contiguous row, in both products.
        first, visible = arrays["w1"]
        arrays["w1"] = first.T, None if visible is None else visible.T
        copies = {
            name: snapshot(x, keep, dtype, context, name) for name, (x, keep) in arrays.items()
        }
        self._hold(copies, activation)

    def _hold(self, arrays: dict[str, Array], activation: str) -> None:
        """`arrays["w1"]` is transposed."""
        self._arrays, self._activation = arrays, activation
        self._first = Side(arrays["w1"].T, None, PackCache())
        self._second = Side(arrays["w2"], None, PackCache())

    def _bias(self, name: str, dtype: np.dtype[Any]) -> Array | None:
        return self._arrays[name].astype(dtype, copy=False) if name in self._arrays else None

    def __call__(self, x: ArrayLike, neurons: ArrayLike | BlockMask | None = None) -> Array:
        """Apply it to `x` of shape `(..., inputs)`.

        `neurons` is a mask of shape `(hidden,)`, or with one row per token.
        """
        array, visible = as_array(x, "x")
        (inputs, hidden), outputs = self._first.array.shape, self._second.array.shape[1]
        dtype = np.promote_types(real_dtype(array.dtype, "x"), self._first.array.dtype)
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
        context = resolve(dtype.itemsize)._replace(any_order=True)
        y = memory.empty((*leading, outputs), dtype)
        if not y.size:
            return y

        array, x_mask = lower(None, np.atleast_2d(array), visible, "x", "x")
        a = Side(array, x_mask).operand(dtype, context)
        w1, w2 = self._first.operand(dtype, context), self._second.operand(dtype, context)
        b1 = self._bias("b1", dtype)
        mask = mask and mask.flattened((*(leading or (1,)), hidden))
        if mask and len(mask.keep) == 1:
            on, mask = np.flatnonzero(mask.live_along(1, hidden)), None
            w1, w2, b1 = w1.select(cols=on), w2.select(rows=on), None if b1 is None else b1[on]
        h = memory.empty((tokens, w1.shape[1]), dtype)
        if h.size:
            finish = Finish(b1, ACTIVATIONS[self._activation])
            first = context._replace(shuns_blas=self._activation == "relu" or mask is not None)
            multiply(a, w1, mask, h, "auto", first, finish)
        finish = Finish(self._bias("b2", dtype))
        multiply(Operand(h), w2, None, y.reshape(tokens, outputs), "auto", context, finish)
        return y

    def __repr__(self) -> str:
        (inputs, hidden), w2 = self._first.array.shape, self._second.array
        return f"<mmm.MLP {inputs} -> {hidden} -> {w2.shape[1]}, {self._activation}, {w2.dtype}>"

    def __getstate__(self) -> dict[str, Any]:
        arrays = {
            name: _stored.dump(self._arrays[name]) if name in self._arrays else None
            for name in _NAMES
        }
        return {"version": _stored.VERSION, "activation": self._activation, **arrays}

    def __setstate__(self, state: object) -> None:
        fields = _stored.check_version(state, "MLP")
        if not fields.keys() >= set(_NAMES) or fields.get("activation") not in tuple(ACTIVATIONS):
            raise _stored.damaged("MLP")
        arrays = {name: _stored.load(fields[name], (2,), "MLP") for name in ("w1", "w2")}
        arrays |= {n: _stored.load(fields[n], (1,), "MLP") for n in ("b1", "b2") if fields[n]}
        try:
            _check_shapes(
                {name: x.shape for name, x in arrays.items()} | {"w1": arrays["w1"].T.shape}
            )
        except ValueError:
            raise _stored.damaged("MLP") from None
        self._hold(arrays, fields["activation"])
