"""Read a catalogue of events, from one file or from several.

Files with one layout become one table, so that all their rows settle how it is written. Tables with
different layouts are each read by themselves, and then joined in the terms of the first.
"""

import os
import re
from collections.abc import Hashable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geocausal.errors import FileError, InputError, listing, warn
from geocausal.files.reading import (
    earthquakes,
    sources,
)
from geocausal.files.reading.coordinates import PlaceReader, checked_points, rival_places
from geocausal.files.reading.delimited import free_name
from geocausal.files.reading.sources import File, NoRows
from geocausal.messages import Message, joined, keyword, phrase
from geocausal.study.columns import column_named, latest_name, name_rows, words_of
from geocausal.study.selection import duration, stray_times
from geocausal.study.time.clock import Clock
from geocausal.study.time.finding import ACCOUNT_ATTRIBUTE, TIME_ATTRIBUTE, Times, read_times
from geocausal.study.time.parsing import Reading

_Tables = dict[File, pd.DataFrame]


def read_events(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    x: str | None = None,
    y: str | None = None,
    time: str | Sequence[str] | None = None,
    crs: Any = None,
    timezone: str | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
    cell: str | None = None,
) -> gpd.GeoDataFrame:
    """Read events from a table or a vector file, or from several as one study.

    It takes CSV, TSV, FDSN text, QuakeML, ZMAP, Excel, GeoPackage, shapefiles, GeoJSON,
    (Geo)Parquet and the tables of Stata and R, zipped or not. Most files need no option. Where one
    is ambiguous, the error names the option to give, and whatever is skipped or assumed is reported
    as a ``GeocausalWarning``.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder, a zip or a pattern such as ``"crimes_*.csv"``. The tables of events in
        all of them are combined.
    x, y : str, optional
        The columns of longitude or easting, and of latitude or northing. For two numbers in one
        column, add their positions: ``x="Location[2]", y="Location[1]"``.
    time : str or list of str, optional
        The time column. Or several to join: a date and a time of day; year, month, day and
        optionally hour, minute and second; or a year and a week or quarter. For events that lie
        between two times, list the columns of the earliest and then those of the latest.
    crs : str, int or pyproj.CRS, optional
        The CRS that the numbers are in, or ``"none"`` to take them as given. Columns named as
        longitude and latitude are in EPSG:4326 by default.
    timezone : str, optional
        The zone of the times that carry none, such as ``"America/Chicago"`` or ``"-06:00"``.
        Times whose zone is known are converted to it.
    date_format : str, optional
        A ``strptime`` layout, or ``"unix"``, ``"unix_ms"`` or ``"excel"`` for numbers.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, if no other date in the column settles it.
    decimal : {".", ","}, optional
        The decimal mark, if no number in the file settles it.
    encoding : str, optional
        The encoding of text that is not Unicode, such as ``"cp1251"``.
    layer : str, optional
        The layer, the sheet or the data frame, if there are several. In a folder or a zip, the
        file, or a pattern such as ``"*-street.csv"``.
    cell : str, optional
        The column that names each row's cell, as in ``fit``. No coordinates are then read, and the
        rows have no geometry.

    Returns
    -------
    geopandas.GeoDataFrame
        One point for each event, in the file's order and with the file's columns. The time column
        is parsed in place. Several are joined in a new column ``time``, or ``datetime`` if that
        name is taken. Rows without coordinates have a missing geometry. If some events lie between
        two times, the later is in a column named after the time's, such as ``date_latest``.
        ``attrs["geocausal_reading"]`` says which columns were read and how.
    """
    reader = PlaceReader(x, y, crs, decimal, encoding, cell)
    reading = Reading(timezone, date_format, dayfirst, use_order=True)
    tables = _read_tables(path, layer, reader)
    return _combined([_events(raw, name, reader, time, reading) for name, raw in tables])


