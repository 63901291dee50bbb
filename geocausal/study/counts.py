"""Rows that stand for any number of events, or that name their cell and have no place.

Without triggering, each row stays one row of the catalogue, however many events it holds. With
triggering, it is repeated, and its events are placed as any coarse times and places are.

A cell-period with no row may have had no events, or may not have been observed. A table that lists
zeros would have listed this one, so there it was not observed. A table with no zero may have been
made by counting events, which leaves the zeros out. It is read so if its counts are small enough
for zeros to be likely.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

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
from geocausal.study.columns import name_rows, numbers_in, other_end, require_column
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition, active_geometry
from geocausal.study.kinds import tie_breaker
from geocausal.study.selection import (
    Log,
    Selection,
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
from geocausal.study.time.clock import time_steps
from geocausal.study.time.finding import Times, event_times
from geocausal.study.time.parsing import parse_times

#: An end that misses the next start by less than this share of its period meets it, as when the
#: clocks change.
_NEARLY = 0.05
#: A Poisson count with this mean is 0 less than once in a hundred times.
_SELDOM_ZERO = 5.0
#: Times that differ by less than this share of the study are the same.
_ROUNDING = 1e-9
#: With no more periods than the background's curve has steps, it can follow any cluster in time.
_FEWEST_PERIODS = 25
#: Drawing the times of so many events takes many minutes, and of too many cannot be done.
_MANY_EVENTS = 100_000
_TOO_MANY_EVENTS = 5_000_000
_MEAN_EXPOSURE = "(mean exposure)"


class CountTable:
    """The rows that enter a study, those with no events among them.

    It is read in two stages, since the dates of treatment need its clock, and then cut its rows.
    """

    def __init__(
        self, events: Any, cells: Any, partition: Partition, design: Design, start: Any
    ) -> None:
        """Read and filter the rows. ``start`` is that of treatment, if all the cells share it."""
        if not len(events):
            raise InputError("There are no events: the frame is empty.")
        self.events = events
        self.cells = cells
        self.partition = partition
        self.design = design
        self.start = start
        count = np.ones(len(events)) if design.count is None else _counts(events, design.count)
        self.times, ends = _times(events, design)
        self.log = log = Log(len(events), self.times.account, np.nan_to_num(count))
        log.caution(self.times.unused_end)
        log.caution(self.times.caution)
        if design.count is None:
            note_unused_counts(log, events)
        if (blank := np.isnan(count)).any():
            log.caution(
                f"{design.count!r} is blank in {blank.sum():,} row(s), which are taken as not "
                f"observed, and not as 0: {name_rows(events, blank)}."
            )

        #: By row of the user's frame: its place, and its cell or -1.
        self.xy, self.reported_cell = self._located()
        times = self.times.values
        log.leave_out("without a time", times.isna().to_numpy())
        self.clock, _, self.end = study_period(design, start, times[log.kept])
        low = self.clock.elapsed(times)
        #: Whether most cells have a row in most periods. If not, the rows are a list of events.
        self.is_panel = design.count is not None and _is_panel(
            self.reported_cell[log.kept], low[log.kept]
        )
        self.has_ends = ends is not None
        high = self._ends_of_periods(low, ends, count)
        self.end = float(high[log.kept].max()) if design.end is None else self.end
        dated_at_end = log.kept & (low == self.end) & (high > low)
        log.note_last_period(dated_at_end, self.clock.text(self.end), "rows")
        log.leave_out("before the start", (low + high) / 2 < 0)
        log.leave_out("after the end", (low + high) / 2 > self.end)
        rows = np.flatnonzero(log.kept)
        if not np.nansum(count[rows]):
            raise InputError(
                f"There are no events in the study: {design.count!r} is 0 or blank in it."
            )

        keys = (tie_breaker(events, design), count, high, self.reported_cell, low)
        #: Each row's position in the user's frame, its cell, its period ``(low, high]``, and its
        #: count, which is NaN where it is blank.
        self.rows = rows[np.lexsort([key[rows] for key in keys])]
        self.cell = self.reported_cell[self.rows]
        self.low = low[self.rows]
        self.high = high[self.rows]
        self.count = count[self.rows]
        #: Whether most of the times stand for periods, and are not exact.
        self.has_periods = bool(np.mean(self.high > self.low) > 0.5)
        self._find_sources()

    def _located(self) -> tuple[Array, Array]:
        """Return each row's place and its cell, and leave out those that have none."""
        column = self.design.cell
        if column is None:
            with recorded(self.log.notes):
                xy, cell = self.partition.locate_events(active_geometry(self.events, "events"))
            self.log.leave_out("without a place", np.isnan(xy).any(axis=1))
            self.log.leave_out("outside the cells", cell < 0)
            return xy, cell

        codes, names = pd.factorize(require_column(self.events, column, "events", "cell"))
        if not len(names):
            raise InputError(f"{column!r} is blank in every row, so it names no cells.")
        names = pd.Series(list(names), name=_heading(names, column, self.cells))
        with silenced():  # The rows that name no cell are reported below, by their own labels.
            match = match_cells(names, self.cells, repr(column), "drop")
        positions = np.append(match.positions, -1)[codes]
        cell = np.where(positions < 0, -1, np.argsort(self.partition.rows)[positions])
        if (unknown := cell < 0).any():
            strangers = listing(self.events[column][unknown].unique(), 5)
            self.log.caution(
                f"{unknown.sum():,} row(s) are left out, because {column!r} names no cell there: "
                f"{strangers}, in {name_rows(self.events, unknown)}."
            )
        self.log.leave_out("in no known cell", unknown)
        return self.partition.points[cell], cell

    def _ends_of_periods(self, low: Array, ends: pd.Series | None, count: Array) -> Array:
        """Return the end of each row's period: as the table states it, or as its times imply."""
        kept = self.log.kept
        notes = self.log.notes
        width, step = time_steps(low[kept], self.clock, self.design.time_resolution)
        high = low.copy()
        high[kept] += width
        if ends is not None:
            stated = self.clock.elapsed(ends)
            if self.clock.dated and self.times.latest is None:  # An end includes its own day.
                stated += (ends.dropna().dt.normalize() == ends.dropna()).all()
            # Take the last day off again, if the ends are given as the next periods' first days.
            overlap = np.isin(stated - 1, low).sum() > np.isin(stated, low).sum()
            high = np.where(stated > low, stated - (self.clock.dated and overlap), high)
            notes.append("Each row's period runs from its time to the end that the table gives.")
        elif self.times.latest is not None:
            high = np.fmax(self.clock.elapsed(self.times.latest), high)
        elif self.is_panel and self.design.time_resolution is None:
            high[kept], how = _until_the_next(low[kept], high[kept], count[kept], self.end, step)
            notes.append(how)
        high[kept] = _meeting_the_next(low[kept], high[kept])
        return high

    def _find_sources(self) -> None:
        """Find the background's sources among the rows' columns, unless the cells have them too."""

        def is_of_rows(source: Any) -> bool:
            return isinstance(source, str) and source in self.events and source not in self.cells

        background = as_log_linear(self.design.background)
        self.exposure = background.exposure if is_of_rows(background.exposure) else None
        self.covariates = {name: s for name, s in background.sources.items() if is_of_rows(s)}
        columns = [*filter(None, [self.exposure]), *self.covariates.values()]
        if columns and (self.design.count is None or not self.has_periods):
            raise InputError(
                f"The background's {listing(columns)} is a column of the events, and not of the "
                + Message("cells. That needs a row for each cell and period, with its {count=}.")
            )

    def counted(
        self, schedule: Schedule, model: Model, seed: int
    ) -> tuple[Selection, Panel | None, Background, Any]:
        """Return the events, the panel, the rest of the background, and the cells for that."""
        grid = _Grid(self, schedule.dates) if self.has_periods else None
        panel = None
        cells = self.cells
        if grid is not None:
            grid.report_straddling(schedule)
            panel = Panel(grid.edges)
        if grid is not None and self.design.count is not None:
            _Grid(self).report_absent_rows()
            panel, exposure = grid.panel()
            if exposure is not None:
                cells = cells.assign(**{_MEAN_EXPOSURE: self.partition.to_rows(exposure)})

        if self._needs_single_events(model, panel):
            selection = self._repeated(model, seed)
            panel = panel if panel is not None and panel.varies else None
        else:
            selection = self._as_they_are(grid)
        return selection, panel, self._background_of_cells(), cells

    def _background_of_cells(self) -> Background:
        """Return the part of the background that the cells describe, with their mean exposure."""
        asked: Any = self.design.background
        if self.exposure is None and not self.covariates:
            return asked
        whole = as_log_linear(asked)
        if not all(map(whole.shares, self.covariates)):
            raise InputError(
                "A covariate that is a column of the rows must be shared by both components."
            )
        rest = {name: s for name, s in whole.sources.items() if name not in self.covariates}
        changes: dict[str, Any] = {"covariates": rest}
        if self.exposure is not None:
            changes["exposure"] = _MEAN_EXPOSURE
        if not isinstance(shared := getattr(asked, "shared", True), bool):
            changes["shared"] = [n for n in np.atleast_1d(shared) if n not in self.covariates]
        return replace(asked, **changes)

    def _needs_single_events(self, model: Model, panel: Panel | None) -> bool:
        """Tell whether to repeat the rows. If triggering must go unfitted, say why."""
        is_smoothed = as_log_linear(self.design.background).kde is not None
        events = float(np.nansum(self.count))
        if is_smoothed or model.disperses:
            self.partition.require_map("A KDE" if is_smoothed else "Dispersal")
        if model.channels and (cause := self._obstacle_to_triggering(model, panel)):
            poisson = phrase("model=Poisson()", "--model poisson")
            if is_smoothed or model.magnitude is not None:
                raise InputError(f"{cause}, so triggering cannot be fitted. Use " + poisson + ".")
            self.log.caution(
                f"{cause}, so nothing is triggered: the fit is a Poisson model of the counts. "
                + Message("To ask for that, give {}.", poisson)
            )
            return False
        if model.channels or is_smoothed or model.disperses:
            if events > _TOO_MANY_EVENTS:
                raise InputError(f"{events:,.0f} events are too many for a KDE or for dispersal.")
            return True
        # Rows that have places of their own may show hot spots within the cells.
        has_places = self.design.cell is None
        return has_places and events <= _MANY_EVENTS and not (panel is not None and panel.varies)

    def _obstacle_to_triggering(self, model: Any, panel: Panel | None) -> str:
        """Say why the table cannot show triggering, or return an empty string."""
        events = float(np.nansum(self.count))
        length = float(np.median(self.high - self.low))
        if not self.partition.has_map:
            return "The cells have no map"
        if self.end < _FEWEST_PERIODS * length and not length <= (model.max_lag or 0):
            return (
                f"The periods, of about {length:.3g} {self.clock.unit}, are too long for the "
                "study to show one event following another"
            )
        if panel is not None and panel.exposure is not None and not panel.exposure.all():
            return "Some periods were not observed, and their events would be missing as parents"
        if events > (_TOO_MANY_EVENTS if model.max_lag else _MANY_EVENTS):
            return f"The {events:,.0f} events are too many to be placed one by one"
        return ""

    def _as_they_are(self, grid: "_Grid | None") -> Selection:
        """Put each row at the middle of its period and of its cell."""
        row = np.arange(len(self.rows))
        t = (self.low + self.high) / 2
        counts = np.nan_to_num(self.count)
        if grid is not None:
            row = grid.row
            t = grid.edges[grid.period] + grid.lengths[grid.period] / 2
            counts = counts[row] * grid.share
        order = np.flatnonzero(counts)
        order = order[np.argsort(t[order], kind="stable")]
        row = row[order]
        t = t[order]
        return Selection(
            clock=self.clock,
            treatment_time=0.0,
            end=self.end,
            rows=self.rows[row],
            t=t,
            steps=np.column_stack([t, t]),
            xy=self.partition.points[self.cell[row]],
            cell=self.cell[row],
            mark=np.zeros(len(t)),
            m0=None,
            reported_cell=self.reported_cell,
            left_out=self.log.left_out,
            notes=self.log.notes,
            counts=counts[order],
        )

    def _repeated(self, model: Model, seed: int) -> Selection:
        """Repeat each row as often as its count says, and read the result as single events."""
        position = np.repeat(np.arange(len(self.rows)), np.nan_to_num(self.count).astype(int))
        rows = self.rows[position]
        events = self.events.iloc[rows]
        design = replace(self.design, start=self.clock.origin)
        if self.has_periods:
            design = replace(design, end=self.clock.times(self.end)[0])
        latest = None if self.times.latest is None else self.times.latest.iloc[rows]
        if self.is_panel or self.has_ends:
            latest = pd.Series(self.clock.times(self.high[position]), events.index)
        times = self.times._replace(values=self.times.values.iloc[rows], latest=latest)
        located = (self.xy[rows], self.reported_cell[rows], times)
        found = select_events(events, self.partition, design, model, seed, self.start, located)
        return replace(
            found,
            rows=rows[found.rows],
            reported_cell=self.reported_cell,
            left_out=dict(Counter(self.log.left_out) + Counter(found.left_out)),
            notes=[*self.log.notes, *found.notes[1:]],
        )


