"""What mmm knows of mixtures of experts: transformers' experts interface, and where routers are.

The interface is a module that takes tokens, their picks and each pick's share. Flags say which 3-D
parameters it has, and methods of its own do all that is not a product.
"""

import re
import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

INTERFACE = "transformers.integrations.moe"
KNOWN_FLAGS = {"has_gate", "has_bias", "has_post_expert_norm", "is_transposed", "is_concatenated"}
OWN_PARTS = ("act_fn", "_apply_gate", "_apply_post_expert_norm")  # that run_experts calls

# From a weight's name and its input, (tokens, top, outputs). The input has `top` or lacks it.
Projection = Callable[[str, Tensor], Tensor]


def is_experts(module: nn.Module) -> bool:
    return hasattr(type(module), "_apply_gate") and "is_transposed" in vars(module)


def weight_names(experts: nn.Module) -> tuple[str, str]:
    return "gate_up_proj" if getattr(experts, "has_gate", True) else "up_proj", "down_proj"


def bias_of(experts: Any, weight_name: str) -> Tensor | None:
    return getattr(experts, f"{weight_name}_bias") if experts.has_bias else None


def is_interface(function: object) -> bool:
    return bool(getattr(function, "__globals__", {}).get("__name__") == INTERFACE)


def unlike_interface(experts: Any) -> str | None:
    """Why run_experts might not compute what the module does."""
    chosen = getattr(getattr(experts, "config", None), "_experts_implementation", None)
    function = sys.modules[INTERFACE].ALL_EXPERTS_FUNCTIONS.get(chosen)
    if function and not getattr(function, "__module__", "").startswith("transformers."):
        return f"it runs by an implementation of your own, {chosen!r}"
    if getattr(experts, "_is_expert_parallel", False):
        return "its experts are spread over several processes"
    flags = {x for x, on in vars(experts).items() if on is True and x.startswith(("has_", "is_"))}
    if unknown := flags - KNOWN_FLAGS:
        return f"its experts have an option that mmm does not know, {min(unknown)}"
    return None


def run_experts(
    experts: Any, x: Tensor, index: Tensor, shares: Tensor, project: Projection
) -> Tensor:
    (first, second), (tokens, top) = weight_names(experts), index.shape
    inner = project(first, x).flatten(0, 1)
    inner = experts._apply_gate(inner) if first == "gate_up_proj" else experts.act_fn(inner)
    y = project(second, inner.unflatten(0, (tokens, top)))
    if getattr(experts, "has_post_expert_norm", False):
        y = experts._apply_post_expert_norm(y.flatten(0, 1), index.reshape(-1)).reshape(y.shape)
    return (y * shares.unsqueeze(-1)).sum(1).to(x.dtype)


def router_parts(model: nn.Module) -> set[nn.Module]:
    """The modules that pick experts, and all inside them. Nothing marks a router but its name."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        children = dict(parent.named_children())
        names = {name: f"{name} {type(child).__name__}" for name, child in children.items()}
        is_mixture = hasattr(parent, "num_experts") or any(map(is_experts, children.values()))
        if is_mixture or any("experts" in x.lower() for x in names.values()):
            for name, child in children.items():
                if re.search(r"(?i)^gate |router|gating", names[name]):
                    found.update(child.modules())
    return found
