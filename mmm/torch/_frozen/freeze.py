"""Takes over a model's weights for inference, a layer at a time."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._native.memory import Array
from ..._native.storages import Storage
from ..._operands import convert
from ..._operands.arrays import as_stored
from ..._operands.storage import parse_storage, with_bits
from .._model.layers import Site, change_class, find_sites, shows_transposed
from .._model.mixtures import router_parts
from .._model.progress import with_progress
from .._model.report import Report
from .describe import describe_layers, model_bytes, nbytes
from .experts import become_frozen
from .narrowing import (
    LAYER_STORAGES,
    holds_exactly,
    largest,
    own_storage,
)
from .pages import forget_file_pages, return_free_memory
from .sites import identity, reasons_to_leave, shared_parameters, weight_at
from .store import Store
from .ties import tie
from .weight import FrozenWeight

_STORAGES = tuple(storage.name for storage in LAYER_STORAGES.values())
_FITS_EVERYWHERE = torch.finfo(torch.float16).max


def _checked_thresholds(thresholds: object, left: dict[str, str | None]) -> dict[str, float]:
    if not isinstance(thresholds, Mapping):
        raise TypeError(
            f"thresholds must map layers' names to numbers, not be {type(thresholds).__name__}"
        )
    for name, value in thresholds.items():
        if name not in left:
            near = "".join(f"; is it {x!r}?" for x in difflib.get_close_matches(str(name), left, 1))
            raise ValueError(
                f"thresholds names {name!r}, which is no Linear or Conv1D layer, nor a weight of "
                f"experts{near}"
            )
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


def _new_store(site: Site, storage: Storage, name: str) -> Store:
    weight, name = _made_from(weight_at(site)), f"the weight of {name!r}"
    if isinstance(weight, FrozenWeight):
        return weight._store.in_storage(storage, weight.dtype, name)
    return Store.of(weight, storage, shows_transposed(site.module), name)


def _check_fit(name: str, site: Site, storage: Storage) -> None:
    weight = _made_from(weight_at(site))
    if holds_exactly(storage, weight.dtype):
        return
    parts: Iterable[Array]
    if isinstance(weight, FrozenWeight):
        parts = map(convert.widened, weight._store.current().matrices())
    else:
        parts = [as_stored(Tensor.detach(weight), name)[0]]
    if not all(largest(values) <= _FITS_EVERYWHERE for values in parts):
        _new_store(site, storage, name)


def _storage_for(weight: Tensor, storage: Storage | None, bits: Any) -> Storage:
    """By default the one that it has."""
    own = weight._store.storage if isinstance(weight, FrozenWeight) else own_storage(weight.dtype)
    chosen: Storage = with_bits(storage or own, bits)
    return chosen


def _convert(sharing: dict[str, Site], storage: Storage, source: nn.Parameter | None) -> None:
    """Layers that share one weight go on sharing it."""
    made: dict[bool, FrozenWeight] = {}
    for name, site in sharing.items():
        module, weight, kind = site.module, weight_at(site), shows_transposed(site.module)
        if isinstance(weight, FrozenWeight):
            source, store = weight._store.tied, weight._store
            store.doubt()
            store.let_go()
            if storage.name != store.storage.name:
                store = _new_store(site, storage, name)
            elif storage.bits is not None:
                store.set_bits(storage.bits)
            weight._become(store, weight.dtype)
            made[kind] = weight
        elif kind not in made:
            store = _new_store(site, storage, name)
            made[kind] = FrozenWeight._parameter(store, weight.dtype)
            forget_file_pages(weight)
        if site.is_stack:
            become_frozen(module)
        else:
            change_class(module, frozen=True)
        module._parameters[site.key] = made[kind] if source is None else source  # type: ignore[assignment]
        if source is not None:
            tie(module, made[kind], source)


def _set_threshold(site: Site, value: float) -> None:
    own = vars(site.module)
    if site.is_stack:
        own["_thresholds"] = own.get("_thresholds", {}) | {site.key: value}
    else:
        own["threshold"] = value


def freeze_layers(
    model: nn.Module, storage: Any, bits: Any, thresholds: Mapping[str, float] | None
) -> Report:
    sites, routers = find_sites(model), router_parts(model)
    storage = None if storage is None else parse_storage(storage, _STORAGES)
    left = reasons_to_leave(model, sites)
    cuts = _checked_thresholds({} if thresholds is None else thresholds, left)
    chosen = {name: site for name, site in sites.items() if not left[name]}
    if storage or not chosen:
        with_bits(storage, bits)
    storages = {
        name: _storage_for(
            weight_at(x), *((None, None) if x.module in routers else (storage, bits))
        )
        for name, x in chosen.items()
    }
    for name in with_progress(list(chosen) if storage else [], "checking weights"):
        _check_fit(name, chosen[name], storages[name])

    before = {name: nbytes([weight_at(site)]) for name, site in sites.items()}
    total, sources = model_bytes(model, sites.values()), shared_parameters(model, chosen.values())
    for name, site in chosen.items() if thresholds is not None else ():
        _set_threshold(site, cuts.get(name, 0.0))
    groups: dict[Hashable, dict[str, Site]] = {}
    for name, site in chosen.items():
        groups.setdefault(identity(weight_at(site)), {})[name] = site
    for key in with_progress(list(groups), "freezing"):
        _convert(groups[key], storages[next(iter(groups[key]))], sources.get(key))
        return_free_memory()
    return dataclasses.replace(describe_layers(model, before), bytes_before=total)
