"""The result of `jaxcp.posterior`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.components import Components
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import RegimeFit
from jaxcp.deferred import DeferredField
from jaxcp.glossary import documented
from jaxcp.results.base import Section, changes_table, show, show_probability, show_runs
from jaxcp.results.effects import tails
from jaxcp.results.fitted import SizedResult
from jaxcp.results.prose.finding import describe_all
from jaxcp.results.prose.memory import WEIGHED
from jaxcp.results.prose.trend import slopes_say, steady_says
from jaxcp.results.prose.wording import components_say, subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EFFECT_SIZES = (0.25, 0.5, 1, 2, 4)
# Odds of 3 to 1 either way count as a verdict: the customary threshold of positive evidence.
VERDICT = 0.75
METHOD_NAMES = {
    "exact": "exact",
    "nuts": "NUTS",
    "gibbs": "Gibbs",
    "importance": "importance sampling",
}
_DIAGNOSTICS = {
    "nuts": "R-hat {r_hat:.3f}, ESS {ess:.0f}, {divergences} divergences",
    "importance": "± {log_bayes_factor_se:.2g} in the log Bayes factor, from {samples:,} draws",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(SizedResult):
    """What the data and the prior say about changes.

    With ``max_changes=1``, `location` is the most probable place if there is a change. With
    more, `locations` is the best partition, which is empty when no change is the more probable.

    Attributes
    ----------
    prob_change : float
        The probability of at least one change.
    prob_change_se : float
        Its Monte Carlo standard error; 0 when exact.
    log_bayes_factor : float
        The natural logarithm of the Bayes factor of a change against none.
    location_probs : Series
        The probability of a change just after each label, given at least one change. It sums to
        1 for one change, and to their expected number for several, less any Monte Carlo error
        that would put one of them over 1.
    n_changes_probs : Series
        The probability of 0, 1, ... changes.
    method : {"exact", "nuts", "gibbs", "importance"}
        "gibbs" samples several changes in regimes that join or share terms. The last is that of
        `custom_posterior`, of non-detects, and of "gev", "gumbel", "gamma", "lognormal" and
        "binomial".
    family : str
        "custom" for a model of your own.
    errors : str
        The dependence between observations that was modelled, such as "AR(1)".
    noise : Series
        The probability of "short", "slow" and "long" memory, with or without a change. Unless
        `errors` says that they were weighed, the first is 1 by assumption.
    prior : Prior
    diagnostics : dict or None
        For NUTS, the largest "r_hat", the smallest "ess" and the number of "divergences". For
        importance sampling, "log_bayes_factor_se", "samples", and the effective number of those
        ("ess") or for a custom model "location_se" (in total variation).
    problem : PreparedSeries
        The data and design. For a multivariate y, its values are the component scores.
    grid_splits : tuple of int
        `splits` on the grid of x, which also counts absent dates.
    components : Components or None
        Loadings and explained variance, for a multivariate y.
    states : tuple
        For family "markov", the state that each code in `problem` stands for.
    """

    prob_change: float
    prob_change_se: float
    log_bayes_factor: float
    location_probs: pd.Series
    n_changes_probs: pd.Series
    method: str
    family: str
    errors: str
    noise: pd.Series
    prior: Any
    diagnostics: dict[str, float] | None
    problem: PreparedSeries
    grid_splits: tuple[int, ...]
    components: Components | None
    states: tuple[Any, ...]
    _places: np.ndarray  # for each of `splits`, its probability at each split of the grid
    _model: dict[str, str]  # as printed
    _steady: Any
    _family: Any  # the object that `family` names
    # `prob_change` with errors="ar"; None where that cannot give another verdict.
    _short_probability: DeferredField = DeferredField()
    _regimes: DeferredField = DeferredField()
    _sizes: DeferredField = DeferredField()
    _curves: DeferredField = DeferredField()
    _solve_again: Callable[[float], float] | None  # the log Bayes factor at another effect size
    _to_arviz: Callable[[bool], Any]

    @property
    def change_probs(self) -> pd.Series:
        """The probability of a change just after each label, allowing that there may be none."""
        return (self.location_probs * self.prob_change).rename("probability of a change")

    @property
    def changes(self) -> pd.DataFrame:
        """Each change's `split` and `location`, and the `first` and `last` of its 95% interval.

        The intervals have equal tails, and are given that there are just this many changes.
        """
        held = np.cumsum(self._places, axis=1)
        ends = [(held < tail * held[:, -1:]).sum(axis=1) + 1 for tail in (0.025, 0.975)]
        return changes_table(self.problem.sample.axis, self.grid_splits, np.stack(ends, axis=1))

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """The posterior mean of the series' mean, over every count and place of changes.

        For states it is that of each state's number, given the state before.
        """
        return self._curve_summary(0.5)[0]

    @documented
    def band(self, level: float = 0.95) -> pd.DataFrame:
        """The `lower` and `upper` ends of a credible interval for the mean at each label."""
        return pd.concat(self._curve_summary(level)[1:], axis=1, keys=["lower", "upper"])

    def _curve_summary(self, level: float) -> list[Any]:
        sample = self.problem.sample
        summary = self._curves.summary(np.arange(len(sample.axis)), level)
        return [sample.labelled(a.reshape(sample.values.shape)) for a in summary]

    @property
    def regimes(self) -> RegimeFit | None:
        """The fit at `splits` that best suits the family; None for states, which have no mean.

        That is least squares for normal errors. For counts, `level` is the mean count and the
        other terms are those of its logarithm. A family that is solved by importance sampling
        has the posterior median of each parameter. For a model of your own, the table has each
        parameter's posterior median, and the `_lower` and `_upper` ends of its 95% interval.
        """
        return None if self.states else self._regimes

    @documented
    def credible_set(self, level: float = 0.95) -> pd.Index:
        """The fewest labels that hold `level` of `location_probs`, in order.

        This pools several changes; `changes` has an interval for each.
        """
        level = checks.probability("level", level)
        probs = self.location_probs.to_numpy()
        ranked = np.argsort(-probs, kind="stable")
        held = np.cumsum(probs[ranked])
        needed = np.searchsorted(held, level * held[-1]) + 1
        return self.location_probs.index[np.sort(ranked[:needed])]

    @documented
    def credible_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The labels that leave at most (1 - level) / 2 of `location_probs` on either side."""
        return equal_tails(self.location_probs, level)

    @documented
    def sensitivity(self, effect_sizes: Iterable[float] = _EFFECT_SIZES) -> pd.DataFrame:
        """The Bayes factor and `prob_change` under each prior effect size.

        Each row solves for the posterior again, which for NUTS is a new run.
        """
        if self._solve_again is None:
            raise ValueError(
                "a custom posterior has no effect size to vary; change the priors in regime"
            )
        rows = []
        for size in effect_sizes:
            same = size == self.prior.effect_size
            log_factor = self.log_bayes_factor if same else self._solve_again(size)
            log_odds = log_factor + math.log(self.prior.odds)
            rows.append((float(size), log_factor, from_log_odds(log_odds)))
        return pd.DataFrame(rows, columns=["effect_size", "log_bayes_factor", "prob_change"])

    def to_arviz(self, *, pointwise: bool = True) -> Any:
        """Draws for arviz: an `InferenceData` under arviz 0.x, and a `DataTree` under 1.x.

        An exact posterior gives independent draws, and NUTS adds its sampler statistics.

        Parameters
        ----------
        pointwise : bool
            Whether to add the posterior predictive draws and the pointwise log-likelihood,
            which each hold a value per draw and observation.
        """
        return self._to_arviz(checks.flag("pointwise", pointwise))

    @documented
    def plot(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the series with `fitted` and its band, and the location posterior.

        One Axes as `ax` takes the series. A sequence takes those two panels, then the number of
        changes, and for one change in states the two transition tables. With ``max_changes=1`` the
        number of changes may be left out.
        """
        from jaxcp.plots.bayesian import plot_posterior
        from jaxcp.plots.canvas import Canvas

        return plot_posterior(self, Canvas(ax, title), units)

    @documented
    def plot_sensitivity(
        self, effect_sizes: Iterable[float] = _EFFECT_SIZES, *, ax: Any = None
    ) -> "Figure":
        """Draw `sensitivity`: the Bayes factor on one Axes, and `prob_change` on a second."""
        from jaxcp.plots.bayesian import plot_sensitivity

        return plot_sensitivity(self, self.sensitivity(effect_sizes), ax)

    @documented
    def plot_predictive(
        self, ax: Any = None, *, title: str | None = None, units: str | None = None
    ) -> "Figure":
        """Draw the data beside series from the posterior; see `jaxcp.plot_predictive`."""
        from jaxcp.plots.predictive import plot_predictive

        return plot_predictive(self, ax=ax, title=title, units=units)

    @property
    def _prepared(self) -> PreparedSeries:  # type: ignore[override]
        return self.problem

    @property
    def _grid_splits(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.grid_splits

    def _finding(self) -> list[Section]:
        name, probability = subject(self.problem), f"{self.prob_change:.2g}"
        if self.prob_change >= VERDICT:
            only = len(self.location_probs) == 1
            told = describe_all(self.problem, self.changes, self._sizes, self.grid_splits, only)
            return [*told, *(slopes_say(self.problem, self.slopes) if self._sizes.sides else [])]
        if trend := steady_says(self._steady):
            text = f"{trend[0]} The probability of a change is {probability}."
        elif self.prob_change <= 1 - VERDICT:
            text = f"No evidence that {name} changed: the probability that it did is {probability}."
        else:
            text = f"Whether {name} changed is undecided: the probability is {probability}."
        return [text, *components_say(self.problem)]

    @property
    def _other_verdict(self) -> tuple[str, str] | None:
        both = self._short_probability, self.prob_change
        if both[0] is None or (both[0] >= VERDICT) == (both[1] >= VERDICT):
            return None
        alone, weighed = ("above 0.99" if p > 0.99 else f"of {p:.2g}" for p in both)
        return f"a probability {alone}", f"a probability {weighed}"

    @property
    def _shown_errors(self) -> str:
        if self.errors != WEIGHED:
            return self.errors
        short, slow, long = (f"{p:.2f}" for p in self.noise)
        return f"short ({short}), slow ({slow}) or long ({long}) memory"

    def _title(self) -> str:
        most = len(self.n_changes_probs) - 1
        changes = "one change" if most == 1 else f"up to {most} changes"
        return f"Posterior for {changes} ({METHOD_NAMES[self.method]})"

    def _facts(self) -> dict[str, str]:
        error = f" ± {self.prob_change_se:.2g}" * (self.prob_change_se > 0 or self.method == "nuts")
        facts = {
            "probability of a change": show_probability(self.prob_change) + error,
            "log Bayes factor": show(self.log_bayes_factor),
        }
        if len(self.n_changes_probs) == 2:
            facts["most probable location"] = f"{self._show(self.location)} (split {self.split})"
            facts["95% credible set"] = self._shown_set()
        else:
            facts["best partition"] = ", ".join(map(self._show, self.locations)) or "no change"
        facts |= self._model
        facts["family"] = self.family
        facts["errors"] = self._shown_errors
        unused = "effect_size=1, " * (self._solve_again is None)
        facts["prior"] = repr(self.prior).replace(unused, "")
        if self.diagnostics is not None:
            facts["sampler"] = _DIAGNOSTICS[self.method].format(**self.diagnostics)
        return facts

    def _tables(self) -> list[pd.DataFrame]:
        return [self.n_changes_probs.round(4).to_frame().T] * (len(self.n_changes_probs) > 2)

    def _shown_set(self) -> str:
        return show_runs(self.credible_set(), self.location_probs.index, self._show)

    def _contents(self) -> dict[str, Any]:
        names = ("method", "family", "errors", "prob_change", "prob_change_se", "log_bayes_factor")
        return (
            {name: getattr(self, name) for name in names}
            | {
                "model": self._model["in words"],
                "noise": self.noise.to_dict(),
                "changes": self.changes,
                "effects": self.effects(),
                "credible_set": self.credible_set(),
                "credible_interval": self.credible_interval(),
                "location_probs": self.location_probs,
                "n_changes_probs": self.n_changes_probs,
                "prior": {"effect_size": self.prior.effect_size, "odds": self.prior.odds},
                "diagnostics": self.diagnostics,
            }
            | self._slopes_and_levels()
        )


def equal_tails(probabilities: pd.Series, level: float) -> tuple[Any, Any]:
    """The labels that leave at most (1 - level) / 2 of the `probabilities` on either side."""
    held = np.cumsum(probabilities.to_numpy())
    low, high = probabilities.index[np.searchsorted(held, held[-1] * np.r_[tails(level)])].tolist()
    return low, high


def from_log_odds(log_odds: Any) -> Any:
    """The probability with these log odds, which may be an array."""
    probability = np.exp(-np.logaddexp(0, -log_odds))
    return probability if np.ndim(log_odds) else float(probability)
