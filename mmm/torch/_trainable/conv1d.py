"""transformers' Conv1D is a Linear whose weight is transposed. Imported only where one is met."""

import torch
from torch import Tensor
from transformers import pytorch_utils

from .linear import sparse_linear


class Conv1D(pytorch_utils.Conv1D):  # type: ignore[misc]
    """What `accelerate` makes of transformers' `Conv1D`."""

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.weight, self.bias  # once: a parametrization computes them
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            result = sparse_linear(x, weight.T, bias)
            if result is not None:
                return result
        return torch.nn.functional.linear(x, weight.T, bias)

    def __repr__(self) -> str:
        return f"mmm.torch.{super().__repr__()}"
