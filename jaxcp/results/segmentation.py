"""The result of `jaxcp.segment`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.glossary import documented
from jaxcp.results.base import show
from jaxcp.results.fitted import FittedResult
from jaxcp.results.wording import in_words, model_facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Segmentation(FittedResult):
    """A series split into regimes. With no change, `split` and `location` are None.

    Attributes
    ----------
    method : {"optimal", "binary"}
    changes : DataFrame
        Each change's `split`, `location` and the `pvalue` of the test that kept it, where one did.
        The data chose the stretch that each test saw, so take these as a guide.
    notes : tuple of str
        What else the search found, such as a smooth trend.
    """

    method: str
    changes: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def n_changes(self) -> int:
        """The number of changes."""
        return len(self.splits)

    @property
    def rss(self) -> float:
        """The residual sum of squares."""
        return float(np.nansum(self._regimes.residuals**2))

    @documented
    def plot(self, ax: Any = None) -> "Figure":
        """Draw the series with its changes and the fit in each regime, on `ax` if given."""
        from jaxcp.plots.series import plot_segmentation

        return plot_segmentation(self, ax)

    def _title(self) -> str:
        return f"Segmentation of {self._subject()} ({self.method})"

    def _facts(self) -> dict[str, str]:
        facts = {
            "changes after": ", ".join(map(show, self.locations)) or "none",
            **model_facts(self._prepared),
        }
        return facts | ({"note": " ".join(self.notes)} if self.notes else {})

    def _tables(self) -> list[pd.DataFrame]:
        tested = self.changes["pvalue"].notna().any()
        return [self._fit_table(), self.changes] if tested else [self._fit_table()]

    def _contents(self) -> dict[str, Any]:
        names = ("method", "n_changes", "rss", "changes", "fit", "notes")
        return {name: getattr(self, name) for name in names} | {"model": in_words(self._prepared)}
