"""From a user's table of treatment to the one table of the policy.

A table may have a row for each cell, or for each spell, or further spells in numbered columns. It
may also be a *panel*, with a row for each cell and period. Each becomes rows of ``cell``,
``start``, ``end``, ``arm`` and ``dose``, and means the same in a fit and in an allocation.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, silenced, warn
from geocausal.messages import Message, phrase
from geocausal.study.rings import zones_of
from geocausal.study.tables.table import (
    OWN_HEADING,
    Table,
    Unknown,
    positions_of,
    same_heading,
    share_found,
)
from geocausal.study.tables.values import (
    DATE_HEADINGS,
    DOSE_HEADINGS,
    POST_HEADINGS,
    STATUS_HEADINGS,
    as_words,
    date_text,
    holds_dates,
    in_order,
    is_flag,
    looks_like_end,
    looks_like_start,
    numbered_like,
    read_dates,
    read_treatment,
    report_unused_controls,
    report_unused_ends,
    without_later_spells,
)
from geocausal.study.time.clock import Clock, as_periods

PARTS = ("start", "end", "arm", "dose")
#: A table's headings, by what their columns hold: the parts, "treated", "post" and "period".
Columns = dict[str, Any]


def find_columns(table: Table, *taken: Hashable, **named: Any) -> Columns:
    """Find the columns of a table of treatment, besides those that the user has ``named``."""
    columns = {part: column for part, column in named.items() if column is not None}
    usual = {
        "treated": STATUS_HEADINGS,
        "arm": ("arm",),
        "dose": DOSE_HEADINGS,
        "end": ("end",),
    }
    for part, names in usual.items():
        for column in table.headed(*names):
            # A stray value must lead to an error, and not hide the whole column.
            fits = part != "treated" or is_flag(table.rows[column], share=0.6)
            if fits and column not in (*taken, *columns.values()):
                columns.setdefault(part, column)

    def alike(test: Any) -> list[Any]:
        others = table.others(*taken, *columns.values())
        found = without_later_spells([c for c in others if test(c, table.rows[c])])
        return [c for c in found if holds_dates(table.rows[c])] or found

    if "end" not in columns and len(ends := alike(looks_like_end)) == 1:
        columns["end"] = ends[0]
    if "start" not in columns:
        starts = alike(looks_like_start)
        own = [column for column in table.headed("start") if column not in taken]
        starts = [column for column in starts if column in own] or starts or own
        if len(starts) == 1:
            columns["start"] = starts[0]
    return columns


def start_column(table: Table, *taken: Hashable) -> Any:
    """Return the one column that holds the dates on which treatment began."""
    others = [c for c in table.others(*taken) if not looks_like_end(c, table.rows[c])]
    others = without_later_spells(others)
    dated = [column for column in others if holds_dates(table.rows[column])]
    starts = [column for column in others if looks_like_start(column, table.rows[column])]
    usual = [column for column in table.headed(*DATE_HEADINGS) if column in others]
    rankings = (
        [column for column in table.headed("start") if column in starts],
        [column for column in dated if column in starts],
        [column for column in dated if column in usual],
        *(dated, starts, usual, others),
    )
    likeliest = next((found for found in rankings if found), [])
    if len(likeliest) == 1:
        return likeliest[0]
    raise InputError(
        f"Cannot tell which column of {table.name} holds the start of treatment, among "
        f"{listing(table.others(*taken), 20)}. Give it the heading 'start'. "
        + Message(
            "Or {}, and name the column with {treatment_time=}.",
            phrase(
                "add the table to the cells with geocausal.join_table(cells, table)",
                "give the file as --treatment-table",
            ),
        )
    )


def report_unused(table: Table, columns: Columns, names: Hashable, *taken: Hashable) -> None:
    """Point out the columns that look like dates or like treatment, and count for nothing."""
    used = [names, *taken, *_used(table, columns)]
    dates = columns.get("period", columns.get("start"))
    if columns.keys().isdisjoint({"period", "end"}):
        used += _periods_of(table, names)
    for heading in table.others(*used):
        values = table.rows[heading]
        is_dated = holds_dates(values) or looks_like_start(heading, values)
        if is_dated and dates is not None and not looks_like_end(heading, values):
            warn(
                f"Column {heading!r} of {table.name} holds dates, and was not used. The starts are "
                f"from {dates!r}. If that is wrong, drop or rename that column."
            )
    remedy = "To use it, make it a column 'treated', with 1 or 0."
    report_unused_controls(table.rows[table.others(*used)], table.name, remedy)


def spell_columns(rows: pd.DataFrame, columns: Columns) -> list[Columns]:
    """Return the columns of each spell in a row: the first's, and any such as ``start_2``."""
    if not {"start", "end"} <= set(columns):
        return [columns]
    later = {part: numbered_like(columns[part], rows.columns) for part in PARTS if part in columns}
    numbers = sorted(later["start"].keys() & later["end"].keys())
    own = [{part: found[k] for part, found in later.items() if k in found} for k in numbers]
    return [columns, *(columns | spell for spell in own)]


