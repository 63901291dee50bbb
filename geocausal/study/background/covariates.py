"""Covariates in space, as values on polygons: from the cells, another layer or a raster."""

from collections.abc import Hashable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.runtime import Array
from geocausal.errors import FileError, GeocausalError, InputError, listing, warn
from geocausal.messages import Message
from geocausal.study.columns import require_column
from geocausal.study.geometry.partition import Partition

_MOST_PIXELS = 40_000
_MOST_CATEGORIES = 30
#: Codes have at most this many digits, or else all have as many.
_SHORT_CODE = 3
_RASTER_SUFFIXES = {".tif", ".tiff", ".vrt", ".img", ".asc", ".nc"}


class Layer(NamedTuple):
    """Values on polygons that do not overlap, in kilometres."""

    polygons: Array
    values: Array
    #: The area over which each value was counted, if it is a count.
    areas: Array


def indicators(
    name: str, source: Any, cells: GeoDataFrame, coded: bool
) -> Iterator[tuple[str, Any, GeoDataFrame]]:
    """Yield (name, source, cells) for a covariate, or for each of its categories but the first.

    Text counts as categories even if it reads as whole numbers, as the codes of districts do. With
    ``coded``, so does a categorical column of numbers.
    """
    is_pair = isinstance(source, tuple) and len(source) == 2 and isinstance(source[0], GeoDataFrame)
    frame, column = source if is_pair else (cells, source)
    values = frame[column] if isinstance(column, Hashable) and column in frame.columns else None
    if not isinstance(values, pd.Series) or not _holds_categories(name, values, coded):
        yield name, source, cells
        return
    categories = pd.Categorical(values).remove_unused_categories().categories
    if not 2 <= len(categories) <= _MOST_CATEGORIES:
        raise InputError(
            f"The covariate {name!r} has {len(categories):,} categories, and needs from 2 to "
            f"{_MOST_CATEGORIES}. Drop it, or merge some."
        )
    for category in categories[1:]:
        own = frame.copy()
        own[column] = (values == category).astype(float).where(values.notna())
        term = f"{name}_{category}"
        yield (term, (own, column), cells) if is_pair else (term, column, own)


def _holds_categories(name: str, values: pd.Series, coded: bool) -> bool:
    """Tell categories from amounts. Where text could be either, say which it was taken for."""
    given = values.dropna().astype(object)
    numbers = pd.to_numeric(given, errors="coerce")
    if coded and isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.infer_dtype(given) != "string" or numbers.isna().all():
        return len(given) > 0 and bool(numbers.isna().all())
    digits = given[numbers.notna()].str.strip()
    are_codes = bool(
        digits.str.isdigit().all()
        and given.nunique() <= _MOST_CATEGORIES
        and (digits.str.len().max() <= _SHORT_CODE or digits.str.len().nunique() == 1)
    )
    what = f"The covariate {name!r} is text that reads as numbers: {listing(digits.unique(), 3)}."
    if are_codes:
        warn(f"{what} Each is taken for a category. For one slope, make the column numeric.")
    elif numbers.notna().all():
        warn(f"{what} They are taken for amounts. If they are codes, put a letter before each.")
    return are_codes


