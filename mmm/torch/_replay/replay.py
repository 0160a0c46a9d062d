"""Runs a recording as one native call.

Until that has succeeded nothing shows: new keys and values lie past the end of the cache.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._native.abi import DONE
from ..._native.program import Program
from ..._settings.config import state
from .._host import host_policy
from .cache import rooms_for
from .lowering.assembly import PLACE_WORDS, assemble
from .prelude import compiled
from .reasons import Declined
from .recording.recorder import Recording


class Replay:
    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._layers = [(place, *own) for place, own in recording.graph.layers.items()]
        self._built = self._build()

    def _build(self) -> tuple[Hashable, Program, Callable[..., Any]]:
        graph, settings = self.recording.graph, (state(), torch.get_num_threads())
        program, bound = assemble(graph, host_policy(4))
        prelude = compiled(graph.checks, (bound, self.recording.result), list(graph.layers))
        return settings, program, prelude

    def run(self, given: Sequence[Any], cache: Any) -> Any:
        """Returns what the module would. Raises Differs or Declined, and has then done nothing."""
        if self._built[0] != (state(), torch.get_num_threads()):
            self._built = self._build()
        _, program, prelude = self._built
        rooms, extents = rooms_for(cache, self._layers)
        bound, result = prelude(given, extents)
        words = [word for extent in extents for word in extent[:PLACE_WORDS]]
        if program.run(*words, *map(Tensor.data_ptr, bound)) != DONE:
            # The layers' zero rule must see to the one, and torch's own error to the other.
            raise Declined("the step met a NaN, or an index out of range")
        for room, (_, _, tokens) in zip(rooms, self._layers, strict=True):
            if tokens:
                room.advance(tokens)
        return result
