"""The steps that every command shares."""

from pathlib import Path

from jaxcp.cli import commands
from jaxcp.cli.inputs import read_inputs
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
    result = getattr(commands, command)(y, model, options)
    if command == "homogenise":
        save_network(result, grid, options)
    elif "output" in options:
        save_table(result if command == "screen" else result.series, grid, Path(options["output"]))
    if command != "screen" or "output" not in options or "json" in options:
        print_result(result, y.index, "json" in options)
    if "plot" in options:
        texts = given(options, "title", "units", "station")
        save_plot(result, y.index, Path(options["plot"]), **texts)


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
