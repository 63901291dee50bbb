"""Maps of the effects, the events and the spillover."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from geocausal.core.runtime import Array
from geocausal.errors import InputError, require_choice
from geocausal.files.writing.styles import NEGLIGIBLE_WIDTH
from geocausal.plots import canvas
from geocausal.plots.basemap import Basemap, anchors
from geocausal.results.estimands import Estimands
from geocausal.results.tables import cell_table

if TYPE_CHECKING:
    from geocausal.fit import Fit

#: The title of each column that can be mapped.
EFFECTS = {
    "effect": "Effect of the policy on each cell",
    "pct": "Effect of the policy on each cell, in per cent",
    "ite": "Effect of treating each cell on itself",
    "spill_in": "Spillover into each cell from the treated ones",
    "spill_out": "Spillover from treating each cell, to all others",
}
_CONTROL_TO_TREATED = LinearSegmentedColormap.from_list(
    "control to treated", [canvas.CONTROL, "#bdbdbd", canvas.TREATED]
)
_WIDEST_ARROW = 3.5  # Points.
_LEAST_FLOW = 0.1  # Of the largest.


def unit(column: str) -> str:
    """Say what a column of the cells' effects measures."""
    return "Change in expected events" + " (%)" * (column == "pct")


def uncertain(table: pd.DataFrame, column: str) -> Array:
    """Tell which cells' intervals include zero, and more than what would be drawn as zero."""
    if f"{column}_lo" not in table:
        return np.zeros(len(table), bool)
    lower, upper = table[f"{column}_lo"].to_numpy(), table[f"{column}_hi"].to_numpy()
    negligible = upper - lower <= NEGLIGIBLE_WIDTH * table[column].abs().max()
    return ~((lower > 0) | (upper < 0) | negligible)


def effects(source: Estimands, column: str, ax: Axes | None, *, converged: bool) -> Axes:
    """Map a column of the cells' effects."""
    require_choice("column", column, EFFECTS)
    study = source.state.study
    table = cell_table(source.state).iloc[study.partition.rows]
    base = Basemap(study, ax, EFFECTS[column])
    base.diverging(table[column].to_numpy(), unit(column))
    base.hatch(uncertain(table, column), "95% interval includes zero")
    timed = column == "pct" and len(study.catalogue.setting.schedule.dates) > 1
    notes = {
        "The fit DID NOT CONVERGE: do not rely on this map.": not converged,
        "A treated cell's change is for the time that it was treated.": timed,
    }
    return base.finish("\n".join(note for note, applies in notes.items() if applies))


def events(fit: Fit, column: str, ax: Axes | None) -> Axes:
    """Map the events after treatment, coloured by a probability."""
    require_choice("column", column, ("p_treated", "p_backgr"))
    catalogue, optimum = fit.state.study.catalogue, fit.state.solution.optimum
    colours: Colormap | str
    if column == "p_treated":
        values, colours, meaning = optimum.p_treated, _CONTROL_TO_TREATED, "of the treated process"
    else:
        values, colours, meaning = optimum.p_background, "viridis_r", "that nothing triggered it"
    after = slice(catalogue.first_post, None)
    base = Basemap(fit.state.study, ax, "Events after treatment")
    base.land()
    dots = base.points(catalogue.xy[after], "events", values[after], cmap=colours, vmin=0, vmax=1)
    base.colour_bar(dots, f"Probability {meaning}")
    return base.finish()


def spillover(fit: Fit, n: int, ax: Axes | None) -> Axes:
    """Draw the largest effects of treated cells on other cells, as arrows."""
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise InputError(f"n is the number of arrows, a whole number from 1 up, not {n!r}.")
    schedule = fit.state.study.catalogue.setting.schedule
    source, target, change = fit.state.measure.changes(schedule)
    treated, flow = schedule.treated, change.value
    flows = np.flatnonzero(treated[source] & (source != target) & (flow != 0))
    shown = flows[np.argsort(-np.abs(flow[flows]), kind="stable")[:n]]
    shown = shown[np.abs(flow[shown]) >= _LEAST_FLOW * np.abs(flow[shown]).max(initial=0)]

    focus = np.union1d(source[shown], target[shown]) if len(shown) else None
    base = Basemap(fit.state.study, ax, "Spillover from the treated cells", focus)
    base.land()
    if not len(shown):
        return base.finish("No spillover: in this fit, treating a cell changes no other.")
    centres, largest = anchors(fit.state.study), abs(flow[shown[0]])
    for k in shown:
        width = max(_WIDEST_ARROW * abs(flow[k]) / largest, 0.4)
        colour = canvas.BLUE if flow[k] < 0 else canvas.VERMILION
        base.ax.add_artist(_arrow(centres[source[k]], centres[target[k]], width, colour))
    for sign, colour, word in ((-1, canvas.BLUE, "fewer"), (1, canvas.VERMILION, "more")):
        most = (sign * flow[shown]).max()
        if most > 0:
            label = f"{canvas.number(float(f'{most:.2g}'))} {word} events at the tip"
            width = max(_WIDEST_ARROW * most / largest, 0.4)
            base.key(Line2D([], [], color=colour, lw=width, solid_capstyle="butt", label=label))
    if len(shown) == len(flows):
        return base.finish()
    share = np.abs(flow[shown]).sum() / np.abs(flow[flows]).sum()
    return base.finish(
        f"The largest {len(shown):,} flows, which carry {share:.0%} of the spillover."
    )


def _arrow(start: Array, end: Array, width: float, colour: str) -> FancyArrowPatch:
    """Bend to one side, so that flows in opposite directions stay apart."""
    head = 3 + 1.4 * width
    return FancyArrowPatch(
        tuple(start),
        tuple(end),
        arrowstyle=f"simple,tail_width={width},head_width={head},head_length={head}",
        connectionstyle="arc3,rad=0.2",
        shrinkA=1,
        shrinkB=2,
        facecolor=colour,
        edgecolor="white",
        linewidth=0.25,
        zorder=5,
        gid="flow",
    )
