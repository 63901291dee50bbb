"""The background's part of the likelihood: its intensity at the events, and its compensator.

A Hawkes process is a branching process, whose background events are called its immigrants.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.background.shocks import Shocks
from geocausal.core.background.week import week_at
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.edge_correction import EdgeTable
from geocausal.core.intensity.timeline import Timeline
from geocausal.core.models import Model, Support
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

_QUADRATURE_POINTS = 50_000


class BackgroundTerms(NamedTuple):
    """The terms of the background intensity, in order of event: one for each possible source."""

    event: Array
    #: The cell-period in which the event would have arisen, and the label that it would have.
    cell_period: Array
    label: Array
    intensity: Factor
    #: The number of events that share the term, as those of a row of counts do.
    size: Array

    @property
    def event_and_label(self) -> tuple[Array, Array]:
        """The index of each term in a table with a row for each event and a column by label."""
        return self.event, self.label.astype(np.intp)

    def probabilities(self, inverse_intensity: Array) -> Array:
        """Return the probability that each term caused its event, given 1/λ by event and label."""
        return self.intensity.value * inverse_intensity[self.event_and_label]

    def by_event(self, label: int, events: int) -> Factor:
        """Return the background intensity of one label at each event."""
        own = self.intensity * (self.label == label)
        if len(self.event) == events and not (np.diff(self.event) == 0).any():
            return own
        return own.through(lambda terms: np.bincount(self.event, terms, events))


class Immigration:
    """Background events, seen where they arise."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.field = catalogue.setting.field
        self._event = np.arange(len(catalogue))
        self._patch = catalogue.patch
        self._density = self.field.density_within(catalogue.xy, catalogue.patch)
        self._timeline: Timeline | None = None
        self._hot_spots: tuple[HotSpots, Array, Array] | None = None
        self._shocks: tuple[Shocks, Array] | None = None

    def timeline(self, theta: Theta) -> Timeline:
        """Return the cell-periods, cut as θ's random effects need."""
        layout = theta.random_effects and theta.random_effects.layout
        if self._timeline is None or self._timeline.layout is not layout:
            self._timeline = self._cut(theta)
            self._cell_period = self._find(self._timeline, self.catalogue.t)
        return self._timeline

    def background_terms(self, theta: Theta, t: Array | None = None) -> BackgroundTerms:
        """Return the background intensity at the events, or were their times ``t``."""
        timeline = self.timeline(theta)
        cell_period = self._cell_period if t is None else self._find(timeline, t)
        treated = timeline.cell_periods.status[cell_period]
        t = self.catalogue.t if t is None else t
        shape = timeline.by_label(
            treated,
            lambda k: self.field.time_factor(theta, k, t[self._event]) * self._in_space(theta, k),
        )
        if theta.random_effects is not None:
            shape *= week_at(theta.random_effects.week, t[self._event])
        if theta.random_effects is not None and theta.random_effects.shocks is not None:
            shape *= self._shock_multiplier(theta.random_effects.shocks)[self._event]
        intensity = timeline.rate(theta).take(cell_period) * shape
        size = self.catalogue.size[self._event]
        return BackgroundTerms(self._event, cell_period, treated, intensity, size)

    def expected(self, theta: Theta) -> Factor:
        """Return the background's compensator in each cell-period, or zero if it is not scored."""
        timeline = self.timeline(theta)
        exposure = timeline.exposure(theta, retained=self._retained(theta))
        return timeline.rate(theta) * exposure * timeline.scored

    def compensator(self, theta: Theta) -> Factor:
        """Return the expected number of background events in the scored period."""
        return self.expected(theta).through(np.sum)

    def _cut(self, theta: Theta) -> Timeline:
        return Timeline(self.catalogue.setting, theta)

    def _find(self, timeline: Timeline, t: Array) -> Array:
        return timeline.cell_periods.find(self.field.cell[self._patch], t[self._event])

    def _in_space(self, theta: Theta, label: int) -> Factor:
        catalogue = self.catalogue
        spots = theta.random_effects.hot_spots if theta.random_effects else None
        plain = self.field.share(theta, label).take(catalogue.patch) * self._density
        if spots is None:
            return plain
        even, bumps = self._spot_density(spots)
        return plain * even + self.field.cell_share(theta, label).take(catalogue.cell) * bumps

    def _spot_density(self, spots: HotSpots) -> tuple[Array, Array]:
        if self._hot_spots is None or self._hot_spots[0] is not spots:
            catalogue = self.catalogue
            self._hot_spots = spots, *spots.density(catalogue.t, catalogue.xy, catalogue.cell)
        return self._hot_spots[1:]

    def _shock_multiplier(self, shocks: Shocks) -> Array:
        if self._shocks is None or self._shocks[0] is not shocks:
            self._shocks = shocks, shocks.at(self.catalogue.t, self.catalogue.cell)
        return self._shocks[1]

    def _retained(self, theta: Theta) -> Factor:
        """Return the share of each patch's events that is seen in the window."""
        return Factor(1.0)


class RetimedImmigration(Immigration):
    """The events of another, at other times. Each keeps its hot spots and its shocks."""

    def __init__(self, catalogue: Catalogue, origin: Immigration, order: Array) -> None:
        """Take the catalogue whose events are the origin's rows, in some order."""
        assert type(origin) is Immigration
        super().__init__(catalogue)
        self._origin = origin
        self._order = order

    def _cut(self, theta: Theta) -> Timeline:
        return self._origin.timeline(theta)

    def _spot_density(self, spots: HotSpots) -> tuple[Array, Array]:
        even, bumps = self._origin._spot_density(spots)
        return even[self._order], bumps[self._order]

    def _shock_multiplier(self, shocks: Shocks) -> Array:
        return self._origin._shock_multiplier(shocks)[self._order]


class DispersedImmigration(Immigration):
    """Background events that are displaced before they are seen. Patches must be flat."""

    def __init__(
        self, catalogue: Catalogue, model: Model, support: Support, edge_correction: bool
    ) -> None:
        super().__init__(catalogue)
        field = self.field
        self._model = model
        self._edge_correction = edge_correction
        self._event, self._patch = field.patches.near(catalogue.xy, support.distance)
        self._sources = EdgeTable.build(
            field.patches, catalogue.xy[self._event], support.distance, self._patch
        )
        patch, points, counts = field.quadrature(_QUADRATURE_POINTS)
        table = EdgeTable.build(catalogue.setting.window, points, support.distance)
        self._window = table.summed(patch, len(counts), 1 / counts[patch])

    def _in_space(self, theta: Theta, label: int) -> Factor:
        density = self.field.share(theta, label) * (1 / self.field.area)
        return density.take(self._patch) * self._mass(self._sources, theta)

    def _retained(self, theta: Theta) -> Factor:
        return self._mass(self._window, theta) if self._edge_correction else Factor(1.0)

    def _mass(self, table: EdgeTable, theta: Theta) -> Factor:
        displacement = self._model.displacement(theta)
        assert displacement is not None
        return table.mass(displacement)
