"""From a fit's arguments to the one table of its policy, and from there to the core's schedule.

However a policy or an allocation was stated, it becomes a DataFrame with a row for each *spell*,
which is one stretch of time for which a cell is treated.

=========  ==========================================================================
``cell``   The cell's position in the partition. A cell with no row is never treated.
``start``  On the study's clock.
``end``    On the study's clock, with infinity for none.
``arm``    Optional. The arm's name.
``dose``   Optional. A dose that changes on dates of its own is kept in `DoseSteps`.
=========  ==========================================================================
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.data.schedule import Doses, Neighbours, Schedule
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, recorded, suggestion, warn
from geocausal.messages import Message, argument, keyword, phrase
from geocausal.study.columns import require_column
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.rings import (
    NO_OTHER_ARMS,
    followed_by_rings,
    has_rings,
    report_shared_places,
    ring_arms,
    with_their_rings,
)
from geocausal.study.tables import policy
from geocausal.study.tables.doses import DoseReader
from geocausal.study.tables.table import (
    Table,
    columns_by_cell,
    identifier_columns,
    options_of,
    require_agreement,
    series_by_cell,
)
from geocausal.study.tables.values import (
    ZERO_ARMS,
    Role,
    as_words,
    elapsed,
    is_treatment,
    means_never,
    read_amounts,
    read_arms,
    read_dates,
    read_treatment,
    report_unused_ends,
    report_unused_starts,
)
from geocausal.study.time.clock import Clock

#: A fit has no option of its own for the order of day and month.
_ORDER_ADVICE = phrase(
    "pandas.to_datetime(dates, dayfirst=True)", "--treatment-dayfirst or --no-treatment-dayfirst"
)
_MOST_ARMS = 20
_CELLS_PREVIEWED = 5


class DoseSteps(NamedTuple):
    """Doses by cell and step, with NaN for none, and the time from which each step holds."""

    values: Array
    since: Array

    @classmethod
    def of_spells(cls, spells: pd.DataFrame, cells: int) -> "DoseSteps":
        """Give each cell the dose of its latest spell, or before that of its first."""
        earlier = spells.groupby("cell")["dose"].shift()
        changes = spells[spells["dose"] != earlier]
        since, step = np.unique(
            changes["start"].where(earlier.notna(), -np.inf), return_inverse=True
        )
        values = np.full((cells, len(since)), np.nan)
        values[changes["cell"], step] = changes["dose"]
        return cls(pd.DataFrame(values).ffill(axis=1).to_numpy(), since)

    @classmethod
    def of_table(
        cls, frame: pd.DataFrame, cells: GeoDataFrame, partition: Partition, clock: Clock
    ) -> tuple["DoseSteps", str]:
        """Read a table of doses by cell and date, and give an account of the match."""
        table = Table.of_frame(frame, "the table of doses", partition.names)
        with options_of("read_doses"):
            doses, account = DoseReader(table, cells, clock=clock).read()
        since = np.array([clock.read(date, "the dates of dose") for date in doses.columns])
        order = np.argsort(since, kind="stable")
        values = doses.iloc[partition.rows, order].ffill(axis=1).to_numpy()
        return cls(values, since[order]), account

    @property
    def is_dosed(self) -> Array:
        """Whether each cell ever has a dose other than zero."""
        return (np.nan_to_num(self.values) != 0).any(axis=1)


def on_the_clock(rows: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """Convert the parsed dates of a policy's rows, with infinity for those that are missing."""
    rows = rows.reset_index(drop=True)
    for part in {"start", "end"}.intersection(rows):
        rows[part] = elapsed(rows[part], clock, f"the {part}")
    return rows


