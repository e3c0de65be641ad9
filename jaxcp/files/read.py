"""`jaxcp.read`."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcp.data import checks
from jaxcp.files.cells import trim
from jaxcp.files.long import as_list
from jaxcp.files.netcdf import is_netcdf, read_netcdf
from jaxcp.files.numbers import SHARES, Notation
from jaxcp.files.series import CENSORED, Query, take_series
from jaxcp.files.sheet.content import content_of, read_table
from jaxcp.warnings import DataNote, warn

_KEYWORDS = {
    r"--dayfirst": "dayfirst=True",
    r"--monthfirst": "dayfirst=False",
    r"--pool": "pool=True",
    r"--where '(.*?)=(.*?)'(?=, take)": r"where={'\1': '\2'}",
    r"--by '": "by='",
    r"--na='": "na='",
    r"--na=(\S+)": r"na='\1'",
    r"--decimal ([.,])": r"decimal='\1'",
    r"--non-detects (zero|censor)": r"non_detects='\1'",
    r"--non-detects": "non_detects",
    r"--skip-rows (\d+)": r"skip_rows=\1",
    r"--skip-rows": "skip_rows",
    r"--(y|x|by|where|sheet|encoding|decimal)\b": r"\1",
}


def read(
    path: Any,
    y: Any = None,
    *,
    x: Any = None,
    where: Mapping[Any, Any] | None = None,
    by: Any = None,
    na: Any = None,
    non_detects: str | None = None,
    pool: bool = False,
    states: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int | None = None,
) -> Any:
    """Read a series from a text file, an xlsx workbook or NetCDF, as it was published.

    What is skipped or assumed is said in a `DataNote` warning. What could be read in two ways is an
    error, which names the line and the argument that settles it.

    Parameters
    ----------
    path : path or open file
        The format is told from the content, of which there may be 500 MB.
    y : str, int or list, optional
        Columns by name, or by number from 1; or a NetCDF variable. By default every column of
        numbers; one series if the columns are months, or a series for each row if they are years.
    x : str, int or list, optional
        The column of labels, or year, month and perhaps day. By default the file's dates or years.
    where : mapping, optional
        Keep the rows that have, in each of these columns, this value or one of these values. For
        NetCDF they are dimensions, and a number takes the nearest cell.
    by : str or list, optional
        The columns that tell a long table's series apart. Each series becomes a column.
    na : str, number or list, optional
        Codes for a gap, besides blank, NA and any that the file states. "none" says that no other
        number is one.
    non_detects : {"censor", "half", "zero", "limit"}, optional
        What a value such as <0.5 becomes. "censor" keeps its limit, and marks it for
        ``Model(censored=...)``. Without this, one is an error, and never a gap.
    pool : bool
        Whether rows of one date are replicates, even though another column tells them apart.
    states : bool
        Whether y holds the names of states, for `transition_test`.
    dayfirst : bool, optional
        Whether 01/02/2003 is in February, where the dates don't show it.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers don't show it.
    encoding : str, optional
        The encoding of text. By default it is detected.
    sheet : str or int, optional
        A workbook's sheet, by name or number from 1. By default the only one with data.
    skip_rows : int, optional
        The lines above the table and its header. The first table below them is read.

    Returns
    -------
    Series, DataFrame or DataArray
        A DataFrame for several columns or with `by`, and a DataArray for a grid. With "censor", a
        DataFrame of the values and "censored". If several series have non-detects, or with `by`,
        "values" and "censored" are each a table.

    Examples
    --------
    >>> import io, jaxcp
    >>> file = io.StringIO("year,site,flow\\n2001,A,3.5\\n2001,B,7\\n2002,A,4.5\\n2002,B,6\\n")
    >>> jaxcp.read(file, where={"site": "A"}).to_dict()
    {2001: 3.5, 2002: 4.5}
    """
    if not isinstance(where, Mapping | None):
        raise TypeError(f"where must map columns to values, as in {{'site': 'A'}}; got {where!r}")
    default: Any = "states" if checks.flag("states", states) else "any"
    query = Query(
        y, x, where or {}, by, dayfirst, checks.flag("pool", pool), default, {}, skip_rows
    )
    notes: list[str] = []
    try:
        found, extras = load(path, query, notes, na, non_detects, decimal, encoding, sheet)
    except ValueError as error:
        raise ValueError(_with_keywords(str(error))) from None
    for note in dict.fromkeys(notes):
        warn(_with_keywords(note), DataNote)
    return found if CENSORED not in extras else _with_marks(found, extras[CENSORED], by is not None)


def _with_marks(values: Any, marks: pd.DataFrame, wide: bool) -> pd.DataFrame:
    if wide or marks.any().sum() > 1:
        return pd.concat({"values": values, CENSORED: marks}, axis=1)
    if CENSORED in marks:
        raise ValueError(f"the file has a column {CENSORED!r} of its own; name the values with y")
    return pd.DataFrame(values).assign(**{CENSORED: marks.any(axis=1).to_numpy()})


def load(
    path: Any,
    query: Query,
    notes: list[str],
    na: Any = None,
    non_detects: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> tuple[Any, dict[str, pd.DataFrame]]:
    """`read` for the command line too: y, and the query's extras. Messages name its flags."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , but is {decimal!r}")
    if non_detects not in (None, *SHARES):
        raise ValueError(
            f"--non-detects must be censor, half, zero or limit, but is {non_detects!r}"
        )
    if (skip := query.skip_rows) is not None:
        checks.whole_number("skip_rows", skip, 0)
    codes = frozenset(trim(str(code)).casefold() for code in as_list([] if na is None else na))
    if not is_netcdf(data := content_of(path)):
        table = read_table(
            data, Notation(codes, decimal, non_detects, notes), encoding, sheet, skip
        )
        name = Path(path).stem if isinstance(path, str | os.PathLike) else "value"
        return take_series(table, query, name)
    unused: dict[str, Any] = {"--non-detects": non_detects, "--decimal": decimal}
    unused |= {"--encoding": encoding, "--sheet": sheet, "--skip-rows": skip}
    unused |= {"--dayfirst": query.dayfirst, "--pool": query.pool or None}
    for flag in [*query.extras, *(flag for flag, value in unused.items() if value is not None)]:
        raise ValueError(f"{flag} is for tables, but this file is NetCDF; leave it out")
    found = read_netcdf(data, query.y, query.x, query.where, codes, notes)
    if query.by is not None and as_list(query.by) != list(getattr(found, "dims", ())[1:]):
        raise ValueError("--by must name each dimension besides time that --where leaves")
    return found if query.by is None else as_frame(found), {}


def as_frame(grid: Any) -> pd.DataFrame:
    """A DataArray with time first, as a column for each cell."""
    return (grid if grid.ndim == 2 else grid.stack(cell=grid.dims[1:])).to_pandas()


def _with_keywords(message: str) -> str:
    for flag, keyword in _KEYWORDS.items():
        message = re.sub(flag, keyword, message)
    return message
