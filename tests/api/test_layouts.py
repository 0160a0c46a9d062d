import numpy as np
import pytest
from helpers import assert_equal, operands

import mmm


def inside(x, padding, offset=0):
    """A copy of x at a byte offset, with `padding` bytes after each entry."""
    step = x.itemsize + padding
    memory = np.zeros(x.size * step + offset, np.uint8)
    view = np.ndarray(x.shape, x.dtype, memory, offset, (x.shape[1] * step, step))
    view[...] = x
    return view


def odd_row_stride(x):
    stride = x.shape[1] * x.itemsize + 1
    view = np.ndarray(x.shape, x.dtype, np.zeros(len(x) * stride, "u1"), 0, (stride, x.itemsize))
    view[...] = x
    return view


LAYOUTS = {
    "fortran": np.asfortranarray,
    "slice": lambda x: np.pad(x, 3, constant_values=1)[3:-3, 3:-3],
    "fortran slice": lambda x: np.asfortranarray(np.pad(x, 3, constant_values=1))[3:-3, 3:-3],
    "stepped": lambda x: x.repeat(2, 0).repeat(3, 1)[::2, ::3],
    "rows reversed": lambda x: x[::-1].copy()[::-1],
    "columns reversed": lambda x: np.asfortranarray(x[:, ::-1])[:, ::-1],
    "both reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "odd stride": lambda x: inside(x, 1),
    "odd row stride": odd_row_stride,
    "unaligned": lambda x: inside(x, 0, offset=1),
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_of_operands_masks_and_out(backend, dtype, method, rng, layout):
    arrange = LAYOUTS[layout]
    for sizes in ((37, 70, 45), (1, 9, 5), (6, 1, 5), (6, 9, 1)):
        a, b = operands(rng, *sizes, dtype, live=0.7)
        masks = [rng.random(x.shape) < 0.6 for x in (a, b, a @ b)]
        expected = ((a * masks[0]) @ (b * masks[1])) * masks[2]
        named = dict(zip(("a_mask", "b_mask", "out_mask"), masks, strict=True))
        assert_equal(mmm.matmul(arrange(a), arrange(b), method=method), a @ b)
        assert_equal(mmm.matmul(arrange(a), arrange(b), method=method, **named), expected)
        out = arrange(np.full_like(expected, np.nan))
        arranged = {name: arrange(mask) for name, mask in named.items()}
        assert mmm.matmul(a, b, method=method, out=out, **arranged) is out
        assert_equal(out, expected)


def test_zero_strides(backend, dtype, method, rng):
    a, b = operands(rng, 20, 40, 30, dtype, live=0.8)
    for x in (a[:1], a[:, :1], a[:1, :1] + 5):
        for y in (b[:1], b[:, :1]):
            wide, tall = np.broadcast_to(x, a.shape), np.broadcast_to(y, b.shape)
            assert_equal(mmm.matmul(wide, tall, method=method), wide.copy() @ tall.copy())


def test_read_only_memory_maps(backend, dtype, method, rng, tmp_path):
    a, b = operands(rng, 20, 40, 30, dtype)
    np.save(tmp_path / "a.npy", a)
    np.save(tmp_path / "b.npy", b)
    mapped = [np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "ab"]
    out = np.memmap(tmp_path / "c", dtype, "w+", shape=(20, 30))
    assert mmm.matmul(*mapped, method=method, out=out) is out
    assert_equal(out, a @ b)


def test_bytes_around_out_are_untouched(backend, dtype, method, rng):
    a, b = operands(rng, 19, 40, 35, dtype)
    frame = np.full((25, 41), 7, dtype)
    mmm.matmul(a, b, method=method, out=frame[3:-3, 3:-3])
    assert_equal(frame, np.pad(a @ b, 3, constant_values=7))


@pytest.mark.parametrize("shared", ["a", "b", "a.T", "shifted", "a_mask", "out_mask"])
def test_out_may_overlap_any_input(backend, dtype, method, rng, shared):
    memory, b = operands(rng, 71, 70, 70, dtype)
    a, options = memory[:70], {}
    out = {"a": a, "b": b, "a.T": a.T, "shifted": memory[1:]}.get(shared, np.zeros_like(b))
    expected = a @ b
    if shared.endswith("mask"):
        mask = options[shared] = out.view(bool)[:, :70]
        mask[...] = rng.random(mask.shape) < 0.9
        expected = (a * mask) @ b if shared == "a_mask" else expected * mask
    mmm.matmul(a, b, method=method, out=out, **options)
    assert_equal(out, expected)


def test_operands_are_not_modified(backend, method, rng):
    a, b = operands(rng, 40, 50, 60)
    before = a.copy(), b.copy()
    mmm.matmul(a, b, a_mask=mmm.TopK(3), b_mask=mmm.Positive(), method=method)
    assert_equal(a, before[0])
    assert_equal(b, before[1])


def test_any_non_zero_byte_of_a_boolean_is_true(backend, method, rng):
    a, b = operands(rng, 20, 70, 40, live=1)
    raw = rng.choice(np.array([0, 1, 2, 128, 255], np.uint8), a.shape)
    assert_equal(mmm.matmul(a, b, a_mask=raw.view(bool), method=method), (a * (raw != 0)) @ b)
