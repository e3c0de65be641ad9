from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcp
from jaxcp import Model, Scenario, power
from jaxcp.analysis.many.simulate import draw_runs, make_source

IID = Model(errors="iid")


def simulate(scenario, runs=4000):
    missing, words = round(scenario.gaps * scenario.n), np.zeros(2, np.uint32)
    drawn = draw_runs(make_source(scenario), words, np.arange(runs), scenario.n, missing)
    return tuple(a[:, : scenario.n] for a in drawn)


def lag_one(y):
    return np.corrcoef(y[:, :-1].ravel(), y[:, 1:].ravel())[0, 1]


@pytest.mark.slow
def test_changes_have_the_stated_sizes():
    y, v = simulate(
        Scenario(
            48, Model(period=12), at=(12, 0.75), mean=(2, -3), slope=4, season=(1, 0),
            variance=(4, 1), sd=0.5, n_covariates=1, covariate=(0, 2), gaps=0.25,
        )
    )  # fmt: skip
    t = np.arange(48)
    first, second = t >= 12, t >= 36
    mean = first * (2 + 4 * (t - 11) / 48 + np.cos(2 * np.pi * t / 12))
    mean += second * (-3 + 4 * (t - 35) / 48)
    z = (y - mean - 2 * second * v[..., 0]) / np.where(first, 1, 0.5)
    assert (np.isnan(y).sum(axis=1) == 12).all()
    assert np.abs(np.nanmean(z, axis=0)).max() < 4.5 / np.sqrt(3000)
    assert np.abs(np.nanstd(z, axis=0) - 1).max() < 4.5 / np.sqrt(2 * 3000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "measure", "expected", "tolerance"),
    [
        ({"ar": 0.6}, lag_one, 0.6, 0.01),
        ({"ma": 0.5}, lag_one, 0.4, 0.01),
        ({"errors": "exponential"}, partial(stats.skew, axis=None), 2, 0.1),
        ({"errors": "t", "df": 12}, partial(stats.kurtosis, axis=None), 0.75, 0.15),
        ({"garch": (0.1, 0.5)}, lambda y: lag_one(y**2), 0.1 * 0.7 / 0.65, 0.02),
    ],
)
def test_errors_have_unit_variance_and_the_stated_shape(options, measure, expected, tolerance):
    y, _ = simulate(Scenario(48, **options))
    assert y.var() == pytest.approx(1, abs=0.03)
    assert measure(y) == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_each_regime_follows_its_transition_table():
    tables = np.array([[[0.9, 0.1], [0.4, 0.6]], [[0.2, 0.8], [0.5, 0.5]]])
    y, _ = simulate(Scenario(48, transitions=tables))
    for table, moves in zip(tables, (y[:, :24], y[:, 23:]), strict=True):
        shares = [moves[:, 1:][moves[:, :-1] == state].mean() for state in (0, 1)]
        assert shares == pytest.approx(table[:, 1], abs=0.015)


@pytest.mark.slow
def test_a_grid_gives_a_tidy_table_for_tests_and_the_posterior():
    scenarios = Scenario(40, IID).grid(mean=[0, 1, 3])
    table = power(["fmax", "posterior"], scenarios, n_resamples=99)
    assert table.columns.tolist()[:3] == ["n", "mean", "test"]
    test, bayes = (table[table["test"] == name] for name in ("fmax", "posterior"))
    assert test["rejection_rate"].iloc[0] == pytest.approx(
        0.05, abs=3 * np.sqrt(0.05 * 0.95 / 1000)
    )
    for rows in (test, bayes):
        assert rows["rejection_rate"].is_monotonic_increasing
        assert rows["located"].iloc[-1] > 0.95
        assert rows["location_error"].iloc[-1] == 0
        assert np.isnan(rows["located"].iloc[0])
    rate = table["rejection_rate"]
    np.testing.assert_allclose(table["se"], np.sqrt(rate * (1 - rate) / 1000))


@pytest.mark.slow
def test_runs_depend_on_the_seed_and_their_number_alone():
    run = partial(power, "fmax", Scenario(40, IID, mean=1), n_resamples=99, per_run=True)
    few, more = run(n_runs=30), run(n_runs=300)
    pd.testing.assert_frame_equal(few, more[:30])
    assert not few["pvalue"].equals(run(n_runs=30, seed=1)["pvalue"])


