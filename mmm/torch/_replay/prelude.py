"""What a step works out before it looks at its hidden state: lengths, masks and position biases.

These are few, they change shape from step to step, and they need torch's exact rounding, as T5's
buckets do. So they stay calls of torch, which run once before the native program, however many
blocks repeat them. The checks of shapes and lengths are among them.
"""

import operator
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .reasons import Differs

_OPERATORS = {
    operator.add: "+",
    operator.sub: "-",
    operator.mul: "*",
    operator.eq: "==",
    operator.ne: "!=",
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
}


def leaves(x: object) -> Iterator[Any]:
    """Of arguments or results, however they are nested."""
    if isinstance(x, tuple | list):
        for part in x:
            yield from leaves(part)
    elif type(x) is dict:
        yield from leaves(list(x.values()))
    elif type(x) is slice:
        yield from (x.start, x.stop, x.step)
    else:
        yield x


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
    """An attribute of a layer's Room, before the step."""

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


class Writer:
    """Writes the preludes of several blocks as one Python function, with no line twice."""

    def __init__(self) -> None:
        self._lines: dict[str, str] = {}  # each expression, and its name
        self._checks: set[str] = set()
        self._source: list[str] = []
        self._namespace: dict[str, Any] = {"Differs": Differs}
        self._names: dict[Node, str] = {}
        self._rooms: Mapping[Any, str] = {}

    def enter(self, arguments: Mapping[Node, str], rooms: Mapping[Any, str]) -> None:
        """Go on to a block whose arguments, and rooms by place, are these expressions."""
        self._names, self._rooms = dict(arguments), rooms
        self._source.append("block += 1")

    def constant(self, value: object) -> str:
        if value is None or value is Ellipsis or type(value) in (bool, int, str):
            return repr(value)
        if type(value) is float:
            name = "c" + value.hex().encode().hex()
        else:
            name = f"c{id(value)}"
        self._namespace[name] = value
        return name

    def expression(self, x: Any) -> str:
        if isinstance(x, Node):
            if x not in self._names:
                self._names[x] = self._evaluated(x)
            return self._names[x]
        if isinstance(x, tuple | list):
            parts = "".join(f"{self.expression(part)}, " for part in x)
            return f"[{parts}]" if isinstance(x, list) else f"({parts})"
        if type(x) is slice:
            return f"slice{self.expression((x.start, x.stop, x.step))}"
        return self.constant(x)

    def _evaluated(self, node: Node) -> str:
        if isinstance(node, Constant):
            return self.constant(node.tensor)
        if isinstance(node, CacheLength):
            return self.line(f"{self._rooms[node.place]}.{node.attribute}")
        assert isinstance(node, Call)
        args = [self.expression(x) for x in node.args]
        args += [f"{name}={self.expression(x)}" for name, x in node.kwargs.items()]
        if sign := _OPERATORS.get(node.function):
            return self.line(f" {sign} ".join(args))
        call = f"{self.constant(node.function)}({', '.join(args)})"
        return self.line(f"{call}  # {id(node)}" if isinstance(node, Result) else call)

    def line(self, expression: str) -> str:
        if expression not in self._lines:
            self._lines[expression] = name = f"v{len(self._lines)}"
            self._source.append(f"{name} = {expression}")
        return self._lines[expression]

    def check(self, node: Node, expected: object) -> None:
        line = f"if {self.expression(node)} != {self.constant(expected)}: raise Differs"
        if line not in self._checks:
            self._checks.add(line)
            self._source.append(line)

    def finish(self, parameters: str, result: str) -> Callable[..., Any]:
        """The function raises Differs for any error, which the block's own code then meets."""
        body = "".join(f"\n        {line}" for line in [*self._source, f"return {result}"])
        text = f"def run({parameters}, block=-1):\n    try:{body}\n    except Exception:"
        text += "\n        raise Differs(block) from None"
        exec(compile(text, "<mmm prelude>", "exec"), self._namespace)
        function: Callable[..., Any] = self._namespace.pop("run")
        return function
