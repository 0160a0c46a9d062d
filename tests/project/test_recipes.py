"""The contributing page's recipes, followed as they are written, in a copy of the source."""

import re
import shutil
import sys

import pytest
from helpers import ROOT, needs, run, run_python

pytestmark = [pytest.mark.slow, pytest.mark.release, needs("g++")]
PAGE = (ROOT / "docs/contributing.md").read_text()


def blocks(heading):
    section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"```(?:cpp|py)\n(.*?)```", section, re.DOTALL)


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, lambda _: replacement, path.read_text(), count=1)
    assert count == 1
    path.write_text(text)


def test_a_step_and_a_storage_each_take_one_place_in_each_language(tmp_path):
    for name in ("kernels", "mmm"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("CMakeLists.txt", "CMakePresets.json", "build_kernels.py"):
        shutil.copy(ROOT / name, tmp_path)
    header, parameters, use_of_step = blocks("Adding a step")
    (tmp_path / "kernels/scan/sums.h").write_text(header)
    with (tmp_path / "mmm/_native/steps.py").open("a") as file:
        file.write(parameters)
    traits, row, use_of_storage = blocks("Adding a storage")
    edit(tmp_path / "kernels/io/storages.h", r"using NarrowStorages = .*\n", traits)
    edit(tmp_path / "mmm/_native/storages.py", r"\)\nBY_NAME", f"{row.strip()},\n)\nBY_NAME")
    run(sys.executable, tmp_path / "build_kernels.py", "--preset=debug", "--werror")

    assert all("assert" in use for use in (use_of_step, use_of_storage))
    code = f"{use_of_step}\n{use_of_storage}\nprint(mmm.__file__)"
    assert run_python(code, env={"PYTHONPATH": tmp_path}).startswith(str(tmp_path))
    pytest.importorskip("torch", reason="needs the torch extra")
    code = """
        import copy, torch, mmm.torch
        layer, x = torch.nn.Linear(70, 90), torch.randn(3, 70)
        expected = layer(x)
        mmm.torch.freeze(layer, storage="int16")
        assert torch.allclose(copy.deepcopy(layer)(x), expected, atol=1e-4)
        print(layer.weight.__reduce_ex__(2)[1][0])  # the pickle's version
    """
    assert run_python(code, env={"PYTHONPATH": tmp_path}) == "5"
