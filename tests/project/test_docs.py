"""The examples in the README, the docs and examples/ run as they are written."""

import re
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
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)?#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [("t5_products", "all layers:"), ("t5_layers", "same tokens:"), ("generate", "tokens/s: ")],
)
def test_examples(script, expected):
    pytest.importorskip("transformers", reason="needs the torch extra")
    assert expected in run(sys.executable, ROOT / "examples" / f"{script}.py").stdout
