"""Treat the cells that zones reach, and give them the zones' dates, arms and doses."""

from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, require_choice, warn
from geocausal.messages import Message, argument
from geocausal.study.columns import require_column
from geocausal.study.geometry.cells import as_geometry
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.edges import is_polygonal
from geocausal.study.geometry.partition import polygon_geometry
from geocausal.study.geometry.repair import made_valid, mean_width, polygons_only, require_area
from geocausal.study.tables.table import remember
from geocausal.study.tables.values import (
    date_text,
    in_order,
    is_nothing,
    read_dates,
    report_unused_controls,
    report_unused_ends,
)

_HAIRLINE = 1e-4  # of the size of the cell or of the zone, whichever is less
_ROUNDING = 1e-6  # of a cell's area
_DAY = 86_400  # seconds


class _Overlay:
    """Cells and zones on one plane, with the rule by which zones treat a cell."""

    def __init__(self, cells: GeoSeries, zones: GeoSeries, rule: str, min_share: float) -> None:
        self.rule = rule
        self.min_share = min_share
        self.plane = Plane.for_cells(cells)
        self.polygons, _ = made_valid(self.plane.project(cells, "cells"))
        require_area(self.polygons, cells.index)
        self.centroids, self.tree = shapely.centroid(self.polygons), shapely.STRtree(self.polygons)
        members, owner = shapely.get_parts(zones.to_numpy(), return_index=True)
        pieces, member = shapely.get_parts(members, return_index=True)
        present = ~shapely.is_empty(pieces)
        #: The zones' single polygons, lines and points, and the position of each one's zone.
        self.pieces = self.plane.project(GeoSeries(pieces[present], crs=zones.crs), "zone")
        self.owner = owner[member][present]
        self.polygonal = is_polygonal(self.pieces)
        self.pieces[self.polygonal] = made_valid(self.pieces[self.polygonal])[0]
        # A point that comes with a polygon is the place of its label.
        bare = ~np.isin(self.owner, self.owner[self.polygonal])
        if bare.any() and rule != "intersects":
            raise InputError(
                Message(
                    "{} needs a zone of polygons, but this one holds a {}. Buffer it, or use "
                    "{rule='intersects'}.",
                    argument("rule", rule),
                    self.pieces[bare][0].geom_type,
                )
            )

    def treats(self, zones: Array, rule: str | None = None) -> Array:
        """Mark the cells that some zones, given as a mask, treat between them."""
        rule = rule or self.rule
        chosen = zones[self.owner]
        treated = np.zeros(len(self.polygons), dtype=bool)
        if rule == "intersects":
            marks = self.pieces[chosen & ~self.polygonal]
            treated[self.tree.query(marks, predicate="intersects")[1]] = True
        area = shapely.union_all(self.pieces[chosen & self.polygonal])
        if area.is_empty:
            return treated
        shapely.prepare(area)
        near = self.tree.query(area)
        polygons = self.polygons[near]
        if rule == "centroid":
            treated[near] = shapely.dwithin(area, self.centroids[near], self.plane.slack)
        elif rule == "overlap":
            share = shapely.area(_overlaps(polygons, area)) / shapely.area(polygons)
            treated[near] = (share > 0) & (share >= self.min_share - _ROUNDING)
        else:
            pieces, cell = shapely.get_parts(_overlaps(polygons, area), return_index=True)
            hairline = _HAIRLINE * np.sqrt(np.minimum(shapely.area(polygons), area.area))
            treated[near[cell[mean_width(pieces) > hairline[cell]]]] = True
        return treated

    def idle(self, zones: Array, treated: Array) -> Array:
        """Mark those of some zones that have no part in treating any cell."""
        rule = "intersects" if self.rule == "overlap" else self.rule  # Shares may add up.
        idle = zones.copy()
        for zone in np.flatnonzero(zones):
            idle[zone] = not (self.treats(np.arange(len(zones)) == zone, rule) & treated).any()
        return idle


