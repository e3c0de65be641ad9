"""Known measurement errors, and terms that do not change, against a fit for each split."""

import numpy as np
import pytest
from bayes import dense_reference as dense
from kernels.oracles import noise, with_gaps
from scipy import stats
from scipy.special import softmax

import jaxcp
from jaxcp import Model

N, T = 50, np.arange(50.0)
WEIGHTS = np.exp(noise(N, seed=3))
Y = with_gaps(noise(N) / np.sqrt(WEIGHTS) + 2 * (T >= 30) + 0.1 * T, [4, 29])
SEEN = ~np.isnan(Y)
MODEL = Model(trend=1, changes="level", errors="iid", weights=WEIGHTS)
pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")


def fit(y, *steps):
    """Weighted residuals about a line with these steps, and the weight of each row in each term."""
    root = np.sqrt(WEIGHTS[SEEN] / WEIGHTS[SEEN].mean())
    matrix = np.column_stack([T**0, T, *(k <= T for k in steps)])[SEEN] * root[:, None]
    y, inverse = (y[SEEN].T * root).T, np.linalg.pinv(matrix)
    return y - matrix @ inverse @ y, inverse, inverse @ y


def test_fmax_is_the_f_of_weighted_least_squares():
    result = jaxcp.fmax_test(Y, MODEL, null="naive")
    for last, value in result.scan.items():
        whole, left = (np.sum(fit(Y, *steps)[0] ** 2) for steps in ((), (last + 1,)))
        assert value == pytest.approx((whole - left) / left * 45)
    assert np.diff(
        result.fit["level"] - result.fit["slope"] * result.fit["start"]
    ) == pytest.approx(fit(Y, result.split)[2][-1])


def test_sic_and_welch_fit_the_step_together_with_the_trend():
    sic = jaxcp.sic_test(
        Y, Model(1, changes=("level", "variance"), weights=WEIGHTS), null="asymptotic"
    )
    welch = jaxcp.welch_test(Y, MODEL, null="naive")
    for last in sic.scan.index[5:-5]:
        (e, inverse, beta), early = fit(Y, last + 1), T[SEEN] <= last
        costs = [len(a) * np.log(np.mean(a**2)) for a in (fit(Y)[0], e[early], e[~early])]
        assert sic.scan[last] == pytest.approx(costs[0] - costs[1] - costs[2])
        free = np.array([early.sum(), (~early).sum()]) - 1
        parts = [np.sum(e[s] ** 2) * np.sum(inverse[-1, s] ** 2) for s in (early, ~early)] / free
        t, df = beta[-1] / np.sqrt(parts.sum()), parts.sum() ** 2 / np.sum(parts**2 / free)
        assert welch.scan[last] == pytest.approx(stats.norm.isf(stats.t.sf(abs(t), df)), rel=1e-4)
        if last == welch.location:
            assert (welch.details["t"], welch.details["df"]) == pytest.approx((t, df))
    assert welch.location in sic.scan.index[5:-5]


@pytest.mark.slow
def test_the_multivariate_deviance():
    y = np.column_stack([Y, noise(N, seed=5)])
    result = jaxcp.multivariate_test(y, MODEL, null="gaussian", n_resamples=19)
    for last, value in result.scan.items():
        whole, left = (np.linalg.det(e.T @ e) for e in (fit(y)[0], fit(y, last + 1)[0]))
        assert value == pytest.approx(48 * (whole / left - 1))


@pytest.mark.slow
def test_whole_number_weights_count_as_repeats():
    y, repeats = noise(N) + (T >= 30), 1 + np.arange(N) % 3
    weighted = Model(errors="iid", weights=repeats, min_size=1)
    options = {"null": "gaussian", "n_resamples": 19}
    found = jaxcp.mcusum_test(y, weighted, **options)
    long = jaxcp.mcusum_test(y.repeat(repeats), Model(errors="iid"), x=T.repeat(repeats), **options)
    assert found.locations == long.locations
    np.testing.assert_allclose(found.scan * np.sqrt(repeats.mean()), long.scan)
    plain = Model(errors="iid", min_size=1)
    expected = jaxcp.segment(y.repeat(repeats), plain, x=T.repeat(repeats), n_changes=3).locations
    assert jaxcp.segment(y, weighted, n_changes=3).locations == expected


@pytest.mark.slow
@pytest.mark.parametrize("model", [{"changes": "level"}, {"continuous": True}])
def test_the_posterior(model):
    result = jaxcp.posterior(Y, Model(trend=1, weights=WEIGHTS, errors="ar", **model))
    np.testing.assert_allclose(
        result.location_probs, softmax(dense.mean_change_factors(result.problem)), atol=1e-9
    )


def test_the_scale_of_the_weights_does_not_matter_and_equal_ones_change_nothing():
    plain, equal = (
        jaxcp.fmax_test(Y, Model(weights=w), n_resamples=99) for w in (None, T * 0 + 1e9)
    )
    np.testing.assert_allclose(equal.null_distribution, plain.null_distribution)
    np.testing.assert_allclose(equal.scan, plain.scan)


@pytest.mark.slow
def test_weights_hold_the_level_and_win_back_the_power_in_a_noisy_early_record():
    model = Model(errors="iid", weights=np.where(np.arange(100) < 20, 1 / 16, 1))
    study = jaxcp.Scenario(100, model).grid(mean=[0, 1.5])
    size, power = jaxcp.power("fmax", study, n_runs=1000, n_resamples=99).rejection_rate
    assert size == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 1000))
    assert power > 0.95


@pytest.mark.parametrize(
    ("weights", "call", "cause"),
    [
        (-WEIGHTS, jaxcp.fmax_test, "negative"),
        (WEIGHTS[1:], jaxcp.fmax_test, "unequal lengths"),
        (with_gaps(WEIGHTS, [7]), jaxcp.posterior, "zero or missing at 7"),
        (WEIGHTS * (T != 7), jaxcp.fmax_test, "zero or missing at 7"),
        (10.0**-T, jaxcp.fmax_test, "smallest of the weights"),
        (WEIGHTS, jaxcp.transition_test, "cannot have weights"),
        (WEIGHTS, jaxcp.cart, "cannot honour weights.*candidates='cart'"),
        (WEIGHTS, jaxcp.phase_analysis, "cannot honour weights.*candidates='phase'"),
        (WEIGHTS, lambda y, m: jaxcp.posterior(y, m, family="poisson"), "cannot honour weights"),
    ],
)
def test_bad_weights(weights, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(Y, Model(weights=weights))
