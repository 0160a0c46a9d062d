"""The operator `mmm::matmul`, and its derivative, which is made of the same operator."""

from typing import Any

import torch
from torch import Tensor

from ..._operands.arrays import view_of_tensor
from ..._operands.request import make_request
from ..._run import stacks
from .._host import host_policy

SCHEMA = (
    "(Tensor a, Tensor b, Tensor? a_mask=None, Tensor? b_mask=None, Tensor? out_mask=None)"
    " -> Tensor"
)
DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def masked(x: Tensor, mask: Tensor | None) -> Tensor:
    return x if mask is None else torch.where(mask, x, 0)


def multiply(
    a: Tensor,
    b: Tensor,
    a_mask: Tensor | None = None,
    b_mask: Tensor | None = None,
    out_mask: Tensor | None = None,
) -> Tensor:
    """Dense input goes to torch's own BLAS, since numpy's would bring threads of its own."""
    if a.dtype != b.dtype or a.dtype not in DTYPES:
        raise TypeError(f"a is {a.dtype} and b is {b.dtype}; convert both to one of {DTYPES}")
    masks = (a_mask, b_mask, out_mask)
    request = make_request(a, b, *(None if x is None else view_of_tensor(x) for x in masks))
    policy, declined = host_policy(request.dtype.itemsize), list[bool]()
    c = a.new_empty(request.shape, dtype=torch.promote_types(a.dtype, torch.float32))
    target = view_of_tensor(c).reshape(request.stack_shape)
    if c.dtype == a.dtype:
        stacks.run(request, target, policy, dense=lambda: declined.append(True))
        if not declined:
            return c
        with torch.autocast("cpu", enabled=False):
            dense = masked(masked(a, a_mask) @ masked(b, b_mask), out_mask)
        if not dense.sum().isnan():  # which may come of a zero that was multiplied
            return dense.contiguous()
    stacks.run(request, target, policy.replace(use_blas=False))
    return c.to(a.dtype)


def fake(a: Tensor, b: Tensor, *masks: object, **named: object) -> Tensor:
    return a.new_empty(torch.matmul(a, b).shape)


def save(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _transposed(*tensors: Tensor | None) -> list[Any]:
    return [x if x is None else x.mT for x in tensors]


def _gradient_of_left(upstream: Any, a: Tensor, b: Any, masks: list[Any]) -> Tensor:
    """For matrices or stacks. It is laid out as `a` is, which spares autograd a copy."""
    a_mask, b_mask, out_mask = masks
    if a.ndim == 2 < upstream.ndim:  # the stack's products add up to one deep product
        upstream, out_mask, b, b_mask = (
            x if x is None else x.movedim(-2, 0).flatten(1) for x in (upstream, out_mask, b, b_mask)
        )
    operator = torch.ops.mmm.matmul
    if a.stride(-2) == 1 != a.stride(-1):
        upstream, out_mask, a_mask = _transposed(upstream, out_mask, a_mask)
        gradient: Tensor = operator(b, upstream, b_mask, out_mask, a_mask).mT
    else:
        b, b_mask = _transposed(b, b_mask)
        gradient = operator(upstream, b, out_mask, b_mask, a_mask)
    return gradient.sum_to_size(a.shape)


def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
    a, b, *given = ctx.saved_tensors
    shapes = a.shape, b.shape
    tensors: list[Any] = [a, b, upstream]
    masks: list[Any] = [
        m if m is None else m.expand(x.shape) for m, x in zip(given, tensors, strict=True)
    ]
    # Vectors become matrices: a column on the right, and a row on the left.
    for side, axis in ((1, -1), (0, -2)):
        for group in (tensors, masks) if len(shapes[side]) == 1 else ():
            for index in (side, 2):
                if group[index] is not None:
                    group[index] = group[index].unsqueeze(axis)
    (a, b, upstream), of_a, of_b = tensors, None, None
    if ctx.needs_input_grad[0]:
        of_a = _gradient_of_left(upstream, a, b, masks).reshape(shapes[0])
    if ctx.needs_input_grad[1]:
        turned = _transposed(masks[1], masks[0], masks[2])
        of_b = _gradient_of_left(upstream.mT, b.mT, a.mT, turned).mT.reshape(shapes[1])
    return of_a, of_b, None, None, None
