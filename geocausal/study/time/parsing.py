"""Turn one column's values into datetimes, in their zone.

Text is split into a date, a clock reading and a zone. Clock readings are handled as arrays. Dates
and zones repeat, so each distinct one is read once. Whether the day or the month comes first is
settled for the whole column, never value by value.
"""

import contextlib
import datetime as dt
import re
import unicodedata
import zoneinfo
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geocausal.errors import InputError, listing, suggestion, warn
from geocausal.messages import Message, argument, phrase
from geocausal.study.columns import quote, read_name, words_of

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
#: The digits of each kind of date, its ``date_format``, and its name for a reader.
_DATES_AS_DIGITS = [
    (r"(?:1[5-9]|2[01])\d\d", "%Y", "years, each from its first day"),
    (r"(?:19|20)\d\d(?:0[1-9]|1[0-2])", "%Y%m", "months, each from its first day"),
    (COMPACT_DATE, None, ""),
]
_ZONE = r"(?P<zone>(?:utc|gmt)?\s*[+-]\d{1,2}(?::?\d\d)?|[a-z]{1,5})?(?:\s*[\[(].*[\])])?"
_SECOND = r"(?P<second>\d{1,2}(?:[.,]\d+)?)"
_HALF = r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*"
_LAYOUTS = [
    rf"^(?P<date>.*?\S)(?:\s*t|[\s,_:@-]+)(?P<hour>\d\d?)[:h](?P<minute>\d\d?)"
    rf"(?::{_SECOND})?{_HALF}{_ZONE}(?P<year>\s\d{{4}})?$",
    rf"^(?P<date>\d{{8}}|\d{{4}}-\d\d-\d\d)[t\s_]?(?P<hour>\d\d)(?P<minute>\d\d){_SECOND}?{_ZONE}$",
    rf"^(?P<date>\S{{8,}})[t\s]+(?P<hour>\d\d?)(?:\.(?P<minute>\d\d)(?:\.{_SECOND})?)?"
    rf"{_HALF}{_ZONE}$",
    r"^(?P<date>.*\d),?\s+(?P<hour>\d\d?)\s*(?P<half>[ap])\.?m\.?$",
    r"^(?P<date>.*\d)\s*(?P<zone>z|utc|gmt)$",
    r"(?s)^(?P<date>.*)$",
]
_FIELDS = ["date", "year", "hour", "minute", "second", "half", "zone"]
_MONTH_NAMES = [
    "january januar janvier enero janeiro gennaio januari jänner",
    "february februar février febrero fevereiro febbraio februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august août agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dezembro dicembre",
]
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|at|of|de)\b"
    r"|(?<=\d)(?:st|nd|rd|th)\b|[年月日]"
)
_WEEK = pd.DateOffset(weeks=1)
_QUARTER = pd.DateOffset(months=3)
_MONTH = pd.DateOffset(months=1)
#: Dates that name a whole period, each with its length.
_PERIODS = {
    r"(?P<year>\d{4})[ /_-]*(?P<mark>w|wk|week|kw|ew)[ .-]?(?P<week>\d\d?)": _WEEK,
    r"(?P<mark>w|wk|week|kw|ew)[ .-]?(?P<week>\d\d?)[ ,/-]+(?P<year>\d{4})": _WEEK,
    r"(?P<year>\d{4})[ /_-]*[qt](?P<quarter>[1-4])": _QUARTER,
    r"[qt](?P<quarter>[1-4])[ /-]*(?P<year>\d{4})": _QUARTER,
    r"(?P<quarter>[1-4])[qt][ /-]*(?P<year>\d{4})": _QUARTER,
    r"(?P<year>\d{4})(?:[-/m]|\s+)(?P<month>\d\d?)(?:[-/](?:00|xx|uu|\?\?))?": _MONTH,
    r"(?P<year>\d{4})[- ](?P<month>[^\W\d]+)": _MONTH,
    r"(?:00[-/.])?(?P<month>\d\d?)[-/](?P<year>\d{4})": _MONTH,
    r"(?P<month>[^\W\d_]+)[\s,./-]*(?P<year>\d{4})": _MONTH,
    r"(?P<month>[^\W\d_]+)(?:-| ?')(?P<year>\d\d)": _MONTH,  # A spreadsheet's Mar-15.
}
#: Among dates this is a year. Alone it may be any number.
_YEAR = re.compile(r"(?:1[5-9]|20)\d\d")
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d(:[\d.,]+)?\s*[a-z.]*")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Reading:
    """How times are written. The first three are the options of `read_events`."""

    timezone: str | dt.tzinfo | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    #: Whether the order of the rows tells apart the two passes through the hour that repeats when
    #: daylight-saving time ends. Otherwise the first is taken, with a warning.
    use_order: bool = False

    def parse(self, values: pd.Series) -> pd.Series:
        """Parse a column of a table, in which integers such as 20150318 are dates."""
        if values.dtype.kind in "iuf" and self.date_format is None and values.notna().any():
            usual = values.dropna().abs().between(1.5e7, 2.2e13).all()
            if usual and _all_match(as_text(values).dropna(), COMPACT_DATE):
                values = as_text(values)
        return parse_times(values, **vars(self))


