"""Several rows for one cell: the values that they agree on, and a record of the others.

Which columns matter is known only when a fit names them. So the record travels in the cells'
``attrs``, and is consulted then.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message
from geocausal.study.tables.values import is_nothing

#: By column, the cells whose rows have different values, and those with a value in only some.
Record = dict[str, dict[str, list[str]]]
PARTS_ATTRIBUTE = "geocausal_parts"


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
