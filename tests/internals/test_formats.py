"""Holds each native scan equal to a numpy definition of what it fills in."""

import numpy as np
import pytest
from helpers import assert_equal, integers

from mmm._native import memory
from mmm._native.program import run_step
from mmm._native.steps import Job, Packed
from mmm._operands import formats
from mmm._operands.formats import Tiling
from mmm._operands.operand import Operand
from mmm._operands.scans import find_live_depths
from mmm._settings.policy import resolve


@pytest.fixture(params="CF")
def x(request, backend, dtype, rng):
    values = integers(rng, (301, 530), dtype, 0.4) * (integers(rng, (301, 530), dtype, 0.5, 8) != 0)
    return np.array(values, order=request.param)


def pack(form, x, side, tiling):
    policy, operand = resolve(x.itemsize), Operand(x)
    size, k = x.shape if side == "a" else x.shape[::-1]
    arrays = [
        np.full(shape, 99, x.dtype if dtype == "real" else dtype)
        for shape, dtype in form.arrays(policy.library, tiling, size, k)
    ]
    job = Job(size, k, size, *tiling, threads=16)
    job.a = job.b = operand.native()
    job.packed_a = job.packed_b = Packed(*map(memory.address, arrays))
    run_step(policy.library, policy.pool, form.step, job, 2)
    return arrays


def padded(x, width):
    """x cut into runs of `width` columns, as [row, run, column]."""
    return np.pad(x, ((0, 0), (0, -x.shape[1] % width))).reshape(len(x), -1, width)


def test_blocked_rows(x):
    values, offsets, counts = pack(formats.BLOCKED_ROWS, x, "a", Tiling(256, 256, 256))
    blocks = padded(x, 256).swapaxes(0, 1)
    assert_equal(counts, np.count_nonzero(blocks, axis=2))
    used = np.arange(values.shape[2]) < counts[..., None]
    assert_equal(offsets[used], np.nonzero(blocks)[2])
    assert_equal(values[used], blocks[blocks != 0])


@pytest.mark.parametrize("live", [0.1, 1.0])
def test_a_list_of_any_length_stays_within_the_room_of_its_line(backend, dtype, rng, live):
    for k in range(1, 257):
        x = (rng.random((3, k)) < live) * np.arange(1, k + 1, dtype=dtype)
        (values,), (offsets,), (counts,) = pack(formats.BLOCKED_ROWS, x, "a", Tiling(256, 256, 256))
        used = np.arange(values.shape[1]) < counts[:, None]
        assert_equal(offsets[used], np.nonzero(x)[1])
        assert_equal(values[used], x[x != 0])
        assert (values[:, k:] == 99).all()


def test_row_lists(x):
    values, index, starts = pack(formats.ROW_LISTS, x, "a", Tiling(32, 112, 0))
    step = resolve(x.itemsize).library.list_panel_cols * x.itemsize // 8
    for i, j in np.ndindex(starts.shape[:2]):
        cell = x[32 * i : 32 * (i + 1), 112 * j : 112 * (j + 1)]
        ends = np.count_nonzero(cell, axis=1).cumsum()
        assert_equal(starts[i, j, : len(cell) + 1], [0, *ends])
        assert_equal(index[i, j, : ends[-1]], np.nonzero(cell)[1] * step)
        assert_equal(values[i, j, : ends[-1]], cell[cell != 0])


@pytest.mark.parametrize("depth", [48, 64])
def test_row_bitmaps(x, depth):
    (cells,) = pack(formats.ROW_BITMAPS, x, "a", Tiling(32, depth, 0))
    for i, j in np.ndindex(cells.shape[:2]):
        cell = x[32 * i : 32 * (i + 1), depth * j : depth * (j + 1)]
        words, values = cells[i, j, :256].reshape(32, 8), cells[i, j, 256:].view(x.dtype)
        bits = np.unpackbits(words[: len(cell)], axis=1, bitorder="little")
        assert_equal(bits, padded(cell != 0, 64)[:, 0])
        assert_equal(values[: np.count_nonzero(cell)], cell[cell != 0])


def test_column_lists(x, lanes):
    quads, _, spans = pack(formats.COLUMN_LISTS, x, "a", Tiling(160, 256, 0))
    quad = np.dtype([("values", x.dtype, 4), ("offsets", "u2", 4)])
    for tile, depth in np.ndindex(spans.shape):
        column = x[160 * tile : 160 * (tile + 1), depth]
        rows = np.flatnonzero(column)
        spare = range(160, 160 + -len(rows) % 4)
        first, count = divmod(int(spans[tile, depth]), 256)
        found = quads[tile].view(quad)[first : first + count]
        assert found["values"].ravel().tolist() == [*column[rows], *[0] * len(spare)]
        assert (found["offsets"].ravel() / (lanes * x.itemsize)).tolist() == [*rows, *spare]


def test_row_groups(x):
    (values,) = pack(formats.ROW_GROUPS, x, "a", Tiling(0, 0, 0))
    assert_equal(values, padded(x.T, values.shape[2]).swapaxes(0, 1))


def test_live_vectors(x, lanes):
    values, depths, counts = pack(formats.LIVE_VECTORS, x, "b", Tiling(0, 0, 0))
    vectors = padded(x, lanes)
    for block, strip in np.ndindex(counts.shape):
        first = 256 * block
        live = first + np.flatnonzero(vectors[first : first + 256, strip].any(axis=1))
        used = slice(first, first + int(counts[block, strip]))
        assert_equal(depths[strip, used], live)
        assert_equal(values[strip, used], vectors[live, strip])


@pytest.mark.parametrize("panel", ["list_panel_cols", "bitmap_panel_cols"])
def test_panels(x, panel):
    width = getattr(resolve(x.itemsize).library, panel)
    (values,) = pack(formats.PANELS, x, "b", Tiling(0, 0, width))
    assert_equal(values[:, : len(x)], padded(x, values.shape[2]).swapaxes(0, 1))


@pytest.mark.parametrize("base", [1, 2, 4])
def test_patterns_and_their_functions(x, lanes, base):
    width = max(256, 8 * base * lanes)
    values, functions, patterns = pack(formats.PATTERNS, x, "b", Tiling(256, 256, width, base))
    panels = padded(x, width).swapaxes(0, 1)
    live = panels.reshape(len(panels), len(x), -1, base * lanes).any(axis=3)
    assert_equal(values, panels)
    assert_equal(patterns, np.packbits(live, axis=2, bitorder="little"))
    pairs = set(zip(patterns.flat, functions.flat, strict=True))
    assert len(pairs) == len(np.unique(patterns)) == len(np.unique(functions))


def test_live_depths(x, rng):
    x[:, rng.random(x.shape[1]) < 0.5] = -0.0
    x[:, 7], x[300, 7] = 0, np.nan
    found = find_live_depths(Operand(x), resolve(x.itemsize))
    assert_equal(found, np.flatnonzero((x != 0).any(axis=0)))
