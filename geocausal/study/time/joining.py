"""Join a time that is split over columns, and find the latest that it may be.

A time is a date or its parts, and a clock reading or its parts. Some events are known only to lie
between two times. The later may have its own columns, share a value with the earlier as in
``12:00-12:59``, or follow from a date that lacks its day.
"""

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, silenced, warn
from geocausal.messages import Message, argument
from geocausal.study.columns import Name, Standing, latest_name, name_rows, quote, read_name
from geocausal.study.time.parsing import (
    Reading,
    as_text,
    by_layout,
    parse_times,
    parse_zone,
    period_length,
    spelt_periods,
)

#: The days on which spreadsheets and libraries put a time of day that has no date.
DUMMY_DAY = r"(?:1899[-/]12[-/]3[01]|(?:1900|1970)[-/]01[-/]01|12/3[01]/1899)[ T]"
HALF_DAY = r"(?i)[ap]\.?m\.?"
_HOUR = r"\d{1,4}(?:[:.h]\d\d(?::\d\d)?)?\s*(?:[ap]\.?m\.?|h)?"
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_DASH = r"\s*(?:-|–|—|to|bis)\s*"
#: Both ends in one value, as in 2020-03-02/2020-03-08 and 12:00-12:59.
_RANGES = (
    rf"(?i)^()({_DATE}(?:[ T][\d:.]+Z?)?)(?:{_DASH}|/)({_DATE}(?:[ T][\d:.]+Z?)?)$",
    rf"(?i)^({_DATE}[ T]|)({_HOUR}){_DASH}({_HOUR})$",
)
_OFFSET = r"(?:0?\d|1[0-2])(?::?(?:00|30))?"


@dataclass(frozen=True)
class Source:
    """Columns that together give a time."""

    day: tuple[Hashable, ...]
    clock: tuple[Hashable, ...] = ()
    #: How ``day`` gives a date: "whole", "parts", "month and day", or "year and" one of "ordinal",
    #: "week" and "quarter".
    form: str = "whole"
    #: The column of AM and PM.
    half: Hashable | None = None
    #: A ``date_format`` that the table itself shows.
    layout: str | None = None
    #: Whether it holds numbers that are no dates as they are.
    numeric: bool = False
    #: Other columns with as good a claim to be the time of day.
    rival_clocks: tuple[Hashable, ...] = ()

    @property
    def columns(self) -> list[Hashable]:
        """All of its columns, as ``time=`` would list them."""
        return [*self.day, *self.clock, *([] if self.half is None else [self.half])]

    @property
    def name(self) -> Name:
        """The meaning of its first column's name."""
        return read_name(self.day[0])

    @property
    def standing(self) -> Standing:
        """That of its name. But parts claim less than a whole date, and periods less again."""
        if self.monthly or (len(self.day) == 1 and self.name.unit in ("month", "week", "quarter")):
            return min(self.name.standing, Standing.UNKNOWN)
        return min(self.name.standing, Standing.LIKELY if len(self.day) > 1 else Standing.EVENT)

    @property
    def monthly(self) -> bool:
        """Whether it is a year with only a month, a week or a quarter."""
        return len(self.day) == 2 and self.form not in ("month and day", "year and ordinal")

    @property
    def option(self) -> str:
        """The option that asks for it."""
        return argument("time", self.columns if len(self.columns) > 1 else self.columns[0])

    def __str__(self) -> str:
        return " + ".join(map(str, self.columns))


