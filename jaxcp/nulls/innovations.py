"""The default null: the residual bootstrap, with a model of the errors' dependence and spread."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.errors.arma import Errors, Process, make_errors
from jaxcp.kernels.errors.autoregression import BURN_IN, ArErrors
from jaxcp.kernels.errors.drift import local_scale
from jaxcp.kernels.errors.garch import Garch, fit_garch, without_variance_step
from jaxcp.kernels.errors.hall_van_keilegom import make_hvk_errors
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, Timeline, loops, pytree, static
from jaxcp.nulls.base import Null, normal_like, signed
from jaxcp.nulls.mixture import NoiseMixture, fit_mixture
from jaxcp.resampling.pool import Pool, make_pool
from jaxcp.resampling.streams import Streams

# An innovation past this many mean absolute innovations (2.4 standard deviations of normal ones) is
# a spike or a step. A larger limit copies a step into the replicates, and a smaller one evens out
# noise that really drifts; see benchmarks/tuning.py.
_ORDINARY = 3.0
# The penalty on a varying scale under the default noise, whose statistic has no allowance of its
# own for a noisy stretch; see benchmarks/tuning.py.
_READILY = 0.5


def scale_of_null(design: Design, errors: Any, e: AnyArray) -> AnyArray:
    """The `local_scale` of the residuals e, for a model with these `errors`."""
    return local_scale(e, design, _READILY) if errors == "auto" else local_scale(e, design)


def errors_of_null(
    design: Design, errors: Any, e: AnyArray, scale: AnyArray = None, changed: bool = False
) -> Errors | NoiseMixture | None:
    """What fits the model's `errors` to the residuals e, net of any local `scale`."""
    if errors != "auto":
        return make_errors(design, errors)
    return fit_mixture(design, e if scale is None else e / scale, changed)


def coloured(process: Any, z: Array, time: Timeline, streams: Streams) -> Array:
    """The errors of a fitted `process`, if there is one, that the innovations z drive."""
    if isinstance(process, NoiseMixture):
        return process.draw(z, streams)
    return z if process is None else process.colour(z, time)


@pytree
class ResidualBootstrap(Null):
    """The residuals' innovations under the model's `errors`, resampled within each season.

    Attributes
    ----------
    lenient : bool
        Keep the lags of an AR that a short series cannot rule out.
    smooth : bool
        Draw from a Gaussian kernel estimate of the innovations' density.
    volatility : {"constant", "garch", "garch_besides_step"}
        With dependent errors, whether the innovations get any clustering of volatility that they
        show. The last does not count one change of variance as such.
    drifting : bool
        Whether noise that grows or shrinks over the record does so in the replicates too.
    """

    errors: Any = static()
    lenient: bool = static(default=False)
    smooth: bool = static(default=False)
    volatility: str = static(default="garch")
    drifting: bool = static(default=False)

    def fit(self, series: NoChangeFit) -> "Innovations":
        design, e = series.design, series.residuals
        scale = scale_of_null(design, self.errors, e) if self.drifting else None
        errors = errors_of_null(design, self.errors, e, scale)
        errors = replace(errors, lenient=self.lenient) if isinstance(errors, ArErrors) else errors
        rows = e, make_pool(design), series.regression.weight, errors, design.slow_columns
        return Innovations(*rows, self.smooth, self.volatility, scale)


@pytree
class Sieve(ResidualBootstrap):
    """As Lyubchich et al. (2020) fit it: a Hall-Van Keilegom AR, and no seasons."""

    def fit(self, series: NoChangeFit) -> "Innovations":
        errors = None if self.errors == "iid" else make_hvk_errors(series.design)
        pool, weight = make_pool(series.design, by_season=False), series.regression.weight
        return Innovations(series.residuals, pool, weight, errors, None, self.smooth, "constant")


