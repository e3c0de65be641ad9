"""The fixed side of a generative model, so that the model itself can read like its maths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jaxtyping import Array
from numpyro import distributions as dist

from jaxcp.bayes.likelihood import count_residual
from jaxcp.bayes.prior import LOG_SHARES, WIDTHS
from jaxcp.bayes.request import COUNTS, Request
from jaxcp.bayes.sampled.rowwise import Autoregressive, MarkovChain
from jaxcp.kernels.errors.autoregression import predictors

_MOST_PACF = 1 - 1e-6


class ModelData:
    """The design and the prior's numbers. Arrays by row are in the caller's order.

    Attributes
    ----------
    prob_change : float
    split_probs : (n,) array
        The prior probability of each `split`, which counts the rows before the change in x order.
    effect_size : float
    widths, width_probs : arrays
        What `effect_size` may be multiplied by, and how often.
    columns : (n, p) array
        The terms of the mean, made orthogonal with mean square 1. The first is the level.
    q : int
        How many terms change. `level_changes` says whether the first of them is the level.
    centre : (p,) array
        The series' mean and then zeros; for counts, its log rate.
    spread, noise : float
        The standard deviations of the series, and of its residuals with no change.
    error_scale, exposure : (n,) arrays
        Each row's share of sigma, from its weight; and what its count was collected over.
    variance_changes, level_changes : bool
    states : tuple
        For a chain. Site "y" holds them if they are numbers, and else their places in this tuple.
    """

    def __init__(self, request: Request) -> None:
        prepared, prior, series = request.prepared, request.prior, request.packed(len(request.y))
        sample, design, rows = prepared.sample, prepared.design, series.rows
        axis, seen = sample.axis, np.flatnonzero(sample.observed)
        self._request, self._rank = request, np.argsort(axis.order)
        grid, n = axis.rows[self._rank], len(axis.rows)
        self._where = n, axis.order[sample.observed[axis.rows]], rows.gap[: len(seen)]
        splits = axis.caller_splits(seen[:-1] + 1)

        self.prob_change, self.effect_size = prior.odds / (1 + prior.odds), prior.effect_size
        self.split_probs = np.bincount(splits, request.weights[seen[:-1]], n)[:n]
        self.widths, self.width_probs = jnp.asarray(WIDTHS), np.exp(LOG_SHARES)
        self.columns, self._effects = (
            (design.columns @ a)[grid].astype(float) for a in (rows.to_basis, rows.to_effects)
        )
        self.q, self.level_changes = len(design.changing), 0 in design.changing
        self._knots = np.zeros((n + 1, self.q))
        if rows.anchor is not None:
            self._knots[splits] = rows.anchor[1 : len(seen)]
        level = np.log(series.rate) if request.family in COUNTS else prepared.centre
        self.centre = float(level) * np.eye(len(design.terms))[0]
        self.spread, self.noise = float(np.std(sample.values[seen])), float(prepared.scale)
        self.error_scale = 1 / np.where(sample.observed, design.root, 1)[grid].astype(float)
        self.exposure, self.variance_changes = request.exposure[grid], request.variance
        self.states = request.states

    def after(self, split: Any) -> Array:
        """Whether each row is in the second regime."""
        return jnp.asarray(self._rank) >= split

    def added(self, split: Any) -> Array:
        """The (n, q) columns that a change adds: 0 before it, and for a hinge 0 at its knot."""
        knot = jnp.asarray(self._knots)[jnp.asarray(split, int)]
        return self.after(split)[:, None] * (self._effects - knot[None])

    def sample_ar(self) -> Array:
        """Sample site "ar", if the errors have one. Returns their partial autocorrelations."""
        order, own = self._request.order, self._request.prior.ar
        if not order:
            return jnp.zeros(0)
        uniform = dist.Uniform(-1, 1)
        first = numpyro.sample("ar" if order == 1 else "pacf_1", uniform if own is None else own)
        rest = [numpyro.sample(f"pacf_{lag + 1}", uniform) for lag in range(1, order)]
        pacf = jnp.clip(jnp.hstack([first, *rest]).astype(float), -_MOST_PACF, _MOST_PACF)
        if rest:
            numpyro.deterministic("ar", predictors(pacf)[-1])
        return pacf

    def series(
        self, family: Callable[..., Any], mean: Any, scale: Any, ar: Array, restart: Any = False
    ) -> dist.Distribution:
        """Values from ``family(centre, spread)``, with autoregressive errors about `mean`."""
        return Autoregressive(self._where, family, jnp.subtract, mean, scale, ar, restart)

    def counts(self, family: Callable[..., Any], log_mean: Any, ar: Array) -> dist.Distribution:
        """Counts from ``family(mean)``, whose log mean follows the earlier counts."""
        # The cap keeps a count within 32 bits.
        given = lambda centre, _: family(jnp.exp(jnp.minimum(centre, 18)))  # noqa: E731
        return Autoregressive(self._where, given, count_residual, log_mean, 1.0, ar, False)

    def chain(self, tables: Array) -> dist.Distribution:
        """States that move by a transition table for each row."""
        first = self._request.y[self._request.prepared.sample.observed]
        return MarkovChain(self._where, tables, first, self._codes)

    def observed(self, y: Any) -> Any:
        """`y` as the value of site "y", or None."""
        if y is None or isinstance(y, jax.core.Tracer):
            return y
        (n, rows, _), y = self._where, np.asarray(y)
        if y.shape[-1:] != (n,):
            raise ValueError(f"y must have the model's {n} rows, but has shape {y.shape}")
        if self.states and y.dtype.kind not in "iuf":
            y = pd.Series(y).map(dict(zip(self.states, self._codes, strict=True))).to_numpy(float)
        if pd.isna(y[..., rows]).any():
            raise ValueError("y has a gap or an unknown state where the model has an observation")
        return jnp.asarray(np.where(pd.isna(y), np.nan, y).astype(float))

    @property
    def _codes(self) -> np.ndarray:
        states = np.array(self.states)
        return states if states.dtype.kind in "iuf" else np.arange(len(states))

    def _predictive(self, simulated: np.ndarray) -> tuple[pd.Series, np.ndarray]:
        """The observations, and the same rows of simulated series; counts as rates."""
        sample, rows = self._request.prepared.sample, self._where[1]
        observed = sample.labelled(sample.values)[sample.observed[sample.axis.rows]]
        if self.states:
            observed[:] = self._codes[observed.to_numpy(int)]
        return observed, (simulated / self.exposure)[:, rows]
