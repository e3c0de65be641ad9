"""The Bayes factor of a change in level or trend, as a test statistic.

It is that of `evidence`, made cheap enough for every replicate: a handful of noises stand for all,
and under each the change is put at its best split. The replicates are scanned in the same way.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.kalman import Noises
from jaxcp.kernels.errors.tails import tail_cross, tail_gram
from jaxcp.kernels.numerics import AnyArray, NoChangeFit, lagged, loops, pytree, sums_from
from jaxcp.kernels.numerics.linalg import inverse_root, product
from jaxcp.kernels.numerics.loops import row_of, weighted_sum
from jaxcp.kernels.numerics.recursions import first_order
from jaxcp.kernels.packed import PackedRows, pack_rows
from jaxcp.kernels.statistics.fmax import squared_length
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.noise.evidence import change_columns
from jaxcp.noise.taming import evening_of, tamed
from jaxcp.runtime import program

_EFFECT_SIZE = 2.0  # in standard deviations; a judgement, between short and long series' needs
# A jump counts for at most so many of its own standard deviations, or for as much as the level then
# stays changed, less so many standard errors. So one outlier in persistent noise is not a change;
# see benchmarks/tuning.py.
_LARGEST_JUMP, _MARGIN = 2.3, 2.0
# The values of φ that are tried reach this many standard errors about the residuals' own. They also
# reach as much lower as a step of five standard errors can explain.
_SHORT_NOISES, _REACH, _STEP = 6, 2.5, 5.0
# Two slow components decay over ten steps and over a tenth of the record, and give these shares of
# the residuals' lag-1 autocorrelation. Each has the prior weight of this wide a range of φ.
_SLOW_SCALE, _SLOW_PARTS, _SLOW_WEIGHT = 10.0, np.array([1.0, 0.6]), 0.05


class _Case(NamedTuple):
    """What one noise needs of the design, by packed row.

    Attributes
    ----------
    carry, gain, precision : (n,) arrays
        The Kalman filter's.
    basis : (n, p) array
        The whitened regressors, made orthonormal.
    whitener : (n, q, c) array
        Maps N to a vector whose square is the drop in the sum of squares.
    penalty : (n,) array
        What a split's sum of squares is multiplied by, for its prior weight and det(I + gC).
    largest_jump, of_jump : (n,) and (n, c) arrays
        The most that the jump to each row counts for, in standard deviations of the noise, and
        what a unit of it adds to N.
    """

    carry: AnyArray
    gain: AnyArray
    precision: AnyArray
    basis: AnyArray
    whitener: AnyArray
    penalty: AnyArray
    largest_jump: AnyArray
    of_jump: AnyArray


class _Unchanged(NamedTuple):
    """The fit with no change under one noise: the whitened series, and its regression.

    No sum of squares goes below `floor`, which makes a noise-free change large and not infinite.
    """

    errors: Array
    coefficients: Array
    squares: Array
    floor: Array


@pytree
class FactorScan(Scan):
    """The log Bayes factor of the best split.

    `constant` has each case's log weight, but for the sum of squares. `to_step` turns the sum of
    the residuals from each row on into the weighted size of a step there. `evening` is for `tamed`.
    """

    rows: PackedRows
    cases: _Case
    constant: AnyArray
    to_step: AnyArray
    evening: AnyArray

    def curve(self, e: Array) -> Array:
        """Its shape is the Bayes factor of each split, and its height the statistic."""
        none, left = self._each_case(e, every_split=True)
        logs = self._log_marginal(left)
        curve = logsumexp(logs, axis=0)
        allowed = loops.widen(self.rows.log_prior > -jnp.inf, e.ndim - 1)
        top = logsumexp(jnp.where(allowed[None], logs, -jnp.inf).max(axis=1), axis=0)
        height = top - logsumexp(self._log_marginal(none), axis=0)
        curve += (height - jnp.where(allowed, curve, -jnp.inf).max(axis=0))[None]
        return jax.vmap(self.rows.unpack_splits, 1, 1)(jnp.where(allowed, curve, -jnp.inf))

    def largest(self, e: Array) -> Array:
        none, least = (logsumexp(self._log_marginal(a), axis=0) for a in self._each_case(e, False))
        return least - none

    def _log_marginal(self, squares: Float[Array, "cases ..."]) -> Array:
        freedom = self.rows.count - self.rows.to_basis.shape[1]
        return loops.widen(self.constant, squares.ndim - 1) - freedom / 2 * jnp.log(squares)

    def _each_case(self, e: Float[Array, "n lanes"], every_split: bool) -> tuple[Array, Array]:
        """The sum of squares with no change; and penalised with one, at each split or the best."""
        e, distance = tamed(self.rows, self.evening, e)

        def of_case(room: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
            case = row_of(self.cases, i)
            fit = self._whiten(case, e, room)
            left = self._with_a_change(case, fit, e, distance, every_split)
            return fit.errors, (fit.squares, left)

        def at_once(case: _Case) -> tuple[Array, Array]:
            fit = self._whiten_at_once(case, e)
            return fit.squares, self._change_at_once(case, fit, e, distance, every_split)

        return loops.by_platform(
            lambda: loops.whole(len(self.constant)).scan(of_case, jnp.zeros_like(e)),
            lambda: jax.vmap(at_once)(self.cases),
        )

    def _whiten(self, case: _Case, e: Array, room: Array) -> _Unchanged:
        """The Kalman filter's forward pass, which writes its errors into `room`."""

        def step(t: Array, carried: Any) -> Any:
            errors, state, total, coefficients = carried
            own, value = row_of((case, e), t)
            error = (value - own.carry * state) * own.precision
            coefficients += own.basis[:, None] * error[None]
            state = own.carry * state + own.gain * error
            return loops.with_row(errors, t, error), state, total + error**2, coefficients

        zero = jnp.zeros_like(e[0])
        start = room, zero, zero, jnp.stack([zero] * case.basis.shape[1])
        errors, _, total, coefficients = loops.repeat(self.rows.time.length, step, start)
        return _unchanged(errors, coefficients, total)

    def _whiten_at_once(self, case: _Case, e: Array) -> _Unchanged:
        carry, gain, precision = (a[:, None] for a in case[:3])
        state = first_order(carry * (1 - gain * precision), gain * precision * e)
        errors = (e - carry * lagged(state)) * precision
        coefficients = jnp.sum(case.basis[:, :, None] * errors[:, None], axis=0)
        return _unchanged(errors, coefficients, jnp.sum(errors**2, axis=0))

    def _with_a_change(
        self, case: _Case, fit: _Unchanged, e: Array, distance: Array, every_split: bool
    ) -> Array:
        """The smoother's backward pass. It gives Σ⁻¹e, whose sums from each split on are N."""
        raw, at_split = change_columns(self.rows), self._at_split(case, fit, e, distance)

        def step(carried: Any, t: Array) -> tuple[Any, Array | None]:
            (state, sums, total, least), own = carried, row_of(case, t)
            total += row_of(self.rows.root, t) * row_of(e, t)
            residual = row_of(fit.errors, t) - weighted_sum(own.basis, fit.coefficients)
            solved = own.precision * (residual + own.gain * state)
            sums += row_of(raw, t)[:, None] * solved[None]
            left, allowed = at_split(t, sums, total), row_of(self.rows.log_prior, t) > -jnp.inf
            least = jnp.where(allowed, jnp.minimum(least, left), least)
            return (own.carry * (state - solved), sums, total, least), left if every_split else None

        zero = jnp.zeros_like(distance)
        end = zero, jnp.stack([zero] * raw.shape[1]), zero, zero + jnp.finfo(zero.dtype).max
        (*_, least), each = self.rows.time.run(step, end, fill=1, backward=True)
        return least if each is None else each

    def _change_at_once(
        self, case: _Case, fit: _Unchanged, e: Array, distance: Array, every_split: bool
    ) -> Array:
        rows, (carry, gain, precision) = self.rows, (a[:, None] for a in case[:3])
        residuals = fit.errors - weighted_sum(case.basis.T[:, :, None], fit.coefficients[:, None])
        state = first_order(carry * (1 - precision * gain), -carry * precision * residuals, True)
        solved = precision * (residuals + gain * lagged(state, -1))
        sums = sums_from(change_columns(rows)[:, :, None] * solved[:, None])
        given = jnp.arange(len(e), dtype=jnp.int32), sums, sums_from(rows.root[:, None] * e)
        left = jax.vmap(self._at_split(case, fit, e, distance))(*given)
        if every_split:
            return rows.time.padded(left, 1)
        return jnp.where(rows.log_prior[:, None] > -jnp.inf, left, jnp.finfo(e.dtype).max).min(0)

    def _at_split(
        self, case: _Case, fit: _Unchanged, e: Array, distance: Array
    ) -> Callable[[Array, Array, Array], Array]:
        """The penalised sum of squares at split t, from N and the `total` of e from there on.

        The least that a step plausibly is, `shift`, is the least-squares step less a margin, in
        which the mean `distance` between rows stands for the noise. It is the same for every
        noise, but quicker to find again than to read from memory.
        """
        spread = jnp.sqrt(fit.squares / self.rows.count)

        def left(t: Array, sums: Array, total: Array) -> Array:
            own, to_step = row_of((case, self.to_step), t)
            jump = row_of(e, t) - row_of(e, jnp.maximum(t - 1, 0))
            shift = jnp.abs(total) * to_step - _MARGIN * distance * jnp.sqrt(to_step)
            limit = jnp.maximum(own.largest_jump * spread, shift)
            capped = sums - own.of_jump[:, None] * (jump - jnp.clip(jump, -limit, limit))[None]
            drop = squared_length(own.whitener, capped)
            return jnp.maximum(fit.squares - drop, fit.floor) * own.penalty

        return left


