"""Which cell each row of a table names.

A table's column is matched to the cells' own column of the same heading, and else to their index.
An index that only numbers the rows is not taken for names if anything speaks against it.
"""

import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, require_choice, suggestion, warn
from geocausal.messages import Message, phrase
from geocausal.study.time.datetimes import NUMBER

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


def is_row_number(heading: Hashable) -> bool:
    """Tell whether a heading is one of those of row numbers, which say nothing of the cells."""
    return bool(_ROW_NUMBER.fullmatch(heading_key(heading).rstrip("_"))) and heading != LABELS


def counts_rows(values: pd.Series) -> bool:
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
        if is_row_number(heading) and values.dtype.kind != "O":
            continue
        is_measured = values.dtype.kind == "f" and (values % 1 != 0).any()
        if not is_measured and values.astype(str).is_unique:
            found[heading] = values
    return found


def find_cells(names: Iterable[Any], cells: pd.Index, where: str) -> Array:
    """Return the position of each name among the cells' own names."""
    return _matched(
        pd.Series(list(names), dtype=object), cells, cells, where, None, "cell"
    ).positions


def match_cells(
    names: pd.Series, cells: pd.DataFrame, where: str, unknown: Unknown = None, noun: str = "cell"
) -> Match:
    """Match names to cells.

    Parameters
    ----------
    names : Series
        A name for each row. The Series' own name is the heading of their column, or None if they
        are the labels of a pandas index that has no name.
    cells : DataFrame
        The cells, with their index and their columns.
    where : str
        Says where the names stand, for messages.
    unknown : {"refuse", "drop"}, optional
        What to do with rows that name no cell.
    noun : {"cell", "site"}
        What messages call the cells, as a table of amounts names sites instead.
    """
    require_choice("unknown", unknown or "refuse", ["refuse", "drop"])
    identifiers = _identifiers(names, cells, where, noun)
    return _matched(names, identifiers, cells.index, where, unknown, noun)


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


def _matched(
    names: pd.Series,
    identifiers: pd.Index,
    cells: pd.Index,
    where: str,
    unknown: Unknown,
    noun: str,
) -> Match:
    positions = positions_of(names, identifiers)
    if (several := positions == _SEVERAL).any():
        name = names[several].iloc[0]
        rivals = [loosely(identifier) == loosely(name) for identifier in identifiers]
        remedy = "Write it exactly."
        if identifiers is not cells and identifiers[rivals].has_duplicates:
            remedy = _for_namesakes(noun, identifiers.name)
        raise InputError(
            f"{str(name)!r} in {where} could be any of the {noun}s {listing(cells[rivals])}. "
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
        account += f" No row names {listing(identifiers[~named].sort_values(key=_as_text), 5)}."
    return Match(positions, account)


def _for_namesakes(noun: str, heading: Hashable) -> str:
    """Advise on cells or sites that have the same name in a column."""
    if noun != "cell":
        return f"Give each {noun} a name of its own."
    call = phrase(f"cells_from_polygons(cells, id={heading!r})", _id_flag(noun, heading))
    return Message("Unite them with {}.", call)


def _id_flag(noun: str, heading: Hashable) -> str:
    """Write the flag that names the cells or the sites by one of their columns."""
    return f"--{noun}s-id {shlex.quote(str(heading))}"


def _as_text(names: pd.Index) -> pd.Index:
    return names if names.dtype.kind in "iuf" else names.map(str)
