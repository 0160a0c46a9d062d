import functools
import mmap
import threading
import tracemalloc

import numpy as np
import pytest
from helpers import (
    PAGE,
    assert_equal,
    forbid,
    guarded,
    integers,
    kernel_runs,
    operands,
    relocated,
    run_python,
    with_product,
)

import mmm
from mmm._native import memory
from mmm._native.program import run_step
from mmm._native.steps import Pages
from mmm._run import build
from mmm._settings.policy import resolve


@pytest.mark.parametrize("at_end", [True, False])
@pytest.mark.parametrize("order", "CF")
def test_nothing_outside_an_array_is_touched(backend, dtype, method, rng, order, at_end):
    for m, k, n in ((1, 1, 1), (3, 5, 7), (17, 33, 67), (66, 129, 131)):
        a, b = operands(rng, m, k, n, dtype, live=0.9)
        a[-1, -1] = b[-1, -1] = 1
        masks = {"a_mask": a != 2, "b_mask": b != 2, "out_mask": a @ b != 2}
        expected = ((a * (a != 2)) @ (b * (b != 2))) * masks["out_mask"]
        x, y = guarded(a, order, at_end), guarded(b, order, at_end)
        out = guarded(expected, "C", at_end)
        assert_equal(mmm.matmul(x, y, method=method, out=out), a @ b)
        masks = {name: guarded(mask, order, at_end) for name, mask in masks.items()}
        assert_equal(mmm.matmul(x, y, method=method, out=out, **masks), expected)
        top = mmm.TopK(2)
        assert_equal(mmm.matmul(x, y, a_mask=top, method=method), (a * top(a)) @ b)


@pytest.mark.parametrize("storage", ["float16", "bfloat16", "int8", "int4x2"])
def test_nothing_outside_narrow_weights_is_touched(backend, method, rng, storage):
    for m, k, n in ((1, 1, 1), (1, 19, 65), (2, 3, 128), (3, 5, 7), (17, 33, 67), (66, 129, 131)):
        a, b = operands(rng, m, k, n, np.float32, live=0.9)
        a[-1, -1] = b[-1, -1] = 1
        prepared = mmm.prepare(guarded(b), storage=storage)
        expected = mmm.matmul(a, prepared, reproducible=True)
        for at_end in (True, False):
            w = relocated(prepared, functools.partial(guarded, at_end=at_end))
            found = mmm.matmul(guarded(a.astype(np.float16), "C", at_end), w, method=method)
            np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("skip", [0, 4, PAGE, memory.HUGE_PAGE - 4])
@pytest.mark.parametrize("size", [1, PAGE, memory.HUGE_PAGE + 8, 2 * memory.HUGE_PAGE])
def test_each_page_of_a_result_is_touched_once_and_no_other(backend, skip, size):
    room, policy = memory.Buffer(4 * memory.HUGE_PAGE), resolve(4)
    room.bytes.fill(1)
    run_step(policy.library, policy.pool, "pages", Pages(room.address + skip, size), 3)
    expected = [skip, *range(skip - skip % 4096 + 4096, skip + size, 4096)]
    assert np.flatnonzero(room.bytes == 0).tolist() == expected


def test_many_threads_touch_a_large_result_first_unless_it_has_gaps(monkeypatch, rng):
    (a, b), runs = operands(rng, 1500, 200, 1500), kernel_runs(monkeypatch)
    whole = np.full((1500, 1501), 7, np.float32)
    monkeypatch.setattr(build, "CROWD", 1)  # whatever count of threads the prices make it worth
    for out in (None, whole[:, 1:]):
        assert_equal(mmm.matmul(a, b, out, method="rows", threads=8), a @ b)
    assert ["pages" in run.names for run in runs] == [True, False]
    assert (whole[:, 0] == 7).all()


