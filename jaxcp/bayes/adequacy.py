"""Warn when a series varies in a way that its posterior can only explain as a change."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcp.bayes.parameters import elementwise
from jaxcp.data.axis import Axis
from jaxcp.data.knots import knot_label, knots_of, with_knots
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit, residuals_about
from jaxcp.results import assumptions
from jaxcp.results.base import show_on
from jaxcp.warnings import warn

# A Jarque-Bera statistic. It is far past the 5% point of 6, so that a mild departure is not noted.
_FAR_FROM_NORMAL = 25.0
_RARE = 0.005  # the chance that a series from a family has a value which is thought too far out
# A judgement: less overdispersion than this inflates a log Bayes factor by under 25%.
NOTABLE_DISPERSION = 1.25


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


def misfit(prepared: PreparedSeries, fit: RegimeFit, dispersed: bool = False) -> Iterator[str]:
    """Why a change may come of a distribution that does not suit the series, given its `fit`.

    A method may allow for counts that are more `dispersed` than their family.
    """
    from scipy.special import log_ndtr, ndtri_exp  # slow to import

    family, sample, model = prepared.family, prepared.sample, prepared.model
    law, seen = family and family.distribution, sample.observed  # a user's regime has no family
    if law and law.continuous:
        assert fit.coordinates is not None
        y = np.where(seen, sample.values if law.link else prepared.y, 1)
        e = np.where(seen, elementwise(law, "score", y, fit.coordinates), np.nan)
        if sample.censored is not None:  # randomised quantile residuals, normal if the fit is right
            share = log_ndtr(e) + np.log(np.random.default_rng(0).random(len(e)))
            e = np.where(sample.censored, ndtri_exp(share), e)
        if shape := _beyond(prepared, e):
            yield (
                f"family={family.name!r} does not suit y: {shape}, which can pass for a change; "
                "check the data, look for more changes with segment, or use another family or "
                "pettitt_test"
            )
    elif law and law.discrete:
        assert fit.coordinates is not None
        exposure = np.ones(len(seen)) if sample.exposure is None else sample.exposure
        variance = law.link.slope(fit.coordinates[0]) / exposure + np.finfo(float).eps
        e = fit.residuals / np.sqrt(variance)
        ratio = np.nansum(e**2 * variance) / variance[seen].sum()
        if not dispersed and ratio > max(
            NOTABLE_DISPERSION, 1 + assumptions.SURE * np.sqrt(2 / seen.sum())
        ):
            yield (
                f"the counts vary {ratio:.1f} times as much as family={family.name!r} has them, "
                "which overstates the evidence for a change; likelihood_test allows for that"
            )
    else:
        e = np.clip(fit.residuals, *np.nanquantile(fit.residuals, [0.05, 0.95]))
    if model.errors == "iid" and (
        doubt := assumptions.of_errors(e - np.nanmean(e), sample.axis, "iid")
    ):
        yield doubt


def _beyond(prepared: PreparedSeries, z: np.ndarray) -> str | None:
    """How the normal scores z of a fit are not normal, if so."""
    sample, row = prepared.sample, int(np.nanargmax(np.abs(z)))
    if sample.count * math.erfc(abs(z[row]) / math.sqrt(2)) < _RARE:
        label = show_on(sample.axis)(sample.axis.labels_before([row + 1])[0])
        return f"it could hardly give the value {sample.values[row]:g} at {label}"
    y = prepared.y if sample.censored is None else np.nan_to_num(z)
    shape = assumptions.non_normality(y, z - np.nanmean(z), _FAR_FROM_NORMAL)
    return shape and shape.replace("their skewness", "its normal scores' skewness")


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
