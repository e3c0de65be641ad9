"""Each scan as a function of one complete series, for use under `jit`, `vmap` and `grad`.

They follow the dtype of y and check no values. Entry k - 1 of a result belongs to the split with
k rows before it, and is -inf where a side has fewer than `min_size` rows.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcp.glossary import documented
from jaxcp.kernels.errors.arma import make_errors
from jaxcp.kernels.errors.autoregression import Autoregression
from jaxcp.kernels.errors.hall_van_keilegom import hvk_partial_correlations
from jaxcp.kernels.numerics import Design
from jaxcp.kernels.numerics.regression import Regression, make_regression
from jaxcp.kernels.statistics.fmax import make_fscan
from jaxcp.kernels.statistics.mcusum import make_cusum_scan
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.multivariate import MultivariateScan
from jaxcp.kernels.statistics.robbins import make_robbins_scan
from jaxcp.kernels.statistics.sic import SicScan
from jaxcp.kernels.statistics.transition import METRICS, make_transition_scan, to_cells
from jaxcp.kernels.statistics.welch import WelchScan

Curve = Float[Array, " splits"]

_documented = partial(
    documented,
    shared="""
y : array
    One series with no gaps, with time on the first axis.
trend : int
    The degree of a polynomial in the row number; 0 is a level alone.
covariates : (n, c) array, optional
    Further regressors, row for row with y.
min_size : int
    The fewest rows on either side of a change.
""",
)


@_documented
def fmax_scan(
    y: Float[Array, " n"],
    *,
    trend: int = 0,
    covariates: Float[Array, "n c"] | None = None,
    changing: Sequence[int] | None = None,
    min_size: int = 3,
) -> Curve:
    """The F statistic for a change in the coefficients of a regression.

    Parameters
    ----------
    changing : sequence of int, optional
        Which regressors change, by default all. The powers 0..`trend` come first, then the
        covariates.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jaxcp.kernels import fmax_scan
    >>> int(fmax_scan(jnp.array([0.0, 1, 0, 1, 5, 6, 5, 6, 5])).argmax()) + 1
    4
    """
    design, regression, e = _fit(y, min_size, trend=trend, covariates=covariates, changing=changing)
    return make_fscan(design, regression).curve(e)[:, 0]


@_documented
def welch_scan(y: Float[Array, " n"], *, min_size: int = 3) -> Curve:
    """Welch's t, as the normal score with the same Satterthwaite p-value."""
    design, regression, e = _fit(y, min_size)
    return WelchScan(*two_samples(design, regression), jnp.zeros((), e.dtype)).curve(e)[:, 0]


@_documented
def sic_scan(
    y: Float[Array, " n"], *, mean_changes: bool = True, floor: float = 0.0, min_size: int = 5
) -> Curve:
    """n ln v - k ln v_1 - (n - k) ln v_2, for the variances v of all rows and of each side.

    Parameters
    ----------
    mean_changes : bool
        Whether each side has its own mean, as well as its own variance.
    floor : float
        The least that a variance may be, such as that of the data's rounding.
    """
    design, regression, e = _fit(y, min_size)
    hidden, least = jnp.array([0, floor], e.dtype)
    scan = SicScan(*two_samples(design, regression), hidden, least, mean_changes)
    return scan.curve(e)[:, 0]


@_documented
def mcusum_search(
    y: Float[Array, " n"], *, max_changes: int = 3, min_size: int = 1
) -> tuple[Float[Array, ""], Int[Array, " max_changes"]]:
    """The largest modified CUSUM over all partitions, and its splits, padded with zeros.

    Parameters
    ----------
    max_changes : int
        The most changes in a partition.
    """
    design, regression, e = _fit(y, min_size)
    value, splits = make_cusum_scan(design, regression, max_changes).peak(e)
    return value[0], splits[:, 0]


@_documented
def robbins_scan(
    y: Float[Array, " n"],
    *,
    trend: int = 0,
    season: Float[Array, "n s"] | None = None,
    period: int = 1,
    covariates: Float[Array, "n c"] | None = None,
    statistic: str = "ols",
    min_size: int = 3,
) -> Curve:
    """Robbins's statistic for a change in the trend, the season and the covariates.

    Parameters
    ----------
    season : (n, s) array, optional
        Seasonal regressors, such as sines and cosines.
    period : int
        The number of rows in a seasonal cycle.
    statistic : {"ols", "bartlett", "arma"}
        For independent errors, with long-run variances, or for a y that is already whitened.
    """
    if statistic not in ("ols", "bartlett", "arma"):
        raise ValueError(f"statistic must be 'ols', 'bartlett' or 'arma', got {statistic!r}")
    design, regression, e = _fit(y, min_size, trend=trend, season=season, covariates=covariates)
    return make_robbins_scan(design, regression, statistic, period).curve(e)[:, 0]


