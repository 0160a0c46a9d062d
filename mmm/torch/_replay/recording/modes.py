"""The two ways in which torch shows a step to the recorder.

Its functions show what Python asked for, with lengths still in the arguments. Its operators show
what that came to, in a small vocabulary.
"""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ..operation import Operation
from ..prelude import leaves, mapped
from .lengths import Length, plain

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class Observer(Protocol):
    is_recording: bool
    operations: list[Operation] | None  # those of the function that is running

    def called(self, function: Any, args: Any, kwargs: Any, result: Any) -> Any: ...


class Functions(TorchFunctionMode):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def __torch_function__(
        self, function: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        observer, kwargs = self._observer, kwargs or {}
        if observer.operations is not None:  # the recorder's own call
            return function(*args, **kwargs)
        has_lengths = Length in map(type, leaves((args, kwargs)))
        real_args, real_kwargs = mapped(plain, (args, kwargs)) if has_lengths else (args, kwargs)
        observer.operations = []
        try:
            return observer.called(function, args, kwargs, function(*real_args, **real_kwargs))
        finally:
            observer.operations = None


class Operators(TorchDispatchMode):
    def __init__(self, observer: Observer) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._observer = observer

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import it, and nothing here is compiled

    # torch's own also save and restore flags of the whole process. Threads that did so out of turn
    # would leave those set, and torch.compile off for good.
    def __enter__(self) -> "Operators":
        torch._C._push_on_torch_dispatch_stack(self)
        return self

    def __exit__(self, *_: object) -> None:
        torch._C._pop_torch_dispatch_stack(None)

    def __torch_dispatch__(
        self, operator: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        observer, kwargs = self._observer, kwargs or {}
        # Outside inference mode, autograd's layer has taken these apart already.
        if torch.is_inference_mode_enabled() and operator.has_kernel_for_dispatch_key(_COMPOSITE):
            with self:
                return operator._op_dk(_COMPOSITE, *args, **kwargs)
        operation = Operation(operator, args, kwargs, operator(*args, **kwargs))
        if observer.operations is not None:
            observer.operations.append(operation)
            return operation.result
        observer.operations = [operation]  # from code that is not Python
        try:
            return observer.called(operator, args, kwargs, operation.result)
        finally:
            observer.operations = None
