"""Noise that drifts, piles at a limit or remembers, and what is said where it cannot be helped."""

import warnings
from functools import partial

import numpy as np
import pytest
from kernels.oracles import noise
from scipy.signal import lfilter
from scipy.stats import ttest_ind

import jaxcp
from jaxcp import CalibrationWarning, Model

T, RUNS = np.arange(100), 400
NOISY_START = np.where(T < 20, 4, 1)
# The 5% level, and three of its standard errors.
MOST = 0.05 + 3 * np.sqrt(0.05 * 0.95 / RUNS)


def red(*phi, seed=0):
    y = lfilter([1], [1, *-np.array(phi)], noise(200, RUNS, seed=seed), axis=0)[100:]
    return y / y.std()


def rejections(panel, test, model=None):
    with warnings.catch_warnings(action="ignore"):
        table = jaxcp.screen(panel, model, test=test, n_resamples=99, posterior=False, refine=False)
    return np.mean(table.pvalue <= 0.05)


def messages(call, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*args, **options)
    return [str(warning.message) for warning in caught]


@pytest.mark.slow
@pytest.mark.parametrize("phi", [0, 0.5])
def test_a_noisy_early_record_is_no_change_of_level(phi):
    panel = red(phi) * NOISY_START[:, None]
    assert rejections(panel, "fmax") < MOST
    assert rejections(panel + 6 * (T >= 50)[:, None], "fmax") > 3 * MOST


@pytest.mark.slow
def test_the_null_for_steady_noise_is_reachable_by_name_and_warns():
    steady = partial(jaxcp.fmax_test, null="innovations", dependence="plugin")
    panel = red(0) * NOISY_START[:, None]
    assert rejections(panel, steady) > 0.2
    for test, text in ((steady, "takes the noise as steady"), (jaxcp.fmax_test, "can be missed")):
        assert any(text in line for y in panel.T[:20] for line in messages(test, y, n_resamples=99))


@pytest.mark.slow
def test_noise_that_follows_a_covariate_warns_where_its_slope_is_tested():
    z = noise(100, seed=1)

    def warns(y, **options):
        model = Model(covariates={"flow": z}, changes=options.pop("changes", None))
        said = messages(jaxcp.fmax_test, y + 3 * (T >= 50), model, n_resamples=99, **options)
        return any("unrelated to 'flow'" in line for line in said)

    uneven = z + np.abs(z) * noise(100)
    assert warns(uneven) and not warns(z + noise(100))
    assert not warns(uneven, null="wild") and not warns(uneven, changes="level")


def test_a_step_near_the_end_of_a_drifting_record_is_still_found():
    y = noise(100) * np.linspace(3, 1, 100) + 30 * (T >= 96)
    assert jaxcp.fmax_test(y, Model(errors="ar"), n_resamples=199).pvalue <= 0.01
    assert jaxcp.fmax_test(y, n_resamples=199).pvalue <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "distort",
    [partial(np.maximum, -0.5), partial(np.maximum, 0.5), lambda u: np.exp(1.5 * u)],
    ids=["31% at a limit", "69% at a limit", "lognormal"],
)
def test_values_at_a_limit_are_no_change_of_variance(distort):
    assert rejections(distort(red(0.5)), "sic") < MOST
    assert rejections(distort(red(0.5) + 3 * (T >= 50)[:, None]), "sic") > 0.5


@pytest.mark.slow
def test_states_with_a_long_memory_hold_the_level():
    states = np.digitize(np.hstack([red(0.5, 0.3, seed=i) for i in range(3)]), [-1.5, -1, 0]).T
    # With one seed the runs would share their replicates' luck, and not be independent.
    runs = (jaxcp.transition_test(y, n_resamples=39, seed=i) for i, y in enumerate(states))
    rate = np.mean([result.pvalue <= 0.05 for result in runs])
    assert rate < 0.075 + 2 * np.sqrt(0.075 * 0.925 / len(states))


def test_states_that_follow_a_cycle_show_no_change():
    assert jaxcp.transition_test((["wet"] * 2 + ["dry"] * 3) * 20, n_resamples=99).pvalue > 0.2


@pytest.mark.slow
def test_the_posterior_warns_of_the_noise_that_it_takes_for_a_change():
    y = noise(100) * NOISY_START + 8 * (T < 4)
    with pytest.warns(CalibrationWarning, match="times as large up to .* weights"):
        jaxcp.posterior(y)
    with pytest.warns(CalibrationWarning, match="piled at a limit.*sic_test"):
        jaxcp.posterior(np.maximum(noise(100), 0) * (T > 12), Model(changes="variance"))
    with pytest.warns(CalibrationWarning, match="artefacts.*: 1;"):
        jaxcp.screen(np.column_stack([noise(100) + 3 * (T > 50), y]), n_resamples=99)


