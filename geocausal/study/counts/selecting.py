"""From a table of counts to the events of a study.

Without triggering, each row stays one row of the catalogue, however many events it holds. With
triggering, it is repeated, and its events are placed as any coarse times and places are.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.data.panel import Panel
from geocausal.core.data.schedule import Schedule
from geocausal.core.models import Model
from geocausal.errors import InputError
from geocausal.messages import Message, phrase
from geocausal.study.backgrounds import Background, as_log_linear
from geocausal.study.counts.grid import Grid, RowSources, require_periods, without_row_sources
from geocausal.study.counts.rows import read_counts
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.selection import Located, Selection, select_events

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
