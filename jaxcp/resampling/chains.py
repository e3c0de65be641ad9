"""Nulls for a series of states. Each draws cells, as the transition kernel defines them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.kernels.spi import DROUGHT_THRESHOLDS, drought_codes
from jaxcp.kernels.statistics.statistic import Observed
from jaxcp.kernels.statistics.transition import TransitionScan, indicator, to_cells
from jaxcp.resampling.experiment import Bootstrap, Experiment
from jaxcp.resampling.nulls import Null
from jaxcp.resampling.pool import Pool, take
from jaxcp.resampling.streams import Streams

DROUGHT_STATES = len(DROUGHT_THRESHOLDS) + 1


@pytree
class Multinomial(Null):
    """Moves drawn independently of one another, which no real chain's are."""

    cells: AnyArray
    pool: Pool

    def draw(self, streams: Streams) -> Array:
        return jnp.where(self.cells[:, None] < 0, -1, self.pool.resample(self.cells, streams))


@pytree
class Chain(Null):
    """The first-order chain fitted to `cells`; with `split`, one for each side of it."""

    cells: AnyArray
    time: Timeline
    states: int = static()
    split: AnyArray | None = None

    def draw(self, streams: Streams) -> Array:
        n, dtype = len(self.cells), self.cells.dtype
        moves = indicator(self.cells, self.states)
        later = jnp.arange(n) >= (n if self.split is None else self.split)
        sides = jnp.stack(
            [jnp.where(side[None, None], moves, 0).sum(2) for side in (~later, later)]
        )
        # A state that is never left moves on like its side as a whole.
        arrivals = sides.sum(axis=1)
        sides = jnp.where(sides.sum(axis=2, keepdims=True) > 0, sides, arrivals[:, None])
        limits = _cumulative_shares(sides)

        def move(shares: Array, t: Array) -> Array:
            return (streams.uniform(t, dtype)[:, None] > shares).sum(axis=1, dtype=jnp.int32)

        def step(state: Array, t: Array) -> tuple[Array, Array]:
            side = loops.row_of(later, t).astype(jnp.int32)
            return (move(loops.row_of(limits, side)[state], t + 1),) * 2

        path = self.time.scan(step, move(_cumulative_shares(arrivals[:1]), jnp.int32(0)))
        return jnp.where(self.cells[:, None] < 0, -1, to_cells(path.astype(dtype), self.states))


@pytree
class Years(Null):
    """Whole years of `rain` (years, 12) drawn with replacement, and their SPI fitted afresh.

    A month that is missing from a drawn year comes from `months`, which pools each calendar month.
    """

    rain: AnyArray
    months: Pool
    time: Timeline
    scale: int = static()

    def draw(self, streams: Streams) -> Array:
        flat, years = self.rain.ravel(), ((self.time.length + 11) // 12).astype(self.rain.dtype)

        def year(i: Array) -> Array:
            return take(self.rain, streams.fork(0).below(i, years))

        drawn = loops.whole(len(self.rain)).map(year).reshape(len(flat), -1)
        drawn = jnp.where(jnp.isnan(drawn), self.months.resample(flat, streams), drawn)
        return self.cells_of(jnp.where(jnp.isnan(flat)[:, None], jnp.nan, drawn))

    def cells_of(self, rain: Float[Array, "months lanes"]) -> Float[Array, "rows lanes"]:
        """The moves between the drought states of whole years of rainfall."""
        return to_cells(drought_codes(rain, self.scale)[: self.time.size], DROUGHT_STATES)


@pytree
class ChainExperiment(Experiment):
    """`residuals` are cells, or with `years` the rainfall that gives them."""

    moves: Pool
    years: Years | None
    null: str = static()

    def observe(self) -> Observed:
        return self.statistic.observe(self._cells())

    def replicator(self) -> Bootstrap:
        if self.null == "multinomial":
            return Bootstrap(self.statistic, Multinomial(self._cells(), self.moves))
        if self.null == "bootstrap" and self.years is not None:
            return Bootstrap(self.statistic, self.years)
        assert isinstance(self.statistic.scan, TransitionScan)
        return Bootstrap(
            self.statistic, Chain(self._cells(), self.moves.time, self.statistic.scan.states)
        )

    def _cells(self) -> Array:
        if self.years is None:
            return self.residuals
        return self.years.cells_of(self.residuals[:, None])[:, 0]


def _cumulative_shares(counts: Array) -> Array:
    running = jnp.cumsum(counts, axis=-1)
    return (running / jnp.maximum(running[..., -1:], 1))[..., :-1]
