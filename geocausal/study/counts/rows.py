"""Reading a table of counts: each row's cell, its period and its number of events."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, recorded, silenced, warn
from geocausal.messages import Message
from geocausal.study.columns import other_end, require_column
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition, active_geometry
from geocausal.study.kinds import tie_breaker
from geocausal.study.selection import (
    EventTimes,
    Log,
    event_times,
    note_unused_counts,
    study_period,
)
from geocausal.study.tables.table import (
    OWN_HEADING,
    identifier_columns,
    match_cells,
    same_heading,
    share_found,
)
from geocausal.study.time import periods
from geocausal.study.time.clock import Clock
from geocausal.study.time.datetimes import parse_times

#: An end that misses the next start by less than this share of its period meets it, as when the
#: clocks change.
_NEARLY = 0.05


@dataclass(frozen=True, eq=False)
class CountTable:
    """The rows that enter a study, those with no events among them."""

    clock: Clock
    end: float
    #: Each one's position in the user's frame, its cell, and its period ``(low, high]``.
    rows: Array
    cell: Array
    low: Array
    high: Array
    #: NaN where it is blank.
    count: Array
    #: Whether most cells have a row in most periods. If not, the rows are a list of events.
    is_panel: bool
    #: Whether a column says when each period ends.
    has_ends: bool
    #: By row of the user's frame: its place, its cell or -1, and its time as it was read.
    xy: Array
    reported_cell: Array
    times: EventTimes
    log: Log

    @property
    def has_periods(self) -> bool:
        """Whether most of the times stand for periods, and are not exact."""
        return bool(np.mean(self.high > self.low) > 0.5)


def read_counts(
    events: pd.DataFrame, cells: pd.DataFrame, partition: Partition, design: Design, start: Any
) -> CountTable:
    """Read and filter the rows. ``start`` is that of treatment, if all the cells share it."""
    if not len(events):
        raise InputError("There are no events: the frame is empty.")
    count = np.ones(len(events))
    if design.count is not None:
        count = _counts(events, design.count)
    times, closing = _times(events, design)
    log = Log(len(events), times.account, np.nan_to_num(count))
    if times.caution:
        log.caution(times.caution)
    if design.count is None:
        note_unused_counts(log, events)
    if (blank := np.isnan(count)).any():
        log.caution(
            f"{design.count!r} is blank in {blank.sum():,} row(s), which are taken as not "
            f"observed, and not as 0: {row_names(events, blank)}."
        )

    xy, cell = _located(events, cells, partition, design.cell, log)
    log.leave_out("without a time", times.values.isna().to_numpy())
    clock, _, end = study_period(design, start, times.values[log.kept])
    low = clock.elapsed(times.values)
    kept = np.flatnonzero(log.kept)
    is_panel = design.count is not None and _is_panel(cell[kept], low[kept])

    high = low.copy()
    stated = _stated_ends(closing, times, clock)
    width, step = periods.time_steps(low[kept], clock, design.time_resolution)
    high[kept] = low[kept] + width
    has_ends = stated is not None and design.count is not None
    if stated is not None and has_ends:
        high = np.where(stated > low, _exclusive(stated, low, clock), high)
        log.notes.append("Each row's period runs from its time to the end that the table gives.")
    elif times.latest is not None:
        high = np.fmax(clock.elapsed(times.latest), high)
    elif is_panel and design.time_resolution is None:
        high[kept], how = _until_the_next(low[kept], high[kept], count[kept], end, step)
        log.notes.append(how)
    high[kept] = _meeting_the_next(low[kept], high[kept])

    end = float(high[kept].max()) if design.end is None else end
    middle = (low + high) / 2
    if last := np.count_nonzero(log.kept & (low == end) & (high > low)):
        log.caution(
            f"The study ends as {clock.text(end)} begins, so the {last:,} rows dated then are "
            "left out. Move the end on to include them."
        )
    log.leave_out("before the start", middle < 0)
    log.leave_out("after the end", middle > end)
    rows = np.flatnonzero(log.kept)
    if not np.nansum(count[rows]):
        raise InputError(f"There are no events in the study: {design.count!r} is 0 or blank in it.")
    keys = (tie_breaker(events, design), count, high, cell, low)
    rows = rows[np.lexsort([key[rows] for key in keys])]
    return CountTable(
        clock=clock,
        end=end,
        rows=rows,
        cell=cell[rows],
        low=low[rows],
        high=high[rows],
        count=count[rows],
        is_panel=is_panel,
        has_ends=has_ends,
        xy=xy,
        reported_cell=cell,
        times=times,
        log=log,
    )


def row_names(events: pd.DataFrame, chosen: Array) -> str:
    """Name some rows by their index."""
    return f"row {listing(events.index[chosen], 5)}"


def numbers_in(events: pd.DataFrame, column: Hashable, option: str) -> Array:
    """Read a column of numbers, with NaN where it is blank."""
    given = require_column(events, column, "events", option)
    numbers = pd.to_numeric(given.astype(object) if given.dtype.kind in "OMm" else given, "coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)
    unread = ~np.isfinite(values) & given.notna().to_numpy()
    unread[unread] = (given[unread].astype(str).str.strip() != "").to_numpy()
    if unread.any():
        raise InputError(
            f"{column!r} must hold numbers, but has {listing(given[unread].unique(), 3)} in "
            f"{row_names(events, unread)}. Correct these, or make them blank."
        )
    return values


def check_weights(events: pd.DataFrame, column: Hashable, rows: Array) -> str:
    """Refuse weights that cannot be used, given the rows in the study. Return a note on them."""
    weights = numbers_in(events, column, "weight")
    in_study = np.isin(np.arange(len(events)), rows)
    for fault, wrong in (("negative", weights < 0), ("blank", np.isnan(weights))):
        if (wrong := wrong & in_study).any():
            raise InputError(
                f"The weight {column!r} is {fault} in {row_names(events, wrong)}. Give each event "
                "a weight of 0 or more, or drop those rows."
            )
    weights = weights[in_study]
    if not weights.any():
        raise InputError(f"The weight {column!r} is 0 for every event in the study.")
    return (
        f"The weights in {column!r} run from {weights.min():.4g} to {weights.max():.4g}. The "
        "parameters and the checks of the model count each event once."
    )


def _counts(events: pd.DataFrame, column: Hashable) -> Array:
    count = numbers_in(events, column, "count")
    if (negative := count < 0).any():
        raise InputError(
            f"{column!r} is negative in {row_names(events, negative)}, but a count cannot be. If "
            "that is a code for a missing count, make it blank."
        )
    if (fractional := np.abs(count - np.rint(count)) > 1e-6).any():
        raise InputError(
            f"{column!r} is not a whole number in {row_names(events, fractional)}. "
            + Message(
                "For a rate, give the count, and the population as the background's exposure. For "
                "shares of events, or their harm, use {weight=}."
            )
        )
    return np.rint(count)


def _located(
    events: Any, cells: pd.DataFrame, partition: Partition, column: Hashable | None, log: Log
) -> tuple[Array, Array]:
    """Return each row's place and its cell, and leave out those that have none."""
    if column is None:
        with recorded(log.notes):
            xy, cell = partition.locate_events(active_geometry(events, "events"))
        log.leave_out("without a place", np.isnan(xy).any(axis=1))
        log.leave_out("outside the cells", cell < 0)
        return xy, cell

    codes, names = pd.factorize(require_column(events, column, "events", "cell"))
    if not len(names):
        raise InputError(f"{column!r} is blank in every row, so it names no cells.")
    names = pd.Series(list(names), name=_heading(names, column, cells))
    with silenced():  # The rows that name no cell are reported below, by their own labels.
        match = match_cells(names, cells, repr(column), "drop")
    positions = np.append(match.positions, -1)[codes]
    cell = np.where(positions < 0, -1, np.argsort(partition.rows)[positions])
    if (unknown := cell < 0).any():
        strangers = listing(events[column][unknown].unique(), 5)
        log.caution(
            f"{unknown.sum():,} row(s) are left out, because {column!r} names no cell there: "
            f"{strangers}, in {row_names(events, unknown)}."
        )
    log.leave_out("in no known cell", unknown)
    return partition.points[cell], cell


