"""Does any of torch's operations on frozen weights: as a view, a write or a read."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .._host import was_called_by_tracer
from .window import Window

if TYPE_CHECKING:
    from .weight import FrozenWeight

aten = torch.ops.aten
# These take any strides as fast, and their results do not show them.
_PRODUCTS = (aten.mm, aten.addmm, aten.bmm, aten.mv, aten.addmv, aten.matmul, aten.linear)
_READ_NO_VALUE = (aten.zeros_like, aten.new_empty, aten.new_zeros)


def _view(x: "FrozenWeight", func: Any, args: Any, kwargs: Any) -> Any:
    """torch works out the view's strides, on a tensor that has none of the values."""
    twin = torch.empty(x._store.shape, dtype=x.dtype, device="meta")
    found = func(twin.as_strided(*x._window) if x._window else twin, *args, **kwargs)
    if any(view.dtype != x.dtype or view.is_neg() for view in tree_leaves(found)):
        x._store.doubt()
        return func(x._lend(), *args, **kwargs)
    return tree_map_only(Tensor, lambda view: x._alias(Window.of(view)), found)


def _reshape_in_place(x: "FrozenWeight", func: Any, args: Any, kwargs: Any) -> "FrozenWeight":
    if func is aten.set_.source_Tensor:
        x.data = args[0]
    elif func.overloadpacket in (aten.set_, aten.resize_, aten.resize_as_):
        raise RuntimeError(f"a frozen weight has no memory for {func}; do that before freeze")
    else:
        x._become(x._store, x.dtype, _view(x, func, args, kwargs)._window)
    return x


def _read(x: "FrozenWeight", func: Any) -> Tensor:
    if func.overloadpacket in _READ_NO_VALUE:
        return x._laid_out(x.stored.new_empty(x.shape, dtype=x.dtype))
    return x.plain() if func.overloadpacket in _PRODUCTS else x._laid_out(x.plain())


def _written(func: Any, args: Any, kwargs: Any) -> list[Any]:
    arguments = func._schema.arguments
    given = dict(zip((x.name for x in arguments), args, strict=False)) | kwargs
    return tree_leaves(
        [given.get(x.name) for x in arguments if x.alias_info and x.alias_info.is_write]
    )


def dispatch(kind: type["FrozenWeight"], func: Any, args: Any, kwargs: Any) -> Any:
    if was_called_by_tracer():  # which keeps the operands, and later reads their memory
        tree_map_only(kind, kind._lend, (args, kwargs))
    if args and isinstance(first := args[0], kind):
        if func is aten.detach.default:
            return first._alias(first._window)
        if func.is_view and first._store.is_real:
            parts = func.decompose(*args, **kwargs)  # in inference mode, reshape comes whole
            return _view(first, func, args[1:], kwargs) if parts is NotImplemented else parts
        if torch.Tag.inplace_view in func.tags:
            return _reshape_in_place(first, func, args[1:], kwargs)
        if func is aten.empty_like.default:  # as for to_empty: a storage may not hold garbage
            func = aten.zeros_like.default
    written = [x for x in _written(func, args, kwargs) if isinstance(x, Tensor)]
    edits = {id(x): (x, x._to_edit()) for x in written if isinstance(x, kind)}
    plain_args, plain_kwargs = tree_map_only(
        kind, lambda x: edits[id(x)][1] if id(x) in edits else _read(x, func), (args, kwargs)
    )
    result = func(*plain_args, **plain_kwargs)
    if func.name().startswith("aten::_foreach"):  # which leaves that to operations that we now hide
        torch.autograd.graph.increment_version([x for x in written if not x.is_inference()])
    for target, values in edits.values():
        if values.shape != target.shape:
            raise RuntimeError(f"{func} would resize a frozen weight; do that before freeze")
        target.assign(values)
    targets = {id(values): target for target, values in edits.values()}
    return tree_map_only(Tensor, lambda x: targets.get(id(x), x), result) if edits else result
