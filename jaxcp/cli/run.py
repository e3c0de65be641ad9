"""The steps that every command shares."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcp.cli import commands
from jaxcp.cli.inputs import read_inputs
from jaxcp.cli.messages import say
from jaxcp.cli.options import Options, given, refuse
from jaxcp.cli.output import FIGURES, TABLES, check_path, print_result, save_plot, save_table
from jaxcp.cli.parser import UsageError
from jaxcp.cli.stations import breaks_path, save_network, station_options


def run(options: Options) -> None:
    """Read the data, analyse them and report."""
    command = options["command"]
    _check_outputs(options)
    y, model, exposure, grid = read_inputs(options)
    options = options if exposure is None else options | {"exposure": exposure}
    options = options | {"shared": ()} if options.get("shared") == ["none"] else options
    options = station_options(options, y, grid) if command == "homogenise" else options
    try:
        result = getattr(commands, command)(y, model, options)
    except KeyboardInterrupt as stop:
        if (table := getattr(stop, "table", None)) is not None:
            done = (table["status"] != "interrupted").sum()
            say("note", f"{done} of {len(table)} series were finished, and have their rows")
            unplotted = given(options, *options.keys() - {"plot"})
            _report(commands.by_series(table), y.index, grid, unplotted)
        raise
    _report(result, y.index, grid, options)


def _report(result: Any, labels: pd.Index, grid: Any, options: Options) -> None:
    """Give each output, though another fails. A table that could not be saved is printed."""
    command, failures = options["command"], list[Exception]()

    def attempt(step: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
        try:
            step(*arguments, **keywords)
        except Exception as error:  # but Ctrl-C ends them all
            failures.append(error)

    if command == "homogenise":
        attempt(save_network, result, grid, options)
    elif "output" in options:
        table = result if command == "screen" else result.series
        attempt(save_table, table, grid, Path(options["output"]))
    if command != "screen" or "output" not in options or "json" in options or failures:
        attempt(print_result, result, labels, "json" in options)
    if "plot" in options:
        texts = given(options, "title", "units", "station")
        attempt(save_plot, result, labels, Path(options["plot"]), **texts)
    if failures:  # a closed pipe is no news, and must not hide a file that was not written
        raise min(failures, key=lambda error: isinstance(error, BrokenPipeError))


def _check_outputs(options: Options) -> None:
    if "plot" in options:
        check_path("--plot", Path(options["plot"]), FIGURES)
    else:
        refuse(options, ("title", "units", "station"), "is for the figure, and needs --plot")
    tables: dict[str, tuple[Path, tuple[str, ...]]] = {}
    if "output" in options:
        tables["--output"] = Path(options["output"]), TABLES
    if options["command"] == "homogenise" and (breaks := breaks_path(options)) is not None:
        tables["--breaks"] = breaks, TABLES[:1]
    taken = {
        Path(path).resolve(): "the data"
        for path in given(options, "source", "coordinates").values()
    }
    for name, (path, suffixes) in tables.items():
        check_path(name, path, suffixes)
        if (holder := taken.setdefault(path.resolve(), name)) != name:
            raise UsageError(f"{name} would overwrite {holder}")
