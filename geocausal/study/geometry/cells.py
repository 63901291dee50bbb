"""Making cells from polygons, a grid or a Voronoi diagram, and reading their window."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS

from geocausal.errors import BudgetError, InputError, listing, require_choice, warn
from geocausal.messages import Message, phrase
from geocausal.study.columns import require_column
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.edges import is_polygonal
from geocausal.study.geometry.partition import Partition, active_geometry, polygon_geometry
from geocausal.study.geometry.repair import dissolve, made_valid, mean_width, polygons_only
from geocausal.study.tables.table import PARTS_ATTRIBUTE, agreed_values, disputed, remember

_QUARTER_GLOBE_KM = 10_000
# Corners in whole steps: half a cell across and, upwards, half a side. Neighbours then compute
# the very same coordinates for the corners that they share.
_SQUARE = np.array([(0, 0), (2, 0), (2, 2), (0, 2)])
_HEXAGON = np.array([(0, -2), (1, -1), (1, 1), (0, 2), (-1, 1), (-1, -1)])


def cells_from_polygons(
    frame: GeoDataFrame, *, id: Hashable | None = None, window: Any = None
) -> GeoDataFrame:
    """Make cells from polygons, such as counties or districts.

    Invalid rings and slivers are repaired, with a warning. Real overlaps are refused.

    Parameters
    ----------
    frame : GeoDataFrame
        Polygons, which may have holes and islands.
    id : str, optional
        The column that names the cells. Rows with the same name become one cell, which keeps
        the values that they agree on. By default the index names the cells.
    window : GeoDataFrame, GeoSeries, shapely polygon or (minx, miny, maxx, maxy), optional
        Cut the cells to this region, and drop those outside it. A bare polygon or bounds are
        in the CRS of `frame`.

    Returns
    -------
    GeoDataFrame
        One row per cell, indexed by name, with the CRS and the other columns of `frame`.
    """
    geometry = polygon_geometry(frame, "polygons")
    cells = _with_geometry(_named(frame, id, "polygons"), geometry)
    if window is not None:
        cells = _cut(cells, window_geometry(window, geometry.crs))
    plane = Plane.for_cells(cells.geometry, "polygons")
    if id is not None and cells.index.has_duplicates:
        cells = _merge(cells, plane)
    partition = Partition.from_frame(cells, plane)
    if not partition.notes:
        return cells
    return _with_geometry(cells, plane.unproject(partition.to_rows(partition.polygons), cells.crs))


def cells_from_grid(
    window: Any,
    size: float,
    *,
    shape: Literal["square", "hex"] = "square",
    max_cells: int = 250_000,
) -> GeoDataFrame:
    """Make a grid of squares or hexagons, cut to a window.

    Parameters
    ----------
    window : GeoDataFrame, GeoSeries, shapely polygon or (minx, miny, maxx, maxy)
        The study region. A bare polygon or bounds have no CRS, and nor has their grid.
    size : float
        The distance between the centres of neighbouring cells: a square's side, or a hexagon's
        width from side to side. In kilometres, or in the window's units if it has no CRS.
    shape : {"square", "hex"}
        The shape of the cells.
    max_cells : int
        Refuse a grid with more cells than this, before building it.

    Returns
    -------
    GeoDataFrame
        The cells in the window's CRS, numbered row by row from the south-west.
    """
    require_choice("shape", shape, ["square", "hex"])
    for option, value in [("size", size), ("max_cells", max_cells)]:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < value < np.inf:
            raise InputError(f"{option} must be a positive number, not {value!r}.")
    geometry = window_geometry(window, None)
    plane = Plane.for_cells(geometry, "window's polygons")
    region = project_window(geometry, plane)
    polygons = _grid(region, float(size), shape, max_cells, plane.slack)
    if len(polygons) == 1:
        unit = "the window's units, as it has no CRS" if geometry.crs is None else "kilometres"
        warn(
            Message("One cell of {size=:g} covers the whole window. ", size=size)
            + f"The size is in {unit}."
        )
    cells = GeoDataFrame(geometry=plane.unproject(polygons, geometry.crs)).rename_axis("cell")
    return _settled(cells, region)


def cells_from_voronoi(
    points: GeoDataFrame | GeoSeries, window: Any, *, id: Hashable | None = None
) -> GeoDataFrame:
    """Make a cell of the places nearest to each point, cut to a window.

    The points must be exogenous, such as wells or clinics. Cells drawn around the outcome
    events themselves depend on the outcome, which breaks the method.

    Parameters
    ----------
    points : GeoDataFrame or GeoSeries
        The seeds, in any CRS. Those at one place share a cell, named after the first. Those
        whose cell misses the window are left out. Both cases give a warning.
    window : GeoDataFrame, GeoSeries, shapely polygon or (minx, miny, maxx, maxy)
        The study region. A bare polygon or bounds are in the CRS of `points`.
    id : str, optional
        The column that names the cells. Points with the same name make one cell. By default
        the index names the cells.

    Returns
    -------
    GeoDataFrame
        One row per cell, indexed by name, in the window's CRS, with the columns of `points`.
    """
    seeds = active_geometry(points, "points")
    geometry = window_geometry(window, seeds.crs)
    if (seeds.crs is None) != (geometry.crs is None):
        raise _one_crs("points" if seeds.crs is None else "window", "points")
    cells = _named(points, id, "points")
    if id is None and cells.index.has_duplicates:
        raise InputError(
            "The index of the points names the cells, but it has duplicates: "
            f"{listing(cells.index[cells.index.duplicated()].unique())}. "
            + Message("Pass {id=}, or number the rows with reset_index().")
        )
    plane = Plane.for_cells(geometry, "window's polygons")
    region = project_window(geometry, plane)
    xy = plane.project_points(seeds, "points")
    located = np.isfinite(xy).all(axis=1)
    if not located.any():
        raise InputError("None of the points has usable coordinates.")
    if not located.all():
        warn(f"Points {listing(cells.index[~located])} have no usable coordinates, and no cell.")
    cells = cells[located]
    xy = xy[located]

    polygons, repeated = _voronoi(xy, region, plane.slack)
    kept = ~shapely.is_empty(polygons)
    if repeated.any():
        warn(
            f"Points {listing(cells.index[repeated])} duplicate the place of an earlier point, "
            "whose name and values their shared cell takes."
        )
    if not shapely.intersects_xy(region.envelope, xy).any():
        warn(
            "No point lies in the window. Check the CRS of both, and that longitude and "
            "latitude are not swapped."
        )
    elif (outside := ~kept & ~repeated).any():
        warn(f"Points {listing(cells.index[outside])} have no cell: it lies outside the window.")
    cells = _with_geometry(cells[kept], plane.unproject(polygons[kept], geometry.crs))
    return _settled(_merge(cells, plane) if cells.index.has_duplicates else cells, region)


def _grid(
    window: shapely.Geometry, size: float, shape: str, max_cells: int, slack: float
) -> np.ndarray:
    """Return squares or hexagons cut to a window, row by row from the south-west."""
    hexagonal = shape == "hex"
    height = size * math.sqrt(3) / 2 if hexagonal else size
    origin = np.array(window.bounds[:2])
    pitch = np.array([size, height])

    def require_room(count: float) -> None:
        if count <= max_cells * (1 + 1e-9):
            return
        # A grid has about area / s^2 cells, and at most perimeter / s more along the border.
        area = window.area * size / height
        border = window.length
        fits = (border + math.sqrt(border**2 + 4 * area * max_cells)) / (2 * max_cells)
        raise BudgetError(
            Message(
                "A grid of {size=:g} would have about {:,.0f} cells or more, ", count, size=size
            )
            + f"past max_cells={max_cells:,}. The size is in kilometres (or in the window's units, "
            "if it has no CRS). "
            + Message("Use {size=:.3g} or more, or raise max_cells.", size=1.01 * fits)
        )

    require_room(window.area / size / height)

    # Quarter the blocks of cells that meet the window, so that empty sea costs nothing.
    shapely.prepare(window)
    block = 2 ** math.ceil(math.log2(np.max((window.bounds[2:] - origin) / pitch) + 2))
    places = np.zeros((1, 2))
    while block > 1:
        block //= 2
        places = (places[:, None] + float(block) * _SQUARE / 2).reshape(-1, 2)
        low = origin + (places - hexagonal) * pitch
        high = origin + (places + block) * pitch
        places = places[shapely.intersects(window, shapely.box(*low.T, *high.T))]
        require_room(len(places) // 9)  # A cell lies near nine blocks at most.
    column, row = places[np.lexsort(places.T)].T

    if hexagonal:
        corners = np.column_stack([2 * column + row % 2, 3 * row])[:, None] + _HEXAGON
    else:
        corners = np.column_stack([2 * column, 2 * row])[:, None] + _SQUARE
    unit = pitch / [2, 3 if hexagonal else 2]
    polygons = clip(shapely.polygons(origin + corners * unit), window, slack)
    polygons = polygons[~shapely.is_empty(polygons)]
    require_room(len(polygons))
    return polygons


def _voronoi(
    xy: np.ndarray, window: shapely.Geometry, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's Voronoi cell cut to a window, and which points repeat an earlier one.

    Repeats, and points whose cell misses the window, get an empty polygon.
    """
    from scipy.spatial import Voronoi

    low, high = np.reshape(window.bounds, (2, 2))
    centre = (low + high) / 2
    radius = np.hypot(*(high - low)) / 2
    distance = np.hypot(*(xy - centre).T)
    reach = distance.min() + 2 * radius
    near = np.flatnonzero(distance <= reach)
    seeds, seed = np.unique(xy[near] - centre, axis=0, return_inverse=True)

    # Qhull, unlike GEOS, copes with lattices. Four distant seeds close the outer cells.
    diagram = Voronoi(np.vstack([seeds, 3 * reach * (_SQUARE - 1)]))
    regions, first = np.unique(diagram.point_region[seed.ravel()], return_index=True)
    corners = [diagram.regions[region] for region in regions]
    owner = np.repeat(np.arange(len(corners)), [len(ring) for ring in corners])
    outlines = shapely.linestrings(
        centre + diagram.vertices[np.concatenate(corners)], indices=owner
    )

    polygons = np.full(len(xy), shapely.Polygon(), dtype=object)
    polygons[near[first]] = clip(shapely.convex_hull(outlines), window, slack)
    repeated = np.zeros(len(xy), dtype=bool)
    repeated[np.delete(near, first)] = True
    return polygons, repeated


