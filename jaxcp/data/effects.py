"""The size of each change in the caller's units, from the coefficients on its two sides."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp.data.model import changes_variance, power_name
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import coefficients_at, residuals_about
from jaxcp.data.seasons import season_of
from jaxcp.kernels.likelihood.distribution import Link

VARIANCE = "variance"


class Effect(NamedTuple):
    """One term of one change. A known change has no `number`, and gives its grid split instead."""

    term: str
    number: int | None
    known_at: int = 0


def contrasts(prepared: PreparedSeries, splits: np.ndarray) -> dict[str, np.ndarray]:
    """For each term, the (splits, columns) map from coefficients to its value at a grid split.

    That is halfway between the observations on either side, or at the knot of joined pieces. The
    level is averaged over the season, at the mean covariates.
    """
    design, columns, trend = prepared.design, prepared.columns, prepared.model.trend
    position, seen = prepared.sample.axis.position, np.flatnonzero(design.observed)
    after = np.searchsorted(seen, splits).clip(1, len(seen) - 1)
    x = (position[seen[after - 1]] + position[seen[after]]) / 2
    x = position[splits - 1] if design.continuous else x
    for knot in (column for column in columns if column.term == "knot"):
        x = np.where(splits == knot.start, knot.centre, x)
    maps = {name: np.zeros((len(splits), len(columns))) for name in _powers(trend)}
    for j, column in enumerate(columns):
        if column.term in ("season", "covariate"):
            own = maps[_name(prepared, j)] = np.zeros((len(splits), len(columns)))
            own[:, j] = 1 / column.scale
            # Seasonal columns sum to zero over a cycle, but for a season that changes alone.
            if column.term == "covariate" or column.values.min() == 0:
                maps["level"][:, j] = column.values[seen].mean()
            continue
        for i, name in enumerate(_powers(column.power)):
            share = math.comb(column.power, i) * (x - column.centre) ** (column.power - i)
            maps[name][:, j] = share * (column.start <= splits) / column.scale
    return maps | _last_season(prepared, len(splits))


def slope_contrast(prepared: PreparedSeries, span: slice) -> np.ndarray:
    """The map from coefficients to the trend's mean slope, over the observations in a `span`."""
    rows = np.arange(len(prepared.y))[span][prepared.design.observed[span]]
    x, contrast = prepared.sample.axis.position[rows], np.zeros(len(prepared.columns))
    for j, column in enumerate(prepared.columns):
        if column.term in ("trend", "known") and column.power:
            slopes = column.power * (x - column.centre) ** (column.power - 1) / column.scale
            contrast[j] = np.mean(slopes * (rows >= column.start))
    return contrast


def changing_terms(prepared: PreparedSeries) -> list[str]:
    """The terms of the mean that a change moves."""
    design = prepared.design
    whole_season = design.changing_of("season") == design.columns_of("season")
    names = [_name(prepared, j) for j in design.changing_of("level", "trend", "season")]
    names += list(_last_season(prepared, 0)) * whole_season
    return names + [_name(prepared, j) for j in design.changing_of("covariate")]


def slow_terms(prepared: PreparedSeries) -> list[str]:
    """The level and the trend's powers, whose errors persistence inflates."""
    return _powers(prepared.model.trend)


def known_terms(prepared: PreparedSeries) -> Iterator[tuple[int, list[str], np.ndarray]]:
    """Each known change's grid split and terms, and which columns are its own."""
    columns = prepared.columns
    for split in sorted({column.start for column in columns if column.term == "known"}):
        own = np.array([column.term == "known" and column.start == split for column in columns])
        yield split, [_powers(columns[j].power)[-1] for j in np.flatnonzero(own)], own


def responses(prepared: PreparedSeries) -> np.ndarray:
    """The matrix from the modelled values, or states, to the caller's responses and units."""
    sample = prepared.sample
    if sample.states:
        return np.eye(len(sample.states))
    scale = np.atleast_1d(prepared.scale)
    return np.diag(scale) if sample.mixing is None else scale[:, None] * sample.mixing.to_numpy().T


def list_effects(prepared: PreparedSeries, changes: int) -> list[Effect]:
    """What `effect_values` gives, in its order."""
    sample = prepared.sample

    def for_each_response(terms: list[str]) -> list[str]:
        if sample.states:
            return [f"share of {state}" for state in sample.states]
        if sample.mixing is None:
            return terms
        return [f"{response} {term}" for term in terms for response in sample.mixing.index]

    terms = for_each_response(changing_terms(prepared))
    terms += [VARIANCE] * changes_variance(prepared.model)
    listed = [Effect(term, number) for number in range(changes) for term in terms]
    for split, own, _ in known_terms(prepared):
        listed += [Effect(term, None, split) for term in for_each_response(own)]
    return listed


