"""The modified CUSUM test for at most m changes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcp.core.presets import NULLS, STEADY, Preset, choose_null
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import fit_regimes
from jaxcp.detectors.candidates import check_selector_size, make_selector
from jaxcp.detectors.models import level_model
from jaxcp.detectors.run import public_test, run_test
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, pytree, static
from jaxcp.kernels.numerics.regression import make_regression
from jaxcp.kernels.statistics.corrected import CorrectedScan
from jaxcp.kernels.statistics.fmax import FScan, make_level_scan
from jaxcp.kernels.statistics.mcusum import CusumScan, Selector, make_cusum_scan
from jaxcp.nulls.innovations import Sieve
from jaxcp.resampling.engine import make_engine
from jaxcp.results.cautions import Finding, assumes_short_memory
from jaxcp.results.diagnostics import notable_autocorrelation
from jaxcp.results.prose.memory import SHORT
from jaxcp.results.test import TestResult

_MOST_CHANGES = 20
_SHORT = 100  # observations, below which the sieve warns of autocorrelation


@public_test
def mcusum_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: Any = "bootstrap",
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
    recipe = configure(as_model(model), null, max_changes, candidates, candidate_options)
    return run_test(recipe, y, x, engine)


@pytree
class ModifiedCusum(Statistic):
    """As `published`, it is not normalised, and its replicates keep the data's candidates."""

    name = "mcusum"

    max_changes: int = static(default=3)
    selector: Selector | None = static(default=None)
    published: bool = static(default=False)

    def scan(self, series: NoChangeFit) -> CusumScan:
        # Every replicate is brought to the data's spread, which makes M pivotal.
        own = series.design, series.regression, self.max_changes
        return make_cusum_scan(*own, selector=self.selector, normalised=not self.published)

    def allowance(self, design: Design) -> str:
        return "none" if self.textbook else "scale"

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        if self.published:
            return _FixedCandidates(self.scan(series), make_regression(series.design, [0]))
        return Statistic.corrected(self, series)

    def min_size(self, n: Any, q: int) -> int:
        return 1

    @property
    def most_splits(self) -> int:
        return self.max_changes

    def unit(self, series: NoChangeFit) -> AnyArray:
        return series.scale if self.textbook or self.errors == "iid" else 1.0

    def profile(self, series: NoChangeFit) -> FScan:
        return make_level_scan(series.design, series.regression)


@pytree
class _FixedCandidates(CorrectedScan):
    """Replicates are searched at the data's candidates, and are centred but not refitted."""

    scan: CusumScan

    def for_replicates(self, residuals: jax.Array) -> CorrectedScan:
        return CorrectedScan(self.scan.with_fixed_candidates(residuals[:, None]), self.regression)


class _CusumRecipe(Recipe):
    def narrow(self, design: Design, axis: Axis) -> Design:
        check_selector_size(self.statistic.selector, len(axis))
        return Recipe.narrow(self, design, axis)

    def as_fitted(self, prepared: PreparedSeries, splits: Sequence[int]) -> PreparedSeries:
        """Every term that may change does so, if each regime is long enough to estimate them."""
        design = prepared.design
        if min(part.sum() for part in np.split(design.observed, splits)) > len(design.changing):
            return prepared
        return replace(prepared, design=replace(design, changing=(0,)))


def _doubts_of_the_sieve(found: Finding) -> Iterator[str]:
    if found.statistic.selector is not None:
        yield found.against_null(
            "holds fixed the candidates that the data chose, so its p-value is far too small"
        )
    elif found.scanned.sample.count < _SHORT and notable_autocorrelation(
        fit_regimes(found.scanned, []).residuals  # those about the best partition would hide it
    ):
        yield found.against_null("rejects too often in an autocorrelated series this short")


def _sieve(errors: Any, smooth: bool) -> Preset:
    options, checks = (
        {"textbook": True, "published": True},
        (_doubts_of_the_sieve, assumes_short_memory, *STEADY),
    )
    return Preset(Sieve(errors, smooth=smooth), checks, options, takes_orders=False, noise=SHORT)


def configure(
    model: Model,
    null: Any = "bootstrap",
    max_changes: int = 3,
    candidates: Any = "exhaustive",
    candidate_options: dict[str, Any] | None = None,
) -> Recipe:
    """The recipe for these arguments."""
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
    sieves = {"sieve": _sieve(model.errors, False), "smooth_sieve": _sieve(model.errors, True)}
    own = ModifiedCusum(model.errors, max_changes=int(max_changes), selector=selector)
    only = None if labels is None else ("candidates", labels)
    return _CusumRecipe(own, *choose_null(null, NULLS | sieves), model, only)
