"""The tests that fit a model, beside its posterior."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.evidence import EXACT_ERRORS, Evidence, log_weights, make_evidence
from jaxcp.bayes.posterior import posterior
from jaxcp.bayes.prior import Prior
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.numbers import as_pandas
from jaxcp.detectors import fmax, sic
from jaxcp.detectors.registry import Call, read_calls
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.resampling.engine import Engine, make_engine
from jaxcp.resampling.nulls import Innovations
from jaxcp.resampling.pvalues import resampled_pvalue
from jaxcp.resampling.streams import Streams
from jaxcp.results.comparison import Comparison
from jaxcp.results.posterior import Posterior
from jaxcp.runtime.devices import side_by_side

# The Bayes factor costs far more per replicate than a scan, so it gets fewer on long series.
_FACTOR_RESAMPLES, _FACTOR_CELLS, _FACTOR_LANES = (199, 1999), 2_000_000, 16


@documented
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
    engine = make_engine(n_resamples, seed, None, progress, "float64")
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

    tasks = [partial(run, call) for call in calls.values()]
    *found, factor_pvalue = side_by_side(*tasks, partial(_bayes_factor_pvalue, belief, engine))
    where = {name: getattr(found[0], name) for name in ("split", "location", "splits", "locations")}
    results = dict(zip(calls, found, strict=True))
    return Comparison(**where, tests=results, posterior=belief, bayes_factor_pvalue=factor_pvalue)


def _fitting_tests(belief: Posterior, model: Model) -> list[str]:
    design = belief._prepared.design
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
    y: AnyArray
    null: Innovations

    def observe(self) -> Array:
        return logsumexp(log_weights(self.evidence, self.y))

    def replicator(self) -> "_BayesFactor":
        evidence = self.evidence.sharing(self.y.size // len(self.y))
        return replace(self, evidence=evidence, null=self.null.fitted())

    def replicate(self, streams: Streams) -> Float[Array, "1 lanes"]:
        weight = self.null.weight.reshape(-1, *[1] * self.y.ndim)
        weights = jax.vmap(self.evidence.log_weights, in_axes=-1)(self.null.draw(streams) * weight)
        return logsumexp(weights, axis=1)[None]


def _bayes_factor_pvalue(belief: Posterior, engine: Engine) -> float | None:
    """None unless the Bayes factor has an exact form that can be put through the engine."""
    prepared = belief._prepared
    if belief.family != "normal" or prepared.model.errors not in EXACT_ERRORS:
        return None
    kind = sic.Sic if changes_variance(prepared.model) else fmax.Fmax
    null = kind(null="bootstrap", errors=prepared.model.errors).default_null(
        prepared.design, prepared.y
    )
    count = min(
        engine.n_resamples, int(np.clip(_FACTOR_CELLS // prepared.y.size, *_FACTOR_RESAMPLES))
    )
    lanes = int(np.clip(2**14 // prepared.y.size, 1, _FACTOR_LANES))
    experiment = _BayesFactor(make_evidence(prepared, belief.prior), prepared.y, null)
    engine = replace(engine, n_resamples=count, batch=lanes)
    observed, replicates = engine.run(experiment, prepared.y.size)
    return float(resampled_pvalue(observed, replicates[:, 0], np.float64))
