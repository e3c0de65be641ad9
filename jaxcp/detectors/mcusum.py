"""The modified CUSUM test for at most m changes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries, admitting
from jaxcp.data.regimes import fit_regimes
from jaxcp.detectors.candidates import check_selector_size, make_selector
from jaxcp.detectors.recipe import DEFAULT_NULLS, Recipe, level_model
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.errors.hall_van_keilegom import make_hvk_errors
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression, make_regression, residuals_once
from jaxcp.kernels.statistics.fmax import FScan, make_level_scan
from jaxcp.kernels.statistics.mcusum import CusumScan, Selector, make_cusum_scan
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.experiment import Experiment, SieveExperiment
from jaxcp.resampling.nulls import Innovations
from jaxcp.resampling.pool import make_pool
from jaxcp.results.diagnostics import notable_autocorrelation
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step

_SIEVES = ("sieve", "smooth_sieve")
_MOST_CHANGES = 20
_SHORT = 100


@documented
@in_step()
def mcusum_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: str = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
    max_changes: int = 3,
    candidates: Any = "exhaustive",
    candidate_options: dict[str, Any] | None = None,
) -> TestResult:
    """Test for at most `max_changes` changes, by the modified CUSUM of the no-change residuals.

    With S_k their partial sums, M = |S_k1| / sqrt(k1) + sum of |S_ki - S_k(i-1)| / sqrt(n) +
    |S_km| / sqrt(n - km), maximised over subsets of the candidates. M is in the units of y,
    except under the default null with dependent errors, where it is divided by the long-run
    standard deviation of an AR fitted around the best partition. The default `min_size` is 1.

    A small p-value says that there is a change, not that every split found is one: M never falls
    as splits are added. `segment` chooses their number.

    Besides the nulls below there is the paper's "sieve": a Hall-Van Keilegom AR, no refit, and
    the data's candidates held fixed. "smooth_sieve" draws from its smoothed innovations.

    Parameters
    ----------
    max_changes : int
        The most changes that are looked for at once.
    candidates : {"exhaustive", "phase", "cart", "ace"} or labels
        Where changes are tried: at every split; where `phase_analysis`, `cart` or `ace` proposes,
        afresh in each replicate; or after labels that were suspected before the data were seen.
    candidate_options : dict, optional
        Keywords of `phase_analysis`, `cart` or `ace`.

    Returns
    -------
    TestResult
        `splits` and `locations` give the best partition, and `scan` the best M of the partitions
        that include each candidate.

    References
    ----------
    Lyubchich, Lebedeva and Testa (2020), Environmetrics 31, e2591.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.mcusum_test(jaxcp.datasets.nile(), max_changes=2, n_resamples=199).locations
    (1898, 1967)
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    recipe, model = configure(as_model(model), null, max_changes, candidates, candidate_options)
    return run_test(recipe, model, y, x, engine)


@dataclass(frozen=True, kw_only=True)
class ModifiedCusum(Recipe):
    """The recipe of `mcusum_test`."""

    name = "mcusum"
    available_nulls = Recipe.available_nulls + _SIEVES

    max_changes: int
    selector: Selector | None
    labels: tuple[Any, ...] | None = field(compare=False)  # they shape no program

    @property
    def most_splits(self) -> int:
        return self.max_changes

    def min_size(self, n: int, q: int) -> int:
        return 1

    def narrow(self, design: Design, axis: Axis, model: Model) -> tuple[Recipe, Design]:
        check_selector_size(self.selector, len(axis))
        labels = self.labels
        return self, design if labels is None else admitting(design, axis, "candidates", labels)

    def allows_dependence(self) -> bool:
        return self.null in DEFAULT_NULLS or (self.null in _SIEVES and self.errors == "ar")

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> CusumScan:
        # Every replicate is brought to the data's spread, which makes M pivotal.
        normalised = self.null not in _SIEVES
        return make_cusum_scan(
            design, regression, self.max_changes, selector=self.selector, normalised=normalised
        )

    def treatment(self, design: Design) -> str:
        return "scale" if self.null in DEFAULT_NULLS else "none"

    def experiment(self, design: Design, y: AnyArray) -> Experiment:
        if self.null not in _SIEVES:
            return Recipe.experiment(self, design, y)
        regression = make_regression(design)
        e = residuals_once(design, regression, y)
        errors = None if self.errors == "iid" else make_hvk_errors(design)
        pool, smooth = make_pool(design, by_season=False), self.null == "smooth_sieve"
        null = Innovations(e, pool, regression.weight, errors, None, smooth, volatility="constant")
        statistic = self.statistic(design, regression, y)
        return SieveExperiment(e, statistic, null, make_regression(design, [0]))

    def profile(self, design: Design, regression: Regression, y: AnyArray) -> FScan:
        return make_level_scan(design, regression)

    def as_fitted(self, prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
        """Every term that may change does so, if each regime is long enough to estimate them."""
        design = prepared.design
        if min(part.sum() for part in np.split(design.observed, splits)) > len(design.changing):
            return prepared
        return replace(prepared, design=replace(design, changing=(0,)))

    def unit(self, scale: Any) -> Any:
        studentised = self.null in DEFAULT_NULLS and self.errors != "iid"
        return 1.0 if studentised else scale

    def cautions(self, prepared: PreparedSeries, residuals: np.ndarray) -> Iterator[str]:
        if self.null not in _SIEVES:
            yield from Recipe.cautions(self, prepared, residuals)
        elif self.selector is not None:
            yield "holds fixed the candidates that the data chose, so its p-value is far too small"
        elif prepared.sample.count < _SHORT and notable_autocorrelation(
            fit_regimes(prepared, []).residuals  # those about the best partition would hide it
        ):
            yield "rejects too often in an autocorrelated series this short"


def configure(
    model: Model,
    null: str = "bootstrap",
    max_changes: int = 3,
    candidates: Any = "exhaustive",
    candidate_options: dict[str, Any] | None = None,
) -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    level_model("mcusum_test", model)
    if checks.whole_number("max_changes", max_changes, 1) > _MOST_CHANGES:
        raise ValueError(f"max_changes must be at most {_MOST_CHANGES}; for more, use segment")
    if not isinstance(candidate_options, dict | None):
        raise TypeError(f"candidate_options must be a dict of keywords, got {candidate_options!r}")
    selector, labels = None, None
    if not isinstance(candidates, str):
        labels = tuple(candidates) if np.ndim(candidates) else (candidates,)
        labels = tuple(label.item() if isinstance(label, jax.Array) else label for label in labels)
        if not labels:
            raise ValueError("candidates is empty; give at least one label")
    elif (
        checks.one_of("candidates", candidates, ("exhaustive", "phase", "cart", "ace"))
        != "exhaustive"
    ):
        selector = make_selector(candidates, candidate_options or {}, max_changes)
    if candidate_options and selector is None:
        raise ValueError("candidate_options needs candidates='phase', 'cart' or 'ace'")
    recipe = ModifiedCusum(
        null=null,
        errors=model.errors,
        max_changes=int(max_changes),
        selector=selector,
        labels=labels,
    )
    return recipe, model
