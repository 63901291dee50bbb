"""Dates and times as people write them.

Each value is split into a date, a clock reading and a zone. Clock readings are handled as arrays.
Dates and zones repeat, so each distinct one is read once. Whether the day or the month comes first
is settled for the whole column, never value by value.
"""

import re
import unicodedata
from datetime import date, timedelta, tzinfo
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geocausal.errors import InputError, warn
from geocausal.messages import Message, phrase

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
#: Dates that name a whole period, each with its length.
_PERIODS = [
    (re.compile(layout), pd.DateOffset(**length))
    for length, layouts in [
        (
            {"weeks": 1},
            [
                r"(?P<year>\d{4})[ /_-]*(?P<mark>w|wk|week|kw|ew)[ .-]?(?P<week>\d\d?)",
                r"(?P<mark>w|wk|week|kw|ew)[ .-]?(?P<week>\d\d?)[ ,/-]+(?P<year>\d{4})",
            ],
        ),
        (
            {"months": 3},
            [
                r"(?P<year>\d{4})[ /_-]*[qt](?P<quarter>[1-4])",
                r"[qt](?P<quarter>[1-4])[ /-]*(?P<year>\d{4})",
                r"(?P<quarter>[1-4])[qt][ /-]*(?P<year>\d{4})",
            ],
        ),
        (
            {"months": 1},
            [
                r"(?P<year>\d{4})(?:[-/m]|\s+)(?P<month>\d\d?)(?:[-/](?:00|xx|uu|\?\?))?",
                r"(?P<year>\d{4})[- ](?P<month>[^\W\d]+)",
                r"(?:00[-/.])?(?P<month>\d\d?)[-/](?P<year>\d{4})",
                r"(?P<month>[^\W\d_]+)[\s,./-]*(?P<year>\d{4})",
                r"(?P<month>[^\W\d_]+)(?:-| ?')(?P<year>\d\d)",  # A spreadsheet's Mar-15.
            ],
        ),
    ]
    for layout in layouts
]
#: Among dates this is a year. Alone it may be any number.
_YEAR = re.compile(r"(?:1[5-9]|20)\d\d")
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d(:[\d.,]+)?\s*[a-z.]*")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def read_text(
    text: pd.Series, *, zone: tzinfo | None, dayfirst: bool | None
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
    return next((length for layout, length in _PERIODS if layout.fullmatch(written)), None)


def where(text: pd.Series, position: int) -> str:
    """Quote a value for a message, with its column and row if it is one of several."""
    places = [] if text.name is None else [repr(text.name)]
    if len(text) > 1:
        places.append(f"{text.index.name or 'row'} {text.index[position]}")
    return repr(str(text.iloc[position])) + (f" ({', '.join(places)})" if places else "")


def _refuse(text: pd.Series, position: int) -> NoReturn:
    if _CLOCK_ALONE.fullmatch(text.iloc[position].lower()):
        raise InputError(
            f"{where(text, position)} is a time of day without a date. "
            + Message(
                "Write it like '2015-03-18 14:30', or join two columns with {}.",
                phrase("read_events(time=['date', 'time'])", "--time date --time time"),
            )
        )
    if period_length(text.iloc[position]) == pd.DateOffset(weeks=1):
        raise InputError(
            f"{where(text, position)} is no week of that year. ISO weeks run from 1 to 52 or 53, "
            "and belong to the year of their Thursday. "
            + Message(
                "If these are epidemiological weeks, name the column 'epi_week'. If they count "
                "from week 0, give their layout, as in {date_format='%Y-W%U'}."
            )
        )
    raise InputError(
        f"Cannot read {where(text, position)} as a date. "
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
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(word) >= 3 and len(months) == 1 else None


def _date(year: str, month: str, day: str) -> date | None:
    number = int(month) if month.isdecimal() else _month(month)
    if number is None or not (year + day).isdecimal() or len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return date(century + int(year), number, int(day))
    except (ValueError, OverflowError):
        return None


def _first_day(period: dict[str, str]) -> date | None:
    """Give the first day of a week, a month or a quarter."""
    if "week" not in period:
        month = period.get("month") or str(3 * int(period["quarter"]) - 2)
        return _date(period["year"], month, "1")
    # Week 1 has 4 January. It begins on a Monday in ISO 8601, and on a Sunday in epidemiology.
    year = int(period["year"])
    if not 1 < year < 9999:
        return None
    fourth = date(year, 1, 4)
    weekday = fourth.isoweekday() % 7 if period["mark"] == "ew" else fourth.weekday()
    first = fourth + timedelta(days=7 * (int(period["week"]) - 1) - weekday)
    return first if (first + timedelta(days=3)).year == year else None


def _readings(written: str) -> tuple[dict[str, date], bool]:
    """Give the date under each order that can read it, and say if the century is left out."""
    written = _FILLER.sub(" ", written).strip()
    for layout, _ in _PERIODS:
        if period := layout.fullmatch(written):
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
                f"{where(text, row)} has the {_ORDER_NAMES[next(iter(readings))]}, but "
                + reason
                + Message(
                    ". Write every date in one order, or check {dayfirst=} and {date_format=}."
                )
            )
        if possible != orders:
            orders = possible
            reason = f"{where(text, row)} does not"
        if short and short_year is None:
            short_year = row
        options.append(readings)
    for row, readings in zip(first_row, options, strict=True):
        days = sorted({readings[order] for order in orders})
        if len(days) > 1:
            raise InputError(
                f"{where(text, row)} could be {' or '.join(f'{d.day} {d:%B %Y}' for d in days)}. "
                + Message(
                    "Write the year first, as in '{}', or {} the order with "
                    "{dayfirst=True}, {dayfirst=False} or {date_format=}.",
                    days[0],
                    phrase("tell read_events", "give"),
                )
            )
    if short_year is not None:
        warn(
            f"Two-digit years, as in {where(text, short_year)}, were read as 1969 to 2068. "
            "Write the years in full if that is wrong."
        )
    return np.array([readings[orders[0]] for readings in options], "datetime64[us]")[codes]


def _offsets(
    labels: pd.Series, wall: np.ndarray, text: pd.Series, zone: tzinfo | None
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
    label: str, wall: np.ndarray, text: pd.Series, row: int, zone: tzinfo | None
) -> float:
    """Look an abbreviation up in the given zone: alone, CST may be Chicago, Havana or Beijing."""
    for fold in (0, 1):
        moment = wall[row].item().replace(tzinfo=zone, fold=fold)
        if (moment.tzname() or "").lower() == label:
            return moment.utcoffset().total_seconds()
    cause = "does not name one time zone" if zone is None else f"is not used in {zone} on that day"
    raise InputError(
        f"{label.upper()!r} in {where(text, row)} {cause}. "
        + Message(
            "Write an offset such as -06:00, or name the zone, as in {timezone='America/Chicago'}."
        )
    )
