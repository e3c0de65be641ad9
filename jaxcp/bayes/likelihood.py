"""Any family's likelihood with AR errors, and its joint density with the prior of one change.

Nothing is integrated out here, and no running sums are shared with the exact posteriors.
Parameters are a dict of arrays. Those in `_BY_REGIME` have a first axis over the regimes:

coefficients (p, d)      of the design's columns, on the scale of the link
root (d, d)              the Cholesky factor of the errors' covariance
log_transitions (s, s)   from the row's state to the column's
further (m,)             the coordinates of a distribution's parameters besides its location
pacf (order,)            the errors' partial autocorrelations
noise                    the default noise, if that is what the errors are
nu, dispersion, ...      the family's `shape`
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp.bayes.families.base import Family, Shapes, log_normal, regime_of
from jaxcp.bayes.grid_posterior import Parameters
from jaxcp.bayes.persistence import ArPrior
from jaxcp.kernels.errors.prediction import one_step
from jaxcp.kernels.numerics import AnyArray, lagged, pytree, static
from jaxcp.kernels.packed import PackedSeries

_BY_REGIME = ("coefficients", "root", "log_transitions", "further")
# With a noise-free series the likelihood grows without bound as φ nears 1.
MOST_PACF = 1 - 1e-6


@pytree
class Likelihood:
    """A series in a family. With `restart`, a regime's errors are independent of those before.

    If it `joins_two`, that is so only where there are three regimes or more.
    """

    data: PackedSeries
    family: Family = static()
    order: int = static()
    restart: bool = static()
    joins_two: bool = static(default=False, kw_only=True)

    def log_likelihoods(self, parameters: Parameters) -> Float[Array, " n"]:
        """For two regimes, the log-likelihood of each packed split; entry 0 is of no change."""
        means = self._means(parameters)
        regimes, residuals = self._residuals(parameters, means)
        old, new = jax.vmap(self._history)(residuals)

        def terms(later: Any, age: Any) -> Array:
            """Each row's term in one regime, if the second regime has the `age` rows before it."""
            pick = partial(jax.tree.map, lambda pair: jnp.where(later, pair[1], pair[0]))
            history = jnp.where(later & (jnp.arange(self.order)[:, None, None] < age), new, old)
            own = parameters | pick(regimes)
            return self._terms(own, pick(means), history, age if self.restart else self.order)

        # One pass serves both regimes, and the first rows of the second, whose past precedes it.
        ages = np.r_[self.order, self.order, : self.order]
        before, after, *opening = jax.vmap(terms)(np.arange(len(ages)) > 0, ages)
        # Not `running_sum`, whose loop is slow to differentiate in a user's own sampler.
        forward, backward = jnp.cumsum(jnp.stack([before, after[::-1]]), axis=1)
        total = lagged(forward) + backward[::-1]
        total += sum(lagged(own - after, -age) for age, own in enumerate(opening))
        return jnp.where(jnp.arange(len(total)) == 0, forward[-1], total)

    def pointwise(self, parameters: Parameters, splits: Int[Array, " m"]) -> Float[Array, " n"]:
        """The log density of each observation given those before it."""
        regime, mean, age = self._by_row(parameters, splits)
        at = regime, jnp.arange(len(regime))
        regimes, residuals = self._residuals(parameters, self._means(parameters))
        history = self._history(residuals[at])
        each = jax.vmap(lambda own: self._terms(parameters | own, mean, history, age))
        return each(regimes)[at]

    def simulate(self, key: Array, parameters: Parameters, splits: Array) -> Float[Array, "n d"]:
        """A new series with the same gaps. A row that has no likelihood keeps its value."""
        regime, mean, age = self._by_row(parameters, splits)
        weights, sd = one_step(parameters["pacf"], self.data.rows.gap, age)
        y, modelled = self.data.y, self.family.modelled(self.data.rows)

        def step(past: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
            residuals, last = past
            own = parameters | jax.tree.map(lambda a: a[regime[row]], _by_regime(parameters))
            own |= {"mean": mean[row], "exposure": self.data.exposure[row]}
            centre = mean[row] + weights[row] @ residuals
            value = self.family.draw(jax.random.fold_in(key, row), own, centre, sd[row], last)
            value = jnp.where(modelled[row], value, y[row])
            latest = self.family.residual(value, mean[row], own)[None]
            return (jnp.concatenate([latest, residuals])[: self.order], value), value

        start = jnp.zeros((self.order, y.shape[1]), y.dtype), y[0]
        return lax.scan(step, start, jnp.arange(len(y)))[1]

    def _by_row(self, parameters: Parameters, splits: Array) -> tuple[Array, Array, Any]:
        """Each row's regime, its mean, and how many earlier rows may predict it."""
        row = jnp.arange(len(self.data.y))
        regime = regime_of(row, splits)
        age = row - jnp.pad(splits, (1, 0))[regime] if self.restart else self.order
        if self.restart and self.joins_two:
            age = jnp.where(jnp.sum(splits < self.data.rows.count) > 1, age, self.order)
        return regime, self._means(parameters)[regime, row], age

    def _means(self, parameters: Parameters) -> Float[Array, "regimes n d"]:
        return jax.vmap(partial(self.family.mean, self.data))(_by_regime(parameters))

    def _residuals(self, parameters: Parameters, means: Array) -> tuple[Parameters, Array]:
        """Each regime's parameters with what they say `of_rows`, and its residuals."""

        def of_regime(own: Parameters, mean: Array) -> tuple[Parameters, Array]:
            own |= {"exposure": self.data.exposure} | self.family.of_rows(self.data, own, mean)
            return own, self.family.residual(self.data.y, mean, own)

        return jax.vmap(of_regime)(_by_regime(parameters), means)

    def _history(self, residuals: Array) -> Float[Array, "order n d"]:
        lags = [lagged(residuals, lag) for lag in range(1, self.order + 1)]
        return jnp.stack(lags) if lags else residuals[None][:0]

    def _terms(self, own: Parameters, mean: Array, history: Array, age: Any) -> Array:
        weights, sd = one_step(own["pacf"], self.data.rows.gap, age)
        centre = mean + jnp.sum(weights.T[:, :, None] * history, axis=0)
        terms = self.family.log_density(self.data, own, centre, sd)
        return jnp.where(self.family.modelled(self.data.rows), terms, 0)


@pytree
class Density(Likelihood):
    """The likelihood and the prior, on a vector of unconstrained coordinates.

    Under no change, the coordinates that only a change uses are standard normal and reach no
    likelihood. The errors `restart` just when the variance changes, and `level_changes` says
    whether the first effect is the level.
    """

    effect_size: AnyArray
    ar_prior: ArPrior | None
    states: int = static()
    level_changes: bool = static()

    @property
    def shapes(self) -> Shapes:
        """The blocks of the coordinate vector, in order."""
        shape: Shapes = {"shape": ()} if self.family.shape else {}
        return {"pacf": (self.order,)} | shape | self.family.coordinates(self)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(map(math.prod, self.shapes.values()))

    def log_joint(self, coordinates: Array, split: Array) -> Float[Array, " n"]:
        """ln p(y, coordinates | split) for each packed split.

        Only entry 0 is valid if `split` is 0, and only entry `split` for a hinge.
        """
        parameters, log_prior = self.unpack(coordinates, split)
        return log_prior + self.log_likelihoods(parameters)

    def unpack(self, coordinates: Array, split: Array) -> tuple[Parameters, Array]:
        """The parameters of two regimes, which are equal if `split` is 0, and the log prior."""
        from numpyro.distributions import Logistic  # slow to import

        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), jnp.split(coordinates, ends[:-1]), strict=True)
        blocks = {name: piece.reshape(shape) for (name, shape), piece in pieces}
        pacf = MOST_PACF * jnp.tanh(blocks["pacf"])
        # Each pacf is uniform on (-1, 1), so its inverse tanh is logistic.
        of_pacf = Logistic(0, 0.5).log_prob(blocks["pacf"])
        if self.ar_prior is not None:  # the first coordinate is then a normal score
            pacf = pacf.at[0].set(MOST_PACF * self.ar_prior.quantile(blocks["pacf"][0]))
            of_pacf = of_pacf.at[0].set(log_normal(blocks["pacf"][0], 1.0))
        regimes, common, added = self.family.prior(self, blocks | {"pacf": pacf}, split)
        parameters = {name: jnp.where(split > 0, pair, pair[:1]) for name, pair in regimes.items()}
        common += of_pacf.sum()
        if self.family.shape:
            parameters[self.family.shape], of_shape = self.family.shape_prior(blocks["shape"])
            common += of_shape
        unused = sum(log_normal(blocks[a], 1.0) for a in ("change", "ratio") if a in blocks)
        return parameters | {"pacf": pacf}, common + jnp.where(split > 0, added, unused)


def count_residual(y: Array, log_mean: Array) -> Array:
    """The log ratio of a count to its mean. Each gains the customary half, as it may be 0."""
    return jnp.log(y + 0.5) - jnp.logaddexp(log_mean, math.log(0.5))


def _by_regime(parameters: Parameters) -> Parameters:
    return {name: value for name, value in parameters.items() if name in _BY_REGIME}