def test_a_new_result_lies_on_whole_huge_pages():
    c = mmm.matmul(np.ones((3000, 1), np.float32), np.ones((1, 3000), np.float32))
    start, end = memory.address(c), memory.address(c.base) + c.base.nbytes
    assert start % memory.HUGE_PAGE == 0
    assert start + c.nbytes + -c.nbytes % memory.HUGE_PAGE <= end
    assert (c == 1).all()


def test_rows_of_b_under_a_mask_of_depths_are_never_read(backend, method, rng):
    n, keep = PAGE // 4, rng.random(64) < 0.2
    a, b = integers(rng, (40, 64)), guarded(integers(rng, (64, n)))
    expected = (a * keep) @ b
    for row in np.flatnonzero(~keep):
        forbid(b[row].ctypes.data, PAGE)
    assert_equal(mmm.matmul(a, b, a_mask=keep, method=method), expected)


@pytest.mark.parametrize("kind", ["f", ">f", "d", "h"])
def test_matrices_that_no_row_picks_are_never_read(backend, rng, kind):
    b = guarded(integers(rng, (5, 256, 512), kind))
    picked = b[[1, 3]]
    for matrix in b[::2]:
        forbid(matrix.ctypes.data, matrix.nbytes)
    for m in (1, 9, 200):
        a, index = integers(rng, (m, 256), kind, 0.3), rng.integers(2, size=m)
        expected = (a @ picked.astype("d"))[index, np.arange(m)]
        assert_equal(mmm.gather_matmul(guarded(a), b, guarded(2 * index + 1)), expected)


@pytest.mark.parametrize("storage", ["float32", "bfloat16", "int8", "int4x2"])
def test_nothing_outside_a_stack_is_touched(backend, rng, storage):
    for m, k, n in ((1, 1, 1), (3, 19, 65), (40, 33, 131)):
        a, index = integers(rng, (m, k)), rng.integers(2, size=(m, 3))
        stack = mmm.prepare(guarded(integers(rng, (2, k, n))), storage=storage)
        expected = mmm.gather_matmul(a, stack, index)
        for at_end in (True, False):
            moved = relocated(stack, functools.partial(guarded, at_end=at_end))
            out = guarded(np.zeros_like(expected), at_end=at_end)
            assert_equal(mmm.gather_matmul(a, moved, index, out=out), expected)


@pytest.mark.parametrize("kind", ["f", ">f"])
def test_a_gathered_product_does_not_copy_its_stack(kind):
    a, b = np.ones((64, 512), "f"), np.ones((64, 512, 512), kind)
    tracemalloc.start()
    try:
        assert (mmm.gather_matmul(a, b, np.arange(64)) == 512).all()
        assert tracemalloc.get_traced_memory()[1] < b.nbytes / 6
    finally:
        tracemalloc.stop()


def test_offsets_past_31_bits(backend, dtype, method, rng):
    stride = (1 << 29) + 64  # entries; the sixth row starts past 2 ** 31 of them
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000  # MAP_NORESERVE
    space = np.frombuffer(mmap.mmap(-1, 6 * stride * dtype.itemsize, flags), dtype).reshape(6, -1)
    a, b, out = space[:, :6], space[:, 100:106], space[:, 200:206]
    a[...], b[...] = integers(rng, (6, 6)), integers(rng, (6, 6))
    assert_equal(mmm.matmul(a, b, method=method, out=out), a.copy() @ b.copy())
    assert_equal(mmm.matmul(a.T, b.T, method=method), a.T.copy() @ b.T.copy())


@pytest.mark.racy
def test_operands_may_change_during_the_call(backend, dtype, method, rng):
    a, b = operands(rng, 200, 300, 200, dtype)
    mask, frame, done = a != 0, np.full((204, 204), 7, dtype), threading.Event()

    def scribble():
        while not done.is_set():
            for value in (0, 1, np.nan):
                a[...] = b[...] = mask[...] = value

    writer = threading.Thread(target=scribble)
    writer.start()
    try:
        for masks in ({}, {"a_mask": mask, "b_mask": mmm.TopK(20), "out_mask": mask[:, :200]}):
            mmm.matmul(a, b, method=method, out=frame[2:-2, 2:-2], **masks)
    finally:
        done.set()
        writer.join()
    frame[2:-2, 2:-2] = 7
    assert (frame == 7).all()