def _used(table: Table, columns: Columns) -> list[Any]:
    return [column for spell in spell_columns(table.rows, columns) for column in spell.values()]


def read_spells(
    table: Table,
    cells: pd.DataFrame,
    clock: Clock | None = None,
    *,
    id: str | None = None,
    unknown: Unknown = None,
    **named: Any,
) -> tuple[pd.DataFrame, str]:
    """Return the spells that a table states, and an account of how its rows matched the cells.

    The cells go by their own names. The dates are parsed, and missing for none.
    """
    table = table.with_whole_dates(clock)
    columns = find_columns(table, table.find(id, "id"), **named)
    table, names = with_cells_names(table, cells, id, columns)
    if panel := panel_columns(table, names, columns):
        columns = panel
    elif "end" in columns and "start" not in columns:
        columns["start"] = start_column(table, names, *columns.values())
    elif "end" not in columns and not ("start" in columns and _periods_of(table, names)):
        raise InputError(
            f"A table of spells needs the columns 'cell', 'start' and 'end', but {table.name} has "
            f"{listing(table.others(), 20)}. Rename them, and leave an end blank if there is none. "
            "A panel needs a row for each cell and period, and a column 'treated' of 1 or 0."
        )
    match = table.match(names, cells, unknown)
    table = table.keeping(match.kept)
    report_unused(table, columns, names)
    used = _used(table, columns)
    report_unused_ends(
        table.rows[table.others(names, *used)], table.name, "To use it, give it the heading 'end'."
    )
    spells = policy_rows(table, match.positions[match.kept], columns, clock)
    if "end" not in spells:  # A panel repeats a cell's first period in each of its rows.
        spells = spells.dropna(subset="start").drop_duplicates().assign(end=None)
        spells = spells[["cell", *(part for part in PARTS if part in spells)]]
    spells["cell"] = cells.index.to_flat_index()[spells["cell"]]
    return spells, match.account


def with_cells_names(
    table: Table, cells: pd.DataFrame, id: str | None, columns: Columns
) -> tuple[Table, Any]:
    """Return a table, and its column that names the cells. A site's name stands for its zone."""
    taken = _used(table, columns) + table.headed(*DATE_HEADINGS)
    zones = zones_of(cells)
    others = table.others(*taken) if id is None else [table.find(id, "id")]
    if zones.empty or any(share_found(table.rows[c], cells.index) > 0.5 for c in others):
        return table, table.id_column(id, cells, *taken)
    names = table.id_column(id, zones, *taken)
    heading = next((column for column in zones if same_heading(column, names)), "site")
    zone = positions_of(table.rows[names], zones[heading])
    named = np.where(zone >= 0, zones.index[zone.clip(0)], table.rows[names])
    rows = table.rows.drop(columns=names).assign(**{OWN_HEADING: named})
    return replace(table, rows=rows), OWN_HEADING


