"""One series for each test. They share a shape, so each test compiles once."""

import jax.numpy as jnp
import numpy as np
import pytest
from kernels.oracles import arma, with_gaps

import jaxcp
from jaxcp.core.registry import TESTS

N, SPLIT, GAPS = 60, 36, [4, 20, 21, 36]
RESAMPLES = 199
NUMERIC = [name for name in TESTS if name != "transition"]


def cusum(e):
    return jnp.abs(jnp.cumsum(e))[:-1]


def call(name, y, model=None, **options):
    own = {"custom": {"scan": cusum}, "likelihood": {"family": "normal"}}.get(name, {})
    options = {"n_resamples": RESAMPLES} | own | options
    return getattr(jaxcp, f"{name}_test")(y, model, **options)


def series(name, seed=0, gaps=GAPS, size=12):
    """Whole numbers with a plain change after `SPLIT` rows."""
    row = np.arange(N)
    if name == "transition":
        return with_gaps(np.where(row < SPLIT, arma(N, seed=seed) > 0, 2), gaps)
    y = np.round(100 * (arma(N, [0.3], seed=seed) + size * (row >= SPLIT)))
    if name == "multivariate":
        y = np.column_stack([y, y / 4 + 100 * arma(N, seed=seed + 100)]).round()
    return with_gaps(y, gaps)


def assert_same(result, expected, rtol=1e-9, unit=1.0):
    assert result.pvalue == expected.pvalue
    assert result.statistic == pytest.approx(expected.statistic * unit, rel=rtol, abs=0)
    np.testing.assert_allclose(result.scan, expected.scan * unit, rtol, rtol * result.statistic)
    np.testing.assert_allclose(result.null_distribution, expected.null_distribution * unit, rtol)
