"""What a step works out without its hidden state: embeddings, lengths, masks and position biases.

These are few, they change shape from step to step, and they need torch's exact rounding, as T5's
buckets do. So they stay calls of torch, which run before the native program, once however many
blocks repeat them. The checks of shapes and lengths are among them.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .reasons import Differs

SIMPLE = (type(None), bool, int, float, str)

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "eq": "==", "ne": "!=", "lt": "<", "gt": ">"}
_OPERATORS = {getattr(operator, name): f"({{}}) {sign} ({{}})" for name, sign in _SIGNS.items()}
_OPERATORS[operator.getitem] = "{}[{}]"


def leaves(x: object) -> list[Any]:
    """Of arguments or results, however they are nested."""
    found: list[Any] = []
    for part in x if isinstance(x, tuple | list) else (x,):
        if isinstance(part, tuple | list):
            found += leaves(part)
        elif type(part) is dict:
            found += leaves(list(part.values()))
        elif type(part) is slice:
            found += part.start, part.stop, part.step
        else:
            found.append(part)
    return found


def mapped(function: Callable[[Any], Any], x: Any) -> Any:
    """The same nesting, of other leaves."""
    if isinstance(x, tuple | list):
        parts = [mapped(function, part) for part in x]
        return parts if isinstance(x, list) else tuple(parts)
    if type(x) is dict:
        return {name: mapped(function, part) for name, part in x.items()}
    if type(x) is slice:
        return slice(function(x.start), function(x.stop), function(x.step))
    return function(x)


class Node:
    """A value that each step computes anew."""

    varies = True  # with more than the model's own tensors
    places: frozenset[Any] = frozenset()  # the layers of the cache from whose lengths it follows


class Argument(Node):
    def __init__(self, index: int) -> None:
        self.index = index


class CacheLength(Node):
    """A field of the Extent of a layer of the cache."""

    def __init__(self, place: Hashable, attribute: str) -> None:
        self.place, self.attribute, self.places = place, attribute, frozenset([place])


class Constant(Node):
    """A tensor of the model. Its values may change, but not where they lie."""

    varies = False

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


class Call(Node):
    def __init__(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs
        inputs = [x for x in leaves((args, kwargs)) if isinstance(x, Node)]
        self.varies = any(x.varies for x in inputs)
        self.places = self.places.union(*(x.places for x in inputs))


class Result(Call):
    """A new tensor, which native code fills."""


def in_order(x: Tensor, dtype: torch.dtype, shape: tuple[int, ...], more: int = 0) -> Tensor:
    """The tensor, contiguous, if it has that shape and so many dimensions after it."""
    own = x.shape
    if x.dtype != dtype or len(own) != len(shape) + more or own[: len(shape)] != shape:
        raise Differs
    if type(x) not in (Tensor, torch.nn.Parameter) or not x.is_cpu or x.is_neg():
        raise Differs
    return x.contiguous()


class _Writer:
    """Writes nodes as lines of Python, with no line twice."""

    def __init__(self, places: Sequence[Hashable]) -> None:
        self._places = {place: index for index, place in enumerate(places)}
        self.lines: dict[str, str] = {}  # by expression or condition
        self.namespace: dict[str, Any] = {"Differs": Differs}
        self._names: dict[Node, str] = {}

    def _constant(self, value: object) -> str:
        if value is None or value is Ellipsis or type(value) in (bool, int, str):
            return repr(value)
        name = f"c{value.hex().encode().hex() if type(value) is float else id(value)}"
        self.namespace[name] = value
        return name

    def expression(self, x: Any) -> str:
        if isinstance(x, Node):
            if x not in self._names:
                expression = self._evaluation(x)
                line = f"v{len(self.lines)} = {expression}"
                self._names[x] = self.lines.setdefault(expression, line).partition(" ")[0]
            return self._names[x]
        if isinstance(x, tuple | list):
            parts = "".join(f"{self.expression(part)}, " for part in x)
            return f"[{parts}]" if isinstance(x, list) else f"({parts})"
        if type(x) is slice:
            return f"slice{self.expression((x.start, x.stop, x.step))}"
        return self._constant(x)

    def _evaluation(self, node: Node) -> str:
        if isinstance(node, Argument):
            return f"given[{node.index}]"
        if isinstance(node, Constant):
            return self._constant(node.tensor)
        if isinstance(node, CacheLength):
            return f"extents[{self._places[node.place]}].{node.attribute}"
        assert isinstance(node, Call)
        args = [self.expression(x) for x in node.args]
        args += [f"{name}={self.expression(x)}" for name, x in node.kwargs.items()]
        if form := _OPERATORS.get(node.function):
            return form.format(*args)
        call = f"{self._constant(node.function)}({', '.join(args)})"
        return f"{call}  # {id(node)}" if isinstance(node, Result) else call

    def check(self, node: Node, expected: object) -> None:
        condition = f"if {self.expression(node)} != {self._constant(expected)}"
        self.lines.setdefault(condition, f"{condition}: raise Differs")


def compiled(
    checks: Sequence[tuple[Node, object]], result: object, places: Sequence[Hashable]
) -> Callable[[Sequence[Any], Sequence[Any]], Any]:
    """A function of a step's arguments and of the extents of these places. It raises Differs if a
    check fails, and for any error, which the model's own code then meets."""
    writer = _Writer(places)
    for node, expected in checks:
        writer.check(node, expected)
    last = f"return {writer.expression(result)}"
    body = "".join(f"\n        {line}" for line in [*writer.lines.values(), last])
    text = f"def run(given, extents):\n    try:{body}\n    except Exception:\n        raise Differs"
    exec(compile(text, "<mmm prelude>", "exec"), writer.namespace)
    function: Callable[..., Any] = writer.namespace.pop("run")
    return function