def _events(
    raw: pd.DataFrame, name: str, reader: PlaceReader, time: Any, reading: Reading
) -> gpd.GeoDataFrame:
    """Read the places and the times of one table, check both, and give an account."""
    shapes, table, used, whence = reader.locate(raw, name)
    found = _read_times(raw, table, used, time, reading)
    _check_times(found.values, reading.timezone, name)
    points = shapes
    place = f"Each row's cell is named in {whence}."
    if reader.cell is None:
        if shapes.crs is None and reader.crs is None:
            _without_crs(shapes, found.values, name)
        points = checked_points(shapes, name)
        crs = "with no CRS" if points.crs is None else f"in {points.crs.name}"
        place = f"Places were read from {whence}, {crs}."
    earthquakes.report_other_types(table, name)
    if reader.cell is None and not reader.x and (rival := rival_places(table, shapes, used)):
        warn(rival)
        place += " " + rival

    column = found.columns[0]
    if len(found.columns) > 1:
        column = free_name("time" if free_name("time", table) == "time" else "datetime", table)
    table[column] = found.values
    if found.latest is not None:
        table = table.drop(columns=latest_name(column), errors="ignore")
        table.insert(list(table).index(column), latest_name(column), found.latest)
    if "geometry" in table:
        new = free_name("geometry", table)
        warn(f"The column 'geometry' of {name} is now {new!r}, to make way for the points.")
        table = table.rename(columns={"geometry": new})
    events = gpd.GeoDataFrame(table.reset_index(drop=True), geometry=points.array)
    kind = raw.attrs.get("format")
    account = {"time": found.account, "place": place, "file": f"{name} ({kind})" if kind else name}
    if found.unused_end:
        account["end"] = found.unused_end
    events.attrs |= {TIME_ATTRIBUTE: column, ACCOUNT_ATTRIBUTE: account}
    return events


def _read_times(
    raw: pd.DataFrame, typed: pd.DataFrame, used: list[str], time: Any, reading: Reading
) -> Times:
    """Read the times from the columns that the places have not ``used``, unless they are named."""
    names = None
    if time is not None:
        given = time if isinstance(time, list | tuple) else [str(time)]
        if not given:
            raise InputError(Message("{time=} takes one column or several, not an empty list."))
        names = [column_named(name, typed, "time") for name in given]
    reading, zone = earthquakes.provider_reading(typed, raw.attrs.get("format"), names, reading)
    table = pd.DataFrame(raw[typed.columns]) if "%" in str(reading.date_format) else typed
    table = table.drop(columns=set(used) - set(names or ()), errors="ignore")
    table.attrs = raw.attrs
    return read_times(table, names, reading, from_file=True, implied_zone=zone)


def _check_times(times: pd.Series, timezone: object, name: str) -> None:
    blank = times.isna().to_numpy()
    if blank.all():
        raise InputError(
            f"{times.name!r} in {name} is empty. " + Message("Name the time column with {time=}.")
        )
    if blank.any():
        warn(
            f"{blank.sum():,} event(s) in {name} have a blank in {times.name!r}, and are kept "
            f"without a time: {name_rows(times, blank)}."
        )
    if times.dtype.kind == "f" and (timezone is not None or times.abs().median() > 20_000):
        message = (
            f"{times.name!r} in {name} holds plain numbers such as {times.max():.15g}, which are "
            "taken as given. "
            + Message(
                "If they are dates, give {date_format='unix'}, 'unix_ms' or 'excel', or a layout "
                "such as '%y%m%d'."
            )
        )
        if timezone is not None:
            raise InputError(Message("{} If not, leave {timezone=} out.", message))
        warn(message)
    if times.dtype.kind == "M":
        clock = Clock(times.min())
        days = clock.elapsed(times)
        early, late = stray_times(days)
        rest = days[~(early | late | blank)]
        for far, side, bound in ((early, "before", "start"), (late, "after", "end")):
            if far.any():
                gap = max(rest.min() - days[far].max(), days[far].min() - rest.max())
                warn(
                    f"{far.sum():,} event(s) in {name} are dated {duration(gap, True)} or more "
                    f"{side} all the others, as on {clock.text(days[far][0])}: "
                    f"{name_rows(times, far)}. They are kept, but set no study's period unless "
                    + keyword(bound, "=")
                    + " includes them."
                )


def _without_crs(shapes: gpd.GeoSeries, times: pd.Series, name: str) -> None:
    """Refuse real events whose units are unknown. Let a study in abstract units through."""
    west, south, east, north = shapes.total_bounds
    cause = (
        f"{name} does not say which CRS its coordinates are in (x from {west:.7g} to {east:.7g}, "
        f"y from {south:.7g} to {north:.7g})."
    )
    if times.dtype.kind == "f":
        warn(
            f"{cause} They are taken as given. "
            + Message("Name one with {crs=}, or confirm with {crs='none'}.")
        )
        return
    remedy = Message("They are not degrees: name their projection, as in {crs='EPSG:32614'}")
    if max(-west, east) <= 360 and max(-south, north) <= 90:
        remedy = Message(
            "Give {crs='EPSG:4326'} if they are longitude and latitude, else their projection"
        )
    raise InputError(Message("{} {}, or {crs='none'} to take the numbers as given.", cause, remedy))


