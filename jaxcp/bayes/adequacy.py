"""Warn when counts vary in a way that their model can only explain as a change."""

from itertools import pairwise

import numpy as np

from jaxcp.bayes.request import COUNTS, Request
from jaxcp.warnings import warn

# Standard errors past which a departure is not taken for chance.
_SURE = 3.0
_NOTABLE_DISPERSION = 1.25


def check_counts(request: Request, splits: tuple[int, ...]) -> None:
    """Judge the Pearson residuals about the regimes' means, for a model with a level alone."""
    sample = request.prepared.sample
    if request.family not in COUNTS or request.order or len(request.prepared.columns) > 1:
        return
    pearson = np.zeros(len(sample.values))
    for start, stop in pairwise([0, *splits, len(pearson)]):
        seen = start + np.flatnonzero(sample.observed[start:stop])
        mean = sample.values[seen].mean()
        pearson[seen] = (sample.values[seen] - mean) / np.sqrt(mean or 1.0)
    squares, n = pearson @ pearson, sample.count
    if squares == 0:
        return
    dispersion, correlation = squares / n, pearson[1:] @ pearson[:-1] / squares
    # The variance of a squared Pearson residual is 2 + 1/mean.
    error = np.sqrt((2 + 1 / sample.values[sample.observed].mean()) / n)
    if request.family == "poisson" and dispersion > max(_NOTABLE_DISPERSION, 1 + _SURE * error):
        warn(
            f"the counts vary {dispersion:.1f} times as much as Poisson counts do, which "
            "overstates the evidence for a change; use family='negative_binomial'"
        )
    if correlation > _SURE / np.sqrt(n):
        warn(
            f"the counts were taken as independent, but have an autocorrelation of "
            f"{correlation:.2f}, which overstates the evidence for a change; use Model(errors='ar')"
        )
