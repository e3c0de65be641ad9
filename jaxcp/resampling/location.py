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
from jaxcp.kernels.numerics.loops import Timeline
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
    time: Timeline
    regression: Regression | None
    noise: Null
    errors: Errors | None = None
    own_spread: bool = static(default=False)
    split: AnyArray = None

    def start(self) -> tuple[Float[Array, " splits"], "Relocation"]:
        """Each split's shortfall (inf if not admissible), and a source of series like the fit."""
        e = self.residuals[..., None]
        curve, best, split, around, ratio = self._examine(e)
        observed = self._shortfall(curve, best, ratio)[:, 0]
        if isinstance(self.noise, Chain):
            split = self.scan.peak(e).split  # which breaks ties as the test does
            return observed, replace(
                self, noise=replace(self.noise, split=split[0]), split=split[0]
            )
        assert isinstance(self.noise, Innovations)
        spread = self._spread(around, split) if self.own_spread else jnp.ones_like(around)
        noise = replace(self.noise, values=(around / spread)[..., 0]).fitted()
        mean = (e - around) * self._caution(e, around, ratio[0])
        return observed, replace(self, noise=Changed(mean, spread, noise), split=split[0])

    def replicate(self, streams: Streams) -> Float[Array, "1 lanes"]:
        """The shortfall of the true split."""
        y = self.noise.draw(streams)
        curve, best, _, _, ratio = self._examine(
            y if self.regression is None else self.regression.residuals(y)
        )
        return self._shortfall(loops.row_of(curve, self.split - 1)[None], best, ratio)

    def _examine(self, e: Array) -> tuple[Array, ...]:
        """The curve, its peak and split, the residuals around that, and their long-run ratio."""
        curve = self.scan.curve(e)
        best, row = self.time.plus(-1).peak(lambda t: loops.row_of(curve, t))
        around = e if self.regression is None else self.scan.remove_change(e, row + 1)
        ratio = self.errors.fit(around).long_run_ratio() if self.errors else jnp.ones_like(best)
        return curve, best, row + 1, around, ratio

    def _shortfall(self, values: Array, best: Array, ratio: Array) -> Array:
        shortfall = (self.scan.deviance(best)[None] - self.scan.deviance(values)) / ratio[None]
        return jnp.where(values > -jnp.inf, shortfall, jnp.inf)

    def _caution(self, e: Array, around: Array, ratio: Array) -> Array:
        """The fitted change less one standard error, as a share of it.

        The search inflates a weak change, and a weak change needs the wider set.
        """
        assert self.regression is not None
        noise = jnp.sum(around**2) / self.regression.weight.sum() / math.prod(e.shape[1:])
        signal = jnp.sum((e - around) ** 2) + jnp.finfo(e.dtype).tiny
        return jnp.maximum(1 - jnp.sqrt(ratio * noise / signal), 0)

    def _spread(self, around: Float[Array, "n 1"], split: Array) -> Float[Array, "n 1"]:
        assert self.regression is not None
        early = (jnp.arange(len(around)) < split[0])[:, None]
        observed = self.regression.weight[:, None] > 0
        first, second = (jnp.mean(around**2, where=observed & side) for side in (early, ~early))
        floor = jnp.finfo(around.dtype).eps * (first + second + jnp.finfo(around.dtype).eps)
        return jnp.sqrt(jnp.where(early, first, second) + floor)
