"""Which cells are treated: from a zone on the map, or from a column."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.errors import InputError, listing, require_choice, warn
from geocausal.study.columns import require_column
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.edges import is_polygonal
from geocausal.study.geometry.partition import polygon_geometry
from geocausal.study.geometry.regions import as_geometry
from geocausal.study.geometry.repair import made_valid, mean_width, polygons_only, require_area
from geocausal.study.time.parsing import parse_times

_WORDS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y", "treated"], True),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n", "control", "untreated"], False),
}
_NEVER = {"", "-", "never", "none", "na", "n/a", "nan", "nat", "null", "ongoing"}
_HAIRLINE = 1e-4  # of the size of the cell or of the zone, whichever is less
_ROUNDING = 1e-6  # of a cell's area


def assign_treatment(
    cells: GeoDataFrame,
    zone: Any,
    *,
    rule: Literal["centroid", "overlap", "intersects"] = "centroid",
    min_share: float = 0.5,
    column: str = "treated",
    start: str | None = None,
    end: str | None = None,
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
    start, end : str, optional
        The zones' columns of dates. The cells get columns of the same names.

    Returns
    -------
    GeoDataFrame
        A copy of `cells`, with the column.
    """
    require_choice("rule", rule, ["centroid", "overlap", "intersects"])
    if not isinstance(min_share, Real) or not 0 < min_share <= 1:
        raise InputError(f"min_share must be above 0 and at most 1, not {min_share!r}.")
    if start is not None:
        return _by_dates(cells, zone, start, end, column, rule=rule, min_share=min_share)
    if end is not None:
        raise InputError("end= needs start=, the zones' column of the dates on which they began.")
    geometry = polygon_geometry(cells, "cells")
    result = cells.copy() if isinstance(cells, GeoDataFrame) else GeoDataFrame(geometry=geometry)
    if column == result.geometry.name:
        raise InputError(f"column={column!r} would replace the geometry. Choose another name.")
    treated = _treats(cells, zone, rule, min_share)
    if not treated.any():
        warn(
            f"The zone treats no cell under rule={rule!r}. If it is small beside the cells, try "
            "rule='intersects'. Otherwise check its CRS, and that longitude and latitude are "
            "not swapped."
        )
    result[column] = treated
    return result


def _treats(cells: GeoDataFrame, zone: Any, rule: str, min_share: float) -> np.ndarray:
    geometry = polygon_geometry(cells, "cells")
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
    return treated


def is_treatment(values: pd.Series) -> bool:
    """Tell whether every value says treated or untreated."""
    return all(str(value).strip().lower() in _WORDS for value in values)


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


def read_dates(values: pd.Series, what: str) -> pd.Series:
    """Read dates as people type them. Blanks, and words such as "never", become missing."""
    if values.dtype.kind == "b":
        raise InputError(
            f"{what} must hold dates, but holds True and False. Give each cell's date."
        )
    given = values.notna() & ~values.astype(str).str.strip().str.lower().isin(_NEVER)
    dates = pd.Series(None, values.index, dtype=object)
    try:
        dates[given] = (
            parse_times(values[given].rename(what)).astype(object) if given.any() else None
        )
    except InputError:  # They may be written in several ways.
        for value in values[given].unique():
            own = given & (values == value)
            try:
                dates[own] = parse_times(pd.Series([value], name=what)).iloc[0]
            except InputError as error:
                raise InputError(
                    f"{what} has {value!r} for {listing(values.index[own])}, which is not a date "
                    "that can be read without doubt. Write the year first, as in '2015-03-18', or "
                    "leave it blank for never."
                ) from error
    return dates


def _by_dates(
    cells: GeoDataFrame, zone: Any, start: str, end: str | None, column: str, **rule: Any
) -> GeoDataFrame:
    """Treat each cell from the first date by which the zones treat it, until the last."""
    if not isinstance(zone, GeoDataFrame):
        raise InputError("start= names a column of the zones, so they must be a GeoDataFrame.")
    zone = zone.reset_index(drop=True)
    starts = read_dates(require_column(zone, start, "zones", "start"), f"column {start!r}")
    if starts.isna().any():
        warn(f"Zones {listing(zone.index[starts.isna()])} have no start, and treat no cell.")
    if starts.isna().all():
        raise InputError(f"Column {start!r} of the zones holds no date. Name another.")
    result = assign_treatment(cells, zone[starts.notna()], column=column, **rule)

    def dated(dates: pd.Series, latest: bool) -> pd.Series:
        found = pd.Series(None, range(len(cells)), dtype=object)
        for date in sorted(dates.dropna().unique(), reverse=not latest):
            known = dates.dropna()
            among = known.index[known >= date if latest else known <= date]
            found[_treats(cells, zone.loc[among], **rule)] = date
        return found.infer_objects()

    result[start] = dated(starts, False).array
    if end is not None:
        ends = read_dates(require_column(zone, end, "zones", "end"), f"column {end!r}")
        lasting = zone[starts.notna() & ends.isna()]
        goes_on = _treats(cells, lasting, **rule) if len(lasting) else np.zeros(len(cells), bool)
        result[end] = dated(ends.where(starts.notna()), True).mask(goes_on).array
    return result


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
