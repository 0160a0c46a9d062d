"""What a frozen weight and all its views share: the stored values, and the source that they follow.

A store has a source if its values also lie in a plain tensor that others can write to: a parameter
that it is tied to, or a copy that it has lent. The source then rules. A write goes to both, and the
store is filled again before its next use if the source may have changed.

A box of a stack is one of a tall matrix, in which the matrices, as shown, lie one under another.
"""

import sys
import weakref
from collections.abc import Hashable, Iterable

import numpy as np
import torch
from torch import Tensor, nn

from ..._api.pickles import checked_bits
from ..._native.abi import SCALE_RUN
from ..._native.memory import Array
from ..._native.storages import Storage
from ..._operands import convert
from ..._operands.arrays import as_stored
from ..._operands.storage import as_numbers
from ..._operands.weights import Keeps, Weights
from .narrowing import (
    Box,
    allocated,
    as_weights,
    check_stored,
    narrow_into,
    narrowed,
    own_storage,
    parts_of,
    widened,
)
from .watched import as_normal, stamp_of, watch

WHOLE = (slice(0, None), slice(0, None))  # boxes here are of the matrix as the layer shows it
WRITTEN = "what was written to a weight after freeze"

_OWN_REFERENCES = 2  # to a storage: its tensor's, and that of the object through which it is asked


def _keeps_columns(own: Weights, by_depth: Array) -> bool:
    """Whether planes keep their columns' scales, and so what is not written keeps its value.
    They do unless most of the matrix changes."""
    if by_depth.shape != own.values.shape:
        return True
    grid, old = convert.glance(own)
    new = as_numbers(by_depth[np.ix_(*grid)])
    return bool(2 * np.count_nonzero((new == old) & (new != 0)) > np.count_nonzero(new))


