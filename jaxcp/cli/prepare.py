"""What everyone does first: cut a span, take years and logarithms, and subtract neighbours."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.cli.messages import say
from jaxcp.cli.options import Options, as_labels, given, refuse
from jaxcp.cli.parser import UsageError
from jaxcp.data.aggregates.annual import annual
from jaxcp.data.axis import make_axis
from jaxcp.files.series import CENSORED
from jaxcp.results.base import show

Extras = dict[str, pd.DataFrame]
_MOST_ROUNDS = 500
NOT_CENSORED = "needs a value for each non-detect, so it cannot go with --non-detects censor"


def prepare(y: Any, extras: Extras, options: Options) -> tuple[Any, Extras]:
    """y as the options ask, and the further columns row for row with it."""
    ends = given(options, "from", "to")
    refuse(options, ("annual", "reference") * (CENSORED in extras), NOT_CENSORED)
    if "annual" in options:
        refuse(options, ("weights",), "cannot be carried through --annual")
        # A bare year is then one of the new labels, which may be water years.
        years = {name: end for name, end in ends.items() if re.fullmatch(r"\d{4}", end)}
        y, extras = _by_year(*_span(y, extras, given(ends, *ends.keys() - years)), options)
        ends = years
    else:
        refuse(
            options,
            ("water_year", "coverage", "months", "no_fill"),
            "needs --annual, to say what to take of a year",
        )
    y, extras = _span(y, extras, ends)
    if "log" in options:
        refuse(options, ("weights", "exposure"), "cannot be carried through --log")
        y = _logarithm(y)
        y = y.rename(f"ln {y.name}") if y.ndim == 1 else y
    if "reference" in extras:
        neighbours = _logarithm(extras["reference"]) if "log" in options else extras["reference"]
        y = _less_neighbours(y, neighbours)
    return y, extras


def _span(y: Any, extras: Extras, ends: Options) -> tuple[Any, Extras]:
    if not ends:
        return y, extras
    axis, kept = make_axis(None, y.index, len(y)), np.zeros(len(y), bool)
    labels = {name: as_labels({name: [end]}, name, y.index)[0] for name, end in ends.items()}
    first, last = labels.get("from"), labels.get("to")
    if isinstance(last, int) and y.index.dtype.kind == "f" and y.index.min() > 1000:
        last = np.nextafter(last + 1, 0)  # all of that year
    kept[axis.order] = np.isin(axis.rows, axis.rows_between("--from or --to", first, last))
    if not kept.any():
        raise ValueError(
            f"--from and --to leave no rows: x runs from {show(axis.labels[0])} to "
            + show(axis.labels[-1])
        )
    return y[kept], {name: columns[kept] for name, columns in extras.items()}


def _by_year(y: Any, extras: Extras, options: Options) -> tuple[Any, Extras]:
    if options["annual"] != "total" and "exposure" in options:
        raise UsageError("--exposure goes only with --annual total")
    settings = {"start": options.get("water_year", 1), **given(options, "coverage", "months")}
    settings["fill"] = "no_fill" not in options
    kinds = {name: "mean" if name == "covariates" else options["annual"] for name in extras}
    y = annual(y, options["annual"], **settings)
    return y, {name: annual(columns, kinds[name], **settings) for name, columns in extras.items()}


def _logarithm(values: Any) -> Any:
    table = pd.DataFrame(values)
    for row, column in np.argwhere(table.to_numpy(float) <= 0)[:1]:
        raise ValueError(
            f"--log needs positive values, but {table.columns[column]} is "
            f"{table.iat[row, column]:g} at {show(table.index[row])}; --test pettitt uses ranks, "
            "and needs no logarithm"
        )
    return np.log(values)


def _less_neighbours(y: Any, neighbours: pd.DataFrame) -> Any:
    """y less the neighbours' mean. Where some are missing, the rest stand in at their level."""
    offsets = pd.Series(0.0, neighbours.columns)
    for _ in range(_MOST_ROUNDS):  # least squares for an effect of each row and each neighbour
        mean = (neighbours - offsets).mean(axis=1)
        offsets, before = (neighbours - mean.to_numpy()[:, None]).mean(), offsets
        offsets -= offsets.mean()
        if np.allclose(offsets, before, rtol=1e-10, atol=0):
            break
    present = neighbours.notna().sum(axis=1).to_numpy()
    present = present[pd.DataFrame(y).notna().any(axis=1)]
    if some := np.sum((present > 0) & (present < neighbours.shape[1])):
        say(
            "note", f"{some} rows lack a neighbour, so the others stand in, less their usual offset"
        )
    if none := np.sum(present == 0):
        say("note", f"{none} rows have no neighbour, and became gaps")
    difference = y.sub(mean.to_numpy(), axis=0)
    return difference.rename(f"{y.name} less its reference") if y.ndim == 1 else difference
