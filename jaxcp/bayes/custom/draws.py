"""Joint draws of the partition and each regime's parameters, and the results that need them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxcp.bayes.custom.regime import Regime
from jaxcp.bayes.custom.sampler import BATCHES, Partitioned, Round
from jaxcp.bayes.grid_posterior import GridPosterior
from jaxcp.bayes.request import Request
from jaxcp.data.effects import Effect
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices
from jaxcp.runtime.programs import program

_DRAWS_AT_ONCE = 50


@dataclass(frozen=True)
class RegimeDraws:
    """Draws from the last round of the sampler, which gave the posterior `found`."""

    request: Request
    found: GridPosterior
    sampled: Round

    def sizes(self, changes: int) -> Sizes:
        """The jump in the mean, and the change in each parameter, given so many changes."""
        if not changes:
            return Sizes([], np.zeros(0), np.zeros((1, 0)))
        drawn = self._described(*self._partitions(changes))
        steps = {"level": drawn["jumps"]}
        for name, values in drawn["named"].items():
            for index in np.ndindex(values.shape[2:]):
                steps[f"{name}{list(index) or ''}"] = np.diff(values[:, :, *index], axis=1)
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
        words = self._rng(2).integers(2**32, size=(len(z), 2), dtype=np.uint32)
        drawn, n = _describe(regime, z, splits, words if pointwise else None), len(regime.seen)
        after = np.flatnonzero(request.prepared.design.observed)[np.minimum(splits, n - 1) - 1] + 1
        split = np.where(splits < n, request.prepared.sample.axis.caller_splits(after), 0)
        named = {"n_changes": np.sum(splits < n, axis=1)}
        named["split"] = split if request.max_changes > 1 else split[:, 0]
        if taken := {*named, "regime", "change", "chain", "draw"} & {*drawn["named"]}:
            raise ValueError(f"to_arviz needs the name {taken.pop()!r}; rename that site of regime")
        dimensions = {
            name: ("regime", *(f"{name}_dim_{i}" for i in range(values.ndim - 2)))
            for name, values in drawn["named"].items()
        }
        rows = {"log_likelihood": "terms", "posterior_predictive": "new"}
        by_row = {group: drawn[name] for group, name in rows.items() if name in drawn}
        named, observed = named | drawn["named"], self._observed
        return gather(request, self.found, named, dimensions, observed, by_row)

    @cached_property
    def _observed(self) -> np.ndarray:
        return evaluate_some(self.sampled.problem.regime, self.sampled.mixture.centres)["observed"][
            0
        ]

    @cached_property
    def _joint(self) -> tuple[np.ndarray, np.ndarray]:
        return self._partitions(None)

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng(make_seed(self.request.words, purpose))

    def _partitions(self, changes: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Parameters by draw and regime, and packed splits, which are n where there is none."""
        request, rng, batches = self.request, self._rng(1), self.sampled.batches
        total, most = request.chains * request.draws, request.max_changes
        changed = from_log_odds(self.found.log_bayes_factor + np.log(request.prior.odds))
        counts = rng.choice(most + 1, total, p=[1 - changed, *changed * self.found.count_probs])
        counts = (counts if changes is None else np.full(total, changes)).reshape(BATCHES, -1)
        uniform = 1 - rng.random((BATCHES, most + 1, 2, counts.shape[1]))

        def of_batch(i: int) -> tuple[np.ndarray, np.ndarray]:
            given = batches.z[i], batches.log_weights[i], batches.forward[i], counts[i], uniform[i]
            which, starts = _trace_back(self.sampled.problem, *given)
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
        freedom = np.maximum(sizes - 1, 3)
        error = np.sqrt(np.maximum(square - mean**2, 0) / freedom)
        levels = y.mean() + mean + error * self._rng(3).standard_t(freedom)
        own = np.sum(_ranks(regime)[None, :, None] >= splits[:, None], axis=2)
        return drawn | {"mean": np.take_along_axis(levels, own, axis=1), "jumps": np.diff(levels)}


def evaluate_some(regime: Regime, z: np.ndarray) -> dict[str, Any]:
    """`Regime.evaluate` for up to 128 parameter vectors, by one program."""
    found = _evaluate_all(regime, np.resize(z, (128, z.shape[1])))
    return jax.tree.map(lambda a: a[: len(z)], found)


@program
def _evaluate_all(regime: Regime, z: Array) -> dict[str, Any]:
    return jax.vmap(regime.evaluate)(z)


def _at_rows(means: np.ndarray, request: Request, rows: np.ndarray, bare: bool) -> np.ndarray:
    return means[:, np.searchsorted(request.prepared.sample.axis.rows, rows, "right") - 1, None]


def _ranks(regime: Regime) -> Any:
    """The observations before each row, or for a gap at the end, before the last."""
    xp = regime.seen.__array_namespace__()
    before = xp.searchsorted(regime.seen, xp.arange(len(regime.order)))
    return xp.minimum(before, len(regime.seen) - 1)


@program
def _trace_back(
    problem: Partitioned, z: Array, log_weights: Array, table: Array, changes: Array, uniform: Array
) -> tuple[Array, Array]:
    return problem.stretches(z, log_weights).draw(table, changes, uniform)


@program
def _describe(regime: Regime, z: Array, splits: Array, words: Array | None) -> dict[str, Any]:
    """For each draw, the "named" parameters by regime, each row's "mean", and its "jumps".

    With `words`, each observation's log likelihood ("terms") and a "new" value replace those two.
    """
    ranks, seen = _ranks(regime), jnp.asarray(regime.seen)

    def one(given: tuple[Array, Array, Array]) -> dict[str, Any]:
        z, splits, words = given
        each, own = jax.vmap(regime.evaluate)(z), jnp.sum(ranks[:, None] >= splits[None], axis=1)
        if words is None:
            beside = seen[jnp.stack([splits - 1, jnp.minimum(splits, len(seen) - 1)], axis=1)]
            jumps = jnp.take_along_axis(jnp.diff(each["mean"], axis=0), beside, axis=1).mean(axis=1)
            mean = each["mean"][own, jnp.arange(len(own))]
            return {"named": each["named"], "mean": mean, "jumps": jumps}
        rows = {"terms": each["terms"]}
        if regime.code.simulate is not None:
            rows["new"] = jax.vmap(regime.simulate, (0, None))(z, words)
        at = own[seen], jnp.arange(len(seen))
        return {"named": each["named"]} | {name: values[at] for name, values in rows.items()}

    return lax.map(one, (z, splits, words), batch_size=_DRAWS_AT_ONCE)
