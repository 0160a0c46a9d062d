"""What each operation of torch becomes, on tensors whose shapes stay the same from step to step.

A rule takes the graph, a new value that is laid out as torch's result was, and the operation's
arguments with values in place of tensors. It either fills that value and returns it, or returns
another value of as many entries. An operation in place uses the rule of its plain form.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..reasons import Declined
from .graph import Graph, Operand, Value
from .rules import Rules

RULES = Rules()
lowers = RULES.add
MOST_SMALL_TERMS = 1 << 16  # of a product that is done entry by entry
FLOAT16_OVERFLOW = 65520.0  # the least magnitude that it rounds to infinity


def _directly(step: str, *, swapped: bool = False) -> Callable[..., Value]:
    def rule(graph: Graph, out: Value, *operands: Operand) -> Value:
        return graph.apply(step, *(operands[::-1] if swapped else operands), out=out)

    return rule


_SAME_NAMES = "abs cos erf exp expm1 log1p relu rsqrt sigmoid silu sin sqrt tanh"
_OTHER_NAMES = {
    "mul": "multiply",
    "div.Tensor": "divide",
    "maximum": "maximum",
    "clamp_min": "maximum",
    "minimum": "minimum",
    "clamp_max": "minimum",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "ne": "not_equal",
    "where.self": "where",
}
RULES |= {name: _directly(name) for name in _SAME_NAMES.split()}
RULES |= {name: _directly(step) for name, step in _OTHER_NAMES.items()}
RULES["div.Scalar"] = RULES["div.Tensor"]
RULES |= {"gt": _directly("less", swapped=True), "ge": _directly("less_equal", swapped=True)}


# Copies.


@lowers("clone", "_to_copy")
def _clone(graph: Graph, out: Value, x: Value, **_: object) -> Value:
    return graph.apply("same", x, out=out)


@lowers("copy")
def _copy(graph: Graph, out: Value, _: Value, source: Operand, *__: object) -> Value:
    return graph.apply("same", source, out=out)


@lowers("fill", "full", "full_like")
def _fill(graph: Graph, out: Value, _: object, value: Operand, **__: object) -> Value:
    return graph.apply("same", value, out=out)


@lowers("new_full")
def _new_full(graph: Graph, out: Value, _: Value, __: object, value: float, **___: object) -> Value:
    return graph.apply("same", value, out=out)


@lowers("zero", "zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty")
def _zeros(graph: Graph, out: Value, *_: object, **__: object) -> Value:
    return graph.apply("same", 0.0, out=out)


@lowers("ones", "ones_like", "new_ones")
def _ones(graph: Graph, out: Value, *_: object, **__: object) -> Value:
    return graph.apply("same", 1.0, out=out)


@lowers("cat")
def _cat(graph: Graph, out: Value, parts: Sequence[Value], dim: int = 0) -> Value:
    axis, start = dim % len(out.shape), 0
    for part in parts:
        if part.size:
            graph.apply("same", part, out=out.narrow(axis, start, part.shape[axis]))
            start += part.shape[axis]
    return out


@lowers("stack")
def _stack(graph: Graph, out: Value, parts: Sequence[Value], dim: int = 0) -> Value:
    return _cat(graph, out, [part.unsqueeze(dim % len(out.shape)) for part in parts], dim)


@lowers("repeat")
def _repeat(graph: Graph, out: Value, x: Value, repeats: Sequence[int]) -> Value:
    more = len(repeats) - len(x.shape)
    axes = list(zip(repeats, (1,) * more + x.shape, (0,) * more + x.strides, strict=True))
    shape = tuple(size for times, own, _ in axes for size in (times, own))
    strides = tuple(stride for _, _, own in axes for stride in (0, own))
    return graph.apply("same", x._replace(shape=shape, strides=strides))


@lowers("constant_pad_nd")
def _pad(graph: Graph, out: Value, x: Value, pads: Sequence[int], value: float = 0) -> Value:
    if min(pads) < 0:
        raise Declined("it crops a tensor by padding it")
    inner = graph.apply("same", value, out=out)
    for back, before in enumerate(pads[::2], 1):
        inner = inner.narrow(len(x.shape) - back, before, x.shape[-back])
    graph.apply("same", x, out=inner)
    return out


# Arithmetic.


def _times(graph: Graph, x: Operand, factor: float) -> Operand:
    if not isinstance(x, Value):
        return x * factor
    return x if factor == 1 else graph.apply("multiply", x, factor)


@lowers("add")
def _add(graph: Graph, out: Value, a: Operand, b: Operand, alpha: float = 1) -> Value:
    return graph.apply("add", a, _times(graph, b, alpha), out=out)


@lowers("sub")
def _sub(graph: Graph, out: Value, a: Operand, b: Operand, alpha: float = 1) -> Value:
    return graph.apply("subtract", a, _times(graph, b, alpha), out=out)


@lowers("rsub")
def _rsub(graph: Graph, out: Value, a: Operand, b: Operand, alpha: float = 1) -> Value:
    return _sub(graph, out, b, a, alpha)


@lowers("neg")
def _neg(graph: Graph, out: Value, x: Value) -> Value:
    return graph.apply("multiply", x, -1.0, out=out)


@lowers("reciprocal")
def _reciprocal(graph: Graph, out: Value, x: Value) -> Value:
    return graph.apply("divide", 1.0, x, out=out)


@lowers("addcmul")
def _addcmul(graph: Graph, out: Value, x: Value, a: Value, b: Value, value: float = 1) -> Value:
    return _add(graph, out, x, graph.apply("multiply", a, b), value)


@lowers("pow.Tensor_Scalar", "pow.Scalar")
def _pow(graph: Graph, out: Value, x: Operand, exponent: Operand) -> Value:
    if isinstance(x, Value) and exponent in (0.5, -0.5):
        return graph.apply("sqrt" if exponent == 0.5 else "rsqrt", x, out=out)
    if not isinstance(x, Value) or isinstance(exponent, Value) or exponent not in (1, 2, 3, 4):
        raise Declined("it takes a power other than a square root or a small whole one")
    lower: Operand = x if exponent > 1 else 1.0
    for _ in range(int(exponent) - 2):
        lower = graph.apply("multiply", lower, x)
    return graph.apply("multiply", lower, x, out=out)


@lowers("clamp")
def _clamp(
    graph: Graph, out: Value, x: Value, min: Operand | None = None, max: Operand | None = None
) -> Value:
    if min is not None:
        x = graph.apply("maximum", x, min, out=out if max is None else None)
    return x if max is None else graph.apply("minimum", x, max, out=out)


@lowers("hardtanh")
def _hardtanh(graph: Graph, out: Value, x: Value, least: float = -1, most: float = 1) -> Value:
    return _clamp(graph, out, x, least, most)


@lowers("masked_fill")
def _masked_fill(graph: Graph, out: Value, x: Value, mask: Value, value: Operand) -> Value:
    return graph.apply("where", mask, value, x, out=out)


@lowers("isnan")
def _isnan(graph: Graph, out: Value, x: Value) -> Value:
    return graph.apply("not_equal", x, x, out=out)


@lowers("isinf")
def _isinf(graph: Graph, out: Value, x: Value) -> Value:
    least = FLOAT16_OVERFLOW if x.buffer.stands_for == torch.float16 else math.inf
    return graph.apply("less_equal", least, graph.apply("abs", x), out=out)


# Activations.


@lowers("gelu")
def _gelu(graph: Graph, out: Value, x: Value, approximate: str = "none") -> Value:
    return graph.apply("gelu" if approximate == "none" else "gelu_tanh", x, out=out)


@lowers("leaky_relu")
def _leaky_relu(graph: Graph, out: Value, x: Value, slope: float = 0.01) -> Value:
    return graph.apply("where", graph.apply("less", 0.0, x), x, _times(graph, x, slope), out=out)


@lowers("softplus")
def _softplus(graph: Graph, out: Value, x: Value, beta: float = 1, threshold: float = 20) -> Value:
    scaled = _times(graph, x, beta)
    soft = _times(graph, graph.apply("log1p", graph.apply("exp", scaled)), 1 / beta)
    return graph.apply("where", graph.apply("less", threshold, scaled), x, soft, out=out)


@lowers("log_sigmoid_forward")
def _log_sigmoid(graph: Graph, out: Value, x: Value) -> Value:
    tail = graph.apply("exp", _times(graph, graph.apply("abs", x), -1))
    lower = graph.apply("minimum", x, 0.0)
    return graph.apply("subtract", lower, graph.apply("log1p", tail), out=out)


@lowers("mish")
def _mish(graph: Graph, out: Value, x: Value) -> Value:
    gate = graph.apply("tanh", _softplus(graph, graph.new(x.shape), x))
    return graph.apply("multiply", x, gate, out=out)


# Reductions and norms.


def _axes(x: Value, dims: Sequence[int] | int | None) -> Sequence[int]:
    if not x.shape:
        raise Declined("it reduces a single number")
    return [dims] if isinstance(dims, int) else dims or range(len(x.shape))


def _count(x: Value, axes: Sequence[int]) -> int:
    return math.prod(x.shape[axis] for axis in axes)


@lowers("sum")
def _sum(graph: Graph, _: Value, x: Value, dims: Any = None, *__: object, **___: object) -> Value:
    return graph.reduce("sum", x, _axes(x, dims))


@lowers("mean")
def _mean(graph: Graph, _: object, x: Value, dims: Any = None, *__: object, **___: object) -> Value:
    axes = _axes(x, dims)
    return graph.reduce("sum", x, axes, 1 / _count(x, axes))


@lowers("amax", "max.default")
def _amax(graph: Graph, _: Value, x: Value, dims: Any = None, *__: object) -> Value:
    return graph.reduce("largest", x, _axes(x, dims))


@lowers("any")
def _any(graph: Graph, out: Value, x: Value, dims: Any = None, *_: object) -> Value:
    return _amax(graph, out, graph.apply("not_equal", x, 0.0), dims)


def _squares(graph: Graph, x: Value, axes: Sequence[int], factor: float) -> Value:
    return graph.reduce("sum", graph.apply("multiply", x, x), axes, factor)


@lowers("var.correction")
def _var(
    graph: Graph, _: Value, x: Value, dims: Any = None, correction: Any = None, **__: object
) -> Value:
    axes = _axes(x, dims)
    freedom = _count(x, axes) - (1 if correction is None else correction)
    centred = graph.apply("subtract", x, _mean(graph, None, x, axes))
    return _squares(graph, centred, axes, 1 / freedom if freedom > 0 else math.nan)


@lowers("linalg_vector_norm")
def _norm(
    graph: Graph, _: Value, x: Value, order: float = 2, dims: Any = None, *__: object, **___: object
) -> Value:
    if order != 2:
        raise Declined(f"it takes a norm of order {order}")
    return graph.apply("sqrt", _squares(graph, x, _axes(x, dims), 1))


@lowers("native_layer_norm")
def _layer_norm(
    graph: Graph,
    out: Value,
    x: Value,
    shape: Sequence[int],
    weight: Value | None,
    bias: Value | None,
    epsilon: float,
) -> Value:
    axes = range(-len(shape), 0)
    x = graph.apply("subtract", x, _mean(graph, None, x, axes))
    spread = graph.apply("add", _squares(graph, x, axes, 1 / math.prod(shape)), epsilon)
    graph.apply("multiply", x, graph.apply("rsqrt", spread), out=out)
    for step, operand in (("multiply", weight), ("add", bias)):
        if operand is not None:
            graph.apply(step, out, operand, out=out)
    return out


@lowers("_softmax")
def _softmax(graph: Graph, out: Value, x: Value, dim: int, _: bool) -> Value:
    axes = _axes(x, dim)
    powers = graph.apply("exp", graph.apply("subtract", x, graph.reduce("largest", x, axes)))
    return graph.apply("divide", powers, graph.reduce("sum", powers, axes), out=out)


@lowers("logsumexp")
def _logsumexp(graph: Graph, _: Value, x: Value, dims: Sequence[int], *__: object) -> Value:
    largest = graph.reduce("largest", x, axes := _axes(x, dims))
    shift = graph.apply("where", _isinf(graph, graph.new(largest.shape), largest), 0.0, largest)
    total = graph.reduce("sum", graph.apply("exp", graph.apply("subtract", x, shift)), axes)
    return graph.apply("add", graph.apply("log1p", graph.apply("subtract", total, 1.0)), shift)


@lowers("bmm")
def small_product(graph: Graph, _: object, a: Value, b: Value) -> Value:
    if a.size * b.shape[-1] > MOST_SMALL_TERMS:
        raise Declined("it multiplies large matrices, neither of which is a layer's weight")
    rank = len(a.shape)
    terms = graph.apply("multiply", a.unsqueeze(rank), b.unsqueeze(rank - 2))
    return graph.reduce("sum", terms, [rank - 1])
