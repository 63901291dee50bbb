"""Which events enter a study, in what order, and why the others do not."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.models import Model
from geocausal.core.runtime import Array, Stream, generator
from geocausal.core.shapes import Shapes
from geocausal.errors import InputError, listing, warn
from geocausal.study import coarse
from geocausal.study.clock import Clock
from geocausal.study.columns import require_column
from geocausal.study.design import Design
from geocausal.study.partition import Partition, active_geometry
from geocausal.study.times import find_time_column, parse_times


@dataclass(frozen=True)
class Selection:
    """The events of a study, in order of time, with coarse values spread."""

    clock: Clock
    treatment_time: float
    end: float
    rows: Array
    t: Array
    xy: Array
    cell: Array
    #: The magnitude above ``m0``, or zero.
    mark: Array
    m0: float | None
    #: By row of the caller's frame: the cell of the place as reported, or -1.
    reported_cell: Array
    left_out: dict[str, int]
    notes: list[str]


def select_events(
    events: GeoDataFrame,
    partition: Partition,
    window: Shapes,
    design: Design,
    model: Model,
    seed: int,
) -> Selection:
    """Read, filter and order the events."""
    reported, reported_cell = partition.locate_events(active_geometry(events, "events"))
    column = find_time_column(events) if design.time is None else design.time
    times = parse_times(require_column(events, column, "events", "time"))
    if times.dtype.kind == "f":
        times = times.where(np.isfinite(times))
    magnitude, kept = _magnitudes(events, model), np.full(len(events), True)
    left_out: dict[str, int] = {}
    notes: list[str] = []

    def leave_out(reason: str, rows: Array) -> None:
        if count := np.count_nonzero(rows & kept):
            left_out[reason] = left_out.get(reason, 0) + int(count)
            kept[rows] = False
        if not kept.any():
            raise InputError(
                f"No events are left in the study: {describe_left_out(left_out)}. "
                "Check the cells, the CRS and the period."
            )

    leave_out("without a place", np.isnan(reported).any(axis=1))
    leave_out("without a time", times.isna().to_numpy())
    leave_out("without a magnitude", np.isnan(magnitude))
    leave_out("outside the cells", reported_cell < 0)
    if model.m0 is not None:
        leave_out(f"below magnitude {model.m0:g}", magnitude < model.m0 - 1e-6)

    clock, treatment_time, end = _period(design, times[kept])
    t = clock.elapsed(times)
    leave_out("before the start", t < 0)
    leave_out("after the end", t > end)
    step = design.time_resolution
    if step is None:
        dates_only = clock.dated and bool((times[kept] == times[kept].dt.normalize()).all())
        step = coarse.detect_time_step(t[kept], dates_only)
    if design.end is None:
        end = float(t[kept].max() + step)
    elif step and (last := np.count_nonzero(kept & (t == end))):
        leave_out("after the end", t == end)
        notes.append(
            f"The study ends as {clock.text(end)} begins, so the {last:,} events dated then are "
            "left out. Move the end on to include them."
        )
        warn(notes[-1])

    rows = np.flatnonzero(kept)
    rows = rows[np.lexsort((magnitude[rows], reported[rows, 1], reported[rows, 0], t[rows]))]
    t, xy, cell = t[rows], reported[rows], reported_cell[rows]
    if partition.seeded_by(reported):
        notes.append(
            "The cells look like the Voronoi diagram of these very events. Cells must not depend "
            "on the outcome, or the effects are biased: seed them with wells, clinics or the like."
        )
        warn(notes[-1])
    unit = " km" if partition.plane.wkt else ""
    t, spread = _spread(t, xy, step, end, window, design, clock, unit, seed, notes)
    moved = np.flatnonzero((spread != xy).any(axis=1))
    cell[moved] = np.where((found := partition.locate(spread[moved])) < 0, cell[moved], found)

    order = np.argsort(t, kind="stable")
    rows, m0 = rows[order], model.m0
    if model.magnitude is not None and m0 is None:
        m0 = float(magnitude[rows].min())
    mark = np.maximum(magnitude[rows] - (m0 or 0.0), 0.0)
    return Selection(
        clock, treatment_time, end, rows, t[order], spread[order], cell[order], mark, m0,
        reported_cell, left_out, notes,
    )  # fmt: skip


def describe_left_out(left_out: dict[str, int]) -> str:
    """List the counts of events that were left out, by reason."""
    return ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())


def read_period(clock: Clock, treatment_time: Any, end: Any) -> tuple[float, float]:
    """Convert the time of treatment and the end, which may be None, and check their order."""
    treatment = clock.read(treatment_time, "treatment_time")
    last = np.inf if end is None else clock.read(end, "end")
    if last <= 0:
        raise InputError(
            f"The end, {clock.text(last)}, must come after the start, {clock.text(0)}."
        )
    if not 0 <= treatment < last:
        until = "" if end is None else f" to {clock.text(last)}"
        raise InputError(
            f"treatment_time={clock.text(treatment)} is outside the study's period, which runs "
            f"from {clock.text(0)}{until}. Change it, or the start and the end."
        )
    return treatment, last


def _period(design: Design, times: pd.Series) -> tuple[Clock, float, float]:
    if design.start is not None:
        clock = Clock.starting(design.start, times)
    else:
        clock = Clock.starting(design.treatment_time, times, "treatment_time")
        clock = Clock.starting(min(clock.origin, times.min()), times)
    return clock, *read_period(clock, design.treatment_time, design.end)


def _magnitudes(events: GeoDataFrame, model: Model) -> Array:
    if model.magnitude is None:
        return np.zeros(len(events))
    column = require_column(events, model.magnitude, "events", "magnitude")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unread = column[np.isnan(values) & column.notna().to_numpy()].astype(str).str.strip()
    if (unread != "").any():
        raise InputError(
            f"Column {model.magnitude!r} must hold magnitudes as numbers, but has "
            f"{listing(unread[unread != ''].unique(), 3)}. Correct these, or make them blank."
        )
    return np.where(np.isfinite(values), values, np.nan)


def _spread(
    t: Array,
    xy: Array,
    step: float,
    end: float,
    window: Shapes,
    design: Design,
    clock: Clock,
    unit: str,
    seed: int,
    notes: list[str],
) -> tuple[Array, Array]:
    """Replace coarse times and places by draws from what they stand for, and note it."""
    tied = np.diff(t) == 0
    if step:
        width = np.minimum(step, end - t)
        t = t + width * (1 - generator(seed, Stream.JITTER, 0).random(len(t)))
        notes.append(
            f"Times come in steps of {step:.4g} {clock.unit[: -1 if step == 1 else None]}. "
            "Each event was placed at random "
            "within the step that starts at its time, so shorter lags are not resolved."
        )
    elif tied.any():
        notes.append(
            f"{tied.sum():,} events share their time with another. They cannot trigger each other."
        )
        if copies := np.count_nonzero(tied & (np.diff(xy, axis=0) == 0).all(axis=1)):
            notes.append(
                f"{copies:,} events repeat both the time and the place of another. They are kept: "
                "if they are copies of one record, drop them."
            )
            warn(notes[-1])
    if design.space_resolution is None:
        side = coarse.detect_place_steps(xy)
    else:
        side = np.full(len(xy), float(design.space_resolution))
    if side.any():
        notes.append(
            f"Coordinates repeat, or are rounded. {np.count_nonzero(side):,} events were placed at "
            f"random within a square of side up to {side.max():.3g}{unit} around their place."
        )
    return t, coarse.spread_places(xy, side, window, generator(seed, Stream.JITTER, 1))
