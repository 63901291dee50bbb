"""Read the small tables that go with a study: of dates, of doses and of covariates."""

import os
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from geopandas import GeoDataFrame

from geocausal.errors import InputError, inform, require_choice
from geocausal.files.reading import delimited, sources
from geocausal.files.reading.formats import layers_of, read_file
from geocausal.study.tables.doses import (
    DoseReader,
    own_amounts,
    read_amounts,
    sources_of,
    summed_doses,
)
from geocausal.study.tables.table import (
    OWN_HEADING,
    Table,
    columns_by_cell,
    heading_key,
    with_columns,
)
from geocausal.study.tables.values import BROKEN, DATE_HEADINGS, DOSE_HEADINGS, as_words

_DATES = (
    re.compile(r"\s*(\d{4}-\d\d|\d+[./-]\d+[./-]\d).*"),
    re.compile(r"(?i)\s*(?:[a-z]+[ -]?)?(?:19|20)\d\d(?:[ -]?q\d)?\s*|[a-z]{3}-\d\d"),
)


@dataclass(frozen=True)
class _TextTable(Table):
    """A table whose values are all text, until they are asked for as numbers."""

    #: The decimal mark, if it was given.
    decimal: str | None = None

    def typed(self, *columns: Hashable) -> pd.DataFrame:
        given = self.rows[list(columns)]
        typed = delimited.typed(given, self.decimal)
        for heading, values in given.items():
            if (broken := as_words(values).isin(BROKEN)).any():  # These are no blanks.
                typed[heading] = typed[heading].astype(object).mask(broken, values)
        return typed


