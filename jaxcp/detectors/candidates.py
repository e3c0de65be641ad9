"""Three ways to propose changes from the no-change residuals, for `mcusum_test` or alone."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.model import Model, as_model, refuse_censored
from jaxcp.data.prepared import PreparedSeries, prepare_series
from jaxcp.data.regimes import fit_regimes
from jaxcp.data.sample import read_sample
from jaxcp.detectors.models import level_model
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.regression import make_regression
from jaxcp.kernels.search.ace import Smooth
from jaxcp.kernels.search.cart import Tree
from jaxcp.kernels.search.phase import Phases
from jaxcp.kernels.statistics.mcusum import CusumScan, Selector, make_cusum_scan
from jaxcp.results.base import place
from jaxcp.results.candidates import Candidates
from jaxcp.runtime import pad_design, pad_rows, program, with_dtype

_MOST_ROWS_FOR_PHASES = 5000
_MOST_DEPTH = 8
_METHODS = {"phase": "phase analysis", "cart": "CART", "ace": "ACE"}


@documented
def phase_analysis(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    retain: float | None = None,
    n_phases: int | None = None,
    mean_length: float | None = None,
) -> Candidates:
    """Propose changes by merging the weakest runs of residuals of one sign.

    Give at most one stopping rule; the default is ``retain=0.5``. The time is quadratic in n, so
    at most 5,000 rows are taken.

    Parameters
    ----------
    retain : float
        Stop before less than this share of the residuals' absolute sum would remain.
    n_phases : int
        Stop at this many phases or fewer. A merge inside the series removes two.
    mean_length : float
        Stop once the phases have this many observations on average.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.phase_analysis(jaxcp.datasets.nile()).locations
    (1898,)
    """
    return _propose("phase", _phases(retain, n_phases, mean_length), y, model, x)


@documented
def cart(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    depth: int = 2,
    min_leaf: int | None = None,
    prune: float | str = 0.01,
) -> Candidates:
    """Propose changes by a regression tree of the residuals on time.

    Parameters
    ----------
    depth : int
        At most ``2**depth - 1`` changes are proposed.
    min_leaf : int, optional
        The fewest observations between changes; by default a tenth of all. As in R's rpart, a
        stretch shorter than three times this is not split.
    prune : float or "cv"
        The share of the total sum of squares that each split must explain, or "cv" to choose it by
        tenfold cross-validation.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.cart(jaxcp.datasets.nile()).splits
    (28, 83)
    """
    return _propose("cart", _tree(depth, min_leaf, prune), y, model, x)


@documented
def ace(
    y: Any, model: Model | None = None, *, x: Any = None, span: float = 0.2, n_candidates: int = 3
) -> Candidates:
    """Propose changes where a smooth of the residuals against time is steepest.

    The steepest place is taken first, then the steepest at least half a window from those taken.

    Parameters
    ----------
    span : float
        The share of the series that the triangular window covers.
    n_candidates : int
        How many changes to propose.

    Examples
    --------
    >>> import jaxcp
    >>> jaxcp.ace(jaxcp.datasets.nile(), n_candidates=1).locations
    (1898,)
    """
    return _propose("ace", _smooth(span, n_candidates), y, model, x)


def _phases(retain: Any = None, n_phases: Any = None, mean_length: Any = None) -> Phases:
    if sum(rule is not None for rule in (retain, n_phases, mean_length)) > 1:
        raise ValueError("give only one of retain, n_phases and mean_length")
    if n_phases is not None:
        return Phases("n_phases", checks.whole_number("n_phases", n_phases, 1))
    if mean_length is None:
        return Phases("retain", 0.5 if retain is None else checks.probability("retain", retain))
    if checks.real_number("mean_length", mean_length) < 1:
        raise ValueError(f"mean_length must be at least 1, got {mean_length}")
    return Phases("mean_length", float(mean_length))


def _tree(depth: Any = 2, min_leaf: Any = None, prune: Any = 0.01) -> Tree:
    if checks.whole_number("depth", depth, 1) > _MOST_DEPTH:
        raise ValueError(f"depth must be at most {_MOST_DEPTH}, got {depth}")
    leaf = None if min_leaf is None else checks.whole_number("min_leaf", min_leaf, 1)
    if prune != "cv" and (
        isinstance(prune, str) or not 0 <= checks.real_number("prune", prune) < 1
    ):
        raise ValueError(f"prune must be 'cv' or a share from 0 to below 1, got {prune!r}")
    return Tree(int(depth), leaf, None if prune == "cv" else float(prune))


def _smooth(span: Any = 0.2, n_candidates: Any = 3) -> Smooth:
    count = checks.whole_number("n_candidates", n_candidates, 1)
    return Smooth(checks.probability("span", span), count)


def make_selector(name: str, options: dict[str, Any], max_changes: int) -> Selector:
    """The selector `name`, with the keywords of its public function."""
    make: Any = {"phase": _phases, "cart": _tree, "ace": _smooth}[name]
    for option in options:
        checks.one_of("candidate_options", option, list(inspect.signature(make).parameters))
    return make(**({"n_candidates": max_changes} if name == "ace" else {}) | options)


def check_selector_size(selector: Selector | None, rows: int) -> None:
    """Refuse a series too long for a selector whose time is quadratic."""
    if isinstance(selector, Phases) and rows > _MOST_ROWS_FOR_PHASES:
        raise ValueError(
            f"phase analysis takes at most {_MOST_ROWS_FOR_PHASES:,} rows, and y has {rows:,}; "
            "use CART or the exhaustive search, which are linear in n"
        )


_candidates = program(CusumScan.candidates)
_smoothed = program(Smooth.smooth)


def _propose(name: str, selector: Selector, y: Any, model: Any, x: Any) -> Candidates:
    method, model = _METHODS[name], as_model(model)
    level_model(method, model)
    refuse_censored(model, method)
    if model.weights is not None:
        raise ValueError(
            f"{method} cannot honour weights; use mcusum_test with candidates={name!r}"
        )
    prepared = prepare_series(read_sample(y, model, x), model, lambda n, q: 1)
    check_selector_size(selector, len(prepared.y))
    design, residuals = prepared.design, fit_regimes(prepared, []).residuals
    e = np.nan_to_num(residuals / prepared.scale)
    padded = pad_design(design)
    scan = make_cusum_scan(padded, make_regression(padded), 1, selector=selector)
    splits = np.flatnonzero(_candidates(with_dtype(scan, np.float64), pad_rows(e)[:, None])) + 1
    smooth, strongest = _between(prepared, residuals, splits)
    if isinstance(selector, Smooth):
        count, packed = prepared.sample.count, pad_rows(e[design.observed], padded.time.size)
        smooth[design.observed] = _smoothed(selector, packed, float(count))[:count] * prepared.scale
    sample = prepared.sample
    return Candidates(
        **place(sample.axis, splits, strongest),
        method=method,
        residuals=sample.labelled(residuals),
        smooth=sample.labelled(smooth),
    )


def _between(
    prepared: PreparedSeries, residuals: np.ndarray, splits: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The mean between splits, and the split whose two sides differ most significantly."""
    stretch = np.searchsorted(splits, np.arange(len(residuals)), side="right")
    groups = pd.Series(residuals).groupby(stretch)
    means, sizes = groups.mean().to_numpy(), groups.count().to_numpy()
    strength = np.abs(np.diff(means)) / np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])
    strongest = splits[strength.argmax()] if len(splits) else None
    return np.where(prepared.design.observed, means[stretch], np.nan), strongest
