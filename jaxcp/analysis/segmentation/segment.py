"""Split a series into regimes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.segmentation.optimal import check_size, optimal_splits
from jaxcp.analysis.segmentation.selection import propose_changes, unexplained_by
from jaxcp.analysis.segmentation.windows import bisect, confirm, make_windows
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model, changes_variance
from jaxcp.data.numbers import as_pandas
from jaxcp.data.prepared import PreparedSeries, prepare_series, share_of
from jaxcp.data.regimes import fit_regimes
from jaxcp.data.sample import read_sample
from jaxcp.data.states import fit_chains
from jaxcp.detectors.fmax import fmax_test
from jaxcp.detectors.registry import Call, read_call
from jaxcp.glossary import documented
from jaxcp.resampling.engine import make_engine
from jaxcp.results.base import place
from jaxcp.results.influence import ALPHA
from jaxcp.results.segmentation import Segmentation
from jaxcp.runtime.hosts import in_step
from jaxcp.warnings import warn


@documented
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
) -> Segmentation:
    """Find how many changes a series has, and where.

    By default the BIC, with the model's errors, picks among the least-squares partitions. Smooth
    trends then compete with the steps, and each step that is left must pass `fmax_test` between
    its neighbours. The answer may be no change at all.

    Parameters
    ----------
    method : {"auto", "optimal", "binary"}
        "optimal" is the search above, or with `n_changes` just the least-squares partition. Its
        time is quadratic in n, and it is exact when every term changes. "binary" splits where
        `test` rejects, then tests each side. "auto" is "binary" where a `test` is given or least
        squares does not apply (variance, a hinge, several responses), and else "optimal".
    n_changes : int, optional
        Find exactly this many changes, whatever their significance.
    alpha : float
        The significance level of each test.
    test : str or function, optional
        For binary segmentation: a name such as "sic", a test, or a `functools.partial` of one.
        By default the test that fits the model.
    max_changes : int, optional
        Find no more than this many changes.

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
    make_engine(n_resamples, seed, None, progress, "float64")
    options = {"n_resamples": n_resamples, "seed": seed, "progress": progress}
    if n_changes is not None:
        n_changes = checks.whole_number("n_changes", n_changes, 0)
        if alpha != ALPHA:
            warn("alpha has no effect with n_changes, which are found whatever their significance")
    elif alpha * (n_resamples + 1) < 1:
        raise ValueError(f"no p-value from n_resamples={n_resamples} can reach alpha={alpha}")
    if max_changes is not None:
        max_changes = checks.whole_number("max_changes", max_changes, 1)
        if n_changes is not None:
            raise ValueError("give n_changes or max_changes, not both")
    obstacle = _beyond_least_squares(y, model, test)
    if obstacle and method == "optimal":
        raise ValueError(f"method='optimal' cannot honour {obstacle}; use method='binary'")
    if obstacle or method == "binary":
        return _binary(y, model, x, test, options, alpha, n_changes, max_changes)

    prepared = prepare_series(read_sample(y, model, x), model)
    check_size(prepared)
    if n_changes is not None:
        splits = optimal_splits(prepared, n_changes) if n_changes else ()
        return _result(prepared, dict.fromkeys(splits, np.nan), "optimal")
    splits, tested = propose_changes(prepared, max_changes)
    windows = make_windows(
        fmax_test, y, prepared.sample.axis, _in_counts(tested, prepared), **options
    )
    pvalues = confirm(windows, splits, alpha)
    notes: tuple[str, ...] = ()
    if (degree := tested.trend) > model.trend:
        notes = (f"A smooth trend of degree {degree} explains the drift better than steps do.",)
    return _result(prepared, pvalues, "optimal", notes)


def _beyond_least_squares(y: Any, model: Model, test: Any) -> str | None:
    obstacles = {
        "test": test is not None,
        "a change in 'variance'": changes_variance(model),
        "continuous=True": model.continuous,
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
) -> Segmentation:
    default = "multivariate" if _responses(y) > 1 else "sic" if changes_variance(model) else "fmax"
    call = Call(default, {}) if test is None else read_call("test", test)
    if call.name == "mcusum":
        call = Call("mcusum", {"max_changes": 1} | call.options)
    model = call.model(model)
    options |= {name: value for name, value in call.options.items() if name != "model"}
    if options.get("at") is not None:
        raise ValueError("segment searches for its changes, so its test cannot take at")
    if n_changes is None and alpha * (options["n_resamples"] + 1) < 1:
        raise ValueError(
            f"no p-value from n_resamples={options['n_resamples']} can reach alpha={alpha}"
        )
    whole = call.function(y, model, x=x, **options)
    prepared, axis = whole._prepared, whole._prepared.sample.axis
    windows = make_windows(call.function, y, axis, _in_counts(model, prepared), **options)
    windows.results[0, len(axis)] = whole

    if n_changes is None:
        pvalues = bisect(windows, alpha, max_changes)
    elif len(pvalues := bisect(windows, 1.0, n_changes)) < n_changes:
        raise ValueError(f"n_changes={n_changes} does not fit: no regime can be split again")
    return _result(prepared, pvalues, "binary")


def _result(
    prepared: PreparedSeries,
    pvalues: dict[int, float],
    method: str,
    notes: tuple[str, ...] = (),
) -> Segmentation:
    splits = tuple(sorted(pvalues))
    strongest = next(iter(pvalues), None)  # binary segmentation finds the strongest first
    if method == "optimal" and len(splits) > 1:
        without = {split: tuple(k for k in splits if k != split) for split in splits}
        strongest = max(splits, key=lambda split: unexplained_by(prepared, without[split], 0))
    sample = prepared.sample
    fit = partial(fit_chains, sample) if sample.states else partial(fit_regimes, prepared)
    where = place(prepared.sample.axis, splits, strongest)
    changes = {"split": where["splits"], "location": where["locations"]}
    return Segmentation(
        **where,
        method=method,
        changes=pd.DataFrame({**changes, "pvalue": [pvalues[split] for split in splits]}),
        notes=notes,
        _prepared=prepared,
        _regimes=partial(fit, splits),
    )
