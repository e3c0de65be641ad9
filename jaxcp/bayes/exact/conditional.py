"""The evidence of a partition, and of one more change in it, with the noise summed out.

Each change has the prior of a single one, with a width of its own.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.grid import request_nodes
from jaxcp.bayes.request import Request
from jaxcp.kernels.errors.kalman import KalmanFilter
from jaxcp.kernels.numerics import AnyArray, log, pytree
from jaxcp.kernels.packed import PackedSeries, insertion_of
from jaxcp.kernels.search.insertion import UNUSED, Fit, Insertion
from jaxcp.noise.evidence import (
    LOG_SHARES,
    WhitenedFit,
    change_gram,
    effect_variances,
    fit_whitened,
    one_more_change,
)
from jaxcp.noise.weighing import joint_weights, log_of, over_noises
from jaxcp.runtime import program


@pytree
class CoupledModel:
    """The data, and the `errors` that are summed over, with their log prior probabilities.

    Here those are values of an AR(1) coefficient.
    """

    data: PackedSeries
    min_size: AnyArray
    effect_size: AnyArray
    errors: Any
    log_weights: AnyArray

    @property
    def series(self) -> Insertion:
        """The no-change residuals, which have the same evidence as y."""
        return insertion_of(self.data.rows, self.data.residuals, self.min_size)

    @property
    def variances(self) -> Float[Array, " widths"]:
        """The prior variance of a change's coefficients."""
        return effect_variances(self.effect_size, self.data.rows.to_effects.shape[1])

    @property
    def freedom(self) -> Array:
        """The observations, less the coefficients with flat priors."""
        return self.data.rows.count - self.data.rows.to_basis.shape[1]

    def fit(self, splits: Array, widths: Array, errors: Any) -> tuple[Fit, Array]:
        """A partition's fit under one of the errors, and its log evidence but for the squares."""
        rows, variances = self.data.rows, self.variances[widths]
        whitener = rows.whitener(errors)
        fit = self.series.fit(splits, 1 / variances, whitener)
        log_det = fit.log_det + rows.to_effects.shape[1] * jnp.log(variances).sum()
        return fit, whitener.log_scale.sum() - log_det / 2

    def log_joint(self, splits: Array, widths: Array) -> Float[Array, " errors"]:
        """The log probability of the data and each of the errors, given a partition."""
        fits, rest = lax.map(partial(self.fit, splits, widths), self.errors)
        return rest - self.freedom / 2 * jnp.log(fits.squares) + self.log_weights

    def whitened(self, columns: Float[Array, "n c"]) -> tuple[Float[Array, "n c errors"], Array]:
        """The columns' innovations under each of the errors, and its log Jacobian."""

        def under(errors: Array) -> tuple[Array, Array]:
            whitener = self.data.rows.whitener(errors)
            return whitener(columns), whitener.log_scale.sum()

        return jax.vmap(under, out_axes=-1)(self.errors)

    def chosen(self, index: Array) -> Any:
        """One of the errors."""
        return self.errors[index]

    def one_more(self, splits: Array, widths: Array) -> tuple[Array, Float[Array, "widths n"]]:
        """The log density of a partition, and with one more change of each width and split."""
        rows, (given, table) = self.data.rows, self._summed(splits, widths)
        used = splits < UNUSED
        each = rows.log_prior[jnp.where(used, splits, 0)] + jnp.asarray(LOG_SHARES)[widths]
        prior = jnp.where(used, each, 0).sum()
        table += prior + rows.log_prior[None]
        return given + prior, jnp.where(self.series.allowed(splits)[None], table, -jnp.inf)

    def _summed(self, splits: Array, widths: Array) -> tuple[Array, Float[Array, "widths n"]]:
        """`one_more` without the prior of any split, or of the other changes' widths."""
        rows, variances = self.data.rows, self.variances

        def at(node: tuple[Array, Array]) -> tuple[Array, Array]:
            fit, rest = self.fit(splits, widths, node[0])
            squares, log_det = self.series.left(fit, 1 / variances, rows.whitener(node[0]))
            given = rest + node[1] - self.freedom / 2 * jnp.log(fit.squares)
            return given, rest + node[1] - (log_det + self.freedom * log(squares)) / 2

        given, table = (logsumexp(a, axis=0) for a in lax.map(at, (self.errors, self.log_weights)))
        own = LOG_SHARES - rows.to_effects.shape[1] / 2 * jnp.log(variances)
        return given, table + own[:, None]

    def _over_errors(self, splits: Array, given: Array, factors: Array) -> tuple[Array, Array]:
        """`_summed`, from `log_joint` and one more change's log Bayes factors under each error."""
        allowed = jnp.where(self.series.allowed(splits), 0, -jnp.inf)
        top, weights = joint_weights(factors, allowed, given)
        return logsumexp(given), top + log_of(weights.sum(axis=2))


@pytree
class CoupledNoises(CoupledModel):
    """The same under the default noise. `errors` is its filter, and `gram` the `change_gram`."""

    errors: KalmanFilter
    gram: AnyArray

    def log_joint(self, splits: Array, widths: Array) -> Array:
        return self._under_each(splits, widths)[1]

    def whitened(self, columns: Array) -> tuple[Array, Array]:
        return self.errors(columns[..., None]), self.errors.log_scale.sum(axis=0)

    def chosen(self, index: Array) -> Any:
        return self.errors.noises.take(index[None])

    def _under_each(self, splits: Array, widths: Array) -> tuple[WhitenedFit, Array]:
        (p, q), variances = self.data.rows.to_effects.shape, self.variances[widths]
        white = self.errors(self.series.columns(splits)[..., None])
        ridge = jnp.pad(jnp.repeat(1 / variances, q), (p, 1))
        fit = fit_whitened(self.errors, white, 1, self.freedom, ridge)
        return fit, fit.log_marginal - q / 2 * jnp.log(variances).sum() + self.log_weights

    def _summed(self, splits: Array, widths: Array) -> tuple[Array, Array]:
        rows, (fit, given) = self.data.rows, self._under_each(splits, widths)
        factors = one_more_change(rows, self.errors, self.gram, fit, self.variances, 1)[0]
        return self._over_errors(splits, given, factors)


def make_coupled_model(request: Request) -> CoupledModel:
    """The model of a request."""
    given = (
        request.packed(),
        np.int64(request.prepared.min_size),
        np.float64(request.prior.effect_size),
    )
    if not request.weighs_noises:
        return CoupledModel(*given, *request_nodes(request))
    noises, *filtered, log_weights, gram = _filtered(given[0])
    kalman = KalmanFilter(noises, given[0].rows.spacing, *filtered)
    return CoupledNoises(*given, kalman, log_weights, gram)


@program
def _filtered(data: PackedSeries) -> Any:
    """All that does not depend on the partition."""

    def visit(_: None, kalman: KalmanFilter, white: Array, log_weights: Array) -> Any:
        arrays = kalman.noises, kalman.carry, kalman.gain, kalman.precision
        return None, (*arrays, log_weights, change_gram(data.rows, kalman))

    return over_noises(data, visit, None)[1]


@program
def errors_given(model: CoupledModel, splits: Array, widths: Array) -> Float[Array, "draws errors"]:
    """The posterior probability of each of the errors, given each of these partitions."""
    return jax.nn.softmax(lax.map(lambda given: model.log_joint(*given), (splits, widths)), axis=1)
