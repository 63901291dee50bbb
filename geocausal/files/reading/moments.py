"""Find the columns that say when each event happened, and join them into one."""

import re
from collections.abc import Sequence

import pandas as pd

from geocausal.errors import InputError, listing, warn
from geocausal.files.reading.places import column_named
from geocausal.study.time.parsing import (
    BLANKS,
    DATE_NAME,
    TIME_NAME,
    find_time_column,
    holds_dates,
    named,
    parse_times,
    plain_name,
)
from geocausal.study.time.text import where

_PARTS = [
    re.compile(rf"(?:{names})(?:utc)?")
    for names in (
        "i?year|yr|yyyy|jahr",
        "i?month|mon?|monat",
        "i?day|dy|dd|tag",
        "hour|hr|hh|stunde",
        "minute|min|mi|mn",
        "seconds?|sec|ss|sc|sekunde",
    )
]
_CLOCK = r"\d:\d\d"
_MIDNIGHT = r"[ T](?:0?0:00(?::00)?(?:\.0+)?(?:Z|\+00:?00)?|12:00(?::00)? AM)$"
# As in time_utc and "Time (UTC)", but not in outcome_time or "Time (UTC+2)".
_SAYS_UTC = re.compile(r"(?:^|[\W_]|time|date)(?:utc|gmt)(?:[)\] ]*$|[_ ]?time|[_ ]?date)")


def find_time_columns(table: pd.DataFrame, time: str | Sequence[str] | None) -> list[str]:
    """Name the one column that holds the time, or the several that it is split over."""
    if isinstance(time, list | tuple):
        if not 1 <= len(time) <= 6:
            raise InputError(
                "time= takes one column, a date and a time of day, or year, month, day, hour, "
                f"minute and second, not {len(time)} columns."
            )
        return [column_named(name, table, "time") for name in time]
    if time is not None:
        return [column_named(str(time), table, "time")]

    times, dates = named(table, TIME_NAME), named(table, DATE_NAME)
    whole = [name for name in times if _has_date(table[name])]
    if whole:
        return [find_time_column(table[whole])]
    if len(dates) == 1 and _has_clock(table[dates[0]]):
        return dates
    parts = [named(table, pattern) for pattern in _PARTS]
    day = dates if len(dates) == 1 else _leading(parts[:3])
    if len(day) == 3 or (day and day == dates):
        if len(times) > 1:
            find_time_column(table[times])
        return day + (times or _leading(parts[3:]))
    return [find_time_column(table)]


def read_times(
    columns: pd.DataFrame, *, timezone: str | None, date_format: str | None, dayfirst: bool | None
) -> pd.Series:
    """Parse one column, or several: the date or its three parts, then the clock or its parts."""
    names = list(columns)
    if timezone is None and any(_SAYS_UTC.search(str(name).lower()) for name in names):
        timezone = "UTC"
    values = columns.iloc[:, 0]
    if len(names) == 1:
        values = _text(values) if values.dtype.kind in "iuf" else values
    else:
        pieces = [columns.iloc[:, position] for position in range(len(names))]
        split = len(names) > 2 and not DATE_NAME.fullmatch(plain_name(names[0]))
        split = split and not holds_dates(values)
        clock = pieces[3:] if split else pieces[1:]
        if not split and re.search("%[HI]", date_format or ""):
            values = _text(values) + " " + (_text(clock[0]) if len(clock) == 1 else _clock(clock))
        else:
            if split:
                values = _text(values) + "-" + _text(pieces[1]) + "-" + _text(pieces[2])
            else:
                values = _day(values, date_format, dayfirst)
            values, date_format = values + " " + _clock(clock) if clock else values, None
        values = values.rename(" + ".join(map(str, names)))
    return parse_times(
        values, timezone=timezone, date_format=date_format, dayfirst=dayfirst, use_order=True
    )


def _leading(found: list[list[str]]) -> list[str]:
    """Take one column for each part, up to the first part that has none."""
    names: list[str] = []
    for options in found:
        if len(options) > 1:
            raise InputError(
                f"Several columns could hold a part of the date: {listing(options)}. List the "
                "right ones, as in time=['year', 'month', 'day']."
            )
        if not options:
            break
        names += options
    return names


def _has_date(values: pd.Series) -> bool:
    """Spreadsheets put a time of day on the last days of 1899, which is no date."""
    return holds_dates(values) and not str(values.dropna().iloc[0]).startswith("1899-12-3")


def _has_clock(values: pd.Series) -> bool:
    text = _text(values)
    return bool((text.str.contains(_CLOCK) & ~text.str.contains(_MIDNIGHT)).any())


def _text(values: pd.Series) -> pd.Series:
    text = values.astype("string[pyarrow]").str.strip()
    if values.dtype.kind == "f":
        text = text.str.removesuffix(".0")
    return text.mask(text.str.lower().isin(BLANKS))


def _day(values: pd.Series, date_format: str | None, dayfirst: bool | None) -> pd.Series:
    """Write a column of dates in ISO form."""
    source = _text(values) if values.dtype.kind in "iuf" else values
    days = parse_times(source, date_format=date_format, dayfirst=dayfirst)
    if days.dtype.kind != "M":
        raise InputError(
            f"{values.name!r} holds plain numbers, not dates. Say what they count with "
            "date_format='excel' or 'unix', or name other columns with time=."
        )
    days = days.dt.tz_localize(None)
    if (timed := (days.notna() & (days != days.dt.normalize())).to_numpy()).any():
        raise InputError(
            f"{where(values, int(timed.argmax()))} already has a time of day. "
            f"Give that column alone, as in time={values.name!r}."
        )
    return days.astype("string[pyarrow]")


def _clock(pieces: list[pd.Series]) -> pd.Series:
    """Write a time of day, from one column or from hours, minutes and seconds."""
    texts = [_text(piece) for piece in pieces]
    text = texts[0]
    if len(texts) > 1 or _PARTS[3].fullmatch(plain_name(text.name)):
        if len(texts) == 1 and text.str.contains(_CLOCK).any():
            return text
        for other in texts[1:]:
            text = text + ":" + other
        return text if len(texts) > 1 else text + ":00"
    if not text.dropna().str.fullmatch(r"\d*\.?\d*").all():
        return text.str.replace(r"^1899-12-3\d[ T]", "", regex=True)
    digits = text.str.replace(r"\..*", "", regex=True).str.len()
    width = 6 if (digits > 4).any() else 4
    if not (digits > 2).any() or (width == 4 and text.str.contains(".", regex=False).any()):
        raise InputError(
            f"Cannot tell whether {text.name!r} is a time of day. Write it like 14:30, or name the "
            "one column to use with time=."
        )
    warn(f"{text.name!r} was read as a time of day, HHMM{'SS' * (width == 6)}. If not, give time=.")
    whole = text.str.replace(r"\..*", "", regex=True).str.zfill(width)
    return whole + text.str.replace(r"^\d*", "", regex=True)
