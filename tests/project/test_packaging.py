"""Each way to install, into a new environment, on a machine without cmake or ninja."""

import json
import os
import platform
import re
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from helpers import PACKAGE, ROOT, needs, run, run_python, with_product

import mmm

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("packaging"), needs("git")]

# For the installs that test the route and not the code: it compiles in a third of the time.
QUICKLY = {"MMM_BUILD_PRESET": "debug"}


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """The variables of a machine that has this one's programs, less cmake and ninja."""
    folder = tmp_path_factory.mktemp("bin")
    for name, path in {p.name: p for d in ("/bin", "/usr/bin") for p in Path(d).iterdir()}.items():
        if not re.match("cmake|ninja", name):
            (folder / name).symlink_to(path)
    return {"PATH": str(folder), "PYTHONPATH": ""}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the sources as they are now."""
    folder = tmp_path_factory.mktemp("source") / "mmm"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", "build", "dist", "*.so"))
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=test", "commit", "-m.", cwd=folder)
    return folder


@pytest.fixture(scope="module")
def dist(tmp_path_factory, bare):
    """The sdist of the checkout, and a wheel built from that sdist."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, env=bare)
    return folder


def pip(python, *arguments, **options):
    return run(sys.executable, "-m", "pip", "--python", python, *arguments, **options)


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Of an environment with the oldest numpy that we declare and this Python can run."""
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    oldest = re.search(r'"numpy>=([\d.]+)"', (ROOT / "pyproject.toml").read_text())[1]
    numpy = f"numpy=={oldest}" if sys.version_info < (3, 12) else "numpy"
    pip(folder / "bin" / "python", "install", "--no-compile", numpy)
    return folder / "bin" / "python"


def install_and_multiply(python, *requirement, env):
    """Returns the file that `import mmm` found."""
    pip(python, "uninstall", "--yes", "masked-matmul", env=env)
    pip(python, "install", *requirement, env=env)
    found = json.loads(run(python.with_name("mmm"), "info", "--json", env=env).stdout)
    libraries = [path for b in found["backends"].values() for path in b["libraries"].values()]
    assert len(libraries) == 2 * len(mmm.available_backends())
    assert not any(path.startswith(str(PACKAGE)) for path in libraries)
    code = "[check(backend=name) for name in mmm.available_backends()]; print(mmm.__file__)"
    assert run_python("import mmm; print(mmm.available_backends())", python=python, env=env) == str(
        mmm.available_backends()
    )
    return Path(run_python(with_product(code), python=python, env=env))


def test_the_sdist_has_no_binaries(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as archive:
        files = {m.name: archive.extractfile(m).read(4) for m in archive if m.isfile()}
    assert any(name.endswith("kernels/entry.cpp") for name in files)
    assert b"\x7fELF" not in files.values()


def test_the_wheel_is_tagged_as_auditwheel_would_tag_it(dist):
    (wheel,) = dist.glob("*.whl")
    tag = re.search(r"-py3-none-(manylinux_2_\d+_\w+)\.whl", wheel.name)[1]
    assert tag == f"manylinux_2_17_{platform.machine()}"
    verdict = " ".join(run(sys.executable, "-m", "auditwheel", "show", wheel).stdout.split())
    assert f'consistent with the following platform tag: "{tag}"' in verdict
    assert {"mmm/py.typed", "mmm/_settings/prices.json"} <= set(zipfile.ZipFile(wheel).namelist())


def test_the_wheel_from_the_sdist_passes_tests_with_the_oldest_numpy(dist, python, bare):
    (wheel,) = dist.glob("*.whl")
    assert python.parents[1] in install_and_multiply(python, wheel, "pytest", env=bare).parents
    tests = [f"{ROOT}/tests/api/test_{name}.py" for name in ("masks", "mlp", "prepared", "layouts")]
    options = [
        "-q",
        f"--config-file={os.devnull}",
        f"--confcutdir={ROOT}",
        "-pno:cacheprovider",
        "-k",
        "not float64",
    ]
    assert " passed" in run(python, "-m", "pytest", *options, *tests, env=bare).stdout


def test_install_from_a_git_url(source, python, bare):
    found = install_and_multiply(python, f"git+file://{source}", env=bare | QUICKLY)
    assert python.parents[1] in found.parents


def test_an_editable_install(source, python, bare):
    assert source in install_and_multiply(python, "-e", source, env=bare | QUICKLY).parents


def test_a_missing_compiler_gets_a_plain_message(tmp_path):
    env = {"PATH": str(tmp_path), "CXX": ""}
    done = run(sys.executable, ROOT / "build_kernels.py", env=env, check=False)
    assert done.stderr.startswith("mmm needs a C++17 compiler")


def test_another_platform_gets_a_plain_message():
    code = f"""
import platform, runpy
platform.machine = lambda: "riscv64"
runpy.run_path("{ROOT}/build_kernels.py", run_name="__main__")"""
    assert "supports 64-bit Linux" in run(sys.executable, "-c", code, check=False).stderr
