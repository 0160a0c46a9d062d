"""The suite again: on libraries from Clang, the sanitizers and SIMDe, and with other prices."""

import platform
import re
import shutil
import sys
from pathlib import Path

import pytest
from helpers import NATIVE, PACKAGE, ROOT, build, copy_package, needs, run

import mmm

pytestmark = pytest.mark.slow


def run_suite(folder, libraries, *arguments, env=None, prefix=()):
    shutil.copytree(libraries, copy_package(folder), dirs_exist_ok=True)
    env = {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1", **(env or {})}
    python = (*prefix, sys.executable)
    assert str(folder) in run(*python, "-c", "import mmm; print(mmm)", env=env).stdout
    options = ["-qxs", "-n0", "-rfE", "-pno:cacheprovider"]
    assert " passed" in run(*python, "-m", "pytest", *options, *arguments, env=env).stdout


def gcc_library(name):
    return run("g++", f"-print-file-name={name}").stdout.strip()


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    return build("sanitize", tmp_path_factory.mktemp("sanitized"), {"CXX": "g++"})


@needs("g++")
@pytest.mark.xdist_group("longest")
@pytest.mark.parametrize("part", ["api", "pytorch", "the rest"])
def test_the_suite_under_address_and_undefined_behaviour_sanitizers(tmp_path, sanitized, part):
    """In parts, so that on a slow CPU none takes so long that it counts as hung."""
    tests = [ROOT / "tests" / part]
    if part == "pytorch":
        pytest.importorskip("torch", reason="needs the torch extra")
    if part == "the rest":
        tests = [ROOT / "tests", *(f"--ignore={ROOT}/tests/{name}" for name in ("api", "pytorch"))]
    env = {
        # The sanitizer must find the C++ runtime when it starts, or it cannot pass on exceptions.
        "LD_PRELOAD": f"{gcc_library('libasan.so')} {gcc_library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0"
        ":quarantine_size_mb=16:allocator_release_to_os_interval_ms=-1",
    }
    run_suite(tmp_path, sanitized, *tests, "-m", "not release and not slow", env=env)


@needs("g++", "setarch")
def test_the_pool_under_thread_sanitizer(tmp_path):
    libraries = build("sanitize-threads", tmp_path, {"CXX": "g++"})
    tests = [
        f"{ROOT}/tests/{name}.py"
        for name in (
            "system/test_threads",
            "api/test_shapes",
            "api/test_planes",
            "internals/test_programs",
            "internals/test_decoding_steps",
        )
    ]
    chosen = [
        "-m",
        "not release and not racy",
        "-k",
        "test_threads or test_programs or (decoding and generic-64)"
        " or (threads and float32-s) or (everywhere and generic)",
    ]
    # Its memory layout needs addresses that are not randomised.
    prefix = ("setarch", "-R", "env", f"LD_PRELOAD={gcc_library('libtsan.so')}")
    env = {"TSAN_OPTIONS": "halt_on_error=1"}
    run_suite(tmp_path, libraries, *tests, *chosen, env=env, prefix=prefix)


@needs("clang++", "objdump")
def test_clang_builds_the_same_kernels(tmp_path):
    newer = "-march=x86-64-v3" if platform.machine() == "x86_64" else ""
    libraries = build("release", tmp_path, {"CXX": f"clang++ {newer}"})
    for name in ("runtime", "generic_f32", "generic_f64"):  # a newer default does not reach these
        code = run("objdump", "-d", "--no-show-raw-insn", libraries / f"libmmm_{name}.so").stdout
        assert not re.search(r"\t(v\w+ +.*%[xy]mm|popcnt|shlx)", code)
    assert b"clang version" in (libraries / "libmmm_generic_f32.so").read_bytes()
    tests = [f"{ROOT}/tests/api/test_{name}.py" for name in ("numbers", "planes", "properties")]
    tests.append(f"{ROOT}/tests/internals/test_decoding_steps.py")
    run_suite(tmp_path, libraries, *tests)


@pytest.mark.skipif(mmm.available_backends()[0] != "avx2", reason="is for CPUs with only AVX2")
@pytest.mark.skipif(not Path("/usr/include/simde").is_dir(), reason="needs libsimde-dev")
def test_the_avx512_source_over_simde(tmp_path):
    libraries = build("simde", tmp_path)
    chosen = ["-m", "not release and not slow", "-k", "avx512 or everywhere or in_order"]
    tests = [ROOT / "tests" / name for name in ("api", "internals", "system/test_memory.py")]
    tests.append(ROOT / "tests/pytorch/test_replay_properties.py")
    run_suite(tmp_path, libraries, *tests, *chosen, env={"MMM_TEST_NEEDS": "avx512"})


@pytest.mark.parametrize("machine", ["fast-blas", "slow-blas"])
def test_no_test_depends_on_the_hosts_prices(tmp_path, machine):
    """Of the tests on every method, those on "auto" will do."""
    chosen = ["-m", "not release and not slow", "-k", " and ".join(f"not -{x}" for x in NATIVE)]
    chosen.append(f"--ignore={ROOT}/tests/api/test_config.py")  # a machine changes the defaults
    libraries, env = PACKAGE / "_native" / "lib", {"MMM_TEST_MACHINE": machine}
    run_suite(tmp_path, libraries, ROOT / "tests", *chosen, env=env)
