"""The posterior probability of a change, and of where it is."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.bayes.effects import DistributionDraws, FamilyDraws
from jaxcp.bayes.grid_posterior import GridPosterior
from jaxcp.bayes.methods import choose_method, solve
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.request import (
    CHAINS,
    DRAWS,
    WARMUP,
    Request,
    posterior_min_size,
    read_request,
    with_short_memory,
)
from jaxcp.bayes.slope import steady_trend
from jaxcp.data import checks
from jaxcp.data.knots import knots_of, placed
from jaxcp.data.model import Model
from jaxcp.data.prepared import admitting, prepare_series
from jaxcp.data.sample import Sample
from jaxcp.glossary import documented
from jaxcp.noise.kinds import KINDS
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.assumptions import slow_memory
from jaxcp.results.base import place
from jaxcp.results.influence import Verdict, check_influence, verdict_of_posterior
from jaxcp.results.posterior import VERDICT, Posterior, from_log_odds
from jaxcp.results.prose.memory import WEIGHED
from jaxcp.results.prose.wording import model_facts
from jaxcp.runtime import attended, hosts
from jaxcp.warnings import muted, warn

# A judgement: with this share of the posterior at max_changes, more would probably get some.
_MUCH = 0.2


@documented
@attended
def posterior(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    method: str = "auto",
    max_changes: int = 1,
    family: Any = "normal",
    prior: Prior | None = None,
    seed: Any = 0,
    n_components: int | None = None,
    scale: int | None = None,
    n_draws: int = DRAWS,
    n_warmup: int = WARMUP,
    n_chains: int = CHAINS,
    exposure: Any = None,
    shared: Any = None,
    progress: bool | None = None,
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
        level with the default noise, or for counts with independent errors. Only the normal family
        can have that noise, and not by NUTS or an exact sum over several changes. Those have AR(1)
        errors in its place, and warn if the series shows slow memory.
    max_changes : int
        The most changes that there may be. More than 1 needs normal errors, which if
        autoregressive are of order 1, or an exact posterior.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.posterior(jaxcp.datasets.nile())
    >>> result.location, round(result.prob_change, 2), result.credible_interval()
    (1898, 0.96, (1896, 1903))
    """
    checks.flag_or_none("progress", progress)
    if callable(family):
        from jaxcp.bayes.custom.posterior import of_regime  # which imports this

        unused = {"method": method != "auto", "n_components": n_components, "scale": scale}
        unused |= {
            "exposure": exposure is not None,
            "draws": (n_draws, n_warmup, n_chains) != (DRAWS, WARMUP, CHAINS),
        }
        return of_regime(
            y,
            family,
            model,
            unused,
            x=x,
            max_changes=max_changes,
            prior=prior,
            seed=seed,
            shared=shared,
        )
    request = read_request(y, model, x, family, prior, n_components, scale, exposure, shared)
    request = replace(request, max_changes=checks.whole_number("max_changes", max_changes, 1))
    return answer(with_method(request, method, seed, n_draws, n_warmup, n_chains))


def with_method(
    request: Request, method: Any, seed: Any, draws: Any, warmup: Any, chains: Any
) -> Request:
    """The request with the checked arguments that say how to answer it."""
    return replace(
        request,
        seed=make_seed(seed),
        draws=checks.whole_number("n_draws", draws, 10),
        warmup=checks.whole_number("n_warmup", warmup, 0),
        chains=checks.whole_number("n_chains", chains, 1),
        method=choose_method(request, method),
    )


