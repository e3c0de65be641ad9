"""How probable each noise is, with one change and with none."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import KalmanFilter, Noises
from jaxcp.kernels.numerics import AnyArray, Design, lagged, loops, pytree
from jaxcp.kernels.numerics.regression import make_regression, residuals_once
from jaxcp.kernels.packed import PackedSeries, pack_rows, pack_series
from jaxcp.noise.evidence import (
    WIDTHS,
    change_gram,
    effect_variances,
    fit_whitened,
    one_more_change,
)
from jaxcp.noise.kinds import KINDS, LANES, kind_of, noise_prior, with_fine_structure
from jaxcp.runtime import pad_design, pad_rows, program

_MOST_CELLS = 2**25  # numbers in one of the larger arrays; a limit on memory
_CHANGE_OVER_SPREAD = 8.0  # a judgement: about how far a change exceeds the residuals' spread


class Marginals(NamedTuple):
    """Log marginal likelihoods by noise: of no change, and of each width of the prior and split.

    `variance` has each noise's estimate of the variance, without a change and with the best one.
    """

    none: Float[Array, " lanes"]
    change: Float[Array, "widths n lanes"]
    variance: Float[Array, "2 lanes"]


class Change(Protocol):
    """A pytree that describes the change which a series may have."""

    @property
    def data(self) -> PackedSeries:
        """The series."""

    @property
    def effect_size(self) -> AnyArray:
        """The prior's."""

    def marginals(self, kalman: KalmanFilter, white: Array) -> Marginals:
        """Those under these noises, given the whitened basis and residuals."""


@pytree
class ChangeOfMean:
    """One change of the design's changing terms. `effect_size` has one for each prior width."""

    data: PackedSeries
    effect_size: AnyArray

    def marginals(self, kalman: KalmanFilter, white: Array) -> Marginals:
        rows, d = self.data.rows, self.data.residuals.shape[1]
        freedom, gram = rows.count - rows.to_basis.shape[1], change_gram(rows, kalman)
        fit = fit_whitened(kalman, white, d, freedom)
        variances = effect_variances(self.effect_size, gram.shape[1] * d)
        factors, log_left = one_more_change(rows, kalman, gram, fit, variances, d)
        least = jnp.where(rows.log_prior[:, None] > -jnp.inf, log_left[-1], 0).min(axis=0)
        variance = jnp.exp(jnp.stack([fit.log_squares, fit.log_squares + least]) / d) / freedom
        return Marginals(fit.log_marginal, factors + fit.log_marginal[None, None], variance)


class Weighing(NamedTuple):
    """The `noises`, and log probabilities of the data, up to a constant, that are joint with ...

    Attributes
    ----------
    none, change : (noises,) arrays
        Each noise, given no change and given one.
    splits : (n,) array
        Each packed split, given a change.
    variance : (2, noises) array
        As for `Marginals`, in units of the no-change residuals' own.
    """

    noises: Noises
    none: AnyArray
    change: AnyArray
    splits: AnyArray
    variance: AnyArray

    def probabilities(self, log_odds: Any = 0.0) -> AnyArray:
        """Each noise's posterior probability, at these prior log odds of a change."""
        xp = self.none.__array_namespace__()
        logs = xp.logaddexp(
            self.none - xp.maximum(log_odds, 0), self.change + xp.minimum(log_odds, 0)
        )
        weights = xp.exp(logs - logs.max())
        return weights / weights.sum()


def by_kind(probabilities: np.ndarray) -> np.ndarray:
    """The sum for each of `KINDS`."""
    return np.bincount(kind_of(len(probabilities)), probabilities, len(KINDS))


def lanes_for(cells: int) -> int:
    """How many noises to filter side by side, if each takes so many numbers."""
    return 2 ** int(np.log2(np.clip(_MOST_CELLS // cells, 1, LANES)))


def fitted_filter(data: PackedSeries, noises: Noises) -> tuple[KalmanFilter, Array, Array]:
    """With the residuals' fine structure: the filter, `over_noises`' `white`, and its log prior."""
    plain, d = noises.filter(data.rows.spacing), data.residuals.shape[1]
    errors = plain.prediction_errors(jnp.hstack([data.rows.basis, data.residuals])[..., None])
    kalman, of_fine = with_fine_structure(plain, errors[:, -d:])
    return kalman, kalman.without_fine(errors), of_fine


def over_noises(
    data: PackedSeries, visit: Callable[[Any, KalmanFilter, Array, Array], Any], state: Any
) -> Any:
    """Fold ``visit(state, kalman, white, log_prior)`` over the noises, a few at a time.

    `white` holds the whitened basis and residuals. Returns the last state, and whatever else
    `visit` returns, with the noises on the last axis.
    """
    rows, (n, d) = data.rows, data.residuals.shape
    lanes = lanes_for(n * (rows.to_basis.shape[1] + d) * (rows.to_effects.shape[1] + 4))
    chunks = jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, lanes), -2, 0), noise_prior(rows)
    )

    def step(state: Any, i: Array) -> Any:
        noises, log_weights = loops.row_of(chunks, i)
        kalman, white, of_fine = fitted_filter(data, noises)
        return visit(state, kalman, white, log_weights + of_fine)

    state, found = loops.whole(len(chunks.log_weights)).run(step, state)
    return state, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), found)


