"""Which stations share a signal, and which of them make up each one's reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcp.analysis.many.panel import named
from jaxcp.analysis.network.records import LEAST_YEARS, Records
from jaxcp.data.axis import LATITUDE, LONGITUDE
from jaxcp.data.numbers import as_floats
from jaxcp.warnings import warn

# Limits on work: the stations in a reference, those considered for it, and a block of correlations.
MOST_NEIGHBOURS, _CANDIDATES, _BLOCK = 20, 80, 256
# A judgement: a neighbour that explains under a tenth of a station's variance is not of its region.
_LEAST_CORRELATION = 0.3


def choose_neighbours(records: Records, coordinates: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which stations can be compared, and the neighbours of each of those, numbered among them.

    A row is filled out with -1. There is a warning of the stations that are left out.
    """
    names, places = records.names, _read_places(coordinates, records.names)
    differences = records.yearly_differences()
    least = max(LEAST_YEARS * records.per_year, 10)
    short = np.isfinite(differences).sum(axis=1) < least
    constant = ~short & ~(np.abs(differences) > 0).any(axis=1)
    ranked = _ranked_partners(
        np.where((short | constant)[:, None], np.nan, differences), places, least
    )
    alone = np.array([len(own) == 0 for own in ranked])
    paired = np.array([len(own) == 1 and len(ranked[own[0]]) == 1 for own in ranked])
    usable = ~alone & ~paired
    reasons = {
        f"fewer than {least} values that follow one a year before": short,
        "the same values every year": constant,
        "no signal in common with any other (their changes from year to year do not correlate "
        f"clearly, and by {_LEAST_CORRELATION} or more)": alone & ~short & ~constant,
        "a signal in common with one other alone, so that a break could be either's": paired,
    }
    why = "; ".join(f"{named(names[a])}: {text}" for text, a in reasons.items() if a.any())
    if (count := int(usable.sum())) < 3:
        raise ValueError(f"homogenise needs at least three stations that share a signal; {why}")
    if why:
        warn(f"these cannot be checked, and are left unadjusted; {why}")
    present, number = np.isfinite(records.values), np.cumsum(usable) - 1
    neighbours = np.full((count, min(MOST_NEIGHBOURS, count - 1)), -1)
    for row, station in zip(neighbours, np.flatnonzero(usable), strict=True):
        own = ranked[station]
        chosen = own[_covering(present[own] & present[station], len(row))]
        row[: len(chosen)] = number[chosen]
    return usable, neighbours


def _ranked_partners(differences: np.ndarray, places: Any, least: int) -> list[np.ndarray]:
    """For each station, those that share its signal: the nearest or best correlated first."""
    seen = np.isfinite(differences).astype(float)
    ranks = pd.DataFrame(differences.T).rank().to_numpy().T  # so that no outlier decides
    scores = np.nan_to_num(special.ndtri(ranks / (1 + seen.sum(axis=1, keepdims=True))))
    clear, ranked = -special.ndtri(0.05 / len(seen)), []
    for start in range(0, len(seen), _BLOCK):
        own = slice(start, start + _BLOCK)
        pairs = seen[own] @ seen.T
        squares = (scores[own] ** 2 @ seen.T) * (seen[own] @ scores.T**2)
        correlation = scores[own] @ scores.T / np.sqrt(np.maximum(squares, 1e-300))
        # Differences of white noise are an MA(1), whose correlations vary 1.5 times as much.
        z = np.arctanh(correlation.clip(0, 0.999)) * np.sqrt(pairs / 1.5)
        shared = (pairs >= least) & (correlation >= _LEAST_CORRELATION) & (z > clear)
        np.fill_diagonal(shared[:, own], False)
        apart = -correlation if places is None else ((places[own, None] - places) ** 2).sum(axis=2)
        order = np.argsort(apart, axis=1, kind="stable")
        ranked += [a[ok[a]][:_CANDIDATES] for a, ok in zip(order, shared, strict=True)]
    return ranked


def _covering(overlap: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the ranked candidates, favouring those that serve where few others do."""
    merit, cover = 1 / (1 + np.arange(len(overlap)) / count), np.ones(overlap.shape[1])
    overlap, chosen = overlap.astype(float), []
    for _ in range(min(count, len(overlap))):
        chosen.append(np.argmax(merit * (overlap @ cover**-2)))
        merit[chosen[-1]], cover = 0, cover + overlap[chosen[-1]]
    return np.array(chosen)


def _read_places(coordinates: Any, names: pd.Index) -> np.ndarray | None:
    """Points whose distances are in the order of the stations' own."""
    if coordinates is None:
        return None
    if isinstance(coordinates, Mapping):
        coordinates = pd.DataFrame.from_dict(dict(coordinates), "index")
    columns = [str(name).lower() for name in getattr(coordinates, "columns", ())]
    angles = [columns.index(a) for kind in (LATITUDE, LONGITUDE) for a in kind if a in columns]
    if isinstance(coordinates, pd.DataFrame):
        check = names.isin(coordinates.index)
        if not check.all() or coordinates.index.has_duplicates:
            wrong = (
                names[~check]
                if not check.all()
                else names[:0].append(coordinates.index[coordinates.index.duplicated()])
            )
            raise ValueError(f"coordinates must have one row, by name, for {named(wrong)}")
        coordinates = coordinates.loc[names].iloc[:, angles if len(angles) == 2 else slice(None)]
    places = as_floats("coordinates", coordinates)
    if places.shape != (len(names), 2):
        raise ValueError(
            f"coordinates must have x and y, or lat and lon, for each of {len(names)} stations; "
            f"got shape {places.shape}"
        )
    if (absent := np.isnan(places).any(axis=1)).any():
        raise ValueError(f"coordinates are missing for {named(names[absent])}")
    if len(angles) != 2:
        return places
    if np.abs(places[:, 0]).max() > 90:
        raise ValueError("coordinates has a latitude beyond 90 degrees; are lat and lon swapped?")
    north, east = np.radians(places.T)
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
