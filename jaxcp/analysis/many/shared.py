"""A test or a posterior for each of many series that share a model, in one compiled program."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.evidence import Evidence, count_nodes, log_weights
from jaxcp.bayes.packed import pack_rows
from jaxcp.bayes.prior import Prior
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, changes_variance
from jaxcp.data.prepared import MinSize, admissible_splits, resolve_min_size, usual_min_size
from jaxcp.detectors.recipe import Recipe
from jaxcp.kernels.numerics import loops
from jaxcp.kernels.numerics.design import Design
from jaxcp.resampling.engine import BLOCK_CELLS, Engine, choose_lanes, run_chunks
from jaxcp.resampling.pvalues import resampled_pvalue
from jaxcp.resampling.streams import Streams
from jaxcp.results.posterior import from_log_odds
from jaxcp.runtime.programs import program, with_dtype

_MOST_SERIES, _MOST_CELLS = 128, 2**21


class _Stack(NamedTuple):
    """What differs between series, with a series per row.

    `covariates` (series, n, c) replace the design's last c covariate columns.
    """

    y: Any
    observed: Any
    admissible: Any
    covariates: Any
    streams: Streams


@dataclass(frozen=True)
class SharedDesign:
    """What many series share. `design` is that of a series without gaps.

    `test` and `weigh` take a row of `y` for each series, with NaN at gaps, and one of `covariates`.
    `streams` has an entry for each series and then spares, so that every block has one shape.
    """

    model: Model
    axis: Axis
    design: Design

    def admissible(self, observed: np.ndarray, default: MinSize) -> np.ndarray:
        """The admissible splits of each row of `observed`."""
        counts, which = np.unique(observed.sum(axis=1), return_inverse=True)
        q = len(self.design.changing)
        least = np.array([resolve_min_size(self.model, int(n), q, default) for n in counts])
        return admissible_splits(observed, self.axis.position, least[which])

    def test(
        self,
        recipe: Recipe,
        engine: Engine,
        y: np.ndarray,
        covariates: np.ndarray,
        streams: Streams,
    ) -> np.ndarray:
        """The statistic, p-value and grid split of each series."""
        recipe, y, observed = recipe.for_many(y)
        admissible = self.admissible(observed, recipe.min_size)
        masks = recipe.narrow(
            replace(self.design, observed=observed, admissible=admissible), self.axis
        )
        stack = _stack(streams, y, observed, masks.admissible, covariates)
        chunks = -(-engine.n_resamples // choose_lanes(y[0].size, engine.n_resamples))
        shape = (engine.n_resamples, chunks, 8 * -(-engine.n_resamples // (8 * chunks)))
        found = _test_block(
            self.design, stack, len(y), recipe=recipe, shape=shape, dtype=engine.dtype
        )
        found = found[: len(y)].copy()
        if (formula := recipe.formula(masks)) is not None:
            found[:, 1] = formula.pvalue(found[:, 0])
        if np.isnan(found).any():
            raise ValueError(f"the {recipe.name} test's scan is NaN for some series or replicates")
        return found

    def weigh(
        self, prior: Prior, y: np.ndarray, covariates: np.ndarray, streams: Streams
    ) -> np.ndarray:
        """The log Bayes factor, probability of a change and most probable split of each series."""
        if prior.location_weights is not None:
            raise ValueError("location_weights cannot be used with many series at once")
        if y.ndim != 2:
            raise ValueError("the posterior for many series at once takes one response")
        observed = ~np.isnan(y)
        centred = y - np.nanmean(y, axis=1, keepdims=True)
        standard = np.nan_to_num(centred / np.nanmax(np.abs(centred), axis=1, keepdims=True))
        admissible = self.admissible(observed, usual_min_size)
        stack = _stack(streams, standard, observed, admissible, covariates)
        kind = {
            "nodes": count_nodes(self.model, y.shape[1]),
            "variance": changes_variance(self.model),
        }
        log_factor, split = _weigh_block(self.design, stack, len(y), prior.effect_size, **kind)[
            : len(y)
        ].T
        return np.column_stack([log_factor, from_log_odds(log_factor + np.log(prior.odds)), split])


def block_size(cells: int, n_resamples: int) -> int:
    """How many series of `cells` numbers each to hand to a worker at a time."""
    return max(1, min(_MOST_SERIES, _MOST_CELLS // cells, 4 * BLOCK_CELLS // (cells * n_resamples)))


def _stack(streams: Streams, *arrays: np.ndarray) -> _Stack:
    spares = (0, len(streams.first) - len(arrays[0]))
    y, observed, admissible, covariates = (
        np.pad(a, [spares] + [(0, 0)] * (a.ndim - 1)) for a in arrays
    )
    return _Stack(y, observed, admissible, covariates, streams)


def _design_of(design: Design, one: _Stack) -> Design:
    columns, count = design.columns, one.covariates.shape[1]
    if count:
        columns = columns.at[:, design.columns_of("covariate")[-count:]].set(one.covariates)
    return replace(design, columns=columns, observed=one.observed, admissible=one.admissible)


@program
def _test_block(
    design: Design,
    stack: _Stack,
    count: Any,
    *,
    recipe: Recipe,
    shape: tuple[int, int, int],
    dtype: Any,
) -> Float[Array, "room 3"]:
    n_resamples, chunks, lanes = shape

    def test(i: Array) -> Array:
        one = loops.row_of(stack, i)
        experiment = with_dtype(recipe.experiment(_design_of(design, one), one.y), dtype)
        observed, replicator = experiment.observe(), experiment.replicator()
        statistic, pvalue = observed.values[0], jnp.zeros(())
        if replicator is not None:
            values = run_chunks(replicator, one.streams, 0, chunks, lanes, chunks)
            pvalue = resampled_pvalue(statistic, values[..., 0].ravel()[:n_resamples], dtype)
        return jnp.stack([a.astype(float) for a in (statistic, pvalue, observed.split.ravel()[0])])

    return loops.map_first(test, count, len(stack.y))


@program
def _weigh_block(
    design: Design, stack: _Stack, count: Any, effect_size: Array, *, nodes: int, variance: bool
) -> Float[Array, "room 2"]:
    def weigh(i: Array) -> Array:
        one = loops.row_of(stack, i)
        rows = pack_rows(_design_of(design, one), one.admissible / one.admissible.sum())
        weights = log_weights(Evidence(rows, effect_size, nodes, variance), one.y)
        return jnp.stack([logsumexp(weights), weights.argmax().astype(float) + 1])

    return loops.map_first(weigh, count, len(stack.y))
