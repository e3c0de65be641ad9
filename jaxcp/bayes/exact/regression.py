"""The evidence of a regression, whose added terms have the prior of a change.

Shared columns have flat priors. With G the whitened Gram matrix of all columns, R the precisions of
their priors and S the least penalised sum of squares, the marginal likelihood given the noise is

    (det(whitener) det(R)^(1/2) det(G + R)^(-1/2))^d det(S)^(-(n - shared)/2)

for d responses. For AR(1) errors, G at any φ follows from three products of the rows, for each
length of gap. So that is quick in NumPy, and compiles nothing.
"""

import hashlib
import math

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
_MOST_CELLS, _MOST_KEPT, _USUAL_NOISES = 2**22, 2**18, 64
_POINTS = 2000  # the quantiles that stand for each noise's t distribution


class RegressionEvidence:
    """About the no-change model of one series, with the model's noise, or else AR(1) errors."""

    def __init__(self, prepared: PreparedSeries, prior: Prior) -> None:
        design, seen = prepared.design, np.flatnonzero(prepared.design.observed)
        self.basis = np.linalg.qr(design.weighted(design.columns)[seen])[0]
        y, self.gap = design.weighted(prepared.y)[seen], np.diff(seen, prepend=seen[0])
        self.e = (y - self.basis @ (self.basis.T @ y)).reshape(len(y), -1)
        self.phi, self.log_weights = whole_grid(prepared.y.size, prepared.model, prior).nodes
        self._known: dict[object, tuple[np.ndarray, np.ndarray]] = {}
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
        d = self.e.shape[1]
        rows = len(self.e) * (self.basis.shape[1] + len(sizes) + d - 1)
        grams = (
            max(len(self.phi), _USUAL_NOISES)
            * len(WIDTHS) ** len(sizes)
            * (len(sizes) + d - 1) ** 2
        )
        step = max(_MOST_CELLS // max(rows, grams), 1)
        parts = np.split(added, range(step, len(added), step))
        return np.concatenate([self._of(part, sizes) for part in parts])

    def quantiles(self, column: np.ndarray, mixing: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Those of one added `column`'s coefficient under a flat prior, which is a mixture of t's.

        There is a column of them for each combination of the responses that `mixing` has.
        """
        from scipy.special import stdtrit  # which is slow to import

        (n, p), d = self.basis.shape, self.e.shape[1]
        log_det, (gram,) = self._net_products(column[None, :, None])
        own = np.maximum(gram[:, :1, :1], _FLOOR)
        coefficients = gram[:, :1, 1:] / own
        scatter = gram[:, 1:, 1:] - gram[:, 1:, :1] * coefficients + _FLOOR * n * np.eye(d)
        logs = (
            log_det - (d * np.log(own[:, 0, 0]) + (n - p - 1) * np.linalg.slogdet(scatter)[1]) / 2
        )
        weights = np.exp(logs - logs.max()).repeat(_POINTS)
        mixing = mixing if self.packed is None else self.packed.root.T @ mixing
        size = np.abs(mixing).max(axis=0) + np.finfo(float).tiny  # whose square might overflow
        squares = np.abs(np.sum(scatter @ (mixing / size) * (mixing / size), axis=1, keepdims=True))
        t = stdtrit(n - p - d, (np.arange(_POINTS) + 0.5) / _POINTS)[:, None]
        points = coefficients @ mixing + t * size * np.sqrt(squares / own / (n - p - d))
        found = []
        for values in points.reshape(len(weights), -1).T:
            order = np.argsort(values)
            held = np.cumsum(weights[order]) - weights[order] / 2
            found.append(
                np.interp(levels.clip(1e-4, 1 - 1e-4) * weights.sum(), held, values[order])
            )
        return np.transpose(found)

    def _of(self, added: np.ndarray, sizes: list[float]) -> np.ndarray:
        (n, p), d = self.basis.shape, self.e.shape[1]
        log_det, gram = self._net_products(added)
        # Each term in turn is eliminated, under each width. The widths' combinations share an axis.
        left, logs = np.moveaxis(gram, (-2, -1), (0, 1))[:, :, None], log_det[None, None]
        for size in sizes:
            precision = np.zeros(1) if math.isinf(size) else d * (size * WIDTHS) ** -2.0
            prior = precision if math.isinf(size) else LOG_SHARES + d * np.log(precision) / 2
            pivot = np.abs(left[0, 0] + precision[:, None, None, None]) + np.finfo(float).tiny
            logs = logs + prior[:, None, None, None] - d * np.log(pivot) / 2
            left = left[1:, 1:, None] - left[1:, :1, None] * (left[0, 1:, None] / pivot)
            logs = logs.reshape(-1, *gram.shape[:2])
            left = left.reshape(*left.shape[:2], *logs.shape)
        left = np.moveaxis(left, (0, 1), (-2, -1))
        squares = np.log(abs(left[..., 0, 0]) + 1e-300) if d == 1 else np.linalg.slogdet(left)[1]
        freedom = n - p - np.isinf(sizes).sum()
        logs = logs - freedom * np.maximum(squares, d * math.log(_FLOOR * n)) / 2
        gammas = sum(math.lgamma((freedom - j) / 2) for j in range(d))
        constant = gammas - d * freedom / 2 * math.log(math.pi)
        top = logs.max(axis=(0, 2), keepdims=True)
        return np.log(np.exp(logs - top).sum(axis=(0, 2))) + top.ravel() + constant

    def _net_products(self, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By noise, its log weight times the determinants; and G net of the shared columns."""
        key = added.shape, hashlib.sha256(np.ascontiguousarray(added)).digest()
        if (found := self._known.get(key)) is None:
            found = self._find_products(added)
            if found[1].size <= _MOST_KEPT:  # other priors ask for the same columns again
                self._known[key] = found
        return found

    def _find_products(self, added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p, d = self.basis.shape[1], self.e.shape[1]
        if self.packed is not None:
            log_weights, gram = whitened_grams(self.packed, added)
            shared, cross, gram = gram[0, :, :p, :p], gram[..., :p, p:], gram[..., p:, p:]
        else:
            own = np.concatenate([added, np.broadcast_to(self.e, (len(added), *self.e.shape))], 2)
            log_det, shared = self._gram(self.basis, self.basis)
            cross, gram = self._gram(self.basis, own)[1], self._gram(own, own)[1]
            log_weights = self.log_weights + d * log_det
        net = gram - cross.mT @ np.linalg.solve(shared, cross)
        return log_weights - d * np.linalg.slogdet(shared)[1] / 2, net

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
