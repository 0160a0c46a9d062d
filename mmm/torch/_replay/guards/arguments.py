"""What must be the same about a block's arguments, and about torch, for a recording to be tried."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._frozen.narrowing import ACTIVATION_DTYPES
from ..._host import can_bypass_torch, is_plain_tensor
from .. import cache as caches
from ..reasons import Declined
from .hooks import has_global_hooks

MOST_TOKENS = 8
SIMPLE = (type(None), bool, int, float, str)


def check_surroundings(hidden: Tensor) -> None:
    if math.prod(hidden.shape[:-1][-2:]) > MOST_TOKENS:
        raise Declined(f"the step had more than {MOST_TOKENS} tokens")
    if torch.is_grad_enabled():
        raise Declined("gradients are on; use torch.no_grad()")
    if not can_bypass_torch(hidden, None):
        raise Declined("it runs under autocast, a tracer or a mode of torch, or off the CPU")
    if hidden.dtype not in ACTIVATION_DTYPES:
        raise Declined("it is not in float32, float16 or bfloat16")
    if has_global_hooks():
        raise Declined("a hook is set on all modules")


def _described(x: Any, is_inner: bool = False) -> Hashable:
    """A tensor's sizes are checked by the prelude, as far as they matter."""
    if type(x) in SIMPLE:
        return type(x), x
    if isinstance(x, Tensor) and is_plain_tensor(x):
        return x.dtype, x.ndim
    if type(x) is tuple and not is_inner:
        return tuple([_described(part, True) for part in x])
    raise Declined(f"it is given a {type(x).__name__}, which mmm does not know")


class Signature(NamedTuple):
    names: tuple[str, ...]  # of the keywords
    arguments: Hashable


def signature(given: Sequence[Any], names: tuple[str, ...], cache: Any) -> Signature:
    own = [caches.signature(x) if x is cache else _described(x) for x in given]
    return Signature(names, (given[0].shape, given[0].is_contiguous(), *own))