def answer(request: Request) -> Posterior:
    """Solve a request, check the model's fit, and put the caller's labels on the result."""
    found = _with_knots_placed(request, solve(request))
    draws = (DistributionDraws if request.family.parametric else FamilyDraws)(request, found)
    result = labelled(request, found, draws, model_facts(request.prepared))
    request.family.check_fit(request, result)
    check_cap(result)
    falls_back = request.prepared.model.errors == "auto" and not request.weighs_noises
    if falls_back and result.prob_change > 0.5 and (memory := slow_memory(request.prepared)):
        rivals = (
            "pettitt_test" if request.family.parametric else "the default posterior, or fmax_test"
        )
        warn(
            f"this posterior has short memory alone ({result.errors}), but {memory}, which can "
            f"pass for a change; compare {rivals}"
        )

    def again(fewer: Sample) -> Verdict:
        model = request.prepared.model
        prepared = prepare_series(fewer, model, posterior_min_size(model))
        if request.prepared.design.admissible.sum() == 1:  # a split chosen in advance stays
            at = fewer.axis.labels_before(found.best)
            prepared = replace(prepared, design=admitting(prepared.design, fewer.axis, "at", at))
        most = min(request.max_changes, max(1, fewer.count // prepared.min_size - 1))
        return _verdict(request, solve(replace(request, prepared=prepared, max_changes=most)))

    if remedy := request.family.outlier_remedy:
        check_influence(request.prepared, _verdict(request, found), again, remedy)
    return result


def _with_knots_placed(request: Request, found: GridPosterior) -> GridPosterior:
    """A knot between two observations takes the probability of both, after the first of them."""
    knots, seen = knots_of(request.prepared, found.best), request.prepared.design.observed
    if not any(knot.between for knot in knots):
        return found
    best = placed(found.best, knots)
    probs = np.vstack([found.location_probs, *([] if found.places is None else found.places)])
    for split in {knot.split for knot in knots if knot.between} & set(best):
        later = split + int(seen[split:].argmax())
        if later < probs.shape[1] and later + 1 not in best:
            probs[:, split - 1], probs[:, later] = probs[:, split - 1] + probs[:, later], 0
    places = None if found.places is None else probs[1:]
    return replace(found, best=best, location_probs=probs[0].clip(0, 1), places=places)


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


def _under_short_memory(request: Request, changed: float, noise: np.ndarray | None) -> float | None:
    """The probability of a change with AR(1) errors, unless that cannot give another verdict."""
    # P(A | short) is at most P(A) / P(short), for a change and for none.
    if noise is None or changed < VERDICT * noise[0] or 1 - changed < (1 - VERDICT) * noise[0]:
        return None
    short = with_short_memory(request)
    with muted(), hosts.alone():
        found = solve(replace(short, method=choose_method(short, "auto")))
    return from_log_odds(found.log_bayes_factor + math.log(request.prior.odds))


def labelled(request: Request, found: GridPosterior, later: Any, model: dict) -> Posterior:
    """The result in the caller's labels. `later` has the methods of `FamilyDraws`."""
    log_odds = found.log_bayes_factor + math.log(request.prior.odds)
    prob_change = from_log_odds(log_odds)
    best = found.best if request.max_changes == 1 or log_odds >= 0 else ()
    strongest = max(best, key=lambda split: found.location_probs[split - 1], default=None)
    counts = [from_log_odds(-log_odds), *(prob_change * found.count_probs)]
    errors = f"AR({request.order})" if request.order else "independent"
    return Posterior(
        **place(request.prepared.sample.axis, best, strongest),
        prob_change=prob_change,
        prob_change_se=found.prob_change_se,
        log_bayes_factor=found.log_bayes_factor,
        location_probs=request.prepared.by_split(found.location_probs, "probability"),
        n_changes_probs=pd.Series(counts, name="probability").rename_axis("changes"),
        method=request.method,
        family=request.family.name,
        errors=WEIGHED if request.weighs_noises else request.family.dependence or errors,
        noise=pd.Series(
            np.eye(len(KINDS))[0] if found.noise is None else found.noise,
            pd.Index(KINDS, name="memory"),
            name="probability",
        ),
        prior=request.prior,
        diagnostics=found.diagnostics,
        problem=request.prepared,
        grid_splits=best,
        components=request.components,
        states=request.states,
        _places=found.location_probs[None] if found.places is None else found.places[: len(best)],
        _model=model,
        _steady=steady_trend(request.prepared),
        _family=request.family,
        _short_probability=partial(_under_short_memory, request, prob_change, found.noise),
        _regimes=partial(later.regimes, best),
        _sizes=partial(later.sizes, best),
        _curves=partial(later.curves),
        _solve_again=later.solve_again,
        _to_arviz=later.to_arviz,
    )