def effect_values(
    prepared: PreparedSeries,
    splits: np.ndarray,
    coefficients: np.ndarray,
    variances: np.ndarray | None,
    link: Link | None = None,
) -> np.ndarray:
    """Every effect for each of a stack of fits: (fits, effects).

    `splits` is (fits, changes), `variances` (fits, regimes), and `coefficients` (fits, regimes,
    columns, responses) is of the modelled values. With a `link` it is on that scale, and an
    effect is still that on the values themselves.
    """
    fits, parts = np.arange(len(splits)), [np.zeros((len(splits), 0))]
    season = list(prepared.design.columns_of("season"))

    def difference(at: np.ndarray, terms: list[str], pair: Any) -> np.ndarray:
        maps = contrasts(prepared, at)
        stacked = np.stack([maps[term] for term in ("level", *terms)], axis=1)
        before, after = (stacked @ side for side in pair)
        if link is None:
            return ((after - before)[:, 1:] @ responses(prepared)).reshape(len(at), -1)
        cycle = np.unique(prepared.design.columns[prepared.design.observed][:, season], axis=0)
        for values, side in zip((before, after), pair, strict=True):
            location = values[:, :1] + (cycle - cycle.mean(axis=0)) @ side[:, season]
            values *= link.slope(location).mean(axis=1)[:, None]
            level = 1 + np.flatnonzero(np.array(terms) == "level")
            values[:, level] = link.inverse(location).mean(axis=1)[:, None]
        return (after - before)[:, 1:, 0]

    for i, at in enumerate(splits.T):
        sides = coefficients[:, i : i + 2].swapaxes(0, 1)
        parts.append(difference(at, changing_terms(prepared), sides))
        if changes_variance(prepared.model):
            assert variances is not None
            parts.append((variances[:, i + 1] / variances[:, i])[:, None])
    for split, terms, own in known_terms(prepared):
        there = coefficients[fits, (splits <= split).sum(axis=1)]
        parts.append(difference(np.full(len(fits), split), terms, (there * ~own[:, None], there)))
    return np.concatenate(parts, axis=1)


def modelled(prepared: PreparedSeries) -> np.ndarray:
    """The values whose mean changes, a column each; for states, whether each one holds."""
    sample = prepared.sample
    if sample.states:
        return (sample.values[:, None] == np.arange(len(sample.states))).astype(float)
    return prepared.y.reshape(len(prepared.y), -1)


def least_squares_effects(prepared: PreparedSeries, splits: Sequence[int]) -> np.ndarray:
    """The effects of the least-squares fit at the sorted grid `splits`."""
    design, y, variances = prepared.design, modelled(prepared), None
    if changes_variance(prepared.model):
        parts = np.split(residuals_about(design, y, splits), splits)
        variances = np.array([[np.nanmean(e**2) + np.finfo(float).eps ** 2 for e in parts]])
    coefficients = coefficients_at(design, y, splits)[None]
    return effect_values(prepared, np.array([splits], int), coefficients, variances)[0]


def first_effect(prepared: PreparedSeries, splits: Sequence[int], number: int) -> float:
    """The least-squares effect of the first term of one of the changes at `splits`."""
    design = prepared.design
    if not design.changing:  # the variance is then the only term
        return float(least_squares_effects(prepared, splits)[number])
    before, after = coefficients_at(design, prepared.y, splits)[number : number + 2]
    contrast = contrasts(prepared, np.array([splits[number]]))[_name(prepared, design.changing[0])]
    return float(contrast[0] @ (after - before) * prepared.scale)


def _powers(degree: int) -> list[str]:
    return ["level", *map(power_name, range(1, degree + 1))]


def _name(prepared: PreparedSeries, j: int) -> str:
    column = prepared.columns[j]
    taken = {VARIANCE, *(other.name for other in prepared.columns[:j])}
    return f"{column.name} (covariate)" if column.name in taken else column.name


def _last_season(prepared: PreparedSeries, rows: int) -> dict[str, np.ndarray]:
    """The season that has no column, since it is minus the sum of the others."""
    design, model = prepared.design, prepared.model
    if model.period is None or model.harmonics:
        return {}
    season = np.array([term == "season" for term in design.terms])
    if not len(last := np.flatnonzero(design.observed & (design.columns @ season < 0))):
        return {}
    number = int(season_of(prepared.sample.axis, model.period).phase[last[0]]) + 1
    return {f"season {number}": np.tile(design.columns[last[0]] * season, (rows, 1))}
