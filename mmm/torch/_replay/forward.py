"""Stands in for the forward of a model or of a decoder block, and chooses whether a step is
replayed, recorded or run as it is. The blocks' turn comes only if the model's is run as it is."""

import functools
import threading
import types
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from .._model.report import NOT_RUN
from .cache import check_all_classes, has_past
from .guards import arguments, compiled
from .reasons import Declined, reason_for
from .recording.recorder import Recorder
from .recordings import RECORDING, SIDE_EFFECT, Known, Recordings

CHANGING = "it, or its arguments, changed too often"

# Recording takes as long as ten steps, so a module that keeps changing is watched only at times.
MOST_TRIES, STEPS_PER_TRY = 32, 64

_is_compiling = torch.compiler.is_dynamo_compiling


class _Thread(threading.local):
    is_watched = False  # whether a module further out is observed or recorded
    recorder: Recorder | None = None


_thread = _Thread()


class ReplayedForward:
    """The `forward` of a frozen model, or of a decoder block. A copy or a pickle records anew."""

    def __init__(self, module: nn.Module, index: int | None, own: Any, is_on: bool = True) -> None:
        """`index` is a block's. `own` is a forward that was set on the module itself."""
        self.index, self.own, self.is_on = index, own, is_on
        self.reason: str | None = NOT_RUN  # None if the last decoding step was replayed
        self._last_forward = 0
        self._was_enclosed = False  # its last step was watched as part of the model's
        self._credit = MOST_TRIES * STEPS_PER_TRY
        self._recordings: Recordings | None = None
        # With no cycle through the module, its weights are freed with it and not at some later
        # collection. Recordings refer to its attributes, and so to this.
        forget = weakref.WeakMethod(self.forget)
        self._module = weakref.ref(module, lambda _: (alive := forget()) and alive())
        self._remember(module)

    def _remember(self, module: nn.Module) -> None:
        """Enough to make it again, for whoever keeps the forward and lets go of the module."""
        state = {name: x for name, x in vars(module).items() if not isinstance(x, ReplayedForward)}
        self._remains = type(module), state

    @property
    def module(self) -> Any:
        if (module := self._module()) is None:
            vars(module := object.__new__(self._remains[0])).update(self._remains[1])
            self.is_on = False
        return module

    def __reduce__(self) -> Any:
        """Users store this, so these arguments must be taken for good."""
        return type(self), (self.module, self.index, self.own, self.is_on)

    @property
    def __wrapped__(self) -> Any:
        return self.own or types.MethodType(type(module := self.module).forward, module)

    def __getattr__(self, name: str) -> Any:
        """For tools that look into a forward."""
        if name not in ("__name__", "__qualname__", "__code__", "__func__", "__self__"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def forget(self) -> None:
        self._recordings = None

    def is_called_as(self, forward: object) -> bool:
        """Whether its last step came while the module had this forward, which may wrap it."""
        return self._last_forward == id(forward)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        module = self.module
        forward = self.own or functools.partial(type(module).forward, module)
        if _is_compiling() or not self.is_on:
            return forward(*args, **kwargs)
        step: Callable[[], Any] = functools.partial(forward, *args, **kwargs)
        self._last_forward = id(vars(module).get("forward"))
        if _thread.is_watched:
            self.reason = RECORDING
            if _thread.recorder and self.index is not None:
                _thread.recorder.enter_block(self, arguments.tokens_of(args, kwargs))
            result = step()
            self._was_enclosed = not compiled.was_entered()
            return result
        try:
            step = self._choose(step, args, kwargs)
        except Exception as error:
            self.reason = reason_for(error)
        self._was_enclosed = False
        return step()

    def _choose(self, step: Callable[[], Any], args: Any, kwargs: Any) -> Callable[[], Any]:
        """Returns what is left to call."""
        given = (*args, *kwargs.values())
        cache = arguments.cache_among(given)
        if not has_past(cache, self.index or 0):
            return step
        tokens = arguments.tokens_of(args, kwargs)
        arguments.check_surroundings(tokens)
        signature = arguments.signature(given, tuple(kwargs), tokens, cache)
        self._credit = min(self._credit + 1, MOST_TRIES * STEPS_PER_TRY)
        recordings = self._recordings
        if recordings is None or not recordings.watch.holds():
            self.forget()
            self._pay()
            self._remember(module := self.module)
            recordings = self._recordings = Recordings(module, self.own)
        known = recordings.known(signature)
        if replayed := known.replayed(given, cache):
            replay, result = replayed
            for forward in (self, *replay.recording.blocks):
                forward.reason, forward._was_enclosed = None, False
            return lambda: result
        known.check_worth_recording()
        known.is_observed |= self._was_enclosed
        if self.index is None:
            check_all_classes(cache)
        recordings.watch_classes_of(cache)
        recorder = None
        if known.is_observed:
            self._pay()
            recorder = recordings.recorder(given, cache)
            if self.index is not None:
                recorder.enter_block(None, tokens)
        return functools.partial(self._watch, recordings, known, step, recorder)

    def _pay(self) -> None:
        if self._credit < STEPS_PER_TRY:
            raise Declined(SIDE_EFFECT if self.reason == SIDE_EFFECT else CHANGING)
        self._credit -= STEPS_PER_TRY

    def _watch(
        self,
        recordings: Recordings,
        known: Known,
        step: Callable[[], Any],
        recorder: Recorder | None,
    ) -> Any:
        try:
            _thread.is_watched, _thread.recorder = True, recorder
            if recorder:
                result, self.reason = recordings.record(known, step, recorder)
            else:
                result, self.reason = recordings.observe(known, step)
        finally:
            _thread.is_watched, _thread.recorder = False, None
        if self.reason == SIDE_EFFECT and self.index is None:
            self._credit = min(self._credit, STEPS_PER_TRY) - STEPS_PER_TRY  # for the blocks' turn
        return result
