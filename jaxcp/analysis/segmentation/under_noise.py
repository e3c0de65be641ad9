"""The deviance of a partition's fit under the default noise.

It is -2 ln of the restricted likelihood, summed over the noises. The fitted changes are rescaled as
one under each noise, and are either abrupt, or steps in the mean of the innovations. The latter
set in as slowly as the noise decays.

The BIC charges ln n for a coefficient. For a level or slope that becomes ln(1 + n'), where n' is
the number of independent observations that would tell as much of it. So a change gains nothing by
hiding persistence.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import KalmanFilter
from jaxcp.kernels.numerics import Timeline, loops
from jaxcp.kernels.numerics.linalg import eliminate, inverse_root
from jaxcp.kernels.packed import PackedSeries
from jaxcp.noise.evidence import gram_by_lane
from jaxcp.noise.weighing import over_noises

_LOG_FORMS = np.log([0.9, 0.1])  # a judgement: the prior probability of abrupt and gradual changes
_FLOOR = 1e-12  # of a sum of squares beside that with no change, below which it is rounding error


class Judged(NamedTuple):
    """By fit: its `deviance`, and the least of those that were summed.

    The rest are under that best noise and form: the `ratio` n / n', and the `innovations`.
    """

    deviance: Float[Array, " fits"]
    least: Float[Array, " fits"]
    ratio: Float[Array, " fits"]
    innovations: Float[Array, "fits n"]


def judge_fits(
    data: PackedSeries, changes: Float[Array, "fits n"], slow: Array, hidden: Array, count: Array
) -> Judged:
    """The first `count` fits, each of which adds its `changes` to the no-change fit of `data`.

    Each has so many `slow` coefficients. `hidden` is a variance that the values do not show.
    """
    rows, p, unit = data.rows, data.rows.to_basis.shape[1], data.root[0, 0]
    tiny = jnp.finfo(changes.dtype).tiny ** 0.5

    def visit(so_far: Judged, kalman: KalmanFilter, white: Array, log_weights: Array) -> Any:
        # Innovations are in the units of y once their Jacobian is 1.
        log_jacobian = kalman.log_scale.sum(axis=0)
        to_units = jnp.exp(-log_jacobian / rows.count)
        constant = (
            -2 * (log_weights + log_jacobian * p / rows.count)[None] - 2 * _LOG_FORMS[:, None]
        )

        def judge(_: None, i: Array) -> tuple[None, Judged]:
            change, before, coefficients = loops.row_of((changes, so_far, slow), i)
            abrupt = kalman(change[:, None, None])
            gradual = jnp.broadcast_to(change[:, None, None], abrupt.shape)
            columns = jnp.concatenate([white[:, :p], abrupt, gradual, unit * white[:, p:]], axis=1)
            gram = gram_by_lane(columns, rows.time)
            left, log_det = eliminate(gram, p)
            own, score, total = jnp.stack([left[0, 0], left[1, 1]]), left[:2, 2], left[2:, 2]
            squares = jnp.maximum(total - score**2 / (own + tiny), _FLOOR * total)
            variance = squares * to_units[None] ** 2 / rows.count + hidden
            information = jnp.stack([own[0] / (change @ change + tiny), gram[0, 0] / rows.count])
            deviances = constant + log_det[None] + (rows.count - p) * jnp.log(variance)
            deviances += coefficients * jnp.log(1 / rows.count + information)
            form, lane = jnp.divmod(deviances.argmin(), len(log_weights))
            innovations = _residuals(columns[..., lane], p, form) * to_units[lane]
            latest = deviances[form, lane], 1 / (information[form, lane] + tiny), innovations
            pairs = zip(latest, before[1:], strict=True)
            best = (jnp.where(latest[0] < before.least, *pair) for pair in pairs)
            return None, Judged(-2 * logsumexp(jnp.append(deviances, before.deviance) / -2), *best)

        return Timeline(count, len(changes)).scan(judge, None), None

    none = jnp.full(len(changes), jnp.inf)
    return over_noises(data, visit, Judged(none, none, none, changes))[0]


def _residuals(columns: Float[Array, "n c"], p: int, form: Array) -> Float[Array, " n"]:
    """The last column less its fit by the first p, and by one of the two `form`s between them."""
    regressors = jnp.column_stack([columns[:, :p], jnp.where(form, columns[:, -2], columns[:, p])])
    gram = regressors.T @ regressors
    inverse = inverse_root(gram + _FLOOR**2 * jnp.eye(p + 1))[0]
    return columns[:, -1] - regressors @ (inverse.T @ (inverse @ (columns[:, -1] @ regressors)))
