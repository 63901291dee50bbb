"""The cell-to-cell spillover, as a table and as a graph."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from geocausal.core.inference.estimate import Estimates
from geocausal.core.runtime import Array
from geocausal.results.state import FitState
from geocausal.study.study import Study

if TYPE_CHECKING:
    from libpysal.graph import Graph

#: The main flows are the largest that together make this share of all, up to a number.
_MAIN_SHARE = 0.9
_MOST_FLOWS = 500


def table(
    study: Study, treated: Array, source: Array, target: Array, estimates: Estimates
) -> pd.DataFrame:
    """List the entries between different cells, largest first."""
    order = np.argsort(-np.abs(estimates.value), kind="stable")
    order = order[(source != target)[order]]
    names = study.partition.names.to_flat_index()
    return pd.DataFrame(
        {
            "source": names[source[order]],
            "target": names[target[order]],
            "effect": estimates.value[order],
            "se": estimates.se[order],
            "mc_error": estimates.mc_error[order],
            "treated": treated[source[order]],
        }
    )


def main_flows(state: FitState) -> pd.DataFrame:
    """List the treated cells' main effects on other cells, or none if they are not identified.

    There may be millions of others, so the standard errors are computed for these alone.
    """
    z = state.study.catalogue.setting.schedule
    source, target, change = state.measure.changes(z)
    is_identified = not any(state.obstacles(z, z.treating(False)))
    size = np.abs(change.value)
    rows = np.flatnonzero(z.treated[source] & (source != target) & (size > 0) & is_identified)
    rows = rows[np.argsort(-size[rows], kind="stable")]
    larger = np.cumsum(size[rows]) - size[rows]
    rows = rows[larger < _MAIN_SHARE * size[rows].sum()][:_MOST_FLOWS]
    estimates = state.estimates(lambda _: change[rows])
    flows = table(state.study, z.treated, source[rows], target[rows], estimates)
    return flows.drop(columns="treated")


def graph(study: Study, flows: pd.DataFrame) -> "Graph":
    """Turn the table into a graph over all the cells, in the user's order."""
    from libpysal.graph import Graph

    names = study.cells.index.to_flat_index()
    ends = (names.get_indexer(flows["source"]), names.get_indexer(flows["target"]))
    weights = scipy.sparse.csr_array(
        (flows["effect"].to_numpy(), ends), shape=(len(names), len(names))
    )
    return Graph.from_sparse(weights, ids=names)
