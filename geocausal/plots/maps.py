"""Maps of the effects, the events, the spillover and the background."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from geocausal.core.runtime import Array
from geocausal.errors import require_choice
from geocausal.plots.basemap import Basemap
from geocausal.results.estimands import Estimands

#: The title of each column that can be mapped.
EFFECTS = {
    "effect": "Effect of the policy on each cell",
    "ite": "Effect of treating each cell on itself",
    "spill_in": "Spillover into each cell from the treated ones",
    "spill_out": "Spillover from treating each cell, to all others",
}


def uncertain(table: pd.DataFrame, column: str) -> Array:
    """Tell which cells' intervals include zero. An effect of exactly zero is not in doubt."""
    if f"{column}_lo" not in table:
        return np.zeros(len(table), bool)
    lower, upper = table[f"{column}_lo"].to_numpy(), table[f"{column}_hi"].to_numpy()
    return ~((lower > 0) | (upper < 0) | (lower == upper))


def effects(source: Estimands, column: str, ax: Axes | None) -> Axes:
    """Map a column of the cells' effects."""
    require_choice("column", column, EFFECTS)
    study = source._study
    table = source._effects().iloc[study.partition.rows]
    base = Basemap(study, ax, EFFECTS[column])
    base.diverging(table[column].to_numpy(), "Change in expected events")
    base.hatch(uncertain(table, column), "95% interval includes zero")
    return base.finish()
