"""Answers what a step's Python asks of a tensor, in a way that stays true at later steps."""

import functools
import operator
from typing import Any

import torch
from torch import Tensor

from ..._frozen.weight import FrozenWeight
from ..lowering.translator import Translator
from ..prelude import Call
from ..reasons import READS_VALUES, Declined
from .lengths import Length, Listener

# These follow from the signature of the arguments, and from what the watch covers.
_FIXED = {
    *("dtype", "device", "layout", "ndim", "dim", "ndimension", "element_size", "itemsize"),
    *("requires_grad", "grad_fn", "is_leaf", "is_floating_point", "is_complex", "is_nested"),
    *("is_cpu", "is_cuda", "is_xpu", "is_mps", "is_meta", "is_sparse", "is_quantized", "type"),
}
_SIZES = {"shape", "size", "numel", "nelement", "__len__"}


def _sizes(tensor: Tensor, translator: Translator, listener: Listener) -> list[Any]:
    sizes: list[Any] = list(tensor.shape)
    if isinstance(tensor, FrozenWeight):
        return sizes
    if growing := translator.growing(tensor):
        sizes[growing.axis] = Length(sizes[growing.axis], growing.length, listener)
    elif translator.is_active(tensor):
        translator.value(tensor)  # which only one of a fixed shape has
    elif (node := translator.node(tensor)).varies:
        shape = Call(Tensor.size, node)
        sizes = [Length(x, Call(operator.getitem, shape, i), listener) for i, x in enumerate(sizes)]
    return sizes


def answer(
    name: str, args: Any, kwargs: Any, result: Any, translator: Translator, listener: Listener
) -> Any:
    """`result` is torch's own answer."""
    if name in _FIXED:
        return result
    if name not in _SIZES:
        value = translator.values.get(id(args[0]))
        if name in ("stride", "is_contiguous") and value is not None and value.buffer.is_writable:
            return result
        raise Declined(READS_VALUES)
    sizes = _sizes(args[0], translator, listener)
    if name == "__len__":
        return int(sizes[0])
    if name in ("numel", "nelement"):
        return functools.reduce(operator.mul, sizes, 1)
    return torch.Size(sizes) if isinstance(result, tuple) else sizes[kwargs.get("dim", args[-1])]
