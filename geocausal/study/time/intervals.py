"""Events that are known only to lie between two times.

The later time may have its own column, share a value with the earlier as in ``12:00-12:59``, or
follow from a date that lacks its day.
"""

from collections.abc import Hashable, Sequence

import pandas as pd

from geocausal.errors import InputError, listing, silenced, warn
from geocausal.messages import Message
from geocausal.study.columns import latest_name, name_rows, read_name
from geocausal.study.time.datetimes import spelt_periods
from geocausal.study.time.pieces import Reading, Source, as_text, join
from geocausal.study.time.text import period_length

_HOUR = r"\d{1,4}(?:[:.h]\d\d(?::\d\d)?)?\s*(?:[ap]\.?m\.?|h)?"
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_DASH = r"\s*(?:-|–|—|to|bis)\s*"
#: Both ends in one value, as in 2020-03-02/2020-03-08 and 12:00-12:59.
_RANGES = (
    rf"(?i)^()({_DATE}(?:[ T][\d:.]+Z?)?)(?:{_DASH}|/)({_DATE}(?:[ T][\d:.]+Z?)?)$",
    rf"(?i)^({_DATE}[ T]|)({_HOUR}){_DASH}({_HOUR})$",
)
_OFFSET = r"(?:0?\d|1[0-2])(?::?(?:00|30))?"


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
    if latest is not None and latest.count() == times.count() and _one_kind(latest - times):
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
    if ends.dtype.kind != times.dtype.kind or (
        dated and (ends.dt.tz is None) != (times.dt.tz is None)
    ):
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


def _one_kind(lengths: pd.Series) -> bool:
    return bool(lengths.max() < 2 * lengths.min())


def _period_ends(table: pd.DataFrame, source: Source, times: pd.Series) -> pd.Series | None:
    """Give the end of the period, for the rows that name only one where others name a day."""
    if source.form == "parts" and len(source.day) == 3:
        lengths = {
            pd.DateOffset(months=1): pd.to_numeric(table[source.day[2]], errors="coerce") == 0
        }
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
