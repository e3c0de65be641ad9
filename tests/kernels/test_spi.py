import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxcp.kernels.spi import drought_codes, running_total, standardize


def rainfall(shape, dry, seed=0):
    random = np.random.default_rng(seed)
    season = np.tile(2 + np.sin(np.arange(12)), 40)
    rain = random.gamma(shape, season) * (random.random(480) >= dry)
    rain[[100, 333]] = np.nan
    return rain


def slow_spi(rain, scale):
    totals = np.array([rain[max(t + 1 - scale, 0) : t + 1].sum() for t in range(len(rain))])
    totals[: scale - 1] = np.nan
    index = np.empty_like(totals)
    for month in range(12):
        known = pd.Series(totals[month::12]).dropna()
        wet, dry = known[known > 0], np.mean(known == 0)
        a = np.log(wet.mean()) - np.log(wet).mean()
        shape = (1 + np.sqrt(1 + 4 * a / 3)) / (4 * a)
        below = stats.gamma.cdf(totals[month::12], shape, scale=wet.mean() / shape)
        index[month::12] = stats.norm.ppf(dry + (1 - dry) * below)
    return np.clip(index, -3.09, 3.09)


CLIMATES = [(2.0, 0.0, 12), (0.8, 0.1, 1), (0.3, 0.55, 1), (0.15, 0.0, 1), (300.0, 0.0, 12)]


@pytest.mark.parametrize(("shape", "dry", "scale"), CLIMATES)
def test_the_index_equals_thoms_fit(shape, dry, scale):
    rain = rainfall(shape, dry)
    totals = np.asarray(jax.jit(running_total, static_argnames="scale")(rain, scale=scale)).reshape(
        -1, 12
    )
    found = jax.jit(standardize)(totals, ~np.isnan(totals))
    np.testing.assert_allclose(np.ravel(found), slow_spi(rain, scale), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "dry", "scale"), CLIMATES)
def test_drought_codes_agree_with_classing_the_index(shape, dry, scale):
    rain = np.column_stack([rainfall(shape, dry, seed) for seed in range(8)])
    index = np.column_stack([slow_spi(column, scale) for column in rain.T])
    expected = np.where(np.isnan(index), np.nan, 3 - np.digitize(index, [-1.5, -1, 0]))
    np.testing.assert_array_equal(jax.jit(drought_codes, static_argnums=1)(rain, scale), expected)
