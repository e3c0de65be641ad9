"""The first step of `posterior`: check its arguments, and refuse by name what it cannot do."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxcp.bayes.families.base import Family, make_family
from jaxcp.bayes.families.sharing import with_shared
from jaxcp.bayes.prior import Prior, as_prior, check_ar_prior, has_default_noise, split_weights
from jaxcp.data.components import Components, principal_components
from jaxcp.data.model import Model, as_model, changes_variance, refuse_censored
from jaxcp.data.prepared import MinSize, PreparedSeries, prepare_series, usual_min_size
from jaxcp.data.sample import Sample, per_exposure
from jaxcp.data.units import Units, units_of
from jaxcp.kernels.packed import PackedSeries, pack_rows, pack_series
from jaxcp.resampling.seeds import make_seed
from jaxcp.runtime import pad_design, pad_rows

# Four chains are customary for R-hat. The lengths trade time against Monte Carlo error.
DRAWS, WARMUP, CHAINS = 500, 200, 4
# A judgement: in a shorter regime, a few close values pass for a fall of the variance.
_LEAST_FOR_A_VARIANCE = 5
# A regime with a spread of its own holds a fifth of the series, or so many values, which give that
# spread to about 20%. Shorter ones raise a likelihood ratio's critical value, and so cost power.
_ENOUGH_FOR_A_SPREAD = 12
# Judgements of how long a run of NUTS is worth waiting for.
_MOST_SAMPLED, _MOST_SAMPLED_FOR_A_HINGE, _MOST_SAMPLED_PARAMETERS = 20_000, 500, 200


@dataclass(frozen=True)
class Request:
    """What the caller asked of `posterior`, which a method answers with a `GridPosterior`.

    The fields from `method` on say how to answer.
    """

    prepared: PreparedSeries
    family: Family
    prior: Prior
    max_changes: int = 1
    components: Components | None = None
    method: str = "exact"
    seed: Any = 0
    draws: int = DRAWS
    warmup: int = WARMUP
    chains: int = CHAINS

    @property
    def states(self) -> tuple[Any, ...]:
        """For a categorical family, the state that each code stands for."""
        return self.prepared.sample.states

    @cached_property
    def units(self) -> Units:
        """The way back from `y` to the caller's units."""
        return units_of(self.prepared, self.family.standardised)

    @property
    def y(self) -> np.ndarray:
        """The grid values that the family models, with 0 at gaps."""
        if self.family.standardised:
            return self.prepared.y
        sample = self.prepared.sample
        values = np.where(sample.observed, sample.values * self.exposure, 0.0)
        return np.round(values) if self.family.discrete else values

    @property
    def exposure(self) -> np.ndarray:
        """What each count was collected over; 1 if that was not given."""
        sample = self.prepared.sample
        return np.ones(len(sample.values)) if sample.exposure is None else sample.exposure

    @property
    def order(self) -> int:
        """The order of the autoregression."""
        errors = self.prepared.model.errors
        if errors == "iid" or self.family.dependence:
            return 0
        return 1 if isinstance(errors, str) else errors[0]

    @property
    def weighs_noises(self) -> bool:
        """Whether the errors are the default noise. A method that lacks it has AR(1) errors."""
        can = self.method == "gibbs" or (self.method == "exact" and self.max_changes == 1)
        return (
            can and self.family.least_squares and has_default_noise(self.prepared.model, self.prior)
        )

    @property
    def variance(self) -> bool:
        """Whether the variance of normal errors changes."""
        return changes_variance(self.prepared.model) and not self.family.parametric

    @property
    def weights(self) -> np.ndarray:
        """The prior probability of each grid split, given one change."""
        return split_weights(self.prepared.design, self.prepared.sample.axis, self.prior)

    @property
    def key(self) -> np.ndarray:
        """The data of the JAX key that all draws come from."""
        return make_seed(self.seed)

    def packed(self, size: int | None = None) -> PackedSeries:
        """The data in the form that every method takes, in `size` rows or its padded length."""
        y = pad_rows(self.y, size)
        design = pad_design(self.prepared.design, len(y))
        rows = pack_rows(design, pad_rows(self.weights, len(y) - 1))
        series = pack_series(rows, y, self.variance)
        series = replace(series, exposure=pad_rows(self.exposure, len(y), fill=1)[rows.order])
        return self.family.pack(series, self.prepared.sample.censored)


def read_request(
    y: Any,
    model: Any,
    x: Any,
    family: Any,
    prior: Any,
    components: Any,
    scale: Any,
    exposure: Any,
    shared: Any = None,
) -> Request:
    """Read the data as the family needs them, for one change. `components` is their number."""
    prior = as_prior(prior)
    family, model = posterior_family(family, model, prior, shared)
    named = f"family={family.name!r}"
    if scale is not None and not family.categorical:
        raise ValueError(f"scale is for rainfall with family='markov', not {named}")
    sample, reduced = family.read(y, model, x, scale), None
    if sample.values.ndim == 2:
        check_variance_change(model, len(sample.names))
        reduced = principal_components(sample, components)
        sample = reduced.sample
    elif components is not None:
        raise ValueError("n_components needs a y with several columns")
    if exposure is not None:
        check_exposure(family)
        sample = per_exposure(sample, exposure, y)
    request = request_for(sample, model, family, prior)
    if reduced is not None:
        _check_rank(request.prepared)
    return replace(request, components=reduced)


