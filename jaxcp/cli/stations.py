"""The options of ``jaxcp homogenise`` that name stations, and the files that it writes."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxcp.analysis.many.panel import read_panel
from jaxcp.cli.messages import flag, say
from jaxcp.cli.options import Options, as_labels
from jaxcp.cli.output import save_csv, save_netcdf
from jaxcp.cli.parser import UsageError
from jaxcp.data.axis import LATITUDE, LONGITUDE
from jaxcp.files.cells import name_key
from jaxcp.files.places import read_places


def station_options(options: Options, y: pd.DataFrame, grid: Any) -> Options:
    """The options, with the stations that they name as columns of y."""
    known: dict[Any, list[Any]] = {}
    for item in options.get("known_changes", ()):
        name, equals, label = item.rpartition("=")
        if equals:
            labels = as_labels({"known_changes": [label.strip()]}, "known_changes", y.index)
            known.setdefault(_station(y, name, "known_changes"), []).extend(labels)
    own: Options = {"known_changes": known, "coordinates": _places(options, y, grid)}
    if "station" in options:
        own["station"] = _station(y, options["station"], "station")
    return options | own


def breaks_path(options: Options) -> Path | None:
    """Where the breaks are to be saved, if anywhere."""
    if "breaks" in options:
        return Path(options["breaks"])
    output = Path(options.get("output", ""))
    return output.with_name(f"{output.stem}_breaks.csv") if output.name else None


def save_network(result: Any, grid: Any, options: Options) -> None:
    """Write the adjusted records and the breaks, as far as the options ask."""
    if "output" in options:
        path, adjusted = Path(options["output"]), result.adjusted
        adjusted = adjusted.rename_axis(adjusted.index.name or "time")
        if path.suffix.lower() == ".csv":
            save_csv(adjusted.set_axis(adjusted.columns.to_flat_index(), axis=1), path)
        else:
            levels = [name or "station" for name in adjusted.columns.names]
            long = adjusted.rename_axis(columns=levels).stack(levels, future_stack=True)
            save_netcdf(long.to_frame("adjusted"), grid, path)
        say("note", f"wrote the adjusted records to {str(path)!r}")
    if (breaks := breaks_path(options)) is not None:
        save_csv(result.breaks.set_index("station"), breaks)
        say("note", f"wrote the breaks to {str(breaks)!r}")


def _station(y: pd.DataFrame, name: str, option: str) -> Any:
    """The column with this name; failing that, with one like it."""
    for key in (str.strip, name_key):
        if len(found := [own for own in y if key(str(own)) == key(name)]) == 1:
            return found[0]
    raise UsageError(f"{flag(option)} has {name!r}, which is not one of the stations")


def _places(options: Options, y: pd.DataFrame, grid: Any) -> Any:
    """From the file of coordinates; else the latitudes and longitudes of a NetCDF file."""
    if "coordinates" in options:
        notes: list[str] = []
        places = read_places(options["coordinates"], y.columns, notes)
        for note in notes:
            say("note", note)
        return places
    if grid is None:
        return None
    cells = read_panel(grid, grid.dims[0]).series.reset_index()
    angles = [name for name in cells if str(name).lower() in LATITUDE + LONGITUDE]
    return cells[angles].set_axis(y.columns) if len(angles) == 2 else None
