"""Read a catalogue of events."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyproj

from geocausal.errors import EventTypeWarning, InputError, require_choice, warn
from geocausal.files.reading import moments, numbers, places, sources, tables
from geocausal.files.reading.vector import read_layer
from geocausal.study.time.parsing import TIME_ATTRIBUTE, named, plain_name

_FDSN_COLUMNS = {"eventid", "time", "latitude", "longitude", "depthkm", "magnitude"}
_USGS_FEED_COLUMNS = {"mag", "place", "time", "updated", "magtype"}


def read_events(
    path: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    crs: Any = None,
    timezone: str | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
) -> gpd.GeoDataFrame:
    """Read events from a table or a vector file.

    It takes CSV, TSV, FDSN text, Excel, GeoPackage, shapefiles, GeoJSON and (Geo)Parquet, zipped or
    not. Most files need no option. Where one is ambiguous, the error names the option to give, and
    whatever is skipped or assumed is reported as a ``GeocausalWarning``.

    Parameters
    ----------
    path : str or path
        The file.
    x, y : str, optional
        The columns of longitude or easting, and of latitude or northing.
    time : str or list of str, optional
        The time column. Or several to join: a date and a time of day, or year, month, day and
        optionally hour, minute and second.
    crs : str, int or pyproj.CRS, optional
        The CRS that the numbers are in, or ``"none"`` to take them as given. Columns named as
        longitude and latitude are in EPSG:4326 by default.
    timezone : str, optional
        The zone of the times that carry none, such as ``"America/Chicago"`` or ``"-06:00"``.
    date_format : str, optional
        A ``strptime`` layout, or ``"unix"``, ``"unix_ms"`` or ``"excel"`` for numbers.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, if no other date in the column settles it.
    decimal : {".", ","}, optional
        The decimal mark, if no number in the file settles it.
    encoding : str, optional
        The encoding of text that is not Unicode, such as ``"cp1251"``.
    layer : str, optional
        The layer, the sheet or the file within a zip, if there are several.

    Returns
    -------
    geopandas.GeoDataFrame
        One point for each event, in the file's order and with the file's columns. The time column
        is parsed in place. Several are joined in a new column ``time``, or ``datetime`` if that
        name is taken. Rows without coordinates have a missing geometry.
    """
    raw, table, shapes, name = _read_places(path, x, y, crs, layer, encoding, decimal)
    names = moments.find_time_columns(table, time)
    columns = raw[names] if "%" in str(date_format) else table[names]
    known = set(map(plain_name, table.columns))
    if known >= _USGS_FEED_COLUMNS and names == ["time"] and table["time"].dtype.kind in "if":
        date_format = date_format or "unix_ms"
    zone = timezone or ("UTC" if known >= _FDSN_COLUMNS else None)
    times = moments.read_times(columns, timezone=zone, date_format=date_format, dayfirst=dayfirst)
    _check_times(times, timezone, name)
    if shapes.crs is None and crs is None:
        _without_crs(shapes, times, name)
    points = places.checked_points(shapes, name)
    _report_other_types(table, name)

    column = names[0]
    if len(names) > 1:
        taken = tables.free_name("time", table) != "time"
        column = tables.free_name("datetime" if taken else "time", table)
    table[column] = times
    if "geometry" in table:
        new = tables.free_name("geometry", table)
        warn(f"The column 'geometry' of {name} is now {new!r}, to make way for the points.")
        table = table.rename(columns={"geometry": new})
    events = gpd.GeoDataFrame(table.reset_index(drop=True), geometry=points.array)
    events.attrs[TIME_ATTRIBUTE] = column
    return events


def read_points(
    path: Path,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> gpd.GeoDataFrame:
    """Read points as `read_events` does, without asking for a time."""
    _, table, shapes, name = _read_places(path, x, y, crs, layer, encoding, decimal)
    points = places.checked_points(shapes, name)
    return gpd.GeoDataFrame(table.reset_index(drop=True), geometry=points.array)


def _read_places(
    path: str | os.PathLike[str],
    x: str | None,
    y: str | None,
    crs: Any,
    layer: str | None,
    encoding: str | None,
    decimal: str | None,
) -> tuple[pd.DataFrame, pd.DataFrame, gpd.GeoSeries, str]:
    """Return the table as it was read and with typed columns, its shapes, and the file's name."""
    if (x is None) != (y is None):
        raise InputError("Give both x= and y=, or neither.")
    require_choice("decimal", decimal, [None, ".", ","])
    sources.check_encoding(encoding)
    given = places.parse_crs(crs)
    with sources.unpacked(path, layer) as (file, layer):
        raw, is_text = _read(file, x, y, layer, encoding)
    if isinstance(raw, gpd.GeoDataFrame) and x is None and raw.geometry.notna().any():
        shapes, table = raw.geometry, pd.DataFrame(raw.drop(columns=raw.geometry.name))
    else:
        shapes, table = _locate(raw, is_text, x, y, given, decimal, file.name)
    table.attrs = {}
    return raw, table, places.with_crs(shapes, given, file.name), file.name


