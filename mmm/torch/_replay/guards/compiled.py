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

from ..reasons import Declined

COMPILED = "a part of it is under torch.compile"


class _Thread(threading.local):
    was_entered = False


_thread = _Thread()


def was_entered() -> bool:
    """Since this thread last began to look."""
    return _thread.was_entered


@contextlib.contextmanager
def looking(*, refuses: bool = False) -> Iterator[None]:
    """If it refuses, a compiled call raises Declined before the compiler has seen anything."""
    # A debugger's hook is the cheaper, and unlike a profiler's it can be put back once taken off.
    spares_debugger = sys.gettrace() is not None and sys.getprofile() is None
    install: Callable[[Any], None] = sys.setprofile if spares_debugger else sys.settrace
    before = None if spares_debugger else sys.gettrace()

    def look(frame: FrameType, *_: object) -> None:
        if frame.f_code.co_name == "compile_wrapper":
            _thread.was_entered = True
            install(before)  # or this too would be compiled
            if refuses:
                raise Declined(COMPILED)

    _thread.was_entered = False
    try:
        install(look)
        yield
    finally:
        install(before)
