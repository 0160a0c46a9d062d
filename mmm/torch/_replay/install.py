"""Finds a model's decoder blocks, and puts the stand-ins on it and on them, or takes those off."""

import inspect
import sys
from collections.abc import Iterator
from typing import NamedTuple

from torch import nn

from .._model.report import NOT_RUN
from .forward import ReplayedForward

# What a cache is called, in one release or another.
CACHE_NAMES = {"cache", "past_key_values", "past_key_value", "layer_past", "cache_params"}

MARK = "_replayed_forward"  # where a stand-in is found, should the forward be wrapped or replaced
OFF = "replay is off; freeze turns it on"


class Unit(NamedTuple):
    name: str
    module: nn.Module
    number: int | None  # of a block
    model: nn.Module | None  # the outermost of transformers' that holds it


def _takes_cache(module: nn.Module) -> bool:
    """A subclass may only pass its arguments on."""
    forwards = [vars(kind).get("forward") for kind in type(module).__mro__]
    return any(
        CACHE_NAMES & inspect.signature(x).parameters.keys() for x in forwards if callable(x)
    )


def _blocks(module: nn.Module, prefix: str, model: nn.Module | None) -> Iterator[Unit]:
    """They are in the outermost lists of modules that take a cache."""
    pretrained = sys.modules["transformers.modeling_utils"].PreTrainedModel
    if model is None and isinstance(module, pretrained) and _takes_cache(module):
        model = module
    children = dict(module.named_children())
    is_stack = isinstance(module, nn.ModuleList) and any(map(_takes_cache, children.values()))
    for index, (name, child) in enumerate(children.items()):
        if getattr(child, "is_decoder", None) is False:
            continue
        if is_stack:
            yield Unit(prefix + name, child, index, model)
        else:
            yield from _blocks(child, f"{prefix}{name}.", model)


def _units(root: nn.Module) -> list[Unit]:
    if not isinstance(root, nn.Module) or "transformers.modeling_utils" not in sys.modules:
        return []
    blocks = list({id(unit.module): unit for unit in _blocks(root, "", None)}.values())
    models = {id(unit.model): unit.model for unit in blocks if unit.model is not None}
    return [*blocks, *(Unit("", model, None, None) for model in models.values())]


def _stand_in(module: nn.Module | None) -> ReplayedForward | None:
    return None if module is None else vars(module).get(MARK)


def forget_recordings(root: nn.Module) -> None:
    for unit in _units(root):
        if stand_in := _stand_in(unit.module):
            stand_in.forget()


def set_replay(root: nn.Module, on: bool) -> None:
    for _, module, index, _ in _units(root):
        own = vars(module)
        if old := _stand_in(module):
            del own[MARK]
            old.is_on = False  # a user's wrapper may go on calling it
            old.forget()
            forward: object = own.get("forward")
            own["forward"] = old.own if forward is old else forward
        if own.get("forward") is None:
            own.pop("forward", None)
        if on:
            own["forward"] = own[MARK] = ReplayedForward(module, index, own.get("forward"))


def _reason(unit: Unit) -> str | None:
    own, whole = _stand_in(unit.module), _stand_in(unit.model)
    forward: object = vars(unit.module).get("forward")
    if own and forward is own:
        return own.reason
    if whole and whole.reason is None:
        return None
    if own and own.is_called_as(forward):
        return own.reason
    return "it, or its forward, was replaced after freeze" if own or whole else OFF


def outcomes(root: nn.Module) -> tuple[dict[str, str | None], str | None]:
    """Of the last decoding step, for each block and as a whole: None if it was replayed."""
    units = _units(root)
    wholes = [_reason(unit) for unit in units if unit.number is None]
    blocks = {unit.name: _reason(unit) for unit in units if unit.number is not None}
    return blocks, next((x for x in wholes if x != NOT_RUN), NOT_RUN)
