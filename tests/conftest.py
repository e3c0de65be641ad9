import os
import tempfile
from pathlib import Path

import pandas as pd
import pytest

VALIDATION_DATA = Path(__file__).parents[2] / "shared" / "data"
os.environ.setdefault("MPLBACKEND", "Agg")
if "JAXCP_CACHE_DIR" not in os.environ:  # the workers share a cache, and leave the user's alone
    _CACHE = tempfile.TemporaryDirectory(prefix="jaxcp-tests-")
    os.environ["JAXCP_CACHE_DIR"] = _CACHE.name


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Run the whole suite on two workers: most of its time goes to compiling."""
    whole_suite = config.args_source == pytest.Config.ArgsSource.TESTPATHS
    serial = getattr(config.option, "numprocesses", 0) is None  # pytest-xdist is there, unasked
    if whole_suite and serial and not config.option.usepdb and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = 2, "loadfile"


@pytest.fixture(autouse=True)
def close_figures():
    """No test sees another's figures, whichever ran before it on its worker."""
    import matplotlib.pyplot as plt  # after MPLBACKEND is set

    plt.close("all")


@pytest.fixture(scope="session")
def real_data():
    """Read a validation series that is kept outside the project; skip where it is absent."""

    def read(name, **options):
        path = VALIDATION_DATA / name
        if not path.exists():
            pytest.skip(f"{name} is not available")
        return pd.read_csv(path, **options)

    return read