def _heading(names: pd.Index, column: Hashable, cells: pd.DataFrame) -> Hashable:
    """Return the heading under which the cells are best known by these names."""
    if any(same_heading(column, heading) for heading in (cells.index.name, *cells)):
        return column
    best = share_found(names, cells.index)
    heading: Hashable = OWN_HEADING if best > 0.5 else column
    for other, values in identifier_columns(cells).items():
        if (share := share_found(names, values)) > best:
            heading = other
            best = share
    return heading


def _is_panel(cell: Array, low: Array) -> bool:
    """Tell whether a usual period has rows for half the cells, or a usual cell for every period."""
    pairs = pd.DataFrame({"cell": cell, "low": low}).drop_duplicates()
    cells = pairs["cell"].nunique()
    return cells > 1 and pairs["low"].value_counts().median() >= max(cells / 2, 2)


def _times(events: pd.DataFrame, design: Design) -> tuple[EventTimes, pd.Series | None]:
    """Read the times. For counts, also find any column that ends the periods which they start."""
    said: list[str] = []
    with silenced(), recorded(said):
        times = event_times(events, design.time, design.time_resolution)
    closing = other_end(times.values.name, events.columns)
    if design.count is not None and times.latest is None and closing is not None:
        rest = events.drop(columns=[closing[0]])
        return event_times(rest, design.time, design.time_resolution), events[closing[0]]
    for message in said:
        warn(message)
    return times, None


