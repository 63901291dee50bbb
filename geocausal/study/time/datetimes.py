"""Turn one column's values into datetimes, in their zone."""

import contextlib
import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from geocausal.errors import InputError, listing, suggestion, warn
from geocausal.messages import Message, argument
from geocausal.study.columns import read_name, words_of
from geocausal.study.time.text import read_text, where

#: Text, in lower case, that stands for a missing value.
BLANKS = (
    *("", "na", "n/a", "nan", "nat", "null", "(null)", "none", "<na>", "-", "\\n"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)
#: The values of ``date_format`` for numbers that count from an origin, and their step in seconds.
COUNTS = {
    "unix": ("1970-01-01", 1.0),
    "unix_ms": ("1970-01-01", 0.001),
    "excel": ("1899-12-30", 86400.0),
}
#: The least and the greatest of each count, its ``date_format``, and its name for a reader. They
#: cover about 1970 to 2100, and leave out the counts of days that R and Stata write.
_SIZES_OF_COUNTS = [
    (25_569, 73_050, "excel", "a spreadsheet's serial days"),
    (1e8, 1.9e9, "unix", "seconds since 1970"),
    (1e11, 4.2e12, "unix_ms", "milliseconds since 1970"),
    (-2.3e12, -1e11, "unix_ms", "milliseconds since 1970"),
]

_ABBREVIATIONS = {
    abbreviation: (place, offset)
    for place, offsets in {
        "America/New_York": {"ET": "-05:00", "EDT": "-04:00"},
        "America/Chicago": {"CT": "-06:00", "CST": "-06:00", "CDT": "-05:00"},
        "America/Denver": {"MT": "-07:00", "MDT": "-06:00"},
        "America/Los_Angeles": {"PT": "-08:00", "PST": "-08:00", "PDT": "-07:00"},
        "Europe/London": {"BST": "+01:00"},
        "Europe/Berlin": {"CEST": "+02:00", "MEZ": "+01:00", "MESZ": "+02:00"},
        "Asia/Kolkata": {"IST": "+05:30"},
        "Asia/Tokyo": {"JST": "+09:00"},
        "Australia/Sydney": {"AEST": "+10:00", "AEDT": "+11:00"},
        "Pacific/Auckland": {"NZST": "+12:00", "NZDT": "+13:00"},
    }.items()
    for abbreviation, offset in offsets.items()
}
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
#: A year and the number of a period in it, and the letter that marks such a period.
_NUMBERED = {
    "week": (r"((?:19|20)\d\d)[ /_.-]?[wW]?(\d\d?)", "W"),
    "quarter": (r"((?:19|20)\d\d)[ /_.-]?0?([1-4])", "Q"),
}
COMPACT_DATE = r"(?:1[5-9]|2[01])\d\d[01]\d[0-3]\d(?:\d{4}(?:\d\d(?:\.\d+)?)?)?"


def parse_times(
    values: pd.Series,
    *,
    timezone: str | dt.tzinfo | None = None,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    use_order: bool = False,
) -> pd.Series:
    """Turn datetimes or text into a datetime column, and leave plain numbers as numbers.

    Parameters
    ----------
    values : pandas.Series
        Datetimes, dates, text or numbers. Blanks become missing values.
    timezone : str, optional
        The zone of the values that carry none, such as ``"America/Chicago"``.
    date_format : str, optional
        A ``strptime`` layout, or ``"unix"``, ``"unix_ms"`` or ``"excel"`` for numbers.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. By default the column itself must settle it.
    use_order : bool, default False
        Let the order of the rows tell apart the two passes through the hour that repeats when
        daylight-saving time ends. Otherwise the first is taken, with a warning.

    Returns
    -------
    pandas.Series
        On the same index. Zone-aware if the values or `timezone` give a zone: in `timezone`, else
        in the values' own named zone, else in UTC. Numbers come back as float64.
    """
    zone = parse_zone(timezone)
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True or False, not {dayfirst!r}.")
    values = _plain(values)
    if types.is_datetime64_any_dtype(values):
        return _in_zone(values, zone, use_order)
    if date_format is None:
        values = spelt_periods(values)
    if types.is_numeric_dtype(values) and date_format is None:
        return values.astype("float64")

    text = _text(values, date_format, timezone)
    present = ~(text.isna() | text.str.lower().isin(BLANKS)).to_numpy(dtype=bool)
    text = text[present]
    if text.empty:
        times = _in_zone(pd.Series([], dtype="datetime64[us]"), zone, use_order)
    elif date_format is not None and not _holds_datetimes(values):
        times = _in_zone(_by_format(text, date_format), zone, use_order)
    elif _all_match(text, NUMBER) and not _all_match(text, COMPACT_DATE):
        times = text.astype("float64")
    else:
        times = _by_inspection(text, zone, dayfirst, use_order)
    times = times.set_axis(np.flatnonzero(present)).reindex(range(len(values)))
    return times.set_axis(values.index).rename(values.name)


def parse_zone(timezone: str | dt.tzinfo | None) -> dt.tzinfo | None:
    """Look up a zone's name, or read an offset from UTC."""
    if timezone is None or isinstance(timezone, dt.tzinfo):
        return timezone
    name = str(timezone).strip()
    if name.upper() in ("UTC", "Z"):
        return dt.UTC
    if match := re.fullmatch(r"(?:UTC)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return dt.timezone(-offset if match[1] == "-" else offset)
    with contextlib.suppress(KeyError, ValueError, OSError):
        return zoneinfo.ZoneInfo(name)
    if usual := _ABBREVIATIONS.get(name.upper()):
        raise InputError(
            Message(
                "{} does not name one zone. Give a place, as in {}, or for a clock that never "
                "changes, {}.",
                argument("timezone", timezone),
                argument("timezone", usual[0]),
                argument("timezone", usual[1]),
            )
        )
    examples = "Give a name such as 'America/Chicago' or 'UTC', or an offset such as '-06:00'."
    places = sorted(zone for zone in zoneinfo.available_timezones() if "/" in zone)
    cities = [
        zone for zone in places if zone.lower().endswith("/" + name.lower().replace(" ", "_"))
    ]
    hint = suggestion(cities[0] if cities else name, places if len(name) > 4 else [], examples)
    raise InputError(Message("{timezone=} is not known. ", timezone=timezone) + hint)


def date_of_number(number: float) -> tuple[pd.Timestamp, str] | None:
    """Return the date that a number stands for, and what it was taken to count.

    That is empty for digits such as 20150318, which leave no doubt. None is for no date at all.
    """
    digits = f"{number:.0f}" if float(number).is_integer() else ""
    if re.fullmatch(r"(?:1[5-9]|2[01])\d\d", digits):
        return _parsed(digits, "%Y"), "years, each from its first day"
    if re.fullmatch(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])", digits):
        return _parsed(digits, "%Y%m"), "months, each from its first day"
    if re.fullmatch(COMPACT_DATE, digits):
        try:
            return _parsed(digits, None), ""
        except InputError:
            return None
    for least, greatest, layout, name in _SIZES_OF_COUNTS:
        if least <= number <= greatest:
            return _parsed(f"{number:f}", layout), name
    return None


def _parsed(text: str, date_format: str | None) -> pd.Timestamp:
    return parse_times(pd.Series([text]), date_format=date_format).iloc[0]


def spelt_periods(values: pd.Series) -> pd.Series:
    """Spell out the weeks and quarters that only their column's name tells from months."""
    unit = read_name(values.name).unit
    if unit not in _NUMBERED or values.dtype.kind == "M":
        return values
    text = values.astype("string[pyarrow]").str.strip()
    if values.dtype.kind == "f":
        if unit == "week" and (values.dropna() % 1).any():  # 2021.1 is week 1, or week 10.
            return values
        text = text.str.removesuffix(".0")
    layout, mark = _NUMBERED[unit]
    text = text.str.replace(r"^(\d\d?)[ /.-](\d{4})$", r"\2-\1", regex=True)
    if not text.str.fullmatch(layout)[~text.str.lower().isin(BLANKS) & text.notna()].all():
        return values
    if unit == "week" and re.search(r"\b(?:epi|mmwr|cdc)", " ".join(words_of(values.name))):
        mark = "EW"
    return text.str.replace(f"^{layout}$", rf"\1-{mark}\2", regex=True)


def _plain(values: pd.Series) -> pd.Series:
    """Unwrap categories, periods and Arrow types, and refuse what cannot be a time."""
    kind = values.dtype
    if isinstance(kind, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if isinstance(kind, pd.CategoricalDtype | pd.ArrowDtype):
        values = values.astype(object).where(values.notna(), None)
    values = values.infer_objects()
    if values.dtype.kind in "bmc":
        name = "The time column" if values.name is None else repr(values.name)
        raise InputError(f"{name} holds {values.dtype} values. Give dates or plain numbers.")
    return values


def _holds_datetimes(values: pd.Series) -> bool:
    return values.dtype == object and any(isinstance(v, dt.date) for v in values.dropna())


def _text(
    values: pd.Series, date_format: str | None, timezone: str | dt.tzinfo | None
) -> pd.Series:
    """Write every value as trimmed text. A layout does not apply to values that are dates."""
    if types.is_numeric_dtype(values):
        return values.astype("string[pyarrow]").str.removesuffix(".0")
    text = values.astype("string[pyarrow]").str.strip()
    if date_format is not None and _holds_datetimes(values):
        written = np.array([not isinstance(value, dt.date) for value in values])
        read = parse_times(text[written], date_format=date_format, timezone=timezone)
        text[written] = read.astype("string[pyarrow]").array
    return text


def _all_match(text: pd.Series, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, text.iloc[0]) and text.str.fullmatch(f"(?:{pattern})").all())


def _by_format(text: pd.Series, date_format: str) -> pd.Series:
    if date_format in COUNTS:
        origin, step = COUNTS[date_format]
        seconds = text.where(text.str.fullmatch(NUMBER)).astype("float64") * step
        tick = 1000 if date_format == "excel" else 1  # serial days do not resolve microseconds
        ticks = np.rint(seconds.where(seconds.abs() < 5e10).to_numpy() * (1e6 / tick)) * tick
        times = pd.Series(np.datetime64(origin, "us") + ticks.astype("timedelta64[us]"), text.index)
        if date_format != "excel":
            times = times.dt.tz_localize("UTC")
    elif "%" not in str(date_format):
        raise InputError(
            Message("{date_format=} is not a layout. ", date_format=date_format)
            + f"Write it like '%d/%m/%Y %H:%M', or choose from {listing(COUNTS)}."
        )
    else:
        zoned = "%z" in date_format.lower() or date_format.endswith("Z")
        # strptime reads a week only together with one of its days.
        weekly = re.search("%[UWV]", date_format) and not re.search("%[aAuwd]", date_format)
        day, layout = (" 0" if "%U" in date_format else " 1", " %w") if weekly else ("", "")
        try:
            times = pd.to_datetime(
                text + day, format=date_format + layout, errors="coerce", utc=zoned
            )
        except (ValueError, re.error) as error:
            raise InputError(
                Message("{date_format=} cannot be used: {}", error, date_format=date_format)
            ) from None
    wrong = (times.isna() | text.isin(["now", "today"])).to_numpy(dtype=bool)
    if wrong.any():
        raise InputError(
            Message(
                "{} does not fit {date_format=}. Correct the value or the layout.",
                where(text, int(wrong.argmax())),
                date_format=date_format,
            )
        )
    return times.rename(text.name).dt.as_unit("us")


def _by_inspection(
    text: pd.Series, zone: dt.tzinfo | None, dayfirst: bool | None, use_order: bool
) -> pd.Series:
    # Arrow reads strict ISO 8601 very fast, and refuses anything else or any mix of zoned and not.
    array = pa.array(text)
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        with contextlib.suppress(pa.ArrowInvalid):
            array[:1].cast(kind)
            times = array.cast(kind).to_pandas().set_axis(text.index).rename(text.name)
            return _in_zone(times, zone, use_order)

    wall, offsets = read_text(text, zone=zone, dayfirst=dayfirst)
    times = pd.Series(wall, text.index, name=text.name)
    zoneless = np.isnan(offsets)
    if zoneless.all():
        return _in_zone(times, zone, use_order)
    instants = wall - np.nan_to_num(offsets).astype("timedelta64[s]")
    if zoneless.any():
        if zone is None:
            raise InputError(
                f"{where(text, int(zoneless.argmin()))} has a time zone, but "
                f"{where(text, int(zoneless.argmax()))} has none. "
                + Message(
                    "Write a zone on every value, or name the missing one, as in {timezone='UTC'}."
                )
            )
        instants[zoneless] = _in_zone(times[zoneless], zone, use_order).dt.tz_convert(None)
    return pd.Series(instants, text.index).dt.tz_localize("UTC").dt.tz_convert(zone or "UTC")


def _in_zone(times: pd.Series, zone: dt.tzinfo | None, use_order: bool) -> pd.Series:
    if times.dt.tz is not None:
        fixed_offset = times.dt.tz.utcoffset(None) is not None
        return times.dt.tz_convert(zone or ("UTC" if fixed_offset else times.dt.tz))
    return times.copy() if zone is None else _localise(times, zone, use_order)


def _localise(wall: pd.Series, zone: dt.tzinfo, use_order: bool) -> pd.Series:
    """Place wall-clock times in a zone, and report those that a change of the clocks affects."""
    local = wall.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    rows = np.flatnonzero(local.isna().to_numpy() & wall.notna().to_numpy())
    if not len(rows):
        return local
    instants = local.dt.tz_convert(None).to_numpy(copy=True)
    clock = wall.to_numpy()
    moments = clock[rows].astype("datetime64[us]").tolist()
    before, after = (
        np.array([m.replace(tzinfo=zone, fold=fold).utcoffset() for m in moments], "timedelta64[s]")
        for fold in (0, 1)
    )
    instants[rows] = clock[rows] - before
    skipped = rows[before < after]
    repeated = rows[before > after]
    if use_order and len(repeated):
        repeated = _settle_by_order(instants, repeated, (before - after)[before > after])
    if len(skipped):
        warn(
            f"{len(skipped):,} time(s), such as {where(wall, skipped[0])}, fall in the hour that "
            f"{zone} skips when daylight-saving time starts. They were read as if the clock had "
            "not yet been put forward. "
            + Message(
                "If the data ignore daylight saving, give {timezone=} as a fixed offset, such as "
                "'-06:00'."
            )
        )
    if len(repeated):
        warn(
            f"{len(repeated):,} time(s), such as {where(wall, repeated[0])}, fall in the hour that "
            f"{zone} repeats when daylight-saving time ends. They were read as its first pass, so "
            "they may be an hour early. Write their offsets from UTC to settle it."
        )
    utc = pd.Series(instants, wall.index, name=wall.name).dt.tz_localize("UTC")
    return utc.dt.tz_convert(zone)


def _settle_by_order(instants: np.ndarray, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move to the second pass the rows that follow the clock's step back, in a sorted table.

    `instants` is changed in place. The rows that stay in doubt are returned.
    """
    steps = np.diff(np.delete(instants, rows)[~np.isnat(np.delete(instants, rows))]).astype("int64")
    rising = (steps > 0).any()
    falling = (steps < 0).any()
    if rising == falling:
        return rows
    if falling:
        rows = rows[::-1]
        shifts = shifts[::-1]
    doubtful: list[int] = []
    nights = np.flatnonzero(np.abs(np.diff(instants[rows])) > np.timedelta64(1, "D")) + 1
    for night, shift in zip(np.split(rows, nights), np.split(shifts, nights), strict=True):
        (back,) = np.nonzero(np.diff(instants[night]).astype("int64") < 0)
        if len(back) == 1:
            instants[night[back[0] + 1 :]] += shift[back[0] + 1 :]
        else:
            doubtful.extend(night)
    return np.array(doubtful, dtype=int)
