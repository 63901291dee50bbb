"""Small tables that go with a study: the reading of them, and of the cells that they name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, suggestion
from geocausal.files.reading import delimited, numbers, places, sources
from geocausal.files.reading.vector import read_layer
from geocausal.study.time.datetimes import BLANKS
from geocausal.study.treatment import read_dates

_DATE = re.compile(r"\s*(\d{4}-\d\d|\d+[./-]\d+[./-]\d)")
_DATE_COLUMNS = ("date", "time", "start", "from", "day", "week", "month")


@dataclass(frozen=True)
class Table:
    """The rows of a file, numbered as it numbers them."""

    rows: pd.DataFrame
    path: Path
    #: The decimal mark, if the file is text and it was given.
    decimal: str | None = None
    is_text: bool = False

    @classmethod
    def read(
        cls,
        file: Path,
        headings: Iterable[str | None],
        *,
        by_date: bool = False,
        layer: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> "Table":
        """Read text, a sheet or a layer. The header is the row that has one of some headings.

        With ``by_date``, it may also be a row of dates.
        """
        wanted = {loosely(heading) for heading in headings if heading}

        def is_header(row: Sequence[str]) -> bool:
            dated = len(row) > 2 and all(map(_DATE.match, row[1:])) and by_date
            return dated or not wanted.isdisjoint(map(loosely, row))

        sources.check_encoding(encoding)
        with sources.unpacked(file, layer) as (source, layer):
            kind = sources.format_of(source)
            if kind == "excel":
                return cls(delimited.read_sheet(source, layer, is_header), file, decimal, True)
            if kind == "text":
                if layer is not None:
                    raise InputError(f"{source.name} has no layers. Leave layer= out.")
                return cls(
                    delimited.read_delimited(source, encoding, is_header), file, decimal, True
                )
            if layer is None and "cells" in layers_of(source):
                layer = "cells"
            return cls(read_layer(source, kind, layer, encoding), file)

    def others(self, *taken: str | None) -> list[str]:
        """List the columns but some, and but the geometry."""
        return [name for name in self.rows.columns if name not in (*taken, "geometry")]

    def find(self, given: str | None, option: str, *usual: str) -> str | None:
        """Return the column that an option names, or else the first with a usual name."""
        if given is not None:
            return places.column_named(given, self.rows.columns, option)
        return next(
            (c for name in usual for c in self.others() if loosely(c) == loosely(name)), None
        )

    def date_column(self, given: str | None) -> str | None:
        """Return the column of dates."""
        return self.find(given, "time", *_DATE_COLUMNS)

    def cells(self, column: str, cells: pd.Index) -> Array:
        """Return the position of each row's cell."""
        names = self.rows[column]
        if (blank := is_blank(names)).any():
            raise InputError(f"{self.path.name} has no cell's name in {places.rows(names, blank)}.")
        return find_cells(names, cells, self.where(column))

    def dates(self, column: str) -> pd.Series:
        """Return a column of dates, of which none may be missing."""
        dates = read_dates(self.rows[column], self.where(column))
        if (blank := dates.isna().to_numpy()).any():
            raise InputError(
                f"{self.path.name} has no date in {places.rows(dates, blank)}. Give each row the "
                "date from which it holds."
            )
        return dates

    def numbers(self, *columns: str) -> pd.DataFrame:
        """Return columns of numbers, with NaN for blanks."""
        given = self.rows[list(columns)]
        if self.is_text:
            given = numbers.typed(given, coordinates=(), degrees=False, decimal=self.decimal)
        found = given.apply(pd.to_numeric, errors="coerce").astype(float)
        for column, values in given.items():
            blank = is_blank(values) | values.astype(str).str.lower().isin(BLANKS).to_numpy()
            if (wrong := ~np.isfinite(found[column].to_numpy()) & ~blank).any():
                commas = values.astype(str).str.fullmatch(r"[+-]?\d+,\d+").to_numpy(dtype=bool)
                wrong = wrong & ~commas if (wrong & ~commas).any() else wrong
                raise InputError(
                    f"There must be numbers in {self.where(str(column))}, but it has "
                    f"{listing(values[wrong].unique(), 3)} in {places.rows(values, wrong)}."
                )
        return found

    def where(self, column: str) -> str:
        """Name a column for a message."""
        return f"column {column!r} of {self.path.name}"


def is_blank(values: pd.Series) -> Array:
    """Mark what is missing or empty."""
    return (values.isna() | (values.astype(str).str.strip() == "")).to_numpy(dtype=bool)


def layers_of(path: Path) -> list[str]:
    """List a GeoPackage's layers. Any other file has none."""
    import pyogrio

    try:
        return list(pyogrio.list_layers(path)[:, 0]) if path.suffix.lower() == ".gpkg" else []
    except RuntimeError:  # The reader will say what is wrong with the file.
        return []


def find_cells(names: Iterable[Any], cells: pd.Index, where: str) -> Array:
    """Return the position of each name among the cells.

    A name that is not found as written may differ in letter case, spacing or the spelling of a
    number, as spreadsheets leave it, if only one cell then fits.
    """
    exact = {str(cell): position for position, cell in enumerate(cells)}
    alike = defaultdict(list)
    for cell, position in exact.items():
        alike[loosely(cell)].append(position)
    positions, unknown = [], []
    for name in map(str, names):
        found = [exact[name]] if name in exact else alike.get(loosely(name), [])
        if len(found) > 1:
            raise InputError(
                f"{name!r} in {where} could be any of the cells {listing(cells[found])}. "
                "Write it exactly."
            )
        positions += found
        unknown += [] if found else [name]
    if unknown:
        raise InputError(
            f"There is no cell {listing(dict.fromkeys(unknown))}, named in {where}. "
            f"{suggestion(unknown[0], exact)}"
        )
    return np.array(positions, dtype=np.intp)


def loosely(name: str) -> str | Decimal:
    """Return what is left of a name without its case, its spacing and the spelling of a number."""
    text = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    return number if number.is_finite() else text
