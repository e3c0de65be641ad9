"""A quick --help."""

from compiles import finished, python

import jaxcp
from jaxcp.cli import parser
from jaxcp.core.registry import TESTS


def test_help_imports_nothing_heavy():
    output, messages = finished(python("-X", "importtime", "-m", "jaxcp", "compare", "--help"))
    imported = {line.rpartition("|")[2].strip() for line in messages.splitlines()}
    assert "--n-resamples" in output and "jaxcp.cli.parser" in imported
    assert not imported & {"jax", "pandas", "numpy", "matplotlib"}


def test_version(run):
    assert run("--version") == (0, f"jaxcp {jaxcp.__version__}\n", [])


def test_the_parsers_names_are_the_librarys():
    assert set(parser.TESTS) == {*TESTS, "trend"} - {"custom"}
    assert set(parser.DATASETS) == set(jaxcp.datasets.__all__)
