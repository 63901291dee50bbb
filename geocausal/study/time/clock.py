"""Times as days since the start of the study, and the steps in which they come.

Tied events cannot trigger each other, which hides offspring. So a time that is cut to an hour, a
day, a week or a month is taken as what it is, an interval. Whichever day a period is dated by, it
is first moved to its start.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, warn
from geocausal.messages import Message, argument, keyword
from geocausal.study.columns import dated_by
from geocausal.study.time.parsing import date_of_number, parse_times

#: Where fewer events than this share repeat a time or a place, the data as a whole are fine.
_COARSE_SHARE = 0.02
#: The share of the events that must follow a pattern of the calendar.
_MOST = 0.9
_CANDIDATE_STEPS = 10
_CALENDAR = {12: "a year", 6: "half a year", 3: "a quarter", 1: "a month"}
_HOUR = pd.Timedelta(hours=1)
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    """Converts between the user's times and the core's, which run from zero.

    Datetimes become days. One without a zone is read in the origin's zone; if the origin has
    none, it stands for UTC. Numbers keep their unit.
    """

    origin: pd.Timestamp | float

    @classmethod
    def starting(cls, start: Any, like: pd.Series | None = None, what: str = "start") -> "Clock":
        """Start a clock at a time, and of the kind and zone of some parsed times."""
        if like is None:
            return cls(_parsed(start, what))
        model = cls(0.0 if like.dtype.kind == "f" else pd.Timestamp(0, tz=like.dt.tz))
        return cls(model._aligned(start, what, like.name))

    @property
    def dated(self) -> bool:
        """Whether times are datetimes."""
        return isinstance(self.origin, pd.Timestamp)

    @property
    def unit(self) -> str:
        """The unit of time, as a plural."""
        return "days" if self.dated else "time units"

    def read(self, value: Any, what: str) -> float:
        """Convert one time that the user gave as the option ``what``."""
        return float(self.elapsed(pd.Series([self._aligned(value, what)]))[0])

    def elapsed(self, times: pd.Series) -> Array:
        """Convert parsed times of the clock's own kind. Missing ones become NaN."""
        if not isinstance(self.origin, pd.Timestamp):
            return times.to_numpy(dtype=float) - self.origin
        if times.dt.tz is None and self.origin.tz is not None:
            times = times.dt.tz_localize(self.origin.tz)
        if times.dt.tz is not None:
            times = times.dt.tz_convert(None)
        return (times.dt.as_unit("us").to_numpy() - self._instant) / np.timedelta64(1, "D")

    def times(self, elapsed: Any) -> pd.Index:
        """Convert back, to a `DatetimeIndex` or an index of numbers."""
        elapsed = np.atleast_1d(np.asarray(elapsed, dtype=float))
        if not isinstance(self.origin, pd.Timestamp):
            return pd.Index(self.origin + elapsed)
        times = pd.DatetimeIndex(self._instant + np.rint(elapsed * 86_400e6).astype("m8[us]"))
        return times.tz_localize("UTC").tz_convert(self.origin.tz) if self.origin.tz else times

    def text(self, elapsed: float) -> str:
        """Write one time for a reader."""
        time = self.times(elapsed)[0]
        if not self.dated:
            return f"{time:.10g}"
        return time.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")

    @property
    def _instant(self) -> np.datetime64:
        return pd.Timestamp(self.origin).as_unit("us").to_datetime64()

    def _aligned(self, value: Any, what: str, column: object = None) -> pd.Timestamp | float:
        time = _parsed(value, what)
        if self.dated and isinstance(time, float) and (reading := date_of_number(time)):
            time, kind = reading
            if kind:
                advice = f" was read as {time:%Y-%m-%d}. If not, write it in full."
                warn(argument(what, value) + advice)
        if isinstance(time, pd.Timestamp) != self.dated:
            kind, example = ("dates", "'2015-03-18'") if self.dated else ("numbers", "10.5")
            source = "" if column is None else f", from the column {column!r}"
            other = "" if column is None else Message(", or name another column with {time=}")
            raise InputError(
                f"The study's times are {kind}{source}, but "
                + argument(what, value)
                + Message(" is not. Give it in the same form, such as {}{}.", example, other)
            )
        if not (isinstance(time, pd.Timestamp) and isinstance(self.origin, pd.Timestamp)):
            return time
        if time.tz is not None:
            return time.tz_convert(self.origin.tz)
        return time.tz_localize(self.origin.tz, ambiguous=True, nonexistent="shift_forward")


