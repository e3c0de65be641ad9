"""The noises that are weighed against each other, and their prior probabilities.

There are three kinds. Time is counted in steps of x, or median spacings if x is uneven.

- short: an AR(1), whose coefficient is uniform from -0.5 to 1.
- slow: white noise plus an AR(1) that takes four steps or more to decay.
- long: fractional Gaussian noise, as a sum of four AR(1) terms.

Each may have a fine structure, where the BIC calls for one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.errors.autoregression import partial_correlations, predictors
from jaxcp.kernels.errors.kalman import KalmanFilter, Noises
from jaxcp.kernels.numerics import AnyArray, loops
from jaxcp.kernels.packed import PackedRows

KINDS = ("short", "slow", "long")
# More weight on short memory finds more changes, real and false; see benchmarks/tuning.py.
_SHORT_PRIOR = 0.55
_LONG_OF_THE_REST = 0.6  # since long memory is near to weak slow components of any time scale
# The prior odds against each further lag of a fine structure. With even odds, a slow component
# under any fast noise would be as plausible as one under white noise, and could mimic any step.
_AGAINST_A_LAG = 8.0
_LEAST_PHI = -0.5  # below which the fine structure takes over
# A slow component's shares of the variance, evenly spaced in log odds, and how many time scales are
# tried. Those run from a few steps to a few times √n. The slower or weaker is left to long memory.
_SHARES, _TIME_SCALES, _FASTEST, _SLOWEST = np.array([0.3, 0.5, 0.7, 0.85, 0.93]), 5, 4.0, 2.5
_HURST = np.linspace(0.58, 0.94, 7)
# Limits on work: the terms of a sum, the lags of a fine structure, and those that it is judged on.
_TERMS, _FINE_ORDER, _LAGS = 4, 3, 16
# The number of noises of short memory, and that of the others, are multiples of this.
LANES = 16


class NoisePrior(NamedTuple):
    """Noises, and the log prior probability of each."""

    noises: Noises
    log_weights: AnyArray


def kind_of(count: int) -> np.ndarray:
    """For each of the prior's `count` noises, its place in `KINDS`."""
    slow, long = len(_SHARES) * _TIME_SCALES, len(_HURST)
    return np.repeat(range(len(KINDS)), [count - slow - long, slow, long])


