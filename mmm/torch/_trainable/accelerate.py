"""Finds the layers of a model whose inputs are sparse enough to gain, and swaps them."""

import contextlib
from typing import Any

from torch import Tensor, nn

from ..._plan.problem import Problem
from ..._plan.route import find_route
from ..._plan.schedule import with_blas
from .._host import host_policy
from .._model.layers import (
    FUSED_REASON,
    as_linear,
    change_class,
    evaluating,
    find_layers,
    fused_layers,
    has_stock_forward,
    is_ours,
    standing_in,
)
from .._model.report import LayerReport, Report
from .linear import as_product, is_large, is_readable

# What a layer's input and estimate must show for it to be swapped.
LEAST_ZEROS = 0.5
LEAST_SPEEDUP = 1.2


class _Watch:
    """Stands in for one layer's forward, and adds up what it is given."""

    def __init__(self, layer: nn.Module, may_be_fused: bool) -> None:
        self.layer, self.forward = layer, layer.forward
        self.may_be_fused = may_be_fused
        self.calls = self.entries = self.zeros = self.large_entries = 0
        self.dense_time = self.own_time = 0.0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = self.forward(*args, **kwargs)
        self.calls += 1
        x = next(iter((*args, *kwargs.values())), None)
        tensors: dict[str, Any] = self.layer._parameters  # reading a parametrized one would run it
        if isinstance(x, Tensor) and tensors.get("weight") is not None:
            weight = as_linear(self.layer, tensors["weight"])
            if is_readable(x, weight, tensors.get("bias")):
                self._note(x, weight)
        return result

    def _note(self, x: Tensor, weight: Tensor) -> None:
        self.entries += x.numel()
        self.zeros += x.numel() - int(x.count_nonzero())
        if not is_large(x, weight):
            return
        self.large_entries += x.numel()
        product, policy = as_product(x, weight), host_policy(x.element_size())
        schedule = find_route(product, policy).schedule
        if not schedule.uses_blas:
            self.dense_time += with_blas(Problem(*product.sizes), policy).nanoseconds
            self.own_time += schedule.nanoseconds

    def verdict(self, name: str) -> LayerReport:
        sparsity = self.zeros / self.entries if self.entries else None
        if is_ours(self.layer):
            reason = "already an mmm Linear"
        elif not self.calls:
            reason = FUSED_REASON if self.may_be_fused else "not called by the example"
        elif not has_stock_forward(self.layer):
            reason = "it has a forward of its own"
        elif sparsity is None:
            reason = "not float32 or float64 on the CPU"
        elif sparsity < LEAST_ZEROS:
            reason = "too dense"
        elif not self.large_entries:
            reason = "too small a product; an example with more tokens may gain"
        elif self.dense_time <= LEAST_SPEEDUP * self.own_time:
            reason = "no faster at this size and sparsity"
        else:
            gain = f"an estimated {self.dense_time / self.own_time:.1f}x" if self.own_time else ""
            return LayerReport(name, sparsity, True, gain or "all zeros")
        return LayerReport(name, sparsity, False, reason)


def accelerate(model: nn.Module, /, *example_args: Any, **example_kwargs: Any) -> Report:
    """Run `model(*example_args, **example_kwargs)` once, and swap the layers that would gain.

    The example runs in eval mode without gradients. A swapped layer is the same object, with the
    same parameters and hooks, and its class changed to `Linear`. If the example raises, the model
    is left as it was.
    """
    layers, fused = find_layers(model), fused_layers(model)
    watches = {name: _Watch(layer, layer in fused) for name, layer in layers.items()}
    with contextlib.ExitStack() as stack, evaluating(model):
        for watch in watches.values():
            stack.enter_context(standing_in(watch.layer, watch))
        model(*example_args, **example_kwargs)
    report = Report(tuple(watch.verdict(name) for name, watch in watches.items()))
    for name in report.swapped:
        change_class(layers[name], frozen=False)
    return report
