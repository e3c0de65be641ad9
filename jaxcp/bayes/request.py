"""The first step of `posterior`: check its arguments, and refuse by name what it cannot do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcp.bayes.packed import PackedSeries, pack_rows, pack_series
from jaxcp.bayes.prior import Prior, as_prior, check_ar_prior, split_weights
from jaxcp.data import checks
from jaxcp.data.components import Components, principal_components
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.prepared import MinSize, PreparedSeries, prepare_series, usual_min_size
from jaxcp.data.sample import Sample, per_exposure, read_sample
from jaxcp.data.states import read_states
from jaxcp.resampling.seeds import make_seed
from jaxcp.runtime.padding import pad_design, pad_rows

FAMILIES = ("normal", "student_t", "poisson", "negative_binomial", "markov")
COUNTS = ("poisson", "negative_binomial")
DRAWS, WARMUP, CHAINS = 500, 200, 4
_LEAST_FOR_A_VARIANCE = 5


@dataclass(frozen=True)
class Request:
    """What the caller asked of `posterior`, which a method answers with a `GridPosterior`.

    The fields from `method` on say how to answer; `words` is the seed.
    """

    prepared: PreparedSeries
    family: str
    prior: Prior
    max_changes: int
    components: Components | None
    method: str = "exact"
    words: Any = 0
    draws: int = DRAWS
    warmup: int = WARMUP
    chains: int = CHAINS

    @property
    def states(self) -> tuple[Any, ...]:
        """For family "markov", the state that each code stands for."""
        return self.prepared.sample.states

    @property
    def standardised(self) -> bool:
        """Whether the family models y centred and scaled; counts and states have no units."""
        return self.family in ("normal", "student_t")

    @property
    def y(self) -> np.ndarray:
        """The grid values that the family models, with 0 at gaps."""
        if self.standardised:
            return self.prepared.y
        sample = self.prepared.sample
        return np.where(sample.observed, np.round(sample.values * self.exposure), 0.0)

    @property
    def exposure(self) -> np.ndarray:
        """What each count was collected over; 1 if that was not given."""
        sample = self.prepared.sample
        return np.ones(len(sample.values)) if sample.exposure is None else sample.exposure

    @property
    def responses(self) -> int:
        """The number of columns of y."""
        return self.prepared.y.size // len(self.prepared.y)

    @property
    def order(self) -> int:
        """The order of the autoregression."""
        errors = self.prepared.model.errors
        if errors == "iid" or self.family == "markov":
            return 0
        return 1 if errors == "ar" else errors[0]

    @property
    def variance(self) -> bool:
        """Whether the variance changes."""
        return changes_variance(self.prepared.model)

    @property
    def weights(self) -> np.ndarray:
        """The prior probability of each grid split, given one change."""
        return split_weights(self.prepared.design, self.prepared.sample.axis, self.prior)

    @property
    def errors(self) -> str:
        """The dependence between observations, in words."""
        if self.family == "markov":
            return "first-order chain"
        return f"AR({self.order})" if self.order else "independent"

    @property
    def key(self) -> np.ndarray:
        """The two words of the JAX key that all draws come from."""
        return make_seed(self.words)

    def packed(self, size: int | None = None) -> PackedSeries:
        """The data in the form that every method takes, in `size` rows or its padded length."""
        y = pad_rows(self.y, size)
        rows = pack_rows(
            pad_design(self.prepared.design, len(y)), pad_rows(self.weights, len(y) - 1)
        )
        series = pack_series(rows, y, self.variance)
        if self.family not in COUNTS:
            return series
        return replace(series, exposure=pad_rows(self.exposure, len(y), fill=1)[rows.order])


def read_request(
    y: Any,
    model: Any,
    x: Any,
    family: Any,
    prior: Any,
    max_changes: Any,
    n_components: Any,
    scale: Any,
    exposure: Any = None,
) -> Request:
    """Read the data as the family needs them."""
    family = checks.one_of("family", family, FAMILIES)
    max_changes = checks.whole_number("max_changes", max_changes, 1)
    prior = as_prior(prior)
    model = Model(errors="iid") if model is None and family in COUNTS else as_model(model)
    _check_model(model, family)
    check_ar_prior(prior, model)
    if scale is not None and family != "markov":
        raise ValueError(f"scale is for rainfall with family='markov', not family={family!r}")

    components = None
    if family == "markov":
        sample = read_states(y, model, x, scale)
    else:
        sample = read_sample(y, model, x, multivariate=_has_columns(y))
    if sample.values.ndim == 2:
        if family != "normal":
            raise ValueError(f"family={family!r} has no multivariate form; pass one column of y")
        check_variance_change(model, sample.values.shape[1])
        components = principal_components(sample, n_components)
        sample = components.sample
    elif n_components is not None:
        raise ValueError("n_components needs a y with several columns")
    if family in COUNTS:
        _require_counts(sample, family)
        sample = sample if exposure is None else per_exposure(sample, exposure, y)
    elif exposure is not None:
        raise ValueError(f"exposure is for a family of counts, not family={family!r}")
    if family == "markov" and prior.ar is not None:
        raise ValueError("the prior's ar has no effect with family='markov'")

    prepared = prepare_series(sample, model, posterior_min_size(model))
    if components is not None:
        _check_rank(prepared)
    return Request(prepared, family, prior, max_changes, components)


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


def _has_columns(y: Any) -> bool:
    try:
        shape = np.shape(y)
    except ValueError:
        return False  # ragged, which reading it will report
    return len(shape) == 2 and shape[1] > 1


def _check_model(model: Model, family: str) -> None:
    if not isinstance(model.errors, str) and model.errors[1]:
        raise ValueError(
            f"there is no posterior for errors={model.errors}, which has a moving-average part; "
            "use a longer autoregression, errors=(p, 0)"
        )
    if changes_variance(model) and family != "normal":
        raise ValueError(f"there is no posterior for a change of 'variance' in family={family!r}")
    if model.weights is not None and family in COUNTS:
        raise ValueError(
            f"family={family!r} cannot honour weights, as a count's mean sets its variance; "
            "for unequal effort, pass exposure"
        )
    check_variance_change(model, 1)


def _require_counts(sample: Sample, family: str) -> None:
    values = sample.values[sample.observed]
    wrong = (values < 0) | (values != np.round(values))
    if wrong.any():
        raise ValueError(
            f"family={family!r} needs counts (whole numbers, none negative), "
            f"but y holds {values[wrong][0]:g}"
        )


def _check_rank(prepared: PreparedSeries) -> None:
    """The covariance of the responses must be estimable around a change."""
    design = prepared.design
    joint = np.column_stack([design.columns, prepared.y])[design.observed]
    singular = np.linalg.svd(joint / np.linalg.norm(joint, axis=0), compute_uv=False)
    if len(joint) < joint.shape[1] + len(design.changing) or singular[-1] < 1e-7:
        raise ValueError(
            f"the {prepared.y.shape[1]} components of y are collinear once the model is fitted; "
            "pass a smaller n_components"
        )
