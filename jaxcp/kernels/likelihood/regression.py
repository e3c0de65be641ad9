"""The likelihood of a distribution whose location is the design's regression."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxcp.kernels.likelihood.changing import ChangingLikelihood, Dispersion
from jaxcp.kernels.likelihood.distribution import Coordinates, Distribution
from jaxcp.kernels.likelihood.newton import Expansion
from jaxcp.kernels.numerics import (
    AnyArray,
    Design,
    NoChangeFit,
    loops,
    orthonormalise,
    pytree,
    static,
    widen,
)
from jaxcp.kernels.statistics.gehan import detection_limits

# The log likelihood lost at a unit beyond a parameter's bound, which grows as the cube. It is steep
# enough to hold a fit within a few tenths, and smooth enough for Newton's method.
WALL = 1000.0
_LEAST_SPREAD = 1e-6  # as a share of the whole series' spread


@pytree
class RegressionLikelihood(ChangingLikelihood):
    """A regime's coordinates are the coefficients of the design's columns, then the `further` ones.

    A value below its row's `limits` is a non-detect, whatever it is.

    Attributes
    ----------
    centre, scale : float or array
        The caller's values are centre + scale × y.
    bounds : (further, 2) array
    """

    distribution: Distribution = static()
    centre: AnyArray = None
    scale: AnyArray = None
    exposure: AnyArray = None
    limits: AnyArray = None
    bounds: AnyArray = None

    def modelled(self, values: Array) -> Array:
        y = (values - self.centre) / widen(self.scale, values.ndim - 1)
        if self.distribution.discrete:  # a rate times its exposure is whole but for rounding
            y = jnp.where(
                jnp.isclose(y, jnp.round(y), 1e3 * jnp.finfo(y.dtype).eps, 0), jnp.round(y), y
            )
        return jnp.where(jnp.isnan(y), 1, y)

    def possible(self, y: Array) -> Array:
        y = y if self.limits is None else jnp.maximum(y, self.limits[:, None])
        possible = self.distribution.possible(y, self.exposure[:, None])
        return jnp.all(possible | ~self.design.observed[:, None], axis=0)

    def in_units(self, y: Array) -> Array:
        values = self.centre + widen(self.scale, y.ndim - 1) * y
        return jnp.where(widen(self.design.observed, y.ndim - 1), values, jnp.nan)

    def layout(self, changes: int) -> tuple[np.ndarray, np.ndarray]:
        """By parameter, so that each has a block of the Hessian."""
        source, change = ChangingLikelihood.layout(self, changes)
        order = np.argsort(self._parameter(source), kind="stable")
        return source[order], change[order]

    def expand(self, point: Array, y: Array, splits: Array) -> Expansion:
        count = 1 + len(self.distribution.further)
        pairs = list(combinations_with_replacement(range(count), 2))

        def row(t: Array) -> Any:
            columns, at = self._row(point, splits, t)
            found = _derivatives(lambda *own: self._log_likelihood(y, own, t), at)
            seen = loops.row_of(self.design.observed, t)
            # The barrier stops XLA from deriving each one again for each pair of columns.
            value, first, second = lax.optimization_barrier(
                jax.tree.map(lambda a: jnp.where(seen, a, 0), found)
            )
            blocks = [
                columns[i][:, None] * (columns[j] * second[i][j - i][None])[None] for i, j in pairs
            ]
            return value, [a * b[None] for a, b in zip(columns, first, strict=True)], blocks

        value, gradient, upper = self.design.time.sum(row)
        blocks = {(j, i): a.swapaxes(0, 1) for (i, j), a in zip(pairs, upper, strict=True)}
        blocks |= dict(zip(pairs, upper, strict=True))
        rows = [jnp.concatenate([blocks[i, j] for j in range(count)], 1) for i in range(count)]
        found = Expansion(value, jnp.concatenate(gradient), jnp.concatenate(rows))
        return self._within_bounds(found, point, splits)

    def terms(self, regime: Array, y: Array) -> Array:
        def row(t: Array) -> Array:
            columns = loops.row_of(self.design.columns, t)
            at = loops.weighted_sum(columns, regime[: len(columns)]), *regime[len(columns) :]
            return jnp.where(
                loops.row_of(self.design.observed, t), self._log_likelihood(y, at, t), 0
            )

        return self.design.time.map(row)

    def by_row(self, point: Array, splits: Array) -> Coordinates:
        """The distribution's coordinates at each row, for one point with no lanes."""
        at = self.design.time.all_rows(lambda t: self._row(point[:, None], splits[:, None], t)[1])
        return [a[:, 0] for a in at]

    def ordered(self, key: Array, point: Array, splits: Array, excess: Any, size: int) -> Array:
        seen = self.design.observed
        at = [jnp.where(seen, a, a[seen.argmax()]) for a in self.by_row(point, splits)]
        at = [a[:, None].repeat(size, axis=1) for a in at]
        values = self.distribution.ordered(key, at, self.exposure[:, None], excess)
        if self.limits is None:
            return values
        return jnp.where(values < self.limits[:, None], -jnp.inf, values)

    def dispersion(self, point: Array, y: Array, splits: Array) -> Dispersion:
        if self.distribution.moments([point[0]], 1 + 0 * point[0]) is None:
            return ChangingLikelihood.dispersion(self, point, y, splits)

        def row(t: Array) -> Any:
            seen, value, exposure = loops.row_of((self.design.observed, y, self.exposure), t)
            mean, *rest = self.distribution.moments(self._row(point, splits, t)[1], exposure)  # type: ignore[misc]
            return [jnp.where(seen, a, 0) for a in ((value - mean) ** 2, *rest)]

        squares, variance, added = self.design.time.sum(row)
        count, tiny = self.design.observed.sum(dtype=point.dtype), jnp.finfo(point.dtype).eps
        ratio = squares / (variance + tiny) * count / jnp.maximum(count - len(point), 1)
        ratio = jnp.where(added > tiny, jnp.maximum(ratio, 1), 1)  # a single trial cannot exceed it
        return Dispersion(ratio, (ratio - 1) * variance / (added + tiny))

    def restarted(self, regime: Array) -> Array:
        least = [0.0] * len(self.design.terms) + [a.least_start for a in self.distribution.further]
        floor = np.array(least, regime.dtype)[:, None]
        return jnp.where(jnp.abs(regime) < floor, floor, regime)

    def _parameter(self, source: np.ndarray) -> np.ndarray:
        """Which of the distribution's parameters each coordinate of a regime belongs to."""
        return np.maximum(source + 1 - len(self.design.terms), 0)

    def _row(self, point: Array, splits: Array, t: Array) -> tuple[list[Array], list[Array]]:
        """For each parameter at row t: what its coordinates are multiplied by, and its value."""
        design, source = self.design, self.layout(len(splits))[0]
        here, late = loops.row_of(design.columns, t), (t >= splits).astype(point.dtype)
        p, owner, columns, at = len(here), self._parameter(source), [], []
        for parameter in range(owner.max() + 1):
            own = np.flatnonzero(owner == parameter)
            base = here if parameter == 0 else jnp.ones(1, here.dtype)
            moving = [j for j in self.changing if self._parameter(np.array(j)) == parameter]
            parts = [base[:, None].repeat(point.shape[1], axis=1)]
            for i in range(len(splits) if moving else 0):
                added = jnp.stack([base[j if j < p else 0] for j in moving])[:, None]
                if design.continuous and parameter == 0:
                    away = here[1] - design.columns[splits[i] - 1, 1]
                    joined = (
                        away**j if design.terms[j] == "trend" else here[j] + 0 * away
                        for j in moving
                    )
                    added = jnp.stack([*joined])
                parts.append(added * late[i][None])
            columns.append(jnp.concatenate(parts))
            at.append(jnp.sum(columns[-1] * point[own[0] : own[-1] + 1], axis=0))
        return columns, lax.optimization_barrier(at)

    def _log_likelihood(self, y: Array, at: Coordinates, t: Array) -> Array:
        value, exposure = loops.row_of((y, self.exposure), t)
        value = jnp.broadcast_to(value, at[0].shape)
        if self.limits is None:
            return self.distribution.log_density(value, at, exposure)
        below = value < (limit := loops.row_of(self.limits, t))
        value = jnp.where(below, limit, value)
        density = self.distribution.log_density(value, at, exposure)
        return jnp.where(below, self.distribution.log_cdf(value, at), density)

    def _within_bounds(self, found: Expansion, point: Array, splits: Array) -> Expansion:
        """Less a penalty for each regime's own parameter that lies beyond its bounds."""
        (source, change), (value, gradient, hessian) = self.layout(len(splits)), found
        for i in range(len(self.distribution.further)):
            j, (low, high) = len(self.design.terms) + i, self.bounds[i]
            regimes = len(splits) + 1 if j in self.changing else 1
            for regime in range(regimes):
                summed = ((source == j) & (change <= regime)).astype(point.dtype)[:, None]
                own = jnp.sum(summed * point, axis=0)
                beyond = own - own.clip(low, high)
                bend = WALL / regimes * jnp.abs(beyond)
                value -= bend * beyond**2
                gradient -= summed * (3 * bend * beyond)[None]
                hessian -= summed[:, None] * summed[None] * (6 * bend)[None, None]
        return Expansion(value, gradient, hessian)


