"""What only numbers can show about a regime: before it is sampled, and after."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from jaxcp.bayes.custom.regime import INDEPENDENT, NEVER, SOME, Regime
from jaxcp.bayes.custom.sampler import Round
from jaxcp.data.sample import Sample
from jaxcp.kernels.numerics.scores import midranks
from jaxcp.results.assumptions import SURE
from jaxcp.results.base import show, show_on
from jaxcp.warnings import SamplingWarning, warn

# Judgements: standard errors of a tenth of the Bayes factor, and 3% of the location's probability.
_TRUSTED = np.array([0.1, 0.03])
# A regime is refused for a fault that shows under this share of the prior's draws, in any shuffle.
# A rarer one may come of a draw that has underflowed.
_OFTEN, _SHUFFLES = 0.1, 3


def check_regime(regime: Regime, sample: Sample, z: np.ndarray, rng: np.random.Generator) -> None:
    """Refuse a regime whose rows depend on each other, or that cannot give one of them."""
    terms, rows = regime.evaluate_some(z[:SOME])["terms"], regime.order[regime.seen]
    infinite, never = np.isposinf(terms).mean(axis=0) > _OFTEN, (terms <= NEVER).all(axis=0)
    for more in np.split(z[SOME:], len(z) // SOME - 1) if never.any() else ():
        never &= (regime.evaluate_some(more)["terms"] <= NEVER).all(axis=0)
    faults = {"an infinite likelihood": infinite, "a likelihood of zero, or none": never}
    for fault, bad in faults.items():
        if bad.any():
            row = np.flatnonzero(sample.observed)[bad.argmax()]
            label = show_on(sample.axis)(sample.axis.labels_before([row + 1])[0])
            raise ValueError(
                f"regime gives the value {show(sample.values[row])} at {label} {fault}; check "
                "that its distribution and priors suit y"
            )
    # Shuffling some rows keeps the mean and spread of y, on which a prior may draw.
    for _ in range(_SHUFFLES):
        moved, y = rng.random(len(rows)) < 0.5, regime.y.copy()
        y[rows[moved]] = y[rng.permutation(rows[moved])]
        again = replace(regime, y=y).evaluate_some(z[:SOME])["terms"]
        if np.mean(~np.isclose(again, terms, rtol=1e-6)[:, ~moved].all(axis=1)) > _OFTEN:
            raise ValueError(
                f"{INDEPENDENT}, but in regime one row's likelihood depends on other values of y; "
                "for autocorrelated errors use posterior"
            )


def check_shared(regime: Regime, z: np.ndarray) -> None:
    """Refuse a shared site whose prior depends on one that is not."""
    mixed = np.where(regime.is_shared, z[:SOME], z[SOME : 2 * SOME])
    priors = [regime.evaluate_some(a)["priors"] for a in (z[:SOME], mixed) if regime.shared]
    for name in regime.shared:
        if not np.allclose(priors[0][name], priors[1][name], equal_nan=True):
            raise ValueError(
                f"shared has {name!r}, whose prior depends on a site that is not shared"
            )


def check_errors(sampled: Round) -> None:
    """Warn if the Monte Carlo error is too large to trust."""
    if not np.all(sampled.errors <= _TRUSTED):
        factor, location = sampled.errors
        warn(
            f"the Monte Carlo error is too large to trust: {factor:.2g} or more in the log Bayes "
            f"factor, and {location:.2g} in the location's probabilities; raise max_samples, or "
            "give the regime fewer parameters or tighter priors",
            SamplingWarning,
        )


def check_independence(sampled: Round, splits: np.ndarray) -> None:
    """Warn if the ranks of the residuals about the packed `splits` are autocorrelated."""
    regime = sampled.problem.regime
    fits = regime.evaluate_some(sampled.mixture.centres)
    e = fits["observed"][0].reshape(len(regime.seen), -1)[:, 0].astype(float)
    for start, stop in pairwise([0, *splits, len(e)]):
        mean = fits["mean"][fits["terms"][:, start:stop].sum(axis=1).argmax(), regime.seen]
        part = e[start:stop] - np.nan_to_num(mean[start:stop], posinf=0, neginf=0)
        e[start:stop] = (midranks(part, np.ones(len(part), bool), 0.0) - 0.5) / len(part) - 0.5
    if (correlation := e[1:] @ e[:-1] / (e @ e or 1.0)) > SURE / np.sqrt(len(e)):
        warn(
            "the regime takes the rows as independent, but their residuals have an "
            f"autocorrelation of {correlation:.2f}, which overstates the evidence for a change; "
            "allow more changes or a trend, or use posterior, which has autocorrelated errors"
        )
