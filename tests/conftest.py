from pathlib import Path

import pandas as pd
import pytest

VALIDATION_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """Read a validation series that is kept outside the project; skip where it is absent."""

    def read(name, **options):
        path = VALIDATION_DATA / name
        if not path.exists():
            pytest.skip(f"{name} is not available")
        return pd.read_csv(path, **options)

    return read