def checked(spells: pd.DataFrame, names: pd.Index, clock: Clock) -> pd.DataFrame:
    """Return the spells that have a start, by cell and then by time, or refuse them."""

    def cells(rows: pd.Series) -> str:
        return listing(names[spells["cell"][rows].unique()])

    def dates(row: int) -> str:
        start, end = spells.loc[row, ["start", "end"]]
        until = f"to {clock.text(end)}" if np.isfinite(end) else "with no end"
        return f"from {clock.text(start)} {until}"

    has_start = np.isfinite(spells["start"])
    if (headless := ~has_start & np.isfinite(spells["end"])).any():
        raise InputError(
            f"A spell of cells {cells(headless)} has an end but no start. Give each its start."
        )
    spells = spells[has_start].sort_values(["cell", "start", "end"]).reset_index(drop=True)
    if (copies := spells.duplicated()).any():
        warn(f"The table of spells repeats rows of cells {cells(copies)}. Each counts once.")
        spells = spells[~copies].reset_index(drop=True)
    if (backward := spells["end"] <= spells["start"]).any():
        raise InputError(
            "Treatment must end after it starts. It ends before it starts, or as it does, in cells "
            f"{cells(backward)}: the first runs {dates(backward.idxmax())}. A date stands for its "
            "first instant, so a spell of one day ends on the next."
        )
    if (overlapping := spells["start"] < spells.groupby("cell")["end"].shift()).any():
        row = overlapping.idxmax()
        raise InputError(
            f"Spells overlap in cells {cells(overlapping)}: the first has one {dates(row - 1)}, "
            f"and one {dates(row)}. Merge them, or end each no later than the next starts."
        )
    if "dose" in spells and (blank := spells["dose"].isna()).any():
        raise InputError(f"Some spells of cells {cells(blank)} have no dose. Give each one.")
    if "dose" in spells and (negative := spells["dose"] < 0).any():
        warn(
            f"Some spells of cells {cells(negative)} have a negative dose, which is taken as it is."
        )
    return spells


def _within_period(spells: pd.DataFrame, names: pd.Index, clock: Clock, end: float) -> pd.DataFrame:
    """Drop the spells outside the study's period, and cut those that began before it."""
    whole = f"{clock.text(0)} to {clock.text(end)}"
    outside = (spells["start"] >= end) | (spells["end"] <= 0)
    if outside.all():
        raise InputError(
            f"No spell lies within the study's period, {whole}. No cell has a start that counts, "
            "so check the dates of treatment, and the study's start and end."
        )
    if outside.any():
        warn(
            f"{outside.sum():,} spells of cells {listing(names[spells['cell'][outside].unique()])} "
            f"lie outside the study's period, {whole}, and are left out."
        )
    spells = spells[~outside].reset_index(drop=True)
    if (early := spells["start"] < 0).any():
        warn(
            f"Cells {listing(names[spells['cell'][early]])} were treated before the study's "
            f"period, {whole}. They count as treated from its start, and say little of the effect. "
            + Message("If you have earlier events, move {start} back.")
        )
    return spells.assign(start=spells["start"].clip(lower=0.0))


def arms_of(spells: pd.DataFrame, names: pd.Index) -> pd.Series:
    """Return the name of each spell's arm, which none may lack."""
    arms = read_arms(spells["arm"].set_axis(names[spells["cell"]]))
    if arms.isna().any():
        raise InputError(
            f"Cells {listing(arms.index[arms.isna()].unique())} are treated, but have no arm. Give "
            "each spell one, or leave them untreated."
        )
    return arms


def arm_numbers(arms: pd.Series, known: tuple[str, ...]) -> Array:
    """Return the position of each arm among those of a study, or -1."""
    return pd.Index(read_arms(pd.Series(known, dtype=object))).get_indexer(arms.astype(object))


def with_spells(schedule: Schedule, spells: pd.DataFrame, arm: Array) -> Schedule:
    """Treat the cells that have spells, and no others, given the number of each spell's arm.

    A spell that takes up at once from one in the same arm goes on with its stretch of treatment.
    """
    if spells.empty:
        return schedule.treating(False)
    cell, start, end = (spells[column].to_numpy() for column in ("cell", "start", "end"))
    goes_on = (cell[1:] == cell[:-1]) & (start[1:] == end[:-1]) & (arm[1:] == arm[:-1])
    opens = np.append(True, ~goes_on)
    closes = np.append(~goes_on, True)
    schedule = schedule.with_spells(cell[opens], start[opens], end[closes], arm[opens])
    return schedule.treating(np.isin(np.arange(len(schedule)), cell))


