"""The result of `jaxcp.explain`."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp.data.prepared import PreparedSeries
from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Report, Section, show_on
from jaxcp.results.posterior import VERDICT
from jaxcp.results.prose.dates import last_before, when
from jaxcp.results.prose.memory import WEIGHED, short_memory_says
from jaxcp.results.prose.wording import listed, shared_terms, subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHRASES = {
    "constant": "a constant, with noise alone",
    "trend": "a straight trend",
    "curve": "a smooth curve",
    "step": "a step",
    "step on trend": "a trend with a step",
    "bend": "a trend that bends",
    "steps": "steps",
    "bends": "a trend that bends",
}


class Rival(NamedTuple):
    """One shape: its evidence and prior weight, the series under its model, and its grid splits."""

    log_evidence: float
    weight: float
    prepared: PreparedSeries
    splits: tuple[int, ...]
    simpler: str | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Explanation(Report):
    """Rival shapes for one series, weighed against each other.

    Attributes
    ----------
    prior : Prior
    """

    prior: Any
    _prepared: PreparedSeries
    _rivals: dict[str, Rival]
    _pvalues: DeferredField = DeferredField()
    _short_evidence: DeferredField = DeferredField()  # with errors="ar", if that is another model
    _weigh_again: Callable[[float], dict[str, float]]  # the evidence under another effect size
    _weighed: dict[float, dict[str, float]] = field(default_factory=dict)

    @property
    def best(self) -> str:
        """The most probable shape."""
        return str(self.probabilities.idxmax())

    @property
    def probabilities(self) -> pd.Series:
        """The posterior probability of each shape. Unlike `table`, this needs no bootstrap."""
        return self._probabilities_at(self.prior.effect_size)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each shape.

        `log_evidence` is its log Bayes factor against a constant. `pvalue` is for "the `rival` is
        enough", and a constant has neither. `prior` is its probability beforehand, and `locations`
        are those of its most probable changes.
        """
        rivals, axis = self._rivals.values(), self._prepared.sample.axis
        return self.probabilities.to_frame().assign(
            log_evidence=[one.log_evidence for one in rivals],
            pvalue=self._pvalues,
            prior=shape_probabilities(dict.fromkeys(self._rivals, 0), self._rivals),
            rival=[one.simpler for one in rivals],
            locations=[tuple(axis.labels_before(one.splits).tolist()) for one in rivals],
        )

    @documented
    def sensitivity(self, effect_sizes: Iterable[float] | None = None) -> pd.DataFrame:
        """Each shape's probability, in a column for each prior effect size.

        By default these are a third of the prior's, its own, and three times it.
        """
        if effect_sizes is None:
            effect_sizes = np.clip(self.prior.effect_size * np.array([1 / 3, 1, 3]), 1e-3, 1e3)
        columns = {float(size): self._probabilities_at(float(size)) for size in effect_sizes}
        return pd.DataFrame(columns).rename_axis(columns="effect_size")

    @documented
    def plot(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the series with the fits of the leading shapes, and each shape's probability.

        One Axes as `ax` takes the series, and a sequence takes both panels.
        """
        from jaxcp.plots.canvas import Canvas
        from jaxcp.plots.explanation import plot_explanation

        return plot_explanation(self, Canvas(ax, title), units)

    def _contents(self) -> dict[str, Any]:
        return {
            "best": self.best,
            "table": self.table,
            "sensitivity": self.sensitivity().melt(value_name="probability", ignore_index=False),
            "prior": {"effect_size": self.prior.effect_size, "odds": self.prior.odds},
            "model": shared_terms(self._prepared),
        }

    def _probabilities_at(self, size: float) -> pd.Series:
        if size == self.prior.effect_size:
            self._weighed[size] = log_evidences(self._rivals)
        elif size not in self._weighed:
            self._weighed[size] = self._weigh_again(size)
        return shape_probabilities(self._weighed[size], self._rivals)

    @cached_property
    def _show(self) -> Any:
        return show_on(self._prepared.sample.axis)

    def _phrase(self, shape: str) -> str:
        labels = self._prepared.sample.axis.labels_before(self._rivals[shape].splits)
        if len(labels) < 2:
            return " ".join([_PHRASES[shape], *(when(self._prepared, label) for label in labels)])
        dates = [self._show(last_before(self._prepared, label)) for label in labels]
        return f"{_PHRASES[shape]} after {listed(dates)}"

    def _finding(self) -> list[Section]:
        ranked, name = self.probabilities.sort_values(ascending=False), subject(self._prepared)
        leading = ranked[:2].items()
        first, second = (f"{self._phrase(a)} (probability {_chance(p)})" for a, p in leading)
        if ranked.iloc[0] >= VERDICT * ranked.iloc[:2].sum():
            text = f"{name} {'are' if self._several else 'is'} best explained as {first}."
        else:
            text = f"No one shape stands out for {name}: first comes {first}, then {second}."
        leaders = self.sensitivity().idxmax().items()
        cases = [f"{size:.2g} favours {best!r}" for size, best in leaders if best != self.best]
        if cases:
            return [f"{text} The prior matters: an effect size of {listed(cases)}."]
        return [f"{text} It also leads at a third of the prior's effect size, and at three times."]

    def _caveats(self) -> list[Section]:
        if self._short_evidence is None:
            return []
        both = shape_probabilities(self._short_evidence, self._rivals), self.probabilities
        alone, weighed = (f"{a.idxmax()!r} (probability {_chance(a.max())})" for a in both)
        return short_memory_says([(alone, weighed)] * (both[0].idxmax() != self.best))

    def _tables(self) -> list[pd.DataFrame]:
        table, wide = self.table, self.sensitivity().map(_chance)
        columns = {
            "probability": table["probability"].map(_chance),
            f"at size {wide.columns[0]:.2g}": wide.iloc[:, 0],
            f"at size {wide.columns[-1]:.2g}": wide.iloc[:, -1],
            "ln evidence": table["log_evidence"].map("{:.1f}".format),
            "p-value": table["pvalue"],
            "against": table["rival"],
            "after": [", ".join(map(self._show, labels)) for labels in table["locations"]],
        }
        return [pd.DataFrame(columns).rename_axis(None)]

    def _sections(self) -> list[Section]:
        return [*self._finding(), *self._caveats(), *self._tables(), self._facts()]

    def _title(self) -> str:
        return f"What shape {'have' if self._several else 'has'} {subject(self._prepared)}?"

    @property
    def _several(self) -> bool:
        return self._prepared.y.ndim > 1

    def _facts(self) -> dict[str, str]:
        errors = "independent" if self._prepared.model.errors == "iid" else "AR(1) in the evidence"
        if self._prepared.model.errors == "auto" and self.prior.ar is None:
            errors = WEIGHED
        return {
            "all shapes have": shared_terms(self._prepared),
            "errors": errors,
            "prior": repr(self.prior),
        }


def log_evidences(shapes: Mapping[str, Any]) -> dict[str, float]:
    """That of each shape that has been weighed."""
    return {name: one.log_evidence for name, one in shapes.items()}


def shape_probabilities(
    log_evidence: Mapping[str, float], rivals: Mapping[str, Rival]
) -> pd.Series:
    """The probability of each of the `rivals`, were this their evidence."""
    logs = np.array([log_evidence[name] + math.log(one.weight) for name, one in rivals.items()])
    shapes = pd.Index(list(log_evidence), name="shape")
    return pd.Series(np.exp(logs - np.logaddexp.reduce(logs)), shapes, name="probability")


def _chance(p: float) -> str:
    return "> 0.99" if p > 0.99 else "< 0.01" if p < 0.01 else f"{p:.2f}"
