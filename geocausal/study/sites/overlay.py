"""Cutting a window into the places that each of some overlapping shapes holds, and the rest."""

from collections.abc import Iterator

import numpy as np
import shapely

from geocausal.core.runtime import Array
from geocausal.errors import BudgetError
from geocausal.study.geometry.repair import mean_width

#: The side of the largest comparison squares is at most this share of the window's.
_LARGEST_SHARE = 1 / 8
#: The side of the smallest is at least this share, which bounds their number along long lines.
_SMALLEST_SHARE = 1 / 64
#: A shape that meets more earlier ones than this is mostly hidden by them.
_CROWD = 32
_AT_ONCE = 256
#: The limits of the work. About 1,000 sites with two rings, all in one spot, reach the first.
MOST_OVERLAPS = 5_000_000
MOST_CORNERS = 3_000_000


def comparison_squares(window: shapely.Geometry, sites: Array, width: float) -> Array:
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


def cut(window: shapely.Geometry, shapes: Array, whole: Array) -> tuple[Array, Array, Array]:
    """Cut a window into faces, each of which lies first in one of some shapes.

    The shapes must cover the window. All outlines are cut at their crossings once, so that
    neighbours share their edges exactly. No face crosses the outline of a shape that is marked as
    ``whole``. Returns the faces, a point in each, and the first shape that holds each.
    """
    is_crowded = (earlier_neighbours(shapes) > _CROWD) & ~whole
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


def earlier_neighbours(shapes: Array) -> Array:
    """Count the earlier shapes whose bounds meet each one's, and refuse too many."""
    if (corners := int(shapely.get_num_coordinates(shapes).sum())) > MOST_CORNERS:
        raise BudgetError(
            f"The zones and rings have {corners:,} corners, and at most {MOST_CORNERS:,} can be "
            "made into cells. Use fewer sites or rings, or simplify the lines."
        )
    counts = np.zeros(len(shapes), np.int64)
    tree = shapely.STRtree(shapes)
    for first in range(0, len(shapes), _AT_ONCE):
        shape, other = tree.query(shapes[first : first + _AT_ONCE])
        counts += np.bincount(first + shape[other < first + shape], minlength=len(shapes))
        if counts.sum() > MOST_OVERLAPS:
            raise BudgetError(
                f"More than {MOST_OVERLAPS:,} pairs of zones and rings overlap, which is too many "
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


def assembled(faces: Array, label: Array, slack: float) -> tuple[Array, Array]:
    """Unite the faces that have one label. Return the labels that are left, and their places."""
    return _without_hairlines(*_united(faces, label), slack)


def _united(faces: Array, owner: Array) -> tuple[Array, Array]:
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
    return _united(pieces, owner)