def request_for(sample: Sample, model: Model, family: Family, prior: Prior) -> Request:
    """The request for a sample that has been read."""
    if sample.exposure is not None:
        check_exposure(family)
    family.check_support(sample)
    if not family.parametric:
        return Request(prepare_series(sample, model, posterior_min_size(model)), family, prior)
    prepared = prepare_series(sample, model, partial(min_size_with, sum(family.changing)))
    return Request(replace(prepared, family=family), family, prior)


def check_exposure(family: Family) -> None:
    """Refuse one for a family that has none."""
    if not family.takes_exposure:
        raise ValueError(f"exposure is for a family of counts, not family={family.name!r}")


def posterior_family(family: Any, model: Any, prior: Prior, shared: Any) -> tuple[Family, Model]:
    """The family and the model of a posterior; refuses a pair that has none."""
    family = make_family(family)
    model = Model(errors=family.errors) if model is None and family.errors else as_model(model)
    named = f"family={family.name!r}"
    if model.censored is not None and (family := family.censored()) is None:
        refuse_censored(model, named)
    if family.parametric:
        family, model = with_shared(family, model, shared)
    elif shared is not None:
        given, usual = (with_shared(family, model, names) for names in (shared, None))
        if given[0] != usual[0] or given[1] is not model:
            remedy = "; for its scale use Model(changes=...) with 'variance'" * family.least_squares
            raise ValueError(f"the posterior of {named} cannot honour shared={shared!r}{remedy}")
    if not isinstance(model.errors, str) and model.errors[1]:
        raise ValueError(
            f"there is no posterior for errors={model.errors}, which has a moving-average part; "
            "use a longer autoregression, errors=(p, 0)"
        )
    if changes_variance(model) and not (family.least_squares or family.parametric):
        raise ValueError(f"there is no posterior for a change of 'variance' in {named}")
    check_ar_prior(prior, model)
    if prior.ar is not None and family.dependence:
        raise ValueError(f"the prior's ar has no effect with {named}")
    if not family.parametric:
        check_variance_change(model, 1)
    return family, model


def min_size_with(further: int, n: Any, q: int) -> Any:
    """The default least regime, if so many parameters change beside q terms of the location."""
    trimmed = np.minimum(-(-n // 5), _ENOUGH_FOR_A_SPREAD) * bool(further)
    return np.maximum(trimmed, usual_min_size(n, q + 2 * further))


def posterior_min_size(model: Model) -> MinSize:
    """The default least number of observations in a regime."""
    least = _LEAST_FOR_A_VARIANCE if changes_variance(model) else 1
    return lambda n, q: max(least, usual_min_size(n, q))


def check_variance_change(model: Model, responses: int) -> None:
    """Refuse what cannot be combined with a change of variance."""
    if changes_variance(model) and model.continuous:
        raise ValueError("there is no posterior for continuous=True with a change of 'variance'")
    if changes_variance(model) and responses > 1:
        raise ValueError("there is no posterior for a change of 'variance' in a multivariate y")


def check_sampled(request: Request, name: str = "NUTS") -> None:
    """Refuse a request too large to sample."""
    design, n = request.prepared.design, request.prepared.sample.count
    d, s = len(request.prepared.sample.names), len(request.states)
    remedy = "use method='exact'"
    if request.family.obstacle_to_exact(request):
        remedy = (
            "aggregate the series, or use family='normal' with errors='ar' or 'iid', which is exact"
        )
    if n > (most := _MOST_SAMPLED_FOR_A_HINGE if design.continuous else _MOST_SAMPLED):
        kind = " with continuous=True, whose cost is quadratic" if design.continuous else ""
        raise ValueError(f"{name} takes at most {most} observations{kind}, and y has {n}; {remedy}")
    size = (len(design.terms) + len(design.changing)) * d + d * (d + 1) // 2 + request.order
    if (size := 2 * s * (s - 1) or size) > (most := _MOST_SAMPLED_PARAMETERS):
        raise ValueError(
            f"{name} takes at most {most} parameters, and this model has {size}; {remedy}"
        )


def _check_rank(prepared: PreparedSeries) -> None:
    """The covariance of the responses must be estimable around a change."""
    design = prepared.design
    joint = np.column_stack([design.columns, prepared.y])[design.observed]
    singular = np.linalg.svd(joint / np.linalg.norm(joint, axis=0), compute_uv=False)
    # The evidence squares the singular values, so one below this is lost to rounding.
    if len(joint) < joint.shape[1] + len(design.changing) or singular[-1] < 1e-7:
        raise ValueError(
            f"the {prepared.y.shape[1]} components of y are collinear once the model is fitted; "
            "pass a smaller n_components"
        )


def with_short_memory(request: Request) -> Request:
    """The request with AR(1) errors in place of the default noise."""
    prepared = request.prepared
    if prepared.model.errors != "auto":
        return request
    return replace(request, prepared=replace(prepared, model=replace(prepared.model, errors="ar")))
