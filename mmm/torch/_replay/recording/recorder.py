"""Records one step of a model or of a block while it runs for real.

The step runs to its end, on its own arguments. Whatever cannot be recorded only ends the recording,
so the result, the cache and any side effect are what they would have been.
"""

import contextlib
import operator
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..lowering.graph import Graph
from ..lowering.translator import Translator
from ..operation import Operation, storage_of, tensors_in
from ..outputs import is_model_output, rebuilt
from ..prelude import SIMPLE, Argument, Call, Constant, Node, leaves, mapped
from ..reasons import READS_POSITION, READS_VALUES, WRITES, Declined, is_library, reason_for
from .layers import LayerSpies
from .lengths import Length, symbolic
from .modes import Functions, Operators
from .questions import answer

_TRANSFORMS = ("torch._functorch", "torch._dynamo")  # which would give lengths to C++, unseen
_OWN_FRAMES = __name__.rpartition(".")[0]


class Recording(NamedTuple):
    graph: Graph
    result: Any  # with a node in place of each tensor
    blocks: list[Any]  # the stand-ins of those that ran inside it


def _name(function: Any) -> str:
    """A property shows as the `__get__` of its descriptor."""
    name: str = getattr(function, "__name__", "")
    return str(getattr(function.__self__, "__name__", "")) if name == "__get__" else name