def _parsed(value: Any, what: str) -> pd.Timestamp | float:
    if pd.api.types.is_list_like(value):
        raise InputError(
            keyword(what, "=") + f" takes one time, not a {type(value).__name__} of them."
        )
    if isinstance(value, Real) and not isinstance(value, bool):
        time: Any = float(value)
    else:
        try:
            time = parse_times(pd.Series([value], name=what)).iloc[0]
        except InputError as error:
            raise InputError(
                argument(what, value)
                + " is not a time that can be read without doubt. Write the year first, as in "
                "'2015-03-18' or '2015-03-18 14:30'."
            ) from error
    if pd.isna(time) or (isinstance(time, float) and not np.isfinite(time)):
        raise InputError(
            keyword(what) + " is missing. Give a date such as '2015-03-18', or a number."
        )
    return time if isinstance(time, pd.Timestamp) else float(time)


class Periods(NamedTuple):
    """The first moment of each event's period, and the first after it. Exact times have no end."""

    starts: pd.Series
    ends: pd.Series | None = None
    #: What was assumed.
    caution: str = ""


class _Pattern(NamedTuple):
    """The dates that follow a pattern of the calendar, and the periods that they stand for."""

    rows: Array
    starts: pd.DatetimeIndex
    length: pd.DateOffset
    #: What was assumed of the dates, as the end of a sentence.
    caution: str


def as_periods(times: pd.Series, step: float | None) -> Periods:
    """Recognise the weeks, months, quarters and years that are not plainly dated by their start.

    A given ``step`` that is not the length of the periods says that the dates are none.
    """
    if times.dtype.kind != "M" or times.isna().all():
        return Periods(times)
    wall = pd.DatetimeIndex(times).tz_localize(None)
    clocks = wall - wall.normalize()
    usual = clocks.value_counts().index[0]
    dated = np.asarray(abs(clocks - usual) <= _HOUR)  # The clocks change by an hour.
    if dated.sum() <= _MOST * times.count() or clocks[dated].nunique() > max(2, dated.sum() / 20):
        return Periods(times)
    # An evening that is not the day's last minute is the next midnight, somewhere to the east.
    eastern = 12 * _HOUR < usual < _DAY - _HOUR / 60
    days = wall.normalize() + int(eastern) * _DAY
    said = dated_by(times.name)
    found = _by_months(days[dated], said, plain=not usual) or _by_weeks(days[dated], said)
    if found is None:
        return Periods(times)
    rows = np.flatnonzero(dated)[found.rows]
    starts = found.starts[found.rows]
    ends = starts + found.length
    if step is not None and abs(step / ((ends - starts).mean() / _DAY) - 1) > 0.1:
        return Periods(times)

    def placed(bounds: pd.DatetimeIndex, others: pd.Series) -> pd.Series:
        first_pass = np.full(len(bounds), True)
        others.iloc[rows] = bounds.tz_localize(times.dt.tz, first_pass, "shift_forward")
        return others

    blank = times.where(np.full(len(times), False))
    caution = f"The dates in {times.name!r} {found.caution}"
    return Periods(placed(starts, times.copy()), placed(ends, blank), caution)


def _enough(dates: int, events: int) -> bool:
    """Tell whether so many distinct dates would hardly follow a pattern by chance."""
    return dates >= (2 if events >= 10 else 4)


