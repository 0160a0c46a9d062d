import numpy as np
import pytest
from helpers import NATIVE, ROWS_STEPS, assert_equal, by_step, integers, kernel_runs, operands

import mmm

EDGES = sorted({0, 1, 2} | {e + d for e in (4, 8, 16, 32, 64, 128, 256, 512) for d in (-1, 0, 1)})


@pytest.mark.parametrize("axis", range(3), ids="mkn")
def test_sizes_around_every_vector_and_tile(backend, dtype, method, rng, axis):
    for size in [*EDGES, 1023, 1025, 2047, 2049, 4096, 4097]:
        sizes = [5, 19, 21]
        sizes[axis] = size
        a, b = operands(rng, *sizes, dtype)
        for order in "CF":
            out = np.full((sizes[0], sizes[2]), np.nan, dtype)
            mmm.matmul(np.array(a, order=order), np.array(b, order=order), out=out, method=method)
            assert_equal(out, a @ b)


@pytest.mark.parametrize("sizes", [(70_000, 3, 5), (3, 70_000, 5), (3, 5, 70_000)])
def test_dimensions_past_16_bits(backend, dtype, method, rng, sizes):
    a, b = operands(rng, *sizes, dtype, live=0.6)
    assert_equal(mmm.matmul(a, b, method=method), a @ b)


@pytest.mark.parametrize("live", [0.0, 0.1, 1.0])
@pytest.mark.usefixtures("reference_machine")
def test_many_tiles_on_many_threads(backend, dtype, method, monkeypatch, rng, live):
    (a, b), runs = operands(rng, 531, 290, 545, dtype, live), kernel_runs(monkeypatch)
    assert_equal(mmm.matmul(a, b, method=method, threads=5), a @ b)
    assert method not in NATIVE or not live or runs[0].program.native.busy_threads == 5


@pytest.mark.parametrize("method", ["pattern", "strips", "tiles", *ROWS_STEPS])
def test_several_slabs_of_rows_and_depths(backend, method, monkeypatch, rng):
    (a, b), runs = operands(rng, 2300, 4200, 20, live=0.1), kernel_runs(monkeypatch)
    monkeypatch.setattr("mmm._plan.tiling.A_BYTES", (1 << 20, 1 << 20))
    keep = rng.random((2300, 20)) < 0.9
    assert_equal(by_step(method, a, b, out_mask=keep), (a @ b) * keep)
    assert len({job.a.rows_first for job in runs[0].jobs}) > 1
    assert len({job.a.cols_first for job in runs[0].jobs}) > 1


def test_a_result_large_enough_to_bypass_the_cache(backend, dtype, method, monkeypatch, rng):
    (a, b), runs = operands(rng, 1030, 9, 2064, dtype), kernel_runs(monkeypatch)
    assert_equal(mmm.matmul(a, b, method=method), a @ b)
    assert method not in NATIVE or runs[0].jobs[0].c.bypass_cache


SHAPES = [
    ((7,), (7,)),
    ((7,), (7, 3)),
    ((5, 7), (7,)),
    ((2, 5, 7), (7, 3)),
    ((2, 5, 7), (7,)),
    ((7,), (2, 7, 3)),
    ((5, 7), (2, 7, 3)),
    ((5, 7), (1, 1, 7, 3)),
    ((2, 1, 5, 7), (3, 7, 4)),
    ((0, 5, 7), (7, 3)),
    ((0, 5, 7), (0, 7, 3)),
    ((2, 5, 0), (2, 0, 3)),
    ((0,), (0,)),
]


@pytest.mark.parametrize(("a_shape", "b_shape"), SHAPES)
def test_vectors_and_stacks_follow_numpy(backend, dtype, method, rng, a_shape, b_shape):
    a, b = integers(rng, a_shape, dtype, 0.7), integers(rng, b_shape, dtype, 0.7)
    c = mmm.matmul(a, b, method=method)
    assert type(c) is type(a @ b)
    assert_equal(c, a @ b)
    out = np.full(np.shape(c), np.nan, dtype)
    assert mmm.matmul(a, b, method=method, out=out) is out
    assert_equal(out, a @ b)
    tiny = "dense" if np.size(c) * a_shape[-1] else "stream"
    assert mmm.plan(a, b, method=method).method == (tiny if method == "auto" else method)


@pytest.mark.parametrize("live", [0.05, 1.0])
def test_a_stack_of_large_products_runs_one_by_one(monkeypatch, rng, live):
    a, b = integers(rng, (3, 1, 512, 512), live=live), integers(rng, (2, 512, 512), live=live)
    runs = kernel_runs(monkeypatch)
    for reproducible in (False, True):
        runs.clear()
        assert_equal(mmm.matmul(a, b, reproducible=reproducible), a @ b)
    assert [run.program.native.stack.rank for run in runs] == [0] * 6


@pytest.mark.parametrize("a_dtype", ["?", "i1", "u2", "i4", "i8", "f2", "f4", "f8", ">f4"])
@pytest.mark.parametrize("b_dtype", ["?", "f2", "f4", "f8"])
def test_result_dtype(method, rng, a_dtype, b_dtype):
    a, b = (np.abs(x) for x in operands(rng, 9, 20, 17))
    a, b = a.astype(a_dtype), b.astype(b_dtype)
    c = mmm.matmul(a, b, method=method)
    assert c.dtype == np.result_type(a, b, np.float32)
    assert_equal(c, a.astype("f8") @ b.astype("f8"))


def test_lists_are_arrays():
    assert mmm.matmul([[1, 0], [2, 3]], [4, 5]).tolist() == [4, 23]