def parse_times(values: pd.Series, **options: Any) -> pd.Series:
    """Turn datetimes or text into datetimes, with the options of a `Reading`.

    Blanks become missing, and plain numbers stay numbers. The result has a zone if the values or
    ``timezone`` give one: it is ``timezone``, else the values' own named zone, else UTC.
    """
    reading = Reading(**options)
    zone = parse_zone(reading.timezone)
    layout = reading.date_format
    if reading.dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True or False, not {reading.dayfirst!r}.")
    values = _plain(values)
    if values.dtype.kind == "M":
        return _in_zone(values, zone, reading.use_order)
    if layout is None:
        values = spelt_periods(values)
        if values.dtype.kind in "iuf":
            return values.astype("float64")

    text = as_text(values)
    if layout is not None and values.dtype == object:
        is_date = np.array([isinstance(v, dt.date) and v is not pd.NaT for v in values], bool)
        if is_date.any():  # The layout applies to the others alone.
            read = parse_times(text[~is_date], date_format=layout, timezone=zone)
            text[~is_date] = read.astype("string[pyarrow]").array
            layout = None
    present = np.flatnonzero(text.notna())
    text = text.dropna()
    if text.empty:
        times = pd.Series([], dtype="datetime64[us]")
    elif layout is not None:
        times = _by_format(text, layout)
    elif _all_match(text, NUMBER) and not _all_match(text, COMPACT_DATE):
        times = text.astype("float64")
    else:
        times = _by_inspection(text, zone, reading)
    if times.dtype.kind == "M":
        times = _in_zone(times, zone, reading.use_order)
    times = times.set_axis(present).reindex(range(len(values)))
    return times.set_axis(values.index).rename(values.name)


def as_text(values: pd.Series) -> pd.Series:
    """Write values as trimmed text, with blanks missing and whole numbers whole."""
    text = values.astype("string[pyarrow]").str.strip()
    if values.dtype.kind == "f":
        text = text.str.removesuffix(".0")
    return text.mask(text.str.lower().isin(BLANKS))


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
            Message("{timezone=} does not name one zone. ", timezone=timezone)
            + Message("Give a place, as in {timezone=}, ", timezone=usual[0])
            + Message("or for a clock that never changes, {timezone=}.", timezone=usual[1])
        )
    examples = "Give a name such as 'America/Chicago' or 'UTC', or an offset such as '-06:00'."
    places = sorted(zone for zone in zoneinfo.available_timezones() if "/" in zone)
    ending = "/" + name.lower().replace(" ", "_")
    cities = [zone for zone in places if zone.lower().endswith(ending)]
    hint = suggestion(cities[0] if cities else name, places if len(name) > 4 else [], examples)
    raise InputError(Message("{timezone=} is not known. ", timezone=timezone) + hint)


def date_of_number(number: float) -> tuple[pd.Timestamp, str] | None:
    """Return the date that a number stands for, and what it was taken to count.

    That is empty for digits such as 20150318, which leave no doubt. None is for no date at all.
    """
    digits = f"{number:.0f}" if float(number).is_integer() else ""
    for pattern, layout, name in _DATES_AS_DIGITS:
        if re.fullmatch(pattern, digits):
            try:
                return parse_times(pd.Series([digits]), date_format=layout)[0], name
            except InputError:
                return None
    for least, greatest, layout, name in _SIZES_OF_COUNTS:
        if least <= number <= greatest:
            return parse_times(pd.Series([f"{number:f}"]), date_format=layout)[0], name
    return None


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
    else:
        times = by_layout(text, date_format)
    wrong = (times.isna() | text.isin(["now", "today"])).to_numpy(dtype=bool)
    if wrong.any():
        raise InputError(
            f"{quote(text, wrong)} does not fit "
            + Message("{date_format=}. Correct the value or the layout.", date_format=date_format)
        )
    return times.rename(text.name).dt.as_unit("us")