def _on_copy(function: Callable[..., Any], x: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
    function(x := x.clone(), *args, **kwargs)
    return x


def _asker() -> dict[str, Any]:
    """The globals of the code that called torch, or that used a length."""
    frame = sys._getframe(1)
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(_OWN_FRAMES):
        frame = frame.f_back
    return frame.f_globals


class Recorder:
    def __init__(self, given: Sequence[Any], cache: Any, constants: Mapping[int, Tensor]) -> None:
        """`given` are the step's arguments, and `constants` the tensors that the watch covers."""
        self.is_recording, self.reason = True, ""
        self.operations: list[Operation] | None = None
        self.graph = Graph()
        self.translator = Translator(self.graph, constants)
        self._cache, self._constants = cache, constants
        self._given: dict[int, Node] = {}  # the arguments and their parts, by id
        self._returned: dict[int, Node] = {}
        self._blocks: list[Any] = []
        self._alive: list[Any] = [given]
        self._measured: set[Any] = set()  # the layers of the cache whose lengths count
        self._made: Counter[int] = Counter()  # by storage, the tensors that the prelude made
        for index, x in enumerate(given):
            self._take_argument(x, Argument(index))

    def run(
        self, step: Callable[[], Any], guard: contextlib.AbstractContextManager[None]
    ) -> tuple[Any, Recording | str]:
        """The step's result, and its recording or why there is none. If it fails under the modes
        and the guard, it is run again without them."""
        spies = LayerSpies(self, self._cache)
        try:
            try:
                with spies.installed(), Functions(self), Operators(self), guard:
                    result = step()
            except Exception as error:  # perhaps only for having been watched
                self.decline(f"it failed while it was recorded: {error!r}")
                spies.undo()
            else:
                with self.attempt():
                    spies.finish(self._measured)
                    recording = Recording(self.graph, self._result(result), self._blocks)
                return result, self.reason or recording
        finally:
            self.is_recording = False
            # Lengths and closures refer back to these, so what they hold would await a collection.
            vars(self.translator).clear()
            del self.graph, self._constants, self._given, self._alive, self._cache
        return step(), self.reason

    def enter_block(self, stand_in: Any, hidden: Tensor | None) -> None:
        """All that follows from a block's hidden state is lowered."""
        self._blocks += [stand_in] if stand_in else []
        if self.is_recording and hidden is not None:
            with self.attempt(), self.unobserved():
                if not self.translator.is_active(hidden):
                    self.graph.dtype = hidden.dtype
                    self.translator.value(hidden)
                    self.translator.activate(hidden)

    @contextlib.contextmanager
    def unobserved(self) -> Iterator[None]:
        self.operations = []
        try:
            yield
        finally:
            self.operations = None

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.decline(reason_for(error))

    def decline(self, reason: str) -> None:
        self.is_recording, self.reason = False, self.reason or reason

    def _take_argument(self, x: Any, node: Node) -> None:
        if type(x) in SIMPLE or (type(x) is tuple and not x):
            return
        if id(x) in self._given or id(x) in self._constants:
            first = self._given.get(id(x)) or self.translator.node(x)
            return self.graph.checks.append((Call(operator.is_, node, first), True))
        self._given[id(x)] = node
        if isinstance(x, Tensor):
            self.translator.nodes[id(x)] = node
        elif x is not self._cache:
            for key, part in enumerate(x) if type(x) is tuple else x.items():
                self._take_argument(part, Call(operator.getitem, node, key))

    def _result(self, x: Any) -> Any:
        translator = self.translator
        if id(x) in self._given or type(x) in SIMPLE:
            return self._given.get(id(x), x)
        if type(x) in (tuple, list):
            return type(x)(map(self._result, x))
        if is_model_output(x):
            return Call(rebuilt, type(x), *self._result([list(x.items()), list(vars(x).items())]))
        if not isinstance(x, Tensor):
            raise Declined(f"it returns a {type(x).__name__}")
        if id(x) not in self._returned:
            own = translator.returned if translator.is_active(x) else translator.node
            self._returned[id(x)] = own(x)
        return self._returned[id(x)]

    # Lengths.

    def compared(self, outcome: Call, expected: bool) -> None:
        sides = [x.places for x in outcome.args if isinstance(x, Node)]
        checks_shapes = len(sides) == 2 and outcome.function in (operator.eq, operator.ne)
        if any(sides) and not checks_shapes and not is_library(_asker()):
            self.decline(READS_POSITION)
        self.graph.checks.append((outcome, expected))
        self._measured |= outcome.places

    def pin(self, length: Length) -> None:
        if self.is_recording and length.source.places:
            self.decline(READS_POSITION)
        elif self.is_recording:
            self.graph.checks.append((length.source, length.value))

    # Calls.

    def called(self, function: Any, args: Any, kwargs: Any, result: Any) -> Any:
        """Returns what Python is to get."""
        if self.is_recording:
            operations, self.operations = self.operations or [], []
            with self.attempt():
                shown = self._record(function, args, kwargs, result, operations)
                made = tensors_in([result, [own.result for own in operations]])
                self._alive += [x for x in made if not self.translator.growing(x)]
                return shown
        return result

    def _record(
        self, function: Any, args: Any, kwargs: Any, result: Any, operations: list[Operation]
    ) -> Any:
        given, translator = leaves((args, kwargs)), self.translator
        inputs = [x for x in given if isinstance(x, Tensor)]
        lengths = [x for x in given if type(x) is Length]
        self._measured.update(*(x.source.places for x in lengths))
        translator.meet(inputs)
        name, outputs = _name(function), tensors_in(result)
        if not operations and not outputs:
            if str(_asker().get("__name__")).startswith(_TRANSFORMS):
                raise Declined("it uses torch.func")
            return answer(name, args, kwargs, result, translator, self) if inputs else result
        if any(x is not None and not isinstance(x, Tensor) for x in leaves(result)):
            # The libraries ask whether a mask has any padding, and the like.
            is_question = type(result) is bool and is_library(_asker())
            if not is_question or any(map(translator.is_active, inputs)):
                raise Declined(READS_VALUES)
            args, kwargs = mapped(self._node_of, (args, kwargs))
            self.graph.checks.append((Call(function, *args, **kwargs), result))
            return result
        for operation in operations:
            operation.check_repeatable()
        if any(map(translator.needs_lowering, operations)):
            self._check_lengths(name, given, lengths, inputs + outputs)
            for operation in operations:
                self._lower(operation)
        elif operations or not all(any(x is y for y in inputs) for x in outputs):
            self._add_to_prelude(function, args, kwargs, result, operations, lengths)
        else:  # it gave its argument back, as `to` and `contiguous` may
            self._check_lengths(name, given, lengths, inputs)
        return result

    def _lower(self, operation: Operation) -> None:
        """Part of an active function may be for the prelude, as is turning a mask into a bias."""
        if operation.is_in_place or self.translator.needs_lowering(operation):
            return self.translator.lower([operation])
        if operation.name == "lift_fresh":  # a number that was made a tensor
            self.translator.nodes[id(operation.args[0])] = Constant(operation.args[0].clone())
        call = operation.operator, operation.args, operation.kwargs, operation.result
        self._add_to_prelude(*call, [operation], [])

    def _check_lengths(
        self, name: str, given: list[Any], lengths: list[Length], tensors: list[Tensor]
    ) -> None:
        """A length that an active operation takes is that of a growing tensor, or is fixed."""
        growing = {own.positions: own for x in tensors if (own := self.translator.growing(x))}
        for length in lengths:
            if own := growing.get(length.value):
                self.graph.checks.append((Call(operator.eq, length.source, own.length), True))
            else:
                self.pin(length)
        for size, own in growing.items() if name in ("__getitem__", "narrow") else ():
            if bounds := [x for x in given if type(x) is int and x >= size]:
                self.graph.checks.append((Call(operator.le, own.length, min(bounds)), True))

    def _node_of(self, x: Any) -> Any:
        if not isinstance(x, Tensor):
            return symbolic(x)
        if not self.translator.is_active(x):
            return self.translator.node(x)
        if self.translator.growing(x):
            raise Declined(READS_POSITION)
        return torch.empty_like(x)  # no operation read it, so it only lends its dtype or its shape

    def _add_to_prelude(
        self,
        function: Any,
        args: Any,
        kwargs: Any,
        result: Any,
        operations: list[Operation],
        lengths: list[Length],
    ) -> None:
        translator = self.translator
        if any(own.operator.namespace != "aten" for own in operations):
            raise Declined(f"it uses {function}, which has no native step")
        if torch.is_autocast_enabled("cpu"):
            raise Declined("it turns autocast on")
        args_now, kwargs_now = mapped(self._node_of, (args, kwargs))
        written = {storage_of(own.args[0]) for own in operations if own.is_in_place}
        if written & set(map(storage_of, tensors_in((args, kwargs)))):
            if written != {storage_of(args[0])} or self._made[storage_of(args[0])] != 1:
                raise Declined(WRITES)
            translator.nodes[id(args[0])] = Call(_on_copy, function, *args_now, **kwargs_now)
            return translator.forget(args[0])
        node = Call(function, *args_now, **kwargs_now)
        if isinstance(result, Tensor):
            parts = [(result, node)]
            if any(own.name == "squeeze" for own in operations):
                self.graph.checks.append((Call(Tensor.dim, node), result.ndim))
        else:
            self.graph.checks.append((Call(len, node), len(result)))
            parts = [(x, Call(operator.getitem, node, i)) for i, x in enumerate(result)]

        def lower() -> None:
            self.graph.checks += [(x.source, x.value) for x in lengths]
            translator.lower(operations)

        made_from = set(map(storage_of, tensors_in((args, kwargs))))
        for tensor, own in parts:
            if (storage := storage_of(tensor)) in self._made or storage not in made_from:
                self._made[storage] += 1
            if id(tensor) not in translator.nodes:
                translator.nodes[id(tensor)] = own
                if not node.places:
                    translator.defer(tensor, lower)
