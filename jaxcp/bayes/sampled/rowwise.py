"""Distributions of a whole series that give each row's density given the rows before it.

So `log_prob` is pointwise, though the rows are dependent. Values are in the caller's row order, and
are NaN at gaps, where the log density is 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.distributions import Categorical, Distribution, constraints

from jaxcp.kernels.errors.prediction import one_step
from jaxcp.kernels.numerics.running import lagged


class _RowByRow(Distribution):
    """`rows` lists the observed ones of n in x order, and `gap` has the steps before each."""

    support = constraints.real

    def __init__(self, n: int, rows: np.ndarray, gap: np.ndarray) -> None:
        self.rows, self.gap = rows, jnp.asarray(gap)
        super().__init__(batch_shape=(n,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, (int(np.prod(sample_shape)), len(self.rows)))
        blank = jnp.full((len(keys), *self.batch_shape), jnp.nan)
        series = blank.at[:, self.rows].set(jax.vmap(self._simulate)(keys).astype(blank.dtype))
        return series.reshape(*sample_shape, -1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        terms = jnp.vectorize(self._terms, signature="(n)->(n)")(jnp.asarray(value)[..., self.rows])
        return jnp.zeros(jnp.shape(value), terms.dtype).at[..., self.rows].set(terms)

    def _simulate(self, keys: Array) -> Array:
        raise NotImplementedError

    def _terms(self, y: Array) -> Array:
        raise NotImplementedError


class Autoregressive(_RowByRow):
    """Each value is ``family(centre, spread)``: its `mean` and `scale`, given earlier residuals.

    The errors start afresh where `restart` turns true.
    """

    def __init__(
        self,
        where: tuple[int, np.ndarray, np.ndarray],
        family: Callable[[Array, Array], Distribution],
        residual: Callable[[Array, Array], Array],
        mean: Array,
        scale: Any,
        pacf: Array,
        restart: Any,
    ) -> None:
        super().__init__(*where)
        self.centre, scale, late = (
            jnp.broadcast_to(a, self.batch_shape)[self.rows] for a in (mean, scale, restart)
        )
        age = jnp.where(late, jnp.cumsum(late) - 1, len(pacf))
        self.weights, shrink = one_step(pacf, self.gap, age)
        self.family, self.residual, self.scale, self.shrink = family, residual, scale, shrink

    def _simulate(self, keys: Array) -> Array:
        def step(past: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, mean, scale, shrink, weights = row
            value = self.family(mean + scale * (weights @ past), scale * shrink).sample(key)
            return jnp.append(self.residual(value, mean) / scale, past)[:-1], value

        start = jnp.zeros(self.weights.shape[1], self.centre.dtype)
        return lax.scan(step, start, (keys, self.centre, self.scale, self.shrink, self.weights))[1]

    def _terms(self, y: Array) -> Array:
        e = self.residual(y, self.centre) / self.scale
        carried = sum(weights * lagged(e, lag) for lag, weights in enumerate(self.weights.T, 1))
        return self.family(self.centre + self.scale * carried, self.scale * self.shrink).log_prob(y)


class MarkovChain(_RowByRow):
    """Moves by each row's own table. It keeps the `first` state, and that after each gap."""

    def __init__(
        self, where: tuple[int, np.ndarray, np.ndarray], tables: Array, first: Array, states: Any
    ) -> None:
        super().__init__(*where)
        self.tables, self.first, self.states = tables[self.rows], first, jnp.asarray(states)

    def _simulate(self, keys: Array) -> Array:
        def step(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, table, gap, kept = row
            return (jnp.where(gap == 1, Categorical(table[last]).sample(key), kept),) * 2

        first = jnp.asarray(self.first, int)
        return self.states[lax.scan(step, first[0], (keys, self.tables, self.gap, first))[1]]

    def _terms(self, y: Array) -> Array:
        matches = y[:, None] == self.states[None]
        code = matches.argmax(axis=1)
        moves = jnp.log(self.tables[jnp.arange(len(y)), lagged(code), code])
        return jnp.where(matches.any(axis=1), jnp.where(self.gap == 1, moves, 0), -jnp.inf)
