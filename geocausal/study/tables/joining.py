"""Put a table's columns, or a Series, on the cells that it names."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message
from geocausal.study.tables import parts
from geocausal.study.tables.matching import Match, Unknown, is_row_number, match_cells
from geocausal.study.tables.table import Table


def series_by_cell(values: pd.Series, cells: pd.DataFrame, what: str) -> tuple[pd.Series, str]:
    """Put a Series in the cells' order, with an account. Cells that it leaves out are missing."""
    if values.index.equals(cells.index) and values.index.names == cells.index.names:
        return values, ""
    names = pd.Series(values.index.to_flat_index(), name=values.index.name)
    match = match_cells(names, cells, f"the index of {what}")
    if (twice := pd.Index(match.positions).duplicated()).any():
        raise InputError(
            f"The index of {what} must name cells, each once, but it repeats "
            f"{listing(names[twice].unique())}. " + Message("For a second spell, use {spells=}.")
        )
    by_position = values.set_axis(match.positions).reindex(range(len(cells)))
    return by_position.set_axis(cells.index), match.account


def by_own_names(values: pd.Series, cells: pd.DataFrame) -> pd.Series:
    """Index an allocation by the cells' own names, if it goes by another of their identifiers."""
    index = values.index
    if index.name is None or (index.equals(cells.index) and index.name == cells.index.name):
        return values
    names = pd.Series(index.to_flat_index(), name=index.name)
    return values.set_axis(cells.index[match_cells(names, cells, "the allocation").positions])


def columns_by_cell(
    table: Table, cells: pd.DataFrame, column: Hashable, unknown: Unknown = None
) -> tuple[pd.DataFrame, Match]:
    """Return the table's other columns with a row for each cell, given its column of names.

    Where a cell's rows differ, its value is missing, and the result's ``attrs`` say so.
    """
    if not table.others(column):
        raise InputError(
            f"There are only names in {table.name}. Add a column of dates, or a column 'treated'."
        )
    match = table.match(column, cells, unknown)
    numbering = [c for c in table.others() if c in cells and is_row_number(c)]
    rows = table.typed(*table.others(column, *numbering))[match.kept]
    positions = match.positions[match.kept]
    agreed, record = parts.agreed_values(rows, positions, cells.index)
    if (again := pd.Index(positions).duplicated()).any():
        differ = ""
        if mixed := parts.disputed(record):
            differ = f" Where they differ, in {listing(mixed)}, the cell's value is left missing."
        repeated = sorted(set(table.rows[column][match.kept][again]), key=str)
        warn(
            f"Cells {listing(repeated)} have several rows in {table.name}, which were merged."
            + differ
        )
    joined = agreed.set_axis(np.unique(positions)).reindex(range(len(cells))).set_axis(cells.index)
    joined.attrs = {}
    parts.remember(joined, record, [])
    return joined, match


def with_columns(cells: Any, joined: pd.DataFrame, source: str) -> Any:
    """Return a copy of the cells with the result of `columns_by_cell`."""
    result = cells.copy()
    replaced = []
    for heading, values in joined.items():
        if heading in cells:
            given = values.notna().to_numpy()
            agrees = cells[heading][given].astype(str).equals(values[given].astype(str))
            if not agrees or cells[heading][~given].notna().any():
                replaced.append(heading)
        result[heading] = values.array
    if replaced:
        warn(f"Columns {listing(replaced)} of {source} replace the cells' own.")
    parts.remember(result, joined.attrs.get(parts.PARTS_ATTRIBUTE, {}), list(joined.columns))
    return result
