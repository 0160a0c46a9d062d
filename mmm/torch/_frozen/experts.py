"""What a module of transformers' experts interface becomes when it is frozen."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._host import is_transformed
from .._model.mixtures import bias_of, run_experts, weight_names
from .gathered import in_torch, multiply
from .holder import Holder, warn_of_training
from .linear import MOST_THRESHOLD_TOKENS
from .weight import FrozenWeight


class FrozenExperts(Holder):
    """What `freeze` mixes into the class of a mixture's experts, whose 3-D weights it takes over.

    Given a plain weight again, or one that is to train, they run as transformers runs them.
    """

    _stock: type
    _thresholds: Mapping[str, float] = {}  # by the name of a weight
    is_transposed: bool

    @property
    def _transposed(self) -> bool:  # type: ignore[override]
        return not self.is_transposed

    def forward(self, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        project = self._project
        if not self._runs_natively(hidden_states):
            cuts = any(self._thresholds.values())
            if not (cuts and hidden_states.shape[0] <= MOST_THRESHOLD_TOKENS):
                y: Tensor = super().forward(hidden_states, top_k_index, top_k_weights)
                return y
            project = self._project_in_torch
        own = functools.partial(project, top_k_index.long())
        return run_experts(self, hidden_states, top_k_index, top_k_weights, own)

    def _runs_natively(self, x: Tensor) -> bool:
        is_compiling, runs = torch.compiler.is_dynamo_compiling(), True
        for name in weight_names(self):
            weight: Any = self._parameters.get(name)
            if type(weight) is not FrozenWeight or weight._runs_as is not self._transposed:
                return False
            if weight.requires_grad and torch.is_grad_enabled():
                runs = False
                if not is_compiling:
                    warn_of_training(weight, weight)
        odd = not is_compiling and (is_transformed() or torch._C._is_tracing())
        return runs and not odd and isinstance(x, Tensor) and x.ndim == 2

    def _project(self, index: Tensor, name: str, x: Tensor) -> Tensor:
        weight: Any = self._parameters[name]
        threshold = self._thresholds.get(name, 0.0)
        return multiply(x, index, weight.stored, weight.scales, bias_of(self, name), threshold)

    def _project_in_torch(self, index: Tensor, name: str, x: Tensor) -> Tensor:
        weight = getattr(self, name)
        by_depth = weight.mT if self._transposed else weight
        return in_torch(x, index, by_depth, bias_of(self, name), self._thresholds.get(name, 0.0))

    def extra_repr(self) -> str:
        names = weight_names(self)
        own = (f"{name}: {self._describe(name, self._thresholds.get(name, 0))}" for name in names)
        return "\n".join(filter(None, (super().extra_repr(), *own)))

    @classmethod
    def _blank(cls, stock: type) -> Any:
        """Pickles name this, so it must stay."""
        return object.__new__(_frozen_class(stock))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) is not _frozen_class(self._stock):
            return super().__reduce_ex__(protocol)
        return FrozenExperts._blank, (self._stock,), self.__getstate__()  # type: ignore[no-untyped-call]


@functools.cache
def _frozen_class(stock: type) -> Any:
    members = {"_stock": stock, "__module__": "mmm.torch"}
    return type(f"Frozen{stock.__name__}", (FrozenExperts, stock), members)


def become_frozen(experts: Any) -> None:
    vars(experts).pop("forward", None)
    if not isinstance(experts, FrozenExperts):
        experts.__class__ = _frozen_class(experts.__class__)
