"""Turning real-world polygons into valid cells whose shared edges match exactly."""

import numpy as np
import pandas as pd
import shapely

from geocausal.errors import InputError, listing
from geocausal.messages import phrase
from geocausal.study.geometry.edges import is_polygonal

_SLIVER_WIDTH = 0.003  # of a cell's size, the square root of its area
_SLIVER_SHARE = 0.02  # of a cell's area
_HOLE_ELONGATION = 10  # a gap's length over its width; a round pond has 3
_CRACK_ELONGATION = 50  # the same for a gap that is open at an end, as an inlet is


def mean_width(polygons: np.ndarray) -> np.ndarray:
    """Return twice the area over the perimeter: the width of a strip, and 0 if there is none."""
    return 2 * shapely.area(polygons) / np.maximum(shapely.length(polygons), np.finfo(float).tiny)


def polygons_only(geometries: np.ndarray) -> np.ndarray:
    """Drop the lines and points that an overlay leaves beside its polygons."""
    result = np.array(geometries, dtype=object)
    for i in np.flatnonzero(~is_polygonal(result)):
        parts = shapely.get_parts(shapely.get_parts(result[i]))
        result[i] = _collect(parts[is_polygonal(parts)])
    return result


def made_valid(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return valid polygons, and which of them had to be repaired."""
    result = polygons.copy()
    invalid = ~shapely.is_valid(polygons)
    result[invalid] = polygons_only(
        shapely.make_valid(polygons[invalid], method="structure", keep_collapsed=False)
    )
    return result, invalid


def dissolve(polygons: np.ndarray) -> shapely.Geometry:
    """Unite valid polygons, without the slivers that lie between them. Their own holes stay."""
    if len(polygons) == 1:
        return polygons[0]
    union = shapely.union_all(polygons[canonical_order(polygons)])
    slivers = _sliver_holes(union, widest_sliver(polygons))
    if not len(slivers):
        return union
    shells = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(polygons)))
    own, _ = shapely.STRtree(shells).query(slivers, predicate="within")
    return shapely.union_all([union, *np.delete(slivers, own)])


def canonical_order(polygons: np.ndarray) -> np.ndarray:
    """Order polygons from south to north and west to east, by their geometry alone."""
    centres = shapely.centroid(polygons)
    xy = np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])
    areas = shapely.area(polygons)
    # Rounded, so that the last digit does not decide the order within a row of a grid.
    x, y = np.round((xy - np.nanmin(xy, axis=0)) / (1e-6 * np.sqrt(areas.max()))).T
    return np.lexsort((areas, x, y))


def mend(polygons: np.ndarray, names: pd.Index, slack: float) -> tuple[np.ndarray, list[str]]:
    """Make valid polygons meet edge to edge, or refuse them if they really overlap.

    Returns the polygons, and a sentence on each kind of repair. Mismatches narrower than
    `slack`, and T-junctions, are mended without one.
    """
    width = widest_sliver(polygons)
    loose = shapely.coverage_invalid_edges(polygons, gap_width=width)
    if shapely.is_empty(loose).all():
        return polygons, []

    notes = []
    mended = polygons
    # Cells that only face each other across a gap need no snapping, which is slow.
    if not shapely.coverage_is_valid(polygons, gap_width=slack):
        mended = _snap(polygons, slack)
        loose = shapely.coverage_invalid_edges(mended, gap_width=width)
        lost = shapely.area(polygons) - shapely.area(mended)
        has_lost = (lost > slack * shapely.length(polygons) / 8) | (lost > width**2)
        if len(trimmed := _sliver_overlaps(polygons, np.flatnonzero(has_lost), names, slack)):
            notes.append(f"Sliver overlaps were removed between cells {listing(names[trimmed])}.")

    gaps = _sliver_gaps(mended, loose, width, slack)
    if len(gaps):
        near = np.unique(shapely.STRtree(mended).query(gaps, "dwithin", distance=slack)[1])
        mended = _snap(_grow(mended, near, gaps, width), slack)
        notes.append(f"Sliver gaps were closed between cells {listing(names[near])}.")
    require_area(mended, names)
    return mended, notes


def require_area(polygons: np.ndarray, names: pd.Index) -> None:
    """Refuse cells that have collapsed to a line or a point."""
    flat = ~(shapely.area(polygons) > 0)
    if flat.any():
        raise InputError(f"Cells {listing(names[flat])} have no area. Drop them or redraw them.")


def _collect(parts: np.ndarray) -> shapely.Geometry:
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))


def widest_sliver(polygons: np.ndarray) -> float:
    """Return the width under which a gap between these polygons may be a sliver."""
    return _SLIVER_WIDTH * float(np.sqrt(np.median(shapely.area(polygons))))


def _is_sliver(gaps: np.ndarray, widest: float, elongation: float) -> np.ndarray:
    width = mean_width(gaps)
    return (width < widest) & (shapely.length(gaps) / 2 > elongation * width)


def _sliver_holes(union: shapely.Geometry, widest: float) -> np.ndarray:
    rings = [ring for part in shapely.get_parts(union) for ring in part.interiors]
    holes = np.array([shapely.Polygon(ring) for ring in rings], dtype=object)
    return holes[_is_sliver(holes, widest, _HOLE_ELONGATION)]


def _snap(polygons: np.ndarray, slack: float) -> np.ndarray:
    """Match edges vertex for vertex, and give each overlap to the smaller cell."""
    if shapely.geos_version < (3, 14):
        raise InputError(
            "The cells' edges do not match exactly, and mending them needs GEOS 3.14, but shapely "
            f"was built with {shapely.geos_version_string}. Install shapely's own wheel (pip "
            "install --force-reinstall --only-binary shapely shapely), or with conda 'geos>=3.14'."
        )
    cleaned = shapely.coverage_clean(
        polygons, snapping_distance=slack, gap_width=0.0, merge_strategy="min_area"
    )
    return made_valid(cleaned)[0]


def _sliver_overlaps(
    polygons: np.ndarray, suspects: np.ndarray, names: pd.Index, slack: float
) -> np.ndarray:
    """Return the cells that overlap a suspect by a sliver, and refuse any greater overlap."""
    i, j = shapely.STRtree(polygons).query(polygons[suspects], predicate="intersects")
    pairs = np.unique(np.sort(np.column_stack([suspects[i], j]), axis=1), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    overlaps = polygons_only(shapely.intersection(*polygons[pairs.T]))
    smaller = shapely.area(polygons)[pairs].min(axis=1)
    width = mean_width(overlaps)
    share = shapely.area(overlaps) / smaller
    thick = (width > _SLIVER_WIDTH * np.sqrt(smaller)) | (share > _SLIVER_SHARE)
    real = thick & (width > slack)
    if real.any():
        worst = np.flatnonzero(real)[np.argsort(-share[real], kind="stable")]
        examples = "; ".join(
            f"{listing(names[pairs[k]])} ({100 * share[k]:.3g}% of the smaller)" for k in worst[:5]
        )
        rest = f"; and {len(worst) - 5:,} more pairs" if len(worst) > 5 else ""
        raise InputError(
            f"Cells must not overlap, but these do: {examples}{rest}. "
            "Cut the overlap out of one cell, or give the polygons one id and merge them with "
            + phrase("cells_from_polygons(id=...).", "--cells-id.")
        )
    return np.unique(pairs[width > slack])


def _sliver_gaps(polygons: np.ndarray, loose: np.ndarray, width: float, slack: float) -> np.ndarray:
    """Find long gaps under `width` between different cells, enclosed or open at the ends.

    `loose` holds each cell's edges that face another's within that width.
    """
    beside = ~shapely.is_empty(loose)
    if not beside.any():
        return np.empty(0, dtype=object)
    window = shapely.coverage_union_all(polygons)
    around = shapely.union_all(shapely.buffer(loose[beside], 3 * width, quad_segs=1))
    grown = shapely.buffer(shapely.intersection(window, around), width, join_style="mitre")
    closed = shapely.buffer(grown, -width, join_style="mitre")
    gaps = shapely.get_parts(shapely.difference(closed, window))
    gaps = gaps[(mean_width(gaps) > slack / 4) & _is_sliver(gaps, width, _CRACK_ELONGATION)]
    # Buffers also shave dents in the outer border. A gap has facing edges all along it.
    facing = shapely.union_all(shapely.buffer(loose[beside], slack / 100, quad_segs=1))
    lined = shapely.length(shapely.intersection(shapely.boundary(gaps), facing))
    holes = _sliver_holes(window, width)
    touching, _ = shapely.STRtree(polygons).query(holes, predicate="touches")
    holes = holes[np.bincount(touching, minlength=len(holes)) > 1]
    holes = holes[shapely.touches(holes, window)]  # and so hold no island
    return np.concatenate([gaps[lined > 0.6 * shapely.length(gaps)], holes])


def _grow(polygons: np.ndarray, cells: np.ndarray, gaps: np.ndarray, width: float) -> np.ndarray:
    """Give each of the cells the part of the gaps that lies beside it."""
    result = polygons.copy()
    tree = shapely.STRtree(gaps)
    for cell in cells:
        reach = shapely.buffer(polygons[cell], width, join_style="mitre")
        pieces = polygons_only(shapely.intersection(gaps[tree.query(reach)], reach))
        result[cell] = shapely.union_all([polygons[cell], *pieces])
    return result
