"""Read boundaries."""

import os
from typing import Any

import geopandas as gpd

from geocausal.errors import InputError, warn
from geocausal.files.reading import places, sources
from geocausal.files.reading.vector import read_layer


def read_polygons(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read cells or a policy's area from a vector file, a zipped shapefile or GeoParquet.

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
    given = places.parse_crs(crs)
    sources.check_encoding(encoding)
    with sources.unpacked(path, layer) as (file, layer):
        frame = read_layer(file, sources.format_of(file), layer, encoding)
    if not isinstance(frame, gpd.GeoDataFrame) or frame.geometry.isna().all():
        raise InputError(
            f"{file.name} has no geometry. Give polygons in a GeoPackage, a shapefile, GeoJSON or "
            "GeoParquet."
        )
    shapes = places.with_crs(frame.geometry, given, file.name)
    blank = (shapes.is_empty | shapes.isna()).to_numpy()
    collection = shapes.geom_type == "GeometryCollection"
    polygonal = shapes.geom_type.isin(["Polygon", "MultiPolygon"])
    if collection.any():  # clipping often leaves polygons in a collection with stray lines
        polygonal |= collection & (shapes.set_crs(None, allow_override=True).area > 0)
    if (other := ~polygonal.to_numpy() & ~blank).any():
        raise InputError(
            f"{file.name} should hold polygons, but has a {shapes[other].geom_type.iloc[0]} in "
            f"{places.rows(shapes, other)}. Check the file and layer=."
        )
    if blank.any():
        warn(f"{file.name} has no geometry in {places.rows(shapes, blank)}.")
    if shapes.crs is None and given is None:
        warn(
            f"{file.name} has no CRS, so its numbers are taken as given. Name one, such as "
            "crs='EPSG:4326' for longitude and latitude, or confirm with crs='none'."
        )
    return frame.set_crs(shapes.crs, allow_override=True).reset_index(drop=True)
