"""The one table of a policy, and the schedule that it makes.

However a policy or an allocation was stated, it comes here as a DataFrame with a row for each
*spell*, which is one stretch of time for which a cell is treated.

=========  ==========================================================================
``cell``   The cell's position in the partition. A cell with no row is never treated.
``start``  On the study's clock.
``end``    On the study's clock, with infinity for none.
``arm``    Optional. The arm's name.
``dose``   Optional. A dose that changes on dates of its own is kept in `DoseSteps`.
=========  ==========================================================================
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.data.schedule import Schedule
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message
from geocausal.study.geometry.partition import Partition
from geocausal.study.tables.doses import DoseReader
from geocausal.study.tables.table import Table, options_of
from geocausal.study.tables.values import read_arms
from geocausal.study.time.clock import Clock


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
        dates = rows[part].astype(object)
        known = {date: clock.read(date, f"the {part}") for date in dates.dropna().unique()}
        rows[part] = np.array([np.inf if pd.isna(date) else known[date] for date in dates], float)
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


def within_period(spells: pd.DataFrame, names: pd.Index, clock: Clock, end: float) -> pd.DataFrame:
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
