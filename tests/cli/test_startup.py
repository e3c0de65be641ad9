"""A quick --help, and the compilation cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcp
from jaxcp.bayes.request import FAMILIES
from jaxcp.cli import parser
from jaxcp.detectors.registry import TESTS
from jaxcp.runtime.cache import cache_directory


def launch(*arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(jaxcp.__file__).parents[1])}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def test_help_imports_nothing_heavy():
    done = launch("-X", "importtime", "-m", "jaxcp", "compare", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--n-resamples" in done.stdout and "jaxcp.cli.parser" in imported
    assert not imported & {"jax", "pandas", "numpy", "matplotlib"}


def test_version(run):
    assert run("--version") == (0, f"jaxcp {jaxcp.__version__}\n", [])


def test_the_parsers_names_are_the_librarys():
    assert parser.FAMILIES == FAMILIES
    assert set(parser.TESTS) == set(TESTS) - {"custom"}
    assert set(parser.DATASETS) == set(jaxcp.datasets.__all__)


def test_a_second_run_compiles_nothing(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXCP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_EXPLAIN_CACHE_MISSES", "1")
    line = ["-m", "jaxcp", "test", "nile", "--errors", "iid", "--n-resamples", "99"]
    first, second = launch(*line), launch(*line)
    assert "PERSISTENT COMPILATION CACHE MISS" in first.stderr
    assert "PERSISTENT COMPILATION CACHE MISS" not in second.stderr
    assert first.stdout == second.stdout and any((tmp_path / "cache").iterdir())


@pytest.mark.skipif(os.name == "nt", reason="Windows has no XDG_CACHE_HOME")
def test_where_the_cache_goes(monkeypatch, tmp_path):
    assert cache_directory() is None  # "off", as in all these tests
    monkeypatch.delenv("JAXCP_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_directory() == tmp_path / "jaxcp"


def test_an_unwritable_cache_is_passed_over(monkeypatch, tmp_path, run):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXCP_CACHE_DIR", str(tmp_path / "file" / "cache"))
    status, out, err = run("test nile --errors iid --n-resamples 199")
    assert (status, err) == (0, []) and "1898" in out
