"""`likelihood_test`: its ratio against SciPy's, its level, and what it refuses."""

import json
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from likelihood.by_scipy import FAMILIES, TRIALS, ratios, simulate
from scipy import special, stats

import jaxcp
from benchmarks.studies.distributions import CASES, gev, likelihood, scenario
from jaxcp import CalibrationWarning, Model, core, likelihood_test
from jaxcp.data.prepared import prepare_series
from jaxcp.data.sample import read_sample
from jaxcp.kernels.likelihood import continuous, regression, search
from jaxcp.kernels.numerics import special as ours
from jaxcp.kernels.numerics.regression import fit_no_change

IID, ROW, slow = Model(errors="iid"), np.arange(60), pytest.mark.slow
STEP = 1.0 * (ROW >= 25)
CHANGING = {"gev": (1, 1, 0), "normal": (1, 0), "student_t": (1, 0, 0), "negative_binomial": (1, 0)}
CHANGING |= {"poisson": (1,), "binomial": (1,)}
quickly = partial(likelihood_test, n_resamples=19)


def assert_matches(result, expected, every=6):
    splits = result.scan.index[::every] + 1
    np.testing.assert_allclose(result.scan.iloc[::every], expected(splits), atol=2e-3)
    assert result.statistic == result.scan.max() and result.location == result.scan.idxmax()


@pytest.mark.parametrize(
    "family", [name if name == "gev" else pytest.param(name, marks=slow) for name in FAMILIES]
)
def test_the_ratio_is_scipys(family):
    y, trials = simulate(family, STEP), TRIALS if family == "binomial" else None
    result = quickly(y, IID, family=family, exposure=trials)
    assert_matches(result, partial(ratios, family, y, changing=CHANGING.get(family, (1, 1))))
    assert result.pvalue == 0.05 and result.details["failed_fits"] == 0


@slow
@pytest.mark.parametrize(
    ("options", "changing"),
    [({"shared": ()}, (1, 1, 1)), ({"shared": ("location", "shape")}, (0, 1, 0))],
)
def test_shared_lists_all_that_stays(options, changing):
    y = simulate("gev", 0 * ROW, seed=3)
    result = quickly(y, Model(errors="iid", min_size=20), family="gev", **options)
    assert_matches(result, partial(ratios, "gev", y, changing=changing))
    assert result.details["shared"] == options["shared"]


@slow
def test_trend_season_and_covariate_are_in_the_location():
    flow = np.random.default_rng(1).normal(size=60)
    waves = np.c_[np.cos(ROW * np.pi / 6), np.sin(ROW * np.pi / 6)]
    fixed = np.c_[np.ones(60), ROW / 60, waves, flow]
    y = simulate("gumbel", fixed @ [0, 1, 0.5, 0, 0.4] + STEP)
    model = Model(1, 12, 1, flow, changes=("trend", "variance"), errors="iid")

    def added(split):
        return fixed[:, :2] * (split <= ROW)[:, None]

    expected = partial(ratios, "gumbel", y, changing=(1, 1), fixed=fixed, added=added)
    assert_matches(quickly(y, model, family="gumbel"), expected, every=12)


@slow
def test_a_bend_is_joined():
    y, fixed = simulate("poisson", np.maximum(ROW - 30, 0) / 15), np.c_[np.ones(60), ROW / 60]

    def added(split):
        return np.maximum(ROW - split + 1, 0)[:, None] / 60

    result = quickly(y, Model(trend=1, continuous=True, errors="iid"), family="poisson")
    assert_matches(result, partial(ratios, "poisson", y, changing=(1,), fixed=fixed, added=added))
    assert np.abs(np.diff(np.log(result.fitted))).max() < 0.12
    assert result.slopes().lower[1] > result.slopes().upper[0]


def test_units_gaps_and_order_change_nothing():
    y = pd.Series(simulate("gev", STEP), 1900 + ROW).mask(np.isin(ROW, [3, 30]))
    given, other = (quickly(a, IID, family="gev") for a in (y, (1e9 + 1e6 * y).dropna()[::-1]))
    np.testing.assert_allclose(given.scan, other.scan, atol=1e-6)
    np.testing.assert_allclose(given.null_distribution, other.null_distribution, atol=1e-3)
    assert given.location == other.location and 1903 not in given.scan


@slow
def test_a_replicates_search_reaches_the_maximum_over_all_splits():
    ys, model = (
        np.array([simulate("gev", 0 * ROW, seed) for seed in range(128)]),
        Model(min_size=12),
    )
    prepared = prepare_series(read_sample(ys[0], model), model)
    series = fit_no_change(prepared.design, prepared.values)
    own = regression.make_likelihood(series, continuous.ExtremeValue(), (True, False))
    with jax.enable_x64():
        own = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, own)
        found = jax.jit(lambda m, y: search.search(m, m.modelled(y)).ratio)(own, ys.T)
        scan = jax.jit(lambda m, y: search.scan_all(m, m.modelled(y)).curve.max())
        short = np.array([scan(own, y) for y in ys]) - np.asarray(found)
    assert short.min() > -1e-3 and short.mean() < 0.02


@slow
def test_a_long_series_has_the_exact_peak():
    y = simulate("poisson", 0.15 * (np.arange(5000) >= 3210))
    result, k, total = quickly(y, IID, family="poisson"), np.arange(3, 4998), y.sum()
    early = np.cumsum(y)[k - 1]
    exact = special.xlogy(early, early / k) + special.xlogy(
        total - early, (total - early) / (5000 - k)
    )
    exact = 2 * (exact - total * np.log(total / 5000))
    assert result.split == k[exact.argmax()] and result.statistic == pytest.approx(exact.max())
    assert np.all(result.scan <= exact + 1e-6) and np.median(exact - result.scan) < 0.01


