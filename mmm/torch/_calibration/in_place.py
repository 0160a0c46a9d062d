"""Lets autograd run through a model that was written for inference, and works in place."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_CUTS = ("chunk", "split", "split_with_sizes", "tensor_split", "unbind")


class _SingleViews(TorchFunctionMode):
    """autograd refuses a write to one of several views that were made together."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in _CUTS and args and type(args[0]) is Tensor:
            whole = args[0]
            return tuple(whole.as_strided(x.shape, x.stride(), x.storage_offset()) for x in result)
        return result


def _save(tensor: Tensor) -> Tensor:
    """A copy, since the model may go on to change it. Weights are too large for that."""
    is_weight = isinstance(tensor, nn.Parameter) or isinstance(tensor._base, nn.Parameter)
    return tensor if is_weight else tensor.detach().clone()


@contextlib.contextmanager
def allowing_writes() -> Iterator[None]:
    try:
        with torch.autograd.graph.saved_tensors_hooks(_save, lambda x: x), _SingleViews():
            yield
    except RuntimeError as error:  # the same batch has just run without gradients
        raise RuntimeError(
            f"calibrate needs gradients, and the model fails with them on: {error}"
        ) from error