def _read_tables(
    paths: Any, layer: str | None, reader: PlaceReader
) -> list[tuple[str, pd.DataFrame]]:
    """Give a table of events for each layout at some paths, with a name for messages."""
    given = list(paths) if isinstance(paths, list | tuple) else [paths]
    expanded = [match for path in given for match in sources.matching(path)]
    if not expanded:
        raise InputError("The list of files is empty. Give the path of one, or of several.")
    tables: _Tables = {}
    seen = set()
    for path in expanded:
        with sources.contents(path, layer) as files:
            if (resolved := Path(path).expanduser().resolve()) in seen:
                warn(f"{path} is given twice, and was read once.")
                continue
            seen.add(resolved)
            if len(files) > 1:
                found = _events_among(files, Path(path).name, reader)
            elif len(expanded) > 1:
                found = _unless_empty(files[0], reader)
            else:
                return [(files[0].name, reader.read(files[0]))]
        for file, table in found.items():
            taken = file.name in {other.name for other in tables}
            tables[file._replace(name=f"{file.name} in {path}") if taken else file] = table
    if not tables:
        raise NoRows(f"None of the files has any rows: {listing(map(str, expanded))}.")
    layouts: dict[Hashable, _Tables] = {}
    for file, table in tables.items():
        types = () if table.attrs.get("is_text") else tuple(table.dtypes)
        crs = table.crs if isinstance(table, gpd.GeoDataFrame) else None
        layout = (tuple(table.columns), types, crs, repr(table.attrs | {"title": ""}))
        layouts.setdefault(layout, {})[file] = table
    return [_stacked(alike) for alike in layouts.values()]


def _unless_empty(file: File, reader: PlaceReader) -> _Tables:
    try:
        return {file: reader.read(file)}
    except NoRows:
        warn(f"{file.name} has no rows. If that is a gap in the record, a fit takes it for quiet.")
        return {}


def _events_among(files: list[File], folder: str, reader: PlaceReader) -> _Tables:
    """Read those files of a folder or an archive that hold the events, and name the others."""
    tables: _Tables = {}
    failures = {}
    for file in files:
        try:
            tables |= _unless_empty(file, reader)
        except (InputError, FileError) as error:
            failures[file] = error
    events = {file: table for file, table in tables.items() if reader.has_places(table)}
    # A file in the format of the events that cannot be read would leave a gap in them.
    suffixes = {file.path.suffix for file in events}
    for file, failure in failures.items():
        if not events or file.path.suffix in suffixes:
            raise type(failure)(Message("In {}, at {}: {}", folder, file.name, failure))
    if not events:
        return dict(list(tables.items())[:1])  # Reading it will say what it lacks.

    first_rank = min(file.rank for file in events)
    best = {file: table for file, table in events.items() if file.rank == first_rank}
    surplus = 2 * sum(map(len, best.values())) - sum(map(len, events.values()))
    # A layer's events may come again as a table, whose columns can have other names.
    is_layer = all(isinstance(table, gpd.GeoDataFrame) for table in best.values())
    if (surplus == 0 and is_layer) or (surplus >= 0 and _unlike(events)):
        events = best
    if unlike := _unlike(events):
        example = re.sub(r"[\d_-]*\d", "*", Path(unlike[0].name).name)
        together = phrase("as a list", "each with its own --events")
        raise InputError(
            f"The files in {folder} are not all alike: {unlike[0].name} and {unlike[1].name} have "
            "different columns. "
            + Message("Choose some, as in {layer=}. ", layer=example)
            + Message("To combine them all the same, give them {}.", together)
        )
    if others := [file.name for file in (*tables, *failures) if file not in events]:
        warn(
            f"Of the files in {folder}, {listing(others)} were not read as events. "
            + Message("To read one of them instead, name it with {layer=}.")
        )
    return {file: _with_partitions(file, table) for file, table in events.items()}


