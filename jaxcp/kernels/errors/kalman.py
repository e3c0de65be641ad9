"""Noise that is a sum of AR(1) terms and white noise, and its Kalman filter.

Such a sum can have a slow component or, nearly, long memory. Its filter takes O(n), and is exact
across gaps and uneven spacing. The filter's standardised prediction errors may in turn follow a
short autoregression, the `fine` structure, which makes a series smooth or cyclic from row to row.

Many noises lie side by side on the last axis ("lanes").
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Timeline, lagged, log, pytree
from jaxcp.kernels.numerics.loops import by_platform, either, row_of, weighted_sum, zeros_for
from jaxcp.kernels.numerics.recursions import autoregress, first_order, state_space

T = TypeVar("T")

# Frequencies that stand for each term's spectrum. The fine structure varies little between them.
_QUANTILES = np.exp(1j * np.pi * (np.arange(64) + 0.5) / 64)


@pytree
class Spacing:
    """When each row was observed.

    Attributes
    ----------
    weight : (n,) array
        1 where observed, else 0.
    elapsed : (n,) array or None
        The time since the row before; None if that is always 1.
    run : (n,) int array
        How many observations lead up to each row without a gap.
    nearness : (n,) array
        One over the steps since the observation before: 1 after no gap, and 0 for the first.
    """

    weight: AnyArray
    elapsed: AnyArray
    run: AnyArray
    nearness: AnyArray
    time: Timeline


def make_spacing(observed: AnyArray, row: AnyArray, elapsed: AnyArray, time: Timeline) -> Spacing:
    """`row` has each row's place on the grid, and `observed` is 1 or 0."""
    xp, index = observed.__array_namespace__(), np.arange(len(row), dtype=np.int32)
    running_max: Any = np.maximum.accumulate if xp is np else lax.cummax
    latest = lagged(running_max(xp.where(observed > 0, row + 1, 0)))
    gap = xp.where(latest > 0, row + 1 - latest, 0)
    steps = xp.maximum(gap.astype(observed.dtype), 1 if elapsed is None else xp.maximum(elapsed, 1))
    run = index - running_max(xp.where(gap == 1, 0, index))
    return Spacing(observed, elapsed, run, xp.where(gap > 0, 1 / steps, 0), time)


