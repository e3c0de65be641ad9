"""A statistic and a null, put together for a p-value. Every test in jaxcp is run by `Test.run`."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp.core.statistic import Statistic
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, pytree
from jaxcp.kernels.statistics.corrected import CorrectedScan, Observed
from jaxcp.nulls.base import Null
from jaxcp.nulls.values import UserNull, in_units
from jaxcp.resampling.engine import Engine, InlineEngine, Replicator
from jaxcp.resampling.pvalues import Formula, resampled_pvalue
from jaxcp.resampling.streams import Streams


@pytree
class Bootstrap:
    """A scan's values on the draws of a fitted null. The `scan` is filled in with the estimates."""

    null: Null
    scan: Any = None

    def replicate(self, streams: Streams) -> Float[Array, "values lanes"]:
        """The values for one replicate per stream."""
        return self.scan.values(self.null.draw(streams))


@pytree
class Reanalysis(Bootstrap):
    """For the user's null, whose series the statistic reads as it does the data, or gives NaN."""

    null: UserNull
    statistic: Any = None
    design: Any = None

    def replicate(self, streams: Streams) -> Float[Array, "values lanes"]:
        drawn = self.null.draw(streams)
        usable = self.statistic.accepts(drawn) | jnp.isnan(self.null.values)[..., None]
        if not self.statistic.takes_values:
            drawn = jax.vmap(lambda a: self.statistic.read(self.design, a).residuals, -1, -1)(drawn)
        return jnp.where(usable.all(range(usable.ndim - 1))[None], self.scan.values(drawn), jnp.nan)


@pytree
class Experiment:
    """All that an engine needs. There is no `replicator` where a formula gives the p-value."""

    scanned: AnyArray
    scan: CorrectedScan
    replicator: Replicator | None

    def start(self) -> tuple[Observed, Replicator | None]:
        """The work on the one observed series, which the engine does first."""
        observed, replicator = self.scan.observe(self.scanned), self.replicator
        if isinstance(replicator, Bootstrap):
            null = replicator.null.estimate(observed.split)._given(observed.fitted)
            scan = observed.fitted or self.scan.for_replicates(self.scanned)
            replicator = replace(replicator, null=null, scan=scan)
        return observed, replicator


class Outcome(NamedTuple):
    """`replicates` and `pvalues` are of the statistic and then of its parts, by their last axis.

    The statistic, its curve and its replicates are in the units that are reported.
    """

    series: NoChangeFit
    observed: Observed
    replicates: AnyArray
    pvalues: AnyArray
    formula: Formula | None


@pytree
class Test:
    """A `statistic`, and a `null` that is yet to be fitted: a `Null`, `Formula` or `Replicator`."""

    statistic: Statistic
    null: Any

    def run(self, design: Design, values: AnyArray, engine: Engine | InlineEngine) -> Outcome:
        """Test `values`, which have NaN at the design's gaps. With an inline engine it is pure."""
        statistic = self.statistic
        series = statistic.read(design, values)
        # First, since in a comparison the posterior is meanwhile compiling what the null needs.
        scan = statistic.corrected(series)
        null, formula = self.null.fit(series), None
        if isinstance(null, Formula):
            null, formula = None, null
        elif isinstance(null, UserNull):
            null = Reanalysis(null, None, statistic, design)
        elif isinstance(null, Null):
            null = Bootstrap(in_units(null, series) if statistic.takes_values else null)
        scanned = series.values if statistic.takes_values else series.residuals
        experiment = Experiment(scanned, scan, null)
        observed, replicates = engine.run(experiment, scanned.size, statistic.cost)
        if formula is None:
            sizes = observed.values, replicates
            if statistic.two_sided:  # in which spare replicates stay at -inf
                sizes = (
                    abs(observed.values),
                    replicates * (1 - 2 * ((replicates < 0) & (replicates > -jnp.inf))),
                )
            pvalues = resampled_pvalue(*sizes, engine.n_resamples, engine.dtype)
        else:
            pvalues = formula.pvalue(statistic.for_formula(series, observed).astype(float))[None]
        unit = statistic.unit(series)
        observed = observed._replace(values=observed.values * unit, curve=observed.curve * unit)
        return Outcome(series, observed, replicates * unit, pvalues, formula)
