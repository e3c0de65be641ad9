"""The tests that fit a model, beside its posterior."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.evidence import Evidence, evidence_options, problem_evidence
from jaxcp.bayes.posterior import posterior
from jaxcp.bayes.prior import Prior
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.numbers import as_pandas
from jaxcp.detectors import fmax, sic
from jaxcp.detectors.registry import Call, read_calls
from jaxcp.detectors.run import Effort, make_effort
from jaxcp.kernels.pytree import pytree
from jaxcp.resampling import engine
from jaxcp.resampling.devices import with_settings
from jaxcp.resampling.nulls import Null
from jaxcp.resampling.streams import Streams
from jaxcp.results.comparison import Comparison
from jaxcp.results.posterior import Posterior

# The Bayes factor costs far more per replicate than a scan, so it gets fewer on long series.
_FACTOR_RESAMPLES, _FACTOR_CELLS, _FACTOR_LANES = (199, 1999), 2_000_000, 16


def compare(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    tests: Any = None,
    method: str = "auto",
    n_resamples: int = 9999,
    seed: Any = 0,
    family: str = "normal",
    prior: Prior | None = None,
    scale: int | None = None,
    n_components: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Ask whether a series changed, and where, of both a test and a posterior for the same model.

    Parameters
    ----------
    tests : test, list or dict by label, optional
        Names such as "fmax", tests, or `functools.partial` objects of them. The first leads the
        summary and the plot. By default those that fit: "fmax" and "robbins" for a change in the
        mean, with "mcusum" and "welch" if only the level changes; "sic" for the variance;
        "multivariate" for several responses; and "transition" for ``family="markov"``.
    method, family, prior, scale, n_components
        As for `posterior`.
    y, model, x, n_resamples, seed, progress
        As for `fmax_test`.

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
    given, model, y = model, as_model(model), as_pandas(y)
    effort = make_effort(n_resamples, seed, None, progress, "float64")
    calls = None if tests is None else read_calls(tests)
    shared = {"x": x, "seed": seed}
    belief = posterior(
        y,
        given,  # each family has its own default
        method=method,
        family=family,
        prior=prior,
        scale=scale,
        n_components=n_components,
        **shared,
    )
    calls = calls or {name: Call(name, {}) for name in _fitting_tests(belief, model)}
    own = {"transition": {"scale": scale}, "multivariate": {"n_components": n_components}}
    shared |= {"n_resamples": n_resamples, "progress": progress}

    def run(call: Call) -> Any:
        options = {"model": model} | shared | own.get(call.name, {}) | call.options
        return call.function(y, **options)

    # Threads let a first call compile its programs side by side. Hosts must keep in step.
    with ThreadPoolExecutor(2 if jax.process_count() == 1 else 1) as pool:
        pending = {label: pool.submit(with_settings(run), call) for label, call in calls.items()}
        factor_pvalue = pool.submit(with_settings(_bayes_factor_pvalue), belief, effort)
        results = {label: future.result() for label, future in pending.items()}
        lead = next(iter(results.values()))
        return Comparison(
            split=lead.split,
            location=lead.location,
            splits=lead.splits,
            locations=lead.locations,
            tests=results,
            posterior=belief,
            bayes_factor_pvalue=factor_pvalue.result(),
        )


def _fitting_tests(belief: Posterior, model: Model) -> list[str]:
    design = belief.problem.design
    if belief.family == "markov":
        return ["transition"]
    if belief.components is not None:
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
    return ["fmax", "robbins", "mcusum", *([] if model.min_size == 1 else ["welch"])]


@pytree
class _BayesFactor:
    """The log Bayes factor as a test statistic, under a test's default null."""

    evidence: Evidence
    y: Array
    null: Null

    def observe(self) -> Array:
        return logsumexp(self.evidence.log_weights(self.y))

    def replicator(self) -> "_BayesFactor":
        return replace(self, null=self.null.fitted())

    def replicate(self, streams: Streams) -> Float[Array, "1 lanes"]:
        weight = self.null.weight.reshape(-1, *[1] * self.y.ndim)  # type: ignore[attr-defined]
        weights = jax.vmap(self.evidence.log_weights, in_axes=-1)(self.null.draw(streams) * weight)
        return logsumexp(weights, axis=1)[None]


def _bayes_factor_pvalue(belief: Posterior, effort: Effort) -> float | None:
    """None unless the Bayes factor has an exact form that can be put through the engine."""
    problem = belief.problem
    if belief.family != "normal":
        return None
    try:
        evidence_options(problem.model, len(problem.y), math.prod(problem.y.shape[1:]))
    except ValueError:
        return None
    kind = sic.Sic if changes_variance(problem.model) else fmax.Fmax
    null = kind(null="bootstrap", errors=problem.model.errors).default_null(
        problem.design, problem.y
    )
    count = min(
        effort.n_resamples, int(np.clip(_FACTOR_CELLS // problem.y.size, *_FACTOR_RESAMPLES))
    )
    lanes = int(np.clip(2**14 // problem.y.size, 1, _FACTOR_LANES))
    with jax.enable_x64(True):
        experiment = _BayesFactor(problem_evidence(problem, belief.prior), problem.y, null)  # type: ignore[arg-type]
        observed, replicates = engine.run(
            engine.with_dtype(experiment, np.float64),
            effort.words,
            count,
            cells=problem.y.size,
            batch=lanes,
            progress=effort.progress,
        )
    return float(engine.pvalues(observed, replicates[:, 0], np.float64))
