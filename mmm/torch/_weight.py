"""The weight of a frozen layer: a tensor to the rest of PyTorch, stored by depth and narrow."""

import copy
import sys
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .._api import pickles
from .._native.abi import SCALE_RUN
from .._native.memory import Array
from .._operands.arrays import as_stored, view_of_tensor
from .._operands.operand import Kept
from .._operands.snapshot import Snapshot, store
from .._operands.storage import INT8, Scales, scales_shape
from ._host import host_policy
from ._pages import use_huge_pages
from ._pruned import forget, look_at

VERSION = 2  # of the pickled form, counted with that of a Prepared
ACTIVATION_DTYPES = (torch.float32, torch.float16, torch.bfloat16)


def stored_view(stored: Tensor, scales: Tensor | None) -> tuple[Array, Scales | None]:
    if scales is None:
        return view_of_tensor(stored), None
    return view_of_tensor(stored).view(INT8), Scales(view_of_tensor(scales), stored.shape[1])


def layout_key(stored: Tensor, scales: Tensor | None) -> tuple[Hashable, ...]:
    return stored.shape, stored.dtype, None if scales is None else (scales.shape, scales.dtype)


def check_stored(stored: Tensor, scales: Tensor | None) -> None:
    if scales is None:
        fits = stored.dtype in ACTIVATION_DTYPES
    else:
        expected = (torch.int8, torch.bfloat16, scales_shape(tuple(stored.shape)))
        fits = (stored.dtype, scales.dtype, scales.shape) == expected
    if stored.ndim != 2 or not fits:
        raise ValueError("this frozen weight is damaged; freeze the model's own weights again")


def narrowed(by_depth: Tensor, storage: torch.dtype, name: str) -> tuple[Tensor, Tensor | None]:
    """The stored values, and for int8 their scales. `by_depth` is (inputs, outputs)."""
    values, _ = as_stored(by_depth, name)
    with torch.inference_mode(False):
        stored = torch.empty(values.shape, dtype=storage, device="cpu")
        shape = scales_shape(values.shape)
        scales = stored.new_empty(shape, dtype=torch.bfloat16) if storage == torch.int8 else None
    use_huge_pages(stored)
    store(Snapshot(*stored_view(stored, scales), Kept()), values, None, host_policy(4), name)
    return stored, scales


def widened(stored: Tensor, scales: Tensor | None, dtype: torch.dtype) -> Tensor:
    """By depth. It is `stored` itself if that has the dtype."""
    if scales is None:
        return stored.to(dtype)
    factors = scales.float().repeat_interleave(SCALE_RUN, 1)[:, : stored.shape[1]]
    return (stored * factors).to(dtype)


class FrozenWeight(Tensor):
    """Has the shape, dtype and values of a layer's weight, and widens them for any operation.

    Writing to it as a whole, or by index, stores the new values. Writing to a view of it does so
    only if its storage is its dtype.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    stored: Tensor  # (inputs, outputs)
    scales: Tensor | None
    layout_key: str
    transposed: bool  # as in torch.nn.Linear

    def __new__(
        cls,
        version: int,
        stored: Tensor,
        scales: Tensor | None,
        dtype: torch.dtype,
        transposed: bool,
    ) -> "FrozenWeight":
        pickles.check_version({"version": version}, "frozen layer")
        check_stored(stored, scales)
        shape = stored.shape[::-1] if transposed else stored.shape
        weight: FrozenWeight = Tensor._make_wrapper_subclass(
            cls, shape, dtype=dtype, device=stored.device
        )
        weight.stored, weight.scales = (
            stored.contiguous(),
            None if scales is None else scales.contiguous(),
        )
        weight.transposed = transposed
        weight.layout_key = sys.intern(
            repr(layout_key(stored, scales))
        )  # cheap to hash and compare
        weight._is_param = True
        look_at(weight.stored)
        return weight

    def __init__(self, *_: object) -> None:
        """All is done in __new__."""

    def plain(self) -> Tensor:
        values = widened(self.stored, self.scales, self.dtype)
        if values is self.stored and not torch.compiler.is_compiling():
            forget(self.stored)
            values = values.detach()  # which counts as a reference to the storage
        return values.T if self.transposed else values

    def assign(self, values: Tensor) -> None:
        new = narrowed(values.T if self.transposed else values, self.stored.dtype, "the weight")
        for own, tensor in zip((self.stored, self.scales), new, strict=True):
            if own is not None and tensor is not None:
                own.copy_(tensor)
        forget(self.stored)
        look_at(self.stored)

    def _like(self, stored: Tensor, scales: Tensor | None) -> "FrozenWeight":
        return FrozenWeight(VERSION, stored, scales, self.dtype, self.transposed)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if func is torch.ops.aten.detach.default:
            with torch.inference_mode(args[0].is_inference()):
                return args[0]._like(args[0].stored, args[0].scales)
        plain_args, plain_kwargs = tree_map_only(cls, cls.plain, (args, kwargs or {}))
        if func.is_view:  # of a tensor with the strides that this one shows
            plain_args = (_as_shown(plain_args[0], func), *plain_args[1:])
        result = func(*plain_args, **plain_kwargs)
        for index, argument in enumerate(func._schema.arguments):
            if argument.alias_info and argument.alias_info.is_write:
                key: Any = index if index < len(args) else argument.name
                given, used = (args, plain_args) if key == index else (kwargs, plain_kwargs)
                for target, values in zip(
                    tree_leaves(given[key]), tree_leaves(used[key]), strict=True
                ):
                    if isinstance(target, cls):
                        target.assign(values)
                        result = target if result is values else result
        return result

    def __setitem__(self, index: Any, value: Any) -> None:
        values = self.plain().clone()
        values[index] = value
        self.assign(values)

    def numpy(self, *, force: bool = False) -> Any:
        return self.plain().numpy(force=force)

    def tolist(self) -> Any:
        return self.plain().tolist()

    def __repr__(self, *, tensor_contents: object = None) -> str:  # type: ignore[override]
        return f"FrozenWeight in {self.stored.dtype}, of\n{self.plain()!r}"

    def __reduce_ex__(self, protocol: Any) -> Any:
        return FrozenWeight, (VERSION, self.stored, self.scales, self.dtype, self.transposed)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FrozenWeight":
        return self._like(*copy.deepcopy((self.stored, self.scales), memo))

    # These two let torch.compile see through it.

    def __tensor_flatten__(self) -> tuple[list[str], Any]:
        return ["stored", "scales"][: 1 + (self.scales is not None)], (self.dtype, self.transposed)

    @staticmethod
    def __tensor_unflatten__(inner: dict[str, Tensor], rest: Any, *_: object) -> "FrozenWeight":
        return FrozenWeight(VERSION, inner["stored"], inner.get("scales"), *rest)


def _as_shown(values: Tensor, func: Any) -> Tensor:
    aten = torch.ops.aten
    return values.contiguous() if func.overloadpacket in (aten.view, aten.as_strided) else values
