"""The conditional intensity, given the past and its labels, and its integrals.

If the labels are a draw from their posterior, events and labels together are a draw from the
model. Counts minus these integrals are then martingales, whose variance is the integral itself,
however clustered the events are.

References
----------
Daley and Vere-Jones (2003). An Introduction to the Theory of Point Processes, volume 1, second
edition. Springer.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geocausal.core.background.week import week_between
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.edge_correction import EdgeTable
from geocausal.core.data.shapes import Shapes
from geocausal.core.intensity import Timeline
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.models import Model, Support, landing
from geocausal.core.numerics.decay import Decay
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

_PARENTS_AT_ONCE = 2048
_POINTS_AT_ONCE = 20_000
_QUADRATURE_POINTS = 20_000
#: Sets how many earlier events `lagged_sums` takes one by one: this over the number of events.
_EXACT_TERMS = 200_000


class _Offspring(NamedTuple):
    """Expected children that land in the window."""

    #: The child's label, the parent's, when it can be born, and by parent how many would be if
    #: that period were boundless.
    channels: list[tuple[int, int, tuple[float, float], Array]]
    #: By period (before treatment, after it) and cell.
    by_cell: Array


@dataclass(frozen=True, eq=False)
class Conditional:
    """One model at one θ, on events with one labelling. No parameter of θ is free."""

    catalogue: Catalogue
    model: Model
    theta: Theta
    support: Support
    labels: Array
    cells: Shapes

    @property
    def start(self) -> float:
        """The start of the scored period."""
        return max(self.catalogue.setting.scored_from, 0.0)

    @cached_property
    def by_cell(self) -> Array:
        """The integral over each cell, in two rows: before treatment and after it."""
        timeline = self._timeline
        cells = len(self.cells)
        expected = self._offspring.by_cell.copy()
        cell_periods = timeline.cell_periods
        arising = timeline.expected(self.theta) * timeline.scored
        for label, (source, cell, share) in enumerate(self._background_terms):
            for after in (0, 1):
                among = (cell_periods.status == label) & (timeline.after == after)
                by_source = np.bincount(cell_periods.cell, arising * among)
                expected[after] += np.bincount(cell, by_source[source] * share, cells)
        return expected

    @property
    def children(self) -> Array:
        """Each event's expected children in the window, were the period boundless."""
        end = self.catalogue.setting.end
        last = (weight for *_, (_, high), weight in self._offspring.channels if high >= end)
        return sum(last, np.zeros(len(self.catalogue)))

    def gaps(self) -> Array:
        """Return the integral over the window from each scored event back to the one before."""
        catalogue = self.catalogue
        scored = catalogue.t[catalogue.first_scored :]
        knots = np.unique(np.concatenate([self._before, scored]))
        steps = np.diff(self._background_until(knots))
        for _, label, (low, high), weight in self._offspring.channels:
            own = self.labels == label
            decay = self._in_time(label)
            cuts = np.union1d(knots, np.clip([low, high], knots[0], knots[-1]))
            born = lagged_sums(decay, self.support.lag, catalogue.t[own], weight[own], cuts)
            born *= (cuts[:-1] >= low) & (cuts[1:] <= high)
            steps += np.bincount(np.searchsorted(knots, cuts[1:]) - 1, born, len(steps))
        total = np.concatenate([[0.0], np.cumsum(steps)])
        return np.diff(total[np.searchsorted(knots, scored)], prepend=0.0)

    def at(self, t: Array, xy: Array, patch: Array) -> Array:
        """Return the intensity by point and label, at points in order of time."""
        pieces = np.array_split(np.arange(len(t)), len(t) // _POINTS_AT_ONCE + 1)
        found = [self._at(t[rows], xy[rows], patch[rows]) for rows in pieces if len(rows)]
        return np.concatenate([np.empty((0, 2)), *found])

    @cached_property
    def at_events(self) -> Array:
        """The intensity by scored event and label."""
        catalogue = self.catalogue
        likelihood = Likelihood(
            catalogue, self.model, self.support, max_pairs=np.inf, edge_correction=False
        )
        return likelihood.weights(self.theta).intensities(self.labels)[catalogue.first_scored :]

    def _at(self, t: Array, xy: Array, patch: Array) -> Array:
        """Put the points among the events that can excite them, as events that beget nothing."""
        catalogue = self.catalogue
        rows = slice(*np.searchsorted(catalogue.t, [t[0] - self.support.lag, t[-1]]))
        real = catalogue.take(rows)
        none = np.zeros(len(t))
        order = np.argsort(np.concatenate([real.t, t]), kind="stable")
        columns = ((real.t, t), (real.xy, xy), (real.mark, none), (real.patch, patch))
        setting = replace(catalogue.setting, scored_from=float(np.nextafter(t[0], -np.inf)))
        merged = Catalogue(setting, *(np.concatenate(column)[order] for column in columns))
        weights = Likelihood(
            merged, self.model, self.support, max_pairs=np.inf, edge_correction=False
        ).weights(self.theta)
        is_point = order >= len(real)
        for kernel in (weights.stay, weights.switch):
            kernel[is_point[weights.parent[: len(kernel)]]] = 0.0
        return weights.intensities(np.concatenate([self.labels[rows], none])[order])[is_point]

    @property
    def _before(self) -> tuple[float, float]:
        return self.start, self.catalogue.setting.treatment_time

    def _in_time(self, label: int) -> Decay:
        return self.model.in_time(self.theta, label)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.catalogue.setting, self.theta)

    def _background_until(self, times: Array) -> Array:
        """Return the integral of the background over the window, up to some times."""
        timeline = self._timeline
        field = self.catalogue.setting.field
        total = np.zeros(len(times))
        cell_periods = timeline.cell_periods
        rate = timeline.rate(self.theta).value * timeline.scored
        edges = np.union1d(cell_periods.cuts, times)
        random_effects = self.theta.random_effects
        rhythm = np.ones(len(edges) - 1)
        if random_effects is not None:
            rhythm *= week_between(random_effects.week, edges)
        if random_effects is not None and random_effects.shocks is not None:
            # The window's multiplier is taken as the mean of those of some cells, spread over it.
            cells = np.unique(random_effects.shocks.region, return_index=True)[1][::4]
            middles = (edges[1:] + edges[:-1]) / 2
            rhythm *= np.mean(
                [random_effects.shocks.at(middles, np.full(len(middles), c)) for c in cells], 0
            )
        for label, (source, _, share) in enumerate(self._background_terms):
            seen = field.cell_share(self.theta, label).value * np.bincount(source, share)
            height = rate * seen[cell_periods.cell] * (cell_periods.status == label)
            opens, closes = (
                np.searchsorted(edges, ends) for ends in (cell_periods.low, cell_periods.high)
            )
            change = np.bincount(opens, height, len(edges)) - np.bincount(
                closes, height, len(edges)
            )
            steps = np.cumsum(change)[:-1] * np.diff(field.elapsed(self.theta, label, edges).value)
            steps *= rhythm
            total += np.concatenate([[0.0], np.cumsum(steps)])[np.searchsorted(edges, times)]
        return total

    @cached_property
    def _background_terms(self) -> list[tuple[Array, Array, Array]]:
        """List by label (source, cell, the share of the source's background that is seen there)."""
        field = self.catalogue.setting.field
        displacement = self.model.displacement(self.theta)
        if displacement is None:
            cells = np.arange(len(self.cells))
            return [(cells, cells, np.ones(len(cells)))] * 2
        patch, points, counts = field.quadrature(_QUADRATURE_POINTS)
        parts = []
        for first in range(0, len(patch), _PARENTS_AT_ONCE):
            rows = slice(first, first + _PARENTS_AT_ONCE)
            point, cell, table = self._tabulated(points[rows])
            source = patch[rows][point]
            parts.append((source, cell, table.mass(displacement).value / counts[source]))
        source, cell, share = (np.concatenate(column) for column in zip(*parts, strict=True))
        within = (field.within_cell(self.theta, label)[source] for label in (0, 1))
        return [(field.cell[source], cell, share * own) for own in within]

    def _tabulated(self, xy: Array) -> tuple[Array, Array, EdgeTable]:
        """List (point, cell within reach), with the table of a kernel's mass in that cell."""
        point, cell = self.cells.near(xy, self.support.distance)
        return point, cell, EdgeTable.build(self.cells, xy[point], self.support.distance, cell)

    @cached_property
    def _offspring(self) -> _Offspring:
        setting = self.catalogue.setting
        schedule = self.catalogue.setting.schedule
        result = _Offspring([], np.zeros((2, len(self.cells))))
        edges = [self.start, setting.end]
        if landing.varies(self.theta) or self.model.cross == "local":
            edges.append(setting.treatment_time)
        if landing.follows_the_schedule(self.model):
            edges += [*schedule.dates, *(schedule.doses.changes if schedule.doses else ())]
        for child, label in self.model.channels:
            is_local = child != label and self.model.cross == "local"
            first = max(self.start, setting.treatment_time) if child or is_local else self.start
            for period in pairwise(np.unique(np.clip(edges, first, setting.end))):
                result.channels.append((child, label, period, np.zeros(len(self.catalogue))))
        for label in sorted({parent for _, parent in self.model.channels}):
            parents = np.flatnonzero(self.labels == label)
            for first in range(0, len(parents), _PARENTS_AT_ONCE):
                self._add_offspring(result, label, parents[first : first + _PARENTS_AT_ONCE])
        return result

    def _add_offspring(self, result: _Offspring, label: int, parents: Array) -> None:
        model = self.model
        theta = self.theta
        support = self.support
        setting = self.catalogue.setting
        own = self.catalogue.take(parents)
        event, cell, table = self._tabulated(own.xy)
        marks = own.mark[event]
        began = setting.treatment_time
        inside = table.integrate(model.in_space(theta, label, marks[table.row_of_entry])).value
        inside = inside / model.in_space(theta, label, marks).integral(support.distance**2).value
        for child, _, (low, high), by_parent in (c for c in result.channels if c[1] == label):
            children = model.productivity(theta, child, label, marks).value * inside
            middle = np.full(len(cell), (low + high) / 2)
            children = children * landing.multiplier(theta, setting, cell, middle).value
            children *= landing.admits(model, setting.schedule, (child, label), cell, middle)
            by_parent[parents] = np.bincount(event, children, len(parents))
            for after, ends in enumerate([(low, min(high, began)), (max(low, began), high)]):
                born = model.share_of_lags(theta, support, label, *(x - own.t for x in ends)).value
                result.by_cell[after] += np.bincount(cell, children * born[event], len(self.cells))


