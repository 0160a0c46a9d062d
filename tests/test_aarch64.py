"""The cross-built kernels under qemu. Python plans here, and hands each job to the emulator."""

import ctypes
import itertools
import mmap
import platform
import re
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import NATIVE, ROOT, assert_equal, build, needs, real_operands, run

import mmm
from mmm._native import abi, loader, memory
from mmm._plan.choice import choose
from mmm._run.packing import lay_out

pytestmark = [
    pytest.mark.builds,
    pytest.mark.xdist_group("aarch64"),
    needs("aarch64-linux-gnu-g++", "qemu-aarch64"),
    pytest.mark.skipif(platform.machine() != "x86_64", reason="compares with x86-64"),
]
ADDRESS, ARRAY_BYTES, SHARED_BYTES = 0x2000_0000_0000, 32 << 20, 96 << 20


@pytest.fixture(scope="module")
def cross_build(tmp_path_factory):
    libraries = build("aarch64", tmp_path_factory.mktemp("aarch64"))
    source, runner = ROOT / "tests" / "remote_runner.cpp", libraries.parent / "runner"
    run("aarch64-linux-gnu-g++", f"-I{ROOT}/kernels", source, "-o", runner, "-ldl")
    return libraries


@pytest.fixture
def share(cross_build, dtype, tmp_path, monkeypatch):
    """Sends the generic back end's jobs to qemu. Yields a function that moves arrays into reach."""
    libc, path = ctypes.CDLL(None), tmp_path / "shared"
    libc.mmap.restype = ctypes.c_void_p
    place = (ctypes.c_void_p(ADDRESS), ctypes.c_size_t(SHARED_BYTES))
    with path.open("w+b") as file:
        file.truncate(SHARED_BYTES)
        access = mmap.PROT_READ | mmap.PROT_WRITE
        assert libc.mmap(*place, access, mmap.MAP_SHARED, file.fileno(), 0) == ADDRESS
    arena = (ctypes.c_char * ARRAY_BYTES).from_address(ADDRESS)
    command = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", cross_build.parent / "runner"]
    command += [
        cross_build / f"libmmm_{n}.so" for n in ("runtime", f"generic_f{8 * dtype.itemsize}")
    ]
    command += [path, str(ADDRESS), str(SHARED_BYTES)]
    used = 4096

    def place_array(array):
        nonlocal used
        order = "F" if np.isfortran(array) else "C"
        copy = np.ndarray(array.shape, array.dtype, arena, used, order=order)
        copy[...], used = array, used + array.nbytes + -array.nbytes % 8
        return copy

    with subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as arm:

        def run_there(job):
            ctypes.memmove(ADDRESS, ctypes.byref(job), ctypes.sizeof(job))
            arm.stdin.write(b".")
            assert arm.stdout.read(1) == b"."
            job.found_nan = abi.Job.from_address(ADDRESS).found_nan
            return 1

        library = loader.load("generic", dtype.itemsize)
        monkeypatch.setattr(library, "_run", run_there)
        monkeypatch.setattr(library, "group_rows", 16)
        monkeypatch.setattr(
            memory, "borrow", lambda _: SimpleNamespace(address=ADDRESS + ARRAY_BYTES)
        )
        monkeypatch.setattr(memory, "give_back", lambda *_: None)
        for cached in (choose, lay_out):
            cached.cache_clear()
        yield place_array
    for cached in (choose, lay_out):
        cached.cache_clear()
    libc.munmap(*place)


def test_only_generic_is_built_and_it_uses_neon_fma(cross_build):
    names = sorted(path.name for path in cross_build.iterdir())
    assert names == [f"libmmm_{name}.so" for name in ("generic_f32", "generic_f64", "runtime")]
    for name, lanes in zip(names, ("4s", "2d"), strict=False):
        code = run("aarch64-linux-gnu-objdump", "-d", cross_build / name).stdout
        assert len(re.findall(rf"\sfmla\s+v\d+\.{lanes}", code)) > 100


def test_every_kernel_gives_the_x86_bits(share, dtype, rng):
    if "avx2" not in mmm.available_backends():
        pytest.skip("needs an x86 back end with FMA")
    x, y = real_operands(rng, 70, 300, 150, dtype, live=0.5)
    keep, out = share(rng.random((70, 150)) < 0.9), share(np.empty((70, 150), dtype))
    b_keep = share(rng.random(y.shape) < 0.8)
    for order, masks in itertools.product(
        "CF", ({}, {"a_mask": mmm.Positive(), "b_mask": b_keep, "out_mask": keep})
    ):
        a, b = (share(np.array(z, order=order)) for z in (x, y))
        expected = mmm.matmul(a, b, backend="avx2", reproducible=True, **masks)
        for method in NATIVE:
            out.fill(np.nan)
            mmm.matmul(a, b, out=out, method=method, backend="generic", threads=3, **masks)
            assert_equal(out, expected)
    np.testing.assert_allclose(expected, (x.clip(0) @ (y * b_keep)) * keep, atol=1e-3)
