"""Choose the columns of a table that give each event's time, read them, and say what was done.

Each of the `candidates` is read on a sample of the rows. Of those that agree, the finest is taken.
Among those that do not, the names decide, and the others are reported. Else it is an error.
"""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, silenced, warn
from geocausal.messages import Message, argument, joined
from geocausal.study.columns import (
    ZONE_NAMES,
    Standing,
    latest_name,
    plain_name,
    read_name,
    require_column,
)
from geocausal.study.time.candidates import (
    CLOCK_UNITS,
    PERIOD_UNITS,
    WHOLE_UNITS,
    SampledColumn,
    closing_source,
    find_sources,
    named_sources,
    sample_column,
)
from geocausal.study.time.clock import Clock, as_periods
from geocausal.study.time.joining import (
    Source,
    clock_digits,
    join,
    latest_times,
    without_ranges,
)
from geocausal.study.time.parsing import (
    COUNTS,
    Reading,
    as_text,
    parse_times,
    parse_zone,
)

_TRIAL_ROWS = 2000
#: How fine a time is.
_MONTH, _DAY, _HOUR, _MINUTE, _SECOND = range(5)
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
        sample_column(label, position, values)
        for position, (label, values) in enumerate(table.items())
        if values.dtype.name != "geometry" and values.dtype.kind not in "bc"
    ]
    doubts: list[str] = []
    listed_end = None
    if names is None:
        source = _choose_source(table, columns, reading, doubts)
    else:
        source, listed_end = named_sources(names, columns)
    # Naming the earliest times alone takes them as exact, unless their ends are their own.
    seek_end = names is None or any(n in ranges or latest_name(n) in table for n in names)
    closing = listed_end or (closing_source(source, columns) if seek_end else None)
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
    table: pd.DataFrame, columns: list[SampledColumn], reading: Reading, doubts: list[str]
) -> Source:
    """Choose the columns of the events' times, and add to the `doubts` what else they could be."""
    sources = find_sources(columns)
    if not sources:
        for column in columns:  # Take one by its name alone, so that reading says what is wrong.
            if column.name.unit in (*WHOLE_UNITS, "t") and column.name.standing >= Standing.LIKELY:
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


def _leftovers(columns: list[SampledColumn], source: Source, values: pd.Series) -> list[str]:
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


def _unused_clocks(columns: list[SampledColumn], source: Source, unit: int) -> list[SampledColumn]:
    """List the columns that might hold what a time lacks, given the finest unit that it has."""
    spare = [c for c in columns if c.label not in source.columns and c.kind != "blank"]
    spare = [c for c in spare if c.name.standing > Standing.CLERICAL]
    last = max(c.position for c in columns if c.label in source.columns)
    after = [c for c in spare if c.position in (last + 1, last + 2)]
    if unit == _MONTH:
        days = [
            c for c in spare if c.fits("day") and c.name.unit not in (*PERIOD_UNITS, *CLOCK_UNITS)
        ]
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

    def suggests_clock(column: SampledColumn) -> bool:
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


def _unused_end(source: Source, columns: list[SampledColumn]) -> str:
    """Point out an end, which may be that of the event, or of the time within which it lies."""
    possible = closing_source(source, columns, surely=False)
    if possible is None:
        return ""
    ends = [label for label in possible.columns if label not in source.columns]
    both = [*source.columns, *ends]
    remedy = Message("If each event lies somewhere between two times, give {time=}.", time=both)
    return f"{listing(ends)} was not used. " + remedy


def _stated_zone(
    table: pd.DataFrame, columns: list[SampledColumn], source: Source, converting: bool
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
