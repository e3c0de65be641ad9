"""Principal components of a many-column response."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.checks import UnfitError
from jaxcp.data.sample import Sample
from jaxcp.kernels.numerics import AnyArray

SHARE_TO_EXPLAIN, _OBSERVATIONS_PER_COMPONENT = 0.9, 10  # the customary rules of thumb


@dataclass(frozen=True)
class Components:
    """The leading principal components of the correlation matrix.

    Attributes
    ----------
    sample : Sample
        The scores, a column per component.
    loadings : DataFrame
        The unit eigenvectors, a row per response. Each has its largest entry positive.
    explained : Series
        Each component's share of the total variance.
    """

    sample: Sample
    loadings: pd.DataFrame
    explained: pd.Series


def principal_components(sample: Sample, n_components: Any = None) -> Components:
    """Reduce `sample` to its leading components."""
    values = sample.values[sample.observed]
    n = len(values)
    if n < 5:
        raise UnfitError("too short", f"y is too short: it has {n} complete rows")
    if (constant := values.min(axis=0) == values.max(axis=0)).any():
        listed = ", ".join(repr(sample.names[j]) for j in np.flatnonzero(constant)[:5])
        problem = f"y has a constant column, which has no correlations; drop {listed}"
        raise UnfitError("constant", problem)
    centred = values - values.mean(axis=0)
    largest = np.abs(centred).max(axis=0)
    spread = (centred / largest).std(axis=0, ddof=1)
    standard = centred / largest / spread
    axes, shares, kept = principal_axes(standard, n)
    count, rank = int(kept.sum()), int(np.count_nonzero(shares))
    if n_components is not None:
        count, most = checks.whole_number("n_components", n_components, 1), min(rank, n - 3)
        if count > most:
            reason = f"y has rank {rank} and {n} complete rows, which allow at most {most}"
            raise ValueError(f"n_components={count} is too many: {reason}")
    axes = axes[:, :count]

    names = tuple(f"PC{j + 1}" for j in range(count))
    scores = np.full((len(sample.axis), count), np.nan)
    scores[sample.observed] = standard @ axes
    loadings = pd.DataFrame(axes, pd.Index(sample.names, name="response"), list(names))
    mixing = loadings.mul(largest * spread, axis=0)
    explained = pd.Series(shares[:count], index=list(names), name="explained variance")
    reduced = replace(sample, values=scores, names=names, mixing=mixing, explained=explained.sum())
    return Components(reduced, loadings, explained)


def default_components(n: int, columns: int) -> int:
    """The most components that n observations support by default."""
    return min(columns, max(2, n // _OBSERVATIONS_PER_COMPONENT))


def principal_axes(standard: AnyArray, n: Any) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For n standardised rows: the loadings, each component's share, and which to keep by default.

    A few responses keep all their components, since a change need not lie along the largest. Many
    keep those that explain 90% of the variance, up to one per ten observations.
    """
    xp = standard.__array_namespace__()
    _, singular, axes = xp.linalg.svd(standard, full_matrices=False)
    axes = axes * xp.sign(xp.take_along_axis(axes, xp.abs(axes).argmax(axis=1)[:, None], axis=1))
    shares = singular**2 / (singular @ singular)
    shares = xp.where(shares > 1e-12, shares, 0)
    rank = xp.count_nonzero(shares)
    most = xp.minimum(rank, xp.maximum(2, n // _OBSERVATIONS_PER_COMPONENT))
    needed = (most == rank) | (xp.cumsum(shares) - shares < SHARE_TO_EXPLAIN)
    return axes.T, shares, needed & (np.arange(len(shares)) < most)
