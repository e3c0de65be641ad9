"""The stationary block bootstrap."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxcp.data import checks
from jaxcp.kernels.numerics import AnyArray, NoChangeFit, lagged, loops, pytree, static
from jaxcp.nulls.base import Null
from jaxcp.resampling.pool import Pool, make_pool, take
from jaxcp.resampling.streams import Streams


@pytree
class Block(Null):
    """Runs of consecutive residuals, of random length, joined end to end.

    It keeps any dependence, linear or not, that is short beside a block. Several columns keep their
    rows whole, and a block starts in the season of the row that it fills.

    Parameters
    ----------
    length : float, optional
        The mean number of observations in a block. By default (2r / (1 - r²))^(2/3) n^(1/3) for the
        residuals' lag-1 autocorrelation r, which is Politis and White's choice for an AR(1).

    References
    ----------
    Politis and Romano (1994), J. Amer. Statist. Assoc. 89, 1303-1313.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.fmax_test(jaxcp.datasets.nile(), null=jaxcp.nulls.Block(5)).location
    1898
    """

    length: float | None = static(default=None)

    def __post_init__(self) -> None:
        if self.length is not None and checks.real_number("length", self.length) < 1:
            raise ValueError(f"length must be at least 1, got {self.length}")
        object.__setattr__(self, "length", checks.scalar(self.length))

    def fit(self, series: NoChangeFit) -> Null:
        observed, e = series.design.observed, series.residuals
        xp, count = observed.__array_namespace__(), observed.sum(dtype=e.dtype)
        order = xp.argsort(~observed, stable=True).astype(xp.int32)
        following = order[observed.cumsum() % observed.sum()]
        if self.length is None:
            kept = loops.widen(observed[order], e.ndim - 1)
            packed = xp.where(kept, e[order] - xp.where(kept, e[order], 0).sum(0)[None] / count, 0)
            r = (packed * lagged(packed)).sum(0) / ((packed**2).sum(0) + xp.finfo(e.dtype).tiny)
            length = xp.clip(((2 * r / (1 - r**2)) ** 2 * count).max() ** (1 / 3), 1, count / 3)
        else:
            length = xp.asarray(self.length, e.dtype)
        return _Blocks(e, make_pool(series.design), observed, following, 1 / length)


@pytree
class _Blocks(Null):
    """Each observation is `following` the last one drawn, unless by `chance` a block starts."""

    values: AnyArray
    pool: Pool
    observed: AnyArray
    following: AnyArray
    chance: AnyArray

    def draw(self, streams: Streams) -> Array:
        starts = self.pool.resample(jnp.arange(len(self.values), dtype=jnp.int32), streams)

        def step(last: Array, t: Array) -> tuple[Array, Array]:
            start, observed = loops.row_of((starts, self.observed), t)
            ends = (last < 0) | (streams.uniform(t, self.chance.dtype, skip=2**30) < self.chance)
            row = jnp.where(observed, jnp.where(ends, start, self.following[last]), last)
            return row, take(self.values, jnp.where(observed, row, t))

        return self.pool.time.scan(step, jnp.full_like(starts[0], -1))
