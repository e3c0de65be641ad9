"""Warn when a series varies in a way that its posterior can only explain as a change."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxcp.bayes.request import COUNTS, Request
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.regimes import residuals_about
from jaxcp.results import assumptions
from jaxcp.results.assumptions import SURE
from jaxcp.results.posterior import Posterior
from jaxcp.warnings import warn

_NOTABLE_DISPERSION = 1.25
_FAR_FROM_NORMAL = 25.0  # as a Jarque-Bera statistic


def check_assumptions(request: Request, result: Posterior) -> None:
    """Judge the residuals about the result's fit."""
    if request.family in COUNTS:
        _check_counts(request, result.grid_splits)
    elif request.family != "markov":
        prepared, changed = request.prepared, result.prob_change > 0.5
        e = residuals_about(prepared.design, prepared.y, result.grid_splits)
        if request.family == "student_t":  # whose outliers should not count
            e = prepared.design.weighted(result._regimes.residuals)
            e = np.clip(e, *np.nanquantile(e, [0.05, 0.95]))
        for doubt in doubts(
            prepared.model, prepared.sample.axis, prepared.y, e, result.grid_splits, changed
        ):
            warn(doubt)
        shared = len(prepared.design.changing) < len(prepared.columns) and prepared.design.changing
        if request.max_changes > 1 and request.variance and shared:
            warn(
                "with several changes of variance, the terms that do not change keep their "
                "no-change fit, and can absorb a step; let every term change, or use max_changes=1"
            )


def doubts(
    model: Model, axis: Axis, y: np.ndarray, e: np.ndarray, splits: tuple[int, ...], changed: bool
) -> Iterator[str]:
    """Why a posterior may mislead, from its weighted residuals and whether it found a change."""
    if changes_variance(model):  # each regime in its own units
        e = np.concatenate([a / (np.sqrt(np.nanmean(a**2)) or 1.0) for a in np.split(e, splits)])
    if doubt := assumptions.of_errors(e, axis, model.errors):
        yield doubt
    if changed and changes_variance(model):
        if shape := assumptions.non_normality(y, e, _FAR_FROM_NORMAL):
            yield (
                f"the posterior takes the errors as normal, but {shape}, which can pass for a "
                "change of variance; transform y, or use sic_test, which allows for this"
            )
    elif changed and (noise := assumptions.uneven_noise(e, axis)):
        yield (
            f"the posterior takes the noise as steady, but {noise}, which can pass for a change; "
            "give the Model weights, or use fmax_test, which allows for this"
        )


def _check_counts(request: Request, splits: tuple[int, ...]) -> None:
    """Judge the Pearson residuals about the regimes' means, for a model with a level alone."""
    sample = request.prepared.sample
    if request.order or len(request.prepared.columns) > 1:
        return
    pearson = np.zeros(len(sample.values))
    for start, stop in pairwise([0, *splits, len(pearson)]):
        seen = start + np.flatnonzero(sample.observed[start:stop])
        counts, exposure = request.y[seen], request.exposure[seen]
        mean = exposure * counts.sum() / exposure.sum()
        pearson[seen] = (counts - mean) / np.sqrt(mean + (mean == 0))
    squares, n = pearson @ pearson, sample.count
    if squares == 0:
        return
    dispersion, correlation = squares / n, pearson[1:] @ pearson[:-1] / squares
    # The variance of a squared Pearson residual is 2 + 1/mean.
    error = np.sqrt((2 + n / request.y.sum()) / n)
    one = " with max_changes=1" * (request.max_changes > 1)
    if request.family == "poisson" and dispersion > max(_NOTABLE_DISPERSION, 1 + SURE * error):
        warn(
            f"the counts vary {dispersion:.1f} times as much as Poisson counts do, which "
            f"overstates the evidence for a change; use family='negative_binomial'{one}"
        )
    if correlation > SURE / np.sqrt(n):
        warn(
            f"the counts were taken as independent, but have an autocorrelation of "
            f"{correlation:.2f}, which overstates the evidence for a change; use Model(errors='ar')"
            + one
        )
