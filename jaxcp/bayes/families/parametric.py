"""Families that are a `Distribution` and nothing more, and so serve a likelihood ratio as they are.

Their location is the model's regression, and any of their further parameters may change with it.
Dependent errors are a Gaussian copula, which leaves each value's own distribution as it is.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcp.bayes.adequacy import misfit
from jaxcp.bayes.families.base import Family, PriorParts, Shapes, log_normal
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.likelihood import Density
from jaxcp.bayes.prior import COUNT_COEFFICIENT_SD
from jaxcp.bayes.request import Request
from jaxcp.data.model import Model
from jaxcp.data.sample import Sample
from jaxcp.kernels.likelihood import continuous, discrete
from jaxcp.kernels.likelihood.regression import WALL, first_guess
from jaxcp.kernels.numerics import log
from jaxcp.kernels.numerics.linalg import product
from jaxcp.kernels.numerics.special import log_normal_cdf, log_normal_density
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.evidence import LOG_SHARES, effect_variances
from jaxcp.results.posterior import Posterior
from jaxcp.runtime import pad_rows
from jaxcp.warnings import warn

# The log density of an impossible value. Unlike -inf it can be subtracted from itself.
_IMPOSSIBLE = -1e9


class Parametric(Family):
    """A regime's parameters are its "coefficients", and the coordinates of the "further" ones."""

    parametric, lead_test = True, "likelihood"

    def read(self, y: Any, model: Model, x: Any, scale: Any) -> Sample:
        if model.weights is not None:
            raise ValueError(f"family={self.name!r} cannot honour weights; leave them out")
        return super().read(y, model, x, scale)

    def pack(self, series: PackedSeries, censored: np.ndarray | None) -> PackedSeries:
        rows = series.rows
        given = rows.columns, rows.present, series.y[:, 0], series.exposure
        if censored is not None:
            censored = pad_rows(censored, len(rows.order))[rows.order]
        y = np.where(rows.present[:, None], series.y, 1)  # which any family allows
        return replace(series, y=y, guess=first_guess(self.distribution, *given), censored=censored)

    def _at(self, mean: Array, own: Parameters) -> list[Array]:
        return [mean[..., 0], *(a + 0 * mean[..., 0] for a in own["further"])]

    def of_rows(self, data: PackedSeries, own: Parameters, mean: Array) -> Parameters:
        """Each row's own log likelihood, its normal score, and the score that it passes on."""
        law, y, at = self.distribution, data.y[:, 0], self._at(mean, own)
        terms, z = law.log_density(y, at, None) + law.log_constant(y, None), law.score(y, at)
        passed = z
        if data.censored is not None:  # a non-detect passes on its mean below the limit
            terms = jnp.where(data.censored, law.log_cdf(y, at), terms)
            below = -jnp.exp(log_normal_density(z) - log_normal_cdf(z))
            passed = jnp.where(data.censored, below, z)
        return {"mean": mean, "marginal": terms, "score": z, "passed": passed}

    def residual(self, y: Array, mean: Array, own: Parameters) -> Array:
        z = own["passed"] if "passed" in own else self.distribution.score(y[0], self._at(mean, own))
        return z[..., None]

    def log_density(self, data: PackedSeries, own: Parameters, centre: Array, sd: Array) -> Array:
        terms = own["marginal"]
        if len(own["pacf"]):
            innovation = (own["score"] - (centre - own["mean"])[:, 0]) / sd
            terms += (own["score"] ** 2 - innovation**2) / 2 - log(sd)
            if data.censored is not None:
                terms = jnp.where(data.censored, log_normal_cdf(innovation), terms)
        return jnp.maximum(terms, _IMPOSSIBLE)

    def draw(self, key: Array, own: Parameters, centre: Array, sd: Array, last: Array) -> Array:
        z = centre - own["mean"] + sd * jax.random.normal(key, centre.shape, centre.dtype)
        return self.distribution.quantile(z[0], self._at(own["mean"], own))[None]

    def coordinates(self, density: Density) -> Shapes:
        p, q = density.data.rows.to_effects.shape
        return {
            "first": (p,),
            "further": (len(self.changing),),
            "change": (q + sum(self.changing),),
        }

    def prior(self, density: Density, blocks: Parameters, split: Array) -> PriorParts:
        """Coordinates count from the first guess, and the location's in units of its spread."""
        assert density.data.guess is not None
        rows, (guess, bounds), size = density.data.rows, density.data.guess, density.effect_size
        (p, q), change = rows.to_effects.shape, blocks["change"]
        # This prior matters only where the data say nothing, as in a season of non-detects.
        common = log_normal(blocks["first"][1:], COUNT_COEFFICIENT_SD**2)
        by_width = jnp.asarray(LOG_SHARES)
        shifts, further, unit, log_ratio = iter(change[q:]), [], 1 + 0 * common, 0 * common
        for i, one in enumerate(self.distribution.further):
            middle, shift = guess[p + i] + blocks["further"][i], jnp.zeros_like(common)
            if self.changing[i]:
                shift = next(shifts)
                # A value informs twice as much on its log spread as on its mean.
                variances = (
                    effect_variances(size, 2) if one.is_spread else (size * one.prior[1]) ** 2
                )
                by_width += log_normal(shift, variances)
            further.append(middle + jnp.where(split > 0, shift, 0) * np.array([-0.5, 0.5]))
            if one.is_spread:
                unit, log_ratio = jnp.exp(guess[p + i]), blocks["further"][i]
                common -= WALL * jnp.mean(jnp.maximum(bounds[i, 0] - further[-1], 0) ** 3)
            else:
                common += log_normal(middle - one.prior[0], one.prior[1] ** 2)
        by_width += log_normal(change[:q] * jnp.exp(-log_ratio), effect_variances(size, max(q, 1)))
        first = guess[:p] + unit * product(rows.to_basis, blocks["first"][:, None])[:, 0]
        second = first + unit * rows.shift_at(split) @ change[:q]
        regimes = {
            "coefficients": jnp.stack([first, second])[..., None],
            "further": jnp.stack(further, axis=1) if further else jnp.zeros((2, 0), first.dtype),
        }
        return regimes, common, logsumexp(by_width) - q * log_ratio

    def generative(self, data: Any) -> Callable[..., None]:
        import numpyro
        from numpyro import distributions as dist

        def model(y: object = None) -> None:
            """A distribution whose parameters may shift once. The priors of the level and of the
            spread are wide and proper, where those of `jaxcp.posterior` are flat."""
            changed = numpyro.sample("changed", dist.Bernoulli(data.prob_change))
            split = numpyro.sample("split", dist.Categorical(data.split_probs))
            side = changed * (data.after(split) - 0.5)
            width = numpyro.sample("width", dist.Categorical(data.width_probs))
            size, spread, further = data.effect_size * data.widths[width], jnp.ones(()), []

            for one, changes in data.further:  # such as a GEV's scale and shape
                name = "log_spread" if one.is_spread else one.name
                mean, sd = (jnp.log(data.noise), 1.5) if one.is_spread else one.prior
                middle, shift = numpyro.sample(name, dist.Normal(mean, sd)), jnp.zeros(())
                if changes:
                    sd = size / 2**0.5 if one.is_spread else data.effect_size * sd
                    shift = numpyro.sample(f"{name}_shift", dist.Normal(0, sd))
                further.append(middle + side * shift)
                spread = jnp.exp(middle) if one.is_spread else spread

            wide = dist.Normal(data.centre, data.coefficient_sd * data.noise).to_event(1)
            location = data.columns @ numpyro.sample("coefficients", wide)
            if data.q:
                each = dist.Normal(0, size * spread / data.q**0.5).expand([data.q]).to_event(1)
                location += changed * (data.added(split) @ numpyro.sample("shift", each))
            location = numpyro.deterministic("location", location)
            series = data.values(location, further, data.sample_ar())
            numpyro.sample("y", series, obs=data.observed(y))

        return model

    def check_fit(self, request: Request, result: Posterior) -> None:
        if result.prob_change > 0.5:
            for doubt in misfit(request.prepared, result._regimes):
                warn(doubt)


