"""Lays a graph out as one program. Each view is checked here, since native code checks nothing."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from ...._native import abi, steps
from ...._native.memory import CACHE_LINE, Array, address
from ...._native.program import Builder, Program
from ...._native.storages import NARROW
from ...._operands.arrays import numpy_dtype
from ...._operands.formats import ceil_div, round_up
from ...._operands.gathered import Gathered
from ...._operands.lower import Lowered
from ...._operands.operand import Epilogue, Operand
from ...._operands.operand import Product as Matrices
from ...._plan import decoding, planes
from ...._plan.gathered import Densities, make_plans
from ...._plan.problem import FEW_ROWS
from ...._plan.route import find_route
from ...._run.build import Places, add_part
from ...._run.gathered import IndexPlaces, add_gathered, table_bytes
from ...._run.parts import Total, add_parts, add_total
from ...._settings.policy import Policy
from ..cache import Place
from ..prelude import Node
from ..reasons import Declined
from .graph import (
    Append,
    Attention,
    Buffer,
    Elementwise,
    GatheredProduct,
    Graph,
    Picking,
    Product,
    Reduction,
    Step,
    Top,
    Value,
    extent,
)

PLACE_WORDS = 4  # in a call's table, from its Extent
_STORAGES = {
    dtype: NARROW.get(numpy_dtype(dtype), abi.FULL)  # type: ignore[arg-type]
    for dtype in (torch.float32, torch.float16, torch.bfloat16, torch.bool)
}


def _check(holds: object) -> None:
    if not holds:
        raise Declined("it would reach outside a tensor")


def _joined(order: list[Step]) -> list[Step | list[Product]]:
    """Moves each product up beside an earlier one of the same input, as k's and v's beside q's."""
    groups: list[Step | list[Product]] = []
    reading: dict[Buffer, list[Product]] = {}  # while nothing has written to it
    for step in order:
        if isinstance(step, Product):
            bias = step.bias and step.bias.buffer
            has_fixed_bias = not bias or (bias.source is not None and not bias.is_writable)
            if has_fixed_bias and step.x.buffer in reading:
                reading[step.x.buffer].append(step)
            else:
                groups.append(group := [step])
                reading[step.x.buffer] = group
        else:
            groups.append(step)
            if not isinstance(step, Append):
                reading.pop(step.out.buffer, None)
    return groups


def _merged_axes(values: list[Value]) -> list[list[int]]:
    """Each as its size, and then its stride in each value. They are in the first value's order."""
    columns = zip(values[0].shape, *(x.strides for x in values), strict=True)
    axes: list[list[int]] = []
    for size, *strides in sorted((x for x in columns if x[0] > 1), key=lambda x: -x[1]):
        if axes and all(a == b * size for a, b in zip(axes[-1][1:], strides, strict=True)):
            size *= axes.pop()[0]
        axes.append([size, *strides])
    return [[1] + [0] * len(values)] * (steps.RANK - len(axes)) + axes


def assemble(graph: Graph, policy: Policy) -> tuple[Program, list[Node]]:
    """A call's table has the words of each of the graph's cache layers, and then the addresses of
    the tensors that are returned here."""
    return _Assembler(graph, policy).finish()


def _buffers_of(step: Step | list[Product]) -> list[Buffer]:
    if isinstance(step, list):
        return [buffer for product in step for buffer in _buffers_of(product)]
    parts = (step.out, *step.operands) if isinstance(step, Elementwise) else step
    return [x.buffer for x in parts if isinstance(x, Value)]


