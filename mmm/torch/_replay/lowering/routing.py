"""What a router's operations become: finding the largest scores, and going by their places.

The rules are as in operations.py. One that finds places may return those after the values.
"""

import math
from collections.abc import Sequence

from ..reasons import Declined
from .graph import Graph, Operand, Picking, Top, Value
from .rules import Rules

RULES = Rules()
routes = RULES.add

MOST_PLACES = 1 << 24  # that a float holds
MOST_COPIED = 1 << 20  # entries of a tensor that is laid out anew, to pick from it


def _moved(x: Value, axis: int, to: int) -> Value:
    if not x.shape:
        raise Declined("it picks from a single number")
    order = list(range(len(x.shape)))
    order.insert(to % len(order), order.pop(axis))
    return x.permute(order)


def _by_rows(graph: Graph, x: Value, axis: int) -> Value:
    """As (all other axes, this one)."""
    rows = _moved(x, axis, -1)
    if rows.shape[-1] > MOST_PLACES or (rows.size > MOST_COPIED and not rows.is_contiguous):
        raise Declined("it picks from a tensor that is too large")
    return graph.dense(rows).reshape((rows.size // rows.shape[-1], rows.shape[-1]))


def _like(graph: Graph, rows: Value, shape: Sequence[int], axis: int) -> Value:
    """Undoes `_by_rows`, for a tensor that has this shape off that axis."""
    others = [size for own, size in enumerate(shape) if own != axis % len(shape)]
    return graph.dense(_moved(rows.reshape((*others, rows.shape[1])), -1, axis))


def _top(
    graph: Graph, x: Value, top: int, axis: int, is_sorted: bool, first_of_equals: bool
) -> tuple[Value, Value]:
    rows = _by_rows(graph, x, axis)
    values, places = (graph.new((rows.shape[0], top)) for _ in range(2))
    graph.steps.append(Top(values, places, rows, is_sorted, first_of_equals))
    return _like(graph, values, x.shape, axis), _like(graph, places, x.shape, axis)


@routes("topk")
def _topk(
    graph: Graph,
    _: Value,
    x: Value,
    k: int,
    dim: int = -1,
    largest: bool = True,
    sorted: bool = True,
) -> tuple[Value, Value]:
    if not largest:
        raise Declined("it picks the smallest entries of a tensor")
    return _top(graph, x, k, dim, sorted, False)


@routes("max.dim")
def _max(graph: Graph, _: Value, x: Value, dim: int, *__: object) -> tuple[Value, Value]:
    return _top(graph, x, 1, dim, True, True)


@routes("argmax")
def _argmax(graph: Graph, out: Value, x: Value, dim: int | None = None, *_: object) -> Value:
    flat = graph.dense(x).reshape([x.size]) if dim is None else x
    return _max(graph, out, flat, dim or 0)[1]


def _check_rows(x: Value, index: Value, axis: int) -> None:
    sizes = enumerate(zip(x.shape, index.shape, strict=True))
    if any(a != b for own, (a, b) in sizes if own != axis % len(x.shape)):
        raise Declined("it picks from only a part of a tensor")


@routes("gather")
def _gather(graph: Graph, _: Value, x: Value, dim: int, index: Value, **__: object) -> Value:
    whole, places = _by_rows(graph, x, dim), _by_rows(graph, index, dim)
    _check_rows(x, index, dim)
    picked = graph.new(places.shape)
    graph.steps.append(Picking("take", whole.unsqueeze(2), picked, places, False))
    return _like(graph, picked, x.shape, dim)


@routes("scatter.src", "scatter.value")
def _scatter(graph: Graph, _: Value, x: Value, dim: int, index: Value, source: Operand) -> Value:
    whole, places = graph.apply("same", _by_rows(graph, x, dim)), _by_rows(graph, index, dim)
    _check_rows(x, index, dim)
    if isinstance(source, Value):
        picked = _by_rows(graph, source._replace(shape=index.shape), dim)
    else:
        picked = graph.apply("same", source, out=graph.new(places.shape))
    graph.steps.append(Picking("put", whole.unsqueeze(2), picked, places, False))
    return _like(graph, whole, x.shape, dim)


@routes("index.Tensor")
def _index(graph: Graph, _: Value, x: Value, indices: Sequence[Value | None]) -> Value:
    *before, index = indices
    if index is None or any(own is not None for own in before):
        raise Declined("it indexes a tensor along several axes at once")
    axis, rows = len(before), math.prod(x.shape[: len(before)])
    if x.size > MOST_COPIED:
        raise Declined("it picks from a tensor that is too large")
    whole = graph.dense(x).reshape((rows, x.shape[axis], math.prod(x.shape[axis + 1 :])))
    places = graph.dense(index.broadcast((rows, *index.shape))).reshape((rows, index.size))
    picked = graph.new((*places.shape, whole.shape[2]))
    graph.steps.append(Picking("take", whole, picked, places, True))
    return picked


def is_nonzero(graph: Graph, out: Value, x: Value, **_: object) -> Value:
    return graph.apply("not_equal", x, 0.0, out=out)


@routes("bitwise_not", "logical_not")
def _not(graph: Graph, out: Value, x: Value) -> Value:
    return graph.apply("equal", x, 0.0, out=out)