def _named(frame: GeoDataFrame | GeoSeries, id: Hashable | None, what: str) -> GeoDataFrame:
    """Return a copy of the frame, indexed by the cells' names."""
    if isinstance(frame, GeoSeries):
        frame = GeoDataFrame(geometry=frame.rename("geometry"))
    if id is None or (isinstance(id, str) and id == frame.index.name and id not in frame):
        return frame.copy()
    names = require_column(frame, id, what, "id")
    if id == frame.geometry.name:
        raise InputError(
            Message("{id=} is the geometry. Choose a column of names or numbers.", id=id)
        )
    if names.isna().any():
        raise InputError(
            f"Column {id!r} names the cells, but it is missing in rows "
            f"{listing(frame.index[names.isna()])}. Fill it in, or drop those rows."
        )
    return frame.set_index(id)


def _with_geometry(frame: GeoDataFrame, geometry: GeoSeries) -> GeoDataFrame:
    """Return a copy of the frame with new shapes, matched by position, and their CRS."""
    table = pd.DataFrame(frame).copy()
    name = frame.geometry.name
    table[name] = geometry.array
    result = GeoDataFrame(table, geometry=name)
    remember(result, frame.attrs.get(PARTS_ATTRIBUTE, {}), [])
    return result


def _cut(cells: GeoDataFrame, window: GeoSeries) -> GeoDataFrame:
    """Cut polygons to a window, and drop those outside it."""
    if (cells.crs is None) != (window.crs is None):
        raise _one_crs("polygons" if cells.crs is None else "window", "polygons")
    plane = Plane.for_cells(window, "window's polygons")
    region = project_window(window, plane)
    if plane.on_earth:  # Polygons on the far side of the globe would project inside out.
        xy, row = shapely.get_coordinates(cells.geometry.to_numpy(), return_index=True)
        offset = plane.project_xy(xy, cells.crs, "polygons") - region.centroid.coords[0]
        cells = cells.iloc[np.unique(row[np.hypot(*offset.T) < _QUARTER_GLOBE_KM])]
    polygons, invalid = made_valid(plane.project(cells.geometry, "polygons"))
    polygons = clip(polygons, region, plane.slack)
    inside = ~shapely.is_empty(polygons)
    if not inside.any():
        raise InputError(
            "No polygon lies in the window. Check the CRS of both, and that longitude and "
            "latitude are not swapped."
        )
    if (invalid := invalid & inside & ~cells.is_valid.to_numpy()).any():
        warn(f"Invalid rings were repaired in cells {listing(cells.index[invalid].unique())}.")
    return _with_geometry(cells[inside], plane.unproject(polygons[inside], cells.crs))


