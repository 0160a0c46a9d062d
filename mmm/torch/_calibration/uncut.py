"""Counts the weights that a pass reads where no threshold reaches, as in routers and in layers that
cannot be frozen. It goes by the functions that run, so a part that does not run does not count."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from .._frozen.weight import FrozenWeight

# The place of each product's left operand.
_PRODUCTS = dict.fromkeys(("linear", "matmul", "__matmul__", "mm", "bmm", "gathered"), 0)
_PRODUCTS |= dict.fromkeys(("grouped_mm", "_grouped_mm", "grouped_mm_fallback"), 0)
_PRODUCTS |= {"addmm": 1, "baddbmm": 1}
# These read each of their matrices once for a token.
_FUSED = ("multi_head_attention_forward", "einsum", "conv1d", "conv2d", "conv3d")


class UncutWeights(TorchFunctionMode):
    """While it is entered, it adds up what each token reads."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._by_rows = self._by_calls = 0
        self._is_paused = False
        self._weights: Any = WeakIdKeyDictionary()
        for tensor in itertools.chain(model.parameters(), model.buffers()):
            for own in (tensor, tensor.stored) if isinstance(tensor, FrozenWeight) else (tensor,):
                self._weights[own] = True

    def per_token(self, tokens: int) -> float:
        return self._by_rows / max(tokens, 1) + self._by_calls

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        was, self._is_paused = self._is_paused, True
        try:
            yield
        finally:
            self._is_paused = was

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not (torch.compiler.is_compiling() or self._is_paused):
            self._note(getattr(func, "__name__", "").partition(".")[0], args, kwargs, result)
        return result

    def _note(self, name: str, args: Any, kwargs: Any, result: Any) -> None:
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if not (weights := [x for x in inputs if x in self._weights]):
            return
        picks_experts = name in ("__getitem__", "index_select") and weights[0].ndim == 3
        if len(weights) == len(inputs) or picks_experts:
            self._weights.update((x, True) for x in tree_leaves(result) if isinstance(x, Tensor))
        elif name in _FUSED:
            self._by_calls += sum(x.numel() for x in weights if x.ndim > 1)
        elif name in _PRODUCTS and any(x.ndim > 1 for x in weights):
            self._by_rows += result.numel() * inputs[_PRODUCTS[name]].shape[-1]
