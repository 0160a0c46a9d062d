"""Looks at a sample of the operands and of the result's mask, and states the Problem."""

import math
from typing import NamedTuple

import numpy as np

from .._native import abi
from .._native.loader import Library
from .._operands.convert import MOST_LISTED
from .._operands.formats import ceil_div, round_up
from .._operands.lower import Lowered
from .._operands.operand import Operand, Product
from .problem import SLAB_DEPTH, Problem, round_share

# The short runs that are read grow as the root of the multiply-adds. A sample then costs a few
# percent of the smallest product that gets one, and nothing of a large one.
TERMS_FOR_ONE_PROBE = 1 << 15
FEWEST_PROBES, MOST_PROBES = 16, 256
TERMS_FOR_ONE_BAND = 1 << 21  # of rows; each gets eight probes at least
MASK_ROWS = 128  # of a result's mask, that are looked at


class Sample(NamedTuple):
    problem: Problem
    estimate: abi.Estimate
    sampling: abi.Sampling

    @property
    def bands(self) -> list[float]:
        return list(self.estimate.bands[: ceil_div(self.problem.m, self.sampling.band_rows)])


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
        round_share(np.count_nonzero(seen) / seen.size),
        round_share(min(1, spill * np.count_nonzero(tiles) / tiles.size)),
    )


def _rows_in_place(x: Operand) -> bool:
    return x.by_rows and not x.mask and x.cols is None and not x.in_planes


def unsampled(product: Product, library: Library) -> Problem:
    """As if nothing were zero."""
    a, b, _, _ = product
    return Problem(
        *product.sizes,
        a_by_rows=a.by_rows,
        b_by_rows=b.by_rows,
        a_plain=a.plain,
        b_plain=b.plain,
        b_prepared=b.keeps_wide_forms,
        b_bytes=b.array.itemsize / library.itemsize,
        b_in_place=_rows_in_place(b),
        b_columns_in_place=_rows_in_place(b.transposed()),
        a_columns_in_place=_rows_in_place(a.transposed()),
        b_whole_rows=b.rows is None,
        a_rows_in_place=_rows_in_place(a),
        a_whole_columns=a.cols is None,
        b_cold=b.weights is not None,
        a_bytes=a.array.itemsize / library.itemsize,
        gram=product.is_gram,
    )


def sample(
    product: Product,
    library: Library,
    probes: int = 0,
    stack: abi.Stack | None = None,
    known: Problem | None = None,
) -> Sample:
    """With a stack, `product` is its first. `known` is what `unsampled` says of it."""
    (a, b, out_mask, _), (m, k, n) = product, product.sizes
    bands = min(ceil_div(m * k * n, TERMS_FOR_ONE_BAND), abi.MAX_BANDS)
    band_rows = round_up(ceil_div(m, bands), library.block)
    probes = probes or min(
        max(math.isqrt(m * k * n // TERMS_FOR_ONE_PROBE), FEWEST_PROBES), MOST_PROBES
    )
    sampling = abi.Sampling(
        m, k, n, band_rows, probes, a.native(), b.native(), stack or abi.Stack()
    )
    found = abi.Estimate()
    library.sample(sampling, found)
    kept, kept_tiles = _kept_shares(out_mask, library) if out_mask else (1, 1)
    listed = b.keeps_wide_forms or (bool(b.kept) and found.rounded_b <= MOST_LISTED)
    problem = (known or unsampled(product, library))._replace(
        a=found.rounded_a,
        depths=found.rounded_depths,
        b=found.rounded_b_vectors,
        b_entries=found.rounded_b,
        a_vectors=found.rounded_a_vectors,
        b_depths=1 - (1 - found.rounded_b_vectors) ** ceil_div(n, library.lanes),
        base=found.base,
        kept=kept,
        kept_tiles=kept_tiles,
        b_listed=listed and min(k, SLAB_DEPTH) * n < 1 << 31,  # which a list's start reaches
    )
    return Sample(problem, found, sampling)
