"""Simulation: draws from a model's kernels, and whole catalogues, generation by generation.

The background events are drawn first. Each event then has a Poisson number of children, whose mean
is its productivity, and whose lags and offsets are drawn from its kernel.

References
----------
Møller and Rasmussen (2006). Approximate simulation of Hawkes processes. Methodology and Computing
in Applied Probability 8, 53-64.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.intensity import Timeline
from geocausal.core.models import Model, Support, landing
from geocausal.core.numerics.decay import draw_between, height
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import BudgetError


class Offsets(NamedTuple):
    """Moves in time and space, with the density at which they were drawn."""

    lag: Array
    xy: Array
    #: Only its slopes are of use, and they are computed only for free parameters.
    density: Factor


def draw_offsets(
    model: Model,
    theta: Theta,
    support: Support,
    parent: int,
    marks: Array,
    uniform: Array,
    low: Any = 0.0,
    high: Any = np.inf,
    farthest: float = np.inf,
) -> Offsets:
    """Place children relative to their parents, within some limits, with three uniforms each."""
    values = theta.frozen()
    low = np.clip(low, 0, support.lag)
    high = np.clip(high, 0, support.lag)
    distance2 = draw_between(
        model.in_space(values, parent, marks),
        0.0,
        min(support.distance, farthest) ** 2,
        uniform[:, 0],
    )
    lag = draw_between(model.in_time(values, parent), low, high, uniform[:, 2])
    density = Factor(1.0)
    if theta.free:
        density = model.height(theta, parent, marks, lag, distance2)
        density /= model.volume(theta, support, parent, marks)
    return Offsets(lag, _around(distance2, uniform[:, 1]), density)


def draw_displacements(model: Model, theta: Theta, support: Support, uniform: Array) -> Offsets:
    """Displace background events, if the model does, with two uniforms each."""
    decay = model.displacement(theta)
    still = np.zeros(len(uniform))
    if decay is None:
        return Offsets(still, np.zeros((len(uniform), 2)), Factor(1.0))
    distance2 = draw_between(decay, 0.0, support.distance**2, uniform[:, 0])
    density = height((decay, distance2)) / decay.integral(support.distance**2)
    return Offsets(still, _around(distance2, uniform[:, 1]), density)


def _around(distance2: Array, turn: Array) -> Array:
    angle = (2 * np.pi * turn).astype(np.float32)  # Single precision vectorises.
    return np.sqrt(distance2)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


MAX_EVENTS = 5_000_000


class Simulation(NamedTuple):
    """Simulated events, after the history that they were given."""

    catalogue: Catalogue
    labels: Array
    #: The position of each event's parent, or -1.
    parent: Array


class _Generation(NamedTuple):
    t: Array
    xy: Array
    mark: Array
    patch: Array
    label: Array
    parent: Array


class _Birth(NamedTuple):
    """One way in which children are born: their label, their parent's, and a period."""

    child: int
    parent: int
    start: float
    end: float
    #: Children are drawn as if `landing.multiplier` were this everywhere, and are then thinned.
    largest_factor: float


def simulate(
    setting: Setting,
    model: Model,
    theta: Theta,
    support: Support,
    rng: np.random.Generator,
    *,
    history: Catalogue | None = None,
    schedule: Schedule | None = None,
    max_events: float = MAX_EVENTS,
) -> Simulation:
    """Simulate from ``setting.scored_from`` to the end, by default under the setting's schedule."""
    theta = theta.frozen()
    timeline = Timeline(setting, theta, schedule or setting.schedule)
    simulator = _Simulator(timeline, model, theta, support, rng, max_events)

    after = timeline.after & timeline.scored
    status = timeline.cell_periods.status
    parts = [
        simulator.immigrants(0, timeline.scored & ~after & ~status),
        simulator.immigrants(0, after & ~status),
        simulator.immigrants(model.mechanism.treated_label, status),
    ]
    if history is not None:
        control = np.zeros(len(history), np.uint8)
        orphan = np.full(len(history), -1)
        earlier = _Generation(history.t, history.xy, history.mark, history.patch, control, orphan)
        parts.insert(0, earlier)

    generations = [_joined(parts)]
    births = _births(timeline, model, theta, max(setting.scored_from, 0.0))
    while births and len(generations[-1].t):
        parents = generations[-1]
        first_parent = simulator.events
        simulator.events += len(parents.t)
        children = [simulator.children(parents, first_parent, birth) for birth in births]
        generations.append(_joined(children))

    events = _joined(generations)
    order = np.argsort(events.t, kind="stable")
    t, xy, mark, patch, labels, parent = (column[order] for column in events)
    parent = np.where(parent < 0, -1, np.argsort(order)[parent])
    return Simulation(Catalogue(setting, t, xy, mark, patch), labels, parent)


def simulate_counts(
    history: Catalogue,
    setting: Setting,
    theta: Theta,
    rng: np.random.Generator,
    schedule: Schedule | None = None,
) -> Simulation:
    """Do the same for a table of counts, with one Poisson draw for each cell-period."""
    field = setting.field
    timeline = Timeline(setting, theta, schedule, () if field.panel is None else field.panel.edges)
    counts = rng.poisson(timeline.expected(theta) * timeline.scored)
    drawn = np.flatnonzero(counts)
    cell = timeline.cell_periods.cell[drawn]

    t = np.append(history.t, timeline.cell_periods.middle[drawn])
    patch = np.append(history.patch, field.first_patch[cell])
    sizes = np.append(history.size, counts[drawn])
    labels = np.append(np.zeros(len(history), bool), timeline.cell_periods.status[drawn])
    catalogue = Catalogue(setting, t, field.anchor[patch], np.zeros(len(t)), patch, sizes)
    order = np.argsort(t, kind="stable")
    return Simulation(catalogue.take(order), labels[order].astype(np.uint8), np.full(len(t), -1))


