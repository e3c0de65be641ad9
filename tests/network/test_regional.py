"""`regional_test`, its replicates, and field significance."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxcp
from jaxcp import Model
from jaxcp.analysis.region.parts import fit_noises, resampled_parts, split_region
from jaxcp.cli import main
from jaxcp.data.prepared import prepare_series
from jaxcp.data.sample import read_sample
from jaxcp.nulls.region import InRegion
from jaxcp.resampling.streams import streams_from
from jaxcp.runtime import program


def gauges(seed=0, count=12, correlation=0.5, phi=0.3, n=70):
    z = np.random.default_rng(seed).normal(size=(n + 50, count + 1))
    z = np.sqrt(correlation) * z[:, :1] + np.sqrt(1 - correlation) * z[:, 1:]
    values = np.transpose(
        [lfilter([1], [1, -a], own) for a, own in zip(np.resize(phi, count), z.T, strict=True)]
    )
    return pd.DataFrame(values[50:], range(1951, 1951 + n)).add_prefix("g").rename_axis("year")


def few_changed():
    frame = gauges()
    frame.loc[1991:, ["g0", "g1"]] += [3, -3]
    frame.loc[:1994, "g2"] = frame.loc[:1965, "g3"] = frame.loc[1988:1992, "g4"] = np.nan
    return frame


@pytest.fixture(scope="module")
def result():
    return jaxcp.regional_test(few_changed())


def test_a_large_change_in_a_few_is_found_and_laid_to_them(result):
    assert result.pvalue < 0.01 and result.prob_change > 0.99
    assert (result.split, result.location) == (40, 1990) and result.location_probs.idxmax() == 1990
    series, frame = result.series, few_changed()
    assert series.index[series.probability > 0.5].tolist() == ["g0", "g1"]
    steps = frame.loc[1991:].mean() - frame.loc[:1990].mean()
    np.testing.assert_allclose(series["size"], steps)
    error = np.sqrt(1 / 40 + 1 / 30) / (1 - 0.3)  # of a step in these AR(1) series
    assert (series.upper - series.lower).median() == pytest.approx(2 * 1.96 * error, rel=0.2)
    assert series.status["g2"] == "not at that date" and series.n["g2"] == 26


def test_a_change_in_all_is_found_in_their_mean():
    frame = gauges(1, count=30, correlation=0.1)
    frame.loc[1991:] += 0.9
    found = jaxcp.regional_test(frame)
    assert found.pvalues["mean"] < 0.01 < found.pvalues["departures"]
    assert abs(found.location - 1990) <= 2 and found.series.probability.median() > 0.5


@pytest.mark.slow
def test_a_region_that_drifted_is_told_so():
    frame, rows = gauges(1, correlation=0.1), np.arange(70)[:, None]
    drifted = jaxcp.regional_test(frame + 0.05 * rows, Model(weights=np.linspace(1, 2, 70)))
    assert "A plain trend explains the regional mean better" in repr(drifted)
    stepped = jaxcp.regional_test(frame + 2.0 * (rows >= 35))
    assert stepped.trend_log_bayes_factor < 0 and "drifted" not in repr(stepped)


def test_a_verdict_that_rests_on_the_noise_says_so(result):
    assert "depends on the noise" not in repr(result)
    assert "p = 0.2." in " ".join(repr(replace(result, cautious_pvalue=0.2)).split())


def test_each_series_may_have_its_own_units(result):
    other = jaxcp.regional_test((few_changed() * 10.0 ** np.arange(-6, 6) + 1)[::-1])
    assert other.pvalue == result.pvalue
    assert other.log_bayes_factor == pytest.approx(result.log_bayes_factor, abs=1e-3)
    np.testing.assert_allclose(
        other.series.upper / 10.0 ** np.arange(-6, 6), result.series.upper, 1e-4
    )


def test_it_prints_plots_and_is_kept(result):
    assert repr(result).startswith("The region changed after 1990")
    assert "1 rose and 1 fell" in result._repr_html_()
    kept = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert kept["series"][2]["series"] == "g2" and kept["series"][2]["size"] is None
    assert len(result.plot().axes) == 3


def test_replicates_keep_the_correlations_and_each_series_memory():
    frame = gauges(2, count=6, correlation=0.6, phi=[0, 0.7], n=120)
    frame.iloc[:40, 2] = np.nan
    model = Model(changes="level")
    region = split_region([prepare_series(read_sample(frame[a], model), model) for a in frame])
    region = region.whole()
    parts = resampled_parts(region, fit_noises(region, "auto", 1.0).mixtures)

    @program
    def draw(null, seed):
        return null.draw(streams_from(seed).fork(jax.numpy.arange(100)))

    nulls = [InRegion(jax.tree.map(lambda a, i=i: a[i], parts)) for i in range(1, 7)]
    drawn = np.array([draw(null, np.uint32([1, 2]))[:120] for null in nulls])
    drawn = [pd.DataFrame(a.T).where(frame.notna().to_numpy()) for a in np.moveaxis(drawn, 2, 0)]
    error = 2 / np.sqrt(80)  # twice that of a correlation in the shortest series
    assert np.abs(np.mean([a.corr() for a in drawn], axis=0) - frame.corr()).max().max() < error
    memory = np.mean([a.apply(pd.Series.autocorr) for a in drawn], axis=0)
    assert np.abs(memory - frame.apply(pd.Series.autocorr)).max() < error


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_a_mean_of_few_series_has_little_weight_unless_they_are_correlated(correlation):
    frame, model = gauges(correlation=correlation), Model(changes="level")
    frame.iloc[:5, 1:] = np.nan
    region = split_region([prepare_series(read_sample(frame[a], model), model) for a in frame])
    r = frame.corr().to_numpy()[np.triu_indices(12, 1)].mean()
    assert region.roots[0, 0] ** 2 == pytest.approx(r + (1 - r) / 12, abs=0.03)


def test_a_series_that_cannot_be_tested_is_named():
    with pytest.warns(jaxcp.DataNote, match="'flat': constant; series 'none': empty"):
        found = jaxcp.regional_test(few_changed().assign(flat=1.0, none=np.nan))
    assert found.series.status[-2:].tolist() == ["constant", "empty"] and found.location == 1990


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (gauges(count=1), {}, "two or more series"),
        (gauges().assign(g1=np.inf), {}, "'g1' has infinite"),
        (gauges(), {"model": Model(trend=1)}, "pass changes='level'"),
        (gauges(), {"model": Model(changes="variance")}, "cannot test a change in 'variance'"),
        (gauges(), {"model": Model(errors=(1, 0))}, "no ARMA orders"),
        (gauges(), {"prior": jaxcp.Prior(n_changes=[1, 1])}, "no use for the prior"),
    ],
)
def test_what_it_refuses(frame, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcp.regional_test(frame, **options)


def test_the_command(result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    few_changed().to_csv("in.csv")
    assert main(["regional", "in.csv", "--json", "--output", "out.csv", "--plot", "a.png"]) == 0
    assert json.loads(capsys.readouterr().out)["pvalue"] == result.pvalue
    np.testing.assert_allclose(pd.read_csv("out.csv")["size"], result.series["size"])


@pytest.mark.slow
def test_a_shared_season_trend_and_covariate_change_nothing():
    frame = gauges(3, n=120).set_axis(pd.date_range("2001-01-01", periods=120, freq="MS"))
    index = np.random.default_rng(0).normal(size=120)
    model = Model(trend=1, period=12, covariates=index, changes="level")
    terms = 0.1 * np.arange(120) + 5 * (np.arange(120) % 12 == 3) + 2 * index
    plain, other = (
        jaxcp.regional_test(a, model) for a in (frame, frame + np.outer(terms, range(12)))
    )
    assert plain.pvalue == other.pvalue > 0.05
    assert plain.log_bayes_factor == pytest.approx(other.log_bayes_factor, abs=1e-3)


@pytest.mark.slow
def test_false_alarms_in_ragged_correlated_records():
    pvalues, runs = [], 100
    for seed in range(runs):
        frame = gauges(seed, correlation=0.6)
        frame = frame.mask(
            np.arange(70)[:, None] < np.random.default_rng(seed).integers(30, size=12)
        )
        pvalues.append(jaxcp.regional_test(frame, n_resamples=99, seed=seed).pvalue)
    assert np.mean(np.less_equal(pvalues, 0.1)) <= 0.1 + 2 * np.sqrt(0.09 / runs)


@pytest.mark.slow
def test_the_cautious_pvalue_holds_under_slow_noise():
    runs = 30
    frames = (gauges(s, 20, phi=0) + 0.45 * gauges(runs + s, 20, phi=0.9) for s in range(runs))
    pvalues = [jaxcp.regional_test(a, n_resamples=99).cautious_pvalue for a in frames]
    assert np.mean(np.less_equal(pvalues, 0.1)) <= 0.1 + 2 * np.sqrt(0.09 / runs)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["fmax", "trend"])
def test_field_significance_counts_twins_once(test):
    """Twenty copies of one doubtful series are no field, but twenty of their own are."""
    rng, step = np.random.default_rng(0), (np.arange(70) >= 35)[:, None]
    own = gauges(4, count=20, correlation=0, phi=0) + 1.2 * step * rng.choice([-1, 1], 20)
    options = {"test": test, "posterior": False, "field": True, "n_resamples": 199}
    found = jaxcp.screen(own, **options).attrs
    assert found["field_pvalue"] == 1 / 200 and found["field_count"] >= 8
    twins = own[["g0"]].to_numpy() + rng.normal(0, 0.01, (70, 20))
    assert jaxcp.screen(twins, **options).attrs["field_pvalue"] > 0.02


@pytest.mark.slow
def test_field_significance_sees_changes_too_small_for_one_series():
    frame = gauges(5, count=40, correlation=0, phi=0) + 0.6 * (np.arange(70) >= 35)[:, None]
    table = jaxcp.screen(frame, posterior=False, field=True, n_resamples=199, refine=False)
    assert table.pvalue.median() > 0.05 and table.attrs["field_pvalue"] <= 0.01


def test_field_significance_refuses_what_its_replicates_cannot_serve():
    with pytest.raises(ValueError, match="field=True is for a change or trend in the mean"):
        jaxcp.screen(gauges(), Model(changes="variance"), test="sic", field=True)
