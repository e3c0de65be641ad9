"""The Python examples in the README and the docs run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {p: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {p: re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for p, text in PAGES.items()}


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLES[p]], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in EXAMPLES[page]:
        exec(compile(example, page.name, "exec"), namespace)
    assert "jaxcp" in namespace


def test_links_lead_somewhere():
    links = [(p, link) for p, text in PAGES.items() for link in re.findall(r"\]\(([\w./-]+)", text)]
    assert links
    assert [(p.name, link) for p, link in links if not (p.parent / link).exists()] == []
