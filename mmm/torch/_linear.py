"""A Linear that skips the zeros of its input.

It keeps no state beyond torch.nn.Linear's: the weight is read in place on every call, so no way
of changing it can leave a stale copy.
"""

import ctypes
import functools
import os
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .._arrays import addressable
from .._context import Context, resolve
from .._operand import Operand
from .._plan.route import Route, route
from .._run.product import follow
from .._run.scans import Finish

# With fewer tokens, or fewer multiply-adds, reading the weight is all the cost there is.
FEWEST_TOKENS = 8
FEWEST_TERMS = 1 << 23


@functools.cache
def _openmp_entry() -> int | None:
    """torch's threads spin on every core between its operations, so the kernels run on them."""
    library = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"
    try:
        entry = ctypes.CDLL(str(library), os.RTLD_NOLOAD | os.RTLD_LAZY).GOMP_parallel
    except (OSError, AttributeError):
        return None
    return ctypes.cast(entry, ctypes.c_void_p).value


def _context(itemsize: int) -> Context:
    context, team = resolve(itemsize), torch.get_num_threads()
    pool = (_openmp_entry(), team) if _openmp_entry() else context.pool
    return context._replace(threads=min(context.threads, team), pool=pool)


def _is_ordinary(tensor: Tensor, dtype: torch.dtype) -> bool:
    return (
        type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_cpu
        and tensor.dtype == dtype
        and tensor.layout == torch.strided
        and not (tensor.is_nested or tensor.is_neg())
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        and forward_ad.unpack_dual(tensor).tangent is None
    )


def is_readable(x: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """Whether this is plain CPU inference, which nothing in torch is recording or recasting."""
    return (
        weight.dtype in (torch.float32, torch.float64)
        and all(_is_ordinary(t, weight.dtype) for t in (x, weight, bias) if t is not None)
        and weight.ndim == 2
        and x.shape[-1:] == weight.shape[1:]
        and (bias is None or bias.shape == weight.shape[:1])
        and not torch.is_autocast_enabled("cpu")
        and not torch._C._len_torch_dispatch_stack()
    )


def is_large(x: Tensor, layer: nn.Linear) -> bool:
    entries = x.numel()
    return (
        entries >= FEWEST_TOKENS * layer.in_features
        and entries * layer.out_features >= FEWEST_TERMS
    )


def find_route(x: Tensor, weight: Tensor) -> tuple[Route, Context] | None:
    """How mmm would multiply, or None where a dense product is best."""
    a, b = x.detach().reshape(-1, x.shape[-1]).numpy(), weight.detach().numpy().T
    context = _context(a.itemsize)
    operands = Operand(addressable(a, a.dtype)), Operand(addressable(b, a.dtype))
    way = route(*operands, None, "auto", context)
    return None if way.parts and way.parts[0].choice.kernel is None else (way, context)


class Linear(nn.Linear):
    """`torch.nn.Linear`, faster when most of its input is zero.

    Gradients, other devices and dtypes, compiled graphs, and inputs that are small or dense go
    through torch's own code.
    """

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            result = self._sparse_forward(input)
            if result is not None:
                return result
        return nn.functional.linear(input, self.weight, self.bias)

    def _sparse_forward(self, x: Tensor) -> Tensor | None:
        if torch.compiler.is_compiling() or torch._C._is_tracing():
            return None
        if type(x) is not Tensor or not is_large(x, self):
            return None
        weight, bias = self.weight, self.bias
        found = find_route(x, weight) if is_readable(x, weight, bias) else None
        if found is None:
            return None
        way, context = found
        y = torch.empty((*x.shape[:-1], len(weight)), dtype=x.dtype, device=x.device)
        finish = Finish(None if bias is None else bias.detach().contiguous().numpy())
        follow(way, y.numpy().reshape(-1, len(weight)), context, finish)
        return y
