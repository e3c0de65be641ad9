"""A regression with errors of some location and scale, and the normal one with its closed forms."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array

from jaxcp.bayes.adequacy import check_for_one_knot, doubts
from jaxcp.bayes.exact.grid import SPACING
from jaxcp.bayes.exact.partitions import Conjugate, ProductModel, stretch_sums
from jaxcp.bayes.families.base import Family, PriorParts, Shapes, log_normal
from jaxcp.bayes.families.parametric import CensoredNormal
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.likelihood import Density
from jaxcp.bayes.prior import gamma_shape, ratio_variances
from jaxcp.bayes.request import Request, with_short_memory
from jaxcp.data.knots import with_knots_between
from jaxcp.data.regimes import RegimeFit, fit_regimes, residuals_about
from jaxcp.kernels.likelihood.continuous import NormalDistribution
from jaxcp.kernels.numerics import log, outer
from jaxcp.kernels.numerics.linalg import inverse_root, invert_triangle, product
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.evidence import LOG_SHARES, WIDTHS, effect_variances
from jaxcp.results.influence import REMEDY
from jaxcp.results.posterior import Posterior
from jaxcp.warnings import warn


class LocationScale(Family):
    """y = mean + scale × error. A subclass need only give the errors' `noise`."""

    def log_density(self, data: PackedSeries, own: Parameters, centre: Array, sd: Array) -> Array:
        inverse, log_det = invert_triangle(own["root"])
        z = product(data.y - centre, inverse.T) / sd[:, None]
        rounding = data.rounding * (data.root[0, 0] * inverse[0, 0] / sd) ** 2
        terms = self._standard(own).log_prob(z).sum(axis=1) - (log_det + rounding) / 2
        return terms - z.shape[1] * jnp.log(sd)

    def draw(self, key: Array, own: Parameters, centre: Array, sd: Array, last: Array) -> Array:
        return centre + sd * own["root"] @ self._standard(own).sample(key, centre.shape)

    def _standard(self, own: Parameters) -> Any:
        return self.noise(own.get(self.shape))(0.0, 1.0, validate_args=False)

    def coordinates(self, density: Density) -> Shapes:
        rows, d = density.data.rows, density.data.y.shape[1]
        p, q = rows.to_effects.shape
        shapes: Shapes = {"scale": (d * (d + 1) // 2,), "first": (p, d), "change": (q, d)}
        if density.restart:  # a change of variance adds their log ratio
            return {"ratio": ()} | shapes | {"first": (rows.to_shared.shape[1], d)}
        return shapes

    def prior(self, density: Density, blocks: Parameters, split: Array) -> PriorParts:
        rows, fit, (q, d) = density.data.rows, density.data, blocks["change"].shape
        places = np.eye(d * d)[np.ravel_multi_index(np.tril_indices(d), (d, d))]
        lower = product(blocks["scale"][None], places).reshape(d, d)
        log_diagonal = jnp.sum(lower * np.eye(d), axis=1)
        # Scales are sampled as those of the innovations, which hardly depend on the pacf.
        inflation = jnp.exp(-jnp.log1p(-(blocks["pacf"] ** 2)).sum() / 2)
        root = jnp.where(np.eye(d, dtype=bool), jnp.exp(log_diagonal), lower) * inflation
        inverse, log_det = invert_triangle(root)
        variances = effect_variances(density.effect_size, max(q * d, 1))
        by_width = log_normal(product(blocks["change"], inverse.T), variances)
        ratio, to_shared = jnp.zeros_like(log_det), rows.to_basis
        if density.restart:
            by_width += log_normal(blocks["ratio"], ratio_variances(density.effect_size))
            ratio, to_shared = jnp.where(split > 0, blocks["ratio"], 0), rows.to_shared
        added = logsumexp(by_width + LOG_SHARES) - q * log_det / 2

        first = fit.coefficients + product(product(to_shared, blocks["first"]), fit.root.T)
        second = first + product(product(rows.shift_at(split), blocks["change"]), fit.root.T)
        roots = [product(fit.root, root) * jnp.exp(side * ratio / 4) for side in (-1, 1)]
        regimes = {"coefficients": jnp.stack([first, second]), "root": jnp.stack(roots)}
        # |Σ|^(-(d + 1)/2) times the Jacobian of the logarithmic Cholesky factor.
        return regimes, -jnp.sum(np.arange(d) * log_diagonal), added

    def generative(self, data: Any) -> Callable[..., None]:
        import numpyro
        from numpyro import distributions as dist

        def model(y: object = None) -> None:
            """A regression whose terms may shift once. The priors of `coefficients` and `sigma` are
            wide and proper, where those of `jaxcp.posterior` are flat."""
            changed = numpyro.sample("changed", dist.Bernoulli(data.prob_change))
            split = numpyro.sample("split", dist.Categorical(data.split_probs))
            late = (changed == 1) & data.after(split)

            wide = dist.Normal(data.centre, 10 * data.spread).to_event(1)
            mean = data.columns @ numpyro.sample("coefficients", wide)
            sigma = numpyro.sample("sigma", dist.LogNormal(jnp.log(data.noise), 1.5))
            scale, ar = sigma * data.error_scale, data.sample_ar()

            width = numpyro.sample("width", dist.Categorical(data.width_probs))
            size = data.effect_size * data.widths[width]
            if data.q:
                each = dist.Normal(0, size * sigma / data.q**0.5).expand([data.q]).to_event(1)
                mean += changed * (data.added(split) @ numpyro.sample("shift", each))
            if data.variance_changes:
                log_ratio = numpyro.sample("log_variance_ratio", dist.Normal(0, 2**0.5 * size))
                scale *= jnp.exp(changed * jnp.where(late, log_ratio, -log_ratio) / 4)

            noise = data.sample_noise()  # the family's, such as dist.Normal
            mean = numpyro.deterministic("mean", mean)
            series = data.series(noise, mean, scale, ar, restart=late & data.variance_changes)
            numpyro.sample("y", series, obs=data.observed(y))

        return model

    def fit(self, request: Request, splits: tuple[int, ...], shape: float) -> RegimeFit:
        """By least squares, unless a subclass knows better."""
        return fit_regimes(request.prepared, splits)

    def residuals(self, request: Request, result: Posterior) -> np.ndarray:
        """The weighted residuals that `check_fit` judges."""
        design = with_knots_between(request.prepared, result.grid_splits).design
        return residuals_about(design, request.y, result.grid_splits)

    def check_fit(self, request: Request, result: Posterior) -> None:
        used = request if request.weighs_noises else with_short_memory(request)
        model, axis = used.prepared.model, request.prepared.sample.axis
        e, changed = self.residuals(request, result), result.prob_change > 0.5
        for doubt in doubts(model, axis, request.y, e, result.grid_splits, changed):
            warn(doubt)
        if len(result.grid_splits) > 1:
            check_for_one_knot(request.prepared, result.grid_splits, e)
        some_fixed = 0 < len(request.prepared.design.changing) < len(request.prepared.columns)
        if request.max_changes > 1 and request.variance and some_fixed:
            warn(
                "with several changes of variance, the terms that do not change keep their "
                "no-change fit, and can absorb a step; let every term change, or use max_changes=1"
            )


class Normal(LocationScale):
    """Normal errors. `exact.evidence` has one change, and `conjugate` has several."""

    distribution, least_squares = NormalDistribution(), True
    outlier_remedy = REMEDY

    def censored(self) -> Family:
        return CensoredNormal(self.name)

    def noise(self, shape: Array | None) -> Callable[..., Any]:
        from numpyro import distributions as dist

        return dist.Normal

    def obstacle_to_exact(self, request: Request) -> str | None:
        return f"errors={request.prepared.model.errors}" if request.order > 1 else None

    def scale_step(self, request: Request) -> float:
        # The innovations' log variance is nearly independent of φ, with variance 2/n. In a short
        # series it is skewed, and the cap resolves its steeper side.
        spacing = SPACING * math.sqrt(2 / request.prepared.sample.count)
        return math.inf if request.variance else min(spacing, 0.2)

    def conjugate(self, model: ProductModel, shared: Array) -> Conjugate:
        """Regressions whose AR(1) errors start afresh. The scale is a variance that they share."""
        data, whitener = model.data, model.data.rows.whitener(shared[0])
        raw = jnp.concatenate([data.rows.effects, data.residuals], axis=1)
        white, q, shape = whitener(raw), raw.shape[1] - 1, gamma_shape(model.effect_size)
        rounding = jnp.zeros((1, q + 1, q + 1), raw.dtype).at[0, -1, -1].set(data.rounding)
        terms = outer(white, white) + rounding * whitener.scale[:, None, None] ** 2
        grams = stretch_sums(terms, outer(raw, raw) + rounding)
        log_scales = stretch_sums(whitener.log_scale, jnp.zeros_like(whitener.scale))

        def fit(start: Array, stop: Array) -> tuple[Array, Array, Array, Array]:
            """For each width of the prior: log evidence, and the posterior's L⁻¹, L⁻¹X'y, SSE."""
            gram = grams(start, stop)[None]
            by_width = -1, *[1] * (gram.ndim - 3)
            variances = effect_variances(model.effect_size, 2 * max(q, 1)).reshape(by_width)
            ridge = jnp.eye(q).reshape(*[1] * variances.ndim, q, q) / variances[..., None, None]
            inverse, log_det = inverse_root(gram[..., :q, :q] + ridge)
            score = product(inverse, gram[..., :q, q:])[..., 0]
            squares = jnp.maximum(gram[..., q, q] - jnp.sum(score**2, axis=-1), 0)
            half = jnp.maximum(stop - start, 0).astype(gram.dtype)[None] / 2
            value = LOG_SHARES.reshape(by_width) - (log_det + q * jnp.log(variances)) / 2
            value += log_scales(start, stop)[None]
            if model.variance:  # each regime has its own, with an inverse gamma prior
                rate = shape / WIDTHS.reshape(by_width) ** 2
                value += shape * jnp.log(rate) - gammaln(shape) + gammaln(shape + half)
                value -= (shape + half) * log(rate + squares / 2)
            else:
                value -= half * jnp.log(shared[1]) + squares / (2 * shared[1])
            return value, inverse, score, squares

        def draw(key: Array, start: Array, stop: Array) -> Parameters:
            keys, (value, inverse, score, squares) = jax.random.split(key, 3), fit(start, stop)
            width, variance = jax.random.categorical(keys[0], value), shared[1]
            if model.variance:
                rate = shape / jnp.asarray(WIDTHS)[width] ** 2 + squares[width] / 2
                variance = rate / jax.random.gamma(keys[1], shape + (stop - start) / 2)
            noise = jnp.sqrt(variance) * jax.random.normal(keys[2], (q,))
            shift = data.rows.to_effects @ ((score[width] + noise) @ inverse[width])
            coefficients = data.coefficients + shift[:, None] * data.root
            return {"coefficients": coefficients, "root": jnp.sqrt(variance) * data.root}

        return Conjugate(lambda start, stop: logsumexp(fit(start, stop)[0], axis=0), draw)
