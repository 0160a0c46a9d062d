"""Notices writes to a parameter that a frozen layer is tied to, such as an embedding's.

Most raise its version. Those through `.data`, numpy or a fused optimizer do not, so the parameter's
class is changed to one that counts each time that it hands out such a way.
"""

import functools
import sys
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook


class Watch:
    def __init__(self) -> None:
        self.touches = 0
        self.layers: weakref.WeakSet[Any] = weakref.WeakSet()  # the frozen ones that follow it
        self.last_layer: Any = None  # how that one was frozen, for a head that is made anew
        self.successor: Callable[[], Any] = lambda: (
            None
        )  # what took its place, outside those layers


class TiedParameter(nn.Parameter):
    """A Parameter in all else. It is copied and pickled as a plain one."""

    @functools.cached_property
    def _watch(self) -> Watch:
        return Watch()

    def _touch(self) -> None:
        if not torch.compiler.is_compiling():
            self._watch.touches += 1

    @property
    def data(self) -> Tensor:
        return self.detach()  # which shares the version

    @data.setter
    def data(self, values: Tensor) -> None:
        if values is self:  # as in each Module.to that changes nothing
            return
        if type(values) not in (Tensor, nn.Parameter, TiedParameter):
            values = values.clone()  # of a frozen weight, a plain one
        old = Tensor.detach(self)
        Tensor.data.__set__(self, values)  # type: ignore[attr-defined]
        self._touch()
        if (old.data_ptr(), old.shape, old.dtype) != (self.data_ptr(), self.shape, self.dtype):
            for layer in list(self._watch.layers):
                layer._follow_new_data(self, old)

    def detach(self) -> Tensor:
        self._touch()
        if sys._getframe(1).f_code is nn.Parameter.__new__.__code__:  # which insists on this class
            return TiedParameter(Tensor.detach(self), False)
        return Tensor.detach(self)

    def numpy(self, *, force: bool = False) -> Any:
        self._touch()
        return Tensor.numpy(self, force=force)

    def __dlpack__(self, **options: Any) -> Any:
        self._touch()
        return Tensor.__dlpack__(self, **options)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self._as_plain())

    def _as_plain(self) -> nn.Parameter:
        plain = nn.Parameter(Tensor.detach(self), self.requires_grad)
        vars(plain).update((name, x) for name, x in vars(self).items() if name != "_watch")
        return plain

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._as_plain().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self._as_plain().__deepcopy__({})


def as_normal(tensor: Tensor) -> Tensor:
    """In the same memory, but not an inference tensor, which has no version."""
    if not tensor.is_inference():
        return tensor
    with torch.inference_mode(False):
        place = tensor.untyped_storage(), tensor.storage_offset(), tensor.shape, tensor.stride()
        return torch.empty(0, dtype=tensor.dtype, device=tensor.device).set_(*place)


def _touch_stepped(optimizer: torch.optim.Optimizer, *_: object) -> None:
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            if isinstance(parameter, TiedParameter):
                parameter._touch()


@functools.cache
def _watch_optimizers() -> None:
    register_optimizer_step_post_hook(_touch_stepped)


def watch(parameter: nn.Parameter) -> Watch:
    if parameter.is_inference():
        with torch.inference_mode(False):
            normal = nn.Parameter(as_normal(parameter), parameter.requires_grad)
        vars(normal).update(vars(parameter))
        torch.utils.swap_tensors(parameter, normal)
    _watch_optimizers()
    parameter.__class__ = TiedParameter
    assert isinstance(parameter, TiedParameter)
    return parameter._watch


def successor_in_memory_of(parameter: object, values: Tensor) -> nn.Parameter | None:
    """The parameter that took this one's place in some module, if `values` lie where it does."""
    found: Any = parameter._watch.successor() if isinstance(parameter, TiedParameter) else None
    plain = type(found) in (nn.Parameter, TiedParameter) and found.is_cpu
    return found if plain and found.dtype == values.dtype and found.is_set_to(values) else None


def stamp_of(source: Tensor) -> Hashable:
    """It differs after any write that can be seen."""
    touches = source._watch.touches if type(source) is TiedParameter else None
    return source._version, source.data_ptr(), touches