def assign_treatment(
    cells: GeoDataFrame, zone: Any, *, start: str | None = None, end: str | None = None, **how: Any
) -> GeoDataFrame:
    """Do the work of ``cells.ppcausal.assign_treatment``, whose dates are the zones' columns."""
    if start is None and end is not None:
        raise InputError(
            Message("{end=} needs {start=}, the zones' column of the dates on which they began.")
        )
    if start is not None and not isinstance(zone, GeoDataFrame):
        raise InputError(
            Message("{start=} names a column of the zones, so they must be a GeoDataFrame.")
        )
    if start is not None and end is None:
        report_unused_zone_ends(zone, start, "end")
    return treat_by_zones(cells, zone, start=start, end=end, **how)


def treat_by_zones(
    cells: GeoDataFrame,
    zone: Any,
    *,
    rule: str = "centroid",
    min_share: float = 0.5,
    column: str = "treated",
    start: Hashable | None = None,
    end: Hashable | None = None,
    carried: Sequence[Hashable] = (),
) -> GeoDataFrame:
    """Mark the cells that zones treat, and give them the zones' dates and ``carried`` columns."""
    require_choice("rule", rule, ["centroid", "overlap", "intersects"])
    if not isinstance(min_share, Real) or not 0 < min_share <= 1:
        raise InputError(Message("{min_share} must be above 0 and at most 1, not {!r}.", min_share))
    geometry = polygon_geometry(cells, "cells")
    result = cells.copy() if isinstance(cells, GeoDataFrame) else GeoDataFrame(geometry=geometry)
    if column == result.geometry.name:
        raise InputError(
            Message("{column=} would replace the geometry. Choose another name.", column=column)
        )
    shapes = as_geometry(zone, geometry.crs, "zone")
    if isinstance(zone, GeoDataFrame | GeoSeries):
        shapes = zone.geometry  # Its rows without a shape keep their place beside their dates.
    overlay = _Overlay(geometry, shapes, rule, min_share)

    starts = None if start is None else _starts(zone, start)
    active = np.full(len(shapes), True) if starts is None else starts.notna().to_numpy()
    if isinstance(zone, GeoDataFrame):
        others = zone[active].drop(columns=[start, end, *carried], errors="ignore")
        remedy = "Every zone treats its cells, so leave out those that are controls."
        report_unused_controls(others, "the zones", remedy)
    treated = overlay.treats(active)
    # Features with nothing of their own are pieces of one area, and lose nothing by being idle.
    say = inform if start is None and end is None and not carried else warn
    _report_idle(overlay, shapes.index, active, treated, say)
    result[column] = treated
    if starts is not None:
        result[start] = _first_starts(overlay, starts, result.index).array
    if end is not None:
        values = require_column(zone, end, "zones", "end")
        ends = read_dates(values, f"column {end!r} of the zones", role="end")
        result[end] = _last_ends(overlay, ends, active).array
        if starts is not None:
            _report_second_spells(overlay, starts, ends, result.index)
    for heading in carried:
        result[heading] = _carried(overlay, zone[heading], active, result.index).array
    remember(result, {}, [column, start, end, *carried])
    return result


def report_unused_zone_ends(zones: GeoDataFrame, start: Hashable | None, option: str) -> None:
    """Point out the zones' column of ends, which `option` would name."""
    remedy = "The cells stay treated. To end their treatment, give "
    report_unused_ends(zones.loc[:, zones.columns != start], "the zones", remedy, option)


def _starts(zones: GeoDataFrame, column: Hashable) -> pd.Series:
    values = require_column(zones, column, "zones", "start")
    starts = read_dates(values, f"column {column!r} of the zones")
    if starts.isna().all():
        raise InputError(f"Column {column!r} of the zones holds no date. Name another.")
    if starts.isna().any():
        warn(f"Zones {listing(zones.index[starts.isna()])} have no start, and treat no cell.")
    return starts


def _report_idle(
    overlay: _Overlay, names: pd.Index, active: Array, treated: Array, say: Callable[[str], None]
) -> None:
    if not treated.any():
        warn(
            Message("The zone treats no cell under {rule=}. ", rule=overlay.rule)
            + Message("If it is small beside the cells, try {rule='intersects'}. ")
            + "Otherwise check its CRS, and that longitude and latitude are not swapped."
        )
    elif (idle := overlay.idle(active, treated)).any():
        hint = "They lie outside the cells."
        if overlay.rule != "intersects":
            hint = Message("If they are small beside the cells, try {rule='intersects'}.")
        say(
            Message("Under {rule=}, ", rule=overlay.rule)
            + f"{idle.sum():,} of {len(idle):,} zones treat no cell: "
            f"{names.name or 'row'} {listing(names[idle])}. " + hint
        )


