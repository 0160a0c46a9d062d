"""A product is planned once, and its program is then run again."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import (
    NATIVE,
    assert_equal,
    by_the_zero_rule,
    integers,
    kernel_runs,
    operands,
    python_calls,
)

import mmm
from mmm._native import cache, loader
from mmm._native.program import Builder
from mmm._run import keep


@pytest.mark.parametrize("leading", [(), (1,), (2, 20)])
@pytest.mark.parametrize("method", NATIVE)
def test_a_repeated_product_only_binds_addresses(backend, method, monkeypatch, rng, leading):
    a, b = integers(rng, (*leading, 1024), live=0.3), integers(rng, (1024, 64))
    prepared = mmm.prepare(b)
    mmm.matmul(a, prepared, method=method)
    assert len(python_calls(mmm.matmul, -a, prepared, method=method)) <= 16
    library, crossings = loader.load(backend, 4), []
    for name in ("run", "sample", "prepare"):
        entry = getattr(library, name)
        monkeypatch.setattr(library, name, lambda *x, f=entry: crossings.append(f) or f(*x))
    assert_equal(mmm.matmul(2 * a, prepared, method=method), 2 * a @ b)
    assert len(crossings) == 1


@pytest.mark.usefixtures("reference_machine")
def test_masks_and_layers_plan_once_too(monkeypatch, rng):
    a, b = integers(rng, (64, 256)), integers(rng, (256, 256))
    prepared, out, mlp = mmm.prepare(b), np.empty((64, 256), "f"), mmm.MLP(b, b)
    built, finish = [], Builder.finish
    monkeypatch.setattr(Builder, "finish", lambda *given: built.append(1) or finish(*given))
    for call in (
        lambda: mmm.matmul(a, prepared, out, a_mask=mmm.Threshold(3)),
        lambda: mlp(a),
        lambda: mlp(a[:2], mmm.TopK(9)),
    ):
        for is_first in (True, False):
            built.clear()
            call()
            assert bool(built) == is_first
    assert_equal(mmm.matmul(a, prepared, a_mask=mmm.Threshold(2)), (a * (abs(a) > 2)) @ b)


@pytest.mark.parametrize("method", ["pattern", "strips", "rows", "tiles"])
def test_a_prepared_is_packed_once(backend, method, monkeypatch, rng):
    a, b = operands(rng, 40, 300, 200)
    prepared, runs = mmm.prepare(b), kernel_runs(monkeypatch)
    packings, program = [], keep.Builder
    monkeypatch.setattr(keep, "Builder", lambda *given: packings.append(1) or program(*given))
    for rows in (40, 30, 20):  # each has a plan of its own
        assert_equal(mmm.matmul(a[:rows], prepared, method=method), a[:rows] @ b)
    jobs = [job for run in runs for job in run.jobs]
    assert len({job.packed_b.values for job in jobs}) == 1
    assert not {"patterns", "live_vectors", "panels"} & set().union(*(run.names for run in runs))
    assert len(packings) == 1


@pytest.mark.usefixtures("reference_machine")
def test_the_plan_follows_the_density_and_not_the_last_call(monkeypatch, rng):
    b, runs = integers(rng, (512, 512)), kernel_runs(monkeypatch)
    inputs = [integers(rng, (256, 512), live=live) for live in (0.05, 1)]
    inputs.append(np.where(np.arange(512) == 7, np.inf, inputs[0]).astype("f"))
    b[7, ::2] = 0
    for a in inputs * 2:
        runs.clear()
        assert_equal(mmm.matmul(a, b), by_the_zero_rule(a, b))
        assert bool(runs) == (mmm.plan(a, b).method != "dense") == (a is not inputs[1])


def test_an_unaligned_operand_takes_no_shortcut(monkeypatch, rng):
    (a, b), runs = operands(rng, 9, 40, 30), kernel_runs(monkeypatch)
    shifted = np.ndarray(a.shape, a.dtype, bytearray(a.nbytes + 1), 1)
    shifted[...] = a
    for x in (a, shifted, a.astype(">f"), a.astype(">f"), shifted, a):
        assert_equal(mmm.matmul(x, b, method="rows"), a @ b)
    assert [run.addresses[0] % a.itemsize for run in runs] == [0] * 6


SHAPES = [
    ((40, 40), (40, 40)),
    ((2, 20, 40), (40, 40)),
    ((3, 9, 9), (3, 9, 9)),
    ((40,), (40, 40)),
]


@pytest.mark.parametrize("shapes", SHAPES)
@pytest.mark.parametrize("method", ["auto", "rows"])
def test_a_repeated_product_into_a_plain_out_is_as_direct(dtype, method, rng, shapes):
    a, b = (integers(rng, shape, dtype) for shape in shapes)
    cache.SHARED.clear()
    mmm.matmul(a, b, np.empty_like(a), method=method)
    out, negated = np.empty_like(a), -a
    calls = [python_calls(mmm.matmul, a, b, c, method=method) for c in (out, None)]
    assert len(calls[0]) <= len(calls[1]) + 4
    assert mmm.matmul(negated, b, out, method=method) is out
    assert_equal(out, negated @ b)
    a[..., 0], b[..., 0, :] = 0, np.inf
    assert mmm.matmul(a, b, out, method=method) is out
    assert_equal(out, a[..., 1:] @ b[..., 1:, :])


@pytest.mark.parametrize("shapes", SHAPES)
@pytest.mark.parametrize("method", ["auto", "rows"])
def test_any_other_out_takes_no_shortcut_and_leaves_none(method, rng, shapes):
    a, b = (integers(rng, shape) for shape in shapes)
    expected = a @ b
    for make_out in (
        lambda x, _: np.zeros((*x.shape[:-1], x.shape[-1] + 3), x.dtype)[..., 3:],
        lambda x, _: np.zeros(x.shape, x.dtype, "F"),
        lambda x, _: np.zeros(x.shape, ">f"),
        lambda x, _: np.ndarray(x.shape, x.dtype, bytearray(x.nbytes + 1), 1),
        lambda x, _: x,
        lambda x, y: y.ravel()[: x.size].reshape(x.shape),
    ):
        for _ in range(2):
            x, y = a.copy(), b.copy()
            out = make_out(x, y)
            assert_equal(mmm.matmul(x, y, out, method=method).astype("f"), expected)
            assert_equal(mmm.matmul(a, b, method=method), expected)
    read_only = np.zeros_like(a)
    read_only.flags.writeable = False
    for bad in (read_only, np.zeros(a.shape), np.zeros_like(a)[1:], a.tolist()):
        with pytest.raises((TypeError, ValueError), match=r"^out "):
            mmm.matmul(a, b, bad, method=method)


def test_an_out_that_needs_a_copy_leaves_the_shortcut_as_it_is(rng):
    a, b = integers(rng, (40, 40)), integers(rng, (40, 40))
    cache.SHARED.clear()
    mmm.matmul(a, b, method="rows")
    kept = dict(cache.SHARED)
    for out in (np.zeros(a.shape, ">f"), a):
        mmm.matmul(a, b, out, method="rows")
        assert [cache.SHARED[key] is entry for key, entry in kept.items()] == [True, True]


def test_the_stores_are_bounded_and_hold_no_operand(rng):
    a, b = operands(rng, cache.MOST_LAYOUTS, 8, 8)
    for rows in range(1, len(a)):
        mmm.matmul(a[:rows], b, method="rows")
    assert len(cache.SHARED) <= cache.MOST_LAYOUTS
    prepared = mmm.prepare(b)
    c = mmm.matmul(a, prepared, method="rows")
    held = [weakref.ref(x) for x in (a, b, c, prepared, prepared._weights.values)]
    gc.disable()
    try:
        del a, b, c, prepared
        assert [reference() for reference in held] == [None] * len(held)
    finally:
        gc.enable()


def test_threads_share_programs_while_densities_change(rng):
    b = integers(rng, (300, 200))
    prepared, inputs = mmm.prepare(b), [integers(rng, (90, 300), live=x) for x in (0.02, 0.1, 0.9)]
    with ThreadPoolExecutor(6) as pool:
        for a, c in zip(inputs * 40, pool.map(lambda a: a @ prepared, inputs * 40), strict=True):
            assert_equal(c, a @ b)