def _counts(events: pd.DataFrame, column: Hashable) -> Array:
    count = numbers_in(events, column, "count")
    if (negative := count < 0).any():
        raise InputError(
            f"{column!r} is negative in {name_rows(events, negative)}, but a count cannot be. If "
            "that is a code for a missing count, make it blank."
        )
    if (fractional := np.abs(count - np.rint(count)) > 1e-6).any():
        raise InputError(
            f"{column!r} is not a whole number in {name_rows(events, fractional)}. "
            + Message(
                "For a rate, give the count, and the population as the background's exposure. For "
                "shares of events, or their harm, use {weight=}."
            )
        )
    return np.rint(count)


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


def _times(events: pd.DataFrame, design: Design) -> tuple[Times, pd.Series | None]:
    """Read the times. For counts, also read any ends of the periods that they start."""
    said: list[str] = []
    with silenced(), recorded(said):
        times = event_times(events, design.time, design.time_resolution)
    closing = other_end(times.values.name, events.columns)
    if design.count is None or times.latest is not None or closing is None:
        for message in said:
            warn(message)
        return times, None if design.count is None else times.latest

    times = event_times(events.drop(columns=[closing[0]]), design.time, design.time_resolution)
    ends = parse_times(events[closing[0]])
    if ends.dtype.kind != times.values.dtype.kind:
        return times, None
    return times._replace(unused_end=""), ends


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


