"""The data and the model that the options describe."""

import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcp import datasets
from jaxcp.cli.messages import flag, say
from jaxcp.cli.parser import DATASETS, UsageError, number
from jaxcp.data.model import TERMS, Model
from jaxcp.files import Labelled, label_rows, read_table
from jaxcp.files.workbook import is_workbook

Options = dict[str, Any]

_READER = ("na", "decimal", "encoding", "sheet")
_PART = re.compile(r"slope|x\^\d+|(harmonic|season) \d+")


def given(options: Options, *names: str) -> Options:
    """Those of the named options that the user gave."""
    return {name: options[name] for name in names if name in options}


def refuse(options: Options, names: tuple[str, ...], reason: str) -> None:
    """Raise if the user gave any of the named options."""
    for name in given(options, *names):
        raise UsageError(f"{flag(name)} {reason}")


def read_inputs(options: Options) -> tuple[Any, Model | None]:
    """y, and the model; None where no option describes one, as each method has its default."""
    source, settings = options["source"], given(options, *(field.name for field in fields(Model)))
    if source in DATASETS and not Path(source).is_file():
        for_files = (*_READER, "y", "x", "dayfirst", "monthfirst", "covariates", "weights")
        refuse(options, for_files, f"is for files, and {source} is a bundled series")
        y = getattr(datasets, source)()
        y = y.to_frame() if options["command"] == "screen" else y
    else:
        data = _read_file(options)
        y = _response(data, options)
        if "covariates" in settings:
            settings["covariates"] = data.frame(options["covariates"], flag="--covariates")
            if shared := set(settings["covariates"]) & set(pd.DataFrame(y)):
                raise UsageError(f"{min(shared)!r} is in both --y and --covariates")
            if "changes" in settings:
                settings["changes"] = [_term(data, term) for term in settings["changes"]]
        if "weights" in settings:
            weights = data.frame([options["weights"]], flag="--weights")
            if weights.shape[1] > 1 or weights.columns[0] in pd.DataFrame(y):
                raise UsageError("--weights needs one column, which is not in --y")
            settings["weights"] = weights
    if "known_changes" in settings:
        settings["known_changes"] = as_labels(options, "known_changes", y.index)
    return y, Model(**settings) if settings else None


def as_labels(options: Options, name: str, index: pd.Index) -> list[Any]:
    """An option's items as labels of `index`. Dates stay text, which pandas looks up."""
    if not pd.api.types.is_numeric_dtype(index):
        return options[name]
    try:
        return [number(item) for item in options[name]]
    except ValueError:
        items = ",".join(options[name])
        raise UsageError(f"{flag(name)} has {items!r}, but x is like {index[0]}") from None


def _read_file(options: Options) -> Labelled:
    content = _content(options["source"])
    if is_workbook(content):
        refuse(options, ("encoding",), "is for text, and this file is a workbook")
    table = read_table(content, **given(options, *_READER))
    dayfirst = True if "dayfirst" in options else False if "monthfirst" in options else None
    data = label_rows(table, options.get("x"), dayfirst=dayfirst)
    if not isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex):
        refuse(options, ("dayfirst", "monthfirst"), "is for dates, and x has none")
    for note in data.notes:
        say("note", note)
    return data


def _content(source: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        hint = "" if Path(source).suffix else f"; the bundled series are {', '.join(DATASETS)}"
        raise ValueError(f"cannot read {source!r}: {error.strerror}{hint}") from None


def _response(data: Labelled, options: Options) -> Any:
    y, tests = options.get("y"), options.get("test", ())
    exclude = [*options.get("covariates", ()), *given(options, "weights").values()]
    many = options["command"] == "screen"
    states = "transition" in tests or options.get("family") == "markov"
    if states and not many and "scale" not in options:
        return data.states(y, exclude=exclude)
    if y is None and (mixed := data.passed_over(exclude)):
        say("note", f"left out {', '.join(map(repr, mixed))}, with more text than numbers")
    if many:
        return data.panel(y, exclude=exclude)
    if y is None and "multivariate" in tests:
        return data.panel(exclude=exclude)
    if y is not None and len(data.table.find(y, "--y")) > 1:
        return data.frame(y)
    return data.series(y, exclude=exclude)


def _term(data: Labelled, term: str) -> str:
    """A covariate may be named as loosely in --changes as in --covariates."""
    return (
        term
        if term in TERMS or _PART.fullmatch(term)
        else data.table.find(term, "--changes")[0].name
    )
