"""Counts whose log mean is a regression: Poisson, and negative binomial if they vary more."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array

from jaxcp.bayes.adequacy import NOTABLE_DISPERSION
from jaxcp.bayes.exact.partitions import Conjugate, ProductModel, stretch_sums
from jaxcp.bayes.families import base
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.likelihood import Density, count_residual
from jaxcp.bayes.prior import COUNT_COEFFICIENT_SD, gamma_shape
from jaxcp.bayes.request import Request
from jaxcp.data.model import Model
from jaxcp.data.regimes import RegimeFit, fit_regimes, least_squares
from jaxcp.data.sample import Sample
from jaxcp.kernels.likelihood import discrete
from jaxcp.kernels.numerics import log
from jaxcp.kernels.packed import PackedSeries
from jaxcp.results.assumptions import SURE
from jaxcp.results.posterior import Posterior
from jaxcp.warnings import warn

# A regime of zeros has no finite log mean; this far below the overall one, it shows as 0.
_LEAST_LOG_SHARE = -40.0
# Just under the least dispersion, so that the root of what is left has a finite slope.
_BELOW_LEAST = discrete.LEAST_DISPERSION * (1 - 1e-12)


class Counts(base.Family):
    """A log-linear model, in which the exposure is an offset."""

    errors, lead_test = "iid", "likelihood"

    def read(self, y: Any, model: Model, x: Any, scale: Any) -> Sample:
        if model.weights is not None:
            raise ValueError(
                f"family={self.name!r} cannot honour weights, as a count's mean sets its variance; "
                "for unequal effort, pass exposure"
            )
        return super().read(y, model, x, scale)

    def mean(self, data: PackedSeries, own: Parameters) -> Array:
        return super().mean(data, own) + jnp.log(data.exposure)[:, None]

    def residual(self, y: Array, mean: Array, own: Parameters) -> Array:
        return count_residual(y, mean)

    def log_density(self, data: PackedSeries, own: Parameters, centre: Array, sd: Array) -> Array:
        y, law = data.y[:, 0], self.distribution
        roots = [jnp.sqrt(own[self.shape] - _BELOW_LEAST)] if self.shape else []
        return law.log_density(y, [centre[:, 0], *roots], None) + law.log_constant(y, None)

    def draw(self, key: Array, own: Parameters, centre: Array, sd: Array, last: Array) -> Array:
        key, mixing_key = jax.random.split(key)
        rate = jnp.exp(jnp.minimum(centre, discrete.MOST_LOG_MEAN))
        if self.shape:  # a negative binomial is Poisson, with a gamma factor of mean 1 on its rate
            rate *= own[self.shape] * jax.random.gamma(mixing_key, 1 / own[self.shape])
        return discrete.draw_poisson(key, rate)

    def coordinates(self, density: Density) -> base.Shapes:
        p, q = density.data.rows.to_effects.shape
        return {"first": (p, 1), "change": (q, 1)}

    def prior(self, density: Density, blocks: Parameters, split: Array) -> base.PriorParts:
        rows, size, change = density.data.rows, density.effect_size, blocks["change"]
        common = base.log_normal(blocks["first"][1:], COUNT_COEFFICIENT_SD**2)
        added = base.log_normal(change[int(density.level_changes) :], size**2 / len(change))
        if density.level_changes:  # the log ratio of two gamma rates with a common, unknown centre
            added += base.log_dirichlet(gamma_shape(size), jnp.pad(change[0], (0, 1)))
        first = (rows.to_basis @ blocks["first"]).at[0].add(jnp.log(density.data.rate))
        second = first + rows.shift_at(split) @ change
        return {"coefficients": jnp.stack([first, second])}, common, added

    def generative(self, data: Any) -> Callable[..., None]:
        import numpyro
        from numpyro import distributions as dist

        def model(y: object = None) -> None:
            """Counts whose log mean may shift once. The prior of the first of the `coefficients` is
            wide and proper, where that of `jaxcp.posterior` is flat."""
            changed = numpyro.sample("changed", dist.Bernoulli(data.prob_change))
            split = numpyro.sample("split", dist.Categorical(data.split_probs))

            sd = jnp.full(len(data.centre), data.coefficient_sd).at[0].set(1.5)
            coefficients = numpyro.sample("coefficients", dist.Normal(data.centre, sd).to_event(1))
            log_rate, added = data.columns @ coefficients, changed * data.added(split)
            if data.level_changes:  # each regime's rate, over the centre that they share
                a = 2 / data.effect_size**2
                factors = numpyro.sample("factors", dist.Gamma(a, a).expand([2]).to_event(1))
                log_rate += jnp.log(jnp.where(changed * data.after(split), factors[1], factors[0]))
            if others := data.q - data.level_changes:
                each = dist.Normal(0, data.effect_size / data.q**0.5).expand([others]).to_event(1)
                log_rate += added[:, -others:] @ numpyro.sample("shift", each)

            noise = data.sample_noise()  # the family's, such as dist.Poisson
            log_mean = log_rate + jnp.log(data.exposure)
            numpyro.deterministic("mean", jnp.exp(log_mean))
            series = data.counts(noise, log_mean, data.sample_ar())
            numpyro.sample("y", series, obs=data.observed(y))

        return model

    def fit(self, request: Request, splits: tuple[int, ...], shape: float) -> RegimeFit:
        exposure = request.exposure[request.prepared.design.observed, None]

        def solve(matrix: np.ndarray, y: np.ndarray) -> np.ndarray:
            """By Fisher's scoring, for rates y whose counts have the dispersion `shape`."""
            log_mean = np.log((y + y.mean()) / 2)
            for _ in range(base.MOST_ROUNDS):
                mean = np.exp(log_mean)
                root = np.sqrt(exposure * mean / (1 + shape * exposure * mean))
                beta = least_squares(matrix * root, (log_mean + y / mean - 1) * root)
                log_mean = np.maximum(matrix @ beta, np.log(y.mean()) + _LEAST_LOG_SHARE)
                if np.abs(np.exp(log_mean) - mean).max() < base.CONVERGED * y.mean():
                    break
            return beta

        return fit_regimes(request.prepared, splits, solve, self.link)

    def check_fit(self, request: Request, result: Posterior) -> None:
        """Judge the Pearson residuals about the regimes' means, for a model with a level alone."""
        if request.order or len(request.prepared.columns) > 1:
            return
        sample, pearson = request.prepared.sample, np.zeros(len(request.y))
        for start, stop in pairwise([0, *result.grid_splits, len(pearson)]):
            seen = start + np.flatnonzero(sample.observed[start:stop])
            counts, exposure = request.y[seen], request.exposure[seen]
            mean = exposure * counts.sum() / exposure.sum()
            pearson[seen] = (counts - mean) / np.sqrt(mean + (mean == 0))
        squares, n = pearson @ pearson, sample.count
        dispersion, correlation = squares / n, pearson[1:] @ pearson[:-1] / (squares or 1.0)
        # The variance of a squared Pearson residual is 2 + 1/mean.
        error = np.sqrt((2 + n / request.y.sum()) / n)
        one = " with max_changes=1" * (request.max_changes > 1)
        if not self.shape and dispersion > max(NOTABLE_DISPERSION, 1 + SURE * error):
            warn(
                f"the counts vary {dispersion:.1f} times as much as Poisson counts do, which "
                f"overstates the evidence for a change; use family='negative_binomial'{one}"
            )
        if correlation > SURE / np.sqrt(n):
            warn(
                "the counts were taken as independent, but have an autocorrelation of "
                f"{correlation:.2f}, which overstates the evidence for a change; use "
                f"Model(errors='ar'){one}"
            )