def by_cell(value: Any, cells: GeoDataFrame, partition: Partition, what: str) -> pd.Series:
    """Return a Series, or the cells' column of that name, in the partition's order."""
    if not isinstance(value, pd.Series):
        value = require_column(cells, value, "cells", what)
    values, _ = series_by_cell(value, cells, what)
    return values.iloc[partition.rows]


def one_date(value: Any, cells: GeoDataFrame, what: str) -> Any:
    """Return an option if it is one date for all cells, and None if they have their own."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return None
    if isinstance(value, str) and value in cells.columns:
        return None
    if what == "treatment_end" and means_never(value):
        return value
    if isinstance(value, str) and value.strip() and not any(c.isdigit() for c in value):
        raise InputError(
            argument(what, value)
            + f" is neither a time nor a column of the cells. {suggestion(value, cells.columns)}"
        )
    if not isinstance(value, Hashable):
        raise InputError(
            f"{what} takes a date, a column of the cells, or a Series or table by cell, not a "
            f"{type(value).__name__}."
        )
    return value


class ScheduleReader:
    """Reads a design's treatment, and gathers the notices that it calls for."""

    def __init__(
        self, cells: GeoDataFrame, design: Design, partition: Partition, clock: Clock, end: float
    ) -> None:
        self._cells = cells
        self._design = design
        self._partition = partition
        self._clock = clock
        self._end = end
        self._names = partition.names
        #: The options that are one date for all cells, each read once.
        self._common: dict[str, float | None] = {}
        self.notes: list[str] = []
        #: How the rows of each table matched the cells.
        self.matches: list[str] = []

    def read(self) -> Schedule:
        """Return the schedule."""
        with recorded(self.notes):
            doses = self._doses()
            if self._design.has_doses_throughout:
                assert doses is not None
                return self._throughout(doses)
            arms = self._arms()
            spells = self._of_table()
            if spells is None:
                spells = self._of_columns(arms, doses)
            return self._schedule(spells, arms, doses)

    def _schedule(
        self, spells: pd.DataFrame, arms: pd.Series | None, doses: DoseSteps | None
    ) -> Schedule:
        """Make the schedule of the policy's table, given any arms and doses by cell."""
        first = self._for_all("treatment_time")
        spells = checked(spells, self._names, self._clock)
        if first is None:
            spells = _within_period(spells, self._names, self._clock, self._end)
            first = spells["start"].min()
        # The cells with no spell have the dates and the arm that treating them would mean.
        schedule = Schedule.at_once(np.full(len(self._names), False), first)
        if (last := self._for_all("treatment_end")) is not None:
            schedule = replace(schedule, end=np.full(len(schedule), last))
        arm = np.zeros(len(spells), np.int64)
        if arms is not None:
            spells["arm"] = arms.iloc[spells["cell"]].array
        if "arm" in spells:
            given = arms_of(spells, self._names)
            schedule = replace(schedule, arms=_in_their_order(given, spells["arm"]))
            arm = arm_numbers(given, schedule.arms)
        if arms is not None:
            schedule = replace(schedule, arm=arm_numbers(read_arms(arms), schedule.arms).clip(0))
        schedule = with_spells(schedule, spells, arm)

        if "dose" in spells:
            doses = DoseSteps.of_spells(spells, len(schedule))
        if doses is not None:
            schedule = self._with_doses(schedule, doses)
        displacement = self._design.displacement
        neighbours = _read_neighbours(displacement, self._partition, schedule, self._end)
        return replace(schedule, neighbours=neighbours)

    def _throughout(self, doses: DoseSteps) -> Schedule:
        """Return the schedule in which every cell has a dose from the study's start on."""
        if doses.since[0] > 0:
            raise InputError(
                f"The doses begin at {self._clock.text(doses.since[0])}, after the study's start "
                f"at {self._clock.text(0)}. Give earlier doses, which may be zero, or a later "
                "start."
            )
        schedule = self._with_doses(Schedule.at_once(np.full(len(self._names), True), 0.0), doses)
        assert schedule.doses is not None
        return replace(schedule, doses=schedule.doses._replace(centre=0.0), throughout=True)

    def _with_doses(self, schedule: Schedule, doses: DoseSteps) -> Schedule:
        values, since = doses
        idle = doses.is_dosed & ~schedule.treated
        if idle.any() and not isinstance(self._design.dose, str):
            warn(f"Cells {self._list(idle)} have a dose but are not treated, so it is not used.")
        lengths = schedule.time_due(np.append(since, np.inf), self._end)
        lengths *= schedule.treated[:, None]
        missing = ((lengths > 0) & np.isnan(values)).any(axis=1)
        if (missing := missing | (schedule.treated & (schedule.start < since[0]))).any():
            raise InputError(
                f"The dose is missing while cells {self._list(missing)} are treated. Give each a "
                "dose from its start on, or leave it untreated."
            )
        given = values[lengths > 0]
        weights = lengths[lengths > 0]
        if not len(given) or not np.ptp(given):
            raise InputError(
                Message(
                    "The dose is constant: every treated cell has the same one throughout, so no "
                    "response to it can be seen. Drop {dose=}."
                )
            )
        centre = float(np.average(given, weights=weights))
        spread = float(np.sqrt(np.average((given - centre) ** 2, weights=weights)))
        values = np.where(np.isnan(values) | ~schedule.treated[:, None], centre, values)
        return replace(schedule, doses=Doses(values, since[1:], centre, spread))

    def _of_table(self) -> pd.DataFrame | None:
        """Return the spells of a table of spells or of a panel, if the design has one."""
        design = self._design
        status = None
        if design.spells is None:
            if not isinstance(design.treatment_time, pd.DataFrame):
                return None
            table = Table.of_frame(design.treatment_time, "the table of treatment", self._names)
            if design.treatment != "treated":
                status = table.find(None, "", design.treatment)
            with options_of("join_table"):
                if not policy.is_panel(table, self._cells, self._clock, treated=status):
                    return None
            if design.treatment_end is not None:
                raise InputError(Message("A panel has its own ends. Drop {treatment_end=}."))
        elif isinstance(design.spells, pd.DataFrame):
            table = Table.of_frame(design.spells, "the table of spells", self._names)
        else:
            raise InputError(
                f"spells takes a DataFrame with the columns 'cell', 'start' and 'end', not a "
                f"{type(design.spells).__name__}. pandas.read_csv() reads one from a file."
            )
        spells, account = policy.read_spells(table, self._cells, self._clock, treated=status)
        self.matches.append(account)
        for part in ("arm", "dose"):
            if part in spells and getattr(design, part) is not None:
                flag = keyword(part, "=")
                raise InputError(
                    f"The table of spells has each {part}, so " + flag + " has no use."
                )
        spells["cell"] = self._names.to_flat_index().get_indexer(spells["cell"])
        spells = on_the_clock(spells, self._clock)
        cells = self._cells.iloc[self._partition.rows]
        report_shared_places(spells, cells, self._partition.polygons)
        return followed_by_rings(spells, cells)

    def _of_columns(self, arms: pd.Series | None, doses: DoseSteps | None) -> pd.DataFrame:
        """Return the spells that dates state, whether they are one for all or each cell's own."""
        given = {"start": self._design.treatment_time, "end": self._design.treatment_end}
        if isinstance(given["start"], pd.DataFrame):
            given["start"] = self._starts_from(given["start"])
        if isinstance(given["end"], pd.DataFrame):
            raise InputError(
                keyword("treatment_end") + " takes no table. Add its columns to the cells with "
                "geocausal.join_table(cells, table), and name one."
            )
        start = self._dates(given["start"], "start")
        end = self._dates(given["end"], "end")
        treated = self._chosen(start, arms, doses)
        rows = self._cells.iloc[self._partition.rows[treated & np.isfinite(start)]]
        others = rows.loc[:, rows.columns != getattr(given["start"], "name", given["start"])]
        if self._design.treatment_end is None:
            remedy = "The cells stay treated. To end their treatment, give "
            report_unused_ends(others, "the cells", remedy, "treatment_end")
        if self._for_all("treatment_time") is not None:
            report_unused_starts(others, "the cells", "treatment_time")
        stray = np.isinf(start) & np.isfinite(end)
        if stray.any() and self._for_all("treatment_end") is None:
            warn(f"Cells {self._list(stray)} have an end but no start, and count as untreated.")

        spells = [pd.DataFrame({"start": start, "end": end})[treated & np.isfinite(start)]]
        if all(isinstance(name, str) and name in self._cells for name in given.values()):
            for later in policy.spell_columns(self._cells, given)[1:]:
                start = self._dates(later["start"], "start")
                end = self._dates(later["end"], "end")
                spells.append(pd.DataFrame({"start": start, "end": end})[treated])
        return pd.concat(spells).reset_index(names="cell")

    def _starts_from(self, frame: pd.DataFrame) -> pd.Series:
        """Return the starts in a table that has one for each treated cell."""
        table = Table.of_frame(frame, "the table of treatment", self._names)
        with options_of("join_table"):
            names = table.id_column(None, self._cells, table.date_column(None))
            table = policy.without_periods(table, names)
            joined, match = columns_by_cell(table, self._cells, names, "refuse")
        column = policy.start_column(table, names)
        require_agreement(joined[column], joined)
        self.matches.append(match.account)
        remedy = "To use it, add it to the cells with geocausal.join_table(cells, table)."
        if self._design.treatment_end is None:
            report_unused_ends(joined.drop(columns=column), table.name, remedy)
        unused = table.headed("treated", "arm", "dose")
        for heading in unused:
            warn(f"Column {heading!r} of {table.name} was not used. {remedy}")
        policy.report_unused(table, {"start": column}, names, *unused)
        return joined[column]

    def _chosen(self, start: Array, arms: pd.Series | None, doses: DoseSteps | None) -> Array:
        """Return the cells that are to be treated, as far as anything but their dates says."""
        column = self._design.treatment
        if column == "treated" and self._for_all("treatment_time") is None:
            if column in self._cells and is_treatment(self._cells[column]):
                against = ~self._marked(column, start) & (start < self._end)
                if against.any():
                    warn(
                        f"Cells {self._list(against)} have a date, and count as treated, though "
                        "the column 'treated' says otherwise. If they were not, leave their date "
                        "blank."
                    )
            return np.full(len(self._names), True)
        if column != "treated" or column in self._cells:
            values = require_column(self._cells, column, "cells", "treatment")
            require_agreement(values, self._cells)
            return self._marked(column, start)
        if arms is not None:
            arms = read_arms(arms)
            if (zero := as_words(arms).isin(ZERO_ARMS).to_numpy()).any():
                warn(
                    f"Cells {self._list(zero)} have arm {arms[zero].min()}, and count as "
                    "untreated. If it is a treatment, mark the treated cells in a column 'treated'."
                )
            return arms.notna().to_numpy() & ~zero
        if doses is not None:
            return doses.is_dosed
        raise InputError(
            Message(
                "The cells have no column 'treated'. Name the column of treatment with "
                "{treatment=}, or make one with cells.ppcausal.assign_treatment(zone)."
            )
        )

    def _marked(self, column: Hashable, start: Array) -> Array:
        """Read a column of treatment. The rings around treated sites are exposed too."""
        marked = read_treatment(self._cells[column], f"column {column!r}")
        marked = with_their_rings(self._cells, marked)[self._partition.rows]
        if (undated := marked & np.isinf(start)).any():
            warn(
                f"Cells {self._list(undated)} have no start, and count as untreated, though the "
                f"column {column!r} says otherwise. If they were treated, give their dates."
            )
        return marked

    def _for_all(self, what: str) -> float | None:
        """Return an option on the clock, if it is one date for all cells."""
        if what not in self._common:
            value = one_date(getattr(self._design, what), self._cells, what)
            is_date = value is not None and not (what == "treatment_end" and means_never(value))
            self._common[what] = self._clock.read(value, what) if is_date else None
        return self._common[what]

    def _dates(self, value: Any, role: Role) -> Array:
        """Return each cell's start or end, with infinity for none."""
        what = "treatment_time" if role == "start" else "treatment_end"
        if value is None or one_date(value, self._cells, what) is not None:
            common = self._for_all(what)
            return np.full(len(self._names), np.inf if common is None else common)
        values = self._column(value, what)
        source = what if values.name is None else f"column {values.name!r}"
        dates = read_dates(values, source, role=role, clock=self._clock, order_advice=_ORDER_ADVICE)
        return elapsed(dates, self._clock, source)

    def _arms(self) -> pd.Series | None:
        """Return each cell's arm: the user's, or else its ring around a site."""
        arm = self._design.arm
        if not has_rings(self._cells):
            return None if arm is None else self._column(arm, "arm")
        if arm is not None and not (isinstance(arm, str) and arm == "ring"):
            raise InputError(NO_OTHER_ARMS)
        return ring_arms(self._cells).iloc[self._partition.rows]

    def _doses(self) -> DoseSteps | None:
        dose = self._design.dose
        if dose is None:
            return None
        is_long = isinstance(dose, pd.Series) and dose.index.nlevels > self._names.nlevels
        if not is_long and not isinstance(dose, pd.DataFrame):
            return DoseSteps(read_amounts(self._column(dose, "dose"))[:, None], np.array([-np.inf]))
        doses, account = DoseSteps.of_table(dose, self._cells, self._partition, self._clock)
        self.matches += [] if dose.index.identical(self._cells.index) else [account]
        return doses

    def _column(self, value: Any, what: str) -> pd.Series:
        """Return a column of the cells or a Series, in the partition's order."""
        if not isinstance(value, pd.Series):
            value = require_column(self._cells, value, "cells", what)
        values, account = series_by_cell(value, self._cells, what)
        self.matches += [account] if account else []
        require_agreement(values, self._cells)
        return values.iloc[self._partition.rows]

    def _list(self, cells: Array) -> str:
        return listing(self._names[cells])


