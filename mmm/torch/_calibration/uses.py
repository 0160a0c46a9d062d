"""A weight as one call uses it, in float32. torch's 16-bit products are slow on most CPUs."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._frozen.weight import FrozenWeight
from .._model.layers import Site, as_linear
from .._model.mixtures import bias_of


def _wide(module: nn.Module, matrix: Tensor) -> Tensor:
    """(outputs, inputs)."""
    plain = matrix.plain() if isinstance(matrix, FrozenWeight) else matrix
    return as_linear(module, plain).detach().float()


class LayerUse:
    """Its input has a row for each token."""

    def __init__(self, layer: Any) -> None:
        self._layer = layer
        self.outputs: int = as_linear(layer, layer.weight).shape[0]  # weights that an input meets

    def apply(self, x: Tensor) -> Tensor:
        layer = self._layer
        bias = None if layer.bias is None else layer.bias.detach().float()
        return nn.functional.linear(x.float(), _wide(layer, layer.weight), bias).to(x.dtype)

    def gradient(self, upstream: Tensor) -> Tensor:
        return upstream.float() @ _wide(self._layer, self._layer.weight)


class ExpertsUse:
    """The same. A token's row serves all its picks, or has their inputs end to end."""

    def __init__(self, site: Site, index: Tensor, is_shared: bool) -> None:
        self._site, self._index, self._is_shared = site, index, is_shared
        self._weight = getattr(*site).detach()
        self.outputs: int = as_linear(site.module, self._weight[0]).shape[0]
        self.outputs *= index.shape[1] if is_shared else 1

    def _by_expert(self, x: Tensor, turn: Callable[[Tensor], Tensor]) -> Tensor:
        """Only one matrix is wide at a time."""
        module, weight = self._site.module, self._weight
        y = x.new_empty((*self._index.shape, turn(as_linear(module, weight[0])).shape[1]))
        for expert in self._index.unique().tolist():
            own = self._index == expert
            y[own] = x[own] @ turn(_wide(module, weight[expert]))
        return y

    def apply(self, x: Tensor) -> Tensor:
        top, bias = self._index.shape[1], bias_of(*self._site)
        wide = x.float()
        rows = (
            wide[:, None].expand(-1, top, -1) if self._is_shared else wide.unflatten(1, (top, -1))
        )
        y = self._by_expert(rows, Tensor.t)
        return (y if bias is None else y + bias.detach()[self._index]).to(x.dtype)

    def gradient(self, upstream: Tensor) -> Tensor:
        of_picks = self._by_expert(upstream.float(), lambda matrix: matrix)
        return of_picks.sum(1) if self._is_shared else of_picks.flatten(1)


Use = LayerUse | ExpertsUse
