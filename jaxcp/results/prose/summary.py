"""A comparison in plain sentences."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcp.data.model import Model
from jaxcp.results.diagnostics import lag_one
from jaxcp.results.influence import ALPHA
from jaxcp.results.posterior import VERDICT, Posterior
from jaxcp.results.prose.wording import TEST_NAMES, printed_name
from jaxcp.results.test import TestResult

# Judgements of what is worth a sentence: a second mode with this probability, past a valley this
# far below the peak, once the probabilities are smoothed over about a twentieth of the series.
_SECOND_MODE, _VALLEY = 0.1, 0.05
_MOSTLY = 0.5  # the overlap from which two sets have more in common than not


def summarise(both: Any, in_full: bool) -> list[str]:
    """For a `Comparison`: a paragraph for each side, one on how they compare, and any caveats.

    `in_full`, it draws on the tests that are not printed, and on the Bayes factor's p-value.
    """
    lead, belief, drifts = both._lead, both.posterior, both._drift is not None
    overlap = None if both.split is None else both.overlap()
    rejects, favours = lead.pvalue <= ALPHA, belief.prob_change >= VERDICT
    paragraphs = [_test_says(lead), _posterior_says(belief)]
    apart = overlap is not None and belief.location not in [None, *lead.confidence_set()]
    if rejects != favours:
        paragraphs.append("They disagree on whether there is a change.")
    elif not rejects:
        paragraphs.append("Neither establishes a change, which does not show that there is none.")
    elif drifts:
        paragraphs.append("Both weigh a change against none, and neither allows for that drift.")
    elif apart:
        paragraphs.append("Both find a change, but they disagree on where it is.")
    elif (overlap or 0) < _MOSTLY:
        wider = len(lead.confidence_set()) > len(belief.credible_set())
        paragraphs.append(
            f"Both find a change, but their 95% sets overlap by only {overlap:.0%}; the "
            f"{'test' if wider else 'posterior'} is less sure of where it is."
        )
    else:
        paragraphs.append(f"They agree, and their 95% sets overlap by {overlap:.0%}.")
    if rejects != favours or (rejects and apart and not drifts):
        paragraphs[-1] += " " + " ".join(_bearing(both, in_full))
    if (rejects or favours) and not drifts and len(belief.n_changes_probs) == 2:
        paragraphs += _second_mode(belief)
    return [*paragraphs, *_other_tests(both.tests if in_full else both._printed)]


def drift_says(
    log_factor: float | None, model: Model, several: bool, what: str = "the series"
) -> str | None:
    """A warning, if a trend of one more degree explains the series as well as the change."""
    if log_factor is None or log_factor < -(clear := math.log(VERDICT / (1 - VERDICT))):
        return None
    rival = "A curved trend" if model.trend else "A plain trend"
    change, verb = ("a bend", "bent") if model.continuous else ("an abrupt change", "jumped")
    how = "better than" if log_factor > clear else "about as well as"
    also = " and changes='level'" * (several and model.changes is None)
    factor = f"{math.exp(log_factor):.2g}" if log_factor < math.log(100) else "over 100"
    return (
        f"{rival} explains {what} {how} {change} (Bayes factor {factor}), so it may "
        f"have drifted and not {verb}. See explain, or give the Model "
        f"trend={model.trend + 1}{also}."
    )


def _test_says(test: TestResult) -> str:
    least = test.n_resamples and test.pvalue * (test.n_resamples + 1) < 1.5
    p = f"p = {test.pvalue:.2g}" + (", the least that its replicates can give" if least else "")
    if not test._rejects:
        return (
            f"The {TEST_NAMES[test.method]} test finds no significant change: series with no "
            f"change give a statistic this large about {test.pvalue:.0%} of the time ({p})."
        )
    return (
        f"The {TEST_NAMES[test.method]} test finds a change: series with no change seldom give a "
        f"statistic this large ({p})."
    )


def _posterior_says(belief: Posterior) -> str:
    probability = belief.prob_change
    text = "above 0.999" if probability > 0.999 else f"{probability:.3g}"
    verdict = "favours a change" if probability >= VERDICT else "is undecided"
    verdict = "favours no change" if probability <= 1 - VERDICT else verdict
    return (
        f"The posterior {verdict}: from prior odds of {belief.prior.odds:g} to 1, the probability "
        f"of a change is {text}."
    )


def _bearing(both: Any, in_full: bool) -> Iterator[str]:
    test, belief, bound = both._lead, both.posterior, both.pvalue_bound
    if belief._solve_again is None:
        yield "The two have different models, and the regime's priors bear on the probability."
    else:
        size = belief.prior.effect_size
        wide = belief.sensitivity([max(size / 4, 1e-3), size, min(size * 4, 1e3)])["prob_change"]
        crosses = wide.min() < VERDICT <= wide.max()
        yield (
            f"The prior {'matters' if crosses else 'does not decide it'}: with an effect size a "
            f"quarter or four times as large, the probability is {wide.iloc[0]:.2f} or "
            f"{wide.iloc[-1]:.2f}."
        )
    if in_full and (pvalue := both.bayes_factor_pvalue) is not None:
        yield f"Used as a test statistic, the Bayes factor has p = {pvalue:.2g}."
    if bound < 1:
        yield f"The test's p-value alone can support a Bayes factor of at most {1 / bound:.3g}."
    n, (rho, significant) = belief.problem.sample.count, lag_one(test._regimes.residuals)
    if significant:
        yield (
            f"The residuals' lag-1 autocorrelation is {rho:.2f}, so the {n} observations are "
            f"worth about {max(n * (1 - rho) / (1 + rho), 1):.0f} independent ones, and "
            "persistence can mimic a change."
        )
    else:
        yield f"The residuals show no clear autocorrelation ({rho:.2f} at lag 1)."
    if n < 50:
        yield f"With a sample size of only {n}, the data do little to outweigh the prior."
    else:
        yield f"The sample size is {n}; the larger it is, the less a given p-value weighs."


def _second_mode(belief: Posterior) -> Iterator[str]:
    """The most probable stretch that a near-empty one parts from the main mode."""
    probs = belief.location_probs.to_numpy()
    width = max(1, len(probs) // 40)
    smooth = np.convolve(probs, np.ones(2 * width + 1))[width:-width]
    stretch = np.cumsum(smooth < _VALLEY * smooth.max())
    mass = np.bincount(stretch, probs)
    mass[stretch[probs.argmax()]] = 0
    if mass.max() >= _SECOND_MODE:
        label = belief.location_probs.index[np.where(stretch == mass.argmax(), probs, 0).argmax()]
        yield (
            f"The location posterior has a second mode, with probability {mass.max():.2f}, near "
            f"{belief._show(label)}. There may be more than one change; see segment."
        )


def _other_tests(tests: dict[str, TestResult]) -> Iterator[str]:
    (_, lead), *others = tests.items()
    rejects = lead.pvalue <= ALPHA
    for label, test in others:
        name = printed_name(label)
        if (test.pvalue <= ALPHA) != rejects:
            yield (
                f"The {name} test reaches the other verdict (p = {test.pvalue:.2g}). Choose one "
                "test in advance: the smallest of several p-values is not a valid one."
            )
        elif rejects and test.location not in lead.confidence_set():
            shortest = test.fit["n"].min()
            few = f", on a regime of only {shortest} observations" if shortest < 10 else ""
            yield f"The {name} test peaks elsewhere, after {test._show(test.location)}{few}."
