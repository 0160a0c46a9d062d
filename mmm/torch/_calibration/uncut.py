"""Counts the weights that a pass reads where no threshold reaches, as in routers and in layers that
cannot be frozen. It goes by the operators that run, so a part that does not run does not count."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from .._frozen.weight import FrozenWeight

# The place of each product's left operand.
_PRODUCTS = dict.fromkeys(("mm", "bmm", "_grouped_mm", "grouped_mm_fallback"), 0)
_PRODUCTS |= {"linear": 0, "gathered": 0, "addmm": 1, "baddbmm": 1}
# These read each of their matrices once for a token.
_FUSED = ("convolution", "_native_multi_head_attention", "_transformer_encoder_layer_fwd")


class UncutWeights(TorchDispatchMode):
    """While it is entered, it adds up what each token reads."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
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

    def __torch_dispatch__(
        self, operator: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = operator(*args, **(kwargs or {})), operator.overloadpacket.__name__
        inputs = [] if self._is_paused else [x for x in tree_leaves(args) if isinstance(x, Tensor)]
        weights = [x for x in inputs if x in self._weights]
        if not weights:
            return result
        picks_experts = name in ("index", "index_select") and args[0].ndim == 3
        if len(weights) == len(inputs) or (picks_experts and weights[0] is args[0]):
            self._weights.update((x, True) for x in tree_leaves(result) if isinstance(x, Tensor))
        elif name in _FUSED:
            self._by_calls += sum(x.numel() for x in weights if x.ndim > 1)
        elif name in _PRODUCTS and any(x.ndim > 1 for x in weights):
            self._by_rows += result.numel() * args[_PRODUCTS[name]].shape[-1]
        return result
