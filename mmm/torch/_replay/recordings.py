"""What is known of one block while its Python state stays as it is.

A decoding step of a new kind runs as it is, and the watch then shows any side effect. The next one
of that kind is recorded.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import nn

from ..._native.cache import ProgramCache
from .chain import Replay
from .guards.arguments import Signature
from .guards.reach import Reach
from .guards.watch import Watch
from .reasons import Declined
from .recording.recorder import Recorder

RECORDING = "its first steps were being recorded"
SIDE_EFFECT = "it changes its own state or other Python state, as a counter does"

MOST_SIGNATURES = 32
STEPS_TO_RETRY = 1024  # a step that was declined, since that may have been for its lengths alone


class Recordings:
    def __init__(self, block: nn.Module, own_forward: object) -> None:
        reach = Reach(block, Watch())
        try:
            reach.walk(block, own_forward)
            self.obstacle = None
        except Declined as reason:
            self.obstacle = str(reason)
        self.watch, self._tensors = reach.watch, reach.tensors
        self.has_capturing_hooks = reach.has_capturing_hooks
        self.replays = ProgramCache(MOST_SIGNATURES)  # by signature, as are these:
        self._seen = ProgramCache(MOST_SIGNATURES)
        self._declined = ProgramCache(MOST_SIGNATURES)

    def close(self) -> None:
        for replay in list(self.replays.values()):
            replay.drop()

    def check(self, key: Signature) -> None:
        """Raises Declined unless a step of this signature is worth watching."""
        if self.obstacle:
            raise Declined(self.obstacle)
        reason, steps = self._declined.get(key, ("", 0))
        if steps:
            self._declined[key] = reason, steps - 1
            raise Declined(reason)

    def decline(self, key: Signature, reason: str) -> None:
        self._declined.keep(key, (reason, STEPS_TO_RETRY))

    def was_seen(self, key: Signature) -> bool:
        return key in self._seen

    def observe(self, key: Signature, step: Callable[[], Any]) -> tuple[Any, str]:
        result = step()
        self._seen.keep(key, True)
        return result, RECORDING if self.watch.holds_exactly() else SIDE_EFFECT

    def record(
        self, key: Signature, step: Callable[[], Any], given: Sequence[Any], cache: Any, owner: Any
    ) -> tuple[Any, str]:
        result, recording = Recorder(given, cache, self._tensors).run(step)
        if not self.watch.holds_exactly():
            return result, SIDE_EFFECT
        if isinstance(recording, str):
            self.decline(key, recording)
            return result, recording
        self.replays.keep(key, Replay(recording, key.names, self.watch, owner))
        return result, RECORDING
