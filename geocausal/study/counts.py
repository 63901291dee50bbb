"""Rows that stand for any number of events, or that name their cell and have no place.

From the rows of a table to periods that all the cells share, and to what each cell had in them.

A cell-period with no row may have had no events, or may not have been observed. A table that lists
zeros would have listed this one, so there it was not observed. A table with no zero may have been
made by counting events, which leaves the zeros out. It is read so if its counts are small enough
for zeros to be likely.

From a table of counts to the events of a study.

Without triggering, each row stays one row of the catalogue, however many events it holds. With
triggering, it is repeated, and its events are placed as any coarse times and places are.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.data.field import Panel
from geocausal.core.data.schedule import Schedule
from geocausal.core.models import Model
from geocausal.core.numerics.grouping import ranges
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, recorded, silenced, warn
from geocausal.messages import Message, phrase
from geocausal.study.backgrounds import Background, as_log_linear
from geocausal.study.columns import other_end, require_column
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition, active_geometry
from geocausal.study.kinds import tie_breaker
from geocausal.study.selection import (
    EventTimes,
    Located,
    Log,
    Selection,
    event_times,
    note_unused_counts,
    select_events,
    study_period,
)
from geocausal.study.surface import indicators
from geocausal.study.tables.table import (
    OWN_HEADING,
    identifier_columns,
    match_cells,
    same_heading,
    share_found,
)
from geocausal.study.time.clock import Clock, time_steps
from geocausal.study.time.parsing import parse_times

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
    width, step = time_steps(low[kept], clock, design.time_resolution)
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


#: A Poisson count with this mean is 0 less than once in a hundred times.
_SELDOM_ZERO = 5.0
#: Times that differ by less than this share of the study are the same.
_ROUNDING = 1e-9


class Pieces(NamedTuple):
    """The parts into which the periods' edges cut the rows."""

    #: A position in the table, and a period.
    row: Array
    period: Array
    #: The share of its row that it holds.
    share: Array


class RowSources(NamedTuple):
    """The background's sources that are columns of the rows, and not of the cells."""

    exposure: Hashable | None
    covariates: dict[str, Hashable]

    @classmethod
    def of(cls, design: Design, events: pd.DataFrame, cells: pd.DataFrame) -> "RowSources":
        """Find them. A column that both frames have is the cells'."""

        def is_of_rows(source: Any) -> bool:
            return isinstance(source, str) and source in events and source not in cells

        background = as_log_linear(design.background)
        exposure = background.exposure if is_of_rows(background.exposure) else None
        sources = background.sources.items()
        return cls(exposure, {name: source for name, source in sources if is_of_rows(source)})

    @property
    def columns(self) -> list[Hashable]:
        """All of them."""
        return [*([] if self.exposure is None else [self.exposure]), *self.covariates.values()]