def read_table(
    source: str | os.PathLike[str],
    headings: Iterable[Hashable],
    *,
    by_date: bool = False,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Table:
    """Read text, a sheet or a layer.

    The header is the row that has one of some headings. With ``by_date``, it may be one of dates.
    """
    require_choice("decimal", decimal, [None, ".", ","])
    require_choice("dayfirst", dayfirst, [None, True, False])
    wanted = {heading_key(heading) for heading in headings if heading is not None} - {""}

    def is_header(row: Sequence[str]) -> bool:
        if not wanted.isdisjoint(map(heading_key, row)):
            return True
        last = [cell for cell in row[1:] if cell.strip()][-2:]
        return by_date and len(last) == 2 and any(all(map(d.fullmatch, last)) for d in _DATES)

    with sources.unpacked(source, layer) as file:
        if file.layer is None and "cells" in layers_of(file.path):
            file = file._replace(layer="cells")
        rows = read_file(file, encoding, is_header)
    name = Path(source).name
    if rows.attrs.get("is_text"):
        return _TextTable(rows, name, dayfirst, decimal)
    return Table(rows, name, dayfirst)


def usual_headings(cells: pd.DataFrame) -> list[Hashable]:
    """List the headings by which the header of a table about these cells is known."""
    return [OWN_HEADING, cells.index.name, *cells.columns, *DATE_HEADINGS, *DOSE_HEADINGS]


def join_table(
    cells: GeoDataFrame,
    table: str | os.PathLike[str] | pd.DataFrame,
    *,
    id: str | None = None,
    unknown: Literal["refuse", "drop"] = "refuse",
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> GeoDataFrame:
    """Add to the cells the columns of a table, such as their dates, arms and doses.

    Names match whatever their case, their leading zeros or a trailing ``.0``. A line on stderr
    says how many rows and cells matched.

    Parameters
    ----------
    cells : GeoDataFrame
        The cells.
    table : str, path or DataFrame
        A row for each cell, or for some: CSV, Excel, Parquet or a layer.
    id : str, optional
        The table's column of names. By default, the one whose heading the cells share.
    unknown : {"refuse", "drop"}, default "refuse"
        What to do with rows that name no cell, as in a table of a larger region.
    layer, encoding, decimal : str, optional
        As in `read_events`.

    Returns
    -------
    GeoDataFrame
        A copy of `cells`. The new columns are missing for cells that the table leaves out.
    """
    _require_frame(cells)
    reading: dict[str, Any] = {"layer": layer, "encoding": encoding, "decimal": decimal}
    rows = _as_table(table, cells, [id], **reading)
    joined, match = columns_by_cell(rows, cells, rows.id_column(id, cells), unknown)
    inform(match.account)
    return with_columns(cells, joined, rows.name)


def read_doses(
    cells: GeoDataFrame,
    table: str | os.PathLike[str] | pd.DataFrame,
    *,
    id: str | None = None,
    time: str | None = None,
    column: str | None = None,
    unknown: Literal["refuse", "drop"] = "refuse",
    repeats: Literal["once", "sum", "refuse"] = "once",
    dayfirst: bool | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read doses that change in time, for the ``dose`` of a fit.

    Cells are matched as in `join_table`. Each dose holds from its date until the cell's next.

    Parameters
    ----------
    cells : GeoDataFrame
        The cells.
    table : str, path or DataFrame
        A row for each cell and date; or a row for each cell and a column for each date; or the
        reverse.
    id, time, column : str, optional
        The columns of the cell, the date and the dose, if they are not evident.
    unknown : {"refuse", "drop"}, default "refuse"
        What to do with rows that name no cell.
    repeats : {"once", "sum", "refuse"}, default "once"
        What to do with a cell's several doses on one date. "once" counts rows that are alike in
        every column once, with a warning, and refuses the others. "sum" adds them up.
    dayfirst, layer, encoding, decimal : optional
        As in `read_events`.

    Returns
    -------
    DataFrame
        A row for each cell and a column for each date, missing where no new dose begins.
    """
    frame = pd.DataFrame(index=cells) if isinstance(cells, pd.Index) else cells
    _require_frame(frame)
    reading: dict[str, Any] = {"layer": layer, "encoding": encoding, "decimal": decimal}
    rows = _as_table(table, frame, [id, time, column], by_date=True, dayfirst=dayfirst, **reading)
    reader = DoseReader(rows, frame, id, time, column, unknown, repeats)
    doses, account = reader.read(report_blanks=True)
    inform(account)
    return doses


def dose_from_sites(
    cells: GeoDataFrame,
    sites: GeoDataFrame,
    amounts: str | os.PathLike[str] | pd.DataFrame | None = None,
    *,
    decay: float | None = None,
    lag: float | None = None,
    id: str | None = None,
    time: str | None = None,
    column: str | None = None,
    dayfirst: bool | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    r"""Sum the amounts at sites, such as wells, into doses by cell and date.

    The dose of cell *c* at time *t* is

    .. math:: D_c(t) = \sum_s w_{cs} \, a_s(t - \mathrm{lag}).

    With no decay, the weight *w* is the share of site *s* that lies in the cell, so the doses add
    up to the amounts. With one, it is :math:`e^{-d / \mathrm{decay}}`, where *d* is the distance
    from the site to the nearest part of the cell. A site then counts fully in its own cell, and in
    part in the others as well.

    Parameters
    ----------
    cells : GeoDataFrame
        The cells.
    sites : GeoDataFrame
        Points or lines, in any CRS. Their index, or a column that `amounts` also has, names them.
    amounts : str, path or DataFrame, optional
        A row for each site and date, or a row for each site and a column for each date. An amount
        holds until the table's next date. One that is missing is zero, and several for one site and
        date are added up. By default, the sites' own columns that are named after dates.
    decay : float, optional
        The kilometres over which a site's weight falls by a factor of *e*. It ends at seven times
        that distance.
    lag : float, optional
        The days that an amount takes to act.
    id, time, column : str, optional
        The columns of the site, the date and the amount, if they are not evident.
    dayfirst, layer, encoding, decimal : optional
        As in `read_events`.

    Returns
    -------
    DataFrame
        A row for each cell and a column for each date, for the ``dose`` of a fit.
    """
    _require_frame(cells)
    sites = sources_of(sites, has_own_amounts=amounts is None)
    named: pd.DataFrame = pd.DataFrame(sites.drop(columns=sites.geometry.name))
    if amounts is None:
        table, named = own_amounts(sites)
        table = replace(table, dayfirst=dayfirst)
    else:
        reading: dict[str, Any] = {"layer": layer, "encoding": encoding, "decimal": decimal}
        headings = [id, time, column, "site"]
        table = _as_table(amounts, named, headings, by_date=True, dayfirst=dayfirst, **reading)
    by_site = read_amounts(table, named, id=id, time=time, column=column)
    return summed_doses(cells, sites, by_site, decay, lag)


def _as_table(source: Any, cells: pd.DataFrame, named: list[str | None], **reading: Any) -> Table:
    if isinstance(source, pd.DataFrame | pd.Series):
        return Table.of_frame(source, "the table", cells.index, reading.get("dayfirst"))
    return read_table(source, [*named, *usual_headings(cells)], **reading)


def _require_frame(cells: Any) -> None:
    if not isinstance(cells, pd.DataFrame):
        raise InputError(f"The cells come first, as a GeoDataFrame, not a {type(cells).__name__}.")
