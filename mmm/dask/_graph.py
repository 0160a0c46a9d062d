"""Builds the graph of a product. The order in which it adds depends on the chunks alone."""

import functools
import itertools
import math
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from .._arrays import as_array, real_dtype
from .._config import parse_name, setting
from .._masks import BlockMask
from .._plan.kernels import METHODS
from ._masks import cut_mask
from ._tasks import AddProduct, add

# Products added one after another. A chain holds one chunk of the result; chains run side by side.
CHAIN = 8


def _as_lazy(value: object, name: str) -> da.Array:
    if isinstance(value, da.Array):
        array = value
    else:
        plain, visible = as_array(value, name)
        real_dtype(plain.dtype, name)
        array = da.from_array(plain if visible is None else value)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {array.shape}; mmm.dask.matmul takes matrices and vectors, "
            "so reshape a stack into one tall matrix"
        )
    if any(math.isnan(size) for size in array.shape):
        raise ValueError(f"{name} has chunks of unknown size; call {name}.compute_chunk_sizes()")
    return array


def _common_chunks(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    """Cuts wherever either does, so that no chunk grows."""
    edges = sorted({0, *itertools.accumulate(first), *itertools.accumulate(second)})
    return tuple(stop - start for start, stop in itertools.pairwise(edges)) or (0,)


def _sum_into(graph: dict[Any, Any], key: tuple[Any, ...], terms: list[Any], step: Any) -> None:
    """Add the tasks that sum these products under `key`: in chains, and those in a tree."""
    name, *index = key
    if len(terms) > CHAIN:
        halves = (f"{name}-low", *index), (f"{name}-high", *index)
        _sum_into(graph, halves[0], terms[: len(terms) // 2], step)
        _sum_into(graph, halves[1], terms[len(terms) // 2 :], step)
        graph[key] = (add, *halves)
        return
    total = None
    for link, term in enumerate(terms, 1):
        own = key if link == len(terms) else (f"{name}-part", *index, link)
        graph[own], total = (step, total, *term), own


def _task(method: object, backend: object, threads: object, reproducible: object) -> AddProduct:
    name = parse_name(method, METHODS, "method")
    # It changes the result, so the caller's own setting travels with the graph.
    fixed = setting("reproducible", reproducible)
    if fixed and name == "dense":
        raise ValueError("method='dense' uses each worker's BLAS, which cannot be reproducible")
    return AddProduct(
        name,
        None if backend is None else setting("backend", backend),
        None if threads is None else setting("threads", threads),
        fixed if fixed or reproducible is not None else None,
    )


def matmul(
    x: Any,
    y: Any,
    *,
    a_mask: Any = None,
    b_mask: Any = None,
    out_mask: Any = None,
    method: str = "auto",
    backend: str | None = None,
    threads: int | str | None = None,
    reproducible: bool | None = None,
) -> da.Array:
    """`mmm.matmul` of Dask or numpy matrices or vectors, as a lazy Dask array.

    The result has the row chunks of `x` and the column chunks of `y`. A mask is a numpy or Dask
    array, a `BlockMask`, `Positive` or `Threshold`; chunks that a numpy array or a `BlockMask`
    removes make no tasks. Each worker picks its own back end and threads unless they are named.
    With `reproducible=True` the result does not depend on which worker ran what.
    """
    step = _task(method, backend, threads, reproducible)
    x, y = _as_lazy(x, "x"), _as_lazy(y, "y")
    dtype = np.promote_types(real_dtype(x.dtype, "x"), real_dtype(y.dtype, "y"))
    if x.shape[-1] != y.shape[0]:
        raise ValueError(
            f"x has shape {x.shape} and y has shape {y.shape}: x's columns must match y's rows"
        )
    a, b = x[None] if x.ndim == 1 else x, y[:, None] if y.ndim == 1 else y
    depths = _common_chunks(a.chunks[1], b.chunks[0])
    a, b = a.rechunk({1: depths}), b.rechunk({0: depths})
    chunks = (a.chunks[0], b.chunks[1])

    masks = [
        (m.keep, m.block_shape) if isinstance(m, BlockMask) else m
        for m in (a_mask, b_mask, out_mask)
    ]
    token = tokenize(a, b, masks, step)
    name = f"mmm-matmul-{token}"
    cuts = (
        cut_mask(a_mask, x.shape, a.chunks, False, "a_mask", token),
        cut_mask(b_mask, y.shape, b.chunks, y.ndim == 1, "b_mask", token),
        cut_mask(out_mask, x.shape[:-1] + y.shape[1:], chunks, y.ndim == 1, "out_mask", token),
    )
    of_a, of_b, of_out = (cut.arguments for cut in cuts)
    graph = {key: task for cut in cuts for key, task in cut.tasks.items()}
    for i, j in np.ndindex(*map(len, chunks)):
        terms = [
            ((a.name, i, d), (b.name, d, j), of_a[i, d], of_b[d, j], of_out[i, j])
            for d in range(len(a.chunks[1]))
            if (i, d) in of_a and (d, j) in of_b and (i, j) in of_out
        ]
        if terms:
            _sum_into(graph, (name, i, j), terms, step)
        else:
            graph[name, i, j] = (functools.partial(np.zeros, (chunks[0][i], chunks[1][j]), dtype),)

    inputs: list[Any] = [a, b, *(array for cut in cuts for array in cut.arrays)]
    layers = HighLevelGraph.from_collections(name, graph, dependencies=inputs)
    result = da.Array(layers, name, chunks, meta=np.empty((0, 0), dtype))
    lazy: da.Array = result[0 if x.ndim == 1 else slice(None), 0 if y.ndim == 1 else slice(None)]
    return lazy
