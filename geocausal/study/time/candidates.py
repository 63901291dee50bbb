"""List the ways in which a table's columns could give each event's time.

A candidate is one column, or several that hold the parts of a date and of a time of day. They are
found by their names and a sample of their values. `finding` chooses among them.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing
from geocausal.messages import Message
from geocausal.study.columns import (
    Name,
    Standing,
    other_end,
    read_name,
    words_of,
)
from geocausal.study.time.joining import (
    DUMMY_DAY,
    HALF_DAY,
    Source,
    clock_digits,
)
from geocausal.study.time.parsing import (
    BLANKS,
    COMPACT_DATE,
    are_dates,
    as_text,
    spelt_periods,
)

_SAMPLE = 200
_CLOCK = (
    r"(?i)t?(?:\d\d?[:h] ?\d\d?(?:: ?[\d.,]+)?|\d\d?\.\d\d\.\d\d|\d\d?(?=\s*[ap]\.?m)|"
    r"\d{4,6}(?=\s*(?:z|utc|h|hrs)$))\s*[a-z. ]{0,9}(?:[+-][\d:]+)?"
)
WHOLE_UNITS = ("stamp", "datetime", "date", "time")
_RANGES = {
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 70),
}
PERIOD_UNITS = ("week", "quarter")
CLOCK_UNITS = ("time", "hour", "minute", "second")
#: The layouts of dates that are bare digits, by the number of digits.
_DIGITS = {6: ("%y%m%d", "%d%m%y", "%m%d%y"), 8: ("%d%m%Y", "%m%d%Y")}
_FIELDS = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d"}
_CODES = {"id", "no", "nr", "num", "number", "code", "key", "ref", "case"}

_Kind = Literal["dates", "clocks", "numbers", "halves", "other", "blank"]


@dataclass(frozen=True, eq=False)
class SampledColumn:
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


# Looking at each column.


def sample_column(label: Hashable, position: int, values: pd.Series) -> SampledColumn:
    """Look at a column. Short numbers and plain words are not tried as every kind of time."""
    values = values.dropna()
    name = read_name(label)
    sample = spelt_periods(values.iloc[:: max(1, len(values) // _SAMPLE)])
    if sample.dtype.kind in "iuf" and len(sample):
        numbers = sample.to_numpy(float)
        if (np.abs(numbers) < 10_000).all():
            return SampledColumn(label, position, "numbers", sample, numbers)
    if sample.dtype.kind not in "iufmM":
        sample = sample.astype(object).map(lambda value: str(value)[:80])
        words = {word.strip().lower() for word in sample.unique()}
        if words and all(map(_is_plain_word, words)):
            return SampledColumn(label, position, "other", sample, np.full(len(sample), np.nan))
    text = as_text(sample).dropna().reset_index(drop=True)
    numbers = pd.to_numeric(text.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    layout = _layout(text, name)
    kind = "dates" if layout else _kind(text, sample.dtype.kind, numbers, label)
    return SampledColumn(label, position, kind, sample, numbers, layout)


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
    claims = name.unit in WHOLE_UNITS and name.standing >= Standing.LIKELY and not name.terse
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


def named_sources(
    names: Sequence[Hashable], columns: list[SampledColumn]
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
            return source, closing_source(source, listed, surely=False)
    return _named_source(listed), None


def _named_source(columns: list[SampledColumn]) -> Source:
    """Work out the roles of the columns that the user listed, the date's first."""
    halves = [c.label for c in columns[1:] if c.kind == "halves"]
    columns = [c for c in columns if c.label not in halves]
    if len(columns) == 2 and columns[1].name.unit == "year" and columns[0].kind != "dates":
        columns.reverse()
    first = columns[0]
    labels = tuple(c.label for c in columns)
    second = columns[1].name.unit if len(columns) > 1 else None
    whole = first.kind == "dates" or first.name.unit in WHOLE_UNITS
    form: str = "whole"
    if whole and second == "day":
        form = "month and day"
    elif not whole and second in ("ordinal", *PERIOD_UNITS):
        form = f"year and {second}"
    elif not whole and (len(columns) > 2 or second in ("month", "m") or _year_and_month(columns)):
        form = "parts"
    if form == "parts" and len(columns) > 2 and columns[2].name.unit in CLOCK_UNITS:
        months = list(labels[:2])
        raise InputError(
            f"{labels[2]!r} is a part of the time of day, and stands where the day should. "
            + Message("Add the day before it, or take the months alone with {time=}.", time=months)
        )
    count = {"whole": 1, "parts": 3}.get(form, 2)
    half = halves[0] if halves else None
    return Source(labels[:count], labels[count:], form, half, first.layout)


