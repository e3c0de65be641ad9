"""What a result says is what the record did, in a reader's terms."""

import numpy as np
import pandas as pd
import pytest
from kernels.oracles import arma

import jaxcp
from jaxcp import DataNote, Model

FEW, T, E = {"n_resamples": 199}, np.arange(100), np.random.default_rng(1).normal(size=100)
IID, STEP = Model(errors="iid"), E + 4 * (T >= 60)
AGES = pd.Index(12000 - 100 * T, name="years BP")


def said(result):
    return " ".join(str(result).split())


def first(y, model=IID, **options):
    return said(jaxcp.fmax_test(y, model, **FEW, **options))


def test_ages_are_told_in_the_direction_of_time():
    result = jaxcp.fmax_test(pd.Series(STEP, AGES), IID, **FEW)
    assert said(result).startswith("y rose by 3.94") and "after 6100 years BP" in said(result)
    assert (result.location, result.effects().estimate[0].round(2)) == (6000, -3.94)
    assert result.effects(readable=True).estimate[0].round(2) == 3.94
    rising = pd.Series(E + T / 5, AGES.rename("Age [ka]"))
    assert said(jaxcp.trend_test(rising, IID, **FEW)).startswith("y rose by")
    twice = jaxcp.segment(pd.Series(STEP - 6 * (T >= 80), AGES), IID, n_changes=2)
    table = twice._finding()[1]
    assert table["after"].tolist() == [6100, 4100] and table["change in level"].str[0].tolist() == [
        "3",
        "-",
    ]
    assert first(pd.Series(STEP, AGES.rename("age of fish"))).startswith("y fell")


def test_a_change_in_a_gap_is_between_its_ends():
    y = pd.Series(np.where((T >= 30) & (T < 75), np.nan, STEP), 1900 + T)
    for result in (jaxcp.fmax_test(y, IID, **FEW), jaxcp.posterior(y, IID)):
        assert "between 1929 and 1975 (1929 to 1975)" in said(result) and result.location == 1929


def test_labels_have_the_digits_that_tell_them_apart():
    assert "after 1700000014.75 " in first(STEP, x=1.7e9 + T / 4)
    stamps = pd.Timestamp("2001") + pd.to_timedelta(
        np.cumsum(np.random.default_rng(0).uniform(1, 30, 100)), "D"
    )
    text = str(jaxcp.compare(pd.Series(E + 0.7 * (T >= 60), stamps), IID, **FEW))
    assert max(map(len, text.splitlines())) <= 100 and ":00" not in text


@pytest.mark.parametrize(("name", "base"), [("ln flow", np.e), ("log10(flow)", 10)])
def test_a_logarithm_is_also_told_in_per_cent(name, base):
    result = jaxcp.fmax_test(pd.Series(-STEP / 10, name=name), IID, **FEW)
    fall = 100 - 100 * base ** result.effects().estimate[0]
    assert f"In flow itself that is a fall of {fall:.1f}%" in said(result)
    assert result.effects(readable=True)["percent"][0] == pytest.approx(-fall)
    assert "%)" not in first(pd.Series(STEP, name="logging rate")) and "itself" not in first(STEP)


@pytest.mark.parametrize("harmonics", [1, pytest.param(None, marks=pytest.mark.slow)])
def test_a_season_changes_in_amplitude_and_timing(harmonics):
    month = np.arange(120)
    cycle = np.where(month < 60, 3, 4) * np.cos(np.pi * (month - np.where(month < 60, 6, 5)) / 6)
    y = pd.Series(cycle + 0.2 * arma(120), pd.date_range("2000", periods=120, freq="MS"))
    both = jaxcp.compare(
        y, Model(period=12, harmonics=harmonics, changes="season", errors="iid"), **FEW
    )
    assert "the seasonal amplitude rose by" in said(both) and "cos 1" not in said(both._finding())
    assert "the seasonal peak came earlier by 3" in said(both)
    table = both.effects(readable=True).set_index("term")
    for term, true, width in (("amplitude", 1, 0.4), ("timing", -365.25 / 12, 6)):
        assert np.all((table.lower[term] < true) & (true < table.upper[term]))
        assert np.all(table.upper[term] - table.lower[term] < width)
    assert "amplitude" not in both.effects()["term"].tolist()


