"""A snapshot of Python state, which can tell quickly whether it still holds."""

import gc
import operator
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch

from ..reasons import is_library
from .fingerprints import Fingerprint, Span, has_version, spans_of, version_of

Reader = Callable[[Any], list[Any]]

_CAN_CHANGE = 1 << 9  # the flag of a class that is on the heap
_CACHED = ("__slotnames__", "__annotations__")  # which Python adds to a class when it is asked
_ABSENT = object()
_VALUES = (bool, int, float, str, tuple, torch.Size)


def _is_same(a: object, b: object) -> bool:
    """A container is not the same as an equal one, since only the first is watched."""
    if a is b or type(a) is not type(b) or type(a) not in _VALUES:
        return a is b
    return len(a) == len(b) and all(map(_is_same, a, b)) if isinstance(a, tuple) else a == b  # type: ignore[arg-type, call-overload]


def _items(mapping: dict[Any, Any]) -> list[Any]:
    return list(chain.from_iterable(mapping.items()))


def _members(of_class: dict[str, Any]) -> list[Any]:
    return [x for item in list(of_class.items()) if item[0] not in _CACHED for x in item]


def _entries(named: tuple[dict[str, Any], frozenset[str]]) -> list[Any]:
    return [named[0].get(name, _ABSENT) for name in named[1]]


def _unknown() -> bool:
    return False


class Fact(NamedTuple):
    reader: Reader
    subject: Any
    reading: list[Any]
    signs: Sequence[object]  # it cannot change unless one of these does

    def holds(self) -> bool:
        try:
            new, old = self.reader(self.subject), self.reading
        except Exception:  # it has become something that cannot be read
            return False
        return len(new) == len(old) and (
            all(map(operator.is_, new, old)) or all(map(_is_same, new, old))
        )


class Watch:
    def __init__(self) -> None:
        self._facts: dict[Hashable, Fact] = {}
        self._quick: Callable[[], bool] = _unknown

    def add(self, reader: Reader, x: object, signs: Sequence[object] = ()) -> None:
        """What the reader lists must stay the same. With no signs, it is read at every step."""
        if (reader, id(x)) not in self._facts:
            self._facts[reader, id(x)] = Fact(reader, x, reader(x), signs)
            self._quick = _unknown

    def add_weakly(self, reader: Reader, x: object) -> None:
        self._facts[reader, id(x)] = Fact(reader, weakref.proxy(x), reader(x), ())

    def add_dict(self, mapping: dict[Any, Any]) -> None:
        self.add(_items, mapping, [mapping])

    def add_class(self, kind: type) -> None:
        for own in kind.__mro__:
            if own.__flags__ & _CAN_CHANGE:
                self.add(_members, members := gc.get_referents(vars(own))[0], [members])

    def add_entries(self, namespace: dict[str, Any], names: frozenset[str]) -> None:
        """A script's globals change all the time, but those of a library's module do not."""
        if names and (key := (id(namespace), names)) not in self._facts:
            signs = [namespace] if is_library(namespace) else []
            self._facts[key] = Fact(
                _entries, (namespace, names), _entries((namespace, names)), signs
            )

    def change_new(self, change: Callable[[Any], Any]) -> None:
        """Replace each thing in the containers that have changed by `change` of it."""
        for fact in [x for x in self._facts.values() if not x.holds()]:
            own = fact.subject[0] if fact.reader is _entries else fact.subject
            if isinstance(own, types.CellType):
                own.cell_contents = change(own.cell_contents)
            elif isinstance(own, dict | list):
                for key, x in list(own.items() if isinstance(own, dict) else enumerate(own)):
                    if (new := change(x)) is not x:
                        own[key] = new

    def holds(self) -> bool:
        """The first call is slow, as is one after a change that turns out not to matter."""
        if self._quick():
            return True
        quick = self._new_quick_check()
        if holds := all(map(Fact.holds, list(self._facts.values()))):
            self._quick = quick
        return holds

    def _new_quick_check(self) -> Callable[[], bool]:
        spans: dict[int, list[Span]] = {}
        dicts: list[Any] = []
        others = []
        for fact in list(self._facts.values()):
            is_covered = bool(fact.signs)
            for sign in fact.signs:
                if id(sign) not in spans:
                    spans[id(sign)] = spans_of(sign)
                    if has_version(sign) and not spans[id(sign)]:
                        dicts.append(sign)
                is_covered &= bool(spans[id(sign)]) or has_version(sign)
            if not is_covered:
                others.append(fact)
        fingerprint = Fingerprint(list(chain.from_iterable(spans.values())))
        versions = list(map(version_of, dicts))
        return lambda: (
            bool(fingerprint.holds())
            and list(map(version_of, dicts)) == versions
            and all(map(Fact.holds, others))
        )
