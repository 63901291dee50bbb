"""Blocks that are made by matching each treated cell with untreated ones like it.

A cell is described by the square roots of its counts in each third of the time before treatment,
and by any covariates. Each is divided by its standard deviation, and the three counts together
weigh as much as all the covariates. The pairing with the least total squared distance is found
exactly, and again among the cells that are left for each further control.

References
----------
Rosenbaum (1989). Optimal matching for observational studies. Journal of the American Statistical
Association 84, 1024-1032.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from geopandas import GeoDataFrame

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing
from geocausal.messages import Message
from geocausal.study.geometry.partition import Partition
from geocausal.study.schedule import by_cell

_THIRDS = 3


def history(catalogue: Catalogue) -> Array:
    """Count each cell's events in each third of the time before the first start."""
    ends = np.linspace(0, catalogue.setting.treatment_time, _THIRDS + 1)[1:]
    return catalogue.counts_between(ends)[:, :_THIRDS]


def covariates(columns: Any, cells: GeoDataFrame, partition: Partition) -> pd.DataFrame:
    """Return some columns of the cells, in the partition's order. None may have a blank."""
    if not pd.api.types.is_list_like(columns):
        columns = [] if columns is None else [columns]
    table = pd.DataFrame(index=cells.index[partition.rows])
    for name in columns:
        values = by_cell(name, cells, partition, "match_on")
        if (blank := (values.isna() | values.isin([np.inf, -np.inf])).to_numpy()).any():
            raise InputError(
                f"Cells {listing(values.index[blank])} have no value in column {name!r}. Give "
                + Message("each one, or take that column out of {match_on=}.")
            )
        table[name] = values.array
    return table


def matched(catalogue: Catalogue, traits: pd.DataFrame, controls: int) -> Array:
    """Return each cell's matched set, or -1. Traits that are not numbers must match exactly."""
    treated = catalogue.setting.treated
    if treated.all():
        raise InputError(
            Message("Every cell is treated, so there is none to match with. Drop {match=}.")
        )
    if not catalogue.first_post and traits.columns.empty:
        raise InputError(
            Message(
                "There are no events before treatment by which to match the cells. Start the "
                "study earlier, or name columns of the cells with {match_on=}."
            )
        )
    numbers = traits.select_dtypes("number")
    points = np.hstack([_scaled(np.sqrt(history(catalogue))), _scaled(numbers.to_numpy(float))])
    names = traits.drop(columns=numbers.columns)
    codes = [np.zeros(len(treated), np.int64), *(pd.factorize(c)[0] for _, c in names.items())]
    kind = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()

    match = np.where(treated, np.cumsum(treated) - 1, -1)
    for one in np.unique(kind[treated]):
        own = np.flatnonzero(treated & (kind == one))
        others = np.flatnonzero(~treated & (kind == one))
        if len(others):
            _match(match, own, others, points, controls)
    return match


def _match(match: Array, own: Array, others: Array, points: Array, controls: int) -> None:
    """Put some untreated cells into the sets of some treated ones."""
    distances = scipy.spatial.distance.cdist(points[own], points[others], "sqeuclidean")
    for _ in range(min(controls, len(others))):
        left = np.flatnonzero(match[others] < 0)
        rows, columns = scipy.optimize.linear_sum_assignment(distances[:, left])
        match[others[left[columns]]] = match[own[rows]]
    # If the untreated cells are too few to go round, the other treated ones join their nearest.
    without = ~np.isin(match[own], match[others])
    match[own[without]] = match[others[distances[without].argmin(axis=1)]]


def _scaled(columns: Array) -> Array:
    """Scale the columns that vary, so that their variances are equal and sum to 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return varying / varying.std(axis=0) / np.sqrt(max(varying.shape[1], 1))
