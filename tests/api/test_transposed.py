"""Single zeros of B are skipped by running the product transposed."""

import itertools

import numpy as np
import pytest
from helpers import assert_equal, by_the_zero_rule, integers, kernel_runs

import mmm
from mmm._plan import schedule

pytestmark = pytest.mark.usefixtures("reference_machine")


@pytest.fixture
def runs(monkeypatch):
    return kernel_runs(monkeypatch)


def ran_transposed(runs):
    return any(job.c.transposed for run in runs for job in run.jobs)


@pytest.mark.parametrize("sizes", [(97, 300, 131), (130, 4200, 70), (257, 64, 33)])
@pytest.mark.parametrize("method", ["rows", "strips"])
def test_every_layout_and_mask(backend, dtype, rng, runs, monkeypatch, method, sizes):
    choose = schedule.choose  # at these sizes, which way is cheaper depends on the machine
    monkeypatch.setattr(schedule, "choose", lambda p, policy: choose(p.flipped(), policy))
    m, k, n = sizes
    a, b = integers(rng, (k, m), dtype, 0.3, 16).T.copy(), integers(rng, (k, n), dtype, 0.06)
    masks = {"a_mask": a != 1, "b_mask": mmm.Threshold(1), "out_mask": rng.random((m, n)) < 0.9}
    expected = a @ b, ((a * (a != 1)) @ (b * (abs(b) > 1))) * masks["out_mask"]
    for x, y in itertools.product(*((v, np.asfortranarray(v)) for v in (a, b))):
        for given, result in zip(({}, masks), expected, strict=True):
            frame = np.full((m + 2, n + 5), 7, dtype)
            mmm.matmul(x, y, frame[1:-1, 2:-3], method=method, **given)
            assert_equal(frame, np.pad(result, ((1, 1), (2, 3)), constant_values=7))
    assert ran_transposed(runs)


def test_the_bits_are_those_of_the_upright_product(backend, dtype, rng):
    a = rng.standard_normal((300, 500)).astype(dtype)
    b = (rng.standard_normal((500, 400)) * (rng.random((500, 400)) < 0.05)).astype(dtype)
    plan, c = mmm.plan(a, b, reproducible=True), mmm.matmul(a, b, reproducible=True)
    assert plan.transposed
    assert "transposed" in str(plan)
    assert plan.work == pytest.approx(0.05, abs=0.015)
    assert not mmm.plan(b.T, a.T, reproducible=True).transposed
    assert c.flags.c_contiguous
    assert c.tobytes() == mmm.matmul(a, b, method="gemm").tobytes()


def test_the_zero_rule(backend, rng, runs):
    a, b = integers(rng, (200, 90), live=0.9), integers(rng, (90, 100), live=0.1)
    a[3, 5], a[150, 0], b[7, 9], b[8, 40] = np.inf, np.nan, -np.inf, np.nan
    assert_equal(mmm.matmul(a, b, method="rows"), by_the_zero_rule(a, b))
    assert ran_transposed(runs)


@pytest.mark.parametrize("shape", [(900,), (900, 1), (900, 3), (900, 8)])
def test_sparse_vectors_on_the_right(backend, dtype, rng, shape):
    w, v = integers(rng, (900, 1300), dtype), integers(rng, shape, dtype, 0.1)
    v[5] = 0
    expected, w[5] = w.T @ v, np.inf
    plan = mmm.plan(w.T, v)
    assert (plan.method, plan.transposed) == ("stream", True)
    assert_equal(mmm.matmul(w.T, v), expected)
    spaced = np.zeros((1300, 20), dtype)[:, : v.size // 900]
    assert_equal(mmm.matmul(w.T, v.reshape(900, -1), spaced), expected.reshape(1300, -1))


@pytest.mark.parametrize("storage", ["float64", "float32", "float16", "bfloat16", "int8"])
@pytest.mark.parametrize("k", [700, 4300])
def test_pruned_weights_are_listed_once(backend, rng, runs, storage, k):
    b = integers(rng, (k, 290), live=0.1)
    b[:, 1:64] = 0  # some lists are empty
    prepared = mmm.prepare(b, storage=storage)
    before, stored = prepared.nbytes, prepared.toarray()
    for m in (200, 90, 20):
        a = integers(rng, (m, k))
        assert_equal(mmm.matmul(a, prepared, method="rows"), mmm.matmul(a, stored, method="gemm"))
    jobs = [job for run in runs if run.methods == {"rows"} for job in run.jobs]
    assert {(job.packed_a.compact, job.c.transposed) for job in jobs} == {(1, 1)}
    assert not any("row_lists" in run.names for run in runs)
    assert len({job.packed_a.values for job in jobs}) == 1 + (k > 4096)
    listed = np.count_nonzero(stored) * (stored.itemsize + 2)
    assert listed <= prepared.nbytes - before <= 1.5 * listed


def test_narrow_weights_keep_no_lists_that_near_a_wide_copy(rng, runs):
    a, b = integers(rng, (512, 512)), integers(rng, (512, 512), live=0.36)
    prepared = mmm.prepare(b, storage="float16")
    assert_equal(mmm.matmul(a, prepared, method="rows"), a @ b)
    assert ran_transposed(runs)  # and so made the lists
    assert prepared.nbytes == b.nbytes // 2


def test_a_few_rows_use_lists_that_are_there_and_make_none(rng):
    a, b = integers(rng, (64, 2048)), integers(rng, (2048, 2048), live=0.03)
    prepared = mmm.prepare(b)
    for rows, listed in ((4, False), (64, True), (4, True)):
        assert_equal(a[:rows] @ prepared, a[:rows] @ b)
        assert (prepared.nbytes > b.nbytes) == mmm.plan(a[:rows], prepared).transposed == listed
