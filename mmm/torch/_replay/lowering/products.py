"""Products with a layer's weight, whether it is frozen or plain."""

import operator

import torch
from torch import Tensor

from ...._operands.arrays import view_of_tensor
from ...._operands.weights import Keeps, Weights
from ...._plan.problem import FEW_ROWS, SUM_BLOCK
from ..._frozen.linear import MOST_THRESHOLD_TOKENS
from ..._frozen.store import Store
from ..prelude import Call
from ..reasons import Declined
from .graph import GatheredProduct, Graph, Product, Value
from .operations import lowers, small_product

MOST_ROWS = 8 * FEW_ROWS  # a layer may be applied to each head of each token


def _multiply(
    graph: Graph, x: Value, weights: Weights, transposed: bool, bias: Value | None, threshold: float
) -> Value:
    k, n = weights.values.shape[:: -1 if transposed else 1]
    tokens = x.size // k
    if x.shape[-1] != k or tokens > MOST_ROWS or k > SUM_BLOCK:
        raise Declined(
            f"it multiplies {tokens} rows of {x.shape[-1]} by a weight, which is too many"
        )
    if bias is not None and (bias.shape != (n,) or not bias.is_contiguous):
        return graph.apply("add", _multiply(graph, x, weights, transposed, None, threshold), bias)
    out, cut = graph.new((tokens, n)), threshold if tokens <= MOST_THRESHOLD_TOKENS else 0
    rows = graph.dense(x).reshape((tokens, k))
    graph.steps.append(Product(out, rows, weights, transposed, bias, cut))
    return out


def _current(graph: Graph, store: Store | None) -> Weights:
    if store is None:
        raise Declined("it multiplies by a frozen weight that no layer holds")
    weights = store.current()
    if store.source is not None or weights.keeps:  # it follows a plain tensor, or keeps lists
        graph.checks.append((Call(operator.is_, Call(Store.current, store), weights), True))
    return weights


def frozen_product(
    graph: Graph, x: Value, store: Store | None, bias: Value | None, threshold: float
) -> Value:
    return _multiply(graph, x, _current(graph, store), False, bias, threshold)


def gathered_product(
    graph: Graph, x: Value, picks: Value, store: Store | None, bias: Value | None, threshold: float
) -> Value:
    weights, tokens = _current(graph, store), picks.shape[0]
    _, k, n = weights.values.shape
    if tokens > MOST_ROWS or k > SUM_BLOCK:
        raise Declined(f"it gives its experts {tokens} rows of {k}, which is too many")
    out, cut = graph.new((picks.size, n)), threshold if tokens <= MOST_THRESHOLD_TOKENS else 0
    rows = graph.dense(x).reshape((x.size // k, k))
    bias = bias if bias is None or bias.is_contiguous else graph.dense(bias)
    graph.steps.append(GatheredProduct(out, rows, graph.dense(picks), weights, bias, cut))
    return out


def _plain_product(graph: Graph, x: Value, w: Value, bias: Value | None) -> Value:
    source, transposed = w.buffer.source, not w.is_contiguous
    stored = w.permute([1, 0]) if transposed else w
    if not isinstance(source, Tensor) or not stored.is_contiguous:
        product = small_product(graph, None, x, w).reshape((x.shape[0], w.shape[1]))
        return product if bias is None else graph.apply("add", product, bias)
    with torch.no_grad():
        rows = source.as_strided(stored.shape, stored.strides, source.storage_offset() + w.offset)
    weights = Weights(view_of_tensor(rows), None, Keeps.NOTHING)
    return _multiply(graph, x, weights, transposed, bias, 0)


@lowers("mm")
def _mm(graph: Graph, _: Value, x: Value, w: Value) -> Value:
    return _plain_product(graph, x, w, None)


@lowers("addmm")
def _addmm(
    graph: Graph, _: Value, bias: Value, x: Value, w: Value, beta: float = 1, alpha: float = 1
) -> Value:
    if (beta, alpha) != (1, 1):
        raise Declined("it scales a product and its bias in one operation")
    return _plain_product(graph, x, w, bias)
