"""Is it a step at all? Rival shapes for one series, each with a probability and a p-value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcp.analysis.pvalues import shape_pvalue
from jaxcp.bayes.adequacy import doubts
from jaxcp.bayes.exact.evidence import check_exact
from jaxcp.bayes.exact.regression import RegressionEvidence
from jaxcp.bayes.families.base import make_family
from jaxcp.bayes.prior import Prior, as_prior, split_weights
from jaxcp.bayes.request import Request, with_short_memory
from jaxcp.bayes.shapes import SHAPES, Weighed, shape_request, shaped, weigh
from jaxcp.data import checks
from jaxcp.data.components import principal_components
from jaxcp.data.knots import with_knots_between
from jaxcp.data.model import Model, as_model
from jaxcp.data.numbers import as_pandas
from jaxcp.data.prepared import prepare_series
from jaxcp.data.regimes import residuals_about
from jaxcp.data.sample import Sample
from jaxcp.glossary import documented
from jaxcp.resampling.engine import Engine, make_engine
from jaxcp.results.explanation import Explanation, Rival, log_evidences, shape_probabilities
from jaxcp.results.influence import Verdict, check_influence
from jaxcp.runtime import attended, hosts, side_by_side
from jaxcp.warnings import SamplingWarning, muted, warn

# A judgement: a Monte Carlo error that can move a probability by one in its first decimal.
_MOST_ERROR = 0.1


@documented
@attended
def explain(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    shapes: Sequence[str] | None = None,
    prior: Prior | None = None,
    seed: Any = 0,
    n_resamples: int = 999,
    progress: bool | None = None,
    n_draws: int = 100,
) -> Explanation:
    """Weigh rival shapes for a series: did it stay put, drift, jump or bend?

    Each shape has persistent errors, unless the model says otherwise. It gets a posterior
    probability, and a bootstrap p-value against its next simpler rival.

    Parameters
    ----------
    y : array, Series or DataFrame
        The values, with NaN where one is missing. Several columns share one shape, which is weighed
        on their principal components and has at most one change.
    model : Model, optional
        The season, covariates, weights and errors that all the shapes share. It has no trend, since
        the shapes set that.
    shapes : sequence of str, optional
        Two or more of "constant", "trend", "curve", "step", "step on trend", "bend", "steps" and
        "bends"; by default all. The last two have two to four changes.
    prior : Prior, optional
        Each power of the trend has its effect size, and each step or bend twice that. Its `odds`
        multiply the prior probability of each shape with a change. Otherwise the shapes start
        level, but for "curve", "steps" and "bends", which start at a quarter of the others.
    n_draws : int
        The steps of each chain over several knots, or over steps beside shared terms.

    Returns
    -------
    Explanation

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.explain(jaxcp.datasets.nile(), shapes=["constant", "trend", "step"]).best
    'step'
    """
    model, family = _shared_model(as_model(model)), make_family("normal")
    engine = make_engine(n_resamples, seed, None, progress, "float64")
    prepared = prepare_series(_read(y, model, x), model)
    n = checks.whole_number("n_draws", n_draws, 10)
    request = Request(prepared, family, as_prior(prior), seed=engine.seed, draws=n, warmup=n)
    names = _usable(request, shapes)
    shared = RegressionEvidence(prepared, request.prior)
    found = _weigh_all(request, dict.fromkeys(names), shared)
    result = Explanation(
        prior=request.prior,
        _prepared=prepared,
        _rivals=_rivals(request, found),
        _pvalues=partial(_pvalues, request, found, engine),
        _short_evidence=partial(_under_short_memory, request, names),
        _weigh_again=partial(_weigh_again, request, found, shared),
    )
    _check(request, result, found)
    return result


def _read(y: Any, model: Model, x: Any) -> Sample:
    sample = make_family("normal").read(as_pandas(y), model, x, None)
    return sample if sample.values.ndim == 1 else principal_components(sample).sample


def _shared_model(model: Model) -> Model:
    check_exact(model)
    if model.trend or model.continuous:
        raise ValueError(
            "explain's shapes set the trend; leave trend and continuous out of the model"
        )
    if not set(model.changes or ()) <= {"level", "trend"}:
        raise ValueError(
            f"explain's shapes set what changes, so it cannot honour changes={model.changes}"
        )
    return replace(model, changes=("level",))


def _usable(request: Request, shapes: Any) -> list[str]:
    """The shapes that were asked for, or else all that the series allows."""
    if shapes is not None:
        asked = np.atleast_1d(shapes).tolist()
        names = [checks.one_of("shapes", name, tuple(SHAPES)) for name in asked]
        if len(set(names)) < max(len(names), 2):
            raise ValueError(f"shapes must name two or more different shapes, got {shapes!r}")
    usable, faults = [], {}
    most = 1 if request.prepared.y.ndim > 1 else np.inf
    for name in [a for a in SHAPES if SHAPES[a].changes <= most] if shapes is None else names:
        try:
            with muted():
                shape = shape_request(request, SHAPES[name])
            if SHAPES[name].changes:
                split_weights(shape.prepared.design, shape.prepared.sample.axis, shape.prior)
            usable.append(name)
        except ValueError as error:
            faults[name] = str(error).split("; use")[0]
            if shapes is not None:
                raise ValueError(f"the shape {name!r} cannot be weighed: {faults[name]}") from error
    if faults:
        warn(f"explain leaves out {', '.join(map(repr, faults))}: {next(iter(faults.values()))}")
    if request.prior.n_changes is not None and not {"steps", "bends"} & set(usable):
        raise ValueError(
            "the prior's n_changes has no effect without the shapes 'steps' and 'bends'"
        )
    return usable


def _weigh_all(
    request: Request, before: Mapping[str, Weighed | None], shared: RegressionEvidence | None = None
) -> dict[str, Weighed]:
    """Each of the shapes that `before` names."""
    shared = shared or RegressionEvidence(request.prepared, request.prior)
    tasks = (partial(weigh, request, SHAPES[a], b, shared) for a, b in before.items())
    with hosts.alone(), muted():
        return dict(zip(before, side_by_side(*tasks), strict=True))


def _rivals(request: Request, found: dict[str, Weighed]) -> dict[str, Rival]:
    rivals = {}
    for name, (log_evidence, splits, *_) in found.items():
        shape = SHAPES[name]
        weight = shape.weight * (request.prior.odds if shape.changes else 1)
        with muted():
            prepared = shaped(request.prepared, shape)
        rivals[name] = Rival(log_evidence, weight, prepared, splits, shape.rival)
    return rivals


def _weigh_again(
    request: Request, before: dict[str, Weighed], shared: RegressionEvidence, size: float
) -> dict[str, float]:
    prior = replace(request.prior, effect_size=size)
    return log_evidences(_weigh_all(replace(request, prior=prior), before, shared))


def _under_short_memory(request: Request, names: list[str]) -> dict[str, float] | None:
    if not request.weighs_noises:
        return None
    return log_evidences(_weigh_all(with_short_memory(request), dict.fromkeys(names)))


def _pvalues(request: Request, found: dict[str, Weighed], engine: Engine) -> list[float]:
    with muted(), hosts.alone():
        return side_by_side(*(partial(shape_pvalue, request, found, a, engine) for a in found))


def _check(request: Request, result: Explanation, found: dict[str, Weighed]) -> None:
    """Warn of sampling error, of errors that are not as assumed, and of outliers that decide."""
    for name, chance in result.probabilities.items():
        sampled = found[name].sampled
        if sampled and (error := chance * (1 - chance) * sampled.log_factor_se) > _MOST_ERROR:
            message = f"the probability of {name!r} has a Monte Carlo error of {error:.2f}"
            warn(f"{message}; raise n_draws", SamplingWarning)
    best = result._rivals[result.best]
    model, sample, y = request.prepared.model, request.prepared.sample, best.prepared.y
    e = residuals_about(with_knots_between(best.prepared, best.splits).design, y, best.splits)
    for doubt in doubts(model, sample.axis, y, e, best.splits, bool(best.splits)):
        warn(doubt)

    def verdict(found: dict[str, Weighed]) -> Verdict:
        chances = shape_probabilities(log_evidences(found), result._rivals)
        own, other = chances[result.best], chances.drop(result.best).max()
        log_odds = float(np.log(own + 1e-300) - np.log(other + 1e-300))
        in_words = f"a probability of {own:.2f} for {result.best!r}"
        return Verdict(log_odds, found[result.best].splits, in_words)

    def again(fewer: Sample) -> Verdict:
        without = replace(request, prepared=prepare_series(fewer, model))
        return verdict(_weigh_all(without, dict.fromkeys(found)))

    check_influence(request.prepared, verdict(found), again, "check those values, or make them NaN")
