import os
import pickle
import signal
import time

import numpy as np
import pytest
from helpers import (
    assert_equal,
    by_the_zero_rule,
    integers,
    operands,
    real_operands,
    run_on_two_cpus,
)

da = pytest.importorskip("dask.array", reason="needs the dask extra")
distributed = pytest.importorskip("distributed", reason="needs the dask extra")
import mmm.dask  # noqa: E402
from mmm.dask._tasks import AddProduct  # noqa: E402


def products(array):
    tasks = dict(array.__dask_graph__()).values()
    return sum(isinstance(task, tuple) and isinstance(task[0], AddProduct) for task in tasks)


def test_mismatched_chunks_and_long_sums(dtype, method, rng):
    a, b = operands(rng, 50, 130, 45, dtype)
    a[3, 4] = np.inf
    c = mmm.dask.matmul(da.from_array(a, (20, 7)), da.from_array(b, (50, 16)), method=method)
    assert (c.dtype, c.chunks) == (dtype, ((20, 20, 10), (16, 16, 13)))
    assert_equal(c.compute(), by_the_zero_rule(a, b))


@pytest.mark.parametrize(
    ("a_shape", "b_shape"), [((9,), (9, 7)), ((5, 9), (9,)), ((9,), (9,)), ((5, 0), (0, 7))]
)
def test_vectors_and_numpy_operands(rng, a_shape, b_shape):
    a, b = integers(rng, a_shape), integers(rng, b_shape)
    masks = {"a_mask": a > -3, "b_mask": da.from_array(b > -3, 2), "out_mask": a @ b > 0}
    c = mmm.dask.matmul(da.from_array(a, 4), b, **masks)
    assert_equal(c.compute(), ((a * (a > -3)) @ (b * (b > -3))) * (a @ b > 0))


