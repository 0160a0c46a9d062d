"""Finds the layers of a model that are matrix products, and stands in for them."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .mixtures import is_experts, is_interface, weight_names

FUSED_REASON = "torch's fused path reads its weight and does not call it"


def stock_classes() -> tuple[type[nn.Module], ...]:
    utils = sys.modules.get("transformers.pytorch_utils")
    return (nn.Linear, utils.Conv1D) if utils else (nn.Linear,)


def find_layers(model: nn.Module) -> dict[str, nn.Module]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    return {name: m for name, m in model.named_modules() if isinstance(m, stock_classes())}


class Site(NamedTuple):
    """Where a weight is: that of a layer, or one of the two of a mixture's experts."""

    module: nn.Module
    key: str = "weight"

    @property
    def is_stack(self) -> bool:
        return self.key != "weight"


def find_sites(model: nn.Module) -> dict[str, Site]:
    """A layer's by the layer's name, and those of experts by their own."""
    layers, sites = find_layers(model), {}
    for name, module in model.named_modules():
        if name in layers:
            sites[name] = Site(module)
        elif is_experts(module):
            sites |= {f"{name}.{x}".lstrip("."): Site(module, x) for x in weight_names(module)}
    return sites


def shows_transposed(module: nn.Module) -> bool:
    """Whether its matrices are (outputs, inputs)."""
    return not module.is_transposed if is_experts(module) else isinstance(module, nn.Linear)


def as_linear(layer: nn.Module, weight: Tensor) -> Tensor:
    """One of its matrices, as (outputs, inputs)."""
    return weight if shows_transposed(layer) else weight.T


def is_ours(layer: nn.Module) -> bool:
    return any(kind.__module__ == "mmm.torch" for kind in type(layer).__mro__)


def has_stock_forward(layer: nn.Module) -> bool:
    """Removing the hooks of Hugging Face's accelerate leaves the stock method on the instance."""
    own, kind = vars(layer).get("forward"), type(layer)
    is_stock = is_interface(kind.forward) if is_experts(layer) else kind in stock_classes()
    return (is_stock or kind.__module__ == "mmm.torch") and (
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