class _Grid:
    """A table's rows, by cell and period."""

    def __init__(self, table: CountTable, dates: Any = ()) -> None:
        """Cut the time at the edges that the rows share, and at some dates of treatment."""
        self.table = table
        self.edges = _edges(table, np.asarray(dates, float))
        self.lengths = np.diff(self.edges)
        self.shape = (len(table.cells), len(self.lengths))
        #: The pieces into which the edges cut the rows: whose each is, its period, and its share.
        self.row, self.period, self.share = _pieces(table, self.edges)
        #: Whether each cell-period has rows, and whether it has only rows with no count.
        self.has_rows = self.summed(np.ones(len(table.rows))) > 0
        self.is_blank = self.has_rows & (self.summed(~np.isnan(table.count)) == 0)

    def summed(self, by_row: Array) -> Array:
        """Share out an amount of each row, and add up by cell and period."""
        entry = self.table.cell[self.row] * self.shape[1] + self.period
        totals = np.bincount(entry, by_row[self.row] * self.share, np.prod(self.shape))
        return totals.reshape(self.shape)

    def left_out(self) -> Array:
        """Mark the cell-periods that have no row, and are taken as not observed."""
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

    def report_absent_rows(self) -> None:
        """Say how the cell-periods that have no row were read."""
        table = self.table
        log = table.log

        def named(chosen: Array) -> str:
            cell, period = np.argwhere(chosen)[0]
            return (
                f"{chosen.sum():,} of {chosen.size:,} cell-periods have no row, such as cell "
                f"{listing(table.partition.names[[cell]])} from "
                f"{table.clock.text(self.edges[period])}."
            )

        if (left_out := self.left_out()).any():
            log.caution(
                f"{named(left_out)} They are taken as missing, and not as zero, so the effect "
                "leaves them out. If they had no events, add rows with a count of 0."
            )
        if (zeros := ~self.has_rows & ~left_out).any():
            note = (
                f"{named(zeros)} They are taken as zero, because the table seems to list only the "
                "periods that had events. If they are missing, add rows with a blank count."
            )
            (log.caution if table.is_panel else log.notes.append)(note)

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

    def panel(self) -> tuple[Panel, Array | None]:
        """Return the panel, and each cell's mean exposure if the rows have one."""
        table = self.table
        is_counted = ~np.isnan(table.count)
        length = table.high - table.low
        if table.exposure is None:
            # Rows of one cell and period, such as age groups, cover that time once between them.
            keys = pd.DataFrame({"cell": table.cell, "low": table.low, "counted": is_counted})
            size = 1 / keys.groupby(list(keys))["cell"].transform("size").to_numpy()
        else:
            size = self._values(table.events, table.exposure)
            if (wrong := (size < 0) | ((size == 0) & (table.count > 0))).any():
                raise InputError(
                    f"The exposure {table.exposure!r} is negative, or is 0 where there are events, "
                    f"in {name_rows(table.events, np.sort(table.rows[wrong]))}. Correct it."
                )
        exposed = self.summed(np.where(is_counted, size * length, 0.0))
        exposure = exposed / self.lengths

        observed = ~(self.is_blank | self.left_out())
        listed = self.has_rows & observed
        of_cell = None
        if table.exposure is not None:
            of_cell = exposed.sum(axis=1) / np.maximum(listed @ self.lengths, 1e-300)
            exposure = exposure / np.maximum(of_cell, 1e-300)[:, None]
        is_measured = listed & (table.is_panel or table.exposure is not None)
        exposure = np.where(is_measured, exposure, observed)

        covariates = {}
        for name, column in table.covariates.items():
            for term, source, frame in indicators(name, column, table.events, coded=True):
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
                f"{column!r} is blank in {name_rows(events, np.sort(table.rows[blank]))}. Fill it "
                "in, or make the count blank too."
            )
        return np.nan_to_num(values)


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