def _stated_ends(closing: pd.Series | None, times: EventTimes, clock: Clock) -> Array | None:
    """Return the ends of the periods, if the table has a column of them."""
    if times.latest is not None:
        return clock.elapsed(times.latest)
    if closing is None:
        return None
    ends = parse_times(closing)
    if ends.dtype.kind != times.values.dtype.kind:
        return None
    is_a_date = clock.dated and (ends.dropna().dt.normalize() == ends.dropna()).all()
    return clock.elapsed(ends) + is_a_date  # An end includes the day that it names.


def _exclusive(high: Array, low: Array, clock: Clock) -> Array:
    """Take the last day off again, if the ends were given as the next periods' first days."""
    if clock.dated and np.isin(high - 1, low).sum() > np.isin(high, low).sum():
        return high - 1
    return high


def _until_the_next(
    low: Array, high: Array, count: Array, end: float, step: str
) -> tuple[Array, str]:
    """Choose between equal periods with gaps, and uneven ones that each last until the next.

    They are uneven if most would be followed by a gap, or if that makes their rates more alike.
    """
    starts, first, period = np.unique(low, return_index=True, return_inverse=True)
    steps = (high - low)[first]
    if len(starts) == 1:
        if not np.isfinite(end):
            raise InputError(
                Message("The table has one period, and does not say how long it is. Give {end=}.")
            )
        return np.full(len(low), end), "The table has one period, which lasts until the end."

    gaps = np.diff(starts)
    meets = np.abs(gaps - steps[:-1]) <= _NEARLY * gaps
    totals = np.bincount(period, np.nan_to_num(count))[:-1] / np.bincount(period)[:-1] + 1e-9
    is_even = steps.all() and meets.mean() >= 0.5
    if is_even and not meets.all():
        is_even = np.var(np.log(totals / steps[:-1])) <= np.var(np.log(totals / gaps))
    if is_even:
        return high, f"Each row counts the events of {step} from its time."
    last = end - starts[-1] if starts[-1] < end < np.inf else gaps[-1]
    how = "The periods are uneven: each was taken to last until the next begins. "
    if not np.isfinite(end):
        how += Message("The last was taken to be as long as the one before, unless {end=} says.")
    return np.append(starts[1:], starts[-1] + last)[period], how.strip()


def _meeting_the_next(low: Array, high: Array) -> Array:
    """Close the small gaps and overlaps between one period's end and another's start."""
    starts = np.append(np.unique(low), np.inf)
    slack = _NEARLY * (high - low)
    nearby = starts[np.searchsorted(starts, high - slack)]
    return np.where((nearby <= high + slack) & ~np.isin(high, starts), nearby, high)
