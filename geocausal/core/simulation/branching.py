"""Simulation of whole catalogues, generation by generation."""

from typing import Any, NamedTuple

import numpy as np

from geocausal.core.background.timeline import Timeline
from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.models import Model, Support
from geocausal.core.models.earlier import birth_periods
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array
from geocausal.core.simulation.offspring import draw_displacements, draw_offsets
from geocausal.errors import BudgetError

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
    theta, field, z = theta.frozen(), setting.field, schedule or setting.schedule
    start, total = max(setting.scored_from, 0.0), 0

    def counts(expected: Array) -> Array:
        if not total + expected.sum() <= max_events:
            radius = model.spectral_radius(theta, setting.marks)
            cause = (
                f"The process is supercritical: each generation is {radius:.2f} times the last. "
                "Lower the productivity or shorten the period"
                if radius >= 1
                else "Lower the background rate or shorten the period"
            )
            raise BudgetError(
                f"The simulation would pass {max_events:,.0f} events. {cause}, or raise max_events."
            )
        return rng.poisson(expected)

    def seen(t: Array, xy: Array, label: int, parent: Array, only_in: int | None) -> _Generation:
        """Keep the events that land in the window, and in cells of one status if that is asked."""
        patch = field.patches.locate(xy)
        kept = patch >= 0
        if only_in is not None:
            kept &= z.status(field.cell[patch], t) == only_in
        marks = setting.marks.draw(rng.random(np.count_nonzero(kept)))
        labels = np.full(len(marks), label, np.uint8)
        return _Generation(t[kept], xy[kept], marks, patch[kept], labels, parent[kept])

    def immigrants(label: int, among: Array) -> _Generation:
        """Draw the background events of some spells: their patches, places, and then times."""
        spells, expected = timeline.spells, timeline.expected(theta) * among
        by_cell = np.bincount(spells.cell, expected)
        by_patch = by_cell[field.cell] * field.within_cell(theta, label)
        patch = np.repeat(np.arange(len(by_patch)), counts(by_patch))
        xy, cell = field.scatter(patch, rng.random((len(patch), 3)), rng), field.cell[patch]
        if theta.levels and theta.levels.hot_spots:
            xy = theta.levels.hot_spots.relocate(xy, cell, field.cells, rng)
        xy += draw_displacements(model, theta, support, rng.random((len(patch), 2))).xy
        total, ends = np.cumsum(expected), np.cumsum(by_cell)
        target = ends[cell] - rng.random(len(patch)) * by_cell[cell]
        possible = np.flatnonzero(expected)
        spell = possible[np.searchsorted(total[possible][:-1], target)]
        left = np.clip((total[spell] - target) / expected[spell], 0.0, 1 - 1e-12)
        t = field.draw_times(theta, label, spells.low[spell].clip(0), spells.high[spell], left)
        return seen(t, xy, label, np.full(len(patch), -1), None)

    def children(
        parents: _Generation, offset: int, child: int, label: int, period: tuple[Any, ...]
    ) -> _Generation:
        rows = np.flatnonzero(parents.label == label)
        t, marks = parents.t[rows], parents.mark[rows]
        low, high = (z.onset if child else period[0]) - t, period[1] - t
        expected = (model.productivity(theta, child, label, marks) * period[2]).value
        expected = expected * model.share_of_lags(theta, support, label, low, high).value
        own = np.repeat(np.arange(len(rows)), counts(expected))
        uniform = rng.random((len(own), 3))
        step = draw_offsets(model, theta, support, label, marks[own], uniform, low[own], high[own])
        only_in = child if child != label and model.cross == "local" else None
        born = np.maximum(t[own] + step.lag, np.nextafter(t[own], np.inf))
        return seen(born, parents.xy[rows[own]] + step.xy, child, offset + rows[own], only_in)

    timeline = Timeline(setting, theta, z)
    after, status = timeline.after & timeline.scored, timeline.spells.status
    stages = (0, timeline.scored & ~after & ~status), (0, after & ~status), (1, status)
    parts = [immigrants(label, among) for label, among in stages]
    if history is not None:
        control, orphan = np.zeros(len(history), np.uint8), np.full(len(history), -1)
        parts.insert(
            0, _Generation(history.t, history.xy, history.mark, history.patch, control, orphan)
        )
    generations = [_joined(parts)]
    channels = [
        (child, label, period)
        for child, label in model.channels
        if z.treated.any() or not (child or label)
        for period in birth_periods(setting, theta, child, start)
    ]
    while channels and len(generations[-1].t):
        offset, total = total, total + len(generations[-1].t)
        generations.append(_joined([children(generations[-1], offset, *c) for c in channels]))

    events = _joined(generations)
    order = np.argsort(events.t, kind="stable")
    t, xy, mark, patch, labels, parent = (column[order] for column in events)
    parent = np.where(parent < 0, -1, np.argsort(order)[parent])
    return Simulation(Catalogue(setting, t, xy, mark, patch), labels, parent)


def _joined(parts: list[_Generation]) -> _Generation:
    return _Generation(*(np.concatenate(column) for column in zip(*parts, strict=True)))