def policy_rows(
    table: Table, cell: Array, columns: Columns, clock: Clock | None = None
) -> pd.DataFrame:
    """Return the policy's rows, given each row's cell. They have the parts that the table has."""
    if "period" in columns:
        return _from_panel(table, cell, columns, clock)
    first, *later = (
        read_parts(table, cell, spell, clock) for spell in spell_columns(table.rows, columns)
    )
    if later:
        later = [rows.dropna(subset=["start", "end"], how="all") for rows in later]
        first = pd.concat([first.astype({"start": object, "end": object}), *later]).infer_objects()
    return first


def read_parts(table: Table, cell: Array, columns: Columns, clock: Clock | None) -> pd.DataFrame:
    """Read one set of columns, and leave out the rows that are marked as untreated."""
    rows = pd.DataFrame({"cell": cell}, table.rows.index)
    for part in (part for part in PARTS if part in columns):
        column = columns[part]
        values = table.rows[column]
        if part == "dose":
            values = table.numbers(column)[column]
        elif part != "arm":
            # Only a column of first periods, with no ends beside it, writes 0 for never.
            is_first_period = "end" not in columns and pd.Index(cell).has_duplicates
            role: Any = "plan" if part == "start" and not is_first_period else part
            where = table.where(column)
            values = read_dates(values, where, role=role, clock=clock, dayfirst=table.dayfirst)
        rows[part] = values.infer_objects()
    if {"start", "end"} <= set(columns):
        is_zero = as_words(table.rows[columns["end"]]).isin(["0", "0.0"])
        rows.loc[is_zero & (rows["start"] == 0), ["start", "end"]] = np.nan
    return rows[_status(table, columns)] if "treated" in columns else rows


def _status(table: Table, columns: Columns) -> Array:
    """Tell whether each row is under treatment. A panel may say so in two columns."""
    marks = [columns[part] for part in ("treated", "post") if part in columns]
    return np.all([read_treatment(table.rows[c], table.where(c)) for c in marks], axis=0)


def varies(table: Table, names: Hashable, column: Hashable) -> bool:
    """Tell whether some cell's rows differ in a column."""
    words = as_words(table.rows[column])
    cell = as_words(table.rows[names]).to_numpy()
    return bool((words.mask(words == "").groupby(cell).nunique() > 1).any())


def panel_columns(table: Table, names: Hashable, columns: Mapping[str, Any]) -> Columns | None:
    """Return the columns of a panel whose cells switch between 0 and 1, or None for other tables.

    A column 'treated' that only marks the group is multiplied by a column 'post'.
    """
    if not table.rows[names].duplicated().any():
        return None
    if "end" in columns and not ("treated" in columns and _are_back_to_back(table, columns)):
        return None
    if "treated" in columns and not is_flag(table.rows[columns["treated"]]):
        _status(table, dict(columns))  # It refuses the stray values.
    switches = [
        column
        for column in table.others(names, columns.get("arm"), columns.get("dose"))
        if is_flag(table.rows[column]) and varies(table, names, column)
    ]
    found = {part: columns[part] for part in ("treated", "arm", "dose") if part in columns}
    if "end" in columns:
        # It says no more than the next period's start, and so is not read.
        found["period end"] = columns["end"]
    usual = [column for column in table.headed(*STATUS_HEADINGS) if column in switches]
    after = [column for column in table.headed(*POST_HEADINGS) if column in switches]
    is_guessed = False
    if found.get("treated") not in switches:
        if usual:
            found["treated"] = usual[0]
        elif "treated" in found and after:
            found["post"] = after[0]
        elif len(switches) == 1 and columns.keys().isdisjoint({"treated", "start"}):
            found["treated"] = switches[0]
            is_guessed = True
        else:
            return None

    others = table.others(names, *found.values())
    dated = [column for column in others if holds_dates(table.rows[column])]
    periods = [c for c in (columns.get("start"), *table.headed(*DATE_HEADINGS)) if c in others]
    periods = [c for c in (*periods, *dated) if varies(table, names, c)]
    if not periods:
        return None
    # The finest column is the one that tells a cell's rows apart. Dates go before mere numbers.
    found["period"] = max(periods, key=lambda c: (table.rows[c].nunique(), c in dated))
    if is_guessed:
        warn(
            f"Column {found['treated']!r} of {table.name} was taken to say when each cell is "
            "treated. To confirm that, give it the heading 'treated'."
        )
    return found


