"""Marginal likelihoods from full covariance matrices, one split at a time."""

import math

import numpy as np
from scipy import stats
from scipy.special import logsumexp

WIDTHS = np.array([1.0, 5.0, 25.0])
SHARES = np.array([0.8, 0.16, 0.04])


def phi_grid(model, values):
    """The documented grid of AR(1) coefficients, with prior probabilities."""
    if model.errors == "iid":
        return np.zeros(1), np.ones(1)
    size = max(32, math.ceil(math.pi * math.sqrt(values) / 1.5))
    angle = (np.arange(size) + 0.5) * np.pi / size - np.pi / 2
    return np.sin(angle), np.cos(angle) / np.cos(angle).sum()


def correlations(phi, times):
    return phi ** np.abs(times[:, None] - times)


def flat_marginal(y, columns, covariance):
    """The marginal likelihood under flat priors on the coefficients and the log scale."""
    (n, d), p = y.shape, columns.shape[1]
    precision = np.linalg.inv(covariance)
    gram = columns.T @ precision @ columns
    left = y - columns @ np.linalg.solve(gram, columns.T @ precision @ y)
    spread = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
    return -d / 2 * spread - (n - p) / 2 * np.linalg.slogdet(left.mT @ precision @ left)[1]


def mean_change_marginals(prepared, phi, effect_size=1.0):
    """At one φ: the log marginal likelihood of no change, and of each admissible split."""
    design = prepared.design
    times = np.flatnonzero(design.observed)
    columns, y = design.columns[times], prepared.y[times].reshape(len(times), -1)
    changing = columns[:, list(design.changing)]
    joined = np.array([design.continuous and design.terms[j] == "trend" for j in design.changing])
    centred = changing - joined * np.average(changing, axis=0, weights=design.root[times] ** 2)
    centred = centred * design.root[times, None]
    prior = np.linalg.inv(centred.T @ centred / len(y)) / (changing.shape[1] * y.shape[1])
    root = design.root[times]
    noise = correlations(phi, times) / np.outer(root, root)
    marginals = []
    for split in np.flatnonzero(design.admissible) + 1:
        knot = joined * design.columns[split - 1, list(design.changing)]
        added = (times >= split)[:, None] * (changing - knot)
        signal = added @ prior @ added.T * effect_size**2
        each = [flat_marginal(y, columns, noise + width**2 * signal) for width in WIDTHS]
        marginals.append(logsumexp(each, b=SHARES))
    return flat_marginal(y, columns, noise), np.array(marginals)


def mean_change_factors(prepared, effect_size=1.0):
    """The log Bayes factor of each admissible split."""
    nodes, weights = phi_grid(prepared.model, prepared.y.size)
    nulls, changes = zip(
        *(mean_change_marginals(prepared, phi, effect_size) for phi in nodes), strict=True
    )
    return logsumexp(changes, b=weights[:, None], axis=0) - logsumexp(nulls, b=weights)


def standard_residuals(prepared):
    """Times, unit-variance residuals and orthonormal changing columns of the observed rows."""
    design = prepared.design
    times = np.flatnonzero(design.observed)
    columns, y = design.columns[times], prepared.y[times]
    residuals = y - columns @ np.linalg.lstsq(columns, y)[0]
    effects = np.linalg.qr(columns[:, list(design.changing)])[0] * np.sqrt(len(y))
    return times, residuals / np.sqrt(np.mean(residuals**2)), effects


def regime_shapes(times, effects, phi):
    """A regime's covariance over σ², for each width of the prior."""
    signal = effects @ effects.T / (2 * max(effects.shape[1], 1))
    return [correlations(phi, times) + width**2 * signal for width in WIDTHS]


def own_variance_marginal(times, y, effects, phi):
    """A normal-inverse-gamma regime is a multivariate t."""
    each = [
        stats.multivariate_t(np.zeros(len(y)), shape / width**2, df=4).logpdf(y)
        for shape, width in zip(regime_shapes(times, effects, phi), WIDTHS, strict=True)
    ]
    return logsumexp(each, b=SHARES)


def variance_change_factors(prepared, effect_size):
    """The log Bayes factor of each admissible split, by a fine sum over the log variance ratio."""
    design = prepared.design
    times = np.flatnonzero(design.observed)
    columns, y = (design.weighted(a)[times] for a in (design.columns, prepared.y[:, None]))
    effects = np.linalg.qr(columns[:, list(design.changing)])[0] * np.sqrt(len(y))
    nodes, weights = phi_grid(prepared.model, len(prepared.y))
    null = logsumexp(
        [flat_marginal(y, columns, correlations(phi, times)) for phi in nodes], b=weights
    )
    factors = []
    for split in np.flatnonzero(design.admissible) + 1:
        late, terms = times >= split, []
        added = late[:, None] * effects
        for width, share in zip(WIDTHS * effect_size, SHARES, strict=True):
            ratios = np.linspace(-1, 1, 49) * min(12, 8.5 * width)
            prior = stats.norm.pdf(ratios, scale=np.sqrt(2) * width) * (ratios[1] - ratios[0])
            signal = added @ added.T * width**2 / max(effects.shape[1], 1)
            spread = np.exp(np.outer(ratios, np.where(late, 1, -1)) / 4)
            for phi, weight in zip(nodes, weights, strict=True):
                noise = correlations(phi, times) * (late[:, None] == late)
                each = flat_marginal(
                    y, columns, noise * spread[:, None] * spread[..., None] + signal
                )
                terms.append(logsumexp(each, b=share * weight * prior))
        factors.append(logsumexp(terms) - null)
    return np.array(factors)
