"""Times that stand for a stretch of time: a week, a month, or all that lies between two times.

Whichever day a period is dated by, it is moved to its first, so that every later step sees one
convention. A stretch that belongs to one event alone is kept as a second column, of latest times.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.study.columns import dated_by
from geocausal.study.time.clock import Clock
from geocausal.study.time.pieces import as_text

#: Where fewer events than this share repeat a time or a place, the data as a whole are fine.
_COARSE_SHARE = 0.02
#: The share of the events that must follow a pattern of the calendar.
_MOST = 0.9
_CANDIDATE_STEPS = 10
_CALENDAR = {12: "a year", 6: "half a year", 3: "a quarter", 1: "a month"}
_DAYS_IN_MONTH = 365.25 / 12
_HOUR = r"\d{1,4}(?:[:.h]\d\d(?::\d\d)?)?\s*(?:[ap]\.?m\.?|h)?"
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_DASH = r"\s*(?:-|–|—|to|bis)\s*"
#: Both ends in one value, as in 2020-03-02/2020-03-08 and 12:00-12:59.
_RANGES = (
    rf"(?i)^()({_DATE}(?:[ T][\d:.]+Z?)?)(?:{_DASH}|/)({_DATE}(?:[ T][\d:.]+Z?)?)$",
    rf"(?i)^({_DATE}[ T]|)({_HOUR}){_DASH}({_HOUR})$",
)
_OFFSET = r"(?:0?\d|1[0-2])(?::?(?:00|30))?"


class Steps(NamedTuple):
    """How long each time stands for, which is 0 if it is exact, and the same in words."""

    width: Array
    text: str


def split_range(values: pd.Series, *, bare: bool) -> tuple[pd.Series, pd.Series] | None:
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


def from_first_days(times: pd.Series, step: float | None) -> tuple[pd.Series, str]:
    """Move periods that are dated by their end or their middle to their first day.

    Returns the times, and a caution on what was assumed. A given ``step`` that is not the length of
    the periods says that the dates are none.
    """
    if times.dtype.kind != "M":
        return times, ""
    wall = pd.DatetimeIndex(times).tz_localize(None)
    days = wall.normalize()
    clocks = (wall - days).value_counts()
    if clocks.empty or clocks.iloc[0] <= _MOST * clocks.sum():
        return times, ""
    dated = np.asarray(wall - days == clocks.index[0])
    said = dated_by(times.name)
    found = _by_calendar(days[dated], said) or _by_weeks(days[dated], said)
    if found is None or (step is not None and abs(step / found.length - 1) > 0.1):
        return times, ""
    if found.starts is None:
        return times, found.caution.format(times.name)
    moved = wall.to_numpy(copy=True)
    moved[dated] = np.where(found.starts.isna(), wall[dated], found.starts)
    starts = pd.Series(moved, times.index, name=times.name).dt.tz_localize(
        times.dt.tz, ambiguous=np.full(len(times), True), nonexistent="shift_forward"
    )
    return starts, found.caution.format(times.name)


class _Periods(NamedTuple):
    """Periods of so many days. Their first days are missing for the dates that are exact."""

    length: float
    starts: pd.DatetimeIndex | None
    #: With a place for the column's name.
    caution: str


def _by_calendar(days: pd.DatetimeIndex, said: str | None) -> _Periods | None:
    """Recognise months, quarters and years, which are dated by one day of the month."""
    usual = np.bincount(days.day).argmax()
    patterns = {
        "last": days.is_month_end,
        "middle": (days.day >= 14) & (days.day <= 16) if 14 <= usual <= 16 else days.day == usual,
    }
    for day, on in patterns.items():
        months = np.unique((12 * days.year + days.month)[on])
        few = len(months) < (2 if on.sum() >= 10 else 4)
        if usual == 1 or on.mean() <= _MOST or few:
            continue
        length = _months_apart(months)
        firsts = days - pd.to_timedelta(days.day - 1, unit="D")
        if day == "last":
            starts = firsts - pd.DateOffset(months=length - 1)
        elif said == "last":
            day = "last"
            starts = days + pd.Timedelta(days=1) - pd.DateOffset(months=length)
        else:
            starts = firsts - pd.DateOffset(months=int(months[0] - 1) % length)
        caution = (
            f"The dates in {{!r}} look like periods of {_CALENDAR[length]}, each dated by "
            f"{'its last day' if day == 'last' else 'a day within it'}, and were read so."
        )
        return _Periods(length * _DAYS_IN_MONTH, starts.where(on), caution)
    return None


def _months_apart(months: Array) -> int:
    """Give the length in months of the longest periods that have these numbers."""
    return next(length for length in _CALENDAR if not (np.diff(months) % length).any())


def _by_weeks(days: pd.DatetimeIndex, said: str | None) -> _Periods | None:
    """Recognise weeks. Only the column's name can say by which of their days they are dated."""
    on = days.day_of_week == np.bincount(days.day_of_week).argmax()
    distinct = days[on].unique().sort_values()
    if on.mean() <= _MOST or len(distinct) < (2 if on.sum() >= 10 else 4):
        return None
    length = int(np.gcd.reduce((distinct - distinct[0]).days)) if len(distinct) > 4 else 7
    weeks = "weeks" if length == 7 else f"periods of {length // 7} weeks"
    if said in ("last", "middle"):
        back = length - 1 if said == "last" else length // 2
        caution = f"The dates in {{!r}} were read as the {said} days of {weeks}."
        return _Periods(length, (days - pd.Timedelta(days=back)).where(on), caution)
    if said == "first" or distinct[0].day_name() == "Monday":
        return None
    caution = (
        f"The dates in {{!r}} are {distinct[0].day_name()}s, and were read as the first days of "
        f"{weeks}. If they are the last days or the middles, rename the column 'week_ending' or "
        "'week_middle'."
    )
    return _Periods(length, None, caution)