class GevFamily(Parametric):
    """The generalised extreme value distribution, for annual maxima."""

    distribution = continuous.ExtremeValue()


class GumbelFamily(Parametric):
    """The same with a shape of 0."""

    distribution = continuous.Gumbel()


class GammaFamily(Parametric):
    """For amounts, whose log mean is the regression."""

    distribution = continuous.Gamma()


class LognormalFamily(Parametric):
    """For concentrations, whose log median is the regression."""

    distribution = continuous.Lognormal()


class CensoredNormal(Parametric):
    """The normal family where it has non-detects: Tobit regression."""

    distribution = continuous.NormalDistribution()


class BinomialFamily(Parametric):
    """Successes in so many trials. AR errors move the log odds, as they do a count's log mean."""

    distribution, errors = discrete.BinomialDistribution(), "iid"

    def of_rows(self, data: PackedSeries, own: Parameters, mean: Array) -> Parameters:
        return {}

    def residual(self, y: Array, mean: Array, own: Parameters) -> Array:
        """The log odds ratio of the successes to their mean, with a half added to all four."""
        trials, half = own["exposure"][..., None], math.log(0.5)
        expected = (
            jnp.logaddexp(jnp.log(trials) + jax.nn.log_sigmoid(a), half) for a in (mean, -mean)
        )
        return jnp.log((y + 0.5) / (trials - y + 0.5)) - jnp.subtract(*expected)

    def log_density(self, data: PackedSeries, own: Parameters, centre: Array, sd: Array) -> Array:
        law, y = self.distribution, data.y[:, 0]
        return law.log_density(y, [centre[:, 0]], data.exposure) + law.log_constant(
            y, data.exposure
        )

    def draw(self, key: Array, own: Parameters, centre: Array, sd: Array, last: Array) -> Array:
        return jax.random.binomial(key, own["exposure"], jax.nn.sigmoid(centre), dtype=centre.dtype)
