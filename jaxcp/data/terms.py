"""The columns of a model's regression, and which of them change."""

from dataclasses import dataclass

import numpy as np

from jaxcp.data.axis import Axis
from jaxcp.data.model import Model


@dataclass(frozen=True)
class Regressor:
    """One regressor. `values` is (the regressor in the caller's units - centre) ** power / scale.

    A known change's column is 0 before row `start`.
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

    low, high = axis.position[observed][[0, -1]]
    centre, scale = (low + high) / 2, (high - low) / 2 or 1.0
    x = (axis.position - centre) / scale
    level_changes = changes("level", "trend") and not model.continuous
    columns = [Regressor("level", "level", np.ones(len(axis)), level_changes, power=0)]
    columns += [
        Regressor(
            "slope" if j == 1 else f"x^{j}",
            "trend",
            x**j,
            changes("trend"),
            centre,
            scale**j,
            power=j,
        )
        for j in range(1, model.trend + 1)
    ]
    columns += [
        Regressor(name, "season", values, changes("season"))
        for name, values in _season(model, axis, observed).items()
    ]
    for j, name in enumerate([] if model.covariates is None else model.covariates.columns):
        moves = changes("covariates", name)
        # A slope that changes under a fixed level pivots about zero, so zero must stay put.
        middle = 0.0 if moves and not level_changes else covariates[observed, j].mean()
        values = np.nan_to_num(covariates[:, j] - middle)
        size = np.abs(values[observed]).max() or 1.0
        columns.append(Regressor(name, "covariate", values / size, moves, middle, size))
    for label in model.known_changes:
        split = axis.split_after("known_changes", label)
        after, name = np.arange(len(axis)) >= split, f"known change at {label}"
        knot = axis.position[split - 1]
        columns += [
            Regressor(
                name, "known", after * (x - x[split - 1]) ** j, False, knot, scale**j, split, j
            )
            for j in range(int(model.continuous), model.trend + 1)
        ]
    return columns


def _season(model: Model, axis: Axis, observed: np.ndarray) -> dict[str, np.ndarray]:
    """Columns that sum to zero over a cycle, so the season can change apart from the level."""
    if model.period is None:
        return {}
    phase = axis.phase(model.period)
    if model.harmonics is None:
        season = np.floor(phase).astype(int)
        *seen, last = np.unique(season[observed])
        if not seen:
            raise ValueError(f"period={model.period} puts every observation in the same season")
        return {f"season {s + 1}": (season == s) - (season == last).astype(float) for s in seen}
    columns = {}
    for j in range(1, model.harmonics + 1):
        angle = 2 * np.pi * j * phase / model.period
        columns[f"cos {j}"] = np.cos(angle)
        if 2 * j != model.period:  # this sine is zero at every step
            columns[f"sin {j}"] = np.sin(angle)
    return columns
