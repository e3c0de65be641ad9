"""A change in the sentence that a scientist would write: direction, size and date."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.axis import Axis
from jaxcp.data.effects import VARIANCE, slow_terms
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.seasons import counts_years
from jaxcp.results.base import Section, show, show_on
from jaxcp.results.effects import Sizes
from jaxcp.results.prose.wording import listed, subject

_MOST_TERMS = 3
_HEADINGS = {"location": "after", "first": "from", "last": "to", "pvalue": "p-value"}
BY_THE_SCAN = ", in whatever the scan measures."
INFLATED = (
    "The change is weak beside the noise. Such a change is found when chance enlarges it, so its "
    "size tends to be overestimated."
)


def describe(
    prepared: PreparedSeries, location: Any, interval: tuple[Any, Any] | None, effects: Any
) -> str:
    """One change with these `effects`, if known; with no `interval`, it was chosen in advance."""
    label, name = show_on(prepared.sample.axis), subject(prepared)
    span = "" if interval is None else " to ".join(dict.fromkeys(map(label, interval)))
    if effects is None:
        return f"{name} changed after {label(location)} (95% interval {span}){BY_THE_SCAN}"
    if effects["term"].tolist() == ["level"]:
        size = _phrase(prepared, effects.iloc[0], "95% interval ")
        return f"{name} {size} after {label(location)} ({span or 'chosen in advance'})."
    when = f"{label(location)} ({f'95% interval {span}' if span else 'chosen in advance'})"
    clearest = effects.iloc[_worth_naming(clarity(effects))]
    parts = [
        f"{_noun(prepared, row.term)} {_phrase(prepared, row)}" for _, row in clearest.iterrows()
    ]
    rest = len(effects) - len(clearest)
    more = f" effects() has {rest} more term{'s' * (rest > 1)}." if rest else ""
    return f"{name} changed after {when}: {listed(parts)}.{more}"


def describe_all(
    prepared: PreparedSeries,
    changes: pd.DataFrame,
    sizes: Sizes,
    effects: pd.DataFrame,
    in_advance: bool = False,
) -> list[Section]:
    """A sentence for one change, or a table for several: a result's `changes` and their sizes."""
    own = [sizes.of(i, effects) for i in range(len(changes))]
    if len(changes) == 1:
        location, first, last = (changes[name].iloc[0] for name in ("location", "first", "last"))
        sentence = describe(prepared, location, None if in_advance else (first, last), own[0])
        return [sentence, *[INFLATED] * is_weak(own[0])]
    table = changes.drop(columns="split").dropna(axis=1, how="all").rename(columns=_HEADINGS)
    for place, j in enumerate(_worth_naming(np.max([clarity(one) for one in own], axis=0))):
        term = own[0]["term"].iloc[j]
        heading = "variance ratio" if term == VARIANCE else f"change in {term}"
        table.insert(3 + place, heading, [with_interval(one.iloc[j]) for one in own])
    table.index += 1
    return [f"{subject(prepared)} changed {len(changes)} times. All intervals are 95%.", table]


def describe_places(prepared: PreparedSeries, changes: pd.DataFrame) -> list[Section]:
    """Likewise, for changes of no known kind."""
    times = "once" if len(changes) == 1 else f"{len(changes)} times"
    table = changes.drop(columns="split").rename(columns=_HEADINGS).set_axis(changes.index + 1)
    return [f"{subject(prepared)} changed {times}{BY_THE_SCAN} All intervals are 95%.", table]


def clarity(effects: pd.DataFrame) -> np.ndarray:
    """Each estimate over its distance from the interval's end that is nearer to no effect.

    Past 1 the interval excludes no effect.
    """
    values = effects[["estimate", "lower", "upper"]].to_numpy(float, copy=True)
    ratio = (effects["term"] == VARIANCE).to_numpy()
    values[ratio] = np.log(np.maximum(values[ratio], np.finfo(float).tiny))
    estimate, lower, upper = values.T
    margin = np.where(estimate > 0, estimate - lower, upper - estimate)
    return np.abs(estimate) / np.maximum(margin, 1e-9 * np.abs(estimate) + np.finfo(float).tiny)


def is_weak(effects: pd.DataFrame) -> bool:
    """Whether no effect is surely half its estimate or more."""
    return bool(clarity(effects).max(initial=0) < 2)


def with_interval(effect: pd.Series) -> str:
    """Such as "-248 (-311 to -183)"."""
    estimate, lower, upper = _rounded(effect.estimate, effect.lower, effect.upper)
    return f"{estimate} ({lower} to {upper})"


def _worth_naming(clarities: np.ndarray) -> np.ndarray:
    """Of a few terms, all. Of more, the clearest, and the next few if they surely changed."""
    if len(clarities) < _MOST_TERMS:
        return np.arange(len(clarities))
    count = np.clip(np.sum(clarities > 1), 1, _MOST_TERMS)
    return np.sort(np.argsort(-clarities, kind="stable")[:count])


def _phrase(prepared: PreparedSeries, effect: pd.Series, lead: str = "") -> str:
    if effect.term == VARIANCE:
        return f"was multiplied by {with_interval(effect)}"
    sign = -1 if effect.estimate < 0 else 1
    ends = sorted([sign * effect.lower, sign * effect.upper])
    size, lower, upper = _rounded(sign * effect.estimate, *ends)
    unit = f" {_per_x(prepared.sample.axis)}" if effect.term.endswith("slope") else ""
    return f"{'fell' if sign < 0 else 'rose'} by {size}{unit} ({lead}{lower} to {upper})"


def _rounded(estimate: float, lower: float, upper: float) -> list[str]:
    """With the digits that the width of the interval warrants."""
    values, half = (estimate, lower, upper), (upper - lower) / 2
    if not 1e-6 * max(abs(estimate), 1) < half < 1e7:
        return [show(float(f"{value:.3g}")) for value in values]
    decimals = max(0, 1 - math.floor(math.log10(half)))
    return [f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]


def _noun(prepared: PreparedSeries, term: str) -> str:
    covariates = () if prepared.model.covariates is None else prepared.model.covariates
    covariate = term in covariates and term not in slow_terms(prepared)
    covariate |= term.endswith(" (covariate)")
    named = prepared.sample.mixing is not None or term.startswith(("season ", "cos ", "sin "))
    return f"the effect of {term}" if covariate else term if named else f"the {term}"


def _per_x(axis: Axis) -> str:
    name = str(axis.labels.name or "x")
    if isinstance(axis.labels, pd.TimedeltaIndex):
        return "a day"
    if axis.dates is not None or counts_years(axis) or name.lower() == "year":
        return "a year"
    return (
        "a row" if isinstance(axis.labels, pd.RangeIndex) and name == "x" else f"per unit of {name}"
    )
