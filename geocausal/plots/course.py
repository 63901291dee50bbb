"""The events over the study: as seen, as fitted, and as they would have been."""

import textwrap
from dataclasses import replace
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import MeanMeasure, headline, while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.estimate import Estimates
from geocausal.core.runtime import Array
from geocausal.errors import require_choice
from geocausal.plots import canvas
from geocausal.plots.maps import is_zone
from geocausal.results.description import question
from geocausal.results.state import FitState
from geocausal.results.tables import headline_obstacle
from geocausal.study.rings import has_rings
from geocausal.study.study import Study

COUNTERFACTUAL_SIZE = (canvas.WIDTH, 5.4)
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
#: The axis follows the band up to this many times the highest line.
_HEADROOM = 2.5
#: The shape of a curve needs fewer sample paths than its total, which the fit supplies.
_PATHS, _CUMULATIVE_PATHS = 2**17, 2**15
_MOST_VERTICES = 4000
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


class CoursePictures(canvas.Pictures):
    """The pictures of the events over time in ``fit.plot``."""

    def counterfactual(
        self, by: Literal["calendar", "since"] | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """Draw the treated cells' events over the whole period, beside what they would have had.

        The band is a pointwise 95% interval of the count expected without the policy. A second
        panel adds up the effect in the cells under treatment. Before the start, the model's fit
        should run through the observed events. Around sites with rings, it counts the zones alone.

        Parameters
        ----------
        by : {"calendar", "since"}, optional
            Align the cells by the date, or by the time since each one's start. The default is
            "since" if their starts differ.
        ax : Axes, optional
            Its place is shared between the two panels.

        Returns
        -------
        Axes
            The upper panel.

        Examples
        --------
        >>> fit.plot.counterfactual().figure.savefig("counterfactual.png", dpi=200)
        """
        state = self._state
        study = self._study
        z = self._schedule
        if by is None:
            by = "since" if np.ptp(z.start[z.treated]) else "calendar"
        require_choice("by", by, ("calendar", "since"))
        cells, name = _headline_cells(study)
        found = course(state, since=by == "since", cells=cells)
        upper = canvas.axes(ax, COUNTERFACTUAL_SIZE)
        lower = _panel_below(upper)
        if by == "since":
            unit, length = _unit(study, np.ptp(found.edges) / 4)
            x = found.edges / length
        else:
            x = canvas.times(study.clock, found.edges)

        _events(upper, state, found, x, name, None if by == "since" else cells.sum())
        _running_total(lower, state, found, x)
        upper.set_xlim(x[0], x[-1])
        if by == "since":
            lower.set_xlabel(f"{unit.capitalize()}s since each cell's start")
            lower.xaxis.set_major_formatter(canvas.plain_numbers())
            for panel in (upper, lower):
                panel.axvline(0, color=canvas.GREY, ls=":", lw=1, label="Treatment starts")
        else:
            canvas.time_axis(upper, study)
            canvas.time_axis(lower, study)
            upper.set_xlabel("")
        canvas.legend_below(lower, upper.get_legend_handles_labels()[0], columns=2)
        return upper

    def cumulative(self, *, ax: Axes | None = None) -> Axes:
        """Draw the count since treatment: observed, and expected with and without the policy.

        The bands are pointwise 95% intervals of the expected counts. They leave out the chance
        in any one run of events, so the observed count may stray outside them.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        study = self._study
        setting = self._setting
        after = slice(study.catalogue.first_post, None)
        seen = study.catalogue.t[after]
        so_far = np.cumsum(study.amounts[after])
        counted = f"Cumulative {study.counted}, in all cells"
        ax = canvas.chart(ax, "Events since the policy began", "", counted)
        rows = canvas.thinned(len(seen), _MOST_VERTICES)
        x = canvas.times(study.clock, np.r_[setting.treatment_time, seen[rows], setting.end])
        y = np.r_[0, so_far[rows], so_far[-1]]
        ax.step(x, y, where="post", color=canvas.INK, lw=1.3, zorder=3, label="Observed")

        note = "Bands are 95% intervals of the expected count. Actual counts scatter more widely."
        for z, colour, dashes, label in (
            (self._schedule, canvas.TREATED, "-", "Expected with the policy"),
            (self._schedule.treating(False), canvas.CONTROL, "--", "Expected without it"),
        ):
            if cause := next(self._state.obstacles(z)):
                note += "\n" + textwrap.fill(f"{label}: not identified. {cause}", canvas.NOTE_WIDTH)
                continue
            t, value, lower, upper = _expected_so_far(self._state, z)
            when = canvas.times(study.clock, t)
            ax.plot(when, value, dashes, color=colour, label=label)
            canvas.band(ax, when, np.maximum(lower, 0), upper, colour)
        ax.margins(x=0)
        ax.set_ylim(bottom=0)
        ax.yaxis.set_major_formatter(canvas.plain_numbers())
        canvas.time_axis(ax, study)
        canvas.legend_below(ax, note=note)
        return ax


def _panel_below(upper: Axes) -> Axes:
    """Give the lowest third of some axes' place to new ones."""
    if (place := upper.get_subplotspec()) is not None:
        rows = place.subgridspec(2, 1, height_ratios=[2, 1])
        upper.set_subplotspec(rows[0])
        lower = upper.figure.add_subplot(rows[1], sharex=upper)
    else:
        left, bottom, width, height = upper.get_position().bounds
        upper.set_position((left, bottom + 0.38 * height, width, 0.62 * height))
        lower = upper.figure.add_axes((left, bottom, width, 0.32 * height), sharex=upper)
    upper.tick_params(labelbottom=False)
    return lower


def _headline_cells(study: Study) -> tuple[Array, str]:
    """Mark and name the cells that the summary's headline is about."""
    z = study.catalogue.setting.schedule
    if z.throughout:
        return z.treated, "all the cells"
    if has_rings(study.cells) and (zones := is_zone(study)).any():
        return zones, "the sites' zones"
    return z.treated, "the treated cells"


def _events(
    ax: Axes, state: FitState, found: Course, x: Array, where: str, cells: int | None
) -> None:
    """Draw the rate in so many cells together or, with None, for each cell."""
    unit, length = _unit(state.study, 2 * np.diff(found.edges).max())
    to_rate = (cells or 1) * length / np.where(found.exposure > 0, found.exposure, np.nan)
    label = f"{state.study.counted.capitalize()} per {'' if cells else 'cell and '}{unit}"
    canvas.chart(ax, f"The events in {where}", "", label)

    middle = x[:-1] + np.diff(x) / 2
    lines = [found.observed * to_rate, found.fitted * to_rate]
    ax.plot(middle, lines[0], "o-", color=canvas.INK, ms=3, lw=1.2, zorder=4, label="Observed")
    ax.plot(middle, lines[1], color=canvas.TREATED, lw=1.4, zorder=3, label="The model's fit")
    highest = 0.0
    if (otherwise := found.counterfactual) is not None:
        after = slice(found.before, None)
        # The first and the last step's values run on to the start and to the end.
        at = np.concatenate([x[after][:1], middle[after], x[-1:]])
        value, low, high = (
            np.pad(counts.clip(0) * to_rate[after], 1, mode="edge")
            for counts in (otherwise.value, otherwise.lower, otherwise.upper)
        )
        name = question(state.study).otherwise.capitalize()
        ax.plot(at, value, "--", color=canvas.CONTROL, lw=1.8, zorder=3, label=name)
        canvas.band(ax, at, low, high, canvas.CONTROL, "Its 95% interval")
        lines.append(value)
        highest = np.nanmax(high)
    tallest = np.nanmax(np.concatenate(lines))
    ax.set_ylim(0, 1.05 * np.clip(highest, tallest, _HEADROOM * tallest) or 1.0)
    ax.yaxis.set_major_formatter(canvas.plain_numbers())


def _running_total(ax: Axes, state: FitState, found: Course, x: Array) -> None:
    canvas.chart(ax, "", "", "Effect so far\n(events)")
    if (running := found.running) is None:
        cause = textwrap.fill(f"Not identified. {headline_obstacle(state)}", canvas.NOTE_WIDTH)
        ax.text(0.5, 0.5, cause, ha="center", va="center", size="x-small", transform=ax.transAxes)
        ax.set_yticks([])
        return
    at = x[found.before :]
    value, low, high = (np.append(0, y) for y in (running.value, running.lower, running.upper))
    canvas.level(ax, color=canvas.GREY)
    ax.plot(at, value, color=canvas.INK, gid="running total")
    canvas.band(ax, at, low, high, canvas.INK, alpha=0.12)
    total = f"{value[-1]:+z,.0f}".replace("-", "−")
    warning = "" if state.converged else ". The fit DID NOT CONVERGE"
    ax.set_title(
        f"Running total of the effect: {total} {state.study.counted}{warning}", fontsize="medium"
    )
    ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(canvas.plain_numbers())


def _unit(study: Study, longest: float) -> tuple[str, float]:
    """Return the longest familiar unit of time up to some length, and its own length."""
    if not study.clock.dated:
        return "time unit", 1.0
    fitting = [name for name, days in _DAYS.items() if days <= longest]
    name = fitting[-1] if fitting else "hour"
    return name, _DAYS[name]


def _expected_so_far(state: FitState, z: Schedule) -> tuple[Array, Array, Array, Array]:
    """Return times, and the count that is expected by each, with its lower and upper limits."""
    setting = state.study.catalogue.setting
    # A steady background bends the curve early on. A changing one can bend it anywhere.
    steady = setting.schedule.is_simple and not (setting.field.temporal or setting.field.flexible)
    shares = np.linspace(0, 1, 9) ** 1.5 if steady else np.linspace(0, 1, 25)
    t = setting.treatment_time + shares * (setting.end - setting.treatment_time)
    scope = Scope(cuts=np.tile(t[1:-1], (len(z), 1)))
    rough = _with_paths(state, _CUMULATIVE_PATHS)
    steps = (rough.counts(z, scope, phase).total() for phase in range(len(t) - 1))
    running = Quantity.stack(accumulate(steps))
    curves = _with_margins(state.estimates(lambda _: running))
    ends = _with_margins(state.estimates(lambda m: m.counts(z).total()))
    value, below, above = np.c_[np.zeros(3), curves / curves[:, -1:].clip(1e-300) * ends]
    return t, value, value - below, value + above


def _with_paths(state: FitState, most: int) -> MeanMeasure:
    descent = state.measure.descent
    return MeanMeasure(replace(descent, paths=min(descent.paths, most)))


def _with_margins(found: Estimates) -> Array:
    return np.array([found.value, found.value - found.lower, found.upper - found.value])


def course(state: FitState, *, since: bool, cells: Array | None = None) -> Course:
    """Count by the calendar or, with ``since``, by the time since each cell's start.

    ``cells`` marks the treated cells to count, if not all.
    """
    z = state.study.catalogue.setting.schedule
    cells = z.treated if cells is None else cells
    steps = _Steps(state, since, cells)
    fitted = np.full(len(steps), np.nan)
    later = _with_paths(state, _PATHS)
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
