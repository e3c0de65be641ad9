"""What a result shows of the user's regimes, from a posterior's draws or a bootstrap's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array

from jaxcp.bayes.custom.regime import Regime
from jaxcp.bayes.families.base import regime_of
from jaxcp.bayes.parameters import RegimeCoordinates
from jaxcp.data.effects import Effect
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes
from jaxcp.runtime import program

_DRAWS_AT_ONCE = 50


@dataclass(frozen=True, kw_only=True)
class DescribedRegimes(RegimeCoordinates):
    """The `coordinates` are the `regime`'s z. The `splits` are packed, and n if there is none."""

    regime: Regime
    seed: Any

    def regimes(self, splits: Sequence[int]) -> RegimeFit:
        """Each parameter's estimate, and for a posterior its 95% interval."""
        sample, drawn = self.prepared.sample, self._described
        seen = np.flatnonzero(sample.observed)
        labels = pd.Series(sample.axis.labels_before(seen + 1))
        by_regime = labels.groupby(regime_of(seen, np.array(splits)))
        table = by_regime.agg(start="first", end="last", n="size").rename_axis("regime")
        for name, values in _scalars(drawn["named"]).items():
            estimate, draws = self._apart(values[:, : len(table)])
            table[name + " (parameter)" * (name in table)] = estimate
            if self.estimate is None:
                table[[f"{name}_lower", f"{name}_upper"]] = np.quantile(
                    draws, [0.025, 0.975], axis=0
                ).T
        mean = drawn["mean"].mean(axis=0) if self.estimate is None else drawn["mean"][0]
        fitted = _at_rows(mean[None], self.prepared, np.arange(len(sample.values)), False).ravel()
        return RegimeFit(table, fitted, sample.values - fitted, None)

    def sizes(self, changes: int | None = None) -> Sizes:
        """The jump in the mean, and the change in each parameter that is not shared."""
        if not (changes := self.splits.shape[1] if changes is None else changes):
            return Sizes([], np.zeros(0), np.zeros((1, 0)))
        named = {a: b for a, b in self._described["named"].items() if a not in self.regime.shared}
        steps = {"level": self._described["jumps"]}
        steps |= {name: np.diff(values) for name, values in _scalars(named).items()}
        listed = [Effect(term, number) for number in range(changes) for term in steps]
        draws = np.stack([steps[one.term][:, one.number] for one in listed], axis=1)
        return Sizes(listed, *self._apart(draws), levels=self.regime.quantile and self._levels)

    def curves(self) -> Curves:
        """The mean at each row of the grid. An absent step has that of the row before."""
        return Curves(partial(_at_rows, self._described["mean"], self.prepared))

    @cached_property
    def _every(self) -> tuple[np.ndarray, np.ndarray]:
        """`_with_estimate`, with a split at the end if there is no change."""
        z, splits = self._with_estimate
        return z, splits if splits.size else np.full((len(z), 1), len(self.regime.seen))

    def _levels(self, i: int, exceeded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `Levels` at the last observation before a change, and at the first after it."""
        z, splits = self._every
        rows = self.regime.order[self.regime.seen[splits[:, i, None] + np.array([-1, 0])]]
        return self._apart(
            np.stack([_quantiles(self.regime, z[:, i : i + 2], rows, 1 - a) for a in exceeded], 2)
        )

    @cached_property
    def _described(self) -> dict[str, Any]:
        """`describe`. A model with no finite mean for y takes each regime's average instead."""
        regime, sample, (z, splits) = self.regime, self.prepared.sample, self._every
        drawn, y = describe(regime, z, splits, None), sample.values[sample.observed]
        observed = regime.evaluate_some(z[0, :1])["observed"][0]
        of_y = np.array_equal(observed.reshape(len(y), -1)[:, 0], y)
        if of_y and np.isfinite(drawn["mean"][:, regime.seen]).all():
            return drawn
        edges = np.pad(splits, ((0, 0), (1, 1)), constant_values=(0, len(y)))
        sizes, centred = np.maximum(np.diff(edges), 1), y - y.mean()
        mean, square = (np.diff(np.r_[0, np.cumsum(centred**k)][edges]) / sizes for k in (1, 2))
        freedom = np.maximum(sizes - 1, 3)  # the fewest for which Student's t has a variance
        error = np.sqrt(np.maximum(square - mean**2, 0) / freedom)
        error[0] *= self.estimate is None
        levels = (
            y.mean()
            + mean
            + error * np.random.default_rng(make_seed(self.seed, 3)).standard_t(freedom)
        )
        own = regime_of(_ranks(regime), splits)
        return drawn | {"mean": np.take_along_axis(levels, own, axis=1), "jumps": np.diff(levels)}


@program
def _quantiles(regime: Regime, z: Array, rows: Array, below: Array) -> Array:
    def one(z: Array, row: Array) -> Array:
        assert regime.quantile is not None
        return regime.quantile(regime.y, regime.x, z, below)[row]

    return lax.map(lambda a: jax.vmap(one)(*a), (z, rows), batch_size=_DRAWS_AT_ONCE)


def _scalars(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each element of each parameter, by draw and regime, under a name such as "p[0]"."""
    elements = ((name, index) for name, a in named.items() for index in np.ndindex(a.shape[2:]))
    return {f"{name}{list(index) or ''}": named[name][:, :, *index] for name, index in elements}


def _at_rows(
    means: np.ndarray, prepared: PreparedSeries, rows: np.ndarray, bare: bool
) -> np.ndarray:
    return means[:, np.searchsorted(prepared.sample.axis.rows, rows, "right") - 1, None]


def _ranks(regime: Regime) -> Any:
    """The observations before each row, or for a gap at the end, before the last."""
    xp = regime.seen.__array_namespace__()
    before = xp.searchsorted(regime.seen, xp.arange(len(regime.order)))
    return xp.minimum(before, len(regime.seen) - 1)


@program
def describe(regime: Regime, z: Array, splits: Array, seed: Array | None) -> dict[str, Any]:
    """For each draw, the "named" parameters by regime, each row's "mean", and its "jumps".

    With a `seed`, each observation's log likelihood ("terms") and a "new" value replace those two.
    """
    ranks, seen = _ranks(regime), jnp.asarray(regime.seen)

    def one(given: tuple[Array, Array, Array]) -> dict[str, Any]:
        z, splits, seed = given
        each, own = jax.vmap(regime.evaluate)(z), regime_of(ranks, splits)
        if seed is None:
            beside = seen[jnp.stack([splits - 1, jnp.minimum(splits, len(seen) - 1)], axis=1)]
            jumps = jnp.take_along_axis(jnp.diff(each["mean"], axis=0), beside, axis=1).mean(axis=1)
            mean = each["mean"][own, jnp.arange(len(own))]
            return {"named": each["named"], "mean": mean, "jumps": jumps}
        rows = {"terms": each["terms"]}
        if regime.simulator is not None:
            rows["new"] = jax.vmap(regime.simulate, (0, None))(z, seed)
        at = own[seen], jnp.arange(len(seen))
        return {"named": each["named"]} | {name: values[at] for name, values in rows.items()}

    return lax.map(one, (z, splits, seed), batch_size=_DRAWS_AT_ONCE)
