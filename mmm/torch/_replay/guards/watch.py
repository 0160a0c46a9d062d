"""A snapshot of Python state, which can tell in microseconds whether it still holds.

A model has thousands of dicts, and a token has pushed them all out of the cache. So each step reads
only their version counters, and looks inside them only when one has moved.
"""

import operator
import weakref
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import torch

Reader = Callable[[Any], object]

ABSENT = object()

_version: Callable[[dict[Any, Any]], int] = torch._C._dynamo.guards.dict_version
_NUMBERS = (bool, int, float, str)


def _is_same(a: object, b: object) -> bool:
    return a is b or (type(a) is type(b) and type(a) in _NUMBERS and a == b)


def _contents(mapping: dict[Any, Any], names: frozenset[str] | None) -> list[Any]:
    if names is None:
        return list(chain.from_iterable(mapping.items()))
    return [mapping.get(name, ABSENT) for name in names]


def identities(items: Iterable[object]) -> list[int]:
    """A reader of a list or a set."""
    return list(map(id, items))


class Watch:
    def __init__(self) -> None:
        self._dicts: dict[object, tuple[dict[Any, Any], frozenset[str] | None, list[Any]]] = {}
        self._readings: dict[Reader, dict[int, tuple[Any, object]]] = {}
        self._alive: list[object] = []

    def add_dict(self, mapping: dict[Any, Any], names: frozenset[str] | None = None) -> None:
        """All of it, or these entries."""
        if (id(mapping), names) not in self._dicts:
            self._dicts[id(mapping), names] = mapping, names, _contents(mapping, names)

    def add(self, reader: Reader, x: object, *, weakly: bool = False) -> None:
        """What the reader says of it must stay equal."""
        held = weakref.proxy(x) if weakly else x
        self._readings.setdefault(reader, {})[id(x)] = held, reader(x)
        if reader is identities:
            self.keep(x)  # type: ignore[arg-type]

    def keep(self, things: Iterable[object]) -> None:
        """Alive, so that no other object gets the same id."""
        self._alive += things

    def seal(self) -> "Watch":
        self._mappings = list({id(x): x for x, _, _ in self._dicts.values()}.values())
        self._versions: list[int] = []
        self._groups = [
            (reader, *map(list, zip(*own.values(), strict=True)))
            for reader, own in self._readings.items()
        ]
        return self

    @classmethod
    def of_all(cls, watches: Iterable["Watch"]) -> "Watch":
        """They must all hold now."""
        whole = cls()
        for watch in watches:
            whole._dicts |= watch._dicts
            whole._alive.append(watch)
            for reader, own in watch._readings.items():
                whole._readings.setdefault(reader, {}).update(own)
        return whole.seal()

    def holds(self) -> bool:
        versions = list(map(_version, self._mappings))
        if versions != self._versions:
            for mapping, names, old in self._dicts.values():
                new = _contents(mapping, names)
                if len(new) != len(old) or not (
                    all(map(operator.is_, new, old)) or all(map(_is_same, new, old))
                ):
                    return False
            self._versions = versions
        try:
            return all(list(map(reader, held)) == old for reader, held, old in self._groups)
        except Exception:  # it has become something that cannot be read, or compared
            return False
