"""Each family as a plain numpyro model, to read, simulate from, copy and edit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import lax
from jaxtyping import Array
from numpyro import distributions as dist

from jaxcp.bayes.likelihood import MOST_PACF, count_residual
from jaxcp.bayes.prior import COUNT_COEFFICIENT_SD, Prior
from jaxcp.bayes.request import Request, read_request
from jaxcp.data.model import Model, refuse_censored
from jaxcp.glossary import documented
from jaxcp.kernels.errors.autoregression import predictors
from jaxcp.kernels.errors.prediction import one_step
from jaxcp.kernels.numerics import lagged
from jaxcp.noise.evidence import LOG_SHARES, WIDTHS


@documented
def generative_model(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    family: str = "normal",
    prior: Prior | None = None,
    exposure: Any = None,
    shared: Any = None,
) -> Callable[..., None]:
    """The model of at most one change that `posterior` solves, as plain numpyro.

    Where `posterior` has flat priors, on the coefficients and on ln sigma, this has wide proper
    ones about the size of `y`. All other priors are the same. Nothing else depends on the values
    of `y`, except that a chain starts from its states.

    Returns
    -------
    function
        Call it as ``model()`` to simulate and as ``model(y)`` to observe. Site "y" has a value and
        a log likelihood for each row of `y`; at a gap, NaN and 0. The other sites include
        "changed", "split", "sigma" and "ar". To edit it, copy ``inspect.getsource(model)``, which
        needs ``data = model.data``, numpyro, its distributions as `dist`, and jax.numpy as `jnp`.

    Examples
    --------
    >>> import jax, jaxcp
    >>> from numpyro.handlers import condition
    >>> from numpyro.infer import Predictive
    >>> model = jaxcp.bayes.generative_model(jaxcp.datasets.nile())
    >>> stepped = condition(model, {"changed": 1, "split": 28, "sigma": 125.0})
    >>> Predictive(stepped, num_samples=50)(jax.random.key(0))["y"].shape
    (50, 100)
    """
    request = read_request(y, model, x, family, prior, None, None, exposure, shared)
    refuse_censored(request.prepared.model, "generative_model")
    if request.components is not None:
        raise ValueError("generative_model is for one series; pass one column of y")
    data = ModelData(request)
    built: Any = request.family.generative(data)
    built.data, built.__name__ = data, request.family.name
    return built


class ModelData:
    """The fixed side of a model: the design and the prior's numbers.

    Arrays by row are in the caller's order.

    Attributes
    ----------
    prob_change : float
    split_probs : (n,) array
        The prior probability of each `split`, which counts the rows before the change in x order.
    effect_size : float
    widths, width_probs : arrays
        What `effect_size` may be multiplied by, and how often.
    columns : (n, p) array
        The terms of the mean, made orthogonal with mean square 1. The first is the level.
    q : int
        How many terms change. `level_changes` says whether the first of them is the level.
    centre : (p,) array
        The series' mean and then zeros; for counts, its log rate.
    coefficient_sd : float
        For counts, the prior standard deviation of the coefficients after the first.
    spread, noise : float
        The standard deviations of the series, and of its residuals with no change.
    error_scale, exposure : (n,) arrays
        Each row's share of sigma, from its weight; and what its count was collected over.
    variance_changes, level_changes : bool
    further : list
        For a family such as "gev", each parameter besides the location, and whether it changes.
        `centre` and `noise` are then on the scale of its link.
    states : tuple
        For a chain. Site "y" holds them if they are numbers, and else their places in this tuple.
    """

    def __init__(self, request: Request) -> None:
        prepared, prior, series = request.prepared, request.prior, request.packed(len(request.y))
        sample, design, rows = prepared.sample, prepared.design, series.rows
        axis, seen = sample.axis, np.flatnonzero(sample.observed)
        self._request, self._rank = request, np.argsort(axis.order)
        grid, n = axis.rows[self._rank], len(axis.rows)
        self._rows, self._gap = axis.order[sample.observed[axis.rows]], rows.gap[: len(seen)]
        splits = axis.caller_splits(seen[:-1] + 1)

        self.prob_change, self.effect_size = prior.odds / (1 + prior.odds), prior.effect_size
        self.split_probs = np.bincount(splits, request.weights[seen[:-1]], n)[:n]
        self.widths, self.width_probs = jnp.asarray(WIDTHS), np.exp(LOG_SHARES)
        self.columns = (design.columns @ rows.to_basis)[grid].astype(float)
        self._effects = (design.columns @ rows.to_effects)[grid].astype(float)
        self.q, self.level_changes = len(design.changing), 0 in design.changing
        self._knots = np.zeros((n + 1, self.q))
        if rows.anchor is not None:
            self._knots[splits] = rows.anchor[1 : len(seen)]
        level = np.log(series.rate) if request.family.takes_exposure else prepared.centre
        self.centre = float(level) * np.eye(len(design.terms))[0]
        self.spread, self.noise = float(np.std(sample.values[seen])), float(prepared.scale)
        self.error_scale = 1 / np.where(sample.observed, design.root, 1)[grid].astype(float)
        self.exposure, self.variance_changes = request.exposure[grid], request.variance
        self.states, self.coefficient_sd = request.states, COUNT_COEFFICIENT_SD
        self.further: list[tuple[Any, bool]] = []
        if series.guess is not None:
            self._from_guess(series.guess[0], rows.to_basis)

    def _from_guess(self, guess: np.ndarray, to_basis: np.ndarray) -> None:
        """For a family that is a distribution: its first guess, in the caller's units."""
        family, units, p = self._request.family, self._request.units, len(to_basis)
        self.centre = (
            np.linalg.solve(to_basis, guess[:p]) * units.scale + units.centre * np.eye(p)[0]
        )
        self.further = list(zip(family.distribution.further, family.changing, strict=True))
        self.noise = float(np.exp(guess[p]) * units.scale[0]) if self.further else 1.0

    def after(self, split: Any) -> Array:
        """Whether each row is in the second regime."""
        return jnp.asarray(self._rank) >= split

    def added(self, split: Any) -> Array:
        """The (n, q) columns that a change adds: 0 before it, and for a hinge 0 at its knot."""
        knot = jnp.asarray(self._knots)[jnp.asarray(split, int)]
        return self.after(split)[:, None] * (self._effects - knot[None])

    def sample_ar(self) -> Array:
        """Sample site "ar", if the errors have one. Returns their partial autocorrelations."""
        order, own = self._request.order, self._request.prior.ar
        if not order:
            return jnp.zeros(0)
        uniform = dist.Uniform(-1, 1)
        first = numpyro.sample("ar" if order == 1 else "pacf_1", uniform if own is None else own)
        rest = [numpyro.sample(f"pacf_{lag + 1}", uniform) for lag in range(1, order)]
        pacf = jnp.clip(jnp.hstack([first, *rest]).astype(float), -MOST_PACF, MOST_PACF)
        if rest:
            numpyro.deterministic("ar", predictors(pacf)[-1])
        return pacf

    def sample_noise(self) -> Callable[..., dist.Distribution]:
        """The family's distribution. Samples the site of its shape, such as ν, if it has one."""
        return self._request.family.noise(self._request.family.sample_shape())

    def series(
        self, family: Callable[..., Any], mean: Any, scale: Any, ar: Array, restart: Any = False
    ) -> dist.Distribution:
        """Values from ``family(centre, spread)``, with autoregressive errors about `mean`.

        The errors start afresh where `restart` turns true.
        """
        return self._autoregressive(family, jnp.subtract, mean, scale, ar, restart)

    def counts(self, family: Callable[..., Any], log_mean: Any, ar: Array) -> dist.Distribution:
        """Counts from ``family(mean)``, whose log mean follows the earlier counts."""
        # The cap keeps a count within 32 bits.
        given = lambda centre, _: family(jnp.exp(jnp.minimum(centre, 18)))  # noqa: E731
        return self._autoregressive(given, count_residual, log_mean, 1.0, ar, False)

    def values(self, location: Array, further: list[Array], ar: Array) -> dist.Distribution:
        """Values of the family's distribution, with the coordinates that these give each row."""
        family, n = self._request.family, len(self._rank)
        if family.discrete:

            def given(centre: Array, _: Array, trials: Array) -> dist.Distribution:
                return dist.Binomial(trials.astype(int), logits=centre)

            def residual(y: Array, mean: Array, trials: Array) -> Array:
                return family.residual(y[..., None], mean[..., None], {"exposure": trials})[..., 0]

            return self._autoregressive(
                given, residual, location, 1.0, ar, False, jnp.asarray(self.exposure)
            )
        law = family.distribution
        at = [jnp.broadcast_to(a, n)[self._rows] for a in (location, *further)]
        scores = self._autoregressive(dist.Normal, jnp.subtract, 0.0, 1.0, ar, False)

        def terms(y: Array) -> Array:
            copula = scores.terms(z := law.score(y, at)) - dist.Normal().log_prob(z)
            return law.log_density(y, at, None) + law.log_constant(y, None) + copula

        return _RowByRow(n, self._rows, lambda keys: law.quantile(scores.simulate(keys), at), terms)

    def _autoregressive(
        self, family: Any, residual: Any, mean: Any, scale: Any, ar: Array, restart: Any, *more: Any
    ) -> "_RowByRow":
        """`family` and `residual` also get each row of any `more` arrays."""
        n, more = len(self._rank), tuple(a[self._rows] for a in more)
        mean, scale, late = (jnp.broadcast_to(a, n)[self._rows] for a in (mean, scale, restart))
        age = jnp.where(late, jnp.cumsum(late) - 1, len(ar))
        weights, sd = one_step(ar, jnp.asarray(self._gap), age)

        def step(past: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, mean, scale, sd, weights, *own = row
            value = family(mean + scale * (weights @ past), scale * sd, *own).sample(key)
            return jnp.append(residual(value, mean, *own) / scale, past)[:-1], value

        def simulate(keys: Array) -> Array:
            start = jnp.zeros(len(ar), mean.dtype)
            return lax.scan(step, start, (keys, mean, scale, sd, weights, *more))[1]

        def terms(y: Array) -> Array:
            e = residual(y, mean, *more) / scale
            carried = sum(weight * lagged(e, lag) for lag, weight in enumerate(weights.T, 1))
            return family(mean + scale * carried, scale * sd, *more).log_prob(y)

        return _RowByRow(n, self._rows, simulate, terms)

    def chain(self, tables: Array) -> dist.Distribution:
        """States that move by a table for each row. The first after each gap is as observed."""
        given = jnp.asarray(self._request.y[self._request.prepared.sample.observed], int)
        tables, states, follows = tables[self._rows], jnp.asarray(self._codes), self._gap == 1

        def step(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, table, moves, kept = row
            return (jnp.where(moves, dist.Categorical(table[last]).sample(key), kept),) * 2

        def simulate(keys: Array) -> Array:
            return states[lax.scan(step, given[0], (keys, tables, follows, given))[1]]

        def terms(y: Array) -> Array:
            matches = y[:, None] == states[None]
            code = matches.argmax(axis=1)
            moves = jnp.log(tables[jnp.arange(len(y)), lagged(code), code])
            return jnp.where(matches.any(axis=1), jnp.where(follows, moves, 0), -jnp.inf)

        return _RowByRow(len(self._rank), self._rows, simulate, terms)

    def observed(self, y: Any) -> Any:
        """`y` as the value of site "y", or None."""
        if y is None or isinstance(y, jax.core.Tracer):
            return y
        n, y = len(self._rank), np.asarray(y)
        if y.shape[-1:] != (n,):
            raise ValueError(f"y must have the model's {n} rows, but has shape {y.shape}")
        if self.states and y.dtype.kind not in "iuf":
            y = pd.Series(y).map(dict(zip(self.states, self._codes, strict=True))).to_numpy(float)
        if pd.isna(y[..., self._rows]).any():
            raise ValueError("y has a gap or an unknown state where the model has an observation")
        return jnp.asarray(np.where(pd.isna(y), np.nan, y).astype(float))

    @property
    def _codes(self) -> np.ndarray:
        states = np.array(self.states)
        return states if states.dtype.kind in "iuf" else np.arange(len(states))

    def _predictive(self, simulated: np.ndarray) -> tuple[pd.Series, np.ndarray]:
        """The observations, and the same rows of simulated series; counts as rates."""
        sample = self._request.prepared.sample
        observed = sample.labelled(sample.values)[sample.observed[sample.axis.rows]]
        if self.states:
            observed[:] = self._codes[observed.to_numpy(int)]
        return observed, (simulated / self.exposure)[:, self._rows]


class _RowByRow(dist.Distribution):
    """A whole series, whose `log_prob` is that of each row given the rows before it.

    `simulate` takes a key for each of the observed `rows` of n, in x order, and `terms` their
    values. Outside, values are in the caller's order; at a gap they are NaN, with log density 0.
    """

    support = dist.constraints.real

    def __init__(self, n: int, rows: np.ndarray, simulate: Any, terms: Any) -> None:
        self.rows, self.simulate, self.terms = rows, simulate, terms
        super().__init__(batch_shape=(n,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, (int(np.prod(sample_shape)), len(self.rows)))
        blank = jnp.full((len(keys), *self.batch_shape), jnp.nan)
        series = blank.at[:, self.rows].set(jax.vmap(self.simulate)(keys).astype(blank.dtype))
        return series.reshape(*sample_shape, -1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        terms = jnp.vectorize(self.terms, signature="(n)->(n)")(jnp.asarray(value)[..., self.rows])
        return jnp.zeros(jnp.shape(value), terms.dtype).at[..., self.rows].set(terms)