def _year_and_month(columns: list[SampledColumn]) -> bool:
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


def closing_source(
    source: Source, columns: list[SampledColumn], *, surely: bool = True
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


def find_sources(columns: list[SampledColumn]) -> list[Source]:
    """List every date, with the time of day that belongs to it, and every count of time."""
    days = [find(column, columns) for find in (_whole_date, _split_date) for column in columns]
    sources = [_with_clock(source, columns) for source in days if source]
    used = {label for source in sources for label in source.clock}
    sources = [s for s in sources if not (len(s.day) == 1 and s.day[0] in used)]
    # Beside a date of the event, its week or its quarter is no rival.
    finer = [
        s for s in sources if all(read_name(label).unit not in PERIOD_UNITS for label in s.day)
    ]
    if any(source.standing > Standing.UNKNOWN for source in finer):
        sources = finer
    sources = [s for s in sources if s.standing > Standing.CLERICAL] or sources
    closings = [closing_source(source, columns) for source in sources]
    ends = {closing.day + closing.clock[:1] for closing in closings if closing}
    return [s for s in sources if s.day + s.clock[:1] not in ends]


def _whole_date(column: SampledColumn, columns: list[SampledColumn]) -> Source | None:
    """Take a column that holds dates, or numbers whose name and size suggest a count of time."""
    name = column.name
    source = Source((column.label,), layout=column.layout)
    if column.kind == "dates":
        days = [c for c in _parts(columns, "day", name) if c.fits("day")]
        if name.unit == "month" and len(days) == 1 and not _weekdays(days[0]):
            return replace(source, day=(column.label, days[0].label), form="month and day")
        return source
    if column.kind == "numbers" and name.unit in (*WHOLE_UNITS, "t"):
        size = np.median(np.abs(column.numbers[np.isfinite(column.numbers)]))
        serial = name.unit != "time" and 10_000 < size < 80_000
        named = serial or name.standing == Standing.EVENT or not name.subject
        if size > 1e8 or name.unit == "t" or (named and not name.terse):
            return replace(source, numeric=True)
    if column.kind == "other" and name.unit in ("date", "datetime") and not name.terse:
        # These could be dates in a layout that only ``date_format`` would read.
        return source if column.text.str.contains(r"\d\D+\d").mean() > 0.5 else None
    return None


def _split_date(year: SampledColumn, columns: list[SampledColumn]) -> Source | None:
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
    for unit in PERIOD_UNITS:
        parts = _parts(columns, unit, name)
        parts = [c for c in parts if c.fits(unit) or c.text.str.fullmatch(r"\D{1,8}\d\d?").all()]
        if part := _only(parts, year):
            return Source((year.label, part.label), form=f"year and {unit}")
    return None


def _parts(columns: list[SampledColumn], unit: str, like: Name) -> list[SampledColumn]:
    """List the columns that are named as one part of a date, the ones in full first."""
    found = [c for c in columns if c.name.unit == unit and c.kind != "blank"]
    found = [c for c in found if c.name.subject == like.subject or c.name.terse]
    found = [c for c in found if c.name.zone == like.zone] or found
    return [c for c in found if not c.name.terse] or found


def _only(found: list[SampledColumn], beside: SampledColumn) -> SampledColumn | None:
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


def _weekdays(day: SampledColumn) -> bool:
    """Tell whether a column of days holds the days of the week."""
    return len(day.numbers) >= 20 and len(set(day.numbers)) > 2 and bool(day.numbers.max() <= 7)


def _with_clock(source: Source, columns: list[SampledColumn]) -> Source:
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

    def merit(option: Sequence[SampledColumn]) -> tuple[bool, int, bool]:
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


def _clock_parts(hour: SampledColumn, spare: list[SampledColumn]) -> list[SampledColumn]:
    """Follow an hour with its minute and second. Alone, ``h`` may be a depth, and ``hora`` HHMM."""

    def part(unit: str, spelt: str, after: SampledColumn) -> SampledColumn | None:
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