def _derivatives(function: Callable[..., Array], at: Coordinates) -> tuple[Array, Any, Any]:
    """An elementwise function's value, its first derivatives, and the upper triangle of second."""

    def slope(inner: Callable[..., Array], i: int) -> Callable[..., Array]:
        def along(*point: Array) -> Array:
            def moved(a: Array) -> Array:
                return inner(*point[:i], a, *point[i + 1 :])

            return jax.jvp(moved, (point[i],), (jnp.ones_like(point[i]),))[1]

        return along

    first = [slope(function, i) for i in range(len(at))]
    second = [[slope(own, j)(*at) for j in range(i, len(at))] for i, own in enumerate(first)]
    return function(*at), [own(*at) for own in first], second


def least_log_spread(on_link_scale: AnyArray, observed: AnyArray) -> AnyArray:
    """That of half the values' resolution. A regime of tied values would otherwise have none."""
    xp = observed.__array_namespace__()
    ordered = xp.sort(xp.where(observed, on_link_scale, on_link_scale[observed.argmax()]))
    steps, least = xp.diff(ordered), _LEAST_SPREAD * (ordered[-1] - ordered[0])
    return xp.log(xp.maximum(xp.where(steps > 0, steps, steps.max()).min() / 2, least))


def first_guess(
    distribution: Distribution, columns: AnyArray, observed: AnyArray, y: AnyArray, exposure: Any
) -> tuple[AnyArray, AnyArray]:
    """A regime's coordinates by least squares, at which any value is possible; and the bounds."""
    xp, count = observed.__array_namespace__(), observed.sum(dtype=columns.dtype)
    values = xp.where(observed, distribution.on_link_scale(xp.where(observed, y, 1), exposure), 0)
    basis, to_basis = orthonormalise(columns * observed[:, None])
    e = values - basis @ (basis.T @ values)
    log_spread = xp.log(e @ e / count + xp.finfo(e.dtype).tiny) / 2
    further = [log_spread if a.is_spread else a.least_start for a in distribution.further]
    least = xp.minimum(least_log_spread(values, observed), log_spread - 1)
    bounds = [(least, np.inf) if a.is_spread else a.bounds for a in distribution.further]
    start = xp.concatenate([to_basis @ (basis.T @ values), xp.asarray(further, e.dtype)])
    return start, xp.asarray(bounds, e.dtype).reshape(-1, 2)


