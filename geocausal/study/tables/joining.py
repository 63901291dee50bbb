"""Put a table's columns, or a Series, on the cells that it names.

Where a cell has several rows, it gets the values that they agree on. Which columns matter is known
only when a fit names them, so a record of the others travels in the cells' ``attrs``.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message
from geocausal.study.tables.matching import Match, Unknown, is_row_number, match_cells
from geocausal.study.tables.table import Table
from geocausal.study.tables.values import is_nothing

#: By column, the cells whose rows have different values, and those with a value in only some.
Record = dict[str, dict[str, list[str]]]
PARTS_ATTRIBUTE = "geocausal_parts"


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
    agreed, record = agreed_values(rows, positions, cells.index)
    if (again := pd.Index(positions).duplicated()).any():
        differ = ""
        if mixed := disputed(record):
            differ = f" Where they differ, in {listing(mixed)}, the cell's value is left missing."
        repeated = sorted(set(table.rows[column][match.kept][again]), key=str)
        warn(
            f"Cells {listing(repeated)} have several rows in {table.name}, which were merged."
            + differ
        )
    joined = agreed.set_axis(np.unique(positions)).reindex(range(len(cells))).set_axis(cells.index)
    joined.attrs = {}
    remember(joined, record, [])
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
    remember(result, joined.attrs.get(PARTS_ATTRIBUTE, {}), list(joined.columns))
    return result


def agreed_values(rows: pd.DataFrame, codes: Array, names: pd.Index) -> tuple[pd.DataFrame, Record]:
    """Return a row for each code, in their order, with missing values where its rows differ.

    `names` are the cells' names, by code.
    """
    present, first = np.unique(codes, return_index=True)
    agreed = rows.iloc[first].copy()
    record = {}
    if len(present) == len(codes):
        return agreed, {}
    for heading, values in rows.items():
        blank = is_nothing(values)
        differs = values.astype(str).mask(blank).groupby(codes).nunique().to_numpy() > 1
        in_some = pd.Series(blank).groupby(codes).nunique().to_numpy() > 1
        # The first row of each cell that has a value, or else its first row.
        order = np.lexsort((values.astype(str).fillna("").to_numpy(dtype=str), blank, codes))
        chosen = order[np.unique(codes[order], return_index=True)[1]]
        agreed[heading] = values.iloc[chosen].array
        if differs.any():
            agreed[heading] = agreed[heading].mask(differs)
        if differs.any() or in_some.any():
            record[str(heading)] = {
                "differ": list(map(str, names[present[differs]])),
                "in some": list(map(str, names[present[in_some & ~differs]])),
            }
    return agreed, record


def disputed(record: Record) -> list[str]:
    """List the columns in which the rows of some cell differ."""
    return [heading for heading, cells in record.items() if cells["differ"]]


def remember(cells: pd.DataFrame, record: Record, replaced: list[Hashable]) -> None:
    """Add to the cells' record, and drop from it the columns that have been replaced."""
    earlier = cells.attrs.pop(PARTS_ATTRIBUTE, {})
    kept = {h: entry for h, entry in earlier.items() if h not in map(str, replaced)}
    if kept or record:
        cells.attrs[PARTS_ATTRIBUTE] = kept | record


def require_agreement(values: pd.Series, cells: pd.DataFrame) -> None:
    """Refuse a column of treatment in which a cell is blank because its rows differed."""
    entry = cells.attrs.get(PARTS_ATTRIBUTE, {}).get(str(values.name))
    if entry is None:
        return
    names = values.index.to_flat_index().map(str)
    if (lost := names.isin(entry["differ"]) & values.isna().to_numpy()).any():
        raise InputError(
            f"Cells {listing(values.index[lost])} have several rows, which differ in column "
            f"{values.name!r}. "
            + Message(
                "A cell has one start, end, arm and dose, and no second spell, unless its rows "
                "are given as {spells=}, which also takes a panel. Otherwise give them one value, "
                "or make each part a cell with a name of its own."
            )
        )
    if (filled := names.isin(entry["in some"]) & values.notna().to_numpy()).any():
        warn(
            f"Cells {listing(values.index[filled])} have several rows, and only some have a value "
            f"in column {values.name!r}. It was taken for the whole cell."
        )
