"""Read the events' times from a table, and say what was done."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message, message_of
from geocausal.study.columns import ZONE_NAMES, latest_name, plain_name, read_name
from geocausal.study.time import finding, intervals
from geocausal.study.time.datetimes import COUNTS, parse_times, parse_zone
from geocausal.study.time.finding import Column
from geocausal.study.time.pieces import Reading, Source, as_text, join

__all__ = ["TIME_ATTRIBUTE", "Times", "parse_times", "read_times"]

#: The keys in ``DataFrame.attrs`` under which ``read_events`` names the column that it parsed, and
#: keeps its account of the times and of the places.
TIME_ATTRIBUTE = "geocausal_time"
ACCOUNT_ATTRIBUTE = "geocausal_reading"


class Times(NamedTuple):
    """The events' times, and an account of where they came from."""

    values: pd.Series
    columns: list[Hashable]
    #: A sentence on the columns that were read, and how.
    account: str
    #: Sentences on what else could have been the time. Each was also given as a warning.
    doubts: list[str]
    #: Where an event is known only to lie between two times: the later one.
    latest: pd.Series | None = None


def read_times(
    table: pd.DataFrame,
    names: Sequence[Hashable] | None,
    reading: Reading,
    *,
    from_file: bool = False,
    implied_zone: str | None = None,
) -> Times:
    """Read the times from the named columns, or from those that hold them.

    In a table ``from_file``, a header can give the zone. An ``implied_zone`` is that of the
    provider's clock. It only keeps ``timezone`` from relabelling times that it should convert.
    """
    table = table.reset_index(drop=True) if table.index.has_duplicates else table
    table, ranges = intervals.without_ranges(table, names)
    columns = finding.describe_columns(table)
    doubts: list[str] = []
    listed_end = None
    if names is None:
        source = finding.choose_source(table, columns, reading, doubts)
    else:
        source, listed_end = finding.named_sources(names, columns)
    # Naming the earliest times alone takes them as exact, unless their ends are their own.
    seek_end = names is None or any(n in ranges or latest_name(n) in table for n in names)
    closing = listed_end or (finding.closing_source(source, columns) if seek_end else None)
    if names is None and reading.date_format in COUNTS and not source.numeric:
        doubts.append(
            Message(
                "{date_format=} was not used: {} is dated.",
                source.option,
                date_format=reading.date_format,
            )
        )
        reading = replace(reading, date_format=None)

    if not from_file and len(source.columns) == 1:
        # A frame's fixed offset, like a named zone, is the one in which its user writes dates.
        reading = replace(reading, timezone=getattr(table[source.day[0]].dtype, "tz", None))
    target = parse_zone(reading.timezone)
    stated = _stated_zone(table, columns, source, target is not None) if from_file else None
    stated = stated or (implied_zone if target is not None else None)
    within = replace(reading, timezone=stated or reading.timezone)
    values, source = join(table, source, within, named=names is not None)
    try:
        latest = intervals.latest_times(table, source, closing, values, within)
    except InputError as error:
        if listed_end:
            raise
        doubts.append("The latest times were not used. " + Message("{}", message_of(error)))
        latest = None
    if values.dtype.kind == "M" and stated and target is not None:
        values = values.dt.tz_convert(target)
        latest = None if latest is None else latest.dt.tz_convert(target)

    account = _account(table, source, values, stated)
    if closing is None:
        doubts += _unused_end(source, columns)
    elif latest is not None:
        ends = [label for label in closing.columns if label not in source.columns]
        columns = [column for column in columns if column.label not in ends]
        account += f" {latest.count():,} events lie between that time and {listing(ends)}."
    added = {latest_name(label) for label in ranges}
    columns = [column for column in columns if column.label not in added]
    if names is None and values.dtype.kind == "M" and values.notna().any():
        doubts += finding.leftovers(columns, source, values)
    if reading.date_format is None:
        doubts += _guessed_layout(source)
    for doubt in doubts:
        warn(doubt)
    timed = [column.label for column in columns if column.kind == "dates" or column.could_be_clock]
    if spare := [label for label in timed if label not in source.columns]:
        account += f" Other columns with dates or times: {listing(spare)}."
    return Times(values, source.columns, account, doubts, latest)


def _unused_end(source: Source, columns: list[Column]) -> list[str]:
    """Point out an end, which may be that of the event, or of the time within which it lies."""
    possible = finding.closing_source(source, columns, surely=False)
    if possible is None:
        return []
    ends = [label for label in possible.columns if label not in source.columns]
    both = [*source.columns, *ends]
    remedy = Message("If each event lies somewhere between two times, give {time=}.", time=both)
    return [f"{listing(ends)} was not used. " + remedy]


def _guessed_layout(source: Source) -> list[str]:
    """Point out a layout of bare digits that only the values showed."""
    name = read_name(source.day[0])
    if "%" not in (source.layout or "") or name.unit != "date" or name.spelling:
        return []
    remedy = Message("Confirm {date_format=}, or give another.", date_format=source.layout)
    return [f"The digits in {source.day[0]!r} were read as dates. " + remedy]


def parsed_column(frame: pd.DataFrame) -> str | None:
    """Name the column that ``read_events`` parsed, if the frame still has it."""
    parsed = frame.attrs.get(TIME_ATTRIBUTE)
    return parsed if isinstance(parsed, str) and parsed in frame.columns else None


def _stated_zone(
    table: pd.DataFrame, columns: list[Column], source: Source, converting: bool
) -> str | None:
    """Give the zone that the header states, or a row of units, or a column of zones."""
    units = table.attrs.get("units", {}) if converting else {}
    zones = {read_name(f"{label} ({units.get(label, '')})").zone for label in source.columns}
    for column in columns if converting else []:
        is_zone = plain_name(column.label) in ZONE_NAMES and column.kind == "other"
        if is_zone and column.text.str.upper().isin(["UTC", "GMT", "Z"]).all():
            zones.add("utc")
    if "utc" in zones:
        return "UTC"
    return next((zone for zone in zones if zone not in (None, "local") and converting), None)


def _account(table: pd.DataFrame, source: Source, values: pd.Series, stated: str | None) -> str:
    """Say which columns were read, and show how by the first time as it was written."""
    text = f"Times were read from {' + '.join(map(repr, source.columns))}"
    if values.dtype.kind != "M":
        return f"{text}, as plain numbers."
    zone = values.dt.tz
    if stated and str(zone) != stated:
        text += f", converted from {stated} to {zone}"
    else:
        text += ", with no time zone" if zone is None else f", in {zone}"
    written = table.loc[(values == values.min()).to_numpy(), source.columns]
    if len(written) and any(dtype.kind != "M" for dtype in written.dtypes):
        pieces = np.column_stack([as_text(part).fillna("") for _, part in written.items()])
        text += f": {' '.join(min(map(tuple, pieces)))!r} is {values.min().isoformat(' ')}"
    return f"{text}."