def _in_their_order(arms: pd.Series, written: pd.Series) -> tuple[str, ...]:
    """Return the names of the arms, in the sorted or categorical order of what was written."""
    first_codes = pd.Series(pd.Categorical(written).codes).groupby(arms.to_numpy()).min()
    names = tuple(first_codes.sort_values(kind="stable").index)
    if len(names) > _MOST_ARMS:
        raise InputError(
            f"There are {len(names):,} arms, and at most {_MOST_ARMS} can be told apart. "
            + Message("Merge some or, if they are amounts, give them as {dose=}.")
        )
    if len({name.casefold() for name in names}) < len(names):
        warn(f"Some arms differ only in case, and are kept apart: {listing(names)}.")
    return names


def cell_labels(cells: pd.DataFrame) -> list[str]:
    """Name each cell for a reader. One that is only numbered gets its first identifier too."""
    labels = [repr(name) if isinstance(name, str) else str(name) for name in cells.index]
    if cells.index.name is not None or cells.index.dtype.kind not in "iu":
        return labels
    for heading, values in identifier_columns(cells).items():
        return [
            f"row {label} ({heading} {value})" for label, value in zip(labels, values, strict=True)
        ]
    return [f"row {label}" for label in labels]


def preview(schedule: Schedule, labels: list[str], clock: Clock) -> str:
    """Say how many cells are treated, and describe the first few to start."""
    treated = np.flatnonzero(schedule.treated).tolist()
    treated.sort(key=lambda k: (schedule.start[k], len(labels[k]), labels[k]))
    first = treated[:_CELLS_PREVIEWED]
    described = [f"{labels[cell]} {_treatment(schedule, cell, clock)}" for cell in first]
    if len(treated) > _CELLS_PREVIEWED:
        last = clock.text(schedule.start[treated].max())
        described.append(f"and {len(treated) - _CELLS_PREVIEWED:,} more, the last from {last}")
    text = f"{len(treated):,} of {len(schedule):,} cells are treated: {'; '.join(described)}."
    if schedule.arms:
        counts = [schedule.in_arm(k).treated.sum() for k in range(len(schedule.arms))]
        arms = [f"{arm!r} has {count:,}" for arm, count in zip(schedule.arms, counts, strict=True)]
        text += f" Of the arms, {', '.join(arms)}."
    return text


