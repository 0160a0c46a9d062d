"""The operator behind frozen experts: each token meets the matrices that were picked for it."""

from typing import Any

import torch
from torch import Tensor
from torch._decomp import register_decomposition

from ..._native.abi import Mask
from ..._operands.arrays import view_of_tensor
from ..._operands.gathered import Gathered
from ..._operands.lower import Lowered
from ..._operands.operand import Operand
from ..._plan.problem import FEW_ROWS
from ..._run.gathered import multiply_gathered
from .._host import LIBRARY, host_policy
from .linear import MOST_THRESHOLD_TOKENS, Loose
from .narrowing import ACTIVATION_DTYPES, widened
from .store import Store


def _check(x: Tensor, index: Tensor, bias: Tensor | None, shape: tuple[int, ...]) -> None:
    experts, k, n = shape
    if index.ndim != 2 or index.dtype != torch.int64:
        raise RuntimeError(f"top_k_index has shape {tuple(index.shape)}; it must be (tokens, top)")
    if x.dtype not in ACTIVATION_DTYPES or x.shape not in ((len(index), k), (*index.shape, k)):
        raise RuntimeError(
            f"input has shape {tuple(x.shape)} and dtype {x.dtype}; for this top_k_index, frozen "
            f"experts of {k} inputs take ({len(index)}, {k}) in float32, float16 or bfloat16"
        )
    if bias is not None and (bias.shape != (experts, n) or bias.dtype not in ACTIVATION_DTYPES):
        raise RuntimeError(f"bias must have shape {experts, n}, in float32, float16 or bfloat16")


def _operator(
    x: Tensor,
    index: Tensor,
    stored: Tensor,
    scales: Tensor | None,
    bias: Tensor | None,
    threshold: float,
    backward: bool,
) -> Tensor:
    weights = (Store.find(stored, scales) or Loose(stored, scales)).current()
    stack = weights.values.swapaxes(1, 2) if backward else weights.values
    _check(x, index, bias, stack.shape)
    (experts, k, n), tokens = stack.shape, len(index)
    y = x.new_empty((*index.shape, n), dtype=torch.float32)
    if not y.numel():
        return y.to(x.dtype)
    cuts = threshold and tokens <= MOST_THRESHOLD_TOKENS
    gathered = Gathered(
        Operand(
            view_of_tensor(x.contiguous()).reshape(-1, k),
            Lowered(Mask.THRESHOLD, value=threshold) if cuts else None,
        ),
        stack,
        weights,
        view_of_tensor(index.contiguous()).reshape(-1),
        tokens <= FEW_ROWS,
        None if bias is None else view_of_tensor(bias.contiguous()),
    )
    if not multiply_gathered(gathered, view_of_tensor(y).reshape(-1, n), host_policy(4)):
        raise IndexError(f"each entry of top_k_index must be at least 0 and under {experts}")
    return y.to(x.dtype)


def _fake(x: Tensor, index: Tensor, stored: Tensor, *rest: object) -> Tensor:
    return x.new_empty((*index.shape, stored.shape[1 if rest[-1] else 2]))


# x has a row for each token, or for each pick. With `backward`, it meets the transposed matrices.
LIBRARY.define(
    "gathered(Tensor x, Tensor index, Tensor stored, Tensor? scales, Tensor? bias, "
    "float threshold, bool backward) -> Tensor"
)
LIBRARY.impl("gathered", _operator, "CPU")
torch.library.register_fake("mmm::gathered", _fake, lib=LIBRARY)


def _cut_small(values: Tensor, x: Tensor, threshold: float) -> Tensor:
    if threshold and x.shape[0] <= MOST_THRESHOLD_TOKENS:
        return values.masked_fill(x.float().abs() <= threshold, 0)
    return values


def in_torch(
    x: Tensor, index: Tensor, by_depth: Tensor, bias: Tensor | None, threshold: float
) -> Tensor:
    """In operations that any tracer has. It copies a matrix for each pick."""
    rows = _cut_small(x, x, threshold).float()
    rows = rows[:, None, None] if x.ndim == 2 else rows[:, :, None]
    y = (rows @ by_depth[index].float()).squeeze(2)
    return (y if bias is None else y + bias[index]).to(x.dtype)


@register_decomposition(torch.ops.mmm.gathered.default)  # for an exporter that lacks it
def _in_aten(
    x: Tensor,
    index: Tensor,
    stored: Tensor,
    scales: Tensor | None,
    bias: Tensor | None,
    threshold: float,
    backward: bool,
) -> Tensor:
    values = widened(stored, scales, torch.float32)
    return in_torch(x, index, values.mT if backward else values, bias, threshold)


class GatheredWithGradients(torch.autograd.Function):
    """For the input and the bias."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        index: Tensor,
        stored: Tensor,
        scales: Tensor | None,
        bias: Tensor | None,
        threshold: float,
        backward: bool,
    ) -> Any:
        ctx.save_for_backward(x if threshold else None, index, stored, scales)
        ctx.threshold, ctx.is_backward, ctx.is_by_token = threshold, backward, x.ndim == 2
        return torch.ops.mmm.gathered(x, index, stored, scales, bias, threshold, backward)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (x, index, stored, scales), of_x, of_bias = ctx.saved_tensors, None, None
        wide = upstream.float()
        if ctx.needs_input_grad[0]:
            of_x = multiply(wide, index, stored, scales, None, 0.0, not ctx.is_backward)
            of_x = (of_x.sum(1) if ctx.is_by_token else of_x).to(upstream.dtype)
            of_x = _cut_small(of_x, x, ctx.threshold)
        if ctx.needs_input_grad[4]:
            of_bias = wide.new_zeros(len(stored), wide.shape[-1])
            of_bias = of_bias.index_add(0, index.reshape(-1), wide.flatten(0, 1))
        return of_x, None, None, None, of_bias, None, None


def multiply(
    x: Tensor,
    index: Tensor,
    stored: Tensor,
    scales: Tensor | None,
    bias: Tensor | None,
    threshold: float,
    backward: bool = False,
) -> Tensor:
    """The operator, with gradients if any are due."""
    is_due = x.requires_grad or (bias is not None and bias.requires_grad)
    is_due = is_due and torch.is_grad_enabled()
    run: Any = GatheredWithGradients.apply if is_due else torch.ops.mmm.gathered
    y: Tensor = run(x, index, stored, scales, bias, threshold, backward)
    return y
