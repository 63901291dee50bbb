"""Which cells are treated, when and with what: from the cells, zones, sites and tables."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

import geocausal
from geocausal.cli.console import Console
from geocausal.cli.options import OPTIONS
from geocausal.cli.settings import Settings
from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, warn
from geocausal.files.reading import read_points, read_shapes
from geocausal.files.reading.formats import layers_of
from geocausal.files.reading.tables import read_doses, read_table, usual_headings
from geocausal.study.columns import column_named, require_column
from geocausal.study.tables import policy
from geocausal.study.tables.table import Table, Unknown, columns_by_cell, with_columns
from geocausal.study.tables.values import (
    Role,
    dates_in,
    holds_dates,
    is_nothing,
    means_never,
    read_dates,
    read_treatment,
    report_unused_starts,
)
from geocausal.study.treatment import report_unused_zone_ends, treat_by_zones

_DATES: dict[str, Role] = {"treatment_time": "start", "treatment_end": "end"}
#: The options that may name a column of the table of treatment.
_COLUMN_OPTIONS = {
    "period.treatment_time": "start",
    "period.treatment_end": "end",
    "policy.arm": "arm",
    "policy.dose": "dose",
    "cells.treatment": "treated",
}


def with_zones(cells: GeoDataFrame, zones: GeoDataFrame, settings: Settings) -> GeoDataFrame:
    """Treat the cells that lie in zones, and give them the zones' dates, arms and doses."""
    rule = {key: value for key, value in settings["zone"].items() if key in ("rule", "min_share")}
    names = [settings["period"].get(key) for key in _DATES]
    names += [settings["policy"].get(key) for key in ("arm", "dose")]
    start, end, *others = (name if name in zones else None for name in names)
    for name in ("treated", start, end, *others):
        if name in cells:
            warn(f"The zone decides the treatment, and replaces the cells' column {name!r}.")
    zones = zones.set_axis(pd.RangeIndex(1, len(zones) + 1, name="feature"))
    zones = _in_given_order(zones, settings)
    if start is None and "treatment_time" in settings["period"] and names[0] not in cells:
        report_unused_starts(zones, "the zones", "treatment_time")
    if "treatment_end" not in settings["period"]:
        report_unused_zone_ends(zones, start, "treatment_end")
    carried = [name for name in others if name is not None]
    return treat_by_zones(cells, zones, start=start, end=end, carried=carried, **rule)


def _with_table(
    cells: GeoDataFrame, settings: Settings
) -> tuple[GeoDataFrame, Settings, pd.DataFrame | None]:
    """Add the columns of the table of treatment, and return settings that name them exactly.

    A panel gives its spells instead, which come last.
    """
    options = settings["treatment_table"]
    path = options.pop("file")
    id = options.pop("id", None)
    unknown = options.pop("unknown", "refuse")
    values = {"cells.treatment": "treated"} | settings.values
    named = {key: values[key] for key in _COLUMN_OPTIONS if key in values}
    table = read_table(path, [id, *named.values(), *usual_headings(cells)], **options)
    columns = {key: table.find(None, key, name) for key, name in named.items()}
    columns = {key: column for key, column in columns.items() if column is not None}
    names = table.id_column(id, cells, *columns.values())
    parts = {_COLUMN_OPTIONS[key]: column for key, column in columns.items()}
    is_panel = "period.treatment_end" not in values and policy.is_panel(
        table, cells, None, names, **parts
    )
    is_start_given = "period.treatment_time" in values and not (
        "start" in parts and policy.varies(table, names, parts["start"])
    )
    if is_panel and not is_start_given:
        if "dayfirst" in settings["period"]:
            table = replace(table, dayfirst=settings["period"]["dayfirst"])
        spells, account = policy.read_spells(table, cells, id=names, unknown=unknown, **parts)
        inform(account)
        return cells, settings.changed({}, without=columns), spells
    if is_panel and "treated" in parts and policy.varies(table, names, parts["treated"]):
        table = _ever_treated(table, names, parts["treated"])

    if "period.treatment_time" not in values or "start" in parts:
        table = policy.without_periods(table, names, *columns.values())
    joined, match = columns_by_cell(table, cells, names, unknown)
    has_doses = "policy.dose" in values or "dose_table.file" in values
    has_dates = any(holds_dates(table.rows[c]) for c in table.others(names, *columns.values()))
    has_dates |= table.date_column(None) is not None
    if "period.treatment_time" not in values and (has_dates or not has_doses):
        taken = [names, *columns.values()]
        columns["period.treatment_time"] = parts["start"] = policy.start_column(table, *taken)
        policy.report_unused(table, parts, names)
    inform(match.account)
    if status := columns.get("cells.treatment"):  # The cells that it leaves out are controls.
        listed = np.isin(np.arange(len(cells)), match.positions)
        joined[status] = joined[status].astype(str).where(listed, "no")
    return with_columns(cells, joined, table.name), settings.changed(columns), None