@slow
@pytest.mark.parametrize(
    ("case", "phi", "most"),
    [("gev, shape 0.4", 0, 0.075), ("gev, shape -0.2", 0.5, 0.09)]
    + [("poisson, with four times its variance", phi, 0.09) for phi in (0, 0.5)],
)
def test_false_alarms_are_few(case, phi, most):
    truth, family = CASES[case]
    found = jaxcp.power(likelihood(family), scenario(30, truth, phi), n_runs=600, n_resamples=39)
    assert 0.015 < found.rejection_rate[0] <= most


@slow
def test_a_doubled_scale_is_found():
    doubled = scenario(60, gev(0.3), factor=2)
    assert (
        jaxcp.power(likelihood("gev"), doubled, n_runs=300, n_resamples=39).rejection_rate[0] > 0.5
    )


@slow
def test_a_fit_that_fails_is_counted_against_the_data():
    def null(key, y):
        shuffled = jax.random.permutation(key, y)
        return shuffled.at[0].multiply(jax.numpy.where(shuffled[1] > shuffled[2], 1, -1))

    with pytest.warns(CalibrationWarning, match=r"fit failed in \d+ of 99 replicates"):
        result = likelihood_test(
            simulate("gamma", 3 * STEP), IID, family="gamma", null=null, n_resamples=99
        )
    failed = result.details["failed_fits"]
    assert 30 < failed < 70 and result.pvalue == (1 + failed) / 100
    assert np.isinf(result.null_distribution).sum() == failed


@slow
def test_a_regime_of_zeros_has_a_finite_answer():
    y = np.r_[np.zeros(25), simulate("poisson", np.ones(35))]
    result = quickly(y, IID, family="poisson")
    expected = 2 * y.sum() * np.log(60 / 35)
    assert result.split == 25 and result.statistic == pytest.approx(expected, abs=1e-4)
    effect = result.effects().iloc[0]
    assert 5 < effect.lower < y[25:].mean() < effect.upper < 10
    json.dumps(result.to_dict(), allow_nan=False)


@slow
def test_a_family_that_does_not_suit_is_warned_of():
    y = simulate("gamma", STEP)
    y[-3] *= 1e6
    with pytest.warns(CalibrationWarning, match="does not suit y: it could hardly give .* at 57"):
        quickly(y, IID, family="lognormal", shared="scale")


@slow
def test_it_is_a_pure_function():
    own, design = partial(likelihood_test, family="poisson"), core.design(60, IID)
    ys = np.stack([simulate("poisson", STEP), simulate("poisson", 0 * STEP) - 0.5])
    with jax.enable_x64():
        found = jax.vmap(lambda y: core.test(0, y, design, own, n_resamples=19))(ys)
    assert found.statistic[0] == pytest.approx(quickly(ys[0], IID, family="poisson").statistic)
    assert np.isnan(found.pvalue[1])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (ROW, {"family": "gamma"}, "positive values, but y holds 0 at 0; if that is a non-detect"),
        (ROW - 1, {"family": "lognormal"}, "holds -1 at 0"),
        (ROW / 2, {"family": "poisson"}, "whole numbers.* 0.5 at 1"),
        (ROW, {"family": "binomial"}, "number of trials .* holds 2 at 2"),
        (ROW, {"family": "binomial", "exposure": 50}, "holds 51 at 51"),
        (np.c_[ROW, ROW], {"family": "binomial"}, "trials or effort as exposure"),
        (ROW, {"family": "weibull"}, "family='weibull'"),
        (ROW, {"family": "markov"}, "no parameters"),
        (ROW, {"family": "gev", "exposure": 2}, "exposure is for a family of counts"),
        (ROW, {"family": "gumbel", "shared": "shape"}, "shared='shape'"),
        (ROW, {"family": "gumbel", "shared": ["scale", "location"]}, "nothing could change"),
        (ROW, {"family": "gev", "model": Model(weights=ROW + 1)}, "weights"),
        (ROW, {"family": "poisson", "model": Model(changes="variance")}, "mean sets it"),
        (
            ROW,
            {"family": "gev", "shared": "scale", "model": Model(changes="variance")},
            "but shared",
        ),
        (ROW, {"family": "gev", "null": "wild"}, "null='wild' is not available"),
        (ROW, {"family": "poisson", "model": Model(censored=ROW < 5)}, "cannot honour censored"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        quickly(y, **options)


def test_the_special_functions_are_scipys():
    z, shape = np.linspace(-6, 6, 25), np.geomspace(0.5, 1e5, 8)[:, None]
    x = stats.gamma.ppf(special.ndtr(z), shape)

    def each(z, shape, x):
        at = [jax.numpy.log(shape) + 0 * x, -jax.numpy.log(shape) / 2 + 0 * x]
        gamma, log_cdf = continuous.Gamma(), ours.log_normal_cdf(z)
        of_gamma = gamma.log_cdf(x, at), gamma.quantile(z + 0 * x, at), ours.log_rising(shape, x)
        return log_cdf, ours.normal_score(log_cdf), *of_gamma

    rising = special.gammaln(shape + x) - special.gammaln(shape) - x * np.log(shape)
    expected = special.log_ndtr(z), z, stats.gamma.logcdf(x, shape), x, rising
    with jax.enable_x64():
        for found, true in zip(jax.jit(each)(z, shape, x), expected, strict=True):
            np.testing.assert_allclose(found, true, rtol=2e-5, atol=1e-8)
