"""Test many series in one call."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.many.families import weigh_in_family
from jaxcp.analysis.many.panel import line_up, read_panel
from jaxcp.analysis.many.screening import FOUND, STATUSES, Screening, label_column
from jaxcp.analysis.region.field import check_field, field_significance
from jaxcp.bayes.exact.evidence import check_exact
from jaxcp.bayes.prior import Prior, as_prior
from jaxcp.bayes.request import posterior_family
from jaxcp.core.many import alike, block_size
from jaxcp.core.registry import read_call
from jaxcp.data import checks
from jaxcp.data.axis import Axis
from jaxcp.data.model import Model, as_model
from jaxcp.data.prepared import check_season, make_design
from jaxcp.data.sample import per_exposure
from jaxcp.detectors.trend import trend_prior
from jaxcp.glossary import documented
from jaxcp.resampling.engine import make_engine
from jaxcp.resampling.pvalues import Formula
from jaxcp.results.base import show_on
from jaxcp.results.influence import ALPHA, REMEDY
from jaxcp.runtime import attended, devices, in_step, padded_length
from jaxcp.warnings import warn

# Among this many series or fewer, the default number of replicates is enough for any q-value.
_FEW = 50
_MOST_NAMED = 5


@documented
@attended
@in_step()
def screen(
    panel: Any,
    model: Model | None = None,
    *,
    x: Any = None,
    dim: str | None = None,
    test: Any = "fmax",
    n_resamples: int = 999,
    seed: Any = 0,
    posterior: bool = True,
    prior: Prior | None = None,
    progress: bool | None = None,
    dtype: str = "float64",
    refine: bool = True,
    intervals: bool = False,
    field: bool = False,
) -> pd.DataFrame:
    """Test each of many series for a change, and control the false discovery rate.

    The series share x and the model, and each has its own gaps. A series' row is what a single
    call on it gives, with a q-value added.

    Parameters
    ----------
    panel : 2-D array, DataFrame or xarray.DataArray
        A column per series. A DataArray may have any number of dimensions besides `dim`.
    test : str or function
        The test to run: "fmax", "pettitt", "buishand", "welch", "sic", "mcusum", "robbins",
        "trend", or a `functools.partial` of a test with its keywords, such as your own `null`.
        ``partial(likelihood_test, family=...)`` gives `prob_change` that family too.
    posterior : bool
        Whether to compute `prob_change`, under `prior`.
    refine : bool
        No p-value is below 1 / (1 + n_resamples), and among more than 50 series that floor can keep
        every q-value above 0.05. If so, whether to give the series at the floor ten times as many
        replicates, until it no longer does. A column `n_resamples` then says how many each had.
    intervals : bool
        Whether to add 95% intervals: `first` and `last` for the location, and `lower` and `upper`
        for the size. Each series then needs a second bootstrap.
    field : bool
        Whether to ask if more series reject at 5% than chance would give, correlated as they are.
        The test is then run again on the replicates of `regional_test`. The table's `attrs` have
        the `field_pvalue`, and the `field_count` of series that reject on those.

    Returns
    -------
    DataFrame
        A row per series, indexed by its column or its coordinates: `statistic`, `pvalue`, `qvalue`
        (Benjamini-Hochberg), `split`, `location`, `prob_change`, `status`, `size` and `n`, its
        count of observations. `size` is the change in the first term that may change (NaN for a
        `custom_test`, whose scan may measure anything). For "trend" it is Sen's slope, and
        `prob_change` is the probability of a trend. A series that cannot be tested has its reason
        in `status`, in place of "ok", and no other values but `n`. A likelihood test adds the
        number of replicates with `failed_fits`, which count as more extreme than the data.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, with the `table` so far. The series not yet tested have the `status`
        "interrupted", and q-values are among the others.

    Examples
    --------
    >>> import jaxcp, numpy as np
    >>> panel = np.random.default_rng(0).normal(size=(60, 3))
    >>> panel[30:, 0] += 4
    >>> panel[:, 2] = 1
    >>> table = jaxcp.screen(panel, n_resamples=199)
    >>> int(table.split[0]), table.status.tolist()
    (30, ['ok', 'ok', 'constant'])
    """
    call = read_call("test", test, also=("trend",))
    if call.name in ("multivariate", "transition"):
        raise ValueError(
            f"screen cannot run the {call.name} test, only those of one numeric series"
        )
    engine, belief = make_engine(n_resamples, seed, None, progress, dtype), as_prior(prior)
    if not checks.flag("posterior", posterior) and prior is not None:
        raise ValueError("prior has no effect with posterior=False")
    data, refine = read_panel(panel, dim), checks.flag("refine", refine)
    given, recipe = model, call.configure(call.model(as_model(model)))
    model, intervals = recipe.model, checks.flag("intervals", intervals)
    if checks.flag("field", field):
        check_field(recipe)
    belief = belief if recipe.statistic.locates else trend_prior(prior, model)
    sample, y, censored = line_up(data, model, x)
    if recipe.exposure is not None:
        sample = per_exposure(
            sample, recipe.exposure, pd.Series(0, data.index) if data.index is not None else None
        )
        y = y / sample.exposure
    check_season(model, sample.axis)
    # What no series could satisfy is an error in the call.
    recipe.narrow(make_design(sample, model, recipe.statistic.min_size)[1], sample.axis)
    screening = Screening(sample, recipe, engine, belief if posterior else None)
    if posterior:
        try:
            screening = _with_posterior(
                screening, call.options, call.options.get("model", given), belief
            )
        except ValueError as error:
            raise ValueError(f"{error}; pass posterior=False to screen without it") from error
    found, bounds = np.full(len(y), np.nan, FOUND), dict[int, Any]()
    found["status"] = STATUSES.index("interrupted")  # until its block is done
    counts = np.full(len(y), 0 if isinstance(recipe.preset.null, Formula) else engine.n_resamples)

    def tabulate() -> pd.DataFrame:
        table = _tabulate(own := found.copy(), counts, sample.axis, posterior)
        table["n"] = np.isfinite(y).sum(axis=1)
        if recipe.statistic.may_fail:
            table["failed_fits"] = pd.array(own["failed_fits"], "Int64")
        table = table.join(_tabulate_intervals(bounds.copy(), sample.axis)) if intervals else table
        table.index = data.series.index
        return table.assign(
            **{str(k): v.to_numpy() for k, v in data.series.items() if k not in table}
        )

    try:
        _run(screening, y, censored, np.arange(len(y)), found)
        _refine(screening, y, censored, found, counts, refine and len(y) > _FEW)
        if recipe.statistic.textbook:
            warn(
                f"null={recipe.null!r} rests on assumptions that screen does not check in each "
                "series"
            )
        _warn_of_doubts(found, sample.axis, data.series.index, recipe.statistic.ranks)
        tested = np.flatnonzero(found["status"] == STATUSES.index("ok"))
        for own, rows in _by_non_detects(screening, censored, tested) if intervals else ():
            own.intervals(y, rows, bounds)
        significance = field_significance(recipe, sample, y[tested], engine) if field else {}
    except KeyboardInterrupt as stop:
        stop.table = tabulate()  # type: ignore[attr-defined]
        stop.add_note("the finished rows are in this error's table, such as sys.last_value.table")
        raise
    (table := tabulate()).attrs |= significance
    return table


def _refine(
    screening: Screening,
    y: np.ndarray,
    censored: np.ndarray | None,
    found: np.ndarray,
    counts: np.ndarray,
    allowed: bool,
) -> None:
    """Where the `counts` of replicates hold a q-value back, raise them and test again."""
    while len(stuck := _held_back(found["pvalue"], counts)):
        if not allowed:
            warn(
                f"{len(stuck)} series have the least p-value that n_resamples={counts[0]} allows, "
                f"and yet no q-value below {ALPHA}; use n_resamples={round(len(y) / ALPHA)} or more"
            )
            return
        more, refined = 10 * (int(counts[stuck].max()) + 1) - 1, found.copy()
        again = replace(screening, engine=replace(screening.engine, n_resamples=more), prior=None)
        _run(again, y, censored, stuck, refined, check=False)
        counts[stuck] = more
        for name in ("pvalue", "failed_fits"):
            found[name] = refined[name]


def _with_posterior(
    screening: Screening, options: dict[str, Any], model: Any, prior: Prior
) -> Screening:
    """The screening, once it is seen to have a posterior. That of a family has its own `model`."""
    if screening.recipe.least_squares:
        check_exact(screening.recipe.model)
        return screening
    family, shared = options["family"], options.get("shared")
    if not callable(family):
        posterior_family(family, model, prior, shared)
    own = {"model": model, "family": family, "shared": shared, "prior": prior}
    return replace(screening, in_family=partial(weigh_in_family, **own, seed=screening.engine.seed))


def _by_non_detects(
    screening: Screening, censored: np.ndarray | None, rows: np.ndarray
) -> list[tuple[Screening, np.ndarray]]:
    """Some rows, in groups that have the same non-detects."""
    if censored is None or not len(rows):
        return [(screening, rows)]
    groups = [rows[members] for members in alike([flags.tobytes() for flags in censored[rows]])]
    return [
        (replace(screening, sample=replace(screening.sample, censored=censored[a[0]])), a)
        for a in groups
    ]


def _run(
    screening: Screening,
    y: np.ndarray,
    censored: np.ndarray | None,
    rows: np.ndarray,
    found: np.ndarray,
    check: bool = True,
) -> None:
    """Fill in those `rows` of what is `found`, each as soon as it is done."""

    def work(block: range) -> np.ndarray:
        some = rows[block.start : block.stop]
        for own, members in _by_non_detects(screening, censored, some):
            found[members] = own.run(y[members], check)
        return found[some].view(float).reshape(len(block), -1)

    engine = screening.engine
    blocks = devices.split_evenly(
        len(rows), block_size(padded_length(y.shape[1]), engine.n_resamples)
    )
    of_all_hosts = devices.run_blocks(work, blocks, engine.progress, "series")
    found[rows] = np.ascontiguousarray(of_all_hosts).view(FOUND)[:, 0]


def _qvalues(pvalues: np.ndarray) -> np.ndarray:
    from scipy.stats import false_discovery_control

    qvalues, tested = pvalues.copy(), ~np.isnan(pvalues)
    qvalues[tested] = false_discovery_control(pvalues[tested])
    return qvalues


def _held_back(pvalues: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The series whose q-value might pass, but for the floor that replicates set to a p-value."""
    at_floor = (counts > 0) & (pvalues * (counts + 1) < 1.5)
    return np.flatnonzero(at_floor & (_qvalues(pvalues) > ALPHA))


