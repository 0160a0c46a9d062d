"""The installed package on older x86 CPUs, where /proc/cpuinfo still describes the host."""

import pickle
import platform
import signal
import sys

import numpy as np
import pytest
from helpers import needs, real_operands, run, run_python, with_product

import mmm

pytestmark = [
    pytest.mark.release,
    pytest.mark.slow,
    pytest.mark.skipif(platform.machine() != "x86_64", reason="needs x86-64"),
]


@pytest.mark.parametrize(
    ("prefix", "expected", "refused", "lacking"),
    [
        pytest.param(("qemu-x86_64", "-cpu", cpu), *rest, marks=needs("qemu-x86_64"), id=cpu)
        for cpu, *rest in (
            ("Haswell", "avx2", "avx512", "avx512f"),
            ("Haswell,-f16c", "generic", "avx2", "f16c"),
            ("Haswell,-xsave", "generic", "avx2", "avx2"),
            ("Nehalem", "generic", "avx2", "fma"),
        )
    ]
    + [
        pytest.param(
            ("valgrind", "-q", "--tool=none"),
            "avx2",
            "avx512",
            "avx512f",
            marks=needs("valgrind"),
            id="valgrind",
        )
    ],
)
def test_the_best_back_end_that_truly_runs(tmp_path, rng, prefix, expected, refused, lacking):
    if expected not in mmm.available_backends():
        pytest.skip(f"the host must list {expected}")
    if run(*prefix, sys.executable, "-c", "import numpy", check=False).returncode == -signal.SIGILL:
        pytest.skip("numpy alone dies on this CPU, as when OPENBLAS_CORETYPE names a newer one")
    x, w = real_operands(rng, 9, 70, 50)
    product = mmm.matmul(x, w, reproducible=True, backend=None if expected == "avx2" else expected)
    (tmp_path / "job").write_bytes(pickle.dumps((x, mmm.prepare(w), product)))
    code = f"""
        import pickle
        a, b, expected = a[:40], b[:, :70], expected[:40, :70]
        print(mmm.available_backends()[0], mmm.get_config()["backend"])
        for method in mmm.METHODS:
            check(method=method, threads=2)
            assert np.array_equal(mmm.matmul(a.astype("d"), b, method=method), expected)
        x, w, product = pickle.load(open("{tmp_path}/job", "rb"))
        print(np.array_equal(mmm.matmul(x, w, reproducible=True), product))
        print("libmmm_{refused}" in open("/proc/self/maps").read())
        try:
            check(backend="{refused}")
        except mmm.BackendError as error:
            print(error)
    """
    lines = run_python(with_product(code), prefix=prefix).splitlines()
    assert lines[:3] == [f"{expected} {expected}", "True", "False"]
    assert lacking in lines[3]
    np.testing.assert_allclose(product, x @ w, atol=1e-4)