def _read(
    file: Path, x: str | None, y: str | None, layer: str | None, encoding: str | None
) -> tuple[pd.DataFrame, bool]:
    """Read the file's table, and say whether its columns are still text."""
    kind = sources.format_of(file)
    is_header = partial(places.names_coordinates, x=x, y=y)
    if kind == "excel":
        return tables.read_sheet(file, layer, is_header), True
    if kind != "text":
        return read_layer(file, kind, layer, encoding), False
    if layer is not None:
        raise InputError(f"{file.name} has no layers. Leave layer= out.")
    return tables.read_delimited(file, encoding, is_header), True


def _locate(
    table: pd.DataFrame,
    is_text: bool,
    x: str | None,
    y: str | None,
    crs: pyproj.CRS | str | None,
    decimal: str | None,
    name: str,
) -> tuple[gpd.GeoSeries, pd.DataFrame]:
    """Make shapes from a table's columns, and give the table with its columns typed."""
    if isinstance(table, gpd.GeoDataFrame):
        table = pd.DataFrame(table.drop(columns=table.geometry.name))
    names = places.find_coordinates(table, x, y, crs)
    named_degrees = places.in_degrees(names)
    degrees = crs.is_geographic if isinstance(crs, pyproj.CRS) else named_degrees
    if is_text:
        table = numbers.typed(table, coordinates=names, degrees=degrees, decimal=decimal)
    if len(names) == 1:
        return places.from_wkt(table[names[0]]), table.drop(columns=names)
    table = table.copy()
    for column, hemispheres in zip(names, ("EW", "NS"), strict=True):
        table[column] = numbers.coordinate(table[column], hemispheres)
    shapes = places.from_xy(table[names[0]], table[names[1]])
    if named_degrees and crs is None:
        shapes = shapes.set_crs("EPSG:4326")
    elif named_degrees and not degrees and crs != places.NO_CRS and places.could_be_degrees(shapes):
        raise InputError(
            f"{names[0]!r} and {names[1]!r} in {name} hold degrees, but crs= names a projection. "
            "Leave crs= out. To reproject, call .to_crs() on the result."
        )
    return shapes, table


def _check_times(times: pd.Series, timezone: str | None, name: str) -> None:
    blank = times.isna().to_numpy()
    if blank.all():
        raise InputError(f"{times.name!r} in {name} is empty. Name the time column with time=.")
    if blank.any():
        warn(
            f"{blank.sum():,} event(s) in {name} have a blank in {times.name!r}, and are kept "
            f"without a time: {places.rows(times, blank)}."
        )
    if times.dtype.kind == "f" and (timezone is not None or times.min() > 20_000):
        message = (
            f"{times.name!r} in {name} holds plain numbers such as {times.min():.15g}, which are "
            "taken as given. If they are dates, give date_format='unix', 'unix_ms' or 'excel'."
        )
        if timezone is not None:
            raise InputError(f"{message} If not, leave timezone= out.")
        warn(message)


def _without_crs(shapes: gpd.GeoSeries, times: pd.Series, name: str) -> None:
    """Refuse real events whose units are unknown. Let a study in abstract units through."""
    west, south, east, north = shapes.total_bounds
    cause = (
        f"{name} does not say which CRS its coordinates are in (x from {west:.7g} to {east:.7g}, "
        f"y from {south:.7g} to {north:.7g})."
    )
    if times.dtype.kind == "f":
        warn(f"{cause} They are taken as given. Name one with crs=, or confirm with crs='none'.")
    else:
        remedy = "They are not degrees: name their projection, as in crs='EPSG:32614'"
        if max(-west, east) <= 360 and max(-south, north) <= 90:
            remedy = (
                "Give crs='EPSG:4326' if they are longitude and latitude, else their projection"
            )
        raise InputError(f"{cause} {remedy}, or crs='none' to take the numbers as given.")


def _report_other_types(table: pd.DataFrame, name: str) -> None:
    """Point out the blasts and other events that earthquake catalogues include."""
    for column in named(table, re.compile("(?:event|ev)?type")):
        counts = table[column].dropna().astype(str).value_counts()
        quakes = counts.index.str.lower().str.contains("earthquake")
        if quakes.any() and not quakes.all():
            others = counts[~quakes].sort_index()
            kinds = ", ".join(f"{count:,} {kind!r}" for kind, count in others.items())
            warn(
                f"{others.sum():,} event(s) in {name} are not earthquakes: {kinds}. They are kept. "
                f"To drop them: events[events[{column!r}] == {counts.index[quakes][0]!r}].",
                EventTypeWarning,
            )
