"""The Python examples in the README and the docs run, and their links lead somewhere."""

import doctest
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = {p: p.read_text("utf-8") for p in [README, *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {p: re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for p, text in PAGES.items()}


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in [*PAGES][1:] if EXAMPLES[p]], ids=lambda p: p.name)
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


@pytest.mark.slow
def test_the_readme_prints_what_it_shows(capsys):
    shown = re.findall(r"^```text\n(.*?)^```", PAGES[README], re.M | re.S)
    namespace = {}
    for example, expected in zip(EXAMPLES[README], shown, strict=True):
        exec(example, namespace)
        printed = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(expected, printed, doctest.ELLIPSIS), printed
    assert len(shown) == 3
