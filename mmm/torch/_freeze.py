"""Takes over a model's weights for inference, a layer at a time."""

import difflib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._operands.storage import parse_storage, storage_name
from ._frozen import dtype_name, freeze_weight
from ._layers import FUSED_REASON, change_class, find_layers, fused_layers, has_stock_forward
from ._pages import forget_file_pages, return_free_memory
from ._progress import with_progress
from ._report import LayerReport, Report
from ._weight import ACTIVATION_DTYPES, FrozenWeight

_STORAGES = ("float32", "float16", "bfloat16", "int8")
_FITS_EVERYWHERE = torch.finfo(torch.float16).max


def _weight(layer: nn.Module) -> Any:
    return layer._parameters.get("weight")


def reason_to_leave(layer: nn.Module, fused: set[nn.Module]) -> str | None:
    weight = _weight(layer)
    if layer in fused:
        return FUSED_REASON
    if weight is None or "bias" not in layer._parameters:
        return "its weight or bias is parametrized, or computed by a hook"
    if not has_stock_forward(layer):
        return "it is a subclass, or has a forward of its own"
    if type(weight) not in (nn.Parameter, FrozenWeight) or weight.layout != torch.strided:
        return "its weight is not a plain dense tensor"
    if not weight.is_cpu:
        return f"it is on the {weight.device.type} device, not the CPU"
    if weight.dtype not in ACTIVATION_DTYPES:
        return f"it is {dtype_name(weight.dtype)}, not float32, float16 or bfloat16"
    return None if weight.ndim == 2 and weight.numel() else "its weight is empty, or not a matrix"


def _parts(tensor: Tensor) -> list[Tensor]:
    if not isinstance(tensor, FrozenWeight):
        return [] if nn.parameter.is_lazy(tensor) else [tensor]
    return [tensor.stored] if tensor.scales is None else [tensor.stored, tensor.scales]


def _nbytes(tensors: Iterable[Tensor]) -> int:
    parts = {id(part): part for tensor in tensors if tensor is not None for part in _parts(tensor)}
    return sum(part.numel() * part.element_size() for part in parts.values())


def _checked_thresholds(thresholds: object, left: dict[str, str | None]) -> dict[str, float]:
    if not isinstance(thresholds, Mapping):
        raise TypeError(
            f"thresholds must map layers' names to numbers, not be {type(thresholds).__name__}"
        )
    for name, value in thresholds.items():
        if name not in left:
            near = "".join(f"; is it {x!r}?" for x in difflib.get_close_matches(str(name), left, 1))
            raise ValueError(f"thresholds names {name!r}, which is no Linear or Conv1D layer{near}")
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"thresholds[{name!r}] must be a number; got {value!r}")
        if not 0 <= float(value) < math.inf:
            raise ValueError(f"thresholds[{name!r}] must be finite and at least 0; got {value}")
        if value and left[name]:
            raise ValueError(f"thresholds names {name!r}, which cannot be frozen: {left[name]}")
    return {name: float(value) for name, value in thresholds.items()}


def _check_fit(name: str, layer: nn.Module, storage: torch.dtype) -> None:
    weight = _weight(layer)
    if storage not in (weight.dtype, torch.float32):
        if not all(abs(float(x)) <= _FITS_EVERYWHERE for x in torch.aminmax(weight.detach())):
            freeze_weight(layer, weight, storage, f"the weight of {name!r}")
        forget_file_pages(_parts(weight)[0])


def _identity(weight: Tensor) -> Hashable:
    if type(weight) is not nn.Parameter or not weight.is_cpu or weight.layout != torch.strided:
        return id(weight)
    return weight.data_ptr(), weight.shape, weight.stride(), weight.dtype


def _convert(
    sharing: dict[str, nn.Module], storage: torch.dtype | None, tied: Tensor | None
) -> None:
    """Layers that share one weight go on sharing it."""
    made: dict[bool, FrozenWeight] = {}
    for name, layer in sharing.items():
        weight, kind = _weight(layer), isinstance(layer, nn.Linear)
        if isinstance(weight, FrozenWeight) and storage in (None, weight.stored.dtype):
            continue
        if kind not in made:
            made[kind] = freeze_weight(layer, weight, storage or weight.dtype, name)
            forget_file_pages(_parts(weight)[0])
        change_class(layer, frozen=True)
        layer._parameters["weight"] = made[kind]  # type: ignore[assignment]
        if tied is not None:
            vars(layer)["_tied"] = (tied,)


def freeze(
    model: nn.Module, *, storage: Any = None, thresholds: Mapping[str, float] | None = None
) -> Report:
    """Ready a model for inference, in place.

    Each `torch.nn.Linear` and transformers `Conv1D` on the CPU then holds its weight once, in
    `storage`, and skips the zeros of its input. Frozen weights do not train.

    Args:
        storage: "float32", "float16", "bfloat16" or "int8". By default each weight's own dtype.
        thresholds: By layer name, as from `calibrate`. In a call with at most 8 tokens, the layer
            treats inputs that are no larger as zeros. This changes the model's output.
    """
    layers, fused = find_layers(model), fused_layers(model)
    dtype = (
        None if storage is None else getattr(torch, storage_name(parse_storage(storage, _STORAGES)))
    )
    left = {name: reason_to_leave(layer, fused) for name, layer in layers.items()}
    cuts = _checked_thresholds({} if thresholds is None else thresholds, left)
    chosen = {name: layer for name, layer in layers.items() if not left[name]}
    for name in with_progress(list(chosen) if dtype else [], "checking weights"):
        _check_fit(name, chosen[name], dtype)  # type: ignore[arg-type]

    before = {name: _nbytes([_weight(layer)]) for name, layer in layers.items()}
    total, own = _nbytes(model.parameters()), set(chosen.values())
    others = {
        _identity(p): p
        for m in model.modules()
        if m not in own
        for p in m.parameters(recurse=False)
    }
    groups: dict[Hashable, dict[str, nn.Module]] = {}
    for name, layer in chosen.items():
        groups.setdefault(_identity(_weight(layer)), {})[name] = layer
    for identity in with_progress(list(groups), "freezing"):
        _convert(groups[identity], dtype, others.get(identity))
        return_free_memory()

    reports = []
    for name, layer in layers.items():
        kept, reason = None, left[name]
        if reason is None:
            if thresholds is not None:
                vars(layer)["threshold"] = cuts.get(name, 0.0)
            kept = dtype_name(_weight(layer).stored.dtype)
            reason = "beside the weight that it is tied to" if layer._tied else "frozen"
        after = _nbytes([_weight(layer)])
        reports.append(LayerReport(name, None, bool(kept), reason, kept, before[name], after))
    return Report(tuple(reports), total, _nbytes(model.parameters()))
