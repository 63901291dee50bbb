"""Validated cells, in kilometres and in an order of their own."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message, phrase
from geocausal.study.geometry.crs import SWAP_REMEDY, Plane, point_coordinates
from geocausal.study.geometry.edges import Mapping, borders, is_polygonal
from geocausal.study.geometry.repair import (
    canonical_order,
    made_valid,
    mend,
    polygons_only,
    require_area,
    widest_sliver,
)

_POINTS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    """Cells that do not overlap, in an order that depends on their geometry alone.

    Attributes
    ----------
    polygons : ndarray
        Valid polygons and multipolygons in kilometres, whose shared edges match exactly.
    names : Index
        The name of each.
    rows : ndarray
        The position of each in the caller's frame.
    plane : Plane
        The surface on which they lie.
    notes : tuple of str
        What was repaired.
    mended : bool
        Whether slivers were removed or closed.
    has_map : bool
        If not, the polygons are equal squares that stand in for the cells, and are never shown.
    """

    polygons: np.ndarray
    names: pd.Index
    rows: np.ndarray
    plane: Plane
    notes: tuple[str, ...] = ()
    mended: bool = False
    has_map: bool = True

    @classmethod
    def without_a_map(cls, cells: pd.DataFrame) -> "Partition":
        """Take cells that have no geometry, in the order of their names."""
        if not len(cells):
            raise InputError("There are no cells: the frame is empty.")
        if cells.index.has_duplicates:
            raise InputError(
                "The index names the cells, but it has duplicates: "
                f"{listing(cells.index[cells.index.duplicated()].unique())}. Give each one row."
            )
        rows = np.argsort([str(name) for name in cells.index], kind="stable")
        y, x = np.divmod(np.arange(len(cells)), int(np.ceil(np.sqrt(len(cells)))))
        plane = Plane(None, 1.0, 1e-9, None, "no map, so nothing is triggered")
        return cls(shapely.box(x, y, x + 1, y + 1), cells.index[rows], rows, plane, has_map=False)

    @classmethod
    def from_frame(cls, cells: GeoDataFrame, plane: Plane | None = None) -> "Partition":
        """Check, project and repair a frame of polygons whose index names the cells."""
        geometry = polygon_geometry(cells, "cells")
        if geometry.index.has_duplicates:
            raise InputError(
                "The index names the cells, but it has duplicates: "
                f"{listing(geometry.index[geometry.index.duplicated()].unique())}. "
                + Message(
                    "Merge polygons that form one cell with {}, or number the rows with "
                    "reset_index().",
                    phrase("cells_from_polygons(frame, id=...)", "--cells-id"),
                )
            )
        plane = plane or Plane.for_cells(geometry)
        polygons, invalid = made_valid(plane.project(geometry, "cells"))
        require_area(polygons, geometry.index)
        polygons = shapely.normalize(polygons)
        rows = canonical_order(polygons)
        names = geometry.index[rows]
        polygons, notes = mend(polygons[rows], names, plane.slack)
        mended = bool(notes)

        # Halves that meet at the antimeridian become invalid through no fault of the user's.
        invalid[invalid] = ~shapely.is_valid(geometry.to_numpy()[invalid])
        if invalid.any():
            notes.insert(
                0, f"Invalid rings were repaired in cells {listing(names[invalid[rows]])}."
            )
        for note in notes:
            warn(note)
        return cls(polygons, names, rows, plane, tuple(notes), mended)

    @classmethod
    def restore(
        cls,
        polygons: Any,
        names: Any,
        rows: Any,
        plane: Plane,
        notes: Iterable[str] = (),
        mended: bool = False,
        has_map: bool = True,
    ) -> "Partition":
        """Rebuild a partition from its stored attributes, with no checks and no repair."""
        names = names if isinstance(names, pd.Index) else pd.Index(names)
        polygons = np.array(polygons, dtype=object)
        rows = np.array(rows, dtype=np.intp)
        return cls(polygons, names, rows, plane, tuple(notes), mended, has_map)

    def __len__(self) -> int:
        return len(self.polygons)

    @cached_property
    def areas(self) -> np.ndarray:
        """The area of each cell, in square kilometres."""
        return shapely.area(self.polygons)

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates of a point inside each cell."""
        return shapely.get_coordinates(shapely.point_on_surface(self.polygons))

    @cached_property
    def window(self) -> shapely.Geometry:
        """The union of the cells."""
        window = shapely.coverage_union_all(self.polygons)
        # The quick union can pinch a ring where cells touch at a corner.
        return shapely.normalize(window if window.is_valid else shapely.union_all(self.polygons))

    def require_map(self, what: str) -> None:
        """Refuse something that needs the cells' polygons, if they have none."""
        if not self.has_map:
            raise InputError(what + " needs a map, and these cells have none. Give them polygons.")

    def to_rows(self, values: Any) -> np.ndarray:
        """Put values by cell, along the first axis, in the order of the caller's rows."""
        return np.asarray(values)[np.argsort(self.rows)]

    def locate(self, xy: np.ndarray) -> np.ndarray:
        """Return the cell of each point, or -1 if it is outside or not finite.

        A point on a border goes to the first of the cells that meet there. One within
        ``plane.slack`` of the outer border is on it.
        """
        xy = np.asarray(xy, dtype=float).reshape(-1, 2)
        slack = self.plane.slack
        none = len(self)
        bounds = shapely.bounds(self.polygons) + slack * np.array([-1, -1, 1, 1])
        tree = shapely.STRtree(shapely.box(*bounds.T))
        shapely.prepare(self.polygons)
        near = (xy >= bounds[:, :2].min(axis=0)) & (xy <= bounds[:, 2:].max(axis=0))
        todo = np.flatnonzero(near.all(axis=1))

        result = np.full(len(xy), none, dtype=np.intp)
        for start in range(0, len(todo), _POINTS_AT_ONCE):
            batch = todo[start : start + _POINTS_AT_ONCE]
            points = shapely.points(xy[batch])
            point, cell = tree.query(points)
            hit = shapely.intersects_xy(self.polygons[cell], xy[batch[point]])
            np.minimum.at(result, batch[point[hit]], cell[hit])
            left = result[batch[point]] == none
            point = point[left]
            cell = cell[left]
            hit = shapely.dwithin(self.polygons[cell], points[point], slack)
            np.minimum.at(result, batch[point[hit]], cell[hit])
        result[result == none] = -1
        return result

    def locate_events(self, geometry: GeoSeries) -> tuple[np.ndarray, np.ndarray]:
        """Return the events' coordinates in kilometres and their cells, as `locate` does."""
        given = point_coordinates(geometry, "events")
        xy = self.plane.project_xy(given, geometry.crs, "events")
        cell = self.locate(xy)
        inside = (cell >= 0).sum()
        present = (~np.isnan(xy[:, 0])).sum()
        if inside < 0.9 * present:
            try:
                mirrored = self.plane.project_xy(given[:, ::-1], geometry.crs, "events")
            except InputError:
                return xy, cell
            swapped = (self.locate(mirrored) >= 0).sum()
            if inside < 0.02 * present and swapped > max(10 * inside, 0.1 * present):
                raise InputError(
                    "Longitude and latitude look swapped, in the events or in the cells: "
                    f"{inside:,} of {present:,} events lie in a cell, but {swapped:,} would with "
                    "x and y exchanged. " + SWAP_REMEDY
                )
            if swapped >= inside + 10 and present - swapped < (present - inside) / 2:
                warn(
                    f"Only {inside:,} of {present:,} events lie in a cell, but {swapped:,} would "
                    "with x and y exchanged. Some national grids call the northing x. "
                    + SWAP_REMEDY
                )
        return xy, cell

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of cells that share a stretch of border, in both directions."""
        if not self.has_map:
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        # Mending a sliver can leave a scrap of border between cells that only met at a corner.
        shortest = 3 * widest_sliver(self.polygons) if self.mended else self.plane.slack
        pairs, _ = borders(self.polygons, shortest)
        i, j = np.vstack([pairs, pairs[:, ::-1]]).T
        order = np.lexsort((j, i))
        return i[order], j[order]

    def seeded_by(self, xy: np.ndarray) -> bool:
        """Tell whether the cells look like the Voronoi diagram of these points, or of many."""
        return looks_seeded(self.polygons, xy, self.plane)


def has_geometry(frame: object) -> bool:
    """Tell whether a frame has a geometry that is not wholly blank."""
    if not isinstance(frame, GeoDataFrame) or frame.active_geometry_name not in frame:
        return False
    shapes = frame.geometry.to_numpy()
    return not (shapely.is_missing(shapes) | shapely.is_empty(shapes)).all()


def active_geometry(frame: GeoDataFrame | GeoSeries, what: str) -> GeoSeries:
    """Return the geometry of a frame that has one, and at least one row."""
    if not isinstance(frame, GeoDataFrame | GeoSeries):
        raise InputError(
            f"The {what} must be a GeoDataFrame, not a {type(frame).__name__}. "
            "geopandas.read_file() reads one from a file."
        )
    if not len(frame):
        raise InputError(f"There are no {what}: the frame is empty.")
    try:
        return frame.geometry
    except AttributeError:
        raise InputError(f"The {what} have no geometry. Name it with set_geometry().") from None


def polygon_geometry(frame: GeoDataFrame | GeoSeries, what: str) -> GeoSeries:
    """Return a frame's geometry, after checking that every row holds a polygon."""
    geometry = active_geometry(frame, what)
    shapes = geometry.to_numpy().copy()
    missing = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    if missing.any():
        raise InputError(
            f"The {what} have a missing or empty geometry in rows "
            f"{listing(geometry.index[missing])}. Drop those rows."
        )
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[mixed] = polygons_only(shapes[mixed])
    wrong = ~is_polygonal(shapes)
    if wrong.any():
        raise InputError(
            f"The {what} must be polygons, but rows {listing(geometry.index[wrong])} are of type "
            f"{listing(geometry[wrong].geom_type.unique())}. "
            + Message(
                "To make cells around points, use {}.",
                phrase("cells_from_sites() or cells_from_voronoi()", "--sites or --seeds"),
            )
        )
    return GeoSeries(shapes, index=geometry.index, crs=geometry.crs)


