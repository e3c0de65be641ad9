"""The default null holds its level and keeps its power. Larger studies are in benchmarks/."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import jaxcp
from jaxcp import Model, Scenario


def rates(test, scenarios, n_runs):
    return jaxcp.power(test, scenarios, n_runs=n_runs, n_resamples=99).rejection_rate.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("trend", [0, 1])
@pytest.mark.parametrize("n", [30, 100])
def test_the_level_of_fmax(n, trend):
    study = Scenario(n=n, model=Model(trend=trend, errors="ar")).grid(ar=[0.0, 0.5, 0.8])
    found = rates("fmax", study, 2000)
    assert np.all((found >= 0.025) & (found <= 0.075)), found


@pytest.mark.slow
@pytest.mark.parametrize(("n", "trend"), [(30, 1), (100, 0)])
def test_allowing_for_slow_noise_does_not_raise_the_level_under_short_memory(n, trend):
    found = rates("fmax", Scenario(n=n, model=Model(trend=trend)).grid(ar=[0.0, 0.5, 0.8]), 2000)
    assert np.all((found > 0) & (found <= 0.075)), found


@pytest.mark.slow
def test_power_rises_until_five_sigma_is_found_in_thirty_points():
    found = rates("fmax", Scenario(n=30).grid(mean=[0, 1, 2, 5]), 2000)
    assert np.all(np.diff(found) > 0)
    assert found[-1] >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "least"),
    [
        (Scenario(30, mean=3.0), 0.87),
        (Scenario(30, mean=3.0, ar=0.5), 0.60),
        (Scenario(30, mean=3.0, ar=0.8), 0.50),
        (Scenario(100, mean=1.5, ar=0.8), 0.28),
        (Scenario(30, Model(trend=1), mean=5.0), 0.80),
    ],
)
def test_weighing_the_jump_wins_power_in_short_series(scenario, least):
    plugin = partial(jaxcp.fmax_test, dependence="plugin")
    scenario = replace(scenario, model=replace(scenario.model or Model(), errors="ar"))
    new, old = rates({"likelihood": "fmax", "plugin": plugin}, scenario, 1000)
    assert new > least - 3 * np.sqrt(least * (1 - least) / 1000) and new > old + 0.05


@pytest.mark.slow
def test_horvaths_limit_holds_only_for_independent_normal_errors():
    """Against 1,000 runs in NumPy, which Tables 9 and 10 of Costa et al. (2016) agree with."""
    study = Scenario(n=150, model=Model(min_size=2)).grid(
        errors=["normal", "exponential"], ar=[0.0, 0.3]
    )
    found = rates(partial(jaxcp.sic_test, null="asymptotic"), study, 1000)
    expected = np.array([0.050, 0.141, 0.429, 0.534])
    assert np.all(np.abs(found - expected) < 3 * np.sqrt(2 * expected * (1 - expected) / 1000)), (
        found
    )


@pytest.mark.slow
def test_repeating_the_selection_holds_the_level_where_fixing_it_fails():
    test = partial(jaxcp.mcusum_test, candidates="cart", max_changes=1)
    tests = {"repeated": test, "fixed": partial(test, null="sieve")}
    repeated, fixed = rates(tests, Scenario(n=33, model=Model(errors="iid")), 1000)
    assert repeated <= 0.075 < fixed
