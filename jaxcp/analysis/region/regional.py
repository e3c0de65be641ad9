"""Did a region change, when, and which of its series took part?"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from jaxcp.analysis.many.panel import (
    check_finite,
    check_names,
    line_up,
    named,
    read_panel,
    refuse_orders,
)
from jaxcp.analysis.region.evidence import log_bayes_factors, participation
from jaxcp.analysis.region.parts import Region, fit_noises, resampled_parts, split_region
from jaxcp.analysis.region.scan import rank_statistics, replicate_steps
from jaxcp.bayes.posterior import answer
from jaxcp.bayes.prior import Prior, as_prior, split_weights
from jaxcp.bayes.request import read_request
from jaxcp.bayes.shapes import trend_against_change
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model, as_model, refuse_censored
from jaxcp.data.prepared import (
    PreparedSeries,
    check_season,
    make_design,
    standardised,
    usual_min_size,
)
from jaxcp.data.sample import Sample
from jaxcp.detectors.models import level_alone
from jaxcp.glossary import documented
from jaxcp.nulls.mixture import NoiseMixture
from jaxcp.resampling.engine import Engine, make_engine
from jaxcp.results.base import place
from jaxcp.results.posterior import from_log_odds
from jaxcp.results.stations.regional import RegionalResult
from jaxcp.runtime import attended, in_step
from jaxcp.warnings import DataNote, muted, warn

# The shares of the false alarms that go to the mean and to the departures. The mean is one series,
# and they are many, so they need less; see benchmarks/studies/regions.py.
_SHARES = np.array([0.75, 0.25])
_SIZE_RESAMPLES = 999


@documented
@attended
@in_step()
def regional_test(
    frame: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    dim: str | None = None,
    n_resamples: int = 999,
    seed: Any = 0,
    prior: Prior | None = None,
    progress: bool | None = None,
) -> RegionalResult:
    """Test whether the level of some or all of a region's series changed at one date.

    It looks at their mean, for a small change in all, and at their departures from it, for a change
    in some. Replicates keep the correlation between the series, and each one's noise and gaps.

    Parameters
    ----------
    frame : DataFrame, 2-D array or xarray.DataArray
        A column for each of two or more series, in any units, with NaN at gaps.
    model : Model, optional
        For each series; its season and covariates are removed. A trend needs ``changes="level"``.

    Returns
    -------
    RegionalResult

    Examples
    --------
    >>> import jaxcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> gauges = rng.normal(size=(60, 1)) + rng.normal(size=(60, 12))
    >>> gauges[35:, :3] += 3
    >>> result = jaxcp.regional_test(gauges)
    >>> result.split, result.pvalue < 0.01, result.series.query("probability > 0.5").index.tolist()
    (35, True, [0, 1, 2])
    """
    model, belief = level_alone("regional_test", as_model(model)), as_prior(prior)
    refuse_censored(model, "regional_test")
    refuse_orders(model, "regional_test")
    if belief.ar is not None or belief.n_changes is not None:
        raise ValueError("regional_test has no use for the prior's ar or n_changes")
    engine = make_engine(n_resamples, seed, None, progress, "float64")
    data = read_panel(frame, dim, "frame")
    check_names(names := data.series.index)
    sample, y, _ = line_up(data, model, x)
    check_season(model, sample.axis)
    series, status = _prepare(sample, model, y, names)
    region = split_region(series)
    design, axis = region.designs[0], sample.axis
    weights = split_weights(design, axis, belief)
    fitted = fit_noises(region, model.errors, belief.effect_size)
    parts = resampled_parts(region, fitted.mixtures)
    ranks = rank_statistics(region, parts, engine)

    splits = np.flatnonzero(design.admissible) + 1
    with np.errstate(divide="ignore"):
        logs = (log_bayes_factors(fitted.log_factors, parts.innovations) + np.log(weights))[
            splits - 1
        ]
    split, labels = int(splits[logs.argmax()]), axis.labels_before(splits)
    prob_change = float(from_log_odds(logsumexp(logs) + np.log(belief.odds)))
    table = pd.DataFrame({"status": status, "n": np.isfinite(y).sum(axis=1)}, names)
    table = table if names.nlevels > 1 else table.rename_axis(names.name or "series")
    mean = np.where(design.observed, region.residuals[0] / design.root.clip(1e-300), np.nan)
    # The mean has lost its season and covariates already.
    precision = np.where(design.observed, design.root**2, 1)
    plain = Model(trend=model.trend, errors=model.errors, weights=precision)
    drift = (
        mean,
        axis.position,
        replace(plain, changes="level"),
        Prior(effect_size=belief.effect_size),
    )
    sized = region, series, split, engine, belief.effect_size, prob_change
    return RegionalResult(
        **place(axis, [split], split),
        pvalue=_combined(ranks),
        cautious_pvalue=partial(_cautious, region, fitted.cautious, engine),
        pvalues=pd.Series(ranks[0] / len(ranks), ["mean", "departures"], name="pvalue"),
        n_resamples=engine.n_resamples,
        log_bayes_factor=float(logsumexp(logs)),
        prob_change=prob_change,
        location_probs=pd.Series(softmax(logs), labels, name="probability"),
        trend_log_bayes_factor=partial(_trend_against_step, *drift),
        series=partial(_by_series, table, *sized),
        _model=plain,
        _axis=axis,
        _splits=splits,
        _mean=mean,
    )


def _combined(ranks: np.ndarray) -> float:
    """The p-value of the weighted least of two ranks; the data's come before the replicates'."""
    least = (ranks / _SHARES).min(axis=1)
    return float(np.mean(least <= least[0]))


@in_step()
def _cautious(region: Region, mixtures: NoiseMixture | None, engine: Engine) -> float:
    return _combined(rank_statistics(region, resampled_parts(region, mixtures), engine))


def _trend_against_step(mean: np.ndarray, x: np.ndarray, model: Model, prior: Prior) -> Any:
    """As in `compare`, for the regional mean."""
    with muted():
        request = read_request(mean, model, x, "normal", prior, None, None, None)
        return trend_against_change(request, answer(request))


def _prepare(
    sample: Sample, model: Model, y: np.ndarray, names: pd.Index
) -> tuple[list[PreparedSeries], np.ndarray]:
    """The series that can be tested, and for each of all "ok" or why it cannot."""
    check_finite(y.T, names, "series")
    series, status = [], np.full(len(y), "ok", object)
    for i, values in enumerate(y):
        own = replace(sample, values=values, observed=~np.isnan(values))
        try:
            series.append(standardised(own, model, *make_design(own, model, usual_min_size)))
        except UnfitError as fault:
            status[i] = fault.reason if own.observed.any() else "empty"
    why = [f"{named(names[status == a], 'series')}: {a}" for a in pd.unique(status) if a != "ok"]
    if len(series) < 2:
        need = f"regional_test needs two or more series that can be tested, got {len(series)}"
        raise ValueError("; ".join([need, *why, "for one series, use compare"]))
    if why:
        warn(f"left out {'; '.join(why)}", DataNote)
    return series, status


def _by_series(
    table: pd.DataFrame,
    region: Region,
    series: list[PreparedSeries],
    split: int,
    engine: Engine,
    effect_size: float,
    prob_change: float,
) -> pd.DataFrame:
    """The result's `series`, from a `table` of their status."""
    steps = region.steps(split)
    contrasts = steps / (steps**2).sum(axis=1, keepdims=True).clip(1e-300)
    whole = region.whole()
    parts = resampled_parts(
        whole, fit_noises(whole, series[0].model.errors, effect_size).mixtures, split
    )
    errors = replicate_steps(parts, contrasts, replace(engine, n_resamples=_SIZE_RESAMPLES))
    spans = steps[1:].any(axis=1)
    sizes = (contrasts * whole.residuals).sum(axis=1)[1:][spans]
    errors, scales = errors[:, np.r_[True, spans]], np.array([one.scale for one in series])[spans]
    reach = np.quantile(np.abs(errors[:, 1:]), 0.95, axis=0)
    figures = scales * np.array([sizes, sizes - reach, sizes + reach])
    probability = prob_change * participation(sizes, errors, effect_size) if spans.any() else sizes
    status, rows = table["status"].to_numpy(copy=True), np.flatnonzero(table["status"] == "ok")
    status[rows[~spans]] = "not at that date"
    columns = ["size", "lower", "upper", "probability"]
    found = pd.DataFrame(np.c_[figures.T, probability], table.index[rows[spans]], columns)
    return found.reindex(table.index).assign(n=table["n"], status=status)
