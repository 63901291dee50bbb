"""Policies at points and lines: cells around the sites, and doses from their amounts."""

import pandas as pd
from geopandas import GeoDataFrame

import geocausal
from geocausal.cli.configuration.options import OPTIONS
from geocausal.cli.configuration.settings import Settings
from geocausal.cli.console import Console
from geocausal.errors import InputError, warn
from geocausal.files.reading import read_points, read_shapes
from geocausal.study.columns import column_named
from geocausal.study.tables.headings import dates_in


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
    flags = {
        "start": OPTIONS["period.treatment_time"].flag,
        "end": OPTIONS["period.treatment_end"].flag,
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


def with_dates_of_sites(settings: Settings, cells: GeoDataFrame) -> Settings:
    """Return settings that name the columns where `cells_around` has put the policy."""
    columns = {"period.treatment_time": "start", "period.treatment_end": "end"}
    dates = {option: column for option, column in columns.items() if column in cells}
    others = {key: value for key, value in settings.values.items() if key != "cells.treatment"}
    return Settings(others | dates, settings.file)


def doses_of(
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
