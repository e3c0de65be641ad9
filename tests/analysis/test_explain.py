"""Rival shapes: their evidence against dense sums, and what is made of it."""

import json
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from scipy.signal import lfilter
from scipy.special import logsumexp

import jaxcp
from jaxcp import CalibrationWarning, Model, Prior, explain

T, IID = np.arange(100), Model(errors="iid")
FIVE = ["constant", "trend", "step", "step on trend", "bend"]
WIDTHS = {1: 0.8, 5: 0.16, 25: 0.04}


def noise(seed, phi=0.3, n=100):
    z = np.random.default_rng(seed).normal(size=n + 50)
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], z)[50:]


def marginal(y, shared, covariance):
    """The log density of y, with flat priors on ln σ and on the shared coefficients."""
    precision = np.linalg.inv(covariance)
    gram, score = shared.T @ precision @ shared, shared.T @ precision @ y
    squares = y @ precision @ y - score @ np.linalg.solve(gram, score)
    log_dets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
    return -(log_dets + (len(y) - shared.shape[1]) * np.log(squares)) / 2


def density(y, shared, errors, terms):
    """The same with added (column, size) terms, over the widths of their priors."""
    logs = []
    for widths in product(WIDTHS, repeat=len(terms)):
        added = sum((s * w) ** 2 * np.outer(a, a) for (a, s), w in zip(terms, widths, strict=True))
        logs.append(marginal(y, shared, errors + added) + sum(np.log(WIDTHS[w]) for w in widths))
    return np.exp(logsumexp(logs))


@pytest.mark.slow
def test_the_evidence_equals_numerical_integration():
    t = np.delete(np.arange(16), [6, 11, 12])
    weights, rain = np.linspace(1, 2, len(t)), noise(5, n=len(t))
    y = noise(1, n=len(t)) + 0.2 * t + 2 * (t > 8) + rain
    model, size = Model(covariates=rain, weights=weights, errors="ar"), 0.7
    found = explain(y, model, x=t, shapes=[*FIVE, "curve"], prior=Prior(size)).table

    w = weights / weights.mean()
    x = (t - np.average(t, weights=w)) / np.sqrt(np.cov(t, aweights=w, bias=True))
    square = x**2 - np.polyval(np.polyfit(x, x**2, 1, w=w**0.5), x)
    slope, splits = (x, size), range(3, len(t) - 2)
    steps = [(1.0 * (t >= t[k]), 2 * size) for k in splits]
    shapes = {
        "constant": [[]],
        "trend": [[slope]],
        "curve": [[slope, (square / np.sqrt(np.mean(w * square**2)), size)]],
        "step": [[step] for step in steps],
        "step on trend": [[slope, step] for step in steps],
        "bend": [[slope, (np.maximum(x - x[k - 1], 0), 2 * size)] for k in splits],
    }

    def at(phi):
        errors, shared = (
            phi ** np.abs(t[:, None] - t) / np.sqrt(np.outer(w, w)),
            np.c_[t * 0 + 1, rain],
        )
        return np.array(
            [np.mean([density(y, shared, errors, a) for a in b]) for b in shapes.values()]
        )

    evidence = integrate.quad_vec(at, -1, 1, epsabs=0, epsrel=1e-3)[0]
    np.testing.assert_allclose(
        found["log_evidence"][list(shapes)], np.log(evidence / evidence[0]), atol=0.01
    )


@pytest.mark.slow
def test_the_evidence_for_several_bends_equals_enumeration():
    t = np.arange(14)
    y = np.interp(t, [0, 4, 9, 13], [0, 4, 1, 6]) + noise(2, 0, 14)
    found = explain(y, IID, shapes=["constant", "bends"], prior=Prior(n_changes=[1, 2, 1]))
    x, args, total = (t - t.mean()) / t.std(), (y, np.ones((14, 1)), np.eye(14)), 0
    for count, share in ((2, 2 / 3), (3, 1 / 3)):
        allowed = [a for a in combinations(t, count) if np.diff([0, *a, 14]).min() >= 3]
        hinges = ([(np.maximum(x - x[k - 1], 0), 2) for k in knots] for knots in allowed)
        total += share * np.mean([density(*args, [(x, 1), *own]) for own in hinges])
    assert found.table["log_evidence"]["bends"] == pytest.approx(
        np.log(total / density(*args, [])), abs=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "mean"),
    [
        ("constant", 0 * T),
        ("trend", 0.05 * T),
        ("curve", 12 * (T / 50 - 1) ** 2),
        ("step", 3 * (T >= 50)),
        ("step on trend", 0.08 * T - 5 * (T >= 50)),
        ("bend", 0.3 * np.maximum(T - 49, 0)),
        ("steps", np.repeat([0, 4, 0, 4], 25)),
        ("bends", np.interp(T, [0, 30, 70, 99], [0, 15, 15, 30])),
    ],
)
def test_each_shape_is_found(shape, mean):
    result = explain(mean + noise(0), n_resamples=199)
    if shape in ("steps", "bends"):  # going out and back is also like slow noise, and it says so
        assert "short memory alone" in repr(result) and shape in result._caveats()[0]
        result = explain(mean + noise(0), Model(errors="ar"), n_resamples=199)
    table = result.table
    assert result.best == shape and table["probability"].sum() == pytest.approx(1)
    assert table["pvalue"].isna().tolist() == [True] + [False] * 7
    assert shape == "constant" or table["pvalue"][shape] <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "slope"), [("trend", 0), ("curve", 0.05)])
