"""The report on a model's weights: how each is held, or why it was left."""

from collections import Counter
from collections.abc import Iterable, Mapping

from torch import Tensor, nn

from .._model.layers import Site, find_sites
from .._model.mixtures import router_parts
from .._model.report import LayerReport, Report, without_numbers
from .holder import Holder
from .sites import reasons_to_leave, weight_at
from .weight import FrozenWeight

LARGE_SHARE = 1 / 100  # of a model's bytes, in parameters whose names differ only in numbers


def _parts(tensor: Tensor, as_shown: bool) -> list[Tensor]:
    if as_shown or not isinstance(tensor, FrozenWeight):
        return [] if nn.parameter.is_lazy(tensor) else [tensor]
    return [tensor.stored] if tensor.scales is None else [tensor.stored, tensor.scales]


def nbytes(tensors: Iterable[Tensor], as_shown: bool = False) -> int:
    parts = {id(part): part for x in tensors if x is not None for part in _parts(x, as_shown)}
    return sum(part.numel() * part.element_size() for part in parts.values())


def model_bytes(model: nn.Module, sites: Iterable[Site]) -> int:
    return nbytes([*model.parameters(), *map(weight_at, sites)])


def _large_others(model: nn.Module, sites: Iterable[Site], total: int) -> dict[str, int]:
    known, sizes, seen = set(sites), Counter[str](), set[int]()
    for prefix, module in model.named_modules():
        for name, parameter in module.named_parameters(prefix, recurse=False):
            is_other = Site(module, name.rpartition(".")[2]) not in known
            if (
                is_other
                and id(parameter) not in seen
                and nbytes([parameter])
                and parameter.ndim > 1
            ):
                sizes[name] = nbytes([parameter])
                seen.add(id(parameter))
    kinds, kind_of = Counter[str](), {name: without_numbers(name) for name in sizes}
    for name, size in sizes.items():
        kinds[kind_of[name]] += size
    return {name: x for name, x in sizes.items() if kinds[kind_of[name]] >= LARGE_SHARE * total}


def describe_layers(model: nn.Module, before: Mapping[str, int] | None = None) -> Report:
    """Without the bytes before, they are those that the weights have in their own dtypes."""
    sites, routers, reports = find_sites(model), router_parts(model), []
    for name, reason in reasons_to_leave(model, sites).items():
        kept, module, weight = None, sites[name].module, weight_at(sites[name])
        if reason is None and isinstance(module, Holder) and isinstance(weight, FrozenWeight):
            kept, reason = weight._store.storage, "frozen"
            if weight._store.tied is not None:
                reason = "beside the weight that it is tied to"
            elif module in routers:
                reason = "a router, which keeps its precision"
            elif sites[name].is_stack:
                reason = f"{len(weight)} experts frozen"
        was = nbytes([weight], as_shown=True) if before is None else before[name]
        outcome = bool(kept), reason or "it was not frozen", kept.name if kept else None
        bits = kept.bits if kept else None
        reports.append(LayerReport(name, None, *outcome, was, nbytes([weight]), bits))
    total = nbytes(model.parameters(), as_shown=True)
    others = _large_others(model, sites.values(), total)
    return Report(tuple(reports), total, model_bytes(model, sites.values()), others=others)