@_documented
def multivariate_scan(y: Float[Array, "n d"], *, min_size: int = 3) -> Curve:
    """The deviance of a shift in the mean vector."""
    design, regression, e = _fit(y, min_size, ndim=2)
    return MultivariateScan(*two_samples(design, regression)).curve(e)[:, 0]


@_documented
def transition_scan(
    states: Int[Array, " n"],
    n_states: int,
    *,
    metric: str = "d1",
    conditional: bool = False,
    min_size: int = 2,
) -> Curve:
    """The distance between the two sides' tables of transitions.

    Parameters
    ----------
    states : int array
        The state at each row, from 0 to `n_states` - 1.
    n_states : int
        How many states there are.
    metric : {"d1", "d2", "d3", "d4"}
        The sum over cells of |p1 - p2| (D1) or its square (D3), or of these over p (D2, D4).
    conditional : bool
        Whether p is a cell's share of the moves from its own state, not of all moves.
    """
    if metric not in METRICS:
        raise ValueError(f"metric must be one of {METRICS}, got {metric!r}")
    codes = _floats(states, 1)
    scan = make_transition_scan(_design(codes, min_size), n_states, metric, conditional)
    return scan.curve(to_cells(codes, n_states)[:, None])[:, 0]


@_documented
def hall_van_keilegom(y: Float[Array, " n"], order: int) -> Float[Array, " order"]:
    """Difference-based estimates of the AR coefficients, kept stationary.

    Parameters
    ----------
    order : int
        How many lags the autoregression has.
    """
    y = _floats(y, 1)
    return Autoregression(hvk_partial_correlations(y, jnp.ones_like(y), order)).coefficients()


@_documented
def fit_arma(y: Float[Array, " n"], p: int, q: int) -> tuple[Array, Array]:
    """The AR and the MA coefficients of y less its mean, as the tests estimate them.

    Parameters
    ----------
    p : int
        How many autoregressive lags to fit.
    q : int
        How many moving-average lags to fit.
    """
    design, _, e = _fit(y, 1)
    errors = make_errors(design, (p, q))
    assert errors is not None
    process = errors.fit(e)
    return process.coefficients()[:p, 0], process.theta()[:, 0]


def _floats(y: Array, ndim: int) -> Array:
    y = jnp.asarray(y)
    if y.ndim != ndim:
        raise ValueError(f"y must have {ndim} dimension(s), got shape {y.shape}; vmap over series")
    return y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(float)


def _design(
    y: Array,
    min_size: int,
    trend: int = 0,
    season: Array | None = None,
    covariates: Array | None = None,
    changing: Sequence[int] | None = None,
) -> Design:
    n = len(y)
    x = jnp.linspace(-1, 1, n, dtype=y.dtype)[:, None]
    columns, terms = [x**j for j in range(trend + 1)], ("level",) + ("trend",) * trend
    for term, given in (("season", season), ("covariate", covariates)):
        if given is not None:
            columns.append(jnp.asarray(given, y.dtype).reshape(n, -1))
            terms += (term,) * columns[-1].shape[1]
    chosen = tuple(range(len(terms)) if changing is None else sorted(changing))
    if not chosen or len(set(chosen) & set(range(len(terms)))) < len(chosen):
        raise ValueError(f"changing must hold distinct columns from 0 to {len(terms) - 1}")
    powers = [j for j in chosen if j <= trend]
    if powers != list(range(len(powers))):
        raise ValueError("changing must name the level and each power of x up to its highest")
    split = jnp.arange(1, n)
    admissible = jnp.minimum(split, n - split) >= min_size
    matrix = jnp.concatenate(columns, axis=1)
    rows = jnp.ones(n, bool), admissible, jnp.zeros(n, jnp.int32)
    return Design(matrix, *rows, np.int32(n), min_size, terms, chosen)


def _fit(y: Array, min_size: int, ndim: int = 1, **terms: Any) -> tuple[Design, Regression, Array]:
    y = _floats(y, ndim)
    design = _design(y, min_size, **terms)
    regression = make_regression(design)
    return design, regression, regression.residuals((y - y[:1])[..., None])
