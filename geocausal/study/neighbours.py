"""The cells to which each cell's treatment may displace events."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.data.schedule import Neighbours, Schedule
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing
from geocausal.messages import Message
from geocausal.study.geometry.partition import Partition


def read_neighbours(
    graph: Any, partition: Partition, schedule: Schedule, end: float
) -> Neighbours | None:
    """Return the links that the argument ``displacement`` asks for, if any."""
    if graph is None or isinstance(graph, bool | np.bool_):
        if not graph:
            return None
        partition.require_map("Displacement to the cells that share a border")
        cell, other = partition.neighbours()
        weight = np.ones(len(cell))
    else:
        cell, other, weight = _links(graph, partition.names)
    weight = weight / np.bincount(cell, weight, len(schedule))[cell]
    links = Neighbours(cell.astype(np.int64), other.astype(np.int64), weight)
    periods = replace(schedule, neighbours=links).cell_periods(np.array([0.0, end]))
    if not periods.treated_neighbours[~periods.status].any():
        raise InputError(
            Message(
                "No untreated cell ever has a treated neighbour, so displacement cannot be seen. "
                "Drop {displacement=}, or give a graph with more neighbours."
            )
        )
    return links


def _links(graph: Any, cells: pd.Index) -> tuple[Array, Array, Array]:
    if hasattr(graph, "unique_ids") and hasattr(graph, "adjacency"):
        graph = graph.adjacency
    if not isinstance(graph, pd.Series) or graph.index.nlevels != 2:
        raise InputError(
            f"displacement takes True or a libpysal Graph, not a {type(graph).__name__}. "
            "Convert older weights with libpysal.graph.Graph.from_W."
        )
    names = cells.to_flat_index()
    ends = [graph.index.get_level_values(k) for k in (0, 1)]
    ids = ends[0].append(ends[1]).unique()
    lacking = names.difference(ids, sort=False)
    unknown = ids.difference(names, sort=False)
    if len(lacking) or len(unknown):
        raise InputError(
            f"The graph of displacement is over other cells: it lacks [{listing(lacking)}], "
            f"and has the unknown [{listing(unknown)}]. Build it from these cells, with their "
            "index."
        )
    cell, other, weight = *map(names.get_indexer, ends), graph.to_numpy(dtype=float)
    if not (weight >= 0).all():
        raise InputError("The graph of displacement has negative or missing weights. Mend them.")
    kept = np.flatnonzero((weight > 0) & (cell != other))
    kept = kept[np.lexsort((other[kept], cell[kept]))]
    return cell[kept], other[kept], weight[kept]
