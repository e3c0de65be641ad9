"""Principal components of a many-column response."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.checks import UnfitError
from jaxcp.data.sample import Sample

_SHARE_TO_EXPLAIN, _OBSERVATIONS_PER_COMPONENT = 0.9, 10  # the customary rules of thumb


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
    """Reduce `sample` to its leading components.

    By default a few responses keep all their components, since a change need not lie along the
    largest. Many keep those that explain 90% of the variance, up to one per ten observations.
    """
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
    _, singular, axes = np.linalg.svd(standard, full_matrices=False)
    shares = singular**2 / np.sum(singular**2)
    count = _how_many(n_components, shares[shares > 1e-12], n)
    axes = axes[:count].T
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])

    names = tuple(f"PC{j + 1}" for j in range(count))
    scores = np.full((len(sample.axis), count), np.nan)
    scores[sample.observed] = standard @ axes
    loadings = pd.DataFrame(axes, pd.Index(sample.names, name="response"), list(names))
    mixing = loadings.mul(largest * spread, axis=0)
    explained = pd.Series(shares[:count], index=list(names), name="explained variance")
    reduced = replace(sample, values=scores, names=names, mixing=mixing)
    return Components(reduced, loadings, explained)


def default_components(n: int, columns: int) -> int:
    """The most components that n observations support by default."""
    return min(columns, max(2, n // _OBSERVATIONS_PER_COMPONENT))


def _how_many(requested: Any, shares: np.ndarray, n: int) -> int:
    if requested is None:
        most = default_components(n, len(shares))
        if most == len(shares):
            return most
        return min(most, int(np.searchsorted(np.cumsum(shares), _SHARE_TO_EXPLAIN)) + 1)
    most = min(len(shares), n - 3)
    if checks.whole_number("n_components", requested, 1) > most:
        reason = f"y has rank {len(shares)} and {n} complete rows, which allow at most {most}"
        raise ValueError(f"n_components={requested} is too many: {reason}")
    return int(requested)
