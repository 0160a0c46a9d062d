"""Finds the layers of a model that are matrix products."""

import sys

from torch import Tensor, nn

FUSED_REASON = "torch's fused path reads its weight and does not call it"


def _stock_classes() -> tuple[type[nn.Module], ...]:
    utils = sys.modules.get("transformers.pytorch_utils")
    return (nn.Linear, utils.Conv1D) if utils else (nn.Linear,)


def find_layers(model: nn.Module) -> dict[str, nn.Module]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    return {name: m for name, m in model.named_modules() if isinstance(m, _stock_classes())}


def as_linear(layer: nn.Module, weight: Tensor) -> Tensor:
    """A layer's weight as (outputs, inputs)."""
    return weight if isinstance(layer, nn.Linear) else weight.T


def has_stock_forward(layer: nn.Module) -> bool:
    """Removing the hooks of Hugging Face's accelerate leaves the stock method on the instance."""
    own = vars(layer).get("forward")
    return type(layer) in _stock_classes() and (
        own is None
        or (getattr(own, "__self__", None) is layer and own.__func__ is type(layer).forward)
    )


def change_class(layer: nn.Module, kind: type[nn.Module]) -> None:
    vars(layer).pop("forward", None)
    layer.__class__ = kind


def fused_layers(model: nn.Module) -> set[nn.Module]:
    """Those whose parent multiplies by their weight itself, always or in inference."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        if isinstance(parent, nn.MultiheadAttention):
            found.add(parent.out_proj)
        if isinstance(parent, nn.TransformerEncoderLayer):
            found |= {parent.linear1, parent.linear2}
    return found
