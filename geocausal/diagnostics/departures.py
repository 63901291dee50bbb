"""The score tests of a fit, as a table."""

import pandas as pd

from geocausal.core.likelihood.score_tests import departures
from geocausal.results.state import FitState


def departure_table(state: FitState) -> pd.DataFrame:
    """Return `Checks.departures`."""
    from scipy.special import chdtrc

    solution, catalogue = state.solution, state.study.catalogue
    found = departures(
        catalogue, state.model, solution.theta, solution.support, solution.optimum.labels
    )
    table = pd.DataFrame(list(found.values()), list(found))
    table.insert(2, "pvalue", chdtrc(table["df"], table["statistic"]).where(table["df"] > 0))
    return table
