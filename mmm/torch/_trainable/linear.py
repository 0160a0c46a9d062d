"""A Linear that skips the zeros of its input.

It keeps no state beyond torch.nn.Linear's: the weight is read in place on every call, so no way
of changing it can leave a stale copy.
"""

import torch
from torch import Tensor, nn

from ..._operands.arrays import addressable, view_of_tensor
from ..._operands.operand import Epilogue, Operand, Product
from ..._run.product import multiply
from .._host import host_policy, is_plain_eager, is_plain_tensor, needs_aten

# With fewer tokens, or fewer multiply-adds, reading the weight is all the cost there is.
FEWEST_TOKENS = 8
FEWEST_TERMS = 1 << 23


def _fits(x: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    return (
        all(t.dtype == x.dtype and t.is_cpu for t in (x, weight, bias) if t is not None)
        and weight.dtype in (torch.float32, torch.float64)
        and weight.ndim == 2
        and x.shape[-1:] == weight.shape[1:]
        and (bias is None or bias.shape == weight.shape[:1])
    )


def is_readable(x: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """Whether these are plain CPU tensors in eager mode. `weight` is (outputs, inputs)."""
    tensors = [t for t in (x, weight, bias) if t is not None]
    return (
        is_plain_eager()
        and all(is_plain_tensor(t, may_train=True) for t in tensors)
        and _fits(x, weight, bias)
    )


def is_large(x: Tensor, weight: Tensor) -> bool:
    entries = x.numel()
    return entries >= FEWEST_TOKENS * weight.shape[-1] and entries * len(weight) >= FEWEST_TERMS


def as_product(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Product:
    a, b = view_of_tensor(x).reshape(-1, x.shape[-1]), view_of_tensor(weight).T
    epilogue = Epilogue(None if bias is None else view_of_tensor(bias.contiguous()))
    return Product(
        Operand(addressable(a, a.dtype)), Operand(addressable(b, a.dtype)), None, epilogue
    )


@torch.jit.unused
def sparse_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor | None:
    """None if torch should do it."""
    tensors = [t for t in (x, weight, bias) if t is not None]
    if compiling := torch.compiler.is_compiling():
        plain = all(type(t) in (Tensor, nn.Parameter) for t in tensors)
        if (
            needs_aten()
            or torch.is_autocast_enabled("cpu")
            or not plain
            or not _fits(x, weight, bias)
        ):
            return None
    elif type(x) is not Tensor or not is_readable(x, weight, bias):
        return None
    if not is_large(x, weight):
        return None
    if compiling or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
        product: Tensor = torch.ops.mmm.matmul(x, weight.T, None, None, None)
        return product if bias is None else product.add_(bias)
    # The operator's own product, with the bias added as it is written.
    y, declined = x.new_empty((*x.shape[:-1], len(weight))), []
    c, policy = view_of_tensor(y).reshape(-1, len(weight)), host_policy(x.element_size())
    multiply(as_product(x, weight, bias), c, policy, dense=lambda: declined.append(True))
    return None if declined else y


class Linear(nn.Linear):
    """`torch.nn.Linear`, faster when most of its input is zero.

    With gradients on, or compiled, it is `mmm.torch.matmul`. Other devices and dtypes, exported
    graphs, and inputs that are small or dense go through torch's own code.
    """

    def forward(self, input: Tensor) -> Tensor:
        weight, bias = self.weight, self.bias  # once: a parametrization computes them
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            result = sparse_linear(input, weight, bias)
            if result is not None:
                return result
        return nn.functional.linear(input, weight, bias)

    def _get_name(self) -> str:
        return f"mmm.torch.{type(self).__name__}" if type(self) is Linear else super()._get_name()  # type: ignore[no-untyped-call]
