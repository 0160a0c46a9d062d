"""From a tensor's values to a storage, and back.

Narrowing uses none of torch's operations. Those start OpenMP's threads, and a process that has
them hangs in its first product after a fork.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._native.abi import SCALE_RUN
from ..._native.memory import Array
from ..._native.storages import BY_NAME, FLOAT32, NARROW, STORAGES, Storage
from ..._operands.arrays import view_of_tensor
from ..._operands.convert import store
from ..._operands.planes import Planes
from ..._operands.storage import as_numbers
from ..._operands.weights import Keeps, Weights
from ..._settings.policy import resolve
from .pages import use_huge_pages

Box = tuple[slice, slice]  # of a matrix

ACTIVATION_DTYPES = (torch.float32, torch.float16, torch.bfloat16)
LAYER_STORAGES = {
    getattr(torch, x.torch_name): x for x in STORAGES if x.dtype == FLOAT32 or x.dtype in NARROW
}
MOST_ROUNDING = 2**-8  # the share by which a storage may raise the largest magnitude


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def own_storage(dtype: torch.dtype) -> Storage:
    return BY_NAME[dtype_name(dtype)]


def holds_exactly(storage: Storage, dtype: torch.dtype) -> bool:
    return storage.name in (dtype_name(dtype), "float32")


def can_freeze(weight: Tensor, ndim: int = 2) -> bool:
    dense = weight.is_cpu and weight.layout == torch.strided and not weight.is_nested
    return (
        dense and weight.dtype in ACTIVATION_DTYPES and weight.ndim == ndim and weight.numel() > 0
    )


def check_stored(stored: Tensor, scales: Tensor | None) -> Storage:
    storage = LAYER_STORAGES.get(stored.dtype)
    if storage and stored.ndim in (2, 3):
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


def allocated(shape: tuple[int, ...], storage: Storage) -> tuple[Tensor, Tensor | None]:
    """Room for the stored entries and their scales."""
    with torch.inference_mode(False):
        stored = torch.empty(shape, dtype=getattr(torch, storage.torch_name), device="cpu")
        own = storage.scales_shape(shape)
        scales = None if own is None else stored.new_empty(own, dtype=torch.bfloat16)
    use_huge_pages(stored)
    if storage.bits is not None:
        as_weights(stored, scales).set_bits(storage.bits)
    return stored, scales


def narrow_into(
    target: Weights, by_depth: Array, dtype: torch.dtype, name: str, columns: Array | None = None
) -> None:
    """A matrix of (inputs, outputs), whose values are read as `dtype`."""
    if dtype != torch.float32 and not holds_exactly(target.storage, dtype):
        most = torch.finfo(dtype).max  # past which they must not be rounded
        if (limit := most * (1 - MOST_ROUNDING)) < largest(by_depth) < np.inf:
            by_depth = as_numbers(by_depth).clip(-limit, limit)
    policy = resolve(FLOAT32.itemsize)
    policy = policy.replace(threads=min(policy.threads, torch.get_num_threads()))
    store(target, by_depth, None, policy, name, columns)


def narrowed(
    by_depth: Array, dtype: torch.dtype, storage: Storage, name: str, columns: Array | None = None
) -> tuple[Tensor, Tensor | None]:
    """The stored entries and their scales, of a matrix or a stack."""
    made = allocated(by_depth.shape, storage)
    matrices = by_depth if by_depth.ndim == 3 else [by_depth]
    for target, matrix in zip(as_weights(*made).matrices(), matrices, strict=True):
        narrow_into(target, matrix, dtype, name, columns)
    return made


def parts_of(stored: Any, scales: Any, in_planes: bool, box: Box | None = None) -> Any:
    """Views of all that holds a box of (inputs, outputs) that is aligned to the scales' runs."""
    if box is None:
        return Planes.of(stored, scales) if in_planes else (stored, scales)
    depths, outputs = box
    runs = slice(outputs.start // SCALE_RUN, outputs.stop and -(-outputs.stop // SCALE_RUN))
    if in_planes:
        return Planes.of(stored, scales).within(depths, runs)
    return stored[box], None if scales is None else scales[depths, runs]


def _digits(plane: Tensor) -> Tensor:
    """Each plus 8, in arithmetic that any exporter has."""
    lower, upper = plane[..., 0::2].to(torch.int16), plane[..., 1::2].to(torch.int16)
    return torch.cat([lower % 16, lower // 16, upper % 16, (upper // 16 + 8) % 16], 2).flatten(1)


def _levels(planes: Planes) -> Tensor:
    whole = _digits(planes.high) * 16 + _digits(planes.low)
    return torch.cat([whole, (planes.rest.to(torch.int16) + 128) % 256], 1) - 136


def widened(
    stored: Tensor, scales: Tensor | None, dtype: torch.dtype, box: Box | None = None
) -> Tensor:
    """By depth, in operations that torch can trace. A view of `stored`, if that has the dtype."""

    def spread(of_runs: Tensor, width: int) -> Tensor:
        return of_runs.float().repeat_interleave(SCALE_RUN, 1)[:, :width]

    if stored.ndim == 3 and scales is not None:
        return torch.stack([widened(*own, dtype) for own in zip(stored, scales, strict=True)])
    parts = parts_of(stored, scales, LAYER_STORAGES[stored.dtype].in_planes, box)
    if isinstance(parts, Planes):
        factors: Tensor = spread(parts.scales, len(parts.columns)) * parts.columns.float()
        return (_levels(parts) * factors + 0.0).to(dtype)  # which is no -0
    stored, scales = parts
    assert isinstance(stored, Tensor)
    return (stored if scales is None else stored * spread(scales, stored.shape[1])).to(dtype)
