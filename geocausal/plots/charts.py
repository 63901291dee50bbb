"""Charts of the effect: over time, by dose, by distance, and under doubt."""

import textwrap
from dataclasses import replace
from itertools import accumulate
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.estimate import Estimates
from geocausal.core.runtime import Array
from geocausal.diagnostics.explanation import side_by_side
from geocausal.diagnostics.trends import SIZES, trend_bounds
from geocausal.diagnostics.trends import event_study as event_study_table
from geocausal.errors import require_choice
from geocausal.plots import canvas, forest, kinds
from geocausal.plots.basemap import is_zone
from geocausal.plots.course import Course, course
from geocausal.results.arguments import Allocation
from geocausal.results.bootstrap import Bootstrap
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState
from geocausal.results.tables import headline_obstacle, ring_table
from geocausal.study.rings import has_rings
from geocausal.study.study import Study

COUNTERFACTUAL_SIZE = (canvas.WIDTH, 5.4)
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
#: The axis follows the band up to this many times the highest line.
_HEADROOM = 2.5
_BAND: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}
#: The shape of a curve needs fewer sample paths than its end, which the fit supplies.
_PATHS = 2**15
_MOST_STEPS = 4000
_EXPECTED = (
    (canvas.TREATED, "-", "Expected with the policy"),
    (canvas.CONTROL, "--", "Expected without it"),
)
_EVENT_STUDIES = {
    "since": "Effect by time since the start",
    "cohort": "Effect by the date on which cells started",
    "period": "Effect by calendar period",
}
_CHANGE = "Change in the treated cells (%)"
#: The axis follows the intervals up to a rise of this many per cent, or twice the largest estimate.
_HIGHEST = 200.0


