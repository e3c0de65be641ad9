"""Settings for the tests, the docstring examples and the examples in the docs."""

import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config: pytest.Config) -> None:
    """Run the whole suite on two workers: most of its time goes to compiling."""
    whole_suite = config.args_source == pytest.Config.ArgsSource.TESTPATHS
    serial = getattr(config.option, "numprocesses", 0) is None  # pytest-xdist is there, unasked
    if whole_suite and serial and not config.option.usepdb and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = 2, "loadfile"