_CELLS_TRIED = 40
_MISS = 0.05  # of the distance from an event to its image, for diagrams drawn in another CRS
_MARGIN = 0.2  # the nearest event to an image must be this much nearer than the second
_CHANCE = 0.1  # cells so crowded that a match is likelier than this prove nothing


def looks_seeded(polygons: np.ndarray, xy: np.ndarray, plane: Plane) -> bool:
    """Tell whether many of the cells are Voronoi cells of some of the points.

    The seed of a Voronoi cell, mirrored in any of the cell's borders, lands on the seed next door.
    So we look in a sample of cells for an event whose every mirror image is another event.
    """
    pairs, ends = borders(polygons, plane.slack)
    x, y = np.ascontiguousarray(np.asarray(xy, dtype=float).reshape(-1, 2).T)
    # A diagram may also have been drawn in degrees, where mirror images differ.
    views: list[Mapping] = [np.asarray, plane.to_lon_lat] if plane.on_earth else [np.asarray]
    verdicts = []
    for cell in np.unique(np.linspace(0, len(polygons) - 1, _CELLS_TRIED).astype(int)):
        sides = ends[(pairs == cell).any(axis=1)].reshape(-1, 2)
        if len(sides) < 4 or any(_is_regular(view(sides)) for view in views):
            continue
        west, south, east, north = polygons[cell].bounds
        reach = 2 * np.hypot(east - west, north - south)
        near = (x > west - reach) & (x < east + reach) & (y > south - reach) & (y < north + reach)
        points = x[near] + 1j * y[near]
        inside = shapely.intersects_xy(polygons[cell], points.real, points.imag)
        seeds = np.unique(points[inside])
        if len(seeds) * _MARGIN ** len(sides) > _CHANCE or len(seeds) > 1000:
            continue
        places = np.concatenate([seeds, np.unique(points[~inside])]).view(float).reshape(-1, 2)
        verdicts.append(
            0 < len(seeds) < len(places)
            and any(_has_seed(view(places), len(seeds), view(sides)) for view in views)
        )
    return sum(verdicts) >= max(3, 0.4 * len(verdicts))


def _is_regular(sides: np.ndarray) -> bool:
    """Tell whether sides meet at multiples of 30 degrees, as in a grid, which mirrors anyway."""
    dx, dy = (sides[1::2] - sides[::2]).T
    return bool(abs(np.exp(12j * np.arctan2(dy, dx)).mean()) > 0.95)


def _has_seed(places: np.ndarray, candidates: int, sides: np.ndarray) -> bool:
    """Tell whether one of the first places is mirrored onto another place by every side."""
    from scipy.spatial import KDTree

    tree = KDTree(places, balanced_tree=False)
    seeds = places[:candidates]
    for start, end in sides.reshape(-1, 2, 2):
        normal = (end - start)[::-1] * [1, -1] / np.hypot(*(end - start))
        step = 2 * (start - seeds) @ normal
        nearest, second = tree.query(seeds + step[:, None] * normal, k=2)[0].T
        seeds = seeds[nearest < np.minimum(_MISS * np.abs(step), _MARGIN * second)]
    return len(seeds) > 0
