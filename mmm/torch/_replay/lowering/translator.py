"""Keeps what each tensor of a step stands for, and hands each operation to its rule.

A tensor is *active* if it depends on the hidden state or on the cache's contents, and then it must
be lowered. Any other is a node of the prelude. When an active operation needs one of those, the
operations that made it are lowered too if they can be, and else the prelude's result is bound.
"""

import functools
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from ..._frozen.narrowing import ACTIVATION_DTYPES, dtype_name
from ..._frozen.store import Store
from ..._host import empty_strided
from ..cache import Place
from ..operation import Operation, storage_of, tensors_in
from ..prelude import Call, Constant, Node, Result, in_order, mapped
from ..reasons import WRITES, Declined
from . import attention, operations, products, routing
from .attention import Given, Growing, Largest
from .graph import Buffer, Graph, Value, extent, row_major

_TRUTHS = {"lt", "le", "gt", "ge", "eq", "ne", "any", "isnan", "isinf"}
_MOVES = {"clone", "_to_copy", "cat", "masked_fill", "gather"}  # which make no new number
_EXACT = (*ACTIVATION_DTYPES, torch.bool)


def _is_weight(x: Value, laid_out: Value) -> bool:
    return (
        isinstance(x.buffer.source, Tensor) and len(x.shape) > 1 and x.strides == laid_out.strides
    )


