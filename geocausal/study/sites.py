"""Cells around points or lines: treated zones, rings beyond them, and comparison cells.

First the layer of sites is read: where each one is, and when it is on. Rows that share a name are
one site, which may come and go, have several parts, or move. Then the window is cut into the places
that each of the overlapping zones and rings holds, and the rest of it into squares.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.runtime import Array
from geocausal.errors import BudgetError, InputError, inform, listing, suggestion, warn
from geocausal.messages import Message, argument, keyword
from geocausal.study.columns import require_column, words_of
from geocausal.study.geometry.cells import project_window, window_geometry
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.partition import active_geometry
from geocausal.study.geometry.repair import mean_width
from geocausal.study.tables.policy import find_columns, spell_columns
from geocausal.study.tables.table import Table, agreed_values
from geocausal.study.tables.values import (
    as_words,
    holds_dates,
    in_order,
    is_flag,
    looks_like_end,
    means_never,
    read_dates,
    read_treatment,
    report_unused_controls,
    report_unused_ends,
    report_unused_starts,
)

#: When a site is on: pairs of a start and an end, in order. A site that is never on has none.
Spells = tuple[tuple[float, float], ...]
_LONGITUDE = {"lon", "lng", "longitude"}
_PRECISION = 1e-12
#: A circle has four times this many sides, and so 99.4% of its area.
_QUARTER_SIDES = 8
#: Comparison cells that have less than this share of the window call for a warning.
_LITTLE_COMPARISON = 0.1
_PROBES = 48
#: Past this many overlaps of sites with other dates, their shared places get no cells of their own.
_MOST_RIVALS = 5_000
#: The side of the largest comparison squares is at most this share of the window's.
_LARGEST_SHARE = 1 / 8
#: The side of the smallest is at least this share, which bounds their number along long lines.
_SMALLEST_SHARE = 1 / 64
#: A shape that meets more earlier ones than this is mostly hidden by them.
_CROWD = 32
_AT_ONCE = 256
#: The limits of the work. About 1,000 sites with two rings, all in one spot, reach the first.
_MOST_OVERLAPS = 5_000_000
_MOST_CORNERS = 3_000_000


@dataclass(frozen=True)
class Sites:
    """Sites with a name each, in a study's plane."""

    #: Their other columns, by name.
    table: pd.DataFrame
    shapes: Array
    spells: list[Spells]
    #: The date for which each number in the spells stands. Infinity stands for none.
    dates: dict[float, Any]

    def __getitem__(self, rows: Array) -> "Sites":
        spells = [self.spells[row] for row in rows]
        return Sites(self.table.iloc[rows], self.shapes[rows], spells, self.dates)

    def date_columns(self, spells: list[Spells]) -> pd.DataFrame:
        """Write spells as ``start``, ``end``, ``start_2`` and so on, if the sites have dates."""
        columns = {}
        for turn in range(max(map(len, spells))):
            for side, part in enumerate(("start", "end")):
                dates = [
                    self.dates.get(own[turn][side]) if turn < len(own) else None for own in spells
                ]
                if part in self.table:
                    columns[f"{part}_{turn + 1}" if turn else part] = dates
        return pd.DataFrame(columns, range(len(spells))).infer_objects()


def _united(spells: Iterable[tuple[float, float]]) -> Spells:
    """Return the stretches of time in which any of some spells is on."""
    merged: list[tuple[float, float]] = []
    for start, end in sorted(spells):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return tuple(merged)


def site_frame(sites: GeoDataFrame | GeoSeries) -> GeoDataFrame:
    """Return the sites as a frame."""
    geometry = active_geometry(sites, "sites")
    return sites if isinstance(sites, GeoDataFrame) else GeoDataFrame(geometry=geometry)


