"""Series like the fitted one, for intervals on the location and the size of a change.

A split stays in the confidence set if its deviance falls short of the best by no more than the true
split's does in replicates drawn with the fitted change. Each replicate also gives the few sums from
which the size at its own best split follows.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.errors.arma import Errors
from jaxcp.kernels.numerics import AnyArray, Design, Timeline, loops, pytree, static
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.kernels.statistics.transition import indicator
from jaxcp.nulls.base import Null
from jaxcp.nulls.chains import Chain
from jaxcp.nulls.innovations import Innovations
from jaxcp.resampling.streams import Streams


class FitSums(NamedTuple):
    """What a fit at `split` needs of a series. The last axis is over responses or states.

    Attributes
    ----------
    ratio : (1, d) array
        The long-run variance ratio of the residuals about the split.
    squares : (2, d) array
        Their sums of squares before and after it.
    whole, later : (p, d) and (r, d) arrays
        The sums of the series times the bootstrap's `basis`, and its `summed` after the split.
    """

    split: Any
    ratio: Any
    squares: Any
    whole: Any
    later: Any

    def flat(self) -> Float[Array, "values lanes"]:
        """One column for each lane."""
        return jnp.concatenate([a.reshape(-1, a.shape[-1]).astype(self.ratio.dtype) for a in self])

    def like(self, rows: np.ndarray) -> "FitSums":
        """The sums, with a first axis over replicates, whose `flat` forms are these `rows`."""
        parts = np.split(rows, np.cumsum([a.size for a in self])[:-1], axis=1)
        split, *rest = (b.reshape(len(b), *a.shape[:-1]) for a, b in zip(self, parts, strict=True))
        return FitSums(split.round().astype(int), *rest)


class Profile(NamedTuple):
    """Each split's shortfall (inf if not admissible), and the sums of the replicates' mean."""

    shortfalls: Any
    truth: FitSums


@pytree
class Changed(Null):
    """`mean` plus `spread` times the draws of `noise`."""

    mean: Array
    spread: Array
    noise: Null

    def draw(self, streams: Streams) -> Array:
        return self.mean + self.spread * self.noise.draw(streams)


@pytree
class LocationBootstrap:
    """The experiment behind those intervals.

    Attributes
    ----------
    noise : Innovations or Chain
        The null whose kind of randomness the replicates have.
    basis, summed : (n, p) and (n, r) arrays
        Weighted columns: the no-change model's, orthonormal, and those that a change is made of.
    errors : Errors or None
        What gives the long-run variance ratio around the best split.
    scaled : bool
        Whether shortfalls are divided by that ratio.
    own_spread : bool
        Whether each regime keeps its own variance.
    """

    residuals: AnyArray
    scan: Scan
    time: Timeline
    regression: Regression | None
    noise: Null
    basis: AnyArray
    summed: AnyArray
    errors: Errors | None = None
    scaled: bool = static(default=False)
    own_spread: bool = static(default=False)
    split: AnyArray = None

    def start(self) -> tuple[Profile, "LocationBootstrap"]:
        """What the data show, and a source of series like their fit."""
        e = self.residuals[..., None]
        curve, best, split, around, ratio = self._examine(e)
        observed = self._shortfall(curve, best, ratio)[:, 0]
        if isinstance(self.noise, Chain):
            split = self.scan.peak(e).split  # which breaks ties as the test does
            noise: Any = replace(self.noise, split=split[0])
            later, sides = noise.sides()
            shares = sides.sum(axis=1) / jnp.maximum(sides.sum(axis=(1, 2)), 1)[:, None]
            mean = shares[later.astype(jnp.int32)][..., None]
        else:
            assert isinstance(self.noise, Innovations)
            spread = self._spread(around, split) if self.own_spread else jnp.ones_like(around)
            mean = (e - around) * self._shrinkage(e, around, ratio.ravel()[0] if self.scaled else 1)
            fitted = replace(self.noise, values=(around / spread)[..., 0]).estimate(None)
            noise = Changed(mean, spread, fitted)
        truth = self._sums(mean, around, split, ratio)
        return Profile(observed, truth), replace(self, noise=noise, split=split[0])

    def replicate(self, streams: Streams) -> Float[Array, "values lanes"]:
        """The shortfall of the true split, and then the `FitSums` at the best one."""
        y = self.noise.draw(streams)
        e = y if self.regression is None else self.regression.residuals(y)
        curve, best, split, around, ratio = self._examine(e)
        shortfall = self._shortfall(loops.row_of(curve, self.split - 1)[None], best, ratio)
        if isinstance(self.noise, Chain):
            y = indicator(y, self.noise.states).sum(axis=0).swapaxes(0, 1)
        return jnp.concatenate([shortfall, self._sums(y, around, split, ratio).flat()])

    def _examine(self, e: Array) -> tuple[Array, ...]:
        """The curve, its peak and split, the residuals around that, and their long-run ratio."""
        curve = self.scan.curve(e)
        best, row = self.time.plus(-1).peak(lambda t: loops.row_of(curve, t))
        around = self.scan.remove_change(e, row + 1)
        ratio = (
            self.errors.fit(around).long_run_ratio() if self.errors else jnp.ones_like(around[0])
        )
        return curve, best, row + 1, around, ratio

    def _sums(self, y: Array, around: Array, split: Array, ratio: Array) -> FitSums:
        shape = len(y), -1, len(split)
        y, around = y.reshape(shape), around.reshape(shape)

        def terms(t: Array) -> tuple[Array, ...]:
            value, e, basis, summed = loops.row_of((y, around, self.basis, self.summed), t)
            later = (t >= split).astype(y.dtype)[None]
            squares = jnp.stack([e**2 * (1 - later), e**2 * later])
            whole = basis[:, None, None] * value[None]
            return squares, whole, summed[:, None, None] * (value * later)[None]

        return FitSums(split, ratio.reshape(1, *y.shape[1:]), *self.time.sum(terms))

    def _shortfall(self, values: Array, best: Array, ratio: Array) -> Array:
        shortfall = self.scan.deviance(best)[None] - self.scan.deviance(values)
        shortfall = shortfall / ratio[None] if self.scaled else shortfall
        return jnp.where(values > -jnp.inf, shortfall, jnp.inf)

    def _shrinkage(self, e: Array, around: Array, ratio: Any) -> Array:
        """The fitted change less one standard error, as a share of it.

        The search inflates a weak change, and a weak change needs the wider set.
        """
        assert self.regression is not None
        noise = jnp.sum(around**2) / self.regression.weight.sum() / math.prod(e.shape[1:])
        signal = jnp.sum((e - around) ** 2) + jnp.finfo(e.dtype).tiny
        return jnp.maximum(1 - jnp.sqrt(ratio * noise / signal), 0)

    def _spread(self, around: Float[Array, "n *d 1"], split: Array) -> Float[Array, "n *d 1"]:
        assert self.regression is not None
        early = loops.widen(jnp.arange(len(around)) < split[0], around.ndim - 1)
        seen = loops.widen(self.regression.weight > 0, around.ndim - 1)
        mean_square = partial(jnp.mean, around**2, axis=0, keepdims=True)
        first, second = mean_square(where=seen & early), mean_square(where=seen & ~early)
        floor = jnp.finfo(around.dtype).eps * (first + second + jnp.finfo(around.dtype).eps)
        return jnp.sqrt(jnp.where(early, first, second) + floor)


def summed_columns(design: Design) -> list[int]:
    """The columns that a change is made of. Joined pieces need the level's too, which is last."""
    return [*design.changing, *[0] * design.continuous]
