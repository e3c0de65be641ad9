"""The result of `jaxcp.phase_analysis`, `jaxcp.cart` and `jaxcp.ace`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcp.glossary import documented
from jaxcp.results.base import Result, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Candidates(Result):
    """Proposed changes, with no claim that any is real.

    Attributes
    ----------
    residuals : Series
        The no-change residuals that were searched.
    smooth : Series
        Their ACE smooth, or their mean between candidates.
    """

    method: str
    residuals: pd.Series
    smooth: pd.Series

    @documented
    def plot(self, ax: Any = None) -> "Figure":
        """Draw the residuals with their smooth and the candidates, on `ax` if given."""
        from jaxcp.plots.residuals import plot_candidates

        return plot_candidates(self, ax)

    def _title(self) -> str:
        return f"Candidate changes by {self.method}"

    def _facts(self) -> dict[str, str]:
        return {"changes after": ", ".join(map(show, self.locations)) or "none"}

    def _contents(self) -> dict[str, Any]:
        return {"method": self.method, "smooth": self.smooth}
