"""A likelihood of independent rows, some of whose parameters shift at each split.

A regime has d coordinates. A fit with changes has those of the first regime, and for each change
the shift in each one that is `changing`. A split past the last row is no change at all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcp.kernels.likelihood.newton import Expansion, Maximum, maximise
from jaxcp.kernels.numerics import AnyArray, Design, loops, pytree, static

# What a fit may leave of the log likelihood.
_PRECISE = 1e-8


class Dispersion(NamedTuple):
    """The variance of counts over their distribution's, and the excess that would give it."""

    ratio: Array
    excess: Array


@pytree
class ChangingLikelihood:
    """Series have rows first and lanes last, as do points with their coordinates.

    Attributes
    ----------
    starts : (d, any) array
        Where to start the search for the fit with no change. The best that is found is kept.
    reach : (d,) array
        How far a first step may go.
    """

    design: Design
    starts: AnyArray
    reach: AnyArray
    changing: tuple[int, ...] = static()

    def modelled(self, values: Array) -> Array:
        """The series as the likelihood takes it, from the caller's with NaN at gaps."""
        raise NotImplementedError

    def recorded(self, values: Array) -> Array:
        """The same for the data, whose non-detects are given as their limits."""
        y, censored = self.modelled(values), self.design.censored
        return y if censored is None else jnp.where(censored & self.design.observed, -jnp.inf, y)

    def possible(self, y: Array) -> Array:
        """Whether some parameters could give each series."""
        return jnp.ones(y.shape[1:], bool)

    def in_units(self, y: Array) -> Array:
        """The way back."""
        raise NotImplementedError

    def expand(self, point: Array, y: Array, splits: Int[Array, "changes lanes"]) -> Expansion:
        """The log likelihood about a point."""
        raise NotImplementedError

    def terms(self, regime: Float[Array, "d lanes"], y: Array) -> Float[Array, "n lanes"]:
        """Each row's log likelihood, were it in this regime; 0 at gaps."""
        raise NotImplementedError

    def ordered(
        self, key: Array, point: Array, splits: Array, excess: Any, size: int
    ) -> Float[Array, "n size"]:
        """So many values for each row, in order, from one point with no lanes."""
        raise NotImplementedError

    def dispersion(self, point: Array, y: Array, splits: Array) -> Dispersion:
        """For counts whose variance is not a parameter, how far they exceed it."""
        return Dispersion(jnp.ones_like(point[0]), jnp.zeros_like(point[0]))

    def restarted(self, regime: Array) -> Array:
        """A fit with no change, as the start of a search with one."""
        return regime

    def settled(self, regime: Float[Array, " d"]) -> "ChangingLikelihood":
        """The likelihood with one start, which suits series like the one that has this fit."""
        return self

    def layout(self, changes: int) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate of a point: that of the regime, and its change from 1, or 0."""
        own = [(j, 0) for j in range(len(self.reach))]
        own += [(j, change + 1) for change in range(changes) for j in self.changing]
        return tuple(np.array(own).T)  # type: ignore[return-value]

    def regimes(self, point: AnyArray, changes: int) -> AnyArray:
        """(regimes, d, lanes): the coordinates of each regime. Pieces of a hinge are not joined."""
        xp, (source, change) = point.__array_namespace__(), self.layout(changes)
        rows = [
            [
                sum(point[i] for i in np.flatnonzero((source == j) & (change <= regime)))
                for j in range(len(self.reach))
            ]
            for regime in range(changes + 1)
        ]
        return xp.stack([xp.stack(row) for row in rows])

    def fit(self, start: Array, y: Array, splits: Array, tolerance: Any = _PRECISE) -> Maximum:
        """The maximum likelihood at `splits`, from a `start` at which all regimes are alike."""
        source, change = self.layout(len(splits))
        point = jnp.stack([start[j] * (not shift) for j, shift in zip(source, change, strict=True)])
        reach = jnp.stack([self.reach[j] for j in source])
        return maximise(lambda at: self.expand(at, y, splits), point, reach, tolerance)

    def fit_one(
        self, y: Float[Array, " n"], splits: Int[Array, " changes"]
    ) -> tuple[Array, Maximum]:
        """For one series, the regime that fits it with no change, and the fit at `splits`."""
        lanes, changes = self.starts.shape[1], len(splits)

        def stage(i: Array, earlier: tuple[Array, Maximum]) -> tuple[Array, Maximum]:
            start = jnp.where(i == 0, self.starts, self.restarted(earlier[0][:, None]))
            at = jnp.where(i == 0, len(y), splits)[:, None].repeat(lanes, axis=1)
            best = best_lane(self.fit(start, y[:, None], at))
            return jnp.where(i == 0, self.regimes(best.point, changes)[0], earlier[0]), best

        blank = loops.zeros_for(lambda: stage(jnp.int32(0), (self.starts[:, 0], None)))  # type: ignore[arg-type]
        return loops.repeat(2, stage, blank)


def best_lane(found: Maximum) -> Maximum:
    """The highest of the searches that did not fail, if there is one."""
    lane = jnp.where(found.failed, -jnp.inf, found.value).argmax()
    return Maximum(*(a[..., lane] for a in found))
