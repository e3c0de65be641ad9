"""The posterior probability of a change, and of where it is."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from jaxcp.bayes.adequacy import check_assumptions
from jaxcp.bayes.effects import posterior_curves, posterior_sizes
from jaxcp.bayes.exact.collapsed import solve_coupled
from jaxcp.bayes.exact.evidence import solve_one_change
from jaxcp.bayes.exact.partition_sum import solve_partitions
from jaxcp.bayes.grid_posterior import GridPosterior
from jaxcp.bayes.methods import choose_method
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.regimes import fit_family
from jaxcp.bayes.request import CHAINS, DRAWS, WARMUP, Request, posterior_min_size, read_request
from jaxcp.data import checks
from jaxcp.data.model import Model
from jaxcp.data.prepared import admitting, prepare_series
from jaxcp.data.regimes import RegimeFit
from jaxcp.data.sample import Sample
from jaxcp.glossary import documented
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.base import place
from jaxcp.results.effects import Curves, Sizes
from jaxcp.results.influence import REMEDY, Verdict, check_influence, verdict_of_posterior
from jaxcp.results.posterior import Posterior, from_log_odds
from jaxcp.results.prose.wording import model_facts
from jaxcp.warnings import warn

_LEAST_DRAWS = 10
_MUCH = 0.2


@documented
def posterior(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    method: str = "auto",
    max_changes: int = 1,
    family: str = "normal",
    prior: Prior | None = None,
    seed: Any = 0,
    n_components: int | None = None,
    scale: int | None = None,
    n_draws: int = DRAWS,
    n_warmup: int = WARMUP,
    n_chains: int = CHAINS,
    exposure: Any = None,
) -> Posterior:
    """The probability that a series changed, and of each place where it may have.

    The Bayes factor is Σ_k π_k p(y | change after k) / p(y | no change), where π is the prior
    on the location and each likelihood is averaged over the prior of its parameters.

    Parameters
    ----------
    y : array, Series or DataFrame
        The values, with NaN where one is missing. Several columns are one multivariate series.
    model : Model, optional
        What the series would look like with no change, and which terms may change. By default a
        level with AR(1) errors, or for counts with independent ones.
    max_changes : int
        The most changes that there may be. More than 1 needs normal errors of order 1 at most,
        or an exact posterior.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.posterior(jaxcp.datasets.nile())
    >>> result.location, round(result.prob_change, 3), result.credible_interval()
    (1898, 0.999, (1896, 1901))
    """
    request = read_request(y, model, x, family, prior, max_changes, n_components, scale, exposure)
    return answer(with_method(request, method, seed, n_draws, n_warmup, n_chains))


def with_method(
    request: Request, method: Any, seed: Any, draws: Any, warmup: Any, chains: Any
) -> Request:
    """The request with the checked arguments that say how to answer it."""
    return replace(
        request,
        words=make_seed(seed),
        draws=checks.whole_number("n_draws", draws, _LEAST_DRAWS),
        warmup=checks.whole_number("n_warmup", warmup, 0),
        chains=checks.whole_number("n_chains", chains, 1),
        method=choose_method(request, method),
    )


def answer(request: Request) -> Posterior:
    """Solve a request, check the model's fit, and put the caller's labels on the result."""
    found = solve(request)
    result = labelled(
        request,
        found,
        regimes=partial(fit_family, request, found),
        sizes=partial(posterior_sizes, request, found, solve),
        curves=partial(posterior_curves, request, found),
        solve_again=partial(_solve_again, request),
        to_arviz=partial(_to_arviz, request, found),
        model=model_facts(request.prepared),
    )
    check_assumptions(request, result)
    check_cap(result)
    if request.family in ("normal", "poisson"):

        def again(fewer: Sample) -> Verdict:
            model = request.prepared.model
            prepared = prepare_series(fewer, model, posterior_min_size(model))
            if request.prepared.design.admissible.sum() == 1:  # a split chosen in advance stays
                at = fewer.axis.labels_before(found.best)
                prepared = replace(
                    prepared, design=admitting(prepared.design, fewer.axis, "at", at)
                )
            room = max(1, fewer.count // prepared.min_size - 1)
            without = replace(
                request, prepared=prepared, max_changes=min(request.max_changes, room)
            )
            return _verdict(request, solve(without))

        remedy = (
            REMEDY if request.standardised else "check the data, or use family='negative_binomial'"
        )
        check_influence(request.prepared, _verdict(request, found), again, remedy)
    return result


def check_cap(result: Posterior) -> None:
    """Warn if much of the posterior lies at the most changes allowed."""
    most, held = len(result.n_changes_probs) - 1, result.n_changes_probs.iloc[-1]
    if most > 1 and held > _MUCH:
        warn(
            f"the cap of max_changes={most} holds {held:.0%} of the posterior, so there may be "
            "more changes; raise it"
        )


def _verdict(request: Request, found: GridPosterior) -> Verdict:
    return verdict_of_posterior(found.log_bayes_factor + math.log(request.prior.odds), found.best)


def solve(request: Request) -> GridPosterior:
    """The posterior by the request's method."""
    if request.method == "nuts":
        from jaxcp.bayes.sampled.nuts import solve_by_nuts  # numpyro is slow to import

        return solve_by_nuts(request)
    if request.method == "gibbs":
        return solve_coupled(request)
    if request.max_changes > 1 or request.family != "normal":
        return solve_partitions(request)
    return solve_one_change(request)


def _solve_again(request: Request, effect_size: float) -> float:
    prior = replace(request.prior, effect_size=effect_size)
    return solve(replace(request, prior=prior)).log_bayes_factor


def _to_arviz(request: Request, found: GridPosterior, pointwise: bool) -> Any:
    from jaxcp.bayes.inference_data import inference_data  # so are xarray and arviz

    return inference_data(request, found, pointwise)


def labelled(
    request: Request,
    found: GridPosterior,
    *,
    regimes: Callable[[tuple[int, ...]], RegimeFit],
    sizes: Callable[[tuple[int, ...]], Sizes],
    curves: Callable[[], Curves],
    solve_again: Callable[[float], float],
    to_arviz: Callable[[bool], Any],
    model: dict[str, str],
) -> Posterior:
    """The result in the caller's labels. The functions give what is computed when asked for."""
    log_odds = found.log_bayes_factor + math.log(request.prior.odds)
    prob_change = from_log_odds(log_odds)
    best = found.best if request.max_changes == 1 or log_odds >= 0 else ()
    strongest = max(best, key=lambda split: found.location_probs[split - 1], default=None)
    counts = pd.RangeIndex(request.max_changes + 1, name="changes")
    return Posterior(
        **place(request.prepared.sample.axis, best, strongest),
        prob_change=prob_change,
        prob_change_se=found.prob_change_se,
        log_bayes_factor=found.log_bayes_factor,
        location_probs=request.prepared.by_split(found.location_probs, "probability"),
        n_changes_probs=pd.Series(
            [from_log_odds(-log_odds), *(prob_change * found.count_probs)],
            index=counts,
            name="probability",
        ),
        method=request.method,
        family=request.family,
        errors=request.errors,
        prior=request.prior,
        diagnostics=found.diagnostics,
        problem=request.prepared,
        grid_splits=best,
        components=request.components,
        states=request.states,
        _places=found.location_probs[None] if found.places is None else found.places[: len(best)],
        _model=model,
        _regimes=partial(regimes, best),
        _sizes=partial(sizes, best),
        _curves=partial(curves),
        _solve_again=solve_again,
        _to_arviz=to_arviz,
    )
