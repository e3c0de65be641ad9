"""Split a series into regimes."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.segmentation.choice import Choice, by_count, by_criterion, by_share
from jaxcp.analysis.segmentation.report import of_bisection, of_choice
from jaxcp.analysis.segmentation.windows import Windows, bisect, make_windows
from jaxcp.core.registry import Call, read_call
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model, changes_variance, refuse_censored
from jaxcp.data.numbers import as_pandas
from jaxcp.data.prepared import PreparedSeries, prepare_series, share_of
from jaxcp.data.sample import read_sample
from jaxcp.detectors.fmax import fmax_test
from jaxcp.detectors.run import CHECKS_LATER, check_assumptions
from jaxcp.glossary import documented
from jaxcp.resampling.engine import make_engine
from jaxcp.results.influence import ALPHA, Verdict, check_influence
from jaxcp.results.segmentation import Segmentation
from jaxcp.runtime import attended, hosts, in_step
from jaxcp.runtime.threads import having
from jaxcp.warnings import muted, warn


@documented
@attended
@in_step()
def segment(
    y: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    method: str = "auto",
    n_changes: int | None = None,
    alpha: float = 0.05,
    test: Any = None,
    max_changes: int | None = None,
    n_resamples: int = 999,
    seed: Any = 0,
    progress: bool | None = None,
    min_share: float | None = None,
) -> Segmentation:
    """Find how many changes a series has, and where.

    By default one criterion picks among the least-squares partitions for 0, 1, ... changes: their
    deviance under the model's errors, plus a penalty for each change. Outliers, skew and uneven
    noise are allowed for, and `notes` says when they were. The answer may be no change at all.

    Parameters
    ----------
    method : {"auto", "optimal", "binary"}
        "optimal" is the search above, which places all the changes together. "binary" splits where
        `test` rejects, then tests each side. "auto" is "binary" where a `test` is given or least
        squares does not apply (variance, several responses), and else "optimal".
    n_changes : int, optional
        Find exactly this many changes, by plain least squares, whatever their significance.
    alpha : float
        Sets the penalty, so that roughly this share of series with no change show one. It is no
        bound: slow or uneven noise can double or treble it. For "binary", the level of each test.
    test : str or function, optional
        For binary segmentation: a name such as "sic", a test, or a `functools.partial` of one.
        By default the test that fits the model. For a family, give
        ``partial(likelihood_test, family=...)``.
    max_changes : int, optional
        Find no more than this many changes.
    min_share : float, optional
        Describe the record by its main regimes, and test nothing: minimise the share of the
        variance left unexplained, plus this for each change. 0.05 keeps changes that explain 5%.

    Returns
    -------
    Segmentation

    Examples
    --------
    >>> import jaxcp
    >>> nile = jaxcp.datasets.nile()
    >>> jaxcp.segment(nile).locations
    (1898,)
    >>> jaxcp.segment(nile, jaxcp.Model(min_size=15), n_changes=2).splits
    (28, 83)
    """
    model, y = as_model(model), as_pandas(y)
    checks.one_of("method", method, ("auto", "optimal", "binary"))
    alpha = checks.probability("alpha", alpha)
    engine = make_engine(n_resamples, seed, None, progress, "float64")
    options = {"n_resamples": n_resamples, "seed": seed, "progress": progress}
    if n_changes is not None:
        n_changes = checks.whole_number("n_changes", n_changes, 0)
    elif min_share is None:
        _check_reach(n_resamples, alpha)
    if max_changes is not None:
        max_changes = checks.whole_number("max_changes", max_changes, 1)
        if n_changes is not None:
            raise ValueError("give n_changes or max_changes, not both")
    if min_share is not None:
        min_share = checks.probability("min_share", min_share)
        if n_changes is not None:
            raise ValueError("give n_changes or min_share, not both")
    if alpha != ALPHA and (n_changes is not None or min_share is not None):
        warn("alpha has no effect with n_changes or min_share, which test nothing")
    obstacle = _beyond_least_squares(y, model, test)
    if min_share is not None and (obstacle or method == "binary"):
        obstacle = obstacle or "method='binary'"
        raise ValueError(f"min_share is for least squares, and cannot honour {obstacle}")
    if obstacle and method == "optimal":
        raise ValueError(f"method='optimal' cannot honour {obstacle}; use method='binary'")
    if obstacle or method == "binary":
        # Copies, since the search may be repeated under short memory.
        y, x = copy.deepcopy(y), copy.deepcopy(x)
        search = partial(_binary, y, model, x, test, options, alpha, n_changes, max_changes)
        found = search()
        if n_changes is not None:
            return found
        return _beside_short_memory(found, partial(search, errors="ar"))

    refuse_censored(model, "segment's least squares, with no test,")
    prepared = prepare_series(read_sample(y, model, x), model)
    if n_changes is None and min_share is None:
        choice = by_criterion(prepared, alpha, max_changes)
        windows = partial(_windows, prepared, choice.series.outliers, options)
        found = of_choice(prepared, choice, engine, windows)
        short = replace(prepared, model=replace(model, errors="ar"))
        return _beside_short_memory(found, partial(by_criterion, short, alpha, max_changes))

    def describe(prepared: PreparedSeries) -> Choice:
        if min_share is not None:
            return by_share(prepared, min_share, max_changes)
        return by_count(prepared, n_changes or 0, alpha)

    def verdict(choice: Choice) -> Verdict:
        return Verdict(1.0, choice.splits, f"a count of {len(choice.splits)}")

    choice = describe(prepared)
    remedy = "leave out n_changes and min_share, so that outliers are set aside, or make them NaN"
    check_influence(
        prepared, verdict(choice), lambda a: verdict(describe(prepare_series(a, model))), remedy
    )
    return of_choice(prepared, choice, engine, None)


def _check_reach(n_resamples: int, alpha: float) -> None:
    if alpha * (n_resamples + 1) < 1:
        raise ValueError(f"no p-value from n_resamples={n_resamples} can reach alpha={alpha}")


def _beside_short_memory(found: Segmentation, search: Callable[[], Any]) -> Segmentation:
    """Under the default noise, the result with a `search` by ``errors="ar"`` to print beside it."""
    prepared, weighs = found._prepared, found._intervals.recipe.least_squares
    if weighs and prepared.model.errors == "auto" and not prepared.sample.states:
        object.__setattr__(found, "_short_count", partial(_count, search))
    return found


def _count(search: Callable[[], Any]) -> int:
    with muted(), hosts.alone():
        return len(search().splits)


def _windows(prepared: PreparedSeries, outliers: np.ndarray, options: dict[str, Any]) -> Windows:
    """F-max on stretches of the series, less its outliers."""
    sample, axis = prepared.sample, prepared.sample.axis
    values = sample.values.copy()
    values[outliers] = np.nan
    model = _in_counts(prepared.model, prepared)
    if model.covariates is not None:
        covariates = pd.DataFrame(sample.covariates[axis.rows], columns=model.covariates.columns)
        model = replace(model, covariates=covariates)
    model = replace(model, weights=None if sample.weights is None else sample.weights[axis.rows])
    data = pd.Series(values[axis.rows], axis.labels)
    return Windows(partial(fmax_test, **options), data, axis, model, cut=True)


def _beyond_least_squares(y: Any, model: Model, test: Any) -> str | None:
    obstacles = {
        "test": test is not None,
        "a change in 'variance'": changes_variance(model),
        "several responses": _responses(y) > 1,
    }
    return next((name for name, present in obstacles.items() if present), None)


def _responses(y: Any) -> int:
    return np.shape(y)[1] if np.ndim(y) == 2 else 1


def _in_counts(model: Model, prepared: PreparedSeries) -> Model:
    """A `min_size` that is a share refers to the whole series, not to each window."""
    if model.min_size is None or model.min_size >= 1:
        return model
    return replace(model, min_size=share_of(prepared.sample.count, model.min_size))


def _binary(
    y: Any,
    model: Model,
    x: Any,
    test: Any,
    options: dict[str, Any],
    alpha: float,
    n_changes: int | None,
    max_changes: int | None,
    errors: str | None = None,
) -> Segmentation:
    default = "multivariate" if _responses(y) > 1 else "sic" if changes_variance(model) else "fmax"
    call = Call(default, {}) if test is None else read_call("test", test)
    if call.name == "mcusum":
        call = Call("mcusum", {"max_changes": 1} | call.options)
    model = call.model(model)
    model = replace(model, errors=errors) if errors else model
    options |= {name: value for name, value in call.options.items() if name != "model"}
    if options.get("at") is not None:
        raise ValueError("segment searches for its changes, so its test cannot take at")
    if n_changes is None:
        _check_reach(options["n_resamples"], alpha)
    with having(CHECKS_LATER, True):
        whole = call.function(y, model, x=x, **options)
    prepared, axis = whole._prepared, whole._prepared.sample.axis
    windows = make_windows(call.function, y, axis, _in_counts(model, prepared), **options)
    windows.results[0, len(axis)] = whole

    if n_changes is None:
        pvalues = bisect(windows, alpha, max_changes)
    elif len(pvalues := bisect(windows, 1.0, n_changes)) < n_changes:
        raise ValueError(f"n_changes={n_changes} does not fit: no regime can be split again")
    check_assumptions(whole, tuple(sorted(pvalues)) or whole._grid_splits)
    return of_bisection(whole, windows, pvalues)
