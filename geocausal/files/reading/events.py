"""Read a catalogue of events, from one file or from several."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geocausal.errors import FileError, InputError, listing, require_choice, warn
from geocausal.files.reading import (
    delimited,
    earthquakes,
    numbers,
    places,
    sources,
)
from geocausal.files.reading.delimited import free_name
from geocausal.files.reading.formats import read_file
from geocausal.files.reading.places import Located
from geocausal.files.reading.sources import File, NoRows
from geocausal.messages import Message, joined, keyword, phrase
from geocausal.study.columns import column_named, latest_name, name_rows, plain_name, words_of
from geocausal.study.selection import duration, stray_times
from geocausal.study.time.clock import Clock
from geocausal.study.time.finding import ACCOUNT_ATTRIBUTE, TIME_ATTRIBUTE, Times, read_times
from geocausal.study.time.joining import Reading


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
    read, locate = _readers(x, y, crs, encoding, decimal)
    has_places = partial(places.has_places, x=x, y=y)
    if cell is not None:
        has_places = partial(_has_heading, cell=cell)
        read = partial(read_file, encoding=encoding, is_header=has_places)
        locate = partial(_by_cell, cell=cell, decimal=decimal)
    reading = Reading(timezone, date_format, dayfirst, use_order=True)
    tables = read_tables(path, layer, read, has_places)
    return combined(
        [_events(raw, name, locate(raw, name), time, reading, crs, x) for name, raw in tables]
    )


def _has_heading(headings: Iterable[Any], cell: str) -> bool:
    return plain_name(cell) in map(plain_name, headings)


def _by_cell(raw: pd.DataFrame, name: str, *, cell: str, decimal: str | None) -> Located:
    """Take a table whose rows name their cells, and have no shapes."""
    column = column_named(cell, raw.columns, "cell")
    table = numbers.plain_table(raw, decimal)
    return Located(gpd.GeoSeries([None] * len(table), table.index), table, [], repr(column))


def _events(
    raw: pd.DataFrame,
    name: str,
    located: Located,
    time: str | Sequence[str] | None,
    reading: Reading,
    crs: Any,
    x: str | None,
) -> gpd.GeoDataFrame:
    """Read the times of a table whose places are known, check both, and give an account."""
    shapes = located.shapes
    table = located.table
    found = _read_times(raw, located, time, reading)
    times = found.values
    names = found.columns
    _check_times(times, reading.timezone, name)
    has_places = bool(located.columns) or shapes.notna().any()
    if has_places and shapes.crs is None and crs is None:
        _without_crs(shapes, times, name)
    points = places.checked_points(shapes, name) if has_places else shapes
    earthquakes.report_other_types(table, name)

    rivals = [] if x or not has_places else places.rival_places(table, shapes, located.columns)
    for rival in rivals:
        warn(rival)

    column = names[0]
    if len(names) > 1:
        taken = delimited.free_name("time", table) != "time"
        column = delimited.free_name("datetime" if taken else "time", table)
    table[column] = times
    if found.latest is not None:
        table = table.drop(columns=latest_name(column), errors="ignore")
        table.insert(list(table).index(column), latest_name(column), found.latest)
    if "geometry" in table:
        new = delimited.free_name("geometry", table)
        warn(f"The column 'geometry' of {name} is now {new!r}, to make way for the points.")
        table = table.rename(columns={"geometry": new})
    events = gpd.GeoDataFrame(table.reset_index(drop=True), geometry=points.array)
    events.attrs[TIME_ATTRIBUTE] = column
    crs_name = "with no CRS" if points.crs is None else f"in {points.crs.name}"
    place = f"Places were read from {located.account}, {crs_name}."
    if not has_places:
        place = f"Each row's cell is named in {located.account}."
    kind = raw.attrs.get("format")
    events.attrs[ACCOUNT_ATTRIBUTE] = {
        "time": joined([found.account, *found.doubts]),
        "place": joined([place, *rivals]),
        "file": f"{name} ({kind})" if kind else name,
    }
    return events


def read_points(
    path: Path,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> gpd.GeoDataFrame:
    """Read points as `read_events` does, without asking for a time."""
    read, locate = _readers(x, y, crs, encoding, decimal)
    with sources.unpacked(path, layer) as file:
        located = locate(read(file), file.name)
    points = places.checked_points(located.shapes, file.name)
    return gpd.GeoDataFrame(located.table.reset_index(drop=True), geometry=points.array)


def _readers(
    x: str | None, y: str | None, crs: Any, encoding: str | None, decimal: str | None
) -> tuple[Callable[[sources.File], pd.DataFrame], Callable[[pd.DataFrame, str], Located]]:
    """Check the options. Give the function that reads a file, and the one that finds its places."""
    if (x is None) != (y is None):
        raise InputError(Message("Give both {x=} and {y=}, or neither."))
    require_choice("decimal", decimal, [None, ".", ","])
    sources.check_encoding(encoding)
    given = places.parse_crs(crs)

    def locate(raw: pd.DataFrame, name: str) -> Located:
        shapes = None
        if isinstance(raw, gpd.GeoDataFrame):
            shapes = raw.geometry
            raw = pd.DataFrame(raw.drop(columns=raw.geometry.name))
        if shapes is not None and x is None and shapes.notna().any():
            located = Located(shapes, raw.copy(), [], "the layer's geometry")
        else:
            located = places.locate(raw, x=x, y=y, crs=given, decimal=decimal, name=name)
        located.table.attrs = {}
        return located._replace(shapes=places.with_crs(located.shapes, given, name))

    is_header = partial(places.names_coordinates, x=x, y=y)
    return partial(read_file, encoding=encoding, is_header=is_header), locate


def _read_times(
    raw: pd.DataFrame, located: Located, time: str | Sequence[str] | None, reading: Reading
) -> Times:
    """Read the times, with what the provider's columns imply about their unit and zone."""
    table = located.table.copy(deep=False)
    table.attrs = raw.attrs
    names = None
    if time is not None:
        given = time if isinstance(time, list | tuple) else [str(time)]
        if not given:
            raise InputError(Message("{time=} takes one column or several, not an empty list."))
        names = [column_named(name, table, "time") for name in given]
    reading = earthquakes.provider_reading(table, names, reading)
    zone = "UTC" if earthquakes.is_in_utc(table) else None
    if "%" in str(reading.date_format):
        table = pd.DataFrame(raw[table.columns])
    table = table.drop(columns=set(located.columns) - set(names or ()), errors="ignore")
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
    else:
        remedy = Message("They are not degrees: name their projection, as in {crs='EPSG:32614'}")
        if max(-west, east) <= 360 and max(-south, north) <= 90:
            remedy = Message(
                "Give {crs='EPSG:4326'} if they are longitude and latitude, else their projection"
            )
        raise InputError(
            Message("{} {}, or {crs='none'} to take the numbers as given.", cause, remedy)
        )


