"""A test from the user's own scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model
from jaxcp.detectors.recipe import Recipe
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression, residuals_once
from jaxcp.kernels.statistics.custom import CustomScan
from jaxcp.kernels.statistics.fmax import make_fscan, make_level_scan
from jaxcp.resampling.engine import make_engine
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step


@documented
@in_step()
def custom_test(
    y: Any,
    model: Model | None = None,
    *,
    scan: Callable[[jax.Array], jax.Array],
    x: Any = None,
    null: str = "bootstrap",
    n_resamples: int = 9999,
    seed: Any = 0,
    batch: int | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
) -> TestResult:
    """Test for one change with your own statistic. The default `min_size` is `fmax_test`'s.

    Parameters
    ----------
    scan : function
        A JAX function from the n observed residuals of the no-change model, in the units of y, to
        one value per split, larger for more evidence. Entry k - 1 is for the split with k
        observations before it: n - 1 values, or n with the last one unused, or n + 1 for splits
        0..n. With dependent errors it gets whitened residuals, and with weights, residuals times
        their square roots. Every series that it sees has the
        data's spread, so it need not be free of units. -inf rules a split out.

    Returns
    -------
    TestResult

    Examples
    --------
    >>> import jaxcp, jax.numpy as jnp
    >>> def cusum(e):
    ...     return jnp.abs(jnp.cumsum(e))[:-1]
    >>> jaxcp.custom_test(jaxcp.datasets.nile(), scan=cusum, n_resamples=199).location
    1898
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    recipe, model = configure(as_model(model), null, scan)
    return run_test(recipe, model, y, x, engine)


@dataclass(frozen=True, kw_only=True)
class Custom(Recipe):
    """The recipe of `custom_test`, for a series in its own units."""

    name = "custom"
    own_spread = True
    in_own_units = True

    function: Callable[[jax.Array], jax.Array]
    # The number of observations, which the function must know when it is compiled.
    count: int = 0

    def narrow(self, design: Design, axis: Axis, model: Model) -> tuple[Recipe, Design]:
        return replace(self, count=int(design.observed.sum())), design

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> CustomScan:
        xp = design.observed.__array_namespace__()
        check_scan(self.function, count := self.count)
        rows = xp.argsort(~design.observed, stable=True)[:count]
        scale = xp.sqrt((residuals_once(design, regression, y) ** 2).sum() / count)
        change = (make_fscan if design.changing else make_level_scan)(design, regression)
        return CustomScan(change, rows, design.admissible, scale, self.function)


def check_scan(scan: Callable[[jax.Array], jax.Array], n: int) -> None:
    """Refuse a scan that JAX cannot trace or whose result has the wrong shape."""
    try:
        with jax.enable_x64():
            result = jax.eval_shape(lambda e: scan(e), jax.ShapeDtypeStruct((n,), np.float64))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "scan must be traceable by JAX: use jax.numpy, and no Python branch on the values"
        ) from error
    shape = getattr(result, "shape", None)
    if shape not in [(n - 1,), (n,), (n + 1,)]:
        raise ValueError(f"scan must return one value per split, shape ({n - 1},), got {shape}")


def configure(model: Model, null: str = "bootstrap", scan: Any = None) -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    if not callable(scan):
        raise TypeError(f"scan must be a function of one series, got {scan!r}")
    return Custom(null=null, errors=model.errors, function=scan), model
