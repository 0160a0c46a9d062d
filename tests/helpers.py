"""Inputs, references and subprocesses. Small integers make every check exact."""

import copy
import ctypes
import mmap
import os
import shutil
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import mmm
from mmm._native import memory
from mmm._native.abi import FIRST_KEY
from mmm._native.program import Program
from mmm._operands.request import make_request
from mmm._operands.weights import Weights
from mmm._plan.kernels import KERNELS
from mmm._run import stacks
from mmm._settings.policy import resolve

PAGE = mmap.PAGESIZE
ROOT = Path(__file__).resolve().parents[1]
PACKAGE = Path(mmm.__file__).parent
NATIVE = [name for name in mmm.METHODS if name not in ("auto", "dense")]
ROWS_STEPS = [kernel.step for kernel in KERNELS if kernel.name == "rows"]


def integers(rng, shape, dtype="float32", live=1.0, block=1):
    """Non-zero integers from -4 to 4, of which runs of `block` stay with probability `live`."""
    values = rng.integers(1, 5, shape) * rng.choice([-1, 1], shape)
    keep = rng.random((*shape[:-1], -(-shape[-1] // block))) < live
    return (values * keep.repeat(block, -1)[..., : shape[-1]]).astype(dtype)


def operands(rng, m, k, n, dtype="float32", live=0.3):
    return integers(rng, (m, k), dtype, live), integers(rng, (k, n), dtype, live, block=16)


def real_operands(rng, m, k, n, dtype="float32", live=0.3):
    return [x * rng.random(x.shape, np.dtype(dtype)) for x in operands(rng, m, k, n, dtype, live)]


def by_the_zero_rule(a, b):
    """Depths with an infinity or a NaN are added one by one, less their terms with a zero."""
    finite = np.isfinite(a).all(0) & np.isfinite(b).all(1)
    with np.errstate(all="ignore"):
        c = np.einsum("ik,kj->ij", a[:, finite], b[finite])
        for depth in np.flatnonzero(~finite):
            column, row = a[:, depth], b[depth]
            c += np.where(np.outer(column != 0, row != 0), np.outer(column, row), 0)
    return c


def assert_equal(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_array_equal(actual, expected)


def forbid(address, nbytes):
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(address), ctypes.c_size_t(nbytes), 0) == 0


def guarded(x, order="C", at_end=True):
    """A copy of x that ends, or starts, at a page that cannot be touched."""
    inner = x.nbytes + -x.nbytes % PAGE
    pages = np.frombuffer(mmap.mmap(-1, inner + 2 * PAGE), np.uint8)
    forbid(pages.ctypes.data, PAGE)
    forbid(pages.ctypes.data + PAGE + inner, PAGE)
    offset = PAGE + (inner - x.nbytes) * at_end
    copy = np.ndarray(x.shape, x.dtype, pages, offset, order=order)
    copy[...] = x
    return copy


def run(*command, env=None, cwd=None, check=True, timeout=1500):
    with tempfile.TemporaryDirectory() as elsewhere:
        done = subprocess.run(
            list(map(str, command)),
            env={**os.environ, **(env or {})},
            cwd=cwd or elsewhere,
            capture_output=True,
            text=True,
            timeout=timeout,
            check=False,
        )
    if check:
        assert done.returncode == 0, f"{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done


def run_python(code, *, prefix=(), python=sys.executable, **options):
    """Runs code in a new interpreter, outside the checkout, and returns what it printed."""
    return run(*prefix, python, "-c", textwrap.dedent(code), **options).stdout.strip()


def with_product(code):
    """The code, after a definition of `a`, `b`, and `check()` of a threaded native product."""
    return """
import numpy as np, mmm
rng = np.random.default_rng(0)
a, b = (rng.integers(-3, 4, (300, 300)) * (rng.random((300, 300)) < 0.2) for _ in "ab")
expected = np.einsum("ik,kj->ij", a, b)
a, b = a.astype("f"), b.astype("f")
def check(**options):
    assert np.array_equal(mmm.matmul(a, b, **{"method": "strips", **options}), expected)
""" + textwrap.dedent(code)


def copy_package(folder):
    """A copy of mmm that PYTHONPATH=folder imports. Returns its folder of libraries."""
    shutil.copytree(PACKAGE, folder / "mmm")
    return folder / "mmm" / "_native" / "lib"


def needs(*tools):
    absent = [tool for tool in tools if shutil.which(tool) is None]
    return pytest.mark.skipif(bool(absent), reason=f"needs {', '.join(absent)}")


def build(preset, folder, env=None):
    """Builds a preset with warnings as errors, and returns the folder of its libraries."""
    options = [f"--preset={preset}", f"--build-dir={folder}/build", f"--output={folder}/lib"]
    run(sys.executable, ROOT / "build_kernels.py", "--werror", *options, env=env)
    return folder / "lib"


_ON_TWO_CPUS = """
import os, pathlib, signal, threading, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

def ticks():
    tasks = pathlib.Path("/proc/self/task").iterdir()
    fields = {int(t.name): (t / "stat").read_text().rpartition(")")[2].split() for t in tasks}
    return {thread: int(f[11]) + int(f[12]) for thread, f in fields.items()}

def busy_threads(work):
    work()
    time.sleep(0.3)
    before, used = ticks(), {}
    while sum(used.values()) < 80:
        work()
        used = {thread: n - before.get(thread, 0) for thread, n in ticks().items()}
    return [thread for thread, n in used.items() if 10 * n > sum(used.values())]
"""


def run_on_two_cpus(code, **variables):
    """The code may call `busy_threads(work)`: those that do over a tenth of the work."""
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two CPUs")
    env = {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2", **variables}
    return run_python(_ON_TWO_CPUS + textwrap.dedent(code), env=env, timeout=120)


class Run(NamedTuple):
    program: Program
    addresses: tuple

    @property
    def names(self):
        return {name for name, _ in self.program.steps}

    @property
    def methods(self):
        return {kernel.name for kernel in KERNELS if kernel.step in self.names}

    @property
    def jobs(self):
        """The parameters of its kernels."""
        return [job for name, job in self.program.steps if name in {k.step for k in KERNELS}]


def kernel_runs(monkeypatch, other_step=None):
    """A list to which each program that has a kernel, or that step, is appended as it runs."""
    runs, original = [], Program.run

    def run_and_note(program, *addresses):
        status, seen = original(program, *addresses), Run(program, addresses)
        if status < FIRST_KEY and (seen.methods or other_step in seen.names):
            runs.append(seen)
        return status

    monkeypatch.setattr(Program, "run", run_and_note)
    return runs


def by_step(step, a, b, a_mask=None, b_mask=None, out_mask=None):
    """Users can name only a method, which may have several steps."""
    request = make_request(a, b, a_mask, b_mask, out_mask)
    c = np.full(request.shape, np.nan, request.dtype)
    stacks.run(request, c, resolve(c.itemsize, threads=3).replace(method=step))
    return c


def python_calls(function, *arguments, **keywords):
    """The names of the Python functions that a second call enters."""
    names, before = [], sys.getprofile()
    memory._kept.clear()  # each workspace that an earlier test's threads left would add a call
    function(*arguments, **keywords)
    sys.setprofile(lambda frame, event, _: event == "call" and names.append(frame.f_code.co_name))
    try:
        function(*arguments, **keywords)
    finally:
        sys.setprofile(before)
    return names


def relocated(prepared, place):
    """A copy of a Prepared whose arrays lie where `place` puts them."""
    moved = copy.deepcopy(prepared)
    values, *scales = map(place, moved._weights.arrays)
    moved._weights = Weights(values, scales[0] if scales else None)
    return moved
