"""Joint draws of the partition and each regime's parameters, and the results that need them."""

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
from jaxcp.bayes.custom.sampler import BATCHES, Round
from jaxcp.bayes.families.base import regime_of
from jaxcp.bayes.grid_posterior import GridPosterior
from jaxcp.bayes.naming import caller_splits
from jaxcp.bayes.request import Request
from jaxcp.data.effects import Effect
from jaxcp.data.regimes import RegimeFit
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices, program

_DRAWS_AT_ONCE = 50


@dataclass(frozen=True)
class RegimeDraws:
    """Draws from the last round of the sampler, which gave the posterior `found`."""

    request: Request
    found: GridPosterior
    sampled: Round

    solve_again = None  # there is no effect size to vary

    def regimes(self, best: tuple[int, ...]) -> RegimeFit:
        """Each parameter's posterior median and 95% interval, given as many changes as `best`."""
        sample, drawn = self.request.prepared.sample, self._described(*self._partitions(len(best)))
        seen = np.flatnonzero(sample.observed)
        labels = pd.Series(sample.axis.labels_before(seen + 1))
        by_regime = labels.groupby(regime_of(seen, np.array(best)))
        table = by_regime.agg(start="first", end="last", n="size").rename_axis("regime")
        for name, values in _scalars(drawn["named"]).items():
            columns = [name + " (parameter)" * (name in table), f"{name}_lower", f"{name}_upper"]
            table[columns] = np.quantile(values[:, : len(table)], [0.5, 0.025, 0.975], axis=0).T
        rows = np.arange(len(sample.values))
        fitted = _at_rows(drawn["mean"].mean(axis=0)[None], self.request, rows, False).ravel()
        return RegimeFit(table, fitted, sample.values - fitted, None)

    def sizes(self, best: tuple[int, ...]) -> Sizes:
        """The jump in the mean, and the change in each parameter, given as many changes."""
        if not (changes := len(best)):
            return Sizes([], np.zeros(0), np.zeros((1, 0)))
        drawn = self._described(*self._partitions(changes))
        steps = {"level": drawn["jumps"]}
        steps |= {name: np.diff(values) for name, values in _scalars(drawn["named"]).items()}
        listed = [Effect(term, number) for number in range(changes) for term in steps]
        draws = np.stack([steps[one.term][:, one.number] for one in listed], axis=1)
        return Sizes(listed, np.median(draws, axis=0), draws)

    def curves(self) -> Curves:
        """The mean at each row of the grid. An absent step has that of the row before."""
        return Curves(partial(_at_rows, self._described(*self._joint)["mean"], self.request))

    def to_arviz(self, pointwise: bool) -> Any:
        """The parameters by regime; and if `pointwise`, log likelihoods and new series."""
        from jaxcp.bayes.inference_data import check_room, gather  # xarray is slow to import

        request, regime, (z, splits) = self.request, self.sampled.problem.regime, self._joint
        check_room(request, pointwise)
        seeds = self._rng(2).integers(2**32, size=(len(z), 2), dtype=np.uint32)
        drawn = _describe(regime, z, splits, seeds if pointwise else None)
        split = caller_splits(request, splits)
        named = {"n_changes": np.sum(split > 0, axis=1)}
        named["split"] = split if request.max_changes > 1 else split[:, 0]
        if taken := {*named, "regime", "change", "chain", "draw"} & {*drawn["named"]}:
            raise ValueError(f"to_arviz needs the name {taken.pop()!r}; rename that site of regime")
        dimensions = {
            name: ("regime", *(f"{name}_dim_{i}" for i in range(values.ndim - 2)))
            for name, values in drawn["named"].items()
        }
        rows = {"log_likelihood": "terms", "posterior_predictive": "new"}
        by_row = {group: drawn[name] for group, name in rows.items() if name in drawn}
        named |= drawn["named"]
        return gather(request, self.found, named, dimensions, self._observed, by_row)

    @cached_property
    def _observed(self) -> np.ndarray:
        return self.sampled.problem.regime.evaluate_some(self.sampled.z[0, :1])["observed"][0]

    @cached_property
    def _joint(self) -> tuple[np.ndarray, np.ndarray]:
        return self._partitions(None)

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng(make_seed(self.request.seed, purpose))

    def _partitions(self, changes: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Parameters by draw and regime, and packed splits, which are n where there is none."""
        request, rng, batches = self.request, self._rng(1), self.sampled
        total, most = request.chains * request.draws, request.max_changes
        changed = from_log_odds(self.found.log_bayes_factor + np.log(request.prior.odds))
        counts = rng.choice(most + 1, total, p=[1 - changed, *changed * self.found.count_probs])
        counts = (counts if changes is None else np.full(total, changes)).reshape(BATCHES, -1)
        uniform = 1 - rng.random((BATCHES, most + 1, 2, counts.shape[1]))

        def of_batch(i: int) -> tuple[np.ndarray, np.ndarray]:
            given = batches.z[i], batches.log_weights[i], batches.forward[i], counts[i], uniform[i]
            which, starts = batches.problem.trace_back(*given)
            # Regimes past the last change repeat the last one.
            own = np.minimum(np.arange(most + 1), counts[i][:, None])
            return batches.z[i][np.take_along_axis(which.T, own, axis=1)], starts[1:].T

        drawn = zip(*devices.on_workers(of_batch, range(BATCHES)), strict=True)
        order = rng.permutation(total)
        z, splits = (np.concatenate(part)[order] for part in drawn)
        return z, splits

    def _described(self, z: np.ndarray, splits: np.ndarray) -> dict[str, Any]:
        """`_describe`. A model with no finite mean for y takes each regime's average instead."""
        regime, sample = self.sampled.problem.regime, self.request.prepared.sample
        drawn, y = _describe(regime, z, splits, None), sample.values[sample.observed]
        of_y = np.array_equal(self._observed.reshape(len(y), -1)[:, 0], y)
        if of_y and np.isfinite(drawn["mean"][:, regime.seen]).all():
            return drawn
        edges = np.pad(splits, ((0, 0), (1, 1)), constant_values=(0, len(y)))
        sizes, centred = np.maximum(np.diff(edges), 1), y - y.mean()
        mean, square = (np.diff(np.r_[0, np.cumsum(centred**k)][edges]) / sizes for k in (1, 2))
        freedom = np.maximum(sizes - 1, 3)  # the fewest for which Student's t has a variance
        error = np.sqrt(np.maximum(square - mean**2, 0) / freedom)
        levels = y.mean() + mean + error * self._rng(3).standard_t(freedom)
        own = regime_of(_ranks(regime), splits)
        return drawn | {"mean": np.take_along_axis(levels, own, axis=1), "jumps": np.diff(levels)}


def _scalars(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each element of each parameter, by draw and regime, under a name such as "p[0]"."""
    elements = ((name, index) for name, a in named.items() for index in np.ndindex(a.shape[2:]))
    return {f"{name}{list(index) or ''}": named[name][:, :, *index] for name, index in elements}


def _at_rows(means: np.ndarray, request: Request, rows: np.ndarray, bare: bool) -> np.ndarray:
    return means[:, np.searchsorted(request.prepared.sample.axis.rows, rows, "right") - 1, None]


def _ranks(regime: Regime) -> Any:
    """The observations before each row, or for a gap at the end, before the last."""
    xp = regime.seen.__array_namespace__()
    before = xp.searchsorted(regime.seen, xp.arange(len(regime.order)))
    return xp.minimum(before, len(regime.seen) - 1)


@program
def _describe(regime: Regime, z: Array, splits: Array, seed: Array | None) -> dict[str, Any]:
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
