"""The compiled part of the sampler: Gibbs sweeps over all stations, for a group of chains."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.analysis.network.prior import BreakPrior
from jaxcp.kernels.network.filtering import Contrast, Jump, Slow, measured
from jaxcp.kernels.network.gibbs import draw_sizes, redraw_breaks
from jaxcp.kernels.numerics import AnyArray, Timeline, log
from jaxcp.kernels.numerics.loops import repeat, row_of, with_row
from jaxcp.resampling.streams import Streams, streams_from
from jaxcp.runtime import program

# Each visit to a station cuts its record into windows, whose mean length is log-uniform between so
# many years. Short ones part breaks that lie close, and long ones let a break move far.
_SHORTEST, _LONGEST = 0.5, 25.0


class Stations(NamedTuple):
    """By station: its anomalies, its `Reference` and noise, and the prior of a break at each row.

    `exposure` is the years since the row before that could be compared. `documented` is added to
    the prior odds.
    """

    anomalies: AnyArray
    neighbours: AnyArray
    weights: AnyArray
    precision: AnyArray
    slow_variance: AnyArray
    exposure: AnyArray
    documented: AnyArray


class Network(NamedTuple):
    """The first `count` of the `stations`, and what they share."""

    stations: Stations
    count: AnyArray
    time: Timeline
    per_year: AnyArray
    waves: AnyArray
    slow_phi: AnyArray


class Chains(NamedTuple):
    """By station, row and chain: the steps so far, and any break's law, counted from 1."""

    steps: AnyArray
    laws: AnyArray


@partial(program, effort=2)
def sweep(
    network: Network, prior: BreakPrior, chains: Chains, heat: Array, sweeps: Array, seed: Array
) -> tuple[Chains, Float[Array, "stations n m lanes"]]:
    """The chains after so many `sweeps`, with the noise's variance times `heat`; and the sizes."""
    (size, n, lanes), m = chains.steps.shape, network.waves.shape[1] + 1
    stations, time, dtype = network.stations, network.time, chains.steps.dtype

    def visit(turn: Array, state: tuple[Chains, Array]) -> tuple[Chains, Array]:
        (steps, laws), sizes = state
        s, streams = turn % network.count, streams_from(seed).fork(turn[None])
        own, held, random = row_of(stations, s), row_of(laws, s), partial(_random, streams)

        def less_neighbour(j: Array, values: Array) -> Array:
            anomalies, found = row_of((stations.anomalies, steps), row_of(own.neighbours, j))
            return values - row_of(own.weights, j).astype(dtype)[:, None] * (
                anomalies[:, None] - found
            )

        values = jnp.broadcast_to(own.anomalies[:, None], (n, lanes))
        values = repeat(len(own.neighbours), less_neighbour, values)
        slow = Slow(network.slow_phi, own.slow_variance * heat)
        contrast = Contrast(values, own.precision / heat, network.waves, slow, time)

        # A row with no break has a law all the same, drawn from the prior, for one that may come.
        level, edges = random(0, Streams.uniform, n, lanes), jnp.cumsum(prior.shares, axis=0)[:-1]
        law = sum(((level > edge[None]).astype(held.dtype) for edge in edges), jnp.ones_like(held))
        law = jnp.where(held > 0, held, law)
        jumps = _jumps(prior, law, m)
        odds = prior.rate[None] * own.exposure[:, None] + own.documented[:, None]
        appeal = jnp.stack([jnp.zeros_like(odds), jnp.where(odds > 0, log(odds), -jnp.inf)], axis=1)
        appeal += random(1, _gumbel, n, 2, lanes)
        chance = random(2, Streams.uniform, n)
        width = 1 + network.per_year * _SHORTEST * (_LONGEST / _SHORTEST) ** chance[0]
        starts = (chance * width < 1) | (np.arange(n) == 0)
        broken = redraw_breaks(contrast, held > 0, jumps, appeal, starts)

        jumps = Jump(*(jnp.where(broken[:, None], a, 0) for a in jumps))
        drawn = draw_sizes(contrast, jumps, random(3, Streams.normal, n, m + 2, lanes))

        def accumulate(terms: Array, t: Array) -> tuple[Array, Array]:
            terms += row_of(drawn, t)
            return terms, measured(row_of(network.waves, t), [jnp.zeros_like(terms[0]), *terms])

        steps = with_row(steps, s, time.scan(accumulate, jnp.zeros((m, lanes), dtype)))
        laws = with_row(laws, s, jnp.where(broken, law, 0))
        return Chains(steps, laws), with_row(sizes, s, drawn.astype(sizes.dtype))

    sizes = jnp.zeros((size, n, m, lanes), np.float32)
    return repeat(sweeps * network.count, visit, (chains, sizes))


def _jumps(prior: BreakPrior, law: Array, m: int) -> Jump:
    """The prior of a break at each row, in each chain."""
    mean, variance = (
        sum(jnp.where(law == k + 1, own[None], 0) for k, own in enumerate(a))[:, None]  # type: ignore[index]
        for a in (prior.means, prior.variances)
    )
    season = jnp.broadcast_to(prior.seasonal, (len(law), m - 1, law.shape[1]))
    return Jump(jnp.hstack([jnp.zeros_like(season), mean]), jnp.hstack([season, variance]))


def _random(streams: Streams, purpose: int, draw: Callable[..., Array], *shape: int) -> Array:
    """Random numbers, made in one flat array so that they vectorise."""
    cells = jnp.arange(math.prod(shape), dtype=jnp.int32)
    flat = draw(streams.fork(jnp.int32(purpose)), cells, np.float32)[:, 0]
    return lax.optimization_barrier(flat).reshape(shape).astype(float)


def _gumbel(streams: Streams, cells: Array, dtype: Any) -> Array:
    return -jnp.log(-jnp.log(streams.uniform(cells, dtype)))
