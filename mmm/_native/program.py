"""Native steps that are put together once and run many times, by any thread."""

import ctypes
import functools
import struct
from collections.abc import Callable
from ctypes import Structure
from typing import Any, NamedTuple, TypeVar

from . import abi
from .abi import PAUSED
from .loader import REBUILD, BackendError, Library
from .memory import CACHE_LINE, borrow, give_back

Kept = TypeVar("Kept")

SLICE_NANOSECONDS = 100_000_000  # a call pauses after this long, so that Ctrl-C is seen


class Pool(NamedTuple):
    """As abi.Pool, and fit for a key."""

    parallel: int | None
    thread_number: int | None
    team: int

    @classmethod
    def of(cls, parallel: Any, thread_number: Any, team: int = 0) -> "Pool":
        """From two C functions."""
        first, second = (ctypes.cast(x, ctypes.c_void_p).value for x in (parallel, thread_number))
        return cls(first, second, team)


@functools.cache
def _packer(words: int) -> Callable[..., bytes]:
    """ctypes passes bytes as a pointer, and they are much faster to make than a Structure."""
    return struct.Struct(f"{words}L").pack


class Program:
    """What a Builder makes."""

    def __init__(
        self,
        library: Library,
        native: abi.Program,
        steps: list[tuple[str, Structure]],
        kept: list[object],
    ) -> None:
        self.library, self.native, self.steps, self._kept = library, native, steps, kept
        self.address, self.threads = ctypes.addressof(native), native.threads
        if library.prepare(self.address) != abi.DONE:
            raise BackendError(f"a program names something that the library lacks; {REBUILD}")
        self.nbytes = native.workspace_bytes
        self._pack_call = _packer(len(abi.Call._fields_) + native.addresses)

    def run(self, *addresses: int) -> int:
        """Bind one address to each slot and run to the end, with pauses for signal handlers."""
        workspace = borrow(self.nbytes)
        call = self._pack_call(self.address, workspace.address, *addresses)
        status: int = self.library.run(call)
        while status == PAUSED:
            status = self.library.resume(call)
        give_back(workspace, self.threads)
        return status


class Builder:
    """Lists a program's steps and lays out their buffers.

    A pointer in a step's parameters is an address, or `abi.slot(i)` for the i-th of the `addresses`
    that each call gives, or one from `buffer`.
    """

    def __init__(self, library: Library, pool: Pool, addresses: int = 0) -> None:
        self.library, self._pool, self.addresses = library, pool, addresses
        self._steps: list[tuple[str, Structure]] = []
        self._native_steps: list[abi.Step] = []
        self._leader: abi.Step | None = None  # of the small steps that came last
        self._kept: list[object] = []
        self._threads = 1
        self._used_bytes = self._most_bytes = 0

    def buffer(self, nbytes: int) -> int:
        """Room that starts on a cache line, and that is each call's own."""
        start = self._used_bytes
        self._used_bytes += nbytes + -nbytes % CACHE_LINE
        self._most_bytes = max(self._most_bytes, self._used_bytes)
        return abi.BUFFERS_SLOT + start

    def free(self, buffer: int) -> None:
        """Give the room from this buffer on to steps that wait for those added so far."""
        self._used_bytes = buffer - abi.BUFFERS_SLOT

    def keep(self, thing: Kept) -> Kept:
        """Alive with the program, since a step points into it."""
        self._kept.append(thing)
        return thing

    def add(self, name: str, parameters: Structure, threads: int, *, waits: bool = True) -> None:
        """The step keeps `parameters`, and is worth so many threads. One that does not wait may run
        beside the step before it."""
        if self.library.facts.get(f"step.{name}") != type(parameters).__name__:
            raise BackendError(
                f"the {self.library.backend} library knows no {name!r} that takes "
                f"a {type(parameters).__name__}; {REBUILD}"
            )
        self._steps.append((name, parameters))
        self._native_steps.append(abi.Step(name.encode(), ctypes.addressof(parameters), waits))
        self._threads, self._leader = max(self._threads, threads), None

    def add_small(self, name: str, parameters: Structure) -> None:
        """A step that is too short to share out. Those in a row are one task."""
        leader = self._leader
        self.add(name, parameters, 1)
        if leader is not None:
            leader.followers += 1
        self._leader = self._native_steps[-1] if leader is None else leader

    def finish(self, stack: abi.Stack | None = None) -> Program:
        steps = (abi.Step * len(self._steps))(*self._native_steps)
        sizes = len(steps), self.addresses, self._most_bytes, self._threads
        native = abi.Program(steps, *sizes, abi.Pool(*self._pool), SLICE_NANOSECONDS)
        if stack:
            native.stack = stack
        return Program(self.library, native, self._steps, self._kept)


def run_step(library: Library, pool: Pool, name: str, parameters: Structure, threads: int) -> int:
    """Once, on the addresses in its parameters. Returns a status."""
    builder = Builder(library, pool)
    builder.add(name, parameters, threads)
    return builder.finish().run()
