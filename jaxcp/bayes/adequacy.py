"""Warn when a series varies in a way that its posterior can only explain as a change."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxcp.data.axis import Axis
from jaxcp.data.knots import knot_label, knots_of, with_knots
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import residuals_about
from jaxcp.results import assumptions
from jaxcp.results.base import show_on
from jaxcp.warnings import warn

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


def check_for_one_knot(prepared: PreparedSeries, splits: Sequence[int], e: np.ndarray) -> None:
    """Warn if one knot between observations, near any of `splits`, leaves residuals as small as e.

    The posterior tries knots at observed x alone, so it takes several to stand for that one.
    """
    for split in splits:
        for knot in (knot for knot in knots_of(prepared, [split]) if knot.between):
            own = residuals_about(with_knots(prepared, [knot]).design, prepared.y, [split])
            n, ratio = prepared.sample.count, np.nansum(own**2) / np.nansum(e**2)
            if ratio < n ** (1 / n):  # by the BIC, with one parameter to spare
                at = show_on(prepared.sample.axis)(knot_label(prepared, knot))
                warn(
                    f"one bend at about {at}, where nothing was observed, fits as well, and "
                    "this posterior has its knots at observed x; use max_changes=1, or segment"
                )
                return