def _one_crs(lacking: str, what: str) -> InputError:
    return InputError(
        f"The {what} and the window must both have a CRS, but there is no CRS on the {lacking}. "
        "Declare it with set_crs()."
    )


def _merge(cells: GeoDataFrame, plane: Plane) -> GeoDataFrame:
    """Unite the rows that have the same name."""
    codes, names = pd.factorize(cells.index)
    values = pd.DataFrame(cells).drop(columns=cells.geometry.name)
    agreed, record = agreed_values(values, codes, names)
    merged = cells.iloc[np.unique(codes, return_index=True)[1]].copy()
    for column in agreed:
        merged[column] = agreed[column].array
    remember(merged, record, [])
    if mixed := disputed(record):
        warn(
            f"Rows of the same cell disagree in columns {listing(mixed)}, which are left missing "
            "for those cells, and so cannot give their treatment. "
            + Message(
                "To take the first date or the sum, {} first.",
                phrase("use dissolve(by=..., aggfunc=...)", "dissolve them in a GIS"),
            )
        )

    # Unite in the user's own coordinates, which keeps them exact, unless they wrap round.
    west, _, east, _ = cells.total_bounds
    wraps = cells.crs is not None and cells.crs.is_geographic and east - west > 180
    given = plane.project(cells.geometry, "polygons") if wraps else cells.geometry.to_numpy()
    polygons, invalid = made_valid(given)
    if invalid.any():
        warn(f"Invalid rings were repaired in cells {listing(cells.index[invalid].unique())}.")
    groups = np.split(polygons[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes)))
    united = np.array([dissolve(group) for group in groups[:-1]], dtype=object)
    geometry = plane.unproject(united, cells.crs) if wraps else GeoSeries(united, crs=cells.crs)
    return _with_geometry(merged, geometry)


