"""Looks at a sample of the operands and of the result's mask, and states the Problem."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._native import abi
from .._native.loader import Library
from .._operands.formats import ceil_div, round_up
from .._operands.lower import Lowered
from .._operands.operand import Operand, Product
from .problem import Problem

# One short run is read for every so many multiply-adds, which keeps a sample under 1% of a product.
TERMS_PER_PROBE = 1 << 23
FEWEST_PROBES, MOST_PROBES = 32, 256
MASK_ROWS = 128  # of a result's mask, that are looked at


class Sample(NamedTuple):
    problem: Problem
    estimate: abi.Estimate
    sampling: abi.Sampling

    @property
    def bands(self) -> list[float]:
        return list(self.estimate.bands[: ceil_div(self.problem.m, self.sampling.band_rows)])


def round_density(share: float) -> float:
    """To steps of about 4%, so that like inputs share a cached plan."""
    return math.pow(2, round(16 * math.log2(max(share, 1e-3))) / 16)


def _kept_shares(mask: Lowered, library: Library) -> tuple[float, float]:
    """The shares of entries, and of register tiles, that a result's mask keeps."""
    keep, (block_rows, block_cols) = mask.keep, mask.block
    height, width = ceil_div(library.group_rows, block_rows), ceil_div(library.lanes, block_cols)
    height = min(height, len(keep))
    groups = len(keep) // height
    seen = keep[: groups * height].reshape(groups, height, -1)[
        :: ceil_div(groups * height, MASK_ROWS)
    ]
    columns = seen.any(axis=1)
    tiles = np.logical_or.reduceat(columns, np.arange(0, keep.shape[1], width), axis=1)
    # Blocks that do not line up with register tiles spill into their neighbours.
    spill = 1.0
    for block, size in ((block_rows, library.group_rows), (block_cols, library.lanes)):
        spill *= 1 + (min(block, size) - math.gcd(block, size)) / max(block, size)
    return (
        round_density(np.count_nonzero(seen) / seen.size),
        round_density(min(1, spill * np.count_nonzero(tiles) / tiles.size)),
    )


def layout_of(a: Operand, b: Operand, library: Library) -> tuple[Any, ...]:
    """The fields of a Problem from `a_by_rows` on."""
    prepared, in_place = bool(b.kept) and not b.narrow, b.by_rows and not b.mask and b.cols is None
    return (
        a.by_rows,
        b.by_rows,
        a.plain,
        b.plain,
        prepared,
        b.array.itemsize / library.itemsize,
        in_place,
    )


def sample(product: Product, library: Library, probes: int = 0) -> Sample:
    (a, b, out_mask, _), (m, k, n) = product, product.sizes
    band_rows = round_up(ceil_div(m, abi.MAX_BANDS), library.block)
    probes = probes or min(max(m * k * n // TERMS_PER_PROBE, FEWEST_PROBES), MOST_PROBES)
    sampling = abi.Sampling(m, k, n, band_rows, probes, a.native(), b.native())
    found = abi.Estimate()
    library.sample(sampling, found)
    densities = found.rounded_a, found.rounded_depths, found.rounded_b_vectors, found.base
    kept = _kept_shares(out_mask, library) if out_mask else (1, 1)
    return Sample(
        Problem._make((m, k, n, *densities, *kept, *layout_of(a, b, library))), found, sampling
    )
