"""Noise that is a sum of AR(1) terms and white noise, and its Kalman filter.

Such a sum can have a slow component or, nearly, long memory. Its filter takes O(n), and is exact
across gaps and uneven spacing. The filter's standardised prediction errors may in turn follow a
short autoregression, the `fine` structure, which makes a series smooth or cyclic from row to row.

Many noises lie side by side on the last axis ("lanes").
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Timeline, lagged, log, pytree
from jaxcp.kernels.numerics.loops import row_of, weighted_sum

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

        return KalmanFilter(self, spacing, *spacing.time.scan(step, self._nothing_known()))

    def colour(self, z: Float[Array, "n lanes"], spacing: Spacing, spread: Any = 1.0) -> Array:
        """The series whose innovations are z times `spread`: the inverse of whitening."""
        usual, log_scale = spread / self.scale, log(self.scale)

        def step(carried: Any, t: Array) -> tuple[Any, Array]:
            explained, state, past = carried
            explained, carry, gain, sd = self._predict(explained, spacing, t)
            run, near = row_of((spacing.run, spacing.nearness), t)
            size = lax.cond(near == 1, lambda: usual, lambda: spread * jnp.exp(-near * log_scale))
            error = row_of(z, t) * size
            for lag, earlier in enumerate(past):
                error += jnp.where(run > lag, self.fine[lag] * earlier, 0)
            value = weighted_sum(carry, state) + sd * error
            return (explained, carry * state + gain * error[None], [error, *past][:-1]), value

        past = [jnp.zeros_like(self.scale)] * len(self.fine)
        return spacing.time.scan(step, (self._nothing_known(), jnp.zeros_like(self.phi), past))

    def _nothing_known(self) -> Array:
        return jnp.zeros((len(self.phi), *self.phi.shape), self.phi.dtype)

    def _predict(self, explained: Array, spacing: Spacing, t: Array) -> tuple[Array, ...]:
        """One step of the Riccati recursion, for the covariance of the terms that is `explained`.

        Also returns the terms' correlation with the row before, their covariance with the
        standardised prediction error, and that error's standard deviation.
        """
        carry = self.phi
        if spacing.elapsed is not None:
            elapsed = row_of(spacing.elapsed, t)
            carry = lax.cond(elapsed == 1, lambda: self.phi, lambda: _power(self.phi, elapsed))
        covariance = self.share - carry * weighted_sum(carry[:, None], explained)
        variance = 1 - sum(self.share - covariance)
        sd = jnp.sqrt(jnp.maximum(variance, 4 * jnp.finfo(carry.dtype).eps))
        gain = covariance * (row_of(spacing.weight, t) / sd)[None]
        explained = carry[:, None] * carry[None] * explained + gain[:, None] * gain[None]
        return explained, carry, gain, sd


def _power(phi: Array, elapsed: Array) -> Array:
    """φ to a power, which is whole if φ is negative."""
    size = jnp.exp(elapsed * log(jnp.maximum(jnp.abs(phi), jnp.finfo(phi.dtype).tiny)))
    return size * jnp.where(elapsed % 2 == 1, jnp.sign(phi), phi != 0)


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
        return self.spacing.time.scan(step, start)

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

    # A change at split k adds columns that are `raw` from row k on, and zero before. Whitened, each
    # is the output of a linear system whose state also holds that column's size. Backward
    # recursions for that system's Gramians give the products of such columns for every k at once.

    def tail_gram(self, raw: Float[Array, "n c"]) -> Float[Array, "n c c lanes"]:
        """For each k, the inner products of the whitened columns that are `raw` from row k on."""
        c = raw.shape[1]

        def step(gram: Array, t: Array, system: tuple[Array, ...]) -> tuple[Array, Array]:
            keep, feed, error, white = system
            fed = lax.optimization_barrier(weighted_sum(feed[:-c, None], gram[:-c]))
            half = keep * fed + error * weighted_sum(feed[:-c], fed[:-c])[None] / 2
            half = lax.optimization_barrier(half)
            gram = keep[:, None] * keep[None] * gram + white[:, None] * white[None]
            gram += error[:, None] * half[None] + half[:, None] * error[None]
            return gram, gram[-c:, -c:]

        return self._backward(step, raw, len(self.noises.phi) + len(self.noises.fine) + c)

    def tail_cross(
        self, raw: Float[Array, "n c"], others: Float[Array, "n r lanes"]
    ) -> Float[Array, "n c r lanes"]:
        """Likewise their inner products with `others`, which are whitened already."""
        c = raw.shape[1]

        def step(cross: Array, t: Array, system: tuple[Array, ...]) -> tuple[Array, Array]:
            keep, feed, error, white = (a[:, None] for a in system)
            cross = keep * cross + error * weighted_sum(feed[:-c], cross[:-c])[None]
            cross += white * row_of(others, t)[None]
            return cross, cross[-c:]

        return self._backward(step, raw, others.shape[1])

    def _backward(self, step: Callable[..., Any], raw: Array, width: int) -> Array:
        """Run ``step(total, t, system)`` from the last row to the first.

        The state x holds the terms, a ring of the latest prediction errors, and the sizes. With the
        system's four vectors, the prediction error is v = `error`·x, the innovation is `white`·x,
        and the next state is `keep` x + `feed` v.
        """
        noises, dtype, scale = self.noises, self.precision.dtype, self.row_scale
        (terms, lanes), order = noises.phi.shape, len(noises.fine)
        slot = jnp.arange(-terms, order + raw.shape[1], dtype=jnp.int32)[:, None]
        in_ring, after = (slot >= 0) & (slot < order), ((0, len(slot) - terms), (0, 0))

        def row(total: Array, t: Array) -> tuple[Array, Array]:
            carry, gain, precision = row_of((self.carry, self.gain, self.precision), t)
            weight, run = row_of((self.spacing.weight, self.spacing.run), t)
            lag = jnp.where(in_ring, (t - 1 - slot) % max(order, 1), -1)
            oldest, carry = in_ring & (lag == order - 1), jnp.pad(carry, after)
            keep = carry + ((slot >= 0) & ~oldest).astype(dtype)
            error = (jnp.pad(row_of(raw, t), (terms + order, 0))[:, None] - carry) * precision[None]
            white = error
            for i, coefficient in enumerate(noises.fine):
                white -= jnp.where((lag == i) & (run > i), weight, 0) * coefficient[None]
            feed = jnp.pad(gain, after) + oldest.astype(dtype)
            # The barriers stop XLA from deriving a vector again for each entry of a matrix.
            system = lax.optimization_barrier((keep, feed, error, white * row_of(scale, t)[None]))
            return step(total, t, system)

        start = jnp.zeros((len(slot), width, lanes), dtype)
        return self.spacing.time.run(row, start, backward=True)[1]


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
