"""One validated study: the user's frames, and the same in plain arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.background.layout import surroundings
from geocausal.core.data.catalogue import FROM_THE_START, Catalogue, Setting, not_with_kinds
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.models import Hawkes, Model
from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, warn
from geocausal.messages import Message
from geocausal.study.backgrounds import as_log_linear
from geocausal.study.columns import area_columns, numbers_in, require_column
from geocausal.study.counts import CountTable
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition, active_geometry, has_geometry
from geocausal.study.kinds import check_weights, with_kinds
from geocausal.study.schedule import ScheduleReader, by_cell, cell_labels, one_date, preview
from geocausal.study.selection import Selection, describe_left_out, select_events
from geocausal.study.strata import with_strata
from geocausal.study.surface import as_shapes, build_field
from geocausal.study.tables.values import read_treatment
from geocausal.study.time.clock import Clock


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Events and cells, with units and order settled."""

    #: Copies of the user's frames.
    events: GeoDataFrame
    cells: GeoDataFrame
    design: Design
    partition: Partition
    clock: Clock
    catalogue: Catalogue
    #: The position in ``events`` of each event of the catalogue.
    rows: Array
    #: By row of ``events``: its cell in the partition's order, or -1.
    event_cell: Array
    #: The magnitude from which marks are measured, if the model has marks.
    m0: float | None
    #: The number of events that were left out, by reason.
    left_out: dict[str, int]
    background_text: str
    notes: tuple[str, ...]
    #: Where times are coarse and have had only a uniform draw: the bounds of each, as two columns.
    steps: Array | None = None
    #: Where a model has drawn them again: each event's uniform draw, by which it is recognised.
    uniform_t: Array | None = None

    @classmethod
    def build(
        cls,
        events: GeoDataFrame,
        cells: GeoDataFrame,
        design: Design,
        model: Model,
        seed: int,
        *,
        announce: bool = False,
        by_lot: bool = False,
    ) -> "Study":
        """Check the frames, and convert them. With ``announce``, say who is treated and when."""
        partition = _partition(events, cells, design)
        window = as_shapes(np.array([partition.window]))
        start = one_date(design.treatment_time, cells, "treatment_time")
        if design.count is None and design.cell is None:
            selected = select_events(events, partition, design, model, seed, start)
            reader = ScheduleReader(cells, design, partition, selected.clock, selected.end)
            schedule = reader.read()
            panel, asked, described = None, design.background, cells
        else:
            counts = CountTable(events, cells, partition, design, start)
            reader = ScheduleReader(cells, design, partition, counts.clock, counts.end)
            schedule = reader.read()
            selected, panel, asked, described = counts.counted(schedule, model, seed)
        selected = replace(selected, treatment_time=schedule.first)
        before = int(np.searchsorted(selected.t, selected.treatment_time, side="right"))
        notes = [*partition.notes, *selected.notes, *reader.matches, *reader.notes]
        notes += _check_periods(selected, before, schedule, model)
        notes += _check_arms(selected, schedule)
        labels = cell_labels(cells.iloc[partition.rows])
        for line in (*reader.matches, preview(schedule, labels, selected.clock)):
            inform(line, printed=announce)

        background = as_log_linear(design.background)
        trains = background.kde is not None and background.kde.points is None
        training = before // 2 if trains else 0
        times = (selected.treatment_time, selected.end)
        field, patches, text = build_field(
            asked, described, partition, window, selected.clock, times,
            selected.xy[:training], model.disperses, panel,
        )  # fmt: skip
        scored_from = trained_until = (
            float(selected.t[training - 1]) if training else FROM_THE_START
        )
        if design.pre_period == "history" or not before:
            scored_from = selected.treatment_time
        own_rate = design.pre_period == "own_rate" and bool(before)
        marks = model.mark_law(selected.mark, selected.m0)
        clusters = _read_clusters(cells, design.cluster, partition)
        setting = Setting(
            window,
            field,
            schedule,
            marks,
            scored_from,
            selected.end,
            own_rate,
            trained_until,
            clusters,
        )
        if field.flexible and model.channels:
            setting = replace(setting, surroundings=surroundings(setting, selected.cell[:before]))
        patch = patches.locate(selected.xy, selected.cell)
        catalogue = Catalogue(
            setting, selected.t, selected.xy, selected.mark, patch, selected.counts
        )
        catalogue = with_kinds(catalogue, events, selected.rows, design, notes)
        catalogue = with_strata(catalogue, design, cells, partition, by_lot, notes)
        barren = field.level[patch[catalogue.first_scored :]] == 0
        if barren.any() and not model.disperses:
            where = partition.names[np.unique(catalogue.cell[catalogue.first_scored :][barren])]
            events_there = catalogue.total(catalogue.first_scored + np.flatnonzero(barren))
            raise InputError(
                f"{events_there:,} events lie where the exposure is zero, in cells "
                f"{listing(where)}. Give those places a small exposure, or drop the events."
            )
        if design.weight is not None:
            notes.append(check_weights(events, design.weight, selected.rows))
        return cls(
            events.copy(), cells.copy(), design, partition, selected.clock, catalogue,
            selected.rows, selected.reported_cell, selected.m0, selected.left_out, text,
            tuple(notes), selected.steps if np.ptp(selected.steps, axis=1).any() else None,
        )  # fmt: skip

    def keeping(self, events: Array | slice) -> "Study":
        """Return the study with only some of the catalogue's events."""
        return replace(
            self,
            catalogue=self.catalogue.take(events),
            rows=self.rows[events],
            steps=None if self.steps is None else self.steps[events],
            uniform_t=None if self.uniform_t is None else self.uniform_t[events],
        )

    def retimed(self, imputed_times: ImputedTimes) -> "Study":
        """Return the study with a model's draws of its coarse times, and say how they went."""
        study = self
        if imputed_times.t is not None:
            order = np.argsort(imputed_times.t, kind="stable")
            note = "Within their steps, the times were then drawn again from the fitted model."
            study = replace(
                self,
                catalogue=self.catalogue.at_times(imputed_times.t),
                rows=self.rows[order],
                notes=(*self.notes, note),
                steps=None,
                uniform_t=self.catalogue.t[order],
            )
        if not imputed_times.caution:
            return study
        warn(imputed_times.caution)
        return replace(study, notes=(*study.notes, imputed_times.caution))

    @cached_property
    def weights(self) -> Array:
        """The weight of each event of the catalogue, which is 1 if they have none."""
        if self.design.weight is None:
            return np.ones(len(self.catalogue))
        return numbers_in(self.events, self.design.weight, "weight")[self.rows]

    @property
    def amounts(self) -> Array:
        """What each row of the catalogue adds to a total: its events, times their weight."""
        return self.catalogue.size * self.weights

    @property
    def typical_weight(self) -> float:
        """``Σ w² / Σ w``, which is the variance of a Poisson total of the weights over its mean."""
        return float(self.amounts @ self.weights / self.amounts.sum())

    @property
    def counted(self) -> str:
        """What the effects are numbers of, in words."""
        return "events" if self.design.weight is None else "weighted events"

    @property
    def as_reported(self) -> Catalogue:
        """The catalogue with each event in the cell where it was reported, before any spreading."""
        patch = self.catalogue.setting.field.first_patch[self.event_cell[self.rows]]
        return replace(self.catalogue, patch=patch)

    @property
    def observed_counts(self) -> Array:
        """The events after treatment, or their weight, by cell in the partition's order."""
        later = slice(self.catalogue.first_post, None)
        cell = self.event_cell[self.rows[later]]
        counts = np.bincount(cell, self.amounts[later], len(self.partition))
        return np.rint(counts).astype(np.int64) if self.design.weight is None else counts

    def require_single_events(self, what: str) -> None:
        """Refuse something that needs each event's own time and place, if the rows are counts."""
        if self.catalogue.counts is not None:
            raise InputError(
                f"{what} needs each event's own time and place, and this fit has only their counts."
            )

    def require_no_kinds(self, what: str) -> None:
        """Refuse something that has not been made to tell kinds of event apart."""
        if self.catalogue.kind is not None:
            raise InputError(not_with_kinds(what))

    def by_event(self, values: Array) -> Array:
        """Put values in the order of the user's events, with NaN for those left out.

        A row that stands for several events gets their mean.
        """
        events = np.bincount(self.rows, minlength=len(self.events))
        totals = np.bincount(self.rows, values, len(self.events))
        return np.where(events > 0, totals / np.maximum(events, 1), np.nan)

    def by_cell(self, columns: dict[str, Any]) -> pd.DataFrame:
        """Make a table by cell, in the user's order, from columns in the partition's."""
        data = {name: self.partition.to_rows(values) for name, values in columns.items()}
        return pd.DataFrame(data, index=self.cells.index)

    def read_labels(self, column: Hashable) -> Array:
        """Read the true labels, in the catalogue's order."""
        values = require_column(self.events, column, "events", "labels").iloc[self.rows]
        known = values.notna().to_numpy() | (np.arange(len(values)) >= self.catalogue.first_post)
        labels = np.zeros(len(values), np.uint8)
        labels[known] = read_treatment(values[known], f"the labels in column {column!r}")
        if early := np.count_nonzero(labels[: self.catalogue.first_post]):
            raise InputError(
                f"Column {column!r} labels {early:,} events as treated before treatment began. "
                + Message("Label them 0, or check {treatment_time}.")
            )
        return labels