class _Assembler:
    def __init__(self, graph: Graph, policy: Policy) -> None:
        self._graph, self._policy = graph, policy
        self._builder = Builder(policy.library, policy.pool)
        self._places = {place: PLACE_WORDS * index for index, place in enumerate(graph.layers)}
        self._slots: dict[Node, int] = {}
        self._addresses: dict[Buffer, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)  # by size: every block has the same

    def finish(self) -> tuple[Program, list[Node]]:
        order = [(step, _buffers_of(step)) for step in _joined(self._graph.steps)]
        last_uses = {buffer: index for index, (_, own) in enumerate(order) for buffer in own}
        for index, (step, buffers) in enumerate(order):
            self._add(step)
            for buffer in buffers:
                if last_uses[buffer] == index and buffer in self._addresses:
                    self._free[buffer.nbytes].append(self._addresses.pop(buffer))
        self._builder.addresses = PLACE_WORDS * len(self._places) + len(self._slots)
        return self._builder.finish(), list(self._slots)

    def _slot(self, source: Node) -> int:
        index = PLACE_WORDS * len(self._places) + len(self._slots)
        return self._slots.setdefault(source, abi.slot(index))

    def _room(self, nbytes: int) -> int:
        return self._free[nbytes].pop() if self._free[nbytes] else self._builder.buffer(nbytes)

    def _at(self, value: Value) -> int:
        buffer = value.buffer
        inside = value.offset >= 0 and min(value.strides, default=0) >= 0
        _check(inside and value.offset + extent(value.shape, value.strides) <= buffer.size)
        if isinstance(buffer.source, Tensor):
            start = buffer.source.data_ptr()
        elif buffer.source is not None:
            start = self._slot(buffer.source)
        elif (start := self._addresses.get(buffer, 0)) == 0:
            start = self._addresses[buffer] = self._room(buffer.nbytes)
        return start + value.offset * buffer.dtype.itemsize

    def _floats(self, value: Value, size: int) -> int:
        _check(value.is_contiguous and value.buffer.dtype == torch.float32 and value.size == size)
        return self._at(value)

    def _add(self, step: Step | list[Product]) -> None:
        if isinstance(step, Elementwise):
            self._add_elementwise(step)
        elif isinstance(step, Reduction):
            outer, count, inner = step.x.shape
            at = self._floats(step.x, step.x.size), self._floats(step.out, outer * inner)
            self._builder.add_small(step.name, steps.Reduce(outer, count, inner, *at, step.factor))
        elif isinstance(step, Append):
            tokens = self._graph.layers[step.place][1]
            for past, states in zip(self._pasts(step.place), step[1:], strict=True):
                states_at = self._floats(states, past.heads * tokens * past.width)
                self._builder.add_small("append", steps.Append(past, tokens, states_at))
        elif isinstance(step, Attention):
            self._add_attention(step)
        elif isinstance(step, GatheredProduct):
            self._add_gathered(step)
        elif isinstance(step, Top):
            self._add_top(step)
        elif isinstance(step, Picking):
            self._add_picking(step)
        else:
            assert isinstance(step, list)
            self._add_products(step)

    def _add_elementwise(self, step: Elementwise) -> None:
        given = (step.out, *step.operands)
        values = [x for x in given if isinstance(x, Value)]
        starts, axes = [self._at(x) for x in values], _merged_axes(values)
        outer, inner = axes[: -steps.RANK], list(zip(*axes[-steps.RANK :], strict=True))
        for index in np.ndindex(*(axis[0] for axis in outer)) if outer else [()]:
            parts, side = [], 0
            for x in given:
                if not isinstance(x, Value):
                    parts.append(steps.Strided(None, abi.FULL, x))
                    continue
                side, dtype = side + 1, x.buffer.dtype
                skip = sum(i * axis[side] for i, axis in zip(index, outer, strict=True))
                at = starts[side - 1] + skip * dtype.itemsize
                parts.append(steps.Strided(at, _STORAGES[dtype], 0, inner[side]))
            native, entries = steps.Elementwise(inner[0], *parts), math.prod(inner[0])
            if (threads := decoding.threads_for_entries(entries, self._policy.threads)) == 1:
                self._builder.add_small(step.name, native)
            else:
                native.task_entries = ceil_div(entries, threads)
                self._builder.add(step.name, native, threads)

    def _add_top(self, step: Top) -> None:
        (rows, count), top = step.x.shape, step.out.shape[1]
        _check(0 < top <= count)
        results = (self._floats(x, rows * top) for x in (step.out, step.places))
        native = steps.Top(rows, count, top, step.is_sorted, step.first_of_equals)
        native.a, (native.values, native.places) = self._floats(step.x, rows * count), results
        self._builder.add_small("top", native)

    def _add_picking(self, step: Picking) -> None:
        (rows, count, width), picks = step.whole.shape, step.places.shape[1]
        native = steps.Picking(rows, count, picks, width, step.wraps, status=abi.STATUS_SLOT)
        native.places = self._floats(step.places, rows * picks)
        native.whole = self._floats(step.whole, rows * count * width)
        native.picked = self._floats(step.picked, rows * picks * width)
        self._builder.add_small(step.name, native)

    def _add_gathered(self, step: GatheredProduct) -> None:
        (matrices, k, n), picks, rows = step.weights.values.shape, step.picks.size, step.x.shape[0]
        _check(picks % rows == 0 and (step.bias is None or step.bias.shape == (matrices, n)))
        a, bias = _shown(step)
        is_short, index = step.picks.shape[0] <= FEW_ROWS, np.empty(picks, np.int64)
        gathered = Gathered(a, step.weights.values, step.weights, index, is_short, bias)
        policy = self._policy.replace(any_order=not self._policy.reproducible)
        plans = make_plans(gathered, Densities(), policy)
        x_at, out_at = self._floats(step.x, rows * k), self._floats(step.out, picks * n)
        places = Places(x_at, None, out_at, None if step.bias is None else self._at(step.bias))
        table = self._room(nbytes := table_bytes(gathered, plans))
        at = IndexPlaces(self._floats(step.picks, picks), True, table)
        c = np.empty((picks, n), np.float32)
        add_gathered(self._builder, gathered, c, plans, self._policy, places, at)
        self._free[nbytes].append(table)

    def _pasts(self, place: Place) -> list[steps.Past]:
        layout, first = self._graph.layers[place][0], self._places[place]
        heads, counts = layout.batch * layout.heads, (abi.slot(first + 2), abi.slot(first + 3))
        return [
            steps.Past(abi.slot(first + half), _STORAGES[layout.dtype], heads, width, *counts)
            for half, width in enumerate(layout.widths)
        ]

    def _add_attention(self, step: Attention) -> None:
        (keys, values), rows = self._pasts(step.place), step.queries.shape[0]
        head_rows = rows // keys.heads
        native = steps.Attend(keys, values, head_rows, status=abi.STATUS_SLOT)
        native.task_rows, native.parts = decoding.attention_tasks(
            keys.heads, head_rows, self._policy
        )
        native.queries = self._floats(step.queries, keys.heads * head_rows * keys.width)
        native.out = self._floats(step.out, rows * values.width)
        native.scale, native.cap, native.floor = step.scale, step.cap, step.floor
        if step.sinks is not None:
            native.sinks = self._floats(step.sinks, rows)
        if step.log_totals is not None:
            native.log_totals = self._floats(step.log_totals, rows)
        if step.weights is not None:
            _check(step.weights.size == rows)
            assert isinstance(step.weights.source, Node)
            native.weights = self._slot(step.weights.source)
            native.weights_storage = _STORAGES[step.weights.dtype]
        for name, term in zip(("first", "second", "third"), step.terms, strict=False):
            _check(term.rows.shape == (rows,) and term.rows.dtype == np.int64)
            _check(0 <= term.rows.min() <= term.rows.max() < term.height)
            at = self._slot(term.source), address(term.rows)
            fills = term.when is not None, bool(term.when)
            setattr(native, name, steps.Term(*at, _STORAGES[term.dtype], *fills, term.value))
        self._builder.add("attend", native, self._policy.threads)
        if native.parts > 1:
            nbytes = rows * native.parts * (CACHE_LINE + round_up(4 * values.width, CACHE_LINE))
            native.partial = self._room(nbytes)
            add_total(
                self._builder,
                Total("attend_total", native, native.partial, nbytes),
                self._policy.threads,
            )
            self._free[nbytes].append(native.partial)

    def _add_products(self, group: list[Product]) -> None:
        builder, policy, waits = self._builder, self._policy, True
        totals: list[Total] = []
        for step in group:
            product, c = _matrices(step), Operand(np.empty(step.out.shape, np.float32))
            (m, k, n), bias = product.sizes, step.bias
            x_at, out_at = self._floats(step.x, m * k), self._floats(step.out, m * n)
            bias_at = None if bias is None else self._at(bias)
            is_special = policy.reproducible or step.transposed or step.weights.keeps
            if not planes.takes(product) and (is_special or step.weights.in_planes):
                planned = policy.replace(use_blas=False, any_order=not policy.reproducible)
                (part,) = find_route(product, planned).schedule.parts
                add_part(builder, part, product, c, policy, Places(x_at, None, out_at, bias_at))
                waits = True
                continue
            tiling, threads = decoding.by_depths(m, k, n, policy)
            job = steps.Job(m, k, n, *tiling, a=product.a.native(x_at), b=product.b.native())
            job.c = product.epilogue.output(c.native(out_at), bias_at)
            name = "planes" if step.weights.in_planes else "gemv_parts"
            if total := add_parts(builder, name, job, threads, self._room, waits=waits):
                totals.append(total)
            waits = False
        for index, total in enumerate(totals):
            add_total(builder, total, policy.threads, follows=totals[index - 1] if index else None)
            self._free[total.nbytes].append(total.room)


def _shown(step: Product | GatheredProduct) -> tuple[Operand, Array | None]:
    """Arrays that only show the layouts of the input and the bias."""
    mask = Lowered(abi.Mask.THRESHOLD, value=step.threshold) if step.threshold else None
    bias = step.bias and np.empty(step.bias.shape, numpy_dtype(step.bias.buffer.dtype))
    return Operand(np.ones(step.x.shape, np.float32), mask), bias


def _matrices(step: Product) -> Matrices:
    (a, bias), b = _shown(step), Operand.of(step.weights)
    return Matrices(a, b.transposed() if step.transposed else b, None, Epilogue(bias))
