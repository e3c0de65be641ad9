"""Field significance: do more series reject than chance would give, correlated as they are?"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.stats import rankdata

from jaxcp.analysis.many.panel import refuse_orders
from jaxcp.analysis.region.parts import fit_noises, resampled_parts, split_region
from jaxcp.core.recipe import Recipe
from jaxcp.core.testing import run_checked
from jaxcp.data.model import changes_variance
from jaxcp.data.prepared import make_design, standardised
from jaxcp.data.sample import Sample
from jaxcp.nulls.region import InRegion
from jaxcp.resampling.engine import Engine
from jaxcp.results.influence import ALPHA
from jaxcp.runtime import devices, hosts, notices


def check_field(recipe: Recipe) -> None:
    """Refuse a test that the regional replicates cannot serve."""
    refuse_orders(recipe.model, "field=True")
    if (
        not recipe.least_squares
        or recipe.model.censored is not None
        or changes_variance(recipe.model)
    ):
        raise ValueError(
            "field=True is for a change or trend in the mean, by least squares or ranks; its "
            "replicates keep no family, non-detects or steady variance"
        )


def field_significance(
    recipe: Recipe, sample: Sample, y: np.ndarray, engine: Engine
) -> dict[str, Any]:
    """The count of the rows of y that reject, and the share of replicates with as many.

    A series rejects by its rank among these replicates, so that the data and each replicate are
    counted by one rule.
    """
    if len(y) < 2:
        raise ValueError(f"field=True needs two or more series that can be tested, got {len(y)}")
    if (1 + engine.n_resamples) * ALPHA < 1:
        raise ValueError(f"field=True needs n_resamples={round(1 / ALPHA) - 1} or more")
    level = replace(recipe.model, changes="level", continuous=False)
    samples = [replace(sample, values=own, observed=~np.isnan(own)) for own in y]
    region = split_region(
        [standardised(a, level, *make_design(a, level, recipe.statistic.min_size)) for a in samples]
    ).whole()
    fitted = fit_noises(region, level.errors, 1.0)
    parts = resampled_parts(region, fitted.mixtures)
    quiet = replace(engine, progress=False)

    def rejections(i: int) -> np.ndarray:
        """Whether series i rejects: in the data, and in each replicate."""
        null = InRegion(jax.tree.map(lambda a: a[i + 1], parts))
        design = recipe.narrow(
            make_design(samples[i], recipe.model, recipe.statistic.min_size)[1], sample.axis
        )
        test = replace(recipe.test(design, sample.axis, y[i], engine.dtype), null=null)
        outcome = run_checked(test, design, y[i], sample.axis, quiet)
        values = np.r_[outcome.observed.values[0], outcome.replicates[:, 0]]
        sizes = np.abs(values) if test.statistic.two_sided else values
        return rankdata(-sizes, "max") <= ALPHA * len(sizes)

    counts = np.zeros(1 + engine.n_resamples, int)
    with hosts.alone(), notices.progress_bar(engine.progress, len(y), "series") as bar:
        for own in devices.on_workers(rejections, range(len(y))):
            counts += own
            bar.update(1)
    return {"field_count": int(counts[0]), "field_pvalue": float(np.mean(counts >= counts[0]))}