def by_layout(text: pd.Series, date_format: str) -> pd.Series:
    """Read text in a ``strptime`` layout, and leave missing what does not fit it."""
    option = argument("date_format", date_format)
    if "%" not in str(date_format):
        advice = f"Write it like '%d/%m/%Y %H:%M', or choose from {listing(COUNTS)}."
        raise InputError(option + " is not a layout. " + advice)
    zoned = "%z" in date_format.lower() or date_format.endswith("Z")
    # strptime reads a week only together with one of its days.
    weekly = re.search("%[UWV]", date_format) and not re.search("%[aAuwd]", date_format)
    day, layout = (" 0" if "%U" in date_format else " 1", " %w") if weekly else ("", "")
    try:
        return pd.to_datetime(text + day, format=date_format + layout, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise InputError(option + f" cannot be used: {error}") from None


def _by_inspection(text: pd.Series, zone: dt.tzinfo | None, reading: Reading) -> pd.Series:
    """Read text in no stated layout. If any value has an offset, give them all in UTC."""
    # Arrow reads strict ISO 8601 very fast, and refuses anything else or any mix of zoned and not.
    array = pa.array(text)
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        with contextlib.suppress(pa.ArrowInvalid):
            array[:1].cast(kind)
            return array.cast(kind).to_pandas().set_axis(text.index).rename(text.name)

    wall, offsets = read_text(text, zone=zone, dayfirst=reading.dayfirst)
    times = pd.Series(wall, text.index, name=text.name)
    zoneless = np.isnan(offsets)
    if zoneless.all():
        return times
    instants = wall - np.nan_to_num(offsets).astype("timedelta64[s]")
    if zoneless.any():
        if zone is None:
            raise InputError(
                f"{quote(text, ~zoneless)} has a time zone, but {quote(text, zoneless)} has none. "
                + Message(
                    "Write a zone on every value, or name the missing one, as in {timezone='UTC'}."
                )
            )
        instants[zoneless] = _localise(times[zoneless], zone, reading.use_order).dt.tz_convert(None)
    return pd.Series(instants, text.index).dt.tz_localize("UTC")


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
            f"{len(skipped):,} time(s), such as {quote(wall, skipped[0])}, fall in the hour that "
            f"{zone} skips when daylight-saving time starts. They were read as if the clock had "
            "not yet been put forward. "
            + Message(
                "If the data ignore daylight saving, give {timezone=} as a fixed offset, such as "
                "'-06:00'."
            )
        )
    if len(repeated):
        warn(
            f"{len(repeated):,} time(s), such as {quote(wall, repeated[0])}, fall in the hour that "
            f"{zone} repeats when daylight-saving time ends. They were read as its first pass, so "
            "they may be an hour early. Write their offsets from UTC to settle it."
        )
    utc = pd.Series(instants, wall.index, name=wall.name).dt.tz_localize("UTC")
    return utc.dt.tz_convert(zone)


