"""Keeps a head frozen when it is tied again, as `tie_weights` and resizing do.

Resizing makes a new `torch.nn.Linear` for the head, which no method of the old one hears of. So
from the first tie on, a hook of torch's sees each parameter that any module is given.
"""

import functools
import multiprocessing.util
import sys
import weakref
from types import FrameType
from typing import Any

from torch import nn

from .._model.layers import change_class, has_stock_forward, stock_classes
from .narrowing import can_freeze
from .store import WRITTEN, Store
from .watched import TiedParameter, watch
from .weight import FrozenWeight

_tied_stores: weakref.WeakSet[Store] = weakref.WeakSet()


def tie(layer: nn.Module, weight: FrozenWeight, parameter: nn.Parameter) -> None:
    """The layer's weight was made from the parameter, and follows it from now on."""
    weight._store.tie(parameter)
    own = watch(parameter)
    own.layers.add(layer)
    own.last_layer = weight._store.storage, layer.threshold
    _tied_stores.add(weight._store)
    _add_hooks()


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


def _follow_shared() -> None:
    """No other process can see that this one wrote to a parameter, so it brings the heads along."""
    for store in list(_tied_stores):
        if store.stored.is_shared():
            store.follow()


def _follow_at_exit(_: object = None) -> None:
    multiprocessing.util.Finalize(None, _follow_shared, exitpriority=0)


@functools.cache
def _add_hooks() -> None:
    _follow_at_exit()
    multiprocessing.util.register_after_fork(_follow_shared, _follow_at_exit)
    nn.modules.module.register_module_parameter_registration_hook(_instead_of)