@pytest.mark.parametrize("call", [partial(jaxcp.fmax_test, n_resamples=99), jaxcp.posterior])
def test_errors_that_are_not_as_the_model_says_warn(call):
    with pytest.warns(CalibrationWarning, match="errors='iid' assumes independent"):
        call(red(0.7)[:, 0], Model(errors="iid"))
    x = np.cumsum(np.where(T % 4, 0.01, 1) * np.exp(noise(100, seed=1) / 3))
    clustered = noise(25).repeat(4) + 0.2 * noise(100, seed=2)
    with pytest.warns(CalibrationWarning, match="ignores the uneven spacing"):
        call(clustered, Model(errors="ar"), x=x)
    assert (
        messages(call, noise(100), Model(errors="ar"), x=x) == messages(call, clustered, x=x) == []
    )


@pytest.mark.slow
@pytest.mark.parametrize("null", ["sieve", "permutation"])
def test_a_confidence_set_allows_for_the_models_errors_under_any_null(null):
    y = red(0.6)[:, 0] + 1.5 * (T >= 50)
    test = partial(jaxcp.mcusum_test, y, max_changes=1, n_resamples=19)
    with warnings.catch_warnings(action="ignore"):
        named, default = (test(null=name).confidence_set() for name in (null, "bootstrap"))
        assert len(named) > len(test(Model(errors="iid"), null=null).confidence_set())
    assert named.equals(default)


HIDDEN = np.random.default_rng(0).normal(size=100) + 2 * (T >= 60) + 30 * (T == 20)
MADE = np.random.default_rng(1).normal(size=100) + 10 * (T == 98)
INFLUENCED = {
    "fmax": partial(jaxcp.fmax_test, dependence="likelihood", n_resamples=999),
    "posterior": jaxcp.posterior,
    "screen": lambda y: jaxcp.screen(y[:, None]),
}


@pytest.mark.parametrize("call", INFLUENCED)
@pytest.mark.parametrize(("y", "row"), [(HIDDEN, 20), (MADE, 98)], ids=["hidden", "made"])
def test_a_verdict_that_rests_on_one_observation_names_it(call, y, row):
    (message,) = messages(INFLUENCED[call], y)
    assert "rests on" in message and f" at {row}" in message and "student_t" in message


def test_a_location_that_rests_on_two_observations_names_them():
    y = noise(100) + 3 * (T >= 50) + 40 * np.isin(T, [97, 99])
    with pytest.warns(CalibrationWarning, match=r"location rests .* at 9\d .* and 9\d .* after 4"):
        jaxcp.posterior(y)


def test_an_outlier_that_decides_nothing_and_clean_series_pass_in_silence():
    assert (
        messages(jaxcp.fmax_test, noise(100) + 4 * (T >= 50) + 8 * (T == 20), n_resamples=99) == []
    )
    clean = red(0.3)[:, :200] + np.linspace(0, 3, 200) * (T >= 50)[:, None]
    assert sum(bool(messages(jaxcp.posterior, y)) for y in clean.T) < 4


def test_a_date_known_in_advance():
    nile, model = jaxcp.datasets.nile(), Model(errors="iid")
    expected = ttest_ind(nile.loc[:1930], nile.loc[1931:])
    assert messages(jaxcp.fmax_test, noise(100), model, at=50, null="naive") == []
    with warnings.catch_warnings(action="ignore"):
        exact = jaxcp.fmax_test(nile, model, at=1930, null="naive")
        resampled = jaxcp.fmax_test(nile, model, at=1930)
        both = jaxcp.compare(nile, tests=partial(jaxcp.fmax_test, at=1930), n_resamples=99)
    assert (exact.statistic, exact.pvalue) == pytest.approx(
        (expected.statistic**2, expected.pvalue)
    )
    assert resampled.pvalue == pytest.approx(expected.pvalue, abs=3 * resampled.pvalue_se)
    assert resampled.confidence_interval() == (1930, 1930)
    assert "1930 (chosen in advance)" in repr(resampled)
    assert both.posterior.location_probs.to_dict() == {1930: 1}
    assert rejections(red(0.5), partial(jaxcp.fmax_test, at=30)) < MOST
    for label, cause in ((1871, "min_size"), (1700, "no data on one side"), ([1900], "one label")):
        with pytest.raises((ValueError, TypeError), match=cause):
            jaxcp.fmax_test(nile, at=label)
