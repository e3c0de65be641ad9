"""Slow, obvious versions of the statistics, and the glue that runs a kernel on one series."""

from itertools import combinations, pairwise

import jax
import numpy as np
from scipy import signal, stats

from jaxcp import Model
from jaxcp.data.prepared import prepare_series
from jaxcp.data.sample import read_sample
from jaxcp.kernels.numerics.regression import make_regression, residuals_once
from jaxcp.kernels.statistics.welch import squared_normal_score
from jaxcp.runtime.programs import with_dtype


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def arma(n, ar=(), ma=(), seed=0):
    return signal.lfilter([1, *ma], [1, *-np.array(ar)], noise(n + 200, seed=seed))[200:]


def with_gaps(y, rows):
    y = np.array(y, dtype=float)
    y[rows] = np.nan
    return y


def prepare(y, x=None, **model):
    """The design, the regression, and the residuals in the units of y, as one lane."""
    model = Model(errors="iid", **model)
    prepared = prepare_series(read_sample(y, model, x, multivariate=np.ndim(y) == 2), model)
    regression = make_regression(prepared.design)
    e = residuals_once(prepared.design, regression, prepared.y * prepared.scale).astype(float)
    return prepared.design, regression, e[..., None]


def quick_jit(function):
    """On inputs this small, optimising takes far longer than running."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def run(kernel, method, *args):
    """One method of a kernel, compiled, with NumPy results."""
    compiled = quick_jit(lambda kernel, *args: getattr(kernel, method)(*args))
    return jax.device_get(compiled(with_dtype(kernel, np.float64), *args))


def splits_of(design):
    return np.flatnonzero(design.admissible) + 1


def residuals(columns, y):
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return y - columns @ np.linalg.lstsq(columns, y, rcond=1e-11)[0]


def sse(columns, y):
    return np.sum(residuals(columns, y) ** 2)


def f_statistic(y, fixed, added):
    seen = ~np.isnan(y) & ~np.isnan(fixed).any(axis=1)
    y, fixed, added = y[seen], fixed[seen], added[seen]
    (n, p), q = fixed.shape, added.shape[1]
    full = sse(np.hstack([fixed, added]), y)
    return (sse(fixed, y) - full) / q / (full / (n - p - q))


def sides(y, split):
    return [part[~np.isnan(part.reshape(len(part), -1)[:, 0])] for part in np.split(y, [split])]


def welch_score(y, split):
    """Scipy's t and degrees of freedom, through the stand-in that has its own test."""
    test = stats.ttest_ind(*sides(y, split), equal_var=False)
    return float(squared_normal_score(test.statistic**2, 1 / test.df)) ** 0.5


def sic_ratio(y, split, mean_changes=True):
    e = y - np.nanmean(y)
    cost = sum(
        len(side) * np.log(side.var() if mean_changes else np.mean(side**2))
        for side in sides(e, split)
    )
    return np.sum(~np.isnan(e)) * np.log(np.nanvar(e)) - cost


def multivariate_deviance(y, split):
    """Duggins (2010), equations (6.4) and (6.6)."""
    parts = sides(y, split)
    whole = np.vstack(parts)
    within = np.vstack([part - part.mean(axis=0) for part in parts])
    precision = np.linalg.inv(within.T @ within / len(whole))
    return sum(
        sign * np.einsum("ti,ij,tj->", rows, precision, rows)
        for sign, rows in ((1, whole - whole.mean(axis=0)), (-1, within))
    )


def modified_cusum(y, candidates, max_changes, min_size=1):
    """M for every combination of candidate splits that leaves `min_size` in each regime."""
    sums, sizes = np.nancumsum(y - np.nanmean(y)), np.cumsum(~np.isnan(y))
    n, values = sizes[-1], {}
    for m in range(1, max_changes + 1):
        for splits in combinations(candidates, m):
            s, k = ([a[split - 1] for split in splits] for a in (sums, sizes))
            if min(b - a for a, b in pairwise([0, *k, n])) >= min_size:
                inner = sum(abs(b - a) for a, b in pairwise(s)) / n**0.5
                values[splits] = abs(s[0]) / k[0] ** 0.5 + inner + abs(s[-1]) / (n - k[-1]) ** 0.5
    return values


def transition_distance(states, size, split, metric, conditional=False):
    """Duggins (2010), section 5.2."""
    counts = np.zeros((2, size, size))
    for t, (a, b) in enumerate(pairwise(states), start=1):
        if not np.isnan(a + b):
            counts[int(t >= split), int(a), int(b)] += 1
    moves, total = counts.sum(axis=(1, 2)), 0.0
    for i, j in np.ndindex(size, size):
        divisors = counts[:, i].sum(axis=1) if conditional else moves
        if divisors.all() and counts[:, i, j].any():
            p = counts[:, i, j] / divisors
            distance = abs(p[0] - p[1]) ** (1 if metric in ("d1", "d2") else 2)
            total += distance / (np.average(p, weights=moves) if metric in ("d2", "d4") else 1)
    return total
