"""The report's section on a policy that is more than one treatment from one date."""

from collections import Counter
from typing import Any

import numpy as np

from geocausal.plots import Plots
from geocausal.plots.basemap import map_size
from geocausal.report.figures import figure
from geocausal.report.markup import Html, section, table, tag
from geocausal.results.estimands import Estimands
from geocausal.results.estimate import Estimate
from geocausal.results.fit_results import FitResults
from geocausal.results.state import FitState
from geocausal.study.sites.rings import has_rings
from geocausal.summary import numbers

_MOST_ROWS = 20
_PARTS = {
    "direct": "In the treated cells, by their own treatment",
    "displaced": "Displaced to untreated neighbours",
    "triggered": "In other cells, through chains of events",
    "total": "In all",
}


def roll_out(state: FitState) -> Html:
    """Show the schedule, the arms, the doses and displacement, as far as the study has them."""
    study = state.study
    z = study.catalogue.setting.schedule
    content = []
    if len(z.dates) > 1:
        content.append(_schedule(state))
    if np.ptp(z.start):
        caption = "The date on which the policy began in each cell. Grey cells never had it."
        content.append(figure(Plots(FitResults(state)).schedule, caption, map_size(study)))
    has_numbers = not any(state.obstacles(z, z.treating(False)))
    if has_rings(study.cells) and has_numbers:
        caption = (
            "What the policy did at each distance from the sites. A fall in a ring means that the "
            "effect reaches that far, and a rise that events were displaced to it."
        )
        content += [_rings(state), figure(Plots(FitResults(state)).rings, caption)]
    elif len(z.arms) > 1 and has_numbers:
        content.append(_arms(state))
    if z.doses is not None and has_numbers:
        caption = (
            "What the policy would have done had every treated cell got the same dose. This holds "
            "if doses were not chosen for how well the cells would respond."
        )
        content.append(figure(Plots(FitResults(state)).dose_response, caption))
    if z.neighbours is not None and has_numbers:
        content += _displacement(state)
    return section("The doses" if z.throughout else "The roll-out", *content) if content else Html()


def _schedule(state: FitState) -> Html:
    setting = state.study.catalogue.setting
    text = state.study.clock.text
    z = setting.schedule
    given = z.treated[:, None] & (z.ends > z.starts)
    ends = np.where(z.ends < setting.end, z.ends, np.inf)
    spells = sorted(Counter(zip(z.starts[given], ends[given], strict=True)).items())
    rows = [
        [text(start), text(end) if np.isfinite(end) else "still in force", f"{cells:,}"]
        for (start, end), cells in spells[:_MOST_ROWS]
    ]
    if later := spells[_MOST_ROWS:]:
        first = later[0][0][0]
        cells = sum(cells for _, cells in later)
        rows.append([f"{text(first)} or later", "", f"{cells:,}"])
    if not z.treated.all():
        rows.append(["Never", "", f"{np.count_nonzero(~z.treated):,}"])
    return table("The schedule", ["Start", "End", "Cells"], rows, "numbers")


def _figures(row: Any) -> list[str]:
    """Write a row's number of cells, its change in per cent and its effect."""
    change = Estimate(row.pct, (row.pct_hi - row.pct_lo) / 4, row.pct_lo, row.pct_hi, 0, False)
    effect = Estimate(row.effect, row.se, row.lower, row.upper, 0, False)
    figures = (
        f"{numbers.signed(e, e.value, unit)} ({numbers.span(e, unit)})"
        for e, unit in ((change, "%"), (effect, ""))
    )
    return [f"{row.cells:,}", *figures]


def _rings(state: FitState) -> Html:
    unit = " km" if state.study.partition.plane.wkt else ""
    rows = [
        [f"{ring.ring_from:g} to {ring.ring_to:g}{unit}", *_figures(ring)]
        for ring in Estimands(state).ring_effects().itertuples()
    ]
    header = ["Distance", "Cells", "Change", "Events"]
    return table("By distance from the sites, with 95% intervals", header, rows, "numbers")


def _arms(state: FitState) -> Html:
    rows = [[str(arm.Index), *_figures(arm)] for arm in Estimands(state).arm_effects().itertuples()]
    header = ["Kind", "Cells", "Change in its cells", "Events, in all cells"]
    return table("Each kind alone, against no policy, with 95% intervals", header, rows, "numbers")


def _displacement(state: FitState) -> list[Html]:
    found = Estimands(state).decompose()
    parts = {name: Estimate(**found.loc[name]) for name in _PARTS}
    rows = (
        [_PARTS[name], numbers.signed(e, e.value), numbers.span(e)] for name, e in parts.items()
    )
    sentence = "The data do not show whether events moved to the neighbours of treated cells."
    if parts["displaced"].lower > 0:
        sentence = "By the model, events moved to the neighbours of treated cells."
    elif parts["displaced"].upper < 0:
        sentence = "By the model, the neighbours of treated cells had fewer events too."
    header = ["Part", "Events", "95% interval"]
    return [table("The parts of the effect", header, rows, "numbers sum"), tag("p", sentence)]
