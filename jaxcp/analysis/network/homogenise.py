"""Find and remove each station's own breaks, against its neighbours."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.analysis.many.panel import named, read_panel
from jaxcp.analysis.network.breaks import list_breaks, pvalues
from jaxcp.analysis.network.neighbours import choose_neighbours
from jaxcp.analysis.network.records import Records, read_records
from jaxcp.analysis.network.sampler import LANES, sample
from jaxcp.data import checks
from jaxcp.data.model import Model, as_model
from jaxcp.glossary import documented
from jaxcp.resampling.seeds import make_seed
from jaxcp.results.stations.homogenisation import Homogenisation
from jaxcp.runtime import attended, devices
from jaxcp.warnings import SamplingWarning, warn

# A judgement: beyond this R-hat, a trend varies more between chains than within them.
_MOST_R_HAT = 2**0.5


@documented
@attended
def homogenise(
    frame: Any,
    model: Model | None = None,
    *,
    coordinates: Any = None,
    known_changes: Any = None,
    seed: Any = 0,
    x: Any = None,
    dim: str | None = None,
    n_chains: int = 16,
    n_draws: int = 25,
    n_resamples: int = 999,
    progress: bool | None = None,
) -> Homogenisation:
    """Find each station's own breaks in a monthly or annual network, and adjust for them.

    Each station is compared with its adjusted neighbours, and all their breaks are sampled
    together. What the whole region does is climate, and stays. Breaks add to a record, so give
    rainfall as logarithms. ``homogenize`` is the same function.

    Parameters
    ----------
    frame : DataFrame, 2-D array or xarray.DataArray
        A column for each of three or more stations, with NaN at gaps.
    model : Model, optional
        Its `harmonics` are those of the season that a break may change, by default one; with
        ``changes="level"`` it changes none. `errors` is "auto" (fast and slow noise), "ar" (fast
        alone) or "iid". Its `known_changes` are documented at every station. Rows with no dates
        count as years, unless `period` says how many make one.
    coordinates : DataFrame, array or mapping, optional
        Each station's x and y, or its "lat" and "lon". Its neighbours are then the nearest that
        share its signal, and otherwise the best correlated.
    known_changes : mapping or DataFrame, optional
        For any station, the last label before each documented change, such as
        ``{"oxford": ["1988-06"]}``; or a table of "station" and "location". A break there has even
        prior odds.
    n_chains : int
        How many independent chains to run, in multiples of 8.
    n_draws : int
        How many draws to keep from each.
    n_resamples : int
        How many replicates each break's p-value rests on.

    Returns
    -------
    Homogenisation

    Examples
    --------
    >>> import jaxcp, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> values = rng.normal(size=(80, 1)) + rng.normal(0, 0.2, (80, 5))
    >>> frame = pd.DataFrame(values, range(1941, 2021), list("abcde"))
    >>> frame.loc[:1979, "c"] += 1.5
    >>> jaxcp.homogenise(frame).breaks[["station", "location"]].to_dict("records")
    [{'station': 'c', 'location': 1979}]
    """
    if checks.whole_number("n_chains", n_chains, LANES) % LANES:
        raise ValueError(f"n_chains must be a multiple of {LANES}, got {n_chains}")
    n_draws = checks.whole_number("n_draws", n_draws, 4)
    n_resamples = checks.whole_number("n_resamples", n_resamples, 1)
    progress = checks.flag_or_none("progress", progress)
    model, seeds = as_model(model), [make_seed(seed, purpose) for purpose in range(2)]
    records = read_records(read_panel(frame, dim, "frame"), model, x, known_changes)
    usable, neighbours = choose_neighbours(records, coordinates)
    own = replace(records, values=records.values[usable], documented=records.documented[usable])
    posterior = sample(own, neighbours, model, int(n_chains), n_draws, seeds[0], progress)

    number, noise = np.flatnonzero(usable), posterior.noise
    breaks = list_breaks(posterior.draws, own.values.shape, records.per_year)
    test = partial(pvalues, posterior, records.waves, n_resamples, seeds[1])
    rows = [(s, a.to_numpy()) for s, a in breaks.groupby("station")["row"]]
    breaks["pvalue"] = np.concatenate([[], *devices.on_workers(lambda a: test(*a), rows)])
    outlying, contrasts = np.zeros(records.values.shape, bool), np.full_like(records.values, np.nan)
    outlying[usable] = np.isfinite(own.values) & ~noise.trusted
    compared = noise.reference.precision > 0
    contrasts[usable] = np.where(compared, posterior.contrasts * posterior.unit, np.nan)
    result = Homogenisation(
        breaks=_labelled(breaks.assign(station=number[breaks["station"]]), records),
        unchecked=records.names[~usable],
        _records=records,
        _draws=replace(posterior.draws, station=number[posterior.draws.station]),
        _outlying=outlying,
        _contrasts=contrasts,
    )
    warn_of_disagreement(result)
    return result


homogenize = homogenise


def warn_of_disagreement(result: Homogenisation) -> None:
    """If the chains have settled on different breaks."""
    if len(doubted := result.r_hat[result.r_hat > _MOST_R_HAT].sort_values(ascending=False)):
        warn(
            f"the chains disagree on the trend of {named(doubted.index)} (R-hat up to "
            f"{doubted.iloc[0]:.2f}), as when several stations break at about one date. The "
            "intervals span their answers, but weigh them roughly; more stations or documented "
            "dates would settle it, and more n_chains would steady it",
            SamplingWarning,
        )


def _labelled(breaks: pd.DataFrame, records: Records) -> pd.DataFrame:
    """With the caller's names and labels. A date is that of the station's last value before it."""
    axis, station = records.axis, breaks["station"].to_numpy()
    latest = np.maximum.accumulate(np.isfinite(records.values) * np.arange(len(axis)), axis=1)
    table = {"station": records.names[station].to_flat_index()}
    table["split"] = np.searchsorted(axis.rows, breaks["row"].to_numpy())
    for name, row in {"location": "row", "first": "early", "last": "late"}.items():
        table[name] = axis.labels_before(latest[station, breaks[row].to_numpy() - 1] + 1)
    figures = ["size", "lower", "upper", "probability", "pvalue", "season"]
    return pd.DataFrame(table).join(breaks[figures])
