"""The size of a change, on both sides."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import jaxcp
from jaxcp import Model

NILE, T = jaxcp.datasets.nile(), np.arange(120)
LATE = T >= 70
MONTHS = pd.date_range("2001", periods=120, freq="MS")
fmax = partial(jaxcp.fmax_test, n_resamples=199)
SIDES = [fmax, jaxcp.posterior]


def noise(seed=0, phi=0.0, n=120):
    z = np.random.default_rng(seed).normal(size=n + 50)
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], z)[50:]


def assert_finds(result, truth):
    """Each term is there, and its interval is about the truth and excludes far-off values."""
    table = result.effects(0.999)
    assert table["term"].tolist() == [term for term, _ in truth]
    values = np.array([value for _, value in truth])
    assert ((table["lower"] < values) & (values < table["upper"])).all(), table
    assert (table["upper"] - table["lower"] < 1.5 * np.abs(values))[values != 0].all(), table


def test_the_nile():
    both = jaxcp.compare(NILE, n_resamples=999)
    table = both.effects()
    assert list(table) == ["method", "location", "term", "estimate", "lower", "upper"]
    assert table[["method", "location", "term"]].to_numpy().tolist() == [
        ["fmax", 1898, "level"],
        ["posterior", 1898, "level"],
    ]
    assert table["estimate"][0] == pytest.approx(-247.8, abs=0.05)
    assert ((table["lower"] < -247.8) & (table["upper"] > -247.8) & (table["upper"] < -100)).all()
    assert (both.effects(0.5)["lower"] > table["lower"]).all()
    assert jaxcp.segment(NILE).effects()["estimate"].tolist() == [table["estimate"][0]]
    with pytest.raises(ValueError, match="level"):
        both.effects(95)


@pytest.mark.slow
def test_at_a_given_date_with_independent_errors_the_intervals_are_the_textbook_ones():
    rain, weights = noise(1), np.linspace(1, 4, 120)
    y = 0.05 * T + 2 * rain + LATE * (3 - 0.1 * (T - 69.5) + rain) + noise(2) / weights**0.5
    y += 1.5 * (T > 30)
    y[[5, 90]] = np.nan
    model = Model(1, covariates={"rain": rain}, known_changes=[30], errors="iid", weights=weights)
    table = fmax(y, model, at=69).effects()
    centred, known = rain - rain[~np.isnan(y)].mean(), T > 30
    added = [LATE, LATE * (T - 69.5), LATE * centred, known, known * (T - 30.5)]
    columns = np.column_stack([*added, np.ones(120), T, rain])
    fit = sm.WLS(y, columns, weights, missing="drop").fit()
    assert table["term"].tolist() == ["level", "slope", "rain", "level", "slope"]
    assert table["location"].tolist() == [69, 69, 69, 30, 30]
    np.testing.assert_allclose(table["estimate"], fit.params[:5])
    errors = (table[["lower", "upper"]].to_numpy() - fit.conf_int()[:5]) / fit.bse[:5, None]
    assert np.abs(errors).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("side", SIDES)
def test_slopes_are_per_year_and_levels_are_averaged_over_the_season(side):
    cycle = np.where(LATE, 4, 9) * np.sin(2 * np.pi * T / 12)
    y = pd.Series(cycle + LATE * (6 + 0.5 * (T - 69.5)) + 0.5 * noise(), MONTHS)
    result = side(y, Model(trend=1, period=12, harmonics=1))
    assert_finds(result, [("level", 6), ("slope", 6), ("cos 1", 0), ("sin 1", -5)])
    assert "after 2006-10 (" in repr(result) and "a year" in repr(result)
    assert "2006-10-01" not in repr(result) + result._repr_html_()
    assert result.to_dict()["effects"][0]["location"] == "2006-10-01"


@pytest.mark.slow
def test_every_season_has_a_row():
    y = noise() / 4 + LATE * np.tile([3, 3, 3, 11], 30)
    seasons = [(f"season {i}", 6 if i == 4 else -2) for i in range(1, 5)]
    assert_finds(fmax(y, Model(period=4, errors="iid")), [("level", 5), *seasons])


@pytest.mark.slow
@pytest.mark.parametrize("side", SIDES)
def test_a_bend_has_no_jump(side):
    y = 0.3 * np.maximum(T - 69, 0) + noise()
    assert_finds(side(y, Model(trend=1, continuous=True)), [("slope", 0.3)])


@pytest.mark.slow
@pytest.mark.parametrize("side", [partial(jaxcp.sic_test, n_resamples=199), jaxcp.posterior])
def test_variance_is_a_ratio(side):
    y = noise(3, n=500) * np.repeat([3, 1], 250) + np.repeat([0, 4], 250)
    result = side(y, Model(changes=("level", "variance"), errors="iid"))
    assert_finds(result, [("level", 4), ("variance", 1 / 9)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["welch", "mcusum", "robbins", "custom"])
def test_other_tests(name):
    own = {"custom": {"scan": lambda e: abs(e.cumsum())}, "mcusum": {"max_changes": 1}}
    test = partial(getattr(jaxcp, f"{name}_test"), n_resamples=99, **own.get(name, {}))
    assert_finds(test(100 * (noise() + 3 * LATE), Model(errors="iid")), [("level", 300)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "side", [partial(jaxcp.multivariate_test, n_resamples=99), jaxcp.posterior]
)
def test_several_responses_are_in_their_own_units(side):
    y = pd.DataFrame({"a": noise(1) + 3 * LATE, "b": 100 * (noise(2) - 2 * LATE)})
    assert_finds(side(y, Model(errors="iid")), [("a level", 3), ("b level", -200)])


@pytest.mark.slow
def test_counts_and_states():
    rng = np.random.default_rng(0)
    counts = jaxcp.posterior(rng.poisson(4 + 6 * LATE), family="poisson")
    assert_finds(counts, [("level", 6)])
    assert counts.fitted[[0, 119]].tolist() == pytest.approx([4, 10], abs=1)
    states = np.where(rng.random(120) < 0.1 + 0.7 * LATE, "dry", "wet")
    for result in (
        jaxcp.transition_test(states, n_resamples=99),
        jaxcp.posterior(states, family="markov"),
    ):
        assert_finds(result, [("share of dry", 0.7), ("share of wet", -0.7)])


@pytest.mark.slow
def test_a_sampled_posterior_ignores_outliers_and_has_effects_where_a_change_is_unlikely():
    y = noise()[:100] + 2 * (T[:100] >= 60)
    y[10] = 200
    assert_finds(jaxcp.posterior(y, Model(errors="iid"), family="student_t"), [("level", 2)])
    unlikely = {"family": "student_t", "prior": jaxcp.Prior(odds=1e-30)}
    assert_finds(jaxcp.posterior(y, Model(errors="iid"), **unlikely), [("level", 2)])


@pytest.mark.slow
def test_each_of_several_changes():
    y, sizes = noise() / 2 + np.repeat([0, 4, 1], 40), [("level", 4), ("level", -3)]
    for result in (jaxcp.segment(y), jaxcp.posterior(y, Model(errors="iid"), max_changes=3)):
        assert_finds(result, sizes)
        assert result.effects()["location"].tolist() == [39, 79]
    long = noise(n=3000) + np.repeat([0, 4, 1], 1000)
    assert_finds(jaxcp.segment(long, Model(errors="iid")), sizes)
    spread = noise(n=900) * np.repeat([1, 4, 1], 300)
    found = jaxcp.segment(spread, Model(changes="variance", errors="iid"), n_changes=2)
    assert_finds(found, [("variance", 16), ("variance", 1 / 16)])


@pytest.mark.slow
def test_with_no_change_only_known_ones_have_rows():
    assert jaxcp.segment(noise()).effects().empty
    assert_finds(jaxcp.segment(noise() + 3 * LATE, Model(known_changes=[69])), [("level", 3)])


@pytest.mark.slow
def test_intervals_allow_for_persistence_and_for_the_search():
    def coverage(model):
        series = (noise(i, 0.5, 60) + 1.5 * (T[:60] >= 30) for i in range(200))
        table = pd.concat(fmax(y, model, seed=i).effects(0.9) for i, y in enumerate(series))
        return np.mean((table["lower"] < 1.5) & (table["upper"] > 1.5))

    short = coverage(Model(errors="ar"))
    assert short == pytest.approx(0.9, abs=3 * (0.9 * 0.1 / 200) ** 0.5)
    assert coverage(Model()) > short  # which allows for slow noise too


def test_the_posterior_mean_and_its_band_agree_with_arviz_draws():
    result = jaxcp.posterior(NILE)
    draws = result.to_arviz(pointwise=False).posterior
    first = draws["coefficients"].isel(regime=0, term=0).to_numpy().ravel()
    band = result.band(0.8)
    assert list(band) == ["lower", "upper"] and band.index.equals(NILE.index)
    assert result.fitted[1871] == pytest.approx(first.mean(), abs=3)
    assert band.loc[1871].tolist() == pytest.approx(np.quantile(first, [0.1, 0.9]), abs=6)
    assert result.fitted[1896] > result.fitted[1898] > result.fitted[1899] > result.fitted[1910]


@pytest.mark.slow
@pytest.mark.parametrize("test", ["fmax", "sic", "mcusum"])
def test_the_size_in_a_screen_is_that_of_the_single_call(test):
    panel = np.column_stack([50 * (noise(1) - 3 * LATE), noise(2)])
    panel[7, 0], model = np.nan, Model(errors="iid")
    table = jaxcp.screen(panel, model, test=test, n_resamples=99, posterior=False)
    for y, row in zip(panel.T, table.itertuples(), strict=True):
        effects = getattr(jaxcp, f"{test}_test")(y, model, n_resamples=99).effects()
        assert row.size == pytest.approx(
            effects["estimate"][effects["location"] == row.location].iloc[0]
        )


def test_printed_results_lead_with_the_finding():
    for result in (fmax(NILE), jaxcp.segment(NILE), jaxcp.compare(NILE, n_resamples=199)):
        assert repr(result).startswith("flow fell by 248 (95% interval ")
        assert " after 1898 (" in repr(result).splitlines()[0] and "weak" not in repr(result)
    contents = json.loads(json.dumps(fmax(NILE).to_dict()))
    assert contents["confidence_interval"] == list(fmax(NILE).confidence_interval())
    for side in SIDES:
        text = repr(side(noise(1), Model(errors="iid")))
        assert text.startswith("No ") and "regime" not in text
    weak = fmax(noise(1) + 0.6 * LATE, Model(errors="iid"))
    assert weak.pvalue <= 0.05 and "The change is weak" in repr(weak)


def test_a_change_with_no_noise():
    result = fmax(5.0 * LATE)
    np.testing.assert_allclose(result.effects()[["estimate", "lower", "upper"]], 5)
    assert repr(result).startswith("y rose by 5 ")


@pytest.mark.slow
def test_extreme_units_and_a_covariate_that_is_named_like_a_term():
    model = Model(covariates={"level": noise(1)}, errors="iid")
    result = fmax(1e200 * (noise() + LATE * (3 + 2 * noise(1))), model)
    assert_finds(result, [("level", 3e200), ("level (covariate)", 2e200)])
    assert ": the level rose by" in repr(result)
