"""The report's section on a policy that is more than one treatment from one date."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from geocausal.plots import Plots
from geocausal.plots.basemap import map_size
from geocausal.report import wording
from geocausal.report.figures import figure
from geocausal.report.markup import Html, section, table, tag
from geocausal.results.estimate import Estimate

if TYPE_CHECKING:
    from geocausal.fit import Fit

_MOST_ROWS = 20
_PARTS = {
    "direct": "In the treated cells, by their own treatment",
    "displaced": "Displaced to untreated neighbours",
    "triggered": "In other cells, through chains of events",
    "total": "In all",
}


def roll_out(fit: Fit) -> Html:
    """Show the schedule, the arms, the doses and displacement, as far as the study has them."""
    study = fit.state.study
    z, content = study.catalogue.setting.schedule, []
    if len(z.dates) > 1:
        content.append(_schedule(fit))
    if np.ptp(z.start):
        caption = "The date on which the policy began in each cell. Grey cells never had it."
        content.append(figure(Plots(fit).schedule, caption, map_size(study)))
    if len(z.arms) > 1:
        content.append(_arms(fit))
    if z.doses is not None:
        caption = (
            "What the policy would have done had every treated cell got the same dose. This holds "
            "if doses were not chosen for how well the cells would respond."
        )
        content.append(figure(Plots(fit).dose_response, caption))
    if z.neighbours is not None:
        content += _displacement(fit)
    return section("The roll-out", *content) if content else Html()


def _schedule(fit: Fit) -> Html:
    setting, text = fit.state.study.catalogue.setting, fit.state.study.clock.text
    z = setting.schedule
    ends = np.where(z.end < setting.end, z.end, np.inf)
    spells = sorted(Counter(zip(z.start[z.treated], ends[z.treated], strict=True)).items())
    rows = [
        [text(start), text(end) if np.isfinite(end) else "still in force", f"{cells:,}"]
        for (start, end), cells in spells[:_MOST_ROWS]
    ]
    if later := spells[_MOST_ROWS:]:
        first, cells = later[0][0][0], sum(cells for _, cells in later)
        rows.append([f"{text(first)} or later", "", f"{cells:,}"])
    if not z.treated.all():
        rows.append(["Never", "", f"{np.count_nonzero(~z.treated):,}"])
    return table("The schedule", ["Start", "End", "Cells"], rows, "numbers")


def _arms(fit: Fit) -> Html:
    rows = []
    for arm in fit.arm_effects().itertuples():
        change = Estimate(arm.pct, (arm.pct_hi - arm.pct_lo) / 4, arm.pct_lo, arm.pct_hi, 0, False)
        effect = Estimate(arm.effect, arm.se, arm.lower, arm.upper, 0, False)
        figures = (
            f"{wording.signed(e, e.value, unit)} ({wording.span(e, unit)})"
            for e, unit in ((change, "%"), (effect, ""))
        )
        rows.append([str(arm.Index), f"{arm.cells:,}", *figures])
    header = ["Kind", "Cells", "Change in its cells", "Events, in all cells"]
    return table("Each kind alone, against no policy, with 95% intervals", header, rows, "numbers")


def _displacement(fit: Fit) -> list[Html]:
    found = fit.decompose()
    parts = {name: Estimate(**found.loc[name]) for name in _PARTS}
    rows = (
        [_PARTS[name], wording.signed(e, e.value), wording.span(e)] for name, e in parts.items()
    )
    sentence = "The data do not show whether events moved to the neighbours of treated cells."
    if parts["displaced"].lower > 0:
        sentence = "By the model, events moved to the neighbours of treated cells."
    elif parts["displaced"].upper < 0:
        sentence = "By the model, the neighbours of treated cells had fewer events too."
    header = ["Part", "Events", "95% interval"]
    return [table("The parts of the effect", header, rows, "numbers sum"), tag("p", sentence)]
