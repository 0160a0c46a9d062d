"""Stands in for a decoder block's forward, and chooses whether a step is replayed, recorded or run
as it is."""

import functools
import sys
import threading
import types
import weakref
from collections.abc import Callable, Sequence
from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .cache import cache_class, has_past
from .chain import Replay
from .guards.arguments import Signature, check_surroundings, signature
from .guards.hooks import has_hooks, is_capturing
from .reasons import Declined, Differs
from .recordings import SIDE_EFFECT, Recordings

NOT_RUN = "no decoding step has run yet"
CHANGING = "it, or its arguments, changed too often"

# Recording takes as long as ten steps. So a block that keeps changing is watched only now and then.
MOST_TRIES, STEPS_PER_TRY = 32, 64

_is_compiling = torch.compiler.is_dynamo_compiling
_BETWEEN = (__name__, nn.Module.__module__, "transformers.modeling_layers")


class Last(NamedTuple):
    """The step of the block before, which the next may be linked to."""

    leader: Replay
    replay: Replay
    given: Sequence[Any]
    result: Any


class _Thread(threading.local):
    ahead: list[Any] | None = None  # the turns that are computed already, the next one last
    leader: Replay | None = None  # whose chain computed them
    last: Last | None = None


_thread = _Thread()


def _is_called_by_transformers() -> bool:
    """Whose loops do nothing between two blocks that the arguments would not show."""
    frame: Any = sys._getframe(1)
    while frame and (name := frame.f_globals.get("__name__")) in _BETWEEN:
        frame = frame.f_back
    return bool(frame) and str(name).startswith("transformers.models.")


class ReplayedForward:
    """The `forward` of a decoder block in a frozen model. A copy or a pickle records anew."""

    def __init__(
        self, block: nn.Module, index: int, is_last: bool, own: Any, is_on: bool = True
    ) -> None:
        """`own` is a forward that was set on the block itself."""
        self.index, self.is_last, self.own, self.is_on = index, is_last, own, is_on
        self.reason: str | None = NOT_RUN
        self._credit = MOST_TRIES * STEPS_PER_TRY
        self._recordings: Recordings | None = None
        # Recordings refer to the block's attributes, and so to this. Dropping them with the block
        # frees its weights at once, and not at the next collection of cycles.
        me = weakref.ref(self)
        self._block = weakref.ref(block, lambda _: (alive := me()) and alive.forget())

    def __reduce__(self) -> Any:
        return type(self), (self._block(), self.index, self.is_last, self.own, self.is_on)

    @property
    def __wrapped__(self) -> Any:
        block: Any = self._block()
        return self.own or types.MethodType(type(block).forward, block)

    def turn_off(self) -> None:
        self.is_on = False
        self.forget()

    def last_outcome(self) -> str | None:
        """None if the last decoding step was replayed, and else why not."""
        forward = vars(self._block()).get("forward")
        holds = self._recordings is not None and self._recordings.watch.holds()
        if forward is self or holds or self.reason not in (None, NOT_RUN):
            return self.reason
        return "its forward was replaced"

    def forget(self) -> None:
        recordings, self._recordings = self._recordings, None
        if recordings:
            recordings.close()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if _is_compiling() or not self.is_on:
            return self.__wrapped__(*args, **kwargs)
        given = (*args, *kwargs.values())
        if ahead := _thread.ahead:
            replay, foreseen, _, _ = ahead[-1]
            if (
                replay.owner is self
                and len(given) == len(foreseen)
                and all(map(is_, given, foreseen))
                and tuple(kwargs) == replay.names
                and not given[0]._version
            ):
                return self._take_turn(ahead)
            self._drop(ahead)
        step = functools.partial(self.__wrapped__, *args, **kwargs)
        try:
            step = self._choose(step, given, tuple(kwargs))
        except Declined as reason:
            self.reason = str(reason)
        return step()

    def _take_turn(self, ahead: list[Any]) -> Any:
        replay, given, result, rooms = ahead.pop()
        for room, tokens in rooms:
            room.advance(tokens)
        self.reason = None
        if not ahead:
            leader, _thread.leader = _thread.leader, None
            self._leave(leader or replay, replay, given, result)
        return result

    def _leave(self, leader: Replay, replay: Replay, given: Sequence[Any], result: Any) -> None:
        _thread.last = None if self.is_last else Last(leader, replay, given, result)

    @staticmethod
    def _drop(ahead: list[Any]) -> None:
        leader, _thread.leader, _thread.ahead = _thread.leader, None, None
        if leader:
            leader.break_before(ahead[-1][0])

    def _choose(
        self, step: Callable[[], Any], given: tuple[Any, ...], names: tuple[str, ...]
    ) -> Any:
        """Returns what is left to call."""
        last, _thread.last = _thread.last, None
        caches = [x for x in given if isinstance(x, cache_class())]
        if len(caches) != 1 or not isinstance(given[0], Tensor):
            raise Declined("it was given no cache")
        if not has_past(cache := caches[0], self.index):
            return step
        check_surroundings(given[0])
        key, recordings = signature(given, names, cache), self._recordings
        self._credit = min(self._credit + 1, MOST_TRIES * STEPS_PER_TRY)
        if recordings and recordings.has_capturing_hooks and is_capturing():
            raise Declined("attentions or hidden states were asked for")
        if recordings and (replay := recordings.replays.get(key)):
            self._link(last, replay, given)
            try:
                _thread.ahead = replay.run(given, cache, _is_called_by_transformers())
                _thread.leader = replay
                return functools.partial(self._take_turn, _thread.ahead)
            except Differs as difference:
                replay.drop()
                recordings.replays.pop(key, None)
                if difference.reason:
                    recordings.decline(key, difference.reason)
        if recordings is None or not recordings.watch.holds():
            self.forget()
            self._pay()
            recordings = self._recordings = Recordings(self._block(), self.own)  # type: ignore[arg-type]
        recordings.check(key)
        if recordings.has_capturing_hooks and is_capturing():
            raise Declined("attentions or hidden states were asked for")
        if recordings.was_seen(key):
            self._pay()
        return functools.partial(self._watch, recordings, key, step, given, cache, last)

    def _pay(self) -> None:
        if self._credit < STEPS_PER_TRY:
            raise Declined(self.reason if self.reason == SIDE_EFFECT else CHANGING)
        self._credit -= STEPS_PER_TRY

    def _watch(
        self,
        recordings: Recordings,
        key: Signature,
        step: Callable[[], Any],
        given: tuple[Any, ...],
        cache: Any,
        last: Last | None,
    ) -> Any:
        if not recordings.was_seen(key):
            result, self.reason = recordings.observe(key, step)
            return result
        result, self.reason = recordings.record(key, step, given, cache, self)
        if replay := recordings.replays.get(key):
            is_linked = self._link(last, replay, given)
            self._leave(last.leader if last and is_linked else replay, replay, given, result)
        return result

    def _link(self, last: Last | None, replay: Replay, given: Sequence[Any]) -> bool:
        if last is None or not (self._is_bare() and last.replay.owner._is_bare()):
            return False
        is_linked = last.replay.link(last.given, last.result, replay, given)
        if is_linked:
            last.leader.chains.pop(True, None)
        return is_linked

    def _is_bare(self) -> bool:
        """Whether no Python of a user's runs around it."""
        block = self._block()
        return block is not None and vars(block).get("forward") is self and not has_hooks(block)
