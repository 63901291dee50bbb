"""The report's maps."""

from functools import partial

import numpy as np
import pandas as pd
import shapely

from geocausal.plots import Plots
from geocausal.plots.basemap import map_size
from geocausal.report import wording
from geocausal.report.figures import figure
from geocausal.report.markup import Html, section, table
from geocausal.results.estimands import Estimands
from geocausal.results.estimate import Estimate
from geocausal.results.fit_results import FitResults
from geocausal.results.state import FitState
from geocausal.results.tables import cell_table, headline_obstacle
from geocausal.summary import numbers

_LISTED_CELLS = 10
#: As a share of the effect. Arrows for less spillover would show little but Monte Carlo noise.
_VISIBLE_SPILLOVER = 0.01
#: If the cells' areas vary by less than this share, the map per area repeats that of the counts.
_ALIKE = 0.25
_CAPTIONS = {
    "pct": "The effect on each cell, in per cent. Blue means fewer events, and red more. Where a "
    "cell is hatched, the data do not settle which.",
    "effect": "The same as a number of events, which is largest where the events are.",
    "per_area": "The number of events for each cell's area, which does not favour large cells.",
}


def where(state: FitState) -> Html:
    """Map the effects, if they are identified."""
    if headline_obstacle(state):
        return Html()
    effects = cell_table(state)
    size = map_size(state.study)
    areas = shapely.area(state.study.partition.polygons)
    columns = ["pct", "effect"]
    if areas.std() > _ALIKE * areas.mean():
        columns.append("per_area")
    content = [
        figure(partial(Plots(FitResults(state)).effects, column), _CAPTIONS[column], size)
        for column in columns
    ]
    return section("Where", *content, _largest_effects(state, effects))


def spread(state: FitState) -> Html:
    """Map the spillover and the events, as far as the model has them spread."""
    size = map_size(state.study)
    content = []
    if state.study.catalogue.setting.schedule.throughout:
        return Html()  # Every event is treated, and so is every cell that it may reach.
    reach = Estimands(state).decompose()[["lower", "upper"]].abs().max(axis=1)
    if reach["spillover"] > _VISIBLE_SPILLOVER * reach["total"]:
        caption = (
            "Each arrow runs from a treated cell to another cell whose count it changes. Wider "
            "arrows are larger changes."
        )
        draw = Plots(FitResults(state)).spillover
        content.append(figure(draw, caption, (size[0], size[1] + 0.2)))
    if state.model.thins:
        caption = "Each dot is an event. Yellow ones were most likely triggered by an earlier one."
        content.append(figure(partial(Plots(FitResults(state)).events, "p_backgr"), caption, size))
    elif state.model.channels or state.model.disperses:
        caption = (
            "Each dot is an event. Orange ones most likely follow the policy's pattern of events "
            "and blue ones the pattern without it, on whichever side of a border."
        )
        content.append(figure(partial(Plots(FitResults(state)).events, "p_treated"), caption, size))
    return section("How the events spread", *content) if content else Html()


def background(state: FitState) -> Html:
    """Show the fitted background, unless it is the same everywhere."""
    size = map_size(state.study)
    if state.solution.theta.random_effects is not None:
        by_cell = (
            "Lasting differences between the cells, policy aside. Orange cells have more events "
            "than is usual for their size, and for any population or covariates in the model."
        )
        curve = (
            "Rises and falls that all cells share. These are not counted as the policy's effect."
        )
        content = [
            figure(partial(Plots(FitResults(state)).background, "levels"), by_cell, size),
            figure(partial(Plots(FitResults(state)).background, "curve"), curve),
        ]
    elif wording.is_even(state):
        return Html()
    else:
        caption = "The fitted rate of these events, with the policy in force."
        content = [figure(partial(Plots(FitResults(state)).background, "space"), caption, size)]
    return section("The events that arise on their own", *content)


def _largest_effects(state: FitState, effects: pd.DataFrame) -> Html:
    cells = effects.iloc[state.study.partition.rows]
    largest = np.argsort(-cells["effect"].abs().to_numpy(), kind="stable")[:_LISTED_CELLS]
    rows = []
    listed = cells.iloc[largest]
    typical = Estimate(listed["effect"].iloc[0], listed["effect_se"].median(), 0, 0, 0, False)
    for cell in listed.itertuples():
        value, lower, upper = (
            numbers.figure(typical, x) for x in (cell.effect, cell.effect_lo, cell.effect_hi)
        )
        treated = "yes" if cell.treated else "no"
        rows.append([str(cell.Index), treated, f"{cell.n_obs:,}", value, f"{lower} to {upper}"])
    caption = "The cells" if len(rows) == len(cells) else "The cells with the largest effects"
    return table(
        caption, ["Cell", "Treated", "Events seen", "Effect", "95% interval"], rows, "cells"
    )
