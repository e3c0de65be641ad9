"""Confidence sets for the location, by inverting a bootstrap likelihood-ratio test.

A split stays in the set if its deviance falls short of the best by no more than the true split's
does in replicates drawn with the fitted change.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.arma import Errors
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.resampling.chains import Chain
from jaxcp.resampling.nulls import Innovations, Null
from jaxcp.resampling.streams import Streams


@pytree
class Changed(Null):
    """`mean` plus `spread` times the draws of `noise`."""

    mean: Array
    spread: Array
    noise: Null

    def draw(self, streams: Streams) -> Array:
        return self.mean + self.spread * self.noise.draw(streams)


@pytree
class Relocation:
    """The experiment behind a confidence set.

    Attributes
    ----------
    noise : Innovations or Chain
        The null whose kind of randomness the replicates have.
    errors : Errors or None
        If given, shortfalls are divided by the long-run variance ratio around the best split.
    own_spread : bool
        Whether each regime keeps its own variance.
    """

    residuals: AnyArray
    scan: Scan
    regression: Regression | None
    noise: Null
    errors: Errors | None = None
    own_spread: bool = static(default=False)
    split: Array | None = None

    def observe(self) -> Float[Array, " splits"]:
        """The shortfall of each split in the data; inf where not admissible."""
        return self._shortfalls(self.residuals[..., None])[:, 0]

    def replicator(self) -> "Relocation":
        """This experiment, with `noise` drawing series that change at the best split."""
        e = self.residuals[..., None]
        split = self.scan.peak(e).split
        if isinstance(self.noise, Chain):
            return replace(self, noise=replace(self.noise, split=split[0]), split=split[0])
        assert isinstance(self.noise, Innovations)
        around = self.scan.remove_change(e, split)
        spread = self._spread(around, split) if self.own_spread else jnp.ones_like(around)
        noise = replace(self.noise, values=(around / spread)[..., 0]).fitted()
        return replace(
            self,
            noise=Changed((e - around) * self._caution(e, around), spread, noise),
            split=split[0],
        )

    def replicate(self, streams: Streams) -> Float[Array, "1 lanes"]:
        """The shortfall of the true split."""
        assert self.split is not None
        y = self.noise.draw(streams)
        e = y if self.regression is None else self.regression.residuals(y)
        return self._shortfalls(e)[self.split - 1][None]

    def _shortfalls(self, e: Array) -> Array:
        curve = self.scan.curve(e)
        deviance = jnp.where(curve > -jnp.inf, self.scan.deviance(curve), -jnp.inf)
        best, row = loops.peak_over_time(lambda t: loops.row_of(deviance, t), len(deviance))
        shortfall = best[None] - deviance
        if self.errors is None:
            return shortfall
        around = self.scan.remove_change(e, row + 1)
        return shortfall / self.errors.fit(around).long_run_ratio()[None]

    def _caution(self, e: Array, around: Array) -> Array:
        """The fitted change less one standard error, as a share of it.

        The search inflates a weak change, and a weak change needs the wider set.
        """
        assert self.regression is not None
        noise = jnp.sum(around**2) / self.regression.weight.sum() / math.prod(e.shape[1:])
        if self.errors is not None:
            noise *= self.errors.fit(around).long_run_ratio()[0]
        signal = jnp.sum((e - around) ** 2) + jnp.finfo(e.dtype).tiny
        return jnp.maximum(1 - jnp.sqrt(noise / signal), 0)

    def _spread(self, around: Float[Array, "n 1"], split: Array) -> Float[Array, "n 1"]:
        assert self.regression is not None
        early = (jnp.arange(len(around)) < split[0])[:, None]
        observed = self.regression.weight[:, None] > 0
        first, second = (jnp.mean(around**2, where=observed & side) for side in (early, ~early))
        floor = jnp.finfo(around.dtype).eps * (first + second + jnp.finfo(around.dtype).eps)
        return jnp.sqrt(jnp.where(early, first, second) + floor)