def _warn_of_doubts(found: np.ndarray, axis: Axis, names: pd.Index, ranks: bool) -> None:
    some = partial(checks.some_of, most=_MOST_NAMED)
    if len(series := np.flatnonzero(found["outlier"] >= 0)):
        labels = map(show_on(axis), axis.labels_before(found["outlier"][series] + 1))
        named = [f"series {name} at {at}" for name, at in zip(names[series], labels, strict=True)]
        what = "prob_change" if ranks else "the verdict or the location"
        remedy = "the p-value is of ranks, and does not" if ranks else REMEDY
        warn(
            f"{what} rests on an outlying observation in {len(series)} series: "
            f"{some(named)}; {remedy}"
        )
    if len(series := np.flatnonzero(found["doubted"] > 0)):
        warn(
            f"the changes in {len(series)} series may be artefacts, as their errors are not as the "
            f"model assumes: {some([str(name) for name in names[series]])}; run compare on each "
            "for the cause and the remedy"
        )


def _tabulate(found: np.ndarray, counts: np.ndarray, axis: Axis, posterior: bool) -> pd.DataFrame:
    rows = np.flatnonzero(found["split"] > 0)
    splits, pvalues = found["split"][rows].astype(int), found["pvalue"]
    table = pd.DataFrame(found[["statistic", "pvalue"]]).assign(qvalue=_qvalues(pvalues))
    table["split"] = pd.Series(axis.caller_splits(splits), index=rows, dtype="Int64")
    table["location"] = label_column(axis.labels_before(splits), rows)
    if posterior:
        table["prob_change"] = found["prob_change"]
    table["status"] = np.array(STATUSES)[found["status"].astype(int)]
    table["size"] = found["size"]
    if counts.min() < counts.max():
        table["n_resamples"] = counts
    return table


def _tabulate_intervals(bounds: dict[int, Any], axis: Axis) -> pd.DataFrame:
    table = pd.DataFrame(list(bounds.values()), list(bounds), ["first", "last", "lower", "upper"])
    dated, kind = table.dropna(subset="first"), axis.labels.dtype
    dates = {a: label_column(pd.Index(dated[a], kind), dated.index) for a in ("first", "last")}
    return pd.DataFrame(dates, table.index).join(table[["lower", "upper"]].astype(float))