def _read_sites(
    frame: GeoDataFrame, shapes: Array, start: Any, end: Any, treatment: Any, dayfirst: bool | None
) -> Sites:
    """Read the sites' dates and status, given their shapes in the plane."""
    table = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if end is None and "end" in table and not _are_ends(table, start):
        inform("The sites' column 'end' holds no dates. It is now 'end_', and ends no treatment.")
        table = table.rename(columns={"end": "end_"})
    given = {"start": start, "end": end}
    given = {
        part: part if value is None and part in table else value for part, value in given.items()
    }
    if means_never(given["end"]) and given["end"] not in table:
        table = table.drop(columns="end", errors="ignore")
        given["end"] = None
    given = {part: value for part, value in given.items() if value is not None}
    is_treated, status = _status(table, treatment)

    are_columns = all(isinstance(value, str) and value in table for value in given.values())
    sources = spell_columns(table, given) if are_columns else [given]
    spells: list[list[tuple[float, float]]] = [[] for _ in range(len(table))]
    dates: dict[float, Any] = {}
    for source in sources:
        times = {"start": np.full(len(table), -np.inf), "end": np.full(len(table), np.inf)}
        for part, value in source.items():
            parsed = _dates(table, part, value, dayfirst)
            times[part] = np.nan_to_num(in_order(parsed), nan=np.inf)
            dates |= dict(zip(in_order(parsed.dropna()), parsed.dropna(), strict=True))
        is_on = is_treated & (times["start"] < np.inf)
        if (backward := is_on & (times["end"] <= times["start"])).any():
            raise InputError(
                f"Sites {listing(table.index[backward])} end before they start, or as they do. "
                "Correct the dates, or leave the end blank."
            )
        for row in np.flatnonzero(is_on):
            spells[row].append((times["start"][row], times["end"][row]))
    if (undated := is_treated & np.array([not own for own in spells])).any():
        warn(
            f"Sites {listing(table.index[undated])} have no date, so they count as never treated, "
            "and their zones are comparison cells. If they were treated, give their dates."
        )

    used = [value for source in sources for value in source.values() if isinstance(value, str)]
    _report_unused(table, [*used, status, "end_"], given, shapes)
    later = [column for source in sources[1:] for column in source.values()]
    table = table.drop(columns=later).assign(**dict.fromkeys(given))
    sites = Sites(table, shapes, [_united(own) for own in spells], dates)
    return _merged(sites) if table.index.has_duplicates else sites


def _are_ends(table: pd.DataFrame, start: Any) -> bool:
    """Tell whether the column 'end' holds times like the starts, and not streets or mileposts."""
    ends = table["end"]
    if ends.isna().all() or ends.map(means_never).any() or holds_dates(ends):
        return True
    starts = table[start] if isinstance(start, str) and start in table else pd.Series([start])
    if start is None or starts.name == "start":
        return True
    is_number = pd.to_numeric(ends, errors="coerce").notna().any()
    return looks_like_end("end", ends) and not (is_number and holds_dates(starts))


def _status(table: pd.DataFrame, treatment: Any) -> tuple[Array, Any]:
    """Mark the sites that are not controls, and return the column that says so, if any."""
    if treatment is None:
        treatment = find_columns(Table(table, "the sites")).get("treated")
    if treatment is None:  # Whatever its heading, a column of "treated" and "control" is plain.
        flags = [heading for heading, values in table.items() if is_flag(values)]
        treatment = next((c for c in flags if as_words(table[c]).eq("control").any()), None)
    if treatment is None or not require_column(table, treatment, "sites", "treatment").count():
        return np.full(len(table), True), treatment
    is_treated = read_treatment(table[treatment], f"the sites' column {treatment!r}")
    if not is_treated.all():
        inform(
            f"Column {treatment!r} marks sites {listing(table.index[~is_treated])} as untreated, "
            "so their zones are comparison cells."
        )
    return is_treated, treatment


