"""The conditional intensity, given the past and its labels, and its integrals.

If the labels are a draw from their posterior, events and labels together are a draw from the
model. Counts minus these integrals are then martingales, whose variance is the integral itself,
however clustered the events are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.shapes import Shapes
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.edge_correction import EdgeTable
from geocausal.core.models import Model, Support
from geocausal.core.numerics.decay import Decay
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array

_PARENTS_AT_ONCE = 2048
_POINTS_AT_ONCE = 20_000
_QUADRATURE_POINTS = 20_000
_TIME_STEPS = 20_000
#: Sets how many earlier events `lagged_sums` takes one by one: this over the number of events.
_EXACT_TERMS = 200_000


class _Offspring(NamedTuple):
    """Expected children that land in the window."""

    #: By parent and the child's label, were the period boundless.
    by_parent: Array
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
        setting = self.catalogue.setting
        expected = self._offspring.by_cell.copy()
        for after, label, rates in self._background:
            period = (setting.treatment_time, setting.end) if after else self._before
            expected[after] += rates * setting.field.duration(self.theta, label, *period).value
        return expected

    @property
    def children(self) -> Array:
        """Each event's expected children in the window, were the period boundless."""
        return self._offspring.by_parent.sum(axis=1)

    def gaps(self) -> Array:
        """Return the integral over the window from each scored event back to the one before."""
        catalogue, setting = self.catalogue, self.catalogue.setting
        scored = catalogue.t[catalogue.first_scored :]
        knots = np.unique(np.concatenate([self._before, scored]))
        after = knots[:-1] >= setting.treatment_time
        steps = np.zeros(len(after))
        for period, label, rates in self._background:
            steps += rates.sum() * np.diff(self._elapsed(label, knots)) * (after == period)
        for child, label in self.model.channels:
            own = self.labels == label
            weight, decay = self._offspring.by_parent[own, child], self._in_time(label)
            born = lagged_sums(decay, self.support.lag, catalogue.t[own], weight, knots)
            steps += born * after if child else born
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
        real, none = catalogue.take(rows), np.zeros(len(t))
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

    def _elapsed(self, label: int, times: Array) -> Array:
        """Return the integral of the background's pace up to some times."""
        setting = self.catalogue.setting
        if not setting.field.temporal:
            return times
        edges = np.union1d(times, np.linspace(self.start, setting.end, _TIME_STEPS))
        time_factor = setting.field.time_factor(
            self.theta, label, (edges[1:] + edges[:-1]) / 2
        ).value
        return np.interp(
            times, edges, np.concatenate([[0.0], np.cumsum(time_factor * np.diff(edges))])
        )

    @cached_property
    def _background(self) -> list[tuple[int, int, Array]]:
        """List (whether after treatment, label, rate by cell at unit pace)."""
        setting, field = self.catalogue.setting, self.catalogue.setting.field
        source, cell, share = self._arrivals()
        terms = []
        for rate, label, after, _, active in setting.regimes:
            arising = self.theta[rate] * field.share(self.theta, label).value * active
            terms.append(
                (int(after), label, np.bincount(cell, arising[source] * share, len(self.cells)))
            )
        return terms

    def _arrivals(self) -> tuple[Array, Array, Array]:
        """List (patch, cell, the share of the patch's background that is seen in the cell)."""
        field, displacement = self.catalogue.setting.field, self.model.displacement(self.theta)
        if displacement is None:
            return np.arange(len(field.cell)), field.cell, np.ones(len(field.cell))
        patch, points, counts = field.quadrature(_QUADRATURE_POINTS)
        parts = []
        for first in range(0, len(patch), _PARENTS_AT_ONCE):
            rows = slice(first, first + _PARENTS_AT_ONCE)
            point, cell, table = self._tabulated(points[rows])
            source = patch[rows][point]
            parts.append((source, cell, table.mass(displacement).value / counts[source]))
        source, cell, share = (np.concatenate(column) for column in zip(*parts, strict=True))
        return source, cell, share

    def _tabulated(self, xy: Array) -> tuple[Array, Array, EdgeTable]:
        """List (point, cell within reach), with the table of a kernel's mass in that cell."""
        point, cell = self.cells.near(xy, self.support.distance)
        return point, cell, EdgeTable.build(self.cells, xy[point], self.support.distance, cell)

    @cached_property
    def _offspring(self) -> _Offspring:
        result = _Offspring(np.zeros((len(self.catalogue), 2)), np.zeros((2, len(self.cells))))
        for label in sorted({parent for _, parent in self.model.channels}):
            parents = np.flatnonzero(self.labels == label)
            for first in range(0, len(parents), _PARENTS_AT_ONCE):
                self._add_offspring(result, label, parents[first : first + _PARENTS_AT_ONCE])
        return result

    def _add_offspring(self, result: _Offspring, label: int, parents: Array) -> None:
        model, theta, support = self.model, self.theta, self.support
        setting, own = self.catalogue.setting, self.catalogue.take(parents)
        event, cell, table = self._tabulated(own.xy)
        marks = own.mark[event]
        inside = table.integrate(model.in_space(theta, label, marks[table.row_of_entry])).value
        inside = inside / model.in_space(theta, label, marks).integral(support.distance**2).value
        for child in (child for child, parent in model.channels if parent == label):
            children = model.productivity(theta, child, label, marks).value * inside
            if child != label and model.cross == "local":
                children = children * (setting.treated[cell] == child)
            result.by_parent[parents, child] = np.bincount(event, children, len(parents))
            for after, (low, high) in enumerate([self._before, (self._before[1], setting.end)]):
                if after or not child:
                    born = model.share_of_lags(
                        theta, support, label, low - own.t, high - own.t
                    ).value
                    result.by_cell[after] += np.bincount(
                        cell, children * born[event], len(self.cells)
                    )


def lagged_sums(decay: Decay, max_lag: float, t: Array, weight: Array, knots: Array) -> Array:
    """Return the expected children born between successive knots, of parents with some weights.

    No parent lies strictly between two knots. The latest parents count one by one. Earlier ones
    are merged at their mean time, in groups that double in size, so the cost is O(n log n).
    """
    sums, whole = np.zeros(len(knots) - 1), decay.integral(max_lag).value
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
        left, pairs = rest, rest.max(initial=0)
        weight, moment = (x[: 2 * pairs].reshape(-1, 2).sum(axis=1) for x in (weight, moment))
    return sums / whole
