"""What must be the same about a step's arguments, and about torch, for a recording to be tried."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._host import can_bypass_torch, is_plain_tensor
from .. import cache as caches
from ..outputs import is_model_output
from ..prelude import SIMPLE
from ..reasons import Declined
from .hooks import has_global_hooks

MOST_TOKENS = 8

_DECODER_TOKENS = ("decoder_input_ids", "decoder_inputs_embeds")
_TOKENS = ("input_ids", "inputs_embeds", "hidden_states")


@functools.cache
def _cache_class() -> type:
    from transformers.cache_utils import Cache

    kind: type = Cache
    return kind


def cache_among(given: Sequence[Any]) -> Any:
    kind = _cache_class()
    found = [x for x in given if type(x) not in SIMPLE and isinstance(x, kind)]
    if len(found) != 1:
        raise Declined("it was given no cache")
    return found[0]


def tokens_of(args: Sequence[Any], kwargs: Mapping[str, Any]) -> Tensor | None:
    """The argument that has the step's tokens, or their hidden state."""
    named = map(kwargs.get, _DECODER_TOKENS), map(kwargs.get, _TOKENS)
    return next((x for x in (*named[0], *args[:1], *named[1]) if isinstance(x, Tensor)), None)


def check_surroundings(tokens: Tensor | None) -> None:
    if tokens is None:
        raise Declined("mmm cannot tell which of its arguments has the tokens")
    if math.prod(tokens.shape[: min(2, tokens.ndim - tokens.is_floating_point())]) > MOST_TOKENS:
        raise Declined(f"the step had more than {MOST_TOKENS} tokens")
    if torch.is_grad_enabled():
        raise Declined("gradients are on; use torch.no_grad()")
    if not can_bypass_torch(tokens, None):
        raise Declined("it runs under autocast, a tracer or a mode of torch, or off the CPU")
    if has_global_hooks():
        raise Declined("a hook is set on all modules")


def _described(x: Any) -> Any:
    """A tensor's sizes are checked by the prelude, as far as they matter."""
    if type(x) in SIMPLE:
        return type(x), x
    if isinstance(x, Tensor) and is_plain_tensor(x):
        return x.dtype, x.ndim
    if type(x) is tuple:
        return tuple(map(_described, x))
    if is_model_output(x):
        return type(x), *x.keys(), *map(_described, x.values())
    raise Declined(f"it is given a {type(x).__name__}, which mmm does not know")


def signature(given: Sequence[Any], names: Hashable, tokens: Any, cache: Any) -> tuple[Any, ...]:
    own = [caches.signature(x) if x is cache else _described(x) for x in given]
    return names, tokens.shape, tokens.is_contiguous(), *own
