"""Finds the layers of a model that are matrix products, and stands in for them."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

FUSED_REASON = "torch's fused path reads its weight and does not call it"


def stock_classes() -> tuple[type[nn.Module], ...]:
    utils = sys.modules.get("transformers.pytorch_utils")
    return (nn.Linear, utils.Conv1D) if utils else (nn.Linear,)


def find_layers(model: nn.Module) -> dict[str, nn.Module]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    return {name: m for name, m in model.named_modules() if isinstance(m, stock_classes())}


def as_linear(layer: nn.Module, weight: Tensor) -> Tensor:
    """A layer's weight as (outputs, inputs)."""
    return weight if isinstance(layer, nn.Linear) else weight.T


def is_ours(layer: nn.Module) -> bool:
    return any(kind.__module__ == "mmm.torch" for kind in type(layer).__mro__)


def has_stock_forward(layer: nn.Module) -> bool:
    """Removing the hooks of Hugging Face's accelerate leaves the stock method on the instance."""
    own, kind = vars(layer).get("forward"), type(layer)
    return (kind in stock_classes() or kind.__module__ == "mmm.torch") and (
        own is None or (getattr(own, "__self__", None) is layer and own.__func__ is kind.forward)
    )


def change_class(layer: nn.Module, *, frozen: bool) -> None:
    name = "Frozen" * frozen + ("Linear" if isinstance(layer, nn.Linear) else "Conv1D")
    vars(layer).pop("forward", None)
    layer.__class__ = getattr(sys.modules["mmm.torch"], name)


def fused_layers(model: nn.Module) -> set[nn.Module]:
    """Those whose parent multiplies by their weight itself, always or in inference."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        if isinstance(parent, nn.MultiheadAttention):
            found.add(parent.out_proj)
        if isinstance(parent, nn.TransformerEncoderLayer) and parent.self_attn.batch_first:
            found |= {parent.linear1, parent.linear2}
    return found


@contextlib.contextmanager
def standing_in(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    """Not a hook: hooks turn off torch's fused paths, and would show calls that are never made."""
    attributes = vars(module)
    own = attributes.get("forward")
    attributes["forward"] = forward
    try:
        yield
    finally:
        del attributes["forward"]
        if own is not None:
            attributes["forward"] = own


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """In eval mode and without gradients. Each module then gets its own mode back."""
    with contextlib.ExitStack() as stack, torch.no_grad():
        for module in model.modules():
            stack.callback(setattr, module, "training", module.training)
            module.training = False
        yield