@pytree
class Innovations(Null):
    """A fitted `ResidualBootstrap`. `estimate` turns the residual `values` into their innovations.

    Attributes
    ----------
    slow_columns : int
        How many slowly varying regressors made the residuals look less persistent.
    scale : array or None
        The `local_scale` of the noise. Unless it is all 1, the errors' model is fitted net of it,
        and each innovation keeps its row and draws only a sign.
        What it has beyond `limit` is a spike or a step, not that noise, and is still resampled.
    """

    values: AnyArray
    pool: Pool
    weight: AnyArray
    errors: Any  # Errors, HvkErrors, NoiseMixture or None
    slow_columns: AnyArray
    smooth: bool = static(default=False)
    volatility: str = static(default="garch")
    scale: AnyArray = None
    process: Process | NoiseMixture | None = None
    garch: Garch | None = None
    spread: Array | None = None
    in_place: Array | None = None
    limit: Any = None

    def estimate(self, split: Array | None) -> "Innovations":
        fitted, z = self, self.values
        if self.scale is not None:
            z = self._centred(z / self.scale)
        if self.errors is not None:
            process = self.errors.fit(z[..., None], self.slow_columns)
            z = self._centred(process.whiten(z[..., None], self.errors.neighbours)[..., 0])
            fitted = replace(self, values=z, process=process, errors=None)
            fitted = fitted if self.volatility == "constant" else fitted._with_garch()
        if self.scale is None:
            return fitted
        limit = _ORDINARY * jnp.abs(z).sum(axis=0, keepdims=True) / self.pool.count
        fitted = replace(fitted, in_place=jnp.clip(z, -limit, limit), limit=limit[0, ..., None])
        if not self._moves_whole_spikes:
            return fitted
        return replace(fitted, values=fitted.values * jnp.where(jnp.abs(z) > limit, self.scale, 1))

    def draw(self, streams: Streams) -> Array:
        burn = 0 if self.process is None else BURN_IN
        z, time = self.pool.resample(self.values, streams, burn), self.pool.time.plus(burn)
        if self.smooth:
            z = self._smoothed(z, time, streams)
        if self.garch is not None and self.spread is not None:
            z = self.garch.cluster(z, self.spread, time)

        def keep_place(t: Array, drawn: Array) -> Array:
            row = jnp.maximum(t - burn, 0)
            own, observed = loops.row_of((self.in_place, self.weight), row)
            kept = signed(own, streams.fork(1), row) - jnp.clip(drawn, -self.limit, self.limit)
            if self._moves_whole_spikes:
                spike = drawn / loops.row_of(self.scale, row)[..., None] - drawn
                kept = jnp.where(jnp.abs(drawn) > self.limit, spike, kept)
            return drawn + jnp.where(t < burn, 0, observed) * kept

        def rescale(t: Array, e: Array) -> Array:
            return e * loops.row_of(self.scale, t)[..., None]

        if self.scale is None:
            return coloured(self.process, z, self.pool.time, streams)
        varies = jnp.any(self.scale != 1)
        e = coloured(self.process, time.update(varies, keep_place, z), self.pool.time, streams)
        return self.pool.time.update(varies, rescale, e)

    @property
    def _moves_whole_spikes(self) -> bool:
        """Whether a spike is resampled whole, at the size that it had, and not just its excess.

        The Bayes factor sees a jump in persistent noise, so the replicates must have such jumps.
        """
        return isinstance(self.process or self.errors, NoiseMixture)

    def _centred(self, z: Array) -> Array:
        mean = z.sum(axis=0, keepdims=True) / self.pool.count
        return (z - mean) * loops.widen(self.weight, z.ndim - 1)

    def _with_garch(self) -> "Innovations":
        z, tiny = self.values, jnp.finfo(self.values.dtype).tiny ** 0.5
        spread = jnp.sqrt(self.pool.mean_square(z, BURN_IN) + tiny)
        u = z / spread[BURN_IN:]
        garch, h = fit_garch(u, self.weight, self.pool.time)
        if self.volatility == "garch_besides_step":
            # Whether there is clustering is judged without the step; how much, under no change.
            steady = without_variance_step(u.T, loops.widen(self.weight, u.ndim - 1).T).T
            besides, h = fit_garch(steady, self.weight, self.pool.time)
            garch = jax.tree.map(lambda a: jnp.where(besides.alpha > 0, a, 0), garch)
        values = self._centred(z / jnp.sqrt(h))
        return replace(self, values=values, garch=garch, spread=spread[..., None])

    def _smoothed(self, z: Array, time: Timeline, streams: Streams) -> Array:
        """Add kernel noise of Silverman's bandwidth, then shrink back to the same variance."""
        count = self.pool.count
        spread = jnp.sqrt(jnp.sum(self.values**2, axis=0, keepdims=True) / count)[..., None]
        width = 0.9 * count**-0.2
        noise = width * spread * normal_like(self.values, time, streams)
        return (z + noise) / jnp.sqrt(1 + width**2)
