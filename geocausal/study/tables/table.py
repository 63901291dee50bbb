"""A table that goes with a study: its columns, the cell that each row names, and their join.

A table's column is matched to the cells' own column of the same heading, and else to their index.
An index that only numbers the rows is not taken for names if anything speaks against it.

Where a cell has several rows, a join gives it the values that they agree on. Which columns matter
is known only when a fit names them, so a record of the others travels in the cells' ``attrs``.
"""

import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, require_choice, suggestion, warn
from geocausal.messages import Keyword, Message, parts_of, phrase
from geocausal.study.columns import column_named, name_rows
from geocausal.study.tables.values import (
    DATE_HEADINGS,
    DOSE_HEADINGS,
    STATUS_HEADINGS,
    as_words,
    dates_in,
    holds_dates,
    is_nothing,
    read_dates,
)
from geocausal.study.time.clock import Clock
from geocausal.study.time.parsing import NUMBER

#: What to do with rows that name no cell. None refuses them, where there is no option to say so.
Unknown = Literal["refuse", "drop"] | None
#: The heading under which results give the cells' index.
OWN_HEADING = "cell"
#: The heading that is given to the labels of a pandas index that has no name.
LABELS = "(index)"
#: The headings under which GIS and other programs number the rows of any table.
_ROW_NUMBER = re.compile(
    r"(?:(?:ogc|orig|target|join)?fid|(?:object|feature|row|o|g)id|row(?:n|no|num|number)?"
    r"|recno|index|level|unnamed|column|field)\d*"
)
_ABSENT = -1
_SEVERAL = -2


@dataclass(frozen=True)
class Match:
    """The cells that the rows of a table name."""

    #: By row: the position of its cell, or -1 if the row is left out.
    positions: Array
    #: A sentence on how many rows and cells matched.
    account: str

    @property
    def kept(self) -> Array:
        """Whether each row names a cell."""
        return self.positions >= 0


def loosely(name: Any) -> str | Decimal:
    """Return what is left of a name without its case, its spacing and the spelling of a number."""
    text = " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
    # Spreadsheets keep leading zeros with ="007" or '007, and some write 7,0.
    number = re.sub(r'^="(.*)"$|^\'|,0$', r"\1", text)
    return Decimal(number) if re.fullmatch(NUMBER, number) and len(number) < 40 else text


def heading_key(heading: Hashable) -> str:
    """Return what is left of a heading without its case, its spaces and its punctuation.

    An underscore at its end stays: results add one to a column of the user's that they set aside.
    """
    return re.sub(r"\W|_(?!_*$)", "", str(heading).casefold())


def same_heading(a: Hashable, b: Hashable) -> bool:
    """Tell whether two headings are there, and differ only in how they are typed."""
    if a is None or b is None:
        return False
    return a == b or heading_key(a) == heading_key(b) != ""


def share_found(names: Iterable[Any], identifiers: Iterable[Any]) -> float:
    """Return the share of some names that are among the identifiers."""
    found = positions_of(names, identifiers)
    return float(np.mean(found != _ABSENT)) if len(found) else 0.0


def _is_row_number(heading: Hashable) -> bool:
    """Tell whether a heading is one of those of row numbers, which say nothing of the cells."""
    return bool(_ROW_NUMBER.fullmatch(heading_key(heading).rstrip("_"))) and heading != LABELS


def _counts_rows(values: pd.Series) -> bool:
    """Tell whether a column's values are 0, 1, 2 and so on, or the same from 1."""
    written = [str(value).removesuffix(".0") for value in values.tolist()]
    counts = (range(first, first + len(written)) for first in (0, 1))
    return any(written == list(map(str, count)) for count in counts)