def make_likelihood(
    series: NoChangeFit, distribution: Distribution, changing: tuple[bool, ...]
) -> RegressionLikelihood:
    """That of a series, in which these further parameters change beside the design's columns."""
    design: Design = series.design
    xp, p, one = design.observed.__array_namespace__(), len(design.terms), 1 + 0 * design.root
    exposure = one if design.exposure is None else xp.where(design.observed, design.exposure, 1)
    centre, scale = (
        (series.centre, series.scale * one)
        if distribution.link is None
        else (0 * series.centre, 1 / exposure)
    )
    y = (series.values - centre) / scale
    start, bounds = first_guess(distribution, design.columns, design.observed, y, exposure)
    spreads = [xp.exp(start[p + i]) for i, a in enumerate(distribution.further) if a.is_spread]
    reach = [2 * (spreads or [one[0]])[0]] * p + [
        1.0 if a.is_spread else 0.2 for a in distribution.further
    ]
    moving = (*design.changing, *(p + i for i, changes in enumerate(changing) if changes))
    found = RegressionLikelihood(
        design, start[:, None], xp.asarray(reach, start.dtype), moving, distribution
    )
    limits = None if design.censored is None else detection_limits(y, design)
    return replace(
        found, centre=centre, scale=scale, exposure=exposure, limits=limits, bounds=bounds
    )