class Translator:
    """Tensors are known by their id. The recorder keeps them alive, but for those that grow."""

    def __init__(self, graph: Graph, constants: Mapping[int, Tensor]) -> None:
        self.graph, self._constants = graph, constants
        self.nodes: dict[int, Node] = {}
        self.values: dict[int, Value] = {}
        self.meanings: dict[int, tuple[Growing | Largest, object]] = {}  # with a weak reference
        self.unmet: dict[int, Callable[[], None]] = {}  # each gives a tensor of the cache its value
        self.followed: set[Place] = set()  # the layers whose tensors an operation has taken
        self._active: dict[int, StorageWeakRef] = {}  # which keeps another from getting its id
        self._deferred: dict[int, Callable[[], None]] = {}

    def meet(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            if id(tensor) not in self.meanings and id(tensor) in self.unmet:
                self.unmet[id(tensor)]()

    def is_active(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._active

    def activate(self, tensor: Tensor) -> None:
        if (storage := storage_of(tensor)) not in self._active:
            self._active[storage] = StorageWeakRef(tensor.untyped_storage())

    def give_meaning(self, tensor: Tensor, meaning: Growing | Largest) -> None:
        key, meanings = id(tensor), self.meanings
        meanings[key] = meaning, weakref.ref(tensor, lambda _: meanings.pop(key, None))
        self.activate(tensor)

    def growing(self, tensor: Tensor) -> Growing | None:
        found = self.meanings.get(id(tensor), (None,))[0]
        return found if isinstance(found, Growing) else None

    def node(self, tensor: Tensor) -> Node:
        if id(tensor) not in self.nodes:
            if id(tensor) not in self._constants:
                raise Declined("it reads a tensor that is neither its own nor an argument")
            self.nodes[id(tensor)] = Constant(tensor)
        return self.nodes[id(tensor)]

    def defer(self, tensor: Tensor, lower: Callable[[], None]) -> None:
        """`lower` gives it a value, if it is ever needed."""
        self._deferred[id(tensor)] = lower

    def forget(self, changed: Tensor | None = None) -> None:
        """After a write to a tensor that deferred operations may have read."""
        self._deferred.clear()
        self.values.pop(id(changed), None)

    # Values.

    def value(self, tensor: Tensor) -> Value:
        if id(tensor) in self.meanings:
            raise Declined(attention.UNKNOWN)
        if id(tensor) not in self.values and not self._lower_deferred(tensor):
            if self.is_active(tensor):
                raise Declined("it writes to a tensor through one view, and reads another")
            self.values[id(tensor)] = self.bound(tensor, self.node(tensor))
        return self.values[id(tensor)]

    def _lower_deferred(self, tensor: Tensor) -> bool:
        if id(tensor) not in self._deferred:
            return False
        graph = self.graph
        steps, checks, values = len(graph.steps), len(graph.checks), len(self.values)
        lower = self._deferred.pop(id(tensor))  # since `torch.tensor` shows as a view of itself
        try:
            lower()
        except Declined:
            del graph.steps[steps:], graph.checks[checks:]
            while len(self.values) > values:
                self.values.popitem()
        return id(tensor) in self.values

    def bound(self, tensor: Tensor, node: Node) -> Value:
        """In memory that native code only reads."""
        shape, strides, dtype = tuple(tensor.shape), tensor.stride(), tensor.dtype
        if dtype.is_complex:
            raise Declined("it computes with complex numbers")
        if dtype not in ACTIVATION_DTYPES:
            node, dtype = Call(Tensor.float, node), torch.float32
        if isinstance(node, Constant):
            return Value(
                Buffer(extent(shape, strides), dtype, Tensor.detach(tensor)), shape, strides
            )
        self.graph.checks.append((Call(Tensor.size, node), shape))  # even if no step reads it
        buffer = Buffer(tensor.numel(), dtype, Call(in_order, node, dtype, shape))
        value = Value(buffer, shape, row_major(shape))
        if tensor.is_contiguous():
            return value
        copy = self.graph.apply("same", value, out=self.graph.new(shape, strides))
        copy.buffer.is_writable = False
        return copy

    def returned(self, tensor: Tensor) -> Node:
        """For an active tensor that the step returns."""
        if growing := self.growing(tensor):
            return attention.weights_returned(self.graph, growing, tensor.dtype)
        value, shape = self.value(tensor), tuple(tensor.shape)
        if tensor.dtype not in ACTIVATION_DTYPES:
            raise Declined(f"it returns a tensor of {dtype_name(tensor.dtype)}")
        node = Result(empty_strided, shape, row_major(shape), tensor.dtype)
        buffer = value.buffer
        is_whole = value.is_contiguous and value.size == buffer.size and buffer.source is None
        if is_whole and buffer.dtype == tensor.dtype:
            buffer.source = node
        else:
            out = Value(Buffer(value.size, tensor.dtype, node), shape, row_major(shape))
            self.graph.apply("same", value, out=out)
        return node

    # Operations.

    def needs_lowering(self, operation: Operation) -> bool:
        return operation.is_frozen_product or any(map(self.is_active, operation.inputs))

    def lower(self, operations: Sequence[Operation]) -> None:
        for operation in operations:
            if any(id(x) in self.meanings for x in operation.inputs):
                self._follow(operation)
            elif operation.is_view:
                self._view(operation)
            else:
                self._compute(operation)
            if self.needs_lowering(operation):
                for tensor in tensors_in(operation.result):
                    self.activate(tensor)

    def _view(self, operation: Operation) -> None:
        whole = operation.args[0]
        base = self.value(whole)
        for part in tensors_in(operation.result):
            if part.dtype != whole.dtype or part.is_neg():
                raise Declined("it reads a tensor's bytes as another dtype")
            offset = base.offset + part.storage_offset() - whole.storage_offset()
            self.values[id(part)] = Value(base.buffer, tuple(part.shape), part.stride(), offset)

    def _operand(self, x: object) -> Any:
        return self.value(x) if isinstance(x, Tensor) else x

    def _frozen_product(self, operation: Operation) -> Value:
        if operation.name == "linear":
            x, stored, scales, bias, threshold = operation.args
            held = Store.find(stored, scales), self._operand(bias), threshold
            return products.frozen_product(self.graph, self.value(x), *held)
        x, index, stored, scales, bias, threshold, backward = operation.args
        if backward:
            raise Declined("it takes a gradient")
        held = Store.find(stored, scales), self._operand(bias), threshold
        return products.gathered_product(self.graph, self.value(x), self.value(index), *held)

    def _fits_floats(self, operation: Operation, result: Tensor) -> bool:
        """Whether it gives truth values or a router's picks, which floats hold exactly."""
        inputs, name, is_truth = operation.inputs, operation.name, result.dtype == torch.bool
        if is_truth and name in _TRUTHS and any(x.dtype in _EXACT for x in inputs):
            return True
        wholes = [x for x in inputs if x.dtype not in _EXACT]
        if not (self.needs_lowering(operation) and all(map(self.is_active, wholes))):
            return False
        if is_truth:
            return name in (*_TRUTHS, *_MOVES, "bitwise_not", "logical_not")
        is_moved = name in _MOVES and bool(wholes)
        return result.dtype in (torch.int32, torch.int64) and (is_moved or name == "argmax")

    def _compute(self, operation: Operation) -> None:
        graph, result = self.graph, operation.result
        if operation.is_frozen_product:
            return self._keep(result, self._frozen_product(operation))
        # What only the prelude feeds stays there, if it picks entries or gives whole numbers.
        is_active = self.needs_lowering(operation)
        rule = operation.rule(routing.RULES) if is_active else None
        rule = rule or operation.rule(operations.RULES)
        if rule is None:
            raise Declined(f"it uses {operation.operator}, which has no native step")
        result, *others = tensors_in(result)  # a norm's others go unused
        if result.dtype not in ACTIVATION_DTYPES and not self._fits_floats(operation, result):
            raise Declined(f"it computes in {dtype_name(result.dtype)}")
        args, kwargs = mapped(self._operand, (operation.args, operation.kwargs))
        out = graph.new(result.shape, None if operation.is_in_place else result.stride())
        if operation.name == "_to_copy":
            if result.dtype == torch.bool:
                rule = routing.is_nonzero
            elif result.dtype == torch.float32 and _is_weight(args[0], out):
                self.values[id(result)] = args[0]  # steps widen it as they read it
                return None
            elif result.is_floating_point() and result.dtype not in (graph.dtype, torch.float32):
                out.buffer.dtype = result.dtype  # the rounding is meant
        value = rule(graph, out, *args, **kwargs)
        if not isinstance(value, Value):
            value, places = value
            self._keep(others[0], places)
        if not operation.is_in_place:
            return self._keep(result, value, out)
        if not args[0].buffer.is_writable:
            raise Declined(WRITES)
        graph.apply("same", value.reshape(result.shape), out=args[0])
        if not self.is_active(result):
            self.activate(result)
            self.forget()

    def _keep(self, tensor: Tensor, value: Value, laid_out: Value | None = None) -> None:
        """`value` is contiguous, unless it is the one that is laid out as the tensor is."""
        if value is not laid_out:
            value = value.reshape(tensor.shape)
            if not tensor.is_contiguous():
                laid_out = self.graph.new(tensor.shape, tensor.stride())
                value = self.graph.apply("same", value, out=laid_out)
        self.values[id(tensor)], value.buffer.stands_for = value, tensor.dtype

    def _given(self, x: object) -> object:
        if not isinstance(x, Tensor):
            return x
        if id(x) in self.meanings:
            if isinstance(known := self.meanings[id(x)][0], Growing):
                self.followed.add(known.meaning.of.place)
                if known.positions < 2:  # and so cannot be told from the other axes
                    raise Declined("its attention was over a single position")
            return known
        node = None if self.is_active(x) else self.node(x)
        return Given(x, functools.partial(self.value, x), node)

    def _follow(self, operation: Operation) -> None:
        rule = operation.rule(attention.RULES)
        if rule is None:
            raise Declined(f"its attention uses {operation.operator}, which has no native step")
        result = tensors_in(operation.result)[0]
        args, kwargs = mapped(self._given, (operation.args, operation.kwargs))
        made = rule(self.graph, result, *args, **kwargs)
        if isinstance(made, Growing) and made.shape != result.shape:
            raise Declined(attention.UNKNOWN)
        if operation.is_in_place:
            if not isinstance(args[0], Growing) or isinstance(made.meaning.of, attention.Past):
                raise Declined("it changes the cache, or its argument, in place")
            args[0].meaning.of = made.meaning.of
        elif isinstance(made, Value):
            self._keep(result, made)
        else:
            self.give_meaning(result, made)
