"""What one more change explains at every split, given the others, in O(n).

Regimes need not be independent: their pieces may join, and they may share terms. The columns of
the other changes join the regression, each with a ridge that stands for its prior. With Q that
regression's basis, e its residuals and z the columns that a change at k adds, the sum of squares
falls by N'C⁻¹N, where N = z'e and C = z'z - z'QQ'z + ridge. All are sums from row k on.

Gaps are left out, so split k has k observations before it. An unused split lies past the end.
This works on NumPy and on JAX arrays alike.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcp.kernels.numerics import AnyArray, lagged, outer, pytree, sums_from
from jaxcp.kernels.numerics.linalg import inverse_root, product

UNUSED = 2**30
# A numerical guard: the ridge, per observation, that lets least squares ignore a repeated column.
_FLAT = 1e-10


class Fit(NamedTuple):
    """A ridge regression with the Gram matrix LL'. `inverse` is L⁻¹, and `score` is `basis`'y."""

    basis: AnyArray
    residuals: AnyArray
    squares: AnyArray
    log_det: AnyArray
    inverse: AnyArray
    score: AnyArray


@pytree
class Insertion:
    """A series and its columns, all weighted, and zero past the first `count` rows.

    Attributes
    ----------
    basis, effects : (n, p) and (n, q) arrays
        Columns of mean square 1: those of the no-change model, and those that change.
    anchor : (n, q) array or None
        If pieces join, what a change at each split subtracts from `effects`, times `level`.
    open : (n,) bool array
        Where a change may be.
    """

    y: AnyArray
    basis: AnyArray
    effects: AnyArray
    level: AnyArray
    anchor: AnyArray
    open: AnyArray
    count: AnyArray
    min_size: AnyArray

    def allowed(self, splits: AnyArray) -> AnyArray:
        """Where one more change leaves room for every regime."""
        row = self.y.__array_namespace__().arange(len(self.y))
        return self.open & (abs(row[:, None] - splits[None]) >= self.min_size).all(axis=1)

    def spaced(self, count: int) -> np.ndarray | None:
        """About evenly spaced splits, or else crowded at the start; None if so many do not fit."""
        places = np.flatnonzero(self.open)
        for step in (self.count / (count + 1), 0):
            splits = [0]
            while len(splits) <= count and places[-1] >= (least := splits[-1] + self.min_size):
                wanted = min(max(least, int(step * len(splits))), places[-1])
                splits.append(int(places[np.searchsorted(places, wanted)]))
            if len(splits) > count:
                return np.array(splits[1:])
        return None

    def columns(self, splits: AnyArray) -> AnyArray:
        """The basis, the columns that changes at `splits` add, and y."""
        xp, n, added = self.y.__array_namespace__(), len(self.y), self.effects[:, None]
        if self.anchor is not None:
            added = added - self.level[:, None, None] * self.anchor[xp.minimum(splits, n - 1)][None]
        added = (xp.arange(n)[:, None] >= splits[None])[..., None] * added
        return xp.concatenate([self.basis, added.reshape(n, -1), self.y[:, None]], axis=1)

    def fit(self, splits: AnyArray, ridges: Any = None, whitener: Any = None) -> Fit:
        """The fit with changes at `splits`, which have a ridge each; by default least squares."""
        xp, p, q = self.y.__array_namespace__(), self.basis.shape[1], self.effects.shape[1]
        columns = self.columns(splits)
        columns = columns if whitener is None else whitener(columns)
        gram = product(columns.T, columns)
        ridge = xp.zeros(len(splits), gram.dtype) if ridges is None else ridges
        ridge = xp.pad(xp.repeat(ridge, q), (p, 0)) + _FLAT * self.count
        inverse, log_det = inverse_root(gram[:-1, :-1] + xp.diag(ridge))
        basis, score = product(columns[:, :-1], inverse.T), inverse @ gram[:-1, -1]
        squares = xp.maximum(gram[-1, -1] - score @ score, _FLAT * gram[-1, -1])
        return Fit(basis, columns[:, -1] - basis @ score, squares, log_det, inverse, score)

    def left(self, fit: Fit, ridges: Any = None, whitener: Any = None) -> tuple[AnyArray, AnyArray]:
        """For each of its `ridges` and each split, a new change's sum of squares and ln det C."""
        xp, (n, q) = self.y.__array_namespace__(), self.effects.shape
        raw = self.effects
        if self.anchor is not None:
            raw = xp.concatenate([raw, self.level[:, None]], axis=1)
        # The first row of a change has no earlier one to be predicted from.
        white = raw if whitener is None else whitener(raw)
        first = raw if whitener is None else whitener.scale[:, None] * raw
        rest = xp.concatenate([fit.residuals[:, None], fit.basis], axis=1)
        sums = lagged(sums_from(outer(white, xp.concatenate([white, rest], axis=1))), -1)
        sums += outer(first, xp.concatenate([first, rest], axis=1))
        own, cross = sums[..., : raw.shape[1]], sums[..., raw.shape[1] :]
        unit = xp.eye(q, dtype=raw.dtype)
        if self.anchor is not None:
            join = xp.concatenate([xp.broadcast_to(unit, (n, q, q)), -self.anchor[..., None]], -1)
            own, cross = product(product(join, own), join.mT), product(join, cross)
        ridge = (xp.zeros(1, raw.dtype) if ridges is None else ridges) + _FLAT * self.count
        gram = own - product(cross[..., 1:], cross[..., 1:].mT)
        inverse, log_det = inverse_root(gram[None] + ridge[:, None, None, None] * unit[None, None])
        drop = (product(inverse, cross[None, ..., :1]) ** 2).sum(axis=(-2, -1))
        return xp.maximum(fit.squares - drop, _FLAT * fit.squares), log_det

    def profile(self, splits: AnyArray) -> AnyArray:
        """The least sum of squares with one more change at each split; inf where none may be."""
        xp = self.y.__array_namespace__()
        return xp.where(self.allowed(splits), self.left(self.fit(splits))[0][0], xp.inf)
