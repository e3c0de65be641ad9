"""Warn when a series varies in a way that its posterior can only explain as a change."""

from collections.abc import Iterator

import numpy as np

from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, changes_variance
from jaxcp.results import assumptions

# A Jarque-Bera statistic. It is far past the 5% point of 6, so that a mild departure is not noted.
_FAR_FROM_NORMAL = 25.0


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
