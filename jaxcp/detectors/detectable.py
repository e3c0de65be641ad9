"""The least change that a test would find in a record, by simulating that test on its noise.

Each simulated series gets the whole test, since a null that is fitted to a series takes part of a
change for persistence. The size is sought as a sensory threshold is: each batch of series has the
size that is then the posterior median, under a logistic curve of power against its logarithm
(Watson and Pelli, 1983, Percept. Psychophys. 33, 113-120). The curve's form hardly matters, as
the sizes soon gather at the one point that is wanted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxcp.core.many import block_size, run_each
from jaxcp.core.recipe import Recipe
from jaxcp.data import checks
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.regimes import columns_with, residuals_about
from jaxcp.kernels.numerics import pytree
from jaxcp.kernels.numerics.regression import fit_no_change
from jaxcp.nulls.base import Null
from jaxcp.nulls.innovations import ResidualBootstrap
from jaxcp.resampling.engine import Engine
from jaxcp.resampling.pvalues import Formula
from jaxcp.resampling.seeds import make_seed
from jaxcp.resampling.streams import Streams, streams_from
from jaxcp.results.influence import ALPHA
from jaxcp.runtime import devices, hosts, pad_design, pad_rows, padded_length

# The series in each batch, and the replicates of each. The full study pins the power down to
# about 0.013; the rough one, which is printed, to about 0.06.
_FULL, _ROUGH, _RESAMPLES = (8, 8, 16, 32, 64, 128, 256, 512), (4,) * 4 + (8,) * 6, 199
# The sizes that are considered, as log multiples of a first guess, and the curve's slopes.
_LOG_SIZES, _STEEPNESS = np.linspace(-3, 6, 901), np.geomspace(0.5, 12, 12)[:, None]
_QUICK_CELLS = 1024  # rows times changing terms, up to which the rough study is quick
GUESS = 4.0  # standard errors for independent noise, about what a search needs


@pytree
class _Noise:
    """An experiment whose replicates are the draws themselves."""

    null: Null

    def start(self) -> tuple[None, "_Noise"]:
        return None, _Noise(self.null.estimate(None))

    def replicate(self, streams: Streams) -> Array:
        return self.null.draw(streams)


@dataclass(frozen=True)
class Detection:
    """A test, and its series. Its noise is taken about the changes at the grid splits `found`."""

    recipe: Recipe
    prepared: PreparedSeries
    engine: Engine
    found: tuple[int, ...]

    def roughly(self) -> float | None:
        """The least change at a power of 0.8, from a few series; None unless that is quick."""
        y, states = self.prepared.y, self.prepared.sample.states
        cells = len(y) * len(self.prepared.design.changing or [0])
        if self.prepared.sample.censored is not None:
            return None
        return None if y.ndim > 1 or states or cells > _QUICK_CELLS else self.least(0.8, rough=True)

    def least(self, power: float, at: Any = None, rough: bool = False) -> float:
        """`TestResult.detectable`. A `rough` answer needs no program but the test's own."""
        if checks.probability("power", power) <= ALPHA:
            raise ValueError(f"power must be above the test's level of {ALPHA}, got {power}")
        if ALPHA * (self.engine.n_resamples + 1) < 1 and not isinstance(
            self.recipe.preset.null, Formula
        ):
            return math.inf
        if self.prepared.y.ndim > 1 or self.prepared.sample.states:
            raise ValueError("detectable is for one series of numbers; for others, use power")
        if self.prepared.sample.censored is not None:
            raise ValueError(
                "detectable cannot tell which values a change would take below their limits; give "
                "power a function of y that censors it and returns the p-value"
            )
        batches, rng = _ROUGH if rough else _FULL, np.random.default_rng(self._seed(3))
        with hosts.alone():
            series, in_units = self._study(self._splits(at, rng, sum(batches)), rng)

            def finds(runs: range, log_size: float) -> np.ndarray:
                y = np.array([series(i, math.exp(log_size)) for i in runs])
                return self._pvalues(y, runs, rough) <= ALPHA

            return in_units(math.exp(_threshold(finds, batches, power)))

    def _study(
        self, splits: np.ndarray, rng: np.random.Generator
    ) -> tuple[Callable[[int, float], np.ndarray], Callable[[float], float]]:
        """What gives run i with a change of so many first guesses; and that size as reported."""
        mean, noise = self._mean_and_noise(len(splits))
        guess, signs = self._guess(int(np.median(splits))), rng.choice([-1, 1], len(splits))

        def in_units(size: float) -> float:
            ratio = self._of_variance and size < math.inf
            return math.exp(min(guess * size, 700)) if ratio else guess * size

        return (
            lambda i, size: mean + self._changed(noise[i], splits[i], int(signs[i]), guess * size),
            in_units,
        )

    @property
    def _of_variance(self) -> bool:
        return not self.prepared.design.changing

    def _seed(self, purpose: int) -> np.ndarray:
        return make_seed(self.engine.seed, purpose)

    def _splits(self, at: Any, rng: np.random.Generator, count: int) -> np.ndarray:
        """Where each series changes: at `at`, or evenly over the splits that the test tries."""
        design, axis = self.prepared.design, self.prepared.sample.axis
        if at is None:
            tried = np.flatnonzero(design.admissible) + 1
            return tried[(2 * rng.permutation(count) + 1) * len(tried) // (2 * count)]
        if not self.recipe.statistic.locates:
            raise ValueError("a trend spans the record, so at has no meaning for it")
        split = axis.split_after("at", at)
        if not 0 < design.observed[:split].sum() < design.observed.sum():
            raise ValueError(f"at has {at!r}, which leaves no observations on one side")
        return np.full(count, split)

    def _mean_and_noise(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The fit with no change, and draws of the noise, in the units of y; NaN at gaps."""
        prepared, design = self.prepared, self.recipe.with_line(self.prepared).design
        root = np.where(design.observed, design.root, np.nan)
        e = residuals_about(design, prepared.y, self.found)
        if self._of_variance:
            spreads = [np.full(len(a), np.nanstd(a) + 1e-9) for a in np.split(e, self.found)]
            e = e / np.concatenate(spreads)
        if not np.nanmax(np.abs(e)) > 1e-10:
            raise ValueError("the fit is perfect, so there is no noise to hide a change")
        # What was found has been removed, so the noise is weighed with no further change.
        closed = replace(design, admissible=np.zeros_like(design.admissible))
        series = fit_no_change(pad_design(closed), pad_rows(e / root, fill=np.nan))
        null = ResidualBootstrap(
            prepared.model.errors, drifting=not self.recipe.statistic.sees_spread
        )
        engine = replace(self.engine, n_resamples=count, seed=self._seed(4), progress=False)
        drawn = engine.run(_Noise(null.fit(series)), series.y.size)[1][:, : len(e)]
        unchanged = residuals_about(prepared.design, prepared.y, ()) / root
        mean = prepared.centre + prepared.scale * (prepared.y - unchanged)
        return mean, drawn * float(series.scale * prepared.scale) / root

    def _unit_change(self, split: int) -> np.ndarray:
        """What a change of 1 in the first term that may change adds to the mean."""
        prepared, design = self.prepared, self.prepared.design
        if not self.recipe.statistic.locates:
            return prepared.sample.axis.position - prepared.sample.axis.position.mean()
        scale = prepared.columns[design.changing[0]].scale
        return columns_with(design, [split])[:, len(design.terms)] * scale

    def _changed(self, e: np.ndarray, split: int, sign: int, size: float) -> np.ndarray:
        """The noise e with a change. For a variance, `size` is the logarithm of its ratio."""
        if self._of_variance:
            return e * np.exp(min(size, 60) / 2 * (np.arange(len(e)) >= split))
        return e + sign * size * self._unit_change(split)

    def _guess(self, split: int) -> float:
        design = self.prepared.design
        if self._of_variance:
            return GUESS * math.sqrt(8 / design.observed.sum())
        spread = np.nanstd(residuals_about(design, self.prepared.y, self.found))
        change = self._unit_change(split)[design.observed]
        error = spread * self.prepared.scale / (np.linalg.norm(change - change.mean()) or 1.0)
        return GUESS * error

    def _pvalues(self, y: np.ndarray, runs: range, one_by_one: bool) -> np.ndarray:
        design, axis = self.prepared.design, self.prepared.sample.axis
        seeds = np.asarray(streams_from(self._seed(5)).fork(np.array(runs)).seeds)
        test = self.recipe.test(design, axis, y[0], self.engine.dtype)
        engine = replace(
            self.engine, n_resamples=min(self.engine.n_resamples, _RESAMPLES), progress=False
        )

        def single(i: int) -> float:
            own = replace(engine, seed=seeds[i])
            return test.run(pad_design(design), pad_rows(y[i], fill=np.nan), own).pvalues[0]

        def work(block: range) -> np.ndarray:
            own = slice(block.start, block.stop)
            return run_each([(test, design)] * len(block), engine, y[own], seeds[own])[:, 1]

        if one_by_one:
            return np.array(devices.side_by_side(*(partial(single, i) for i in range(len(y)))))
        blocks = devices.split_evenly(len(y), block_size(padded_length(y.shape[1]), _RESAMPLES))
        return devices.run_blocks(work, blocks, self.engine.progress, "series")


def _threshold(
    finds: Callable[[range, float], np.ndarray], batches: tuple[int, ...], power: float
) -> float:
    """The log size that has this `power`, or inf if none that is considered has."""
    log_posterior = np.tile(-(_LOG_SIZES**2) / 8, (len(_STEEPNESS), 1))
    offset, first, median = math.log((power - ALPHA) / (1 - power)), 0, 0.0
    for count in batches:
        found = finds(range(first, first + count), median).sum()
        log_odds = _STEEPNESS * (median - _LOG_SIZES) + offset
        missed = math.log(1 - ALPHA) - np.logaddexp(0, log_odds)
        log_posterior += found * np.log(-np.expm1(missed)) + (count - found) * missed
        held = np.exp(log_posterior - log_posterior.max()).sum(axis=0).cumsum()
        first, median = first + count, float(_LOG_SIZES[np.searchsorted(held, held[-1] / 2)])
    return median if median < _LOG_SIZES[-1] - 1 else math.inf
