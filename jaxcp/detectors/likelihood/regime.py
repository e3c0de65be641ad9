"""The likelihood ratio of the user's numpyro regime."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxcp.bayes.custom.checks import check_regime
from jaxcp.bayes.custom.regime import NEVER, SOME, Regime, bind_regime, make_regime
from jaxcp.bayes.families.base import regime_of
from jaxcp.bayes.request import min_size_with
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model
from jaxcp.data.sample import Sample
from jaxcp.detectors.likelihood.statistic import LikelihoodRatio
from jaxcp.kernels.likelihood.changing import ChangingLikelihood
from jaxcp.kernels.likelihood.newton import Expansion
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, pytree, static, widen
from jaxcp.runtime import program

# The search starts from the likeliest of so many draws from the regime's priors.
_STARTS, _CANDIDATES = 32, 8 * SOME


@pytree
class RegimeLikelihood(ChangingLikelihood):
    """The `regime` has the caller's rows, which lie at the grid `rows`. The data are `values`."""

    regime: Regime = None  # type: ignore[assignment]
    rows: AnyArray = None
    values: AnyArray = None

    def modelled(self, values: Array) -> Array:
        """A gap has some observed value, and is not counted."""
        return jnp.where(jnp.isnan(values), values[self.design.observed.argmax()][None], values)

    def in_units(self, y: Array) -> Array:
        return jnp.where(widen(self.design.observed, y.ndim - 1), y, jnp.nan)

    def bound(self, y: Array) -> Regime:
        """The regime with one series on the grid as its y, or as the first column of that."""
        given, own = jnp.asarray(self.regime.y), y[self.rows].astype(self.regime.y.dtype)
        return replace(
            self.regime, y=given.reshape(len(own), -1).at[:, 0].set(own).reshape(given.shape)
        )

    def _terms(self, z: Array, y: Array) -> Array:
        """In the caller's rows."""
        terms = self.bound(y).as_given(z)["terms"]
        terms = jnp.where((terms > NEVER) & (terms < jnp.inf), terms, -jnp.inf)
        return jnp.where(self.design.observed[self.rows], terms, 0)

    def _on_grid(self, values: Array) -> Array:
        blank = jnp.zeros((len(self.design.observed), *values.shape[1:]), self.starts.dtype)
        return blank.at[self.rows].set(values.astype(blank.dtype))

    def terms(self, regime: Array, y: Array) -> Array:
        y = jnp.broadcast_to(y, (len(y), regime.shape[1]))
        return self._on_grid(jax.vmap(self._terms, 1, 1)(regime, y))

    def expand(self, point: Array, y: Array, splits: Array) -> Expansion:
        (source, change), changes = self.layout(len(splits)), len(splits)
        own = np.arange(len(self.reach))[:, None] == source[None]
        maps = np.stack([own & (change <= r)[None] for r in range(changes + 1)]).astype(point.dtype)

        def of_lane(point: Array, y: Array, splits: Array) -> Expansion:
            def of_regime(to_regime: AnyArray, number: Array) -> Expansion:
                def total(z: Array) -> Array:
                    return jnp.where(
                        regime_of(self.rows, splits) == number, self._terms(z, y), 0
                    ).sum()

                # Forward derivatives, since backward ones would carry NaN from the other rows.
                z, slope = to_regime @ point, jax.jacfwd(total)
                return Expansion(
                    total(z), slope(z) @ to_regime, to_regime.T @ jax.jacfwd(slope)(z) @ to_regime
                )

            return Expansion(
                *(a.sum(axis=0) for a in jax.vmap(of_regime)(maps, jnp.arange(changes + 1)))
            )

        y = jnp.broadcast_to(y, (len(y), point.shape[1]))
        return jax.vmap(of_lane, -1, -1)(point, y, splits)

    def ordered(self, key: Array, point: Array, splits: Array, excess: Any, size: int) -> Array:
        y, seen = self.modelled(self.values), self.design.observed
        own = regime_of(jnp.arange(len(y)), splits)
        if self.regime.simulator is None:  # its rows are alike, so a regime's own values serve
            counts = jnp.zeros(len(splits) + 1, int).at[own].add(seen)
            place = (jnp.cumsum(counts) - counts)[own, None] + counts[
                own, None
            ] * jax.random.uniform(key, (len(y), size))
            return jnp.sort(y[jnp.argsort(~seen, stable=True)[place.astype(int)]], axis=1)
        regime, seeds = self.bound(y), jax.random.key_data(jax.random.split(key, size))

        def drawn(z: Array) -> Array:
            assert regime.simulator is not None
            return self._on_grid(
                jax.vmap(regime.simulator, (None, None, None, 0), 1)(regime.y, regime.x, z, seeds)
            )

        return jnp.sort(
            jax.vmap(drawn)(self.regimes(point, len(splits)))[own, jnp.arange(len(y))], axis=1
        )

    def settled(self, regime: Array) -> ChangingLikelihood:
        return replace(self, starts=regime[:, None])