def _treatment(schedule: Schedule, cell: int, clock: Clock) -> str:
    text = f"from {clock.text(schedule.start[cell])}"
    if np.isfinite(schedule.end[cell]):
        text += f" to {clock.text(schedule.end[cell])}"
    if (spells := np.count_nonzero(schedule.ends[cell] > schedule.starts[cell])) > 1:
        text += f", in {spells} spells"
    if schedule.arms:
        text += f", {'first ' if spells > 1 else ''}in arm {schedule.arms[schedule.arm[cell]]!r}"
    if schedule.doses is not None:
        just_after = np.nextafter(schedule.start[[cell]], np.inf)
        dose = schedule.doses.at(np.array([cell]), just_after)[0]
        text += f", at {'first ' if len(schedule.doses.changes) else ''}dose {dose:g}"
    return text


def _read_neighbours(
    graph: Any, partition: Partition, schedule: Schedule, end: float
) -> Neighbours | None:
    """Return the links that the argument ``displacement`` asks for, if any."""
    if graph is None or isinstance(graph, bool | np.bool_):
        if not graph:
            return None
        partition.require_map("Displacement to the cells that share a border")
        cell, other = partition.neighbours()
        weight = np.ones(len(cell))
    else:
        cell, other, weight = _links(graph, partition.names)
    weight = weight / np.bincount(cell, weight, len(schedule))[cell]
    links = Neighbours(cell.astype(np.int64), other.astype(np.int64), weight)
    periods = replace(schedule, neighbours=links).cell_periods(np.array([0.0, end]))
    if not periods.treated_neighbours[~periods.status].any():
        raise InputError(
            Message(
                "No untreated cell ever has a treated neighbour, so displacement cannot be seen. "
                "Drop {displacement=}, or give a graph with more neighbours."
            )
        )
    return links