def _unchanged(errors: Array, coefficients: Array, total: Array) -> _Unchanged:
    info = jnp.finfo(errors.dtype)
    floor = 4 * info.eps * total + info.tiny**0.5
    squares = jnp.maximum(total - weighted_sum(coefficients, coefficients), floor)
    return _Unchanged(errors, coefficients, squares, floor)


def make_factor_scan(series: NoChangeFit) -> FactorScan:
    """The scan of a series in which only the level or trend may change."""
    design, evening = series.design.slowly_varying(), evening_of(series)
    rows = pack_rows(replace(design, precision=design.root * evening), design.admissible)
    e = (series.residuals * evening)[rows.order].astype(rows.columns.dtype)
    overlap = sums_from(rows.basis * rows.root[:, None])
    information = sums_from(rows.root**2) - (overlap**2).sum(axis=1) / rows.count
    to_step = rows.root / e.__array_namespace__().maximum(information, 1e-3)
    cases, constant = _prepare(rows, *_noises_like(rows, e))
    return FactorScan(rows, cases, constant, to_step, evening[rows.order])


def _noises_like(rows: PackedRows, e: AnyArray) -> tuple[Noises, AnyArray]:
    """A few noises about as persistent from row to row as the residuals e, and their weights."""
    xp, tiny = e.__array_namespace__(), np.finfo(e.dtype).tiny
    paired, before = abs(rows.elapsed - 1) <= 0.5, lagged(e)
    pairs = xp.maximum(paired.sum(dtype=e.dtype), 4)
    r = 2 * (paired * e * before).sum() / ((paired * (e**2 + before**2)).sum() + tiny)
    # The standard error of arcsin r is 1/√n, whatever φ is.
    centre, reach = xp.arcsin(r * (1 - 1e-6)), _REACH / xp.sqrt(pairs)
    least = 0.0 if rows.uneven else xp.clip(centre - reach, -np.pi / 2, 0)
    low = xp.maximum(centre - reach - _STEP**2 / pairs, least)
    high = xp.minimum(xp.maximum(centre, 0) + reach, np.pi / 2)
    edges = low + (high - low) * np.linspace(0, 1, _SHORT_NOISES + 1)
    slow = xp.exp(-1 / xp.maximum(rows.elapsed.sum() / _SLOW_SCALE * np.arange(2), _SLOW_SCALE))
    phi = xp.concatenate([xp.sin((edges[1:] + edges[:-1]) / 2), slow])
    share = xp.concatenate([xp.ones(_SHORT_NOISES), xp.clip(r * _SLOW_PARTS / slow, 0.1, 0.9)])
    weights = xp.concatenate([xp.diff(xp.sin(edges)), xp.full(len(slow), _SLOW_WEIGHT)])
    phi, share, weights = (a.astype(e.dtype) for a in (phi, share, weights))
    return Noises(phi[None], share[None], phi[None][:0], xp.ones_like(phi)), weights


