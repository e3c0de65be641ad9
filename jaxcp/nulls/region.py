"""Replicates of many series at once, which keep the correlation between them.

Each part of a region has its own noise. An innovation keeps its row and draws a sign, which all
parts share. So the covariances at each row, and the gaps, are those of the data.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.autoregression import BURN_IN
from jaxcp.kernels.numerics import AnyArray, NoChangeFit, Timeline, pytree
from jaxcp.kernels.numerics.loops import row_of
from jaxcp.nulls.base import Null, signed
from jaxcp.nulls.mixture import NoiseMixture
from jaxcp.resampling.streams import Streams


@pytree
class Part:
    """The regional mean, one series, or its departure from the mean.

    Its `number` gives it its own draw of a noise. With no `mixture` the `innovations` are the part.
    """

    innovations: AnyArray
    mixture: NoiseMixture | None
    number: AnyArray
    time: Timeline

    def draw(self, streams: Streams) -> Float[Array, "n lanes"]:
        """One replicate for each stream."""
        z = self.time.map(lambda t: signed(row_of(self.innovations, t), streams, t))
        if self.mixture is None:
            return z
        return self.mixture.draw(jnp.pad(z, ((BURN_IN, 0), (0, 0))), streams.fork(self.number))


@pytree
class InRegion(Null):
    """The null of one series. Under one seed, replicate i of each series is of the same region."""

    part: Part

    def fit(self, series: NoChangeFit) -> "InRegion":
        return self

    def draw(self, streams: Streams) -> Float[Array, "n lanes"]:
        return self.part.draw(streams)
