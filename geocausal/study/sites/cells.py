"""Cells around points or lines: treated zones, rings beyond them, and comparison cells."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, warn
from geocausal.messages import Message, argument, keyword
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.regions import project_window, window_geometry
from geocausal.study.sites import overlay
from geocausal.study.sites.layer import (
    Sites,
    Spells,
    projected_sites,
    read_sites,
    site_frame,
    united,
)

_PRECISION = 1e-12
#: A circle has four times this many sides, and so 99.4% of its area.
_QUARTER_SIDES = 8
#: Comparison cells that have less than this share of the window call for a warning.
_LITTLE_COMPARISON = 0.1
_PROBES = 48
#: Past this many overlaps of sites with other dates, their shared places get no cells of their own.
_MOST_RIVALS = 5_000


def cells_from_sites(
    sites: GeoDataFrame | GeoSeries,
    window: Any,
    radius: float,
    *,
    rings: float | Sequence[float] | None = None,
    start: Any = None,
    end: Any = None,
    treatment: str | None = None,
    dayfirst: bool | None = None,
) -> GeoDataFrame:
    """Make cells around points or lines, such as cameras or streets.

    Each site gets a treated zone, and any rings beyond it. A place that several sites reach goes
    to the innermost zone or ring, and is treated while any site of that ring is on. The rest of the
    window becomes comparison cells. Near the sites they are about as wide as a site's cells, so
    that busy places are not merged with empty land.

    Parameters
    ----------
    sites : GeoDataFrame or GeoSeries
        Points or lines, in any CRS. Their index names them. A site that comes back or moves has a
        row for each spell.
    window : GeoDataFrame, GeoSeries, shapely polygon or (minx, miny, maxx, maxy)
        The study region. A bare polygon or bounds are in the CRS of `sites`.
    radius : float
        How far each treated zone reaches from its site. It is in kilometres, whatever the CRS, or
        in the window's units if it has none.
    rings : float or list of float, optional
        How far each further ring reaches from the site, in increasing order. A fit estimates an
        effect for each.
    start, end : str, datetime or float, optional
        The sites' columns of dates, or one date for all. By default, any columns with these names.
        A site whose start is blank was never treated, and its zone is a comparison cell.
    treatment : str, optional
        The sites' column that says which are treated. By default, any column ``treated``. The zones
        of the others are comparison cells.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, if no other date in the column settles it.

    Returns
    -------
    GeoDataFrame
        Cells that cover the window, in its CRS. ``treated`` marks the zones. ``ring`` is 0 for a
        zone, 1 and up for the rings, and missing for a comparison cell. ``ring_from`` and
        ``ring_to`` are its distances from the ``site``. Zones and rings have their site's
        ``start``, any ``end``, and its other columns. Fit them with ``treatment_time="start"``.
        ``treatment_end="end"`` also takes any later spells, in ``start_2``, ``end_2`` and so on.

    Raises
    ------
    BudgetError
        If more than 5 million pairs of zones and rings overlap, or they have 3 million corners.

    Examples
    --------
    >>> import geopandas as gpd
    >>> import shapely
    >>> sites = gpd.GeoDataFrame({"start": [30]}, geometry=[shapely.Point(5, 5)])
    >>> cells = geocausal.cells_from_sites(sites, (0, 0, 10, 10), 1, rings=[2])
    >>> cells.index[:3].tolist()
    ['site 0', 'site 0, ring 1', 'comparison 0']
    """
    frame = site_frame(sites)
    reaches = _reaches(radius, rings)
    geometry = window_geometry(window, frame.crs)
    plane = Plane.for_cells(geometry, "window's polygons")
    region = project_window(geometry, plane)
    shapes = projected_sites(frame, plane, "window")
    layer = read_sites(frame, shapes, start, end, treatment, dayfirst)

    is_near = _near_the_window(layer.shapes, region, reaches[-1], layer.table.index)
    layer = layer[np.flatnonzero(is_near)]
    layer = layer[_precedence(layer)]
    shapes = layer.shapes
    dated = sum(map(bool, layer.spells))
    if not dated:
        raise InputError(
            "No site in the window is treated and has a start. Give the treated sites their dates."
        )

    # These are in order of precedence: zones, rings, zones of sites with no date, and squares.
    levels = [_buffers(shapes[:dated], reach) for reach in reaches]
    _require_comparison(shapes[:dated], levels[-1], region, reaches, plane)
    levels.append(_buffers(shapes[dated:], reaches[0]))
    levels.append(overlay.comparison_squares(region, shapes, 2 * reaches[-1]))
    ring = np.repeat(np.arange(len(levels)), [len(level) for level in levels])
    site = np.concatenate([*[np.arange(dated)] * len(reaches), np.arange(dated, len(shapes))])
    site = np.append(site, np.full(len(levels[-1]), -1))
    holders, places = _divided(layer, region, np.concatenate(levels), site, ring, plane)

    first = np.array([own[0] for own in holders])
    cells = _described(layer, [site[list(own)] for own in holders], ring[first], reaches)
    _report(cells, places, layer.table.index[:dated])
    return GeoDataFrame(cells, geometry=plane.unproject(places, geometry.crs).array)


def _divided(
    layer: Sites, region: shapely.Geometry, shapes: Array, site: Array, ring: Array, plane: Plane
) -> tuple[list[tuple[int, ...]], Array]:
    """Return the shapes whose spells each cell has, and the cells' places.

    A place goes to the first shape that holds it. If others of the same ring are on at other
    times, it becomes a cell that they share.
    """
    spells = [layer.spells[k] if k >= 0 else () for k in site]
    rivals = _rivals(shapes, spells, ring, layer.table.index[site])
    later = np.unique([other for _, other in rivals]).astype(int)
    faces, inner, owner = overlay.cut(region, shapes, np.isin(np.arange(len(shapes)), later))
    holders = [(int(shape),) for shape in owner]
    on = [spells[shape] if shape < len(shapes) else () for shape in owner]
    which, held = shapely.STRtree(inner).query(shapes[later], "intersects")
    for other, face in zip(later[which].tolist(), held.tolist(), strict=True):
        if (holders[face][0], other) in rivals:
            longer = united(on[face] + spells[other])
            holders[face] += (other,) if longer != on[face] else ()
            on[face] = longer

    # The faces of one shape that are on at the same times make one cell.
    named: dict[tuple[int, Spells], tuple[int, ...]] = {}
    for own, times in sorted(set(zip(holders, on, strict=True))):
        named.setdefault((own[0], times), own)
    number = {key: label for label, key in enumerate(named)}
    label = np.array([number[own[0], times] for own, times in zip(holders, on, strict=True)])
    labels, places = overlay.assembled(faces, label, plane.slack)
    names = list(named.values())
    return [names[kept] for kept in labels], places


def _rivals(
    shapes: Array, spells: list[Spells], ring: Array, names: pd.Index
) -> set[tuple[int, int]]:
    """Return the pairs of overlapping shapes in one ring whose second may outlast the first."""
    first_end = np.array([own[0][1] if own else np.inf for own in spells])
    last_end = np.array([own[-1][1] if own else -np.inf for own in spells])
    ending = np.flatnonzero(first_end < last_end.max())
    if not len(ending):
        return set()
    overlay.earlier_neighbours(shapes)  # It refuses more pairs than can be listed.
    one, other = shapely.STRtree(shapes).query(shapes[ending])
    one = ending[one]
    outlasts = (one < other) & (ring[one] == ring[other]) & (first_end[one] < last_end[other])
    one = one[outlasts]
    other = other[outlasts]
    overlaps = shapely.intersects(shapes[one], shapes[other])
    if overlaps.sum() > _MOST_RIVALS:
        warn(
            f"The zones or rings of sites {listing(names[np.unique(other[overlaps])].unique())} "
            "overlap those of sites that ended before them, in too many places to keep apart. A "
            "shared place has the dates of the site that began first, and counts as untreated "
            "while only a later one is on. Use shorter distances or fewer rings."
        )
        return set()
    return set(zip(one[overlaps].tolist(), other[overlaps].tolist(), strict=True))


def _reaches(radius: Any, rings: Any) -> list[float]:
    """Return the outer distance of the zone and of each ring."""
    further = [] if rings is None else list(rings) if pd.api.types.is_list_like(rings) else [rings]
    for option, value in [("radius", radius), *(("rings", ring) for ring in further)]:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise InputError(
                keyword(option, "=") + f" takes a positive number of kilometres, not {value!r}."
            )
    reaches = [float(reach) for reach in (radius, *further)]
    if any(outer <= inner for inner, outer in pairwise(reaches)):
        raise InputError(
            f"The rings are out of order: {listing(reaches[1:])} must increase, and lie beyond the "
            f"radius of {radius:g}. Each is a distance from the site and not a width, such as "
            f"{2 * radius:g} and then {3 * radius:g}."
        )
    return reaches


def _near_the_window(
    shapes: Array, region: shapely.Geometry, reach: float, names: pd.Index
) -> Array:
    """Mark the sites whose cells would meet the window, and warn of those outside it."""
    shapely.prepare(region)
    is_inside = shapely.intersects(region, shapes)
    is_near = shapely.dwithin(region, shapes, reach)
    if not is_near.any():
        raise InputError(
            "No site lies in the window. Check the CRS of both, and that longitude and latitude "
            "are not swapped."
        )
    if (far := ~is_near & ~shapely.is_missing(shapes)).any():
        warn(f"Sites {listing(names[far])} lie outside the window, and are left out.")
    if (beside := is_near & ~is_inside).any():
        warn(
            f"Sites {listing(names[beside])} lie outside the window, but reach into it, and count."
        )
    return is_near


def _precedence(layer: Sites) -> Array:
    """Order the sites by their start, then by the latest end, and then by their place and name."""
    start, end = np.array([own[0] if own else (np.inf, np.inf) for own in layer.spells]).T
    name = np.argsort(np.argsort(layer.table.index.map(str)))
    return np.lexsort([name, *shapely.bounds(layer.shapes).T, -end, start])


def _buffers(shapes: Array, reach: float) -> Array:
    # A vertex that misses a border by a rounding error can make GEOS misplace a whole zone.
    buffers = shapely.buffer(shapes, reach, quad_segs=_QUARTER_SIDES)
    return shapely.set_precision(buffers, _PRECISION)


def _require_comparison(
    shapes: Array, outermost: Array, region: shapely.Geometry, reaches: list[float], plane: Plane
) -> None:
    """Refuse zones and rings that cover the window. Most studies need only a few probes to tell."""
    west, south, east, north = region.bounds
    x, y = np.meshgrid(np.linspace(west, east, _PROBES), np.linspace(south, north, _PROBES))
    probes = shapely.points(x, y)[shapely.intersects_xy(region, x, y)]
    distances = shapely.STRtree(shapes).query_nearest(probes, return_distance=True)[1]
    if (distances > reaches[-1]).any():
        return
    if not shapely.union_all(outermost).covers(region):
        return
    what = f"a last ring of {reaches[-1]:g}"
    if len(reaches) == 1:
        what = argument("radius", reaches[0], "g")
    remedy = "Use a shorter distance, or a larger window."
    if plane.wkt is not None and reaches[-1] > np.sqrt(region.area):
        remedy = (
            f"Distances are in kilometres, whatever the CRS. If you meant {reaches[-1]:g} metres, "
            f"give {reaches[-1] / 1000:g}."
        )
    elif plane.wkt is not None:
        remedy += " Distances are in kilometres, and not in metres."
    raise InputError(
        Message("With {}, the sites cover the window, and leave no comparison. ", what) + remedy
    )


def _described(
    layer: Sites, holders: list[Array], ring: Array, reaches: list[float]
) -> pd.DataFrame:
    """Name the cells, and give them their columns, from each one's sites. A site of -1 is none."""
    table = layer.table
    site = np.array([own[0] for own in holders])
    is_exposed = ring < len(reaches)
    names = table.index.to_flat_index()
    names = names.astype("Int64") if names.dtype.kind in "iu" else names
    inner = np.array([0.0, *reaches[:-1]])
    outer = np.array(reaches)
    level = np.where(is_exposed, ring, 0)
    ours = pd.DataFrame({"ring": level, "ring_from": inner[level], "ring_to": outer[level]})
    ours = ours.astype({"ring": "Int64"}).where(pd.Series(is_exposed), axis=0)
    ours.insert(0, "treated", ring == 0)
    ours["site"] = names.array.take(site, allow_fill=True)

    theirs = table.reset_index(drop=True).reindex(np.where(is_exposed, site, -1))
    theirs = theirs.rename(columns=lambda name: f"{name}_" if name in (*ours, "cell") else name)
    spells = [united(spell for k in own if k >= 0 for spell in layer.spells[k]) for own in holders]
    theirs = theirs.reset_index(drop=True).assign(**layer.date_columns(spells))
    labels = []
    for own, own_ring in zip(holders[: np.count_nonzero(site >= 0)], ring, strict=False):
        suffix = f", ring {own_ring}" if 0 < own_ring < len(reaches) else ""
        labels.append(f"site {' and '.join(map(str, names[own]))}{suffix}")
    labels += [f"comparison {number}" for number in range(np.count_nonzero(site < 0))]
    cells = pd.concat([ours, theirs], axis=1)
    return cells.set_axis(pd.Index(labels, name="cell"))


def _report(cells: pd.DataFrame, places: Array, treated_sites: pd.Index) -> None:
    """Say which sites have no zone, and warn if little is left to compare with."""
    if len(covered := treated_sites.difference(cells["site"][cells["treated"]], sort=False)):
        inform(
            f"Sites {listing(covered)} have no zone of their own: it lies in those of sites that "
            "began no later, or outside the window."
        )
    areas = shapely.area(places)
    share = areas[cells["ring"].isna().to_numpy()].sum() / areas.sum()
    if share < _LITTLE_COMPARISON:
        warn(
            f"The comparison cells have only {100 * share:.2g}% of the window, and may be unlike "
            "the rest. Distances are in kilometres: check the radius, or use a larger window."
        )
