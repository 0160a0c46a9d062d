"""A step as a list of native steps over strided views of buffers.

Each tensor that the step computes has a buffer of float32, laid out as torch laid that tensor out.
So a view costs nothing, and a write through one is seen through the others. Truth values
and a router's picks are floats there too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._native.memory import Array
from ...._operands.weights import Weights
from ..cache import Layout, Place
from ..prelude import Node
from ..reasons import Declined

Shape = tuple[int, ...]


@dataclass(eq=False)
class Buffer:
    size: int  # entries
    dtype: torch.dtype = torch.float32
    source: Node | Tensor | None = None  # a tensor of the prelude or the model; else the call's own
    is_writable: bool = False  # it stands for all of a storage that the step itself made
    stands_for: torch.dtype | None = None  # that of the tensor, where this is wider

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


def extent(shape: Sequence[int], strides: Sequence[int]) -> int:
    return 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))


def row_major(shape: Sequence[int]) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Value(NamedTuple):
    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_contiguous(self) -> bool:
        axes = zip(self.shape, self.strides, row_major(self.shape), strict=True)
        return all(size == 1 or stride == dense for size, stride, dense in axes)

    def broadcast(self, shape: Shape) -> "Value":
        more = len(shape) - len(self.shape)
        own = zip((1,) * more + self.shape, (0,) * more + self.strides, shape, strict=True)
        strides = []
        for size, stride, wanted in own:
            if size not in (1, wanted):
                raise Declined(f"it spreads a tensor of shape {self.shape} over {shape}")
            strides.append(stride if size > 1 else 0)
        return self._replace(shape=shape, strides=tuple(strides))

    def narrow(self, axis: int, start: int, size: int) -> "Value":
        shape = (*self.shape[:axis], size, *self.shape[axis + 1 :])
        return self._replace(shape=shape, offset=self.offset + start * self.strides[axis])

    def permute(self, order: Sequence[int]) -> "Value":
        shape, strides = (tuple(x[axis] for axis in order) for x in (self.shape, self.strides))
        return self._replace(shape=shape, strides=strides)

    def unsqueeze(self, axis: int) -> "Value":
        shape, strides = ((*x[:axis], 1, *x[axis:]) for x in (self.shape, self.strides))
        return self._replace(shape=shape, strides=strides)

    def reshape(self, shape: Sequence[int]) -> "Value":
        if not self.is_contiguous or math.prod(shape) != self.size:
            raise Declined(f"a native step gave shape {self.shape} for {tuple(shape)}")
        return self._replace(shape=tuple(shape), strides=row_major(shape))


Operand = Value | float


class Elementwise(NamedTuple):
    name: str
    out: Value
    operands: tuple[Operand, ...]


class Reduction(NamedTuple):
    name: str
    out: Value
    x: Value  # contiguous, as (outer, count, inner)
    factor: float


class Product(NamedTuple):
    out: Value
    x: Value  # contiguous, as (tokens, inputs)
    weights: Weights
    transposed: bool
    bias: Value | None
    threshold: float


class GatheredProduct(NamedTuple):
    out: Value
    x: Value  # contiguous, with a row for each token or for each pick
    picks: Value  # contiguous, as (tokens, top)
    weights: Weights
    bias: Value | None
    threshold: float


class Top(NamedTuple):
    """kernels/decode/routing.h has the meanings, of this and of the next. All are contiguous."""

    out: Value
    places: Value
    x: Value  # as (rows, count)
    is_sorted: bool
    first_of_equals: bool


class Picking(NamedTuple):
    name: str  # "take" writes the picked, and "put" the whole
    whole: Value  # as (rows, count, width)
    picked: Value
    places: Value  # as (rows, picks)
    wraps: bool

    @property
    def out(self) -> Value:
        return self.picked if self.name == "take" else self.whole


class Append(NamedTuple):
    place: Place
    keys: Value  # contiguous, as are the values
    values: Value


class Term(NamedTuple):
    """A bias or a mask. kernels/decode/attend.h has the meanings."""

    source: Node
    dtype: torch.dtype
    height: int  # the rows that it has
    rows: Array
    value: float
    when: bool | None = None  # None if it is added


class Attention(NamedTuple):
    out: Value
    queries: Value  # contiguous, as (rows, width)
    place: Place
    scale: float
    cap: float
    terms: tuple[Term, ...]
    floor: float
    sinks: Value | None
    log_totals: Value | None = None
    weights: Buffer | None = None  # of a row for each query, if the block returns them


Step = Elementwise | Reduction | Product | GatheredProduct | Top | Picking | Append | Attention


@dataclass(eq=False)
class Graph:
    dtype: torch.dtype = torch.float32  # of the hidden state
    steps: list[Step] = field(default_factory=list)
    checks: list[tuple[Node, Any]] = field(default_factory=list)  # what each must be
    layers: dict[Place, tuple[Layout, int]] = field(default_factory=dict)  # and the new tokens

    def new(self, shape: Sequence[int], strides: Sequence[int] | None = None) -> Value:
        if not math.prod(shape):
            raise Declined("it computes with an empty tensor")
        strides = row_major(shape) if strides is None else tuple(strides)
        return Value(Buffer(extent(shape, strides), is_writable=True), tuple(shape), strides)

    def apply(self, name: str, *operands: Operand, out: Value | None = None) -> Value:
        """One of the steps of kernels/decode/elementwise.h."""
        if out is None:
            shapes = [x.shape for x in operands if isinstance(x, Value)]
            sizes = zip(*((1,) * (max(map(len, shapes)) - len(x)) + x for x in shapes), strict=True)
            out = self.new([max(own) for own in sizes])
        spread = tuple(x.broadcast(out.shape) if isinstance(x, Value) else x for x in operands)
        self.steps.append(Elementwise(name, out, spread))
        return out

    def dense(self, x: Value) -> Value:
        """Contiguous, and in float32."""
        return x if x.is_contiguous and x.buffer.dtype == torch.float32 else self.apply("same", x)

    def reduce(self, name: str, x: Value, axes: Sequence[int], factor: float = 1) -> Value:
        """The result keeps those axes, with a size of 1."""
        axes, shape = sorted(axis % len(x.shape) for axis in axes), x.shape
        out = self.new([1 if axis in axes else size for axis, size in enumerate(shape)])
        before = [axis for axis in range(axes[-1]) if axis not in axes]
        after = range(axes[-1] + 1, len(shape))
        sizes = [math.prod(shape[axis] for axis in own) for own in (before, axes, after)]
        ordered = self.dense(x.permute([*before, *axes, *after]))
        self.steps.append(Reduction(name, out, ordered.reshape(sizes), factor))
        return out
