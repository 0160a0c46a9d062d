"""The operator behind a frozen layer. Every address is bound anew at each call."""

import math
from typing import Any

import torch
from torch import Tensor
from torch._decomp import register_decomposition

from ..._native import cache
from ..._native.abi import DONE, Mask
from ..._operands.arrays import view_of_tensor
from ..._operands.lower import Lowered
from ..._operands.operand import Epilogue, Operand, Product
from ..._operands.weights import Weights
from ..._run.product import multiply
from ..._run.reuse import Programs
from ..._settings.config import state
from .._host import LIBRARY, empty_strided, host_policy
from .narrowing import ACTIVATION_DTYPES, as_weights, widened
from .store import Store

# Thresholds hold up to this many tokens. More share so many rows of weights that none is spared.
MOST_THRESHOLD_TOKENS = 8


def _plan_and_run(
    x: Tensor, weights: Weights, bias: Tensor | None, threshold: float
) -> tuple[Tensor, Programs | None]:
    k, n = weights.values.shape
    if x.dtype not in ACTIVATION_DTYPES or x.shape[-1:] != (k,):
        raise RuntimeError(
            f"input has shape {tuple(x.shape)} and dtype {x.dtype}; a frozen layer of {k} inputs "
            f"takes (..., {k}) in float32, float16 or bfloat16"
        )
    if bias is not None and (bias.shape != (n,) or bias.dtype not in ACTIVATION_DTYPES):
        raise RuntimeError(f"bias must have shape ({n},), in float32, float16 or bfloat16")
    y, tokens = x.new_empty((*x.shape[:-1], n)), math.prod(x.shape[:-1])
    cuts = threshold and tokens <= MOST_THRESHOLD_TOKENS
    a = Operand(
        view_of_tensor(x).reshape(tokens, k),
        Lowered(Mask.THRESHOLD, value=threshold) if cuts else None,
    )
    epilogue = Epilogue(None if bias is None else view_of_tensor(bias))
    product = Product(a, Operand.of(weights), None, epilogue)
    # Never BLAS: it would bring threads of its own, and make a row depend on its neighbours.
    policy = host_policy(4).replace(use_blas=False)
    return y, multiply(product, view_of_tensor(y).reshape(tokens, n), policy)


class Loose:
    """In a Store's place, for tensors that no frozen weight holds, as in an exported graph."""

    def __init__(self, stored: Tensor, scales: Tensor | None) -> None:
        self._tensors = stored.contiguous(), None if scales is None else scales.contiguous()
        self.layout = tuple(x if x is None else (x.shape, x.dtype) for x in self._tensors)
        self.addresses = tuple(0 if x is None else x.data_ptr() for x in self._tensors)

    def current(self) -> Weights:
        return as_weights(*self._tensors)


def run_linear(x: Tensor, store: Store | Loose, bias: Tensor | None, threshold: float) -> Tensor:
    """`x @ weight + bias`, of plain CPU tensors.

    A model calls this hundreds of times a token, with caches that the weights have just flushed,
    so each line costs about a microsecond. The arguments therefore lead straight to the programs.
    """
    weights = store.current() if type(store) is Store else None  # which keeps its lists alive
    kept = weights.programs if weights else cache.SHARED
    x, dtype, bias_at, of_bias = x.contiguous(), x.dtype, 0, None
    if bias is not None:
        bias = bias.contiguous()
        of_bias, bias_at = (bias.shape, bias.dtype), bias.data_ptr()
    # The settings without the affinity, which torch's threads keep.
    key = (x.shape, dtype, store.layout, of_bias, threshold, state(), torch.get_num_threads())
    if known := kept.get(key):
        programs, shape, strides = known
        y, (stored_at, scales_at) = empty_strided(shape, strides, dtype), store.addresses
        if programs.run(x.data_ptr(), stored_at, y.data_ptr(), bias_at, scales_at) == DONE:
            return y
    y, planned = _plan_and_run(x, weights or store.current(), bias, threshold)
    if planned:
        kept.keep(key, (planned, tuple(y.shape), y.stride()))
    return y


def _operator(
    x: Tensor, stored: Tensor, scales: Tensor | None, bias: Tensor | None, threshold: float
) -> Tensor:
    store = Store.find(stored, scales) or Loose(stored, scales)
    return run_linear(x, store, bias, threshold)


def _fake_linear(x: Tensor, stored: Tensor, *_: object) -> Tensor:
    torch._check(x.shape[-1] == stored.shape[0], lambda: "the input does not match the weight")
    return x.new_empty((*x.shape[:-1], stored.shape[1]))


# With no autograd kernel, which would add its Python to every call in a compiled graph.
LIBRARY.define(
    "linear(Tensor x, Tensor stored, Tensor? scales, Tensor? bias, float threshold) -> Tensor"
)
LIBRARY.impl("linear", _operator, "CPU")
torch.library.register_fake("mmm::linear", _fake_linear, lib=LIBRARY)


def cut_small(values: Tensor, x: Tensor, threshold: float) -> Tensor:
    """`values`, with zeros where the operator would drop an entry of x."""
    if threshold and x.numel() <= MOST_THRESHOLD_TOKENS * x.shape[-1]:
        return values.masked_fill(x.float().abs() <= threshold, 0)
    return values


@register_decomposition(
    torch.ops.mmm.linear.default
)  # for an exporter that lacks it, as ONNX's does
def _in_aten(
    x: Tensor, stored: Tensor, scales: Tensor | None, bias: Tensor | None, threshold: float
) -> Tensor:
    y = cut_small(x, x, threshold).float() @ widened(stored, scales, torch.float32)
    return (y if bias is None else y + bias).to(x.dtype)


class LinearWithGradients(torch.autograd.Function):
    """For the input, the bias, and `trained`: the weight, or the parameter that it is tied to."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        stored: Tensor,
        scales: Tensor | None,
        bias: Tensor | None,
        threshold: float,
        trained: Tensor | None,
        transposed: bool,
    ) -> Any:
        ctx.save_for_backward(x if threshold or trained is not None else None, stored, scales)
        ctx.threshold, ctx.transposed = threshold, transposed
        return torch.ops.mmm.linear(x, stored, scales, bias, threshold)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (x, stored, scales), of_x, of_bias, of_weight = ctx.saved_tensors, None, None, None
        wide = upstream.float()
        if ctx.needs_input_grad[0]:
            of_x = (wide @ widened(stored, scales, torch.float32).T).to(upstream.dtype)
            of_x = cut_small(of_x, x, ctx.threshold)
        if ctx.needs_input_grad[3]:
            of_bias = wide.reshape(-1, stored.shape[1]).sum(0)
        if ctx.needs_input_grad[5]:
            kept = cut_small(x, x, ctx.threshold).reshape(-1, len(stored)).float()
            of_weight = kept.T @ wide.reshape(-1, stored.shape[1])
            of_weight = of_weight.T if ctx.transposed else of_weight
        return of_x, None, None, of_bias, None, of_weight, None