def _settled(cells: GeoDataFrame, window: shapely.Geometry) -> GeoDataFrame:
    """Repair now, and not at every fit, any slit in the window that runs between two cells."""
    if shapely.equals(window, window.convex_hull):
        return cells
    return cells_from_polygons(cells)


def as_geometry(region: Any, crs: CRS | None, what: str) -> GeoSeries:
    """Return a region's shapes. A bare geometry or four bounds are taken to be in `crs`."""
    if isinstance(region, GeoDataFrame | GeoSeries):
        if isinstance(region, GeoDataFrame) and region.active_geometry_name not in region:
            raise InputError(f"The {what} has no geometry. Name it with set_geometry().")
        geometry = region.geometry
    elif isinstance(region, shapely.Geometry):
        geometry = GeoSeries([region], crs=crs)
    else:
        geometry = GeoSeries([_box(region, what)], crs=crs)
    shapes = geometry.to_numpy()
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if not present.any():
        raise InputError(f"The {what} is empty.")
    return geometry[present]


def window_geometry(window: Any, crs: CRS | None) -> GeoSeries:
    """Return a window's polygons, as `as_geometry` does, and refuse other shapes."""
    geometry = as_geometry(window, crs, "window")
    polygons = polygons_only(geometry.to_numpy())
    wrong = ~is_polygonal(polygons)
    if wrong.any():
        raise InputError(
            f"The window must be made of polygons, but it holds a "
            f"{geometry[wrong].iloc[0].geom_type}. For a box around points, "
            + phrase(
                "pass GeoSeries([shapely.box(*points.total_bounds)], crs=points.crs).",
                "draw one in a GIS.",
            )
        )
    return GeoSeries(polygons, crs=geometry.crs)


def project_window(geometry: GeoSeries, plane: Plane) -> shapely.Geometry:
    """Return the union of a window's polygons, in kilometres."""
    polygons, invalid = made_valid(plane.project(geometry, "window"))
    polygons = polygons[shapely.area(polygons) > 0]
    if not len(polygons):
        raise InputError("The window has no area.")
    if not shapely.is_valid(geometry.to_numpy()[invalid]).all():
        warn("Invalid rings were repaired in the window.")
    return dissolve(polygons)


def clip(polygons: np.ndarray, window: shapely.Geometry, slack: float) -> np.ndarray:
    """Cut polygons to a window. What is outside, or inside by a hairline only, becomes empty."""
    shapely.prepare(window)
    result = np.where(shapely.intersects(window, polygons), polygons, shapely.Polygon())
    cut = np.flatnonzero(~shapely.is_empty(result) & ~shapely.contains_properly(window, polygons))
    for i, piece in zip(cut, shapely.intersection(polygons[cut], window), strict=True):
        parts = shapely.get_parts(piece)
        parts = parts[mean_width(parts) > slack]
        result[i] = parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))
    return result


def _box(bounds: Any, what: str) -> shapely.Polygon:
    try:
        west, south, east, north = np.asarray(bounds, dtype=float).reshape(4)
    except (TypeError, ValueError):
        raise InputError(
            f"The {what} must be a GeoDataFrame, a GeoSeries, a shapely polygon or the four "
            f"numbers (minx, miny, maxx, maxy), not this {type(bounds).__name__}."
        ) from None
    if not (-np.inf < west < east < np.inf and -np.inf < south < north < np.inf):
        raise InputError(
            f"The bounds of the {what} must be finite and in the order (minx, miny, maxx, maxy), "
            f"not ({west:g}, {south:g}, {east:g}, {north:g})."
        )
    return shapely.box(west, south, east, north)