@pytree
class Noises:
    """A stationary noise of unit variance in each lane.

    Attributes
    ----------
    phi, share : (terms, lanes) arrays
        Each AR(1) term's correlation over a unit of time, and its share of the variance before
        any fine structure. The rest is white.
    fine : (order, lanes) array
        The coefficients of the prediction errors' autoregression, which restarts after a gap.
    scale : (lanes,) array
        The standard deviation that the noise would have if that had innovations of variance 1.
        After a gap of g steps an innovation is larger by `scale` to the power 1 - 1/g, since the
        fine structure has built up unseen. That is exact for a long gap.
    """

    phi: AnyArray
    share: AnyArray
    fine: AnyArray
    scale: AnyArray

    def take(self, lanes: AnyArray) -> "Noises":
        """The noises in these `lanes`."""
        return jax.tree.map(lambda a: a[..., lanes], self)

    def with_fine(self, fine: Array) -> "Noises":
        """These noises with a fine structure."""
        return Noises(self.phi, self.share, fine, jnp.sqrt(self._covariance(fine, 0)))

    def lag_one(self) -> Float[Array, " lanes"]:
        """The autocorrelation over a unit of time."""
        return self._covariance(self.fine, 1) / self.scale**2

    def spectrum(self, frequency: AnyArray) -> AnyArray:
        """The spectral density, (frequencies, lanes), at radians per unit of time; 1 if white."""
        xp, phi = self.phi.__array_namespace__(), self.phi[None]
        turn = xp.exp(1j * frequency)[:, None]
        terms = self.share[None] * ((1 - phi**2) / abs(1 - phi * turn[..., None]) ** 2 - 1)
        return (1 + terms.sum(axis=1)) * _power_gain(self.fine, turn) / self.scale[None] ** 2

    def _covariance(self, fine: Array, lag: int) -> Array:
        """The integral of the unscaled spectrum times cos(`lag` ω), at each term's quantiles."""
        phi = jnp.pad(self.phi, ((0, 1), (0, 0)))[None]
        share = jnp.concatenate([self.share, 1 - self.share.sum(axis=0, keepdims=True)])
        even = jnp.asarray(_QUANTILES, jnp.result_type(phi, 1j))[:, None, None]
        turn = (even + phi) / (1 + phi * even)
        return jnp.sum(share * jnp.mean(_power_gain(fine, turn) * (turn**lag).real, axis=0), axis=0)

    def filter(self, spacing: Spacing) -> "KalmanFilter":
        """The filter for these rows, which does not depend on their values."""

        def step(explained: Array, t: Array) -> tuple[Array, tuple[Array, ...]]:
            explained, carry, gain, sd = self._predict(explained, spacing, t)
            return explained, (carry, gain, row_of(spacing.weight, t) / sd)

        rows = spacing.time.run(step, self._nothing_known(), small_parts=True)[1]
        return KalmanFilter(self, spacing, *rows)

    def carried(self, spacing: Spacing, t: Array) -> Float[Array, "terms lanes"]:
        """Each term's correlation with the row before row t."""
        if spacing.elapsed is None:
            return self.phi
        elapsed = row_of(spacing.elapsed, t)
        return either(elapsed == 1, lambda: self.phi, lambda: _power(self.phi, elapsed))

    def colour(self, z: Float[Array, "n lanes"], spacing: Spacing, spread: Any = 1.0) -> Array:
        """The series whose innovations are z times `spread`: the inverse of whitening."""
        usual, log_scale = spread / self.scale, log(self.scale)

        def step(carried: Any, t: Array) -> tuple[Any, Array]:
            explained, state, past = carried
            explained, carry, gain, sd = self._predict(explained, spacing, t)
            run, near = row_of((spacing.run, spacing.nearness), t)
            size = either(near == 1, lambda: usual, lambda: spread * jnp.exp(-near * log_scale))
            error = row_of(z, t) * size
            for lag, earlier in enumerate(past):
                error += jnp.where(run > lag, self.fine[lag] * earlier, 0)
            value = weighted_sum(carry, state) + sd * error
            return (explained, carry * state + gain * error[None], [error, *past][:-1]), value

        past = [jnp.zeros_like(self.scale)] * len(self.fine)
        return spacing.time.scan(step, (self._nothing_known(), jnp.zeros_like(self.phi), past))

    def sum_whitened(
        self, values: Float[Array, "n c"], spacing: Spacing, term: Callable[[Array, Array], T]
    ) -> T:
        """The sum over rows of ``term(t, innovations)``, in one pass that stores no filter."""
        log_scale, shape = log(self.scale), (values.shape[1], len(self.scale))

        def step(carried: Any, t: Array) -> tuple[Any, None]:
            explained, state, past, total = carried
            explained, carry, gain, sd = self._predict(explained, spacing, t)
            weight, run, near = row_of((spacing.weight, spacing.run, spacing.nearness), t)
            predicted = weighted_sum(carry[:, None], state)
            white = error = (row_of(values, t)[:, None] - predicted) * (weight / sd)[None]
            for lag, earlier in enumerate(past):
                white -= jnp.where(run > lag, weight * self.fine[lag], 0)[None] * earlier
            white *= either(near == 1, lambda: self.scale, lambda: jnp.exp(near * log_scale))[None]
            total = jax.tree.map(jnp.add, total, term(t, lax.optimization_barrier(white)))
            state = carry[:, None] * state + gain[:, None] * error[None]
            return (explained, state, [error, *past][:-1], total), None

        zero = jnp.zeros(shape, values.dtype)
        start = self._nothing_known(), jnp.stack([zero] * len(self.phi)), [zero] * len(self.fine)
        total = zeros_for(term, jnp.int32(0), zero)
        return spacing.time.run(step, (*start, total), small_parts=True)[0][-1]

    def _nothing_known(self) -> Array:
        return jnp.zeros((len(self.phi), *self.phi.shape), self.phi.dtype)

    def _predict(self, explained: Array, spacing: Spacing, t: Array) -> tuple[Array, ...]:
        """One step of the Riccati recursion, for the covariance of the terms that is `explained`.

        Also returns the terms' correlation with the row before, their covariance with the
        standardised prediction error, and that error's standard deviation.
        """
        carry = self.carried(spacing, t)
        covariance = self.share - carry * weighted_sum(carry[:, None], explained)
        variance = 1 - sum(self.share - covariance)
        sd = jnp.sqrt(jnp.maximum(variance, 4 * jnp.finfo(carry.dtype).eps))
        gain = covariance * (row_of(spacing.weight, t) / sd)[None]
        explained = carry[:, None] * carry[None] * explained + gain[:, None] * gain[None]
        return explained, carry, gain, sd


def _power(phi: Array, elapsed: Array) -> Array:
    """φ to a power, which is whole if φ is negative."""
    size = jnp.exp(elapsed * log(jnp.maximum(jnp.abs(phi), jnp.finfo(phi.dtype).tiny)))
    return size * jnp.sign(jnp.where(elapsed % 2 == 1, phi, jnp.abs(phi)))


