"""The lists of frozen weights that are mostly zeros, kept while nothing else can write to them."""

import weakref

import torch
from torch import Tensor

from .._operands.arrays import view_of_tensor
from .._operands.operand import Kept
from .._operands.snapshot import is_pruned

# By the id of each such stored tensor: what is kept, and for which state of it.
pruned: dict[int, tuple[tuple[int, int], Kept] | None] = {}
_OWN_REFERENCES = 2  # to a storage: its tensor's, and that of the object through which it is asked


def look_at(stored: Tensor) -> None:
    """For whoever makes or fills one."""
    real = type(stored) is Tensor and stored.is_cpu and not stored.is_inference()
    if real and id(stored) not in pruned and is_pruned(view_of_tensor(stored)):
        pruned[id(stored)] = None
        weakref.finalize(stored, pruned.pop, id(stored), None)


def forget(stored: Tensor) -> None:
    """For whoever hands out a view of it."""
    if id(stored) in pruned:
        pruned[id(stored)] = None


def kept_of(stored: Tensor) -> Kept | None:
    """Of one that is in `pruned`."""
    state, known = (stored.data_ptr(), stored._version), pruned[id(stored)]
    if known is None or known[0] != state:
        storage = stored.untyped_storage()
        if storage.is_shared() or torch._C._storage_Use_Count(storage._cdata) > _OWN_REFERENCES:
            return None
        known = pruned[id(stored)] = state, Kept(wide_forms=False)
    return known[1]