def _are_back_to_back(table: Table, columns: Mapping[str, Any]) -> bool:
    """Tell whether starts and ends only bound a panel's periods, each ending as the next begins."""
    if "start" not in columns:
        return False
    bounds = table.rows[[columns["start"], columns["end"]]].drop_duplicates()
    with silenced():
        dates = [read_dates(bounds[c], table.where(c), dayfirst=table.dayfirst) for c in bounds]
    start, end = np.sort([in_order(column) for column in dates])
    day = pd.Timedelta(days=1).total_seconds() if isinstance(dates[0].iloc[0], pd.Timestamp) else 0
    gaps = start[1:] - end[:-1]
    return len(gaps) > 1 and bool(((gaps >= 0) & (gaps <= day)).all())


def is_panel(
    table: Table, cells: pd.DataFrame, clock: Clock | None, id: str | None = None, **named: Any
) -> bool:
    """Tell whether a table is a panel whose cells switch between 0 and 1."""
    table = table.with_whole_dates(clock)
    with silenced():
        columns = find_columns(table, table.find(id, "id"), **named)
        return panel_columns(*with_cells_names(table, cells, id, columns), columns) is not None


def _periods_of(table: Table, names: Hashable) -> list[Any]:
    """List the columns that differ between a cell's rows, if a column of first periods does not."""
    varying = [column for column in table.others(names) if varies(table, names, column)]
    if any(looks_like_start(column, table.rows[column]) for column in varying):
        return []
    others = table.others(names, *varying)
    has_start = any(looks_like_start(c, table.rows[c]) for c in others)
    return varying if has_start else []


def without_periods(table: Table, names: Hashable, *kept: Hashable) -> Table:
    """Reduce a panel that has a column of first periods to a row for each cell."""
    dropped = [column for column in _periods_of(table, names) if column not in kept]
    if not dropped:
        return table
    rows = table.rows.drop(columns=dropped)
    return replace(table, rows=rows[~rows.astype(str).duplicated().to_numpy()])


def _from_panel(table: Table, cell: Array, columns: Columns, clock: Clock | None) -> pd.DataFrame:
    """Make a spell of each run of treated periods. A row holds until its cell's next one."""
    marks = " times ".join(repr(columns[part]) for part in ("treated", "post") if part in columns)
    inform(
        f"The rows of {table.name} were read as a panel: a cell is treated in each "
        f"{columns['period']!r} in which {marks} is 1."
    )
    amounts: Columns = {part: columns[part] for part in ("arm", "dose") if part in columns}
    rows = read_parts(table, cell, amounts, clock)
    rows.insert(1, "start", _first_days(table, columns["period"], clock))
    rows["treated"] = _status(table, columns)
    rows["order"] = in_order(rows["start"])
    rows = rows.drop_duplicates().sort_values(["cell", "order"])
    if (twice := rows.duplicated(["cell", "order"])).any():
        raise InputError(
            f"A cell has two rows that differ for {date_text(rows['start'][twice].iloc[0])}, in "
            f"{rows.index.name or 'row'} {listing(rows.index[twice], 5)} of {table.name}. A panel "
            "has one row for each cell and period."
        )
    state = rows[["cell", "treated", *amounts]].astype(str).fillna("")
    changes = rows[(state != state.shift()).any(axis=1).to_numpy()].copy()
    changes.insert(2, "end", changes.groupby("cell")["start"].shift(-1).array)
    return changes[changes["treated"]].drop(columns=["treated", "order"])


def _first_days(table: Table, column: Hashable, clock: Clock | None) -> pd.Series:
    """Return when each row's period begins, even if it is dated by its end or its middle."""
    periods = as_periods(table.dates(column, clock).infer_objects().rename(column), None)
    if periods.caution:
        warn(periods.caution)
    return periods.starts
