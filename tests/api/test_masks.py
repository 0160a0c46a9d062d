import pickle

import numpy as np
import pytest
from helpers import assert_equal, by_the_zero_rule, integers, operands

import mmm


def top(x, k):
    keep = np.isnan(x)
    for index in np.ndindex(x.shape[:-1]):
        row = x[index].tolist()
        order = sorted(
            range(len(row)), key=lambda i: (0, 0) if row[i] != row[i] else (1, -abs(row[i]))
        )
        keep[index][order[:k]] = True
    return keep


def blocks(rng, shape, block, live=0.5):
    """A BlockMask, and the booleans it stands for."""
    lead = len(shape) - len(block)
    grid = [-(-size // side) for size, side in zip(shape[lead:], block, strict=True)]
    keep = rng.random((*shape[:lead], *grid)) < live
    full = np.kron(keep, np.ones(block, bool))[tuple(map(slice, shape))]
    return mmm.BlockMask(keep, block), full


def static_masks(rng, shape):
    for dims in (shape, shape[-1:], (*shape[:-1], 1), shape[1:], ()):
        for live in (0.2, 0.9):
            keep = np.asarray(rng.random(dims) < live)
            yield keep, keep
    keep = np.broadcast_to(rng.random(shape[-1:]) < 0.3, shape)
    yield from ((mask, keep) for mask in (keep, keep.copy(), keep.astype("i1"), keep * 1.0))
    for block in ((1, 16), (3, 5), (16, 16), (7, 1), (1000, 4), (2, 40)):
        for live in (0.15, 0.7):
            yield blocks(rng, shape, block[-len(shape) :], live)


def every_mask(rng, x):
    yield from static_masks(rng, x.shape)
    yield mmm.Positive(), x > 0
    yield mmm.Threshold(2), abs(x) > 2
    yield (lambda v: v < 3), x < 3
    for k in (0, 1, 17, 1000):
        yield mmm.TopK(k), top(x, k)


@pytest.mark.parametrize("order", "CF")
def test_every_mask_on_either_operand(backend, dtype, method, rng, order):
    a, b = (np.array(x, order=order) for x in operands(rng, 35, 75, 83, dtype, live=0.9))
    for mask, keep in every_mask(rng, a):
        assert_equal(mmm.matmul(a, b, a_mask=mask, method=method), (a * keep) @ b)
    for mask, keep in every_mask(rng, b):
        assert_equal(mmm.matmul(a, b, b_mask=mask, method=method), a @ (b * keep))
    for mask, keep in static_masks(rng, (35, 83)):
        out = np.full((35, 83), np.nan, dtype)
        assert_equal(mmm.matmul(a, b, out_mask=mask, method=method, out=out), (a @ b) * keep)


@pytest.mark.parametrize("block", [(1, 16), (3, 48), (5, 4096)])
def test_blocks_of_whole_vectors(backend, dtype, method, rng, block):
    a, b = operands(rng, 13, 1088, 160, dtype, live=0.9)
    shapes = {"a_mask": a.shape, "b_mask": b.shape, "out_mask": (13, 160)}
    masks, keeps = zip(*(blocks(rng, shape, block, 0.8) for shape in shapes.values()), strict=True)
    c = mmm.matmul(a, b, method=method, **dict(zip(shapes, masks, strict=True)))
    assert_equal(c, (a * keeps[0]) @ (b * keeps[1]) * keeps[2])


def test_masks_combine_with_dropped_depths_and_columns(backend, method, rng):
    a, b = operands(rng, 21, 90, 70, live=0.9)
    depths, columns = rng.random(90) < 0.3, rng.random(70) < 0.3
    result = (rng.random((21, 70)) < 0.7) & columns & (rng.random((21, 1)) < 0.5)
    for mask, keep in every_mask(rng, a):
        c = mmm.matmul(a, b, a_mask=mask, b_mask=depths[:, None], out_mask=result, method=method)
        assert_equal(c, ((a * keep * depths) @ b) * result)
    for mask, keep in every_mask(rng, b):
        c = mmm.matmul(a, b, a_mask=depths, b_mask=mask, out_mask=result, method=method)
        assert_equal(c, ((a * depths) @ (b * keep)) * result)


def test_masks_across_slabs_and_tiles(backend, method, rng):
    a, b = operands(rng, 70, 4200, 530, live=0.5)
    (a_mask, a_keep), (out_mask, out_keep) = (
        blocks(rng, a.shape, (9, 50)),
        blocks(rng, (70, 530), (20, 33)),
    )
    c = mmm.matmul(a, b, a_mask=a_mask, b_mask=mmm.Positive(), out_mask=out_mask, method=method)
    assert_equal(c, ((a * a_keep) @ np.maximum(b, 0)) * out_keep)


@pytest.mark.parametrize(
    ("a_shape", "b_shape"),
    [
        ((3, 10, 20), (20, 18)),
        ((2, 1, 6, 20), (3, 20, 18)),
        ((20,), (20, 18)),
        ((20,), (5, 20, 18)),
        ((10, 20), (20,)),
        ((5, 10, 20), (20,)),
        ((10, 20), (1, 20, 18)),
    ],
)
def test_masks_on_vectors_and_stacks(method, rng, a_shape, b_shape):
    a, b = integers(rng, a_shape), integers(rng, b_shape)
    for mask, keep in every_mask(rng, a):
        assert_equal(mmm.matmul(a, b, a_mask=mask, method=method), (a * keep) @ b)
    for mask, keep in every_mask(rng, b):
        assert_equal(mmm.matmul(a, b, b_mask=mask, method=method), a @ (b * keep))
    for mask, keep in static_masks(rng, (a @ b).shape):
        assert_equal(mmm.matmul(a, b, out_mask=mask, method=method), (a @ b) * keep)


@pytest.mark.parametrize("order", "CF")
def test_top_k_selects_as_a_stable_sort_does(backend, dtype, rng, order):
    x = rng.standard_normal((12, 2100)).astype(dtype)
    x[1], x[2], x[3], x[4] = x[1].round(), 0, -1, x[4] * np.finfo(dtype).smallest_subnormal
    x[5, ::3], x[6, ::100], x[7, 5:9], x[8] = np.inf, np.nan, -np.nan, x[8].round(2)
    x = np.array(x, order=order)
    for k in (1, 2, 16, 210, 1500, 2099):
        assert_equal(mmm.prepare(x, mmm.TopK(k)).toarray(), np.where(top(x, k), x, 0))
        assert_equal(mmm.TopK(k)(x), top(x, k))


@pytest.mark.parametrize("mask", [mmm.Positive(), mmm.Threshold(9), mmm.TopK(0), mmm.TopK(1)])
def test_value_masks_keep_nan(backend, dtype, method, rng, mask):
    a, b = operands(rng, 5, 40, 20, dtype, live=0.6)
    a[2, 7] = a[2, 30] = np.nan
    assert mask(a)[2, 30]
    c = mmm.matmul(a, b, a_mask=mask, method=method)
    assert_equal(c, by_the_zero_rule(np.where(mask(a), a, 0), b))


def test_threshold_compares_in_the_operands_own_dtype(method):
    a = np.array([[0.1, 0.2]], np.float32)
    assert mmm.matmul(a, np.eye(2), a_mask=mmm.Threshold(0.1), method=method)[0, 0] == 0
    assert (
        mmm.matmul(np.int8([3, -128]), np.float32([1, 1]), a_mask=mmm.Threshold(2.99999999)) == -125
    )


def test_hidden_entries_of_masked_arrays_are_zeros(backend, method, rng):
    a, b = operands(rng, 9, 30, 20, live=1)
    x, y = (np.ma.array(v, mask=rng.random(v.shape) < 0.4) for v in (a, b))
    a[x.mask] = np.nan
    assert_equal(mmm.matmul(x, y, method=method), x.filled(0) @ y.filled(0))
    c = mmm.matmul(x, y, a_mask=mmm.TopK(4), method=method)
    assert_equal(c, (x.filled(0) * top(x.filled(0), 4)) @ y.filled(0))


def test_a_callable_is_called_once_and_cannot_write(rng):
    a, b = integers(rng, (3, 4, 5)), integers(rng, (3, 5, 2))
    seen = []
    mmm.matmul(a, b, a_mask=lambda x: seen.append(x) or x > 0)
    assert [(x.shape, x.flags.writeable) for x in seen] == [(a.shape, False)]


def test_masks_pickle_and_can_be_called(rng):
    x = integers(rng, (2, 9, 30))
    block_mask, keep = blocks(rng, x.shape, (4, 7))
    pairs = [(block_mask, keep), (mmm.Positive(), x > 0), (mmm.Threshold(2), abs(x) > 2)]
    for mask, expected in [*pairs, (mmm.TopK(3), top(x, 3))]:
        assert_equal(pickle.loads(pickle.dumps(mask))(x), expected)
