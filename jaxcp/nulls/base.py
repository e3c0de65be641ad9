"""What a null is: a model of "no change" that is fitted to a series and draws others like it."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import NoChangeFit, Timeline
from jaxcp.resampling.streams import Streams


class Null:
    """A pytree with `fit` and `draw`. It knows no statistic."""

    _draws_values: ClassVar[bool] = False  # in the caller's units, with NaN at gaps

    def fit(self, series: NoChangeFit) -> "Null":
        """The null fitted to a series, ready to draw.

        Parameters
        ----------
        series : NoChangeFit
            The series and its residuals: in NumPy for one series, so that nothing need be
            compiled, and in JAX for many.
        """
        raise NotImplementedError

    def estimate(self, split: Array | None) -> "Null":
        """Any part of the fit that needs JAX's loops, done once before the draws.

        Parameters
        ----------
        split : int or None
            Where a change is likeliest, for a null that would mistake it for memory.
        """
        return self

    def draw(self, streams: Streams) -> Float[Array, "n *d lanes"]:
        """Weighted series, up to the no-change mean, which a scan removes. Gaps hold any number.

        Parameters
        ----------
        streams : Streams
            The random numbers of each series, or lane.
        """
        raise NotImplementedError(f"fit {self!r} to a series first, or use jaxcp.core.replicate")

    def _given(self, fitted: Any) -> "Null":
        """The null, given a likelihood that the statistic has `fitted` to the data."""
        return self

    def _with_mean(self, streams: Streams, series: NoChangeFit) -> Array:
        """Draws like the weighted `series.y` itself, for a caller that removes no mean."""
        return series.mean[..., None] + self.draw(streams)


def signed(value: Float[Array, "*d"], streams: Streams, t: Array) -> Float[Array, "*d lanes"]:
    """Row t, with a random sign in each lane."""
    positive = jnp.expand_dims(streams.bits(t) >> 31 == 1, range(value.ndim))
    return jnp.where(positive, value[..., None], -value[..., None])


def normal_like(values: Array, time: Timeline, streams: Streams) -> Float[Array, "n *d lanes"]:
    """Standard normal rows shaped like those of `values`."""
    cell = jnp.arange(values[0].size, dtype=jnp.int32).reshape(values.shape[1:])
    return time.map(lambda t: streams.normal(t * cell.size + cell, values.dtype))
