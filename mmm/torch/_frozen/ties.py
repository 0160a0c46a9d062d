"""Keeps a head frozen when it is tied again, as `tie_weights` and resizing do.

Resizing makes a new `torch.nn.Linear` for the head, which no method of the old one hears of. So
from the first tie on, a hook of torch's sees each parameter that any module is given.
"""

import functools
import sys
from types import FrameType
from typing import Any

from torch import nn

from .._model.layers import change_class, has_stock_forward, stock_classes
from .narrowing import can_freeze
from .store import WRITTEN, Store
from .watched import TiedParameter, watch
from .weight import FrozenWeight


def tie(layer: nn.Module, weight: FrozenWeight, parameter: nn.Parameter) -> None:
    """The layer's weight was made from the parameter, and follows it from now on."""
    weight._store.tie(parameter)
    own = watch(parameter)
    own.layers.add(layer)
    own.last_layer = weight._store.storage, layer.threshold
    _add_hook()


def _is_tying() -> bool:
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_name != "tie_weights":
        frame = frame.f_back
    return frame is not None


def _instead_of(module: nn.Module, name: str, parameter: Any) -> Any:
    if name != "weight" or not isinstance(module, stock_classes()):
        is_head = isinstance(parameter, FrozenWeight) and isinstance(module, nn.Embedding)
        return parameter._store.tied if is_head and parameter._window is None else None
    if type(parameter) not in (nn.Parameter, TiedParameter) or not can_freeze(parameter):
        return None
    old, watched = module._parameters.get(name), isinstance(parameter, TiedParameter)
    if isinstance(old, FrozenWeight):
        if old._store.tied is parameter:
            return old
        if not (watched or _is_tying()):
            return None
        storage = old._store.storage
    elif watched and parameter._watch.last_layer and has_stock_forward(module) and _is_tying():
        storage, threshold = parameter._watch.last_layer
        change_class(module, frozen=True)
        vars(module).setdefault("threshold", threshold)
    else:
        return None
    store = Store.of(parameter, storage, isinstance(module, nn.Linear), WRITTEN)
    weight = FrozenWeight._parameter(store, parameter.dtype)
    tie(module, weight, parameter)
    return weight


@functools.cache
def _add_hook() -> None:
    nn.modules.module.register_module_parameter_registration_hook(_instead_of)
