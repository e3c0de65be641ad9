"""Nulls for a series of states. Each draws cells, as the transition kernel defines them."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.kernels.errors.autoregression import BURN_IN, ArErrors
from jaxcp.kernels.errors.memory import LAGS, fit_memory
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.loops import Timeline
from jaxcp.kernels.numerics.pytree import pytree, static
from jaxcp.kernels.spi import DROUGHT_THRESHOLDS, drought_codes
from jaxcp.kernels.statistics.statistic import Observed
from jaxcp.kernels.statistics.transition import TransitionScan, indicator, to_cells
from jaxcp.resampling.experiment import Bootstrap, Experiment, Replicator
from jaxcp.resampling.nulls import Null
from jaxcp.resampling.pool import Pool, take
from jaxcp.resampling.streams import Streams

DROUGHT_STATES = len(DROUGHT_THRESHOLDS) + 1
_LEAST_RATIO = 0.5
_CHANCE = 1.5


@pytree
class Multinomial(Null):
    """Moves drawn independently of one another, which no real chain's are."""

    cells: AnyArray
    pool: Pool

    def draw(self, streams: Streams) -> Array:
        return jnp.where(self.cells[:, None] < 0, -1, self.pool.resample(self.cells, streams))


@pytree
class Chain(Null):
    """The first-order chain fitted to `cells`; with `split`, a cautious one for each side of it."""

    cells: AnyArray
    time: Timeline
    states: int = static()
    split: AnyArray | None = None

    def sides(self) -> tuple[Array, Float[Array, "2 s s"]]:
        """Which rows follow the split, and the moves that each side's chain is fitted to."""
        n, moves = len(self.cells), indicator(self.cells, self.states)
        later = jnp.arange(n) >= (n if self.split is None else self.split)
        sides = jnp.stack(
            [jnp.where(side[None, None], moves, 0).sum(2) for side in (~later, later)]
        )
        return later, sides if self.split is None else _nearer(sides)

    def draw(self, streams: Streams) -> Array:
        (later, sides), dtype = self.sides(), self.cells.dtype
        # A state that is never left moves on like its side as a whole.
        arrivals = sides.sum(axis=1)
        sides = jnp.where(sides.sum(axis=2, keepdims=True) > 0, sides, arrivals[:, None])
        limits = _cumulative_shares(sides)

        def step(state: Array, t: Array) -> tuple[Array, Array]:
            side = loops.row_of(later, t).astype(jnp.int32)
            return (_move(loops.row_of(limits, side)[state], streams.uniform(t + 1, dtype)),) * 2

        path = self.time.scan(
            step, _move(_cumulative_shares(arrivals[:1]), streams.uniform(jnp.int32(0), dtype))
        )
        return jnp.where(self.cells[:, None] < 0, -1, to_cells(path.astype(dtype), self.states))


@pytree
class LongChain(Null):
    """The mixture transition model fitted to `codes`, which have -1 at gaps."""

    codes: AnyArray
    time: Timeline
    split: Array
    states: int = static()
    mixture: Array | None = None
    counts: Array | None = None

    def fitted(self) -> "LongChain":
        mixture, counts = fit_memory(self.codes, self.states, self.split)
        return replace(self, mixture=mixture, counts=counts)

    def draw(self, streams: Streams) -> Array:
        assert self.mixture is not None and self.counts is not None
        dtype, arrivals = self.codes.dtype, self.counts.sum(axis=0, keepdims=True)
        # Half a move more from each state, so that one which was never left is no trap.
        table = self.counts + arrivals / (2 * arrivals.sum())
        limits, lags = _cumulative_shares(table), jnp.cumsum(self.mixture)[:-1]

        def step(past: Array, t: Array) -> tuple[Array, Array]:
            chance, source = streams.uniform(t, dtype, skip=2**30), past[0]
            for lag in range(1, LAGS):
                source = jnp.where(chance > lags[lag - 1], past[lag], source)
            state = _move(limits[source], streams.uniform(t + 1, dtype))
            return jnp.concatenate([state[None], past[:-1]]), state

        first = _move(_cumulative_shares(arrivals), streams.uniform(jnp.int32(0), dtype))
        path = self.time.plus(BURN_IN).scan(step, jnp.stack([first] * LAGS))[BURN_IN:]
        return to_cells(
            jnp.where(self.codes[:, None] < 0, jnp.nan, path.astype(dtype)), self.states
        )


