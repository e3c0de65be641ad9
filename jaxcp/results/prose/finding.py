"""A change in the sentence that a scientist would write: direction, size and date."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data.effects import VARIANCE, changing_terms, slow_terms
from jaxcp.data.prepared import PreparedSeries
from jaxcp.results.base import Section, show
from jaxcp.results.effects import WITH_ENDS, Sizes
from jaxcp.results.prose.dates import last_before, reach, when_and_span
from jaxcp.results.prose.figures import in_per_cent, signed, with_interval
from jaxcp.results.prose.levels import levels_say
from jaxcp.results.prose.terms import AMPLITUDE, TIMING, per_x, readable, timing_unit
from jaxcp.results.prose.wording import listed, subject

_MOST_TERMS = 3
_HEADINGS = {"location": "after", "first": "from", "last": "to", "pvalue": "p-value"}
BY_THE_SCAN = ", in whatever the scan measures."
INFLATED = (
    "The change is weak beside the noise. Such a change is found when chance enlarges it, so its "
    "size tends to be overestimated."
)


def describe_place(
    prepared: PreparedSeries, location: Any, interval: tuple[Any, Any] | None
) -> str:
    """One change of no known kind."""
    date, span = when_and_span(prepared, location, interval, None)
    return f"{subject(prepared)} changed {date} (95% interval {span}){BY_THE_SCAN}"


def describe(
    prepared: PreparedSeries,
    sizes: Sizes,
    splits: Sequence[int],
    number: int,
    interval: tuple[Any, Any] | None,
) -> list[Section]:
    """One of the changes at the grid `splits`. With no `interval`, it was chosen in advance."""
    sizes, table = readable(prepared, sizes, splits, 0.95)
    effects, name = sizes.of(number, table), subject(prepared)
    location = prepared.sample.axis.labels_before([splits[number]])[0]
    date, span = when_and_span(prepared, location, interval, sizes.knots.get(number))
    clearest = effects.iloc[_worth_naming(_prominence(effects))]
    if effects["term"].tolist() == ["level"]:
        size = _phrase(prepared, effects.iloc[0], "95% interval ")
        text = [f"{name} {size} {date} ({span or 'chosen in advance'})."]
    else:
        date += f" ({f'95% interval {span}' if span else 'chosen in advance'})"
        parts = [f"{_noun(prepared, a.term)} {_phrase(prepared, a)}" for a in clearest.itertuples()]
        text = [f"{name} changed {date}: {listed(parts)}."]
    for _, row in clearest[clearest["term"] == "level"].iterrows():
        own = in_per_cent(prepared, row)
        text += own if len(clearest) == 1 else [a.replace("that is", "the jump is") for a in own]
    text += levels_say(prepared, sizes, splits, number)
    if rest := len(effects) - len(clearest):
        shown = (
            "effects(readable=True)" if table["term"].str.startswith(TIMING).any() else "effects()"
        )
        text.append(f"{shown} has {rest} more term{'s' * (rest > 1)}.")
    return [" ".join(text), *[INFLATED] * is_weak(effects)]


def describe_all(
    prepared: PreparedSeries,
    changes: pd.DataFrame,
    sizes: Sizes,
    splits: Sequence[int],
    in_advance: bool = False,
) -> list[Section]:
    """A sentence for one change, or a table for several: a result's `changes` and their sizes."""
    if len(changes) == 1:
        interval = changes["first"].iloc[0], changes["last"].iloc[0]
        return describe(prepared, sizes, splits, 0, None if in_advance else interval)
    sizes, effects = readable(prepared, sizes, splits, 0.95)
    own, table = [sizes.of(i, effects) for i in range(len(changes))], changes.copy()
    for place, j in enumerate(_worth_naming(np.max([_prominence(one) for one in own], axis=0))):
        rows = [one.iloc[j] for one in own]
        term, cells = rows[0]["term"], [with_interval(row[WITH_ENDS]) for row in rows]
        heading = "variance ratio" if term == VARIANCE else f"change in {term}"
        heading += (
            f", {timing_unit(prepared)[0]} later" if _is_cycle(prepared, term, TIMING) else ""
        )
        if not np.isnan(rows[0].get("percent", np.nan)):
            cells = [f"{a}, {b['percent']:+.2g}%" for a, b in zip(cells, rows, strict=True)]
        table.insert(4 + place, heading, cells)
    table = _dated(prepared, table.dropna(axis=1, how="all"))
    return [f"{subject(prepared)} changed {len(changes)} times. All intervals are 95%.", table]


def describe_places(prepared: PreparedSeries, changes: pd.DataFrame) -> list[Section]:
    """Likewise, for changes of no known kind."""
    times = "once" if len(changes) == 1 else f"{len(changes)} times"
    table = _dated(prepared, changes)
    return [f"{subject(prepared)} changed {times}{BY_THE_SCAN} All intervals are 95%.", table]


