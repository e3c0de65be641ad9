"""The result of `jaxcp.homogenise`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.glossary import documented
from jaxcp.results.base import Report, Section, plain, show, show_on
from jaxcp.results.effects import tails
from jaxcp.results.prose.figures import rounded, with_interval
from jaxcp.results.stations.adjustments import BreakDraws, slope_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 40  # rows of a table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Homogenisation(Report):
    """A network's breaks, and its records without them. Rows are in time order.

    The adjustments average over all the breaks that may be there, and not the listed ones alone.

    Attributes
    ----------
    breaks : DataFrame
        A row for each break: its `station`; `split`, the number of rows before the first at the new
        level; `location`, the label of the last value before it, with the `first` and `last` of a
        95% interval; the `size` of the step, from `lower` to `upper`; the `probability` of a break
        within six months, or for annual records a year; the `pvalue` of no break between the two
        listed beside it; and the amplitude of its change to the `season`.
    unchecked : Index
        The stations that could not be compared with any other, and are left as they were.
    """

    breaks: pd.DataFrame
    unchecked: pd.Index
    _records: Any
    _draws: BreakDraws
    _outlying: np.ndarray
    _contrasts: np.ndarray  # each station as given, less its adjusted neighbours

    @cached_property
    def adjusted(self) -> pd.DataFrame:
        """The records, each brought to its latest level and season. Outliers stay in."""
        return self._framed(self._records.values + self._mean_adjustments)

    @cached_property
    def change_probs(self) -> pd.DataFrame:
        """The probability that each value is the first after a break."""
        return self._framed(self._draws.probabilities(self._records.values.shape))

    @property
    def outliers(self) -> pd.DataFrame:
        """The `station`, `location` and `value` of each outlier, which was given no weight."""
        records, (station, row) = self._records, np.nonzero(self._outlying)
        names, labels = records.names[station].to_flat_index(), records.axis.labels_before(row + 1)
        return pd.DataFrame(
            {"station": names, "location": labels, "value": records.values[station, row]}
        )

    @cached_property
    def r_hat(self) -> pd.Series:
        """For each station, Gelman and Rubin's comparison of the chains on its adjusted trend.

        The variance within chains includes that of a slope in the station's own noise, so that
        differences too small to matter do not count.
        """
        records, own = self._records, self._contrasts + self._mean_adjustments
        slopes = self._slopes[1].reshape(len(records.names), -1, self._draws.n_chains)
        within, between = slopes.var(axis=1).mean(axis=1), slopes.mean(axis=1).var(axis=1, ddof=1)
        for s in np.flatnonzero((seen := np.isfinite(own)).any(axis=1)):
            weights = slope_weights(records.years, seen[s], records.per_year)
            within[s] += own[s, seen[s]].var() * (weights @ weights)
        ratio = 1 + between / np.where(within > 0, within, np.inf)
        return pd.Series(np.sqrt(ratio), self._records.names, name="r_hat")

    def ensemble(self, n: int = 100) -> np.ndarray:
        """Adjusted networks, each from one draw of all the breaks, by draw, row and station.

        Parameters
        ----------
        n : int
            How many, up to `n_chains` times `n_draws`. They are spread over all the chains.
        """
        records, count = self._records, self._draws.count
        if checks.whole_number("n", n, 1) > count:
            raise ValueError(
                f"n={n} is more than the {count} draws kept; raise homogenise's n_draws"
            )
        chains, slots = self._draws.n_chains, np.full(count, -1)
        chain, turn = np.arange(n) % chains, np.arange(n) // chains
        slots[turn * (count // chains) // (turn[-1] + 1) * chains + chain] = range(n)
        adjusted = np.empty((n, len(records.axis.rows), len(records.names)))
        for s, values in enumerate(records.values):
            own = values + self._draws.adjustments(s, records.waves, slots)
            adjusted[..., s] = own[:, records.axis.rows]
        return adjusted

    @documented
    def trends(self, level: float = 0.95) -> pd.DataFrame:
        """Each station's least-squares trend per year: `raw`, and adjusted with an interval.

        The interval, from `lower` to `upper` about the `estimate`, is for the uncertainty of the
        adjustment alone, and not for that of the weather. An `unchecked` station has none.
        """
        raw, slopes = self._slopes
        lower, upper = np.quantile(slopes, tails(level), axis=1)
        columns = {"raw": raw, "estimate": slopes.mean(axis=1), "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, self._records.names)
        table.loc[table.index.isin(self.unchecked), ["lower", "upper"]] = np.nan
        return table if table.index.nlevels > 1 else table.rename_axis("station")

    @documented
    def plot(
        self,
        ax: Any = None,
        *,
        station: Any = None,
        title: str | None = None,
        units: str | None = None,
    ) -> "Figure":
        """Draw all breaks by station and time; or one station, raw and adjusted.

        Parameters
        ----------
        station : label, optional
            The station to draw, with its difference from its neighbours and its chance of a break.
        """
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.stations.network import plot_breaks, plot_station

        if station is None:
            return plot_breaks(self, Canvas(ax, title), units)
        return plot_station(self, station, Canvas(ax, title), units)

    def to_dict(self) -> dict[str, Any]:
        """The breaks, trends and outliers in plain JSON types. `adjusted` is a table of its own."""
        own = {name: getattr(self, name) for name in ("breaks", "outliers", "unchecked", "r_hat")}
        return plain(own | {"trends": self.trends()})

    def _framed(self, values: np.ndarray) -> pd.DataFrame:
        axis = self._records.axis
        return pd.DataFrame(values.T[axis.rows], axis.labels, self._records.names)

    @cached_property
    def _mean_adjustments(self) -> np.ndarray:
        records, together = self._records, np.zeros(self._draws.count, int)
        sums = [
            self._draws.adjustments(s, records.waves, together) for s in range(len(records.names))
        ]
        return np.concatenate(sums) / self._draws.count

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each station's raw slope, and its adjusted slope in each draw."""
        records, raw, changes = self._records, [], []
        for s, values in enumerate(records.values):
            weights = slope_weights(records.years, np.isfinite(values), records.per_year)
            raw.append(weights @ np.nan_to_num(values))
            changes.append(self._draws.weighted_adjustments(s, records.waves, weights))
        return np.array(raw), np.array(raw)[:, None] + changes

    def _show(self, value: Any) -> str:
        return show_on(self._records.axis)(value)

    def _finding(self) -> list[Section]:
        checked = ~self._records.names.isin(self.unchecked)
        count, stations = len(self.breaks), self.breaks["station"].nunique()
        total = checked.sum()
        raw, slopes = (10 * a[checked].mean(axis=0) for a in self._slopes)
        if not count:
            trend = f"{raw:.3g} a decade, and {slopes.mean():.3g} allowing for unlikely ones"
            return [f"No break was found at any of {total} stations. Their mean trend is {trend}."]
        found = f"Found {count} break{'s' * (count > 1)}, at {stations} of {total} stations."
        estimate, lower, upper = rounded(slopes.mean(), *np.quantile(slopes, [0.025, 0.975]))
        return [
            f"{found} Their mean trend is {estimate} a decade once adjusted ({lower} to {upper}, "
            f"for the adjustment alone), and was {raw:.3g}. All intervals are 95%."
        ]

    def _sections(self) -> list[Section]:
        return [*self._finding(), *self._tables(), self._facts()]

    def _title(self) -> str:
        return "Homogenisation"

    def _facts(self) -> dict[str, str]:
        facts = {"draws": f"{self._draws.count}, from {self._draws.n_chains} chains"}
        facts["largest R-hat"] = f"{self.r_hat.max():.2f}"
        if len(self.breaks) > _MOST_PRINTED:
            facts["shown"] = f"the {_MOST_PRINTED} largest breaks; all are in .breaks"
        if len(outliers := self.outliers):
            named = [f"{a.station} {self._show(a.location)}" for a in outliers[:3].itertuples()]
            facts["outliers, left in"] = checks.some_of(named + [""] * (len(outliers) - 3), 3)
        if len(self.unchecked):
            facts["left unchecked"] = checks.some_of([show(name) for name in self.unchecked], 5)
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        shown = self.breaks.loc[
            self.breaks["size"].abs().nlargest(_MOST_PRINTED).index
        ].sort_index()
        table = shown[["location", "first", "last"]].set_axis(["after", "from", "to"], axis=1)
        table["size"] = [with_interval(a) for a in shown[["size", "lower", "upper"]].to_numpy()]
        if self.breaks["season"].any():
            largest = shown["season"].max()
            table["season"] = [rounded(a, 0, largest)[0] for a in shown["season"]]
        table["probability"] = shown["probability"].map("{:.2f}".format)
        table["p-value"] = shown["pvalue"]
        return [table.set_axis(shown["station"].to_numpy())] if len(table) else []
