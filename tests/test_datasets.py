from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import datasets


@pytest.fixture(scope="module")
def originals():
    return pytest.importorskip("statsmodels.api").datasets


def test_nile_matches_its_source(originals):
    source = originals.nile.load_pandas().data
    nile = datasets.nile()
    assert nile.index.tolist() == list(range(1871, 1971))
    np.testing.assert_array_equal(nile, source["volume"])


def test_co2_is_the_monthly_mean_of_its_source(originals):
    monthly = originals.co2.load_pandas().data["co2"].resample("MS").mean()
    co2 = datasets.co2()
    assert co2.index.tolist() == monthly.index.tolist()
    assert co2.isna().sum() == 5
    np.testing.assert_allclose(co2, monthly, atol=0.0051)


def test_elnino_matches_its_source_month_by_month(originals):
    source = originals.elnino.load_pandas().data.set_index("YEAR")
    sst = datasets.elnino()
    assert sst.index.tolist() == pd.date_range("1950-01", "2010-12", freq="MS").tolist()
    np.testing.assert_array_equal(sst[sst.index.month == 3], source["MAR"])
    np.testing.assert_array_equal(sst, source.to_numpy().ravel())


@pytest.mark.parametrize("name", datasets.__all__)
def test_each_loader_states_its_terms_and_returns_a_fresh_copy(name):
    load = getattr(datasets, name)
    assert "Public domain" in load.__doc__
    first = load()
    first.iloc[0] = 1e9
    assert load().max(axis=None) < 1e9


def test_the_snowfall_file_reads_as_its_loader_does():
    with pytest.warns(jaxcp.DataNote, match="starts in 1893-07"):
        found = jaxcp.read(files(datasets) / "snowfall.csv")
    assert found.dropna().to_dict() == datasets.snowfall().dropna().to_dict()
