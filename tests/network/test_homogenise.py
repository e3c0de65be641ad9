"""`homogenise`: what it finds, what it leaves, and what it refuses."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import Model
from jaxcp.analysis.many.panel import read_panel
from jaxcp.analysis.network.breaks import list_breaks
from jaxcp.analysis.network.homogenise import warn_of_disagreement
from jaxcp.analysis.network.neighbours import choose_neighbours
from jaxcp.analysis.network.records import read_records
from jaxcp.cli import main
from jaxcp.results.stations.adjustments import BreakDraws

YEARS = pd.RangeIndex(1941, 2021, name="year")
QUICK = {"n_chains": 8, "n_resamples": 199}


def clean(seed=0, stations=6, index=YEARS):
    """With a real regional step in the middle."""
    rng, n = np.random.default_rng(seed), len(index)
    region = rng.normal(size=(n, 1)) + 2 * (np.arange(n) >= n // 2)[:, None]
    values = region + rng.normal(0, 0.2, (n, stations)) + rng.normal(10, 3, stations)
    return pd.DataFrame(values, index, list("abcdefghijkl")[:stations])


def spoilt():
    frame = clean()
    frame.loc[:1969, "a"] += 1.5
    frame.loc[2001:, "b"] += 1.0
    frame.loc[1998:2002, "b"] = frame.loc[:1960, "c"] = np.nan
    frame.loc[1985, "d"] = -99.9
    return frame


@pytest.fixture(scope="module")
def result():
    return jaxcp.homogenise(spoilt(), **QUICK)


def test_each_break_is_laid_to_its_station(result):
    breaks = result.breaks
    assert breaks[["station", "split", "location"]].to_numpy().tolist() == [
        ["a", 29, 1969],
        ["b", 62, 1997],
    ]
    assert np.all((breaks.lower < [-1.5, 1]) & (breaks.upper > [-1.5, 1]))
    assert np.all((breaks["first"] <= breaks.location) & (breaks.location <= breaks["last"]))
    assert breaks.probability.min() > 0.9 and breaks.pvalue.tolist() == [1 / 200] * 2
    assert result.change_probs.idxmax()[["a", "b"]].tolist() == [1970, 2003]
    assert result.outliers.to_numpy().tolist() == [["d", 1985, -99.9]]


def test_records_come_to_their_latest_level_and_the_regional_step_stays(result):
    expected = clean().where(spoilt().notna()).assign(b=lambda a: a.b + 1)
    expected.loc[1985, "d"] = -99.9
    pd.testing.assert_frame_equal(result.adjusted, expected, atol=0.15, rtol=0)
    assert result.adjusted.iloc[-1].tolist() == spoilt().iloc[-1].tolist()


def test_the_ensemble_is_what_the_mean_and_the_trends_are_made_of(result):
    members, trends = result.ensemble(200), result.trends(0.9)
    np.testing.assert_allclose(members.mean(axis=0), result.adjusted)
    seen = spoilt().b.notna().to_numpy()
    slopes = np.polyfit(YEARS[seen], np.c_[spoilt().b, members[..., 1].T][seen], 1)[0]
    expected = slopes[0], slopes[1:].mean(), *np.quantile(slopes[1:], [0.05, 0.95])
    assert trends.loc["b", ["raw", "estimate", "lower", "upper"]].tolist() == pytest.approx(
        expected
    )
    assert len(np.unique(result.ensemble(21)[:, 0, 0])) == 21
    with pytest.raises(ValueError, match="more than the 200 draws"):
        result.ensemble(201)


def test_units_and_the_order_of_rows_do_not_matter(result):
    other = jaxcp.homogenize((spoilt() * 2.0**-20)[::-1], **QUICK)
    np.testing.assert_allclose(other.adjusted * 2**20, result.adjusted, atol=1e-6)


def test_it_prints_plots_and_is_kept(result):
    assert repr(result).startswith("Found 2 breaks, at 2 of 6 stations.")
    assert "d 1985" in result._repr_html_()
    kept = json.loads(json.dumps(pickle.loads(pickle.dumps(result)).to_dict(), allow_nan=False))
    assert kept["breaks"][0]["location"] == 1969 and kept["trends"][5]["station"] == "f"
    assert len(result.plot().axes) == 1 and len(result.plot(station="b", units="K").axes) == 3
    with pytest.raises(ValueError, match="'z' is not among"):
        result.plot(station="z")


def test_a_clean_network_is_left_nearly_alone():
    found = jaxcp.homogenise(frame := clean(1), **QUICK)
    assert found.breaks.empty and repr(found).startswith("No break was found at any of 6")
    assert (found.adjusted - frame).abs().max().max() < 0.1
    assert len(found.plot().axes) == 1


def test_a_break_is_dated_at_its_likeliest_row_and_not_its_fullest_window():
    rows = np.repeat([18, 19, 20], [10, 10, 80])
    draws = BreakDraws(np.arange(100), np.zeros(100, int), rows, np.ones((100, 1)), 4, 100)
    (only,) = list_breaks(draws, (1, 40), per_year=1).itertuples()
    assert (only.row, only.early, only.late, only.probability) == (20, 18, 20, 0.9)


def test_a_documented_date_raises_the_prior_there_even_in_a_gap():
    frame = clean(2)
    frame.loc[:1979, "e"] += 0.05
    frame.loc[1978:1981, "e"] = np.nan
    table = pd.DataFrame({"station": ["e"], "location": [1979]})
    plain, noted, tabled = (
        jaxcp.homogenise(frame, known_changes=known, **QUICK).change_probs.loc[1982, "e"]
        for known in (None, {"e": 1979}, table)
    )
    # The prior odds go from those of five years' exposure to over 1.
    assert noted == tabled > 3 * plain


def test_a_station_with_no_signal_in_common_is_named_and_left():
    frame = spoilt().assign(z=np.random.default_rng(5).normal(size=80), y=np.nan)
    with pytest.warns(jaxcp.CalibrationWarning, match="'y': fewer than 10.*'z': no signal"):
        found = jaxcp.homogenise(frame[["z", *"abcdef", "y"]], **QUICK)
    assert found.unchecked.tolist() == ["z", "y"] and found.breaks.station.tolist() == ["a", "b"]
    assert found.adjusted.z.equals(frame.z) and found.trends().loc["z"].isna().sum() == 2


def test_chains_that_disagree_bring_a_warning(result):
    draws = result._draws
    apart = draws.sizes + ((draws.draw % 8 < 4) & (draws.station == 0))[:, None]
    assert result.r_hat.max() < 1.4
    with pytest.warns(jaxcp.SamplingWarning, match="disagree on the trend of station 'a'"):
        warn_of_disagreement(replace(result, _draws=replace(draws, sizes=apart)))


def test_chains_that_differ_by_a_trifle_do_not(result):
    chain = np.arange(200)[np.arange(200) % 8 < 4]
    stuck = BreakDraws(chain, 0 * chain, 40 + 0 * chain, np.full((100, 1), 0.01), 8, 200)
    assert replace(result, _draws=stuck).r_hat.max() < 1.01


def neighbours_of_first(values, coordinates):
    records = read_records(read_panel(values, None), Model(), None, None)
    return set(choose_neighbours(records, coordinates)[1][0])


def test_neighbours_are_the_nearest_but_cover_the_whole_record():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(80, 1)) + rng.normal(0, 0.2, (80, 40))
    across_the_date_line = pd.DataFrame({"lon": (179 + np.arange(40) + 180) % 360 - 180, "lat": 0})
    assert neighbours_of_first(values, across_the_date_line[::-1]) == set(range(1, 21))
    values[:30, 1:39] = np.nan
    assert 39 in neighbours_of_first(values, np.c_[np.arange(40), np.zeros(40)])


NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 6)))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (clean().iloc[:, :2], {}, "at least three stations, got 2"),
        (NOISE, {}, "share a signal.*no signal in common"),
        (clean(1, 2).assign(c=-clean(2).c, d=-clean(2).d), {}, "with one other alone"),
        (clean()[:8], {}, "fewer than 10 values"),
        (clean() * 0, {}, "the same values every year"),
        (clean().assign(c=np.inf), {}, "'c' has infinite"),
        (clean().rename(columns={"a": "b"}), {}, "several columns are named 'b'"),
        (clean(index=pd.date_range("2001", periods=900)), {}, "monthly means first"),
        (pd.concat([clean(), clean()]), {}, "uneven or repeated"),
        (clean(), {"model": Model(trend=1)}, "no use for the model's trend"),
        (clean(), {"model": Model(changes="variance")}, "a break changes 'level'"),
        (clean(), {"model": Model(period=12)}, "is not the year"),
        (clean(), {"model": Model(errors=(1, 1))}, "no ARMA orders"),
        (clean(), {"known_changes": {"z": 1980}}, "'z', which is not among"),
        (clean(), {"known_changes": {"a": [1900]}}, "leaves no data on one side"),
        (clean(), {"coordinates": {"a": (0, 0)}}, "one row, by name, for stations 'b'"),
        (clean(), {"coordinates": np.zeros((5, 2))}, "for each of 6 stations"),
        (clean(), {"n_chains": 12}, "a multiple of 8"),
    ],
)
def test_what_it_refuses(frame, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcp.homogenise(frame, **options)


@pytest.mark.parametrize("form", ["wide", "long", "netcdf"])
def test_the_command_writes_the_records_and_the_breaks(form, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = spoilt().replace(-99.9, np.nan).rename_axis(columns="site")
    long, arguments = frame.stack().rename("t"), ["in.csv", "--output", "out.csv"]
    if form == "wide":
        frame.to_csv("in.csv")
        rows = [f"UK{i};5{i},5;0,{i};{name.upper()}" for i, name in enumerate(frame)]
        (tmp_path / "at.csv").write_text("\n".join(["id;Latitude;Longitude;name", *rows]))
        arguments += ["--coordinates", "at.csv", "--known-changes", "A=1969"]
    elif form == "long":
        long.to_csv("in.csv")
        arguments += ["--by", "site", "--plot", "a.png", "--station", "a"]
    else:
        long.to_xarray().rename(year="time").to_netcdf("in.nc", engine="h5netcdf")
        arguments = ["in.nc", "--output", "out.nc"]
    assert main(["homogenize", *arguments, "--n-chains", "8"]) == 0
    assert capsys.readouterr().out.startswith("Found 2 breaks")
    assert pd.read_csv("out_breaks.csv").location.tolist() == [1969, 1997]
    adjusted = jaxcp.read(arguments[2], y=None if form == "netcdf" else "a")
    adjusted = adjusted.sel(site="a") if form == "netcdf" else adjusted
    np.testing.assert_allclose(adjusted, clean().a, atol=0.15)


def test_the_command_overwrites_no_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["homogenise", "out_breaks.csv", "--output", "out.csv"]) == 2
    assert "--breaks would overwrite the data" in capsys.readouterr().err


@pytest.mark.slow
def test_a_monthly_break_may_change_the_season_alone():
    months = pd.date_range("1981-01-01", periods=360, freq="MS")
    cycle = np.sin(np.pi * np.arange(360) / 6)
    truth = clean(3, index=months).add(np.outer(cycle, np.arange(6)))
    frame = truth.assign(a=truth.a + 0.6 * cycle * (months.year < 1995))
    frame.iloc[:100, 3] = np.nan
    found = jaxcp.homogenise(frame, **QUICK)
    (only,) = found.breaks.itertuples()
    assert only.station == "a" and abs(only.split - 168) <= 6
    assert only.season == pytest.approx(0.6, abs=0.1) and only.lower < 0 < only.upper
    assert (found.adjusted.a - truth.a).std() < 0.06 and " season " in repr(found)
    fixed = jaxcp.homogenise(frame, Model(changes="level"), **QUICK)
    assert (fixed.adjusted.a - truth.a).std() > 0.2


@pytest.mark.slow
def test_english_minima_agree_better_once_adjusted(real_data):
    frame = real_data("uk_stations_tmin_monthly.csv", index_col=0, parse_dates=True)
    trends = jaxcp.homogenise(frame, **QUICK).trends()
    assert trends.estimate.std() < trends.raw.std() / 2
