"""Find the columns of a table that give each event's time, read them, and say what was done.

First, list the ways in which they could, by their names and a sample of their values. Then read
each candidate on a sample of the rows. Of those that agree, the finest is taken. Among those that
do not, the names decide, and the others are reported. Else it is an error.
"""

import contextlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, silenced, warn
from geocausal.messages import Message, argument, joined
from geocausal.study.columns import (
    ZONE_NAMES,
    Name,
    Standing,
    latest_name,
    other_end,
    plain_name,
    read_name,
    require_column,
    words_of,
)
from geocausal.study.time.clock import Clock, as_periods
from geocausal.study.time.joining import (
    DUMMY_DAY,
    HALF_DAY,
    Source,
    clock_digits,
    join,
    latest_times,
    without_ranges,
)
from geocausal.study.time.parsing import (
    BLANKS,
    COMPACT_DATE,
    COUNTS,
    Reading,
    are_dates,
    as_text,
    parse_times,
    parse_zone,
    spelt_periods,
)

_SAMPLE = 200
_TRIAL_ROWS = 2000
#: How fine a time is.
_MONTH, _DAY, _HOUR, _MINUTE, _SECOND = range(5)
_CLOCK = (
    r"(?i)t?(?:\d\d?[:h] ?\d\d?(?:: ?[\d.,]+)?|\d\d?\.\d\d\.\d\d|\d\d?(?=\s*[ap]\.?m)|"
    r"\d{4,6}(?=\s*(?:z|utc|h|hrs)$))\s*[a-z. ]{0,9}(?:[+-][\d:]+)?"
)
_WHOLE = ("stamp", "datetime", "date", "time")
_RANGES = {
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 70),
}
_PERIODS = ("week", "quarter")
_OF_CLOCK = ("time", "hour", "minute", "second")
#: The layouts of dates that are bare digits, by the number of digits.
_DIGITS = {6: ("%y%m%d", "%d%m%y", "%m%d%y"), 8: ("%d%m%Y", "%m%d%Y")}
_FIELDS = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d"}
_CODES = {"id", "no", "nr", "num", "number", "code", "key", "ref", "case"}

_Kind = Literal["dates", "clocks", "numbers", "halves", "other", "blank"]
#: The keys in ``DataFrame.attrs`` under which ``read_events`` names the column that it parsed, and
#: keeps its account of the times and of the places.
TIME_ATTRIBUTE = "geocausal_time"
ACCOUNT_ATTRIBUTE = "geocausal_reading"


class Times(NamedTuple):
    """When the events happened, as far as their table says."""

    #: The time, or the earliest that it may be.
    values: pd.Series
    #: Which columns were read and how, and what else could have been the time.
    account: str
    #: The latest that each may be, where the table gives one.
    latest: pd.Series | None
    columns: list[Hashable]
    #: A notice of a column of ends. Only a fit can give it, since one of counts would use them.
    unused_end: str
    #: What was assumed of dates that stand for periods.
    caution: str = ""