def _settle_by_order(instants: np.ndarray, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move to the second pass the rows that follow the clock's step back, in a sorted table.

    `instants` is changed in place. The rows that stay in doubt are returned.
    """
    others = np.delete(instants, rows)
    steps = np.diff(others[~np.isnat(others)]).astype("int64")
    falling = (steps < 0).any()
    if (steps > 0).any() == falling:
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


# Text in no stated layout.


def read_text(
    text: pd.Series, *, zone: dt.tzinfo | None, dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give each value's wall-clock time, and its offset from UTC in seconds (NaN for none)."""
    parts = _split(text)
    wall = _dates(parts["date"] + parts["year"], text, dayfirst) + _clock(parts, text)
    return wall, _offsets(parts["zone"], wall, text, zone)


def are_dates(text: pd.Series) -> np.ndarray:
    """Tell which values begin with a date, in any order of day, month and year."""
    parts = _split(text)
    return np.array([bool(_readings(date)[0]) for date in parts["date"] + parts["year"]])


def period_length(written: str) -> pd.DateOffset | None:
    """Give the length of the week, month, quarter or year that a value names, if it names one."""
    written = _FILLER.sub(" ", written.lower()).strip()
    if _YEAR.fullmatch(written):
        return pd.DateOffset(years=1)
    return next((length for form, length in _PERIODS.items() if re.fullmatch(form, written)), None)


def _refuse(text: pd.Series, position: int) -> NoReturn:
    if _CLOCK_ALONE.fullmatch(text.iloc[position].lower()):
        raise InputError(
            f"{quote(text, position)} is a time of day without a date. "
            + Message(
                "Write it like '2015-03-18 14:30', or join two columns with {}.",
                phrase("read_events(time=['date', 'time'])", "--time date --time time"),
            )
        )
    if period_length(text.iloc[position]) == _WEEK:
        raise InputError(
            f"{quote(text, position)} is no week of that year. ISO weeks run from 1 to 52 or 53, "
            "and belong to the year of their Thursday. "
            + Message(
                "If these are epidemiological weeks, name the column 'epi_week'. If they count "
                "from week 0, give their layout, as in {date_format='%Y-W%U'}."
            )
        )
    raise InputError(
        f"Cannot read {quote(text, position)} as a date. "
        + Message(
            "Write it like '2015-03-18 14:30', or give its layout{}, as in {date_format=}.",
            phrase(" to read_events", ""),
            date_format="%d/%m/%Y %H:%M",
        )
    )


def _split(text: pd.Series) -> pd.DataFrame:
    """Cut each value into fields, by the first layout that fits it."""
    rest = pc.utf8_lower(pa.array(text.to_numpy(dtype=object), pa.large_string()))
    if not pc.all(pc.string_is_ascii(rest)).as_py():
        # Arrow's own NFKC leaves accents apart from their letters before version 26.
        composed = [unicodedata.normalize("NFKC", value) for value in rest.to_pylist()]
        rest = pc.replace_substring(pa.array(composed, pa.large_string()), "−", "-")
    rest = pc.replace_substring_regex(rest, r"(\d:) (\d)", r"\1\2")  # Fortran pads with spaces.
    rest = pc.replace_substring_regex(rest, r"(:\d:) (\d)", r"\1\2")
    rows = np.arange(len(text))
    pieces = []
    for layout in _LAYOUTS:
        found = pc.extract_regex(rest, layout)
        fits = found.is_valid().to_numpy(zero_copy_only=False)
        if fits.any():
            piece = pa.Table.from_struct_array(found.filter(fits)).to_pandas()
            pieces.append(piece.set_axis(rows[fits]).reindex(columns=_FIELDS, fill_value=""))
            rest = rest.filter(~fits)
            rows = rows[~fits]
    return pd.concat(pieces).sort_index()


def _clock(parts: pd.DataFrame, text: pd.Series) -> np.ndarray:
    """Give the time since midnight. A 60th second and 24:00 carry over."""
    hour, minute, second = (
        parts[field].str.replace(",", ".").replace("", "0").astype("float64[pyarrow]").to_numpy()
        for field in ("hour", "minute", "second")
    )
    twelve_hour = (parts["half"] != "").to_numpy()
    afternoon = (parts["half"] == "p").to_numpy()
    wrong = (minute > 59) | (second >= 61) | (twelve_hour & ~afternoon & (hour > 12))
    wrong |= (hour > 24) | ((hour == 24) & (minute + second > 0))
    if wrong.any():
        _refuse(text, int(wrong.argmax()))
    hour = np.where(twelve_hour & (hour <= 12), hour % 12 + 12 * afternoon, hour)
    return np.rint((3600 * hour + 60 * minute + second) * 1e6).astype("timedelta64[us]")


def _month(word: str) -> int | None:
    """Give the one month whose name starts with the word."""
    months = [number for number, names in enumerate(_MONTH_NAMES, 1) if f" {word}" in f" {names}"]
    return months[0] if len(word) >= 3 and len(months) == 1 else None


def _date(year: str, month: str, day: str) -> dt.date | None:
    number = int(month) if month.isdecimal() else _month(month)
    if number is None or not (year + day).isdecimal() or len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return dt.date(century + int(year), number, int(day))
    except (ValueError, OverflowError):
        return None


def _first_day(period: dict[str, str]) -> dt.date | None:
    """Give the first day of a week, a month or a quarter."""
    if "week" not in period:
        month = period.get("month") or str(3 * int(period["quarter"]) - 2)
        return _date(period["year"], month, "1")
    # Week 1 has 4 January. It begins on a Monday in ISO 8601, and on a Sunday in epidemiology.
    year = int(period["year"])
    if not 1 < year < 9999:
        return None
    fourth = dt.date(year, 1, 4)
    weekday = fourth.isoweekday() % 7 if period["mark"] == "ew" else fourth.weekday()
    first = fourth + dt.timedelta(days=7 * (int(period["week"]) - 1) - weekday)
    return first if (first + dt.timedelta(days=3)).year == year else None


def _readings(written: str) -> tuple[dict[str, dt.date], bool]:
    """Give the date under each order that can read it, and say if the century is left out."""
    written = _FILLER.sub(" ", written).strip()
    for form in _PERIODS:
        if period := re.fullmatch(form, written):
            first = _first_day(period.groupdict())
            return dict.fromkeys(_ORDER_NAMES, first) if first else {}, len(period["year"]) == 2
    words = re.findall(r"\d+|[^\W\d_]+|[^\w\s,./-]", written)
    if len(words) == 1 and len(words[0]) == 8:
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    if len(words) != 3:
        return {}, False
    a, b, c = words
    found = {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c)}
    readings = {order: day for order, day in found.items() if day}
    full_year = any(len(word) == 4 and word.isdecimal() for word in (a, c))
    if readings and ((full_year and "ymd" in readings) or a.isalpha() or b.isalpha()):
        readings = dict.fromkeys(found, next(iter(readings.values())))
    return readings, not full_year


