"""From settings to the frames and arguments of a fit."""

import math
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

import geocausal
from geocausal.cli.console import Console
from geocausal.cli.model import read_law
from geocausal.cli.options import OPTIONS
from geocausal.cli.policy import cells_around, with_zones
from geocausal.cli.settings import Settings
from geocausal.core.models import Model
from geocausal.errors import EventTypeWarning, InputError, suggestion, warn
from geocausal.files.reading import read_points, read_polygons, read_shapes
from geocausal.files.reading.places import read_plain_table
from geocausal.study.columns import column_named, plain_name
from geocausal.study.tables.table import same_heading
from geocausal.study.time.finding import TIME_ATTRIBUTE, event_times

_MODELS = {"hawkes": geocausal.Hawkes, "etas": geocausal.ETAS, "poisson": geocausal.Poisson}
_NEED_A_MAP = ("window", "zone", "seeds", "sites")


def fit_arguments(settings: Settings, console: Console) -> dict[str, Any]:
    """Return the keywords of ``fit`` that need no file to be read."""
    with console.about("model"):
        model = _model(settings["model"])
    period = {key: value for key, value in settings["period"].items() if key in ("start", "end")}
    keywords = period | settings["fit"] | {"model": model}
    if priors := settings["priors"]:
        numbers: dict[str, Any] = {k: math.inf if v == "none" else v for k, v in priors.items()}
        with console.about("priors"):
            keywords["priors"] = geocausal.Priors(**numbers)
    return keywords


def read_events(settings: Settings, console: Console) -> tuple[GeoDataFrame, str]:
    """Return the events that the study keeps, and their column of times."""
    options = settings["events"]
    path = options.pop("file")
    name = _file_names(path)
    keep = options.pop("keep", {})
    drop = options.pop("drop", {})
    if len(options.get("time", ())) == 1:
        options["time"] = options["time"][0]
    with console.about("period", "events", cell=OPTIONS["fit.cell"].flag):
        with warnings.catch_warnings():
            if any(plain_name(column).endswith("type") for column in [*keep, *drop]):
                warnings.simplefilter("ignore", EventTypeWarning)
            events = geocausal.read_events(path, cell=settings["fit"].get("cell"), **options)
        time = events.attrs[TIME_ATTRIBUTE]
        count = len(events)
        console.notice(event_times(events, time).account)
        kept = pd.Series(True, events.index)
        for column, values in keep.items():
            kept &= _matches(events, column, values, "keep")
        for column, values in drop.items():
            kept &= ~_matches(events, column, values, "drop")
    if not kept.any():
        raise InputError(f"--keep and --drop leave none of the {count:,} events in {name}.")
    if not kept.all():
        warn(f"Dropped {count - kept.sum():,} of the {count:,} events in {name}, as asked.")
    return events[kept], time


def read_cells(
    settings: Settings, console: Console, events: GeoDataFrame, sites: GeoDataFrame | None = None
) -> GeoDataFrame:
    """Return the cells, with what any zones say of their treatment."""
    by_name = settings["fit"].get("cell")
    if by_name is not None:
        with console.about("cells"):
            if (table := _cells_without_a_map(settings, by_name)) is not None:
                return table

    def checked(frame: GeoDataFrame, section: str) -> GeoDataFrame:
        if by_name is None and (frame.crs is None) != (events.crs is None):
            lacks, has = (section, "events") if frame.crs is None else ("events", section)
            raise InputError(
                f"{_file_names(settings[has]['file'])} has a CRS, but "
                f"{_file_names(settings[lacks]['file'])} has none. Name it, as in "
                f"{OPTIONS[f'{lacks}.crs'].flag} EPSG:4326."
            )
        return frame

    def shapes(section: str, read: Any = read_polygons) -> GeoDataFrame:
        reading = {key: settings[section].get(key) for key in ("layer", "crs", "encoding")}
        return checked(read(settings[section]["file"], **reading), section)

    options = settings["cells"]
    seeds = settings["seeds"]
    with console.about("window"):
        window = shapes("window") if settings["window"] else None
    with console.about("cells"):
        cells = shapes("cells")
        divided = bool(seeds) or "grid_size" in options or "radius" in settings["sites"]
        if window is not None or not divided:
            cells = geocausal.cells_from_polygons(cells, id=options.get("id"), window=window)
    if "grid_size" in options:
        with console.about(size=OPTIONS["cells.grid_size"].flag):
            shape = options.get("grid_shape", "square")
            cells = geocausal.cells_from_grid(cells, options["grid_size"], shape=shape)
    elif seeds:
        with console.about("seeds"):
            name = seeds.pop("id", None)
            path = seeds.pop("file")
            points = checked(read_points(path, **seeds), "seeds")
            cells = geocausal.cells_from_voronoi(points, cells, id=name)
    elif sites is not None and "radius" in settings["sites"]:
        cells = cells_around(checked(sites, "sites"), cells, settings, console)
    if settings["zone"]:
        with console.about("zone"):
            zones = shapes("zone", read_shapes)
        with console.about("period", "zone"):
            cells = with_zones(cells, zones, settings)
    return cells


def _cells_without_a_map(settings: Settings, named_by: str) -> pd.DataFrame | None:
    """Return the cells as a plain table, or None if their file has polygons."""
    options = settings["cells"]
    id = options.get("id")
    reading = {key: options.get(key) for key in ("layer", "encoding")}
    table = read_plain_table(options["file"], [id, named_by, "treated"], **reading)
    if table is None:
        return None
    if "grid_size" in options or any(settings[key] for key in _NEED_A_MAP):
        raise InputError(
            f"{options['file'].name} has no polygons. A grid, a window, a zone, seeds and sites "
            "all need a map."
        )
    id = id or next((heading for heading in table if same_heading(heading, named_by)), None)
    if id is None:
        return table.reset_index(drop=True)
    return table.set_index(column_named(id, table.columns, "id"))


def _file_names(files: Path | list[Path]) -> str:
    return " and ".join(file.name for file in (files if isinstance(files, list) else [files]))


def _model(options: dict[str, Any]) -> Model:
    for key in ("lag", "distance"):
        if key in options:
            options[key] = read_law(options[key], OPTIONS[f"model.{key}"].flag)
    return _MODELS[options.pop("name", "hawkes")](**options)


def _matches(events: GeoDataFrame, name: str, values: list[Any], option: str) -> pd.Series:
    """Mark the rows that have any of some values: numbers by value, and text in any case."""
    column = events[column_named(name, events.columns, option)]
    text = column.astype("string").str.normalize("NFC").str.strip().str.casefold()
    found = pd.Series(False, events.index)
    for value in values:
        same = text == unicodedata.normalize("NFC", str(value)).strip().casefold()
        if column.dtype.kind in "iuf" or not same.any():  # The ward 1 may be written 01.
            numbers = pd.to_numeric(text.astype(object), errors="coerce")
            same = numbers == pd.to_numeric(value, errors="coerce")
        if not same.any():
            present = column.dropna().astype(str).unique()
            warn(f"No event has {value!r} in {column.name!r}. {suggestion(value, present)}")
        found |= same.fillna(False).astype(bool)
    return found
