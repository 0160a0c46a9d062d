"""Finds a model's decoder blocks, and puts the stand-ins on them or takes those off."""

import inspect
import sys
from collections.abc import Iterator

from torch import nn

from .block import ReplayedForward

# What blocks call their cache, in one release or another.
CACHE_NAMES = {"cache", "past_key_values", "past_key_value", "layer_past", "cache_params"}

MARK = "_replayed_forward"  # where the stand-in is found, should the forward be wrapped or replaced


def _takes_cache(module: nn.Module) -> bool:
    """A subclass may only pass its arguments on."""
    forwards = [vars(kind)["forward"] for kind in type(module).__mro__ if "forward" in vars(kind)]
    return any(
        CACHE_NAMES & inspect.signature(x).parameters.keys() for x in forwards if callable(x)
    )


def _stacks(module: nn.Module, prefix: str, seen: set[int]) -> Iterator[dict[str, nn.Module]]:
    """The outermost lists of modules that take a cache."""
    children = {f"{prefix}{name}": x for name, x in module._modules.items() if x is not None}
    if isinstance(module, nn.ModuleList) and any(map(_takes_cache, children.values())):
        yield children
        return
    for name, child in children.items():
        if id(child) not in seen and getattr(child, "is_decoder", None) is not False:
            seen.add(id(child))
            yield from _stacks(child, f"{name}.", seen)


def _blocks(model: nn.Module) -> Iterator[tuple[str, nn.Module, int, bool]]:
    """Each with its name, its index, and whether it is the last."""
    for stack in (
        _stacks(model, "", set())
        if isinstance(model, nn.Module) and "transformers" in sys.modules
        else ()
    ):
        for index, (name, block) in enumerate(stack.items()):
            if getattr(block, "is_decoder", None) is not False:
                yield name, block, index, index == len(stack) - 1


def forget_recordings(model: nn.Module) -> None:
    for _, block, _, _ in _blocks(model):
        if MARK in vars(block):
            vars(block)[MARK].forget()


def set_replay(model: nn.Module, on: bool) -> None:
    for _, block, index, is_last in _blocks(model):
        own = vars(block)
        old: ReplayedForward | None = own.pop(MARK, None)
        if old:
            old.turn_off()  # a user's wrapper may go on calling it
            if own.get("forward") is old:
                own["forward"] = old.own
        if own.get("forward") is None:
            own.pop("forward", None)
        if on:
            own["forward"] = own[MARK] = ReplayedForward(block, index, is_last, own.get("forward"))


def block_reasons(model: nn.Module) -> dict[str, str | None]:
    reasons = {}
    for name, block, _, _ in _blocks(model):
        stand_in: ReplayedForward | None = vars(block).get(MARK)
        reasons[name] = stand_in.last_outcome() if stand_in else "replay is off; freeze turns it on"
    return reasons