def _distinct(dates: pd.Series) -> list[tuple[float, Any]]:
    """List the dates in order, each after the number by which it sorts."""
    known = dates.dropna()
    return sorted(dict(zip(in_order(known), known, strict=True)).items())


def _first_starts(overlay: _Overlay, starts: pd.Series, names: pd.Index) -> pd.Series:
    """Give each cell the first date by which the zones treat it."""
    order = in_order(starts)
    found = np.full(len(names), None)
    again = np.full(len(names), False)
    for moment, date in _distinct(starts):
        earlier = pd.notna(found)
        found[overlay.treats(order <= moment) & ~earlier] = date
        again |= overlay.treats(order == moment) & earlier
    if again.any():
        warn(
            f"Cells {listing(names[again])} lie in zones that began on different dates, and count "
            "as treated from the first."
        )
    return pd.Series(found).infer_objects()


def _last_ends(overlay: _Overlay, ends: pd.Series, active: Array) -> pd.Series:
    """Give each cell the last date until which the zones treat it, if they do not for ever."""
    order = np.nan_to_num(in_order(ends), nan=np.inf)
    found = np.full(len(overlay.polygons), None)
    for moment, date in _distinct(ends[active]):
        found[overlay.treats(active & (order >= moment))] = date
    found[overlay.treats(active & (order == np.inf))] = None
    return pd.Series(found).infer_objects()


def _report_second_spells(
    overlay: _Overlay, starts: pd.Series, ends: pd.Series, names: pd.Index
) -> None:
    """Point out the cells that no zone treats for a while, between their start and their end."""
    begins = in_order(starts)
    stops = np.nan_to_num(in_order(ends), nan=np.inf)
    paused: dict[int, tuple[float, Any]] = {}
    gaps: dict[int, tuple[Any, Any]] = {}
    before = np.full(len(names), False)
    for moment, date in _distinct(pd.concat([starts, ends], ignore_index=True)):
        now = overlay.treats((begins <= moment) & (moment < stops))
        # A zone that closes on one day and opens on the next has no gap.
        least = _DAY if isinstance(date, pd.Timestamp) else 0
        for cell in np.flatnonzero(now & ~before).tolist():
            if cell in paused and moment - paused[cell][0] > least:
                gaps.setdefault(cell, (paused[cell][1], date))
        paused |= dict.fromkeys(np.flatnonzero(before & ~now).tolist(), (moment, date))
        before = now
    if gaps:
        cell = min((str(names[position]), position) for position in gaps)[1]
        warn(
            f"Cells {listing(names[sorted(gaps)])} have a second spell of treatment, but zones "
            "give only one. They count as treated from their first start to their last end, "
            f"though no zone treats {listing(names[[cell]])} from {date_text(gaps[cell][0])} to "
            f"{date_text(gaps[cell][1])}. "
            + Message("To avoid that, give the fit a table with {spells=}.")
        )


def _carried(overlay: _Overlay, values: pd.Series, active: Array, names: pd.Index) -> pd.Series:
    """Give each cell the value of the zones that treat it."""
    found = np.full(len(names), None)
    for value in values[active & ~is_nothing(values)].unique():
        inside = overlay.treats(active & values.isin([value]).to_numpy())
        if (twice := inside & pd.notna(found)).any():
            raise InputError(
                f"Cells {listing(names[twice])} lie in zones that differ in {values.name!r}. "
                "Keep the zones apart, or choose a stricter rule."
            )
        found[inside] = value
    return pd.Series(found).infer_objects()


def _overlaps(polygons: np.ndarray, area: shapely.Geometry) -> np.ndarray:
    result = np.where(shapely.intersects(area, polygons), polygons, shapely.Polygon())
    cut = ~shapely.is_empty(result) & ~shapely.contains_properly(area, polygons)
    result[cut] = polygons_only(shapely.intersection(polygons[cut], area))
    return result
