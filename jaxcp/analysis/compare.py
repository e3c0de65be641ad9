"""The tests that fit a model, beside its posterior."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp.analysis.pvalues import bayes_factor_pvalue
from jaxcp.bayes.exact.evidence import EXACT_ERRORS
from jaxcp.bayes.families.base import Family, make_family
from jaxcp.bayes.families.sharing import shared_by
from jaxcp.bayes.posterior import answer, with_method
from jaxcp.bayes.posterior import posterior as posterior_of
from jaxcp.bayes.prior import Prior
from jaxcp.bayes.request import CHAINS, DRAWS, WARMUP, Request, read_request
from jaxcp.bayes.shapes import trend_against_change
from jaxcp.core.registry import Call, read_calls
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.numbers import as_pandas
from jaxcp.data.prepared import admitting
from jaxcp.deferred import DeferredDict
from jaxcp.detectors.run import WANTS_SET
from jaxcp.glossary import documented
from jaxcp.resampling.engine import Engine, make_engine
from jaxcp.results.comparison import Comparison
from jaxcp.results.posterior import Posterior
from jaxcp.results.test import TestResult
from jaxcp.runtime import attended, in_step, side_by_side
from jaxcp.runtime.threads import having

# Past so many counts, refitting each replicate takes minutes. F-max then leads: it is the score
# test of their likelihood for a change in level, which the ratio approaches in a long series.
_LONG_COUNTS = 1000


@documented
@attended
@in_step()
def compare(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    tests: Any = None,
    method: str = "auto",
    n_resamples: int = 9999,
    seed: Any = 0,
    family: Any = "normal",
    prior: Prior | None = None,
    scale: int | None = None,
    n_components: int | None = None,
    progress: bool | None = None,
    n_draws: int = DRAWS,
    n_warmup: int = WARMUP,
    n_chains: int = CHAINS,
    posterior: Posterior | None = None,
    exposure: Any = None,
    shared: Any = None,
) -> Comparison:
    """Ask whether a series changed, and where, of both a test and a posterior for the same model.

    Printing the result shows the lead test, or the `tests` that were named, beside the posterior.
    Other tests that fit, and `bayes_factor_pvalue`, are computed when first asked for.

    Parameters
    ----------
    tests : test, list or dict by label, optional
        Names such as "fmax", tests, or `functools.partial` objects of them. The first leads the
        summary and the plot. By default those that fit: "fmax" and "robbins" for a change in the
        mean, with "mcusum", "welch", "buishand" and "pettitt" if only the level changes; "sic" for
        the variance; "multivariate" for several responses; and "transition" for the "markov"
        family. For the "student_t" family "pettitt" leads, and for up to 1,000 counts "likelihood".
        That is the only one for the other families, and with censored values. It gets the `family`.
        If the first is given `at`, the posterior also weighs that split alone.
    posterior : Posterior, optional
        One that was made elsewhere from the same y, such as a `custom_posterior`, to show in place
        of a new one. `model` is then that of the tests alone.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import jaxcp
    >>> both = jaxcp.compare(jaxcp.datasets.nile(), tests="fmax")
    >>> both.tests["fmax"].location, both.posterior.location
    (1898, 1898)
    """
    # Copies, since some tests run later. The posterior gets `given`, as each family has a default.
    given, model, y, x = model, as_model(model), copy.deepcopy(as_pandas(y)), copy.deepcopy(x)
    engine = make_engine(n_resamples, seed, None, progress, "float64")
    calls = None if tests is None else read_calls(tests)
    of_family: dict[str, Any] = dict(y=y, x=x, family=family, shared=shared, exposure=exposure)
    if callable(family) and posterior is None:
        unused: dict[str, Any] = dict(method=method, scale=scale, n_components=n_components)
        unused |= dict(n_draws=n_draws, n_warmup=n_warmup, n_chains=n_chains)
        plain = replace(model, errors="iid")  # a regime's posterior has no other
        posterior = posterior_of(model=plain, prior=prior, seed=seed, **of_family, **unused)
        calls = calls or {"likelihood": Call("likelihood", {})}
        y = y if np.ndim(y) == 1 else pd.DataFrame(y).iloc[:, 0]
        request = _beside(posterior, y, model, x, None, None, None)
    elif posterior is None:
        request = read_request(y, given, x, family, prior, n_components, scale, exposure, shared)
        request = with_method(request, method, seed, n_draws, n_warmup, n_chains)
    else:
        defaults = "auto", "normal", None, None, DRAWS, WARMUP, CHAINS
        if (method, family, shared, prior, n_draws, n_warmup, n_chains) != defaults:
            raise ValueError(
                "with posterior given, its method, family, prior and draws are settled"
            )
        request = _beside(posterior, y, model, x, n_components, scale, exposure)
        of_family["family"] = posterior._family if posterior._family.distribution else None
        of_family["shared"] = shared_by(posterior.problem)
    if exposure is not None:  # a rate's variance is inversely as its exposure
        rates = request.prepared.sample.labelled(request.prepared.sample.values)
        efforts = request.exposure[request.prepared.sample.axis.rows]
        back = np.argsort(request.prepared.sample.axis.order)
        y, x, model = rates.iloc[back], rates.index[back], replace(model, weights=efforts[back])
    believed = request.family if posterior is None else posterior._family
    calls = calls or {name: Call(name, {}) for name in _fitting_tests(request, model, believed)}
    if (at := next(iter(calls.values())).options.get("at")) is not None:
        design = admitting(request.prepared.design, request.prepared.sample.axis, "at", [at])
        request = replace(request, prepared=replace(request.prepared, design=design))
    own: dict[str, Any] = {"transition": {"scale": scale}}
    own["multivariate"] = {"n_components": n_components}
    own["likelihood"] = of_family | {"model": as_model(given)}
    common = dict(y=y, model=model, x=x, seed=seed, n_resamples=n_resamples, progress=progress)
    later = {
        label: partial(call.function, **common | own.get(call.name, {}) | call.options)
        for label, call in calls.items()
    }
    lead, *others = shown = list(later)[: 1 if tests is None else None]
    tasks = partial(_with_set, later[lead]), *(later[label] for label in others)
    belief, *found = side_by_side(lambda: posterior or answer(request), *tasks)
    where = {name: getattr(found[0], name) for name in ("split", "location", "splits", "locations")}
    results = DeferredDict(later | dict(zip(shown, found, strict=True)))
    factor_pvalue = partial(_factor_pvalue, belief, engine)
    result = Comparison(
        **where,
        tests=results,
        posterior=belief,
        bayes_factor_pvalue=factor_pvalue,
        trend_log_bayes_factor=partial(trend_against_change, request, belief),
        _shown=tuple(shown),
    )
    if jax.process_count() > 1:  # one host alone may ask later, and would wait for the others
        result.to_dict()
    return result


def _beside(
    belief: Any, y: Any, model: Model, x: Any, n_components: Any, scale: Any, exposure: Any
) -> Request:
    """The tests' view of y, once it is seen to be the series of a given posterior."""
    if not isinstance(belief, Posterior):
        raise TypeError(f"posterior must be a Posterior, got {type(belief).__name__}")
    # States and rates must be read as the posterior read them, and anything else as plain values.
    family = belief._family if belief.states or exposure is not None else "normal"
    plain = replace(model, errors="ar") if isinstance(model.errors, tuple) else model
    request = read_request(y, plain, x, family, None, n_components, scale, exposure)
    ours, theirs = request.prepared.sample, belief.problem.sample
    if not ours.axis.labels.equals(theirs.axis.labels):
        raise ValueError("posterior has other labels than y; give both the same y and x")
    if not np.array_equal(ours.values, theirs.values, equal_nan=True):
        raise ValueError("posterior was made from other values than y, or with another exposure")
    return request


