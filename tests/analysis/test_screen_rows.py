"""Each row of a screen is what a single call gives."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

import jaxcp
from jaxcp import CalibrationWarning, Model, Prior
from jaxcp.data.checks import UnfitError

N = 72
MONTHS = pd.date_range("1990", periods=N, freq="MS")
RNG = np.random.default_rng(0)
PULSE = pd.DataFrame({"pulse": (np.arange(N) < 9) * RNG.normal(size=N)})
pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.CalibrationWarning")


def clipped(e):
    """A scan that depends on the units of y."""
    return jnp.abs(jnp.cumsum(jnp.clip(e, -10, 10)))[:-1]


CASES = {
    "level": (jaxcp.fmax_test, Model()),
    "months": (jaxcp.fmax_test, Model(period=12, changes="level", errors="iid")),
    "a changing season": (jaxcp.robbins_test, Model(period="year", harmonics=1, errors="iid")),
    "variance": (jaxcp.sic_test, Model(changes=("level", "variance"))),
    "welch": (jaxcp.welch_test, Model(changes="level", errors="iid", min_size=0.2)),
    "candidates": (
        partial(jaxcp.mcusum_test, candidates=["1990-06", "1993-01"]),
        Model(errors="iid"),
    ),
    "a date, with weights and a covariate": (
        partial(jaxcp.fmax_test, at="1992-06", null="naive"),
        Model(trend=1, covariates=PULSE, changes="level", errors="iid", weights=RNG.random(N)),
    ),
    "custom": (partial(jaxcp.custom_test, scan=clipped), Model(errors="iid")),
}
GAPS = {
    "none": lambda rng: np.zeros(N, bool),
    "scattered": lambda rng: rng.permutation(N) < 6,
    "every January": lambda rng: MONTHS.month == 1,
    "a late start": lambda rng: np.arange(N) < 12,
    "nearly all": lambda rng: np.arange(N) > 3,
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**31), gaps=st.lists(st.sampled_from(list(GAPS)), min_size=2, max_size=4)
)
def test_a_row_equals_the_single_call(case, seed, gaps):
    (test, model), rng, columns = CASES[case], np.random.default_rng(seed), []
    for kind in ["none", *gaps]:
        y = rng.standard_t(4, N) + rng.normal() * (np.arange(N) >= rng.integers(N))
        columns.append(np.where(GAPS[kind](rng), np.nan, y * 10 ** rng.uniform(-2, 3)))
    panel = pd.DataFrame(np.transpose(columns), MONTHS)
    prior = None if "a date" in case else Prior(0.5, 2, {"1991-01": 20})
    table = jaxcp.screen(panel, model, test=test, n_resamples=39, seed=seed, prior=prior)
    for name, row in table.iterrows():
        try:
            single = test(panel[name], model, n_resamples=39, seed=seed)
        except UnfitError as fault:
            assert row.status == fault.reason
            continue
        assert (row.status, row.split, row.location) == ("ok", single.split, single.location)
        assert (row.statistic, row.pvalue) == pytest.approx((single.statistic, single.pvalue))
        if "a date" in case:  # the posterior weighs that split alone, too
            prior = Prior(location_weights=1.0 * (single.location == MONTHS))
        assert row.prob_change == pytest.approx(
            jaxcp.posterior(panel[name], model, prior=prior).prob_change
        )


def test_series_at_the_floor_get_more_replicates_until_a_q_value_can_pass():
    panel = np.random.default_rng(1).normal(size=(60, 120))
    panel[30:, :3] += 4
    model = Model(errors="iid")
    table = jaxcp.screen(panel, model, n_resamples=99, posterior=False)
    assert table.index[table.qvalue <= 0.05].tolist() == [0, 1, 2]
    np.testing.assert_allclose(table.qvalue, false_discovery_control(table.pvalue))
    assert table.n_resamples.median() == 99
    for name, row in table[table.n_resamples > 99].iterrows():
        assert (
            row.pvalue == jaxcp.fmax_test(panel[:, name], model, n_resamples=row.n_resamples).pvalue
        )
    with pytest.warns(CalibrationWarning, match="least p-value .* n_resamples=2400"):
        plain = jaxcp.screen(panel, model, n_resamples=99, posterior=False, refine=False)
    assert plain.pvalue.min() == 0.01