def many(repeats: int, events: int) -> bool:
    """Tell whether so many repeats are a feature of the data, and not chance."""
    return repeats >= max(3, _COARSE_SHARE * events)


def time_steps(t: Array, clock: Clock, step: float | None) -> Steps:
    """Find which times were cut to a step. A given ``step`` holds for all of them."""
    coarse = np.full(len(t), True)
    midnight = np.full(len(t), False)
    if step is None and clock.dated:
        wall = pd.DatetimeIndex(clock.times(t)).round("s").tz_localize(None)
        midnight = np.asarray(wall == wall.normalize())
        months = np.asarray(12 * wall.year + wall.month - 1)
        firsts = midnight & (wall.day == 1)
        for length, text in _CALENDAR.items():
            # A few dates cannot show that a year or a quarter begins in an unusual month.
            shown = firsts.any() and len(np.unique(months[firsts])) > 3
            phase = np.bincount(months[firsts] % length).argmax() if shown else 0
            first = firsts & (months % length == phase)
            if first.mean() > _MOST and (shown or length != 6):
                days = (wall + pd.DateOffset(months=length) - wall).days
                return Steps(_up_to_the_next(t, days * first), text)
    if step is None:
        step, coarse = _lattice(t, clock.dated)
        if step < 1 and midnight.mean() > 0.5:
            weekly = wall.day_of_week.nunique() == 1 and len(np.unique(t)) > 4
            step = 7.0 if weekly else 1.0
            coarse = midnight
        width = _up_to_the_next(t, step * coarse)
    else:
        width = np.full(len(t), float(step))
    return Steps(width, f"{step:.4g} {clock.unit.removesuffix('s') if step == 1 else clock.unit}")


def _lattice(t: Array, dated: bool) -> tuple[float, Array]:
    """Return the step of the lattice that holds the tied times, or 0, and the events on it."""
    values, counts = np.unique(t, return_counts=True)
    found = []
    if many(len(t) - len(values), len(t)):
        for step in sorted(_smallest_gaps(values) | _smallest_gaps(values[counts > 1])):
            phase = (values - values[np.argmax(counts)]) / step
            miss = np.abs(phase - np.rint(phase))
            on = miss < 1e-3
            if dated and step > 0.999:  # The clocks change by an hour.
                on |= np.abs(miss * step - 1 / 24) < 1e-4
            holds_ties = (counts - 1)[on].sum() > 0.9 * (counts - 1).sum()
            if holds_ties and on.sum() > 1 and np.median(np.diff(values[on])) < 200 * step:
                found.append((step, on))
    if not found:
        return 0.0, np.full(len(t), False)
    # Any fraction of the true step fits as well, and a little better if some times are exact.
    most = max(counts[on].sum() for _, on in found)
    step, on = [(step, on) for step, on in found if counts[on].sum() > 0.9 * most][-1]
    return float(f"{step:.9g}"), on[np.searchsorted(values, t)]


def _smallest_gaps(values: Array) -> set[float]:
    """Return the few smallest gaps, each averaged over those that differ from it by rounding."""
    gaps = np.sort(np.diff(values))
    group = np.cumsum(np.diff(gaps, prepend=-1.0) > 1e-4 * gaps) - 1
    return set((np.bincount(group, gaps) / np.bincount(group))[:_CANDIDATE_STEPS].tolist())


def _up_to_the_next(t: Array, width: Array) -> Array:
    """Shorten steps that would pass the next coarse time, as on a day of 23 hours."""
    starts = np.append(np.unique(t[width > 0]), np.inf)
    width = np.asarray(width)
    return np.minimum(width, starts[np.searchsorted(starts, t + width / 2, side="right")] - t)
