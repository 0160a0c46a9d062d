"""Runs the recordings of consecutive blocks as one native call.

The first block's call computes all their results ahead. That shows nowhere: new keys and values lie
past the end of what the cache holds. Each later block, when the model calls it with the arguments
that were foreseen, takes its result and lets its layers grow. If it is called with others, what was
computed ahead is dropped.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

from ..._native.abi import DONE
from ..._settings.config import state
from .._host import host_policy
from .cache import Layout, Place, rooms_for
from .guards.arguments import SIMPLE
from .guards.watch import Watch
from .lowering.assembly import Assembler
from .prelude import Node, Result, Writer, leaves
from .reasons import Declined, Differs, reason_for
from .recording.recorder import Recording

MOST_BREAKS = 3  # after which a link is not tried again
PATIENCE = 2


class Wire(NamedTuple):
    """Where an argument comes from: an argument of the block before, or one of its results."""

    is_result: bool
    index: int


@dataclasses.dataclass(eq=False)
class Replay:
    """A recording of one block, for one signature of its arguments."""

    recording: Recording
    names: tuple[str, ...]  # of the keywords
    watch: Watch
    owner: Any  # the block's stand-in
    is_valid: bool = True
    next: "Replay | None" = None
    wires: list[Any] = dataclasses.field(default_factory=list)  # for the next; or simple values
    breaks: int = 0
    patience: int = 0  # steps that it runs alone, in case the one before it takes the lead again
    chains: dict[bool, "Chain"] = dataclasses.field(default_factory=dict)  # by whether it leads

    def drop(self) -> None:
        self.is_valid, self.chains, self.next = False, {}, None

    def link(self, given: Sequence[Any], result: Any, to: "Replay", its: Sequence[Any]) -> bool:
        """To the one that was called next, if all of its arguments can be foreseen. Only the hidden
        state may be a native result, since the prelude runs before there is any."""
        results = list(leaves(result))
        is_native = [isinstance(x, Result) for x in leaves(self.recording.results)]
        if self.breaks >= MOST_BREAKS or not any(is_native[:1]) or its[0] is not results[0]:
            return False
        known = {id(x): Wire(False, index) for index, x in enumerate(given) if x is not given[0]}
        known |= {id(x): Wire(True, i) for i, x in enumerate(results) if not is_native[i]}
        if not its[0].is_contiguous() or any(
            type(x) not in SIMPLE and id(x) not in known for x in its[1:]
        ):
            return False
        wires = [Wire(True, 0), *(x if type(x) in SIMPLE else known[id(x)] for x in its[1:])]
        self.wires, self.next, to.patience = wires, to, PATIENCE
        return True

    def break_before(self, follower: "Replay") -> None:
        """Of its chain, when that one was not called as foreseen."""
        for replay in self._give_up():
            if replay.next is follower:
                replay.next, replay.breaks = None, replay.breaks + 1

    def _give_up(self) -> list["Replay"]:
        chain = self.chains.pop(True, None)
        for replay in chain.replays[1:] if chain else ():
            replay.patience = PATIENCE
        return chain.replays if chain else []

    def _members(self, leads: bool) -> Iterator[tuple["Replay", list[Any]]]:
        """It, and those that can run with it. No two share a layer of the cache."""
        replay: Replay | None = self
        taken: set[object] = set()
        while replay and taken.isdisjoint(own := {replay, *replay.recording.graph.layers}):
            following, wires = replay.next, replay.wires
            if not (replay.is_valid and replay.watch.holds_exactly()):
                return
            yield replay, wires
            taken |= own
            replay = following if leads else None

    def run(self, given: Sequence[Any], cache: Any, may_lead: bool) -> list[Any]:
        """Returns a turn for each block of its chain, its own last. Raises Differs if its own
        recording does not hold."""
        leads = may_lead and not self.patience
        self.patience = max(0, self.patience - 1)
        settings = state(), torch.get_num_threads()
        while True:
            chain = self.chains.get(leads)
            if not (chain and chain.settings == settings and chain.watch.holds()):
                self._give_up()
                chain = None
            members = chain.replays if chain else None
            try:
                if chain is None:
                    wired = list(self._members(leads))
                    members = [replay for replay, _ in wired]
                    chain = self.chains[leads] = Chain(wired, settings)
                return chain.run(given, cache)
            except Differs as difference:
                self._give_up()
                if not (members and difference.block):
                    raise
                members[difference.block].drop()


class Chain:
    def __init__(self, wired: list[tuple[Replay, list[Any]]], settings: Hashable) -> None:
        if not wired:
            raise Differs
        self.replays, self.settings = [replay for replay, _ in wired], settings
        self.watch = Watch(replay.watch for replay in self.replays)
        graphs = [replay.recording.graph for replay in self.replays]
        self._needs: list[tuple[int, Place, Layout, int]] = [
            (block, place, *own)
            for block, graph in enumerate(graphs)
            for place, own in graph.layers.items()
        ]
        assembler = Assembler([place for _, place, _, _ in self._needs], host_policy(4))
        for block, graph in enumerate(graphs):
            try:
                assembler.add(block, graph)
            except Exception as error:
                raise Differs(block, reason_for(error)) from None
        self._program = assembler.finish()
        self._prelude = self._write_prelude(wired, assembler.sources)

    def _write_prelude(
        self, wired: list[tuple[Replay, list[Any]]], sources: list[tuple[int, Node]]
    ) -> Callable[..., Any]:
        """It gives the tensors to bind, and the turns: a block's replay, arguments, result and rooms."""
        writer, bound, turns, rooms = Writer(), [], [], 0
        given = [writer.line(f"given[{x.index}]") for x in self.replays[0].recording.arguments]
        for index, (replay, wires) in enumerate(wired):
            graph, results, arguments = replay.recording
            own = {place: f"rooms[{rooms + i}]" for i, place in enumerate(graph.layers)}
            rooms += len(own)
            writer.enter(dict(zip(arguments, given, strict=True)), own)
            for node, expected in graph.checks:
                writer.check(node, expected)
            bound += [writer.expression(node) for place, node in sources if place == index]
            grown = [f"({own[place]}, {n})" for place, (_, n) in graph.layers.items() if n]
            parts = writer.constant(replay), f"({', '.join(given)},)", writer.expression(results)
            turns.insert(0, f"({', '.join(parts)}, [{', '.join(grown)}])")
            if replay is not self.replays[-1]:
                made = [writer.expression(x) for x in leaves(results)]
                given = [
                    (made if x.is_result else given)[x.index]
                    if type(x) is Wire
                    else writer.constant(x)
                    for x in wires
                ]
        return writer.finish("given, rooms", f"[{', '.join(bound)}], [{', '.join(turns)}]")

    def run(self, given: Sequence[Any], cache: Any) -> list[Any]:
        rooms = rooms_for(cache, self._needs)
        with _with_versions() if torch.is_inference_mode_enabled() else _AS_IS:
            bound, turns = self._prelude(given, rooms)
        words: list[int] = []
        for room, (_, _, _, tokens) in zip(rooms, self._needs, strict=True):
            words += room.words(tokens)
        if self._program.run(*words, *map(torch.Tensor.data_ptr, bound)) != DONE:
            for replay in self.replays[1:]:
                replay.patience = PATIENCE
            raise Declined("the step met a NaN")  # which the layers' zero rule must see to
        return list(turns)


_AS_IS = contextlib.nullcontext()


@contextlib.contextmanager
def _with_versions() -> Iterator[None]:
    """A result's version shows whether the model changed it on its way to the next block."""
    with torch.inference_mode(False), torch.no_grad():
        yield
