"""A table of where each station stands."""

from typing import Any

import pandas as pd

from jaxcp.data.axis import LATITUDE, LONGITUDE
from jaxcp.files.cells import name_key, trim
from jaxcp.files.numbers import Notation
from jaxcp.files.sheet.content import content_of, read_table

_PAIRS: list[dict[str, tuple[str, ...]]] = [
    {"lat": LATITUDE, "lon": LONGITUDE},
    {"x": ("x", "easting"), "y": ("y", "northing")},
]


def read_places(path: Any, stations: pd.Index, notes: list[str]) -> pd.DataFrame:
    """The "lat" and "lon", or "x" and "y", by the column that names most of the `stations`."""
    table = read_table(content_of(path), Notation(frozenset(), None, None, notes), None, None, None)
    columns = {name_key(column.name): column for column in table.columns}
    for pair in _PAIRS:
        found = {axis: columns[a] for axis, names in pair.items() for a in names if a in columns}
        if len(found) == 2:
            break
    else:
        raise ValueError(
            "--coordinates needs columns named lat and lon, or x and y; it has "
            + table.listing(table.columns)
        )
    by_name = {name_key(str(station)): station for station in stations}
    by_name |= {str(station): station for station in stations}
    indexes = [
        pd.Index([by_name.get(a, by_name.get(name_key(a), a)) for a in column.each(trim, object)])
        for column in table.columns
        if all(column is not own for own in found.values())
    ]
    if not indexes:
        raise ValueError("--coordinates needs a column of the stations' names")
    index = max(indexes, key=lambda names: stations.isin(names).sum())
    return pd.DataFrame({axis: table.notation.numbers(a) for axis, a in found.items()}, index)