def noise_prior(rows: PackedRows) -> NoisePrior:
    """The noises for a series on these rows, with no fine structure yet."""
    xp, dtype = rows.present.__array_namespace__(), rows.columns.dtype
    span = xp.maximum(xp.where(rows.present, rows.elapsed, 0).sum(), 2 * _FASTEST)
    # A longer series resolves φ more finely.
    count = LANES * int(np.clip((len(rows.present) - 1).bit_length() // 2 - 2, 2, 6))
    phi, weights = _short(span, count)
    if rows.uneven:  # where a negative correlation has no meaning
        phi = xp.maximum(phi, 0)
    kinds = (phi[None], xp.ones((1, count))), _slow(span, rows.count), _long(span)
    phi, share = (
        xp.hstack([xp.pad(a, ((0, _TERMS - len(a)), (0, 0))) for a in part]).astype(dtype)
        for part in zip(*kinds, strict=True)
    )
    kind = kind_of(phi.shape[1])
    within = xp.concatenate([weights / weights.sum(), 1 / np.bincount(kind)[kind[count:]]])
    plain = xp.zeros((_FINE_ORDER, len(kind)), dtype), xp.ones(len(kind), dtype)
    others = (1 - _SHORT_PRIOR) * np.array([1 - _LONG_OF_THE_REST, _LONG_OF_THE_REST])
    log_weights = xp.log(within * np.r_[_SHORT_PRIOR, others][kind]).astype(dtype)
    return NoisePrior(Noises(phi, share, *plain), log_weights)


def _short(span: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """φ, and the prior weight of each, up to a time scale as long as the record.

    They include 0, and are even in artanh φ, which is half the log of the long-run variance ratio.
    """
    xp, low = span.__array_namespace__(), math.atanh(_LEAST_PHI)
    step = (xp.log(2 * span) / 2 - low) / (count - 1)
    phi = xp.tanh((np.arange(count) + xp.round(low / step)) * step)
    return phi, 1 - phi**2


def _slow(span: AnyArray, observations: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = span.__array_namespace__()
    slowest = xp.maximum(_SLOWEST * span / xp.sqrt(observations), _FASTEST)
    scales = _FASTEST * (slowest / _FASTEST) ** np.linspace(0, 1, _TIME_SCALES)
    return xp.exp(-1 / scales).repeat(len(_SHARES))[None], np.tile(_SHARES, (1, _TIME_SCALES))


def _long(span: AnyArray) -> tuple[AnyArray, AnyArray]:
    """At long lags τ the autocorrelation is H (2H - 1) τ^-b, with b = 2 - 2H.

    That is a mixture of exp(-rτ) in which the rates below r have the share H (2H - 1) r^b / b!.
    Each term stands for one band of rates, from a half step down to what the record cannot show.
    """
    xp, power = span.__array_namespace__(), 2 - 2 * _HURST[None]
    edges = 2 * (4 * span) ** -np.linspace(0, 1, _TERMS + 1)[:, None]
    height = _HURST[None] * (2 * _HURST[None] - 1) / np.vectorize(math.gamma)(1 + power)
    below = xp.pad(height * edges[:-1] ** power, ((0, 1), (0, 0)))
    phi = xp.exp(-xp.sqrt(edges[:-1] * edges[1:]))
    return xp.broadcast_to(phi, (_TERMS, len(_HURST))), below[:-1] - below[1:]


def with_fine_structure(
    plain: KalmanFilter, errors: Float[Array, "n d lanes"]
) -> tuple[KalmanFilter, Float[Array, " lanes"]]:
    """The filter with the fine structure of these prediction `errors`, and that one's log prior.

    Its order is the BIC's, whose penalty stands for integrating the coefficients out. It may not
    be more persistent than the noise that it refines, since another noise has that role.
    """
    count, responses = plain.spacing.weight.sum(), errors.shape[1]
    rho, pairs = _short_range_correlations(plain, errors)
    kappa, order = partial_correlations(rho), jnp.arange(1, _FINE_ORDER + 1, dtype=rho.dtype)
    penalty = jnp.log(count * _AGAINST_A_LAG**2)
    bic = (order * penalty)[:, None] + jnp.cumsum(
        responses * pairs[:, None] * jnp.log1p(-(kappa**2)), axis=0
    )
    ratio = jnp.cumprod((1 + kappa) / (1 - kappa), axis=0)
    phi, share = plain.noises.phi, plain.noises.share
    allowed = ratio <= 1 + jnp.sum(2 * share * phi / (1 - phi), axis=0, keepdims=True)
    bic = jnp.pad(jnp.where(allowed & (order**3 <= count)[:, None], bic, jnp.inf), ((1, 0), (0, 0)))
    chosen = bic.argmin(axis=0).astype(rho.dtype)
    fine = predictors(jnp.where(order[:, None] <= chosen[None], kappa, 0))[-1]
    return replace(plain, noises=plain.noises.with_fine(fine)), -chosen * penalty / 2


def _short_range_correlations(plain: KalmanFilter, errors: Array) -> tuple[Array, Array]:
    """The autocorrelations at the first lags, and the pairs behind them, from the variogram.

    Its level at somewhat longer lags stands for the variance, so that steps and trends hardly
    count, as in Hall and Van Keilegom's estimator.
    """
    rows, lag = plain.spacing, np.arange(_LAGS, 0, -1)[None]
    padded = jnp.pad(errors, ((_LAGS, 0), (0, 0), (0, 0)))
    reach = jnp.where(lag <= _FINE_ORDER, rows.run[:, None], jnp.arange(len(errors))[:, None])
    paired = rows.weight[:, None] * (lag <= reach)

    def squares(t: Array) -> Array:
        window = lax.dynamic_slice_in_dim(padded, t, _LAGS, allow_negative_indices=False)
        return (
            loops.row_of(paired, t)[:, None, None] * (window - loops.row_of(errors, t)[None]) ** 2
        )

    sums, pairs = rows.time.sum(squares).sum(axis=1)[::-1], paired.sum(axis=0)[::-1]
    near, tiny = pairs[:_FINE_ORDER], jnp.finfo(errors.dtype).tiny ** 0.25
    far = (sums[_FINE_ORDER:].sum(axis=0, keepdims=True) + tiny) / (
        pairs[_FINE_ORDER:].sum() + tiny
    )
    rho = 1 - sums[:_FINE_ORDER] / (jnp.maximum(near, 1)[:, None] * far)
    return jnp.where(near[:, None] > 0, rho, 0), near
