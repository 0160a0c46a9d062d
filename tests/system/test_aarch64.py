"""The cross-built kernels under qemu. Python plans here, and hands each program to the emulator."""

import ctypes
import itertools
import mmap
import platform
import re
import subprocess

import decoding_steps
import numpy as np
import pytest
from helpers import (
    NATIVE,
    ROOT,
    ROWS_STEPS,
    assert_equal,
    build,
    needs,
    real_operands,
    relocated,
    run,
)

import mmm
from mmm._native import abi, loader
from mmm._operands.request import make_request
from mmm._run import stacks
from mmm._settings.policy import resolve

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("aarch64"),
    needs("aarch64-linux-gnu-g++", "qemu-aarch64"),
    pytest.mark.skipif(platform.machine() != "x86_64", reason="compares with x86-64"),
]
ADDRESS, ARRAY_BYTES, SHARED_BYTES = 0x2000_0000_0000, 32 << 20, 96 << 20


@pytest.fixture(scope="module")
def cross_build(tmp_path_factory):
    libraries = build("aarch64", tmp_path_factory.mktemp("aarch64"))
    source, runner = ROOT / "tests/system" / "remote_runner.cpp", libraries.parent / "runner"
    run("aarch64-linux-gnu-g++", f"-I{ROOT}/kernels", source, "-o", runner, "-ldl")
    return libraries


@pytest.fixture
def arm(cross_build, dtype, tmp_path):
    """Yields a function that moves arrays into qemu's reach, and a policy that runs there."""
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
    used = 1 << 16

    def place_array(array):
        nonlocal used
        order = "F" if np.isfortran(array) else "C"
        copy = np.ndarray(array.shape, array.dtype, arena, used, order=order)
        copy[...], used = array, used + array.nbytes + -array.nbytes % 8
        return copy

    with subprocess.Popen(
        command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as qemu:

        def run_there(given):
            call = abi.Call.from_buffer_copy(given)
            program = abi.Program.from_buffer_copy(abi.Program.from_address(call.program))
            addresses = given[ctypes.sizeof(call) :]
            steps, at = (abi.Step * program.count).from_address(ADDRESS + 1024), ADDRESS + 4096
            for index, step in enumerate(program.steps[: program.count]):
                steps[index] = step
                size = int(library.facts[f"struct.{library.facts[f'step.{step.name.decode()}']}"])
                steps[index].parameters, at = ctypes.memmove(at, step.parameters, size), at + size
            program.steps = ctypes.cast(ADDRESS + 1024, type(program.steps))
            call.program, call.workspace = ADDRESS + 128, ADDRESS + ARRAY_BYTES
            message = (bytes(call) + addresses).ljust(128) + bytes(program)
            ctypes.memmove(ADDRESS, message, len(message))
            qemu.stdin.write(b".")
            assert qemu.stdout.read(1) == b"."
            return ctypes.c_int64.from_address(ADDRESS).value

        # A library of its own, so that no plan for ARM's registers outlives the test.
        library = loader.Library("generic", dtype.itemsize)
        library.run, library.group_rows = run_there, 16
        policy = resolve(dtype.itemsize, threads=3).replace(library=library)
        yield place_array, policy
    libc.munmap(*place)


def test_only_generic_is_built_and_it_uses_neon_fma(cross_build):
    names = sorted(path.name for path in cross_build.iterdir())
    assert names == [f"libmmm_{name}.so" for name in ("generic_f32", "generic_f64", "runtime")]
    for name, lanes in zip(names, ("4s", "2d"), strict=False):
        code = run("aarch64-linux-gnu-objdump", "-d", cross_build / name).stdout
        assert len(re.findall(rf"\sfmla\s+v\d+\.{lanes}", code)) > 100


def test_every_kernel_gives_the_x86_bits(arm, dtype, rng):
    if "avx2" not in mmm.available_backends():
        pytest.skip("needs an x86 back end with FMA")
    share, policy = arm
    x, y = real_operands(rng, 70, 300, 150, dtype, live=0.5)
    keep, out = share(rng.random((70, 150)) < 0.9), share(np.empty((70, 150), dtype))
    b_keep = share(rng.random(y.shape) < 0.8)
    for order, masks in itertools.product(
        "CF", ({}, {"a_mask": mmm.Positive(), "b_mask": b_keep, "out_mask": keep})
    ):
        a, b = (share(np.array(z, order=order)) for z in (x, y))
        expected = mmm.matmul(a, b, backend="avx2", reproducible=True, **masks)
        in_place = ["gemv_by_rows"] if order == "C" and not masks else []
        for method in (*NATIVE, *ROWS_STEPS, *in_place):
            out.fill(np.nan)
            request = make_request(a, b, *map(masks.get, ("a_mask", "b_mask", "out_mask")))
            stacks.run(request, out, policy.replace(method=method))
            assert_equal(out, expected)
    np.testing.assert_allclose(expected, (x.clip(0) @ (y * b_keep)) * keep, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.dtype("float32")], ids=str)
@pytest.mark.parametrize("storage", ["float16", "bfloat16", "int8"])
def test_narrow_weights_give_the_x86_bits(arm, dtype, rng, storage):
    if "avx2" not in mmm.available_backends():
        pytest.skip("needs an x86 back end with FMA")
    share, policy = arm
    for m in (1, 5, 40):
        x, y = real_operands(rng, m, 300, 150, dtype, live=0.5)
        a, prepared = share(x.astype(np.float16)), mmm.prepare(y, storage=storage)
        expected = mmm.matmul(a, prepared, backend="avx2", reproducible=True)
        w, out = relocated(prepared, share), share(np.empty((m, 150), dtype))
        for method in NATIVE:
            out.fill(np.nan)
            stacks.run(make_request(a, w, None, None, None), out, policy.replace(method=method))
            assert_equal(out, expected)
        np.testing.assert_allclose(expected, a.astype(float) @ prepared.toarray(), atol=1e-3)


@pytest.mark.parametrize("dtype", [np.dtype("float32")], ids=str)
@pytest.mark.parametrize("bits", [8, 4.5])
def test_planes_give_the_x86_bits(arm, dtype, rng, bits):
    if "avx2" not in mmm.available_backends():
        pytest.skip("needs an x86 back end with FMA")
    share, policy = arm
    prepared = mmm.prepare(rng.standard_normal((1000, 470), "f"), storage="int4x2", bits=bits)
    w = relocated(prepared, share)
    for m in (1, 5, 40):
        a, out = share(rng.standard_t(2, (m, 1000)).astype("f")), share(np.empty((m, 470), dtype))
        stacks.run(make_request(a, w, None, None, None), out, policy.replace(method="gemm"))
        assert_equal(out, mmm.matmul(a, prepared, backend="avx2", reproducible=True))


@pytest.mark.parametrize("dtype", [np.dtype("float32")], ids=str)
def test_the_steps_of_decoding_match_numpy(arm, dtype, rng):
    share, policy = arm
    for name in ("functions", "layouts", "reductions", "attention"):
        getattr(decoding_steps, name)(share, policy, rng)

    def prepare(values, storage):
        return relocated(mmm.prepare(values, storage=storage), share)

    decoding_steps.products_by_parts(share, policy, rng, prepare)
