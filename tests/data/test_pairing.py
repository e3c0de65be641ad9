"""Rows pair by their labels, and those that are lost are counted."""

import io

import numpy as np
import pandas as pd
import polars
import pytest

import jaxcp
from jaxcp import DataNote, Model
from jaxcp.data.sample import read_sample

YEARS, IID, FEW = np.arange(1900, 1960), Model(errors="iid"), {"n_resamples": 199}
Y = pd.Series(np.random.default_rng(0).normal(size=60) + 5 * (YEARS >= 1930), YEARS)
pytestmark = pytest.mark.filterwarnings("error")


def paired(y, covariate, x=None):
    return read_sample(y, Model(covariates=covariate), x).covariates[:, 0]


def test_shifted_labels_pair_by_label_with_a_note():
    later = pd.Series(YEARS + 5.0, YEARS + 5, name="soi")
    for y, x in ((Y, None), (Y.to_numpy(), YEARS)):
        with pytest.warns(DataNote, match="paired by label"):
            np.testing.assert_equal(paired(y, later, x), np.where(YEARS < 1905, np.nan, YEARS))
    with pytest.warns(DataNote, match="paired by label"):
        result = jaxcp.fmax_test(Y, Model(covariates=later, errors="iid"), **FEW)
    assert "5 rows, for gaps in 'soi'" in str(result)
    with (
        pytest.warns(DataNote),
        pytest.raises(ValueError, match="weights is zero or missing at 1900"),
    ):
        read_sample(Y, Model(weights=later))


def test_a_longer_covariate_is_cut_to_the_record():
    longer = pd.Series(np.random.default_rng(1).normal(size=100), range(1880, 1980))
    np.testing.assert_equal(paired(Y, longer), longer[YEARS])
    found, cut = (
        jaxcp.segment(Y, Model(covariates=a, changes="level", errors="iid"), **FEW).changes
        for a in (longer, longer[YEARS].to_numpy())
    )
    pd.testing.assert_frame_equal(found, cut)


def test_months_pair_on_whatever_day_they_are_stamped():
    y = Y.set_axis(pd.date_range("2000", periods=60, freq="MS"))
    ends = pd.Series(np.arange(70.0), pd.date_range("1999-11", periods=70, freq="ME"))
    np.testing.assert_equal(paired(y, ends), np.arange(2, 62))


def test_without_shared_labels_rows_pair_in_order():
    np.testing.assert_equal(paired(Y, pd.Series(np.arange(60.0))), np.arange(60))
    with pytest.warns(DataNote, match="none in common"):
        np.testing.assert_equal(paired(Y, pd.Series(np.arange(60.0), YEARS + 100)), np.arange(60))


def test_many_lost_rows_bring_a_note():
    with pytest.warns(DataNote, match="30 of 60 rows are left out, as they have gaps in 'x0'"):
        paired(Y, np.where(YEARS < 1930, np.nan, YEARS))


def test_a_polars_table_keeps_its_names_and_dates():
    dates = pd.date_range("2000", periods=60, freq="MS")
    table = polars.DataFrame(
        {"date": dates.to_numpy().astype("M8[D]"), "a": Y.to_numpy(), "b": -Y.to_numpy()}
    )
    found = jaxcp.screen(table, IID, **FEW)
    assert found["location"].to_dict() == {"a": dates[29], "b": dates[29]}
    assert str(jaxcp.fmax_test(table["b"], IID, x=table["date"], **FEW)).startswith("b fell by")


def test_historic_floods_are_not_ordinary_years():
    peaks = [(1850, 90_000, "7"), (1889, 70_000, "2,7"), (1950, 900, ""), (1951, 1200, "5")]
    rows = "".join(f"USGS\t{year}-03-01\t{peak}\t{code}\n" for year, peak, code in peaks)
    text = "agency_cd\tpeak_dt\tpeak_va\tpeak_cd\n5s\t10d\t8s\t33s\n" + rows
    with pytest.warns(DataNote) as notes:
        assert jaxcp.read(io.StringIO(text), "peak_va").dropna().tolist() == [900, 1200]
        assert jaxcp.read(io.StringIO(text), "peak_va", na="none").count() == 4
    assert sum("2 historic" in str(note.message) for note in notes) == 1


def test_peaks_saved_from_a_spreadsheet():
    text = 'Peak Dt,Peak Va,Peak Cd\n1889-03-01,"70,000","2,7"\n1950-03-01,"1,900",5\n'
    with pytest.raises(ValueError, match="may be 70000 or 70"):  # the codes show no decimal comma
        jaxcp.read(io.StringIO(text), "peak_va")
    with pytest.warns(DataNote, match="1 historic"):
        assert jaxcp.read(io.StringIO(text), "peak_va", decimal=".").dropna().tolist() == [1900]
