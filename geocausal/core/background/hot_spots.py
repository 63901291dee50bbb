"""The shape of the background within cells: a leave-out kernel density estimate.

Within a cell, the density is a mixture of an even part and of one kernel density for each of
several widths. Each event counts by its probability of being background. Those within ``leave_out``
of the time in question are left out, so that no event explains itself or its own cluster.

Cells are sorted into classes of like size, and each class has its own widths and shares. A zone
around a junction has nearly all its events at one address, and the district around it does not.
Held to one mixture, a fit would explain the district's events as the children of a wide kernel.

The weighting is the stochastic declustering of Zhuang, Ogata and Vere-Jones. The code calls one
event's Gaussian kernel a bump.

References
----------
Zhuang, Ogata and Vere-Jones (2002). Stochastic declustering of space-time earthquake occurrences.
Journal of the American Statistical Association 97, 369-380.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.edge_correction import EdgeTable
from geocausal.core.data.shapes import Shapes
from geocausal.core.numerics.decay import Exponential
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array, compiled_in_place, compiled_inline, in_threads

#: Each width is a third of the one before, and the first a third of the side of its class's cells.
_WIDTHS = 5
#: The sides of the cells of one class are so many times those of the next.
_CLASS_RATIO = 3.0
_MOST_PER_CELL = 1000
#: Each kernel density starts from this many events that are spread evenly.
_EVEN_EVENTS = 1.0
_ADDRESS_SHARE = 0.05
_CHUNK = 2048
_MOST_TRIES = 200


@dataclass(frozen=True, eq=False)
class HotSpots:
    """Bumps, in order of cell."""

    cell: Array
    t: Array
    xy: Array
    #: The class of its cell.
    size_class: Array
    #: By bump and width: the share of its mass that lies in its cell.
    inside: Array
    #: By class.
    widths: Array
    #: Each bump's probability of being background.
    weight: Array
    #: By class: the share of each width in the mixture. What is left is even.
    shares: Array
    leave_out: float

    @classmethod
    def around(cls, catalogue: Catalogue, rows: Array) -> tuple["HotSpots", Array]:
        """Put bumps with no share yet on some events. Return them, and the event under each."""
        field = catalogue.setting.field
        rows = rows[np.argsort(catalogue.cell[rows], kind="stable")]
        cell = catalogue.cell[rows]
        rank = np.arange(len(rows)) - np.searchsorted(cell, cell)
        count = np.bincount(cell)[cell]
        rows = rows[rank % -(-count // _MOST_PER_CELL) == 0]
        cell = catalogue.cell[rows]
        xy = catalogue.xy[rows]
        class_of_cell, widths = _size_classes(catalogue)
        size_class = class_of_cell[cell]

        inside = np.empty((len(rows), _WIDTHS))
        for own in np.unique(size_class):
            bumps = size_class == own
            table = EdgeTable.build(field.cells, xy[bumps], 5 * widths[own, 0], cell[bumps])
            for column, width in enumerate(widths[own]):
                inside[bumps, column] = table.mass(Exponential(Factor(0.5 / width**2))).value

        # Where kinds of event have their own layers of cells, each layer gets all the bumps.
        schedule = catalogue.setting.schedule
        order = np.argsort(cell % schedule.places, kind="stable")
        bump = np.tile(order, schedule.layers)
        layer = np.repeat(np.arange(schedule.layers), len(rows))
        rows = rows[bump]
        spots = cls(
            cell=cell[bump] % schedule.places + layer * schedule.places,
            t=catalogue.t[rows],
            xy=xy[bump],
            size_class=size_class[bump],
            inside=np.maximum(inside[bump], 1e-6),
            widths=widths,
            weight=np.ones(len(rows)),
            shares=np.zeros_like(widths),
            leave_out=0.0,
        )
        return spots, rows

    @cached_property
    def address(self) -> float:
        """The distance within which events share an address, or zero if addresses are not seen.

        Geocoders and jitter spread the repeats at one address a little. They show as a share for
        the narrowest bumps, which come only from events that are far apart in time.
        """
        of_class = np.bincount(self.size_class, minlength=len(self.widths)) / len(self.cell)
        in_narrowest = of_class * self.shares[:, -1]
        if in_narrowest.sum() <= _ADDRESS_SHARE:
            return 0.0
        return 2 * float(self.widths[np.argmax(in_narrowest), -1])

    def class_of(self, cell: Array) -> Array:
        """Return the class of some cells. One that has no bumps is even, whatever its class."""
        first_bump = np.searchsorted(self.cell, cell)
        return self.size_class[np.minimum(first_bump, len(self.cell) - 1)]

    def components(self, t: Array, xy: Array, cell: Array) -> tuple[Array, Array]:
        """Return the share of each kernel density that is even, and the bumps' density by width."""
        low = np.searchsorted(self.cell, cell)
        high = np.searchsorted(self.cell, cell, side="right")
        height = self.weight[:, None] / (
            2 * np.pi * self.widths[self.size_class] ** 2 * self.inside
        )
        centres, height = (np.ascontiguousarray(columns.T) for columns in (self.xy, height))
        bumps = (self.t, centres, self.weight, height, self.leave_out)
        widest = self.widths[self.class_of(cell), 0]
        xy = np.ascontiguousarray(xy)
        sums = np.empty((len(t), _WIDTHS + 1))

        def fill(start: int) -> None:
            rows = slice(start, start + _CHUNK)
            points = (t[rows], xy[rows], widest[rows])
            _sum_bumps(*bumps, *points, low[rows], high[rows], sums[rows])

        in_threads(fill, range(0, len(t), _CHUNK))
        total = sums[:, -1] + _EVEN_EVENTS
        return _EVEN_EVENTS / total, sums[:, :-1] / total[:, None]

    def density(self, t: Array, xy: Array, cell: Array) -> tuple[Array, Array]:
        """Return the share of the mixture that is even, and the density of the rest."""
        even, bumps = self.components(t, xy, cell)
        shares = self.shares[self.class_of(cell)]
        return 1 - shares.sum(axis=1) * (1 - even), (bumps * shares).sum(axis=1)

    def relocate(self, xy: Array, cell: Array, cells: Shapes, rng: np.random.Generator) -> Array:
        """Turn draws from the even part into draws from the mixture, with no bump left out."""
        low, high = (self._cumulative[np.searchsorted(self.cell, cell + k)] for k in (0, 1))
        size_class = self.class_of(cell)
        cumulative_shares = np.cumsum(self.shares, axis=1)[size_class]
        width = (cumulative_shares < rng.random((len(cell), 1))).sum(axis=1)
        target = low + rng.random(len(cell)) * (high - low + _EVEN_EVENTS)
        todo = np.flatnonzero((width < _WIDTHS) & (target < high))
        bump = np.searchsorted(self._cumulative, target, side="right") - 1
        moved = xy.copy()
        for _ in range(_MOST_TRIES):
            if not len(todo):
                break
            widths = self.widths[size_class[todo], width[todo]]
            spread = widths[:, None] * rng.standard_normal((len(todo), 2))
            tried = self.xy[bump[todo]] + spread
            kept = cells.holds(tried, cell[todo])
            moved[todo[kept]] = tried[kept]
            todo = todo[~kept]
        return moved

    @cached_property
    def _cumulative(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.weight)])


