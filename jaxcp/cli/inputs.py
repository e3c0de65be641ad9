"""The series and the model that the options describe."""

import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxcp import datasets
from jaxcp.bayes.families.base import make_family
from jaxcp.cli.messages import say
from jaxcp.cli.options import Options, as_labels, given, refuse
from jaxcp.cli.parser import DATASETS, OF_MANY, UsageError
from jaxcp.cli.prepare import NOT_CENSORED, prepare
from jaxcp.data.model import TERMS, Model
from jaxcp.files.cells import name_key
from jaxcp.files.read import as_frame, load
from jaxcp.files.series import CENSORED, Query

_READER = ("na", "non_detects", "decimal", "encoding", "sheet")
_COLUMNS = ("covariates", "weights", "exposure", "reference")
_PART = re.compile(r"slope|x\^\d+|(harmonic|season) \d+")


class Inputs(NamedTuple):
    """The `model` is None where no option describes one, as each method has its default."""

    y: Any
    model: Model | None
    exposure: pd.Series | None
    grid: Any  # the DataArray whose cells are the columns of y, if any


def read_inputs(options: Options) -> Inputs:
    """Read the data and prepare them."""
    (y, extras), grid = _read(options), None
    if hasattr(y, "dims"):
        if options["command"] not in OF_MANY:
            raise ValueError(
                f"the file holds a grid; use screen, or pick a cell with --where {y.dims[1]}=..."
            )
        y, grid = as_frame(y), y
    if not isinstance(y.index, pd.DatetimeIndex):
        refuse(options, ("dayfirst", "monthfirst"), "is for dates, and x has none")
    for name, columns in extras.items():
        if name != CENSORED and (shared := set(columns) & set(pd.DataFrame(y))):
            raise UsageError(f"{min(shared)!r} is in both --y and --{name}")
        if name in ("weights", "exposure") and columns.shape[1] > 1:
            raise UsageError(f"--{name} needs one column")
    y, extras = prepare(y, extras, options)
    y = pd.DataFrame(y) if options["command"] in OF_MANY else y
    settings = given(options, *(field.name for field in fields(Model)))
    settings |= given(extras, "covariates", "weights")
    if CENSORED in extras:
        settings[CENSORED] = extras[CENSORED]
    if "changes" in settings and "covariates" in settings:
        settings["changes"] = [_term(settings["covariates"], term) for term in settings["changes"]]
    if "known_changes" in settings:
        by_station = options["command"] == "homogenise"
        dates = [item for item in settings["known_changes"] if not (by_station and "=" in item)]
        settings["known_changes"] = as_labels({"known_changes": dates}, "known_changes", y.index)
    exposure = extras["exposure"].iloc[:, 0] if "exposure" in extras else None
    return Inputs(y, Model(**settings) if settings else None, exposure, grid)


def _read(options: Options) -> tuple[Any, dict[str, pd.DataFrame]]:
    source, tests = options["source"], options.get("test", ())
    if source in DATASETS and not Path(source).is_file():
        if source != "great_lakes":
            of_tables = ("y", "x", "where", "by", "pool", "dayfirst", "monthfirst", *_COLUMNS)
            reason = f"is for files, and {source} is a bundled series"
            refuse(options, (*_READER, *of_tables, "skip_rows"), reason)
            return getattr(datasets, source)(), {}
        source = Path(datasets.__file__).with_name(f"{source}.csv")
    default: Any = "each" if options["command"] in OF_MANY or "multivariate" in tests else "one"
    if default == "one" and "scale" not in options:
        categorical = "family" in options and make_family(options["family"]).categorical
        default = "states" if "transition" in tests or categorical else "one"
    # With --by, the neighbours are some of its series.
    extras = given(options, *_COLUMNS[: -1 if "by" in options else None])
    query = Query(
        **given(options, "y", "x", "by", "pool", "skip_rows"),
        where=_conditions(options.get("where", ())),
        dayfirst=True if "dayfirst" in options else False if "monthfirst" in options else None,
        default=default,
        extras={f"--{name}": choice for name, choice in extras.items()},
    )
    notes: list[str] = []
    try:
        path = sys.stdin.buffer if source == "-" else source
        y, found = load(path, query, notes, **given(options, *_READER))
    except ValueError as error:
        if str(error).startswith("cannot read") and not Path(source).suffix:
            raise ValueError(f"{error}; the bundled series are {', '.join(DATASETS)}") from None
        if str(error).startswith("--encoding is for text"):
            raise UsageError(str(error)) from None
        raise
    for note in dict.fromkeys(notes):
        say("note", note)
    if "by" in options and "reference" in options:
        refuse(options, ("reference",) * (CENSORED in found), NOT_CENSORED)
        names = [name.strip() for item in options["reference"] for name in item.split(",")]
        if absent := [name for name in names if name not in y]:
            raise UsageError(f"--reference {absent[0]!r} is not one of the series of --by")
        y, found = y.drop(columns=names), {"--reference": y[names]}
    if "by" in options and default == "one" and y.ndim > 1:
        if y.shape[1] != 1:
            raise UsageError(
                f"--by gives {y.shape[1]} series; use screen or --test multivariate, or keep one "
                "with --where"
            )
        y = y.iloc[:, 0]
    return y, {flag.removeprefix("--"): columns for flag, columns in found.items()}


def _conditions(items: list[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for item in items:
        column, equals, value = item.partition("=")
        if not (column and equals):
            raise UsageError(f"--where {item!r} must be like site=A")
        where.setdefault(column.strip(), []).append(value)
    return where


def _term(covariates: pd.DataFrame, term: str) -> str:
    """A covariate may be named as loosely in --changes as in --covariates."""
    if term in TERMS or term in covariates or _PART.fullmatch(term):
        return term
    return next((name for name in covariates if name_key(name) == name_key(term)), term)