def _ever_treated(table: Table, names: str, status: str) -> Table:
    """Make a panel's status say which cells are ever treated, since its dates were overruled."""
    inform(
        f"With --treatment-time, column {status!r} of {table.name} only says which cells are ever "
        "treated. For the periods in which it is 1, leave that flag out."
    )
    marked = pd.Series(read_treatment(table.rows[status], table.where(status)), table.rows.index)
    ever = marked.groupby(table.rows[names]).transform("any").astype(str)
    return replace(table, rows=table.rows.assign(**{status: ever}))


def read_spells(
    path: Path,
    cells: pd.DataFrame,
    *,
    id: str | None = None,
    unknown: Unknown = "refuse",
    **reading: Any,
) -> pd.DataFrame:
    """Read a file of spells or a panel, for the ``spells`` of a fit or as an allocation."""
    if reading.get("layer") is None and path.suffix.lower() == ".gpkg" and path.is_file():
        reading["layer"] = "spells" if "spells" in layers_of(path) else None
    table = read_table(path, [id, "end", *usual_headings(cells)], **reading)
    spells, account = policy.read_spells(table, cells, id=id, unknown=unknown)
    inform(account)
    return spells


def policy_arguments(
    settings: Settings, console: Console, cells: GeoDataFrame, sites: GeoDataFrame | None = None
) -> tuple[dict[str, Any], GeoDataFrame]:
    """Return the keywords of ``fit`` that say how the cells are treated, and those cells."""
    if "radius" in settings["sites"] and not settings["spells"]:
        # `cells_around` has put the policy in the cells' own columns.
        dates = {f"period.{key}": column for key, column in _DATES.items() if column in cells}
        settings = settings.changed(dates, without=["cells.treatment"])
    spells = None
    if settings["treatment_table"]:
        with console.about("period", "treatment_table"):
            cells, settings, spells = _with_table(cells, settings)
    with console.about("period"):
        cells = _in_given_order(cells, settings)
    keywords = settings["policy"] | {k: v for k, v in settings["period"].items() if k in _DATES}
    start = keywords.get("treatment_time")
    column = settings["cells"].get("treatment", "treated")
    dose = keywords.get("dose")
    if dose is not None and dose not in cells and Path(dose).suffix:
        raise InputError(
            f"--dose names a column. For a file of doses, use {OPTIONS['dose_table.file']}."
        )
    if options := settings["dose_table"]:
        with console.about("dose_table"):
            keywords["dose"] = read_doses(cells, options.pop("file"), **options)
    if sites is not None and (doses := _doses_of(sites, cells, settings, console)) is not None:
        keywords["dose"] = doses
    if options := settings["spells"]:
        with console.about("spells"):
            spells = read_spells(options.pop("file"), cells, **options)
    if spells is not None:
        return keywords | {"spells": spells}, cells
    chosen = "treatment" in settings["cells"] or bool(settings["zone"])
    if chosen and start is None:
        raise InputError(
            f"Say when the treated cells' policy began, with {OPTIONS['period.treatment_time']}. "
            "Without it, every cell has a dose throughout, and --treatment and --zone have no use."
        )
    if chosen and start in cells:  # The dates count only in the cells that were chosen.
        with console.about("cells"):
            values = require_column(cells, column, "cells", "treatment")
            treated = read_treatment(values, f"column {column!r}")
        if (unused := ~treated & _has_date(cells[start])).any():
            warn(f"Cells {listing(cells.index[unused])} have a start, but are marked as untreated.")
        if cells[start][~treated].notna().any():
            keywords["treatment_time"] = cells[start].where(treated)
    told = start in cells or {"arm", "dose"} & set(keywords)
    misspelt = isinstance(start, str) and not any(letter.isdigit() for letter in start)
    if not (chosen or told or misspelt or column in cells):
        columns = cells.columns.drop(cells.geometry.name)
        ways = [
            f"the policy's area with {OPTIONS['zone.file']}",
            f"a table of their dates with {OPTIONS['treatment_table.file']}",
        ]
        message = f"Say which cells are treated: give {', or '.join(ways)}."
        if len(columns):
            message += (
                f" Or name one of the columns {listing(columns, 20)}: with "
                f"{OPTIONS['cells.treatment']} if it holds yes or no, and with "
                f"{OPTIONS['period.treatment_time']} if it holds each cell's date."
            )
        raise InputError(message)
    return keywords | {"treatment": column}, cells


