"""Read points, lines and polygons: from a layer, or from the columns of a table."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geocausal.errors import InputError, inform, listing, recorded, silenced, warn
from geocausal.files.reading import delimited, sources
from geocausal.files.reading.coordinates import (
    PlaceReader,
    checked_points,
    first_shapes,
    from_written,
    names_coordinates,
    parse_crs,
    possible_names,
    with_crs,
)
from geocausal.files.reading.formats import read_file
from geocausal.messages import Message, phrase
from geocausal.study.columns import (
    end_columns,
    name_rows,
    plain_name,
)


def read_points(path: Path, *, layer: str | None = None, **options: Any) -> gpd.GeoDataFrame:
    """Read points as `read_events` does, and with its options, without asking for a time."""
    reader = PlaceReader(**options)
    with sources.unpacked(path, layer) as file:
        located = reader.locate(reader.read(file), file.name)
    points = checked_points(located.shapes, file.name)
    return gpd.GeoDataFrame(located.table.reset_index(drop=True), geometry=points.array)


def read_polygons(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read cells or a policy's area from a vector file, zipped or not, or a table of shapes.

    Parameters
    ----------
    path : str or path
        The file.
    layer : str, optional
        The layer to read. It is needed if the file has several.
    crs : str, int or pyproj.CRS, optional
        The CRS of a file that has none, or ``"none"`` to take the numbers as given.
    encoding : str, optional
        The encoding of a shapefile or of GeoJSON that does not declare it.

    Returns
    -------
    geopandas.GeoDataFrame
        One row for each feature, in the file's order and with the file's columns.
    """
    frame, name = _read_shapes(path, layer, crs, encoding)
    shapes = frame.geometry
    blank = (shapes.is_empty | shapes.isna()).to_numpy()
    collection = shapes.geom_type == "GeometryCollection"
    polygonal = shapes.geom_type.isin(["Polygon", "MultiPolygon"])
    if collection.any():  # clipping often leaves polygons in a collection with stray lines
        polygonal |= collection & (shapes.set_crs(None, allow_override=True).area > 0)
    if (other := ~polygonal.to_numpy() & ~blank).any():
        raise InputError(
            f"{name} should hold polygons, but has a {shapes[other].geom_type.iloc[0]} in "
            f"{name_rows(shapes, other)}. "
            + Message(
                "Check the file and {layer=}. For a policy at points or lines, {}.",
                phrase("use cells_from_sites()", "give them as --sites, and the region as --cells"),
            )
        )
    return _with_notices(frame, name, crs)


def read_shapes(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read zones as `read_polygons` does, but take points and lines too."""
    return _with_notices(*_read_shapes(path, layer, crs, encoding), crs)


def read_plain_table(
    path: str | os.PathLike[str],
    headings: Sequence[str | None],
    layer: str | None,
    encoding: str | None,
) -> pd.DataFrame | None:
    """Read a table of cells, whose header has one of some headings. Give None if it has shapes."""
    wanted = {plain_name(heading) for heading in headings if heading is not None}

    def is_header(row: Sequence[str]) -> bool:
        return not wanted.isdisjoint(map(plain_name, row))

    said: list[str] = []
    with sources.unpacked(path, layer) as file, silenced(), recorded(said):
        raw = read_file(file, encoding, is_header)
    shapes = [raw.geometry] if isinstance(raw, gpd.GeoDataFrame) else []
    shapes += [first_shapes(values) for _, values in raw.items() if values.dtype.name != "geometry"]
    if any(not found.geom_type.dropna().isin(["Point"]).all() for found in shapes):
        return None
    for message in said:
        warn(message)
    return delimited.plain_table(raw)


def _read_shapes(
    path: str | os.PathLike[str], layer: str | None, crs: Any, encoding: str | None
) -> tuple[gpd.GeoDataFrame, str]:
    """Return a layer, or a table that has shapes in its columns, and the name of its file."""
    given = parse_crs(crs)
    with sources.unpacked(path, layer) as file:
        frame = read_file(file, encoding, _names_shapes)
    if not isinstance(frame, gpd.GeoDataFrame) or frame.geometry.isna().all():
        frame = _shapes_in_columns(frame, given, file.name)
    if (frame.geometry.isna() | frame.geometry.is_empty).all():
        raise InputError(
            f"{file.name} has no geometry in any row. " + Message("Check the file and {layer=}.")
        )
    shapes = with_crs(frame.geometry, given, file.name)
    return frame.set_crs(shapes.crs, allow_override=True), file.name


def _names_shapes(row: Sequence[str]) -> bool:
    return bool(end_columns(possible_names(row))) or names_coordinates(row)


def _shapes_in_columns(table: pd.DataFrame, crs: Any, name: str) -> gpd.GeoDataFrame:
    """Make shapes from a column that spells them out, or else points from coordinates."""
    table = pd.DataFrame(table) if isinstance(table, gpd.GeoDataFrame) else table
    kinds = {column: set(first_shapes(table[column]).geom_type) for column in table}
    columns = [column for column in kinds if kinds[column]]
    if len(columns) > 1:  # Portals add a column with each area's middle.
        columns = [c for c in columns if kinds[c] != {"Point"}] or columns
    if len(columns) > 1:
        raise InputError(f"Columns {listing(columns)} of {name} all hold shapes. Keep one.")
    if columns:
        shapes = from_written(table[columns[0]])
        table = table.drop(columns=columns)
        if table.attrs.get("is_text"):
            table = delimited.typed(table)
    elif end_columns(table.columns):
        shapes, table = _segments(table, crs, name)
    elif _names_shapes(list(map(str, table.columns))) and "geometry" not in table:
        shapes, table, *_ = PlaceReader(crs=crs).from_columns(table, name)
    else:
        raise InputError(
            f"{name} has no geometry. Give a GeoPackage, a shapefile, GeoJSON or GeoParquet, or a "
            "table with a column of well-known text, such as 'POLYGON ((...))'."
        )
    table = table.drop(columns="geometry", errors="ignore")
    table.attrs = {}
    return gpd.GeoDataFrame(table, geometry=shapes.array)


def _segments(table: pd.DataFrame, crs: Any, name: str) -> tuple[gpd.GeoSeries, pd.DataFrame]:
    """Return the straight line of each row, and the table with its columns typed."""
    columns = end_columns(table.columns)
    first, last = (PlaceReader(x, y, crs).from_columns(table, name) for x, y in columns)
    inform(f"Each row of {name} is a line, from {first.account} to {last.account}.")
    begins = first.shapes.to_numpy()
    ends = last.shapes.to_numpy()
    lines = shapely.shortest_line(begins, ends)
    points = np.where(shapely.is_missing(begins), ends, begins)
    if (halves := shapely.is_missing(lines) & ~shapely.is_missing(points)).any():
        warn(f"{name} gives only one end in {name_rows(first.shapes, halves)}, which are points.")
    shapes = np.where(shapely.length(lines) > 0, lines, points)
    return gpd.GeoSeries(shapes, table.index, crs=first.shapes.crs), first.table


def _with_notices(frame: gpd.GeoDataFrame, name: str, crs: Any) -> gpd.GeoDataFrame:
    shapes = frame.geometry
    if (blank := (shapes.is_empty | shapes.isna()).to_numpy()).any():
        warn(f"{name} has no geometry in {name_rows(shapes, blank)}.")
    if shapes.crs is None and crs is None:
        warn(
            f"{name} has no CRS, so its numbers are taken as given. "
            + Message(
                "Name one, such as {crs='EPSG:4326'} for longitude and latitude, or confirm with "
                "{crs='none'}."
            )
        )
    return frame.reset_index(drop=True)
