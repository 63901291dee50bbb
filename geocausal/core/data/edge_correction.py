"""The mass of an isotropic kernel inside a polygon.

With radial distribution function F, the mass is ``(1/2π) ∮ F(r) dφ`` along the boundary. F is
smooth in log r, so it is interpolated between fixed radii, and the integral becomes a weighted
sum of F at those radii. The weights depend on geometry alone, and are tabulated once.

References
----------
Meyer and Held (2014). Power-law models for infectious disease spread. Annals of Applied Statistics
8, 1612-1639.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from geocausal.core.data.shapes import Shapes
from geocausal.core.numerics.decay import Decay
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array, compiled_in_place, compiled_inline, in_threads

_SPACING = 0.25  # Between nodes, in the logarithm of the squared radius.
_NODES = 150  # Column 0 is the truncation radius; the others run inward from just beyond it.
_STENCIL = 6
_FAR = 12.0  # From this many times its size, a run of edges looks like a triangle of its area.
_GAUSS_POINTS = 0.5 + 0.5 * np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_LAGRANGE = 1 / np.array([-120.0, 24.0, -12.0, 12.0, -24.0, 120.0])
_CHUNK = 1024
_RUNS: WeakKeyDictionary[Shapes, tuple[Array, Array]] = WeakKeyDictionary()


@dataclass(frozen=True)
class EdgeTable:
    """Weights on squared radii, one row for each kernel."""

    weights: "scipy.sparse.csr_array"
    nodes: Array

    @classmethod
    def build(
        cls,
        shapes: Shapes,
        xy: Array,
        radius: float,
        polygon: Array | None = None,
        span: float = 0.0,
    ) -> "EdgeTable":
        """Tabulate for kernels centred at ``xy`` and cut at ``radius``, each in its polygon.

        Tables with the same ``span``, which must pass every distance, share their nodes.
        """
        polygon = np.zeros(len(xy), np.int64) if polygon is None else polygon
        span = span or float(np.hypot(*np.ptp(np.vstack([shapes.xy, xy]), axis=0)))
        reach = min(radius, span * 1.01)
        nodes = reach**2 * np.exp(-_SPACING * (np.arange(_NODES) - 1 - _STENCIL // 2))
        nodes[0] = radius**2
        if shapes not in _RUNS:
            _RUNS[shapes] = _runs_of_edges(shapes.xy, shapes.first_vertex)
        runs = _RUNS[shapes]

        def tabulate(start: int) -> "scipy.sparse.csr_array":
            rows = slice(start, start + _CHUNK)
            points = np.ascontiguousarray(xy[rows])
            first = np.zeros(len(points) + 1, np.int32)
            most = len(points) * _NODES
            node = np.empty(most, np.int32)
            weight = np.empty(most)
            _tabulate(
                shapes.xy, shapes.first_ring, *runs, points, polygon[rows], reach,
                first, node, weight, np.zeros(_NODES), np.empty(128, np.int64),
            )  # fmt: skip
            entries = weight[: first[-1]].copy(), node[: first[-1]].copy(), first
            return scipy.sparse.csr_array(entries, shape=(len(points), _NODES))

        parts = in_threads(tabulate, range(0, max(len(xy), 1), _CHUNK))
        return cls(scipy.sparse.vstack(parts, format="csr"), nodes)

    def take(self, rows: slice | Array) -> "EdgeTable":
        """Select rows."""
        return EdgeTable(self.weights[rows], self.nodes)

    def cut(self, radius: float) -> "EdgeTable":
        """Return the table of kernels that are cut at its own radius, or nearer.

        A nearer cut puts a kink in F, which the interpolation misses. The error is a few per cent
        of the kernel's tail, so this serves where the kernel has died out at the cut.
        """
        if radius**2 >= self.nodes[0]:
            return self
        return EdgeTable(self.weights, np.minimum(self.nodes, radius**2))

    def summed(self, group: Array, groups: int, weight: Array) -> "EdgeTable":
        """Add up weighted rows by group."""
        return EdgeTable(adder(group, groups, weight) @ self.weights, self.nodes)

    @property
    def row_of_entry(self) -> Array:
        """The row of each stored weight."""
        return np.repeat(np.arange(self.weights.shape[0]), np.diff(self.weights.indptr))

    def integrate(self, decay: Decay) -> Factor:
        """Integrate a curve in the squared distance over each row's polygon, and divide by π.

        A curve that varies needs one row for each entry of `row_of_entry`.
        """
        weights = self.weights
        if not decay.varies:
            return decay.integral(self.nodes).through(lambda at_nodes: weights @ at_nodes)
        row = self.row_of_entry
        rows = weights.shape[0]
        return decay.integral(self.nodes[weights.indices]).through(
            lambda at_entries: np.bincount(row, weights.data * at_entries, rows)
        )

    def mass(self, decay: Decay) -> Factor:
        """Return the share of one kernel, common to all rows, that falls in each polygon."""
        return self.integrate(decay) / decay.integral(self.nodes[0])


def _runs_of_edges(xy: Array, first_vertex: Array) -> tuple[Array, Array]:
    """Halve each ring again and again. The first runs are the rings themselves.

    Returns, by run, its (first vertex, last vertex, first half) and its (box, apex). The apex
    makes, with the run's ends, a triangle of the area that the run cuts off its chord.
    """
    levels = []
    count = 0
    a = first_vertex[:-1].astype(np.int64)
    b = first_vertex[1:] - 1
    while len(a):
        long = b - a > 1
        count = count + len(a)
        levels.append(np.column_stack([a, b, long * (count + 2 * np.cumsum(long) - 2)]))
        middle = (a + b) // 2
        a, b = (np.column_stack(ends)[long].ravel() for ends in ((a, middle), (middle, b)))
    runs = np.concatenate(levels)
    start, end = xy[runs[:, 0]], xy[runs[:, 1]]
    low = np.minimum(start, end)
    high = np.maximum(start, end)
    twice_area = np.zeros(count)
    dx, dy = (end - start).T
    for level in reversed(levels):
        count -= len(level)
        run = count + np.flatnonzero(level[:, 2])
        half = runs[run, 2]
        low[run] = np.minimum(low[half], low[half + 1])
        high[run] = np.maximum(high[half], high[half + 1])
        mx, my = (end[half] - start[run]).T
        twice_area[run] = twice_area[half] + twice_area[half + 1] + dx[run] * my - dy[run] * mx
    with np.errstate(all="ignore"):  # A closed run has no apex.
        offset = twice_area / (dx * dx + dy * dy)
        apex = (start + end) / 2 + np.column_stack([-offset * dy, offset * dx])
    return runs, np.hstack([low, high, apex])


@compiled_in_place
def _tabulate(
    xy: Array,
    first_ring: Array,
    runs: Array,
    outline: Array,
    points: Array,
    polygon: Array,
    reach: float,
    first: Array,
    node: Array,
    weight: Array,
    angles: Array,
    stack: Array,
) -> None:
    """Write the rows of a sparse table. The last two arguments are scratch space."""
    count = 0
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        for ring in range(first_ring[polygon[i]], first_ring[polygon[i] + 1]):
            stack[0] = ring
            depth = 1
            while depth:
                depth -= 1
                run = stack[depth]
                a = runs[run, 0]
                b = runs[run, 1]
                half = runs[run, 2]
                ax = xy[a, 0] - x
                ay = xy[a, 1] - y
                bx = xy[b, 0] - x
                by = xy[b, 1] - y
                west = outline[run, 0] - x
                south = outline[run, 1] - y
                east = outline[run, 2] - x
                north = outline[run, 3] - y
                cx = outline[run, 4] - x
                cy = outline[run, 5] - y
                gap2 = max(west, -east, 0.0) ** 2 + max(south, -north, 0.0) ** 2
                size2 = (east - west) ** 2 + (north - south) ** 2
                if gap2 > reach**2:
                    angles[0] += np.arctan2(ax * by - ay * bx, ax * bx + ay * by)
                elif not half:
                    _add_edge(angles, ax, ay, bx, by, reach)
                elif gap2 > _FAR**2 * size2 and (cx - ax) ** 2 + (cy - ay) ** 2 < 4 * size2:
                    _add_edge(angles, ax, ay, cx, cy, reach)
                    _add_edge(angles, cx, cy, bx, by, reach)
                else:
                    stack[depth] = half
                    stack[depth + 1] = half + 1
                    depth += 2
        for k in range(_NODES):
            if abs(angles[k]) > 1e-13:
                node[count] = k
                weight[count] = angles[k] / (2 * np.pi)
                count += 1
            angles[k] = 0.0
        first[i + 1] = count


@compiled_inline
def _add_edge(angles: Array, ax: float, ay: float, bx: float, by: float, reach: float) -> None:
    """Share among the nodes the angle that one edge subtends at the origin."""
    length = np.sqrt((bx - ax) ** 2 + (by - ay) ** 2)
    cross = ax * by - ay * bx
    if abs(cross) <= 1e-13 * reach * length:
        return
    height = abs(cross) / length
    sign = np.sign(cross)
    start = (ax * (bx - ax) + ay * (by - ay)) / length  # Along the edge, from its nearest point.
    middle2 = height**2 + (start + length / 2) ** 2
    if 50 * length**2 < middle2 and height**2 + max(start**2, (start + length) ** 2) < reach**2:
        for side in (-1, 1):  # Two Gauss points are enough for a short edge.
            r2 = height**2 + (start + length * (0.5 + side / 12**0.5)) ** 2
            _add_angle(angles, cross / r2 / 2, reach**2 / r2)
        return
    half_chord = np.sqrt(max(reach**2 - height**2, 0.0))
    low = min(max(start, -half_chord), half_chord) / height
    high = min(max(start + length, -half_chord), half_chord) / height
    if start < -half_chord or start + length > half_chord:
        whole = np.arctan((start + length) / height) - np.arctan(start / height)
        angles[0] += sign * (whole - np.arctan(high) + np.arctan(low))
    # With the position along the edge at height·sinh(u): r = height·cosh(u), dφ = du / cosh(u).
    low, high = np.arcsinh(low), np.arcsinh(high)
    pieces = int(np.ceil((high - low) / 0.4))
    width = (high - low) / max(pieces, 1)
    growth = np.exp(width)
    for g in range(3 if pieces else 0):
        rising = np.exp(low + _GAUSS_POINTS[g] * width)
        for _ in range(pieces):
            shrink = 2 * rising / (rising * rising + 1)  # 1 / cosh(u)
            _add_angle(
                angles, sign * _GAUSS_WEIGHTS[g] * width * shrink, (reach / height * shrink) ** 2
            )
            rising *= growth


@compiled_inline
def _add_angle(angles: Array, angle: float, nearness: float) -> None:
    """Share an angle among the nodes around ``r² = reach² / nearness``, by Lagrange's weights."""
    position = max(np.log(nearness) / _SPACING, 0.0)
    base = int(position) + 2
    offset = position - int(position) + 2
    if base + _STENCIL <= _NODES:  # Nearer than the last node, F is nil.
        a = offset
        b = offset - 1
        c = offset - 2
        d = offset - 3
        e = offset - 4
        f = offset - 5
        ab = a * b
        cd = c * d
        ef = e * f
        products = (b * cd * ef, a * cd * ef, ab * d * ef, ab * c * ef, ab * cd * f, ab * cd * e)
        for k in range(_STENCIL):
            angles[np.uint64(base + k)] += angle * _LAGRANGE[k] * products[k]