class Store:
    source: Tensor | None = None
    is_lent = False

    def __init__(self, stored: Tensor, scales: Tensor | None, transposed: bool) -> None:
        """`stored` is (inputs, outputs), or a stack of such. They are shown so, or transposed."""
        self.storage, self.transposed = check_stored(stored, scales), transposed
        self.is_real = type(stored) in (Tensor, nn.Parameter) and stored.is_cpu  # and not traced
        self.stored, self.scales = stored.contiguous(), scales
        if scales is not None:
            self.scales = scales.contiguous()
        *stack, k, n = stored.shape
        self.shape = (*stack, n, k) if transposed else (*stack, k, n)
        self._followed: Hashable = None
        if self.is_real:
            self.stored = as_normal(self.stored)
            self.layout = sys.intern(f"{self.storage.name}{tuple(stored.shape)}")  # a cheap key
            self.storage = checked_bits(
                as_weights(self.stored, self.scales).storage, "frozen layer"
            )
            self._look()
            if not Store.find(self.stored, self.scales):
                vars(self.stored.untyped_storage())["mmm_store"] = weakref.ref(self)

    @classmethod
    def of(cls, values: Tensor, storage: Storage, transposed: bool, name: str) -> "Store":
        array = as_stored(Tensor.detach(values), name)[0]
        made = narrowed(
            array.swapaxes(-1, -2) if transposed else array, values.dtype, storage, name
        )
        return cls(*made, transposed)

    @staticmethod
    def find(stored: Tensor, scales: Tensor | None) -> "Store | None":
        """The one that holds these tensors, which are all that a compiled graph has."""
        reference = vars(stored.untyped_storage()).get("mmm_store")
        store: Store | None = reference and reference()
        return store if store and store.stored is stored and store.scales is scales else None

    def in_storage(self, storage: Storage, dtype: torch.dtype, name: str) -> "Store":
        """Another, of the values as `dtype` has them."""
        made = allocated(tuple(self.stored.shape), storage)
        for new, old in zip(as_weights(*made).matrices(), self.current().matrices(), strict=True):
            values = convert.widened(old)
            if dtype not in (torch.float32, self.stored.dtype):
                rounded = narrowed(values, torch.float32, own_storage(dtype), name)
                values = as_weights(*rounded).values
            narrow_into(new, values, dtype, name)
        return Store(*made, self.transposed)

    def set_bits(self, bits: float) -> None:
        as_weights(self.stored, self.scales).set_bits(bits)
        self.storage = self.storage._replace(bits=bits)

    # The values, for the kernels.

    def current(self) -> Weights:
        """Up to date, and lying at `addresses`."""
        if self.source is not None:
            self.follow()
        stored, scales = self.stored, self.scales
        addresses = stored.data_ptr(), 0 if scales is None else scales.data_ptr()
        state = (addresses, stored._version) if self._is_pruned else addresses
        if state != self._state:
            keeps = Keeps.LISTS if self._is_pruned and self._is_private() else Keeps.NOTHING
            self._weights, self.addresses = as_weights(stored, scales, keeps), addresses
            self._state: Hashable = state if keeps or not self._is_pruned else None
        return self._weights

    def _is_private(self) -> bool:
        """Whether no other tensor or process could write to it unseen."""
        memory = self.stored.untyped_storage()
        references = torch._C._storage_Use_Count(memory._cdata)
        return not memory.is_shared() and references <= _OWN_REFERENCES

    def _look(self) -> None:
        weights = as_weights(self.stored, self.scales)
        is_matrix = weights.values.size > 0 and not self.is_stack
        self._is_pruned = is_matrix and convert.is_pruned(weights)
        self._state = None

    # The values, for torch.

    @property
    def is_stack(self) -> bool:
        return len(self.shape) == 3

    def matrices_in(self, box: Box) -> tuple[range, Box]:
        """The numbers of those that a box meets, and a box that holds its part of each."""
        if box is WHOLE or not self.is_stack:
            return range(self.shape[0] if self.is_stack else 1), box
        (rows, cols), height = box, self.shape[1]
        met = range(rows.start // height, (rows.stop - 1) // height + 1)
        top = met.start * height
        own = slice(rows.start - top, rows.stop - top) if len(met) == 1 else slice(0, height)
        return met, (own, cols)

    def aligned(self, box: Box) -> Box:
        """Grown to the runs that share a scale, and to all rows if it meets several matrices."""
        met, part = self.matrices_in(box)
        (rows, cols), height = self._aligned_in_matrix(part), self.shape[-2]
        return slice(met[0] * height + rows.start, met[-1] * height + min(rows.stop, height)), cols

    def _aligned_in_matrix(self, box: Box) -> Box:
        depths, outputs = self._by_depth(box)
        if self.scales is not None:
            stop = outputs.stop and outputs.stop + -outputs.stop % SCALE_RUN
            outputs = slice(outputs.start - outputs.start % SCALE_RUN, stop)
        return self._by_depth((depths, outputs))

    def _by_depth(self, box: Box) -> Box:
        return (box[1], box[0]) if self.transposed else box

    def read(self, dtype: torch.dtype, box: Box = WHOLE) -> Tensor:
        """Of an aligned box. It is a view of the stored entries if they have that dtype."""
        self.follow()
        return self._read_stored(dtype, box)

    def _read_stored(self, dtype: torch.dtype, box: Box) -> Tensor:
        if self.stored.dtype == dtype:
            self._state = None  # whoever gets the view may write to it
        stored, scales, (met, part) = self.stored.detach(), self.scales, self.matrices_in(box)
        sides = [(stored, scales)]
        if self.is_stack and box is not WHOLE:
            sides = [(stored[i], None if scales is None else scales[i]) for i in met]
        parts = [widened(*x, dtype, None if box is WHOLE else self._by_depth(part)) for x in sides]
        parts = [x.mT if self.transposed else x for x in parts]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _of_source(self, box: Box) -> Tensor:
        assert self.source is not None
        source = Tensor.detach(self.source)
        return source if box is WHOLE else source.flatten(0, -2)[box]

    def read_exactly(self, dtype: torch.dtype, box: Box = WHOLE) -> Tensor:
        """What a write starts from: the source's values, which are not rounded."""
        if self.source is None:
            return self.read(dtype, box)
        return self._of_source(box).to(dtype)

    def write(self, values: Tensor, box: Box = WHOLE) -> None:
        """Into an aligned box. If the storage cannot hold them, nothing changes."""
        if not self.is_real:
            raise RuntimeError("a traced graph cannot write to a weight; do that before freeze")
        if box is not WHOLE:
            self.follow()
        self._fill(values, box)
        if self.source is not None:
            own = values if self.tied is not None else self._read_stored(values.dtype, box)
            self._of_source(box)[...] = own
            torch.autograd.graph.increment_version(self.source)  # not done below autograd
            self._followed = stamp_of(self.source)

    def _with_unchanged(self, values: Tensor, box: Box) -> Tensor:
        """An entry that is written back as 16 bits showed it keeps all its bits, or int8 would
        drift."""
        if self.tied is not None or values.dtype in (torch.float32, self.stored.dtype):
            return values
        old = self._read_stored(torch.float32, box)
        return torch.where(values == old.to(values.dtype), old, values)

    def _fill(self, values: Tensor, box: Box) -> None:
        array = as_stored(self._with_unchanged(values, box), WRITTEN)[0]
        (met, part), whole = self.matrices_in(box), as_weights(self.stored, self.scales)
        part, in_planes, changes = self._by_depth(part), self.storage.in_planes, []
        for number, shown in zip(met, array.reshape(len(met), -1, array.shape[-1]), strict=True):
            own = whole.at(number) if self.is_stack else whole
            by_depth = shown.T if self.transposed else shown
            targets = parts_of(own.values, own.scales, in_planes, part)
            columns = targets.columns if in_planes and _keeps_columns(own, by_depth) else None
            new = as_weights(*narrowed(by_depth, values.dtype, self.storage, WRITTEN, columns))
            changes.append((own, targets, parts_of(new.values, new.scales, in_planes)))
        for own, targets, given in changes:  # now that none can be refused
            self._copy_changed(targets, given)
            if in_planes:  # the box may be part of a row
                own.planes.within(part[0], WHOLE[1]).measure_rows()
        self._look()

    def _copy_changed(self, targets: Iterable[Array | None], sources: Iterable[Array]) -> None:
        for target, given in zip(targets, sources, strict=True):
            if target is None:
                continue
            bits = np.dtype(f"u{target.itemsize}")
            if not np.array_equal(target.view(bits), given.view(bits)):
                target[...] = given
                torch.autograd.graph.increment_version(self.stored)

    # The source.

    @property
    def tied(self) -> nn.Parameter | None:
        return self.source if isinstance(self.source, nn.Parameter) else None

    def tie(self, parameter: nn.Parameter) -> None:
        """To the one that it was made from."""
        watch(parameter)
        self.source, self._followed = parameter, stamp_of(parameter)

    def follow(self) -> None:
        source = self.source
        if source is None or (stamp := stamp_of(source)) == self._followed:
            return
        if source.shape != self.shape or not source.is_cpu:
            raise RuntimeError(
                f"the parameter that a frozen layer is tied to has become {tuple(source.shape)}, "
                f"on the {source.device.type} device; give it to that layer and call freeze again"
            )
        self._fill(Tensor.detach(source), WHOLE)
        self._followed = stamp

    def doubt(self) -> None:
        """Have the source read again, whether or not it seems changed."""
        self._followed = None

    def lend(self, dtype: torch.dtype) -> Tensor:
        """A contiguous tensor of the values, whose memory stays where it is."""
        if self.source is None:
            with torch.inference_mode(False):
                self.source = self.read(dtype).clone(memory_format=torch.contiguous_format)
        source = Tensor.detach(self.source)
        if source.dtype != dtype or source.storage_offset() or not source.is_contiguous():
            raise RuntimeError("this weight has no memory to show; ask for that before freeze")
        self.is_lent = True
        return source

    def let_go(self) -> None:
        """Of a copy that it has lent."""
        self.follow()
        self.source, self.is_lent = self.tied, False
