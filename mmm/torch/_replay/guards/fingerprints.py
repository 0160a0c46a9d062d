"""The words of memory that change whenever a dict, an instance or a tensor does.

A token pushes a model's thousands of small objects out of the cache, and asking each from Python
would then take a tenth of the next one. Native code compares their words with a copy instead. Where
the words lie is no public matter, so each kind is first tried on a specimen, and goes unused unless
every change to that shows. A difference only ever leads to the exact check.
"""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...._native.loader import runtime
from ...._native.memory import address

Span = tuple[int, int]  # an address, and a number of words

WORD = 8
_HEADER = object.__basicsize__  # which ends with the class
_COUNTS = 2 * WORD  # a C++ object of torch's starts with its class and its reference counts
_MANAGES_DICT = 1 << 4  # a flag of a class whose instances have their dict before their header
_word_at = ctypes.c_size_t.from_address
version_of: Callable[[dict[Any, Any]], int] = torch._C._dynamo.guards.dict_version


def _of_dict(x: dict[Any, Any]) -> list[Span]:
    return [(id(x) + _HEADER, 2)]  # its length and its version


def _of_instance(x: object) -> list[Span]:
    kind = type(x)
    offsets = (-3 * WORD, -4 * WORD) if kind.__flags__ & _MANAGES_DICT else (kind.__dictoffset__,)
    own = [id(x) + at for at in offsets if at and _word_at(id(x) + at).value == id(vars(x))]
    return [(id(x) + _HEADER - WORD, 1), (own[0], 1)] if own else []


@functools.cache
def _tensor_words() -> int:
    """After its counts. The last that matter are its number of entries and its dtype."""
    x = torch.empty(7, 11, 13, device="cpu")
    words = (_word_at(x._cdata + _COUNTS + WORD * index).value for index in range(24))
    return next(index for index, word in enumerate(words) if word == x.numel()) + 2


def _of_tensor(x: Tensor) -> list[Span]:
    """Each span is reached from those before it, and so is there as long as they are unchanged."""
    inner = x._cdata
    spans = [(id(x) + _HEADER - WORD, 2), (inner + _COUNTS, _tensor_words())]
    if _word_at(id(x) + _HEADER).value != inner:  # behind a flag, in older releases
        spans[0] = (id(x) + _HEADER - WORD, 3)
    storage = _word_at(inner + _COUNTS).value
    return [*spans, (storage + _COUNTS, 1)] if storage else []


def _shows(of: Callable[[Any], list[Span]], x: Any, changes: list[Callable[[], object]]) -> bool:
    for change in changes:
        spans = of(x)
        before = Fingerprint(spans)
        change()
        if before.holds():
            return False
    return True


def _works_for_dicts() -> bool:
    module = nn.Module()
    changes = [functools.partial(setattr, module, "training", count) for count in range(2, 40)]
    return _shows(_of_dict, vars(module), [*changes, lambda: vars(module).update(training=0)])


def _dicts_have_versions() -> bool:
    module, versions = nn.Module(), set()
    for count in range(40):
        module.training = count  # type: ignore[assignment]
        versions.add(version_of(vars(module)))
    return len(versions) == 40


def _works_for_instances() -> bool:
    module = nn.Module()
    kind = functools.partial(object.__setattr__, module, "__class__", nn.Identity)
    state = functools.partial(object.__setattr__, module, "__dict__", dict(vars(module)))
    return _shows(_of_instance, module, [kind, state])


def _works_for_tensors() -> bool:
    with torch.inference_mode(False):
        x = torch.zeros(3, 4, 4, dtype=torch.float16, device="cpu")[1:]
        if _word_at(x._cdata + _COUNTS).value != x.untyped_storage()._cdata:
            return False
        views: list[Callable[[], Tensor]] = [
            lambda: x.view(torch.bfloat16),
            lambda: x.mT,
            lambda: x.as_strided(x.shape, x.stride(), 0),
            lambda: x[:1],
            x.clone,
        ]
        changes: list[Any] = [lambda view=view: setattr(x, "data", view()) for view in views]
        changes.append(lambda: x.untyped_storage().resize_(1 << 12))
        changes.append(lambda: torch.utils.swap_tensors(x, x.clone()))
        return _shows(_of_tensor, x, changes)


@functools.cache
def _works(test: Callable[[], bool]) -> bool:
    try:
        return sys.implementation.name == "cpython" and test()
    except Exception:
        return False


def spans_of(x: object) -> list[Span]:
    """They are valid while it lives. There are none if this Python or this torch hides them."""
    if isinstance(x, dict):
        return _of_dict(x) if _works(_works_for_dicts) else []
    if isinstance(x, Tensor):
        return _of_tensor(x) if x.ndim <= 5 and _works(_works_for_tensors) else []
    return _of_instance(x) if _works(_works_for_instances) else []


def has_version(x: object) -> bool:
    """Whether `version_of` tells its changes. That is slower than its words."""
    return isinstance(x, dict) and _works(_dicts_have_versions)


class Fingerprint:
    def __init__(self, spans: list[Span]) -> None:
        self._spans = np.array(spans, np.uint64).reshape(-1, 2)
        self._words = np.empty(int(self._spans[:, 1].sum()), np.uint64)
        arguments = address(self._spans), len(spans), address(self._words)
        runtime().mmm_copy_spans(*arguments)
        self.holds: Callable[[], int] = functools.partial(runtime().mmm_spans_equal, *arguments)
