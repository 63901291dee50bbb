"""From the user's dates, arms, doses and graph to the core's schedule."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.data.schedule import Doses, Neighbours, Schedule
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, suggestion, warn
from geocausal.study.columns import require_column
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.time.clock import Clock
from geocausal.study.treatment import is_treatment, read_dates, read_treatment

_NO_ARM = {"", "control", "untreated", "none"}
_MOST_ARMS = 20
_DATE_NAMES = {"date", "day", "from", "start", "t"}


def aligned(values: pd.Series, partition: Partition, what: str) -> pd.Series:
    """Put a Series in the partition's order. Cells that it leaves out are missing."""
    unknown = values.index.difference(partition.names, sort=False)
    if len(unknown) or values.index.has_duplicates:
        wrong = listing(unknown if len(unknown) else values.index[values.index.duplicated()])
        raise InputError(
            f"The index of {what} must name cells, each once, but it has {wrong}. The cells are "
            f"named by their own index: {listing(partition.names, 3)}."
        )
    return values.reindex(partition.names)


def by_cell(value: Any, cells: GeoDataFrame, partition: Partition, what: str) -> pd.Series:
    """Return a Series, or the cells' column of that name, in the partition's order."""
    if not isinstance(value, pd.Series):
        value = require_column(cells, value, "cells", what)
    return aligned(value, partition, what)


def one_date(value: Any, cells: GeoDataFrame, what: str) -> Any:
    """Return an option if it is one date for all cells, and None if they have their own."""
    if isinstance(value, pd.Series) or (isinstance(value, str) and value in cells.columns):
        return None
    if isinstance(value, str) and value.strip() and not any(c.isdigit() for c in value):
        raise InputError(
            f"{what}={value!r} is neither a time nor a column of the cells. "
            f"{suggestion(value, cells.columns)}"
        )
    if not isinstance(value, Hashable):
        raise InputError(
            f"{what} takes a date, a column of the cells or a Series by cell, not a "
            f"{type(value).__name__}."
        )
    return value


def elapsed_dates(values: pd.Series, clock: Clock, what: str) -> Array:
    """Read dates on the study's clock, with infinity for "never"."""
    if clock.dated and values.dtype.kind in "fiu" and values.dropna().between(1e7, 3e7).all():
        values = values.map("{:.0f}".format, na_action="ignore")  # Such as 20150318.
    dates = read_dates(values, what)
    known = {date: clock.read(date, what) for date in dates.dropna().unique()}
    return np.array([np.inf if pd.isna(date) else known[date] for date in dates])


def read_arms(values: pd.Series) -> pd.Series:
    """Return each cell's arm as text, missing where it has none."""
    is_whole = values.dtype.kind == "f" and (values.dropna() % 1 == 0).all()
    text = (values.astype("Int64") if is_whole else values).astype(object).map(str).str.strip()
    return text.where(values.notna() & ~text.str.lower().isin(_NO_ARM))


