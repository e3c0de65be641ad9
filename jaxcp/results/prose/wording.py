"""The series, the model and the test, in words."""

from collections.abc import Sequence

import numpy as np

from jaxcp.data.checks import some_of
from jaxcp.data.components import SHARE_TO_EXPLAIN
from jaxcp.data.model import changes_variance
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.seasons import season_of
from jaxcp.results.base import show_on

_TRENDS = {0: "a level", 1: "a straight trend", 2: "a quadratic trend", 3: "a cubic trend"}


# Each test as it is printed. Tables and JSON that programs read keep the keys.
TEST_NAMES = {
    "fmax": "F-max",
    "welch": "Welch",
    "sic": "SIC",
    "mcusum": "Modified CUSUM",
    "robbins": "Robbins",
    "multivariate": "Multivariate",
    "transition": "Transition",
    "pettitt": "Pettitt",
    "buishand": "Buishand",
    "likelihood": "Likelihood-ratio",
    "custom": "Custom",
    "trend": "Mann-Kendall",
}


def printed_name(label: str) -> str:
    """A test's label in a comparison, such as "fmax (null=wild)", with its name as printed."""
    name, bracket, options = label.partition(" (")
    return TEST_NAMES.get(name, name) + bracket + options


def subject(prepared: PreparedSeries) -> str:
    """What was analysed."""
    sample = prepared.sample
    return sample.names[0] if sample.values.ndim == 1 else "the responses"


def model_facts(prepared: PreparedSeries) -> dict[str, str]:
    """The lines of a printed result that state its model."""
    facts, sample = {"model": repr(prepared.model), "in words": in_words(prepared)}, prepared.sample
    if sample.mixing is not None and len(sample.mixing.columns) < len(sample.mixing):
        kept, responses = sample.mixing.shape[::-1]
        facts["components"] = f"{kept} of {responses}, with {sample.explained:.0%} of the variance"
    if sample.censored is not None:
        limits = np.unique(sample.values[sample.censored & sample.observed])
        below = f", below {some_of([f'{a:g}' for a in limits], 4)}" * bool(len(limits))
        facts["non-detects"] = (
            f"{np.sum(sample.censored & sample.observed)} of {sample.count}{below}"
        )
    if sample.left_out:
        facts["left out"] = "; ".join(sample.left_out)
    if sample.axis.counts_back:
        facts["direction"] = "x counts back in time; sentences follow time, and other figures x"
    return facts


def components_say(prepared: PreparedSeries) -> list[str]:
    """For a result with no change: that it saw only part of the responses, if so."""
    sample = prepared.sample
    if sample.mixing is None or sample.explained >= SHARE_TO_EXPLAIN:
        return []
    kept, responses = sample.mixing.shape[::-1]
    return [
        f"Only {kept} principal components of the {responses} columns were kept, with "
        f"{sample.explained:.0%} of their variance, so a shift in a few columns can be missed; "
        "screen tests each one."
    ]


def shared_terms(prepared: PreparedSeries) -> str:
    """The terms of the model, such as "a level and a season of 1 year (in 12 parts)"."""
    model, columns = prepared.model, prepared.columns
    terms = [_TRENDS.get(model.trend, f"a trend of degree {model.trend}")]
    if model.period is not None:
        season = season_of(prepared.sample.axis, model.period)
        form = f"{model.harmonics} harmonic{'s' * (model.harmonics != 1)}"
        form = form if model.harmonics else f"in {season.parts:g} parts"
        terms.append(f"a season of {season.words} ({form})")
    if names := [column.name for column in columns if column.term == "covariate"]:
        terms.append(f"the effect of {listed(names)}")
    if known := [*map(show_on(prepared.sample.axis), model.known_changes)]:
        terms.append(f"a known shift after {listed(known)}")
    return listed(terms)


def in_words(prepared: PreparedSeries) -> str:
    """The terms, and which of them may change."""
    model, columns = prepared.model, prepared.columns
    if prepared.sample.states:
        return "a chain of states; its table of transitions may change"
    moving: list[str] = []
    for term in ("level", "trend", "season", "covariate"):
        own = [column for column in columns if column.term == term]
        if term == "season" and own and all(column.changes for column in own):
            moving.append(term)
        else:
            kind = "effect of " * (term == "covariate")
            moving += [kind + column.name for column in own if column.changes]
    moving += prepared.family.moving if prepared.family else ["variance"] * changes_variance(model)
    joined = ", with no jump" * model.continuous
    weighted = "; values are weighted" * (model.weights is not None)
    return f"{shared_terms(prepared)}; the {listed(moving)} may change{joined}{weighted}"


def listed(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
