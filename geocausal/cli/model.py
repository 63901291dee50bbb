"""From settings to the laws of a model, and to a background with its covariates.

A law is text such as ``lognorm(0.95, scale=17.5)``. It is matched against a pattern, and is never
run as Python.
"""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

from geocausal.cli.console import Console
from geocausal.cli.options import OPTIONS
from geocausal.cli.settings import Settings
from geocausal.errors import InputError, listing, suggestion, warn
from geocausal.files.reading import read_polygons
from geocausal.files.reading.formats import layers_of
from geocausal.files.reading.tables import read_table
from geocausal.study.backgrounds import KDE, Background, Flexible, LogLinear
from geocausal.study.columns import column_named, name_rows, require_column
from geocausal.study.tables.values import holds_dates

_CALL = re.compile(r"\s*(?:(?:scipy\.)?stats\.)?(?P<name>\w+)\s*\((?P<arguments>.*)\)\s*")
_ARGUMENT = re.compile(
    r"\s*(?:(?P<keyword>[A-Za-z]\w*)\s*=\s*)?"
    r"(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[+-]?inf)\s*"
)
_EXAMPLE = "lognorm(0.95, scale=17.5)"
#: Makes a background of the sources of its covariates, by name, and of its exposure.
Maker = Callable[[dict[str, Any], Any], Background]


def read_law(text: str, flag: str) -> Any:
    """Return the name of a family as it is, or the frozen distribution that the text describes."""
    if "(" not in text and ")" not in text:
        return text
    call = _CALL.fullmatch(text)
    if call is None:
        raise InputError(f"{flag} takes a family's name, or a law like {_EXAMPLE!r}, not {text!r}.")
    family = _family(call["name"], flag)
    positional, named = _numbers(call["arguments"], flag)
    try:
        return family(*positional, **named)
    except TypeError:
        shapes = f"{family.shapes}, and then optionally " if family.shapes else "only "
        raise InputError(
            f"{flag} has the wrong parameters in {text!r}. {family.name} takes {shapes}loc and "
            "scale, each once."
        ) from None


def _family(name: str, flag: str) -> Any:
    """Look a name up among the continuous distributions of scipy.stats."""
    from scipy import stats

    families = {
        known: member
        for known, member in vars(stats).items()
        if isinstance(member, stats.rv_continuous)
    }
    if name.lower() not in families:
        raise InputError(
            f"{flag} names {name!r}, which is no continuous distribution of scipy.stats. "
            f"{suggestion(name.lower(), families, 'Try gamma, lognorm or weibull_min.')}"
        )
    return families[name.lower()]


def _numbers(text: str, flag: str) -> tuple[list[float], dict[str, float]]:
    """Read the numbers between the brackets: first those without a name, then those with one."""
    positional: list[float] = []
    named: dict[str, float] = {}
    for piece in text.split(",") if text.strip() else []:
        argument = _ARGUMENT.fullmatch(piece)
        if argument is None:
            raise InputError(
                f"{flag} has {piece.strip()!r} where a plain number belongs. Work out any formula "
                f"first, and write the law like {_EXAMPLE!r}."
            )
        keyword = argument["keyword"]
        number = float(argument["number"])
        if keyword in named or (named and keyword is None):
            raise InputError(
                f"{flag} has {piece.strip()!r} out of place. Give each parameter once, with the "
                f"named ones last and with decimal points, as in {_EXAMPLE!r}."
            )
        if keyword is None:
            positional.append(number)
        else:
            named[keyword] = number
    return positional, named


def background_maker(settings: Settings) -> Maker:
    """Check all that needs no file to be read, and return the way to the background."""
    options = settings["background"]
    name = _name(options, settings["fit"].get("fixed", {}))
    terms = {key: options[key] for key in ("trend", "season", "shared") if key in options}
    smoothing = {
        key: options[key]
        for key in ("bandwidth", "multiplier", "floor", "per_cell")
        if key in options
    }
    kde = KDE(**smoothing) if name == "kde" else None

    def make(covariates: dict[str, Any], exposure: Any) -> Background:
        if name == "flexible":
            return Flexible(covariates or (), exposure=exposure, season=terms.get("season"))
        if covariates or terms or exposure is not None:
            return LogLinear(covariates, exposure=exposure, kde=kde, **terms)
        return kde

    if not settings["series"]:
        make(dict.fromkeys([*_names(options), *options.get("categories", [])]), None)
    return make


def _name(options: dict[str, Any], fixed: dict[str, float]) -> str:
    """Return the kind of background. Options that a flexible one lacks stand for a uniform one."""
    lacking = []
    if options.get("trend", False):
        lacking.append("--trend")
    if options.get("shared", True) is not True:
        lacking.append("--shared")
    if options.get("name") == "flexible" and lacking:
        raise InputError(
            f"{lacking[0]} needs --background uniform or kde. A flexible background has a curve in "
            "time of its own, and shares every coefficient."
        )
    if "name" in options:
        return str(options["name"])
    if lacking:
        warn(
            f"{lacking[0]} needs a background that is otherwise uniform, so that was taken. On "
            "real events it can show false effects: leave the option out for the flexible one."
        )
    # With both rates fixed, the parameters describe the whole model.
    return "uniform" if lacking or {"mu_0", "mu_1"} <= set(fixed) else "flexible"


