"""The report's pictures of the effect over time."""

import numpy as np

from geocausal.plots import Plots, charts
from geocausal.report.figures import figure
from geocausal.report.markup import Html, cards, section, tag
from geocausal.results.estimands import Estimands
from geocausal.results.estimate import Estimate
from geocausal.results.fit_results import FitResults
from geocausal.results.state import FitState
from geocausal.results.tables import headline_obstacle
from geocausal.summary import numbers

#: In inches. A phone shrinks the usual picture until its words are hard to read.
_NARROW = (4.4, 5.4)


def what_happened(state: FitState) -> Html:
    """Show the events beside what they would have been."""
    z = state.study.catalogue.setting.schedule
    caption = "Black dots are the events that were seen, and the orange line is the model's fit."
    if not headline_obstacle(state):
        otherwise = "with a tenth less dose" if z.throughout else "without the policy"
        caption += (
            f" The blue line is what the model expects {otherwise}, and the gap between the two "
            "lines is the effect. Bands are 95% intervals of what is expected: actual counts "
            "scatter more widely."
        )
    if np.ptp(z.start[z.treated]):
        caption += " Fewer cells are in view toward the ends, which moves all the lines alike."
    draw = Plots(FitResults(state)).counterfactual
    narrow = None if headline_obstacle(state) else _NARROW
    return tag("section", figure(draw, caption, charts.COUNTERFACTUAL_SIZE, narrow))


def over_time(state: FitState) -> Html:
    """Give the expected counts, and the event study if there is one."""
    fit = Estimands(state)
    setting = state.study.catalogue.setting
    z = setting.schedule
    other = ("Expected without it", "none")
    if z.throughout:
        other = ("Expected with a tenth less", "a tenth less")
    seen = state.study.observed_counts.sum()
    counts = [
        ("Events seen", f"{seen:,}", "in the study" if z.throughout else "since the policy began"),
        _expected("Expected with the policy", fit.expected_count()),
        _expected(other[0], fit.expected_count(other[1])),
    ]
    remark = (
        "These are for all the cells. The effect is the gap between the two expected counts. Their "
        "errors are linked, so their intervals can overlap even where the effect is clear."
    )
    content = [cards(counts), tag("p", remark)]
    has_steps = setting.field.flexible or np.ptp(z.start)
    if has_steps and not z.throughout and not headline_obstacle(state):
        caption = (
            "Each treated cell is counted from its own start. Hollow points come before it, and "
            "should lie near zero: a small p-value says that the treated cells were already "
            "parting from the others. Each step is estimated freely, so the points scatter more "
            "than the headline does."
        )
        content.append(figure(Plots(FitResults(state)).event_study, caption))
    return section("The effect over time", *content)


def _expected(label: str, count: Estimate) -> tuple[str, str, str]:
    if count.not_identified:
        return label, "Not identified", "for the reason at the top"
    value, lower, upper = (
        numbers.figure(count, max(x, 0)) for x in (count.value, count.lower, count.upper)
    )
    return label, value, f"95% interval: {lower} to {upper}"
