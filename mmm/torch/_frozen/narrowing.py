"""From a tensor's values to a storage, and back.

Narrowing uses none of torch's operations. Those start OpenMP's threads, and a process that has
them hangs in its first product after a fork.
"""

import numpy as np
import torch
from torch import Tensor

from ..._native.abi import SCALE_RUN
from ..._native.memory import Array
from ..._native.storages import BY_NAME, FLOAT32, NARROW, STORAGES, Storage
from ..._operands.arrays import view_of_tensor
from ..._operands.convert import store
from ..._operands.storage import as_numbers
from ..._operands.weights import Keeps, Weights
from ..._settings.policy import resolve
from .pages import use_huge_pages

ACTIVATION_DTYPES = (torch.float32, torch.float16, torch.bfloat16)
LAYER_STORAGES = {
    getattr(torch, x.name): x for x in STORAGES if x.dtype == FLOAT32 or x.dtype in NARROW
}
MOST_ROUNDING = 2**-8  # the share by which a storage may raise the largest magnitude


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def own_storage(dtype: torch.dtype) -> Storage:
    return BY_NAME[dtype_name(dtype)]


def holds_exactly(storage: Storage, dtype: torch.dtype) -> bool:
    return storage.name in (dtype_name(dtype), "float32")


def can_freeze(weight: Tensor) -> bool:
    dense = weight.is_cpu and weight.layout == torch.strided and not weight.is_nested
    return dense and weight.dtype in ACTIVATION_DTYPES and weight.ndim == 2 and weight.numel() > 0


def check_stored(stored: Tensor, scales: Tensor | None) -> Storage:
    storage = LAYER_STORAGES.get(stored.dtype)
    if storage and stored.ndim == 2:
        shape = storage.scales_shape(tuple(stored.shape))
        found = None if scales is None else (scales.dtype, tuple(scales.shape), scales.device)
        if found == (shape and (torch.bfloat16, shape, stored.device)):
            return storage
    raise ValueError("this frozen weight is damaged; freeze the model's own weights again")


def as_weights(stored: Tensor, scales: Tensor | None, keeps: Keeps = Keeps.NOTHING) -> Weights:
    """In these tensors' own memory, for as long as that does not move."""
    values = view_of_tensor(stored).view(check_stored(stored, scales).dtype)
    return Weights(values, None if scales is None else view_of_tensor(scales), keeps)


def largest(values: Array) -> float:
    """Magnitude, or NaN. Magnitudes order as their bits do, and numpy is slow on 16-bit floats."""
    signed, unsigned = (values.view(f"{kind}{values.itemsize}") for kind in "iu")
    bits = max(int(signed.max()), int(unsigned.max()) & np.iinfo(signed.dtype).max)
    return float(as_numbers(np.array(bits, unsigned.dtype).view(values.dtype)))


def narrowed(
    by_depth: Array, dtype: torch.dtype, storage: Storage, name: str
) -> tuple[Tensor, Tensor | None]:
    """The stored entries and their scales, of (inputs, outputs) values that are read as `dtype`."""
    if dtype != torch.float32 and not holds_exactly(storage, dtype):
        most = torch.finfo(dtype).max  # past which they must not be rounded
        if (limit := most * (1 - MOST_ROUNDING)) < largest(by_depth) < np.inf:
            by_depth = as_numbers(by_depth).clip(-limit, limit)
    with torch.inference_mode(False):
        stored = torch.empty(by_depth.shape, dtype=getattr(torch, storage.name), device="cpu")
        shape = storage.scales_shape(by_depth.shape)
        scales = None if shape is None else stored.new_empty(shape, dtype=torch.bfloat16)
    use_huge_pages(stored)
    policy = resolve(FLOAT32.itemsize)
    policy = policy.replace(threads=min(policy.threads, torch.get_num_threads()))
    store(as_weights(stored, scales), by_depth, None, policy, name)
    return stored, scales


def widened(stored: Tensor, scales: Tensor | None, dtype: torch.dtype) -> Tensor:
    """By depth, in operations that torch can trace. It is `stored` itself if that has the dtype."""
    if scales is None:
        return stored.to(dtype)
    factors = scales.float().repeat_interleave(SCALE_RUN, 1)[:, : stored.shape[1]]
    return (stored * factors).to(dtype)
