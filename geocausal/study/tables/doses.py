"""Doses by cell and date, from a table in any of three layouts.

A *long* table has a row for each cell and date. A *wide* one has a row for each cell and a column
for each date, and a *turned* one the reverse. All become the same records, which are checked once.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, require_choice, warn
from geocausal.messages import Message
from geocausal.study.tables.dates import date_text, in_order, read_dates
from geocausal.study.tables.headings import (
    DOSE_HEADINGS,
    dates_in,
    holds_dates,
    looks_like_end,
    report_unused_ends,
)
from geocausal.study.tables.matching import (
    OWN_HEADING,
    Unknown,
    identifier_columns,
    match_cells,
    same_heading,
    share_found,
)
from geocausal.study.tables.table import Table
from geocausal.study.tables.values import as_words, is_nothing
from geocausal.study.time.clock import Clock

#: What to do with a cell's several doses on one date.
Repeats = Literal["refuse", "once", "sum"]


@dataclass(frozen=True)
class DoseReader:
    """Reads one table of doses. The fields are the options of `geocausal.read_doses`."""

    table: Table
    cells: pd.DataFrame
    id: str | None = None
    time: str | None = None
    column: str | None = None
    unknown: Unknown = "refuse"
    repeats: Repeats = "refuse"
    clock: Clock | None = None
    #: What the table's numbers are, for messages: "dose" or "amount".
    quantity: str = "dose"

    def read(self, *, report_blanks: bool = False) -> tuple[pd.DataFrame, str]:
        """Return a row for each cell and a column for each date, and an account of the match."""
        require_choice("repeats", self.repeats, ["refuse", "once", "sum"])
        if (time := self._turned_by()) is not None:
            records, account = self._turned(time)
        elif dated := self._dated_headings():
            records, account = self._wide(dated)
        else:
            records, account = self._long()
        records = records[records["cell"] >= 0]
        if records["dose"].isna().all():
            raise InputError(
                f"There is no {self.quantity} in {self.table.name}. Check its columns."
            )
        order = in_order(records["date"])
        steps, first, step = np.unique(order, return_index=True, return_inverse=True)
        records = records.assign(step=step)
        dates = pd.Index(records["date"].iloc[first].tolist())
        if report_blanks:
            self._report_blanks(records)
        records = self._without_repeats(records.dropna(subset="dose"))
        doses = np.full((len(self.cells), len(steps)), np.nan)
        doses[records["cell"], records["step"]] = records["dose"]
        return pd.DataFrame(doses, self.cells.index, dates), account

    def _turned_by(self) -> Any:
        """Return the column of dates, if the other headings are the names of cells."""
        table = self.table
        if self.column or self.id or table.shared_identifier(self.cells) is not None:
            return None
        named = table.date_column(self.time)
        time = table.others()[0] if named is None else named
        identifiers = [OWN_HEADING, self.cells.index.name, *identifier_columns(self.cells)]
        if any(same_heading(table.rows.columns.name, heading) for heading in identifiers):
            return time  # A pivot leaves the name of the cells' column on its header.
        known = [self.cells.index, *identifier_columns(self.cells).values()]
        across = max(share_found(table.others(time), names) for names in known)
        down = max(share_found(table.rows[time], names) for names in known)
        return time if across > (down if named is None else 0.5) else None

    def _dated_headings(self) -> dict[Hashable, Hashable]:
        """Return the headings that are dates, if the table is wide."""
        if self.time or self.column:
            return {}
        dated = dates_in(self.table.others(self.table.find(self.id, "id")))
        return dated if len(dated) > 1 or self.table.date_column(None) is None else {}

    def _turned(self, time: Hashable) -> tuple[pd.DataFrame, str]:
        table = self.table
        headings = self.table.others(time)
        names = pd.Series(headings, name=table.rows.columns.name)
        match = match_cells(
            names, self.cells, f"the header of {table.name}", self.unknown, table.noun
        )
        kept = [heading for heading, found in zip(headings, match.kept, strict=True) if found]
        dates = table.dates(time, self.clock)
        records = {
            "cell": np.tile(match.positions[match.kept], len(dates)),
            "date": np.repeat(dates.to_numpy(), len(kept)),
            "dose": table.numbers(*kept).to_numpy().ravel(),
        }
        return pd.DataFrame(records).assign(rest=""), match.account

    def _wide(self, dated: dict[Hashable, Hashable]) -> tuple[pd.DataFrame, str]:
        table = self.table
        names = table.id_column(self.id, self.cells, *dated)
        match = table.match(names, self.cells, self.unknown)
        written = pd.Series(list(dated.values()), pd.Index(list(dated), name="column"), object)
        dates = read_dates(
            written,
            f"the header of {table.name}",
            role="step",
            clock=self.clock,
            dayfirst=table.dayfirst,
        )
        if dates.isna().any():
            raise InputError(
                f"Some {self.quantity}s have no date. Give each the date from which it holds."
            )
        unused = table.others(names, *dated)
        self._report_unused(unused, match.positions)
        records = {
            "cell": np.repeat(match.positions, len(dated)),
            "date": np.tile(dates.to_numpy(), len(match.positions)),
            "dose": table.numbers(*dated).to_numpy().ravel(),
            "rest": np.repeat(self._as_text(unused), len(dated)),
        }
        return pd.DataFrame(records), match.account

    def _long(self) -> tuple[pd.DataFrame, str]:
        table = self.table if self.time else self.table.with_whole_dates(self.clock)
        names, time, amount = self._long_columns(table)
        # A row that has neither a date nor a dose only lists a cell that was never treated.
        undated = as_words(table.rows[time]).isin(["never"]).to_numpy() | is_nothing(
            table.rows[time]
        )
        empty = undated & (table.numbers(amount)[amount].fillna(0) == 0).to_numpy()
        reader = replace(self, table=replace(table, rows=table.rows[~empty]))
        table = reader.table
        match = table.match(names, self.cells, self.unknown)
        unused = table.others(names, time, amount)
        reader._report_unused(unused, match.positions)
        records = {
            "cell": match.positions,
            "date": table.dates(time, self.clock).to_numpy(),
            "dose": table.numbers(amount)[amount].to_numpy(),
            "rest": reader._as_text(unused),
        }
        return pd.DataFrame(records), match.account

    def _long_columns(self, table: Table) -> tuple[Any, Any, Any]:
        """Return the columns of the cell, the date and the dose."""
        time = table.date_column(self.time)
        amount = table.find(self.column, "column", *DOSE_HEADINGS)
        ends = [c for c in table.others(time, amount) if looks_like_end(c, table.rows[c])]
        if len(table.others(*ends)) < 3:
            raise InputError(
                f"A table of {self.quantity}s needs a column each for the {table.noun}, the date "
                f"and the {self.quantity}, but {table.name} has {listing(table.others(), 20)}."
            )
        if time is None:
            dated = [c for c in table.others(amount, *ends) if holds_dates(table.rows[c])]
            time = dated[0] if len(dated) == 1 else None
        names = self._long_names(table, time, amount, *ends)
        rest = table.others(names, time, amount, *ends)
        if time is None and len(rest) == 1 + (amount is None):
            time = rest.pop(0)
        if amount is None and len(rest) > 1:
            rest = [column for column in rest if _holds_numbers(table.rows[column])]
        if time is None or (amount is None and len(rest) != 1):
            raise InputError(
                Message("Say with {id=}, {time=} and {column=} which columns of {} ", table.name)
                + f"hold the {table.noun}, the date and the {self.quantity}. "
                f"It has {listing(table.others(), 20)}.{_above_header(table)}"
            )
        return names, time, rest[0] if amount is None else amount

    def _long_names(self, table: Table, *taken: Hashable) -> Any:
        """Return the column of cells. If its heading and its values leave a doubt, it is first."""
        try:
            return table.id_column(self.id, self.cells, *taken)
        except InputError:
            first, *others = table.others()
            if self.id or len(others) != 2 or first in taken:
                raise
            if table.shared_identifier(self.cells, *taken) is not None:
                raise
        warn(
            f"The first column of {table.name}, {first!r}, was taken to name the {table.noun}s. "
            f"To confirm that, give it the heading {table.noun!r}."
        )
        return first

    def _as_text(self, columns: list[Hashable]) -> np.ndarray:
        """Return what else each row says, by which a repeated row is known."""
        if not columns:
            return np.full(len(self.table.rows), "")
        rows = self.table.rows[columns].to_numpy(dtype=object)
        return np.array([str(list(row)) for row in rows], dtype=object)

    def _report_unused(self, unused: list[Hashable], positions: np.ndarray) -> None:
        """Point out the columns that would change the doses, had they been read."""
        table = self.table
        rows = self.table.rows[unused]
        one = "a dose" if self.quantity == "dose" else "an amount"
        remedy = (
            f"Each {self.quantity} holds until the {table.noun}'s next. "
            f"To stop one, give {one} of 0 at its end."
        )
        report_unused_ends(rows, table.name, remedy)
        for heading, values in rows.items():
            varies = (as_words(values).groupby(positions).nunique() > 1).any()
            if looks_like_end(heading, values) or self.repeats == "sum":
                continue
            if varies and not _holds_numbers(values):
                warn(
                    f"Column {heading!r} of {table.name} differs between the rows of a cell, and "
                    "was not used. Each row replaces the cell's dose before it. "
                    + Message(
                        "If the rows are separate sources, give each a row on every date, and "
                        "{repeats='sum'}."
                    )
                )
            elif varies or _holds_numbers(values):
                warn(f"Column {heading!r} of {table.name} holds numbers, and was not used.")

    def _report_blanks(self, records: pd.DataFrame) -> None:
        first = records["step"].where(records["dose"].notna()).groupby(records["cell"])
        gaps = records[records["dose"].isna() & (records["step"] > first.transform("min"))]
        if len(gaps):
            warn(
                f"{self.table.name} leaves doses of cells {self._named(gaps)} blank, so the ones "
                "before them hold. For no dose, write 0."
            )

    def _without_repeats(self, records: pd.DataFrame) -> pd.DataFrame:
        if self.repeats == "sum":
            ordered = records.sort_values("dose")  # The sum must not depend on the rows' order.
            return ordered.groupby(["cell", "step"], as_index=False)["dose"].sum()
        copies = records.duplicated(["cell", "step", "dose", "rest"]) & (self.repeats == "once")
        repeated = records[copies]
        records = records[~copies]
        twice = records[records.duplicated(["cell", "step"])].sort_values(["step", "cell"])
        if len(twice):
            raise InputError(
                f"There are two doses on one date for cells {self._named(twice)} in "
                f"{self.table.name}, first on {date_text(twice['date'].iloc[0])}. "
                + Message("Keep one, or add them up with {repeats='sum'}.")
            )
        if len(repeated):
            warn(
                f"{self.table.name} repeats rows of cells {self._named(repeated)}, and each "
                "counts once. " + Message("To add them up, give {repeats='sum'}.")
            )
        return records

    def _named(self, records: pd.DataFrame) -> str:
        return listing(self.cells.index[np.unique(records["cell"])])


def _holds_numbers(values: pd.Series) -> bool:
    words = as_words(values)[~is_nothing(values)]
    return len(words) > 0 and bool(words.str.fullmatch(r"[+-]?[\d.,' ]+(?:e[+-]?\d+)?").all())


def _above_header(table: Table) -> str:
    """Point at the years that a header of two rows keeps in its upper one."""
    title = table.rows.attrs.get("title", "")
    if not any(word.isdigit() for word in title.replace(",", " ").replace(";", " ").split()):
        return ""
    return (
        f" The row that was skipped above the header, {title[:60]!r}, seems to hold their years. "
        "Write each column's whole date in one row, as in '2015-03'."
    )
