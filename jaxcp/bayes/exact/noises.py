"""The exact evidence for one change under the default noise, which is a sum over its kinds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.bayes.exact.variance_change import VarianceChange
from jaxcp.kernels.errors.kalman import KalmanFilter
from jaxcp.kernels.errors.tails import tail_cross, tail_gram
from jaxcp.kernels.numerics import AnyArray, lagged, pytree, static, sums_from
from jaxcp.kernels.numerics.running import running_sum
from jaxcp.kernels.packed import PackedRows, PackedSeries, pack_series
from jaxcp.noise.evidence import WIDTHS
from jaxcp.noise.weighing import Change, ChangeOfMean, Marginals, Weighing, weigh_noises


@pytree
class NoisesEvidence:
    """One design under one prior. It has the methods of `Evidence`, which is for AR(1) errors."""

    rows: PackedRows
    effect_size: AnyArray
    variance: bool = static()

    def with_fixed_nodes(self) -> "NoisesEvidence":
        """This, whose number of noises is always compiled in."""
        return self

    def change(self, y: AnyArray) -> Change:
        """The change that the grid values y may have."""
        data = pack_series(self.rows, y, self.variance)
        if self.variance:
            return ChangeOfVariance(data, self.effect_size)
        return ChangeOfMean(data, self.effect_size * np.ones(len(WIDTHS), data.y.dtype))

    def log_weights(self, y: AnyArray) -> AnyArray:
        """ln(prior probability × Bayes factor against no change) at each grid split."""
        return self.by_split(weigh_noises(self.change(y)))

    def by_split(self, found: Weighing) -> AnyArray:
        """`log_weights`, once the noises are weighed."""
        xp, top = found.none.__array_namespace__(), found.none.max()
        return self.rows.unpack_splits(found.splits - top - xp.log(xp.exp(found.none - top).sum()))


@pytree
class ChangeOfVariance:
    """One change in the variance of the innovations, and of any terms that the design names."""

    data: PackedSeries
    effect_size: AnyArray

    def marginals(self, kalman: KalmanFilter, white: Array) -> Marginals:
        none, change = self._each_noise(kalman, VarianceChange.log_marginals)
        return Marginals(none, change, jnp.ones((2, len(none)), none.dtype))

    def ratio_moments(self, kalman: KalmanFilter) -> tuple[Array, Float[Array, "widths n lanes"]]:
        """The posterior mean and standard deviation of the variances' log ratio."""
        return self._each_noise(kalman, VarianceChange.ratio_moments)

    def _each_noise(self, kalman: KalmanFilter, find: Callable[..., Any]) -> tuple[Array, Array]:
        data, rows = self.data, self.data.rows
        (p, q), rounding = (a.shape[1] for a in (rows.to_shared, rows.to_effects)), data.rounding
        white = kalman(jnp.concatenate([rows.shared, data.residuals], axis=1)[..., None])
        terms = white[:, :, None] * white[:, None]
        terms = terms.at[:, -1, -1].add(rounding * (kalman.precision * kalman.row_scale) ** 2)
        before, after = lagged(running_sum(terms)), sums_from(terms)
        if q:
            cross = tail_cross(kalman, rows.effects, white)
            blocks = (after, cross.swapaxes(1, 2)), (cross, tail_gram(kalman, rows.effects))
            after = jnp.concatenate([jnp.concatenate(row, axis=2) for row in blocks], axis=1)
            before = jnp.pad(before, ((0, 0), (0, q), (0, q), (0, 0)))
        order = np.r_[:p, p + 1 : p + 1 + q, p]  # the response comes last
        grams = (jnp.transpose(a[:, order][:, :, order], (3, 1, 2, 0)) for a in (before, after))

        def of_noise(given: tuple[Array, ...]) -> tuple[Array, Array]:
            early, late, log_scale = *given[:2], jnp.full(len(white), given[2])
            return find(VarianceChange(early, late, log_scale, rows.count, self.effect_size, p))

        found = lax.map(of_noise, (*grams, kalman.log_scale.sum(axis=0)))
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), found)
