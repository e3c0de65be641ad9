"""The steps that every command shares."""

from pathlib import Path

from jaxcp.cli import commands
from jaxcp.cli.inputs import read_inputs
from jaxcp.cli.options import Options, given, refuse
from jaxcp.cli.output import FIGURES, TABLES, check_path, print_result, save_plot, save_table
from jaxcp.cli.parser import UsageError


def run(options: Options) -> None:
    """Read the data, analyse them and report."""
    if "plot" in options:
        check_path("--plot", Path(options["plot"]), FIGURES)
    else:
        refuse(options, ("title", "units"), "is for the figure, and needs --plot")
    if "output" in options:
        check_path("--output", output := Path(options["output"]), TABLES)
        if output.resolve() == Path(options["source"]).resolve():
            raise UsageError("--output would overwrite the data")
    y, model, exposure, grid = read_inputs(options)
    options = options if exposure is None else options | {"exposure": exposure}
    options = options | {"shared": ()} if options.get("shared") == ["none"] else options
    result = getattr(commands, options["command"])(y, model, options)
    if "output" in options:
        save_table(result, grid, output)
    if "output" not in options or "json" in options:
        print_result(result, y.index, "json" in options)
    if "plot" in options:
        save_plot(result, y.index, Path(options["plot"]), **given(options, "title", "units"))
