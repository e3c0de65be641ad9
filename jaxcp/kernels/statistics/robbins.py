"""Robbins's statistics for a change in any of the trend, the season and the covariates.

Each is a sum of up to three parts. Residuals are orthogonal to every regressor, so their running
sums already end at zero, as the centring in equation (4.7) requires.

References: Robbins (2020), A fully flexible changepoint test for regression models with stationary
errors, equations (3.2), (4.4) and (4.9).
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, Design, Sweep, Timeline, lagged, loops, pytree, static
from jaxcp.kernels.numerics.linalg import pseudo_inverse_root
from jaxcp.kernels.numerics.regression import Regression, make_regression, residuals_once
from jaxcp.kernels.numerics.sweep import Sides, sum_of_sweeps
from jaxcp.kernels.statistics.fmax import FScan, make_fscan
from jaxcp.kernels.statistics.scan import SweepScan

PART_TERMS = {"trend": ("level", "trend"), "season": ("season",), "covariates": ("covariate",)}


@pytree
class Bridge:
    """A seasonal or covariate part: N_k' V^-1 N_k / (k (1 - k/n)), N_k the sum of m_t e_t.

    `columns` m are orthonormal. The Bartlett estimate of V first sums `block` rows at a time,
    and gives each lag the weight in `window`.
    """

    columns: AnyArray
    window: AnyArray
    block: int = static()

    def sweep(self, sides: Sides, e: Array, variance: Array | None) -> Sweep:
        """The part, with V from the white-noise `variance`, or else by Bartlett's method."""
        columns = self.columns[..., None]
        root = None if variance is not None else self._bartlett_root(sides, e)

        def value(sums: Array, t: Array) -> Array:
            scores = sums if root is None else loops.weighted_sum(root, sums[:, None])
            return sides.bridge_weight(t) * loops.weighted_sum(scores, scores)

        part = Sweep(sides, lambda t: loops.row_of(columns, t) * loops.row_of(e, t)[None], value)
        return part if variance is None else part.divided(variance / sides.count)

    def _bartlett_root(self, sides: Sides, e: Array) -> Float[Array, "r q lanes"]:
        blocks = Timeline(sides.time.length // self.block, len(e) // self.block)
        products = (self.columns[..., None] * e[:, None])[: blocks.size * self.block]
        sums = products.reshape(blocks.size, self.block, *products.shape[1:]).sum(axis=1)
        complete = jnp.arange(blocks.size, dtype=jnp.int32) < blocks.length
        count = blocks.length.astype(e.dtype) * sides.count / sides.time.length.astype(e.dtype)
        sums = jnp.where(complete[:, None, None], sums, 0)
        covariance = bartlett(sums, self.window, count, blocks) / self.block
        floor = 1e3 * jnp.finfo(e.dtype).eps * jnp.abs(jnp.trace(covariance))
        return pseudo_inverse_root(covariance, [floor] * len(covariance)).swapaxes(0, 1)


def bartlett(u: Float[Array, "m q lanes"], window: Array, count: Array, time: Timeline) -> Array:
    """The long-run covariance (q, q, lanes) of `count` observed rows, equations (4.1) to (4.3)."""
    lags = range(1, len(window) + 1)
    weights = [0.5 / count, *(window[lag - 1] / jnp.maximum(count - lag, 1) for lag in lags)]
    smoothed = loops.weighted_sum(weights, [u, *(lagged(u, -lag) for lag in lags)])
    half = time.sum(lambda t: loops.row_of(u, t)[:, None] * loops.row_of(smoothed, t)[None])
    return half + half.swapaxes(0, 1)


@pytree
class ForwardTrend:
    """The trend part as published: sums of x_t Z_t from the start, on residuals Z left as they are.

    Such sums do not end at zero. On a complete, evenly spaced series what is left belongs to the
    last few rows, and does no harm. Otherwise it would swamp the last splits, so unless `regular`
    Z is first regressed on the design. `from_end` holds the columns measured from the last row.
    """

    scan: FScan
    from_end: AnyArray
    regular: AnyArray

    def sweep(self, z: Array, regressed: Array) -> Sweep:
        """The drop in the sum of squares."""
        # Single precision cannot resolve the remainder against the last splits' small variances.
        z = jnp.where(self.regular & (z.dtype == jnp.float64), z, regressed)
        plain, whole = self.scan.drop(z), self.from_end.T @ (z - regressed)

        def value(sums: Array, t: Array) -> Array:
            return plain.value(sums - jnp.where(t < plain.sides.half, 0, whole), t)

        return plain._replace(value=value)


@pytree
class RobbinsScan(SweepScan):
    """`form` is "ols" (3.2), "bartlett" (4.4) or "arma" (4.9, for whitened residuals).

    `full` is the F scan of the whole change, and `pieces` has one entry per part that changes.
    For "ols", `joint` is `full` with the covariates centred and detrended, as in the pieces.
    """

    full: FScan
    joint: FScan | None
    pieces: tuple[FScan | ForwardTrend | Bridge, ...]
    window: AnyArray
    form: str = static()
    # Whether the scan gets ARMA residuals that have not been regressed on the design again.
    as_published: bool = static()

    def remove_change(self, e: Array, split: Array) -> Array:
        return self.full.remove_change(e, split)

    def parts(self, e: Array, split: Array) -> Array:
        """The maximum of each part on its own."""
        return jnp.stack([sweep.peak().value for sweep in self._sweeps(e)])

    def part_curves(self, e: Array) -> Float[Array, "parts splits lanes"]:
        """Each part at every split."""
        return jnp.stack([sweep.curve() for sweep in self._sweeps(e)])

    def _variance(self, e: Array) -> Array:
        floor = math.sqrt(jnp.finfo(e.dtype).tiny)
        return self.full.sides.time.sum_of_squares(e) / self.full.sides.count + floor

    def sweep(self, e: Array) -> Sweep:
        if self.joint is not None:
            return self.joint.drop(e).divided(self._variance(e))
        return sum_of_sweeps(self.full.sides, self._sweeps(e))

    def _sweeps(self, e: Array) -> list[Sweep]:
        sides, variance = self.full.sides, self._variance(e)
        robust = self.form == "bartlett"
        long_run = variance
        if robust:  # weights of 1 / (n - j) can make the estimate negative
            estimate = bartlett(e[:, None], self.window, sides.count, sides.time)[0, 0]
            long_run = jnp.maximum(estimate, 1e-3 * variance)
        regressed = self.full.regression.residuals(e) if self.as_published else e

        def sweep(piece: FScan | ForwardTrend | Bridge) -> Sweep:
            if isinstance(piece, Bridge):
                return piece.sweep(sides, regressed, None if robust else variance)
            drop = piece.drop(e) if isinstance(piece, FScan) else piece.sweep(e, regressed)
            return drop.divided(long_run)

        return [sweep(piece) for piece in self.pieces]


def changing_parts(design: Design) -> dict[str, tuple[int, ...]]:
    """The columns of each part that changes."""
    parts = {name: design.changing_of(*terms) for name, terms in PART_TERMS.items()}
    return {name: columns for name, columns in parts.items() if columns}


def make_trend_scan(design: Design) -> FScan:
    """The trend part, whose matrices C_k come from the trend's own columns."""
    regression = make_regression(design, design.columns_of("level", "trend", "known"))
    return make_fscan(replace(design, changing=design.changing_of("level", "trend")), regression)


def make_robbins_scan(
    design: Design,
    regression: Regression,
    form: str,
    period: int = 1,
    bandwidth: int | None = None,
    as_published: bool = False,
) -> RobbinsScan:
    """The default `bandwidth` is the cube root of the number of rows, or of cycles."""
    xp = design.observed.__array_namespace__()

    def window(block: int) -> AnyArray:
        """Bartlett's weights, for as many lags as any length of the design's rows could need."""
        lengths = design.time.size, design.length.astype(float)
        most, lags = (((n / block) ** (1 / 3) + 1e-9) // 1 for n in lengths)
        if bandwidth is not None:
            most = lags = round(bandwidth / block ** (1 / 3))
        most = min(int(most), design.time.size // block - 1)
        lag = xp.arange(1, most + 1, dtype=design.columns.dtype)
        return xp.maximum(1 - lag / xp.asarray(lags + 1, lag.dtype), 0)

    detrended = _detrend_covariates(design)

    def piece(name: str, changing: tuple[int, ...]) -> FScan | ForwardTrend | Bridge:
        if form == "ols":
            return make_fscan(replace(detrended, changing=changing), regression)
        if name == "trend":
            return _forward_trend(design, regression) if as_published else make_trend_scan(design)
        columns = detrended.columns[:, list(changing)]
        basis = make_regression(replace(design, columns=columns), range(len(changing))).basis
        block = period if name == "season" else 1
        return Bridge(basis, window(block), block)

    pieces = tuple(piece(*part) for part in changing_parts(design).items())
    joint = make_fscan(detrended, regression) if form == "ols" else None
    return RobbinsScan(make_fscan(design, regression), joint, pieces, window(1), form, as_published)


def _forward_trend(design: Design, regression: Regression) -> ForwardTrend:
    xp = design.observed.__array_namespace__()
    changing = design.changing_of("level", "trend")
    # Column 1 is x where there is a trend; a level needs no spacing.
    x = design.columns[:, min(len(design.columns_of("trend")), 1)]
    steps, padding = xp.diff(x), xp.arange(len(x), dtype=xp.int32) >= design.length
    even = xp.abs(steps - steps[0]) <= 1e-9 * steps[0]
    regular = (design.observed | padding).all() & (even | padding[1:]).all()
    regular &= design.precision is None
    from_end = xp.stack([(x - x[design.length - 1]) ** j for j in changing], axis=1)
    scan = make_fscan(replace(design, changing=changing), regression)
    return ForwardTrend(scan, from_end, regular)


def _detrend_covariates(design: Design) -> Design:
    """The limit process takes the covariates to have no mean and no trend."""
    if not design.changing_of("covariate"):
        return design
    xp = design.observed.__array_namespace__()
    trend = make_regression(design, design.columns_of("level", "trend", "known"))
    detrended = residuals_once(design, trend, design.columns).astype(design.columns.dtype)
    detrended /= xp.where(design.observed, design.root, 1)[:, None]
    is_covariate = xp.asarray([[term == "covariate" for term in design.terms]])
    return replace(design, columns=xp.where(is_covariate, detrended, design.columns))