def _key(column: Hashable) -> str:
    return "".join(words_of(column))


def _unlike(tables: _Tables) -> tuple[File, File] | None:
    """Find two files that each have a column which the other lacks."""
    headers: dict[frozenset[str], File] = {}
    for file, table in tables.items():
        headers.setdefault(frozenset(map(_key, table.columns)) - {"geometry"}, file)
    pairs = combinations(headers, 2)
    return next(((headers[a], headers[b]) for a, b in pairs if a - b and b - a), None)


def _with_partitions(file: File, table: pd.DataFrame) -> pd.DataFrame:
    """Add the columns that Parquet in parts keeps in the names of its folders, as in year=2020."""
    for name, value in re.findall(r"([^/=]+)=([^/]*)/", file.name):
        if name not in table:
            is_number = re.fullmatch(r"[1-9]\d{0,8}|0", value) and not table.attrs.get("is_text")
            table[name] = int(value) if is_number else pd.Series(value, table.index, "string")
    return table


def _stacked(tables: _Tables) -> tuple[str, pd.DataFrame]:
    """Put tables with one layout under each other. The index says where each row is from."""
    (first, table), *others = tables.items()
    if not others:
        return first.name, table
    stacked = pd.concat(tables.values(), ignore_index=True)
    rows = [f"{row} of {file.name}" for file, part in tables.items() for row in part.index]
    stacked.index = pd.Index(rows, name=table.index.name)
    stacked.attrs = table.attrs
    return f"the {len(tables)} files from {first.name} to {others[-1][0].name}", stacked


def _combined(parts: list[gpd.GeoDataFrame]) -> gpd.GeoDataFrame:
    """Join events that were read from tables with different layouts, in the terms of the first."""
    first, *others = parts
    if not others:
        return first
    time = first.attrs[TIME_ATTRIBUTE]
    accounts = [part.attrs[ACCOUNT_ATTRIBUTE] for part in parts]
    spellings = {_key(column): column for column in first.columns}
    alike = [first]
    for part in others:
        _require_alike(first, part)
        own = part.attrs[TIME_ATTRIBUTE]
        names = {column: spellings.setdefault(_key(column), column) for column in part.columns}
        names |= {own: time, latest_name(own): latest_name(time)}
        taken = {time, latest_name(time)}
        for column in part.columns.drop([own, latest_name(own)], errors="ignore"):
            if names[column] in taken:
                names[column] = free_name(str(column), [*part.columns, *taken])
            taken.add(names[column])
        part = part.rename(columns=names)
        for column in (time, latest_name(time)):
            if column in part and (zone := getattr(first[time].dtype, "tz", None)):
                part[column] = part[column].dt.tz_convert(zone)
        alike.append(part if first.crs is None else part.to_crs(first.crs))
    events = pd.concat(alike, ignore_index=True)
    for column, values in events.items():  # A code may be text in one file, and numbers in another.
        if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
            events[column] = values.map(str, na_action="ignore")
    keys = dict.fromkeys(key for account in accounts for key in account)
    said = {key: dict.fromkeys(account.get(key, "") for account in accounts) for key in keys}
    account = {key: joined(sentences) for key, sentences in said.items()}
    account["file"] = " and ".join(said["file"])
    events.attrs = {TIME_ATTRIBUTE: time, ACCOUNT_ATTRIBUTE: account}
    return events


def _require_alike(a: gpd.GeoDataFrame, b: gpd.GeoDataFrame) -> None:
    """Refuse to join events of which only some have a CRS, dates or a time zone."""

    def traits(events: gpd.GeoDataFrame) -> list[bool]:
        kind = events[events.attrs[TIME_ATTRIBUTE]].dtype
        return [events.crs is not None, kind.kind == "M", hasattr(kind, "tz")]

    remedies = {
        "a CRS": Message("Name it with {crs=}."),
        "dates": Message("Write the times of both alike, or give {date_format=}."),
        "a time zone": Message("Name the zone of the other with {timezone=}."),
    }
    for (what, remedy), ours, theirs in zip(remedies.items(), traits(a), traits(b), strict=True):
        if ours != theirs:
            has, lacks = (p.attrs[ACCOUNT_ATTRIBUTE]["file"] for p in ((a, b) if ours else (b, a)))
            raise InputError(f"The events in {has} have {what}, but not in {lacks}. " + remedy)