def _size_classes(catalogue: Catalogue) -> tuple[Array, Array]:
    """Return each cell's class, and each class's widths."""
    log_side = np.log(catalogue.setting.field.cell_areas) / 2
    typical = log_side[catalogue.cell[catalogue.first_scored :]].mean()
    step = np.round((log_side - typical) / np.log(_CLASS_RATIO))
    steps, size_class = np.unique(step, return_inverse=True)
    sides = np.exp(typical) * _CLASS_RATIO**steps
    return size_class, sides[:, None] / 3.0 ** np.arange(1, _WIDTHS + 1)


@compiled_in_place
def _sum_bumps(
    times: Array,
    centres: Array,
    weight: Array,
    height: Array,
    leave_out: float,
    t: Array,
    xy: Array,
    widest: Array,
    low: Array,
    high: Array,
    sums: Array,
) -> None:
    """Write, by point, the sum of the bumps of each width and, last, of their weights."""
    for i in range(len(t)):
        s_0 = s_1 = s_2 = s_3 = s_4 = total = 0.0
        t_i = t[i]
        x_i = xy[i, 0]
        y_i = xy[i, 1]
        scale = 0.5 / widest[i] ** 2
        # With no branch and no call, this loop vectorises.
        for j in range(np.uint64(low[i]), np.uint64(high[i])):
            counted = 1.0 if abs(times[j] - t_i) > leave_out else 0.0
            b_0 = counted * _bump(((centres[0, j] - x_i) ** 2 + (centres[1, j] - y_i) ** 2) * scale)
            b_1 = _narrower(b_0)
            b_2 = _narrower(b_1)
            b_3 = _narrower(b_2)
            s_0 += height[0, j] * b_0
            s_1 += height[1, j] * b_1
            s_2 += height[2, j] * b_2
            s_3 += height[3, j] * b_3
            s_4 += height[4, j] * _narrower(b_3)
            total += counted * weight[j]
        sums[i, 0] = s_0
        sums[i, 1] = s_1
        sums[i, 2] = s_2
        sums[i, 3] = s_3
        sums[i, 4] = s_4
        sums[i, 5] = total


@compiled_inline
def _bump(z: float) -> float:
    """Return ``exp(−z)`` within five standard deviations, as a power of a Padé approximant."""
    u = (z if z < 12.5 else 12.5) / 32
    even = 120 + 12 * u * u
    odd = u * (60 + u * u)
    return ((even - odd) / (even + odd)) ** 32 if z < 12.5 else 0.0


@compiled_inline
def _narrower(bump: float) -> float:
    """Return a bump at a third of its width. What is negligible is zero, and never subnormal."""
    return (bump if bump > 0.2 else 0.0) ** 9