@pytest.mark.slow
def test_a_generator_gets_what_the_public_calls_would_find():
    rng = np.random.default_rng(0)
    y, v = rng.normal(size=(2, 40))

    def generator(key, size):
        return jnp.asarray(y + size * (np.arange(40) >= 25) * v), jnp.asarray(v)

    scenarios = Scenario(40, IID, generator=generator, changes="covariates").grid(size=[0.5, 1.0])
    tests = {"F": partial(jaxcp.fmax_test, null="bonferroni"), "Bayes": jaxcp.posterior}
    found = power(tests, scenarios, n_runs=2, per_run=True).set_index(["size", "test", "run"])
    model, series = (
        Model(covariates=v, changes="covariates", errors="iid"),
        y + (np.arange(40) >= 25) * v,
    )
    with pytest.warns(jaxcp.CalibrationWarning):
        single = jaxcp.fmax_test(series, model, null="bonferroni")
    assert found.loc[(1.0, "F", 0), ["pvalue", "split"]].tolist() == pytest.approx(
        [single.pvalue, single.split]
    )
    expected = jaxcp.posterior(series, model).prob_change
    assert found.loc[(1.0, "Bayes", 0), "prob_change"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "scenario"),
    [
        ("multivariate", Scenario(40, IID, mean=3, n_responses=3, correlation=0.3)),
        (
            "transition",
            Scenario(200, transitions=[[[0.9, 0.1], [0.1, 0.9]], [[0.1, 0.9], [0.9, 0.1]]]),
        ),
        (
            partial(jaxcp.custom_test, scan=lambda e: jnp.abs(jnp.cumsum(e))),
            Scenario(40, IID, mean=3, gaps=0.1),
        ),
    ],
)
def test_other_kinds_of_series(test, scenario):
    row = power(test, scenario, n_runs=40, n_resamples=99, tolerance=0.1).iloc[0]
    assert row["located"] > 0.8


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ar": 1.0}, "stationary"),
        ({"garch": (0.5, 0.6)}, "garch"),
        ({"at": (0.6, 0.4)}, "increasing"),
        ({"mean": (1, 2)}, "mean has 2"),
        ({"season": 1}, "period"),
        ({"covariate": 1}, "n_covariates"),
        ({"model": Model(covariates=np.arange(5))}, "5 rows"),
        ({"variance": 0}, "positive"),
        ({"errors": "cauchy"}, "cauchy"),
        ({"transitions": [[0.5, 0.6], [0.5, 0.5]]}, "sum to 1"),
        ({"generator": jnp.zeros, "mean": 1}, "no effect"),
    ],
)
def test_bad_scenarios(options, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(**options)


def test_bad_studies():
    with pytest.raises(ValueError, match="kendall"):
        power("kendall", Scenario())
    with pytest.raises(TypeError, match="Scenario"):
        power("fmax", {"n": 100})
    with pytest.raises(TypeError, match="partial"):
        power(jaxcp.segment, Scenario())
    with pytest.raises(ValueError, match="seed"):
        power(partial(jaxcp.fmax_test, seed=1), Scenario())
    with pytest.raises(ValueError, match="size"):
        Scenario().grid(size=[1])
    with pytest.raises(ValueError, match="n=100 rows"):
        power("fmax", Scenario(generator=lambda key: jnp.zeros(5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "options", "cause"),
    [
        (jaxcp.Scenario(40), {"alpha": 0.005}, "can reach alpha"),
        (jaxcp.Scenario(40, df=3), {}, "df has no effect without errors='t'"),
    ],
)
def test_an_option_that_can_have_no_effect_warns(scenario, options, cause):
    with pytest.warns(jaxcp.CalibrationWarning, match=cause):
        jaxcp.power("fmax", scenario, n_runs=2, n_resamples=99, **options)


@pytest.mark.slow
def test_a_rival_sees_the_series_that_simulate_gives_and_our_tests_see():
    scenario, seen = Scenario(40, IID, mean=1, gaps=0.1), []

    def rival(y):
        seen.append(y)
        return jaxcp.fmax_test(y, IID, n_resamples=19)

    def blind(y):
        return 0.0 if y[~np.isnan(y)][0] > 0 else 1.0

    options = {"n_runs": 5, "n_resamples": 19, "seed": 4}
    runs = power(["fmax", rival, "posterior"], scenario, per_run=True, **options).set_index("test")
    series = scenario.simulate(5, seed=4)
    np.testing.assert_array_equal(series.T, seen)
    for column in ("statistic", "split"):
        np.testing.assert_allclose(runs[column]["fmax"], runs[column]["rival"])
    factors = [jaxcp.posterior(series[run], IID).log_bayes_factor for run in series]
    np.testing.assert_allclose(runs.log_bayes_factor["posterior"], factors)
    assert runs.log_bayes_factor["fmax"].isna().all() and runs.statistic["posterior"].isna().all()
    row = power({"blind": blind}, scenario, **options).iloc[0]
    assert row.rejection_rate == np.mean(series.bfill().iloc[0] > 0) and np.isnan(row.located)


@pytest.mark.parametrize("answer", [True, 1.5, np.nan, [20], None])
def test_a_rival_must_give_a_p_value(answer):
    with pytest.raises(ValueError, match="rival 'theirs' must return a p-value"):
        power({"theirs": lambda y: answer}, Scenario(40, IID), n_runs=2)


@pytest.mark.slow
def test_simulate_gives_responses_and_covariates_by_run():
    scenario = Scenario(40, n_responses=3, n_covariates=2, covariate=100, at=1)
    series, covariates = scenario.simulate(4, covariates=True)
    assert series[3].shape == (40, 3) and covariates[3].shape == (40, 2)
    np.testing.assert_allclose(series[3][1][1:] / 100, covariates[3].sum(axis=1)[1:], atol=0.05)


@pytest.mark.parametrize(("given", "located"), [({}, np.nan), ({"at": 0.5}, 0), ({"at": 10}, 1)])
def test_a_generators_location_is_scored_only_if_it_was_given(given, located):
    def early(key, n, height):
        return jax.random.normal(key, (n,)) + height * (jnp.arange(n) >= 10)

    study = Scenario(40, IID, generator=early, **given).grid(height=[9.0])
    np.testing.assert_equal(power("fmax", study, n_runs=5, n_resamples=19).located[0], located)