@program
def _prepare(rows: PackedRows, noises: Noises, weights: Array) -> tuple[_Case, Array]:
    """All that does not depend on the replicate, and each noise's log weight."""
    kalman, p, q = noises.filter(rows.spacing), rows.to_basis.shape[1], rows.to_effects.shape[1]
    raw, white = change_columns(rows), kalman(rows.basis[..., None])
    gram, cross = tail_gram(kalman, raw), tail_cross(kalman, raw, white)
    white, gram, cross = (jnp.moveaxis(a, -1, 0) for a in (white, gram, cross))
    inverse, log_det = inverse_root(product(white.mT, white))
    cross = product(cross, inverse.mT[:, None])
    join = identity = jnp.broadcast_to(jnp.eye(q, dtype=raw.dtype), (1, len(raw), q, q))
    if rows.anchor is not None:
        join = jnp.concatenate([identity, -rows.anchor[None, ..., None]], axis=-1)
    # The prior's precision must outweigh the rounding error of the recursions.
    rounding = 64 * jnp.finfo(raw.dtype).eps * gram.max(axis=(1, 2, 3), keepdims=True)
    ridge = jnp.maximum(q / _EFFECT_SIZE**2, rounding)
    left = product(product(join, gram - product(cross, cross.mT)), join.mT)
    root, log_dets = inverse_root(left + ridge * identity)
    # A peak is wider the further it is from an end, so it stands for more of a sum over splits.
    before = jnp.clip(jnp.arange(len(raw), dtype=raw.dtype), 1, rows.count - 1) / rows.count
    log_dets -= q * jnp.log(ridge[..., 0, 0]) + jnp.log(4 * before * (1 - before))[None]
    penalty = jnp.exp(log_dets / (rows.count - p))
    filtered = kalman.carry[:, 0].T, kalman.gain[:, 0].T, kalman.precision.T
    # Each row's correlation with the one before.
    rho = jnp.minimum(noises.share.T * filtered[0], 1 - jnp.finfo(raw.dtype).eps)
    of_jump = (rho / (1 - rho**2))[..., None] * (raw + lagged(raw))[None] / 2
    jumps = _LARGEST_JUMP * jnp.sqrt(2 * (1 - rho)), of_jump
    case = _Case(*filtered, product(white, inverse.mT), product(root, join), penalty, *jumps)
    return case, jnp.log(weights) + kalman.log_scale.sum(axis=0) - log_det / 2
