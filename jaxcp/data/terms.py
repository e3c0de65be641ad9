"""The columns of a model's regression, and which of them change."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.model import Model, changes_part, power_name
from jaxcp.data.seasons import season_of


@dataclass(frozen=True)
class Regressor:
    """One regressor. `values` is (the regressor in the caller's units - centre) ** power / scale.

    The column of a known change, or the step at a knot between observations, is 0 before `start`.
    """

    name: str
    term: str
    values: np.ndarray
    changes: bool
    centre: float = 0.0
    scale: float = 1.0
    start: int = 0
    power: int = 1


def make_regressors(
    model: Model, axis: Axis, covariates: np.ndarray, observed: np.ndarray
) -> list[Regressor]:
    """Trend, season, covariate and known-change columns, in that order."""

    def changes(*names: str) -> bool:
        return model.changes is None or any(name in model.changes for name in names)

    def moves(term: str, part: str) -> bool:
        return changes(term) or changes_part(model, part)

    low, high = axis.position[observed][[0, -1]]
    centre, scale = (low + high) / 2, (high - low) / 2 or 1.0
    x = (axis.position - centre) / scale
    level_changes = changes("level", "trend") and not model.continuous
    columns = [Regressor("level", "level", np.ones(len(axis)), level_changes, power=0)]
    for j in range(1, model.trend + 1):
        shifts = moves("trend", name := power_name(j))
        columns.append(Regressor(name, "trend", x**j, shifts, centre, scale**j, power=j))
    for name, part, values in _season(model, axis, observed):
        columns.append(Regressor(name, "season", values, moves("season", part)))
    for j, name in enumerate([] if model.covariates is None else model.covariates.columns):
        shifts = changes("covariates", name)
        # A slope that changes under a fixed level pivots about zero, so zero must stay put.
        middle = 0.0 if shifts and not level_changes else covariates[observed, j].mean()
        values = np.nan_to_num(covariates[:, j] - middle)
        size = np.abs(values[observed]).max() or 1.0
        columns.append(Regressor(name, "covariate", values / size, shifts, middle, size))
    for label in model.known_changes:
        split = axis.split_after("known_changes", label)
        after, name = np.arange(len(axis)) >= split, f"known change at {label}"
        knot = axis.position[split - 1]
        for j in range(model.trend + 1):
            values = after * (x - x[split - 1]) ** j
            columns.append(Regressor(name, "known", values, False, knot, scale**j, split, j))
    return columns


def _season(
    model: Model, axis: Axis, observed: np.ndarray
) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each column's name, the name that `changes` knows it by, and its values.

    They sum to zero over a cycle, so the season can change apart from the level. A season that
    changes alone stands outside that sum.
    """
    if model.period is None:
        return
    season = season_of(axis, model.period)
    for j in range(1, (model.harmonics or 0) + 1):
        for name, wave in (("cos", np.cos), ("sin", np.sin)):
            values = wave(2 * np.pi * j * season.turn)
            if name == "cos" or np.abs(values).max() > 1e-9:  # the fastest sine may be all zero
                yield f"{name} {j}", f"harmonic {j}", values
    if model.harmonics:
        return
    number = np.floor(season.phase).astype(int) + 1
    seen = {f"season {s}": s for s in np.unique(number[observed])}
    if len(seen) == 1:
        problem = f"period={model.period!r} puts every observation in the same season"
        raise UnfitError("collinear", problem)
    alone = [a for a in model.changes or () if a.startswith("season ") and changes_part(model, a)]
    if unseen := [name for name in alone if name not in seen]:
        raise UnfitError("collinear", f"changes names {unseen[0]!r}, which has no observations")
    if len(alone) == len(seen):
        raise UnfitError("collinear", "changes names every season; use changes=('level', 'season')")
    alone = [] if "season" in (model.changes or ()) else alone
    last = next(s for name, s in reversed(seen.items()) if name not in alone)
    for name, s in seen.items():
        if s != last:
            yield name, name, (number == s) - (number == last) * float(name not in alone)