def _links(graph: Any, cells: pd.Index) -> tuple[Array, Array, Array]:
    if hasattr(graph, "unique_ids") and hasattr(graph, "adjacency"):
        graph = graph.adjacency
    if not isinstance(graph, pd.Series) or graph.index.nlevels != 2:
        raise InputError(
            f"displacement takes True or a libpysal Graph, not a {type(graph).__name__}. "
            "Convert older weights with libpysal.graph.Graph.from_W."
        )
    names = cells.to_flat_index()
    ends = [graph.index.get_level_values(k) for k in (0, 1)]
    ids = ends[0].append(ends[1]).unique()
    lacking = names.difference(ids, sort=False)
    unknown = ids.difference(names, sort=False)
    if len(lacking) or len(unknown):
        raise InputError(
            f"The graph of displacement is over other cells: it lacks [{listing(lacking)}], "
            f"and has the unknown [{listing(unknown)}]. Build it from these cells, with their "
            "index."
        )
    cell, other, weight = *map(names.get_indexer, ends), graph.to_numpy(dtype=float)
    if not (weight >= 0).all():
        raise InputError("The graph of displacement has negative or missing weights. Mend them.")
    kept = np.flatnonzero((weight > 0) & (cell != other))
    kept = kept[np.lexsort((other[kept], cell[kept]))]
    return cell[kept], other[kept], weight[kept]