def _dates(table: pd.DataFrame, part: Any, given: Any, dayfirst: bool | None) -> pd.Series:
    """Read the sites' starts or ends, from a column or from one date for all."""
    if isinstance(given, str) and given in table:
        return read_dates(
            table[given], f"the sites' column {given!r}", role=part, dayfirst=dayfirst
        )
    if isinstance(given, str) and not any(letter.isdigit() for letter in given):
        raise InputError(
            argument(part, given) + " is neither a date nor a column of the sites. "
            f"{suggestion(given, table.columns)}"
        )
    values = pd.Series(given, table.index)
    return read_dates(values, keyword(part, "="), role=part, dayfirst=dayfirst)


def _report_unused(
    table: pd.DataFrame, used: list[Any], given: dict[str, Any], shapes: Array
) -> None:
    """Point out the sites' columns that look like their dates, their status or another end."""
    others = table.drop(columns=used, errors="ignore")
    if "end" not in given:
        remedy = "The sites stay on. To end their treatment, give "
        report_unused_ends(others, "the sites", remedy, "end")
    if not isinstance(given.get("start"), str) or given["start"] not in table:
        report_unused_starts(others, "the sites", "start")
    remedy = Message("To leave the controls untreated, name a column of 1 or 0 with {treatment=}.")
    report_unused_controls(others, "the sites", remedy)
    longitudes = [heading for heading in others if not _LONGITUDE.isdisjoint(words_of(heading))]
    if len(longitudes) > 1 and not (shapely.get_dimensions(shapes) > 0).any():
        warn(
            f"Each site is one point, though columns {listing(longitudes)} all hold longitudes. "
            "For lines, give a layer of them, or a file with the columns 'start_lon', 'start_lat', "
            "'end_lon' and 'end_lat'."
        )


def _merged(rows: Sites) -> Sites:
    """Unite the spells of rows with one name and place, and the places with one name and spells."""
    name = pd.factorize(rows.table.index)[0]
    places = list(zip(name, shapely.to_wkb(shapely.normalize(rows.shapes)), strict=True))
    at_place: dict[Any, Spells] = {}
    for place, own in zip(places, rows.spells, strict=True):
        at_place[place] = _united([*at_place.get(place, ()), *own])
    keys = [(place[0], at_place[place]) for place in places]
    distinct = sorted(set(keys), key=lambda key: (key[0], not key[1], key[1]))
    position = {key: site for site, key in enumerate(distinct)}
    site = np.array([position[key] for key in keys])

    shapes = GeoDataFrame(geometry=rows.shapes).dissolve(site).geometry.to_numpy()
    table, _ = agreed_values(rows.table, site, pd.RangeIndex(len(distinct)))
    if (moved := table.index.duplicated()).any():
        inform(
            f"Sites {listing(table.index[moved].unique())} have other dates at other places. Each "
            "place is a site of its own, and the later ones have a number after their name."
        )
        turns = table.groupby([key[0] for key in distinct]).cumcount() + 1
        names = zip(table.index, turns, strict=True)
        table.index = pd.Index([f"{own} ({turn})" if turn > 1 else str(own) for own, turn in names])
    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    return Sites(table, shapes, [key[1] for key in distinct], rows.dates)


