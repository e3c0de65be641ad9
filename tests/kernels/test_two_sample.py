"""The scans that compare two sides: Welch, SIC, the multivariate deviance and D1 to D4."""

import numpy as np
import pytest
from kernels import oracles
from kernels.oracles import noise, prepare, run, splits_of, with_gaps
from scipy import stats

from jaxcp.kernels.numerics.rounding import rounding_variance
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.multivariate import MultivariateScan, subsets
from jaxcp.kernels.statistics.sic import SicScan
from jaxcp.kernels.statistics.transition import METRICS, make_transition_scan, to_cells
from jaxcp.kernels.statistics.welch import WelchScan, squared_normal_score

N, GAPS = 50, [1, 20, 21, 49]
Y = with_gaps(noise(N) * np.where(np.arange(N) < 30, 1, 3) + 2 * (np.arange(N) >= 30), GAPS)


def check(scan, design, e, oracle, **tolerance):
    splits, curve = splits_of(design), run(scan, "curve", e)[:, 0]
    np.testing.assert_allclose(curve[splits - 1], [oracle(k) for k in splits], **tolerance)
    assert np.all(np.delete(curve, splits - 1) == -np.inf)
    value, split = run(scan, "peak", e)
    assert value[0] == pytest.approx(curve.max()) == curve[split[0] - 1]


def test_welch_equals_scipy():
    design, regression, e = prepare(Y)
    scan = WelchScan(*two_samples(design, regression), np.float64(0))
    check(scan, design, e, lambda k: oracles.welch_score(Y, k), rtol=1e-8)


@pytest.mark.parametrize(
    ("freedom", "error"), [(1, 0.15), (2, 0.012), (5, 2e-4), (10, 1e-6), (1000, 1e-12)]
)
def test_the_normal_score_is_as_accurate_as_stated_down_to_p_of_one_in_a_million(freedom, error):
    p = np.geomspace(1e-6, 0.99, 200)
    score = squared_normal_score(stats.t.isf(p / 2, freedom) ** 2, np.full(200, 1 / freedom))
    np.testing.assert_allclose(np.sqrt(score), stats.norm.isf(p / 2), rtol=error, atol=1e-11)


def test_the_normal_score_rises_with_t_and_with_the_degrees_of_freedom():
    t, freedom = np.meshgrid(np.geomspace(1e-3, 1e9, 3000), np.geomspace(1, 1e4, 60))
    score = np.asarray(squared_normal_score(t**2, 1 / freedom))
    assert np.all(np.diff(score, axis=1) > 0)
    assert np.all(np.diff(score, axis=0)[(t[1:] > 0.1) & (freedom[:-1] >= 2)] > 0)


@pytest.mark.parametrize("mean_changes", [True, False])
def test_sic_equals_the_likelihood_ratio(mean_changes):
    design, regression, e = prepare(Y, min_size=2)
    scan = SicScan(*two_samples(design, regression), *np.zeros(2), mean_changes)
    check(scan, design, e, lambda k: oracles.sic_ratio(Y, k, mean_changes), rtol=1e-8)


def test_sic_with_a_floor_is_the_constrained_likelihood_ratio():
    y = np.r_[np.zeros(8), np.round(noise(N - 8))]
    design, regression, e = prepare(y)

    def deviance(a):
        return -2 * stats.norm.logpdf(a, a.mean(), max(a.var(), 1 / 12) ** 0.5).sum()

    scan = SicScan(*two_samples(design, regression), *np.array([0, 1 / 12]), True)
    check(scan, design, e, lambda k: deviance(y) - deviance(y[:k]) - deviance(y[k:]), rtol=1e-8)


@pytest.mark.parametrize(
    ("y", "resolution"),
    [
        (np.round(noise(N), 1), 0.1),
        (np.round(Y * 2) / 2, 0.5),
        (np.round(10 * np.arange(N) + 0.02 * noise(N), 2), 0.01),
    ],
    ids=["rounded", "gaps", "steep"],
)
def test_the_resolution_of_rounded_data(y, resolution):
    design, _, e = prepare(y, trend=1)
    found = rounding_variance(np.nan_to_num(y), e[:, 0], design.observed, added=False)
    assert found == pytest.approx(resolution**2 / 12)


def test_the_multivariate_deviance_and_its_subsets():
    y = with_gaps(noise(N, 3) @ noise(3, 3, seed=1) + np.outer(np.arange(N) >= 30, [1, 0, 2]), GAPS)
    design, regression, e = prepare(y)
    scan = MultivariateScan(*two_samples(design, regression))
    check(scan, design, e, lambda k: oracles.multivariate_deviance(y, k), rtol=1e-8)
    assert len({tuple(keep) for keep in subsets(3) if keep.any()}) == len(subsets(3)) == 7
    for split in (10, 40):
        expected = [oracles.multivariate_deviance(y[:, keep], split) for keep in subsets(3)]
        parts = run(scan, "parts", e, np.array([split], np.int32))
        np.testing.assert_allclose(parts[:, 0], expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("metric", METRICS)
def test_transition_distances(metric, conditional):
    states = with_gaps(np.random.default_rng(0).choice([0, 1, 3], N, p=[0.6, 0.3, 0.1]), GAPS)
    design = prepare(states)[0]
    check(
        make_transition_scan(design, 4, metric, conditional),
        design,
        to_cells(states, 4)[:, None],
        lambda k: oracles.transition_distance(states, 4, k, metric, conditional),
        rtol=1e-10,
    )
