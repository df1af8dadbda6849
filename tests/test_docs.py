"""The Python in the README and the manual runs in 32-bit. Public names are documented."""

import inspect
import re
from pathlib import Path

import pytest
from helpers import in_32_bits

import admjax
from docs import make_reference

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = "batches.md", "data.md", "gradients.md", "imaging.md", "learning.md"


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


def test_links_lead_to_headings():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w/]+\.md)?#([^)]+)\)", page.read_text("utf-8")):
            text = (page.parent / name if name else page).read_text("utf-8").lower()
            headings = [
                re.sub(r"[^\w -]", "", h) for h in re.findall(r"^#+ (.*)", text, re.MULTILINE)
            ]
            assert anchor in [h.replace(" ", "-") for h in headings], (
                f"{page.name}: {name}#{anchor}"
            )


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#\s]+\.\w+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("module", [admjax, admjax.operators, admjax.transforms, admjax.learned])
def test_every_public_name_has_an_example(module):
    public = {name: getattr(module, name) for name in module.__all__}
    lacking = [n for n, v in public.items() if not inspect.ismodule(v) and ">>>" not in v.__doc__]
    assert not lacking


def test_the_reference_is_up_to_date():
    if make_reference.PAGE.read_text("utf-8") != make_reference.render():
        pytest.fail(f"docs/reference.md is out of date. Run: {make_reference.COMMAND}")


def test_every_public_name_has_its_own_anchor_in_the_reference():
    headings = re.findall(r"^#+ `(.*)`$", make_reference.render(), re.MULTILINE)
    public = [f"{m.__name__}.{name}" for m in make_reference.MODULES for name in m.__all__]
    assert set(headings) == {"admjax", *public}
    assert len({make_reference.link(name, "") for name in headings}) == len(headings)


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        ("A*b and A*y, with\n    `c * A`.", r"A\*b and A\*y, with `c * A`."),
        ("\nArgs:\n    v, w: One\n        line.", "**Args**\n\n- `v`, `w`: One line."),
        ("As in:\n    >>> 2 * 3\n    6\n    ", "As in:\n\n```pycon\n>>> 2 * 3\n6\n```"),
    ],
)
def test_docstrings_become_markdown(docstring, expected):
    assert make_reference.markdown(docstring) == expected
