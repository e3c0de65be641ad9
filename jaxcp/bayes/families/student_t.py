"""A regression with Student's t errors, which tolerates outliers."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro import distributions as dist

from jaxcp.bayes.families.base import CONVERGED, MOST_ROUNDS
from jaxcp.bayes.families.normal import LocationScale
from jaxcp.bayes.request import Request
from jaxcp.data.regimes import RegimeFit, fit_regimes, least_squares
from jaxcp.kernels.likelihood.continuous import StudentDistribution
from jaxcp.results.posterior import Posterior

# The gamma prior of ν - 1: a usual one for ν, with its mode at 10, moved up so that y has a mean.
_EXCESS = 2, 0.1


class StudentT(LocationScale):
    """All regimes share the degrees of freedom, ν."""

    distribution, shape = StudentDistribution(), "nu"
    lead_test = "pettitt"

    def noise(self, shape: Array | None) -> Callable[..., dist.Distribution]:
        return partial(dist.StudentT, shape)

    def sample_shape(self) -> Array:
        return 1 + numpyro.sample("nu_excess", dist.Gamma(*_EXCESS))

    def shape_prior(self, coordinate: Array) -> tuple[Array, Array]:
        log_excess = math.log(10) + coordinate
        excess = jnp.exp(log_excess)
        return 1 + excess, dist.Gamma(*_EXCESS).log_prob(excess) + log_excess

    def fit(self, request: Request, splits: tuple[int, ...], shape: float) -> RegimeFit:
        def solve(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
            """By EM, in which a value weighs less the further out it lies."""
            weights = np.ones_like(y)
            for _ in range(MOST_ROUNDS):
                beta = least_squares(matrix * np.sqrt(weights), y * np.sqrt(weights))
                squares = (y - matrix @ beta) ** 2
                variance = np.sum(weights * squares) / weights.sum() + np.finfo(float).eps ** 2
                weights, before = (shape + 1) / (shape + squares / variance), weights
                if np.abs(weights - before).max() < CONVERGED:
                    break
            return beta

        return fit_regimes(request.prepared, splits, solve)

    def residuals(self, request: Request, result: Posterior) -> np.ndarray:
        """Winsorised at the customary 5%, since outliers should not count."""
        e = request.prepared.design.weighted(result._regimes.residuals)
        return np.clip(e, *np.nanquantile(e, [0.05, 0.95]))