def identifier_columns(cells: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Return the cells' columns that could name them: text or whole numbers, no two alike."""
    found = {}
    for heading, values in cells.items():
        if values.dtype.name == "geometry" or values.dtype.kind in "bMm" or values.isna().any():
            continue
        if _is_row_number(heading) and values.dtype.kind != "O":
            continue
        is_measured = values.dtype.kind == "f" and (values % 1 != 0).any()
        if not is_measured and values.astype(str).is_unique:
            found[heading] = values
    return found


def match_cells(
    names: pd.Series, cells: pd.DataFrame, where: str, unknown: Unknown = None, noun: str = "cell"
) -> Match:
    """Match a name in each row to the cells, or to the sites if ``noun`` says so.

    The Series' own name is the heading of the names' column, or None if they are the labels of a
    pandas index that has no name. ``where`` says where they stand, for messages.
    """
    require_choice("unknown", unknown or "refuse", ["refuse", "drop"])
    identifiers = _identifiers(names, cells, where, noun)
    positions = positions_of(names, identifiers)
    if (several := positions == _SEVERAL).any():
        name = names[several].iloc[0]
        rivals = [loosely(identifier) == loosely(name) for identifier in identifiers]
        remedy = "Write it exactly."
        if identifiers is not cells.index and identifiers[rivals].has_duplicates:
            column = identifiers.name
            call = phrase(f"cells_from_polygons(cells, id={column!r})", _id_flag(noun, column))
            remedy = Message("Unite them with {}.", call)
            if noun != "cell":
                remedy = f"Give each {noun} a name of its own."
        raise InputError(
            f"{str(name)!r} in {where} could be any of the {noun}s {listing(cells.index[rivals])}. "
            + remedy
        )
    absent = positions == _ABSENT
    if absent.any():
        strangers = sorted(set(map(str, names[absent])))
        count = f"{absent.sum():,} of {len(names):,}"
        if unknown != "drop" or absent.all():
            hint = suggestion(
                strangers[0], identifiers, f"The {noun}s are named {listing(identifiers, 3)}."
            )
            if unknown is not None and not absent.all():
                hint += Message(" To leave such rows out, give {unknown='drop'}.")
            raise InputError(
                f"The names in {where} must name {noun}s, but {count} do not: there is no {noun} "
                f"{listing(strangers)}. " + hint
            )
        warn(
            f"Left out {count} rows, whose names in {where} are no {noun}'s: {listing(strangers)}."
        )
    named = np.isin(np.arange(len(cells)), positions)
    by = "index" if identifiers.name is None else repr(identifiers.name)
    account = (
        f"By {where} and the cells' {by}, {np.sum(~absent):,} of {len(names):,} rows matched "
        f"{named.sum():,} of {len(cells):,} cells."
    )
    if not named.all():
        unnamed = identifiers[~named]
        shown = unnamed.sort_values() if unnamed.dtype.kind in "iuf" else sorted(unnamed, key=str)
        account += f" No row names {listing(shown, 5)}."
    return Match(positions, account)


def _identifiers(names: pd.Series, cells: pd.DataFrame, where: str, noun: str) -> pd.Index:
    """Choose what the names are to be looked up in."""
    index = cells.index
    if same_heading(names.name, index.name):
        return index
    is_numbered = index.name is None and index.dtype.kind in "iu"
    shared = [heading for heading in cells.columns if same_heading(heading, names.name)]
    if shared:
        heading = names.name if names.name in shared else shared[0]
        column = pd.Index(cells.iloc[:, list(cells.columns).index(heading)], name=heading)
        if is_numbered or share_found(names, column) >= share_found(names, index):
            return column
    if is_numbered:
        _require_row_numbers(names, cells, where, noun)
    return index


def _require_row_numbers(names: pd.Series, cells: pd.DataFrame, where: str, noun: str) -> None:
    """Refuse names for cells that are only numbered, unless the names are those numbers."""
    are_plain = all(re.fullmatch(r"(?:0|-?[1-9]\d*)(?:\.0)?", str(name)) for name in names)
    are_labels = names.name is None and names.dtype.kind != "O"
    if are_plain and (are_labels or same_heading(names.name, OWN_HEADING)):
        return
    as_rows = positions_of(names, cells.index)
    for heading, values in identifier_columns(cells).items():
        as_names = positions_of(names, values)
        if np.mean(as_names >= 0) > 0.5 and (as_names != as_rows).any():
            raise InputError(
                f"The names in {where}, such as {listing(names.unique(), 3)}, are also in the "
                f"{noun}s' column {heading!r}, but the {noun}s go by their row numbers. Give both "
                f"the same heading, or name the {noun}s with "
                + phrase(f"{noun}s.set_index({heading!r})", _id_flag(noun, heading))
                + f". For row numbers, use the heading {noun!r}."
            )
    if not are_plain:
        raise InputError(
            f"The names in {where}, such as {listing(names.unique(), 3)}, must name {noun}s, but "
            f"the {noun}s have only row numbers. Give the {noun}s a column of these names, under "
            "the same heading."
        )
    if (as_rows >= 0).all():
        warn(
            f"The {noun}s have no names, so {where} was read as their row numbers, from "
            f"{cells.index.min()}. To confirm that, give it the heading {noun!r}."
        )


def positions_of(names: Iterable[Any], identifiers: Iterable[Any]) -> Array:
    """Look each name up as it is written, and failing that as a spreadsheet may have left it."""
    exact: defaultdict[Any, list[int]] = defaultdict(list)
    alike: defaultdict[Any, list[int]] = defaultdict(list)
    written = [str(name) for name in names]
    spellings = [str(identifier) for identifier in identifiers]
    are_all_exact = set(written) <= set(spellings)
    for position, identifier in enumerate(spellings):
        exact[identifier].append(position)
        if not are_all_exact:
            alike[loosely(identifier)].append(position)

    def position_of(name: str) -> int:
        found = exact.get(name) or alike.get(loosely(name), [_ABSENT])
        return found[0] if len(found) == 1 else _SEVERAL

    known = {name: position_of(name) for name in set(written)}
    return np.array([known[name] for name in written], dtype=np.intp)


def _id_flag(noun: str, heading: Hashable) -> str:
    """Write the flag that names the cells or the sites by one of their columns."""
    return f"--{noun}s-id {shlex.quote(str(heading))}"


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

    def keeping(self, rows: Array) -> "Table":
        """Return the table with only the rows that are marked."""
        return replace(self, rows=self.rows[rows])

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
            is_doubted = all(_counts_rows(self.rows[shared]) for shared in identifiers)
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
        return _is_row_number(column) and as_words(self.rows[column]).str.fullmatch(r"[\d.]*").all()

    def _best_named(self, identifiers: dict[Any, Any]) -> list[Any]:
        """List the columns of which the greatest share is found among their identifiers.

        Numbers that count the rows always match, so they never win over names that mostly do.
        """
        shares = {c: share_found(self.rows[c], names) for c, names in identifiers.items()}
        counters = [column for column in shares if _counts_rows(self.rows[column])]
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
    numbering = [c for c in table.others() if c in cells and _is_row_number(c)]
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
