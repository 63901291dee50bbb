"""The score tests of a fit, as a table."""

from weakref import WeakKeyDictionary

import pandas as pd

from geocausal.core.data.layers import in_layers
from geocausal.core.inference.score_tests import departures
from geocausal.results.state import FitState

_TABLES: "WeakKeyDictionary[FitState, pd.DataFrame]" = WeakKeyDictionary()


def departure_table(state: FitState) -> pd.DataFrame:
    """Return `Checks.departures`. It is computed once, since several findings read it."""
    state = state.whole or state  # The kinds of event have one model, which is tested as a whole.
    if state not in _TABLES:
        _TABLES[state] = _tested(state)
    return _TABLES[state].copy()


def _tested(state: FitState) -> pd.DataFrame:
    from scipy.special import chdtrc

    solution = state.solution
    catalogue = in_layers(state.study.catalogue)
    found = departures(
        catalogue, state.model, solution.theta, solution.support, solution.optimum.labels
    )
    table = pd.DataFrame(list(found.values()), list(found))
    table.insert(2, "pvalue", chdtrc(table["df"], table["statistic"]).where(table["df"] > 0))
    return table
