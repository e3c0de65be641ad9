"""The F-max test."""

from dataclasses import dataclass
from typing import Any

from jaxcp.data.model import Model, as_model
from jaxcp.detectors.recipe import (
    DEFAULT_NULLS,
    FIXED_SPLIT_NULLS,
    Recipe,
    changes_slowly,
    refuse_variance,
    tests_made,
)
from jaxcp.detectors.run import make_effort, run_test
from jaxcp.kernels.design import AnyArray, Design
from jaxcp.kernels.fmax import FScan, make_fscan
from jaxcp.kernels.regression import Regression
from jaxcp.resampling.formulas import FixedSplitF
from jaxcp.results.test import TestResult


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
) -> TestResult:
    """Test for one change in any terms of a regression, by the largest F over all splits.

    With p coefficients of which q change, F_k = ((SSE_0 - SSE_k) / q) / (SSE_k / (n - p - q)).
    Under the default null and dependent errors, F is divided by the long-run variance ratio of an
    AR fitted around the best split, or computed on that AR's innovations if more than the trend
    changes. The default `min_size` is max(3, q + 1).

    Parameters
    ----------
    y : array or Series
        The series, with NaN for gaps.
    model : Model, optional
        By default a level with AR errors.
    x : array, optional
        Time or a stressor gradient. By default the pandas index, else 0..n-1.
    null : str
        "bootstrap" resamples the no-change model's innovations and repeats the whole analysis on
        each replicate; "smooth" adds kernel noise to them. The rest use the textbook F and take
        the errors as independent: "gaussian" (Lund and Reeves), "permutation", "cases" (resample
        y, as Duggins does), "wild" (random signs), and the F distribution of a fixed split,
        either "naive" or with a "bonferroni" correction.
    n_resamples : int
        The number of replicates.
    seed : int or JAX key
    batch : int, optional
        Replicates run side by side. It affects speed and memory, not the result.
    progress : bool, optional
        Whether to show a progress bar. By default, on long runs in a terminal or a notebook.
    dtype : {"float64", "float32"}
        The precision of the replicates; "float32" suits GPUs.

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
    effort = make_effort(n_resamples, seed, batch, progress, dtype)
    return run_test(*configure(as_model(model), null), y, x, effort)


@dataclass(frozen=True, kw_only=True)
class Fmax(Recipe):
    """The recipe of `fmax_test`."""

    name = "fmax"
    title = "F-max test"
    available_nulls = Recipe.available_nulls + FIXED_SPLIT_NULLS

    def scan(self, design: Design, regression: Regression, y: AnyArray) -> FScan:
        return make_fscan(design, regression)

    def treatment(self, design: Design) -> str:
        if self.null not in DEFAULT_NULLS:
            return "none"
        return "scale" if changes_slowly(design) else "whiten"

    def formula(self, design: Design) -> FixedSplitF | None:
        if self.null not in FIXED_SPLIT_NULLS:
            return None
        q = len(design.changing)
        freedom = design.observed.sum(axis=-1) - len(design.terms) - q
        return FixedSplitF(q, freedom, tests_made(design, self.null))


def configure(model: Model, null: str = "bootstrap") -> tuple[Recipe, Model]:
    """The recipe, and the model as the test reads it."""
    refuse_variance("fmax_test", model)
    return Fmax(null=null, errors=model.errors), model