def projected_sites(sites: GeoDataFrame, plane: Plane, other: str) -> Array:
    """Return the sites in kilometres, with None for those that have no usable place."""
    geometry = sites.geometry
    if (geometry.crs is None) != (plane.wkt is None):
        raise InputError(
            f"The sites and the {other} must both have a CRS, but there is none on the "
            f"{'sites' if geometry.crs is None else other}. Declare it with set_crs()."
        )
    shapes = np.full(len(sites), None, dtype=object)
    is_present = ~(geometry.isna() | geometry.is_empty).to_numpy()
    is_point = is_present & (geometry.geom_type == "Point").to_numpy()
    if is_point.any():
        xy = plane.project_points(geometry[is_point], "sites")
        is_finite = np.isfinite(xy).all(axis=1)
        shapes[np.flatnonzero(is_point)[is_finite]] = shapely.points(xy[is_finite])
    if (is_other := is_present & ~is_point).any():
        shapes[is_other] = plane.project(geometry[is_other], "sites")
    if (lost := shapely.is_missing(shapes)).any():
        warn(f"Sites {listing(sites.index[lost])} have no usable coordinates, and are left out.")
    return shapes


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
    layer = _read_sites(frame, shapes, start, end, treatment, dayfirst)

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
    levels.append(_comparison_squares(region, shapes, 2 * reaches[-1]))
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
    faces, inner, owner = _cut(region, shapes, np.isin(np.arange(len(shapes)), later))
    holders = [(int(shape),) for shape in owner]
    on = [spells[shape] if shape < len(shapes) else () for shape in owner]
    which, held = shapely.STRtree(inner).query(shapes[later], "intersects")
    for other, face in zip(later[which].tolist(), held.tolist(), strict=True):
        if (holders[face][0], other) in rivals:
            longer = _united(on[face] + spells[other])
            holders[face] += (other,) if longer != on[face] else ()
            on[face] = longer

    # The faces of one shape that are on at the same times make one cell.
    named: dict[tuple[int, Spells], tuple[int, ...]] = {}
    for own, times in sorted(set(zip(holders, on, strict=True))):
        named.setdefault((own[0], times), own)
    number = {key: label for label, key in enumerate(named)}
    label = np.array([number[own[0], times] for own, times in zip(holders, on, strict=True)])
    labels, places = _without_hairlines(*_united_faces(faces, label), plane.slack)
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
    _earlier_neighbours(shapes)  # It refuses more pairs than can be listed.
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
    spells = [_united(spell for k in own if k >= 0 for spell in layer.spells[k]) for own in holders]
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


def _comparison_squares(window: shapely.Geometry, sites: Array, width: float) -> Array:
    """Tile a window with squares that are ``width`` wide near sites, and larger away from them.

    A square is quartered for as long as a site lies within half of its side.
    """
    size = np.sqrt(window.area)
    smallest = np.clip(width, _SMALLEST_SHARE * size, _LARGEST_SHARE * size)
    extent = np.ptp(np.reshape(window.bounds, (2, 2)), axis=0).max()
    # The origin lies off the window's corner, so that no edge runs along a straight border.
    origin = np.array(window.bounds[:2]) - smallest / np.e
    span = 2 ** int(np.ceil(np.log2(extent / smallest + 1)))
    tree = shapely.STRtree(sites)
    corners = np.zeros((1, 2))
    finished = []
    shapely.prepare(window)
    while len(corners):
        low = origin + corners * smallest
        high = origin + (corners + span) * smallest
        squares = shapely.box(*low.T, *high.T)
        meets = shapely.intersects(window, squares)
        corners = corners[meets]
        squares = squares[meets]
        divides = np.full(len(squares), span > 1)
        if span * smallest <= _LARGEST_SHARE * size:
            near = tree.query(squares, "dwithin", distance=span * smallest / 2)[0]
            divides &= np.isin(np.arange(len(squares)), near)
        finished.append(squares[~divides])
        span //= 2
        quarters = span * np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
        corners = (corners[divides, None] + quarters).reshape(-1, 2)
    return np.concatenate(finished)


