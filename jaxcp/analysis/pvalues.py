"""The Bayes factor as a test statistic."""

from dataclasses import replace

import jax
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcp.bayes.exact.evidence import (
    Evidence,
    series_evidence,
)
from jaxcp.bayes.request import Request
from jaxcp.bayes.shapes import SHAPES, Weighed, powers, shaped, weigh
from jaxcp.data.model import changes_variance
from jaxcp.data.prepared import admissible_splits
from jaxcp.data.regimes import columns_with
from jaxcp.detectors import fmax, mcusum, sic
from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.loops import widen
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.kernels.statistics.added import AddedColumn
from jaxcp.resampling.engine import Engine
from jaxcp.resampling.nulls import Null
from jaxcp.resampling.pvalues import pvalue_among
from jaxcp.resampling.streams import Streams
from jaxcp.results.posterior import Posterior
from jaxcp.runtime.padding import pad_design, pad_rows
from jaxcp.warnings import muted

# The Bayes factor costs far more per replicate than a scan, so it gets fewer on long series.
_FACTOR_RESAMPLES, _FACTOR_CELLS, _FACTOR_LANES, _FACTOR_COST = (199, 1999), 2_000_000, 32, 100


@pytree
class _BayesFactor:
    """The log Bayes factor as a test statistic, under a test's default null."""

    evidence: Evidence
    y: AnyArray
    unweight: AnyArray
    null: Null

    def start(self) -> tuple[Array, "_BayesFactor"]:
        return logsumexp(self.evidence.log_weights(self.y)), replace(self, null=self.null.fitted())

    def replicate(self, streams: Streams) -> Float[Array, "1 lanes"]:
        y = self.null.draw(streams) * widen(self.unweight, self.y.ndim)
        weights = jax.vmap(self.evidence.log_weights, in_axes=-1)(y)
        return logsumexp(weights, axis=1)[None]


def bayes_factor_pvalue(belief: Posterior, engine: Engine) -> float:
    """For an exact posterior of one change in the normal family."""
    prepared = belief.problem
    kind = sic.Sic if changes_variance(prepared.model) else fmax.Fmax
    y, recipe = pad_rows(prepared.y), kind(null="bootstrap", errors=prepared.model.errors)
    design = pad_design(prepared.design)
    null, unweight = (
        recipe.default_null(design, y),
        design.observed / (design.root + ~design.observed),
    )
    count = min(
        engine.n_resamples, int(np.clip(_FACTOR_CELLS // prepared.y.size, *_FACTOR_RESAMPLES))
    )
    # Refitting a season in every replicate would take minutes, and any statistic is a valid test.
    with muted():
        evidence = series_evidence(prepared, belief.prior, most_seasons=0)
    experiment = _BayesFactor(evidence, y, unweight, null)
    engine = replace(
        engine, n_resamples=count, batch=int(np.clip(2**15 // y.size, 1, _FACTOR_LANES))
    )
    observed, replicates = engine.run(experiment, _FACTOR_COST * y.size)
    return float(pvalue_among(observed, replicates[:, 0], np.float64))


def shape_pvalue(request: Request, found: dict[str, Weighed], name: str, engine: Engine) -> float:
    """A shape against its rival: one more power of x, or more changes wherever they fit best."""
    shape = SHAPES[name]
    if shape.rival is None:
        return np.nan
    prepared = shaped(request.prepared, shape if shape.changes else SHAPES[shape.rival])
    # To a scan for one more step, two would pass for persistence.
    test = mcusum if shape.changes > 1 and not shape.joined else fmax
    design, recipe = prepared.design, test.configure(prepared.model)[0]
    if not shape.changes:  # there is no jump to weigh
        recipe = fmax.configure(prepared.model, dependence="plugin")[0]
    if shape.changes > 1:
        (split,) = (found.get(shape.rival) or weigh(request, SHAPES[shape.rival])).splits
        position, later = prepared.sample.axis.position, np.arange(len(prepared.y)) >= split
        room = [
            admissible_splits(design.observed & a, position, design.min_size)
            for a in (later, ~later)
        ]
        columns, terms = columns_with(design, [split]), (*design.terms, "known")
        design = replace(design, columns=columns, terms=terms, admissible=room[0] | room[1])
        if not design.admissible.any():
            return 1.0
    design, y = pad_design(design), pad_rows(prepared.y)
    experiment = recipe.experiment(design, y)
    if not shape.changes:
        column = np.zeros(len(y))
        column[design.observed] = powers(prepared, shape.degree)[:, -1]
        basis = experiment.statistic.regression.basis  # type: ignore[union-attr]
        column = column - basis @ (basis.T @ column)
        scan = AddedColumn(column / np.linalg.norm(column), design.time)
        experiment = replace(experiment, statistic=replace(experiment.statistic, scan=scan))
    observed, replicates = engine.run(experiment, y.size)
    return float(pvalue_among(observed.values[0], replicates[:, 0], engine.dtype))
