"""Which cells are treated: from a zone on the map, or from a column."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.errors import InputError, listing, require_choice, warn
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.edges import is_polygonal
from geocausal.study.geometry.partition import polygon_geometry
from geocausal.study.geometry.regions import as_geometry
from geocausal.study.geometry.repair import made_valid, mean_width, polygons_only, require_area

_WORDS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y", "treated"], True),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n", "control", "untreated"], False),
}
_HAIRLINE = 1e-4  # of the size of the cell or of the zone, whichever is less
_ROUNDING = 1e-6  # of a cell's area


def assign_treatment(
    cells: GeoDataFrame,
    zone: Any,
    *,
    rule: Literal["centroid", "overlap", "intersects"] = "centroid",
    min_share: float = 0.5,
    column: str = "treated",
) -> GeoDataFrame:
    """Mark the cells that a zone treats.

    Parameters
    ----------
    cells : GeoDataFrame
        Polygons.
    zone : GeoDataFrame, GeoSeries, shapely geometry or (minx, miny, maxx, maxy)
        Where the policy applies, in any CRS. A bare geometry or bounds are in the cells' CRS.
    rule : {"centroid", "overlap", "intersects"}
        A cell is treated if its centroid is in the zone, if the zone covers at least
        `min_share` of it, or if the zone reaches into it at all. Sharing only a border does not
        count. With ``"intersects"`` the zone may also hold points and lines.
    min_share : float
        The share of a cell's area that ``"overlap"`` asks for: above 0, and at most 1.
    column : str
        The name of the boolean column to add or replace.

    Returns
    -------
    GeoDataFrame
        A copy of `cells`, with the column.
    """
    require_choice("rule", rule, ["centroid", "overlap", "intersects"])
    if not isinstance(min_share, Real) or not 0 < min_share <= 1:
        raise InputError(f"min_share must be above 0 and at most 1, not {min_share!r}.")
    geometry = polygon_geometry(cells, "cells")
    result = cells.copy() if isinstance(cells, GeoDataFrame) else GeoDataFrame(geometry=geometry)
    if column == result.geometry.name:
        raise InputError(f"column={column!r} would replace the geometry. Choose another name.")
    plane = Plane.for_cells(geometry)
    polygons, _ = made_valid(plane.project(geometry, "cells"))
    require_area(polygons, geometry.index)
    area, marks = _read_zone(as_geometry(zone, geometry.crs, "zone"), plane)
    if len(marks) and rule != "intersects":
        raise InputError(
            f"rule={rule!r} needs a zone of polygons, but this one holds a {marks[0].geom_type}. "
            "Buffer it, or use rule='intersects'."
        )

    if rule == "centroid":
        treated = shapely.dwithin(area, shapely.centroid(polygons), plane.slack)
    elif rule == "overlap":
        share = shapely.area(_overlaps(polygons, area)) / shapely.area(polygons)
        treated = (share > 0) & (share >= min_share - _ROUNDING)
    else:
        pieces, cell = shapely.get_parts(_overlaps(polygons, area), return_index=True)
        hairline = _HAIRLINE * np.sqrt(np.minimum(shapely.area(polygons), area.area))
        treated = np.zeros(len(polygons), dtype=bool)
        treated[cell[mean_width(pieces) > hairline[cell]]] = True
        treated[shapely.STRtree(polygons).query(marks, predicate="intersects")[1]] = True

    if not treated.any():
        warn(
            f"The zone treats no cell under rule={rule!r}. If it is small beside the cells, try "
            "rule='intersects'. Otherwise check its CRS, and that longitude and latitude are "
            "not swapped."
        )
    result[column] = treated
    return result


def read_treatment(values: pd.Series, what: str) -> np.ndarray:
    """Read a column of treatment statuses as booleans, in row order.

    Booleans, 0/1, yes/no, true/false and treated/control are understood, in any case. `what`
    names the values in messages, as in ``"column 'treated'"``.
    """
    words = pd.Series([str(value).strip().lower() for value in values], dtype=object)
    missing = values.isna().to_numpy() | (words == "").to_numpy()
    if missing.any():
        raise InputError(
            f"Treatment values are missing in {what}, for {listing(values.index[missing])}. "
            "Fill them in, for example with fillna(False) if these are controls."
        )
    known = words.isin(list(_WORDS)).to_numpy()
    if not known.all():
        found = dict.fromkeys(str(value) for value in values[~known])
        raise InputError(
            f"Treatment values in {what} must be True/False, 1/0, yes/no or treated/control, "
            f"but {listing(found)} was found, for {listing(values.index[~known])}."
        )
    return words.map(_WORDS).to_numpy(dtype=bool, copy=True)


def _read_zone(zone: GeoSeries, plane: Plane) -> tuple[shapely.Geometry, np.ndarray]:
    """Return the union of the zone's polygons, and its points and lines, in kilometres."""
    parts = shapely.get_parts(shapely.get_parts(zone.to_numpy()))
    parts = plane.project(GeoSeries(parts[~shapely.is_empty(parts)], crs=zone.crs), "zone")
    polygonal = is_polygonal(parts)
    area = shapely.union_all(made_valid(parts[polygonal])[0])
    shapely.prepare(area)
    return area, parts[~polygonal]


def _overlaps(polygons: np.ndarray, area: shapely.Geometry) -> np.ndarray:
    result = np.where(shapely.intersects(area, polygons), polygons, shapely.Polygon())
    cut = ~shapely.is_empty(result) & ~shapely.contains_properly(area, polygons)
    result[cut] = polygons_only(shapely.intersection(polygons[cut], area))
    return result