def would_find(prepared: PreparedSeries, size: float, locates: bool, in_advance: bool) -> str:
    """The sentence on the least change, or trend, that a test would find four times in five."""
    terms, unit = changing_terms(prepared), f" {per_x(prepared.sample.axis)}"
    if math.isinf(size):
        return "The test would often miss even a very large one in this record."
    about = f"about {show(float(f'{size:.2g}'))}"
    if not locates:
        return f"The test would find a trend of {about}{unit} four times in five."
    if not terms:
        change = f"a variance multiplied by {about}"
    elif terms[0] in ("level", "slope"):
        change = f"a step of {about}" if terms[0] == "level" else f"a bend of {about}{unit}"
    else:
        noun = "the seasonal cycle" if terms[0].startswith("cos ") else _noun(prepared, terms[0])
        change = f"a change of {about} in {noun}"
    where = "there" if in_advance else "at a random place"
    return f"The test would find {change} {where} four times in five."


def _dated(prepared: PreparedSeries, changes: pd.DataFrame) -> pd.DataFrame:
    """A table of changes as it is printed, in the order of time."""
    ends = [reach(prepared, *pair) for pair in zip(changes["first"], changes["last"], strict=True)]
    table = changes.drop(columns="split").assign(
        location=[last_before(prepared, label) for label in changes["location"]],
        first=[first for first, _ in ends],
        last=[last for _, last in ends],
    )
    table = table.iloc[:: -1 if prepared.sample.axis.counts_back else 1]
    return table.rename(columns=_HEADINGS).set_axis(range(1, len(table) + 1))


def clarity(effects: pd.DataFrame) -> np.ndarray:
    """Each estimate over its distance from the interval's end that is nearer to no effect.

    Past 1 the interval excludes no effect.
    """
    values = effects[WITH_ENDS].to_numpy(float, copy=True)
    ratio = (effects["term"] == VARIANCE).to_numpy()
    values[ratio] = np.log(np.maximum(values[ratio], np.finfo(float).tiny))
    estimate, lower, upper = values.T
    margin = np.where(estimate > 0, estimate - lower, upper - estimate)
    return np.abs(estimate) / np.maximum(margin, 1e-9 * np.abs(estimate) + np.finfo(float).tiny)


def is_weak(effects: pd.DataFrame) -> bool:
    """Whether no effect is surely half its estimate or more."""
    return bool(clarity(effects).max(initial=0) < 2)


def _prominence(effects: pd.DataFrame) -> np.ndarray:
    """`clarity`, but 0 for each part of a season if its amplitude and timing tell most of it."""
    parts = effects["term"].str.fullmatch(r"season \d+").to_numpy(bool)
    if not (parts.any() and (effects["term"] == AMPLITUDE).any()):
        return clarity(effects)
    spectrum = np.abs(np.fft.fft(effects["estimate"][parts].to_numpy(float)))[1:] ** 2
    return np.where(parts & (4 * spectrum[0] > spectrum.sum()), 0, clarity(effects))


def _worth_naming(clarities: np.ndarray) -> np.ndarray:
    """Of a few terms, all. Of more, the clearest, and the next few if they surely changed."""
    if len(clarities) < _MOST_TERMS:
        return np.arange(len(clarities))
    count = np.clip(np.sum(clarities > 1), 1, _MOST_TERMS)
    return np.sort(np.argsort(-clarities, kind="stable")[:count])


def _phrase(prepared: PreparedSeries, effect: Any, lead: str = "") -> str:
    values = effect.estimate, effect.lower, effect.upper
    if effect.term == VARIANCE:
        return f"was multiplied by {with_interval(values)}"
    if _is_cycle(prepared, effect.term, TIMING):
        earlier, size = signed(values, f" {timing_unit(prepared)[0]}")
        return f"came {'earlier' if earlier else 'later'} by {size}"
    unit = f" {per_x(prepared.sample.axis)}" if effect.term.endswith("slope") else ""
    fell, size = signed(values, unit, lead)
    return f"{'fell' if fell else 'rose'} by {size}"


def _is_cycle(prepared: PreparedSeries, term: str, kind: str) -> bool:
    """Whether a term is this `kind` of a season's size, and not a covariate or parameter."""
    return term.partition(" ")[0] == kind and bool(prepared.design.changing_of("season"))


def _noun(prepared: PreparedSeries, term: str) -> str:
    if term == "level" and prepared.family:
        return f"the {prepared.family.distribution.typical}"
    for kind, noun in ((AMPLITUDE, "amplitude"), (TIMING, "peak")):
        if _is_cycle(prepared, term, kind):
            harmonic = term.partition(" ")[2]
            return f"the {noun} of harmonic {harmonic}" if harmonic else f"the seasonal {noun}"
    covariates = () if prepared.model.covariates is None else prepared.model.covariates
    covariate = term in covariates and term not in slow_terms(prepared)
    covariate |= term.endswith(" (covariate)")
    named = prepared.sample.mixing is not None or term.startswith(("season ", "cos ", "sin "))
    return f"the effect of {term}" if covariate else term if named else f"the {term}"
