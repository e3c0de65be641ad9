"""Least-squares sizes and their standard errors, for many replicates at once from their `FitSums`.

With Q the no-change basis and Z the columns that a change at k adds, let c = Q'y and B = Q'Z. The
change is δ = C⁻¹(Z'y - B'c), where C = Z'Z - B'B, and the rest of the fit is c - Bδ. Since c and δ
are uncorrelated, any effect u·c + v·δ has the variance σ²(|u|² + v'C⁻¹v).
"""

from typing import NamedTuple

import numpy as np

from jaxcp.core.location import FitSums, summed_columns
from jaxcp.kernels.numerics import Design, orthonormalise
from jaxcp.kernels.numerics.regression import precise

_NEGLIGIBLE = 1e-12


class SplitFits(NamedTuple):
    """A fit for each replicate. `first` and `change` are coefficients of the design's columns.

    The other fields give their variances; see `spread`.
    """

    split: np.ndarray
    first: np.ndarray
    change: np.ndarray
    to_basis: np.ndarray
    cross: np.ndarray
    shift: np.ndarray
    inverse: np.ndarray

    def value(self, of_first: np.ndarray, of_change: np.ndarray) -> np.ndarray:
        """The effects that these (replicates, effects, columns) maps pick out, by response."""
        return of_first @ self.first + of_change @ self.change

    def spread(self, of_first: np.ndarray, of_change: np.ndarray) -> np.ndarray:
        """Their variances, if the errors were independent with variance 1."""
        u = of_first @ self.to_basis
        v = of_change @ self.shift - u @ self.cross
        return np.sum(u**2, axis=-1) + np.maximum(np.sum(v @ self.inverse * v, axis=-1), 0)


def fit_sums(design: Design, sums: FitSums) -> SplitFits:
    """The fits at the splits of `sums`."""
    split, summed, q = sums.split, summed_columns(design), len(design.changing)
    weighted = design.weighted(design.columns)
    exact = orthonormalise(precise(weighted), float(np.finfo(float).eps))
    basis, to_basis = (a.astype(float) for a in exact)
    # Z is the summed columns times `join`, which takes off their values at a knot.
    join = np.tile(np.eye(len(summed), q), (len(split), 1, 1))
    if design.continuous:
        joined = [design.terms[j] == "trend" for j in design.changing]
        join[:, -1] = -design.columns[split - 1][:, summed[:-1]] * joined
    edges, which = np.unique(split, return_inverse=True)
    products = weighted[:, summed, None] * np.hstack([weighted[:, summed], basis])[:, None]
    tails = join.mT @ np.add.reduceat(products, edges)[::-1].cumsum(axis=0)[::-1][which]
    gram, cross = tails[..., : len(summed)] @ join, tails[..., len(summed) :].mT
    values, vectors = np.linalg.eigh(gram - cross.mT @ cross)
    usable = values > _NEGLIGIBLE * np.trace(gram, axis1=1, axis2=2)[:, None]
    inverse = vectors * (usable / np.where(usable, values, 1))[:, None] @ vectors.mT
    step = inverse @ (join.mT @ sums.later[:, : len(summed)] - cross.mT @ sums.whole)
    shift = np.eye(len(design.terms))[:, summed] @ join
    first = to_basis @ (sums.whole - cross @ step)
    return SplitFits(split, first, shift @ step, to_basis, cross, shift, inverse)