def _dates(written: pd.Series, text: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Read the dates in the one order of day, month and year that fits them all."""
    codes, distinct = pd.factorize(written)
    first_row = np.unique(codes, return_index=True)[1]
    orders = list(_ORDER_NAMES) if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    reason: str = Message("{dayfirst=} rules that out", dayfirst=dayfirst)
    options = []
    short_year = None
    for row, value in zip(first_row, distinct, strict=True):
        readings, short = _readings(value + "-1" if _YEAR.fullmatch(value) else value)
        if not readings:
            _refuse(text, row)
        possible = [order for order in orders if order in readings]
        if not possible:
            raise InputError(
                f"{quote(text, row)} has the {_ORDER_NAMES[next(iter(readings))]}, but "
                + reason
                + Message(
                    ". Write every date in one order, or check {dayfirst=} and {date_format=}."
                )
            )
        if possible != orders:
            orders = possible
            reason = f"{quote(text, row)} does not"
        if short and short_year is None:
            short_year = row
        options.append(readings)
    for row, readings in zip(first_row, options, strict=True):
        days = sorted({readings[order] for order in orders})
        if len(days) > 1:
            raise InputError(
                f"{quote(text, row)} could be {' or '.join(f'{d.day} {d:%B %Y}' for d in days)}. "
                + Message(
                    "Write the year first, as in '{}', or {} the order with "
                    "{dayfirst=True}, {dayfirst=False} or {date_format=}.",
                    days[0],
                    phrase("tell read_events", "give"),
                )
            )
    if short_year is not None:
        warn(
            f"Two-digit years, as in {quote(text, short_year)}, were read as 1969 to 2068. "
            "Write the years in full if that is wrong."
        )
    return np.array([readings[orders[0]] for readings in options], "datetime64[us]")[codes]


def _offsets(
    labels: pd.Series, wall: np.ndarray, text: pd.Series, zone: dt.tzinfo | None
) -> np.ndarray:
    codes, distinct = pd.factorize(labels)
    offsets = np.full(len(labels), np.nan)
    for code, label in enumerate(distinct):
        rows = np.flatnonzero(codes == code)
        if label in ("z", "ut", "utc", "gmt"):
            offsets[rows] = 0
        elif match := re.search(r"([+-])(\d\d??):?(\d\d)?$", label):
            hours = int(match[2])
            minutes = int(match[3] or 0)
            if hours > 14 or minutes > 59:
                _refuse(text, rows[0])
            offsets[rows] = (3600 * hours + 60 * minutes) * (-1 if match[1] == "-" else 1)
        elif label not in ("", "h", "hrs", "uhr"):
            offsets[rows] = [_named_offset(label, wall, text, int(row), zone) for row in rows]
    return offsets


def _named_offset(
    label: str, wall: np.ndarray, text: pd.Series, row: int, zone: dt.tzinfo | None
) -> float:
    """Look an abbreviation up in the given zone: alone, CST may be Chicago, Havana or Beijing."""
    for fold in (0, 1):
        moment = wall[row].item().replace(tzinfo=zone, fold=fold)
        if (moment.tzname() or "").lower() == label:
            return moment.utcoffset().total_seconds()
    cause = "does not name one time zone" if zone is None else f"is not used in {zone} on that day"
    raise InputError(
        f"{label.upper()!r} in {quote(text, row)} {cause}. "
        + Message(
            "Write an offset such as -06:00, or name the zone, as in {timezone='America/Chicago'}."
        )
    )
