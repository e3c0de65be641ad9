"""A null for series that are a distorted view of normal errors, as concentrations often are.

Values piled at a detection limit come in runs, and lognormal values vary most where they are high.
Resampled innovations give neither, so a statistic that looks at the spread would see a change.
This null simulates the model on the scale of normal scores, and maps each simulated score back to
the observed value of the same rank.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.arma import ArmaErrors, make_errors
from jaxcp.kernels.numerics import AnyArray, NoChangeFit, lagged, loops, pytree, static
from jaxcp.kernels.numerics.regression import residuals_once
from jaxcp.kernels.numerics.rounding import LEAST_PILE, piled_share
from jaxcp.kernels.numerics.scores import normal_scores, skewness
from jaxcp.kernels.numerics.special import normal_share
from jaxcp.nulls.base import Null
from jaxcp.nulls.innovations import Innovations
from jaxcp.nulls.latent import normal_errors, without_ties
from jaxcp.nulls.mixture import NoiseMixture, fit_mixture
from jaxcp.resampling.pool import take
from jaxcp.resampling.streams import Streams

# In standard errors: a skewness that is surely not chance, and a link between the level and the
# noise. The lower the second, the more skewed series with linear errors get this null, whose
# replicates they do not resemble; see benchmarks/tuning.py.
_SKEWED, _LINKED = 3.0, 1.5


@pytree
class Copula(Null):
    """The `usual` null, unless y has a pile, or a skew that its normal scores do not have.

    It is `always` chosen for ranks, which are such a view of any errors.

    Once estimated, y is sorted, and a row's score is `mean` plus `spread` times a standard normal
    process. `root` is the design's.
    """

    usual: Any
    always: bool = static(default=False)
    y: AnyArray = None
    root: AnyArray = None
    regression: Any = None
    errors: Any = None
    chosen: Any = None
    mean: Array | None = None
    spread: Array | None = None
    process: Any = None

    def fit(self, series: NoChangeFit) -> Null:
        design = series.design
        if series.y.ndim > 1:  # whose rows stay whole
            return self.usual.fit(series)
        weighs = self.usual.errors == "auto"
        # Only the scores need the noises weighed, if they are always drawn.
        usual = (replace(self.usual, errors="ar") if weighs and self.always else self.usual).fit(
            series
        )
        errors = make_errors(design, "ar") if isinstance(usual.errors, ArmaErrors) else usual.errors
        if weighs:
            scores = _scores(series.y, design.observed)[1]
            errors = fit_mixture(design, residuals_once(design, series.regression, scores))
        return Copula(usual, self.always, series.y, design.root, series.regression, errors)

    def estimate(self, split: Array | None) -> "Copula":
        usual, pool, observed = self.usual.estimate(split), self.usual.pool, self.usual.weight > 0
        ordered, scores = _scores(self.y, observed)
        # Ties hide the rest of the scores' variance, and attenuate all that is fitted to them.
        seen = jnp.sum(scores**2) / pool.count
        e, root = self.regression.residuals(scores * self.root), jnp.where(observed, self.root, 1)
        mean = (scores - e / root) / seen
        unexplained = jnp.sum(e**2) / pool.count + jnp.finfo(e.dtype).eps
        variance = jnp.maximum(1 - jnp.sum(mean**2) / pool.count, unexplained)
        spread = jnp.sqrt(pool.mean_square(e, 1)[1:] * variance / unexplained) / root
        chosen = piled_share(self.y, observed) >= LEAST_PILE
        process: Any = None
        if isinstance(self.errors, NoiseMixture):
            process = without_ties(self.errors, seen)
        elif self.errors is not None:
            process = without_ties(self.errors.fit(e[:, None], self.usual.slow_columns), seen)
            spread *= jnp.sqrt(jnp.prod(1 - process.kappa**2))
        if self.errors is not None:
            chosen |= self._is_distorted(usual, e)
        fit = {"chosen": chosen, "mean": mean, "spread": spread, "process": process}
        return replace(self, usual=usual, y=ordered, errors=None, **fit)

    def _is_distorted(self, usual: Innovations, latent: Array) -> Array:
        """Whether the noise follows the level, with a skew that the `latent` residuals lack."""
        assert usual.process is not None and self.usual.errors is not None
        e, count = self.usual.values, usual.pool.count
        skew, left = (jnp.abs(skewness(a, count)) for a in (e, latent))
        size = jnp.abs(usual.process.whiten(e[:, None], self.usual.errors.neighbours)[:, 0])
        link = jnp.abs(_correlation(size, lagged(latent), usual.weight)) * jnp.sqrt(count)
        return (skew > _SKEWED * jnp.sqrt(6 / count)) & (left < skew / 2) & (link > _LINKED)

    def draw(self, streams: Streams) -> Array:
        if self.always:
            return self._draw_ranks(streams)
        draws = (partial(draw, streams) for draw in (self._draw_ranks, self.usual.draw))
        return loops.either(self.chosen, *draws)

    def _with_mean(self, streams: Streams, series: NoChangeFit) -> Array:
        return self.draw(streams) + jnp.where(self.chosen | self.always, 0, series.mean)[:, None]

    def _draw_ranks(self, streams: Streams) -> Float[Array, "n lanes"]:
        time, count = self.usual.pool.time, self.usual.pool.count
        u = normal_errors(self.process, self.y, time, streams)

        def value(t: Array) -> Array:
            mean, spread, root, noise = loops.row_of((self.mean, self.spread, self.root, u), t)
            rank = jnp.minimum(count * normal_share(mean + spread * noise), count - 1)
            return root * take(self.y, rank.astype(jnp.int32))

        return time.map(value)


def _scores(y: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The observed values in order, and each row's normal score."""
    xp = observed.__array_namespace__()
    ordered = xp.sort(xp.where(observed, y, xp.inf))
    return ordered, xp.where(observed, normal_scores(ordered, y, observed.sum(dtype=y.dtype)), 0)


def _correlation(a: Array, b: Array, weight: Array) -> Array:
    a, b = (weight * (c - c @ weight / weight.sum()) for c in (a, b))
    return a @ b / (jnp.sqrt((a @ a) * (b @ b)) + jnp.finfo(a.dtype).tiny)
