"""The package keeps its shape: the order of imports, one name for each thing, and full help."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jaxcp
from jaxcp.bayes.families import FAMILIES
from jaxcp.core.presets import NULLS
from jaxcp.results.candidates import Candidates
from jaxcp.results.diagnostics import Diagnostics

PACKAGE = Path(jaxcp.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def public_callables():
    things = {
        name: getattr(module, name)
        for module in (jaxcp, jaxcp.bayes, jaxcp.core, jaxcp.kernels, jaxcp.datasets)
        for name in module.__all__
    } | {"Candidates": Candidates, "Diagnostics": Diagnostics}
    for name, thing in things.items():
        if inspect.isfunction(thing) or name in ("Model", "Prior", "Scenario"):
            yield pytest.param(thing, id=name)
        if inspect.isclass(thing) and name != "ChangeModel":
            for member, method in inspect.getmembers(thing, inspect.isfunction):
                if not member.startswith("_"):
                    yield pytest.param(method, id=f"{name}.{member}")


def test_each_package_imports_only_those_below_it():
    lint = "from importlinter.cli import lint_imports_command as run; run(['--no-cache'])"
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", lint], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0 and "0 broken" in done.stdout, done.stdout + done.stderr


def test_only_the_runtime_compiles_or_starts_threads():
    pattern = re.compile(r"jax\.jit|\.lower\(\*|threading|concurrent\.|default_device|_devices\(")
    # An inline `jit` inside a trace only saves tracing a part twice; an example is a user's code.
    exempt = re.compile(r"inline=True|>>> ")
    lines = ((path, line) for path, text in SOURCES.items() for line in text.splitlines())
    found = {
        path.parts[0] for path, line in lines if pattern.search(line) and not exempt.search(line)
    }
    assert found == {"runtime"}


def test_no_two_classes_share_a_name():
    trees = map(ast.parse, SOURCES.values())
    names = [n.name.lstrip("_") for tree in trees for n in tree.body if isinstance(n, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in SOURCES if path.stem != "__init__").values()) <= 15


@pytest.mark.parametrize("function", list(public_callables()))
def test_help_describes_every_argument(function):
    text = inspect.getdoc(function)
    entries = re.findall(r"^\**([\w, ]+) : .*\n    \S+ \S+ \S+", text, re.M)
    described = {name for entry in entries for name in entry.split(", ")}
    assert set(inspect.signature(function).parameters) - {"self"} <= described


def test_no_code_branches_on_the_name_of_a_null_or_a_family():
    names = {*NULLS, *FAMILIES, "naive", "bonferroni", "asymptotic", "sieve", "smooth_sieve"}
    names |= {"multinomial"}
    tests = (ast.Compare, ast.MatchValue)
    found = [
        f"{path}:{node.lineno}"
        for path, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, tests)
        and any(isinstance(a, ast.Constant) and a.value in names for a in ast.walk(node))
    ]
    assert found == []
