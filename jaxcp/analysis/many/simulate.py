"""Draw a scenario's series on the device. Run i depends on the seed and i alone."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp.core.many import block_size
from jaxcp.data.model import as_model
from jaxcp.kernels.numerics import AnyArray, loops, pytree, static
from jaxcp.resampling.seeds import as_key, make_seed
from jaxcp.runtime import pad_rows, padded_length, program
from jaxcp.runtime.tracing import Traced, trace

if TYPE_CHECKING:
    from jaxcp.analysis.many.scenario import Scenario

_BURN_IN = 300  # rows, after which an AR(0.98) has all but forgotten its start
Draw = tuple[Float[Array, "n *d"], Float[Array, "n c"]]


@pytree
class _RegressionSource:
    """y = mean + slopes * (sum of the covariates) + spread * errors."""

    mean: AnyArray
    slopes: AnyArray
    spread: AnyArray
    ar: AnyArray
    ma: AnyArray
    garch: AnyArray
    df: AnyArray
    correlation: AnyArray
    covariate_mean: AnyArray
    errors: str = static()
    covariates: int = static()
    responses: int = static()

    def draw(self, key: Array) -> Draw:
        n, keys = len(self.mean), jax.random.split(key)
        shape = (_BURN_IN + n, self.responses + (self.responses > 1))
        if self.errors == "t":
            shocks = jax.random.t(keys[0], self.df, shape) * jnp.sqrt(1 - 2 / self.df)
        elif self.errors == "exponential":
            shocks = jax.random.exponential(keys[0], shape) - 1
        else:
            shocks = jax.random.normal(keys[0], shape)
        e = self._filter(shocks)[_BURN_IN:]
        if self.responses > 1:
            e = jnp.sqrt(self.correlation) * e[:, :1] + jnp.sqrt(1 - self.correlation) * e[:, 1:]
        covariates = self.covariate_mean + jax.random.normal(keys[1], (n, self.covariates))
        y = (self.mean + self.slopes * covariates.sum(axis=1))[:, None] + self.spread[:, None] * e
        return y if self.responses > 1 else y[:, 0], covariates

    def _filter(self, shocks: Array) -> Array:
        alpha, beta = self.garch

        def step(state: tuple[Array, Array, Array], shock: Array) -> tuple[Any, Array]:
            past, innovations, variance = state
            z = shock * jnp.sqrt(variance)
            e = self.ar @ past + self.ma @ innovations + z
            variance = 1 - alpha - beta + alpha * z**2 + beta * variance
            shifted = (jnp.concatenate([a[None], b[:-1]]) for a, b in ((e, past), (z, innovations)))
            return (*shifted, variance), e

        width = shocks.shape[1]
        start: Any = *(jnp.zeros((len(a), width)) for a in (self.ar, self.ma)), jnp.ones(width)
        return lax.scan(step, start, shocks)[1]


@pytree
class _ChainSource:
    """`regime` says which of `tables` leads to each row."""

    tables: AnyArray
    regime: AnyArray

    def draw(self, key: Array) -> Draw:
        limits = jnp.cumsum(self.tables, axis=2)[..., :-1]
        regime = jnp.pad(self.regime, (_BURN_IN, 0))

        def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            state = jnp.sum(row[0] > limits[row[1], state])
            return state, state

        rows = (jax.random.uniform(key, regime.shape), regime)
        path = lax.scan(step, jnp.zeros((), int), rows)[1][_BURN_IN:]
        return path.astype(float), jnp.zeros((len(path), 0))


@pytree
class _OwnSource:
    """The user's generator."""

    parameters: dict[str, AnyArray]
    function: Traced

    def draw(self, key: Array) -> Draw:
        return self.function(jax.random.key_data(key), self.parameters)


def _generate(generator: Callable[..., Any], n: int, seed: Array, parameters: Any) -> Draw:
    size = {"n": n} if "n" in inspect.signature(generator).parameters else {}
    drawn = generator(as_key(seed), **size, **parameters)
    y, covariates = drawn if isinstance(drawn, tuple) else (drawn, jnp.zeros((n, 0)))
    if jnp.shape(y)[:1] != (n,) or jnp.shape(covariates)[:1] != (n,):
        raise ValueError(f"generator must return n={n} rows, got shape {jnp.shape(y)}")
    covariates = covariates[:, None] if covariates.ndim == 1 else covariates
    return jnp.asarray(y, float), covariates.astype(float)


Source = _RegressionSource | _ChainSource | _OwnSource