@pytest.mark.parametrize("size", [1 << 22, 1 << 40])
def test_a_result_too_large_is_a_memory_error(backend, dtype, method, size):
    column = np.broadcast_to(dtype.type(1), (size, 1))
    with pytest.raises(MemoryError):
        mmm.matmul(column, column.T, method=method)
    assert mmm.matmul(column[:2], column[:3].T, method=method).sum() == 6


@pytest.mark.release
def test_scratch_too_large_is_a_memory_error_that_leaves_out_alone():
    code = """
        import resource
        check()
        wide, out = np.ones((300, 1 << 17), "f"), np.full((300, 1 << 17), 7, "f")
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (50 << 20), -1))
        try:
            mmm.matmul(a, wide, method="tiles", out=out)
        except MemoryError:
            print(out.min(), out.max())
        check()
    """
    assert run_python(with_product(code)) == "7.0 7.0"


def peak_bytes(call):
    """What numpy and Python allocate at most, and all that is mapped, even if it is let go."""
    mapped, original = [], mmap.mmap
    memory._kept.clear()
    memory.forget_spare_pages()
    tracemalloc.start()
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(mmap, "mmap", lambda *a: mapped.append(a[1]) or original(*a))
            call()
        return tracemalloc.get_traced_memory()[1] + sum(mapped)
    finally:
        tracemalloc.stop()


def test_peak_bytes_sees_a_mapping_that_is_not_kept():
    assert peak_bytes(lambda: memory.borrow(200 << 20)) >= 200 << 20


@pytest.mark.parametrize(
    "sizes", [(2048, 2048, 64), (64, 2048, 2048), (100_000, 2, 2), (2, 100_000, 2)]
)
@pytest.mark.usefixtures("reference_machine")
def test_extra_memory_is_within_the_operands_size(method, rng, sizes):
    a, b = operands(rng, *sizes, live=0.1)
    out, bounded = a @ b, 16 << 20
    extra = peak_bytes(lambda: mmm.matmul(a, b, method=method, out=out, threads=2))
    assert extra <= a.nbytes + b.nbytes + bounded


@pytest.mark.parametrize(
    "mask", [mmm.Positive(), mmm.Threshold(3), mmm.TopK(9), mmm.BlockMask([[1]], (9, 9))]
)
@pytest.mark.usefixtures("reference_machine")
def test_masks_make_no_full_size_temporary(rng, mask):
    a, b = np.asfortranarray(integers(rng, (1024, 2048))), integers(rng, (2048, 16))
    plain = peak_bytes(lambda: mmm.matmul(a, b, method="stream"))
    assert peak_bytes(lambda: mmm.matmul(a, b, a_mask=mask, method="stream")) < plain + a.size / 8


def test_kept_workspaces_are_bounded(monkeypatch):
    monkeypatch.setattr(memory, "_CPUS", 1)
    for buffer in [memory.borrow(size << 20) for size in (60, 60, 60, 200)]:
        memory.give_back(buffer, 1)
    assert 0 < sum(buffer.size for buffer in memory._kept) <= memory.KEPT_BYTES


@pytest.mark.usefixtures("reference_machine")
def test_the_workspace_of_many_threads_is_kept(rng):
    a, b = operands(rng, 2048, 2048, 2048, live=0.05)
    memory._kept.clear()
    mmm.matmul(a, b, method="strips", threads=96)
    (workspace,) = memory._kept
    mmm.matmul(a, b, method="strips", threads=96)
    assert list(memory._kept) == [workspace]