class ScheduleReader:
    """Reads a design's treatment, and gathers the notices that it calls for."""

    def __init__(
        self, cells: GeoDataFrame, design: Design, partition: Partition, clock: Clock, end: float
    ) -> None:
        self._cells, self._design, self._partition = cells, design, partition
        self._clock, self._end, self._names = clock, end, partition.names
        self.notes: list[str] = []

    def read(self) -> Schedule:
        """Return the schedule."""
        design = self._design
        arms = None if design.arm is None else self._column(design.arm, "arm")
        doses = None if design.dose is None else self._dose_table()
        start, end = self._dates("treatment_time"), self._dates("treatment_end")
        treated = self._chosen(start, arms, doses) & np.isfinite(start)
        dated = one_date(design.treatment_time, self._cells, "treatment_time") is None
        if (wrong := treated & (end <= start)).any():
            k = np.argmax(wrong)
            raise InputError(
                f"Treatment must end after it starts, and does not in cells {self._list(wrong)}: "
                f"the first has the start {self._clock.text(start[k])} and the end "
                f"{self._clock.text(end[k])}. Correct the dates, or leave the end blank."
            )
        whole = f"{self._clock.text(0)} to {self._clock.text(self._end)}"
        if (outside := treated & ((start >= self._end) | (end <= 0))).any():
            self._note(
                f"The treatment of cells {self._list(outside)} lies outside the study's period, "
                f"{whole}, so they count as untreated."
            )
            treated = treated & ~outside
        if (early := treated & (start < 0)).any():
            self._note(
                f"Cells {self._list(early)} were treated before the study's period, {whole}. They "
                "count as treated from its start, and say little of the effect."
            )
        if dated and not treated.any():
            raise InputError(
                f"No cell has a start within the study's period, {whole}. Check treatment_time, "
                "the start and the end."
            )
        first = start[treated].min().clip(0) if dated else start[0]
        if (
            design.treatment_end is not None
            and one_date(design.treatment_end, self._cells, "") is None
        ):
            if (stray := ~np.isfinite(start) & np.isfinite(end)).any():
                self._note(
                    f"Cells {self._list(stray)} have an end but no start, and count as untreated."
                )
            end = np.where(treated, end, np.inf)
        start = np.where(treated, start.clip(0), first)
        schedule = replace(Schedule.at_once(treated, first), start=start, end=end)
        schedule = schedule if arms is None else self._with_arms(schedule, arms)
        schedule = schedule if doses is None else self._with_doses(schedule, *doses)
        return replace(schedule, neighbours=self._neighbours(schedule))

    def _note(self, text: str) -> None:
        self.notes.append(text)
        warn(text)

    def _list(self, cells: Array) -> str:
        return listing(self._names[cells])

    def _column(self, value: Any, what: str) -> pd.Series:
        return by_cell(value, self._cells, self._partition, what)

    def _dates(self, what: str) -> Array:
        value, cells = getattr(self._design, what), len(self._names)
        if value is None:
            return np.full(cells, np.inf)
        if one_date(value, self._cells, what) is not None:
            return np.full(cells, self._clock.read(value, what))
        return elapsed_dates(self._column(value, what), self._clock, what)

    def _chosen(
        self, start: Array, arms: pd.Series | None, doses: tuple[Array, Array] | None
    ) -> Array:
        """Return the cells that are to be treated, as far as anything but their dates says."""
        design, column = self._design, self._design.treatment
        if column == "treated":
            if one_date(design.treatment_time, self._cells, "treatment_time") is None:
                self._note_contradictions(start)
                return np.full(len(self._names), True)
            if column not in self._cells and arms is not None:
                if (zero := read_arms(arms).isin(["0"]).to_numpy()).any():
                    self._note(
                        f"Cells {self._list(zero)} have arm 0, and count as untreated. If it is a "
                        "treatment, mark the treated cells in a column 'treated'."
                    )
                return read_arms(arms).notna().to_numpy() & ~zero
            if column not in self._cells and doses is not None:
                return (np.nan_to_num(doses[0]) != 0).any(axis=1)
            if column not in self._cells:
                raise InputError(
                    "The cells have no column 'treated'. Name the column of treatment with "
                    "treatment=, or make one with cells.ppcausal.assign_treatment(zone)."
                )
        values = require_column(self._cells, column, "cells", "treatment")
        return read_treatment(values, f"column {column!r}")[self._partition.rows]

    def _note_contradictions(self, start: Array) -> None:
        if "treated" in self._cells and is_treatment(values := self._cells["treated"]):
            marked = read_treatment(values, "column 'treated'")[self._partition.rows]
            if (against := ~marked & (start < self._end)).any():
                self.notes.append(
                    f"Cells {self._list(against)} have a date, and count as treated, though the "
                    "column 'treated' says otherwise. If they were not, leave their date blank."
                )

    def _with_arms(self, schedule: Schedule, values: pd.Series) -> Schedule:
        arms, treated = read_arms(values), schedule.treated
        if (missing := treated & arms.isna().to_numpy()).any():
            raise InputError(
                f"Cells {self._list(missing)} are treated, but have no arm. Give each one, or "
                "leave them untreated."
            )
        codes = pd.Series(pd.Categorical(values).codes, arms.index)[treated]
        names = tuple(codes.groupby(arms[treated]).min().sort_values(kind="stable").index)
        if len(names) > _MOST_ARMS:
            raise InputError(
                f"There are {len(names):,} arms, and at most {_MOST_ARMS} can be told apart. Merge "
                "some or, if they are amounts, give them as dose=."
            )
        if len({name.casefold() for name in names}) < len(names):
            self._note(f"Some arms differ only in case, and are kept apart: {listing(names)}.")
        arm = pd.Index(names, dtype=object).get_indexer(arms.astype(object)).clip(0)
        return replace(schedule, arm=arm.astype(np.int64), arms=names)

    def _dose_table(self) -> tuple[Array, Array]:
        """Return the doses by cell and step, and the time from which each step holds."""
        dose = self._design.dose
        if isinstance(dose, pd.Series) and dose.index.nlevels == 2 and self._names.nlevels == 1:
            dose = dose.reset_index()
        if not isinstance(dose, pd.DataFrame):
            return read_amounts(self._column(dose, "dose"))[:, None], np.array([-np.inf])
        table = self._wide(dose)
        times = elapsed_dates(pd.Series(table.columns), self._clock, "the dates of dose")
        if np.isinf(times).any():
            raise InputError("Some doses have no date. Give each the date from which it holds.")
        columns = [
            read_amounts(aligned(table.iloc[:, k], self._partition, "dose"))
            for k in np.argsort(times)
        ]
        return pd.DataFrame(columns).ffill().to_numpy().T, np.sort(times)

    def _wide(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table of doses with a row for each cell and a column for each date."""
        if table.shape[1] == 3 and all(isinstance(c, str) and not c[:1].isdigit() for c in table):
            named = table.columns.isin(self._names).all()
            cell = next((c for c in table if table[c].isin(self._names).all()), table.columns[0])
            date, amount = (c for c in table if c != cell)
            if table[amount].dtype.kind not in "fiu" or amount.lower() in _DATE_NAMES:
                date, amount = amount, date
            if not named and table.duplicated([cell, date]).any():
                raise InputError("The table of doses gives a cell two doses on one date. Keep one.")
            table = table if named else table.pivot(index=cell, columns=date, values=amount)
        by_row = table.index.isin(self._names).mean() >= table.columns.isin(self._names).mean()
        return table if by_row else table.T

    def _with_doses(self, schedule: Schedule, values: Array, times: Array) -> Schedule:
        bounds = np.append(times, np.inf)
        low, high = schedule.start[:, None], np.minimum(schedule.end, self._end)[:, None]
        lengths = np.diff(np.clip(bounds, low, high), axis=1) * schedule.treated[:, None]
        missing = ((lengths > 0) & np.isnan(values)).any(axis=1)
        if (missing := missing | (schedule.treated & (schedule.start < times[0]))).any():
            raise InputError(
                f"The dose is missing while cells {self._list(missing)} are treated. Give each a "
                "dose from its start on, or leave it untreated."
            )
        given, weights = values[lengths > 0], lengths[lengths > 0]
        if not len(given) or not np.ptp(given):
            raise InputError(
                "The dose is constant: every treated cell has the same one throughout, so no "
                "response to it can be seen. Drop dose=."
            )
        centre = float(np.average(given, weights=weights))
        spread = float(np.sqrt(np.average((given - centre) ** 2, weights=weights)))
        values = np.where(np.isnan(values) | ~schedule.treated[:, None], centre, values)
        return replace(schedule, doses=Doses(values, times[1:], centre, spread))

    def _neighbours(self, schedule: Schedule) -> Neighbours | None:
        graph = self._design.displacement
        if graph is None or isinstance(graph, bool | np.bool_):
            if not graph:
                return None
            cell, other = self._partition.neighbours()
            weight = np.ones(len(cell))
        else:
            cell, other, weight = self._links(graph)
        weight = weight / np.bincount(cell, weight, len(schedule))[cell]
        earlier = (schedule.start[other] < schedule.start[cell]) | ~schedule.treated[cell]
        if not (
            schedule.treated[other] & (earlier | (schedule.end[other] > schedule.end[cell]))
        ).any():
            raise InputError(
                "No untreated cell ever has a treated neighbour, so displacement cannot be seen. "
                "Drop displacement=, or give a graph with more neighbours."
            )
        return Neighbours(cell.astype(np.int64), other.astype(np.int64), weight)

    def _links(self, graph: Any) -> tuple[Array, Array, Array]:
        if hasattr(graph, "unique_ids") and hasattr(graph, "adjacency"):
            graph = graph.adjacency
        if not isinstance(graph, pd.Series) or graph.index.nlevels != 2:
            raise InputError(
                f"displacement takes True or a libpysal Graph, not a {type(graph).__name__}. "
                "Convert older weights with libpysal.graph.Graph.from_W."
            )
        names, ends = self._names.to_flat_index(), [graph.index.get_level_values(k) for k in (0, 1)]
        ids = ends[0].append(ends[1]).unique()
        lacking, unknown = names.difference(ids, sort=False), ids.difference(names, sort=False)
        if len(lacking) or len(unknown):
            raise InputError(
                f"The graph of displacement is over other cells: it lacks [{listing(lacking)}], "
                f"and has the unknown [{listing(unknown)}]. Build it from these cells, with their "
                "index."
            )
        cell, other, weight = *map(names.get_indexer, ends), graph.to_numpy(dtype=float)
        if not (weight >= 0).all():
            raise InputError(
                "The graph of displacement has negative or missing weights. Mend them."
            )
        kept = np.flatnonzero((weight > 0) & (cell != other))
        kept = kept[np.lexsort((other[kept], cell[kept]))]
        return cell[kept], other[kept], weight[kept]


def read_amounts(values: pd.Series) -> Array:
    """Read doses, with NaN for blanks."""
    blank = values.isna() | (values.astype(str).str.strip() == "")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~np.isfinite(numbers) & ~blank.to_numpy()).any():
        raise InputError(
            f"A dose must be a number, but cells {listing(values.index[wrong])} have "
            f"{listing(values[wrong].unique(), 3)}. For categories, use arm=."
        )
    return numbers
