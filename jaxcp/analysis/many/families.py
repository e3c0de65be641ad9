"""The posterior of each of many series in a family that has no batched form."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcp.bayes.methods import choose_method, solve
from jaxcp.bayes.posterior import posterior
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.request import posterior_family, request_for
from jaxcp.data.model import Model
from jaxcp.data.sample import Sample
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime import hosts
from jaxcp.warnings import SamplingWarning, muted, warn

_TRUSTED = 0.1  # the standard error of a log Bayes factor, as for one series


def weigh_in_family(
    samples: Iterable[Sample],
    model: Model | None,
    family: Any,
    shared: Any,
    prior: Prior,
    seed: Any,
) -> np.ndarray:
    """As `weigh_each`. In place of NUTS it has importance sampling, which is quicker."""

    def weigh(sample: Sample) -> tuple[float, int, float]:
        if callable(family):
            y = sample.labelled(sample.values).iloc[np.argsort(sample.axis.order)]
            own = model and replace(model, errors="iid")
            result = posterior(y, own, family=family, shared=shared, prior=prior, seed=seed)
            error = (result.diagnostics or {})["log_bayes_factor_se"]
            return result.log_bayes_factor, result.grid_splits[0], error
        chosen, own = posterior_family(family, model, prior, shared)
        request = replace(request_for(sample, own, chosen, prior), seed=seed)
        method = "importance" if chosen.obstacle_to_exact(request) else "exact"
        found = solve(replace(request, method=choose_method(request, method)))
        return (
            found.log_bayes_factor,
            found.best[0],
            (found.diagnostics or {}).get("log_bayes_factor_se", 0),
        )

    with muted(), hosts.alone():
        logs, splits, errors = np.transpose([weigh(sample) for sample in samples])
    if errors.max() > _TRUSTED:
        warn(
            f"the Monte Carlo error of some log Bayes factors is over {_TRUSTED}; for those that "
            "matter run posterior with method='nuts'",
            SamplingWarning,
        )
    return np.c_[logs, from_log_odds(logs + np.log(prior.odds)), splits]
