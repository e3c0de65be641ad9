"""Nulls for a series of states. Each draws cells, as the transition kernel defines them.

For such a series, `y` holds the states' codes, and the `residuals` are its cells.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcp.kernels.errors.autoregression import BURN_IN
from jaxcp.kernels.errors.memory import LAGS, fit_memory
from jaxcp.kernels.numerics import AnyArray, NoChangeFit, Timeline, loops, pytree, static
from jaxcp.kernels.numerics.recursions import follow_chain
from jaxcp.kernels.spi import DROUGHT_THRESHOLDS, drought_codes
from jaxcp.kernels.statistics.transition import indicator, to_cells
from jaxcp.nulls.base import Null
from jaxcp.resampling.pool import make_pool, take
from jaxcp.resampling.streams import Streams

DROUGHT_STATES = len(DROUGHT_THRESHOLDS) + 1
# What chance adds to a chi-squared, for each cell, when the split was searched for. More gives
# wider confidence sets; see benchmarks/tuning.py.
_CHANCE = 1.5


@pytree
class Multinomial(Null):
    """Moves drawn independently of one another, which no real chain's are."""

    cells: AnyArray = None
    pool: Any = None

    def fit(self, series: NoChangeFit) -> Null:
        return Multinomial(series.residuals, make_pool(series.design))

    def draw(self, streams: Streams) -> Array:
        return jnp.where(self.cells[:, None] < 0, -1, self.pool.resample(self.cells, streams))


@pytree
class Chain(Null):
    """The first-order chain fitted to `cells`; with `split`, a shrunken one for each side."""

    states: int = static()
    cells: AnyArray = None
    time: Any = None
    split: AnyArray = None

    def fit(self, series: NoChangeFit) -> "Chain":
        return Chain(self.states, series.residuals, series.design.time)

    def sides(self) -> tuple[Array, Float[Array, "2 s s"]]:
        """Which rows follow the split, and the moves that each side's chain is fitted to."""
        n, moves = len(self.cells), indicator(self.cells, self.states)
        later = jnp.arange(n) >= (n if self.split is None else self.split)
        sides = jnp.stack([jnp.where(a[None, None], moves, 0).sum(2) for a in (~later, later)])
        return later, sides if self.split is None else _shrunken(sides)

    def draw(self, streams: Streams) -> Array:
        (later, sides), dtype = self.sides(), self.cells.dtype
        # A state that is never left moves on like its side as a whole.
        arrivals = sides.sum(axis=1)
        sides = jnp.where(sides.sum(axis=2, keepdims=True) > 0, sides, arrivals[:, None])
        limits = _cumulative_shares(sides)

        def move(t: Array, state: Array) -> Array:
            side = loops.row_of(later, t).astype(jnp.int32)
            return _move(loops.row_of(limits, side)[state], streams.uniform(t + 1, dtype))

        first = _move(_cumulative_shares(arrivals[:1]), streams.uniform(jnp.int32(0), dtype))
        path = loops.by_platform(
            lambda: self.time.scan(lambda state, t: (move(t, state),) * 2, first),
            lambda: _at_once(self.time, self.states, first, lambda t: jnp.ones(1, t.dtype), move),
        )
        return jnp.where(self.cells[:, None] < 0, -1, to_cells(path.astype(dtype), self.states))


@pytree
class LongChain(Null):
    """The mixture transition model fitted to `codes`, which have -1 at gaps."""

    states: int = static()
    codes: AnyArray = None
    time: Any = None
    mixture: Array | None = None
    counts: Array | None = None

    def fit(self, series: NoChangeFit) -> Null:
        codes = series.y.__array_namespace__().nan_to_num(series.y, nan=-1)
        return LongChain(self.states, codes, series.design.time)

    def estimate(self, split: Any) -> Null:
        mixture, counts = fit_memory(self.codes, self.states, split)
        return replace(self, mixture=mixture, counts=counts)

    def draw(self, streams: Streams) -> Array:
        assert self.mixture is not None and self.counts is not None
        dtype, arrivals = self.codes.dtype, self.counts.sum(axis=0, keepdims=True)
        # Half a move more from each state, so that one which was never left is no trap.
        table = self.counts + arrivals / (2 * arrivals.sum())
        limits, lags = _cumulative_shares(table), jnp.cumsum(self.mixture)[:-1]

        def move(t: Array, source: Array) -> Array:
            return _move(limits[source], streams.uniform(t + 1, dtype))

        def lag_of(t: Array) -> Array:
            return 1 + _move(lags[None], streams.uniform(t, dtype, skip=2**30))

        def step(past: Array, t: Array) -> tuple[Array, Array]:
            chance, source = streams.uniform(t, dtype, skip=2**30), past[0]
            for lag in range(1, LAGS):
                source = jnp.where(chance > lags[lag - 1], past[lag], source)
            state = move(t, source)
            return jnp.concatenate([state[None], past[:-1]]), state

        first = _move(_cumulative_shares(arrivals), streams.uniform(jnp.int32(0), dtype))
        time = self.time.plus(BURN_IN)
        path = loops.by_platform(
            lambda: time.scan(step, jnp.stack([first] * LAGS)),
            lambda: _at_once(time, self.states, first, lag_of, move),
        )[BURN_IN:]
        codes = jnp.where(self.codes[:, None] < 0, jnp.nan, path.astype(dtype))
        return to_cells(codes, self.states)


