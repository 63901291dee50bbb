"""From the rows of a table to periods that all the cells share, and to what each cell had in them.

A cell-period with no row may have had no events, or may not have been observed. A table that lists
zeros would have listed this one, so there it was not observed. A table with no zero may have been
made by counting events, which leaves the zeros out. It is read so if its counts are small enough
for zeros to be likely.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.data.panel import Panel
from geocausal.core.data.schedule import Schedule
from geocausal.core.numerics.grouping import ranges
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing
from geocausal.messages import Message
from geocausal.study.backgrounds import Background, as_log_linear
from geocausal.study.counts.rows import CountTable, numbers_in, row_names
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.surface import indicators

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
