"""Which cells are treated, when and with what: from the cells, from zones and from a table."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.cli.console import Console
from geocausal.cli.options import OPTIONS
from geocausal.cli.settings import Settings
from geocausal.cli.side_tables import Table
from geocausal.errors import GeocausalWarning, InputError, listing, warn
from geocausal.study.columns import require_column
from geocausal.study.treatment import read_dates, read_treatment


def with_zones(cells: GeoDataFrame, zones: GeoDataFrame, settings: Settings) -> GeoDataFrame:
    """Treat the cells that lie in zones, and give them the zones' dates, arms and doses."""
    rule = {key: value for key, value in settings["zone"].items() if key in ("rule", "min_share")}
    names = [settings["period"].get(key) for key in ("treatment_time", "treatment_end")]
    names += [settings["policy"].get(key) for key in ("arm", "dose")]
    start, end, *others = (name if name in zones else None for name in names)
    for name in ("treated", start, end, *others):
        if name in cells:
            warn(f"The zone decides the treatment, and replaces the cells' column {name!r}.")
    if start is None and end is not None:  # Any one start serves to find the ends.
        common = "_".join(map(str, [*cells, *zones]))
        dated = zones.assign(**{common: 0})
        cells = cells.ppcausal.assign_treatment(dated, start=common, end=end, **rule)
        cells = cells.drop(columns=common)
    else:
        cells = cells.ppcausal.assign_treatment(zones, start=start, end=end, **rule)
    if start is not None:
        zones = zones[read_dates(zones[start], f"column {start!r}").notna()]
    return cells.assign(**{n: _from_zones(cells, zones, n, rule) for n in others if n is not None})


def _from_zones(
    cells: GeoDataFrame, zones: GeoDataFrame, column: str, rule: dict[str, Any]
) -> pd.Series:
    found = pd.Series(None, cells.index, dtype=object)
    for value, alike in zones.groupby(column):
        with warnings.catch_warnings(action="ignore", category=GeocausalWarning):
            inside = cells.ppcausal.assign_treatment(alike, **rule)["treated"]
        if (twice := inside & found.notna()).any():
            raise InputError(
                f"Cells {listing(cells.index[twice])} lie in zones that differ in {column!r}. "
                "Keep the zones apart, or choose a stricter rule."
            )
        found[inside] = value
    return found.infer_objects()


def policy_arguments(settings: Settings, console: Console, cells: GeoDataFrame) -> dict[str, Any]:
    """Return the keywords of ``fit`` that say how the cells are treated."""
    keywords, start = settings["policy"], settings["period"]["treatment_time"]
    column = settings["cells"].get("treatment", "treated")
    dose = keywords.get("dose")
    if dose is not None and dose not in cells and Path(dose).suffix:
        raise InputError(
            f"--dose names a column. For a file of doses, use {OPTIONS['dose_table.file']}."
        )
    if settings["dose_table"]:
        with console.about("dose_table"):
            keywords["dose"] = read_doses(cells.index, **settings["dose_table"])
    chosen = "treatment" in settings["cells"] or bool(settings["zone"])
    if chosen and start in cells:  # The dates count only in the cells that were chosen.
        with console.about("cells"):
            values = require_column(cells, column, "cells", "treatment")
            treated = read_treatment(values, f"column {column!r}")
        if cells[start][~treated].notna().any():
            keywords["treatment_time"] = cells[start].where(treated)
    told = start in cells or {"arm", "dose"} & set(keywords)
    misspelt = isinstance(start, str) and not any(letter.isdigit() for letter in start)
    if not (chosen or told or misspelt or column in cells):
        columns = cells.columns.drop(cells.geometry.name)
        other = f", or one of the columns {listing(columns, 20)} with {OPTIONS['cells.treatment']}"
        raise InputError(
            f"Say which cells are treated: give the policy's area with {OPTIONS['zone.file']}"
            f"{other if len(columns) else ''}."
        )
    return keywords | {"treatment": column}


def read_doses(
    cells: pd.Index,
    file: Path,
    *,
    id: str | None = None,
    time: str | None = None,
    column: str | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Return doses by cell and date, from a row for each, or from a column for each date."""
    usual = ("cell", str(cells.name))
    table = Table.read(file, [id, time, column, *usual, "date", "dose"], by_date=True, **reading)
    time, column = table.date_column(time), table.find(column, "column", "dose")
    names = table.find(id, "id", *usual) or next(iter(table.others(time, column)), None)
    rest = table.others(names, time, column)
    is_wide = time is column is None and all(any(c.isdigit() for c in name) for name in rest)
    if names is not None and is_wide and rest:
        positions = table.cells(names, cells)
        headings = Table(pd.DataFrame({"header": rest}, pd.Index(rest, name="column")), file)
        dates = np.tile(headings.dates("header"), len(positions))
        positions, doses = np.repeat(positions, len(rest)), table.numbers(*rest).to_numpy().ravel()
    else:
        if names is None or len(rest) < (needed := (time is None) + (column is None)):
            raise InputError(
                f"{file.name} needs a column each for the cell, the date and the dose, but has "
                f"{listing(table.others(), 20)}."
            )
        if needed and len(rest) > needed:
            raise InputError(
                f"Say with id=, time= and column= which columns of {file.name} hold the cell, the "
                f"date and the dose. It has {listing(table.others(), 20)}."
            )
        time, column = time or rest[0], column or rest[-1]
        positions, dates = table.cells(names, cells), table.dates(time).to_numpy()
        doses = table.numbers(column)[column].to_numpy()
    rows = pd.DataFrame({"cell": positions, "date": dates, "dose": doses}).drop_duplicates()
    if (twice := rows.duplicated(["cell", "date"])).any():
        first = rows[twice].iloc[0]
        raise InputError(
            f"{file.name} gives cell {listing([cells[int(first['cell'])]])} two doses from "
            f"{first['date']} on. Keep one."
        )
    known = rows.dropna().groupby("cell")["date"].min()
    gaps = rows[rows["dose"].isna() & rows["cell"].isin(known.index)]
    if len(gaps := gaps[gaps["date"].to_numpy() > known[gaps["cell"]].to_numpy()]):
        warn(
            f"{file.name} leaves doses of cells {listing(cells[gaps['cell'].unique()])} blank, so "
            "the ones before them hold. For no dose, write 0."
        )
    wide = rows.pivot(index="cell", columns="date", values="dose").reindex(range(len(cells)))
    return wide.set_axis(cells)
