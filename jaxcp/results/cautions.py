"""The warnings that a test may call for. Each null's preset lists the checks that apply to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcp.data.prepared import PreparedSeries
from jaxcp.results import assumptions
from jaxcp.results.diagnostics import notable_autocorrelation
from jaxcp.results.influence import ALPHA
from jaxcp.results.test import TestResult


@dataclass(frozen=True)
class Finding:
    """A `result`, its statistic and series, and the grid `splits` to take residuals about."""

    result: TestResult
    statistic: Any
    prepared: PreparedSeries
    splits: tuple[int, ...]

    @cached_property
    def scanned(self) -> PreparedSeries:
        """The series, or the scores that were scanned in its place."""
        prepared = self.prepared
        return replace(prepared, y=self.statistic.scores(prepared.design, prepared.y))

    @cached_property
    def residuals(self) -> np.ndarray:
        """Its weighted residuals about the change."""
        return self.statistic.about_change(self.scanned.design, self.scanned.y, self.splits)

    @property
    def uneven_noise(self) -> str | None:
        """How the noise varies along the record, if it does and that can mislead the statistic."""
        if self.statistic.sees_spread or self.statistic.ranks:
            return None
        return assumptions.uneven_noise(self.residuals, self.scanned.sample.axis)

    def against_null(self, fault: str) -> str:
        """The warning for what a named null gets wrong."""
        return f"null={self.result.null!r} {fault}; the default null='bootstrap' is calibrated"


Check = Callable[[Finding], Iterator[str]]


def ignores_search(found: Finding) -> Iterator[str]:
    """For the distribution of one split."""
    if not found.result._in_advance:
        yield found.against_null("ignores the search over splits, so its p-value is far too small")


def overcorrects(found: Finding) -> Iterator[str]:
    """For Bonferroni's correction."""
    if not found.result._in_advance:
        yield found.against_null(
            "counts neighbouring splits as separate tests, so its p-value is conservative"
        )


def assumes_independence(found: Finding) -> Iterator[str]:
    """For a null that has no dependence."""
    if rho := notable_autocorrelation(found.residuals):
        yield found.against_null(
            f"assumes independent errors, but their lag-1 autocorrelation is {rho:.2f}, so its "
            "p-value is too small"
        )


def keeps_some_dependence(found: Finding) -> Iterator[str]:
    """For a null that copies the dependence from the residuals, with no model of it."""
    if found.result.pvalue <= ALPHA and (rho := notable_autocorrelation(found.residuals)):
        yield found.against_null(
            f"keeps only part of the errors' autocorrelation, which is {rho:.2f} at lag 1, so its "
            "p-value can be too small"
        )


def assumes_the_models_errors(found: Finding) -> Iterator[str]:
    """For a null that has the dependence which the model names."""
    axis = found.scanned.sample.axis
    if doubt := assumptions.of_errors(found.residuals, axis, found.statistic.errors):
        yield doubt


def assumes_short_memory(found: Finding) -> Iterator[str]:
    """For a null that cannot have the default noise."""
    asked = found.scanned.model.errors == "auto" and found.result.pvalue <= ALPHA
    if asked and (memory := assumptions.slow_memory(found.scanned)):
        yield (
            f"null={found.result.null!r} has short memory alone, but {memory}, so its p-value can "
            "be too small; compare fmax_test with its default null"
        )


def assumes_steady_noise(found: Finding) -> Iterator[str]:
    """For a null that moves residuals along the record."""
    if found.result.pvalue <= ALPHA and (noise := found.uneven_noise):
        yield found.against_null(
            f"takes the noise as steady, but {noise}, so its p-value is too small"
        )


def keeps_uneven_noise(found: Finding) -> Iterator[str]:
    """For a null whose noise grows and shrinks as the data's does."""
    if found.result.pvalue > ALPHA and (noise := found.uneven_noise):
        yield (
            f"{noise}. The p-value allows for that, but a change in the quieter part can be "
            "missed; give the Model weights, or use welch_test for a level"
        )


def assumes_noise_free_of_covariates(found: Finding) -> Iterator[str]:
    """For a null that parts a residual from its row's covariates."""
    for j in found.scanned.design.changing_of("covariate") if found.result.pvalue <= ALPHA else ():
        column = found.scanned.columns[j]
        if uneven := assumptions.noise_along(found.residuals, column.values):
            yield (
                f"the noise is taken as unrelated to {column.name!r}, but {uneven} of that "
                "covariate, so the p-value is too small; give the Model weights, take "
                "logarithms, or for independent errors use null='wild'"
            )
