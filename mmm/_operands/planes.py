"""The parts of an int4x2 matrix, which kernels/io/planes.h draws, and those that Python fills."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._native.abi import SCALE_RUN
from .._native.memory import Array
from .._native.storages import BFLOAT16, FLOAT32
from .storage import as_numbers

RUN_BYTES = SCALE_RUN // 2  # in one plane
BITS_ENTRIES = 4  # the double at the end of the scales
# Columns' scales lie within this factor of their median, which is the same number. So evening the
# columns out cannot overflow, and a column that is misjudged cannot swamp its neighbours.
COLUMN_RANGE = 16


class Planes(NamedTuple):
    """Views of numpy's arrays, or of torch's tensors."""

    high: Any  # bytes, as (rows, whole runs, RUN_BYTES)
    low: Any
    rest: Any
    scales: Any
    columns: Any
    peaks: Any
    sizes: Any
    bits: Any

    @classmethod
    def of(cls, values: Any, table: Any) -> "Planes":
        k, n = (1, *values.shape)[-2:]
        entries, whole = values.reshape(-1), n // SCALE_RUN
        runs = (n + SCALE_RUN - 1) // SCALE_RUN
        plane, columns = k * whole * RUN_BYTES, k * runs
        peaks = columns + n
        return cls(
            entries[:plane].reshape(k, whole, RUN_BYTES),
            entries[plane : 2 * plane].reshape(k, whole, RUN_BYTES),
            entries[2 * plane :].reshape(k, n % SCALE_RUN),
            table[:columns].reshape(k, runs),
            table[columns:peaks],
            table[peaks : peaks + k],
            table[peaks + k : peaks + 2 * k],
            table[peaks + 2 * k :],
        )

    def within(self, rows: slice, runs: slice) -> "Planes":
        has_rest = runs.stop is None or runs.stop > self.high.shape[1]
        return Planes(
            self.high[rows, runs],
            self.low[rows, runs],
            self.rest[rows, : None if has_rest else 0],
            self.scales[rows, runs],
            self.columns[runs.start * SCALE_RUN : runs.stop and runs.stop * SCALE_RUN],
            self.peaks[rows],
            self.sizes[rows],
            self.bits,
        )

    def measure_rows(self) -> None:
        """Set the peaks and the sizes from the scales."""
        magnitudes = np.abs(as_numbers(self.scales))
        self.peaks[...] = _truncated(magnitudes.max(axis=1))
        self.sizes[...] = _truncated(np.sqrt(np.square(magnitudes, dtype="d").mean(axis=1)))


def _truncated(values: Array) -> Array:
    return (values.astype(FLOAT32).view(np.uint32) >> 16).astype(np.uint16).view(BFLOAT16)


def column_scales(bands: Iterable[Array]) -> Array:
    """From bands of a matrix's rows: the mean magnitude of each column's non-zeros.

    Each is taken against the largest of its row, so that a few large rows do not decide for all.
    """
    totals: Any = 0
    counts: Any = 0
    with np.errstate(all="ignore"):  # what is not finite is refused later
        for band in bands:
            shares = np.abs(band, order="C")
            shares /= shares.max(axis=1, keepdims=True, initial=np.finfo(FLOAT32).tiny)
            totals, counts = totals + shares.sum(axis=0), counts + (shares > 0).sum(axis=0)
        means = totals / counts
        known = means > 0
        ratios = np.where(known, means / np.median(means[known]), 1) if known.any() else 1.0 + known
    return _truncated(np.clip(ratios * COLUMN_RANGE, 1, COLUMN_RANGE**2))
