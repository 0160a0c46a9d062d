"""Which of a model's weights can be frozen, and which of those share their memory."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._model.layers import FUSED_REASON, Site, fused_layers, has_stock_forward, shows_transposed
from .._model.mixtures import unlike_interface, weight_names
from .layer import Frozen
from .narrowing import ACTIVATION_DTYPES, can_freeze, dtype_name
from .pages import extent
from .ties import in_place_of
from .watched import TiedParameter
from .weight import FrozenWeight

_PLAIN = (nn.Parameter, TiedParameter)


def weight_at(site: Site) -> Any:
    parameter = site.module._parameters.get(site.key)
    return in_place_of(site.module, parameter) if isinstance(site.module, Frozen) else parameter


def _own_reason(site: Site) -> str | None:
    module, weight = site.module, weight_at(site)
    if weight is None or not (site.is_stack or "bias" in module._parameters):
        return "its weight or bias is parametrized, or computed by a hook"
    if not has_stock_forward(module):
        return "it is a subclass, or has a forward of its own"
    if type(weight) not in (*_PLAIN, FrozenWeight) or weight.layout != torch.strided:
        return "its weight is not a plain dense tensor"
    if isinstance(weight, FrozenWeight) and weight._window:
        return "its weight is a view of another layer's frozen one"
    if not weight.is_cpu:
        return f"it is on the {weight.device.type} device, not the CPU"
    if weight.dtype not in ACTIVATION_DTYPES:
        return f"it is {dtype_name(weight.dtype)}, not float32, float16 or bfloat16"
    if not can_freeze(weight, 2 + site.is_stack):
        return f"its weight is empty, or not a {'stack of matrices' if site.is_stack else 'matrix'}"
    return unlike_interface(module) if site.is_stack else None


def reasons_to_leave(model: nn.Module, sites: Mapping[str, Site]) -> dict[str, str | None]:
    """The two weights of a mixture's experts are frozen or left together."""
    fused = fused_layers(model)
    own = {x: FUSED_REASON if x.module in fused else _own_reason(x) for x in sites.values()}
    stacks = [x for x in own if x.is_stack]
    while True:  # since experts that are left hold on to what they share
        for site in stacks:
            pair = (own[Site(site.module, name)] for name in weight_names(site.module))
            own[site] = own[site] or next(filter(None, pair), None)
        chosen = [x for x in own if not own[x]]
        shared = shared_parameters(model, chosen) if stacks else {}
        held = [x for x in chosen if x.is_stack and identity(weight_at(x)) in shared]
        if not held:
            return {name: own[site] for name, site in sites.items()}
        own |= dict.fromkeys(held, "it shares its memory with a parameter that is not frozen")


def _is_in_memory(tensor: Tensor) -> bool:
    dense = type(tensor) in _PLAIN and tensor.is_cpu and tensor.layout == torch.strided
    return dense and not tensor.is_nested and tensor.numel() > 0


def identity(weight: Tensor) -> Hashable:
    if not _is_in_memory(weight):
        return id(weight)
    return weight.data_ptr(), weight.shape, weight.stride(), weight.dtype


def shared_parameters(model: nn.Module, chosen: Iterable[Site]) -> dict[Hashable, nn.Parameter]:
    """By identity, the parameters that frozen layers must follow. Their memory stays in use by a
    module that is not frozen, by a layer of the other kind, or by a parameter that overlaps."""
    own, uses = set(chosen), dict[Hashable, dict[bool | None, nn.Parameter]]()
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            goes = Site(module, name) in own and not isinstance(parameter, TiedParameter)
            kind = shows_transposed(module) if goes else None
            if _is_in_memory(parameter):
                uses.setdefault(identity(parameter), {})[kind] = parameter
    first = {key: next(iter(kinds.values())) for key, kinds in uses.items()}
    shared = {key for key, x in first.items() if len(uses[key]) > 1 or isinstance(x, TiedParameter)}
    reaching: list[tuple[int, Hashable]] = []  # the ends of those that start earlier
    for span, key in sorted(
        ((extent(x), key) for key, x in first.items()), key=lambda x: x[0].start
    ):
        if reaching := [(stop, other) for stop, other in reaching if stop > span.start]:
            shared |= {key, *(other for _, other in reaching)}
        reaching.append((span.stop, key))
    # One that only frozen layers go on holding requires no gradient.
    return {key: uses[key].get(None, nn.Parameter(first[key].detach(), False)) for key in shared}
