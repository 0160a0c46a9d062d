"""What a layer becomes when it is frozen."""

from typing import Any

import torch
from torch import Tensor, nn

from ._host import can_bypass_torch, is_transformed
from ._layers import as_linear
from ._stored_linear import LinearWithGradients, cut_small, run_linear
from ._weight import ACTIVATION_DTYPES, VERSION, FrozenWeight, narrowed

_is_compiling = torch.compiler.is_dynamo_compiling  # export and its like show as modes


class Frozen(nn.Module):
    """Mixed into the layer's own class. Given a plain weight again, it multiplies as torch does."""

    threshold = 0.0
    # The parameter of another module, such as an embedding, that the weight was. It is saved in the
    # weight's place, so that a checkpoint ties the two as it did.
    _tied: tuple[Tensor, ...] = ()

    def forward(self, input: Tensor) -> Tensor:
        tensors: dict[str, Any] = self._parameters
        weight, bias = tensors.get("weight"), tensors.get("bias")
        if type(weight) is not FrozenWeight or "bias" not in tensors:
            return self._in_torch(input)
        stored, scales = weight.stored, weight.scales
        if not _is_compiling():
            if can_bypass_torch(input, bias):
                return run_linear(input, stored, scales, bias, self.threshold, weight.layout_key)
            if is_transformed() or (isinstance(input, Tensor) and input.is_nested):
                return self._in_torch(input)
        if torch.is_grad_enabled() and (
            input.requires_grad or (bias is not None and bias.requires_grad)
        ):
            result: Tensor = LinearWithGradients.apply(input, stored, scales, bias, self.threshold)  # type: ignore[no-untyped-call]
        else:
            result = torch.ops.mmm.linear(input, stored, scales, bias, self.threshold)
        return result

    def _in_torch(self, x: Tensor) -> Tensor:
        weight: Any = self.weight
        bias: Any = self.bias
        weight = as_linear(self, weight.plain() if type(weight) is FrozenWeight else weight)
        return nn.functional.linear(cut_small(x, x, self.threshold), weight, bias)

    def _frozen_weight(self) -> FrozenWeight | None:
        weight = self._parameters.get("weight")
        return weight if isinstance(weight, FrozenWeight) else None

    def _describe(self) -> str:
        weight = self._frozen_weight()
        storage = "None" if weight is None else dtype_name(weight.stored.dtype)
        return f"storage={storage}" + (
            f", threshold={self.threshold:.3g}" if self.threshold else ""
        )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        weight = self._frozen_weight()
        if weight is not None and not keep_vars:
            plain = self._tied[0].detach() if self._tied else weight.plain().contiguous()
            destination[prefix + "weight"] = plain

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, *rest: Any
    ) -> None:
        weight, key = self._frozen_weight(), prefix + "weight"
        new, assigns = state_dict.get(key), metadata.get("assign_to_params_buffers")
        if weight is not None and isinstance(new, Tensor) and new.shape == weight.shape:
            with torch.no_grad():
                if assigns:
                    self._tied = ()
                    weight = freeze_weight(self, new, weight.stored.dtype, key)
                elif not torch.equal(
                    new.to("cpu", weight.dtype), weight.plain()
                ):  # or int8 might drift
                    weight.assign(new.to("cpu", weight.dtype))
                for tied in self._tied:
                    tied.copy_(new)
            self._parameters["weight"] = None  # for torch to load the rest
            try:
                others = {name: tensor for name, tensor in state_dict.items() if name != key}
                super()._load_from_state_dict(others, prefix, metadata, *rest)
            finally:
                self._parameters["weight"] = weight  # type: ignore[assignment]
            return
        if weight is not None and self._tied:  # a checkpoint may hold it under the other name alone
            weight.assign(self._tied[0])
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """`to`, `half` and the like. A storage that was the weight's dtype follows it."""
        weight = self._frozen_weight()
        if weight is None:
            return super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        probe = fn(torch.empty(0, dtype=weight.dtype, device="cpu"))
        if not probe.is_cpu or probe.dtype not in ACTIVATION_DTYPES:
            plain = nn.Parameter(weight.plain().contiguous(), requires_grad=False)
            self._parameters["weight"], self._tied = plain, ()
            return super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        if probe.dtype != weight.dtype and weight.stored.dtype == weight.dtype:
            weight = freeze_weight(self, fn(weight.plain()), probe.dtype, "the weight")
        elif probe.dtype != weight.dtype:
            weight = FrozenWeight(
                VERSION, weight.stored, weight.scales, probe.dtype, weight.transposed
            )
        self._parameters["weight"] = None
        try:
            return super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
        finally:
            self._parameters["weight"] = weight  # type: ignore[assignment]


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def freeze_weight(
    layer: nn.Module, weight: Tensor, storage: torch.dtype, name: str
) -> FrozenWeight:
    values = weight.plain() if isinstance(weight, FrozenWeight) else weight.detach()
    stored, scales = narrowed(as_linear(layer, values).T, storage, name)
    with torch.inference_mode(False):
        return FrozenWeight(VERSION, stored, scales, weight.dtype, isinstance(layer, nn.Linear))


class FrozenLinear(Frozen, nn.Linear):
    """What `freeze` makes of a `torch.nn.Linear`."""

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._describe()}"
