"""What a layer becomes when it is frozen."""

import sys
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, is_grad_enabled, nn

from .._host import can_bypass_torch, is_transformed
from .._model.layers import as_linear
from .holder import Holder, warn_of_training
from .linear import LinearWithGradients, cut_small, run_linear
from .narrowing import can_freeze
from .ties import in_place_of, is_fake_of, is_listing_for_user, tie
from .watched import TiedParameter
from .weight import FrozenWeight

_is_compiling = torch.compiler.is_dynamo_compiling  # export and its like show as modes


class Frozen(Holder):
    """Mixed into the layer's own class. Given a plain weight again, it multiplies as torch does."""

    threshold = 0.0

    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)
        return in_place_of(self, found) if name == "weight" else found

    def forward(self, input: Tensor) -> Tensor:
        tensors: dict[str, Any] = self._parameters
        parameter: Any = tensors.get("weight")
        weight, bias = self._beside, tensors.get("bias")
        if weight is None or not (
            parameter is weight._store.tied or is_fake_of(parameter, weight._store.tied)
        ):
            weight = parameter
        if (
            type(weight) is not FrozenWeight
            or weight._runs_as is not self._transposed
            or "bias" not in tensors
        ):
            return self._in_torch(input)
        trained = parameter if is_grad_enabled() and parameter.requires_grad else None
        if not _is_compiling():
            if trained is None and can_bypass_torch(input, bias):
                return run_linear(input, weight._store, bias, self.threshold)
            # torch.fx's proxies cannot say whether they need gradients.
            odd = input.is_nested if isinstance(input, Tensor) else is_grad_enabled()
            if odd or is_transformed() or torch._C._is_tracing():
                return self._in_torch(input)
            if trained is not None and weight.requires_grad:
                warn_of_training(weight, trained)
        holder = weight if weight is parameter else weight._store  # export traces parameters alone
        arguments = input, holder.stored, holder.scales, bias, self.threshold
        if is_grad_enabled() and (
            trained is not None or input.requires_grad or (bias is not None and bias.requires_grad)
        ):
            y: Tensor = LinearWithGradients.apply(*arguments, trained, self._transposed)  # type: ignore[no-untyped-call]
        else:
            y = torch.ops.mmm.linear(*arguments)
        return y.to(torch.get_autocast_dtype("cpu")) if torch.is_autocast_enabled("cpu") else y

    def _in_torch(self, x: Tensor) -> Tensor:
        weight: Any = self.weight
        bias: Any = self.bias
        return nn.functional.linear(cut_small(x, x, self.threshold), as_linear(self, weight), bias)

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Any:
        """A model's `named_parameters(remove_duplicate=False)` shows a tied weight rounded, as
        `weight` does. It reads nothing of a module but `_parameters`."""
        modules = super().named_modules(memo, prefix, remove_duplicate)
        if remove_duplicate or _is_compiling() or not is_listing_for_user(sys._getframe(1)):
            return modules
        shown = SimpleNamespace(_parameters=self._parameters | self._weights_in_use())
        return ((name, shown if module is self else module) for name, module in modules)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        beside, tied = state.pop("_beside", None), self._parameters.get("weight")
        if beside is None or beside._store.tied is not tied:
            return state
        beside._store.follow()  # the copy takes the two to be in step
        return state | {"_parameters": self._parameters | {"weight": beside}, "_tied": (tied,)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        weight = self._frozen_weights().get("weight")
        for tied in vars(self).pop("_tied", ()):
            if weight is not None and weight._store.is_real and tied.shape == weight.shape:
                self._parameters["weight"] = tied
                tie(self, weight, tied)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if self._beside is not None:
            self._follow_conversion(self._beside)
        return self

    def _follow_conversion(self, beside: FrozenWeight) -> None:
        """For what torch does to a tied parameter other than give it new data."""
        tied = beside._store.tied
        if tied is None or all(x is not tied for x in self._parameters.values()):
            del self._beside
        elif not isinstance(tied, TiedParameter):  # it was swapped with another
            self._follow_new_data(tied, Tensor.detach(tied))
        elif Tensor.untyped_storage(tied).is_shared():
            beside.share_memory_()

    def _follow_new_data(self, tied: nn.Parameter, old: Tensor) -> None:
        weight = self._beside
        if weight is None or weight._store.tied is not tied:
            return
        if not can_freeze(tied):
            del self._beside
            return
        # Filled at its next use, which is also when a value that it cannot hold is refused.
        store = weight._store_for(torch.zeros((), dtype=tied.dtype).expand(tied.shape))
        weight._store.source = old  # for views that were taken before
        weight._become(store, tied.dtype)
        tie(self, weight, tied)
        store.doubt()


class FrozenLinear(Frozen, nn.Linear):
    """What `freeze` makes of a `torch.nn.Linear`.

    Attributes:
        threshold: In a call with at most 8 tokens, inputs that are no larger count as zeros.
    """

    _transposed = True

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._describe('weight', self.threshold)}"
