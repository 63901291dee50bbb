"""Polygons as plain arrays, and which of them holds a point."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocausal.core.runtime import Array, compiled, compiled_inline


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

    def __len__(self) -> int:
        return len(self.first_ring) - 1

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
        centre, first, crossing = _index_edges(edges, x0, y0, size, rows, columns)
        return Grid(x0, y0, size, centre, first, crossing, edges)

    def locate(self, xy: Array) -> Array:
        """Return the polygon that holds each point, or -1. On a border, it may be either."""
        return _locate(self.grid, len(self), np.ascontiguousarray(xy))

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
    across, up = (x - grid.x0) / grid.size, (y - grid.y0) / grid.size
    rows, columns = grid.centre.shape
    if not (0 <= across < columns and 0 <= up < rows):
        return -1
    column, row = int(across), int(up)
    total = grid.centre[row, column]
    cx, cy = grid.x0 + (column + 0.5) * grid.size, grid.y0 + (row + 0.5) * grid.size
    pixel = row * columns + column
    for k in range(grid.first[pixel], grid.first[pixel + 1]):
        edge = grid.crossing[k]
        ax, ay = grid.edges[edge, 0] - cx, grid.edges[edge, 1] - cy
        bx, by = grid.edges[edge, 2] - cx, grid.edges[edge, 3] - cy
        px, py = x - cx, y - cy
        if (px * ay > py * ax) != (px * by > py * bx):
            centre_on_left = ax * by > ay * bx
            point_on_left = (ax - px) * (by - py) > (ay - py) * (bx - px)
            total += (int(point_on_left) - int(centre_on_left)) * int(grid.edges[edge, 4])
    return total - 1 if 0 < total <= polygons else -1


@compiled
def _locate(grid: Grid, polygons: int, xy: Array) -> Array:
    found = np.empty(len(xy), np.int64)
    for i in range(len(xy)):
        found[i] = owner(grid, polygons, xy[i, 0], xy[i, 1])
    return found


@compiled
def _index_edges(
    edges: Array, x0: float, y0: float, size: float, rows: int, columns: int
) -> tuple[Array, Array, Array]:
    centre = np.zeros((rows, columns), np.int32)
    first = np.zeros(rows * columns + 2, np.int32)
    crossing = np.empty(0, np.int32)
    for filling in range(2):  # Count each pixel's edges, then list them.
        for edge in range(len(edges)):
            ax, ay = (edges[edge, 0] - x0) / size, (edges[edge, 1] - y0) / size
            bx, by = (edges[edge, 2] - x0) / size, (edges[edge, 3] - y0) / size
            bottom, top = min(ay, by), max(ay, by)
            for row in range(int(bottom), int(top) + 1):
                left, right = ax, bx
                if ay != by:
                    left = ax + (max(bottom, row) - ay) * (bx - ax) / (by - ay)
                    right = ax + (min(top, row + 1) - ay) * (bx - ax) / (by - ay)
                for column in range(int(min(left, right)), int(max(left, right)) + 1):
                    pixel = row * columns + column
                    if filling:
                        crossing[first[pixel + 1]] = edge
                        first[pixel + 1] += 1
                    else:
                        first[pixel + 2] += 1
                if filling and bottom <= row + 0.5 < top:
                    column = int(ax + (row + 0.5 - ay) * (bx - ax) / (by - ay) + 0.5)
                    if column < columns:
                        centre[row, column] += int(edges[edge, 4]) * (1 if by < ay else -1)
        if not filling:
            for pixel in range(1, len(first)):
                first[pixel] += first[pixel - 1]
            crossing = np.empty(first[-1], np.int32)
    for row in range(rows):
        for column in range(1, columns):
            centre[row, column] += centre[row, column - 1]
    return centre, first, crossing
