"""The background's intensity: in each cell-period, at the events, and as a compensator.

`Timeline` puts the background's terms in time together. `Immigration` is its part of the
likelihood: a Hawkes process is a branching process, whose background events are its immigrants.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.background.layout import RATES, Layout
from geocausal.core.background.shocks import Shocks
from geocausal.core.background.week import week_at
from geocausal.core.data.catalogue import FROM_THE_START, Catalogue, Setting, not_with_kinds
from geocausal.core.data.edge_correction import EdgeTable
from geocausal.core.data.schedule import Schedule
from geocausal.core.models import Model, Support
from geocausal.core.models.landing import RHO, SHIFT, thins
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import InputError


class Timeline:
    """A setting's cell-periods, cut further wherever the random effects step.

    Methods that take a ``label`` suppose that it holds in every cell-period. By default, each has
    its own status.
    """

    def __init__(
        self,
        setting: Setting,
        theta: Theta,
        schedule: Schedule | None = None,
        cuts: Any = (),
        own_cuts: Array | None = None,
    ) -> None:
        """Cut the time, under the observed schedule or another, and also at any further cuts."""
        self.setting = setting
        self._thins = thins(theta)
        self.schedule = schedule = schedule or setting.schedule
        #: Whether treatment multiplies the untreated rate, and so has no ``mu_1``.
        self._has_one_rate = self._thins or schedule.throughout
        self.layout: Layout | None = theta.random_effects.layout if theta.random_effects else None
        if setting.kinds is not None and schedule.kinds is None and self.layout is not None:
            # Without the layers, the first kind's background would pass for the whole.
            raise InputError(not_with_kinds("This"))
        common = [FROM_THE_START, setting.scored_from, setting.treatment_time, *cuts]
        own = []
        if self.layout is not None:
            common = [*common, *self.layout.knots]
            own = [setting.field.resolved(self.layout.own_cuts(schedule))]
        panel = setting.field.panel
        self._panel = panel if panel is not None and panel.varies else None
        if self._panel is not None:
            common = [*common, *self._panel.edges[1:-1]]
        if SHIFT in theta.values:
            own.append(setting.schedule.bounds)
        own += [] if own_cuts is None else [own_cuts]
        times = np.unique(np.minimum([*common, setting.end], setting.end))
        self.cell_periods = schedule.cell_periods(times, np.hstack(own) if own else None)
        self._designs: dict[int | None, Any] = {}
        self._covariates_by_label: dict[int | None, Any] = {}

    @cached_property
    def scored(self) -> Array:
        """Whether each cell-period lies in the scored period."""
        return self.cell_periods.middle > self.setting.scored_from

    @cached_property
    def after(self) -> Array:
        """Whether each cell-period comes after the first start."""
        return self.cell_periods.middle > self.setting.treatment_time

    def is_treated(self, label: int | None = None) -> Array:
        """Tell whether each cell-period is under treatment."""
        return (
            self.cell_periods.status
            if label is None
            else np.full(len(self.cell_periods), bool(label))
        )

    def rate_of(self, label: int | None = None) -> Array:
        """Return the position of each cell-period's rate among `RATES`."""
        is_before = self.setting.own_rate & ~self.after
        untreated = np.where(is_before, RATES.index("mu_pre"), RATES.index("mu_0"))
        if self._has_one_rate:
            return untreated
        return np.where(self.is_treated(label), RATES.index("mu_1"), untreated)

    def design(self, label: int | None = None) -> Any:
        """Return the sparse design matrix of the random effects, with a row by cell-period."""
        if label not in self._designs:
            assert self.layout is not None
            self._designs[label] = self.layout.design(
                self.cell_periods, self.rate_of(label), self.is_treated(label)
            )
        return self._designs[label]

    def rate(self, theta: Theta, label: int | None = None) -> Factor:
        """Return the rate that the whole window would have if it were as each cell-period is."""
        cell_periods = self.cell_periods
        rate, indicators, terms = self._covariates(label)
        log_gradients = {name: indicators[name] for name in RATES if name in theta.names}
        value = np.array([theta.values.get(name, np.nan) for name in RATES])[rate]
        if theta.random_effects is not None:
            value *= np.exp(self.design(label) @ theta.random_effects.coefficients)
        terms = {name: x for name, x in terms.items() if name != SHIFT or SHIFT in theta.values}
        found = Factor(value, log_gradients) * Factor.exp(theta, terms)
        if self._panel is not None:
            found *= self._panel.factor(theta, cell_periods.cell, cell_periods.middle)
        if self._thins:
            treated = self.is_treated(label)
            found *= Factor.where(treated, Factor.parameter(theta, RHO.name), Factor(1.0))
        return found

    def _covariates(self, label: int | None) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """Return `rate_of`, the same as indicators, and the terms of the log rate."""
        if label not in self._covariates_by_label:
            cell = self.cell_periods.cell
            t = self.cell_periods.middle
            rate = self.rate_of(label)
            indicators = {name: (rate == k).astype(float) for k, name in enumerate(RATES)}
            treated = self.is_treated(label)
            terms = self.schedule.terms(cell, t, treated)
            if self.schedule.neighbours is not None:
                terms["displacement"] = np.where(treated, 0.0, self.cell_periods.treated_neighbours)
            # The shift is zero wherever a cell-period is as it really was.
            terms[SHIFT] = self.setting.schedule.status(cell, t).astype(float) - treated
            self._covariates_by_label[label] = rate, indicators, terms
        return self._covariates_by_label[label]

    def exposure(
        self, theta: Theta, label: int | None = None, retained: Factor | None = None
    ) -> Factor:
        """Return each cell-period's share of the window times its length, with covariates in both.

        ``retained`` is the share of each patch's events that counts.
        """
        cell_periods = self.cell_periods
        field = self.setting.field

        def of(k: int) -> Factor:
            share = field.share(theta, k) * (1.0 if retained is None else retained)
            length = field.elapsed(theta, k, cell_periods.cuts).through(
                lambda elapsed: elapsed[cell_periods.closes] - elapsed[cell_periods.opens]
            )
            cell_share = share.through(lambda x: np.bincount(field.cell, x))
            return cell_share.take(cell_periods.cell) * length

        return self.by_label(cell_periods.status, of) if label is None else of(label)

    def expected(self, theta: Theta, label: int | None = None) -> Array:
        """Return the number of background events that each cell-period is expected to have."""
        theta = theta.frozen()
        return self.rate(theta, label).value * self.exposure(theta, label).value

    def by_label(self, treated: Array, factor: Callable[[int], Factor]) -> Factor:
        """Choose, row by row, what a function of the field gives for the row's label."""
        if self.setting.field.is_shared:
            return factor(0)
        return Factor.where(treated, factor(1), factor(0))

    def normalisers(self, theta: Theta) -> tuple[Array, Array]:
        """Return the log of the random effects' mean multiplier of each rate, and its gradient."""
        assert theta.random_effects is not None
        coefficients = theta.random_effects.coefficients
        logs = coefficients[: len(RATES)].copy()
        gradients = np.eye(len(coefficients), len(RATES))
        for k, (label, cell, length, design) in self._averaged_over.items():
            weight = self.setting.field.cell_share(theta.frozen(), label).value[cell] * length
            if weight.any():
                scaled = weight * np.exp(design @ coefficients)
                logs[k] = np.log(scaled.sum() / weight.sum())
                gradients[:, k] = scaled @ design / scaled.sum()
        return logs, gradients

    @cached_property
    def _averaged_over(self) -> dict[int, tuple[int, Array, Array, Any]]:
        """By rate: its label, and the cell, length and design of each cell-period in its mean.

        ``mu_0`` is a mean over the time after the first start, with no cell treated. ``mu_1`` is
        one over each cell's dates of treatment, with all treated. ``mu_pre`` is one over the time
        before the first start.
        """
        assert self.layout is not None
        periods = self.cell_periods
        due = self.schedule.is_due(periods.cell, periods.middle) & (not self._has_one_rate)
        before = self.scored & ~self.after & self.setting.own_rate
        found = {}
        for k, (label, counted) in enumerate([(0, self.after), (1, due), (0, before)]):
            if counted.any():
                own = periods.take(counted)
                rate = self.rate_of(label)[counted]
                design = self.layout.design(own, rate, np.full(len(own), bool(label)))
                found[k] = label, own.cell, own.high - own.low, design
        return found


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


