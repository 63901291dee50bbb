"""Choose the columns that give each event's time, read them, and say what was done.

Every candidate is read, on a sample of the rows. Of those that agree, the finest is taken. Among
those that do not, the names decide, and the others are reported. Else it is an error.
"""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, silenced, warn
from geocausal.messages import Message
from geocausal.study.columns import (
    Standing,
    latest_name,
    name_rows,
    other_end,
    plain_name,
    read_name,
)
from geocausal.study.time import candidates, periods
from geocausal.study.time.candidates import Column
from geocausal.study.time.datetimes import COUNTS, parse_times, parse_zone
from geocausal.study.time.pieces import Reading, Source, as_text, join, period_ends

__all__ = ["TIME_ATTRIBUTE", "Times", "parse_times", "read_times"]

#: The keys in ``DataFrame.attrs`` under which ``read_events`` names the column that it parsed, and
#: keeps its account of the times and of the places.
TIME_ATTRIBUTE = "geocausal_time"
ACCOUNT_ATTRIBUTE = "geocausal_reading"

_SAMPLE = 2000
_UNITS = ["month", "day", "hour", "minute", "second"]
_ZONE_COLUMNS = {"tz", "timezone", "utcoffset", "gmtoffset", "tzoffset", "zeitzone"}


class Times(NamedTuple):
    """The events' times, and an account of where they came from."""

    values: pd.Series
    columns: list[Hashable]
    #: A sentence on the columns that were read, and how.
    account: str
    #: Sentences on what else could have been the time. Each was also given as a warning.
    doubts: list[str]
    #: Where an event is known only to lie between two times: the later one.
    latest: pd.Series | None = None


@dataclass(frozen=True, eq=False)
class _Trial:
    """A source, with each way in which a sample of it can be read: none if it cannot."""

    source: Source
    readings: list[pd.Series]

    @property
    def fineness(self) -> int:
        return _UNITS.index(_finest_unit(self.readings[0])) if self.dated else -1

    @property
    def dated(self) -> bool:
        return bool(self.readings) and self.readings[0].dtype.kind == "M"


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
    table, ranges = _without_ranges(table, names)
    columns = candidates.describe_columns(table)
    doubts: list[str] = []
    if names is None:
        source = _choose(table, columns, reading, doubts)
        closing = _closing(source, columns)
    else:
        source, closing = _named(names, columns)
        # Naming the earliest times alone takes them as exact, unless their ends are their own.
        if any(name in ranges or latest_name(name) in table for name in names):
            closing = closing or _closing(source, columns)
    if names is None and reading.date_format in COUNTS and not source.numeric:
        doubts.append(
            Message(
                "{date_format=} was not used: {} is dated.",
                source.option,
                date_format=reading.date_format,
            )
        )
        reading = replace(reading, date_format=None)

    if not from_file and len(source.columns) == 1:
        # A frame's fixed offset, like a named zone, is the one in which its user writes dates.
        reading = replace(reading, timezone=getattr(table[source.day[0]].dtype, "tz", None))
    target = parse_zone(reading.timezone)
    stated = _stated_zone(table, columns, source, target is not None) if from_file else None
    stated = stated or (implied_zone if target is not None else None)
    within = replace(reading, timezone=stated or reading.timezone)
    values, source = join(table, source, within, named=names is not None)
    latest, between = _latest(table, source, closing, values, within)
    if closing is None and (possible := _closing(source, columns, surely=False)):
        both = list(dict.fromkeys([*source.columns, *possible.columns]))
        doubts.append(
            f"{listing(both[len(source.columns) :])} was not used. "
            + Message("If each event lies somewhere between two times, give {time=}.", time=both)
        )
    if values.dtype.kind == "M" and stated and target is not None:
        values = values.dt.tz_convert(target)
        latest = None if latest is None else latest.dt.tz_convert(target)
    if closing is not None:
        ends = set(closing.columns) - set(source.columns)
        columns = [column for column in columns if column.label not in ends]
    if names is None and values.dtype.kind == "M" and values.notna().any():
        doubts += _leftovers(columns, source, values)
    name = read_name(source.day[0])
    guessed = "%" in (source.layout or "") and name.unit == "date" and not name.spelling
    if guessed and reading.date_format is None:
        doubts.append(
            f"The digits in {source.day[0]!r} were read as dates. "
            + Message("Confirm {date_format=}, or give another.", date_format=source.layout)
        )
    for doubt in doubts:
        warn(doubt)
    spare = [
        column.label
        for column in columns
        if column.label not in source.columns and (column.kind == "dates" or column.could_be_clock)
    ]
    account = _account(table, source, values, stated) + between
    if spare:
        account += f" Other columns with dates or times: {listing(spare)}."
    return Times(values, source.columns, account, doubts, latest)


