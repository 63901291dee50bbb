"""A table that goes with a study, and the finding and reading of its columns."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing
from geocausal.messages import Keyword, Message, parts_of
from geocausal.study.columns import column_named, name_rows
from geocausal.study.tables.dates import read_dates
from geocausal.study.tables.headings import (
    DATE_HEADINGS,
    DOSE_HEADINGS,
    STATUS_HEADINGS,
    dates_in,
    holds_dates,
)
from geocausal.study.tables.matching import (
    LABELS,
    OWN_HEADING,
    Match,
    Unknown,
    counts_rows,
    identifier_columns,
    is_row_number,
    match_cells,
    positions_of,
    same_heading,
    share_found,
)
from geocausal.study.tables.values import as_words, is_nothing
from geocausal.study.time.clock import Clock


@dataclass(frozen=True)
class Table:
    """The rows of a file or of a frame, numbered as their source numbers them."""

    rows: pd.DataFrame
    #: The file's name, or other words for the table in messages.
    name: str
    #: Whether 01/02/2024 is in February, if that was given.
    dayfirst: bool | None = None
    #: What its rows are about, for messages: "cell" or "site".
    noun: str = field(default="cell", kw_only=True)

    @classmethod
    def of_frame(
        cls, frame: Any, name: str, cells: pd.Index, dayfirst: bool | None = None
    ) -> "Table":
        """Take a pandas table. An index that may name cells or dates becomes its first columns."""
        if isinstance(frame, pd.Series):
            frame = frame.to_frame("value" if frame.name is None else frame.name)
        rows = pd.DataFrame(frame)
        if rows.columns.nlevels > 1 or rows.columns.has_duplicates or rows.empty:
            raise InputError(f"There must be rows in {name}, and one heading for each column.")
        index = rows.index.to_flat_index() if rows.index.nlevels == cells.nlevels else rows.index
        is_numbered = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
        dated = dates_in(list(rows.columns))
        words = [heading for heading in rows.columns if heading not in dated]
        if is_numbered and rows.shape[1] > 1 and words and share_found(words, cells) < 1:
            return cls(rows, name, dayfirst)  # Its index only numbers the rows.
        levels = {}
        for level, heading in enumerate(index.names):
            if heading is None:
                heading = LABELS + "'" * level
            if heading not in rows.columns:
                levels[heading] = index.get_level_values(level)
        rows = rows.reset_index(drop=True)
        joined = pd.concat([pd.DataFrame(levels, rows.index), rows], axis=1)
        return cls(joined.rename_axis(columns=rows.columns.name), name, dayfirst)

    def others(self, *taken: Hashable) -> list[Any]:
        """List the columns but some, and but the geometry."""
        return [
            heading
            for heading, kind in self.rows.dtypes.items()
            if heading not in (*taken, "geometry") and kind.name != "geometry"
        ]

    def find(self, given: str | None, option: str, *usual: Hashable) -> Any:
        """Return the column that an option names, or else the first with a usual name, or None."""
        if given is not None:
            return column_named(given, self.rows.columns, option)
        return next(iter(self.headed(*usual)), None)

    def headed(self, *names: Hashable) -> list[Any]:
        """List the columns that have some names, however they are typed, in the names' order."""
        columns = self.others()
        found: list[Any] = []
        for name in names:
            alike = [column for column in columns if same_heading(column, name)]
            found += [name] if name in alike else alike
        return list(dict.fromkeys(found))

    def date_column(self, given: str | None) -> Any:
        """Return the column of dates, if its heading tells."""
        return self.find(given, "time", *DATE_HEADINGS)

    def with_whole_dates(self, clock: Clock | None = None) -> "Table":
        """Join a year to its month and day, or to its quarter or week, in one column."""
        year, month, day, quarter, week = (
            self.find(None, "time", *names)
            for names in (("year", "yr"), ("month", "mo"), ("day",), ("quarter", "qtr"), ("week",))
        )
        parts = [year, month, day] if month else [year, quarter or week]
        used = [column for column in parts if column is not None]
        if year is None or len(used) < 2 or self.date_column(None) not in used:
            return self
        if holds_dates(self.rows[used[-1]]) or (clock is not None and not clock.dated):
            return self
        pieces = [as_words(self.rows[column]).str.removesuffix(".0") for column in used]
        if month:
            dates = pieces[0] + "-" + pieces[1] + "-" + (pieces[2] if day else "1")
        elif quarter:
            dates = pieces[0] + "-q" + pieces[1].str.removeprefix("q")
        else:
            dates = pieces[0] + "-w" + pieces[1].str.removeprefix("w").str.zfill(2)
        return replace(self, rows=self.rows.drop(columns=used).assign(date=dates))

    def shared_identifier(self, cells: pd.DataFrame, *taken: Hashable) -> Any:
        """Return the column whose heading says that it names the cells, or None."""
        if (own := self.find(None, "id", cells.index.name)) not in (None, *taken):
            return own
        known = identifier_columns(cells)
        identifiers = {}
        for heading, values in known.items():
            if (column := self.find(None, "id", heading)) not in (None, *taken):
                identifiers[column] = values
        own = self.find(None, "id", OWN_HEADING)
        if own not in (None, *taken):
            identifiers.setdefault(own, cells.index)
        elif identifiers and all(names.dtype.kind != "O" for names in identifiers.values()):
            # Shared numbers may only count the rows, or differ in every cell by chance.
            named = (
                [] if cells.index.name is None and cells.index.dtype.kind != "O" else [cells.index]
            )
            words = [names for names in (*named, *known.values()) if names.dtype.kind == "O"]
            is_doubted = all(counts_rows(self.rows[shared]) for shared in identifiers)
            for column in self._could_name(*taken, *identifiers):
                values = self.rows[column]
                if values.dtype.kind != "O" and not is_doubted:
                    continue
                for names in [*words, *(named if is_doubted else [])]:
                    if share_found(values, names) >= 0.5:
                        identifiers.setdefault(column, names)
        best = self._best_named(identifiers)
        readings = {tuple(positions_of(self.rows[c], identifiers[c])) for c in best}
        if len(readings) > 1 and min(map(min, readings)) >= 0:
            raise InputError(
                f"Columns {listing(best)} of {self.name} all name {self.noun}s, and disagree. "
                + Message("Say which to go by, as in {id=}.", id=best[0])
            )
        if best:
            return best[0]
        return None if own in taken else own

    def id_column(self, given: str | None, cells: pd.DataFrame, *taken: Hashable) -> Any:
        """Return the column that names the cells: by its heading, or else by its values."""
        if given is not None:
            return self.find(given, "id")
        if (shared := self.shared_identifier(cells, *taken)) is not None:
            return shared
        others = [c for c in self.others(*taken) if not self._numbers_rows(c)]
        for names in [cells.index, *identifier_columns(cells).values()]:
            if best := self._best_named(dict.fromkeys(others, names)):
                others = best
                break
        if len(others) != 1:
            raise InputError(
                Message("Say with {id=} which column of {} names the {}s, ", self.name, self.noun)
                + f"such as {listing(cells.index[:2])}. "
                f"Its columns are {listing(self.others(), 20)}."
            )
        return others[0]

    def _could_name(self, *taken: Hashable) -> list[Any]:
        """List the columns whose headings do not say that they hold something else than names."""
        parts = self.headed(*DATE_HEADINGS, *DOSE_HEADINGS, *STATUS_HEADINGS, "arm", "end")
        return [column for column in self.others(*taken, *parts) if not self._numbers_rows(column)]

    def _numbers_rows(self, column: Hashable) -> bool:
        return is_row_number(column) and as_words(self.rows[column]).str.fullmatch(r"[\d.]*").all()

    def _best_named(self, identifiers: dict[Any, Any]) -> list[Any]:
        """List the columns of which the greatest share is found among their identifiers.

        Numbers that count the rows always match, so they never win over names that mostly do.
        """
        shares = {c: share_found(self.rows[c], names) for c, names in identifiers.items()}
        counters = [column for column in shares if counts_rows(self.rows[column])]
        rival = max((shares[c] for c in shares if c not in counters), default=0.0)
        if 0.5 <= rival < 1:
            shares = {c: share for c, share in shares.items() if c not in counters}
        best = [c for c, share in shares.items() if share == max(shares.values()) > 0]
        return sorted(best, key=counters.__contains__)

    def match(self, column: Hashable, cells: pd.DataFrame, unknown: Unknown = None) -> Match:
        """Match a column's names to the cells."""
        names = self.rows[column]
        if (blank := (as_words(names) == "").to_numpy()).any():
            raise InputError(
                f"There is no {self.noun}'s name in {name_rows(names, blank)} of {self.name}. "
                "Give every row one."
            )
        names = names.rename(None if str(column).startswith(LABELS) else column)
        return match_cells(names, cells, self.where(column), unknown, self.noun)

    def dates(self, column: Hashable, clock: Clock | None = None) -> pd.Series:
        """Return a column of the dates from which rows hold, of which none may be missing."""
        values = self.rows[column]
        what = self.where(column)
        dates = read_dates(values, what, role="step", clock=clock, dayfirst=self.dayfirst)
        if (blank := dates.isna().to_numpy()).any():
            raise InputError(
                f"There is no date in {name_rows(dates, blank)} of {self.name}. Give each row the "
                "date from which it holds."
            )
        return dates

    def typed(self, *columns: Hashable) -> pd.DataFrame:
        """Return columns, as numbers where they hold numbers. A frame's have their types."""
        return self.rows[list(columns)]

    def numbers(self, *columns: Hashable) -> pd.DataFrame:
        """Return columns of numbers, with NaN for blanks."""
        given = self.typed(*columns)
        found = given.apply(pd.to_numeric, errors="coerce").astype(float)
        for column, values in given.items():
            wrong: Array = ~np.isfinite(found[column].to_numpy())
            wrong[wrong] = ~is_nothing(values[wrong])
            if values.dtype.kind in "Mm":
                wrong = values.notna().to_numpy()
            if wrong.any():
                commas = values.astype(str).str.fullmatch(r"[+-]?\d+,\d+").to_numpy(dtype=bool)
                wrong = wrong & ~commas if (wrong & ~commas).any() else wrong
                raise InputError(
                    f"There must be numbers in {self.where(column)}, but it has "
                    f"{listing(values[wrong].unique(), 3)} in {name_rows(values, wrong)}."
                )
        return found

    def where(self, column: Hashable) -> str:
        """Name a column for a message."""
        if str(column).startswith(LABELS):
            return f"the index of {self.name}"
        return f"column {column!r} of {self.name}"


@contextmanager
def options_of(function: str) -> Iterator[None]:
    """Say whose options an error names, since a fit takes a table without any."""
    try:
        yield
    except InputError as error:
        named = {part.name for part in parts_of(error) if isinstance(part, Keyword)}
        if named.isdisjoint({"id", "unknown", "repeats", "dayfirst"}):
            raise
        raise InputError(
            Message("{} For such options, use geocausal.{}(cells, table).", error, function)
        ) from None
