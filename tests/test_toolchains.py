"""The suite again, on libraries from Clang and from the sanitizers."""

import platform
import re
import shutil
import sys

import pytest
from helpers import ROOT, build, copy_package, needs, run

import mmm

pytestmark = pytest.mark.builds

# These spend their time in PyTorch and Dask, and reach no native code that the others do not.
IGNORED = [f"--ignore={ROOT}/tests/test_{name}.py" for name in ("dask", "torch")]


def run_suite(folder, libraries, *arguments, env=None, prefix=()):
    shutil.copytree(libraries, copy_package(folder), dirs_exist_ok=True)
    env = {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1", **(env or {})}
    python = (*prefix, sys.executable)
    assert str(folder) in run(*python, "-c", "import mmm; print(mmm)", env=env).stdout
    options = ["-qxs", "-n0", "-rfE", "-pno:cacheprovider", *IGNORED]
    assert " passed" in run(*python, "-m", "pytest", *options, *arguments, env=env).stdout


def gcc_library(name):
    return run("g++", f"-print-file-name={name}").stdout.strip()


@needs("g++")
def test_the_suite_under_address_and_undefined_behaviour_sanitizers(tmp_path):
    libraries = build("sanitize", tmp_path, {"CXX": "g++"})
    env = {
        # The sanitizer must find the C++ runtime when it starts, or it cannot pass on exceptions.
        "LD_PRELOAD": f"{gcc_library('libasan.so')} {gcc_library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0"
        ":quarantine_size_mb=16:allocator_release_to_os_interval_ms=-1",
    }
    # To save minutes: float64 on the best back end alone, and not the planner's large products.
    slow = [f"{name}-float64" for name in mmm.available_backends()[1:]]
    slow += ["plan_says", "follow_the_caches"]
    chosen = ["-m", "not release and not builds", "-k", f"not ({' or '.join(slow)})"]
    run_suite(tmp_path, libraries, ROOT / "tests", *chosen, env=env)


@needs("g++", "setarch")
def test_the_pool_under_thread_sanitizer(tmp_path):
    libraries = build("sanitize-threads", tmp_path, {"CXX": "g++"})
    tests = [f"{ROOT}/tests/test_{name}.py" for name in ("threads", "shapes")]
    chosen = ["-m", "not release and not racy", "-k", "test_threads or (threads and float32-s)"]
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
    tests = [f"{ROOT}/tests/test_{name}.py" for name in ("numbers", "properties")]
    run_suite(tmp_path, libraries, *tests)
