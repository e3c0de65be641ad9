"""The p-values that `compare` and `explain` add, from statistics of their own."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array

from jaxcp.bayes.exact.evidence import AnyEvidence, series_evidence
from jaxcp.bayes.exact.noises import NoisesEvidence
from jaxcp.bayes.request import Request
from jaxcp.bayes.shapes import SHAPES, Weighed, powers, shaped, weigh
from jaxcp.core.experiment import Test
from jaxcp.core.presets import bootstrap
from jaxcp.core.statistic import Statistic
from jaxcp.data.model import changes_variance
from jaxcp.data.prepared import PreparedSeries, admissible_splits
from jaxcp.data.regimes import columns_with
from jaxcp.detectors.fmax import Fmax
from jaxcp.detectors.mcusum import ModifiedCusum
from jaxcp.detectors.sic import Sic
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, pytree, widen
from jaxcp.kernels.statistics.added import AddedColumn
from jaxcp.kernels.statistics.corrected import CorrectedScan
from jaxcp.kernels.statistics.multivariate import SummedScan
from jaxcp.kernels.statistics.scan import Scan
from jaxcp.resampling.engine import Engine
from jaxcp.results.posterior import Posterior
from jaxcp.runtime import pad_design, pad_rows
from jaxcp.warnings import muted

# The Bayes factor costs far more per replicate than a scan, so it gets fewer on long series.
_FACTOR_RESAMPLES, _FACTOR_CELLS, _FACTOR_LANES = (199, 1999), 2_000_000, 32
_COST_OF_NOISES = 16  # beside that of AR(1) errors


@pytree
class _EvidenceScan(Scan):
    """A curve of one point, the log Bayes factor. The evidence takes rows that are not weighted."""

    evidence: AnyEvidence
    unweight: AnyArray

    def curve(self, e: Array) -> Array:
        y = e * widen(self.unweight, e.ndim - 1)
        if isinstance(self.evidence, NoisesEvidence):  # which has its noises side by side
            return logsumexp(lax.map(self.evidence.log_weights, jnp.moveaxis(y, -1, 0)), axis=1)[
                None
            ]
        return logsumexp(jax.vmap(self.evidence.log_weights, in_axes=-1)(y), axis=1)[None]


@pytree
class _BayesFactor(Statistic):
    """The log Bayes factor, whose allowance for dependence is in the `evidence`."""

    cost = 100

    evidence: Any = None

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        unweight = series.design.observed / (series.design.root + ~series.design.observed)
        return CorrectedScan(_EvidenceScan(self.evidence, unweight), None)


@pytree
class _OneMorePower(Statistic):
    """The F for one more `column`, which has no jump to weigh."""

    column: AnyArray = None

    def scan(self, series: NoChangeFit) -> AddedColumn:
        basis = series.regression.basis
        column = self.column - basis @ (basis.T @ self.column)
        return AddedColumn(column / np.linalg.norm(column), series.design.time)

    def allowance(self, design: Design) -> str:
        return "scale"


@pytree
class _OfEachResponse(Statistic):
    """The sum of a statistic over several responses."""

    each: Any = None

    def scan(self, series: NoChangeFit) -> SummedScan:
        return SummedScan(self.each.scan(series), series.design.time)


def bayes_factor_pvalue(belief: Posterior, engine: Engine) -> float:
    """For an exact posterior of one change in the normal family, under the default null."""
    prepared, errors = belief.problem, belief.problem.model.errors
    # Refitting a season in every replicate would take minutes, as would weighing every noise in a
    # long series, and any statistic is a valid test.
    cells, weighed = prepared.y.size * (_COST_OF_NOISES if errors == "auto" else 1), prepared
    if errors == "auto" and cells * _FACTOR_RESAMPLES[0] > 2 * _FACTOR_CELLS:
        weighed = replace(prepared, model=replace(prepared.model, errors="ar"))
    with muted():
        evidence = series_evidence(weighed, belief.prior, most_seasons=0)
    like = Sic(errors) if changes_variance(prepared.model) else Statistic(errors)
    count = int(np.clip(_FACTOR_CELLS // cells, *_FACTOR_RESAMPLES))
    lanes = int(np.clip(2**15 // pad_rows(prepared.y).size, 1, _FACTOR_LANES))
    engine = replace(engine, n_resamples=min(engine.n_resamples, count), batch=lanes)
    test = Test(_BayesFactor(errors, evidence=evidence), bootstrap(like, prepared.design))
    return _pvalue(test, prepared.design, prepared, engine)


def shape_pvalue(request: Request, found: dict[str, Weighed], name: str, engine: Engine) -> float:
    """A shape against its rival: one more power of x, or more changes wherever they fit best."""
    shape = SHAPES[name]
    if shape.rival is None:
        return np.nan
    prepared = shaped(request.prepared, shape if shape.changes else SHAPES[shape.rival])
    design, errors = prepared.design, prepared.model.errors
    # To a scan for one more step, two would pass for persistence.
    steps = shape.changes > 1 and not shape.joined
    statistic: Statistic = ModifiedCusum(errors) if steps else Fmax(errors)
    if not shape.changes:
        column = np.zeros(len(prepared.y))
        column[design.observed] = powers(prepared, shape.degree)[:, -1]
        statistic = _OneMorePower(errors, column=pad_rows(column))
    if shape.changes > 1:
        (split,) = (found.get(shape.rival) or weigh(request, SHAPES[shape.rival])).splits
        position, later = prepared.sample.axis.position, np.arange(len(prepared.y)) >= split
        room = partial(admissible_splits, position=position, min_size=design.min_size)
        first, second = room(design.observed & later), room(design.observed & ~later)
        columns, terms = columns_with(design, [split]), (*design.terms, "known")
        design = replace(design, columns=columns, terms=terms, admissible=first | second)
        if not design.admissible.any():
            return 1.0
    if prepared.y.ndim > 1:
        statistic = _OfEachResponse(errors, each=statistic)
    return _pvalue(Test(statistic, bootstrap(statistic, design)), design, prepared, engine)


def _pvalue(test: Test, design: Design, prepared: PreparedSeries, engine: Engine) -> float:
    outcome = test.run(pad_design(design), pad_rows(prepared.values, fill=np.nan), engine)
    return float(outcome.pvalues[0])