def read_layer(source: Any, name: str, cells: GeoDataFrame, partition: Partition) -> Layer:
    """Read a source of values. For a column of the cells, the polygons are the partition's own."""
    is_file = isinstance(source, str) and Path(source).suffix.lower() in _RASTER_SUFFIXES
    if isinstance(source, PathLike) or (is_file and source not in cells.columns):
        partition.require_map("A raster")
        return _raster(Path(source), partition)
    if isinstance(source, str):
        values = _numbers(require_column(cells, source, "cells", "background"))[partition.rows]
        if np.isnan(values).any():
            raise InputError(
                f"Column {source!r} has no finite value for cells "
                f"{listing(partition.names[np.isnan(values)])}. Fill them in."
            )
        return Layer(partition.polygons, values, partition.areas)
    if isinstance(source, tuple) and len(source) == 2 and isinstance(source[0], GeoDataFrame):
        partition.require_map(f"The layer of {name!r}")
        frame, column = source
        values = _numbers(require_column(frame, column, f"polygons of {name!r}", "background"))
        try:
            layer = Partition.from_frame(frame.reset_index(drop=True), partition.plane)
        except InputError as error:
            raise InputError(
                Message("The layer of {!r} cannot be used. {}", name, error)
            ) from error
        return Layer(layer.polygons, values[layer.rows], layer.areas)
    raise InputError(
        f"The source of {name!r} must be a column of the cells, a pair (polygons, column) or the "
        f"path of a raster, not a {type(source).__name__}."
    )


def _numbers(column: pd.Series) -> Array:
    try:
        values = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {column.name!r} must hold numbers, or else categories alone, but it mixes "
            "numbers and text. Correct it, or put a letter before each code."
        ) from None
    return np.where(np.isfinite(values), values, np.nan)


def import_rasterio() -> Any:
    """Import the optional library for rasters, or say how to get it."""
    try:
        import rasterio
    except ImportError:
        raise GeocausalError(
            "Rasters need rasterio. Install it with: pip install rasterio"
        ) from None
    return rasterio


def _apply(affine: Any, x: Array, y: Array) -> tuple[Array, Array]:
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def _raster(path: Path, partition: Partition) -> Layer:
    """Read the first band under the window, as one quadrilateral for each pixel."""
    rasterio = import_rasterio()
    plane = partition.plane
    if not path.is_file():
        raise FileError(f"There is no raster at {path}. Check the path.")
    try:
        with rasterio.open(path) as raster:
            crs = raster.crs.to_wkt() if raster.crs else None
            plane.project(GeoSeries([], crs=crs), f"pixels of {path.name}")  # Checks the CRS.
            outline = plane.unproject(np.array([partition.window]), crs)
            columns, rows = _apply(~raster.transform, *shapely.get_coordinates(outline.array).T)
            spans = [
                (max(int(np.floor(at.min())), 0), min(int(np.ceil(at.max())), size))
                for at, size in ((rows, raster.height), (columns, raster.width))
            ]
            height, width = (stop - start for start, stop in spans)
            if height <= 0 or width <= 0:
                raise InputError(f"The raster {path.name} lies outside the cells. Check its CRS.")
            values = raster.read(1, window=tuple(spans), masked=True).astype(float).filled(np.nan)
            values = values * raster.scales[0] + raster.offsets[0]
            transform = raster.transform
    except rasterio.errors.RasterioError as error:
        raise FileError(f"{path} cannot be read as a raster: {error}") from error

    block = int(np.ceil(np.sqrt(height * width / _MOST_PIXELS)))
    if block > 1:
        warn(f"The raster {path.name} is averaged over blocks of {block} x {block} pixels.")
    down, across = (np.append(np.arange(0, size, block), size) for size in (height, width))

    def by_block(array: Array) -> Array:
        return np.add.reduceat(np.add.reduceat(array, down[:-1], 0), across[:-1], 1).ravel()

    known = np.isfinite(values)
    means = by_block(np.where(known, values, 0.0)) / np.maximum(by_block(known.astype(int)), 1)
    means[by_block(known.astype(int)) == 0] = np.nan
    x, y = _apply(transform, *np.meshgrid(across + spans[1][0], down + spans[0][0]))
    corners = plane.project_xy(np.column_stack([x.ravel(), y.ravel()]), outline.crs, "pixels")
    corners = corners.reshape(*x.shape, 2)
    rings = [corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]]
    polygons = shapely.polygons(np.stack(rings, axis=2).reshape(-1, 4, 2))
    pixels = np.outer(np.diff(down), np.diff(across)).ravel()
    return Layer(polygons, means, shapely.area(polygons) / pixels)
