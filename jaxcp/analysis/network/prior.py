"""The prior of breaks, whose rate, bias and shape each chain learns from the whole network.

Sizes are in units of the year-to-year variability of annual means. A change of level is the bias
plus the spread times a draw from one of four normal laws, so that steps need not be normal.
"""

from typing import NamedTuple

import numpy as np

from jaxcp.kernels.numerics import AnyArray

# The laws: the standard normal, a wide one, and two lobes for steps that are seldom small. Their
# shares are Dirichlet, with the weight of a few breaks.
_CENTRES, _WIDTHS = np.array([0.0, 0.0, -1.0, 1.0]), np.array([1.0, 3.0, 0.35, 0.35])
_SHARES = np.array([4.0, 0.3, 0.5, 0.5])
# Judgements, each worth a few breaks at most. A station has one in twenty years (a gamma law). Its
# spread is lognormal about 1, its bias normal about 0, and the season changes by a tenth of that.
_BREAKS, _YEARS = 0.5, 10.0
_LOG_SPREAD_SD, _BIAS_SD, _SEASONAL_VARIANCE = 0.5, 0.5, 0.01
_SPREADS = np.geomspace(0.1, 100, 400)


class BreakPrior(NamedTuple):
    """By chain: breaks a year, each law's share, mean and variance, and a harmonic's variance."""

    rate: AnyArray
    shares: AnyArray
    means: AnyArray
    variances: AnyArray
    seasonal: AnyArray


def first_prior(chains: int, seasonal: bool) -> BreakPrior:
    """The centre of the hyperprior. Unless `seasonal`, no break changes the season."""
    laws = _SHARES / _SHARES.sum(), _CENTRES, _WIDTHS**2
    shares, means, variances = (np.tile(a[:, None], chains) for a in laws)
    season = np.full(chains, _SEASONAL_VARIANCE * seasonal)
    return BreakPrior(np.full(chains, _BREAKS / _YEARS), shares, means, variances, season)


def redraw_prior(
    old: BreakPrior,
    chain: np.ndarray,
    sizes: np.ndarray,
    unforeseen: np.ndarray,
    years: float,
    rng: np.random.Generator,
) -> tuple[BreakPrior, np.ndarray]:
    """A Gibbs step for the prior, and for the law that each break is from.

    A break has its `chain`, its `sizes` (harmonics, then level), and is `unforeseen` unless it was
    documented. The stations were watched for so many `years` in all.
    """
    count, level = len(old.rate), sizes[:, -1]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(chain, values, count)

    shares, means, variances = (a[:, chain] for a in (old.shares, old.means, old.variances))
    logs = np.log(shares + 1e-300) - (np.log(variances) + (level - means) ** 2 / variances) / 2
    law = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
    members = np.array([total(law == k) for k in range(len(_SHARES))])
    shares, breaks = rng.gamma(members + _SHARES[:, None]), members.sum(axis=0)

    scaled, centre = (level - old.means[0, chain]) / _WIDTHS[law], (_CENTRES / _WIDTHS)[law]
    grid = _SPREADS[:, None]
    logs = total(scaled * centre) / grid - total(scaled**2) / grid**2 / 2 - breaks * np.log(grid)
    logs -= (np.log(grid) / _LOG_SPREAD_SD) ** 2 / 2
    spread = _SPREADS[(logs + rng.gumbel(size=logs.shape)).argmax(axis=0)]

    weight = (spread[chain] * _WIDTHS[law]) ** -2.0
    precision = total(weight) + _BIAS_SD**-2
    bias = total(weight * (level - spread[chain] * _CENTRES[law])) / precision
    bias = rng.normal(bias, precision**-0.5)

    squares = total((sizes[:, :-1] ** 2).sum(axis=1)) + _SEASONAL_VARIANCE
    seasonal = squares / rng.chisquare(breaks * (sizes.shape[1] - 1) + 1)
    new = BreakPrior(
        rate=rng.gamma(total(unforeseen) + _BREAKS) / (years + _YEARS),
        shares=shares / shares.sum(axis=0),
        means=bias + spread * _CENTRES[:, None],
        variances=(spread * _WIDTHS[:, None]) ** 2,
        seasonal=seasonal * (old.seasonal > 0),
    )
    return new, law
