"""Looks at a sample of the operands and of the result's mask, and states the Problem."""

import math
from typing import NamedTuple

import numpy as np

from .._formats import ceil_div, round_up
from .._lower import Lowered
from .._native import abi
from .._native.loader import Library
from .._operand import Operand
from .problem import Problem


class Survey(NamedTuple):
    problem: Problem
    estimate: abi.Estimate
    band_rows: int


def coarse(share: float) -> float:
    """Rounded to steps of about 4%, so that like inputs share a cached plan."""
    return math.pow(2, round(16 * math.log2(max(share, 1e-3))) / 16)


def _best_base(one: float, two: float, four: float) -> int:
    """From the live shares of B's runs of vectors. A call costs as much as about five vectors."""
    if four + 0.16 <= min(two + 0.31, one + 0.62):
        return 4
    return 2 if two + 0.31 <= one + 0.62 else 1


def _kept_shares(mask: Lowered, library: Library) -> tuple[float, float]:
    """The shares of entries, and of register tiles, that a result's mask keeps."""
    keep, (block_rows, block_cols) = mask.keep, mask.block
    height, width = ceil_div(library.group_rows, block_rows), ceil_div(library.lanes, block_cols)
    height = min(height, len(keep))
    groups = len(keep) // height
    sample = keep[: groups * height].reshape(groups, height, -1)[:: ceil_div(groups * height, 128)]
    columns = sample.any(axis=1)
    tiles = np.logical_or.reduceat(columns, np.arange(0, keep.shape[1], width), axis=1)
    # Blocks that do not line up with register tiles spill into their neighbours.
    spill = 1.0
    for block, size in ((block_rows, library.group_rows), (block_cols, library.lanes)):
        spill *= 1 + (min(block, size) - math.gcd(block, size)) / max(block, size)
    return (
        coarse(np.count_nonzero(sample) / sample.size),
        coarse(min(1, spill * np.count_nonzero(tiles) / tiles.size)),
    )


def survey(
    a: Operand, b: Operand, out_mask: Lowered | None, library: Library, probes: int = 0
) -> Survey:
    (m, k), n = a.shape, b.shape[1]
    band_rows = round_up(ceil_div(m, abi.MAX_BANDS), 256)
    probes = probes or min(max(m * k * n >> 23, 32), 256)
    estimate = abi.Estimate()
    library.sample(a.native, b.native, m, k, n, band_rows, probes, estimate)
    one, two, four = estimate.b_vectors
    kept, kept_tiles = _kept_shares(out_mask, library) if out_mask else (1, 1)
    problem = Problem(
        m,
        k,
        n,
        coarse(estimate.a),
        coarse(max(estimate.depths, estimate.a)),
        coarse(one),
        _best_base(one, two, four),
        kept,
        kept_tiles,
        a.by_rows,
        b.by_rows,
        a.plain,
        b.plain,
        b.cache is not None,
    )
    return Survey(problem, estimate, band_rows)
