"""Finds all the Python state that a module's code can reach, and puts it under a Watch.

It walks from the module through modules, containers and functions. Of any other object, and of a
function's globals, it follows what some function on the way has named. The libraries' code is
trusted to keep no state elsewhere; any other code must reach only what can be
watched, and call nothing that has an effect or reads the world.
"""

import collections
import dis
import enum
import functools
import logging
import sys
import types
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._frozen.weight import FrozenWeight
from ..._model.mixtures import OWN_PARTS
from ..reasons import LIBRARIES, Declined, is_library
from .hooks import HOOK_DICTS, is_capturing_hook
from .watch import Watch

_CONSTANTS = (
    *(type(None), bool, int, float, complex, str, bytes, range, slice, type(Ellipsis), enum.Enum),
    *(torch.dtype, torch.device, torch.finfo, np.generic, np.ufunc, np.dtype),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, types.WrapperDescriptorType),
    *(types.MethodDescriptorType, types.ClassMethodDescriptorType),
)
_PURE_MODULES = {
    *("abc", "builtins", "cmath", "collections", "contextlib", "copy", "dataclasses", "enum"),
    *("functools", "itertools", "math", "operator", "types", "typing", "argparse"),
}
_KNOWN = {*_PURE_MODULES, *LIBRARIES}
_IMPURE_BUILTINS = {"print", "open", "input", "eval", "exec", "globals", "breakpoint", "__import__"}
_CONTAINERS = (dict, tuple, frozenset, list, set, collections.deque)
_IN_C = (types.BuiltinFunctionType, types.WrapperDescriptorType)
_ALWAYS_RUN = ("forward", "__call__", "__getattr__", "__getattribute__", "__getitem__", "__iter__")
# The libraries' code whose globals are followed, since users patch them.
_MODEL_CODE = (
    *("transformers.models.", "transformers.activations", "transformers.masking_utils"),
    *("transformers.integrations.sdpa_attention", "torch.nn.modules.", "peft.tuners."),
)
_LOADER = "transformers.core_model_loading"  # a model keeps its renamings, which only saving reads
_BOOKKEEPING = frozenset(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}


def _class_and_dict(x: object) -> list[Any]:
    return [x.__class__, vars(x)]


def _tensor_state(x: Tensor) -> list[Any]:
    return [type(x), x.dtype, x.shape, x.stride(), x.data_ptr()]


def _frozen_state(x: FrozenWeight) -> list[Any]:
    return [x.dtype, x._store, x._runs_as, x._store.source, x._store._is_pruned]


def _function_state(x: types.FunctionType) -> list[Any]:
    return [x.__code__, x.__defaults__, x.__kwdefaults__]


