"""A result as text, JSON or a figure."""

import io
import json
import os
import re
import shutil
import sys
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcp.cli.messages import say
from jaxcp.cli.parser import UsageError
from jaxcp.data.axis import make_axis
from jaxcp.results.base import plain, show_on, show_probability

TABLES = (".csv", ".nc")
FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")


def check_path(flag: str, path: Path, suffixes: tuple[str, ...]) -> None:
    """Refuse a file that could not be saved, before the work that it would hold."""
    if path.suffix.lower() not in suffixes:
        raise UsageError(f"{flag} {str(path)!r} must end in one of {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise UsageError(f"{flag} {str(path)!r}: there is no folder {str(path.parent)!r}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise UsageError(f"{flag} {str(path)!r} cannot be written")


def write_whole(path: Path, content: bytes) -> None:
    """Write a file whole or not at all: to a draft beside it, which then takes its place."""
    target = path.resolve()
    draft = target.with_name(f".jaxcp-{os.getpid()}.draft")
    try:
        if target.exists() and not (target.is_file() and os.access(target.parent, os.W_OK)):
            target.write_bytes(content)  # a named pipe, or a file in a locked folder
            return
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(f"{str(path)!r} was not written: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def save_table(table: pd.DataFrame, grid: Any, path: Path) -> None:
    """Write a row for each series as CSV, or as NetCDF on the coordinates of their `grid`."""
    if path.suffix.lower() == ".csv":
        save_csv(table, path)
    else:
        whole = dict.fromkeys(table.select_dtypes("Int64"), float)  # which can hold a gap
        save_netcdf(table.astype(whole | {"status": object}), grid, path)
    found = ""
    if "qvalue" in table:
        share = f"{(table['qvalue'] <= 0.05).sum()} of {table['pvalue'].count()}"
        found = f", in which {share} tested series have q <= 0.05"
    say("note", f"wrote {str(path)!r}{found}")


def save_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table with its index."""
    flat = table.reset_index().rename(columns=_inert)
    texts = flat.select_dtypes(exclude=["number", "datetime"])
    for name in texts:
        flat[name] = texts[name].map(_inert)
    write_whole(path, flat.to_csv(index=False).encode())


def save_netcdf(table: pd.DataFrame, grid: Any, path: Path) -> None:
    """Write a variable for each column, with the coordinates of the cells of any `grid`."""
    import h5netcdf  # slow to import, as is xarray
    from xarray.backends import H5NetCDFStore

    maps = table.to_xarray().assign_attrs(table.attrs)
    if grid is not None:
        place = grid.isel({grid.dims[0]: 0}, drop=True).coords
        maps = maps.reindex({dim: grid[dim].values for dim in grid.dims[1:]})
        maps = maps.assign_coords({name: a for name, a in place.items() if a.ndim})
    # In memory, as HDF5 does not survive a write that fails.
    with h5netcdf.File(file := io.BytesIO(), "w") as held:
        maps.dump_to_store(H5NetCDFStore(held, mode="w"))
    write_whole(path, file.getvalue())


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, with the quote that keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell) else cell


def print_result(result: Any, labels: pd.Index, as_json: bool) -> None:
    """Print a result, or the table of a screen."""
    if as_json:
        text = json.dumps(plain(result), allow_nan=False, indent=2)
    elif isinstance(result, pd.DataFrame):
        cells = result.astype(object).map(show_on(make_axis(None, labels, len(labels))))
        if "prob_change" in result:
            cells["prob_change"] = result["prob_change"].map(show_probability)
        text = (cells if cells.index.nlevels > 1 else cells.rename_axis(None)).to_string()
    else:
        text = repr(result)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def save_plot(result: Any, labels: pd.Index, path: Path, **texts: Any) -> None:
    """Save the result's figure, without a display."""
    from jaxcp.plots.canvas import offscreen
    from jaxcp.plots.screen import plot_screen

    draw = partial(plot_screen, result, labels) if isinstance(result, pd.DataFrame) else result.plot
    offscreen(partial(draw, **texts)).savefig(file := io.BytesIO(), format=path.suffix[1:], dpi=150)
    write_whole(path, file.getvalue())