class Occupied(NamedTuple):
    """The cell-periods that have a term of the background. Among small cells, they are few."""

    #: By term: its position among them.
    of_term: Array
    #: The sparse matrix that adds up a value of each term in them, once for each of its events.
    totals: Any
    #: Their rows of the random effects' design matrix.
    design: Any


class Immigration:
    """Background events, seen where they arise."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.field = catalogue.setting.field
        self._event = np.arange(len(catalogue))
        self._patch = catalogue.patch
        self._density = self.field.density_within(catalogue.xy, catalogue.patch)
        self._timeline: Timeline | None = None
        self._occupied: Occupied | None = None
        self._rate: tuple[Theta, Factor] | None = None
        self._hot_spots: tuple[HotSpots, Array, Array] | None = None
        self._shocks: tuple[Shocks, Array] | None = None

    def timeline(self, theta: Theta) -> Timeline:
        """Return the cell-periods, cut as θ's random effects need."""
        layout = theta.random_effects and theta.random_effects.layout
        if self._timeline is None or self._timeline.layout is not layout:
            self._timeline = self._cut(theta)
            self._cell_period = self._find(self._timeline, self.catalogue.t)
            self._occupied = None
        return self._timeline

    def occupied(self, theta: Theta) -> Occupied:
        """Return the cell-periods of the `background_terms`."""
        timeline = self.timeline(theta)
        if self._occupied is None:
            rows, of_term = np.unique(self._cell_period, return_inverse=True)
            totals = adder(of_term, len(rows), self.catalogue.size[self._event])
            self._occupied = Occupied(of_term, totals, timeline.design()[rows])
        return self._occupied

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
        intensity = self._rate_at(theta).take(cell_period) * shape
        size = self.catalogue.size[self._event]
        return BackgroundTerms(self._event, cell_period, treated, intensity, size)

    def expected(self, theta: Theta) -> Factor:
        """Return the background's compensator in each cell-period, or zero if it is not scored."""
        timeline = self.timeline(theta)
        exposure = timeline.exposure(theta, retained=self._retained(theta))
        return self._rate_at(theta) * exposure * timeline.scored

    def compensator(self, theta: Theta) -> Factor:
        """Return the expected number of background events in the scored period."""
        return self.expected(theta).through(np.sum)

    def _rate_at(self, theta: Theta) -> Factor:
        """Return the timeline's rate. The latest is kept, as an evaluation needs it twice."""
        latest = self._rate
        if latest is None or latest[0] is not theta:
            latest = self._rate = theta, self.timeline(theta).rate(theta)
        return latest[1]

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
