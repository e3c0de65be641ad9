"""The null of a rank test on values with non-detects.

Each replicate is drawn on the scale of Kaplan and Meier's probabilities, by a Gaussian copula, and
is then censored where and as much as the record could have been.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, pytree
from jaxcp.kernels.numerics.regression import residuals_once
from jaxcp.kernels.numerics.scores import normal_between
from jaxcp.kernels.statistics.gehan import kaplan_meier, limit_probabilities
from jaxcp.nulls.base import Null
from jaxcp.nulls.innovations import errors_of_null
from jaxcp.nulls.latent import latent_series, without_ties
from jaxcp.resampling.streams import Streams


@pytree
class CensoredRanks(Null):
    """The `statistic` says what its dependence is fitted about, and scores each replicate.

    A row's normal score is `mean` plus `spread` times a standard normal process.
    """

    statistic: Any
    design: Any = None
    limits: AnyArray = None
    mean: AnyArray = None
    spread: AnyArray = None
    seen: AnyArray = None
    residuals: AnyArray = None
    errors: Any = None

    def fit(self, series: NoChangeFit) -> Null:
        design, about = series.design, self.statistic.about_line(series)
        xp, count = design.observed.__array_namespace__(), design.observed.sum(dtype=series.y.dtype)
        z = xp.where(design.observed, normal_between(*kaplan_meier(series.values, design)), 0)
        seen = z @ z / count  # what the non-detects leave of the scores' variance
        mean = (z - residuals_once(design, series.regression, z)) / seen
        e = residuals_once(about.design, about.regression, z)
        spread = xp.sqrt(xp.maximum(1 - mean @ mean / count, e @ e / count))
        errors = errors_of_null(about.design, self.statistic.errors, e)
        limits = limit_probabilities(series.values, design)
        return CensoredRanks(self.statistic, about.design, limits, mean, spread, seen, e, errors)

    def estimate(self, split: Array | None) -> Null:
        if self.errors is None:
            return self
        process = self.errors.fit(self.residuals[:, None], self.design.slow_columns)
        return replace(self, errors=without_ties(process, self.seen))

    def draw(self, streams: Streams) -> Array:
        z = latent_series(self.errors, self.mean, self.design.time, streams)
        share, limits = ndtr(self.mean[:, None] + self.spread * z), self.limits[:, None]
        share = jnp.where(share < limits, limits / 2, share)
        return self.statistic.censored_scores(self.design, share, self.limits)