def _partition(events: pd.DataFrame, cells: Any, design: Design) -> Partition:
    """Check the cells. They need no map if the rows name them."""
    if design.cell is not None:
        is_plain = isinstance(cells, pd.DataFrame) and not has_geometry(cells)
        return Partition.without_a_map(cells) if is_plain else Partition.from_frame(cells)
    if not isinstance(events, GeoDataFrame):
        named = area_columns(events)
        raise InputError(
            "The events have no geometry. Read them with geocausal.read_events(), or make them a "
            "GeoDataFrame. "
            + (
                Message("If a column names their cells, give it, as in {cell=}.", cell=named[0])
                if named
                else Message("If a column names their cells, give it as {cell=}.")
            )
        )
    kind = active_geometry(events, "events")[:1].geom_type.iloc[0]
    if kind in ("Polygon", "MultiPolygon"):
        if active_geometry(cells, "cells").geom_type.iloc[0] == "Point":
            raise InputError(
                "The events must be points and the cells polygons, but they are the other way "
                "round. The call is events.ppcausal.fit(cells, ...)."
            )
        if design.count is not None:
            raise InputError(
                Message("These counts are of areas. Name the column of their cells with {cell=}.")
            )
    return Partition.from_frame(cells)


def _read_clusters(cells: GeoDataFrame, column: Hashable, partition: Partition) -> Array | None:
    if column is None:
        return None
    values = by_cell(column, cells, partition, "cluster")
    if values.isna().any():
        raise InputError(
            f"Cells {listing(values.index[values.isna()])} have no value in the column of "
            "clusters. Give each cell one."
        )
    return pd.factorize(values)[0]