def test_the_p_value_of_a_further_power_holds_its_level_under_persistence(shape, slope):
    runs = (
        explain(slope * T + noise(i, 0.6), shapes=["constant", shape], n_resamples=99, seed=i)
        for i in range(200)
    )
    rate = np.mean([result.table["pvalue"][shape] <= 0.1 for result in runs])
    assert rate == pytest.approx(0.1, abs=3 * (0.1 * 0.9 / 200) ** 0.5)


@pytest.mark.slow
def test_the_nile_in_every_form():
    nile = jaxcp.datasets.nile()
    result = explain(nile, shapes=FIVE)
    assert repr(result).startswith("flow is best explained as a step after 1898")
    assert result.table["locations"]["step"] == (1898,) and "<table" in result._repr_html_()
    factor = jaxcp.posterior(nile, prior=Prior(2)).log_bayes_factor
    assert result.table["log_evidence"]["step"] == pytest.approx(factor)
    contents = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert contents["best"] == "step" and contents["table"][0]["shape"] == "constant"
    wide = explain(nile, shapes=FIVE, prior=Prior(3)).probabilities
    np.testing.assert_allclose(result.sensitivity()[3.0], wide)
    doubtful = explain(nile, shapes=FIVE, prior=Prior(odds=1e-4))
    assert doubtful.best == "trend"
    series, bars = result.plot(units="km³").axes
    assert series.get_ylabel() == "flow (km³)"
    assert [bar.get_width() for bar in bars.patches] == result.probabilities.tolist()


@pytest.mark.slow
def test_the_shapes_share_the_season():
    y = pd.Series(
        9 * np.sin(np.pi * T / 6) + 2.5 * (T >= 60) + noise(0),
        pd.date_range("2001", periods=100, freq="MS"),
    )
    result = explain(y, Model(period=12, harmonics=1, errors="iid"), shapes=FIVE)
    assert result.best == "step" and "after 2005-12" in repr(result)


@pytest.mark.slow
def test_it_warns_of_shapes_left_out_and_of_outliers():
    with pytest.warns(CalibrationWarning, match="leaves out 'steps', 'bends'"):
        assert len(explain(noise(0, n=8), IID).table) == 6
    with pytest.warns(CalibrationWarning, match="rests on the outlying observation at 20"):
        explain(noise(0) + 2 * (T >= 60) + 60 * (T == 20), shapes=FIVE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": Model(trend=1)}, "leave trend"),
        ({"model": Model(changes="variance")}, "cannot honour changes"),
        ({"model": Model(errors=(2, 0))}, "no exact posterior"),
        ({"shapes": ["step", "wave"]}, "wave"),
        ({"shapes": "step"}, "two or more"),
        ({"shapes": ["step", "steps"], "model": Model(min_size=40)}, "'steps' cannot be weighed"),
        ({"shapes": FIVE, "prior": Prior(n_changes=[1, 1])}, "n_changes has no effect"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        explain(noise(0), **options)


@pytest.mark.slow
def test_global_temperature_bends(real_data):
    result = explain(real_data("agency/hadcrut5.csv", index_col=0).iloc[:, 0], Model(errors="ar"))
    assert result.probabilities[["curve", "bend", "bends"]].sum() > 0.99


@pytest.mark.slow
def test_sampled_partitions_are_reweighted_to_another_prior():
    y, options = (
        np.interp(T, [0, 30, 70, 99], [0, 3, 3, 6]) + noise(0, 0),
        {"shapes": ["trend", "bends"]},
    )
    wide = explain(y, IID, **options).sensitivity([3])[3.0]
    np.testing.assert_allclose(
        wide, explain(y, IID, prior=Prior(3), **options).probabilities, atol=0.08
    )