def _in_given_order(frame: GeoDataFrame, settings: Settings) -> GeoDataFrame:
    """Read the columns of starts and ends now, if the order of day and month was given."""
    period = settings["period"]
    if "dayfirst" not in period:
        return frame
    frame = frame.copy()
    for key, role in _DATES.items():
        if (column := period.get(key)) in frame:
            what = f"column {column!r}"
            dates = read_dates(frame[column], what, role=role, dayfirst=period["dayfirst"])
            frame[column] = dates.infer_objects()
    return frame


def _has_date(values: pd.Series) -> Array:
    """Mark the values that are not plainly a way of writing "never"."""
    is_never = np.array([means_never(value) for value in values], dtype=bool)
    is_never |= values.isin([0, "0"]).to_numpy()
    return ~(is_never | is_nothing(values))


def read_sites(settings: Settings, console: Console) -> GeoDataFrame | None:
    """Return the study's sites, if it has any, indexed by their names."""
    options = settings["sites"]
    if not options:
        return None
    keys = ("layer", "crs", "encoding", "x", "y", "decimal")
    reading = {key: options[key] for key in keys if key in options}
    is_table = not reading.keys().isdisjoint({"x", "y", "decimal"})
    with console.about("sites"):
        sites = (read_points if is_table else read_shapes)(options["file"], **reading)
        if "id" not in options:
            return sites
        column = column_named(options["id"], sites.columns, "id")
    if sites[column].isna().any():
        raise InputError(f"Some sites have no name in column {column!r}. Give each one.")
    return sites.set_index(column)


def cells_around(
    sites: GeoDataFrame, region: GeoDataFrame, settings: Settings, console: Console
) -> GeoDataFrame:
    """Divide a region into zones, rings and comparison cells."""
    options = settings["sites"]
    period = settings["period"]
    flags: dict[str, str] = {part: OPTIONS[f"period.{key}"].flag for key, part in _DATES.items()}
    flags |= {
        "treatment": OPTIONS["cells.treatment"].flag,
        "dayfirst": OPTIONS["period.dayfirst"].flag,
    }
    if "treatment_time" not in period and "start" not in sites and not settings["spells"]:
        raise InputError(
            f"Say when the policy began, with {OPTIONS['period.treatment_time']}: a date, or a "
            "column of the sites."
        )
    treatment = settings["cells"].get("treatment")
    if settings.file is not None and treatment is not None and treatment not in sites:
        warn(
            f"The sites have no column {treatment!r}, so the study's key 'treatment' is set aside."
        )
        treatment = None
    with console.about("sites", **flags):
        return geocausal.cells_from_sites(
            sites,
            region,
            options["radius"],
            rings=options.get("rings"),
            start=period.get("treatment_time"),
            end=period.get("treatment_end"),
            treatment=treatment,
            dayfirst=period.get("dayfirst"),
        )


def _doses_of(
    sites: GeoDataFrame, cells: GeoDataFrame, settings: Settings, console: Console
) -> pd.DataFrame | None:
    """Sum the sites' amounts into doses, unless the sites only serve to make the cells."""
    options = settings["sites"]
    amounts = settings["amounts"]
    spread = {key: options[key] for key in ("decay", "lag") if key in options}
    if not amounts and not spread and "radius" in options:
        return None
    if not amounts and not dates_in(sites.columns.drop(sites.geometry.name).tolist()):
        raise InputError(
            f"Say what to make of the sites: zones, with {OPTIONS['sites.radius']}, or doses, with "
            f"{OPTIONS['amounts.file']}."
        )
    if "dose" in settings["policy"] or settings["dose_table"]:
        raise InputError("The sites' amounts are the doses. Drop --dose and --dose-table.")
    with console.about("sites", "amounts"):
        return geocausal.dose_from_sites(
            cells, sites, amounts.pop("file", None), **spread, **amounts
        )
