"""Find the coordinate columns, settle the CRS and make the points."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geocausal.errors import InputError, listing, suggestion, warn
from geocausal.study.time.parsing import plain_name
from geocausal.study.time.text import where

#: The value of ``crs=`` that takes the numbers as given.
NO_CRS = "none"

_BEFORE = r"(?:decimal|event|origin|epicent(?:er|re)|gps|ev)?"
_AFTER = r"(?:deg|degrees|dd|wgs84|[ne])?"
_LON = re.compile(rf"{_BEFORE}(?:lon|long|lng|longitude?|longitudine|länge(?:ngrad)?){_AFTER}")
_LAT = re.compile(rf"{_BEFORE}(?:lat|latitude?|latitudine|breite(?:ngrad)?){_AFTER}")
_X, _Y = (
    re.compile(rf"(?:point|coord|utm)?(?:{axis}|{word})(?:coord|coordinate|utm|k?m|ft)?")
    for axis, word in (("x", "easting|east"), ("y", "northing|north"))
)
_WKT = re.compile(r"wkt|geom|geometry|thegeom|wktgeom|point")


def parse_crs(crs: Any) -> pyproj.CRS | str | None:
    """Give a CRS, ``NO_CRS``, or None if the caller named neither."""
    if crs is None:
        return None
    if isinstance(crs, str) and crs.lower() == NO_CRS:
        return NO_CRS
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"crs={crs!r} is not known. Give a code such as 'EPSG:4326', or 'none' to take the "
            "numbers as given."
        ) from None


def column_named(name: str, columns: Iterable[str], option: str) -> str:
    """Find the column that an option names, in any letter case."""
    columns = list(columns)
    alike = [c for c in columns if str(c).casefold() == str(name).strip().casefold()]
    if name in columns or len(alike) == 1:
        return name if name in columns else alike[0]
    pieces = [piece for piece in re.split(r"\s*[,;+]\s*|\s+", str(name)) if piece]
    if option == "time" and len(pieces) > 1 and set(pieces) <= set(columns):
        raise InputError(
            f"time={name!r} is not a column. To join several, name each one: "
            f"time={pieces!r}."
        )
    raise InputError(f"{option}={name!r} is not a column. {suggestion(name, columns)}")


def names_coordinates(row: Sequence[str], x: str | None, y: str | None) -> bool:
    """Tell whether a row of a file could be the header."""
    if x is not None and y is not None:
        cells = {cell.strip().lstrip("#% ").casefold() for cell in row}
        return {str(name).strip().lstrip("#% ").casefold() for name in (x, y)} <= cells
    pairs = ((_LON, _LAT), (_X, _Y))
    return any(_like(row, a) and _like(row, b) for a, b in pairs) or bool(_like(row, _WKT))


def find_coordinates(
    table: pd.DataFrame, x: str | None, y: str | None, crs: pyproj.CRS | str | None
) -> list[str]:
    """Name the x and y columns, or the one column of well-known text."""
    if x is not None and y is not None:
        names = [column_named(x, table, "x"), column_named(y, table, "y")]
        if names[0] == names[1]:
            raise InputError(f"x= and y= both name {names[0]!r}. Give two columns.")
        return names
    pairs = [(_LON, _LAT), (_X, _Y)]
    if isinstance(crs, pyproj.CRS) and not crs.is_geographic:
        pairs.reverse()
    for a, b in pairs:
        xs, ys = _like(table, a), _like(table, b)
        if len(xs) == len(ys) == 1:
            return xs + ys
        if xs and ys:
            raise InputError(
                f"Several columns could hold the coordinates: {listing(xs + ys)}. "
                f"Choose two, as in x={xs[0]!r}, y={ys[0]!r}."
            )
    if wkt := _like(table, _WKT):
        return wkt[:1]
    raise InputError(
        f"Found no coordinates among the columns {listing(table.columns, most=20)}. "
        "Name them with x= and y=, and check that the file has a header."
    )


def in_degrees(names: Sequence[str]) -> bool:
    """Tell whether the columns are named as longitude and latitude, in either order."""
    return bool(_like(names, _LON) and _like(names, _LAT))


def from_wkt(text: pd.Series) -> gpd.GeoSeries:
    """Read a column of well-known text."""
    values = text.astype(object).where(text.notna(), None).map(str, na_action="ignore")
    shapes = gpd.GeoSeries.from_wkt(values, on_invalid="ignore")
    if (wrong := (shapes.isna() & text.notna()).to_numpy()).any():
        raise InputError(
            f"Cannot read {where(text, int(wrong.argmax()))} as a point such as "
            "'POINT (-97.5 35.5)'. Correct it, or name the coordinates with x= and y=."
        )
    return shapes


def from_xy(x: pd.Series, y: pd.Series) -> gpd.GeoSeries:
    """Make points, and leave them missing where either number is."""
    points = shapely.points(x.to_numpy(), y.to_numpy())
    return gpd.GeoSeries(np.where(np.isfinite(x) & np.isfinite(y), points, None), x.index)


def could_be_degrees(shapes: gpd.GeoSeries) -> bool:
    """Tell whether most of the shapes lie within the range of longitude and latitude."""
    x, y = np.abs(shapely.get_coordinates(shapes.array)).T
    return not len(x) or bool(np.mean((x <= 360) & (y <= 360)) > 0.5)


def with_crs(shapes: gpd.GeoSeries, crs: pyproj.CRS | str | None, name: str) -> gpd.GeoSeries:
    """Reconcile the file's own CRS with the caller's. Nothing is ever reprojected."""
    own = shapes.crs
    if own is not None and own.name.startswith("Undefined"):  # GeoPackage's way to say "none"
        own = None
    if own is not None and own.is_geographic and not could_be_degrees(shapes):
        if crs is None:
            raise InputError(
                f"{name} should hold longitude and latitude, but its numbers are too large for "
                "degrees. Name their projection, as in crs='EPSG:32614', or give crs='none'."
            )
        own = None
    if own is not None and isinstance(crs, pyproj.CRS):
        if not own.to_2d().equals(crs.to_2d(), ignore_axis_order=True):
            raise InputError(
                f"{name} is in {own.name}, but crs= says {crs.name}. Leave crs= out: it only "
                "describes numbers that lack a CRS. To reproject, call .to_crs() on the result."
            )
    elif crs is not None:
        own = crs if isinstance(crs, pyproj.CRS) else None
    if own is not None and own.is_geographic and not could_be_degrees(shapes):
        raise InputError(f"crs= says {own.name}, but the numbers in {name} are not degrees.")
    return shapes.set_crs(own, allow_override=True)


def checked_points(shapes: gpd.GeoSeries, name: str) -> gpd.GeoSeries:
    """Make sure of one point a row, and report the rows whose place is missing or suspect."""
    points = np.array(shapes.array, dtype=object)
    points[shapely.is_empty(points)] = None
    single = (shapely.get_type_id(points) == 4) & (shapely.get_num_geometries(points) == 1)
    points[single] = shapely.get_geometry(points[single], 0)
    if (other := shapely.get_type_id(points) > 0).any():
        raise InputError(
            f"Events must be single points, but {name} has a {points[other][0].geom_type} in "
            f"{rows(shapes, other)}. Check the file and layer=, or name columns with x= and y=."
        )
    x, y = np.abs(shapely.get_x(points)), np.abs(shapely.get_y(points))
    blank = ~(np.isfinite(x) & np.isfinite(y))
    if blank.all():
        raise InputError(f"No event in {name} has coordinates. Check x=, y= and layer=.")
    if blank.any():
        warn(
            f"{blank.sum():,} event(s) in {name} have no coordinates, and are kept with a missing "
            f"geometry: {rows(shapes, blank)}."
        )
    if shapes.crs is not None and shapes.crs.is_geographic:
        impossible = (x > 360) | (y > 90)
        if (swapped := (y > 90) & (y <= 360) & (x <= 90)).any():
            raise InputError(
                f"{name} has latitudes beyond 90° in {rows(shapes, swapped)}. Longitude and "
                "latitude may be swapped: x= names the longitude, and y= the latitude."
            )
        if impossible.any():
            warn(
                f"{impossible.sum():,} event(s) in {name} have impossible coordinates, and are "
                f"kept with a missing geometry: {rows(shapes, impossible)}."
            )
        if (zero := (x == 0) & (y == 0)).any():
            warn(
                f"{zero.sum():,} event(s) in {name} lie at 0°, 0°, which often stands for an "
                f"unknown place: {rows(shapes, zero)}."
            )
        blank |= impossible
    points[blank] = None
    return gpd.GeoSeries(points, shapes.index, crs=shapes.crs)


def rows(values: pd.Series, chosen: np.ndarray) -> str:
    """List the chosen rows for a message, as the file numbers them."""
    return f"{values.index.name or 'row'} {listing(values.index[chosen], most=5)}"


def _like(names: Iterable[str], pattern: re.Pattern[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(plain_name(name))]
