"""Charts of the effect: over time, by dose, by distance, by group or kind, and under doubt."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocausal.core.models.kinds import entry_names
from geocausal.diagnostics.explanation import WHOLE, side_by_side
from geocausal.diagnostics.trends import SIZES, trend_bounds
from geocausal.diagnostics.trends import event_study as event_study_table
from geocausal.errors import InputError
from geocausal.plots import canvas
from geocausal.results.arguments import Allocation
from geocausal.results.bootstrap import Bootstrap
from geocausal.results.estimands import Estimands
from geocausal.results.groups import SLOPE, kind_matrix, kinds_of
from geocausal.results.tables import headline_obstacle, parameter_table, ring_table

_EVENT_STUDIES = {
    "since": "Effect by time since the start",
    "cohort": "Effect by the date on which cells started",
    "period": "Effect by calendar period",
}
_CHANGE = "Change in the treated cells (%)"
#: The axis follows the intervals up to a rise of this many per cent, or twice the largest estimate.
_HIGHEST = 200.0
#: With more kinds than this, a square of their matrix has no room for its interval.
_MOST_WITH_INTERVALS = 5
#: A forest plot's axis ends at this rise in per cent, or half as far again as the largest estimate.
_LARGEST_RISE = 150.0
#: The prefix of each method's columns, with its place within a row and its style.
_METHODS: dict[str, tuple[float, dict[str, Any]]] = {
    "": (-0.14, {"color": canvas.TREATED, "marker": "o", "label": "geocausal"}),
    "did_": (0.14, {"color": canvas.GREY, "marker": "s", "label": "Difference-in-differences"}),
}


class Charts(canvas.Pictures):
    """The charts of the effect in ``fit.plot``."""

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
        study = self._study
        table = event_study_table(self._state, by)
        if table["effect"].isna().all() and (cause := headline_obstacle(self._state)):
            return canvas.notice(ax, _EVENT_STUDIES[by], f"The effect is not identified. {cause}")
        since = f"Time since the cell's start ({study.clock.unit})"
        ax = canvas.chart(ax, _EVENT_STUDIES[by], since, _CHANGE)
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
            test = "cannot be made" if np.isnan(p_value) else canvas.p_value(p_value)
            note += f" Test for a trend before the start: {test}."
        else:
            first = self._setting.treatment_time
            last = self._setting.end if by == "period" else self._schedule.start.max()
            margin = 0.04 * (self._setting.end - first)
            ax.set_xlim(*canvas.times(study.clock, [first - margin, last + margin]))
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
        z = self._schedule
        dose = self._study.design.dose
        assert z.doses is not None
        if table["pct"].isna().all() and (cause := next(state.obstacles(z.treating(False)))):
            reason = f"The count with no dose, which this compares with, is not identified. {cause}"
            return canvas.notice(ax, "Effect by dose", reason)
        name = f"Dose ({dose})" if isinstance(dose, str) and dose != "dose" else "Dose"
        ax = canvas.chart(ax, "Effect by dose", name, _CHANGE)
        x = table.index.to_numpy()
        ax.plot(x, table["pct"], ".-", color=canvas.TREATED, label="Had all got this dose")
        canvas.band(ax, x, table["pct_lo"], table["pct_hi"], canvas.TREATED, "95% interval")
        given = np.unique(z.doses.values[z.treated])
        given = given[canvas.thinned(len(given), 500)]
        rug: dict[str, Any] = {"color": canvas.INK, "ms": 12, "transform": ax.get_xaxis_transform()}
        ax.plot(given, np.zeros(len(given)), "|", label="Doses given", **rug)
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
        table = ring_table(self._state)
        distance = "Distance from the site" + (" (km)" if self._study.partition.plane.wkt else "")
        ax = canvas.chart(ax, "Effect by distance", distance, "Change in events (%)")
        ax.use_sticky_edges = False  # Otherwise the lowest interval would stand on the axis.
        inner = table["ring_from"]
        outer = table["ring_to"]
        height = table["pct_hi"] - table["pct_lo"]
        pale: dict[str, Any] = {"color": canvas.TREATED, "alpha": canvas.PALE, "align": "edge"}
        ax.hlines(table["pct"], inner, outer, canvas.TREATED, lw=2, label="Estimate")
        ax.bar(inner, height, outer - inner, table["pct_lo"], lw=0, label="95% interval", **pale)
        canvas.level(ax, zorder=1)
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
        return forest(side_by_side({"fit": self._state}), ax)

    def kind_matrix(self, *, ax: Axes | None = None) -> Axes:
        """Draw `Fit.kind_matrix`: who triggers whom, with each entry's 95% interval.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        state = self._state
        kinds = kinds_of(state)
        if not state.model.channels:
            raise InputError(
                "In this model no event triggers another, so there is nothing to draw."
            )
        children = kind_matrix(state).to_numpy()
        title = "Children of an untreated event"
        ax = canvas.chart(ax, title, "Kind of child", "Kind of parent", (canvas.WIDTH, 4.2))
        ax.grid(visible=False)
        darkest = max(children.max(), 0.1)
        ax.imshow(children, cmap="Blues", vmin=0, vmax=darkest, aspect="auto")

        params = parameter_table(state)
        for child, row in enumerate(entry_names(kinds)):
            for parent, name in enumerate(row):
                value, _, lower, upper = params.loc[name]
                text = f"{value:.2f}"
                if len(row) <= _MOST_WITH_INTERVALS and np.isfinite(lower):
                    text += f"\n({lower:.2f} to {upper:.2f})"
                colour = "white" if value > 0.6 * darkest else canvas.INK
                ax.text(child, parent, text, ha="center", va="center", color=colour, fontsize=8)

        for set_ticks in (ax.set_xticks, ax.set_yticks):
            canvas.name_ticks(set_ticks, map(str, kinds.names), width=14)
        return ax

    def trend_bounds(self, *, ax: Axes | None = None) -> Axes:
        """Draw `Fit.trend_bounds`: how the interval grows with the size of a hidden trend.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        state = self._state
        table = trend_bounds(state, np.linspace(0, max(SIZES), 41).tolist())
        size = "Hidden trend, in multiples of the largest earlier drift"
        ax = canvas.chart(ax, "The effect under hidden trends", size, _CHANGE)
        canvas.band(ax, table.index, table.pct_lo, table.pct_hi, canvas.BLUE, "95% interval", 0.2)
        estimate = Estimands(state).percent_change().value
        ax.axhline(estimate, color=canvas.BLUE, label="Estimate")
        _per_cent_axis(ax, table.assign(pct=estimate))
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
        low, high = np.quantile(draws, [0.025, 0.975])  # refits.daite would redo the work.
        estimate = Estimands(refits.state.fit).daite(a, b)
        estimate = replace(estimate, se=draws.std(ddof=1), lower=low, upper=high)
        title = "The effect across bootstrap refits"
        ax = canvas.chart(ax, title, "Change in expected events", "Refits")
        bins = int(np.clip(1.5 * np.sqrt(len(draws)), 5, 40))
        ax.hist(draws, bins, color="#7fb8d8", edgecolor="white", linewidth=0.5)
        value, lower, upper = (
            estimate.rounded(x).replace("-", "−") for x in (estimate.value, low, high)
        )
        ax.axvline(estimate.value, color=canvas.INK, label=f"Estimate, {value}")
        ax.axvline(low, color=canvas.INK, ls="--", lw=1, label=f"95% interval, {lower} to {upper}")
        ax.axvline(high, color=canvas.INK, ls="--", lw=1)
        if draws.min() - np.ptp(draws) <= 0 <= draws.max() + np.ptp(draws):
            ax.axvline(0, color=canvas.VERMILION, ls=":", label="No effect")
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(canvas.plain_numbers())
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        note = f"{len(draws):,} refits to simulated events."
        if failed := sum(refits.failures.values()):
            note += f" Another {failed:,} failed, and are left out."
        canvas.legend_below(ax, note=note)
        return ax


def _per_cent_axis(ax: Axes, table: pd.DataFrame) -> None:
    """Show zero, and keep an interval that says nothing from flattening the others."""
    canvas.level(ax, zorder=1)
    values = table[["pct", "pct_lo", "pct_hi"]].to_numpy()
    values = np.where(np.isfinite(values), values, 0)
    low = values.min(initial=0)
    high = min(values.max(initial=0), max(_HIGHEST, 2 * values[:, 0].max(initial=0)))
    margin = 0.08 * (high - low) or 1.0
    ax.set_ylim(low - margin, high + margin)
    ax.yaxis.set_major_formatter(canvas.plain_numbers())


def forest_size(rows: int) -> tuple[float, float]:
    """Return the size of a forest plot with so many rows, in inches."""
    return canvas.WIDTH, 1.7 + 0.38 * rows


def forest(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw rows of `geocausal.effects_table`."""
    if table.empty or not {"fit", "by", "name", "pct", "pct_lo", "pct_hi"} <= set(table.columns):
        raise InputError("A table to draw must have rows, and the columns of effects_table().")
    table = table[(table["name"] != SLOPE) | table.get("effect", table["pct"]).notna()]
    ax = canvas.chart(ax, "Effects, with 95% intervals", _CHANGE, "", forest_size(len(table)))
    ax.axvline(0, color=canvas.INK, lw=0.8)

    rows = np.arange(len(table))
    for prefix, (offset, style) in _METHODS.items():
        if f"{prefix}pct" in table and table[f"{prefix}pct"].notna().any():
            value, lower, upper = (table[f"{prefix}pct{end}"] for end in ("", "_lo", "_hi"))
            ax.hlines(rows + offset, lower, upper, style["color"], lw=1.6)
            ax.plot(value, rows + offset, ls="", ms=5, **style)

    note = ""
    limit = np.fmax(_LARGEST_RISE, 1.5 * table["pct"].max())
    if ax.get_xlim()[1] > limit:
        ax.set_xlim(-100, limit)
        note = "An interval that reaches the edge goes on beyond it."
    labels = [_label(row, table["fit"].nunique() > 1) for row in table.to_dict("records")]
    canvas.name_ticks(ax.set_yticks, labels, width=36)
    ax.set_ylim(len(table) - 0.5, -0.5)
    canvas.legend_below(ax, note=note)
    return ax


def _label(row: dict[Any, Any], names_the_fit: bool) -> str:
    if row["by"] == WHOLE:
        return str(row["fit"]) if names_the_fit else "In all"
    return f"{row['fit']}: {row['name']}" if names_the_fit else str(row["name"])