@dataclass
class _Simulator:
    """Draws the generations of one catalogue."""

    timeline: Timeline
    model: Model
    theta: Theta
    support: Support
    rng: np.random.Generator
    max_events: float
    #: The number of events in the finished generations.
    events: int = 0

    def immigrants(self, label: int, among: Array) -> _Generation:
        """Draw the background events of some cell-periods: their patches, places and times."""
        theta = self.theta
        rng = self.rng
        field = self.timeline.setting.field
        cell_periods = self.timeline.cell_periods
        expected = self.timeline.expected(theta) * among
        by_cell = np.bincount(cell_periods.cell, expected)
        by_patch = by_cell[field.cell] * field.within_cell(theta, label)
        patch = np.repeat(np.arange(len(by_patch)), self._counts(by_patch))
        cell = field.cell[patch]

        xy = field.scatter(patch, rng.random((len(patch), 3)), rng)
        if theta.random_effects and theta.random_effects.hot_spots:
            xy = theta.random_effects.hot_spots.relocate(xy, cell, field.cells, rng)
        xy += draw_displacements(self.model, theta, self.support, rng.random((len(patch), 2))).xy

        # Each time comes from inverting the cumulative expected count of the event's cell.
        cumulative = np.cumsum(expected)
        target = np.cumsum(by_cell)[cell] - rng.random(len(patch)) * by_cell[cell]
        possible = np.flatnonzero(expected)
        period = possible[np.searchsorted(cumulative[possible][:-1], target)]
        share_left = np.clip((cumulative[period] - target) / expected[period], 0.0, 1 - 1e-12)
        low = cell_periods.low[period].clip(0)
        t = field.draw_times(theta, label, low, cell_periods.high[period], share_left)
        return self._seen(t, xy, label, np.full(len(patch), -1), None)

    def children(self, parents: _Generation, first_parent: int, birth: _Birth) -> _Generation:
        """Draw one kind of children of a generation, which starts at row ``first_parent``."""
        model = self.model
        theta = self.theta
        label = birth.parent
        rows = np.flatnonzero(parents.label == label)
        t = parents.t[rows]
        marks = parents.mark[rows]
        low, high = birth.start - t, birth.end - t
        expected = model.productivity(theta, birth.child, label, marks).value * birth.largest_factor
        expected = expected * model.share_of_lags(theta, self.support, label, low, high).value

        own = np.repeat(np.arange(len(rows)), self._counts(expected))
        uniform = self.rng.random((len(own), 3))
        lags = (low[own], high[own])
        offset = draw_offsets(model, theta, self.support, label, marks[own], uniform, *lags)
        born = np.maximum(t[own] + offset.lag, np.nextafter(t[own], np.inf))
        xy = parents.xy[rows[own]] + offset.xy
        return self._seen(born, xy, birth.child, first_parent + rows[own], birth)

    def _counts(self, expected: Array) -> Array:
        """Draw Poisson counts, unless they would make the catalogue too large."""
        if self.events + expected.sum() <= self.max_events:
            return self.rng.poisson(expected)
        radius = self.model.spectral_radius(self.theta, self.timeline.setting.marks)
        cause = "Lower the background rate or shorten the period"
        if radius >= 1:
            cause = (
                f"The process is supercritical: each generation is {radius:.2f} times the last. "
                "Lower the productivity or shorten the period"
            )
        raise BudgetError(
            f"The simulation would pass {self.max_events:,.0f} events. {cause}, or raise "
            "max_events."
        )

    def _seen(
        self, t: Array, xy: Array, label: int, parent: Array, birth: _Birth | None
    ) -> _Generation:
        """Keep the events that land in the window and, of children, those that survive there."""
        setting = self.timeline.setting
        z = self.timeline.schedule
        patch = setting.field.patches.locate(xy)
        cell = setting.field.cell[patch]
        kept = patch >= 0
        if birth is not None:
            if self.model.cross == "local":
                kept &= landing.admits(self.model, z, (birth.child, birth.parent), cell, t)
            factor = landing.multiplier(self.theta, setting, cell, t, z).value
            survival = factor / birth.largest_factor
            if (survival < 1).any():
                kept &= self.rng.random(len(t)) < survival
        marks = setting.marks.draw(self.rng.random(np.count_nonzero(kept)))
        labels = np.full(len(marks), label, np.uint8)
        return _Generation(t[kept], xy[kept], marks, patch[kept], labels, parent[kept])


def _births(timeline: Timeline, model: Model, theta: Theta, start: float) -> list[_Birth]:
    setting = timeline.setting
    z = timeline.schedule
    cell_periods = timeline.cell_periods
    factor = landing.multiplier(theta, setting, cell_periods.cell, cell_periods.middle, z).value
    periods = [(start, setting.end)]
    if landing.EARLIER.name in theta.values and start < setting.treatment_time:
        periods = [(start, setting.treatment_time), (setting.treatment_time, setting.end)]
    births = []
    for child, parent in model.channels:
        if (child or parent) and not z.treated.any():
            continue
        for low, high in [(z.onset, setting.end)] if child else periods:
            during = (cell_periods.high > low) & (cell_periods.low < high)
            births.append(_Birth(child, parent, low, high, factor[during].max(initial=1e-300)))
    return births


def _joined(parts: list[_Generation]) -> _Generation:
    return _Generation(*(np.concatenate(column) for column in zip(*parts, strict=True)))