@pytree
class Years(Null):
    """Whole years of `rain` (years, 12) drawn with replacement, and their SPI fitted afresh.

    A month that is missing from a drawn year comes from `months`, which pools each calendar month.
    Only the `known` rows have a state.
    """

    rain: AnyArray
    months: Pool
    known: AnyArray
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
        codes = drought_codes(rain, self.scale)[: self.time.size]
        return to_cells(jnp.where(self.known[:, None], codes, jnp.nan), DROUGHT_STATES)


@pytree
class Rescaled:
    """Each replicate's distance, brought from its own persistence to that of the data.

    This studentises the comparison and leaves the statistic as it is. A chain of not quite the
    right memory then does little harm.
    """

    scan: Any
    null: Null
    errors: ArErrors
    inflation: Any = None

    def matching(self, cells: Float[Array, " n"]) -> "Rescaled":
        """For data with these cells."""
        return replace(self, inflation=self._peak(cells[:, None])[1])

    def replicate(self, streams: Streams) -> Float[Array, "1 lanes"]:
        """The distance for one replicate per stream."""
        distance, inflation = self._peak(self.null.draw(streams))
        return (distance * self.inflation / inflation)[None]

    def _peak(self, cells: Array) -> tuple[Array, Array]:
        curve, time = self.scan.curve(cells), self.errors.neighbours.time.plus(-1)
        distance = time.peak(lambda t: loops.row_of(curve, t))[0]
        # Distances often tie, and rounding must not choose among them.
        near = distance * (1 - jnp.finfo(curve.dtype).eps ** (2 / 3))
        split = 1 + time.peak(lambda t: jnp.minimum(loops.row_of(curve, t), near))[1]
        e = self.scan.remove_change(cells, split)
        squares = self.errors.neighbours.time.sum_of_squares(e) + jnp.finfo(e.dtype).eps
        ratio = jnp.sum(self.errors.fit(e).long_run_ratio() * squares, axis=0) / squares.sum(axis=0)
        # States that follow a cycle have no long-run variance, which would leave no replicate any.
        return distance, jnp.maximum(ratio, _LEAST_RATIO) ** self.scan.power


@pytree
class ChainExperiment(Experiment):
    """`residuals` are state codes with NaN at gaps, or with `years` the rainfall behind them."""

    moves: Pool
    years: Years | None
    errors: Any
    null: str = static()

    def observe(self) -> Observed:
        return self.statistic.observe(self._cells())

    def replicator(self) -> Replicator:
        if self.null == "multinomial":
            return Bootstrap(self.statistic, Multinomial(self._cells(), self.moves))
        if self.null == "bootstrap" and self.years is not None:
            return Bootstrap(self.statistic, self.years)
        time, states = self.moves.time, self._states()
        if self.null == "markov":
            return Bootstrap(self.statistic, Chain(self._cells(), time, states))
        chain = LongChain(
            jnp.nan_to_num(self.residuals, nan=-1), time, self.observe().split, states
        ).fitted()
        return Rescaled(self.statistic.scan, chain, self.errors).matching(self._cells())

    def _states(self) -> int:
        assert isinstance(self.statistic.scan, TransitionScan)
        return self.statistic.scan.states

    def _cells(self) -> Array:
        if self.years is None:
            return to_cells(self.residuals, self._states())
        return self.years.cells_of(self.residuals[:, None])[:, 0]


def _nearer(counts: Float[Array, "2 s s"]) -> Float[Array, "2 s s"]:
    """Two tables of counts, brought together by what chance adds to their difference.

    That is one for each cell of its chi-squared, and more since the split was searched for.
    """
    sizes = jnp.maximum(counts.sum(axis=(1, 2), keepdims=True), 1)
    pooled = counts.sum(axis=0, keepdims=True) / sizes.sum()
    excess = counts - pooled * sizes
    squared = jnp.maximum(jnp.sum(excess**2 / jnp.where(pooled > 0, pooled * sizes, 1)), 1)
    real = jnp.maximum(1 - _CHANCE * jnp.sum(pooled > 0, dtype=counts.dtype) / squared, 0)
    return pooled * sizes + excess * jnp.sqrt(real)


def _move(limits: Float[Array, "#lanes s-1"], chance: Float[Array, " lanes"]) -> Array:
    return (chance[:, None] > limits).sum(axis=1, dtype=jnp.int32)


def _cumulative_shares(counts: Array) -> Array:
    running = jnp.cumsum(counts, axis=-1)
    return (running / jnp.maximum(running[..., -1:], 1))[..., :-1]
