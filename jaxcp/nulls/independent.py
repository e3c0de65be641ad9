"""Nulls that take the errors as independent."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, loops, pytree
from jaxcp.nulls.base import Null, normal_like, signed
from jaxcp.resampling.pool import make_pool
from jaxcp.resampling.streams import Streams


@pytree
class _OfRows(Null):
    """Once fitted, it holds the residuals and their `Pool`."""

    values: AnyArray = None
    pool: AnyArray = None

    def fit(self, series: NoChangeFit) -> Null:
        return type(self)(series.residuals, make_pool(series.design))


@pytree
class Cases(_OfRows):
    """Rows of y itself, drawn with replacement."""

    def fit(self, series: NoChangeFit) -> Null:
        return Cases(series.design.weighted(series.y), make_pool(series.design, by_season=False))

    def draw(self, streams: Streams) -> Array:
        return self.pool.resample(self.values, streams)

    def _with_mean(self, streams: Streams, series: NoChangeFit) -> Array:
        return self.draw(streams)


@pytree
class Permutation(_OfRows):
    """The residuals in random order, within each season."""

    def draw(self, streams: Streams) -> Array:
        return self.pool.permute(self.values, streams)


@pytree
class Wild(_OfRows):
    """Each residual in place, with a random sign."""

    def draw(self, streams: Streams) -> Array:
        return self.pool.time.map(lambda t: signed(loops.row_of(self.values, t), streams, t))


@pytree
class Gaussian(_OfRows):
    """Standard normal values."""

    def draw(self, streams: Streams) -> Array:
        return normal_like(self.values, self.pool.time, streams)

    def _with_mean(self, streams: Streams, series: NoChangeFit) -> Array:
        """With the covariance of the residuals' columns, too."""
        e, z = self.values.reshape(len(self.values), -1), self.draw(streams)
        variances, axes = jnp.linalg.eigh(e.T @ e / self.pool.count)
        root = axes * jnp.sqrt(jnp.maximum(variances, 0))[None] @ axes.T
        return series.mean[..., None] + (root[None] @ z.reshape(*e.shape, -1)).reshape(z.shape)
