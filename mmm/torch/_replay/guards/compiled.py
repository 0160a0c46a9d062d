"""Notices a step that enters torch.compile, as flex attention and torch.cond do by themselves.

Such a step must not be recorded. The compiler would trace the recorder, or would give up for good
on the code that it met under the recorder's modes.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

COMPILED = "a part of it is under torch.compile"


class _Thread(threading.local):
    was_entered = False


_thread = _Thread()


def was_entered() -> bool:
    """Since this thread last began to look."""
    return _thread.was_entered


@contextlib.contextmanager
def looking() -> Iterator[None]:
    # A profiler's hook cannot be put back once it was taken off, but a debugger's can.
    is_profiled = sys.getprofile() is not None
    install: Callable[[Any], None] = sys.settrace if is_profiled else sys.setprofile
    before = sys.gettrace() if is_profiled else None

    def look(frame: FrameType, *_: object) -> None:
        if frame.f_code.co_name == "compile_wrapper":
            _thread.was_entered = True
            install(before)  # or this too would be compiled

    _thread.was_entered = False
    try:
        install(look)
        yield
    finally:
        install(before)