class Charts(canvas.Pictures):
    """The charts of the effect in ``fit.plot``."""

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
        study = state.study
        z = state.study.catalogue.setting.schedule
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
        state = self._state
        catalogue = state.study.catalogue
        clock = state.study.clock
        setting = catalogue.setting
        seen = catalogue.t[catalogue.first_post :]
        so_far = np.cumsum(state.study.amounts[catalogue.first_post :])
        ax = canvas.chart(
            ax,
            "Events since the policy began",
            "",
            f"Cumulative {state.study.counted}, in all cells",
        )
        rows = canvas.thinned(len(seen), _MOST_STEPS)
        ax.step(
            canvas.times(clock, np.r_[setting.treatment_time, seen[rows], setting.end]),
            np.r_[0, so_far[rows], so_far[-1]],
            where="post",
            color=canvas.INK,
            linewidth=1.3,
            zorder=3,
            label="Observed",
        )
        t, paths = expected_paths(state)
        note = "Bands are 95% intervals of the expected count. Actual counts scatter more widely."
        causes = list(state.obstacles(setting.schedule, setting.schedule.treating(False)))
        when = canvas.times(clock, t)
        for path, (colour, dashes, label), cause in zip(paths, _EXPECTED, causes, strict=True):
            if cause:
                note += "\n" + textwrap.fill(f"{label}: not identified. {cause}", canvas.NOTE_WIDTH)
                continue
            value, lower, upper = path
            ax.plot(when, value, dashes, color=colour, label=label)
            ax.fill_between(
                when, np.maximum(lower, 0), upper, color=colour, alpha=0.18, linewidth=0
            )
        ax.margins(x=0)
        ax.set_ylim(bottom=0)
        ax.yaxis.set_major_formatter(canvas.plain_numbers())
        canvas.time_axis(ax, state.study)
        canvas.legend_below(ax, note=note)
        return ax

    def event_study(
        self, by: Literal["since", "cohort", "period"] = "since", *, ax: Axes | None = None
    ) -> Axes:
        """Draw the change in the treated cells over time, in per cent, with 95% intervals.

        By time since the start, it shows the steps before the start too, which should lie near
        zero, and gives the p-value of that test.

        Parameters
        ----------
        by : {"since", "cohort", "period"}, default "since"
            As in `Fit.event_study`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        state = self._state
        table = event_study_table(state, by)
        study = state.study
        if table["effect"].isna().all() and (cause := headline_obstacle(state)):
            return canvas.notice(ax, _EVENT_STUDIES[by], f"The effect is not identified. {cause}")
        ax = canvas.chart(
            ax, _EVENT_STUDIES[by], f"Time since the cell's start ({study.clock.unit})", _CHANGE
        )
        start, end = (canvas.wall_times(table[name]) for name in ("start", "end"))
        x = start if by == "cohort" else start + (end - start) / 2
        before = table["effect"].isna().to_numpy()
        for rows, colour, face, label in (
            (before, "#666666", "white", "Before the start"),
            (~before, canvas.TREATED, canvas.TREATED, "Under treatment"),
        ):
            if rows.any():
                own = table[rows]
                ax.vlines(x[rows], own["pct_lo"], own["pct_hi"], colour, lw=1.3, gid=label)
                ax.plot(x[rows], own["pct"], "o", color=colour, mfc=face, ms=5.5, label=label)
        _per_cent_axis(ax, table)
        note = "Lines are 95% intervals."
        if by == "since":
            ax.axvline(0, color=canvas.GREY, ls=":", lw=0.8, zorder=0)
            ax.set_xlim(start[0] - 0.02 * (end[-1] - start[0]), end[-1])
            ax.xaxis.set_major_formatter(canvas.plain_numbers())
            p_value = table.attrs["pre_trend_p"]
            test = "cannot be tested" if np.isnan(p_value) else canvas.p_value(p_value)
            note += f" Parallel trends before the start: {test}."
        else:
            setting = study.catalogue.setting
            last = setting.end if by == "period" else setting.schedule.start.max()
            margin = 0.04 * (setting.end - setting.treatment_time)
            ax.set_xlim(
                *canvas.times(study.clock, [setting.treatment_time - margin, last + margin])
            )
            canvas.time_axis(ax, study)
        canvas.legend_below(ax, note=note)
        return ax

    def dose_response(self, doses: Any = None, *, ax: Axes | None = None) -> Axes:
        """Draw the change in the treated cells against the dose, in per cent, with a 95% band.

        Parameters
        ----------
        doses : list of float, optional
            As in `Fit.dose_response`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        state = self._state
        table = Estimands(state).dose_response(doses).sort_index()
        study = state.study
        z = study.catalogue.setting.schedule
        dose = study.design.dose
        assert z.doses is not None
        if table["pct"].isna().all() and (cause := next(state.obstacles(z.treating(False)))):
            reason = f"The count with no dose, which this compares with, is not identified. {cause}"
            return canvas.notice(ax, "Effect by dose", reason)
        name = f"Dose ({dose})" if isinstance(dose, str) and dose != "dose" else "Dose"
        ax = canvas.chart(ax, "Effect by dose", name, _CHANGE)
        x = table.index.to_numpy()
        colour = canvas.TREATED
        ax.plot(x, table["pct"], ".-", color=colour, label="Had all got this dose")
        ax.fill_between(
            x,
            table["pct_lo"],
            table["pct_hi"],
            color=colour,
            alpha=0.18,
            lw=0,
            label="95% interval",
        )
        given = np.unique(z.doses.values[z.treated])
        given = given[canvas.thinned(len(given), 500)]
        place = ax.get_xaxis_transform()
        ax.plot(
            given,
            np.zeros(len(given)),
            "|",
            color=canvas.INK,
            ms=12,
            transform=place,
            label="Doses given",
        )
        _per_cent_axis(ax, table)
        ax.xaxis.set_major_formatter(canvas.plain_numbers())
        canvas.legend_below(ax)
        return ax

    def rings(self, *, ax: Axes | None = None) -> Axes:
        """Draw the change against the distance from the sites, in per cent, with 95% intervals.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        state = self._state
        table = ring_table(state)
        unit = " (km)" if state.study.partition.plane.wkt else ""
        ax = canvas.chart(
            ax, "Effect by distance", f"Distance from the site{unit}", "Change in events (%)"
        )
        ax.use_sticky_edges = False  # Otherwise the lowest interval would stand on the axis.
        inner = table["ring_from"]
        outer = table["ring_to"]
        colour = canvas.TREATED
        height = table["pct_hi"] - table["pct_lo"]
        band: dict[str, Any] = {
            "color": colour,
            "alpha": 0.18,
            "linewidth": 0,
            "label": "95% interval",
        }
        ax.hlines(table["pct"], inner, outer, colour, lw=2, label="Estimate")
        ax.bar(inner, height, outer - inner, table["pct_lo"], align="edge", **band)
        ax.axhline(0, color=canvas.INK, linewidth=0.8, zorder=1)
        ax.set_xlim(0, outer.max())
        edges = [0.0, *outer]
        ax.set_xticks(edges, [f"{edge:g}" for edge in edges])
        ax.yaxis.set_major_formatter(canvas.plain_numbers())
        canvas.legend_below(ax, note="The first step is the treated zone.")
        return ax

    def forest(self, *, ax: Axes | None = None) -> Axes:
        """Draw the change in the treated cells and in each group or kind, with DiD beside each.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return forest.forest(side_by_side({"fit": self._state}), ax)

    def kind_matrix(self, *, ax: Axes | None = None) -> Axes:
        """Draw `Fit.kind_matrix`: who triggers whom, with each entry's 95% interval.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return kinds.matrix(self._state, ax)

    def trend_bounds(self, *, ax: Axes | None = None) -> Axes:
        """Draw `Fit.trend_bounds`: how the interval grows with the size of a hidden trend.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        state = self._state
        table = trend_bounds(state, np.linspace(0, max(SIZES), 41).tolist())
        ax = canvas.chart(
            ax,
            "The effect under hidden trends",
            "Hidden trend, in multiples of the largest earlier drift",
            "Change in the treated cells (%)",
        )
        ax.fill_between(
            table.index,
            table.pct_lo,
            table.pct_hi,
            color=canvas.BLUE,
            alpha=0.2,
            lw=0,
            label="95% interval",
        )
        ax.axhline(Estimands(state).percent_change().value, color=canvas.BLUE, label="Estimate")
        ax.axhline(0, color=canvas.INK, linewidth=0.8)
        breakdown = table.attrs["breakdown"]
        if 0 < breakdown < max(SIZES):
            label = f"The finding breaks down at {breakdown:.2g}"
            ax.axvline(breakdown, color=canvas.VERMILION, linestyle="--", label=label)
        ax.set_xlim(0, max(SIZES))
        canvas.legend_below(ax)
        return ax

    def bootstrap(
        self,
        bootstrap: Bootstrap,
        a: Allocation = "observed",
        b: Allocation = "none",
        *,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the distribution of the effect across a bootstrap's refits.

        Parameters
        ----------
        bootstrap : Bootstrap
            From ``fit.bootstrap()``.
        a, b : allocation
            As in `Fit.daite`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refits = self._own(bootstrap)
        draws = refits.daite_draws(a, b).to_numpy()
        low, high = np.quantile(
            draws, [0.025, 0.975]
        )  # As refits.daite, which would redo the work.
        estimate = replace(
            Estimands(refits.state.fit).daite(a, b), se=draws.std(ddof=1), lower=low, upper=high
        )
        ax = canvas.chart(
            ax, "The effect across bootstrap refits", "Change in expected events", "Refits"
        )
        bins = int(np.clip(1.5 * np.sqrt(len(draws)), 5, 40))
        ax.hist(draws, bins, color="#7fb8d8", edgecolor="white", linewidth=0.5)
        value, lower, upper = (
            estimate.rounded(x).replace("-", "−")
            for x in (estimate.value, estimate.lower, estimate.upper)
        )
        ax.axvline(estimate.value, color=canvas.INK, label=f"Estimate, {value}")
        ax.axvline(
            estimate.lower,
            color=canvas.INK,
            ls="--",
            lw=1,
            label=f"95% interval, {lower} to {upper}",
        )
        ax.axvline(estimate.upper, color=canvas.INK, ls="--", lw=1)
        if draws.min() - np.ptp(draws) <= 0 <= draws.max() + np.ptp(draws):
            ax.axvline(0, color=canvas.VERMILION, ls=":", label="No effect")
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(canvas.plain_numbers())
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        failed = sum(refits.failures.values())
        note = f"{len(draws):,} refits to simulated events."
        if failed:
            note += f" Another {failed:,} failed, and are left out."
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
    z = state.study.catalogue.setting.schedule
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
        name = "With a tenth less dose" if z.throughout else "Without the policy"
        ax.plot(at, value, "--", color=canvas.CONTROL, lw=1.8, zorder=3, label=name)
        ax.fill_between(at, low, high, color=canvas.CONTROL, label="Its 95% interval", **_BAND)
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
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.plot(at, value, color=canvas.INK, gid="running total")
    ax.fill_between(at, low, high, color=canvas.INK, alpha=0.12, linewidth=0)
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


def expected_paths(state: FitState) -> tuple[Array, list[Array]]:
    """Return times; and with the policy and without, the expected count and its limits as rows."""
    setting = state.study.catalogue.setting
    z = setting.schedule
    descent = state.measure.descent
    # A steady background bends the curve early on. A changing one can bend it anywhere.
    steady = z.is_simple and not (setting.field.temporal or setting.field.flexible)
    shares = np.linspace(0, 1, 9) ** 1.5 if steady else np.linspace(0, 1, 25)
    t = setting.treatment_time + shares * (setting.end - setting.treatment_time)
    scope = Scope(cuts=np.tile(t[1:-1], (len(z), 1)))
    rough = MeanMeasure(replace(descent, paths=min(descent.paths, _PATHS)))

    def path(allocation: Schedule) -> Array:
        steps = (rough.counts(allocation, scope, phase).total() for phase in range(len(t) - 1))
        running = Quantity.stack(accumulate(steps))
        curves = _with_margins(state.estimates(lambda _: running))
        ends = _with_margins(state.estimates(lambda m: m.counts(allocation).total()))
        value, below, above = np.c_[np.zeros(3), curves / curves[:, -1:].clip(1e-300) * ends]
        return np.array([value, value - below, value + above])

    return t, [path(z), path(z.treating(False))]


def _with_margins(found: Estimates) -> Array:
    return np.array([found.value, found.value - found.lower, found.upper - found.value])


def _per_cent_axis(ax: Axes, table: pd.DataFrame) -> None:
    """Show zero, and keep an interval that says nothing from flattening the others."""
    ax.axhline(0, color=canvas.INK, linewidth=0.8, zorder=1)
    values = table[["pct", "pct_lo", "pct_hi"]].to_numpy()
    values = np.where(np.isfinite(values), values, 0)
    low = values.min(initial=0)
    high = min(values.max(initial=0), max(_HIGHEST, 2 * values[:, 0].max(initial=0)))
    margin = 0.08 * (high - low) or 1.0
    ax.set_ylim(low - margin, high + margin)
    ax.yaxis.set_major_formatter(canvas.plain_numbers())