_Path = str | os.PathLike[str]
_Read = Callable[[File], pd.DataFrame]
_Tables = dict[File, pd.DataFrame]


def read_tables(
    paths: _Path | Sequence[_Path],
    layer: str | None,
    read: _Read,
    has_places: Callable[[pd.DataFrame], bool],
) -> list[tuple[str, pd.DataFrame]]:
    """Give the tables of events at some paths, each with a name for messages.

    Files with one layout become one table, so that all their rows settle how it is written.
    """
    given = list(paths) if isinstance(paths, list | tuple) else [paths]
    expanded = [match for path in given for match in sources.matching(path)]  # type: ignore[arg-type]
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
                found = _events_among(files, Path(path).name, read, has_places)
            elif len(expanded) > 1:
                found = _unless_empty(files[0], read)
            else:
                return [(files[0].name, read(files[0]))]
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


def _unless_empty(file: File, read: _Read) -> _Tables:
    try:
        return {file: read(file)}
    except NoRows:
        warn(f"{file.name} has no rows. If that is a gap in the record, a fit takes it for quiet.")
        return {}


def _events_among(
    files: list[File], folder: str, read: _Read, has_places: Callable[[pd.DataFrame], bool]
) -> _Tables:
    """Read those files of a folder or an archive that hold the events, and name the others."""
    tables: _Tables = {}
    failures = {}
    for file in files:
        try:
            tables |= _unless_empty(file, read)
        except (InputError, FileError) as error:
            failures[file] = error
    events = {file: table for file, table in tables.items() if has_places(table)}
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
        raise InputError(
            f"The files in {folder} are not all alike: {unlike[0].name} and {unlike[1].name} have "
            "different columns. "
            + Message(
                "Choose some, as in {layer=}. To combine them all the same, give them {}.",
                phrase("as a list", "each with its own --events"),
                layer=example,
            )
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


def combined(parts: list[gpd.GeoDataFrame]) -> gpd.GeoDataFrame:
    """Join events that were read from tables with different layouts, in the terms of the first."""
    first, *others = parts
    if not others:
        return first
    time = first.attrs[TIME_ATTRIBUTE]
    accounts = [part.attrs[ACCOUNT_ATTRIBUTE] for part in parts]
    spellings = {_key(column): column for column in first.columns}
    alike = [first]
    for part, account in zip(others, accounts[1:], strict=True):
        own = part.attrs[TIME_ATTRIBUTE]
        _require_alike(first, part, time, own, (accounts[0]["file"], account["file"]))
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
    said = {key: list(dict.fromkeys(account[key] for account in accounts)) for key in accounts[0]}
    account = {key: joined(sentences) for key, sentences in said.items()}
    account["file"] = " and ".join(said["file"])
    events.attrs = {TIME_ATTRIBUTE: time, ACCOUNT_ATTRIBUTE: account}
    return events


def _require_alike(
    a: gpd.GeoDataFrame, b: gpd.GeoDataFrame, time_a: str, time_b: str, names: tuple[str, str]
) -> None:
    """Refuse to join events of which only some have a CRS, dates or a time zone."""

    def traits(events: gpd.GeoDataFrame, time: str) -> list[bool]:
        kind = events[time].dtype
        return [events.crs is not None, kind.kind == "M", hasattr(kind, "tz")]

    remedies = {
        "a CRS": Message("Name it with {crs=}."),
        "dates": Message("Write the times of both alike, or give {date_format=}."),
        "a time zone": Message("Name the zone of the other with {timezone=}."),
    }
    for what, ours, theirs in zip(remedies, traits(a, time_a), traits(b, time_b), strict=True):
        if ours != theirs:
            has, lacks = names if ours else names[::-1]
            raise InputError(
                f"The events in {has} have {what}, but not in {lacks}. " + remedies[what]
            )
