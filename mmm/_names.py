"""The names that pickles hold, which must outlive any file's name."""

import sys

# Private modules that release 0.1.0 named in its pickles, and where their contents are now.
MOVED = dict.fromkeys(("_config", "_explain", "_info", "_matmul", "_prepared"), "mmm")


def publish(package: str, names: list[str]) -> None:
    """Have new pickles name these by their public package, and old ones find them there."""
    module = sys.modules[package]
    for name in names:
        if callable(thing := getattr(module, name)):
            thing.__module__ = package
    sys.modules.update({f"mmm.{old}": module for old, new in MOVED.items() if new == package})
