"""Rounded times and repeated places.

Tied events cannot trigger each other, which hides offspring, and events at one place let the
likelihood grow without bound as the spatial kernel shrinks. So a coarse value is taken as what
it is, an interval, and one seeded, uniform draw from that interval stands in for it.
"""

import numpy as np

from geocausal.core.runtime import Array
from geocausal.core.shapes import Shapes

#: Where fewer events than this share repeat a time or a place, the data as a whole are fine.
_COARSE_SHARE = 0.02
_TRIES = 50


def detect_time_step(t: Array, dates_only: bool) -> float:
    """Return the step to which times were cut, or 0."""
    gaps = np.diff(np.unique(t))
    ties = len(t) - len(gaps) - 1
    if len(gaps) and ties >= max(3, _COARSE_SHARE * len(t)):
        # The slack admits months, and days on which the clocks change.
        step = float(np.median(gaps[gaps < 1.15 * gaps.min()]))
        steps = gaps / step
        if np.median(steps) < 200 and np.mean(np.abs(steps - np.rint(steps)) < 0.15) > 0.9:
            return float(f"{step:.9g}")
    return 1.0 if dates_only else 0.0


def detect_place_steps(xy: Array) -> Array:
    """Return, by event, the side of the square that its place stands for, or 0.

    The spacing of the places that repeat measures the resolution. No square is so large that it
    passes the nearest other place.
    """
    places, place, visits = np.unique(
        xy[:, 0] + 1j * xy[:, 1], return_inverse=True, return_counts=True
    )
    if len(places) in (1, len(xy)):
        return np.zeros(len(xy))
    from scipy.spatial import KDTree

    points = np.column_stack([places.real, places.imag])
    coarse = len(xy) - len(places) >= max(3, _COARSE_SHARE * len(xy))
    moved = np.full(len(places), True) if coarse else visits > 1
    spacing = np.zeros(len(places))
    spacing[moved] = KDTree(points).query(points[moved], k=[2])[0][:, 0]
    return np.minimum(spacing, np.quantile(spacing[visits > 1], 0.25))[place]


def spread_places(xy: Array, side: Array, allowed: Shapes, rng: np.random.Generator) -> Array:
    """Move each event uniformly within its square, and within the allowed polygons."""
    spread, todo = xy.copy(), np.flatnonzero(side > 0)
    for _ in range(_TRIES):
        if not len(todo):
            break
        tried = xy[todo] + side[todo, None] * (rng.random((len(todo), 2)) - 0.5)
        inside = allowed.locate(tried) >= 0
        spread[todo[inside]] = tried[inside]
        todo = todo[~inside]
    return spread