def lagged_sums(decay: Decay, max_lag: float, t: Array, weight: Array, knots: Array) -> Array:
    """Return the expected children born between successive knots, of parents with some weights.

    No parent lies strictly between two knots. The latest parents count one by one. Earlier ones
    are merged at their mean time, in groups that double in size, so the cost is O(n log n).
    """
    sums = np.zeros(len(knots) - 1)
    whole = decay.integral(max_lag).value
    keep = max(_EXACT_TERMS // len(knots), 16)
    left = np.searchsorted(t, knots[:-1], side="right")  # The groups not yet counted.
    moment = weight * t
    while len(weight):
        centre = moment / np.maximum(weight, 1e-300)
        rest = np.maximum(left - keep, 0) // 2
        for back in range(1, min(keep + 1, len(weight)) + 1):
            rows = np.flatnonzero(left - back >= 2 * rest)
            group = left[rows] - back
            lags = np.clip([knots[rows], knots[rows + 1]] - centre[group], 0.0, max_lag)
            low, high = decay.integral(lags).value
            sums[rows] += weight[group] * (high - low)
        left = rest
        pairs = rest.max(initial=0)
        weight, moment = (x[: 2 * pairs].reshape(-1, 2).sum(axis=1) for x in (weight, moment))
    return sums / whole
