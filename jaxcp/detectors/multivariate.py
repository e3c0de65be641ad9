"""The test for a shift in many responses at once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.data import checks
from jaxcp.data.checks import UnfitError
from jaxcp.data.components import default_components, principal_components
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import PreparedSeries
from jaxcp.data.sample import read_sample
from jaxcp.detectors.recipe import Recipe, level_alone
from jaxcp.detectors.run import run_sample
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.statistics.moments import two_samples
from jaxcp.kernels.statistics.multivariate import MultivariateScan, subsets
from jaxcp.kernels.statistics.statistic import Observed
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.experiment import Experiment
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step


@documented
@in_step()
def multivariate_test(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    null: str = "bootstrap",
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
        a gap.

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
    recipe, model = configure(as_model(model), null, n_components)
    components = principal_components(read_sample(y, model, x, multivariate=True), n_components)
    result = run_sample(recipe, model, components.sample, engine)
    pca = {
        "loadings": components.loadings,
        "explained_variance": components.explained,
        "scores": components.sample.labelled(components.sample.values),
    }
    return replace(result, details=result.details | pca)


@dataclass(frozen=True, kw_only=True)
class Multivariate(Recipe):
    """The recipe of `multivariate_test`, for component scores."""

    name = "multivariate"

    n_components: int | None = None

    def for_many(self, y: np.ndarray) -> tuple[Recipe, np.ndarray, np.ndarray]:
        """Every series keeps the same number of components, by default the most allowed."""
        y = y.reshape(*y.shape[:2], -1)
        observed = ~np.isnan(y).any(axis=2)
        y = np.where(observed[..., None], y, np.nan)
        spread = np.nanstd(y, axis=1, keepdims=True)  # a constant column scores zero
        standard = (y - np.nanmean(y, axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)
        left, singular, _ = np.linalg.svd(np.nan_to_num(standard), full_matrices=False)
        n = int(observed.sum(axis=1).min())
        count = self.n_components or default_components(n, y.shape[2])
        if count > min(y.shape[2], n - 3):
            raise ValueError(f"n_components={count} is too many for series of shape {y.shape[1:]}")
        return self, (left * singular[:, None])[..., :count], observed

    def experiment(self, design: Design, y: AnyArray) -> Experiment:
        if isinstance(y, np.ndarray) and design.observed.sum() < len(design.terms) + y.shape[1] + 2:
            message = "y is too short for this model and so many components; lower n_components"
            raise UnfitError("too short", message)
        return Recipe.experiment(self, design, y)

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> MultivariateScan:
        return MultivariateScan(*two_samples(design, regression))

    def details(
        self, prepared: PreparedSeries, observed: Observed, pvalues: np.ndarray
    ) -> dict[str, Any]:
        names = np.array(prepared.sample.names)
        labels = [" + ".join(names[keep]) for keep in subsets(len(names))]
        if len(labels[-1]) > 30:
            labels[-1] = "all"
        table = {"statistic": observed.values[1:], "pvalue": pvalues[1:]}
        table["adjusted_pvalue"] = _holm(pvalues[1:])
        return {"subsets": pd.DataFrame(table, index=pd.Index(labels, name="components"))}


def _holm(pvalues: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def configure(
    model: Model, null: str = "bootstrap", n_components: int | None = None
) -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    if n_components is not None:
        checks.whole_number("n_components", n_components, 1)
    recipe = Multivariate(null=null, errors=model.errors, n_components=n_components)
    return recipe, level_alone("multivariate_test", model)
