"""The Python in the README and the manual runs in 32-bit. Public names have examples."""

import inspect
import re
from pathlib import Path

import pytest
from helpers import in_32_bits

import admjax

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = "imaging.md", "learning.md"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    with in_32_bits():
        for block in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(block, page.name, "exec"), names)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#\s]+\.\w+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("module", [admjax, admjax.operators, admjax.transforms, admjax.learned])
def test_every_public_name_has_an_example(module):
    public = {name: getattr(module, name) for name in module.__all__}
    lacking = [n for n, v in public.items() if not inspect.ismodule(v) and ">>>" not in v.__doc__]
    assert not lacking