class Grid:
    """A table's rows, by cell and period."""

    def __init__(self, table: CountTable, cells: int, dates: Any = ()) -> None:
        """Cut the time at the edges that the rows share, and at some dates of treatment."""
        self.table = table
        self.edges = _edges(table, np.asarray(dates, float))
        self.lengths = np.diff(self.edges)
        self.shape = (cells, len(self.lengths))
        self.pieces = _pieces(table, self.edges)

    def summed(self, by_row: Array) -> Array:
        """Share out an amount of each row, and add up by cell and period."""
        row, period, share = self.pieces
        entry = self.table.cell[row] * self.shape[1] + period
        return np.bincount(entry, by_row[row] * share, np.prod(self.shape)).reshape(self.shape)

    @cached_property
    def has_rows(self) -> Array:
        """By cell and period."""
        return self.summed(np.ones(len(self.table.rows))) > 0

    @cached_property
    def is_blank(self) -> Array:
        """Whether a cell-period has rows, and no count in any of them."""
        return self.has_rows & (self.summed(~np.isnan(self.table.count)) == 0)

    @cached_property
    def is_left_out(self) -> Array:
        """Whether a cell-period has no row, and is taken as not observed."""
        table = self.table
        absent = ~self.has_rows
        if (table.count == 0).any() and table.is_panel:
            return absent
        events = self.summed(np.nan_to_num(table.count))
        listed = self.has_rows & ~self.is_blank
        usual = events.sum(axis=1) / np.maximum(listed.sum(axis=1), 1)
        is_gap = absent.all(axis=0)
        holes = absent & ~is_gap & listed.any(axis=1, keepdims=True)
        typical = usual[np.nonzero(holes)[0]] if holes.any() else events[listed]
        if table.is_panel and np.median(typical) >= _SELDOM_ZERO:
            return absent
        rate = events.sum() / self.lengths[~is_gap].sum()
        return absent & (table.is_panel & is_gap & (rate * self.lengths >= _SELDOM_ZERO))

    @property
    def is_missing(self) -> Array:
        """Whether each cell-period was not observed."""
        return self.is_blank | self.is_left_out

    def report_absent_rows(self, partition: Partition) -> None:
        """Say how the cell-periods that have no row were read."""
        text = self.table.clock.text

        def named(chosen: Array) -> str:
            cell, period = (positions[0] for positions in np.nonzero(chosen))
            example = f"cell {listing(partition.names[[cell]])} from {text(self.edges[period])}"
            return (
                f"{chosen.sum():,} of {chosen.size:,} cell-periods have no row, such as {example}."
            )

        log = self.table.log
        if (left_out := self.is_left_out).any():
            log.caution(
                f"{named(left_out)} They are taken as missing, and not as zero, so the effect "
                "leaves them out. If they had no events, add rows with a count of 0."
            )
        if (zeros := ~self.has_rows & ~left_out).any():
            note = (
                f"{named(zeros)} They are taken as zero, because the table seems to list only the "
                "periods that had events. If they are missing, add rows with a blank count."
            )
            (log.caution if self.table.is_panel else log.notes.append)(note)

    def report_straddling(self, schedule: Schedule) -> None:
        """Warn of rows within whose period their own cell's treatment starts or ends."""
        table = self.table
        slack = _ROUNDING * table.end
        bounds = np.where(schedule.treated[:, None], schedule.bounds, np.inf)[table.cell]
        inside = (table.low[:, None] + slack < bounds) & (bounds < table.high[:, None] - slack)
        inside &= (bounds > 0) & (bounds < table.end)
        if inside.any():
            table.log.caution(
                f"Treatment starts or ends within the period of {inside.any(axis=1).sum():,} "
                f"row(s), first on {table.clock.text(bounds[inside].min())}. Their events are "
                "shared out in proportion to time, which dilutes the effect. To avoid that, make "
                "those counts blank."
            )

    def panel(self, events: pd.DataFrame, sources: RowSources) -> tuple[Panel, Array | None]:
        """Return the panel, and each cell's mean exposure if the rows have one."""
        table = self.table
        is_counted = ~np.isnan(table.count)
        length = table.high - table.low
        if sources.exposure is None:
            # Rows of one cell and period, such as age groups, cover that time once between them.
            keys = pd.DataFrame({"cell": table.cell, "low": table.low, "counted": is_counted})
            size = 1 / keys.groupby(list(keys))["cell"].transform("size").to_numpy()
        else:
            size = self._exposure(events, sources.exposure)
        exposed = self.summed(np.where(is_counted, size * length, 0.0))
        exposure = exposed / self.lengths

        observed = ~self.is_missing
        listed = self.has_rows & observed
        of_cell = None
        if sources.exposure is not None:
            of_cell = exposed.sum(axis=1) / np.maximum(listed @ self.lengths, 1e-300)
            exposure = exposure / np.maximum(of_cell, 1e-300)[:, None]
        is_measured = listed & (table.is_panel or sources.exposure is not None)
        exposure = np.where(is_measured, exposure, observed)

        covariates = {}
        for name, column in sources.covariates.items():
            for term, source, frame in indicators(name, column, events, coded=True):
                values = self._values(frame, source)
                totals = self.summed(np.where(is_counted, size * length * values, 0.0))
                covariates[f"b_{term}"] = _centred(term, totals, exposed)
        is_flat = np.allclose(exposure, 1.0, rtol=1e-9)
        return Panel(self.edges, None if is_flat else exposure, covariates), of_cell

    def _values(self, events: pd.DataFrame, column: Hashable) -> Array:
        """Read a column that every row with a count must have."""
        table = self.table
        values = numbers_in(events, column, "background")[table.rows]
        if (blank := np.isnan(values) & ~np.isnan(table.count)).any():
            raise InputError(
                f"{column!r} is blank in {row_names(events, np.sort(table.rows[blank]))}. Fill it "
                "in, or make the count blank too."
            )
        return np.nan_to_num(values)

    def _exposure(self, events: pd.DataFrame, column: Hashable) -> Array:
        table = self.table
        exposure = self._values(events, column)
        if (wrong := (exposure < 0) | ((exposure == 0) & (table.count > 0))).any():
            raise InputError(
                f"The exposure {column!r} is negative, or is 0 where there are events, in "
                f"{row_names(events, np.sort(table.rows[wrong]))}. Correct it."
            )
        return exposure


def require_periods(table: CountTable, design: Design, sources: RowSources) -> None:
    """Refuse sources by row, unless the rows say what held where there were no events too."""
    if sources.columns and (design.count is None or not table.has_periods):
        raise InputError(
            f"The background's {listing(sources.columns)} is a column of the events, and not of "
            "the cells. " + Message("That needs a row for each cell and period, with its {count=}.")
        )


