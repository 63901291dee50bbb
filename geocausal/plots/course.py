"""The treated cells' events step by step: as seen, as fitted, and as they would have been."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.measure import MeanMeasure, headline, while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.estimate import Estimates
from geocausal.core.runtime import Array
from geocausal.results.state import FitState
from geocausal.results.tables import headline_obstacle

#: The shape of a curve needs fewer sample paths than its total, which the fit supplies.
_PATHS = 2**17
_STEPS = 36
_LEAST_STEPS_AFTER = 6


class Course(NamedTuple):
    """Counts in the cells that are ever treated, in steps of time."""

    #: The limits of the steps: times, or times since each cell's start. Treatment starts at one.
    edges: Array
    #: The number of steps before that.
    before: int
    #: By step: the time for which cells are counted, summed over them; and their events.
    exposure: Array
    observed: Array
    #: By step: the events that the model expects as things were. NaN where it has no number.
    fitted: Array
    #: By step after the start: the events expected otherwise, and the effect so far in the cells
    #: under treatment. They are None if the effect is not identified.
    counterfactual: Estimates | None
    running: Estimates | None


def course(state: FitState, *, since: bool, cells: Array | None = None) -> Course:
    """Count by the calendar or, with ``since``, by the time since each cell's start.

    ``cells`` marks the treated cells to count, if not all.
    """
    z = state.study.catalogue.setting.schedule
    cells = z.treated if cells is None else cells
    steps = _Steps(state, since, cells)
    fitted = np.full(len(steps), np.nan)
    descent = replace(state.measure.descent, paths=min(state.measure.descent.paths, _PATHS))
    later = MeanMeasure(descent)
    pair = headline(z)

    def expected(schedule: Schedule, total: Quantity) -> tuple[Quantity, Quantity]:
        """Return each step's count and its part under treatment, scaled to the fit's own total."""
        whole = steps.expected(later, schedule)
        under = steps.expected(later, schedule, under_treatment=True)
        scale = total.value[cells].sum() / max(under.value.sum(), 1e-300)
        return whole * scale, under * scale

    totals = while_treated(state.measure, *pair)
    (new, new_under), (old, old_under) = map(expected, pair, totals)
    actual, otherwise = (old, new) if z.throughout else (new, old)
    if not next(state.obstacles(z)):
        fitted = actual.value + _before_any_start(state, steps, later)

    counterfactual = running = None
    if not headline_obstacle(state):
        after = slice(steps.before, None)
        counterfactual = state.estimates(lambda _: otherwise[after])
        effect = (new_under - old_under)[after]
        so_far = [effect[: k + 1].total() for k in range(len(effect))]
        running = state.estimates(lambda _: Quantity.stack(so_far))
    return Course(
        steps.edges, steps.before, steps.exposure, steps.observed, fitted, counterfactual, running
    )


def _before_any_start(state: FitState, steps: "_Steps", later: MeanMeasure) -> Array:
    """Return the events expected before the first start, or NaN where the model scores none."""
    setting = state.study.catalogue.setting
    origin = max(setting.scored_from, 0.0)
    expected = np.zeros(len(steps))
    if origin < setting.treatment_time:
        earlier = MeanMeasure(later.descent.before_treatment(origin))
        expected = steps.expected(earlier, setting.schedule.treating(False)).value
    unscored = steps.summed(steps.high.clip(max=origin) - steps.low.clip(max=origin)) > 1e-9
    return np.where(unscored, np.nan, expected)


class _Steps:
    """Each cell's time, cut into pieces that lie in one step and have one treatment."""

    def __init__(self, state: FitState, since: bool, cells: Array) -> None:
        self._catalogue = state.study.catalogue
        self._amounts = state.study.amounts
        end = self._catalogue.setting.end
        z = self._catalogue.setting.schedule
        shift = z.start if since else np.zeros(len(z))
        if since:
            # Further back, fewer than half the cells would be in view.
            first = -np.median(z.start[z.treated])
            start = 0.0
            last = (np.minimum(z.end, end) - z.start)[z.treated].max()
        else:
            first = 0.0
            start = z.onset
            last = end
        self.edges, self.before = _edges(first, start, last)
        field = self._catalogue.setting.field
        if field.panel is not None:  # A step holds whole periods, as the first cohort has them.
            origin = z.onset if since else 0.0
            edges = origin + self.edges
            length = np.median(np.diff(field.panel.edges))
            earlier = np.round(edges / length) * length  # Later cohorts see further back.
            self.edges = np.unique(np.where(edges < 0, earlier, field.resolved(edges))) - origin
            self.before = int(np.searchsorted(self.edges, start - 1e-9))

        cuts = np.column_stack([field.resolved(shift[:, None] + self.edges), z.bounds])
        self._cuts = np.sort(cuts.clip(0, end), axis=1)
        self.low, self.high = self._cuts[:, :-1], self._cuts[:, 1:]
        middle = (self.low + self.high) / 2
        step = np.searchsorted(self.edges, middle - shift[:, None]) - 1
        self._is_treated = z.status(np.arange(len(z))[:, None], middle)
        counted = cells[:, None] & (step >= 0) & (step < len(self)) & (self.high > self.low)
        if since:  # A cell leaves the picture when its treatment ends.
            counted &= self._is_treated | (step < self.before)
        #: By cell and piece: its step, or -1.
        self._step = np.where(counted, step, -1)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def summed(self, by_piece: Array) -> Array:
        """Add up a table of cells and pieces, by step."""
        counted = self._step >= 0
        return np.bincount(self._step[counted], by_piece[counted], len(self))

    @property
    def exposure(self) -> Array:
        """The time that the cells spend in each step."""
        return self.summed(self.high - self.low)

    @property
    def observed(self) -> Array:
        """The events in each step."""
        cell = self._catalogue.cell
        t = self._catalogue.t.clip(min=1e-12)
        passed = sum(t > cut[cell] for cut in self._cuts.T)
        step = self._by_phase(self._step)[cell, passed]
        return np.bincount(step[step >= 0], self._amounts[step >= 0], len(self))

    def expected(
        self, measure: MeanMeasure, z: Schedule, *, under_treatment: bool = False
    ) -> Quantity:
        """Return the events that a measure expects in each step."""
        step = np.where(self._is_treated, self._step, -1) if under_treatment else self._step
        return measure.grouped(z, self._cuts, self._by_phase(step), len(self))

    @staticmethod
    def _by_phase(step: Array) -> Array:
        """Add the times before the first cut and after the last, which belong to no step."""
        return np.pad(step, ((0, 0), (1, 1)), constant_values=-1)


def _edges(first: float, start: float, last: float) -> tuple[Array, int]:
    """Cut the time before the start and after it into steps of about one length."""
    before = int(np.ceil(_STEPS * (start - first) / (last - first)))
    before = min(before, _STEPS - _LEAST_STEPS_AFTER)
    earlier = np.linspace(first, start, before + 1)[:-1]
    return np.concatenate([earlier, np.linspace(start, last, _STEPS - before + 1)]), before
