"""The evidence of a regression, whose added terms have the prior of a change.

Shared columns have flat priors. With G the whitened Gram matrix of all columns, R the precisions of
their priors and S the least penalised sum of squares, the marginal likelihood given the noise is

    det(whitener) det(R)^(1/2) det(G + R)^(-1/2) S^(-(n - shared)/2)

For AR(1) errors, G at any φ follows from three products of the rows, for each length of gap. So
that is quick in NumPy, and compiles nothing.
"""

import math
from itertools import product

import numpy as np

from jaxcp.bayes.exact.grid import whole_grid
from jaxcp.bayes.prior import Prior, has_default_noise
from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.packed import pack_rows, pack_series
from jaxcp.noise.evidence import LOG_SHARES, WIDTHS
from jaxcp.noise.regression import whitened_grams
from jaxcp.runtime import pad_design, pad_rows

# For each observation, the least sum of squares: a perfect fit leaves rounding error alone.
_FLOOR = 1e-14
_MOST_CELLS, _USUAL_NOISES = 2**22, 64


class RegressionEvidence:
    """About the no-change model of one series, with the model's noise, or else AR(1) errors."""

    def __init__(self, prepared: PreparedSeries, prior: Prior) -> None:
        design, seen = prepared.design, np.flatnonzero(prepared.design.observed)
        self.basis = np.linalg.qr(design.weighted(design.columns)[seen])[0]
        y, self.gap = design.weighted(prepared.y)[seen], np.diff(seen, prepend=seen[0])
        self.e = y - self.basis @ (self.basis.T @ y)
        self.phi, self.log_weights = whole_grid(len(prepared.y), prepared.model, prior).nodes
        self.packed = None
        if has_default_noise(prepared.model, prior):
            design = pad_design(design)
            self.packed = pack_series(
                pack_rows(design, design.admissible), pad_rows(prepared.y), False
            )

    def log_evidence(self, added: np.ndarray, sizes: list[float]) -> np.ndarray:
        """For each of a stack of (rows, terms) columns, the log marginal likelihood with them.

        Each term's prior has the widths of a change of that size. An infinite size is a flat prior.
        """
        rows = len(self.e) * (self.basis.shape[1] + len(sizes))
        grams = max(len(self.phi), _USUAL_NOISES) * len(WIDTHS) ** len(sizes) * len(sizes) ** 2
        step = max(_MOST_CELLS // max(rows, grams), 1)
        parts = np.split(added, range(step, len(added), step))
        return np.concatenate([self._of(part, sizes) for part in parts])

    def _of(self, added: np.ndarray, sizes: list[float]) -> np.ndarray:
        (n, p), count = self.basis.shape, len(sizes)
        log_det, shared, cross, gram = self._products(added)
        gram = gram - cross.mT @ np.linalg.solve(shared, cross)
        log_det = log_det - np.linalg.slogdet(shared)[1] / 2

        widths = np.array(list(product(*(range(1 if math.isinf(s) else 3) for s in sizes))), int)
        proper = np.isfinite(sizes)
        precision = (np.array(sizes) * WIDTHS[widths]) ** -2.0
        each = LOG_SHARES[widths] + np.log(precision + ~proper) / 2
        log_prior = np.where(proper, each, 0).sum(axis=1)
        ridge = np.pad(precision, ((0, 0), (0, 1)))[..., None] * np.eye(count + 1)
        terms = gram[..., None, :, :] + ridge
        inner = np.linalg.slogdet(terms[..., :count, :count])[1]
        log_squares = np.maximum(np.linalg.slogdet(terms)[1] - inner, math.log(_FLOOR * n))
        freedom = n - p - np.sum(~proper)
        logs = log_det[:, None] + log_prior - (inner + freedom * log_squares) / 2
        constant = math.lgamma(freedom / 2) - freedom / 2 * math.log(math.pi)
        return np.logaddexp.reduce(logs.reshape(len(added), -1), axis=1) + constant

    def _products(self, added: np.ndarray) -> tuple[np.ndarray, ...]:
        """By noise, its log weight times Jacobian, and G's blocks: shared, cross, and the rest."""
        n, p = self.basis.shape
        if self.packed is not None:
            log_weights, gram = whitened_grams(self.packed, added)
            return log_weights, gram[0, :, :p, :p], gram[..., :p, p:], gram[..., p:, p:]
        own = np.concatenate([added, np.broadcast_to(self.e[:, None], (len(added), n, 1))], axis=2)
        log_det, shared = self._gram(self.basis, self.basis)
        cross, gram = self._gram(self.basis, own)[1], self._gram(own, own)[1]
        return log_det + self.log_weights, shared, cross, gram

    def _gram(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each φ, the whitener's log determinant and the product of the whitened columns."""
        log_det = np.zeros(len(self.phi))
        gram = (a[..., :1, :].mT @ b[..., :1, :])[..., None, :, :]
        for gap in np.unique(self.gap[1:]):
            now = np.flatnonzero(self.gap == gap)
            (a1, a0), (b1, b0) = ((c[..., now, :], c[..., now - 1, :]) for c in (a, b))
            products = a1.mT @ b1, a1.mT @ b0 + a0.mT @ b1, a0.mT @ b0
            same, mixed, earlier = (c[..., None, :, :] for c in products)
            rho = self.phi[:, None, None] ** gap
            gram = gram + (same - rho * mixed + rho**2 * earlier) / (1 - rho**2)
            log_det -= len(now) * np.log1p(-(rho[:, 0, 0] ** 2)) / 2
        return log_det, gram