@pytest.mark.slow
def test_a_change_in_one_month_is_named_by_that_month():
    month = np.arange(120)
    y = 3 * np.cos(np.pi * month / 6) + 5 * (month % 12 == 6) * (month >= 60) + 0.2 * arma(120)
    found = jaxcp.fmax_test(y, Model(period=12, changes="season", errors="iid"), **FEW)
    assert "season 7 rose by 4" in said(found)


def test_sets_that_hardly_overlap_are_not_said_to_agree():
    both = jaxcp.compare(
        E + 1.2 * (T >= 60), IID, prior=jaxcp.Prior(location_weights={59: 1e4}), **FEW
    )
    assert both.overlap() < 0.5 and "They agree" not in said(both)
    assert "the test is less sure of where it is" in said(both)


def test_a_screens_marks_point_the_way_that_series_went():
    table = jaxcp.screen(np.c_[STEP, -STEP, E], IID, intervals=True, **FEW)
    lines = jaxcp.plot_screen(table, T).axes[0].lines
    assert {a.get_marker(): a.get_ydata().tolist() for a in lines} == {"^": [0], "v": [1], "o": [2]}
    one = jaxcp.fmax_test(E, IID, **FEW)
    assert tuple(table.loc[2, ["first", "last"]]) == one.confidence_interval()
    assert table.loc[2, ["lower", "upper"]].tolist() == pytest.approx(
        one.effects().iloc[0, 3:].tolist()
    )


def test_advice_does_not_lead_back_to_where_it_started():
    spiked = np.where(T == 97, 40, E)[:, None]
    with pytest.warns(jaxcp.CalibrationWarning, match="prob_change rests on") as caught:
        jaxcp.screen(spiked, IID, test="pettitt", **FEW)
    assert not any("pettitt_test" in str(one.message) for one in caught)
    with pytest.raises(ValueError, match=r'screen\(test="sic"\)'):
        jaxcp.multivariate_test(np.c_[E, STEP], Model(changes="variance"))
    with pytest.raises(ValueError, match='use screen, with test="sic"'):
        jaxcp.sic_test(np.c_[E, STEP])


@pytest.mark.filterwarnings("error")
def test_binary_segmentation_judges_its_final_residuals():
    y = E + 4 * (T >= 30) + 4 * (T >= 65)
    assert jaxcp.segment(y, IID, method="binary", **FEW).n_changes == 2
    with pytest.warns(jaxcp.CalibrationWarning, match="lag-1 autocorrelation"):
        jaxcp.segment(arma(100, [0.9]), IID, method="binary", max_changes=1, **FEW)


@pytest.mark.filterwarnings("ignore:errors='iid' assumes")
def test_straight_lines_in_several_responses_are_no_threshold():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 100, 60))
    lines = pd.DataFrame(np.outer(x / 30, [2, -1, 1]) + rng.normal(size=(60, 3)), x)
    assert said(jaxcp.compare(lines, IID, **FEW)).startswith(
        "A plain trend explains the series better"
    )
    shapes = {"shapes": ["constant", "trend", "step"], **FEW}
    drifting = jaxcp.explain(lines, IID, **shapes)
    assert drifting.best == "trend" and drifting.table["pvalue"]["trend"] == 0.005
    assert len(drifting.plot().axes) == 2
    stepped = pd.DataFrame(np.outer(x > 50, [3, -2, 0]) + rng.normal(size=(60, 3)), x)
    assert jaxcp.explain(stepped, IID, **shapes).best == "step"


@pytest.mark.slow
def test_a_short_column_and_the_components_that_were_kept_are_named():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 20)), range(1961, 2021))
    for result in (jaxcp.multivariate_test(wide, IID, **FEW), jaxcp.posterior(wide, IID)):
        assert "Only 6 principal components of the 20 columns were kept" in said(result)
    wide.loc[1976:] += 1.5
    wide.loc[:1985, 0] = np.nan
    for call in (jaxcp.multivariate_test, jaxcp.posterior):
        with pytest.warns(DataNote, match="left out column '0'"):
            assert call(wide, IID).location == 1975
