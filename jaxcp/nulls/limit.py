"""The limit process of Robbins's statistics, simulated on the data's own rows."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import AnyArray, NoChangeFit, Sweep, loops, pytree, static
from jaxcp.kernels.numerics.sweep import make_sides, sum_of_sweeps
from jaxcp.kernels.statistics.fmax import FScan
from jaxcp.kernels.statistics.robbins import changing_parts, make_trend_scan
from jaxcp.resampling.streams import Streams


@pytree
class LimitProcess:
    """Robbins (2020), equation (3.12): the trend's process plus independent Brownian bridges.

    `bridges` holds the dimension of each seasonal or covariate part, and `root` is the design's.
    """

    sides: AnyArray = None
    root: AnyArray = None
    trend: FScan | None = None
    bridges: tuple[int, ...] = static(default=())

    def fit(self, series: NoChangeFit) -> "LimitProcess":
        """The process for a series of this design."""
        design, parts = series.design, changing_parts(series.design)
        trend = make_trend_scan(design) if parts.pop("trend", None) else None
        return LimitProcess(make_sides(design), design.root, trend, tuple(map(len, parts.values())))

    def replicate(self, streams: Streams) -> Float[Array, "values lanes"]:
        """The supremum of the whole, then of each part."""
        time, dtype = self.sides.time, self.sides.weight.dtype
        size = sum(self.bridges) + (self.trend is not None)
        starts = jnp.arange(size, dtype=jnp.int32) * time.length
        noise = time.map(lambda t: streams.normal(starts + t, dtype))
        sweeps = []
        if self.trend is not None:
            sweeps.append(self.trend.drop(self.trend.regression.residuals(noise[:, -1])))
        for i, dimension in enumerate(self.bridges):
            start = sum(self.bridges[:i])
            sweeps.append(self._bridge(noise[:, start : start + dimension]))
        whole = sum_of_sweeps(self.sides, sweeps)
        return jnp.stack([sweep.peak().value for sweep in (whole, *sweeps)])

    def _bridge(self, noise: Float[Array, "n d lanes"]) -> Sweep:
        sides = self.sides

        def step(t: Array) -> Array:
            return loops.row_of(self.root, t) * loops.row_of(noise, t)

        mean = sides.time.sum(step) / sides.count

        def value(sums: Array, t: Array) -> Array:
            bridge = sums - loops.row_of(sides.mass, t) * mean
            return sides.bridge_weight(t) * loops.weighted_sum(bridge, bridge)

        return Sweep(sides, step, value)
