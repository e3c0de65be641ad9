"""The F-max test."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import admitting
from jaxcp.detectors.recipe import (
    DEFAULT_NULLS,
    FIXED_SPLIT_NULLS,
    Recipe,
    changes_slowly,
    refuse_variance,
    tests_made,
)
from jaxcp.detectors.run import run_test
from jaxcp.glossary import documented
from jaxcp.kernels.numerics.design import AnyArray, Design
from jaxcp.kernels.numerics.regression import Regression
from jaxcp.kernels.statistics.fmax import FScan, make_fscan
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import FixedSplitF
from jaxcp.results.test import TestResult
from jaxcp.runtime.hosts import in_step


@documented
@in_step()
def fmax_test(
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
    at: Any = None,
    dependence: str = "likelihood",
) -> TestResult:
    """Test for one change in any terms of a regression, by the largest F over all splits.

    With p coefficients of which q change, F_k = ((SSE_0 - SSE_k) / q) / (SSE_k / (n - p - q)).
    Under the default null and dependent errors, F is discounted for their autocorrelation; see
    `dependence`. The default `min_size` is max(3, q + 1).

    Lund and Reeves's null is "gaussian", and Duggins's is "cases". Besides the nulls below, "naive"
    takes the F distribution of one split chosen in advance, and "bonferroni" multiplies that
    p-value by the number of splits.

    Parameters
    ----------
    at : label, optional
        The last x before a change whose date is known in advance, such as a dam's. Only that split
        is tested, which finds a smaller change. A date picked by looking at y makes p too small.
    dependence : {"likelihood", "plugin"}
        How a change of level or trend is weighed against autocorrelation. "plugin" divides F by
        the long-run variance ratio of an AR fitted around the best split, as version 0.1.0 did.
        "likelihood" also compares that fit with one under no change, which has about twice the
        power in a short, persistent series. If a season or covariate changes, both scan the AR's
        innovations.

    Returns
    -------
    TestResult

    References
    ----------
    Lund and Reeves (2002), J. Climate 15, 2547-2554.

    Examples
    --------
    >>> import jaxcp
    >>> result = jaxcp.fmax_test(jaxcp.datasets.nile(), jaxcp.Model(errors="iid"))
    >>> result.location, round(result.statistic, 2), result.pvalue
    (1898, 75.93, 0.0001)
    """
    engine = make_engine(n_resamples, seed, batch, progress, dtype)
    return run_test(*configure(as_model(model), null, at, dependence), y, x, engine)


@dataclass(frozen=True, kw_only=True)
class Fmax(Recipe):
    """The recipe of `fmax_test`."""

    name = "fmax"
    available_nulls = Recipe.available_nulls + FIXED_SPLIT_NULLS

    at: Any = field(default=None, compare=False)  # it shapes no program
    dependence: str = "likelihood"

    def narrow(self, design: Design, axis: Axis, model: Model) -> tuple[Recipe, Design]:
        return self, design if self.at is None else admitting(design, axis, "at", [self.at])

    def in_advance(self) -> bool:
        return self.at is not None

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> FScan:
        return make_fscan(design, regression)

    def treatment(self, design: Design) -> str:
        if self.null not in DEFAULT_NULLS:
            return "none"
        if not changes_slowly(design):
            return "whiten"
        return "likelihood" if self.dependence == "likelihood" else "scale"

    def formula(self, design: Design) -> FixedSplitF | None:
        if self.null not in FIXED_SPLIT_NULLS:
            return None
        q = len(design.changing)
        freedom = design.observed.sum(axis=-1) - len(design.terms) - q
        return FixedSplitF(q, freedom, tests_made(design, self.null))


def configure(
    model: Model, null: str = "bootstrap", at: Any = None, dependence: str = "likelihood"
) -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    refuse_variance("fmax_test", model)
    checks.one_of("dependence", dependence, ("likelihood", "plugin"))
    if np.ndim(at):
        raise TypeError(
            f"at must be one label, got {at!r}; for several, see mcusum_test's candidates"
        )
    return Fmax(null=null, errors=model.errors, at=at, dependence=dependence), model