def _with_set(test: Callable[[], TestResult]) -> TestResult:
    """The lead test, with the confidence set that every view of a comparison shows."""
    with having(WANTS_SET, True):
        return test()


def _fitting_tests(request: Request, model: Model, family: Family) -> list[str]:
    design = request.prepared.design
    if family.categorical or family.parametric:
        return [family.lead_test]
    if family.takes_exposure:
        tests = _fitting_tests(request, model, make_family("normal"))
        long = design.observed.sum() > _LONG_COUNTS
        return [*tests, family.lead_test] if long else [family.lead_test, *tests]
    if request.components is not None:
        return ["multivariate"]
    if changes_variance(model):
        if design.changing not in ((), (0,)):
            raise ValueError(
                "no test lets the 'variance' change together with a trend, season or covariate; "
                "use posterior alone, or changes=('level', 'variance')"
            )
        return ["sic"]
    if model.continuous:
        return ["fmax"]
    if design.changing != (0,):
        return ["fmax", "robbins"]
    tests = ["fmax", "robbins", "mcusum", *["welch"] * (model.min_size != 1), "buishand", "pettitt"]
    return sorted(tests, key=lambda name: name != family.lead_test)


def _factor_pvalue(belief: Posterior, engine: Engine) -> float | None:
    """None unless the Bayes factor has an exact form that can be put through the engine."""
    exact = belief._family.least_squares and belief.problem.model.errors in EXACT_ERRORS
    one_change = len(belief.n_changes_probs) == 2
    return bayes_factor_pvalue(belief, engine) if exact and one_change else None
