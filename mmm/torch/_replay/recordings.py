"""What is known of one module while its Python state stays as it is.

A decoding step of a new signature runs as it is, and the watch then shows any side effect. The next
is recorded. A signature has a few recordings, as for before and after a sliding window is full.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torch import nn

from ..._native.cache import ProgramCache
from .cache import classes_of
from .guards import compiled
from .guards.hooks import is_capturing
from .guards.reach import Reach
from .guards.watch import Watch
from .reasons import Declined, Differs, reason_for
from .recording.lengths import settled
from .recording.recorder import Recorder
from .replay import Replay

RECORDING = "its first steps were being recorded"
SIDE_EFFECT = "it changes its own state or other Python state, as a counter does"

MOST_SIGNATURES, MOST_REPLAYS = 32, 6
MOST_UNUSED = 3  # recordings in a row that no step was like
STEPS_TO_RETRY = 1024  # what was declined, since that may have been for its lengths alone


@dataclasses.dataclass
class Known:
    """Of one signature."""

    is_observed: bool = False
    replays: list[Replay] = dataclasses.field(default_factory=list)  # the last used comes first
    unused: int = 0  # recordings since the last replay
    reason: str = ""
    steps_to_wait: int = 0

    def replayed(self, given: Sequence[Any], cache: Any) -> tuple[Replay, Any] | None:
        """The one that holds for this step, and its result."""
        for replay in (replays := self.replays):
            try:
                result = replay.run(given, cache)
            except Differs:
                continue
            if replay is not replays[0]:
                self.replays = [replay, *(x for x in replays if x is not replay)]
            self.is_observed, self.unused = False, 0  # a single odd step is not worth recording
            return replay, result
        return None

    def check_worth_recording(self) -> None:
        if self.unused >= MOST_UNUSED:
            self.replays, self.unused = self.replays[self.unused :], 0
            self.decline("each of its steps is unlike the one before")
        if self.steps_to_wait > 0:
            self.steps_to_wait -= 1
            raise Declined(self.reason)

    def decline(self, reason: str) -> str:
        self.reason, self.steps_to_wait = reason, STEPS_TO_RETRY
        return reason


class Recordings:
    def __init__(self, module: nn.Module, own_forward: object) -> None:
        reach, self._obstacle = Reach(module, Watch()), ""
        try:
            reach.walk(module, own_forward)
        except Exception as error:
            self._obstacle = reason_for(error)
        self.watch, self._tensors = reach.watch, reach.tensors
        self._has_capturing_hooks = reach.has_capturing_hooks
        self._has_users_code = reach.has_users_code
        self._known = ProgramCache(MOST_SIGNATURES)

    def known(self, signature: Hashable) -> Known:
        if self._obstacle:
            raise Declined(self._obstacle)
        if self._has_capturing_hooks and is_capturing():
            raise Declined("attentions or hidden states were asked for")
        known: Known = self._known.get(signature) or self._known.keep(signature, Known())
        return known

    def observe(self, known: Known, step: Callable[[], Any]) -> tuple[Any, str]:
        """Returns the step's result, and what to report of it."""
        with compiled.looking():
            result = step()
        known.is_observed = False
        if not self.watch.holds():
            return result, SIDE_EFFECT
        if compiled.was_entered():
            return result, known.decline(compiled.COMPILED)
        known.is_observed = True
        return result, RECORDING

    def watch_classes_of(self, cache: Any) -> None:
        for kind in classes_of(cache):
            self.watch.add_class(kind)

    def recorder(self, given: Sequence[Any], cache: Any) -> Recorder:
        return Recorder(given, cache, self._tensors)

    def record(self, known: Known, step: Callable[[], Any], recorder: Recorder) -> tuple[Any, str]:
        # A user's code may take a branch that the observed step did not. The libraries compile at
        # every step or at none, and looking makes recording half as slow again.
        looks = self._has_users_code
        guard = compiled.looking(refuses=True) if looks else contextlib.nullcontext()
        result, recording = recorder.run(step, guard)
        known.is_observed = False
        if not self.watch.holds():
            self.watch.change_new(settled)
            return result, SIDE_EFFECT
        if looks and compiled.was_entered():
            recording = compiled.COMPILED
        if isinstance(recording, str):
            return settled(result), known.decline(recording)
        try:
            known.replays = [Replay(recording), *known.replays[: MOST_REPLAYS - 1]]
            known.unused += 1
        except Exception as error:
            return result, known.decline(reason_for(error))
        return result, RECORDING
