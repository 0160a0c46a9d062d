"""The examples in the README, the docs and examples/ run as they are written."""

import importlib
import inspect
import re
import runpy
import sys

import pytest
from helpers import ROOT, run, run_python

pytestmark = pytest.mark.release
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_python_blocks(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    for extra in re.findall(r"^import (dask|torch)", code, re.MULTILINE):
        pytest.importorskip(extra, reason=f"needs the {extra} extra")
    assert "assert" in code
    run_python(code)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)?#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def reference():
    for extra in ("torch", "transformers", "dask"):
        pytest.importorskip(extra, reason="needs the torch and dask extras")
    return runpy.run_path(str(ROOT / "docs/make_reference.py"))


def test_the_reference_is_made_from_the_docstrings():
    script = reference()
    assert script["PAGE"].read_text() == script["page"](), "run docs/make_reference.py"


def test_every_public_name_is_in_the_reference_and_has_its_source():
    script = reference()
    text = script["PAGE"].read_text()
    for module_name, more in script["MODULES"].items():
        module = importlib.import_module(module_name)
        for name in (*module.__all__, *more):
            if callable(thing := getattr(module, name)):
                assert f"### {module_name}.{name}\n" in text
                assert thing.__module__ == module_name
                source = inspect.getsource(thing)
                assert re.search(rf"^(class|def) {name}\b|\A +def __call__", source, re.MULTILINE)
            else:
                assert f"- `{name}`: " in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [("t5_products", "all layers:"), ("t5_layers", "same tokens:"), ("generate", "tokens/s: ")],
)
def test_examples(script, expected):
    pytest.importorskip("transformers", reason="needs the torch extra")
    assert expected in run(sys.executable, ROOT / "examples" / f"{script}.py").stdout