@pytree
class Years(Null):
    """Whole years of `rain` (years, 12) drawn with replacement, and their SPI fitted afresh.

    A month that is missing from a drawn year comes from `months`, which pools each calendar month.
    Only the `known` rows have a state.
    """

    scale: int = static()
    rain: AnyArray = None
    months: Any = None
    known: AnyArray = None
    time: Any = None

    def fit(self, series: NoChangeFit) -> Null:
        xp, rain = series.y.__array_namespace__(), whole_years(series.values)
        month = replace(series.design, observed=~xp.isnan(rain), pool=xp.arange(len(rain)) % 12)
        rows = rain.reshape(-1, 12), make_pool(month), ~xp.isnan(series.y), series.design.time
        return Years(self.scale, *rows)

    def draw(self, streams: Streams) -> Array:
        flat, years = self.rain.ravel(), ((self.time.length + 11) // 12).astype(self.rain.dtype)

        def year(i: Array) -> Array:
            return take(self.rain, streams.fork(0).below(i, years))

        drawn = loops.whole(len(self.rain)).map(year).reshape(len(flat), -1)
        drawn = jnp.where(jnp.isnan(drawn), self.months.resample(flat, streams), drawn)
        codes = drought_codes(jnp.where(jnp.isnan(flat)[:, None], jnp.nan, drawn), self.scale)
        codes = jnp.where(self.known[:, None], codes[: self.time.size], jnp.nan)
        return to_cells(codes, DROUGHT_STATES)


def whole_years(rain: AnyArray) -> AnyArray:
    """Monthly rainfall, with gaps added to fill its last year."""
    xp = rain.__array_namespace__()
    return xp.concatenate([rain, xp.full(-len(rain) % 12, xp.nan, rain.dtype)])


def _shrunken(counts: Float[Array, "2 s s"]) -> Float[Array, "2 s s"]:
    """Two tables of counts, brought together by what chance adds to their difference.

    That is one for each cell of its chi-squared, and more since the split was searched for.
    """
    sizes = jnp.maximum(counts.sum(axis=(1, 2), keepdims=True), 1)
    pooled = counts.sum(axis=0, keepdims=True) / sizes.sum()
    excess = counts - pooled * sizes
    squared = jnp.maximum(jnp.sum(excess**2 / jnp.where(pooled > 0, pooled * sizes, 1)), 1)
    real = jnp.maximum(1 - _CHANCE * jnp.sum(pooled > 0, dtype=counts.dtype) / squared, 0)
    return pooled * sizes + excess * jnp.sqrt(real)


def _at_once(time: Timeline, states: int, first: Array, lag_of: Any, move: Any) -> Array:
    """The path whose row t is ``move(t, state)``, from the state ``lag_of(t)`` rows before."""

    def from_each_state(t: Array) -> Array:
        return jnp.stack([move(t, np.array([state])) for state in range(states)])

    return follow_chain(first, time.all_rows(lag_of), time.all_rows(from_each_state))


def _move(limits: Float[Array, "#lanes s-1"], chance: Float[Array, " lanes"]) -> Array:
    return (chance[:, None] > limits).sum(axis=1, dtype=jnp.int32)


def _cumulative_shares(counts: Array) -> Array:
    running = jnp.cumsum(counts, axis=-1)
    return (running / jnp.maximum(running[..., -1:], 1))[..., :-1]
