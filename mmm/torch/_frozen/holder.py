"""A module that has frozen weights: how they are saved, loaded, converted and traced."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .narrowing import can_freeze, holds_exactly
from .ties import frozen_from, in_place_of, tie
from .watched import successor_in_memory_of
from .weight import FrozenWeight


class Holder(nn.Module):
    """Mixed into the module's own class."""

    _transposed: bool  # whether its weights are (outputs, inputs)
    _beside: FrozenWeight | None = None  # of a tied layer: see ties.py

    def _frozen_weights(self) -> dict[str, FrozenWeight]:
        """Pruning and its like keep the weight under another name."""
        tensors: dict[str, Any] = self._parameters
        return {name: x for name, x in tensors.items() if isinstance(x, FrozenWeight)}

    def _weights_in_use(self) -> dict[str, FrozenWeight]:
        """With the one that stands for a tied parameter."""
        weight = in_place_of(self, self._parameters.get("weight"))
        return self._frozen_weights() | (
            {"weight": weight} if isinstance(weight, FrozenWeight) else {}
        )

    def _describe(self, name: str, threshold: float) -> str:
        weight = self._weights_in_use().get(name)
        storage = None if weight is None else weight._store.storage
        bits = f", bits={storage.bits:g}" if storage and storage.in_planes else ""
        return f"storage={storage and storage.name}{bits}" + (
            f", threshold={threshold:.3g}" if threshold else ""
        )

    # Saving and loading.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, weight in {} if keep_vars else self._frozen_weights().items():
            destination[prefix + name] = weight.plain().contiguous()

    def _load_from_state_dict(self, *arguments: Any) -> None:
        parameters, weights = dict(self._parameters), self._weights_in_use()
        super()._load_from_state_dict(*arguments)
        for name, weight in weights.items():  # with assign=True, torch has replaced it
            new, old = self._parameters[name], parameters[name]
            if (
                new is None
                or isinstance(in_place_of(self, new), FrozenWeight)
                or not can_freeze(new, weight.ndim)
            ):
                continue
            self._parameters[name] = old  # if it is refused
            label = f"{arguments[1]}{name}, loaded after freeze,"
            made = frozen_from(new, weight._store.storage, self, label)
            if (shared := successor_in_memory_of(old, new)) is None:
                self._parameters[name] = made.requires_grad_(weight.requires_grad)  # type: ignore[assignment]
            else:
                self._parameters[name] = shared
                tie(self, made, shared)

    # Conversions.

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """`to`, `half`, `share_memory` and the like."""
        for name, weight in self._frozen_weights().items():
            with torch.no_grad():
                self._convert(name, weight, fn)
        weights = self._frozen_weights()
        self._parameters.update(dict.fromkeys(weights))  # for torch to convert the rest
        try:
            super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        finally:
            self._parameters.update(weights)  # type: ignore[arg-type]
        return self

    def _convert(self, name: str, weight: FrozenWeight, fn: Callable[[Tensor], Tensor]) -> None:
        store = weight._store
        probe = fn(torch.zeros(1, 1, dtype=weight.dtype, device=weight.device))
        keeps_storage = weight.stored.dtype != weight.dtype and store.tied is None
        if probe.dtype != weight.dtype and keeps_storage and can_freeze(probe):
            store.let_go()
            weight._become(store, probe.dtype, weight._window)
        elif (new := fn(weight)) is not weight:
            try:
                weight.data = new
            except RuntimeError:  # it must become plain, and a view or a graph holds on to it
                plain = nn.Parameter(new, weight.requires_grad)
                key = f"_as_{new.dtype}_{new.device}"  # for the layers that share it
                self._parameters[name] = vars(weight).setdefault(key, plain)
                return
        if weight.grad is not None:
            weight.grad = fn(weight.grad)

    # TorchScript, which reads a parameter's memory without asking it.

    def named_children(self) -> Any:
        """A tracer calls this of each module before it starts, even of one that will not run."""
        if torch.jit._trace._trace_module_map is not None:
            for weight in self._weights_in_use().values():
                weight._lend()
        return super().named_children()

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(
            "torch.jit.script cannot compile a frozen layer; script the model before freeze, or "
            "use torch.jit.trace or torch.compile"
        )


def warn_of_training(weight: FrozenWeight, trained: Tensor) -> None:
    """For a weight that was asked to train, and will not as a plain one would."""
    store = weight._store
    if trained is not weight:
        warnings.warn(
            "a frozen head's gradient goes to the embedding that it is tied to; give the optimizer "
            "that parameter",
            stacklevel=3,
        )
    elif not holds_exactly(store.storage, weight.dtype):
        warnings.warn(
            f"a weight that is frozen in {store.storage.name} cannot learn from small updates, "
            "which are rounded away; train it before freeze",
            stacklevel=3,
        )
