"""A large result's pages serve a later one, but never while anything can still read them."""

import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import assert_equal, operands, run_python

import mmm
from mmm._native import memory

MB = 1 << 20


def filled(value, megabytes=40):
    column, row = np.full((256 * megabytes, 1), value, "f"), np.ones((1, 1024), "f")
    return mmm.matmul(column, row, method="rows")


@pytest.fixture(autouse=True)
def _no_spare_pages():
    memory.forget_spare_pages()


def test_nothing_of_a_dropped_result_shows_in_the_next(monkeypatch, backend, method, rng):
    monkeypatch.setattr(memory, "MAPPED_BYTES", memory.ALIGNED_BYTES)
    a, b = operands(rng, 300, 40, 300)
    a[100:200] = b[:, 100:200] = 0
    dropped = memory.empty((300, 300), a.dtype)
    dropped.fill(7)
    pages = dropped.base.base.loan.pages  # held, so that malloc cannot hand them out
    del dropped
    c = mmm.matmul(a, b, method=method)
    assert np.shares_memory(c, pages)
    assert_equal(c, a @ b)


def in_a_cycle(c):
    cycle = [c]
    cycle.append(cycle)
    return cycle


HOLDERS = {
    "view": (lambda c: c[5:].T[::2], np.asarray),
    "subclass": (lambda c: c.view(np.recarray)[1:], np.asarray),
    "memoryview": (memoryview, np.asarray),
    "pickle buffer": (pickle.PickleBuffer, lambda held: np.asarray(held.raw()).view("f")),
    "DLPack": (np.from_dlpack, np.asarray),
    "cycle": (in_a_cycle, lambda held: held[0]),
}


@pytest.mark.parametrize(("hold", "read"), HOLDERS.values(), ids=HOLDERS)
def test_pages_that_can_be_read_are_not_used_again(hold, read):
    held = hold(filled(1))
    gc.collect()
    assert (filled(2) == 2).all()
    assert (read(held) == 1).all()


def test_a_large_result_can_be_locked_and_unlocked():
    c = filled(1)
    c.flags.writeable = False
    c.flags.writeable = True
    c += 1
    assert (c == 2).all()


@pytest.mark.parametrize(
    ("sizes", "kept"), [([40, 40, 40], 40), ([130], 0), ([100, 40], 40), ([40, 130], 0)]
)
def test_one_result_of_bounded_size_is_kept(sizes, kept):
    tracemalloc.start()
    try:
        for size in sizes:
            memory.empty((size * MB,), np.dtype("B"))
        now, peak = tracemalloc.get_traced_memory()
        together = [memory.empty((size * MB,), np.dtype("B")) for size in sizes]
        del together
        assert tracemalloc.get_traced_memory()[0] / MB < max(sizes) + 3
    finally:
        tracemalloc.stop()
    assert now / MB == pytest.approx(kept, abs=3)
    assert peak / MB == pytest.approx(max(sizes), abs=3)


def test_a_fork_shares_no_spare_pages():
    code = """
        import os, tracemalloc, numpy as np, mmm
        tracemalloc.start()
        mmm.matmul(np.ones((4096, 1), "f"), np.ones((1, 4096), "f"), method="rows")
        before = tracemalloc.get_traced_memory()[0]
        if not os.fork():
            os._exit(0)
        os.wait()
        print(before - tracemalloc.get_traced_memory()[0] > 60 << 20)
    """
    assert run_python(code) == "True"
