"""What a layer becomes when it is frozen."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._host import can_bypass_torch, is_transformed
from .._model.layers import as_linear
from .linear import LinearWithGradients, cut_small, run_linear
from .narrowing import can_freeze, holds_exactly
from .store import Store
from .ties import tie
from .weight import FrozenWeight

_is_compiling = torch.compiler.is_dynamo_compiling  # export and its like show as modes


class Frozen(nn.Module):
    """Mixed into the layer's own class. Given a plain weight again, it multiplies as torch does."""

    threshold = 0.0
    _transposed: bool  # whether its weight is (outputs, inputs)

    def forward(self, input: Tensor) -> Tensor:
        tensors: dict[str, Any] = self._parameters
        weight, bias = tensors.get("weight"), tensors.get("bias")
        if (
            type(weight) is not FrozenWeight
            or weight._runs_as is not self._transposed
            or "bias" not in tensors
        ):
            return self._in_torch(input)
        trained = _trained(weight) if torch.is_grad_enabled() else None
        if not _is_compiling():
            if trained is None and can_bypass_torch(input, bias):
                return run_linear(input, weight._store, bias, self.threshold)
            # torch.fx's proxies cannot say whether they need gradients.
            odd = input.is_nested if isinstance(input, Tensor) else torch.is_grad_enabled()
            if odd or is_transformed() or torch._C._is_tracing():
                return self._in_torch(input)
            if trained is not None and weight.requires_grad:
                _warn_of_training(weight, trained)
        arguments = input, weight.stored, weight.scales, bias, self.threshold
        if torch.is_grad_enabled() and (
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

    def _frozen_weights(self) -> dict[str, FrozenWeight]:
        """Pruning and its like keep the weight under another name."""
        tensors: dict[str, Any] = self._parameters
        return {name: x for name, x in tensors.items() if isinstance(x, FrozenWeight)}

    def _describe(self) -> str:
        weight = self._frozen_weights().get("weight")
        storage = "None" if weight is None else weight._store.storage.name
        return f"storage={storage}" + (
            f", threshold={self.threshold:.3g}" if self.threshold else ""
        )

    # Saving and loading.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, weight in {} if keep_vars else self._frozen_weights().items():
            tied = weight._store.tied  # is saved in its place, so that a checkpoint ties the two
            if tied is None or weight._window:
                destination[prefix + name] = weight.plain().contiguous()
            else:
                destination[prefix + name] = tied.detach()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        before = self._frozen_weights()
        super()._load_from_state_dict(*arguments)
        for name, weight in before.items():  # with assign=True, torch has replaced it
            new = self._parameters[name]
            if new is not None and not isinstance(new, FrozenWeight) and can_freeze(new):
                self._parameters[name] = weight  # type: ignore[assignment]  # if it is refused
                label = f"{arguments[1]}{name}, loaded after freeze,"
                store = Store.of(new, weight._store.storage, self._transposed, label)
                made = FrozenWeight._parameter(store, new.dtype).requires_grad_(new.requires_grad)
                self._parameters[name] = made  # type: ignore[assignment]

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        stores = [x._store for x in self._frozen_weights().values() if x._store.tied is not None]
        for store in stores:
            store.follow()  # the copy takes the two to be in step
        return state | {"_tied": tuple(store.tied for store in stores)} if stores else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        tied = vars(self).pop("_tied", ())
        for weight, parameter in zip(self._frozen_weights().values(), tied, strict=False):
            if weight._store.is_real and parameter.shape == weight.shape:
                tie(self, weight, parameter)

    # Conversions.

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """`to`, `half`, `share_memory` and the like."""
        for name, weight in self._frozen_weights().items():
            with torch.no_grad():
                self._convert(name, weight, fn)
        weights = self._frozen_weights()
        self._parameters.update(dict.fromkeys(weights))  # for torch to convert the rest
        try:
            return super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        finally:
            self._parameters.update(weights)  # type: ignore[arg-type]

    def _convert(self, name: str, weight: FrozenWeight, fn: Callable[[Tensor], Tensor]) -> None:
        store = weight._store
        probe = fn(torch.zeros(1, 1, dtype=weight.dtype, device=weight.device))
        if store.tied is not None and not can_freeze(probe):
            self._parameters[name] = store.tied
            return
        keeps_storage = weight.stored.dtype != weight.dtype and store.tied is None
        if probe.dtype != weight.dtype and keeps_storage and can_freeze(probe):
            store.let_go()
            weight._become(store, probe.dtype, weight._window)
        elif (new := fn(weight if store.tied is None else store.tied)) is not weight:
            if probe.is_shared():
                weight.share_memory_()
            try:
                weight.data = new
            except RuntimeError:  # it must become plain, and a view or a graph holds on to it
                plain = nn.Parameter(new, weight.requires_grad)
                key = f"_as_{new.dtype}_{new.device}"  # for the layers that share it
                self._parameters[name] = vars(weight).setdefault(key, plain)
                return
        if weight.grad is not None:
            weight.grad = fn(weight.grad)

    def _follow_new_data(self, tied: nn.Parameter, old: Tensor) -> None:
        for name, weight in self._frozen_weights().items():
            if weight._store.tied is not tied:
                continue
            if not can_freeze(tied):
                self._parameters[name] = tied
                continue
            # Filled at its next use, which is also when a value that it cannot hold is refused.
            store = weight._store_for(torch.zeros((), dtype=tied.dtype).expand(tied.shape))
            weight._store.source = old  # for views that were taken before
            weight._become(store, tied.dtype)
            tie(self, weight, tied)
            store.doubt()

    # TorchScript, which reads a parameter's memory without asking it.

    def named_children(self) -> Any:
        """A tracer calls this of each module before it starts, even of one that will not run."""
        if torch.jit._trace._trace_module_map is not None:
            for weight in self._frozen_weights().values():
                weight._lend()
        return super().named_children()

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(
            "torch.jit.script cannot compile a frozen layer; script the model before freeze, or "
            "use torch.jit.trace or torch.compile"
        )


class FrozenLinear(Frozen, nn.Linear):
    """What `freeze` makes of a `torch.nn.Linear`.

    Attributes:
        threshold: In a call with at most 8 tokens, inputs that are no larger count as zeros.
    """

    _transposed = True

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._describe()}"


def _trained(weight: FrozenWeight) -> Tensor | None:
    """The parameter that gets the weight's gradient."""
    tied = weight._store.tied
    if tied is not None and tied.requires_grad:
        return tied
    return weight if weight.requires_grad else None


def _warn_of_training(weight: FrozenWeight, trained: Tensor) -> None:
    """For a weight that was asked to train, and will not as a plain one would."""
    store = weight._store
    if trained is not weight:
        warnings.warn(
            "a frozen head's gradient goes to the embedding that it is tied to; give the optimizer "
            "that parameter",
            stacklevel=3,
        )
    elif store.tied is None and not holds_exactly(store.storage, weight.dtype):
        warnings.warn(
            f"a weight that is frozen in {store.storage.name} cannot learn from small updates, "
            "which are rounded away; train it before freeze",
            stacklevel=3,
        )