def test_every_kind_of_mask(rng):
    a, b = operands(rng, 60, 60, 60, live=1)
    x, y = da.from_array(a, (25, 20)), da.from_array(b, (13, 32))
    full, row = rng.random((60, 60)) < 0.5, rng.random(60) < 0.5
    masks = [full, row, row[:, None], full * 1.0, da.from_array(full, 17), da.from_array(row, 9)]
    masks += [
        mmm.BlockMask(rng.random((-(-60 // r), -(-60 // c))) < 0.5, (r, c))
        for r, c in ((7, 9), (5, 4), (64, 1))
    ]
    for mask in [*masks, mmm.Positive(), mmm.Threshold(2)]:
        on_a, on_b = (mask(v) if callable(mask) else np.asarray(mask) != 0 for v in (a, b))
        c = mmm.dask.matmul(x, y, a_mask=mask, b_mask=mask)
        assert_equal(pickle.loads(pickle.dumps(c)).compute(), (a * on_a) @ (b * on_b))
        if not isinstance(mask, mmm.Positive | mmm.Threshold):
            assert_equal(mmm.dask.matmul(x, y, out_mask=mask).compute(), (a @ b) * on_a)


def test_it_is_lazy_and_removed_chunks_are_never_made():
    made = []

    def make(block_info=None):
        made.append(block_info[None]["chunk-location"])
        return np.ones((10, 10), "f")

    x = da.map_blocks(make, chunks=((10,) * 4,) * 2, meta=np.empty((0, 0), "f"))
    diagonal = mmm.BlockMask(np.diag([1, 1, 0, 1]), (10, 10))
    c = mmm.dask.matmul(x, x, a_mask=diagonal, b_mask=diagonal(np.ones((40, 40))))
    assert (made, products(c), products(mmm.dask.matmul(x, x))) == ([], 3, 64)
    assert_equal(c.compute(), 10 * diagonal(np.ones((40, 40))))
    assert sorted(made) == [(0, 0), (1, 1), (3, 3)]


def test_different_masks_get_different_keys(rng):
    x = da.from_array(integers(rng, (8, 8)), 4)
    masks = [
        None,
        mmm.Threshold(1),
        mmm.Threshold(2),
        *(mmm.BlockMask(k, (4, 8)) for k in ([[0], [1]], [[1], [0]])),
    ]
    assert len({mmm.dask.matmul(x, x, a_mask=mask).name for mask in masks}) == len(masks)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"a_mask": mmm.TopK(2)}, TypeError, "rechunk"),
        ({"b_mask": lambda x: x > 0}, TypeError, "b_mask.*Dask array"),
        ({"a_mask": np.ones(3, bool)}, ValueError, "a_mask has shape"),
        ({"a_mask": da.ones(3, dtype=bool)}, ValueError, "a_mask has shape"),
        ({"y": da.ones((5, 4))}, ValueError, "must match"),
        ({"x": da.ones((2, 4, 4)), "y": da.ones((3, 4, 4))}, ValueError, "equal or 1"),
        ({"x": da.ones((4, 4))[da.ones(4) > 0], "a_mask": np.eye(4)}, ValueError, "compute_chunk"),
        ({"x": 2.0}, ValueError, "scalar"),
        ({"x": da.ones((4, 4), dtype="c8")}, TypeError, "x has dtype"),
        ({"backend": "sse"}, ValueError, "avx2"),
        ({"method": "dense", "reproducible": True}, ValueError, "reproducible"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(arguments, error, message):
    with pytest.raises(error, match=message):
        mmm.dask.matmul(**{"x": da.ones((4, 4)), "y": da.ones((4, 4)), **arguments})


def test_the_fix_offered_for_top_k_works(rng):
    a, b = operands(rng, 20, 30, 10, live=1)
    x = da.from_array(a, 8)
    keep = x.rechunk({-1: -1}).map_blocks(mmm.TopK(3), dtype=bool)
    assert_equal(mmm.dask.matmul(x, b, a_mask=keep).compute(), mmm.matmul(a, b, a_mask=mmm.TopK(3)))


def test_reproducible_chunks_are_equal_on_every_back_end(dtype, rng):
    x, y = (da.from_array(v, 64) for v in real_operands(rng, 100, 700, 90, dtype))
    lazy = [mmm.dask.matmul(x, y, backend=b, reproducible=True) for b in mmm.available_backends()]
    for c in lazy:
        assert_equal(c.compute(), lazy[0].compute(scheduler="sync"))


def slowly(block):
    time.sleep(0.05)
    return block


@pytest.mark.slow
@pytest.mark.release
def test_a_cluster_of_unlike_workers_that_loses_one(rng):
    a, b = real_operands(rng, 512, 1280, 384)
    x, y = da.from_array(a, 128).map_blocks(slowly), da.from_array(b, 128)
    c = mmm.dask.matmul(x, y, reproducible=True)
    expected = c.compute(scheduler="threads")
    np.testing.assert_allclose(expected, a @ b, atol=1e-3)
    backends = mmm.available_backends()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    cluster = distributed.LocalCluster(n_workers=3, **settings)
    with cluster, distributed.Client(cluster) as client:
        client.wait_for_workers(3, timeout=120)
        pids = client.run(os.getpid)
        for index, worker in enumerate(pids):
            client.run(mmm.set_config, backend=backends[index % len(backends)], workers=[worker])
        assert {config["backend"] for config in client.run(mmm.get_config).values()} == set(
            backends
        )
        future, (victim, pid) = client.compute(c), next(iter(pids.items()))
        while not any("mmm-matmul" in str(key) for key in client.has_what().get(victim, ())):
            assert not future.done()
            time.sleep(0.005)
        os.kill(pid, signal.SIGKILL)
        assert_equal(future.result(timeout=120), expected)


@pytest.mark.slow
@pytest.mark.release
def test_workers_need_memory_for_chunks_not_matrices():
    """Each operand and the result is 1 GB; a worker is stopped if it passes 0.6 GB."""
    shape, chunks = (16384, 16384), (1024, 1024)
    band = mmm.BlockMask(np.eye(16) + np.eye(16, k=1), chunks)
    x, y = da.ones(shape, chunks=chunks, dtype="f"), da.full(shape, 2, chunks=chunks, dtype="f")
    c = mmm.dask.matmul(
        x.map_blocks(np.array),
        y.map_blocks(np.array),
        a_mask=band,
        b_mask=np.arange(16384)[:, None] % 128 == 0,
    )
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(n_workers=2, memory_limit="600MB", **settings) as client:
        pids = client.run(os.getpid)
        assert c.sum(dtype="d").compute() == 31 * 1024 * 8 * 2 * 16384
        assert client.run(os.getpid) == pids


@pytest.mark.parametrize("name", ["x", "y", "a_mask", "b_mask", "out_mask"])
def test_an_array_and_its_transpose_give_separate_products(rng, name):
    given = {"x": integers(rng, (8, 8)), "y": integers(rng, (8, 8))}
    value = given.get(name, np.triu(np.ones((8, 8), bool)))
    cases = [given | {name: v} for v in (value, value.T, np.ma.array(value, mask=np.eye(8)))]
    for c, case in zip(da.compute(*(mmm.dask.matmul(**c) for c in cases)), cases, strict=True):
        assert_equal(c, mmm.matmul(case.pop("x"), case.pop("y"), **case))


@pytest.mark.parametrize(
    ("a_shape", "b_shape"),
    [
        ((3, 5, 7), (7, 4)),
        ((5, 7), (3, 7, 4)),
        ((2, 1, 5, 7), (3, 7, 4)),
        ((7,), (5, 7, 4)),
        ((5, 6, 7), (7,)),
    ],
)
def test_stacks_broadcast_under_every_kind_of_mask(rng, a_shape, b_shape):
    a, b = integers(rng, a_shape), integers(rng, b_shape)
    x, y, c = da.from_array(a, 2), da.from_array(b, 3), a @ b
    blocks = mmm.BlockMask(rng.random([-(-n // 3) for n in c.shape[-2:]]) < 0.7, (3, 3))
    for masks in (
        {},
        {"a_mask": a > -2, "b_mask": b > -2, "out_mask": blocks},
        {"a_mask": x > -2, "b_mask": y[..., :1] > -2, "out_mask": da.from_array(c > 0, 4)},
    ):
        assert_equal(mmm.dask.matmul(x, y, **masks).compute(), mmm.matmul(a, b, **masks))


def test_sizes_may_be_unknown(rng):
    a, b = operands(rng, 9, 8, 8, live=1)
    x, y, on = da.from_array(a, 4), da.from_array(b, 4), b[0] > 0
    rows, cols = x[x[:, 0] > 0], da.from_array(on, 4)
    for masks in ({}, {"a_mask": rows > 0}, {"b_mask": np.arange(8) < 2, "a_mask": on}):
        expected = mmm.matmul(a[a[:, 0] > 0], b, **masks)
        assert_equal(mmm.dask.matmul(rows, y, **masks).compute(), expected)
    assert_equal(mmm.dask.matmul(x, y[:, cols]).compute(), a @ b[:, on])
    assert_equal(mmm.dask.matmul(x[:, cols], y[cols]).compute(), a[:, on] @ b[on])


@pytest.fixture(params=["h5py", "zarr", "xarray", "memmap"])
def stored(request, tmp_path):
    """An 8 x 8 array of zeros in a file, and what to pass for it."""
    package = pytest.importorskip({"memmap": "numpy"}.get(request.param, request.param))
    if request.param == "zarr":
        array = package.open_array(tmp_path / "a", mode="w", shape=(8, 8), chunks=(4, 4), dtype="f")
    elif request.param == "h5py":
        array = package.File(tmp_path / "a", "w").create_dataset("a", (8, 8), "f", chunks=(4, 4))
    else:
        array = np.memmap(tmp_path / "a", "f", "w+", shape=(8, 8))
    return array, package.DataArray(array) if request.param == "xarray" else array


def test_nothing_is_read_until_compute(stored, rng):
    (array, given), b, values = stored, integers(rng, (8, 8)), np.float32(rng.random((8, 8)) < 0.5)
    lazy = mmm.dask.matmul(given, b), mmm.dask.matmul(b, b, b_mask=given, out_mask=given)
    array[...] = values
    assert_equal(da.compute(*lazy), [values @ b, (b @ (b * values)) * values])


def test_labels_and_integers_are_checked_as_in_matmul():
    pd = pytest.importorskip("pandas")
    with pytest.raises(ValueError, match="x and y have the same labels"):
        mmm.dask.matmul(pd.DataFrame(np.eye(2)), pd.DataFrame(np.eye(2), [1, 0]))
    x = da.full(4, 2049, chunks=1, dtype="i2")  # only the sum of the chunks is too large
    with pytest.warns(RuntimeWarning, match="may be rounded"):
        mmm.dask.matmul(x, x).compute()


@pytest.mark.parametrize("method", ["tiles", "dense"])
@pytest.mark.release
def test_tasks_of_the_threaded_scheduler_share_the_cores(method):
    code = f"""
        import dask.array as da, mmm.dask
        x, y = (da.ones((n, 1024), chunks=1024, dtype="f") for n in (16384, 1024))
        total = mmm.dask.matmul(x, y, method="{method}").sum()
        print(len(busy_threads(lambda: total.compute(scheduler="threads", num_workers=2))))
    """
    assert int(run_on_two_cpus(code)) <= 2
