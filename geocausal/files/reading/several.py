"""Make one study of several files: a list of them, a folder or an archive."""

import os
import re
from collections.abc import Callable, Hashable, Sequence
from itertools import combinations
from pathlib import Path

import geopandas as gpd
import pandas as pd

from geocausal.errors import FileError, InputError, listing, warn
from geocausal.files.reading import sources
from geocausal.files.reading.delimited import free_name
from geocausal.files.reading.sources import File, NoRows
from geocausal.messages import Message, joined, phrase
from geocausal.study.columns import latest_name, words_of
from geocausal.study.time.parsing import ACCOUNT_ATTRIBUTE, TIME_ATTRIBUTE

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
