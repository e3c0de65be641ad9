"""The steps that every command shares."""

from pathlib import Path

from jaxcp.cli import commands
from jaxcp.cli.inputs import Options, given, read_inputs, refuse
from jaxcp.cli.output import check_plot_path, print_result, save_plot


def run(options: Options) -> None:
    """Read the data, analyse them and report."""
    if "plot" in options:
        check_plot_path(Path(options["plot"]))
    else:
        refuse(options, ("title", "units"), "is for the figure, and needs --plot")
    y, model = read_inputs(options)
    result = getattr(commands, options["command"])(y, model, options)
    print_result(result, y.index, "json" in options)
    if "plot" in options:
        save_plot(result, y.index, Path(options["plot"]), **given(options, "title", "units"))
