"""The discount for dependent errors, against its formulas written out."""

import numpy as np
import pytest
from kernels.oracles import arma

import jaxcp


def lag_one(e):
    return 2 * (e[1:] @ e[:-1]) / (e[1:] @ e[1:] + e[:-1] @ e[:-1])


@pytest.mark.slow
@pytest.mark.parametrize(("phi", "step", "split"), [(0.5, 4, 20), (0.8, 6, 9), (0, 0, 20)])
def test_the_default_statistic_for_ar1_errors(phi, step, split):
    n, row = 40, np.arange(40)
    y = arma(n, [phi], seed=4) + step * (row >= split)
    result = jaxcp.fmax_test(y, jaxcp.Model(errors=(1, 0)), n_resamples=9)
    k, e, around = result.split, y - y.mean(), result.residuals.to_numpy()
    drop, (r0, r1) = (e @ e) / (around @ around) - 1, map(lag_one, (e, around))
    wald = np.log1p(drop * (1 - r1) / (1 + r1))
    likelihood = max(np.log1p(drop) + (n - 1) / n * np.log((1 - r0**2) / (1 - r1**2)), wald / 5)
    early, late = np.diff(y[:k]) ** 2, np.diff(y[k:]) ** 2
    uneven = (early.mean() * (n - k) + late.mean() * k) / (n * np.r_[early, late].mean())
    evidence = 2 / (1 / wald + 1 / likelihood) / max(uneven, 1)
    assert result.statistic == pytest.approx((n - 2) * np.expm1(evidence), rel=1e-8)
