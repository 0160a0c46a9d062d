"""Cuts a mask along its array's chunks."""

import itertools
import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize

from .._native.memory import Array
from .._operands.lower import lower_static
from .._operands.masks import BlockMask, Positive, Threshold, TopK
from ._sources import lazy_or_none
from ._tasks import CutBlocks

Chunks = tuple[tuple[Any, ...], ...]  # a size that is unknown is NaN


class CutMask(NamedTuple):
    # By chunk: a mask, None, or a key of the graph. A chunk that the mask removes has no entry.
    arguments: dict[tuple[int, ...], Any]
    tasks: dict[Any, Any]
    arrays: list[da.Array]
    token: str


def _cut_known(keep: Array, blocks: tuple[int, ...], chunks: Chunks, name: str) -> CutMask:
    # Dask's own token for an array does not tell a square one from its transpose.
    token = tokenize(np.packbits(keep.ravel()).tobytes(), keep.shape, blocks, str(chunks))
    cut = CutMask({}, {}, [], token)
    starts = [list(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
    for index in np.ndindex(*map(len, chunks)):
        where, skip, shape = [], [], []
        for i, edges, block, length in zip(index, starts, blocks, keep.shape, strict=True):
            start, stop = (0, 1) if length == 1 else edges[i : i + 2]
            where.append(slice(start // block, -(-stop // block)))
            skip.append(start % block)
            shape.append(stop - start)
        own = keep[tuple(where)]
        if own.all():
            cut.arguments[index] = None
        elif own.any():
            key = cut.arguments[index] = (f"{name}-{token}", *index)
            cut.tasks[key] = CutBlocks(np.array(own), blocks, tuple(skip), tuple(shape))
    return cut


def _cut_lazy(mask: da.Array, chunks: Chunks, name: str) -> CutMask:
    for axis, (size, sizes) in enumerate(zip(mask.shape, chunks, strict=True)):
        if size == 1 or size == sum(sizes):
            mask = mask.rechunk({axis: -1 if size == 1 else sizes})
        elif not math.isnan(size + sum(sizes)) or mask.numblocks[axis] != len(sizes):
            raise ValueError(
                f"{name} has shape {mask.shape}, which does not broadcast to its array's; "
                "where a size is unknown, call compute_chunk_sizes() on both"
            )
    arguments = {
        index: (mask.name, *(i % count for i, count in zip(index, mask.numblocks, strict=True)))
        for index in np.ndindex(*map(len, chunks))
    }
    return CutMask(arguments, {}, [mask], mask.name)


def cut_mask(mask: object, chunks: Chunks, added: tuple[int, ...], name: str) -> CutMask:
    """`added` are the axes of `chunks` that the user's array lacks, such as a vector's second."""
    owner = {"a_mask": "x", "b_mask": "y", "out_mask": "the result"}[name]
    shape = tuple(sum(sizes) for axis, sizes in enumerate(chunks) if axis not in added)
    if mask is None or (type(mask) in (Positive, Threshold) and name != "out_mask"):
        return CutMask(dict.fromkeys(np.ndindex(*map(len, chunks)), mask), {}, [], repr(mask))
    if callable(mask) and not isinstance(mask, BlockMask) and name != "out_mask":
        fix = f"{owner}.rechunk({{-1: -1}}).map_blocks({name}, dtype=bool)"
        raise TypeError(
            f"{name} is {mask!r}, which may need more than one chunk at a time; pass a Dask array "
            f"of booleans{', such as ' + fix if isinstance(mask, TopK) else ''}"
        )
    spread = tuple(None if axis in added else slice(None) for axis in range(len(chunks)))
    lazy = lazy_or_none(mask)
    if lazy is not None:
        if lazy.ndim > len(shape):
            raise ValueError(f"{name} has shape {lazy.shape}, and {owner} has only {shape}")
        if lazy.dtype.kind not in "biuf":
            raise TypeError(f"{name} has dtype {lazy.dtype}; it must hold booleans, or 0 and 1")
        return _cut_lazy(lazy[(None,) * (len(shape) - lazy.ndim)][spread], chunks, name)
    if math.isnan(sum(shape)):
        owner += " (whose unknown sizes count as 1 until compute_chunk_sizes() is called)"
    lowered = lower_static(mask, tuple(1 if math.isnan(n) else n for n in shape), name, owner)
    keep = lowered.keep.reshape(lowered.keep.shape[lowered.keep.ndim - len(shape) :])
    own = iter((*[1] * len(shape), *lowered.block)[2:])
    blocks = tuple(1 if axis in added else next(own) for axis in range(len(chunks)))
    return _cut_known(keep[spread], blocks, chunks, name)