def join(
    table: pd.DataFrame, source: Source, reading: Reading, *, named: bool
) -> tuple[pd.Series, Source]:
    """Return the times, and the source without any column that turned out to be needless.

    A date that has its own time of day needs no other. That is an error if the user ``named`` both.
    """
    first = table[source.day[0]]
    clock = [table[label] for label in source.clock]
    if reading.date_format is None and source.layout is not None:
        reading = replace(reading, date_format=source.layout)
        if "%" in source.layout:
            first = as_text(first).str.zfill(len(dt.date(2000, 1, 1).strftime(source.layout)))
    if len(source.columns) == 1:
        return reading.parse(first), source
    name = str(source)
    alone = replace(source, clock=(), half=None, rival_clocks=())
    if source.form == "whole" and re.search("%[HI]", reading.date_format or ""):
        text = as_text(first)
        if not named and by_layout(text, str(reading.date_format)).count():
            return reading.parse(first), alone
        joined = reduce(lambda a, b: a + ":" + b, map(as_text, clock))
        return reading.parse((text + " " + joined).rename(name)), source

    days = _days([first, *(table[label] for label in source.day[1:])], source.form, reading, name)
    dates = _midnights(days, first, reading, bool(clock) and _repeats(days, clock[0]))
    if dates is None and named and clock:
        timed = days.notna() & (days != days.dt.normalize())
        raise InputError(
            f"{quote(first, timed)} already has a time of day. "
            + Message("Give that column alone, as in {time=}.", time=first.name)
        )
    if dates is None:
        return reading.parse(first), alone
    reading = replace(reading, date_format=None, dayfirst=None)
    if not clock:
        return reading.parse(dates.rename(name)), source
    if source.rival_clocks:
        other = replace(source, clock=source.rival_clocks[:1])
        raise InputError(
            f"Several columns could hold the time of day: {clock[0].name!r} and "
            f"{other.clock[0]!r}. "
            + Message("Choose one, as in {} or {}.", source.option, other.option)
        )
    half = None if source.half is None else as_text(table[source.half])
    since = _time_of_day(clock, half, source)
    if (blank := since.isna() & dates.notna()).mean() > 0.5:
        warn(f"{blank.sum():,} event(s) have no {clock[0].name!r}, and keep their date alone.")
        since = since.fillna(pd.Timedelta(0) if since.dtype.kind == "m" else "00:00")
    if since.dtype.kind == "m":
        return reading.parse((dates + since.dt.as_unit("us")).rename(name)), source
    text = dates.astype("string[pyarrow]") + " " + since
    return reading.parse(text.rename(name)), source


def clock_digits(text: pd.Series, share: float = 1.0) -> int | None:
    """Give 4 if numbers are clock readings as HHMM, 6 if as HHMMSS, and else None."""
    text = text.dropna()
    text = text[text.str.fullmatch(r"\d+(?:\.\d*)?")]
    digits = text.str.replace(r"\..*", "", regex=True).str.len()
    numbers = text.astype(float)
    if not (digits > 2).any():
        return None
    if (digits > 4).mean() > 1 - share:
        valid = (numbers <= 240_000) & (numbers % 10_000 < 6000) & (numbers % 100 < 61)
        return 6 if valid.mean() >= share else None
    valid = (numbers <= 2400) & (numbers % 100 < 60) & (numbers % 1 == 0)
    return 4 if valid.mean() >= share else None


def _numbers(values: pd.Series) -> pd.Series:
    """Give numbers, with NaN for whatever is none."""
    if values.dtype.kind not in "iuf":
        values = pd.to_numeric(as_text(values).str.replace(",", ".").astype(object), "coerce")
    return pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=values.name)


def _whole(values: pd.Series) -> pd.Series:
    return as_text(values).str.replace(r"\.0*$", "", regex=True)


def _days(parts: list[pd.Series], form: str, reading: Reading, name: str) -> pd.Series:
    """Parse the date, in no zone unless the values have one."""
    reading = replace(reading, timezone=None)
    if form in ("year and week", "year and quarter"):
        # The marks of weeks and quarters are spelt anew, from the column's name.
        number = _whole(parts[1]).str.replace(r"^\D+", "", regex=True)
        mark = "-W" if form == "year and week" else "-Q"
        text = spelt_periods((_whole(parts[0]) + mark + number).rename(parts[1].name))
        return reading.parse(text.rename(name))
    if form in ("whole", "month and day"):
        days = reading.parse(parts[0])
        if days.dtype.kind != "M":
            raise InputError(
                f"{parts[0].name!r} holds plain numbers, not dates. "
                + Message(
                    "Say what they count with {date_format='excel'}, 'unix' or 'unix_ms', or name "
                    "other columns with {time=}."
                )
            )
        if form == "whole":
            return days
        parts = [days.dt.year, days.dt.month, parts[1]]
    if form == "year and ordinal":
        text = _whole(parts[0]) + " " + _whole(parts[1])
        return parse_times(text.rename(name), date_format="%Y %j")
    day = _whole(parts[2]).mask(_numbers(parts[2]) == 0, "1") if len(parts) > 2 else "1"
    text = _whole(_calendar_year(parts)) + "-" + _whole(parts[1]) + "-" + day
    short = text.str.match(r"\d\d?-\d\d?-").fillna(False).astype(bool)
    if short.any():
        warn(f"Two-digit years in {parts[0].name!r} were read as 1969 to 2068.")
        years = _numbers(parts[0])
        century = as_text(years + np.where(years >= 69, 1900, 2000))
        text = text.mask(short, century + "-" + _whole(parts[1]) + "-" + day)
    return parse_times(text.rename(name))


