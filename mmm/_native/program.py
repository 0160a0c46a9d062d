"""Native jobs that are filled in once and run many times, by any thread."""

import ctypes
from collections.abc import Sequence

from . import abi
from .abi import PAUSED, UNKNOWN, pack_call
from .loader import REBUILD, BackendError, Library
from .memory import borrow, give_back

Pool = tuple[int | None, int]  # a program's `parallel` and `team`


class Program:
    """`buffer_bytes` lie behind Slot.BUFFERS; for a stack, once for each of its threads."""

    def __init__(
        self,
        library: Library,
        pool: Pool,
        jobs: Sequence[abi.Job],
        buffer_bytes: int = 0,
        stack: tuple[abi.Stack, int] | None = None,
    ) -> None:
        self.library = library
        self.native = native = abi.Program((abi.Job * len(jobs))(*jobs), len(jobs), *pool)
        self.address = ctypes.addressof(native)
        self.threads = max([job.threads for job in jobs], default=0)
        if stack:
            native.stack, self.threads = stack
            native.stack_threads, native.buffer_bytes = self.threads, buffer_bytes
            buffer_bytes *= self.threads
        native.scratch_bytes = library.scratch_bytes(self.address)
        native.buffers_offset = abi.HEADER_BYTES + self.threads * native.scratch_bytes
        self.nbytes = native.buffers_offset + buffer_bytes

    def run(self, a: int = 0, b: int = 0, c: int = 0, bias: int = 0, scales: int = 0) -> int:
        """Bind these addresses and run to the end, pausing now and then for signal handlers."""
        workspace = borrow(self.nbytes)
        call = pack_call(self.address, workspace.address, a, b, c, bias, scales)
        status: int = self.library.run(call)
        while status == PAUSED:
            status = self.library.resume(call)
        give_back(workspace, self.threads)
        if status == UNKNOWN:
            raise BackendError(f"a library met a step or activation that it lacks; {REBUILD}")
        return status
