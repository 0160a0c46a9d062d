"""`mmm.torch.matmul`: checks its arguments, and calls the operator."""

from typing import Any

import torch
from torch import Tensor
from torch._library.custom_ops import CustomOpDef

from ..._operands.masks import (
    BlockMask,
    Positive,
    Threshold,
    TopK,
    as_booleans,
    block_grid,
    broadcasts,
)
from .._host import needs_aten
from . import product


def _top(x: Tensor, k: int) -> Tensor:
    order = x.abs().argsort(dim=-1, descending=True, stable=True)
    return x.isnan().scatter(-1, order[..., :k], True)


def _blocks(mask: BlockMask, x: Tensor, name: str, owner: str) -> Tensor:
    keep = torch.tensor(mask.keep.copy()).expand(block_grid(mask, tuple(x.shape), name, owner))
    for axis, size in enumerate(mask.block_shape, -len(mask.block_shape)):
        keep = keep.index_select(axis, torch.arange(x.shape[axis]) // size)
    return keep


def _as_tensor(mask: Any, x: Tensor, name: str, owner: str) -> Tensor | None:
    """Booleans, which the derivative then holds fixed."""
    if mask is None:
        return None
    x = x.detach()
    if isinstance(mask, Positive):
        return ~(x <= 0)
    if isinstance(mask, Threshold):
        return ~(x.abs() <= mask.t)
    if isinstance(mask, TopK):
        return _top(x, mask.k)
    if isinstance(mask, BlockMask):
        return _blocks(mask, x, name, owner)
    if isinstance(mask, type):
        raise TypeError(f"{name} is the class {mask.__name__}; pass {mask.__name__}(...) instead")
    keep = mask(x) if callable(mask) else mask
    if not isinstance(keep, Tensor) or not (
        keep.dtype == torch.bool or torch.compiler.is_compiling()
    ):
        keep = torch.from_numpy(as_booleans(keep, name).copy())
    if keep.device != x.device:
        raise TypeError(f"{name} is on {keep.device}; pass {name}.cpu()")
    if not broadcasts(tuple(keep.shape), tuple(x.shape)):
        raise ValueError(
            f"{name} has shape {tuple(keep.shape)}, which does not broadcast to {owner}'s "
            f"{tuple(x.shape)}; shape (columns,) picks columns and (rows, 1) picks rows"
        )
    return keep.bool()


def _as_autocast_would(x: Tensor) -> Tensor:
    casts = x.is_cpu and x.is_floating_point() and x.dtype != torch.float64
    return x.to(torch.get_autocast_dtype("cpu")) if casts else x


class _Matmul(CustomOpDef):
    """`torch.matmul` on the CPU that skips zeros and masked-out entries, forwards and backwards.

    A mask is a tensor that broadcasts to its operand, or any mask of `mmm.matmul`. Gradients are
    those of `(a * a_mask) @ (b * b_mask)` with the masks held fixed.
    """

    def __call__(self, a: Tensor, b: Tensor, *, a_mask: Any = None, b_mask: Any = None) -> Tensor:
        for x, name in ((a, "a"), (b, "b")):
            if not isinstance(x, Tensor):
                raise TypeError(
                    f"{name} must be a tensor, not {type(x).__name__}; mmm.matmul takes arrays"
                )
            if x.device.type not in ("cpu", "meta") or x.layout != torch.strided:
                raise TypeError(
                    f"{name} must be a dense tensor on the CPU; pass {name}.cpu().to_dense()"
                )
        a_mask, b_mask = _as_tensor(a_mask, a, "a_mask", "a"), _as_tensor(b_mask, b, "b_mask", "b")
        if torch.is_autocast_enabled("cpu"):
            a, b = map(_as_autocast_would, (a, b))
        if needs_aten():
            return product.masked(a, a_mask) @ product.masked(b, b_mask)
        result: Tensor = torch.ops.mmm.matmul(a, b, a_mask, b_mask, None)
        return result

    def __reduce__(self) -> str:
        return "matmul"


matmul = _Matmul("mmm", "matmul", product.SCHEMA, product.multiply)
matmul.register_kernel("cpu", product.multiply)
matmul.register_fake(product.fake)
matmul.register_autograd(product.backward, setup_context=product.save)
vars(matmul).update(__doc__=_Matmul.__doc__, __wrapped__=matmul.__call__)  # for help and inspect
