"""Builds the graph of a product. The order in which it adds depends on the chunks alone."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from .._operands.arrays import real_dtype
from .._operands.labels import check_product
from .._plan.kernels import METHODS
from .._settings.config import parse_name, setting
from ._masks import cut_mask
from ._sources import as_lazy
from ._tasks import AddProduct

# Products added one after another. A chain holds one chunk of the result; chains run side by side.
CHAIN = 8

_STACK_RULE = "their leading dimensions must be equal or 1"


def _common_chunks(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    """Cuts wherever either does, so that no chunk grows."""
    edges = sorted({0, *itertools.accumulate(first), *itertools.accumulate(second)})
    return tuple(stop - start for start, stop in itertools.pairwise(edges)) or (0,)


def _align(a: da.Array, b: da.Array, shapes: str) -> tuple[da.Array, da.Array]:
    """Give two stacks of one rank the same chunks along the depth, and where neither broadcasts."""
    depth = (a.ndim - 1, a.ndim - 2)
    for i, j in (*((axis, axis) for axis in range(a.ndim - 2)), depth):
        sizes = a.shape[i], b.shape[j]
        if (i, j) != depth and 1 in sizes:
            a, b = (x.rechunk({i: -1}) if x.shape[i] == 1 else x for x in (a, b))
        elif sizes[0] == sizes[1]:
            chunks = _common_chunks(a.chunks[i], b.chunks[j])
            a, b = a.rechunk({i: chunks}), b.rechunk({j: chunks})
        elif not math.isnan(sum(sizes)):
            rule = "x's columns must match y's rows" if (i, j) == depth else _STACK_RULE
            raise ValueError(f"{shapes}: {rule}")
        elif a.numblocks[i] != b.numblocks[j]:
            raise ValueError(f"{shapes}, in unlike chunks; call compute_chunk_sizes() on both")
    return a, b


def _within(index: tuple[int, ...], array: da.Array) -> tuple[int, ...]:
    """The index of a chunk, in an array that may broadcast."""
    return tuple(i % count for i, count in zip(index, array.numblocks, strict=True))


def _sum_into(graph: dict[Any, Any], key: tuple[Any, ...], terms: list[Any], step: Any) -> None:
    """Add the tasks that sum these products under `key`: in chains, and those in a tree."""
    name, *index = key
    if len(terms) > CHAIN:
        halves = (f"{name}-low", *index), (f"{name}-high", *index)
        _sum_into(graph, halves[0], terms[: len(terms) // 2], step)
        _sum_into(graph, halves[1], terms[len(terms) // 2 :], step)
        graph[key] = (step.add, *halves)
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
    """`mmm.matmul` as a lazy Dask array, of whatever `dask.array.matmul` takes.

    The result has the row chunks of `x` and the column chunks of `y`. A mask is an array, a
    `BlockMask`, `Positive` or `Threshold`; chunks that a numpy array or a `BlockMask` removes make
    no tasks. Each worker picks its own back end and threads unless they are named.
    With `reproducible=True` the result does not depend on which worker ran what.
    """
    step = _task(method, backend, threads, reproducible)
    check_product(x, y, (a_mask, b_mask, out_mask), "xy")
    x, y = as_lazy(x, "x"), as_lazy(y, "y")
    dtype = np.promote_types(real_dtype(x.dtype, "x"), real_dtype(y.dtype, "y"))
    rank = max(2, x.ndim, y.ndim)
    a_added = tuple(range(rank - x.ndim))
    b_added = (*range(rank - 2), rank - 1) if y.ndim == 1 else tuple(range(rank - y.ndim))
    c_added = (rank - 2,) * (x.ndim == 1) + (rank - 1,) * (y.ndim == 1)
    a, b = _align(
        x[tuple(None if axis in a_added else slice(None) for axis in range(rank))],
        y[tuple(None if axis in b_added else slice(None) for axis in range(rank))],
        f"x has shape {x.shape} and y has shape {y.shape}",
    )
    batch = [(b if a.shape[axis] == 1 else a).chunks[axis] for axis in range(rank - 2)]
    chunks = (*batch, a.chunks[-2], b.chunks[-1])
    cuts = (
        cut_mask(a_mask, a.chunks, a_added, "a_mask"),
        cut_mask(b_mask, b.chunks, b_added, "b_mask"),
        cut_mask(out_mask, chunks, c_added, "out_mask"),
    )
    chains = math.prod(map(len, chunks)) * math.ceil(a.numblocks[-1] / CHAIN)
    integers = x.dtype.kind in "biu" and y.dtype.kind in "biu"
    step = dataclasses.replace(step, chains=chains, integers=integers)
    name = f"mmm-matmul-{tokenize(a.name, b.name, [cut.token for cut in cuts], repr(step))}"

    of_a, of_b, of_out = (cut.arguments for cut in cuts)
    graph = {key: task for cut in cuts for key, task in cut.tasks.items()}
    for index in np.ndindex(*map(len, chunks)):
        *stack, i, j = index
        pairs = [
            (_within((*stack, i, d), a), _within((*stack, d, j), b)) for d in range(a.numblocks[-1])
        ]
        terms = [
            ((a.name, *left), (b.name, *right), of_a[left], of_b[right], of_out[index])
            for left, right in pairs
            if left in of_a and right in of_b and index in of_out
        ]
        shape = [sizes[at] for sizes, at in zip(chunks, index, strict=True)]
        if not terms and math.isnan(sum(shape)):  # only the chunks can tell the shape
            terms = [((a.name, *pairs[0][0]), (b.name, *pairs[0][1]), None, None, False)]
        if terms:
            _sum_into(graph, (name, *index), terms, step)
        else:
            graph[(name, *index)] = (functools.partial(np.zeros, shape, dtype),)

    inputs: list[Any] = [a, b, *(array for cut in cuts for array in cut.arrays)]
    layers = HighLevelGraph.from_collections(name, graph, dependencies=inputs)
    result = da.Array(layers, name, chunks, meta=np.empty((0,) * rank, dtype))
    lazy: da.Array = result[tuple(0 if axis in c_added else slice(None) for axis in range(rank))]
    return lazy