class Poisson(Counts):
    """Exact for independent counts about a level alone."""

    distribution = discrete.PoissonDistribution()
    outlier_remedy = "check the data, or use family='negative_binomial'"

    def noise(self, shape: Array | None) -> Callable[..., Any]:
        from numpyro import distributions as dist

        return dist.Poisson

    def obstacle_to_exact(self, request: Request) -> str | None:
        if len(request.prepared.columns) > 1:
            return f"family={self.name!r} with a trend, season, covariates or known_changes"
        errors = f"errors={request.prepared.model.errors!r} (only with errors='iid')"
        return f"family={self.name!r} with {errors}" if request.order else None

    def scale_step(self, request: Request) -> float:
        # The least standard deviation that the log centre can have; less where that is skewed.
        shape = gamma_shape(request.prior.effect_size) * (request.max_changes + 1)
        return min(1 / math.sqrt(shape), 0.5)

    def conjugate(self, model: ProductModel, shared: Array) -> Conjugate:
        """Gamma rates. The scale is their prior mean, over the rate of the whole series."""
        total, exposure = stretch_sums(model.data.y[:, 0]), stretch_sums(model.data.exposure)
        shape = gamma_shape(model.effect_size)
        rate = shape / (shared[1] * model.data.rate)

        def log_evidence(start: Array, stop: Array) -> Array:
            a = shape + jnp.maximum(total(start, stop), 0)
            b = rate + jnp.maximum(exposure(start, stop), 0)
            return shape * jnp.log(rate) - gammaln(shape) + gammaln(a) - a * log(b)

        def draw(key: Array, start: Array, stop: Array) -> Parameters:
            log_gamma = jax.random.loggamma(key, shape + total(start, stop))
            return {"coefficients": (log_gamma - jnp.log(rate + exposure(start, stop)))[None, None]}

        return Conjugate(log_evidence, draw)


class NegativeBinomial(Counts):
    """The variance is μ + dispersion × μ². √dispersion is Exponential(1), which favours Poisson."""

    distribution, shape = discrete.NegativeBinomialDistribution(), "dispersion"

    def noise(self, shape: Any) -> Callable[..., Any]:
        from numpyro import distributions as dist

        return partial(dist.NegativeBinomial2, concentration=1 / shape)

    def sample_shape(self) -> Array:
        import numpyro

        return numpyro.sample("root_dispersion", numpyro.distributions.Exponential(1)) ** 2

    def shape_prior(self, coordinate: Array) -> tuple[Array, Array]:
        root = jnp.log(ndtr(-coordinate))  # the coordinate is its normal score
        return discrete.LEAST_DISPERSION + root**2, base.log_normal(coordinate, 1.0)
