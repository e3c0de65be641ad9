"""The deviance of a partition's fit under the default noise.

It is -2 ln of the restricted likelihood, summed over the noises. The fitted changes are rescaled as
one under each noise, and are either abrupt, or steps in the mean of the innovations. The latter
set in as slowly as the noise decays.

The BIC charges ln n for a coefficient. For a level or slope that becomes ln(1 + n'), where n' is
the number of independent observations that would tell as much of it. So a change gains nothing by
hiding persistence.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import Noises
from jaxcp.kernels.numerics import AnyArray, loops
from jaxcp.kernels.numerics.linalg import eliminate, inverse_root
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.kinds import noise_prior
from jaxcp.noise.weighing import fitted_filter, lanes_for
from jaxcp.runtime import devices, program

_LOG_FORMS = np.log([0.9, 0.1])  # a judgement: the prior probability of abrupt and gradual changes
_FLOOR = 1e-12  # of a sum of squares beside that with no change, below which it is rounding error
# Most noises have one term. Past so many rows, a filter for just that repays its compiling.
_WORTH_TRIMMING = 2048


class FittedNoises(NamedTuple):
    """The noises with their fine structure, and each one's log prior weight and log Jacobian."""

    noises: Noises
    log_weights: AnyArray
    log_jacobian: AnyArray

    def take(self, lanes: np.ndarray) -> "FittedNoises":
        """Some of them."""
        return jax.tree.map(lambda a: a[..., lanes], self)


class Judged(NamedTuple):
    """By fit: its `deviance`; and the `best` noise, its `form`, and the `ratio` n / n' there."""

    deviance: np.ndarray
    best: FittedNoises
    form: np.ndarray
    ratio: np.ndarray


def noises_of(data: PackedSeries) -> FittedNoises:
    """Those of the residuals with no change, which serve every fit."""
    noises, log_weights = noise_prior(data.rows)
    plain = FittedNoises(noises, log_weights, 0 * log_weights)
    fine, scale, *rest = _by_groups(partial(_fit_group, data), plain, len(data.y))
    return FittedNoises(replace(noises, fine=fine, scale=scale), *rest)


@program
def _fit_group(data: PackedSeries, plain: FittedNoises) -> tuple[Array, ...]:
    kalman, _, of_fine = fitted_filter(data, plain.noises)
    weights = plain.log_weights + of_fine, kalman.log_scale.sum(axis=0)
    return kalman.noises.fine, kalman.noises.scale, *weights


def _by_groups(find: Callable[[FittedNoises], Any], fitted: FittedNoises, rows: int) -> Any:
    """What is found for a few noises at a time, on every core, joined along the last axis."""

    def of_group(lanes: np.ndarray) -> Any:
        group = fitted.take(lanes)
        noises = group.noises
        if rows > _WORTH_TRIMMING and not noises.share[1:].any():
            noises = replace(noises, phi=noises.phi[:1], share=noises.share[:1])
        return find(group._replace(noises=noises))

    groups = list(np.arange(len(fitted.log_weights)).reshape(-1, lanes_for(rows)))
    return jax.tree.map(lambda *a: np.concatenate(a, -1), *devices.on_workers(of_group, groups))


def judge_fits(
    data: PackedSeries, fitted: FittedNoises, changes: np.ndarray, slow: np.ndarray, hidden: Any
) -> Judged:
    """Fits that each add a column of `changes` to the no-change fit of `data`.

    Each has so many `slow` coefficients. `hidden` is a variance that the values do not show.
    """
    found = _by_groups(partial(_deviances, data, changes, slow, hidden), fitted, len(changes))
    deviances, information = found.reshape(2, len(slow), -1)
    best = deviances.argmin(axis=1)
    form, lane = np.divmod(best, len(fitted.log_weights))
    ratio = 1 / (information[np.arange(len(slow)), best] + np.finfo(float).tiny ** 0.5)
    return Judged(-2 * np.logaddexp.reduce(deviances / -2, axis=1), fitted.take(lane), form, ratio)


@program
def _deviances(
    data: PackedSeries, changes: Array, slow: Array, hidden: Array, fitted: FittedNoises
) -> Float[Array, "2 fits forms lanes"]:
    """The deviance of each fit in each form and noise, and the information n' / n."""
    rows, p = data.rows, data.rows.to_basis.shape[1]
    tiny, shared = jnp.finfo(changes.dtype).tiny ** 0.5, _shared_columns(data)

    def products(t: Array, white: Array) -> tuple[Array, ...]:
        gradual = loops.row_of(changes, t)[None, :, None] * white[: p + 1, None]
        return white[: p + 1, None] * white[None], gradual, white[p + 1 :] ** 2

    columns = jnp.concatenate([shared, changes], axis=1)
    gram, gradual, abrupt = fitted.noises.sum_whitened(columns, rows.spacing, products)
    lengths = jnp.sum(changes**2, axis=0)[:, None]
    cross = jnp.stack([gram[:, p + 1 :], gradual], axis=2)
    own = jnp.stack([abrupt, lengths + 0 * abrupt], axis=1)
    gram = jnp.broadcast_to(gram[:, : p + 1, None, None], (p + 1, *cross.shape))
    last = jnp.concatenate([cross, own[None]])[None]
    left, log_det = eliminate(jnp.vstack([jnp.hstack([gram, cross[:, None]]), last]), p)
    (total, score), own = left[0], left[1, 1]
    squares = jnp.maximum(total - score**2 / (own + tiny), _FLOOR * total)
    # Innovations are in the units of y once their Jacobian is 1.
    log_jacobian = fitted.log_jacobian[None, None] / rows.count
    variance = squares * jnp.exp(-2 * log_jacobian) / rows.count + hidden
    information = jnp.stack([own[:, 0] / (lengths + tiny), gram[0, 0, :, 1] / rows.count], axis=1)
    prior = fitted.log_weights[None, None] + _LOG_FORMS[None, :, None]
    deviances = log_det - 2 * (prior + log_jacobian * p) + (rows.count - p) * jnp.log(variance)
    deviances += slow[:, None, None] * jnp.log(1 / rows.count + information)
    return jnp.stack([deviances, information])


def innovations(data: PackedSeries, changes: Float[Array, "n fits"], judged: Judged) -> Array:
    """Those of each fit's residuals, under its best noise and form."""
    rows, p, shared = data.rows, data.rows.to_basis.shape[1], _shared_columns(data)
    shared = jnp.broadcast_to(shared[..., None], (*shared.shape, changes.shape[1]))
    white = judged.best.noises.filter(rows.spacing)(jnp.hstack([shared, changes[:, None]]))
    change = jnp.where(judged.form[None] > 0, changes, white[:, -1])
    e = jax.vmap(_residuals, -1, -1)(jnp.hstack([white[:, :p], change[:, None]]), white[:, p])
    return e * jnp.exp(-judged.best.log_jacobian / rows.count)[None]


def _shared_columns(data: PackedSeries) -> Float[Array, "n p+1"]:
    return jnp.concatenate([data.rows.basis, data.root[0, 0] * data.residuals], axis=1)


def _residuals(regressors: Float[Array, "n c"], y: Float[Array, " n"]) -> Float[Array, " n"]:
    gram = regressors.T @ regressors
    inverse = inverse_root(gram + _FLOOR**2 * jnp.eye(len(gram)))[0]
    return y - regressors @ (inverse.T @ (inverse @ (y @ regressors)))
