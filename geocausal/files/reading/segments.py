"""Lines in a table that gives each by the coordinates of its two ends."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geocausal.errors import inform, warn
from geocausal.files.reading import coordinates
from geocausal.study.columns import name_rows
from geocausal.study.time.names import words_of

_AXES = (
    *(("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("longitude", "latitude")),
    *(("x", "y"), ("easting", "northing"), ("east", "north")),
)
#: The words that tell a line's first end from its last. The first may also go unmarked.
_FIRST = ("start", "begin", "beg", "from", "fr", "f", "origin", "first", "von", "a", "0", "1", "")
_LAST = ("end", "stop", "to", "t", "destination", "dest", "last", "bis", "b", "1", "2")


def end_columns(headings: Iterable[Any]) -> list[tuple[str, str]]:
    """Return the x and y columns of the first end and of the last, or none if there are not two."""
    columns = {}
    for heading in headings:
        name = "".join(word for word in words_of(heading) if not word.startswith("coord"))
        columns[name] = heading
    for (x, y), layout in product(_AXES, ("{end}{axis}", "{axis}{end}")):
        pairs = {}
        for end in (*_FIRST, *_LAST):
            names = [layout.format(end=end, axis=axis) for axis in (x, y)]
            if set(names) <= set(columns):
                pairs[end] = (columns[names[0]], columns[names[1]])
        for first, last in product(_FIRST, _LAST):
            is_copy = first == "" and last.isdigit()  # Joins number the columns that they repeat.
            if first != last and first in pairs and last in pairs and not is_copy:
                return [pairs[first], pairs[last]]
    return []


def read_segments(
    table: pd.DataFrame, is_text: bool, crs: Any, name: str
) -> tuple[gpd.GeoSeries, pd.DataFrame]:
    """Return the straight line of each row, and the table with its columns typed."""
    columns = end_columns(table.columns)
    first, last = (
        coordinates.locate(table, is_text=is_text, x=x, y=y, crs=crs, decimal=None, name=name)
        for x, y in columns
    )
    inform(f"Each row of {name} is a line, from {first.account} to {last.account}.")
    begins = first.shapes.to_numpy()
    ends = last.shapes.to_numpy()
    lines = shapely.shortest_line(begins, ends)
    points = np.where(shapely.is_missing(begins), ends, begins)
    if (halves := shapely.is_missing(lines) & ~shapely.is_missing(points)).any():
        warn(f"{name} gives only one end in {name_rows(first.shapes, halves)}, which are points.")
    shapes = np.where(shapely.length(lines) > 0, lines, points)
    return gpd.GeoSeries(shapes, table.index, crs=first.shapes.crs), first.table
