"""Cuts a mask along its array's chunks."""

import itertools
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._lower import Lowered, lower_static
from .._masks import BlockMask, Positive, Threshold, TopK, broadcasts
from ._tasks import CutBlocks

Chunks = tuple[tuple[int, ...], tuple[int, ...]]


class CutMask(NamedTuple):
    # By chunk: a mask, None, or a key of the graph. A chunk that the mask removes has no entry.
    arguments: dict[tuple[int, int], Any]
    tasks: dict[Any, Any]
    arrays: list[da.Array]


def _spans(sizes: tuple[int, ...]) -> list[tuple[int, int]]:
    return list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))


def _cut_known(mask: Lowered, chunks: Chunks, name: str) -> CutMask:
    cut = CutMask({}, {}, [])
    for (i, rows), (j, cols) in itertools.product(*(enumerate(_spans(c)) for c in chunks)):
        where = tuple(
            slice(None) if length == 1 else slice(start // block, -(-stop // block))
            for (start, stop), block, length in zip(
                (rows, cols), mask.block, mask.keep.shape, strict=True
            )
        )
        keep = mask.keep[where]
        if not keep.any():
            continue
        if keep.all():
            cut.arguments[i, j] = None
            continue
        skip = (rows[0] % mask.block[0], cols[0] % mask.block[1])
        cut.arguments[i, j] = (name, i, j)
        cut.tasks[name, i, j] = CutBlocks(
            np.array(keep), mask.block, skip, (chunks[0][i], chunks[1][j])
        )
    return cut


def _cut_lazy(mask: da.Array, chunks: Chunks) -> CutMask:
    mask = mask.rechunk([c if n == sum(c) else -1 for c, n in zip(chunks, mask.shape, strict=True)])
    down, across = mask.numblocks
    arguments = {
        (i, j): (mask.name, i % down, j % across) for i, j in np.ndindex(*map(len, chunks))
    }
    return CutMask(arguments, {}, [mask])


def cut_mask(
    mask: object, shape: tuple[int, ...], chunks: Chunks, column: bool, name: str, token: str
) -> CutMask:
    """`shape` is the array's as the user gave it; a vector stands as a `column` or as a row."""
    owner = {"a_mask": "x", "b_mask": "y", "out_mask": "the result"}[name]
    if isinstance(mask, da.Array):
        if not broadcasts(mask.shape, shape):
            raise ValueError(
                f"{name} has shape {mask.shape}, which does not broadcast to {owner}'s {shape}"
            )
        if mask.dtype.kind not in "biuf":
            raise TypeError(f"{name} has dtype {mask.dtype}; it must hold booleans, or 0 and 1")
        matrix = mask[(None,) * (2 - mask.ndim)]
        return _cut_lazy(matrix.T if column else matrix, chunks)
    if mask is None or (type(mask) in (Positive, Threshold) and name != "out_mask"):
        return CutMask(dict.fromkeys(np.ndindex(*map(len, chunks)), mask), {}, [])
    if callable(mask) and not isinstance(mask, BlockMask) and name != "out_mask":
        fix = f"{owner}.rechunk({{-1: -1}}).map_blocks({name}, dtype=bool)"
        raise TypeError(
            f"{name} is {mask!r}, which may need more than one chunk at a time; pass a Dask array "
            f"of booleans{', such as ' + fix if isinstance(mask, TopK) else ''}"
        )
    lowered = lower_static(mask, shape, name, owner)
    return _cut_known(lowered.transposed() if column else lowered, chunks, f"{name}-{token}")
