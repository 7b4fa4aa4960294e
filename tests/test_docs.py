"""The manual runs, and is complete."""

import inspect
import re
from pathlib import Path

import pytest

import kalmanac as km

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    for target, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in {heading.lower().replace(" ", "-") for heading in headings}


def test_every_public_name_is_listed_and_has_a_docstring():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    for module in (km, km.families, km.idem, km.parameters):
        for name in module.__all__:
            thing = getattr(module, name)
            assert name in listed and thing.__doc__, name
            for member, value in inspect.getmembers(thing, lambda v: inspect.isfunction(v) or isinstance(v, property)):
                if inspect.isclass(thing) and not member.startswith("_"):
                    assert inspect.getdoc(value), f"{name}.{member}"
                    assert module is not km or member in listed, f"{name}.{member}"