def _cell_contents(cell: types.CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _default_dtype(_: object) -> list[Any]:
    return [torch.get_default_dtype()]


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> frozenset[str]:
    """With strings, which `getattr` may take."""
    names = {*code.co_names, *(x for x in code.co_consts if type(x) is str and x.isidentifier())}
    return frozenset(names.union(*(_names_in(x) for x in _inner(code))))


def _inner(code: types.CodeType) -> list[types.CodeType]:
    return [x for x in code.co_consts if isinstance(x, types.CodeType)]


@functools.lru_cache(maxsize=4096)
def _operands(code: types.CodeType, suffix: str) -> frozenset[str]:
    own = {x.argval for x in dis.get_instructions(code) if x.opname.endswith(suffix)}
    return frozenset(own.union(*(_operands(x, suffix) for x in _inner(code))))


def _package(module: object) -> str:
    return str(module).partition(".")[0].lstrip("_")


class Reach:
    """Raises Declined at what cannot be watched. The watch then covers what was met before that."""

    def __init__(self, root: nn.Module, watch: Watch) -> None:
        self.watch, self._root = watch, root
        self.tensors: dict[int, Tensor] = {}
        self.has_capturing_hooks = False
        self.has_users_code = False
        self._seen: dict[tuple[int, Hashable], object] = {}
        self._names = {*_ALWAYS_RUN, *OWN_PARTS}
        self._waiting: dict[str, list[tuple[Any, bool]]] = collections.defaultdict(list)
        self._work: list[tuple[Any, bool]] = []

    def walk(self, *roots: object) -> None:
        self._follow(roots, strictly=False)
        self.watch.add(_default_dtype, None)
        while self._work:
            x, strictly = self._work.pop()
            if not isinstance(x, _CONSTANTS) and self._is_new(x, strictly):
                self._visit(x, strictly)
        for tensor in self.tensors.values() if self.has_users_code else ():
            self.watch.add_dict(vars(tensor))

    def _is_new(self, x: object, way: Hashable) -> bool:
        is_new = (id(x), way) not in self._seen
        self._seen[id(x), way] = x
        return is_new

    def _follow(self, things: Iterable[object], strictly: bool) -> None:
        """`strictly`, if a user's code may use them."""
        self._work += [(x, strictly) for x in things]

    def _follow_if_named(self, members: Mapping[str, Any], strictly: bool) -> None:
        for name, x in members.items():
            if name in self._names:
                self._work.append((x, strictly))
            elif not isinstance(x, _CONSTANTS):
                self._waiting[name].append((x, strictly))

    def _learn(self, names: Iterable[str]) -> None:
        for name in sorted(set(names) - self._names):  # so that a reason is always the same
            self._names.add(name)
            self._work += self._waiting.pop(name, ())

    def _visit(self, x: Any, strictly: bool) -> None:
        if isinstance(x, Tensor):
            self._tensor(x)
        elif isinstance(x, nn.Module):
            self._module(x)
        elif isinstance(x, types.FunctionType):
            self._function(x)
        elif isinstance(x, type):
            self._class(x)
        elif isinstance(x, types.ModuleType):
            self._attributes_of(x, frozenset(self._names), strictly)
        elif isinstance(x, _CONTAINERS):
            self._container(x, strictly)
        elif isinstance(x, types.MethodType | staticmethod | classmethod):
            self._follow([x.__func__, getattr(x, "__self__", None)], strictly)
        elif isinstance(x, property):
            self._follow([x.fget, x.fset], strictly)
        elif isinstance(x, functools.partial):
            self._follow([x.func, x.args, x.keywords], strictly)
        elif isinstance(x, types.BuiltinFunctionType):
            self._builtin(x, strictly)
        else:
            self._object(x, strictly)

    def _container(self, x: Any, strictly: bool) -> None:
        if isinstance(x, dict):
            self.watch.add_dict(x)
        elif not isinstance(x, tuple | frozenset):
            self.watch.add(list, x)
        self._follow(x.values() if isinstance(x, dict) else x, strictly)
        if _package(type(x).__module__) not in _KNOWN and hasattr(x, "__dict__"):
            self._object(x, strictly)

    def _tensor(self, x: Tensor) -> None:
        self.tensors[id(x)] = x
        if isinstance(x, FrozenWeight):
            self.watch.add(_frozen_state, x, [x, vars(x), vars(x._store)])
            self._follow([x.stored, x.scales], False)
        elif x.layout != torch.strided or x.is_nested or nn.parameter.is_lazy(x):
            raise Declined("it has a tensor that is not a plain dense one")
        else:
            self.watch.add(_tensor_state, x, [x])

    def _module(self, module: nn.Module) -> None:
        own = vars(module)
        if module is self._root:
            self.watch.add_weakly(_class_and_dict, module)
        else:
            self.watch.add(_class_and_dict, module, [module])
        # The root's own hooks, and whatever wraps its forward, run outside the replay.
        hook_dicts = [] if module is self._root else [own[name] for name in HOOK_DICTS]
        for mapping in (own, *hook_dicts):
            self.watch.add_dict(mapping)
        if hooks := [hook for mapping in hook_dicts for hook in mapping.values()]:
            if not all(map(is_capturing_hook, hooks)):
                raise Declined(f"a {type(module).__name__} inside it has a hook")
            self.has_capturing_hooks = True
        names = own.keys() - _BOOKKEEPING - ({"forward"} if module is self._root else set())
        self._attributes(module, {name: own[name] for name in sorted(names)})

    def _attributes(self, owner: object, members: Mapping[str, Any]) -> None:
        """Code may make up a name, so whatever is easy to watch is followed without one."""
        plain = (Tensor, dict, list, tuple, set, types.FunctionType)
        self._follow([type(owner), *(x for x in members.values() if isinstance(x, plain))], True)
        self._follow_if_named(members, True)
        self._learn(x for x in members.values() if type(x) is str)

    def _class(self, kind: type) -> None:
        self.watch.add_class(kind)
        for own in kind.__mro__:
            if _package(own.__module__) in _PURE_MODULES or not self._is_new(own, "members"):
                continue
            members = dict(vars(own))
            self._check_package(own.__module__, own.__name__)
            is_compiled = any(isinstance(members.get(x), _IN_C) for x in ("__new__", "__call__"))
            if _package(own.__module__) not in LIBRARIES and is_compiled:
                raise Declined(f"its Python uses a {own.__name__}, whose state cannot be watched")
            self._follow_if_named(members, True)

    def _function(self, function: types.FunctionType) -> None:
        namespace, code = function.__globals__, function.__code__
        home, is_users = str(namespace.get("__name__")), not is_library(namespace)
        if is_users and _package(home) in _PURE_MODULES:
            is_users = False
        elif is_users:
            self._check_package(home, function.__name__)
            self.has_users_code = True
            self.watch.add(_function_state, function)
            self._follow([function.__defaults__, function.__kwdefaults__, vars(function)], True)
            for name in _operands(code, "IMPORT_NAME"):
                self._check_package(name, name)
                if name in sys.modules:
                    self._attributes_of(sys.modules[name], _names_in(code), True)
                self.watch.add_entries(sys.modules, frozenset([name]))
        for cell in function.__closure__ or ():
            if is_users:
                self.watch.add(_cell_contents, cell)
            self._follow(_cell_contents(cell), is_users)
        if is_users or (home.startswith(_MODEL_CODE) and home != nn.Module.__module__):
            self._learn(_names_in(code))
            names = _operands(code, "_GLOBAL")
            self.watch.add_entries(namespace, names)
            if is_users and (impure := names & _IMPURE_BUILTINS - namespace.keys()):
                raise Declined(f"its Python calls {min(impure)}")
            for x in (namespace[name] for name in sorted(names) if name in namespace):
                if isinstance(x, types.ModuleType):
                    self._attributes_of(x, _names_in(code), is_users)
                else:
                    self._work.append((x, is_users))

    def _attributes_of(
        self, module: types.ModuleType, names: frozenset[str], strictly: bool
    ) -> None:
        """As far as one function names them, as in `torch.nn.functional.silu`."""
        package = _package(module.__name__)
        is_users = package not in _KNOWN
        if package in _PURE_MODULES or (is_users and not strictly):
            return
        if self._is_new(module, (names, strictly)):
            self._check_package(module.__name__, module.__name__)
            own = vars(module)
            found = frozenset(names & own.keys())
            self.watch.add_entries(own, names if is_users else found)  # some appear on first use
            for x in (own[name] for name in sorted(found)):
                if isinstance(x, types.ModuleType):
                    self._attributes_of(x, names, is_users)
                elif is_users or isinstance(x, types.FunctionType):
                    self._work.append((x, is_users))

    def _builtin(self, x: Any, strictly: bool) -> None:
        owner = x.__self__
        if owner is not None and not isinstance(owner, types.ModuleType) and not x.__module__:
            self._follow([owner], strictly)
        elif strictly and (x.__name__ in _IMPURE_BUILTINS or _package(x.__module__) not in _KNOWN):
            raise Declined(f"its Python calls {x.__name__}")

    def _object(self, x: Any, strictly: bool) -> None:
        kind, package = type(x), _package(type(x).__module__)
        is_trusted = package in ("torch", "typing") or kind.__module__ == _LOADER
        if package == "transformers" and isinstance(x, Mapping):  # a registry, as of attention
            for own in (*vars(x).values(), *vars(kind).values()):
                if isinstance(own, dict):
                    self.watch.add_dict(own)
                    self._follow_if_named(own, False)
        elif package == "mmm":
            self._follow([getattr(x, "own", None)], True)  # the forward behind a block's stand-in
        elif is_trusted or not (strictly or callable(x)):
            return
        elif isinstance(x, logging.Logger) and not self._names & {"debug", "info", "warning"}:
            return  # which transformers gives a `warning_once`
        elif not hasattr(x, "__dict__") or (hasattr(kind, "__slots__") and kind.__slots__):
            if strictly:
                raise Declined(f"its Python uses a {kind.__name__}, whose state cannot be watched")
        elif strictly or package not in sys.stdlib_module_names:
            self.watch.add(_class_and_dict, x, [x])
            self.watch.add_dict(vars(x))
            self._attributes(x, vars(x))

    @staticmethod
    def _check_package(module: str, name: str) -> None:
        if _package(module) in sys.stdlib_module_names and _package(module) not in _PURE_MODULES:
            raise Declined(f"its Python uses {name}, which may have an effect or read the world")
