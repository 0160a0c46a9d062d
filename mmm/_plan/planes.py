"""Short calls on int4x2 weights. They always take this kernel, since its numbers are its own."""

from .._operands.formats import Tiling
from .._operands.operand import Product
from .._settings.policy import Policy
from . import decoding, prices
from .problem import FEW_ROWS, SUM_BLOCK, Kernel, Problem
from .sample import unsampled
from .schedule import Choice, on_threads, useful_threads

MULTIPLY = 0.6  # what a weight's two digits cost, against a multiply-add of floats


def _tiling(p: Problem, policy: Policy) -> Tiling:
    return decoding.by_depths(p.m, p.k, p.n, policy)[0]


def _price(p: Problem, policy: Policy, tiling: Tiling) -> float:
    """With all bits."""
    each = MULTIPLY * prices.vector_prices(policy).in_registers
    multiply = (1 + p.m) * p.k * prices.vectors(p, policy) * each
    return multiply + prices.move(p, policy, p.k * p.n * p.b_bytes)


KERNEL = Kernel("stream", "planes", _tiling, _price, lambda p: p.a, deepest=SUM_BLOCK)


def takes(product: Product) -> bool:
    return product.b.is_planes_as_stored and product.a.shape[0] <= FEW_ROWS


def choose(product: Product, policy: Policy) -> Choice:
    p = unsampled(product, policy.library)
    alone = _price(p, policy, _tiling(p, policy))
    policy = policy.replace(threads=useful_threads(alone, policy))
    return Choice(KERNEL, _tiling(p, policy), policy.threads, on_threads(alone, policy.threads))
