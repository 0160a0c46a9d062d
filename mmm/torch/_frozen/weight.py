"""The weight of a frozen layer: a tensor with no memory of its own, over a Store.

a read            gets plain values, laid out as the tensor says that they are
a view            is another FrozenWeight, over the same store
a write           is done on plain values, which are then stored, or refused as a whole
a new `.data`     is a new store, and earlier views keep the old one
its memory        is the stored entries if they are the values, and else a copy: read-only for
                  numpy, refused to DLPack, and lent to whoever takes an address
"""

import copy
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..._api import pickles
from .dispatch import dispatch
from .narrowing import Box, can_freeze, own_storage
from .store import WRITTEN, Store
from .window import Window

FIRST_VERSION = 2  # of the pickled form, counted with that of a Prepared


def _caller() -> str:
    """The module that called the method that asks."""
    return str(sys._getframe(2).f_globals.get("__name__"))


class FrozenWeight(Tensor):
    """The weight of a frozen layer. It has the shape, dtype and values of a plain one, and widens
    them for any operation. A write to it, or to a view of it, is rounded and stored.

    Attributes:
        stored: The entries in their storage, as (inputs, outputs), or for experts as (experts,
            inputs, outputs). In int4x2 they are packed.
        scales: Of an int8 or int4x2 storage, and else None.
        transposed: Whether the weight is (outputs, inputs), as in `torch.nn.Linear`.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    stored: Tensor
    scales: Tensor | None
    transposed: bool
    _store: Store
    _window: Window | None  # None if it is the whole matrix
    _runs_as: bool | None  # `transposed`, if the kernels can multiply by it

    def __new__(
        cls,
        version: Any,
        stored: Any = None,
        scales: Tensor | None = None,
        dtype: Any = None,
        transposed: Any = None,
        *,
        requires_grad: bool = False,
    ) -> Any:
        if isinstance(version, Tensor):  # tools that move a parameter call its class like this
            return nn.Parameter(version, requires_grad or bool(stored))
        pickles.check_version({"version": version}, "frozen layer")
        store = Store.find(stored, scales)
        if store is None or store.transposed != transposed:
            store = Store(stored, scales, transposed)
        return cls._parameter(store, dtype)

    def __init__(self, *_: object, **__: object) -> None:
        pass

    @classmethod
    def _over(cls, store: Store, dtype: torch.dtype, window: Window | None) -> "FrozenWeight":
        whole = Window.whole(store.shape)
        shape, strides, offset = window or whole
        tensor: FrozenWeight = Tensor._make_wrapper_subclass(
            cls, shape, strides, offset, dtype=dtype, device=store.stored.device, storage_size=0
        )
        window = None if window == whole else window
        runs = window is None and store.stored.is_cpu
        vars(tensor).update(
            stored=store.stored,
            scales=store.scales,
            transposed=store.transposed,
            _store=store,
            _window=window,
            _runs_as=store.transposed if runs else None,
        )
        if store.is_lent and store.source is not None and store.source.dtype == dtype:
            tensor._lend()
        elif store.is_real:  # or C++ that skips the dispatcher would read at address 0
            torch._C._set_throw_on_mutable_data_ptr(tensor)
        return tensor

    @classmethod
    def _parameter(cls, store: Store, dtype: torch.dtype) -> "FrozenWeight":
        with torch.inference_mode(False):
            weight = cls._over(store, dtype, None)
        weight._is_param = True
        return weight

    def _alias(self, window: Window | None) -> "FrozenWeight":
        with torch.inference_mode(self.is_inference()):
            return self._over(self._store, self.dtype, window)

    def _become(self, store: Store, dtype: torch.dtype, window: Window | None = None) -> None:
        """In place, for all layers that share it."""
        with torch.inference_mode(self.is_inference()):
            other = self._over(store, dtype, window)
            Tensor.data.__set__(self, other)  # type: ignore[attr-defined]
        vars(self).update(vars(other))

    # Reads.

    def plain(self) -> Tensor:
        """Its values as an ordinary tensor, which may be a view of `stored`."""
        return self._picked(self._store.read)

    def _box(self, window: Window) -> Box:
        return self._store.aligned(window.box(self._store.shape[-1]))

    def _picked(self, read: Callable[..., Tensor]) -> Tensor:
        window, width = self._window, self._store.shape[-1]
        if window is None:
            return read(self.dtype)
        if not self.numel():
            return self.stored.new_empty(self.shape, dtype=self.dtype)
        values = read(self.dtype, box := self._box(window))
        return window.within(values.contiguous() if window.wraps(width) else values, box, width)

    def _laid_out(self, values: Tensor, *, copy: bool = False) -> Tensor:
        """With their dimensions in the order of this tensor's strides."""
        order = sorted(range(self.ndim), key=self.stride, reverse=True)
        ordered = values.permute(order)
        ordered = ordered.clone(memory_format=torch.contiguous_format) if copy else ordered
        return ordered.contiguous().permute([order.index(axis) for axis in range(self.ndim)])

    def tolist(self) -> Any:
        return self.plain().tolist()

    def __format__(self, format_spec: str) -> str:
        return format(self.plain(), format_spec)

    def __repr__(self, *, tensor_contents: object = None) -> str:  # type: ignore[override]
        return f"FrozenWeight in {self._store.storage.label}, of\n{self.plain()!r}"

    # Writes.

    def assign(self, values: Tensor) -> None:
        """Store these values, or raise `ValueError` if the storage cannot hold them."""
        window, store, width = self._window, self._store, self._store.shape[-1]
        values = values.detach().to("cpu", self.dtype).expand(self.shape)
        if window is None:
            store.write(values.clone() if isinstance(values, FrozenWeight) else values)
        elif self.numel():
            around = store.read_exactly(self.dtype, box := self._box(window))
            around = around.clone(memory_format=torch.contiguous_format)
            window.within(around, box, width).copy_(values)
            store.write(around, box)

    def _to_edit(self) -> Tensor:
        return self._laid_out(self._picked(self._store.read_exactly), copy=True)

    def _edit(self, method: str, *arguments: Any) -> "FrozenWeight":
        plain = tree_map_only(FrozenWeight, FrozenWeight.plain, arguments)
        self.assign(getattr(self._to_edit(), method)(*plain))
        return self

    def apply_(self, function: Any) -> "FrozenWeight":
        return self._edit("apply_", function)

    def map_(self, other: Tensor, function: Any) -> "FrozenWeight":
        return self._edit("map_", other, function)

    def map2_(self, x: Tensor, y: Tensor, function: Any) -> "FrozenWeight":
        return self._edit("map2_", x, y, function)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "data":
            self._set_data(value)
        elif name == "requires_grad":
            self.requires_grad_(value)
        else:
            super().__setattr__(name, value)

    def requires_grad_(self, requires_grad: bool = True) -> "FrozenWeight":
        Tensor.requires_grad_(self, requires_grad)
        if isinstance(self, nn.Parameter) and self._store.tied is not None:
            self._store.tied.requires_grad_(requires_grad)
        return self

    def _set_data(self, new: Tensor) -> None:
        store = self._store
        if not isinstance(new, Tensor):
            raise TypeError(f"data must be a tensor, not {type(new).__name__}")
        tied = store.tied if isinstance(self, nn.Parameter) else None
        if isinstance(new, FrozenWeight):
            alike = tied is None and new._store.storage == store.storage
            if new._runs_as is self.transposed and (alike or new._store is store):
                return self._become(new._store, new.dtype)
            new = new._to_edit()
        if tied is not None and self._window is None:
            tied.data = new
        elif self._window is None and can_freeze(new, self.ndim):
            self._become(self._store_for(new), new.dtype)
        else:
            self._thaw(new)

    def _store_for(self, new: Tensor) -> Store:
        """A storage that was the weight's dtype follows the dtype."""
        follows = self.stored.dtype == self.dtype
        storage = own_storage(new.dtype) if follows else self._store.storage
        return Store.of(new, storage, self.transposed, WRITTEN)

    def _thaw(self, values: Tensor) -> None:
        """Become a plain tensor, for values that no storage holds."""
        plain, grad = values.detach(), self.grad
        plain = nn.Parameter(plain, self.requires_grad) if isinstance(self, nn.Parameter) else plain
        try:
            torch.utils.swap_tensors(self, plain)
        except RuntimeError as error:
            raise RuntimeError(
                f"a frozen weight that is in use cannot become {tuple(values.shape)} of "
                f"{values.dtype} on the {values.device.type} device; do that before freeze"
            ) from error
        if grad is not None and grad.shape == values.shape:
            self.grad = grad.to(values)

    # Its memory.

    def _is_stored_as_shown(self) -> bool:
        """Whether `plain` is a view of the stored entries, and those are all that there is."""
        store, window = self._store, self._window
        if window and self.numel():
            wraps = self.transposed and window.wraps(store.shape[-1])
            if wraps or len(store.matrices_in(self._box(window))[0]) > 1:
                return False
        return self.stored.dtype == self.dtype and store.source is None

    def numpy(self, *, force: bool = False) -> Any:
        array = self.plain().numpy(force=force)
        if not self._is_stored_as_shown():
            array.flags.writeable = False
        return array

    def __dlpack__(self, **options: Any) -> Any:
        if not (self._is_stored_as_shown() or options.get("copy")):
            raise BufferError(
                "after freeze this weight's values lie in no memory that DLPack could share; "
                "pass its clone()"
            )
        return self.plain().__dlpack__(**options)

    def _lend(self) -> Tensor:
        """Its storage is then a real one."""
        memory = self._store.lend(self.dtype)
        torch._functionalize_unsafe_set(self, memory)
        return memory.as_strided(self.shape, self.stride(), self.storage_offset())

    def _lend_to_user(self) -> None:
        if self._store.is_real:
            self._lend()
            self._store.doubt()

    def data_ptr(self) -> int:
        if _caller().startswith("torch._dynamo"):  # which only wants its alignment
            return 0
        self._lend_to_user()
        return Tensor.data_ptr(self)

    def untyped_storage(self) -> Any:
        # torch's tracers only tell tensors apart by it, and must not double the memory.
        if not _caller().startswith("torch."):
            self._lend_to_user()
        return Tensor.untyped_storage(self)

    def storage(self) -> Any:
        self._lend_to_user()
        return Tensor.storage(self)  # type: ignore[no-untyped-call]

    def share_memory_(self) -> "FrozenWeight":
        for tensor in (self.stored, self.scales, self._store.tied):
            if tensor is not None:
                tensor.share_memory_()
        return self

    def is_shared(self) -> bool:
        return bool(self.stored.is_shared())

    # What torch calls.

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return dispatch(cls, func, args, kwargs or {})

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._window:
            return self._as_plain().__reduce_ex__(protocol)
        self._store.follow()
        version = max(FIRST_VERSION, pickles.version_of(self._store.storage, self.ndim))
        return FrozenWeight, (version, self.stored, self.scales, self.dtype, self.transposed)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        if self._window:
            return self._as_plain()
        make, arguments = self.__reduce_ex__(None)
        twin: Tensor = make(*copy.deepcopy(arguments, memo))
        twin._is_param = isinstance(self, nn.Parameter)
        return twin.requires_grad_(self.requires_grad)

    def _as_plain(self) -> Tensor:
        values = self._laid_out(self.plain(), copy=True)
        return (
            nn.Parameter(values, self.requires_grad) if isinstance(self, nn.Parameter) else values
        )

    # These two let torch.compile see through it.

    def __tensor_flatten__(self) -> tuple[list[str], Any]:
        names = ["stored"] if self.scales is None else ["stored", "scales"]
        return names, (self.dtype, self.transposed, self._window)

    @staticmethod
    def __tensor_unflatten__(inner: dict[str, Tensor], rest: Any, *_: object) -> "FrozenWeight":
        dtype, transposed = rest[:2]
        window = rest[2] if len(rest) > 2 else None  # a graph from an earlier release has none
        tensors = (inner["stored"], inner.get("scales"))
        store = Store.find(*tensors) if type(tensors[0]) is Tensor else None
        return FrozenWeight._over(store or Store(*tensors, transposed), dtype, window)