@program
def _with_starts(model: RegimeLikelihood) -> tuple[Array, Array]:
    """The likeliest of some draws from the priors, and how widely they all spread."""
    y = model.modelled(model.values)
    seeds = jax.random.key_data(
        jax.random.split(jax.random.key(0, impl="threefry2x32"), _CANDIDATES)
    )
    z = jnp.nan_to_num(model.bound(y).draw_prior(seeds), posinf=700, neginf=-700).astype(y.dtype)
    heights = jnp.maximum(jax.vmap(model._terms, (0, None))(z, y), NEVER).sum(axis=1)
    low, high = jnp.quantile(z, jnp.array([0.16, 0.84]), axis=0)
    return z[lax.top_k(heights, _STARTS)[1]].T, (high - low) / 2 + 1e-6


@pytree
class RegimeRatio(LikelihoodRatio):
    """The user's `function`, with the sites that are `shared`. `regime` is its trace."""

    takes_censored = False

    function: Any = None
    shared: Any = static(default=None)
    regime: Regime | None = None
    rows: AnyArray = None

    def with_sample(self, whole: Sample, first: Sample, given: np.ndarray) -> "RegimeRatio":
        """The statistic for y, whose `first` column is drawn; refuses a regime it cannot take."""
        regime = bind_regime(self.function, whole, given, self.shared)
        rng = np.random.default_rng(0)
        z = np.nan_to_num(
            regime.draw_prior(rng.integers(2**32, size=(_CANDIDATES, 2), dtype=np.uint32))
        )
        check_regime(regime, first, z, rng)
        found = regime.evaluate_some(z[:SOME])
        if not np.array_equal(
            found["observed"][0].reshape(len(regime.seen), -1)[:, 0], first.values[first.observed]
        ):
            raise ValueError(
                'to draw replicates, regime\'s site "y" must observe y itself; transform y first'
            )
        if regime.simulator is None:
            rows, y = regime.order[regime.seen], regime.y.copy()
            y.reshape(len(y), -1)[rows, 0] = np.roll(y.reshape(len(y), -1)[rows, 0], 1)
            moved = replace(regime, y=y).evaluate_some(z[:SOME])["terms"]
            if not np.allclose(moved, np.roll(found["terms"], 1, axis=1), equal_nan=True):
                raise ValueError(
                    'regime\'s site "y" cannot be sampled, and its rows are not alike, so there is '
                    "nothing to draw replicates from; give it a distribution that has sample"
                )
        return self._of(regime, whole.axis)

    def for_series(
        self, design: Design, axis: Axis, model: Model, observations: jax.ShapeDtypeStruct
    ) -> "RegimeRatio":
        if observations.dtype != np.float64:
            raise ValueError("a regime of your own is fitted in float64 alone")
        if self.regime is not None:
            return self
        x, every = axis.position[axis.rows][np.argsort(axis.order)], np.arange(len(axis.rows))
        regime = make_regime(self.function, np.ones(len(x)), x, axis.order, every, self.shared)
        if regime.simulator is None:
            raise ValueError(
                'for many series, regime\'s site "y" needs a distribution that has sample'
            )
        return self._of(regime, axis)

    def _of(self, regime: Regime, axis: Axis) -> "RegimeRatio":
        regime = replace(regime, seen=np.arange(len(axis.rows)))  # the design has the gaps
        return replace(self, function=None, regime=regime, rows=axis.rows[np.argsort(axis.order)])

    def likelihood(self, series: NoChangeFit) -> ChangingLikelihood:
        assert self.regime is not None
        own = tuple(np.flatnonzero(~self.regime.is_shared).tolist())
        model = RegimeLikelihood(
            series.design, None, None, own, self.regime, self.rows, series.values
        )
        starts, reach = _with_starts(model)
        return replace(model, starts=starts, reach=reach)

    def min_size(self, n: Any, q: int) -> Any:
        return min_size_with(1, n, q)