def joint_weights(table: Array, log_splits: Array, log_noises: Array) -> tuple[Array, Array]:
    """A `Marginals.change` times its priors: the log of its largest entry, and each over that."""
    possible = (log_splits > -jnp.inf)[None, :, None]
    logs = table + jnp.where(possible, log_splits[None, :, None], 0) + log_noises[None, None]
    top = lax.stop_gradient(jnp.where(possible, logs, jnp.finfo(logs.dtype).min).max())
    return top, jnp.where(possible, jnp.exp(jnp.where(possible, logs - top, 0)), 0)


def log_of(weights: Array) -> Array:
    """The logarithm of weights that may have underflowed, with a finite gradient."""
    return jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.9))


@program
def weigh_noises(change: Change) -> Weighing:
    """Sum the evidence over the noises."""
    log_prior = change.data.rows.log_prior

    def visit(splits: Array, kalman: KalmanFilter, white: Array, log_weights: Array) -> Any:
        none, table, variance = change.marginals(kalman, white)
        top, weights = joint_weights(table, log_prior, log_weights)
        weights = weights.sum(axis=0)
        splits = jnp.logaddexp(splits, top + log_of(weights.sum(axis=1)))
        by_noise = none + log_weights, top + log_of(weights.sum(axis=0))
        return splits, (kalman.noises, *by_noise, variance)

    lowest = jnp.full_like(log_prior, jnp.finfo(log_prior.dtype).min)
    splits, (noises, none, one, variance) = over_noises(change.data, visit, lowest)
    return Weighing(noises, none, one, jnp.where(log_prior > -jnp.inf, splits, -jnp.inf), variance)


def pack_residuals(design: Design, e: AnyArray) -> PackedSeries:
    """One series of weighted residuals, whose level or trend may have changed.

    Only terms that vary slowly can be mistaken for noise, so the others keep their first fit.
    """
    xp = design.observed.__array_namespace__()
    admissible = design.admissible.astype(design.columns.dtype)
    rows = pack_rows(design.slowly_varying(), admissible / xp.maximum(admissible.sum(), 1))
    y = e.astype(admissible.dtype) / xp.where(design.root > 0, design.root, 1)
    return pack_series(rows, y, False)


def change_of_any_size(design: Design, e: AnyArray) -> ChangeOfMean:
    """That of such a series, however large, and even if the series has no noise at all."""
    xp, dtype = design.observed.__array_namespace__(), design.columns.dtype
    size = xp.sqrt(e @ e / design.observed.sum(dtype=dtype)) + ~e.any()
    dither = np.finfo(dtype).eps ** 0.25 * np.random.default_rng(0).normal(size=len(e))
    data = pack_residuals(design, e + size * dither.astype(dtype))
    return ChangeOfMean(data, _any_size(data))


def weigh_residuals(design: Design, e: AnyArray) -> Weighing:
    """The noises of such a series, with or without a change."""
    return weigh_noises(change_of_any_size(design, e))


def _any_size(data: PackedSeries) -> AnyArray:
    """An effect size for each width of the prior, of which the widest reaches the series' own.

    A step far from every width would be taken for a random walk's jump. The noise is gauged by
    the median second difference, which neither a step nor a bend moves.
    """
    e, present = data.residuals[:, 0], data.rows.present
    xp, counted = e.__array_namespace__(), present & lagged(present, 2)
    rough = xp.sort(xp.where(counted, xp.abs(e - 2 * lagged(e) + lagged(e, 2)), xp.inf))
    reach = _CHANGE_OVER_SPREAD / (rough[counted.sum() // 2] + xp.finfo(e.dtype).eps)
    widest = xp.maximum(reach / float(WIDTHS[-1]), 2)
    return xp.where(np.array([False, False, True]), widest, np.array([1, 2, 2], e.dtype))


def weigh_response(design: Design, y: np.ndarray, column: int = 0) -> tuple[Weighing, float]:
    """Those of one column of y, on a design with no padding, and its residuals' mean square."""
    e = residuals_once(design, make_regression(design), y.reshape(len(y), -1)[:, column])
    return weigh_residuals(pad_design(design), pad_rows(e)), float(e @ e / design.observed.sum())
