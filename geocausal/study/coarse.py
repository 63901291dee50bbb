"""Rounded and repeated places.

Events at one place let the likelihood grow without bound as the spatial kernel shrinks. So a coarse
place is taken as what it is, an area, and one seeded, uniform draw from that stands in for it.
"""

from collections.abc import Callable

import numpy as np
import shapely

from geocausal.core.runtime import Array
from geocausal.study.geometry.partition import Partition
from geocausal.study.time.periods import many

_TRIES = 200


def spread_places(
    xy: Array,
    cell: Array,
    partition: Partition,
    side: float | None,
    rng: np.random.Generator,
    *,
    by_cell: bool = False,
) -> tuple[Array, str]:
    """Move repeated places within what they stand for, or all within squares of a given side.

    With ``by_cell``, only the cells are known. Returns the new places, and in words where they were
    drawn.
    """
    unit = " km" if partition.plane.wkt else ""

    def draw(low: Array, size: Array, allowed: Callable[[Array, Array], Array]) -> Array:
        spread = xy.copy()
        todo = np.flatnonzero(size.any(axis=1))
        for _ in range(_TRIES):
            if not len(todo):
                break
            tried = low[todo] + size[todo] * rng.random((len(todo), 2))
            kept = allowed(tried, todo)
            spread[todo[kept]] = tried[kept]
            todo = todo[~kept]
        return spread

    def in_window(points: Array, rows: Array) -> Array:
        return shapely.contains_xy(partition.window, *points.T)

    def in_squares(sides: Array, allowed: Callable[[Array, Array], Array] = in_window) -> Array:
        shapely.prepare(partition.window)
        return draw(xy - sides[:, None] / 2, np.column_stack([sides, sides]), allowed)

    def in_cells() -> Array:
        bounds = shapely.bounds(partition.polygons)[cell]
        size = bounds[:, 2:] - bounds[:, :2]
        return draw(
            bounds[:, :2], size, lambda points, rows: partition.locate(points) == cell[rows]
        )

    if by_cell:
        return in_cells(), "their cell"
    if side is not None:
        return in_squares(np.full(len(xy), float(side))), f"a square of side {side:.3g}{unit}"
    _, first, place, visits = np.unique(
        xy[:, 0] + 1j * xy[:, 1], return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(xy):
        return xy, ""
    coarse = many(len(xy) - len(first), len(xy))
    alone = (np.bincount(cell[first]) == 1)[cell]
    if len(first) == 1 or (coarse and alone.mean() > 0.9):
        return in_cells(), "their cell, which has one place for all its events"

    from scipy.spatial import KDTree

    tree = KDTree(xy[first])
    moved = (visits > 1) | coarse
    spacing = np.zeros(len(first))
    spacing[moved] = tree.query(xy[first][moved], k=[2])[0][:, 0]
    fine, wide = np.quantile(spacing[visits > 1], [0.25, 0.75])
    if coarse and np.mean(visits > 1) > 0.5 and wide > 1.1 * fine:  # A gazetteer, and no grid.

        def in_tile(points: Array, rows: Array) -> Array:
            return (tree.query(points)[1] == place[rows]) & in_window(points, rows)

        return in_squares(4 * spacing[place], in_tile), "the area that is nearest to their place"
    return in_squares(np.minimum(spacing, fine)[place]), f"a square of side up to {fine:.3g}{unit}"