def _names(options: dict[str, Any]) -> list[str]:
    keys = ("covariates", "covariate_rasters", "covariate_layers")
    return [name for key in keys for name in dict.fromkeys(options.get(key, ()))]


def read_background(
    make: Maker, settings: Settings, console: Console, cells: GeoDataFrame, events: GeoDataFrame
) -> tuple[Background, GeoDataFrame, GeoDataFrame]:
    """Return the background, and the cells and the events with their categories marked."""
    options = settings["background"]
    series = {}
    if settings["series"]:
        with console.about("series"):
            series = _read_series(**settings["series"])
    if twice := [n for n, count in Counter([*_names(options), *series]).items() if count > 1]:
        raise InputError(f"{listing(twice)} names two covariates. Rename one.")
    categories = options.get("categories", [])
    layers = options.get("covariate_layers", {})
    if wrong := set(categories) & {*series, *options.get("covariate_rasters", ())}:
        raise InputError(f"--category takes a column of polygons, which {listing(wrong)} is not.")

    def marked(frame: GeoDataFrame, column: str) -> GeoDataFrame:
        codes = frame[column]
        codes = (
            codes.astype("Int64") if codes.dtype.kind == "f" and not (codes % 1).any() else codes
        )
        return frame.assign(**{column: codes.astype("category")})

    def is_of_rows(column: str) -> bool:
        return "count" in settings["fit"] and column in events and column not in cells

    sources: dict[str, Any] = {}
    with console.about("background"):
        for key in ("covariates", "categories"):
            for name in (name for name in options.get(key, []) if name not in layers):
                sources[name] = name
                if is_of_rows(name):
                    events = marked(events, name) if key == "categories" else events
                    continue
                if key == "categories" or not Path(name).is_file():
                    require_column(cells, name, "cells", key)
                cells = marked(cells, name) if key == "categories" else cells
        for name, path in layers.items():
            frame, column = _layer(path, name, cells, "covariate_layers")
            sources[name] = (marked(frame, column) if name in categories else frame, column)
        exposure: Any = options.get("exposure", options.get("exposure_raster"))
        if "exposure_layer" in options:
            exposure = _layer(options["exposure_layer"], exposure, cells, "exposure_layer")
        elif "exposure" in options and not (Path(exposure).is_file() or is_of_rows(exposure)):
            require_column(cells, exposure, "cells", "exposure")
        background = make(sources | options.get("covariate_rasters", {}) | series, exposure)
    return background, cells, events


def _layer(path: Path, column: str, cells: GeoDataFrame, key: str) -> tuple[GeoDataFrame, str]:
    """Read the polygons of a file that have a column. It also tells a GeoPackage's layers apart."""
    import pyogrio

    flag = OPTIONS[f"background.{key}"].flag
    if not isinstance(cells, GeoDataFrame):
        raise InputError(f"{flag} needs a map, and these cells have none. Give them polygons.")
    layers = layers_of(path)
    if len(layers) > 1:
        layers = [
            layer
            for layer in layers
            if column.casefold() in map(str.casefold, pyogrio.read_info(path, layer)["fields"])
        ]
        if len(layers) != 1:
            raise InputError(
                f"{flag} needs one layer of {path.name} with the column {column!r}, and finds "
                f"{listing(layers) or 'none'}. Check the name, or save the layer by itself."
            )
    layer = layers[0] if layers else None
    frame = read_polygons(path, layer=layer, crs="none" if cells.crs is None else None)
    if frame.crs is None and cells.crs is not None:
        raise InputError(f"The cells have a CRS, but {path.name} has none. Assign one in a GIS.")
    column = column_named(column, frame.columns, key)
    return frame[[column, frame.geometry.name]], column


def _read_series(
    file: Path, *, time: str | None = None, columns: list[str] | None = None, **reading: Any
) -> dict[str, pd.Series]:
    """Return covariates in time by name, each indexed by the dates from which its values hold."""
    table = read_table(file, [time, "date", "time", *(columns or ())], **reading)
    first = table.others()[0]
    named = table.date_column(time)
    if time is None and (named is None or not holds_dates(table.rows[named])):
        named = first if named is None or holds_dates(table.rows[first]) else named
    time = named
    names = [column_named(name, table.others(time), "columns") for name in columns or ()]
    if not names:
        names = [
            n for n in table.others(time) if table.rows[n].astype(str).str.contains(r"\d").any()
        ]
        if skipped := table.others(time, *names):
            warn(f"Columns {listing(skipped)} of {file.name} hold no numbers, and are left out.")
    if not names:
        raise InputError(f"{file.name} needs a column of dates, and one for each covariate.")
    dates = table.dates(time)
    if (twice := dates.duplicated().to_numpy()).any():
        raise InputError(
            f"{file.name} repeats a date in {name_rows(dates, twice)}. A series holds for all "
            "the cells, so give each date one row."
        )
    values = table.numbers(*names)
    for name in values.columns[values.isna().any()]:
        blank = name_rows(values[name], values[name].isna().to_numpy())
        warn(f"There is no value in {table.where(name)}, {blank}, so the one before it holds.")
    return {name: values[name].set_axis(pd.Index(dates)).dropna() for name in names}