def _by_months(days: pd.DatetimeIndex, said: str | None, *, plain: bool) -> _Pattern | None:
    """Recognise months, quarters and years, which are all dated by one day of the month."""
    usual = np.bincount(days.day).argmax()
    same_day = days.day.isin((14, 15, 16) if 14 <= usual <= 16 else (usual,))
    ends_month = days.is_month_end.mean() > _MOST
    rows = days.is_month_end if ends_month else same_day
    months = np.unique((12 * days.year + days.month - 1)[rows])
    if rows.mean() <= _MOST or not _enough(len(months), rows.sum()):
        return None
    length = next(length for length in _CALENDAR if not (np.diff(months) % length).any())
    late = int(months[0] % length)
    if usual == 1 and plain and (said == "first" or not late):
        return None
    if said == "first" and not ends_month:
        how = "its first day"
        starts = days
    elif said == "last" or (ends_month and said != "middle"):
        how = "its last day"
        starts = days + _DAY - pd.DateOffset(months=length)
    else:
        how = "a day within it"
        starts = days - pd.to_timedelta(days.day - 1, unit="D") - pd.DateOffset(months=late)
    caution = f"look like periods of {_CALENDAR[length]}, each dated by {how}, and were read so."
    return _Pattern(rows, starts, pd.DateOffset(months=length), caution)


def _by_weeks(days: pd.DatetimeIndex, said: str | None) -> _Pattern | None:
    """Recognise weeks. Only the column's name can say by which of their days they are dated."""
    rows = days.day_of_week == np.bincount(days.day_of_week).argmax()
    distinct = days[rows].unique()
    if rows.mean() <= _MOST or not _enough(len(distinct), rows.sum()):
        return None
    weekday = distinct[0].day_name()
    if said == "first" or (said is None and weekday == "Monday"):
        return None
    length = int(np.gcd.reduce((distinct - distinct[0]).days)) if len(distinct) > 4 else 7
    weeks = "weeks" if length == 7 else f"periods of {length // 7} weeks"
    caution = f"are {weekday}s, and were read as the {said or 'first'} days of {weeks}."
    if said is None:
        caution += " If they are not, rename the column 'week_ending' or 'week_middle'."
    back = {None: 0, "middle": length // 2, "last": length - 1}[said]
    return _Pattern(rows, days - back * _DAY, pd.DateOffset(days=length), caution)


def many(repeats: int, events: int) -> bool:
    """Tell whether so many repeats are a feature of the data, and not chance."""
    return repeats >= max(3, _COARSE_SHARE * events)


def time_steps(t: Array, clock: Clock, step: float | None) -> tuple[Array, str]:
    """Return how long each time stands for, which is 0 if it is exact, and the same in words.

    A given ``step`` holds for all of them.
    """
    midnight = np.full(len(t), False)
    if step is None and clock.dated:
        wall = pd.DatetimeIndex(clock.times(t)).round("s").tz_localize(None)
        midnight = np.asarray(wall == wall.normalize())
        months = np.asarray(12 * wall.year + wall.month - 1)
        firsts = midnight & (wall.day == 1)
        # A few dates cannot show that a year or a quarter begins in an unusual month.
        shown = _enough(len(np.unique(months[firsts])), firsts.sum())
        for length, text in _CALENDAR.items():
            phase = np.bincount(months[firsts] % length).argmax() if shown else 0
            first = firsts & (months % length == phase)
            if first.mean() > _MOST and (shown or length != 6):
                days = (wall + pd.DateOffset(months=length) - wall).days
                return _up_to_the_next(t, days * first), text
    if step is None:
        step, coarse = _lattice(t, clock.dated)
        if step < 1 and midnight.mean() > 0.5:
            weekly = wall.day_of_week.nunique() == 1 and len(np.unique(t)) > 4
            step = 7.0 if weekly else 1.0
            coarse = midnight
        width = _up_to_the_next(t, step * coarse)
        if step < 1 and midnight.any() and _are_bare_dates(wall, midnight):
            width = np.where(midnight, 1.0, width)
            step = 1.0
    else:
        width = np.full(len(t), float(step))
    return width, f"{step:.4g} {clock.unit.removesuffix('s') if step == 1 else clock.unit}"


def _are_bare_dates(wall: pd.DatetimeIndex, midnight: Array) -> bool:
    """Tell whether midnight is so much commoner than any other time that it stands for none."""
    commonest = (wall - wall.normalize())[~midnight].value_counts().max()
    return bool(midnight.sum() >= max(10, (1 - _MOST) * len(wall), 5 * commonest))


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
