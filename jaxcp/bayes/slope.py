"""The posterior of a steady trend in a series with no change, under the model's noise."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxcp.bayes.exact.regression import RegressionEvidence
from jaxcp.bayes.prior import Prior
from jaxcp.data.effects import responses, slope_contrast
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import residuals_about

# Below this t for independent errors, no dependence that is likely could make a slope clear.
_FAINT = 1.5
_STRONG = math.log(20)  # the customary Bayes factor of strong evidence
_LEVELS = np.linspace(0, 1, 2001)


@dataclass(frozen=True)
class SteadyTrend:
    """The mean slope of the model's trend, or if it has none of a line that is added to it.

    Slopes are per unit of x, with one for each response. All is computed when first asked for.
    """

    prepared: PreparedSeries
    prior: Prior = field(default_factory=Prior)

    @cached_property
    def estimates(self) -> np.ndarray:
        """By least squares."""
        return np.atleast_1d(self._line @ self._residuals / len(self._line)) @ self._to_slope

    @cached_property
    def draws(self) -> np.ndarray:
        """Evenly spaced quantiles of the posterior under a flat prior: (quantiles, responses)."""
        return self._evidence.quantiles(self._line, self._to_slope, _LEVELS)

    @cached_property
    def log_bayes_factor(self) -> float:
        """Against no slope. The line's root mean square has the prior of a change."""
        line, evidence = self._line[None, :, None], self._evidence
        sloped = evidence.log_evidence(line, [self.prior.effect_size])
        return float(sloped[0] - evidence.log_evidence(line[..., :0], [])[0])

    @property
    def is_clear(self) -> bool:
        """Whether the 95% interval leaves out 0; for several responses, by strong evidence."""
        e = self._residuals
        if np.all(np.abs(self._line @ e) < _FAINT * np.linalg.norm(e, axis=0)):
            return False
        if e.ndim > 1:
            return self.log_bayes_factor > _STRONG
        return bool(np.prod(np.sign(np.quantile(self.draws, [0.025, 0.975]))) > 0)

    @property
    def is_steady(self) -> bool:
        """Whether one series has a straight line that fits it at least as well as any step."""
        model, e, n = self.prepared.model, self._residuals, len(self._line)
        if model.trend:
            return model.trend == 1 and not model.known_changes
        k = np.arange(1, n)
        by_step = np.cumsum(e - e.mean())[:-1] ** 2 * n / (k * (n - k))
        return bool((self._line @ e) ** 2 / n >= by_step.max())

    @cached_property
    def _parts(self) -> tuple[PreparedSeries, np.ndarray]:
        """The model with its mean slope held at 0, and a column whose coefficient is that slope."""
        prepared, design = self.prepared, self.prepared.design
        line, kept = prepared.sample.axis.position, np.arange(len(design.terms))
        columns = design.columns
        if prepared.model.trend:
            contrast = slope_contrast(prepared, slice(None))
            line, kept = columns[:, 1] / contrast[1], np.delete(kept, 1)
            columns = (columns - np.outer(line, contrast))[:, kept]
        terms = tuple(design.terms[j] for j in kept)
        flat = replace(design, columns=columns, terms=terms, changing=(0,), continuous=False)
        return replace(prepared, design=flat), residuals_about(flat, line - line.mean(), ())

    @cached_property
    def _line(self) -> np.ndarray:
        """That column less its fit on the others: observed, weighted rows with mean square 1."""
        return self._parts[1][self.prepared.design.observed] / self._spread

    @property
    def _spread(self) -> float:
        return math.sqrt(np.nanmean(self._parts[1] ** 2)) or 1.0

    @property
    def _to_slope(self) -> np.ndarray:
        return responses(self.prepared) / self._spread

    @cached_property
    def _residuals(self) -> np.ndarray:
        design = self._parts[0].design
        return residuals_about(design, self.prepared.y, ())[design.observed]

    @cached_property
    def _evidence(self) -> RegressionEvidence:
        return RegressionEvidence(self._parts[0], self.prior)


def steady_trend(prepared: PreparedSeries) -> SteadyTrend | None:
    """That of a series, unless it is of states or has limits, which least squares would fit."""
    return (
        None
        if prepared.sample.states or prepared.sample.censored is not None
        else SteadyTrend(prepared)
    )
