"""The `python` blocks of each page run in order, as a reader would type them."""

import re
from pathlib import Path

import pytest

import torch_ekf as ekf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for found in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        yield "\n" * text.count("\n", 0, found.start(1)) + found[1]  # keeps the line numbers


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if any(blocks(p))], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)


def test_the_reference_lists_exactly_the_public_names():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    modules = ekf, ekf.nn, ekf.data, ekf.lightning, ekf.metrics
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert set(re.findall(r"^::: (\S+)", reference, re.MULTILINE)) == public - {
        "torch_ekf.nn",
        "torch_ekf.data",
    }