def without_row_sources(background: Background, sources: RowSources, exposure: Any) -> Background:
    """Return the part of a background that the cells describe, with their mean ``exposure``."""
    if not sources.columns:
        return background
    asked: Any = background
    rest = {n: s for n, s in as_log_linear(asked).sources.items() if n not in sources.covariates}
    changes: dict[str, Any] = {"covariates": rest}
    if sources.exposure is not None:
        changes["exposure"] = exposure
    if not isinstance(shared := getattr(asked, "shared", True), bool):
        changes["shared"] = [
            name for name in np.atleast_1d(shared) if name not in sources.covariates
        ]
    if not all(as_log_linear(asked).shares(name) for name in sources.covariates):
        raise InputError(
            "A covariate that is a column of the rows must be shared by both components."
        )
    return replace(asked, **changes)


def _edges(table: CountTable, dates: Array) -> Array:
    """Return the dates, and the times at which more rows begin or end than are under way."""
    has_length = table.high > table.low
    low = np.sort(table.low[has_length])
    high = np.sort(table.high[has_length])
    bounds, touching = np.unique(np.concatenate([low, high]), return_counts=True)
    under_way = np.searchsorted(low, bounds) - np.searchsorted(high, bounds, side="right")
    shared = bounds[(touching > under_way) & (bounds > 0) & (bounds < table.end)]

    fixed = np.union1d([0.0, table.end], dates[(dates > 0) & (dates < table.end)])
    slack = _ROUNDING * table.end
    is_apart = np.searchsorted(fixed, shared - slack) == np.searchsorted(fixed, shared + slack)
    return np.union1d(fixed, shared[is_apart])


def _pieces(table: CountTable, edges: Array) -> Pieces:
    """Cut the rows. One that reaches a little past the study keeps all its events."""
    slack = 2 * _ROUNDING * table.end
    first = np.searchsorted(edges[1:-1], np.minimum(table.low + slack, table.high))
    last = np.maximum(np.searchsorted(edges[1:-1], table.high - slack), first)
    row, period = ranges(first, last + 1)
    overlap = np.minimum(table.high[row], edges[period + 1])
    overlap = np.maximum(overlap - np.maximum(table.low[row], edges[period]), slack)
    return Pieces(row, period, overlap / np.bincount(row, overlap)[row])


def _centred(name: str, totals: Array, exposed: Array) -> Array:
    """Return a covariate's mean by cell and period, less its mean in all. A gap has its cell's."""
    overall = totals.sum() / exposed.sum()
    totals = totals - overall * exposed
    of_cell = totals.sum(axis=1) / np.maximum(exposed.sum(axis=1), 1e-300)
    values = np.where(exposed > 0, totals / np.maximum(exposed, 1e-300), of_cell[:, None])
    if not np.ptp(values[exposed > 0]) > 1e-12 * abs(overall):
        raise InputError(f"The covariate {name!r} is constant in this study. Drop it.")
    return values


#: With no more periods than the background's curve has steps, it can follow any cluster in time.
_FEWEST_PERIODS = 25
#: Drawing the times of so many events takes many minutes, and of too many cannot be done.
_MANY_EVENTS, _TOO_MANY_EVENTS = 100_000, 5_000_000
_MEAN_EXPOSURE = "(mean exposure)"


class Counted(NamedTuple):
    """What a table of counts gives a study."""

    selection: Selection
    panel: Panel | None
    #: The rest of the background, and the cells with any column that it needs.
    background: Background
    cells: Any