def _power_gain(fine: AnyArray, turn: AnyArray) -> AnyArray:
    """That of the fine structure, at the frequencies ω for which `turn` is exp(iω)."""
    widened = (a[(None,) * (turn.ndim - 1)] for a in fine)
    response = 1 - sum(a * turn**lag for lag, a in enumerate(widened, 1)) + 0 * turn
    return 1 / (response.real**2 + response.imag**2)


@pytree
class KalmanFilter:
    """Whitens columns under each of the `noises`.

    Attributes
    ----------
    carry, gain : (n, terms, lanes) arrays
        What each term keeps of its estimate from the row before, and adds for a unit of
        standardised prediction error.
    precision : (n, lanes) array
        One over that error's standard deviation; 0 at gaps.
    """

    noises: Noises
    spacing: Spacing
    carry: AnyArray
    gain: AnyArray
    precision: AnyArray

    def __call__(self, values: Float[Array, "n c #lanes"]) -> Float[Array, "n c lanes"]:
        """The innovations of each column: independent with variance 1, if it is such noise."""
        return self.without_fine(self.prediction_errors(values))

    def prediction_errors(self, values: Float[Array, "n c #lanes"]) -> Float[Array, "n c lanes"]:
        """The standardised errors of the AR(1) terms alone."""

        def step(state: Array, t: Array) -> tuple[Array, Array]:
            carry, gain, precision = row_of((self.carry, self.gain, self.precision), t)
            error = (row_of(values, t) - weighted_sum(carry[:, None], state)) * precision[None]
            return carry[:, None] * state + gain[:, None] * error[None], error

        terms, lanes = self.noises.phi.shape
        start = jnp.zeros((terms, values.shape[1], lanes), self.precision.dtype)

        def at_once() -> Array:
            gain = self.gain * self.precision[:, None]
            unit = jnp.eye(terms, dtype=gain.dtype)[None, :, :, None]
            matrix = (unit - gain[:, :, None]) * self.carry[:, None]
            state = lagged(state_space(matrix, gain[:, :, None] * values[:, None]))
            return (values - (self.carry[:, :, None] * state).sum(axis=1)) * self.precision[:, None]

        return by_platform(lambda: self.spacing.time.scan(step, start), at_once)

    def colour(self, z: Float[Array, "n lanes"], spread: Array) -> Float[Array, "n lanes"]:
        """`Noises.colour` for an accelerator: with the gains known, its recursions are linear."""
        fine = self.noises.fine
        reached = self.spacing.run[:, None, None] > np.arange(len(fine))[None, :, None]
        errors = autoregress(jnp.where(reached, fine[None], 0), z * spread[None] / self.row_scale)
        state = lagged(first_order(self.carry, self.gain * errors[:, None]))
        own = errors / jnp.where(self.precision > 0, self.precision, jnp.inf)
        return (self.carry * state).sum(axis=1) + own

    def without_fine(self, errors: Float[Array, "n c lanes"]) -> Float[Array, "n c lanes"]:
        """Prediction `errors` less their own autoregression."""
        white, rows = errors, self.spacing
        for lag, coefficient in enumerate(self.noises.fine, 1):
            reached = (rows.weight * (rows.run >= lag))[:, None, None]
            white -= reached * coefficient[None, None] * lagged(errors, lag)
        return white * self.row_scale[:, None]

    @property
    def row_scale(self) -> Float[Array, "n lanes"]:
        """What that difference is multiplied by, to have variance 1."""
        return jnp.exp(self.spacing.nearness[:, None] * log(self.noises.scale)[None])

    @property
    def log_scale(self) -> Float[Array, "n lanes"]:
        """Each row's share of the log Jacobian."""
        observed = self.spacing.weight[:, None] > 0
        return log(jnp.where(observed, self.precision * self.row_scale, 1))


@pytree
class SingleFilter:
    """The `kalman` filter of one noise, in the form of an AR(1)'s `Whitener`."""

    kalman: KalmanFilter

    def __call__(self, values: Float[Array, "n c"]) -> Float[Array, "n c"]:
        return self.kalman(values[..., None])[..., 0]

    @property
    def scale(self) -> Float[Array, " n"]:
        """What each row's own value is multiplied by."""
        return (self.kalman.precision * self.kalman.row_scale)[:, 0]

    @property
    def log_scale(self) -> Float[Array, " n"]:
        """Each row's share of the log Jacobian."""
        return self.kalman.log_scale[:, 0]