def _without_ranges(
    table: pd.DataFrame, names: Sequence[Hashable] | None
) -> tuple[pd.DataFrame, list[Hashable]]:
    """Part each column of ranges into two, of their earliest and their latest times."""
    ends = {}
    for label, values in table.items():
        bare = read_name(label).unit in ("time", "hour")
        if (names is None or label in names) and (found := periods.split_range(values, bare=bare)):
            ends[label] = found
    if ends:
        table = table.copy()
    for label, (earliest, latest) in ends.items():
        table[label] = earliest
        table[latest_name(label)] = latest
    return table, list(ends)


def _named(names: Sequence[Hashable], columns: list[Column]) -> tuple[Source, Source | None]:
    """Give the source that the user listed, and that of the latest times if one follows it."""
    by_label = {column.label: column for column in columns}
    if not all(name in by_label for name in names):
        return Source((names[0],), tuple(names[1:])), None
    listed = [by_label[name] for name in names]
    for position, column in enumerate(listed[1:], 1):
        if column.kind == listed[0].kind == "dates":
            source = candidates.named_source(listed[:position])
            return source, candidates.named_source(listed[position:])
        if other_end(names[position - 1], [column.label]) and position == len(names) - 1:
            source = candidates.named_source(listed[:position])
            return source, _closing(source, listed, surely=False)
    return candidates.named_source(listed), None


def _closing(source: Source, columns: list[Column], *, surely: bool = True) -> Source | None:
    """Give the source of the latest times, whose columns are named after those of the earliest."""
    kinds = {column.label: column.kind for column in columns}
    ends = {}
    for label in source.columns:
        other, bounded = other_end(label, kinds) or (None, False)
        if other is not None and (bounded or not surely) and kinds[other] == kinds.get(label):
            ends[label] = other
    if not ends:
        return None
    clock = tuple(ends.get(label, label) for label in source.clock)
    return replace(
        source,
        day=tuple(ends.get(label, label) for label in source.day),
        clock=() if clock == source.clock else clock,
        half=ends.get(source.half),
        rival_clocks=(),
    )


def _latest(
    table: pd.DataFrame, source: Source, closing: Source | None, times: pd.Series, reading: Reading
) -> tuple[pd.Series | None, str]:
    """Give the latest that each event may be, where that is known, and a sentence on it."""
    dated = times.dtype.kind == "M"
    latest = period_ends(table, source, times) if dated else None
    if latest is not None and (latest - times).nunique() < 5 and latest.count() == times.count():
        latest = None  # They are all weeks, or all months, which their dates show.
    if latest is not None:
        warn(
            f"{latest.count():,} event(s) have no day, but only a month or the like, as in "
            f"{name_rows(times, latest.notna())}. A fit places each somewhere in that period."
        )
    if closing is None:
        return latest, ""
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
        ends = _inclusive(ends, period_ends(table, closing, ends))
        if closing.day == source.day:  # With one date for both, an earlier hour is the next day's.
            ends = ends.mask(ends < times, ends + pd.Timedelta(days=1))
    if (backwards := ends < times).any():
        warn(
            f"{backwards.sum():,} event(s) have {listing(closing.columns)} before "
            f"{listing(source.columns)}, and keep the latter alone: {name_rows(times, backwards)}."
        )
    ends = ends.where(ends > times)
    latest = ends if latest is None else ends.fillna(latest)
    names = " + ".join(map(repr, closing.columns))
    return latest, f" {ends.count():,} events lie between that time and {names}."