class CountReader:
    """Reads a table in two stages, since the dates of treatment need its clock and cut its rows."""

    def __init__(
        self,
        events: pd.DataFrame,
        cells: pd.DataFrame,
        partition: Partition,
        design: Design,
        start: Any,
    ) -> None:
        """Read the rows. ``start`` is that of treatment, if all the cells share it."""
        self._events = events
        self._cells = cells
        self._partition = partition
        self._design = design
        self._start = start
        self.table = read_counts(events, cells, partition, design, start)
        self._sources = RowSources.of(design, events, cells)
        require_periods(self.table, design, self._sources)

    def counted(self, schedule: Schedule, model: Model, seed: int) -> Counted:
        """Return the events, and what the table says of the background."""
        table = self.table
        grid = None
        panel = None
        cells = self._cells
        if table.has_periods:
            grid = Grid(table, len(cells), schedule.dates)
            grid.report_straddling(schedule)
            panel = Panel(grid.edges)
        if grid is not None and self._design.count is not None:
            Grid(table, len(cells)).report_absent_rows(self._partition)
            panel, exposure = grid.panel(self._events, self._sources)
            if exposure is not None:
                cells = cells.assign(**{_MEAN_EXPOSURE: self._partition.to_rows(exposure)})

        if self._needs_single_events(model, panel):
            selection = self._repeated(model, seed)
            panel = panel if panel is not None and panel.varies else None
        else:
            selection = self._as_they_are(grid)
        background = without_row_sources(self._design.background, self._sources, _MEAN_EXPOSURE)
        return Counted(selection, panel, background, cells)

    def _needs_single_events(self, model: Model, panel: Panel | None) -> bool:
        """Tell whether to repeat the rows. If triggering must go unfitted, say why."""
        is_smoothed = as_log_linear(self._design.background).kde is not None
        events = np.nansum(self.table.count)
        if is_smoothed or model.disperses:
            self._partition.require_map("A KDE" if is_smoothed else "Dispersal")
        cause = self._obstacle_to_triggering(model, panel) if model.channels else ""
        if cause and (is_smoothed or model.magnitude is not None):
            raise InputError(
                Message(
                    "{}, so triggering cannot be fitted. Use {}.",
                    cause,
                    phrase("model=Poisson()", "--model poisson"),
                )
            )
        if cause:
            self.table.log.caution(
                f"{cause}, so nothing is triggered: the fit is a Poisson model of the counts. "
                + Message("To ask for that, give {}.", phrase("model=Poisson()", "--model poisson"))
            )
            return False
        if model.channels or is_smoothed or model.disperses:
            if events > _TOO_MANY_EVENTS:
                raise InputError(f"{events:,.0f} events are too many for a KDE or for dispersal.")
            return True
        # Rows that have places of their own may show hot spots within the cells.
        has_places = self._design.cell is None
        return has_places and events <= _MANY_EVENTS and not (panel is not None and panel.varies)

    def _obstacle_to_triggering(self, model: Any, panel: Panel | None) -> str:
        """Say why the table cannot show triggering, or return an empty string."""
        table = self.table
        events = np.nansum(table.count)
        length = float(np.median(table.high - table.low))
        if not self._partition.has_map:
            return "The cells have no map"
        if table.end < _FEWEST_PERIODS * length and not length <= (model.max_lag or 0):
            return (
                f"The periods, of about {length:.3g} {table.clock.unit}, are too long for the "
                "study to show one event following another"
            )
        if panel is not None and panel.exposure is not None and not panel.exposure.all():
            return "Some periods were not observed, and their events would be missing as parents"
        if events > (_TOO_MANY_EVENTS if model.max_lag else _MANY_EVENTS):
            return f"The {events:,.0f} events are too many to be placed one by one"
        return ""

    def _as_they_are(self, grid: Grid | None) -> Selection:
        """Put each row at the middle of its period and of its cell."""
        table = self.table
        row = np.arange(len(table.rows))
        t = (table.low + table.high) / 2
        counts = np.nan_to_num(table.count)
        if grid is not None:
            row, period, share = grid.pieces
            t = grid.edges[period] + grid.lengths[period] / 2
            counts = counts[row] * share
        order = np.flatnonzero(counts)
        order = order[np.argsort(t[order], kind="stable")]
        row = row[order]
        t = t[order]
        return Selection(
            clock=table.clock,
            treatment_time=0.0,
            end=table.end,
            rows=table.rows[row],
            t=t,
            steps=np.column_stack([t, t]),
            xy=self._partition.points[table.cell[row]],
            cell=table.cell[row],
            mark=np.zeros(len(t)),
            m0=None,
            reported_cell=table.reported_cell,
            left_out=table.log.left_out,
            notes=table.log.notes,
            counts=counts[order],
        )

    def _repeated(self, model: Model, seed: int) -> Selection:
        """Repeat each row as often as its count says, and read the result as single events."""
        table = self.table
        clock = table.clock
        position = np.repeat(np.arange(len(table.rows)), np.nan_to_num(table.count).astype(int))
        rows = table.rows[position]
        events = self._events.iloc[rows]
        latest = table.times.latest if table.times.latest is None else table.times.latest.iloc[rows]
        design = replace(self._design, start=clock.origin)
        if table.has_periods:
            design = replace(design, end=clock.times(table.end)[0])
        if table.is_panel or table.has_ends:
            latest = pd.Series(clock.times(table.high[position]), events.index)
        times = table.times._replace(
            values=table.times.values.iloc[rows], latest=latest, caution=""
        )
        located = Located(table.xy[rows], table.reported_cell[rows], times)
        found = select_events(events, self._partition, design, model, seed, self._start, located)

        left_out = dict(table.log.left_out)
        for reason, number in found.left_out.items():
            left_out[reason] = left_out.get(reason, 0) + number
        return replace(
            found,
            rows=rows[found.rows],
            reported_cell=table.reported_cell,
            left_out=left_out,
            notes=[*table.log.notes, *found.notes[1:]],
        )
