"""A test from the user's own scan."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp.core.presets import NULLS, choose_null
from jaxcp.core.recipe import Recipe
from jaxcp.core.statistic import Statistic
from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.sample import read_sample
from jaxcp.detectors.run import public_test, run_sample
from jaxcp.kernels.numerics import Design, NoChangeFit, pytree, static
from jaxcp.kernels.numerics.design import rows_of
from jaxcp.kernels.statistics.corrected import CorrectedScan
from jaxcp.kernels.statistics.custom import CustomScan
from jaxcp.kernels.statistics.fmax import make_fscan, make_level_scan
from jaxcp.resampling.engine import make_engine
from jaxcp.results.test import TestResult
from jaxcp.runtime.tracing import trace


@public_test
def custom_test(
    y: Any,
    model: Model | None = None,
    *,
    scan: Callable[[jax.Array], jax.Array],
    x: Any = None,
    null: Any = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
    on: str = "residuals",
) -> TestResult:
    """Test for one change with your own statistic. The default `min_size` is `fmax_test`'s.

    A scan may measure anything, so under the default null nothing changes, the spread of the noise
    included. If the model's `changes` names only terms of the mean, as in ``changes="level"``, the
    noise may grow or shrink under the null, as it may for `fmax_test`.

    Parameters
    ----------
    y : array, Series or DataFrame
        The values, with NaN where one is missing. Several columns are one multivariate series.
    scan : function
        A JAX function from the n observations, of shape (n,) or (n, d), to one value per split,
        larger for more evidence. Entry k - 1 is for the split with k observations before it: n - 1
        values, or n with the last one unused, or n + 1 for splits 0..n. -inf rules a split out.
    on : {"residuals", "values"}
        What the scan gets. The "residuals" are those of the no-change model, in the units of y:
        whitened if the errors are dependent, and with weights, times their square roots. Each
        series of them has the data's spread, so the scan need not be free of units. The "values"
        are y as it is given, and the null alone must then allow for dependence.

    Returns
    -------
    TestResult
        It says where y changed, and not how. Its `fit` and `effects` are those of least squares
        at that split, whatever the scan measures.

    Examples
    --------
    >>> import jaxcp, jax.numpy as jnp
    >>> def cusum(e):
    ...     return jnp.abs(jnp.cumsum(e))[:-1]
    >>> jaxcp.custom_test(jaxcp.datasets.nile(), scan=cusum, n_resamples=199).location
    1898
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    recipe = configure(as_model(model), null, scan, on)
    sample = read_sample(y, recipe.model, x, multivariate=np.shape(y)[1:] > (1,))
    if sample.values.ndim > 1:
        sample = replace(sample, mixing=pd.DataFrame(np.eye(len(sample.names)), sample.names))
    return run_sample(recipe, sample, engine)


@pytree
class OfTheMean(Statistic):
    """The user's `function` of `count` observations, where only the mean may change."""

    name = "custom"
    own_spread = True
    multivariate = True

    function: Any = None
    on_values: bool = static(default=False)
    count: int = static(default=0)

    @property
    def takes_values(self) -> bool:
        return self.on_values

    def for_series(
        self, design: Design, axis: Axis, model: Model, observations: jax.ShapeDtypeStruct
    ) -> Statistic:
        function, n = trace("scan", self.function, observations), len(observations)
        if (shape := getattr(function.result, "shape", None)) not in [(n - 1,), (n,), (n + 1,)]:
            raise ValueError(f"scan must return one value per split, shape ({n - 1},), got {shape}")
        return replace(self, function=function, count=n)

    def scan(self, series: NoChangeFit) -> CustomScan:
        design, e = series.design, series.residuals
        change = (make_fscan if design.changing else make_level_scan)(design, series.regression)
        spread = series.scale * ((e**2).sum(axis=0) / design.observed.sum(dtype=e.dtype)) ** 0.5
        rows, scale = rows_of(design.observed, self.count), None if self.on_values else spread
        return CustomScan(change, rows, design.admissible, self.function, scale)

    def corrected(self, series: NoChangeFit) -> CorrectedScan:
        if self.on_values:
            return CorrectedScan(self.scan(series), None)
        return Statistic.corrected(self, series)

    def profile(self, series: NoChangeFit) -> CustomScan:
        return replace(self.scan(series), series=series if self.on_values else None)


@pytree
class OfAnything(OfTheMean):
    """The same where any change counts, so that the null must not copy one of spread."""

    sees_spread = True
    tests_spread = True


class _CustomRecipe(Recipe):
    sized = False


def configure(
    model: Model, null: Any = "bootstrap", scan: Any = None, on: str = "residuals"
) -> Recipe:
    """The recipe for these arguments."""
    if not callable(scan):
        raise TypeError(f"scan must be a function of one series, got {scan!r}")
    on_values = checks.one_of("on", on, ("residuals", "values")) == "values"
    kind = OfAnything if model.changes is None or changes_variance(model) else OfTheMean
    own = kind(model.errors, function=scan, on_values=on_values)
    return _CustomRecipe(own, *choose_null(null, NULLS), model)
