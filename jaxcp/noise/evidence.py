"""The marginal likelihood of a normal regression, and of one more change in it, under each noise.

With Z the whitened columns that a change adds, less their projection on the regression, C = Z'Z,
e the whitened residuals, S = e'e and N = Z'e, a prior variance g gives the Bayes factor

    det(I + gC)^(-d/2) det(I - S⁻¹ N'(C + I/g)⁻¹ N)^(-(n - p)/2)

for d responses and p columns with flat priors. The noises lie side by side on the last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import KalmanFilter
from jaxcp.kernels.errors.tails import tail_cross, tail_gram
from jaxcp.kernels.numerics import Timeline, log, loops
from jaxcp.kernels.numerics.linalg import eliminate, inverse_root, product_by_lane
from jaxcp.kernels.packed import PackedRows

# Under one normal prior, a change far larger than expected is partly explained as noise. Rare wider
# components keep it conjugate and give it Cauchy's tail: five times as wide is a fifth as likely.
WIDTHS = np.array([1.0, 5.0, 25.0])
LOG_SHARES = np.log([0.8, 0.16, 0.04])
_MOST_SUMMED = 8  # columns whose Gram matrix is quicker in a plain loop than by a library


def effect_variances(effect_size: Array, coefficients: int) -> Float[Array, " widths"]:
    """g for each width: the prior variance of each of the `coefficients` that change."""
    return (effect_size * jnp.asarray(WIDTHS, effect_size.dtype)) ** 2 / coefficients


class WhitenedFit(NamedTuple):
    """A regression under each noise.

    Attributes
    ----------
    white : (n, columns + d, lanes) array
        Its whitened columns and then its residuals, made orthonormal.
    log_marginal, log_squares : (lanes,) arrays
        The log marginal likelihood but for the priors' own constants, and ln det S.
    """

    white: Array
    log_marginal: Array
    log_squares: Array


def gram_by_lane(white: Float[Array, "n m lanes"], time: Timeline) -> Float[Array, "m m lanes"]:
    """The inner products of the columns."""
    if white.shape[1] > _MOST_SUMMED:
        return jnp.einsum("nil,njl->ijl", white, white, precision="highest")
    return time.sum(lambda t: loops.row_of(white, t)[:, None] * loops.row_of(white, t)[None])


def fit_whitened(
    kalman: KalmanFilter, white: Array, responses: int, freedom: Array, ridge: Array | float = 0.0
) -> WhitenedFit:
    """Regress the last `responses` of the `white` columns on the others.

    `ridge` has the precision of each column's prior, and `freedom` is n - p.
    """
    gram = jnp.moveaxis(gram_by_lane(white, kalman.spacing.time), -1, 0)
    unit = jnp.eye(white.shape[1], dtype=white.dtype)
    # A perfect fit leaves rounding error alone, of either sign.
    gram = gram * (1 + 16 * jnp.finfo(white.dtype).eps * unit)[None] + (unit * ridge)[None]
    inverse = inverse_root(gram + unit[None] * (gram == 0))[0]  # which passes over a blank column
    logs = -2 * jnp.log(jnp.sum(inverse * unit[None], axis=2))
    log_det, log_squares = logs[:, :-responses].sum(axis=1), logs[:, -responses:].sum(axis=1)
    log_marginal = responses * (kalman.log_scale.sum(axis=0) - log_det / 2)
    white = product_by_lane(white[:, None], inverse.T[None])[:, 0]
    return WhitenedFit(white, log_marginal - freedom / 2 * log_squares, log_squares)


def change_columns(rows: PackedRows) -> Float[Array, "n c"]:
    """What a change is made of: the effects, and for a hinge the level too."""
    if rows.anchor is None:
        return rows.effects
    return jnp.concatenate([rows.effects, rows.columns[:, :1]], axis=1)


def joined(rows: PackedRows, a: Float[Array, "n c r lanes"]) -> Float[Array, "n q r lanes"]:
    """Products of the `change_columns` from each split on, as those of the change itself."""
    if rows.anchor is None:
        return a
    return a[:, :-1] - rows.anchor[:, :, None, None] * a[:, -1:]


def change_gram(rows: PackedRows, kalman: KalmanFilter) -> Float[Array, "n q q lanes"]:
    """The inner products of the whitened columns that a change at each split adds."""
    return joined(rows, joined(rows, tail_gram(kalman, change_columns(rows))).swapaxes(1, 2))


def one_more_change(
    rows: PackedRows, kalman: KalmanFilter, gram: Array, fit: WhitenedFit, variances: Array, d: int
) -> tuple[Float[Array, "widths n lanes"], Float[Array, "widths n lanes"]]:
    """The log Bayes factor at each split times its width's prior, and the change in ln det S.

    `gram` is the `change_gram`, `variances` has g for each width, and there are `d` responses.
    """
    cross = joined(rows, tail_cross(kalman, change_columns(rows), fit.white))
    overlap, score = cross[:, :, :-d], cross[:, :, -d:]
    own = gram - product_by_lane(overlap, overlap.swapaxes(1, 2))
    return change_factors(rows, gram, own, score, variances)


def change_factors(
    rows: PackedRows, gram: Array, own: Array, score: Float[Array, "n q d lanes"], variances: Array
) -> tuple[Array, Array]:
    """`one_more_change` from its `own` matrix C, and its `score` N for residuals with S = I."""
    (_, q, d, _), dtype = score.shape, gram.dtype
    # The prior's precision must outweigh the rounding error of the recursions.
    rounding = 64 * jnp.finfo(dtype).eps * sum(gram[:, j, j] for j in range(q))
    ridge = jnp.maximum(1 / variances[:, None, None], rounding[None])
    diagonal = np.eye(q, dtype=dtype)[..., None, None, None] * ridge[None, None]
    own, score = (jnp.moveaxis(a, 0, 2)[:, :, None] for a in (own, score))
    own, log_det = own + diagonal, jnp.zeros_like(ridge)
    unexplained = jnp.eye(d, dtype=dtype)[..., None, None, None]
    for _ in range(q):  # Cholesky's steps
        inverse = 1 / jnp.maximum(own[0, 0], ridge)[None, None]
        unexplained = unexplained - score[0, :, None] * score[:1] * inverse
        below, log_det = own[1:, :1] * inverse, log_det - log(inverse[0, 0])
        own, score = own[1:, 1:] - below * own[:1, 1:], score[1:] - below * score[:1]
    slack = 4 * jnp.finfo(dtype).eps
    log_left = jnp.maximum(eliminate(unexplained, d)[1], d * jnp.log(slack))
    prior = jnp.asarray(LOG_SHARES, dtype) - d * q / 2 * jnp.log(variances)
    freedom = rows.count - rows.to_basis.shape[1]
    return prior[:, None, None] - (d * log_det + freedom * log_left) / 2, log_left
