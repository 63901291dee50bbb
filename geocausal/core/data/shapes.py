"""Polygons as plain arrays: which of them holds a point, and the outlines of groups of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocausal.core.numerics.grouping import ranges
from geocausal.core.runtime import Array, compiled_in_place, compiled_inline


class Grid(NamedTuple):
    """An index over polygons that do not overlap: square pixels, and the edges that cross each."""

    x0: float
    y0: float
    size: float
    #: One plus the polygon that holds each pixel's centre, by row and column.
    centre: Array
    #: The edges of pixel ``k`` are ``crossing[first[k]:first[k + 1]]``.
    first: Array
    crossing: Array
    #: By edge: its two ends, and one plus the polygon on its left.
    edges: Array


@dataclass(frozen=True, eq=False)
class Shapes:
    """Polygons whose closed rings have the interior on their left."""

    xy: Array
    #: Ring ``r`` is ``xy[first_vertex[r]:first_vertex[r + 1]]``.
    first_vertex: Array
    #: Polygon ``p`` has the rings from ``first_ring[p]`` up to ``first_ring[p + 1]``.
    first_ring: Array
    #: The polygons may be so many copies of one map, in turn. Points are found in the first copy.
    copies: int = 1

    def __len__(self) -> int:
        return len(self.first_ring) - 1

    def copied(self, copies: int) -> "Shapes":
        """Lay copies of the polygons on top of each other."""

        def repeated(first: Array) -> Array:
            return np.append(0, np.cumsum(np.tile(np.diff(first), copies)))

        xy = np.tile(self.xy, (copies, 1))
        return Shapes(xy, repeated(self.first_vertex), repeated(self.first_ring), copies)

    @property
    def first_copy(self) -> "Shapes":
        """The map itself."""
        first_ring = self.first_ring[: len(self) // self.copies + 1]
        first_vertex = self.first_vertex[: first_ring[-1] + 1]
        return Shapes(self.xy[: first_vertex[-1]], first_vertex, first_ring)

    @cached_property
    def boxes(self) -> tuple[Array, Array]:
        """The lower left and upper right corner of each polygon."""
        starts = self.first_vertex[self.first_ring[:-1]]
        return np.minimum.reduceat(self.xy, starts), np.maximum.reduceat(self.xy, starts)

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the box around all the polygons."""
        return float(np.hypot(*np.ptp(self.xy, axis=0)))

    @cached_property
    def grid(self) -> Grid:
        """The index that `owner` searches."""
        if self.copies > 1:
            return self.first_copy.grid
        vertices = np.diff(self.first_vertex[self.first_ring])
        polygon = np.repeat(np.arange(len(self)), vertices)
        starts = np.delete(np.arange(len(self.xy)), self.first_vertex[1:] - 1)
        edges = np.column_stack([self.xy[starts], self.xy[starts + 1], polygon[starts] + 1.0])
        extent = np.ptp(self.xy, axis=0)
        pixels = np.clip(100 * len(edges), 10_000, 1_000_000)
        size = float(max(np.sqrt(extent.prod() / pixels), extent.max() / 20_000))
        # Irrational offsets keep the pixels' centres off the edges.
        x0, y0 = self.xy.min(axis=0) - size * np.array([2**0.5 - 1, 3**0.5 - 1])
        columns, rows = (extent / size).astype(int) + 2
        ends = (edges[:, :4] - [x0, y0, x0, y0]) / size
        centre, first, crossing = _index_edges(ends, edges[:, 4], rows, columns)
        return Grid(x0, y0, size, centre, first, crossing, edges)

    def locate(self, xy: Array) -> Array:
        """Return the polygon that holds each point, or -1. On a border, it may be either."""
        found = np.empty(len(xy), np.int64)
        _locate(self.grid, len(self), np.ascontiguousarray(xy), found)
        return found

    def holds(self, xy: Array, polygon: Array) -> Array:
        """Tell whether each point lies in its own polygon."""
        return self.locate(xy) == polygon % (len(self) // self.copies)

    def near(self, xy: Array, radius: float) -> tuple[Array, Array]:
        """List pairs (point, polygon), by point, that include all those within a distance."""
        from scipy.spatial import KDTree

        low, high = self.boxes
        reach = min(radius, 2 * self.diameter) + np.hypot(*(high - low).T) / 2
        found = KDTree(xy).query_ball_point((low + high) / 2, reach)
        point = np.concatenate([np.asarray(points, dtype=np.int64) for points in found])
        polygon = np.repeat(np.arange(len(self)), [len(points) for points in found])
        order = np.argsort(point, kind="stable")
        return point[order], polygon[order]


@compiled_inline
def owner(grid: Grid, polygons: int, x: float, y: float) -> int:
    """Return the polygon that holds a point, or -1.

    The sum over polygons of (number + 1) times the winding number is known at the pixel's
    centre, and changes at each edge crossed on the way from there to the point.
    """
    across = (x - grid.x0) / grid.size
    up = (y - grid.y0) / grid.size
    rows, columns = grid.centre.shape
    if not (0 <= across < columns and 0 <= up < rows):
        return -1
    column = int(across)
    row = int(up)
    total = grid.centre[row, column]
    cx = grid.x0 + (column + 0.5) * grid.size
    cy = grid.y0 + (row + 0.5) * grid.size
    pixel = row * columns + column
    for k in range(grid.first[pixel], grid.first[pixel + 1]):
        edge = grid.crossing[k]
        ax = grid.edges[edge, 0] - cx
        ay = grid.edges[edge, 1] - cy
        bx = grid.edges[edge, 2] - cx
        by = grid.edges[edge, 3] - cy
        px = x - cx
        py = y - cy
        if (px * ay > py * ax) != (px * by > py * bx):
            centre_on_left = ax * by > ay * bx
            point_on_left = (ax - px) * (by - py) > (ay - py) * (bx - px)
            total += (int(point_on_left) - int(centre_on_left)) * int(grid.edges[edge, 4])
    return total - 1 if 0 < total <= polygons else -1


@compiled_in_place
def _locate(grid: Grid, polygons: int, xy: Array, found: Array) -> None:
    for i in range(len(xy)):
        found[i] = owner(grid, polygons, xy[i, 0], xy[i, 1])


def _index_edges(ends: Array, number: Array, rows: int, columns: int) -> tuple[Array, Array, Array]:
    """Return a `Grid`'s centre, first and crossing, from the edges' ends in units of pixels."""
    low, high = np.sort(ends[:, 1::2], axis=1).T
    edge, row = ranges(low.astype(np.int64), high.astype(np.int64) + 1)
    (ax, ay, bx, by) = ends[edge].T
    bottom = low[edge]
    top = high[edge]
    level = ay == by
    slope = (bx - ax) / np.where(level, 1.0, by - ay)

    left = ax + (np.maximum(bottom, row) - ay) * slope
    right = np.where(level, bx, ax + (np.minimum(top, row + 1) - ay) * slope)
    spans = np.sort([left, right], axis=0).astype(np.int64)
    piece, column = ranges(spans[0], spans[1] + 1)
    pixel = row[piece] * columns + column
    first = np.cumsum(np.bincount(pixel + 1, minlength=rows * columns + 1), dtype=np.int32)
    crossing = edge[piece[np.argsort(pixel, kind="stable")]].astype(np.int32)

    column = (ax + (row + 0.5 - ay) * slope + 0.5).astype(np.int64)
    passed = (bottom <= row + 0.5) & (row + 0.5 < top) & (column < columns)
    centre = np.zeros((rows, columns), np.int32)
    change = np.where(by < ay, number[edge], -number[edge]).astype(np.int32)
    np.add.at(centre, (row[passed], column[passed]), change[passed])
    return np.cumsum(centre, axis=1, dtype=np.int32), first, crossing


def outlines(shapes: Shapes, group: Array) -> tuple[Shapes, Array]:
    """Dissolve the edges that two polygons of one group share.

    Return each ring that is left as a polygon of its own, and its group. A hole is a ring that
    runs the other way round, so an integral over a group is the sum of those over its rings.
    """
    points, vertex = np.unique(shapes.xy, axis=0, return_inverse=True)
    vertex = vertex.ravel()
    group_of_vertex = np.repeat(group, np.diff(shapes.first_vertex[shapes.first_ring]))
    starts = np.delete(np.arange(len(vertex)), shapes.first_vertex[1:] - 1)
    tail = vertex[starts]
    head = vertex[starts + 1]

    # Count each edge as 1 in one direction, and as −1 in the other.
    undirected = np.column_stack(
        [group_of_vertex[starts], np.minimum(tail, head), np.maximum(tail, head)]
    )
    edges, edge = np.unique(undirected, axis=0, return_inverse=True)
    net = np.bincount(edge.ravel(), np.sign(head - tail)).astype(np.int64)
    left: Array = np.repeat(edges, np.abs(net), axis=0)
    owner = left[:, 0]
    low = left[:, 1]
    high = left[:, 2]
    forward = np.repeat(net > 0, np.abs(net))
    tail = np.where(forward, low, high)
    head = np.where(forward, high, low)

    # As many of a group's edges leave a vertex as reach it, so they pair off.
    following = np.empty(len(tail), np.int64)
    following[np.lexsort((head, owner))] = np.lexsort((tail, owner))
    rings = _cycles(following.tolist())
    closed = np.concatenate([[*ring, ring[0]] for ring in rings])
    first_vertex = np.cumsum([0, *(len(ring) + 1 for ring in rings)])
    dissolved = Shapes(points[tail[closed]], first_vertex, np.arange(len(rings) + 1))
    return dissolved, owner[[ring[0] for ring in rings]]


def _cycles(following: list[int]) -> list[list[int]]:
    """Split a permutation into its cycles."""
    seen = [False] * len(following)
    cycles = []
    for start in range(len(following)):
        cycle = []
        edge = start
        while not seen[edge]:
            seen[edge] = True
            cycle.append(edge)
            edge = following[edge]
        if cycle:
            cycles.append(cycle)
    return cycles
