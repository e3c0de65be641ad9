"""Sizes in a reader's terms: a season's amplitude and timing, per cent, and forward in time."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcp.data.axis import DAYS_PER_YEAR, Axis
from jaxcp.data.effects import VARIANCE, Effect, contrasts
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.seasons import counts_years, season_of
from jaxcp.results.effects import WITH_ENDS, Sizes

AMPLITUDE, TIMING = "amplitude", "timing"
PER_CENT = ["percent", "percent_lower", "percent_upper"]
_LOGARITHM = re.compile(r"(ln|log ?(?:10|2|e)?)[ _(]+(.*?)\)?", re.IGNORECASE)
_LOG_BASES = {"log10": math.log(10), "log2": math.log(2)}


def readable(
    prepared: PreparedSeries, sizes: Sizes, splits: Sequence[int], level: float
) -> tuple[Sizes, pd.DataFrame]:
    """The sizes as a result prints them, and their table."""
    sizes = _in_time(prepared, _with_cycles(prepared, sizes, splits))
    return sizes, with_per_cent(prepared, sizes.table(prepared, splits, level))


def logarithm_of(prepared: PreparedSeries) -> tuple[str, float | None] | None:
    """What y is the logarithm of, if its name says so; and ln of the base, if that does too."""
    named = prepared.y.ndim == 1 and _LOGARITHM.fullmatch(prepared.sample.names[0])
    if not named:
        return None
    kind = named[1].lower().replace(" ", "")
    return named[2], None if kind == "log" else _LOG_BASES.get(kind, 1.0)


def with_per_cent(prepared: PreparedSeries, table: pd.DataFrame) -> pd.DataFrame:
    """For a logarithm, the table with its levels and slopes also as percentages."""
    if (logged := logarithm_of(prepared)) is None:
        return table
    logs = table[WITH_ENDS].to_numpy(float) * (logged[1] or 1.0)
    values = 100 * np.expm1(np.minimum(logs, 700))
    if "term" in table:
        values[~table["term"].isin(["level", "slope"])] = np.nan
    return table.assign(**dict(zip(PER_CENT, values.T, strict=True)))


def in_years(axis: Axis) -> bool:
    """Whether x is dates or years."""
    return axis.dates is not None or counts_years(axis) or str(axis.labels.name).lower() == "year"


def per_x(axis: Axis) -> str:
    """The unit of a slope, such as "a year"."""
    if isinstance(axis.labels, pd.TimedeltaIndex):
        return "a day"
    if in_years(axis) and not axis.counts_back:
        return "a year"
    name = str(axis.labels.name or "x")
    unnamed = name == "x" and axis.labels.equals(pd.RangeIndex(len(axis)))
    return "a row" if unnamed else f"per unit of {name}"


def timing_unit(prepared: PreparedSeries) -> tuple[str, float]:
    """The unit in which a season's timing is given, and how many of them a cycle lasts."""
    axis = prepared.sample.axis
    length = season_of(axis, prepared.model.period).length
    if isinstance(axis.labels, pd.TimedeltaIndex) or per_x(axis) == "a year":
        days = length * (DAYS_PER_YEAR if per_x(axis) == "a year" else 1)
        return ("days", days) if days > 3 else ("hours", 24 * days)
    return "rows" if per_x(axis) == "a row" else f"units of {axis.labels.name or 'x'}", length


def _with_cycles(prepared: PreparedSeries, sizes: Sizes, splits: Sequence[int]) -> Sizes:
    """Each harmonic's amplitude and timing, in place of its cosine and sine."""
    waves = dict(_harmonics(prepared))
    if not (waves and splits) or sizes.sides is None or prepared.y.ndim > 1:
        return sizes
    replaced = {f"{wave} {j}" for j in waves for wave in ("cos", "sin")}
    own = zip(sizes.effects, sizes.estimates, sizes.draws.T, strict=True)
    rows = [row for row in own if row[0].term not in replaced]
    for number, split in enumerate(splits):
        level = contrasts(prepared, np.array([split]))["level"]
        maps = np.array([np.vstack([*waves.values(), level])] * 2)
        estimates, draws = (a[..., 0] for a in sizes.sides(number, maps, False))
        both = np.concatenate([estimates[None], draws])  # the estimate first
        for i, j in enumerate(waves):
            wave, suffix = both[..., 2 * i] + 1j * both[..., 2 * i + 1], f" {j}" * (j > 1)
            size = abs(wave)
            if sizes.link is not None:
                high, low = (sizes.link.inverse(both[..., -1] + a) for a in (size, -size))
                size = (high - low) / 2
            turn = wave[:, 1] * wave[:, 0].conj()
            angle = np.angle(turn[0]) + np.angle(turn * turn[0].conj())
            later = angle / (2 * np.pi * j) * timing_unit(prepared)[1]
            for term, values in ((AMPLITUDE, size[:, 1] - size[:, 0]), (TIMING, later)):
                rows.append((Effect(term + suffix, number), values[0], values[1:]))
    rows.sort(key=lambda row: len(splits) if row[0].number is None else row[0].number)
    effects, estimates, draws = zip(*rows, strict=True)
    return replace(
        sizes, effects=[*effects], estimates=np.array(estimates), draws=np.transpose(draws)
    )


def _harmonics(prepared: PreparedSeries) -> Iterator[tuple[int, np.ndarray]]:
    """For each harmonic that may change, the (2, columns) map to its cosine and sine.

    Of a season with an effect for each part, that is the first harmonic of those effects.
    """
    design, model = prepared.design, prepared.model
    if not (changing := design.changing_of("season")):
        return
    unit, named = np.eye(len(design.terms)), {prepared.columns[j].name: j for j in changing}
    for j in range(1, (model.harmonics or 0) + 1):
        if f"sin {j}" in named:
            yield j, unit[[named[f"cos {j}"], named[f"sin {j}"]]]
    if not model.harmonics and changing == design.columns_of("season") and len(changing) > 1:
        season, seen = season_of(prepared.sample.axis, model.period), design.observed
        parts, rows = np.unique(np.floor(season.phase[seen]), return_index=True)
        angle = 2 * np.pi * parts / season.parts
        fit = np.linalg.pinv(np.c_[np.cos(angle), np.sin(angle), np.ones(len(angle))])[:2]
        yield 1, fit @ (design.columns[seen][rows] * unit[list(changing)].sum(axis=0))


def _in_time(prepared: PreparedSeries, sizes: Sizes) -> Sizes:
    """On ages, later less earlier. A slope or a timing turns round twice, and so stays."""
    if not prepared.sample.axis.counts_back:
        return sizes
    terms = [one.term for one in sizes.effects]
    stays = [bool(re.search(rf"slope$|x\^\d*[13579]$|^{TIMING}", term)) for term in terms]
    ratio = np.array(terms) == VARIANCE

    def turned(a: np.ndarray) -> np.ndarray:
        return np.where(ratio, 1 / np.where(ratio, a, 1), np.where(stays, a, -a))

    return replace(sizes, estimates=turned(sizes.estimates), draws=turned(sizes.draws))
