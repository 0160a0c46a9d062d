"""Whole numbers that may differ at the next step, such as the length of the cache.

While a step is recorded, its Python gets these in place of ints. They remember how they were
computed, and the recording hears of whatever else is done with them.
"""

import numbers
import operator
from collections.abc import Callable
from typing import Any, Protocol

import torch

from ..prelude import Call, Node


class Listener(Protocol):
    is_recording: bool

    def compared(self, outcome: Call, expected: bool) -> None: ...

    def pin(self, length: "Length") -> None: ...


class Length(torch.SymInt):
    """A SymInt only so that torch takes it in place of an int, and shows it to the recorder."""

    __class__ = int  # type: ignore[assignment]

    def __init__(self, value: int, source: Node, listener: Listener) -> None:
        self.value, self.source, self._listener = value, source, listener

    def pinned(self) -> int:
        """The recording then holds only for this very number."""
        self._listener.pin(self)
        return self.value

    __index__ = __int__ = pinned

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __hash__(self) -> int:
        return hash(self.pinned())

    def __repr__(self) -> str:
        return repr(self.pinned())

    def __format__(self, specification: str) -> str:
        return format(self.pinned(), specification)

    def __reduce__(self) -> Any:
        return int, (self.pinned(),)

    def __neg__(self) -> Any:
        return 0 - self


def plain(x: Any) -> Any:
    return x.value if type(x) is Length else x


def settled(x: Any) -> Any:
    """With ints in place of any lengths, for what a step has put away."""
    if type(x) in (tuple, torch.Size, list) and Length in map(type, x):
        return type(x)(map(plain, x))
    return plain(x)


def symbolic(x: Any) -> Any:
    return x.source if type(x) is Length else x


def _method(function: Callable[..., Any], is_reflected: bool, is_test: bool) -> Callable[..., Any]:
    def method(self: Length, other: Any) -> Any:
        if not isinstance(other, numbers.Number | Length):
            return NotImplemented
        listener = self._listener
        if not isinstance(other, int | Length) or function not in _EXACT:
            own = self.pinned(), other.pinned() if type(other) is Length else other
            return function(*(own[::-1] if is_reflected else own))
        operands = (other, self) if is_reflected else (self, other)
        value = function(*map(plain, operands))
        if not listener.is_recording:
            return value
        source = Call(function, *map(symbolic, operands))
        if is_test:
            listener.compared(source, value)
            return value
        return Length(value, source, listener)

    return method


_TESTS = [getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")]
_EXACT = (operator.add, operator.sub, operator.mul, operator.floordiv, operator.mod, *_TESTS)
_OTHERS = (operator.truediv, operator.pow, operator.and_, operator.or_, operator.xor)

for _function in (*_EXACT, *_OTHERS, operator.lshift, operator.rshift, divmod):
    _name, _is_test = _function.__name__.rstrip("_"), _function in _TESTS
    setattr(Length, f"__{_name}__", _method(_function, False, _is_test))
    if not _is_test:
        setattr(Length, f"__r{_name}__", _method(_function, True, False))
for _name in ("abs", "pos", "float", "round", "floor", "ceil", "trunc", "invert"):
    setattr(
        Length,
        f"__{_name}__",
        lambda self, *more, name=f"__{_name}__": getattr(self.pinned(), name)(*more),
    )
