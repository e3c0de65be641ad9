"""The exact posterior of one change, as a pure function."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.evidence import AnyEvidence, check_exact, make_evidence, series_evidence
from jaxcp.bayes.prior import Prior, as_prior, split_weights
from jaxcp.bayes.request import check_variance_change, posterior_min_size
from jaxcp.core.layout import SharedDesign, as_layout, or_nan, with_fixed_length
from jaxcp.glossary import documented
from jaxcp.kernels.numerics import Design, is_traced
from jaxcp.kernels.numerics.regression import fit_no_change
from jaxcp.kernels.packed import pack_rows
from jaxcp.runtime import pad_rows, transformable, with_dtype


class Belief(NamedTuple):
    """What `posterior` returns."""

    log_bayes_factor: Float[Array, ""]
    prob_change: Float[Array, ""]
    location_probs: Float[Array, " n-1"]


@documented
def posterior(y: Any, design: SharedDesign, prior: Prior | None = None) -> Belief:
    """The exact posterior of one change under normal errors, as `jaxcp.posterior` finds it.

    It is differentiable in y, and in the prior's `effect_size`, `odds` and array of
    `location_weights`. Several columns of y are modelled as they are, with no principal components.
    Like `test`, it runs at JAX's precision, and under a transformation gives NaN for a series that
    it would otherwise refuse.

    Returns
    -------
    namedtuple
        `log_bayes_factor`, `prob_change` and `location_probs`, whose entry k - 1 is the probability
        of k rows before the change, given that there is one.

    Examples
    --------
    >>> import jax, jaxcp
    >>> from jaxcp import core
    >>> nile, design = jaxcp.datasets.nile(), core.design(100)
    >>> def log_factor(size):
    ...     return core.posterior(nile, design, jaxcp.Prior(size)).log_bayes_factor
    >>> value, slope = jax.value_and_grad(log_factor)(1.0)
    >>> f"{value:.2f} {slope:.2f}"
    '3.30 1.42'
    """
    layout, prior = as_layout(design), as_prior(prior)
    model, axis = layout.rows.model, layout.rows.sample.axis
    check_exact(model)
    given = y, model, posterior_min_size(model)
    prepared = None if is_traced((layout, y)) else layout.prepare(*given)
    if prepared is None or is_traced(prior):
        own, values = layout.trace(*given)
        check_variance_change(model, values[0].size)
        evidence = with_dtype(make_evidence(None, model, prior, values.shape), values.dtype)
        weights = _weigh(evidence.with_fixed_nodes(), own, split_weights(own, axis, prior), values)
    else:
        check_variance_change(model, prepared.y[0].size)
        weights = jnp.asarray(series_evidence(prepared, prior).log_weights(pad_rows(prepared.y)))
    found = summarise(weights, prior.odds)
    return found._replace(location_probs=layout.by_split(found.location_probs))


def log_weights(evidence: AnyEvidence, design: Design, split_prior: Array, values: Array) -> Array:
    """`Evidence.log_weights` for a design that JAX is tracing, and `values` with NaN at gaps."""
    packed = replace(evidence, rows=pack_rows(design, split_prior))
    return packed.log_weights(fit_no_change(design, values).y)


def summarise(weights: Array, odds: Any) -> Belief:
    """The posterior with these `log_weights` and prior `odds`."""
    total = logsumexp(weights)
    return Belief(total, jax.nn.sigmoid(total + jnp.log(odds)), jnp.exp(weights - total))


@transformable
def _weigh(evidence: AnyEvidence, design: Design, split_prior: Array, values: Array) -> Array:
    design = with_fixed_length(design)
    return or_nan(design, values, log_weights(evidence, design, split_prior, values))