def _inclusive(ends: pd.Series, of_periods: pd.Series | None) -> pd.Series:
    """Let an end include the month or the day that it names, or a minute such as 12:59."""
    known = ends.dropna().dt
    if (known.normalize() == ends.dropna()).all():
        ends = ends + pd.DateOffset(days=1)
    elif (known.minute % 15 == 14).all() and not known.second.any():
        ends = ends + pd.Timedelta(minutes=1)
    return ends if of_periods is None else of_periods.fillna(ends)


def parsed_column(frame: pd.DataFrame) -> str | None:
    """Name the column that ``read_events`` parsed, if the frame still has it."""
    parsed = frame.attrs.get(TIME_ATTRIBUTE)
    return parsed if isinstance(parsed, str) and parsed in frame.columns else None


def _choose(
    table: pd.DataFrame, columns: list[Column], reading: Reading, doubts: list[str]
) -> Source:
    sources = candidates.find_sources(columns)
    sources = [s for s in sources if s.standing > Standing.CLERICAL] or sources
    closings = [_closing(source, columns) for source in sources]
    ends = {closing.day + closing.clock[:1] for closing in closings if closing}
    sources = [s for s in sources if s.day + s.clock[:1] not in ends]
    if not sources:
        return _last_resort(table, columns)
    if table.columns.has_duplicates:
        twice = set(table.columns[table.columns.duplicated()])
        if both := twice & {label for source in sources for label in source.columns}:
            raise InputError(f"Several columns are named {listing(both)}. Rename or drop one.")
    chosen = sources[0]
    if len(sources) > 1:
        sample = table.iloc[:: max(1, len(table) // _SAMPLE)]
        chosen = _best([_trial(sample, source, reading) for source in sources], doubts)
    if chosen.standing == Standing.CLERICAL:
        doubts.append(
            f"The times were taken from {listing(chosen.columns)}, for want of another column, "
            "though its name is not that of an event's time. "
            + Message("Confirm it with {}.", chosen.option)
        )
    return chosen


def _last_resort(table: pd.DataFrame, columns: list[Column]) -> Source:
    """Take a column by its name alone, so that reading it says what is wrong with its values."""
    for column in columns:
        named = column.name.unit in ("stamp", "datetime", "date", "time", "t")
        if named and column.name.standing >= Standing.LIKELY:
            return Source((column.label,), numeric=True)
    among = f" among {listing(table.columns, most=20)}" if len(table.columns) else ""
    raise InputError(f"Found no time column{among}. " + Message("Name it with {time=}."))


def _trial(sample: pd.DataFrame, source: Source, reading: Reading) -> _Trial:
    bare = replace(reading, date_format=None, use_order=False)
    ways = [[bare], [replace(bare, dayfirst=True), replace(bare, dayfirst=False)]]
    if reading.date_format is not None and (source.numeric or reading.date_format not in COUNTS):
        ways.insert(0, [reading])
    elif source.numeric:
        size = pd.to_numeric(sample[source.day[0]], errors="coerce").abs().median()
        if size > 1e8:
            count = "unix_ms" if size > 2e10 else "unix"
            ways.insert(0, [replace(bare, date_format=count)])
    for attempt in (source, replace(source, clock=(), half=None)):
        for alternatives in ways:
            found = []
            for way in alternatives:
                with contextlib.suppress(InputError), silenced():
                    found.append((*join(sample, attempt, way, named=False), way.date_format))
            if found:
                _, used, layout = found[0]
                used = used if attempt is source else source
                used = replace(used, layout=layout) if layout in COUNTS else used
                return _Trial(used, [values for values, _, _ in found])
    return _Trial(source, [])


def _best(trials: list[_Trial], doubts: list[str]) -> Source:
    def plainness(trial: _Trial) -> tuple[bool, bool, int]:
        zones = {read_name(label).zone for label in trial.source.columns}
        return trial.source.form == "whole", "local" not in zones, -len(trial.source.columns)

    def claim(trial: _Trial) -> tuple[object, ...]:
        return trial.source.standing, bool(trial.readings), trial.fineness, plainness(trial)

    lead = max(trials, key=claim)
    if not lead.readings:
        return lead.source
    agreement = {trial: _agreement(lead, trial) for trial in trials if trial is not lead}
    enough = min(lead.source.standing, Standing.LIKELY)
    finer = [t for t, how in agreement.items() if how and lead.dated and t.fineness > lead.fineness]
    best = max((t for t in finer if t.source.standing >= enough), key=claim, default=lead)
    rivals = [trial for trial, how in agreement.items() if not how]
    if tied := [rival for rival in rivals if rival.readings and not _outranks(lead, rival)]:
        sources = [trial.source for trial in (lead, *tied)]
        raise InputError(
            "Several columns could hold the events' times, and they disagree: "
            f"{listing(' + '.join(map(str, source.columns)) for source in sources)}. "
            + Message("Choose, as in {} or {}.", sources[0].option, sources[1].option)
        )
    if agreement.get(best, "same") != "same":
        rivals.append(lead)
    rivals += [trial for trial, how in agreement.items() if how == "mostly" and trial is not best]
    if best is lead and lead.fineness <= _UNITS.index("day"):
        rivals += finer
    if rivals:
        others = listing(" + ".join(map(str, rival.source.columns)) for rival in rivals)
        doubts.append(
            f"The times were taken from {listing(best.source.columns)}, and not from {others}. "
            + Message(
                "Confirm that with {}, or give {}.", best.source.option, rivals[0].source.option
            )
        )
    # Another column must have borne out what a count of seconds was guessed to be.
    guessed = best.source.layout in COUNTS and best is lead
    proven = any(
        how and trial.dated and not trial.source.numeric for trial, how in agreement.items()
    )
    return replace(best.source, layout=None) if guessed and not proven else best.source


def _outranks(lead: _Trial, rival: _Trial) -> bool:
    """Tell whether the names settle a disagreement. An upload's stamp cannot be the earlier."""
    ours = lead.source
    theirs = rival.source
    if not rival.dated:
        return ours.standing >= Standing.LIKELY if lead.dated else ours.standing > theirs.standing
    if not lead.dated:
        return False
    if theirs.form == "parts" and _same_month(lead, rival):
        return ours.standing > Standing.LATER
    if ours.standing < Standing.LIKELY or ours.standing == theirs.standing:
        return False
    later = bool(_hours_after(lead.readings[0], rival.readings[0]).median() > 0)
    return later if theirs.stamp else not (ours.stamp and not later)


def _same_month(lead: _Trial, rival: _Trial) -> bool:
    """Tell whether parts of a date differ from a whole date only as a weekday would."""
    a = lead.readings[0].dt
    b = rival.readings[0].dt
    return bool(((a.month == b.month) & (b.day <= 7)).mean() > 0.9)


def _hours_after(a: pd.Series, b: pd.Series) -> pd.Series:
    a, b = (times.dt.tz_localize(None).dt.as_unit("us") for times in (a, b))
    return ((b - a) / pd.Timedelta(hours=1)).dropna()


def _agreement(a: _Trial, b: _Trial) -> str | None:
    """Say whether two sources give the "same" times, "mostly" so, or "shifted" as by a zone."""
    found = {_compare(ours, theirs) for ours in a.readings for theirs in b.readings}
    return next((how for how in ("same", "shifted", "mostly") if how in found), None)


def _compare(a: pd.Series, b: pd.Series) -> str | None:
    both = (a.notna() & b.notna()).to_numpy()
    a = a[both]
    b = b[both]
    if not both.any():
        return None
    if "f" in (a.dtype.kind, b.dtype.kind):
        apart = (a.rank() - b.rank()).abs().mean() / len(a)
        return "same" if apart < 0.02 and len(a) > 3 else None
    (coarse, a), (_, b) = sorted(
        ((_UNITS.index(_finest_unit(times)), times) for times in (a, b)), key=lambda pair: pair[0]
    )
    step = [31 * 24, 24, 1, 1 / 60, 1 / 3600][coarse]
    hours = _hours_after(a, b)
    within = hours.between(-step if coarse > 2 else 0, step, "left").mean()
    if within >= 0.98:
        return "same"
    low = hours.quantile(0.01, "higher")
    high = hours.quantile(0.99, "lower")
    otherwise = "mostly" if within >= 0.9 else None
    if low < -14 or high > 14 + step:
        return otherwise
    if coarse <= 1:
        return "shifted" if high - low < step + 1 and within > 0.3 else otherwise
    by_quarters = ((hours + step) % 0.25 <= 2 * step).mean() >= 0.98
    return "same" if by_quarters and high - low <= 1 + 2 * step else otherwise


def _finest_unit(times: pd.Series) -> str:
    """Name the smallest unit that is not the same throughout."""
    parts = times.dropna().dt
    if parts.second.any() or parts.microsecond.any():
        return "second"
    if parts.minute.any():
        return "minute"
    hours = parts.hour
    if hours.any() and (len(hours) < 3 or hours.max() - hours.min() > 1):
        return "hour"
    return "day" if (parts.day != 1).any() else "month"


def _stated_zone(
    table: pd.DataFrame, columns: list[Column], source: Source, converting: bool
) -> str | None:
    """Give the zone that the header states, or a row of units, or a column of zones."""
    units = table.attrs.get("units", {}) if converting else {}
    zones = {read_name(f"{label} ({units.get(label, '')})").zone for label in source.columns}
    for column in columns if converting else []:
        is_zone = plain_name(column.label) in _ZONE_COLUMNS and column.kind == "other"
        if is_zone and column.text.str.upper().isin(["UTC", "GMT", "Z"]).all():
            zones.add("utc")
    if "utc" in zones:
        return "UTC"
    return next((zone for zone in zones if zone not in (None, "local") and converting), None)


def _leftovers(columns: list[Column], source: Source, values: pd.Series) -> list[str]:
    """Point out the columns that could be a part of the time, and were not used."""
    doubts: list[str] = []
    unit = _finest_unit(values)
    units = [unit, "day"] if unit == "month" and not source.monthly else [unit]
    if unit in ("hour", "minute") and not 0 < len(source.clock) < _UNITS.index(unit):
        units = []
    found = [
        c
        for unit in units
        if unit != "second"
        for c in candidates.unused_clocks(columns, source, unit)
    ]
    if spare := list(dict.fromkeys(column.label for column in found)):
        doubts.append(
            f"{listing(spare)} could hold a part of the time, but was not used. "
            + Message(
                "Add it, as in {time=}, or confirm {}.",
                source.option,
                time=[*source.columns, spare[0]],
            )
        )
    zones = [c for c in columns if plain_name(c.label) in _ZONE_COLUMNS and c.kind != "blank"]
    if zones and values.dt.tz is None:
        doubts.append(
            f"The times have no zone, and the column {zones[0].label!r} was not used. "
            + Message(
                "If they are all in one zone, name it with {timezone=}. If not, write each with "
                "its offset."
            )
        )
    return doubts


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