@dataclass(frozen=True, eq=False)
class _Column:
    """A column, as its name and a sample of its values show it."""

    label: Hashable
    position: int
    kind: _Kind
    sample: pd.Series
    numbers: np.ndarray
    #: The layout of dates that are bare digits.
    layout: str | None = None

    @cached_property
    def name(self) -> Name:
        """The meaning of its name."""
        return read_name(self.label)

    @cached_property
    def text(self) -> pd.Series:
        """The sample as text."""
        return as_text(self.sample).dropna().reset_index(drop=True)

    def fits(self, unit: str) -> bool:
        """Tell whether nearly all the values could be this part of a time."""
        low, high = _RANGES[unit]
        whole = (self.numbers == np.floor(self.numbers)) | (unit == "second")
        fitting = (self.numbers >= low) & (self.numbers <= high) & whole
        return self.kind == "numbers" and bool(fitting.mean() >= 0.9)

    @property
    def could_be_clock(self) -> bool:
        """Whether it holds times of day: as text, as HHMM or HHMMSS, or as fractions of a day."""
        if self.kind != "numbers" or self.name.unit not in ("time", "hour"):
            return self.kind == "clocks"
        fraction = ((self.numbers >= 0) & (self.numbers < 1)).all() and self.numbers.any()
        return bool(fraction) or clock_digits(self.text, share=0.9) is not None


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
    table, ranges = without_ranges(table, names)
    columns = [
        _column(label, position, values)
        for position, (label, values) in enumerate(table.items())
        if values.dtype.name != "geometry" and values.dtype.kind not in "bc"
    ]
    doubts: list[str] = []
    listed_end = None
    if names is None:
        source = _choose_source(table, columns, reading, doubts)
    else:
        source, listed_end = _named_sources(names, columns)
    # Naming the earliest times alone takes them as exact, unless their ends are their own.
    seek_end = names is None or any(n in ranges or latest_name(n) in table for n in names)
    closing = listed_end or (_closing_source(source, columns) if seek_end else None)
    if names is None and reading.date_format in COUNTS and not source.numeric:
        option = argument("date_format", reading.date_format)
        doubts.append(Message("{} was not used: {} is dated.", option, source.option))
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
        latest = latest_times(table, source, closing, values, within)
    except InputError as error:
        if listed_end:
            raise
        doubts.append(Message("The latest times were not used. {}", error))
        latest = None
    if values.dtype.kind == "M" and stated and target is not None:
        values = values.dt.tz_convert(target)
        latest = None if latest is None else latest.dt.tz_convert(target)

    account = _account(table, source, values, stated)
    unused_end = "" if closing else _unused_end(source, columns)
    ends: list[Hashable] = []
    if closing and latest is not None:
        ends = [label for label in closing.columns if label not in source.columns]
        account += f" {latest.count():,} events lie between that time and {listing(ends)}."
    columns = [c for c in columns if c.label not in (*ends, *map(latest_name, ranges))]
    if names is None and values.dtype.kind == "M" and values.notna().any():
        doubts += _leftovers(columns, source, values)
    is_guessed = "%" in (source.layout or "") and not (source.name.spelling or reading.date_format)
    if is_guessed and source.name.unit == "date":
        remedy = Message("Confirm {date_format=}, or give another.", date_format=source.layout)
        doubts.append(f"The digits in {source.day[0]!r} were read as dates. " + remedy)
    for doubt in doubts:
        warn(doubt)
    timed = [column.label for column in columns if column.kind == "dates" or column.could_be_clock]
    if spare := [label for label in timed if label not in source.columns]:
        account += f" Other columns with dates or times: {listing(spare)}."
    return Times(values, joined([account, *doubts]), latest, source.columns, unused_end)


def event_times(events: pd.DataFrame, column: Hashable | None, step: float | None = None) -> Times:
    """Read a frame's times, with what `read_events` found of them, and recognise any periods.

    A column named after theirs may hold the latest that they can be.
    """
    parsed = events.attrs.get(TIME_ATTRIBUTE)
    parsed = parsed if isinstance(parsed, str) and parsed in events.columns else None
    column = parsed if column is None else column
    if column is not None:
        require_column(events, column, "events", "time")
    table = pd.DataFrame(events)
    names = None if column is None else [column]
    if (record := events.attrs.get(ACCOUNT_ATTRIBUTE)) and column == parsed:
        # All that there is to say of the other columns has been said.
        account = f"The events are from {record['file']}. {record['place']} " + record["time"]
        found = read_times(table[[column]], names, Reading())
        found = found._replace(account=account, unused_end=record.get("end", ""))
    else:
        found = read_times(table, names, Reading())
    times, account, latest, *_ = found
    if times.dtype.kind == "f":
        times = times.where(np.isfinite(times))
    if latest is None and latest_name(column) in events:
        latest = parse_times(events[latest_name(column)])
    if times.notna().any():
        first, last = (Clock(time).text(0) for time in (times.min(), times.max()))
        account += f" The first time is {first}, and the last {last}."
    caution = ""
    if latest is None or latest.count() <= times.count() / 2:
        times, ends, caution = as_periods(times, step)
        if ends is not None:
            latest = ends if latest is None else latest.set_axis(ends.index).fillna(ends)
    latest = None if latest is None else latest.set_axis(events.index)
    times = times.set_axis(events.index)
    return found._replace(values=times, account=account, latest=latest, caution=caution)


# Looking at each column.


