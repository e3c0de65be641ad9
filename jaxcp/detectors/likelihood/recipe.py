"""The likelihood test's families and nulls, and what its result shows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcp.bayes.adequacy import misfit
from jaxcp.bayes.families import FAMILIES
from jaxcp.bayes.families.base import make_family
from jaxcp.bayes.families.sharing import shared_by, with_shared
from jaxcp.bayes.parameters import ParameterDraws
from jaxcp.bayes.request import check_exposure
from jaxcp.core.experiment import Outcome
from jaxcp.core.presets import NULLS, Preset, choose_null
from jaxcp.core.recipe import Recipe
from jaxcp.data.axis import Axis
from jaxcp.data.knots import Knot
from jaxcp.data.model import Model, check_regime_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit
from jaxcp.data.sample import Sample, per_exposure, read_sample
from jaxcp.detectors.likelihood.detectable import FamilyDetection
from jaxcp.detectors.likelihood.intervals import LikelihoodIntervals, fit_at, regimes_of
from jaxcp.detectors.likelihood.statistic import LikelihoodRatio
from jaxcp.kernels.likelihood.search import MOST_FITTED
from jaxcp.kernels.numerics import Design, is_traced
from jaxcp.nulls.family import FittedFamily
from jaxcp.resampling.engine import Engine
from jaxcp.results import assumptions, cautions
from jaxcp.results.influence import ALPHA
from jaxcp.warnings import warn


@dataclass(frozen=True, eq=False)
class LikelihoodRecipe(Recipe):
    """For a built-in family."""

    least_squares, detection = False, FamilyDetection

    def read(self, y: Any, x: Any) -> tuple[Sample, Any]:
        """The caller's series, and the statistic for it."""
        family = self.statistic.family
        if np.ndim(y) == 2 and np.shape(y)[1] == 2 and family.takes_exposure:
            raise ValueError("y must be the counts alone; pass their trials or effort as exposure")
        sample = read_sample(y, self.model, x)
        sample = sample if self.exposure is None else per_exposure(sample, self.exposure, y)
        self.check_values(sample)
        return sample, self.statistic

    def check_values(self, sample: Sample) -> None:
        self.statistic.family.check_support(sample)

    def narrow(self, design: Design, axis: Axis) -> Design:
        if design.continuous and not is_traced(design) and design.admissible.sum() > MOST_FITTED:
            raise ValueError(
                f"likelihood_test tries at most {MOST_FITTED} knots with continuous=True; "
                "aggregate the series"
            )
        return design

    def marked(self, prepared: PreparedSeries) -> PreparedSeries:
        return replace(prepared, family=self.statistic.family)

    def knots(self, prepared: PreparedSeries, splits: Sequence[int]) -> list[Knot]:
        return []

    def as_fitted(self, prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
        return prepared

    def described(self, prepared: PreparedSeries, regimes: Any, splits: Any, estimate: Any) -> Any:
        """What gives the `regimes`, `sizes` and `curves` of draws of each regime's coordinates."""
        return ParameterDraws(self.marked(prepared), regimes, splits, estimate)

    def _point(self, prepared: PreparedSeries, splits: Sequence[int]) -> Any:
        fitted = fit_at(self, prepared, tuple(splits))
        regimes = regimes_of(fitted, prepared, fitted.point[None])
        return self.described(prepared, regimes, np.array([splits], int), regimes[0])

    def regimes(self, prepared: PreparedSeries, splits: Sequence[int]) -> RegimeFit:
        return self._point(prepared, splits).regimes(splits)

    def size(self, prepared: PreparedSeries, found: Sequence[int]) -> float:
        return float(self._point(prepared, found).sizes().estimates[0]) if found else np.nan

    def bootstraps(self, prepared: PreparedSeries, engine: Engine, outcome: Outcome) -> Any:
        return LikelihoodIntervals(self, prepared, engine, outcome.observed.curve)

    def doubts(self, prepared: PreparedSeries, splits: Sequence[int]) -> Iterator[str]:
        """Why changes at these grid splits may be artefacts."""
        yield from misfit(prepared, self.regimes(prepared, splits), dispersed=True)
        if prepared.model.errors == "auto" and (memory := assumptions.slow_memory(prepared)):
            yield (
                f"the likelihood test allows for short memory alone, but {memory}, so its p-value "
                "can be too small; compare pettitt_test"
            )

    def _names(self, prepared: PreparedSeries) -> dict[str, Any]:
        return {"family": self.statistic.family.name, "shared": shared_by(prepared)}

    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        fitted, failed = outcome.observed.fitted, int(np.isposinf(outcome.replicates).sum())
        if failed:
            least = outcome.pvalues[0] - failed / (len(outcome.replicates) + 1)
            warn(
                f"the fit failed in {failed} of {len(outcome.replicates):,} replicates, which "
                f"count as more extreme than the data; were they less so, p would be {least:.2g}"
            )
        if fitted.failures:
            warn(f"the fit failed at {fitted.failures} splits, where scan may be too low")
        return self._names(prepared) | {"inflation": float(fitted.unit), "failed_fits": failed}


class RegimeRecipe(LikelihoodRecipe):
    """For the user's regime."""

    def read(self, y: Any, x: Any) -> tuple[Sample, Any]:
        whole = read_sample(y, self.model, x, multivariate=True)
        first = replace(whole, values=whole.values[:, 0], names=whole.names[:1])
        first = first if np.ndim(y) == 2 else read_sample(y, self.model, x)
        return first, self.statistic.with_sample(whole, first, np.asarray(y))

    def check_values(self, sample: Sample) -> None:
        return None

    def marked(self, prepared: PreparedSeries) -> PreparedSeries:
        return prepared

    def _regime(self, prepared: PreparedSeries) -> Any:
        """The user's model, with this series."""
        axis, design = prepared.sample.axis, prepared.design
        statistic = self.statistic_for(design, axis, prepared.values, np.float64)
        regime, seen = statistic.regime, design.observed[axis.rows]  # type: ignore[attr-defined]
        y = regime.y.copy()
        filled = np.where(design.observed, prepared.values, prepared.values[design.observed][0])
        y.reshape(len(y), -1)[axis.order, 0] = filled[axis.rows]
        return replace(regime, y=y, seen=np.flatnonzero(seen))

    def described(self, prepared: PreparedSeries, regimes: Any, splits: Any, estimate: Any) -> Any:
        from jaxcp.bayes.custom.described import DescribedRegimes  # numpyro is slow to import

        before = np.r_[0, np.cumsum(prepared.design.observed)]
        packed = before[np.minimum(splits, len(before) - 1)]
        regime = self._regime(prepared)
        return DescribedRegimes(prepared, regimes, packed, estimate, regime=regime, seed=0)

    def _names(self, prepared: PreparedSeries) -> dict[str, Any]:
        regime = self._regime(prepared)
        return {"family": regime.name, "shared": regime.shared}


def _suits_the_family(found: cautions.Finding) -> Iterator[str]:
    if found.result.pvalue <= ALPHA:
        yield from found.result._intervals.recipe.doubts(found.prepared, found.splits)


_NULLS = {
    "bootstrap": Preset(FittedFamily(), (_suits_the_family,), noise="short memory", censors=True),
    "permutation": replace(NULLS["permutation"], checks=(cautions.assumes_independence,)),
}


def configure(
    model: Model,
    null: Any = "bootstrap",
    family: Any = None,
    shared: Any = None,
    exposure: Any = None,
) -> LikelihoodRecipe:
    """The recipe for these arguments."""
    name, preset = choose_null(null, _NULLS, (cautions.keeps_some_dependence,))
    if family is None:
        names = [name for name in FAMILIES if make_family(name).distribution]
        raise ValueError(
            f"the likelihood test needs a family, one of {', '.join(names)}; give it as "
            "functools.partial(likelihood_test, family=...)"
        )
    if callable(family):
        from jaxcp.detectors.likelihood.regime import RegimeRatio  # numpyro is slow to import

        check_regime_model(model, {"exposure": exposure is not None})
        own = RegimeRatio(model.errors, function=family, shared=_hashable(shared))
        return RegimeRecipe(own, name, preset, model)
    family, model = with_shared(make_family(family), model, shared)
    named = f"family={family.name!r}"
    if model.weights is not None:
        raise ValueError(
            f"likelihood_test cannot honour weights{'; pass exposure' * family.takes_exposure}"
        )
    if exposure is not None:
        check_exposure(family)
    if model.censored is not None and not family.distribution.continuous:
        raise ValueError(f"{named} cannot honour censored values; use one such as 'lognormal'")
    return LikelihoodRecipe(
        LikelihoodRatio(model.errors, family=family), name, preset, model, exposure=exposure
    )


def _hashable(shared: Any) -> Any:
    return tuple(shared) if isinstance(shared, list | set) else shared
