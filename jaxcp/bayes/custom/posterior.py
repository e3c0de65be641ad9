"""`custom_posterior`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcp.bayes.custom.checks import check_errors, check_independence, check_regime, check_shared
from jaxcp.bayes.custom.draws import RegimeDraws
from jaxcp.bayes.custom.regime import Regime, bind_regime
from jaxcp.bayes.custom.sampler import Partitioned, draw_prior, sample
from jaxcp.bayes.exact.partitions import log_partition_weights
from jaxcp.bayes.families.base import Family
from jaxcp.bayes.grid_posterior import from_packed
from jaxcp.bayes.methods import check_room_for_changes
from jaxcp.bayes.posterior import check_cap, labelled
from jaxcp.bayes.prior import Prior, as_prior, log_count_weights
from jaxcp.bayes.request import Request
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model, check_regime_model
from jaxcp.data.prepared import prepare_series
from jaxcp.data.sample import read_sample
from jaxcp.glossary import documented
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.posterior import Posterior, from_log_odds
from jaxcp.results.prose.wording import listed
from jaxcp.runtime import attended

# For one change and for several. A batch holds a few arrays of observations × draws.
_MOST_OBSERVATIONS = 20_000, 5_000


@documented
@attended
def custom_posterior(
    y: Any,
    regime: Callable[..., Any],
    *,
    x: Any = None,
    max_changes: int = 1,
    prior: Prior | None = None,
    seed: Any = 0,
    min_size: float | None = None,
    max_samples: int = 131_072,
    shared: Any = (),
    progress: bool | None = None,
) -> Posterior:
    """The posterior of changes in your own numpyro model. Each regime draws its parameters afresh.

    A stretch's evidence is found by importance sampling, and summed over every partition, so there
    is no chain to stick in a mode. `prob_change_se` and `diagnostics` give the Monte Carlo error.

    Parameters
    ----------
    y : array, Series or DataFrame
        The values, with NaN where one is missing. Further columns, such as numbers of trials, go to
        `regime` too; the first is the one that is drawn.
    regime : function
        A numpyro model of one regime, called as ``regime(y, x)``: continuous parameters with proper
        priors, and one observed site "y" whose rows are independent given them. It gets every row,
        in your order, so it may use other arrays that go row for row with y. A gap holds a
        middling value, and is not counted. x is a number, in years for dates.
    max_changes : int
        The most changes that there may be.
    prior : Prior, optional
        The odds, place and number of changes. The regime's own priors say how large they are.
    min_size : int or float, optional
        The fewest observations in a regime, or their share of all; by default 3.
    max_samples : int
        The most draws of the parameters in a round. Rounds double until the error is small. With
        `shared`, a round has 16 times as many.
    shared : sequence of str
        The sites that all regimes have in common, such as a shape. They are drawn once.

    Returns
    -------
    Posterior
        Its `effects` are the change in each parameter, and "level", the jump in the mean of "y".
        If that distribution has no mean, "level" and `fitted` are of each regime's average.
        Its `regimes` has the posterior of each parameter in each regime.

    Examples
    --------
    >>> import jaxcp, numpyro, numpyro.distributions as dist
    >>> def regime(y, x):
    ...     mode = numpyro.sample("mode", dist.Normal(900, 200))
    ...     spread = numpyro.sample("spread", dist.LogNormal(5, 0.5))
    ...     numpyro.sample("y", dist.Gumbel(mode, spread), obs=y)
    >>> jaxcp.custom_posterior(jaxcp.datasets.nile(), regime).location
    1898
    """
    most, prior = checks.whole_number("max_changes", max_changes, 1), as_prior(prior)
    if prior.effect_size != 1 or prior.ar is not None:
        raise ValueError("custom_posterior has no use for effect_size or ar; put priors in regime")
    checks.flag_or_none("progress", progress)
    max_samples = checks.whole_number("max_samples", max_samples, 1)
    model, rng = Model(errors="iid", min_size=min_size), np.random.default_rng(make_seed(seed))
    whole = read_sample(y, model, x, multivariate=True)
    first = replace(whole, values=whole.values[:, 0], names=whole.names[:1])
    first = first if np.ndim(y) == 2 else read_sample(y, model, x)
    prepared = prepare_series(first, model)
    request = Request(prepared, Family("custom"), prior, most, None, "importance", make_seed(seed))
    problem = _problem(request, bind_regime(regime, whole, np.asarray(y), shared))

    from_prior = draw_prior(problem, rng)
    check_regime(problem.regime, first, from_prior, rng)
    check_shared(problem.regime, from_prior)
    sampled = sample(problem, from_prior, rng, max_samples)
    best = sampled.best(int(sampled.count_probs.argmax()) + 1)
    factor_se, location_se = sampled.errors.tolist()
    changed = from_log_odds(sampled.log_bayes_factor + np.log(prior.odds))
    errors = {"log_bayes_factor_se": factor_se, "location_se": location_se}
    found = from_packed(
        prepared.design.observed,
        location_probs=sampled.location_probs,
        best=best,
        places=sampled.places(len(best)),
        log_bayes_factor=sampled.log_bayes_factor,
        count_probs=sampled.count_probs,
        prob_change_se=changed * (1 - changed) * factor_se,
        diagnostics=errors | {"samples": sampled.log_weights.size},
    )
    name, common = problem.regime.name, problem.regime.shared
    in_words = f"{name}(y, x), whose parameters are drawn afresh in each regime"
    in_words += f", but for {listed(common)}" if common else ""
    draws = RegimeDraws(request, found, sampled)
    result = labelled(request, found, draws, {"model": name, "in words": in_words})
    check_errors(sampled)
    check_cap(result)
    if result.prob_change > 0.5:
        check_independence(sampled, best)
    return result


def of_regime(y: Any, regime: Any, model: Any, unused: dict[str, Any], **options: Any) -> Posterior:
    """`custom_posterior`, for a function that was given a regime as its family."""
    check_regime_model(model := as_model(model), unused)
    if model.errors not in ("auto", "iid"):
        raise ValueError(
            f"the posterior of a regime has independent rows, not errors={model.errors!r}"
        )
    return custom_posterior(y, regime, min_size=model.min_size, **options)


def _problem(request: Request, regime: Regime) -> Partitioned:
    prepared, most = request.prepared, request.max_changes
    check_room_for_changes(request)
    if (n := prepared.sample.count) > (limit := _MOST_OBSERVATIONS[most > 1]):
        raise ValueError(
            f"custom_posterior takes at most {limit} observations with max_changes={most}, and y "
            f"has {n}; aggregate the series"
        )
    with np.errstate(divide="ignore"):
        after = np.flatnonzero(prepared.design.observed)[:-1]
        log_prior = np.log(np.pad(request.weights[after], 1))
    totals = log_partition_weights(log_prior, prepared.min_size, most)
    log_counts = log_count_weights(request.prior, totals)
    return Partitioned(regime, log_prior, log_counts, np.int32(prepared.min_size), most)
