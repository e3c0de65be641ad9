"""Joint draws of the partition and each regime's parameters, and the results that need them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxcp.bayes.custom.described import DescribedRegimes, describe
from jaxcp.bayes.custom.sampler import BATCHES, Round
from jaxcp.bayes.grid_posterior import GridPosterior
from jaxcp.bayes.naming import caller_splits
from jaxcp.bayes.request import Request
from jaxcp.data.regimes import RegimeFit
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.effects import Curves, Sizes
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import devices


@dataclass(frozen=True)
class RegimeDraws:
    """Draws from the last round of the sampler, which gave the posterior `found`."""

    request: Request
    found: GridPosterior
    sampled: Round

    solve_again = None  # there is no effect size to vary

    def regimes(self, best: tuple[int, ...]) -> RegimeFit:
        """Each parameter's posterior median and 95% interval, given as many changes as `best`."""
        return self._described(len(best)).regimes(best)

    def sizes(self, best: tuple[int, ...]) -> Sizes:
        """The jump in the mean, and the change in each parameter, given as many changes."""
        return self._described(len(best)).sizes(len(best))

    def curves(self) -> Curves:
        """The mean at each row of the grid, over all counts of changes."""
        return self._described(None).curves()

    def to_arviz(self, pointwise: bool) -> Any:
        """The parameters by regime; and if `pointwise`, log likelihoods and new series."""
        from jaxcp.bayes.inference_data import check_room, gather  # xarray is slow to import

        request, regime, (z, splits) = self.request, self.sampled.problem.regime, self._joint
        check_room(request, pointwise)
        seeds = self._rng(2).integers(2**32, size=(len(z), 2), dtype=np.uint32)
        drawn = describe(regime, z, splits, seeds if pointwise else None)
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
        observed = regime.evaluate_some(self.sampled.z[0, :1])["observed"][0]
        return gather(request, self.found, named, dimensions, observed, by_row)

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
        counts, size = counts if changes is None else np.full(total, changes), total // BATCHES
        uniform = np.concatenate(1 - rng.random((BATCHES, most + 1, 2, size)), axis=2)
        nodes = batches.nodes_for(counts, self._rng(4))

        def of_node(i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            wanted = np.flatnonzero(nodes == i)
            given, found = (batches.z[i], batches.log_weights[i], batches.forward[i]), []
            for some in np.resize(wanted, (-(-len(wanted) // size), size)):
                which, starts = batches.problem.trace_back(*given, counts[some], uniform[..., some])
                # Regimes past the last change repeat the last one.
                own = np.minimum(np.arange(most + 1), counts[some][:, None])
                found.append((batches.z[i][np.take_along_axis(which.T, own, axis=1)], starts[1:].T))
            z, splits = (np.concatenate(part)[: len(wanted)] for part in zip(*found, strict=True))
            return wanted, z, splits

        drawn = zip(*devices.on_workers(of_node, np.unique(nodes).tolist()), strict=True)
        wanted, z, splits = map(np.concatenate, drawn)
        order = np.argsort(wanted)[rng.permutation(total)]
        return z[order], splits[order]

    def _described(self, changes: int | None) -> DescribedRegimes:
        z, splits = self._joint if changes is None else self._partitions(changes)
        regime, request = self.sampled.problem.regime, self.request
        return DescribedRegimes(request.prepared, z, splits, regime=regime, seed=request.seed)
