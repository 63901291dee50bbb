"""Make shapes from numbers or from text, settle their CRS, and check them."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message, phrase
from geocausal.study.columns import name_rows
from geocausal.study.strays import stray_places
from geocausal.study.tables.values import is_nothing
from geocausal.study.time.pieces import as_text

#: The value of ``crs=`` that takes the numbers as given.
NO_CRS = "none"
TO_REPROJECT = phrase("To reproject, call .to_crs() on the result.", "To reproject, use a GIS.")
_SRID = r"(?i)^srid=(\d+);"
#: The ways to spell a shape, as they begin, each with its reader.
_SPELLINGS = {
    r"(?i)(?:(?:multi)?(?:point|linestring|polygon)|geometrycollection)": shapely.from_wkt,
    r"0[01][0-9a-fA-F]{40}": shapely.from_wkb,
    r'(?s)\{.*"(?:coordinates|geometries)"': shapely.from_geojson,
}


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
            Message(
                "{crs=} is not known. Give a code such as 'EPSG:4326', or 'none' to take the "
                "numbers as given.",
                crs=crs,
            )
        ) from None


def first_shapes(values: pd.Series) -> gpd.GeoSeries:
    """Give the shapes that a column's first values spell out, which for most columns is none."""
    if values.dtype.kind != "O":
        return gpd.GeoSeries()
    return _spelt(values.dropna().head(20))[0].dropna()


def from_written(values: pd.Series) -> gpd.GeoSeries:
    """Read well-known text, well-known binary or GeoJSON, with the CRS that it names, if any."""
    shapes, text = _spelt(values)
    wrong = (shapes.isna() & text.notna()).to_numpy(copy=True)
    wrong[wrong] = ~is_nothing(text[wrong])
    if wrong.any():
        raise InputError(
            f"Cannot read the shape in column {values.name!r}, {name_rows(values, wrong)}: "
            f"{text[wrong].iloc[0][:40]!r}. Write it like 'POINT (-97.5 35.5)'. A spreadsheet cuts "
            "long text short: if one has saved this file, download it again."
        )
    written = text.str.extract(_SRID, expand=False).dropna().unique()
    codes = sorted(
        {*map(int, written), *map(int, np.unique(shapely.get_srid(shapes.array)))} - {0, -1}
    )
    if len(codes) > 1:
        raise InputError(f"{values.name!r} mixes the CRSs {listing(codes)}. Convert it to one.")
    return shapes.set_crs(parse_crs(codes[0])) if codes else shapes


def _spelt(values: pd.Series) -> tuple[gpd.GeoSeries, pd.Series]:
    """Give the shapes, which are missing where a value is none, and the values as text."""
    text = values.astype(object).map(
        lambda value: value.hex() if isinstance(value, bytes) else str(value), na_action="ignore"
    )
    text = as_text(text)
    bare = text.fillna("").astype(object).str.replace(_SRID, "", regex=True)
    bare = bare.str.replace("\N{NO-BREAK SPACE}", " ")
    shapes = np.full(len(values), None)
    for start, read in _SPELLINGS.items():
        rows = bare.str.match(start).to_numpy(dtype=bool)
        shapes[rows] = read(bare[rows].to_numpy(dtype=object), on_invalid="ignore")
    return gpd.GeoSeries(shapes, values.index), text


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
                "degrees. "
                + Message("Name their projection, as in {crs='EPSG:32614'}, or give {crs='none'}.")
            )
        own = None
    if own is not None and isinstance(crs, pyproj.CRS):
        if not own.to_2d().equals(crs.to_2d(), ignore_axis_order=True):
            raise InputError(
                Message("{} is in {}, but {crs=} says {}. ", name, own.name, crs.name)
                + Message("Leave {crs=} out: it only describes numbers that lack a CRS. ")
                + TO_REPROJECT
            )
    elif crs is not None:
        own = crs if isinstance(crs, pyproj.CRS) else None
    if own is not None and own.is_geographic and not could_be_degrees(shapes):
        raise InputError(
            Message("{crs=} says {}, but the numbers in {} are not degrees.", own.name, name)
        )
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
            f"{name_rows(shapes, other)}. "
            + Message("Check the file and {layer=}, or name columns with {x=} and {y=}.")
        )
    xy = np.column_stack([shapely.get_x(points), shapely.get_y(points)])
    x, y = np.abs(xy).T
    blank = ~(np.isfinite(x) & np.isfinite(y))
    if blank.all():
        raise InputError(
            f"No event in {name} has coordinates. " + Message("Check {x=}, {y=} and {layer=}.")
        )
    if blank.any():
        warn(
            f"{blank.sum():,} event(s) in {name} have no coordinates, and are kept with a missing "
            f"geometry: {name_rows(shapes, blank)}."
        )
    if shapes.crs is not None and shapes.crs.is_geographic:
        impossible = (x > 360) | (y > 90)
        swapped = (y > 90) & (y <= 360) & (x <= 90)
        if swapped.any() and not _are_slips(xy, swapped, ~blank & ~impossible):
            raise InputError(
                f"{name} has latitudes beyond 90° in {name_rows(shapes, swapped)}. "
                + Message(
                    "Longitude and latitude may be swapped: {x=} names the longitude, and {y=} "
                    "the latitude."
                )
            )
        if impossible.any():
            message = (
                f"{impossible.sum():,} event(s) in {name} have impossible coordinates, and are "
                f"kept with a missing geometry: {name_rows(shapes, impossible)}."
            )
            if swapped.any():
                message += " Longitude and latitude may be swapped there."
            warn(message)
        if (zero := (x == 0) & (y == 0)).any():
            warn(
                f"{zero.sum():,} event(s) in {name} lie at 0°, 0°, which often stands for an "
                f"unknown place: {name_rows(shapes, zero)}."
            )
        blank |= impossible
        xy[blank | zero] = np.nan
        if len(known := xy[np.isfinite(xy[:, 0]), 0]):  # Keep both sides of 180° together.
            middle = np.quantile(known, 0.5, method="lower")
            xy[:, 0] = (xy[:, 0] - middle + 180) % 360
    if (far := stray_places(xy)).any():
        warn(
            f"{far.sum():,} event(s) in {name} lie far from all the others, as at "
            f"({points[far][0].x:.7g}, {points[far][0].y:.7g}), which may stand for an unknown "
            f"place: {name_rows(shapes, far)}. They are kept."
        )
    points[blank] = None
    return gpd.GeoSeries(points, shapes.index, crs=shapes.crs)


def _are_slips(xy: np.ndarray, swapped: np.ndarray, sound: np.ndarray) -> bool:
    """Tell whether a few rows are swapped, and not all: exchanged, they lie nearer the others."""
    if sound.sum() <= swapped.sum():
        return False
    middle = np.median(xy[sound], axis=0)
    suspects = xy[swapped]
    as_given, exchanged = (np.hypot(*(s - middle).T) for s in (suspects, suspects[:, ::-1]))
    return bool(np.mean(exchanged < as_given) > 0.5 and np.median(exchanged) < 30)