def _column(label: Hashable, position: int, values: pd.Series) -> _Column:
    """Look at a column. Short numbers and plain words are not tried as every kind of time."""
    values = values.dropna()
    name = read_name(label)
    sample = spelt_periods(values.iloc[:: max(1, len(values) // _SAMPLE)])
    if sample.dtype.kind in "iuf" and len(sample):
        numbers = sample.to_numpy(float)
        if (np.abs(numbers) < 10_000).all():
            return _Column(label, position, "numbers", sample, numbers)
    if sample.dtype.kind not in "iufmM":
        sample = sample.astype(object).map(lambda value: str(value)[:80])
        words = {word.strip().lower() for word in sample.unique()}
        if words and all(map(_is_plain_word, words)):
            return _Column(label, position, "other", sample, np.full(len(sample), np.nan))
    text = as_text(sample).dropna().reset_index(drop=True)
    numbers = pd.to_numeric(text.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    layout = _layout(text, name)
    kind = "dates" if layout else _kind(text, sample.dtype.kind, numbers, label)
    return _Column(label, position, kind, sample, numbers, layout)


def _is_plain_word(word: str) -> bool:
    return word.isalpha() and word not in BLANKS and not re.fullmatch(HALF_DAY, word)


def _kind(text: pd.Series, dtype: str, numbers: np.ndarray, label: Hashable) -> _Kind:
    name = read_name(label)
    if text.empty:
        return "blank"
    if dtype == "m" or text.str.match(DUMMY_DAY).all():
        return "clocks"
    if dtype == "M":
        return "dates"
    if np.isfinite(numbers).mean() > 0.5:
        compact = text.str.fullmatch(COMPACT_DATE).mean() > 0.9 and are_dates(text).mean() > 0.9
        return "dates" if compact and not _CODES & set(words_of(label)) else "numbers"
    if text.str.fullmatch(HALF_DAY).all():
        return "halves"
    # Only its column's name tells the clock reading 04.03.19 from the date that looks the same.
    is_dotted = name.unit not in ("time", "hour") and text.str.fullmatch(r"[\d.]+").all()
    if text.astype(object).str.fullmatch(_CLOCK).mean() > 0.5 and not is_dotted:
        return "clocks"
    claims = name.unit in _WHOLE and name.standing >= Standing.LIKELY and not name.terse
    if text.str.contains(r"\d").mean() > 0.5 and are_dates(text).mean() > (0 if claims else 0.8):
        return "dates"
    return "other"


def _layout(text: pd.Series, name: Name) -> str | None:
    """Give the layout of dates that are bare digits, if the name or the values show it."""
    if text.empty or not text.str.fullmatch(r"\d{5,8}").all():
        return None
    digits = int(text.str.len().max())
    digits += digits % 2
    if name.spelling and len(name.spelling) == digits:
        return re.sub("yyyy|yy|mm|dd", lambda match: _FIELDS[match[0]], name.spelling)
    dated = name.unit == "date" and not name.terse
    months = text.str.fullmatch(r"[12]\d{3}(?:0[1-9]|1[0-2])").all()
    if months and (name.unit == "month" or (dated and text.str.match("19|20").all())):
        return "%Y%m"
    if not dated or (text.str.len() < digits).all() or text.str.fullmatch(COMPACT_DATE).all():
        return None
    # 211231 and 200101 are dates from either end, but days taken for years span decades.
    spans = {}
    for layout in _DIGITS[digits]:
        dates = pd.to_datetime(text.str.zfill(digits), format=layout, errors="coerce")
        if dates.notna().all():
            spans[layout] = (dates.max() - dates.min()).days
    likely = [layout for layout, span in spans.items() if span <= 3 * min(spans.values())]
    return likely[0] if len(likely) == 1 else None


# The columns that the user names.


def _named_sources(
    names: Sequence[Hashable], columns: list[_Column]
) -> tuple[Source, Source | None]:
    """Give the source that the user listed, and that of the latest times if one follows it."""
    by_label = {column.label: column for column in columns}
    if not all(name in by_label for name in names):
        return Source((names[0],), tuple(names[1:])), None
    listed = [by_label[name] for name in names]
    for position, column in enumerate(listed[1:], 1):
        if column.kind == listed[0].kind == "dates":
            return _named_source(listed[:position]), _named_source(listed[position:])
        if other_end(names[position - 1], [column.label]) and position == len(names) - 1:
            source = _named_source(listed[:position])
            return source, _closing_source(source, listed, surely=False)
    return _named_source(listed), None


def _named_source(columns: list[_Column]) -> Source:
    """Work out the roles of the columns that the user listed, the date's first."""
    halves = [c.label for c in columns[1:] if c.kind == "halves"]
    columns = [c for c in columns if c.label not in halves]
    if len(columns) == 2 and columns[1].name.unit == "year" and columns[0].kind != "dates":
        columns.reverse()
    first = columns[0]
    labels = tuple(c.label for c in columns)
    second = columns[1].name.unit if len(columns) > 1 else None
    whole = first.kind == "dates" or first.name.unit in _WHOLE
    form: str = "whole"
    if whole and second == "day":
        form = "month and day"
    elif not whole and second in ("ordinal", *_PERIODS):
        form = f"year and {second}"
    elif not whole and (len(columns) > 2 or second in ("month", "m") or _year_and_month(columns)):
        form = "parts"
    if form == "parts" and len(columns) > 2 and columns[2].name.unit in _OF_CLOCK:
        months = list(labels[:2])
        raise InputError(
            f"{labels[2]!r} is a part of the time of day, and stands where the day should. "
            + Message("Add the day before it, or take the months alone with {time=}.", time=months)
        )
    count = {"whole": 1, "parts": 3}.get(form, 2)
    half = halves[0] if halves else None
    return Source(labels[:count], labels[count:], form, half, first.layout)


def _year_and_month(columns: list[_Column]) -> bool:
    """Tell by their values whether two columns are a year and a month."""
    years = columns[0].numbers
    are_years = columns[0].kind == "numbers" and ((years >= 1000) & (years <= 2200)).all()
    if len(columns) != 2 or not are_years or not columns[1].fits("month"):
        return False
    if columns[1].numbers.max() <= 4 and len(set(years)) > 1:
        raise InputError(
            f"{columns[1].label!r} runs from 1 to 4, so it could hold quarters or months. Rename "
            "it 'quarter' or 'month'."
        )
    return True


def _closing_source(
    source: Source, columns: list[_Column], *, surely: bool = True
) -> Source | None:
    """Give the source of the latest times, whose columns are named after those of the earliest."""
    kinds = {column.label: column.kind for column in columns}
    ends = {}
    for label in source.columns:
        other, bounded = other_end(label, kinds) or (None, False)
        is_alike = other is not None and kinds[other] in (kinds.get(label), "other")
        if is_alike and (bounded or not surely):
            ends[label] = other
    if not ends:
        return None
    clock = tuple(ends.get(label, label) for label in source.clock)
    clock = () if clock == source.clock else clock
    day = tuple(ends.get(label, label) for label in source.day)
    return replace(source, day=day, clock=clock, half=ends.get(source.half), rival_clocks=())


# The ways in which the columns could give a time.


def _find_sources(columns: list[_Column]) -> list[Source]:
    """List every date, with the time of day that belongs to it, and every count of time."""
    days = [find(column, columns) for find in (_whole_date, _split_date) for column in columns]
    sources = [_with_clock(source, columns) for source in days if source]
    used = {label for source in sources for label in source.clock}
    sources = [s for s in sources if not (len(s.day) == 1 and s.day[0] in used)]
    # Beside a date of the event, its week or its quarter is no rival.
    finer = [s for s in sources if all(read_name(label).unit not in _PERIODS for label in s.day)]
    if any(source.standing > Standing.UNKNOWN for source in finer):
        sources = finer
    sources = [s for s in sources if s.standing > Standing.CLERICAL] or sources
    closings = [_closing_source(source, columns) for source in sources]
    ends = {closing.day + closing.clock[:1] for closing in closings if closing}
    return [s for s in sources if s.day + s.clock[:1] not in ends]


def _whole_date(column: _Column, columns: list[_Column]) -> Source | None:
    """Take a column that holds dates, or numbers whose name and size suggest a count of time."""
    name = column.name
    source = Source((column.label,), layout=column.layout)
    if column.kind == "dates":
        days = [c for c in _parts(columns, "day", name) if c.fits("day")]
        if name.unit == "month" and len(days) == 1 and not _weekdays(days[0]):
            return replace(source, day=(column.label, days[0].label), form="month and day")
        return source
    if column.kind == "numbers" and name.unit in (*_WHOLE, "t"):
        size = np.median(np.abs(column.numbers[np.isfinite(column.numbers)]))
        serial = name.unit != "time" and 10_000 < size < 80_000
        named = serial or name.standing == Standing.EVENT or not name.subject
        if size > 1e8 or name.unit == "t" or (named and not name.terse):
            return replace(source, numeric=True)
    if column.kind == "other" and name.unit in ("date", "datetime") and not name.terse:
        # These could be dates in a layout that only ``date_format`` would read.
        return source if column.text.str.contains(r"\d\D+\d").mean() > 0.5 else None
    return None


def _split_date(year: _Column, columns: list[_Column]) -> Source | None:
    """Take a column of years with the finest parts of a date that go with it."""
    name = year.name
    if name.unit != "year" or year.kind != "numbers":
        return None
    if name.terse and not ((year.numbers % 1 == 0) & (year.numbers > 1000)).all():
        return None
    months = _parts(columns, "month", name) or _parts(columns, "m", name)
    month = _only([c for c in months if c.fits("month") or not c.name.terse], year)
    days = [c for c in _parts(columns, "day", name) if c.kind == "numbers" and not _weekdays(c)]
    day = _only([c for c in days if c.fits("day") or not c.name.terse], month or year)
    ordinal = _only(_parts(columns, "ordinal", name), year)
    if month and day:
        return Source((year.label, month.label, day.label), form="parts")
    if ordinal:
        return Source((year.label, ordinal.label), form="year and ordinal")
    if month and month.kind != "dates":
        return Source((year.label, month.label), form="parts")
    for unit in _PERIODS:
        parts = _parts(columns, unit, name)
        parts = [c for c in parts if c.fits(unit) or c.text.str.fullmatch(r"\D{1,8}\d\d?").all()]
        if part := _only(parts, year):
            return Source((year.label, part.label), form=f"year and {unit}")
    return None


def _parts(columns: list[_Column], unit: str, like: Name) -> list[_Column]:
    """List the columns that are named as one part of a date, the ones in full first."""
    found = [c for c in columns if c.name.unit == unit and c.kind != "blank"]
    found = [c for c in found if c.name.subject == like.subject or c.name.terse]
    found = [c for c in found if c.name.zone == like.zone] or found
    return [c for c in found if not c.name.terse] or found


def _only(found: list[_Column], beside: _Column) -> _Column | None:
    """Take the one column for a part, or of several the one that follows the larger part."""
    for step in (1, -1):
        found = [c for c in found if c.position == beside.position + step] or found
    if len(found) > 1:
        raise InputError(
            "Several columns could hold a part of the date: "
            f"{listing(c.label for c in found)}. "
            + Message("List the right ones, as in {time=}.", time=["year", "month", "day"])
        )
    return found[0] if found else None


def _weekdays(day: _Column) -> bool:
    """Tell whether a column of days holds the days of the week."""
    return len(day.numbers) >= 20 and len(set(day.numbers)) > 2 and bool(day.numbers.max() <= 7)


def _with_clock(source: Source, columns: list[_Column]) -> Source:
    """Add to a date the time of day that belongs to it."""
    name = source.name
    if source.monthly or (source.numeric and name.unit != "date"):
        return source
    spare = [c for c in columns if c.label not in source.day and _kinship(name, c.name)]
    options = [[c] for c in spare if c.could_be_clock and c.name.unit not in ("minute", "second")]
    hours = [c for c in spare if c.name.unit in ("hour", "time") and c.fits("hour")]
    options += [parts for hour in hours if (parts := _clock_parts(hour, spare))]
    if not options and name.standing >= Standing.LIKELY and name.unit != "time":
        # Better to refuse these than to take them for the events' times.
        numbers = [c for c in spare if c.kind == "numbers" and c.name.unit == "time"]
        numbers = [c for c in numbers if not (c.name.subject or c.name.terse)]
        options = [[c] for c in numbers if np.nanmax(c.numbers) < 1e6]
    if not options:
        return source

    def merit(option: Sequence[_Column]) -> tuple[bool, int, bool]:
        first = option[0]
        has_minutes = len(option) > 1 or not first.fits("hour")
        return has_minutes, _kinship(name, first.name), len(option) == 1

    best, *rivals = (o for o in options if merit(o) == max(map(merit, options)))
    half = next((c.label for c in columns if c.kind == "halves"), None)
    others = tuple(rival[0].label for rival in rivals if not rival[0].text.equals(best[0].text))
    return replace(source, clock=tuple(c.label for c in best), half=half, rival_clocks=others)


def _kinship(date: Name, clock: Name) -> int:
    """Say how surely a time of day belongs to a date: 0 if it does not."""
    if date.zone and clock.zone and date.zone != clock.zone:
        return 0
    if clock.subject == date.subject:
        closeness = 3
    elif not clock.subject or min(date.standing, clock.standing) == Standing.EVENT:
        closeness = 2
    else:
        closeness = int(not date.subject and clock.standing == Standing.LIKELY)
    return closeness and 2 * closeness + (date.zone == clock.zone)


def _clock_parts(hour: _Column, spare: list[_Column]) -> list[_Column]:
    """Follow an hour with its minute and second. Alone, ``h`` may be a depth, and ``hora`` HHMM."""

    def part(unit: str, spelt: str, after: _Column) -> _Column | None:
        found = []
        for column in _parts(spare, spelt, hour.name):
            follows = column.position == after.position + 1
            magnitude = str(column.label) == "M" and not follows
            if (column.fits(unit) and not magnitude) or (follows and not column.name.terse):
                found.append(column)
        return _only(found, after)

    minute = part("minute", "minute", hour) or part("minute", "m", hour)
    if minute is None:
        return [] if hour.name.terse or hour.name.unit == "time" else [hour]
    return [hour, minute, *filter(None, [part("second", "second", minute)])]


# Choosing among those ways.


@dataclass(frozen=True, eq=False)
class _Trial:
    """A source, with each way in which a sample of it can be read: none if it cannot."""

    source: Source
    readings: list[pd.Series]

    @property
    def dated(self) -> bool:
        return bool(self.readings) and self.readings[0].dtype.kind == "M"

    @cached_property
    def fineness(self) -> int:
        return _fineness(self.readings[0]) if self.dated else -1

    @property
    def claim(self) -> tuple[int, ...]:
        """What ranks it: its name, then its values, and then how plain it is."""
        source = self.source
        is_local = any(read_name(label).zone == "local" for label in source.columns)
        plainness = (source.form == "whole", not is_local, -len(source.columns))
        return source.standing, bool(self.readings), self.fineness, *plainness

    def agreement(self, other: "_Trial") -> str | None:
        """Say whether two give the "same" times, "mostly" so, or "shifted" as by a zone."""
        found = {_compare(ours, theirs) for ours in self.readings for theirs in other.readings}
        return next((how for how in ("same", "shifted", "mostly") if how in found), None)


def _choose_source(
    table: pd.DataFrame, columns: list[_Column], reading: Reading, doubts: list[str]
) -> Source:
    """Choose the columns of the events' times, and add to the `doubts` what else they could be."""
    sources = _find_sources(columns)
    if not sources:
        for column in columns:  # Take one by its name alone, so that reading says what is wrong.
            if column.name.unit in (*_WHOLE, "t") and column.name.standing >= Standing.LIKELY:
                return Source((column.label,), numeric=True)
        among = f" among {listing(table.columns, most=20)}" if len(table.columns) else ""
        raise InputError(f"Found no time column{among}. " + Message("Name it with {time=}."))
    twice = set(table.columns[table.columns.duplicated()])
    if both := twice & {label for source in sources for label in source.columns}:
        raise InputError(f"Several columns are named {listing(both)}. Rename or drop one.")
    chosen = sources[0]
    if len(sources) > 1:
        sample = table.iloc[:: max(1, len(table) // _TRIAL_ROWS)]
        chosen = _best([_trial(sample, source, reading) for source in sources], doubts)
    if chosen.standing == Standing.CLERICAL:
        doubts.append(
            f"The times were taken from {listing(chosen.columns)}, for want of another column, "
            "though its name is not that of an event's time. "
            + Message("Confirm it with {}.", chosen.option)
        )
    return chosen


def _trial(sample: pd.DataFrame, source: Source, reading: Reading) -> _Trial:
    """Read a sample in the first way that works: as told, unaided, or in both orders of a date."""
    bare = replace(reading, date_format=None, use_order=False)
    ways = [[bare], [replace(bare, dayfirst=True), replace(bare, dayfirst=False)]]
    if reading.date_format is not None and (source.numeric or reading.date_format not in COUNTS):
        ways.insert(0, [reading])
    elif source.numeric:
        size = pd.to_numeric(sample[source.day[0]], errors="coerce").abs().median()
        if size > 1e8:
            ways.insert(0, [replace(bare, date_format="unix_ms" if size > 2e10 else "unix")])
    for attempt, alternatives in product((source, replace(source, clock=(), half=None)), ways):
        found = []
        for way in alternatives:
            with contextlib.suppress(InputError), silenced():
                found.append(join(sample, attempt, way, named=False))
        if found:
            used = found[0][1] if attempt is source else source
            if (layout := alternatives[0].date_format) in COUNTS:
                used = replace(used, layout=layout)
            return _Trial(used, [values for values, _ in found])
    return _Trial(source, [])


def _best(trials: list[_Trial], doubts: list[str]) -> Source:
    """Take the finest of the sources that agree with the one whose claim is strongest."""
    claim = attrgetter("claim")
    lead = max(trials, key=claim)
    if not lead.readings:
        return lead.source
    agreement = {trial: lead.agreement(trial) for trial in trials if trial is not lead}
    enough = min(lead.source.standing, Standing.LIKELY)
    finer = [t for t, how in agreement.items() if how and lead.dated and t.fineness > lead.fineness]
    best = max((t for t in finer if t.source.standing >= enough), key=claim, default=lead)
    rivals = [trial for trial, how in agreement.items() if not how]
    if tied := [rival for rival in rivals if rival.readings and not _outranks(lead, rival)]:
        sources = [trial.source for trial in (lead, *tied)]
        raise InputError(
            "Several columns could hold the events' times, and they disagree: "
            f"{listing(map(str, sources))}. "
            + Message("Choose, as in {} or {}.", sources[0].option, sources[1].option)
        )
    if agreement.get(best, "same") != "same":
        rivals.append(lead)
    rivals += [trial for trial, how in agreement.items() if how == "mostly" and trial is not best]
    if best is lead and lead.fineness <= _DAY:
        rivals += finer
    chosen = best.source
    if rivals:
        others = listing(str(rival.source) for rival in rivals)
        doubts.append(
            f"The times were taken from {listing(chosen.columns)}, and not from {others}. "
            + Message("Confirm that with {}, or give {}.", chosen.option, rivals[0].source.option)
        )
    # Another column must have borne out what a count of seconds was guessed to be.
    guessed = chosen.layout in COUNTS and best is lead
    proven = any(how and t.dated and not t.source.numeric for t, how in agreement.items())
    return replace(chosen, layout=None) if guessed and not proven else chosen


def _outranks(lead: _Trial, rival: _Trial) -> bool:
    """Tell whether the names settle a disagreement. An upload's stamp cannot be the earlier."""
    ours = lead.source
    theirs = rival.source
    if not rival.dated:
        return ours.standing >= Standing.LIKELY if lead.dated else ours.standing > theirs.standing
    if not lead.dated:
        return False
    a = lead.readings[0]
    b = rival.readings[0]
    # Parts of a date may differ from a whole date only in that their "day" is that of the week.
    if theirs.form == "parts" and ((a.dt.month == b.dt.month) & (b.dt.day <= 7)).mean() > 0.9:
        return ours.standing > Standing.LATER
    if ours.standing < Standing.LIKELY or ours.standing == theirs.standing:
        return False
    later = bool(_hours_after(a, b).median() > 0)
    return later or "stamp" not in (ours.name.unit, theirs.name.unit)


def _compare(a: pd.Series, b: pd.Series) -> str | None:
    both = (a.notna() & b.notna()).to_numpy()
    a = a[both]
    b = b[both]
    if not both.any():
        return None
    if "f" in (a.dtype.kind, b.dtype.kind):
        apart = (a.rank() - b.rank()).abs().mean() / len(a)
        return "same" if apart < 0.02 and len(a) > 3 else None
    a, b = sorted((a, b), key=_fineness)
    coarse = _fineness(a)
    step = [31 * 24, 24, 1, 1 / 60, 1 / 3600][coarse]
    hours = _hours_after(a, b)
    within = hours.between(-step if coarse > _HOUR else 0, step, "left").mean()
    if within >= 0.98:
        return "same"
    low = hours.quantile(0.01, "higher")
    high = hours.quantile(0.99, "lower")
    otherwise = "mostly" if within >= 0.9 else None
    if low < -14 or high > 14 + step:
        return otherwise
    if coarse <= _DAY:
        return "shifted" if high - low < step + 1 and within > 0.3 else otherwise
    by_quarters = ((hours + step) % 0.25 <= 2 * step).mean() >= 0.98
    return "same" if by_quarters and high - low <= 1 + 2 * step else otherwise


def _hours_after(a: pd.Series, b: pd.Series) -> pd.Series:
    a, b = (times.dt.tz_localize(None).dt.as_unit("us") for times in (a, b))
    return ((b - a) / pd.Timedelta(hours=1)).dropna()


def _fineness(times: pd.Series) -> int:
    """Give the smallest unit that is not the same throughout."""
    parts = times.dropna().dt
    if parts.second.any() or parts.microsecond.any():
        return _SECOND
    if parts.minute.any():
        return _MINUTE
    hours = parts.hour
    if hours.any() and (len(hours) < 3 or hours.max() - hours.min() > 1):
        return _HOUR
    return _DAY if (parts.day != 1).any() else _MONTH


# What was read, and what was not.


def _leftovers(columns: list[_Column], source: Source, values: pd.Series) -> list[str]:
    """Point out the columns that could be a part of the time, and were not used."""
    doubts: list[str] = []
    unit = _fineness(values)
    units = [unit, _DAY] if unit == _MONTH and not source.monthly else [unit]
    if unit == _SECOND or (unit >= _HOUR and not 0 < len(source.clock) < unit):
        units = []
    found = [column for unit in units for column in _unused_clocks(columns, source, unit)]
    if spare := list(dict.fromkeys(column.label for column in found)):
        more = [*(source.day[:1] if found[0].name.unit == "week" else source.columns), spare[0]]
        doubts.append(
            f"{listing(spare)} could hold a part of the time, but was not used. "
            + Message("Add it, as in {time=}, or confirm {}.", source.option, time=more)
        )
    zones = [c for c in columns if plain_name(c.label) in ZONE_NAMES and c.kind != "blank"]
    if zones and values.dt.tz is None:
        doubts.append(
            f"The times have no zone, and the column {zones[0].label!r} was not used. "
            + Message(
                "If they are all in one zone, name it with {timezone=}. If not, write each with "
                "its offset."
            )
        )
    return doubts


def _unused_clocks(columns: list[_Column], source: Source, unit: int) -> list[_Column]:
    """List the columns that might hold what a time lacks, given the finest unit that it has."""
    spare = [c for c in columns if c.label not in source.columns and c.kind != "blank"]
    spare = [c for c in spare if c.name.standing > Standing.CLERICAL]
    last = max(c.position for c in columns if c.label in source.columns)
    after = [c for c in spare if c.position in (last + 1, last + 2)]
    if unit == _MONTH:
        days = [c for c in spare if c.fits("day") and c.name.unit not in (*_PERIODS, *_OF_CLOCK)]
        weeks = [c for c in spare if c.name.unit == "week" and c.fits("week")]
        return [c for c in days if c.name.unit == "day" or c in after[:1]] or weeks
    if unit != _DAY:
        finer = "minute" if unit == _HOUR else "second"
        named = [c for c in spare if c.name.unit == finer or (c.name.unit, unit) == ("m", _HOUR)]
        # Other words, as in "second_road_class" or "min_age", say that it is of something else.
        subjects = {"", *(c.name.subject for c in columns if c.label in source.columns)}
        named = [
            c for c in named if c.name.subject in subjects or c.name.standing == Standing.EVENT
        ]
        guessed = [c for c in after[:1] if unit == _HOUR and c.numbers.max(initial=0) > 23]
        return [c for c in named or guessed if c.fits(finer) or (named and not c.name.terse)]

    def suggests_clock(column: _Column) -> bool:
        name = column.name
        if name.unit in ("minute", "second"):
            return not (name.subject or name.terse)
        if name.unit == "hour":
            return not name.terse or column.fits("hour")
        is_likely = column.kind != "dates" and name.standing >= Standing.LIKELY
        holds_hours = column.fits("hour") and column.numbers.max() > 12 and not name.terse
        return name.unit == "time" and (is_likely or holds_hours)

    padded = [c for c in after if c.text.str.match(r"0\d{3}").any() and clock_digits(c.text)]
    found = [c for c in spare if c.could_be_clock or suggests_clock(c) or c in padded]
    if not found and len(after) == 2 and after[0].fits("hour") and after[1].fits("minute"):
        return after if after[1].numbers.max() > 23 or len(source.day) == 3 else []
    return found


def _unused_end(source: Source, columns: list[_Column]) -> str:
    """Point out an end, which may be that of the event, or of the time within which it lies."""
    possible = _closing_source(source, columns, surely=False)
    if possible is None:
        return ""
    ends = [label for label in possible.columns if label not in source.columns]
    both = [*source.columns, *ends]
    remedy = Message("If each event lies somewhere between two times, give {time=}.", time=both)
    return f"{listing(ends)} was not used. " + remedy


def _stated_zone(
    table: pd.DataFrame, columns: list[_Column], source: Source, converting: bool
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
