"""Ties a frozen head to another module's parameter, and keeps it frozen when it is tied again.

The head's parameter stays the tied one, so whatever goes through a model's parameters meets it
once, as in stock. The frozen weight lies beside it, and stands for it while it is that parameter.

Resizing makes a new `torch.nn.Linear` for the head, which no method of the old one hears of. So
from the first tie on, a hook of torch's sees each parameter that any module is given.
"""

import functools
import multiprocessing.util
import sys
import weakref
from types import FrameType
from typing import Any

from torch import Tensor, nn
from torch._subclasses import FakeTensor

from ..._native.storages import Storage
from .._model.layers import change_class, has_stock_forward, shows_transposed, stock_classes
from .narrowing import can_freeze
from .store import WRITTEN, Store
from .watched import TiedParameter, watch
from .weight import FrozenWeight

_tied_stores: weakref.WeakSet[Store] = weakref.WeakSet()


def tie(layer: nn.Module, weight: FrozenWeight, parameter: nn.Parameter) -> None:
    """The weight was made from the parameter, and follows it from now on."""
    weight._store.tie(parameter)
    _put_beside(layer, weight, parameter)
    _tied_stores.add(weight._store)
    _add_hooks()


def _put_beside(layer: nn.Module, weight: FrozenWeight, parameter: nn.Parameter) -> None:
    own = watch(parameter)
    own.layers.add(layer)
    own.last_layer = weight._store.storage, layer.threshold
    vars(layer)["_beside"] = weight


def in_place_of(layer: Any, parameter: Any) -> Any:
    """What a frozen layer multiplies by, when that is its parameter."""
    beside = layer._beside
    return beside if beside is not None and parameter is beside._store.tied else parameter


def is_fake_of(parameter: Any, real: Any) -> bool:
    """As torch.export puts in its place. A mode makes one for each tensor, and remembers it."""
    return type(parameter) is FakeTensor and parameter.fake_mode.from_tensor(real) is parameter


def is_listing_for_user(frame: FrameType | None) -> bool:
    """Whether `named_parameters` led to this frame, and not for torch, which finds ties by it."""
    while frame and frame.f_code.co_name == "named_modules":
        frame = frame.f_back
    for method in (nn.Module._named_members, nn.Module.named_parameters):
        if frame is None or frame.f_code is not method.__code__:
            return False
        frame = frame.f_back
    return frame is not None and not frame.f_globals.get("__name__", "").startswith("torch.")


def _is_tying() -> bool:
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_name != "tie_weights":
        frame = frame.f_back
    return frame is not None


def _instead_of(module: nn.Module, name: str, given: Any) -> Any:
    parameter = given
    if isinstance(given, FrozenWeight) and given._window is None and given._store.tied is not None:
        parameter = given._store.tied
        parameter.requires_grad |= given.requires_grad
    old = module._parameters.get(name)
    if isinstance(old, TiedParameter) and module not in old._watch.layers:
        old._watch.successor = weakref.ref(parameter)
    if name == "weight" and isinstance(module, stock_classes()):
        _tie_again(module, given, parameter)
    return parameter


def _tie_again(layer: nn.Module, given: Any, parameter: Any) -> None:
    """Of a layer that is about to get the parameter."""
    old = vars(layer).get("_beside")
    if old is not None and old._store.tied is parameter:
        return
    if given is not parameter and given._runs_as is getattr(layer, "_transposed", None):
        return _put_beside(layer, given, parameter)
    old = layer._parameters.get("weight") if old is None else old
    watched, storage = isinstance(parameter, TiedParameter), None
    if type(parameter) in (nn.Parameter, TiedParameter) and can_freeze(parameter):
        if isinstance(old, FrozenWeight) and hasattr(layer, "_beside"):
            storage = old._store.storage if watched or _is_tying() else None
        elif watched and parameter._watch.last_layer and has_stock_forward(layer) and _is_tying():
            storage, threshold = parameter._watch.last_layer
            change_class(layer, frozen=True)
            vars(layer).setdefault("threshold", threshold)
    if storage is None:
        vars(layer).pop("_beside", None)
    else:
        tie(layer, frozen_from(parameter, storage, layer, WRITTEN), parameter)


def frozen_from(values: Tensor, storage: Storage, layer: nn.Module, name: str) -> FrozenWeight:
    store = Store.of(values, storage, shows_transposed(layer), name)
    return FrozenWeight._parameter(store, values.dtype)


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