def _cut(window: shapely.Geometry, shapes: Array, whole: Array) -> tuple[Array, Array, Array]:
    """Cut a window into faces, each of which lies first in one of some shapes.

    The shapes must cover the window. All outlines are cut at their crossings once, so that
    neighbours share their edges exactly. No face crosses the outline of a shape that is marked as
    ``whole``. Returns the faces, a point in each, and the first shape that holds each.
    """
    is_crowded = (_earlier_neighbours(shapes) > _CROWD) & ~whole
    outlines = shapely.get_parts(shapely.boundary(np.append(shapes[~is_crowded], window)))
    outlines = np.concatenate([outlines, *_visible_edges(shapes[is_crowded])])
    linework = shapely.unary_union(shapely.multilinestrings(outlines))
    faces = shapely.get_parts(shapely.polygonize([linework]))
    inner = shapely.point_on_surface(faces)
    shapely.prepare(window)
    is_inside = shapely.intersects(window, inner)
    faces = faces[is_inside]
    inner = inner[is_inside]

    owner = np.full(len(faces), len(shapes))
    tree = shapely.STRtree(inner)
    for first in range(0, len(shapes), _AT_ONCE):
        holder, face = tree.query(shapes[first : first + _AT_ONCE], "intersects")
        np.minimum.at(owner, face, first + holder)
    return faces, inner, owner


def _earlier_neighbours(shapes: Array) -> Array:
    """Count the earlier shapes whose bounds meet each one's, and refuse too many."""
    if (corners := int(shapely.get_num_coordinates(shapes).sum())) > _MOST_CORNERS:
        raise BudgetError(
            f"The zones and rings have {corners:,} corners, and at most {_MOST_CORNERS:,} can be "
            "made into cells. Use fewer sites or rings, or simplify the lines."
        )
    counts = np.zeros(len(shapes), np.int64)
    tree = shapely.STRtree(shapes)
    for first in range(0, len(shapes), _AT_ONCE):
        shape, other = tree.query(shapes[first : first + _AT_ONCE])
        counts += np.bincount(first + shape[other < first + shape], minlength=len(shapes))
        if counts.sum() > _MOST_OVERLAPS:
            raise BudgetError(
                f"More than {_MOST_OVERLAPS:,} pairs of zones and rings overlap, which is too many "
                "to make into cells. Use shorter distances or fewer rings, or unite the sites that "
                "lie together and share their dates."
            )
    return counts


def _visible_edges(shapes: Array) -> Iterator[Array]:
    """Yield the shapes' edges, but for those that lie inside earlier shapes.

    Hidden edges border on nothing, and their crossings would grow with the square of the shapes.
    """
    cover = shapely.Polygon()
    for first in range(0, len(shapes), _CROWD):
        block = shapes[first : first + _CROWD]
        rings = shapely.get_parts(shapely.boundary(block))
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        edges = shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1)[ring[:-1] == ring[1:]])
        shapely.prepare(cover)
        yield edges[~shapely.contains_properly(cover, edges)]
        # The precision model of the buffers would round the corners of their union.
        cover = shapely.union_all([cover, *shapely.set_precision(block, 0)])


def _united_faces(faces: Array, owner: Array) -> tuple[Array, Array]:
    """Unite the faces of each owner."""
    order = np.argsort(owner, kind="stable")
    owners, first, counts = np.unique(owner[order], return_index=True, return_counts=True)
    faces = faces[order]
    places = faces[first]
    for k in np.flatnonzero(counts > 1):
        own = faces[first[k] : first[k] + counts[k]]
        places[k] = shapely.coverage_union_all(own)
        if not places[k].is_valid:  # The quick union can pinch a ring at a corner.
            places[k] = shapely.union_all(own)
    return owners, places


def _without_hairlines(owners: Array, places: Array, slack: float) -> tuple[Array, Array]:
    """Give each piece that is too thin to survive a projection to its widest neighbour."""
    pieces, place = shapely.get_parts(places, return_index=True)
    width = mean_width(pieces)
    thin = np.flatnonzero(width < slack)
    if not len(thin):
        return owners, places
    owner = owners[place]
    row, other = shapely.STRtree(pieces).query(pieces[thin], "intersects")
    border = shapely.length(shapely.intersection(pieces[thin[row]], pieces[other]))
    for pair in np.argsort(width[other], kind="stable"):  # The widest is the last to be written.
        if border[pair] > 0 and width[other[pair]] >= slack:
            owner[thin[row[pair]]] = owner[other[pair]]
    return _united_faces(pieces, owner)
