"""Takes over a model's weights for inference, a layer at a time."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._native.storages import Storage
from ..._operands import convert
from ..._operands.arrays import as_stored
from ..._operands.storage import parse_storage, with_bits
from .._model.layers import FUSED_REASON, change_class, find_layers, fused_layers, has_stock_forward
from .._model.progress import with_progress
from .._model.report import LayerReport, Report
from .layer import Frozen
from .narrowing import (
    ACTIVATION_DTYPES,
    LAYER_STORAGES,
    can_freeze,
    dtype_name,
    holds_exactly,
    largest,
    own_storage,
)
from .pages import extent, forget_file_pages, return_free_memory
from .store import Store
from .ties import in_place_of, tie
from .watched import TiedParameter
from .weight import FrozenWeight

_STORAGES = tuple(storage.name for storage in LAYER_STORAGES.values())
_PLAIN = (nn.Parameter, TiedParameter)
_FITS_EVERYWHERE = torch.finfo(torch.float16).max


def _weight(layer: nn.Module) -> Any:
    parameter = layer._parameters.get("weight")
    return in_place_of(layer, parameter) if isinstance(layer, Frozen) else parameter


def reason_to_leave(layer: nn.Module, fused: set[nn.Module]) -> str | None:
    weight = _weight(layer)
    if layer in fused:
        return FUSED_REASON
    if weight is None or "bias" not in layer._parameters:
        return "its weight or bias is parametrized, or computed by a hook"
    if not has_stock_forward(layer):
        return "it is a subclass, or has a forward of its own"
    if type(weight) not in (*_PLAIN, FrozenWeight) or weight.layout != torch.strided:
        return "its weight is not a plain dense tensor"
    if isinstance(weight, FrozenWeight) and weight._window:
        return "its weight is a view of another layer's frozen one"
    if not weight.is_cpu:
        return f"it is on the {weight.device.type} device, not the CPU"
    if weight.dtype not in ACTIVATION_DTYPES:
        return f"it is {dtype_name(weight.dtype)}, not float32, float16 or bfloat16"
    return None if can_freeze(weight) else "its weight is empty, or not a matrix"


def _parts(tensor: Tensor, as_shown: bool) -> list[Tensor]:
    if as_shown or not isinstance(tensor, FrozenWeight):
        return [] if nn.parameter.is_lazy(tensor) else [tensor]
    return [tensor.stored] if tensor.scales is None else [tensor.stored, tensor.scales]


def _nbytes(tensors: Iterable[Tensor], as_shown: bool = False) -> int:
    parts = {id(part): part for x in tensors if x is not None for part in _parts(x, as_shown)}
    return sum(part.numel() * part.element_size() for part in parts.values())


def _model_bytes(model: nn.Module, layers: Iterable[nn.Module]) -> int:
    return _nbytes([*model.parameters(), *map(_weight, layers)])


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


def _made_from(weight: Tensor) -> Tensor:
    """A frozen weight is made again from the parameter that it is tied to, if there is one."""
    tied = weight._store.tied if isinstance(weight, FrozenWeight) else None
    return weight if tied is None else tied


def _new_store(layer: nn.Module, storage: Storage, name: str) -> Store:
    weight, name = _made_from(_weight(layer)), f"the weight of {name!r}"
    if isinstance(weight, FrozenWeight):
        return weight._store.in_storage(storage, weight.dtype, name)
    return Store.of(weight, storage, isinstance(layer, nn.Linear), name)


def _check_fit(name: str, layer: nn.Module, storage: Storage) -> None:
    weight = _made_from(_weight(layer))
    if holds_exactly(storage, weight.dtype):
        return
    if isinstance(weight, FrozenWeight):
        values = convert.widened(weight._store.current())
    else:
        values = as_stored(Tensor.detach(weight), name)[0]
    if not largest(values) <= _FITS_EVERYWHERE:
        _new_store(layer, storage, name)


def _is_in_memory(tensor: Tensor) -> bool:
    dense = type(tensor) in _PLAIN and tensor.is_cpu and tensor.layout == torch.strided
    return dense and not tensor.is_nested and tensor.numel() > 0


def _identity(weight: Tensor) -> Hashable:
    if not _is_in_memory(weight):
        return id(weight)
    return weight.data_ptr(), weight.shape, weight.stride(), weight.dtype


def _sources(model: nn.Module, chosen: Iterable[nn.Module]) -> dict[Hashable, nn.Parameter]:
    """By identity, the parameters that frozen layers must follow. Their memory stays in use by a
    module that is not frozen, by a layer of the other kind, or by a parameter that overlaps."""
    own, uses = set(chosen), dict[Hashable, dict[bool | None, nn.Parameter]]()
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            goes = module in own and name == "weight" and not isinstance(parameter, TiedParameter)
            kind = isinstance(module, nn.Linear) if goes else None
            if _is_in_memory(parameter):
                uses.setdefault(_identity(parameter), {})[kind] = parameter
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


def _storage_for(weight: Tensor, storage: Storage | None, bits: Any) -> Storage:
    """By default the one that it has."""
    own = weight._store.storage if isinstance(weight, FrozenWeight) else own_storage(weight.dtype)
    chosen: Storage = with_bits(storage or own, bits)
    return chosen


def _convert(sharing: dict[str, nn.Module], storage: Storage, source: nn.Parameter | None) -> None:
    """Layers that share one weight go on sharing it."""
    made: dict[bool, FrozenWeight] = {}
    for name, layer in sharing.items():
        weight, kind = _weight(layer), isinstance(layer, nn.Linear)
        if isinstance(weight, FrozenWeight):
            source, store = weight._store.tied, weight._store
            store.doubt()
            store.let_go()
            if storage.name != store.storage.name:
                store = _new_store(layer, storage, name)
            elif storage.bits is not None:
                store.set_bits(storage.bits)
            weight._become(store, weight.dtype)
            made[kind] = weight
        elif kind not in made:
            store = _new_store(layer, storage, name)
            made[kind] = FrozenWeight._parameter(store, weight.dtype)
            forget_file_pages(weight)
        change_class(layer, frozen=True)
        layer._parameters["weight"] = made[kind] if source is None else source  # type: ignore[assignment]
        if source is not None:
            tie(layer, made[kind], source)


def freeze_layers(
    model: nn.Module, storage: Any, bits: Any, thresholds: Mapping[str, float] | None
) -> Report:
    layers, fused = find_layers(model), fused_layers(model)
    storage = None if storage is None else parse_storage(storage, _STORAGES)
    left = {name: reason_to_leave(layer, fused) for name, layer in layers.items()}
    cuts = _checked_thresholds({} if thresholds is None else thresholds, left)
    chosen = {name: layer for name, layer in layers.items() if not left[name]}
    if storage or not chosen:
        with_bits(storage, bits)
    storages = {name: _storage_for(_weight(layer), storage, bits) for name, layer in chosen.items()}
    for name in with_progress(list(chosen) if storage else [], "checking weights"):
        _check_fit(name, chosen[name], storage)

    before = {name: _nbytes([_weight(layer)]) for name, layer in layers.items()}
    total, sources = _model_bytes(model, layers.values()), _sources(model, chosen.values())
    for name, layer in chosen.items() if thresholds is not None else ():
        vars(layer)["threshold"] = cuts.get(name, 0.0)
    groups: dict[Hashable, dict[str, nn.Module]] = {}
    for name, layer in chosen.items():
        groups.setdefault(_identity(_weight(layer)), {})[name] = layer
    for identity in with_progress(list(groups), "freezing"):
        sharing = groups[identity]
        _convert(sharing, storages[next(iter(sharing))], sources.get(identity))
        return_free_memory()

    return dataclasses.replace(describe_layers(model, before), bytes_before=total)


def describe_layers(model: nn.Module, before: Mapping[str, int] | None = None) -> Report:
    """Without the bytes before, they are those that the weights have in their own dtypes."""
    layers, fused, reports = find_layers(model), fused_layers(model), []
    for name, layer in layers.items():
        kept, reason, weight = None, reason_to_leave(layer, fused), _weight(layer)
        if reason is None and isinstance(layer, Frozen) and isinstance(weight, FrozenWeight):
            kept, is_tied = weight._store.storage, weight._store.tied is not None
            reason = "beside the weight that it is tied to" if is_tied else "frozen"
        was = _nbytes([weight], as_shown=True) if before is None else before[name]
        outcome = bool(kept), reason or "it was not frozen", kept.name if kept else None
        bits = kept.bits if kept else None
        reports.append(LayerReport(name, None, *outcome, was, _nbytes([weight]), bits))
    total = _nbytes(model.parameters(), as_shown=True)
    return Report(tuple(reports), total, _model_bytes(model, layers.values()))
