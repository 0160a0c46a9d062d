"""A Linear that skips the zeros of its input.

It keeps no state beyond torch.nn.Linear's: the weight is read in place on every call, so no way
of changing it can leave a stale copy.
"""

import torch
from torch import Tensor, nn

from .._arrays import addressable, view_of_tensor
from .._context import Context
from .._operand import Operand
from .._plan.route import Route, route
from .._run.product import follow, is_long_sum
from .._run.scans import Finish
from ._host import host_context, is_plain_eager, is_plain_tensor

# With fewer tokens, or fewer multiply-adds, reading the weight is all the cost there is.
FEWEST_TOKENS = 8
FEWEST_TERMS = 1 << 23


def is_readable(x: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """Whether this is plain CPU inference. `weight` is (outputs, inputs)."""
    return (
        is_plain_eager()
        and all(
            is_plain_tensor(t) and t.dtype == x.dtype for t in (x, weight, bias) if t is not None
        )
        and weight.dtype in (torch.float32, torch.float64)
        and weight.ndim == 2
        and x.shape[-1:] == weight.shape[1:]
        and (bias is None or bias.shape == weight.shape[:1])
    )


def is_large(x: Tensor, weight: Tensor) -> bool:
    entries = x.numel()
    return entries >= FEWEST_TOKENS * weight.shape[-1] and entries * len(weight) >= FEWEST_TERMS


def find_route(x: Tensor, weight: Tensor) -> tuple[Route, Context] | None:
    """How mmm would multiply, or None where a dense product is best."""
    a, b = view_of_tensor(x).reshape(-1, x.shape[-1]), view_of_tensor(weight).T
    if is_long_sum(len(b), a.itemsize):
        return None
    context = host_context(a.itemsize)
    operands = Operand(addressable(a, a.dtype)), Operand(addressable(b, a.dtype))
    way = route(*operands, None, "auto", context)
    return None if way.parts and way.parts[0].choice.kernel is None else (way, context)


@torch.jit.unused
def sparse_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor | None:
    """None if torch should do it."""
    if torch.compiler.is_compiling() or type(x) is not Tensor or not is_plain_eager():
        return None
    if x.is_nested or not is_large(x, weight) or not is_readable(x, weight, bias):
        return None
    found = find_route(x, weight)
    if found is None:
        return None
    way, context = found
    y = x.new_empty((*x.shape[:-1], len(weight)))
    finish = Finish(None if bias is None else view_of_tensor(bias.contiguous()))
    follow(way, view_of_tensor(y).reshape(-1, len(weight)), context, finish)
    return y


class Linear(nn.Linear):
    """`torch.nn.Linear`, faster when most of its input is zero.

    Gradients, other devices and dtypes, compiled graphs, and inputs that are small or dense go
    through torch's own code.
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