def checked_model(model: object) -> Model:
    """Return the model, which by default is `Hawkes`."""
    if model is None:
        return Hawkes()
    if not isinstance(model, Model):
        raise InputError(
            f"model must be geocausal.Hawkes(), geocausal.ETAS() or geocausal.Poisson(), with the "
            f"brackets, not {model!r}."
        )
    return model


def checked_seed(seed: object) -> int:
    """Return the seed. None draws a fresh one, which is then recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return int(seed)


def _quiet_ends(selected: Selection) -> list[str]:
    """Warn of a long stretch with no events at either end, where the record may not reach."""
    t = selected.t
    end = selected.end
    text = selected.clock.text
    notes = []
    for low, high in ((0.0, t[0]), (t[-1], end)):
        if high - low > max(0.1 * end, 50 * (t[-1] - t[0]) / len(t)):
            notes.append(
                f"There are no events from {text(low)} to {text(high)}. If none were recorded "
                "then, change the study's start or end: the fit takes that time for a quiet one."
            )
            warn(notes[-1])
    return notes


def _check_arms(selected: Selection, schedule: Schedule) -> list[str]:
    """Refuse an arm whose cells have no events, and warn of one that had none under treatment."""
    arm = schedule.arm_at(selected.cell, selected.t)
    notes = []
    for k, name in enumerate(schedule.arms):
        if not schedule.in_arm(k).treated[selected.cell].any():
            raise InputError(
                f"The cells of arm {name!r} have no events in the study, so its effect cannot be "
                "seen. Merge it with another arm, or drop its cells."
            )
        if not ((arm == k) & schedule.status(selected.cell, selected.t)).any():
            notes.append(f"Arm {name!r} has no events under treatment, so its effect is unsure.")
            warn(notes[-1])
    return notes


def _check_periods(selected: Selection, before: int, schedule: Schedule, model: Model) -> list[str]:
    """Refuse a study that holds no contrast, and return notes on a weak one."""
    when = selected.clock.text(selected.treatment_time)
    if before == len(selected.t):
        others = f" Left out: {describe_left_out(selected.left_out)}." if selected.left_out else ""
        raise InputError(
            f"There are no events after treatment, on {when}: the last is at "
            f"{selected.clock.text(selected.t[-1])}. "
            + Message("Check {treatment_time} and {end}.{}", others)
        )
    if not schedule.treated.any():
        raise InputError(
            Message(
                "No cell is treated, so there is no effect to estimate. Check the column of "
                "treatment, or try {rule='overlap'} or 'intersects' in assign_treatment."
            )
        )
    if schedule.throughout:
        return []
    if before:
        return _quiet_ends(selected) if selected.counts is None else []
    if schedule.treated.all() and len(schedule.dates) == 1:
        raise InputError(
            "Every cell is treated and there are no events before treatment, so nothing shows "
            "the control process. Start the study earlier, or add untreated cells."
        )
    note = (
        f"There are no events before treatment, on {when}. The control process rests on the "
        "untreated cells alone"
    )
    note += ", and carry-over from earlier events is missed." if model.channels else "."
    warn(note)
    return [note]
