"""The test for a shift in many responses at once."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.core.experiment import Outcome
from jaxcp.core.presets import NULLS, choose_null
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.checks import UnfitError
from jaxcp.data.components import default_components, principal_axes, principal_components
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.sample import read_sample
from jaxcp.detectors.models import level_alone
from jaxcp.detectors.run import public_test, run_sample
from jaxcp.kernels.numerics import AnyArray, Design, NoChangeFit, is_traced, pytree, static
from jaxcp.kernels.numerics.regression import standardise
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.multivariate import MultivariateScan, subsets
from jaxcp.resampling.engine import make_engine
from jaxcp.results.test import TestResult


@public_test
def multivariate_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: Any = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
    n_components: int | None = None,
) -> TestResult:
    """Test for one shift in the mean of many responses, through their principal components.

    The statistic is the largest deviance n g / (1 - g) over splits, where g is the share of the
    components' scatter that the split explains. Rows are resampled whole; the paper's recipe is
    ``null="cases"``. The model's other terms are removed from each component first. The default
    `min_size` is 3.

    Parameters
    ----------
    y : (n, p) array or DataFrame
        A column for each response, of which there may be more than rows. A row with any NaN is
        a gap, and a column that would cost many rows so is left out, with a note.

    Returns
    -------
    TestResult
        `fit`, `fitted` and `residuals` are those of the component scores. `details` has "loadings",
        "explained_variance", "scores", and "subsets": the statistic of each subset of components
        at the split (past five components, each alone and all together), with its p-value and
        Holm's adjustment of it.

    References
    ----------
    Duggins (2010), Parametric resampling methods for retrospective changepoint analysis, ch. 6.

    Examples
    --------
    >>> import jaxcp, numpy as np
    >>> y = np.random.default_rng(0).normal(size=(60, 3))
    >>> y[40:] += 3
    >>> jaxcp.multivariate_test(y, n_resamples=199).split
    40
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    recipe = configure(as_model(model), null, n_components)
    sample = read_sample(y, recipe.model, x, multivariate=True, choose=True)
    components = principal_components(sample, n_components)
    recipe = configure(recipe.model, null, len(components.explained))
    result = run_sample(recipe, components.sample, engine, sample.values)
    pca = {
        "loadings": components.loadings,
        "explained_variance": components.explained,
        "scores": components.sample.labelled(components.sample.values),
    }
    result.details.update(pca)
    return result


@pytree
class Multivariate(Statistic):
    """The deviance of a shift in the leading `n_components` of y."""

    name = "multivariate"
    multivariate = True

    n_components: int | None = static(default=None)

    def for_series(self, design: Design, axis: Axis, model: Model, observations: Any) -> Statistic:
        if (count := self.n_components or 1) > observations.size // len(observations):
            raise ValueError(
                f"n_components={count} is too many for y of shape {observations.shape}"
            )
        return self

    def read(self, design: Design, values: AnyArray) -> NoChangeFit:
        xp, n, count = values.__array_namespace__(), design.observed.sum(), self.n_components
        level = design.observed[:, None] / xp.sqrt(n.astype(values.dtype))
        y = standardise(replace(design, precision=None), level, values.reshape(len(values), -1))[0]
        axes, _, kept = principal_axes(y, n)
        # Which are kept depends on the data and a shape may not, so the others become zeros.
        axes = axes[:, :count] if count else (axes * kept[None])[:, : default_components(*y.shape)]
        return replace(Statistic.read(self, design, y @ axes), values=values)

    def scan(self, series: NoChangeFit) -> MultivariateScan:
        return MultivariateScan(*two_samples(series.design, series.regression))


class _MultivariateRecipe(Recipe):
    def narrow(self, design: Design, axis: Axis) -> Design:
        needed = len(design.terms) + (self.statistic.n_components or 2) + 2
        if not is_traced(design) and design.observed.sum() < needed:
            message = "y is too short for this model and so many components; lower n_components"
            raise UnfitError("too short", message)
        return design

    def for_many(self, values: np.ndarray) -> tuple[Recipe, np.ndarray]:
        """Every series keeps the same number of components, by default the most allowed."""
        observed = Recipe.for_many(self, values)[1]
        most = default_components(int(observed.sum(axis=1).min()), values[0, 0].size)
        count = self.statistic.n_components or most
        return replace(self, statistic=replace(self.statistic, n_components=count)), observed

    def details(self, prepared: PreparedSeries, outcome: Outcome) -> dict[str, Any]:
        names = np.array(prepared.sample.names)
        labels = [" + ".join(names[keep]) for keep in subsets(len(names))]
        if len(labels[-1]) > 30:
            labels[-1] = "all"
        table = {"statistic": outcome.observed.values[1:], "pvalue": outcome.pvalues[1:]}
        table["adjusted_pvalue"] = _holm(outcome.pvalues[1:])
        return {"subsets": pd.DataFrame(table, index=pd.Index(labels, name="components"))}


def _holm(pvalues: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def configure(model: Model, null: Any = "bootstrap", n_components: int | None = None) -> Recipe:
    """The recipe for these arguments."""
    count = None if n_components is None else checks.whole_number("n_components", n_components, 1)
    own, chosen = Multivariate(model.errors, n_components=count), choose_null(null, NULLS)
    return _MultivariateRecipe(own, *chosen, level_alone("multivariate_test", model))
