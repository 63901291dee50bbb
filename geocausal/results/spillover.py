"""The cell-to-cell spillover, as a table and as a graph."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from geocausal.core.runtime import Array
from geocausal.results.estimate import Estimates
from geocausal.study.study import Study

if TYPE_CHECKING:
    from libpysal.graph import Graph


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


def graph(study: Study, flows: pd.DataFrame) -> "Graph":
    """Turn the table into a graph over all the cells, in the user's order."""
    from libpysal.graph import Graph

    names = study.cells.index.to_flat_index()
    ends = (names.get_indexer(flows["source"]), names.get_indexer(flows["target"]))
    weights = scipy.sparse.csr_array(
        (flows["effect"].to_numpy(), ends), shape=(len(names), len(names))
    )
    return Graph.from_sparse(weights, ids=names)