def _calendar_year(parts: list[pd.Series]) -> pd.Series:
    """Take the year out of a decimal year, which rounding may have pushed over New Year."""
    years = _numbers(parts[0])
    if len(parts) < 3 or not (years % 1 > 0).any():
        return parts[0]
    month, day = map(_numbers, parts[1:])
    late = (month == 12) & (day >= 29) & (years % 1 < 0.01)
    early = (month == 1) & (years % 1 > 0.99)
    return np.floor(years) - late + early


def _repeats(days: pd.Series, clock: pd.Series) -> bool:
    """Tell whether a column only repeats the hour that the dates already have."""
    lead = _numbers(as_text(clock).str.extract(r"^(\d+)", expand=False)).fillna(-1)
    hour = days.dt.hour
    return bool(((lead == hour) | (lead // 100 == hour) | (lead // 10_000 == hour)).mean() > 0.9)


def _midnights(
    days: pd.Series, written: pd.Series, reading: Reading, repeated: bool
) -> pd.Series | None:
    """Give the calendar days, or None if the dates have real times of day.

    A time of day that is the same throughout, give or take daylight saving, is a placeholder: noon,
    or a local midnight that was written in UTC.
    """
    wall = days.dt.tz_localize(None)
    hours = ((wall - wall.dt.normalize()) / pd.Timedelta(hours=1)).dropna()
    if not hours.any():
        return wall
    if repeated:
        return None
    if (hours == 0).mean() > 0.9 or (hours == 12).all():
        return wall.dt.normalize()
    if (hours % 0.25).any() or hours.nunique() > 2 or np.ptp(hours) not in (0, 1, 23):
        return None
    if reading.timezone is not None:
        instants = days if days.dt.tz is not None else days.dt.tz_localize("UTC")
        local = instants.dt.tz_convert(parse_zone(reading.timezone)).dt.tz_localize(None)
        if (local.dropna() == local.dropna().dt.normalize()).all():
            return local
    if len(hours) < 3:
        return None
    raise InputError(
        f"The dates such as {quote(written, days.notna())} seem to be local "
        "midnights written in UTC. "
        + Message(
            "Name the zone in which they are midnights, as in {timezone='America/Toronto'}, or "
            "take them as they are with {time=}.",
            time=written.name,
        )
    )


def _time_of_day(parts: list[pd.Series], half: pd.Series | None, source: Source) -> pd.Series:
    """Give the time since midnight, or text for `parse_times` to read."""
    first = parts[0]
    if first.dtype.kind == "m":
        return first
    units = [read_name(part.name).unit for part in parts]
    if units[1:] == ["second"] and units[0] != "hour":  # A clock to the minute, and its seconds.
        since = _time_of_day(parts[:1], None, source)
        if since.dtype.kind == "m":
            since = (pd.Timestamp(0) + since).dt.strftime("%H:%M").astype("string[pyarrow]")
        since = since + ":" + as_text(parts[1]).fillna("0")
        return since if half is None else since + " " + half.fillna("")
    text = as_text(first).str.replace(f"^(?:{DUMMY_DAY}|T)", "", regex=True)
    numbers = _numbers(first)
    if len(parts) == 1 and numbers.count() <= text.count() / 2:
        return text if half is None else text + " " + half.fillna("")
    size = {"hour": 3600, "minute": 60, "second": 1}.get(str(units[0])) if len(parts) == 1 else None
    # 5.30 could be half past five, but 5.75 cannot be a clock's.
    if size and (size < 3600 or ((numbers % 1 > 0.6).any() and 1 < numbers.max() <= 24)):
        seconds = numbers * size
        _require(first, seconds.between(0, 86_400), f"{units[0]}s since midnight")
    elif len(parts) > 1 or (size and not clock_digits(text, 0.9)):
        if len(parts) == 1 and numbers.between(0, 1, "neither").sum() == numbers.count():
            return _day_fractions(numbers)
        seconds = _from_parts(parts)
    elif digits := clock_digits(text, 0.9):
        valid = numbers.between(0, 24 * 10 ** (digits - 2)) & (numbers % 100 < 60 + digits // 6)
        unknown = _unknown(first, numbers, 10**digits - 1)
        numbers = numbers.mask(unknown, 0) * (100 if digits == 4 else 1)
        _require(first, (valid | unknown) & (numbers % 10_000 < 6000), "a time of day")
        _report_guess(first, f"a time of day, {'HHMMSS'[:digits]}")
        seconds = numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    elif numbers.dropna().between(0, 1, "left").all():
        return _day_fractions(numbers)
    elif numbers.dropna().isin(range(25)).all() and numbers.nunique() > 9:
        _report_guess(first, "the hour of the day")
        seconds = numbers * 3600
    else:
        raise InputError(
            f"Cannot tell whether {first.name!r} is a time of day. "
            + Message(
                "Write it like 14:30, or name the one column to use, as in {} or {}.",
                argument("time", source.day[0]),
                argument("time", first.name),
            )
        )
    if half is not None:
        afternoon = half.str.lower().str.startswith("p").fillna(False).astype(bool)
        twelve_hour = half.notna() & (seconds < 13 * 3600)
        seconds = seconds.mask(twelve_hour, seconds % 43_200 + 43_200 * afternoon)
    return pd.to_timedelta((seconds * 1e6).round(), unit="us")


def _report_guess(values: pd.Series, what: str) -> None:
    warn(f"{values.name!r} was read as {what}. " + Message("If not, give {time=}."))


def _day_fractions(numbers: pd.Series) -> pd.Series:
    """Read a spreadsheet's times of day, to the second if they were rounded to seven decimals."""
    _report_guess(numbers, "a fraction of the day")
    seconds = numbers * 86_400
    digits = 0 if ((seconds - seconds.round()).abs().dropna() < 0.05).all() else 3
    return pd.to_timedelta((seconds.round(digits) * 1e6).round(), unit="us")


def _from_parts(parts: list[pd.Series]) -> pd.Series:
    """Add up hours, minutes and seconds. Catalogues round up to 60, and leave out what is 0."""
    if len(parts) > 3:
        raise InputError(
            Message("{time=} takes at most an hour, a minute and a second after the date.")
        )
    seconds = pd.Series(0.0, parts[0].index)
    known = pd.Series(True, parts[0].index)
    units = (("an hour", 3600, 24), ("a minute", 60, 60), ("a second", 1, 70))
    for position, (part, (unit, size, most)) in enumerate(zip(parts, units, strict=False)):
        numbers = _numbers(part)
        whole = (numbers % 1 == 0) | (0 < position == len(parts) - 1)
        unknown = _unknown(part, numbers, 99)
        _require(part, (numbers.between(0, most) & whole) | unknown, unit)
        known &= ~unknown  # A minute says nothing without its hour.
        seconds += size * (numbers.fillna(0) if position else numbers).where(known, 0)
    return seconds


def _unknown(values: pd.Series, numbers: pd.Series, code: int) -> pd.Series:
    """Mark and report the nines that registers write for a time of day that nobody knew."""
    unknown = (numbers == code) & (numbers < code).any()  # Nines throughout are a mistake.
    if unknown.any():
        warn(
            f"{unknown.sum():,} event(s) have the code for an unknown time, as in "
            f"{quote(values, unknown)}. It was read as 0, so they keep their date."
        )
    return unknown


def _require(values: pd.Series, valid: pd.Series, what: str) -> None:
    wrong = (~valid & as_text(values).notna()).to_numpy(dtype=bool)
    if wrong.any():
        raise InputError(
            f"Cannot read {quote(values, wrong)} as {what}. "
            + Message("Correct it, leave it blank, or name other columns with {time=}.")
        )


def without_ranges(
    table: pd.DataFrame, names: Sequence[Hashable] | None
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Part each column of ranges into two, of their earliest and their latest times."""
    ends = {}
    for label, values in table.items():
        bare = read_name(label).unit in ("time", "hour")
        if (names is None or label in names) and (found := _split_range(values, bare=bare)):
            ends[label] = found
    if ends:
        table = table.copy()
    for label, (earliest, latest) in ends.items():
        table[label] = earliest
        table[latest_name(label)] = latest
    return table, list(ends)


def _split_range(values: pd.Series, *, bare: bool) -> tuple[pd.Series, pd.Series] | None:
    """Give the two ends of values that are ranges, or None if they are not.

    With ``bare``, hours need no minutes, as in 12-13. A value that is no range has no second end.
    """
    if values.dtype.kind != "O":
        return None
    sample = values.dropna()
    sample = sample.iloc[:: max(1, len(sample) // 200)].map(str).astype(object).str.strip()
    for pattern in _RANGES:
        found = sample.str.extract(pattern).dropna()
        if len(found) <= len(sample) / 10 or _are_offsets(found[1], found[2]):
            continue
        if not (bare or found[1].str.contains("[:/-]|[.].*[.]").all()):
            continue
        text = as_text(values)
        ends = text.str.extract(pattern)
        return (ends[0] + ends[1]).fillna(text), ends[0] + ends[2]
    return None


def _are_offsets(clocks: pd.Series, tails: pd.Series) -> bool:
    """Tell the offsets from UTC in 12:05-05:00 from the ends of bands, which follow a start."""
    if not tails.str.fullmatch(_OFFSET).all():
        return False
    one_each = clocks.nunique() == tails.nunique() == (clocks + tails).nunique()
    return tails.nunique() < 3 or not one_each


def latest_times(
    table: pd.DataFrame, source: Source, closing: Source | None, times: pd.Series, reading: Reading
) -> pd.Series | None:
    """Give the latest that each event may be, where that is known."""
    dated = times.dtype.kind == "M"
    latest = _period_ends(table, source, times) if dated else None
    if latest is not None and latest.count() == times.count():
        lengths = latest - times
        if lengths.max() < 2 * lengths.min():
            latest = None  # They are all weeks, or all months, which their dates show.
    if latest is not None:
        warn(
            f"{latest.count():,} event(s) have no day, but only a month or the like, as in "
            f"{name_rows(times, latest.notna())}. A fit places each somewhere in that period."
        )
    if closing is None:
        numbered = dated and _are_numbered_weeks(table, source)
        # A Sunday may also be the last day of a week, so here the end is worth keeping.
        return times + pd.DateOffset(weeks=1) if numbered and times.min().day_of_week else latest
    with silenced():
        ends, closing = join(table, closing, reading, named=False)
    is_alike = hasattr(ends.dtype, "tz") == hasattr(times.dtype, "tz")
    if ends.dtype.kind != times.dtype.kind or not is_alike:
        raise InputError(
            f"{listing(closing.columns)} and {listing(source.columns)} are not written alike. "
            + Message("Correct one, or take the earliest times alone with {}.", source.option)
        )
    if dated:
        ends = _inclusive(ends, _period_ends(table, closing, ends))
        if closing.day == source.day:  # With one date for both, an earlier hour is the next day's.
            ends = ends.mask(ends < times, ends + pd.Timedelta(days=1))
    if (backwards := ends < times).any():
        warn(
            f"{backwards.sum():,} event(s) have {listing(closing.columns)} before "
            f"{listing(source.columns)}, and keep the latter alone: {name_rows(times, backwards)}."
        )
    ends = ends.where(ends > times)
    return ends if latest is None else ends.fillna(latest)


def _are_numbered_weeks(table: pd.DataFrame, source: Source) -> bool:
    written = table[source.day[-1]]
    is_week = read_name(written.name).unit == "week"
    return source.form == "year and week" or (is_week and spelt_periods(written) is not written)


def _period_ends(table: pd.DataFrame, source: Source, times: pd.Series) -> pd.Series | None:
    """Give the end of the period, for the rows that name only one where others name a day."""
    if source.form == "parts" and len(source.day) == 3:
        lengths = {pd.DateOffset(months=1): pd.to_numeric(table[source.day[2]], "coerce") == 0}
    elif source.form == "whole" and (written := table[source.day[0]]).dtype.kind == "O":
        text = as_text(written).fillna("")
        short = text[~text.str.contains(r":|^\d{4}-\d\d-(?:[1-3]\d|0[1-9])$")].unique()
        found = {value: period_length(value) for value in short}
        lengths = {
            length: text.isin([value for value in found if found[value] == length])
            for length in set(found.values()) - {None}
        }
    else:
        return None
    ends = times.where([False] * len(times))
    for length, rows in lengths.items():
        ends[rows] = times[rows] + length
    return ends if ends.notna().any() else None


def _inclusive(ends: pd.Series, of_periods: pd.Series | None) -> pd.Series:
    """Let an end include the month or the day that it names, or a minute such as 12:59."""
    known = ends.dropna().dt
    if (known.normalize() == ends.dropna()).all():
        ends = ends + pd.DateOffset(days=1)
    elif (known.minute % 15 == 14).all() and not known.second.any():
        ends = ends + pd.Timedelta(minutes=1)
    return ends if of_periods is None else of_periods.fillna(ends)
