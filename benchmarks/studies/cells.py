"""A published figure beside ours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from report import DOCS, markdown, pivot


@dataclass(frozen=True)
class Setting:
    """How much to simulate, whether to save figures, and any real data."""

    full: bool
    write: bool
    co2: str | None
    enso: str | None
    tables: tuple[str, ...] = ()  # of the calibration, if not all
    control_runs: str | None = None

    def runs(self, full: int) -> int:
        """A tenth of the runs in the quick setting."""
        return full if self.full else max(full // 10, 50)

    def save(self, figure: Any, name: str) -> None:
        if self.write:
            figure.savefig(DOCS / "figures" / name, dpi=90)


def beside(published: float, ours: float, se: float, their_se: float, digits: int = 3) -> str:
    """Published, ours and our standard error; bold if over three combined errors apart."""
    text = f"{published:.{digits}f} / {ours:.{digits}f} ± {se:.{digits}f}"
    # The paper's rounding can hide up to half a unit in its last place.
    apart = abs(published - ours) - 0.5 * 10**-digits > 3 * math.hypot(se, their_se)
    return f"**{text}**" if apart else text


def rates(published: float, their_runs: int, ours: float, runs: int) -> str:
    """`beside` for two rates."""
    return beside(published, ours, binomial_se(ours, runs), binomial_se(published, their_runs))


def binomial_se(rate: float, runs: int) -> float:
    """The standard error of a rate; one of 0 or 1 is taken as one run away from it."""
    return math.sqrt(max(rate * (1 - rate), 1 / runs) / runs)


def table(cells: dict[tuple[str, str], str], corner: str = "") -> str:
    """Cells by (row, column) as Markdown."""
    return markdown(pivot(cells, corner))


def by_probability(chances: Any, true: Any, edges: Sequence[float]) -> dict[tuple[str, str], str]:
    """Cells for the `chances` between each two `edges`: their mean, and how many were `true`."""
    cells = {}
    for low, high in pairwise(edges):
        inside, name = (low < chances) & (chances <= high), f"{low:g} to {high:g}"
        cells["mean probability", name] = f"{chances[inside].mean():.3f}"
        cells["share that were true", name] = f"{true[inside].mean():.3f}"
        cells["cases", name] = f"{inside.sum():,}"
    return cells
