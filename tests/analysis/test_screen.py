from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compiles import compiles
from scipy.stats import false_discovery_control

import jaxcp
from jaxcp import Model, screen

N = 100


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(N, 12))
    values[60:, :4] += 3
    values[rng.random(values.shape) < 0.1] = np.nan
    values[:30, 5] = np.nan
    values[:, 1] = 1e9 + values[:, 1]
    return pd.DataFrame(values, pd.RangeIndex(1901, 1901 + N), [f"s{j}" for j in range(12)])


@pytest.fixture(scope="module")
def table(panel):
    return screen(panel)


def test_each_row_is_that_of_the_single_series_calls(panel, table):
    for name, y in panel.items():
        test, row = jaxcp.fmax_test(y, n_resamples=999), table.loc[name]
        assert row["statistic"] == pytest.approx(test.statistic, rel=1e-7)
        assert (row["pvalue"], row["split"], row["location"]) == (
            pytest.approx(test.pvalue),
            test.split,
            test.location,
        )
        assert row["prob_change"] == pytest.approx(jaxcp.posterior(y).prob_change, rel=1e-6)
    np.testing.assert_allclose(table["qvalue"], false_discovery_control(table["pvalue"]))
    assert (table["qvalue"][:4] < 0.05).all()


def test_bad_series_get_a_status_and_leave_the_rest_intact(panel, table):
    short, lopsided = np.full((2, N), np.nan)
    short[:4], lopsided[:5] = [1, 2, 4, 3], [1, 2, 4, 3, 7]
    bad = {
        "constant": 2.0,
        "empty": np.nan,
        "too short": short,
        "no admissible split": lopsided,
        "infinite values": np.r_[np.inf, np.arange(N - 1)],
    }
    with compiles() as compiled:
        mixed = screen(panel.assign(**bad).iloc[:, ::-1])
    assert compiled == []
    pd.testing.assert_frame_equal(mixed.loc[table.index], table)
    assert mixed.loc[list(bad), "status"].tolist() == list(bad)
    assert mixed.loc[list(bad)].drop(columns=["status", "n"]).isna().all(axis=None)


def test_a_panel_with_nothing_to_test():
    assert screen(np.ones((N, 2)))["status"].tolist() == ["constant"] * 2
    lines = np.arange(N)[:, None] * [1.0, 2.0]
    assert screen(lines, Model(trend=1))["status"].tolist() == ["perfect fit"] * 2


def test_a_data_array_keeps_its_coordinates(panel, table):
    cube = xr.DataArray(
        panel.to_numpy().reshape(N, 3, 4),
        {"time": panel.index.to_numpy(), "lat": [10.0, 20, 30], "lon": [1, 2, 3, 4]},
    ).assign_coords(zone=("lat", ["a", "b", "c"]))
    found = screen(cube.transpose("lat", "time", "lon"))
    assert found.index.names == ["lat", "lon"]
    assert found.loc[(20.0, 3), "zone"] == "b"
    assert found["location"].tolist() == table["location"].tolist()
    np.testing.assert_allclose(found["pvalue"].to_xarray().values.ravel(), table["pvalue"])


@pytest.mark.slow
def test_other_tests_and_models(panel):
    model = Model(trend=1, errors="iid", min_size=0.1)
    found = screen(panel, model, test=partial(jaxcp.mcusum_test, max_changes=2), posterior=False)
    single = jaxcp.mcusum_test(panel["s5"], model, max_changes=2, n_resamples=999)
    assert found.loc["s5", ["statistic", "pvalue"]].tolist() == pytest.approx(
        [single.statistic, single.pvalue]
    )
    assert "prob_change" not in found


def test_progress_shows(panel, capsys):
    screen(panel, progress=True)
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"test": "multivariate"}, "multivariate"),
        ({"test": "kendall"}, "kendall"),
        ({"dim": "time"}, "DataArray"),
        ({"x": [1, 2]}, "unequal lengths"),
        ({"model": Model(errors=(1, 1))}, "posterior=False"),
    ],
)
def test_refusals(panel, options, cause):
    with pytest.raises(ValueError, match=cause):
        screen(panel, **options)


def test_a_panel_must_be_numeric_and_two_dimensional(panel):
    with pytest.raises(ValueError, match="two-dimensional"):
        screen(panel["s0"])
    with pytest.raises(TypeError, match="text"):
        screen(panel.assign(site="river"))
