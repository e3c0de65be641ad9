"""The sizes of a result's changes, and the band about its fit, from draws of either kind."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.effects import Effect

_CELLS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Sizes:
    """`draws` has a column for each effect, whose quantiles are the ends of its intervals."""

    effects: list[Effect]
    estimates: np.ndarray
    draws: np.ndarray

    def of(self, number: int, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of `table` for one change."""
        return table[np.array([one.number == number for one in self.effects], bool)]

    def table(self, axis: Axis, splits: tuple[int, ...], level: float) -> pd.DataFrame:
        """The table of `effects`, for changes at these grid splits."""
        places = [a.known_at if a.number is None else splits[a.number] for a in self.effects]
        lower, upper = np.quantile(self.draws, _tails(level), axis=0)
        columns = {
            "location": axis.labels_before(places),
            "term": pd.Series([one.term for one in self.effects], dtype=object),
            "estimate": self.estimates,
        }
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})


@dataclass(frozen=True)
class Curves:
    """Draws of the fitted mean, in the caller's units.

    ``at(rows, bare)`` gives (draws, rows, responses); `bare` leaves out the season and covariates.
    """

    at: Callable[[np.ndarray, bool], np.ndarray]

    def summary(self, rows: np.ndarray, level: float, bare: bool = False) -> np.ndarray:
        """The mean, and the ends of its band, at some grid rows: (3, rows, responses)."""
        tails, step = _tails(level), max(_CELLS_AT_ONCE // self.at(rows[:1], bare).size, 1)
        parts = (self.at(rows[i : i + step], bare) for i in range(0, len(rows), step))
        return np.concatenate([[a.mean(axis=0), *np.quantile(a, tails, axis=0)] for a in parts], 1)


def _tails(level: float) -> list[float]:
    tail = (1 - checks.probability("level", level)) / 2
    return [tail, 1 - tail]