def make_source(scenario: "Scenario") -> Source:
    """The scenario as a padded pytree; scenarios that differ only in numbers compile once."""
    n, splits = scenario.n, scenario._splits()
    if scenario.generator is not None:
        given = np.zeros(2, np.uint32), jax.tree.map(np.asarray, dict(scenario.parameters))
        dtypes = {a.dtype.name for a in jax.tree.leaves(given)}
        with jax.enable_x64("float64" in dtypes or "float32" not in dtypes):  # as its program runs
            function = trace("generator", partial(_generate, scenario.generator, n), *given)
        return _OwnSource(given[1], function)
    row = np.arange(padded_length(n))
    after = row[:, None] >= splits
    if scenario.transitions is not None:
        return _ChainSource(scenario._tables(), after.sum(axis=1))
    model = as_model(scenario.model)
    cycle = np.cos(2 * np.pi * row / (model.period or 1))
    slopes = after @ scenario._size("covariate")
    mean = after @ scenario._size("mean") + cycle * (after @ scenario._size("season"))
    mean += (after * (row[:, None] + 1 - splits) / n) @ scenario._size("slope")
    if model.covariates is not None:
        mean += slopes * pad_rows(model.covariates.to_numpy().sum(axis=1))
    ar, ma = (np.array([*np.atleast_1d(a), 0.0], float) for a in (scenario.ar, scenario.ma))
    spread = scenario.sd * np.exp(after @ np.log(scenario._size("variance")) / 2)
    spread *= scenario.seasonal_sd ** (cycle / 2) / _arma_spread(ar, ma)
    if model.weights is not None:
        spread /= np.sqrt(pad_rows(model.weights.to_numpy() / model.weights.mean(), fill=1))
    garch = np.asarray((0, 0) if scenario.garch is None else scenario.garch, float)
    numbers = map(np.float64, (scenario.df, scenario.correlation, scenario.covariate_mean))
    kinds = (scenario.errors, scenario.n_covariates, scenario.n_responses)
    return _RegressionSource(mean, slopes, spread, ar, ma, garch, *numbers, *kinds)  # type: ignore[arg-type, call-arg]


def simulator(scenario: "Scenario", seed: Any) -> Callable[[range], list[np.ndarray]]:
    """A function from the numbers of some runs to their series and covariates, a row each."""
    source, seed, n = make_source(scenario), make_seed(seed, purpose=2), scenario.n
    size, missing = block_size(padded_length(n) * scenario.n_responses), round(scenario.gaps * n)

    def draw(runs: range) -> list[np.ndarray]:
        firsts = range(runs.start, runs.stop, size)
        numbers = (first + np.arange(size, dtype=np.uint32) for first in firsts)
        blocks = (draw_runs(source, seed, block, n, missing) for block in numbers)
        y, covariates = (np.concatenate(a)[: len(runs), :n] for a in zip(*blocks, strict=True))
        if np.isinf(y).any() or not np.isfinite(covariates).all():
            raise ValueError("the scenario gave infinite values, or covariates with gaps")
        return [y, covariates]

    return draw


def _arma_spread(ar: np.ndarray, ma: np.ndarray) -> float:
    """The standard deviation for unit innovations, from the spectrum."""
    numerator, denominator = (np.fft.fft([1, *a], 2**14) for a in (ma, -ar))
    return float(np.sqrt(np.mean(np.abs(numerator / denominator) ** 2)))


@program
def draw_runs(source: Source, seed: Array, runs: Array, n: Array, missing: Array) -> Draw:
    """The series and covariates of the numbered `runs`, with `missing` of `n` rows NaN."""

    def draw(run: Array) -> Draw:
        data, gaps = jax.random.split(jax.random.fold_in(as_key(seed), run))
        y, covariates = source.draw(data)
        lost = _shuffled(gaps, n, len(y)) < missing
        return jnp.where(lost.reshape(-1, *[1] * (y.ndim - 1)), jnp.nan, y), covariates

    return jax.vmap(draw)(runs)


def _shuffled(key: Array, n: Array, size: int) -> Array:
    """``jax.random.permutation(key, n)`` for a traced n, then n..`size` - 1."""
    row = jnp.arange(size)

    def shuffle(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = jax.random.split(state[0])
        ranks = jnp.where(row < n, jax.random.bits(own, (size,), jnp.uint32), np.uint32(2**32 - 1))
        return key, state[1][jnp.argsort(ranks, stable=True)]

    # Enough rounds make ties between the random numbers immaterial.
    return loops.repeat(jnp.ceil(3 * jnp.log(n) / np.log(2.0**32)), shuffle, (key, row))[1]
