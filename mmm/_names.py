"""The names that pickles hold, which must outlive any file's name."""

import functools
import inspect
import sys
from typing import Any

# Private modules that the first release named in its pickles, and where their contents are now.
MOVED = dict.fromkeys(("_config", "_explain", "_info", "_matmul", "_prepared"), "mmm")
MOVED["torch._accelerate"] = "mmm.torch"

_homes: dict[int, str] = {}  # by the id of a published class, the module that defines it


def publish(package: str, names: list[str]) -> None:
    """Have new pickles name these by their public package, and old ones find them there."""
    module = sys.modules[package]
    for name in names:
        if isinstance(thing := getattr(module, name), type):
            _homes.setdefault(id(thing), thing.__module__)
            line = vars(thing).get("__firstlineno__")  # which Python drops with a new __module__
            thing.__module__ = package
            if line:
                thing.__firstlineno__ = line  # type: ignore[attr-defined]
        elif callable(thing):
            thing.__module__ = package
    sys.modules.update({f"mmm.{old}": module for old, new in MOVED.items() if new == package})


def _show_homes_to_inspect() -> None:
    """pickle and inspect both go by a class's `__module__`, and only pickle is to be misled."""
    getfile = inspect.getfile

    @functools.wraps(getfile)
    def getfile_of_published(object: Any) -> str:
        home = _homes.get(id(object))
        return getfile(sys.modules[home] if home else object)

    inspect.getfile = getfile_of_published


_show_homes_to_inspect()
