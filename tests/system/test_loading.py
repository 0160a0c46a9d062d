import re
import shutil
import struct
import sys
from pathlib import Path

import pytest
from helpers import PACKAGE, copy_package, needs, run, run_python, with_product

import mmm

pytestmark = pytest.mark.release
BEST = mmm.available_backends()[0]
LIBRARIES = sorted((PACKAGE / "_native" / "lib").glob("*.so"))


def test_info_lists_each_back_end():
    found = mmm.info()
    assert [
        name for name, b in found["backends"].items() if b["libraries"]
    ] == mmm.available_backends()
    assert all(b["available"] != bool(b["reason"]) for b in found["backends"].values())
    assert found["config"] == mmm.get_config()


def test_import_starts_no_thread_and_imports_no_extra():
    code = """
        import os, sys, numpy
        before = os.listdir("/proc/self/task")
        import mmm
        mmm.available_backends()
        print(os.listdir("/proc/self/task") == before)
        print([name for name in ("torch", "transformers", "dask", "scipy") if name in sys.modules])
    """
    assert run_python(code) == "True\n[]"


def test_loading_keeps_the_floating_point_mode():
    code = """
        for backend in mmm.available_backends():
            check(backend=backend)
        print(np.float32(1e-45) * np.float32(2) > 0, 5e-324 * 2 > 0, 1 + 1e-17 == 1 - 1e-17)
    """
    assert run_python(with_product(code)) == "True True True"


@needs("readelf")
@pytest.mark.parametrize("library", LIBRARIES, ids=lambda path: path.name)
def test_libraries_export_only_entry_points_and_need_only_glibc(library):
    symbols = [
        line.split() for line in run("readelf", "-W", "--dyn-syms", library).stdout.splitlines()
    ]
    defined = [s[7] for s in symbols if len(s) > 7 and s[4] in ("GLOBAL", "WEAK") and s[6] != "UND"]
    assert defined
    assert all(name.startswith("mmm_") for name in defined)
    needed = re.findall(r"NEEDED.*\[(.*?)\.so", run("readelf", "-d", library).stdout)
    assert set(needed) <= {"libc", "libm", "libpthread", "ld-linux-aarch64"}


@pytest.mark.parametrize("step", [1, -1])
def test_libraries_work_in_any_order_even_with_global_symbols(step):
    code = f"""
        import ctypes
        for name, backend in list(mmm.info()["backends"].items())[::{step}]:
            for path in backend["libraries"].values():
                ctypes.CDLL(path, ctypes.RTLD_GLOBAL)
        for name in mmm.available_backends()[::{step}]:
            check(backend=name)
            c = mmm.matmul(a.astype("d"), b, backend=name, method="pattern")
            print(np.array_equal(c, expected))
    """
    assert run_python(with_product(code)).split() == ["True"] * len(mmm.available_backends())


DAMAGE = {
    "is missing": lambda path: path.unlink(),
    "is damaged": lambda path: path.write_bytes(path.read_bytes()[:20_000]),
    "is from another version": lambda path: shutil.copy(
        path.with_name("libmmm_generic_f32.so"), path
    ),
    "did not load": lambda path: path.write_bytes(b"\x7fELF" + struct.pack("60x")),
}


@pytest.mark.skipif(BEST == "generic", reason="needs a second back end")
@pytest.mark.parametrize("problem", DAMAGE)
def test_a_broken_library_warns_or_is_refused(tmp_path, problem):
    DAMAGE[problem](copy_package(tmp_path) / f"libmmm_{BEST}_f32.so")
    code = f"""
        import warnings
        with warnings.catch_warnings(record=True) as caught:
            check()
        print(mmm.get_config()["backend"], len(caught), caught[0].message)
        try:
            check(backend="{BEST}")
        except mmm.BackendError as error:
            print(error)
    """
    chosen, refused = run_python(with_product(code), env={"PYTHONPATH": tmp_path}).splitlines()
    assert chosen.startswith(f"{mmm.available_backends()[1]} 1 ")
    assert problem in chosen
    assert problem in refused


def test_without_libraries_import_works_and_a_product_says_what_to_do(tmp_path):
    shutil.rmtree(copy_package(tmp_path))
    code = "import mmm; print(mmm.available_backends()); mmm.matmul([1.0], [1.0])"
    done = run(sys.executable, "-c", code, env={"PYTHONPATH": tmp_path}, check=False)
    assert done.stdout == "[]\n"
    assert re.search("BackendError.*reinstall", done.stderr)


@pytest.mark.parametrize(
    "setup",
    [
        "pass",
        "cpu.CPUINFO_FILE = pathlib.Path(os.devnull)",
        "cpu.CPUINFO_FILE = pathlib.Path('/')",
        "pathlib.Path.glob = lambda *_: open('/', 'w')",
        "sys.modules['cpuinfo'] = None",
        "os.environ['PATH'] = ''",
        "sys.frozen = True",
        "multiprocessing.current_process().daemon = True",
    ],
)
def test_the_choice_is_right_without_help_or_another_process(setup):
    code = f"""
        import multiprocessing, os, pathlib, sys
        started = []
        sys.addaudithook(lambda name, args: name == "subprocess.Popen" and started.append(args[0]))
        from mmm._native import cpu
        {setup}
        check()
        print(mmm.get_config()["backend"], started)
    """
    assert run_python(with_product(code)) == f"{BEST} []"


@pytest.mark.skipif(BEST == "generic", reason="needs a second back end")
@pytest.mark.parametrize("emulated", [False, True])
def test_py_cpuinfo_has_a_say_only_if_it_describes_this_cpu(tmp_path, emulated):
    text = re.sub(r"(?m)^flags.*", "flags : sse2", Path("/proc/cpuinfo").read_text())
    (tmp_path / "cpuinfo").write_text(
        re.sub(r"(?m)^cpu family.*", "cpu family : 5", text) if emulated else text
    )
    code = f"""
        import pathlib
        mmm._native.cpu.CPUINFO_FILE = pathlib.Path("{tmp_path}/cpuinfo")
        print(mmm.available_backends()[0], "libmmm_avx" in open("/proc/self/maps").read())
    """
    assert run_python(with_product(code)) == (f"{BEST} True" if emulated else "generic False")


@pytest.mark.parametrize("extra", ["torch", "dask"])
def test_a_missing_extra_is_named(extra):
    code = f"import sys; sys.modules['{extra}'] = None; import mmm.{extra}"
    assert f"its {extra} extra" in run(sys.executable, "-c", code, check=False).stderr
