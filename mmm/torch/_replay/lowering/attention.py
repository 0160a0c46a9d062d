"""Follows the tensors that grow with the cache, and finds attention in what is done to them.

Such a tensor gets no buffer. It is known by what it means: keys or values, or scores with all that
was done to them since. When scores that went through a softmax meet values, that is one native
step. So attention is found however a model writes it, and anything else on them is declined.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._native.memory import Array
from ..._frozen.narrowing import ACTIVATION_DTYPES
from ..cache import Place
from ..prelude import Call, Node, Result, in_order
from ..reasons import Declined
from .graph import Attention, Buffer, Graph, Term, Value
from .rules import Rules

RULES = Rules()
follows = RULES.add
MOST_TERMS = 3
UNKNOWN = "its attention is of a form that mmm does not know"


@dataclass(frozen=True)
class Past:
    place: Place
    half: int  # keys or values
    heads: int  # of all sequences
    width: int
    scale: float = 1


@dataclass(frozen=True, eq=False)
class Scores:
    queries: Value
    place: Place
    scale: float
    cap: float = 0
    terms: tuple[Term, ...] = ()
    floor: float = -math.inf
    sinks: Value | None = None
    shows_sinks: bool = False  # as one more position
    is_shifted: bool = False  # by each row's largest, so that only a softmax may follow
    is_soft: bool = False

    @property
    def is_open(self) -> bool:
        """To scaling and to more terms."""
        closed = self.is_soft or self.is_shifted or self.sinks is not None
        return not closed and self.floor == -math.inf


@dataclass(eq=False)
class Meaning:
    """What a storage holds. Its views share this, so that they see an operation in place."""

    of: Past | Scores


class Growing(NamedTuple):
    """`table` has the tensor's shape, but 1 along `axis`. It numbers the entries of one position:
    by head and column in a past, and by row in scores."""

    meaning: Meaning
    table: Array
    axis: int
    length: Node
    positions: int  # the length at this step

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.table.shape[: self.axis], self.positions, *self.table.shape[self.axis + 1 :])

    def longer(self, by: int) -> "Growing":
        length = Call(operator.add, self.length, by)
        return self._replace(length=length, positions=self.positions + by)

    def meaning_now(self, of: Past | Scores) -> "Growing":
        return self._replace(meaning=Meaning(of))


class Largest(NamedTuple):
    """Of each row of these scores."""

    scores: Scores
    table: Array


class Given(NamedTuple):
    """A tensor that does not grow. Only what a rule asks for is lowered."""

    tensor: Tensor
    value: Callable[[], Value]
    node: Node | None  # if the prelude can compute it


def _require(holds: object) -> None:
    if not holds:
        raise Declined(UNKNOWN)


def past_of(place: Place, half: int, shape: Sequence[int], length: Node) -> Growing:
    batch, heads, positions, width = shape
    table = np.arange(batch * heads * width).reshape(batch, heads, 1, width)
    return Growing(Meaning(Past(place, half, batch * heads, width)), table, 2, length, positions)


def _scores(x: object) -> Scores:
    if not (isinstance(x, Growing) and isinstance(x.meaning.of, Scores)):
        raise Declined(UNKNOWN)
    rows = x.meaning.of.queries.shape[0]
    _require(x.axis == x.table.ndim - 1 and np.array_equal(x.table.ravel(), np.arange(rows)))
    return x.meaning.of


def _number(graph: Graph, x: object) -> float:
    if isinstance(x, Given):
        _require(x.node and x.tensor.numel() == 1)
        graph.checks.append((Call(Tensor.item, x.node), x := x.tensor.item()))
    _require(isinstance(x, int | float))
    return float(x)  # type: ignore[arg-type]


# Views and copies.


def _without_axis(out: Tensor, axis: int) -> tuple[int, ...]:
    return (*out.shape[:axis], 1, *out.shape[axis + 1 :])


@follows("view", "_unsafe_view", "_reshape_alias", "unsqueeze", "squeeze", "alias", "detach")
def _reshape(_: Graph, out: Tensor, x: Growing, *__: object) -> Growing:
    before = math.prod(x.table.shape[: x.axis])
    for axis, size in enumerate(out.shape):
        if size == x.positions and math.prod(out.shape[:axis]) == before:
            return x._replace(table=x.table.reshape(_without_axis(out, axis)), axis=axis)
    raise Declined(UNKNOWN)


@follows("clone", "_to_copy")
def _copy(_: Graph, out: Tensor, x: Growing, **__: object) -> Growing:
    _require(out.dtype in ACTIVATION_DTYPES)
    return x.meaning_now(x.meaning.of)


@follows("expand")
def _expand(_: Graph, out: Tensor, x: Growing, *__: object, **___: object) -> Growing:
    axis = x.axis + out.ndim - x.table.ndim
    return x._replace(table=np.broadcast_to(x.table, _without_axis(out, axis)), axis=axis)


@follows("permute")
def _permute(_: Graph, out: Tensor, x: Growing, dims: Sequence[int]) -> Growing:
    order = [dim % out.ndim for dim in dims]
    return x._replace(table=x.table.transpose(order), axis=order.index(x.axis))


@follows("transpose")
def _transpose(graph: Graph, out: Tensor, x: Growing, first: int, second: int) -> Growing:
    order = list(range(out.ndim))
    order[first], order[second] = order[second], order[first]
    return _permute(graph, out, x, order)


@follows("slice")
def _slice(
    _: Graph, out: Tensor, x: Growing, dim: int = 0, start: Any = 0, end: Any = None, step: int = 1
) -> Growing:
    """The recorder has seen to it that an end which is past the length stays so."""
    of = x.meaning.of
    _require(not start and step == 1)
    if isinstance(of, Scores) and of.shows_sinks and of.is_soft and out.shape != x.shape:
        _require(end == -1 and dim % out.ndim == x.axis)
        return x.longer(-1).meaning_now(replace(of, shows_sinks=False))
    return x  # which the translator holds to the result's shape


# From queries to scores, and from scores to the result.


def _past(x: object, half: int, rank: int) -> Past:
    """It must be (..., position, column), with each head repeated in a row, if at all."""
    if not (isinstance(x, Growing) and isinstance(x.meaning.of, Past)):
        raise Declined(UNKNOWN)
    past, table = x.meaning.of, x.table
    _require(past.half == half and table.ndim == rank and x.axis == rank - 2)
    _require(table.shape[-1] == past.width and table.size % (past.heads * past.width) == 0)
    ordered = np.arange(past.heads * past.width).reshape(past.heads, 1, past.width)
    _require((table.reshape(past.heads, -1, past.width) == ordered).all())
    return past


def _dots(graph: Graph, queries: object, keys: Growing, scale: float) -> Growing:
    if not isinstance(queries, Given):
        raise Declined(UNKNOWN)
    shape = queries.tensor.shape
    past, rows = _past(keys, 0, len(shape)), math.prod(shape[:-1])
    _require(shape[0] == keys.table.shape[0] and shape[-1] == past.width and not rows % past.heads)
    copied = graph.apply("same", queries.value()).reshape((rows, past.width))
    scores = Scores(copied, past.place, scale * past.scale)
    table = np.arange(rows).reshape(*shape[:-1], 1)
    return Growing(Meaning(scores), table, len(shape) - 1, keys.length, keys.positions)


def _attend(graph: Graph, weights: Growing, values: Growing) -> Value:
    scores, past = _scores(weights), _past(values, 1, weights.table.ndim)
    _require(scores.is_soft and not scores.shows_sinks and past.place == scores.place)
    _require(weights.table.shape[0] == values.table.shape[0] and past.scale == 1)
    graph.checks.append((Call(operator.eq, weights.length, values.length), True))
    count, step = len(graph.steps), graph.steps[_step_of(graph, scores)]
    assert isinstance(step, Attention)
    return step.out if count < len(graph.steps) else graph.apply("same", step.out)


def _step_of(graph: Graph, scores: Scores) -> int:
    """The index of the step that attends with these scores, which is added if there is none."""
    options = scores.scale, scores.cap, scores.terms, scores.floor, scores.sinks
    for index, step in enumerate(graph.steps):
        if isinstance(step, Attention) and step.queries is scores.queries:
            own = step.scale, step.cap, step.terms, step.floor, step.sinks
            _require(all(map(operator.is_, own, options)))
            return index
    out = graph.new((scores.queries.shape[0], graph.layers[scores.place][0].widths[1]))
    graph.steps.append(Attention(out, scores.queries, scores.place, *options))
    return len(graph.steps) - 1


def _also_write(graph: Graph, scores: Scores, name: str, target: Any) -> None:
    index = _step_of(graph, scores)
    _require(getattr(graph.steps[index], name) is None)
    graph.steps[index] = graph.steps[index]._replace(**{name: target})


@follows("bmm")
def _bmm(graph: Graph, out: Tensor, a: object, b: object) -> Growing | Value:
    if not isinstance(b, Growing):
        raise Declined(UNKNOWN)
    if isinstance(a, Growing):
        return _attend(graph, a, b)
    return _dots(graph, a, _transpose(graph, out, b, 1, 2), 1)


@follows("baddbmm")
def _baddbmm(
    graph: Graph, out: Tensor, bias: object, a: object, b: object, beta: float = 1, alpha: float = 1
) -> Growing:
    scores = _mul(graph, out, _bmm(graph, out, a, b), alpha)
    return _add(graph, out, scores, bias, beta) if beta else scores


@follows("_scaled_dot_product_flash_attention_for_cpu")
def _fused_attention(
    graph: Graph,
    out: Tensor,
    queries: object,
    keys: Growing,
    values: Growing,
    dropout_p: float = 0,
    is_causal: bool = False,
    attn_mask: object = None,
    scale: float | None = None,
) -> Value:
    _require(not dropout_p and not is_causal)
    scores = _dots(graph, queries, keys, out.shape[-1] ** -0.5 if scale is None else scale)
    if attn_mask is not None:
        scores = _add(graph, out, scores, attn_mask)
    return _attend(graph, _softmax(graph, out, scores, -1), values)


# What is done to scores.


@follows("mul")
def _mul(graph: Graph, _: Tensor, x: object, by: object) -> Growing:
    x, by = (x, by) if isinstance(x, Growing) else (by, x)
    assert isinstance(x, Growing)
    of, factor = x.meaning.of, _number(graph, by)
    _require(0 < factor < math.inf)
    if isinstance(of, Past):
        return x.meaning_now(replace(of, scale=of.scale * factor))
    _require(of.is_open)
    terms = tuple(term._replace(value=term.value * factor) for term in of.terms)
    scale, cap = (of.scale, of.cap * factor) if of.cap else (of.scale * factor, 0)
    return x.meaning_now(replace(of, scale=scale, cap=cap, terms=terms))


@follows("div.Tensor", "div.Scalar")
def _div(graph: Graph, out: Tensor, x: object, by: object) -> Growing:
    _require(divisor := _number(graph, by))
    return _mul(graph, out, x, 1 / divisor)


@follows("tanh")
def _tanh(_: Graph, __: Tensor, x: Growing) -> Growing:
    scores = _scores(x)
    _require(scores.is_open and not scores.cap and not scores.terms)
    return x.meaning_now(replace(scores, cap=1))


def _with_term(graph: Graph, x: Growing, given: object, value: float, when: bool | None) -> Growing:
    scores = _scores(x)
    _require(scores.is_open and len(scores.terms) < MOST_TERMS and isinstance(given, Given))
    assert isinstance(given, Given)
    if given.node is None:
        raise Declined("its attention has a bias or a mask that depends on the hidden state")
    dtype, shape = given.tensor.dtype, tuple(given.tensor.shape[:-1])
    _require(dtype in (ACTIVATION_DTYPES if when is None else [torch.bool]))
    _require(0 < given.tensor.ndim <= x.table.ndim and given.tensor.shape[-1] > 1)
    _require(np.broadcast_shapes(shape, x.table.shape[:-1]) == x.table.shape[:-1])
    source = Call(in_order, given.node, dtype, shape, 1)
    graph.checks.append((Call(operator.eq, Call(Tensor.size, source, -1), x.length), True))
    own = np.arange(math.prod(shape)).reshape(shape)
    rows = np.broadcast_to(own, x.table.shape[:-1]).flatten()
    term = Term(source, dtype, own.size, rows, value, when)
    return x.meaning_now(replace(scores, terms=(*scores.terms, term)))


@follows("add")
def _add(graph: Graph, _: Tensor, x: object, bias: object, alpha: float = 1) -> Growing:
    if not isinstance(x, Growing):
        _require(alpha == 1)
        x, bias = bias, x
    assert isinstance(x, Growing)
    return _with_term(graph, x, bias, alpha, None)


@follows("sub")
def _sub(graph: Graph, out: Tensor, x: object, other: object, alpha: float = 1) -> Growing:
    scores = _scores(x)
    assert isinstance(x, Growing)
    if not isinstance(other, Largest):
        return _add(graph, out, x, other, -alpha)
    _require(other.scores is scores and other.table.shape == x.table.shape and alpha == 1)
    return x.meaning_now(replace(scores, is_shifted=True))


@follows("masked_fill")
def _masked_fill(graph: Graph, _: Tensor, x: Growing, mask: object, value: object) -> Growing:
    return _with_term(graph, x, mask, _number(graph, value), True)


@follows("where.self")
def _where(graph: Graph, _: Tensor, mask: object, a: Any, b: Any) -> Growing:
    fills_where_set = not isinstance(a, Growing)
    x, value = (b, a) if fills_where_set else (a, b)
    return _with_term(graph, x, mask, _number(graph, value), fills_where_set)


@follows("maximum", "clamp_min")
def _floor(graph: Graph, _: Tensor, x: Growing, floor: object) -> Growing:
    _require((scores := _scores(x)).is_open)
    return x.meaning_now(replace(scores, floor=_number(graph, floor)))


@follows("cat")
def _with_sinks(graph: Graph, out: Tensor, parts: Sequence[Any], dim: int = 0) -> Growing:
    _require(len(parts) == 2 and dim % out.ndim == out.ndim - 1)
    x: Growing = parts[0]
    sinks = parts[1]
    scores = _scores(x)
    _require(scores.is_open and isinstance(sinks, Given) and sinks.tensor.shape == x.table.shape)
    copied = graph.apply("same", sinks.value())
    return x.longer(1).meaning_now(replace(scores, sinks=copied, shows_sinks=True))


@follows("max.dim", "amax")
def _largest(_: Graph, __: Tensor, x: Growing, dim: Any, keepdim: bool = False) -> Largest:
    scores = _scores(x)
    _require(keepdim and np.ravel(dim).tolist() in ([-1], [x.axis]) and not scores.is_soft)
    return Largest(scores, x.table)


@follows("_softmax", "_safe_softmax")
def _softmax(_: Graph, __: Tensor, x: Growing, dim: int, *___: object, **____: object) -> Growing:
    scores = _scores(x)
    _require(dim in (-1, x.axis) and not scores.is_soft)
    return x.meaning_now(replace(scores, is_soft=True))


@follows("logsumexp")
def _log_totals(graph: Graph, _: Tensor, x: Growing, dims: Sequence[int], *__: object) -> Value:
    scores = _scores(x)
    _require(list(dims) in ([-1], [x.axis]) and not (scores.is_soft or scores.is_shifted))
    _also_write(graph, scores, "log_totals", out := graph.new([x.table.size]))
    return out


def weights_returned(graph: Graph, x: Growing, dtype: torch.dtype) -> Node:
    scores = _scores(x)
    _require(scores.is_soft and not scores.shows_sinks)
    node = Result(torch.empty, (*x.table.shape[:-1], x.length), dtype=dtype)
    _also_write(graph, scores, "weights", Buffer(x.table.size, dtype, node))
    return node