def _pieces(table: CountTable, edges: Array) -> tuple[Array, Array, Array]:
    """Cut the rows. One that reaches a little past the study keeps all its events."""
    slack = 2 * _ROUNDING * table.end
    first = np.searchsorted(edges[1:-1], np.minimum(table.low + slack, table.high))
    last = np.maximum(np.searchsorted(edges[1:-1], table.high - slack), first)
    row, period = ranges(first, last + 1)
    overlap = np.minimum(table.high[row], edges[period + 1])
    overlap = np.maximum(overlap - np.maximum(table.low[row], edges[period]), slack)
    return row, period, overlap / np.bincount(row, overlap)[row]


def _centred(name: str, totals: Array, exposed: Array) -> Array:
    """Return a covariate's mean by cell and period, less its mean in all. A gap has its cell's."""
    overall = totals.sum() / exposed.sum()
    totals = totals - overall * exposed
    of_cell = totals.sum(axis=1) / np.maximum(exposed.sum(axis=1), 1e-300)
    values = np.where(exposed > 0, totals / np.maximum(exposed, 1e-300), of_cell[:, None])
    if not np.ptp(values[exposed > 0]) > 1e-12 * abs(overall):
        raise InputError(f"The covariate {name!r} is constant in this study. Drop it.")
    return values
