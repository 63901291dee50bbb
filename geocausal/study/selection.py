"""Which events enter a study, in what order, and why the others do not.

Tied times and repeated places would mislead the likelihood, which grows without bound as the
kernel shrinks. So a coarse time or place is taken as what it is, an interval or an area, and one
seeded, uniform draw from that stands in for it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
import shapely

from geocausal.core.models import Model
from geocausal.core.runtime import Array, Stream, generator
from geocausal.errors import InputError, listing, recorded, warn
from geocausal.messages import Message, argument, keyword
from geocausal.study.columns import count_columns, identifier_columns, numbers_in, require_column
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition, active_geometry
from geocausal.study.kinds import tie_breaker
from geocausal.study.time.clock import Clock, many, time_steps
from geocausal.study.time.finding import Times, event_times

#: With fewer distinct values than this beside it, nothing can be called far.
_FEWEST = 5
_MOST_GAPS = 50
_TRIES = 200


@dataclass(frozen=True)
class Selection:
    """The events of a study, in order of time, with coarse values spread."""

    clock: Clock
    treatment_time: float
    end: float
    rows: Array
    t: Array
    #: The earliest and the latest that each time may be, as two columns.
    steps: Array
    xy: Array
    cell: Array
    #: The magnitude above ``m0``, or zero.
    mark: Array
    m0: float | None
    #: By row of the caller's frame: the cell of the place as reported, or -1.
    reported_cell: Array
    left_out: dict[str, int]
    notes: list[str]
    #: The number of events in each row, if the rows are counts.
    counts: Array | None = None


class Log:
    """The events that are still in the study, and what the user is told of the others."""

    def __init__(self, events: int, first_note: str, counts: Array | None = None) -> None:
        self.kept = np.full(events, True)
        self._counts = np.ones(events) if counts is None else counts
        self.left_out: dict[str, int] = {}
        self.notes = [first_note]

    def caution(self, note: str) -> None:
        """Keep a note, unless it is empty, and warn of it too."""
        if note:
            self.notes.append(note)
            warn(note)

    def note_last_period(self, dated_at_end: Array, end: str, what: str) -> None:
        """Warn of the rows that stand for a period which begins as the study ends."""
        if dated_at_end.any():
            self.caution(
                f"The study ends as {end} begins, so the {dated_at_end.sum():,} {what} dated then "
                "are left out. Move the end on to include them."
            )

    def leave_out(self, reason: str, rows: Array) -> None:
        """Drop some events, and count those that were still in."""
        if count := self._counts[rows & self.kept].sum():
            self.left_out[reason] = self.left_out.get(reason, 0) + int(count)
        self.kept[rows] = False
        if not self.kept.any():
            raise InputError(
                f"No events are left in the study: {describe_left_out(self.left_out)}. "
                "Check the cells, the CRS and the period."
            )


def select_events(
    events: Any,
    partition: Partition,
    design: Design,
    model: Model,
    seed: int,
    treatment_time: Any,
    located: tuple[Array, Array, Times] | None = None,
) -> Selection:
    """Read, filter and order the events. ``treatment_time`` is None if cells have their own.

    The events of a table of counts have been ``located`` already: that gives their places in
    kilometres, their cells and their times.
    """
    swaps: list[str] = []
    if located is None:
        with recorded(swaps):
            reported, reported_cell = partition.locate_events(active_geometry(events, "events"))
        read = event_times(events, design.time, design.time_resolution)
    else:
        reported, reported_cell, read = located
    times = read.values
    magnitude = np.zeros(len(events))
    if model.magnitude is not None:
        given = require_column(events, model.magnitude, "events", "magnitude")
        finite = given.mask(given.isin([np.inf, -np.inf])).to_frame()
        magnitude = numbers_in(finite, model.magnitude, "magnitude")
    log = Log(len(events), read.account)
    log.notes += swaps
    if located is None:
        log.caution(read.unused_end)
        log.caution(read.caution)
        note_unused_counts(log, events)
    log.leave_out("without a place", np.isnan(reported.sum(axis=1)))
    log.leave_out("without a time", times.isna().to_numpy())
    log.leave_out("without a magnitude", np.isnan(magnitude))
    log.leave_out("outside the cells", reported_cell < 0)
    if model.m0 is not None:
        log.leave_out(f"below magnitude {model.m0:g}", magnitude < model.m0 - 1e-6)

    _leave_out_stray_dates(log, design, treatment_time, times)
    clock, treatment_time, end = study_period(design, treatment_time, times[log.kept])
    t = clock.elapsed(times)
    width = np.zeros(len(events))
    width[log.kept], step = time_steps(t[log.kept], clock, design.time_resolution)
    stretch = np.zeros(len(events))
    if read.latest is not None and design.time_resolution != 0:
        stretch = np.nan_to_num(clock.elapsed(read.latest) - t)
    if design.end is None:
        # One late end, which may be a slip, does not add a quiet time to the study.
        usual = np.minimum(stretch, np.median(stretch[log.kept]))
        end = float((t + np.maximum(width, usual))[log.kept].max())
        stretch = np.minimum(stretch, end - t)
    else:
        log.note_last_period((width > 0) & (t == end), clock.text(end), "events")

    own = stretch > 1.05 * width  # A day may have 25 hours.
    width = np.where(own, stretch, width)

    # A step may straddle the start or the end, so its events are placed before they are cut.
    rows = np.flatnonzero(log.kept & (t <= end) & (t + width >= 0))
    keys = (tie_breaker(events, design), width, magnitude, *reported.T[::-1], t)
    rows = rows[np.lexsort([key[rows] for key in keys])]
    steps = np.column_stack([t, t + width])
    t = t.copy()
    t[rows] += width[rows] * (1 - generator(seed, Stream.JITTER, 0).random(len(rows)))
    log.leave_out("before the start", t < 0)
    log.leave_out("after the end", t > end)
    rows = rows[log.kept[rows]]
    t = t[rows]
    xy = reported[rows]
    cell = reported_cell[rows]

    _note_gaps(log, steps[rows, 0], clock)
    if (far := stray_places(xy)).any():
        log.caution(
            f"{far.sum():,} event(s) lie far from all the others, though within the cells: row "
            f"{_labels(events.index[rows][far])}. If their place is a placeholder, drop them."
        )
    if spread_times := np.count_nonzero(width[rows][~own[rows]]):
        log.notes.append(
            f"Times come in steps of {step}. {spread_times:,} events were placed at random within "
            "the step that starts at their time, so shorter lags are not resolved."
        )
    _note_intervals(log, steps[rows[own[rows]]], treatment_time, clock)
    _note_ties(log, t, design)
    if located is None:
        _note_copies(log, events.iloc[rows], steps[rows, 0], xy)
    if located is None and partition.seeded_by(reported):
        log.caution(
            "The cells look like the Voronoi diagram of these very events. Cells must not depend "
            "on the outcome, or the effects are biased: seed them with wells, clinics or the like."
        )
    xy, cell = _spread_places(log, xy, cell, partition, design, seed)

    order = np.argsort(t, kind="stable")
    rows = rows[order]
    m0 = model.m0
    if model.magnitude is not None and m0 is None:
        m0 = float(magnitude[rows].min())
    return Selection(
        clock=clock,
        treatment_time=treatment_time,
        end=end,
        rows=rows,
        t=t[order],
        steps=steps[rows],
        xy=xy[order],
        cell=cell[order],
        mark=np.maximum(magnitude[rows] - (m0 or 0.0), 0.0),
        m0=m0,
        reported_cell=reported_cell,
        left_out=log.left_out,
        notes=log.notes,
    )


def study_period(
    design: Design, treatment_time: Any, times: pd.Series
) -> tuple[Clock, float, float]:
    """Start the clock, and return it with the time of treatment and the end."""
    if design.start is not None:
        clock = Clock.starting(design.start, times)
    else:
        first = times.min() if treatment_time is None else treatment_time
        clock = Clock.starting(first, times, "treatment_time")
        clock = Clock.starting(min(clock.origin, times.min()), times)
    return clock, *read_period(clock, treatment_time, design.end)


def read_period(clock: Clock, treatment_time: Any, end: Any) -> tuple[float, float]:
    """Convert the time of treatment and the end, and check their order. Either may be None."""
    treatment = 0.0 if treatment_time is None else clock.read(treatment_time, "treatment_time")
    last = np.inf if end is None else clock.read(end, "end")
    if last <= 0:
        raise InputError(
            f"The end, {clock.text(last)}, must come after the start, {clock.text(0)}."
        )
    if not 0 <= treatment < last:
        until = "" if end is None else f" to {clock.text(last)}"
        raise InputError(
            argument("treatment_time", clock.text(treatment), "s")
            + f" is outside the study's period, which runs from {clock.text(0)}{until}. Change it, "
            "or the start and the end."
        )
    return treatment, last


def describe_left_out(left_out: dict[str, int]) -> str:
    """List the counts of events that were left out, by reason."""
    return ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())


def note_unused_counts(log: Log, events: pd.DataFrame) -> None:
    """Warn of a column that seems to say how many events each row stands for."""
    if found := count_columns(events):
        column = found[0]
        log.caution(
            f"{column!r} looks like a count of events, {events[column].sum():,.0f} in all, but was "
            f"not used: each of the {len(events):,} rows is one event. "
            + Message("If it is a count, give {count=}.", count=column)
        )


def _note_gaps(log: Log, t: Array, clock: Clock) -> None:
    """Warn of long times without any event, in which recording may have stopped."""
    if len(gaps := long_gaps(t)):
        low, high = gaps[np.argmax(gaps[:, 1] - gaps[:, 0])]
        more = f", and in {len(gaps) - 1} other long gap(s)" if len(gaps) > 1 else ""
        log.caution(
            f"There are no events in the {duration(high - low, clock.dated)} from "
            f"{clock.text(low)} to {clock.text(high)}{more}. "
            + Message(
                "If recording had stopped, choose {start=} and {end=} to avoid that time: the fit "
                "takes it for a quiet one."
            )
        )


def _note_intervals(log: Log, bounds: Array, treatment_time: float, clock: Clock) -> None:
    """Tell of the events that have an earliest and a latest time of their own."""
    if not len(bounds):
        return
    longest = duration(np.ptp(bounds, axis=1).max(), clock.dated)
    text = (
        f"{len(bounds):,} events are known only to lie between two times, up to {longest} apart, "
        "and were placed at random between them."
    )
    across = np.count_nonzero((bounds[:, 0] < treatment_time) & (treatment_time < bounds[:, 1]))
    if across:
        log.caution(f"{text} For {across:,}, that interval spans the start of treatment.")
    else:
        log.notes.append(text)


def _note_copies(log: Log, events: pd.DataFrame, t: Array, xy: Array) -> None:
    """Tell of rows that repeat the time and the place of another, as they were reported.

    Coarse values also coincide by chance. If times and places are independent, the pairs of rows
    that share both number about P_time · P_place / P, where P counts all pairs.
    """
    when = pd.factorize(t)[0]
    where = pd.factorize(xy[:, 0] + 1j * xy[:, 1])[0]
    both = pd.factorize(when + len(t) * where)[0]
    copies = len(t) - both.max() - 1
    if not copies:
        return
    text = f"{copies:,} events repeat both the time and the place of another."
    remedy = "They are kept: if they are copies of one record, or rows of one incident, drop them."
    for label in identifier_columns(events):
        ids = pd.DataFrame({"id": events[[label]].iloc[:, 0].astype(str).array, "both": both})
        repeats = ids["id"].duplicated().sum()
        if repeats and repeats == ids.duplicated().sum():
            text = f"{repeats:,} events repeat the {label!r}, time and place of another."
            log.caution(f"{text} {remedy}")
            return

    def pairs(groups: Array) -> float:
        sizes = np.bincount(groups)
        return float(sizes @ (sizes - 1)) / 2

    by_chance = pairs(when) * pairs(where) / pairs(np.zeros_like(both))
    if pairs(both) > 2 * by_chance + 3 * np.sqrt(by_chance) or pairs(both) == pairs(when):
        log.caution(f"{text} {remedy}")
    else:
        log.notes.append(f"{text} With such coarse values, chance may account for that.")


def _note_ties(log: Log, t: Array, design: Design) -> None:
    """Tell of events that share their time."""
    if ties := len(t) - len(np.unique(t)):
        text = f"Events that share their time cannot trigger each other, and {ties:,} repeat one."
        if many(ties, len(t)) and design.time_resolution is None:
            remedy = Message(" If times were rounded, give their step as {time_resolution}.")
            log.caution(text + remedy)
        else:
            log.notes.append(text)


def _leave_out_stray_dates(log: Log, design: Design, treatment_time: Any, times: pd.Series) -> None:
    """Leave out the events that would set the period from afar."""
    clock = Clock.starting(times[log.kept].min(), times)
    t = np.where(log.kept, clock.elapsed(times), np.nan)
    early, late = stray_times(t)
    rest = t[log.kept & ~early & ~late]

    def leave_out(far: Array, side: str, option: str, stray: float, edge: float) -> None:
        log.leave_out(f"dated far {side} the rest", far)
        log.caution(
            f"{far.sum():,} event(s) are dated far {side} all the others, and are left out: row "
            f"{_labels(times.index[far])}. The gap from {clock.text(stray)} to "
            f"{clock.text(edge)} is {duration(abs(edge - stray), clock.dated)}. "
            + Message("To set the period yourself, give {}.", keyword(option, "="))
        )

    if design.start is None and early.any():
        leave_out(early, "before", "start", t[early].max(), rest.min())
    if design.end is None and late.any():
        since = clock.origin if treatment_time is None else treatment_time
        elapsed = Clock.starting(since, times, "treatment_time").elapsed(times[log.kept & ~late])
        if elapsed.max() > 0:  # Else they are the whole outcome.
            leave_out(late, "after", "end", t[late].min(), rest.max())


def _labels(index: pd.Index) -> str:
    return listing(sorted(index, key=lambda label: (len(str(label)), str(label))), 5)


def stray_times(t: Array) -> tuple[Array, Array]:
    """Mark the times that lie far before the rest, and those far after. NaN is neither.

    Up to 2% of the distinct times, or three, are far if their gap to the rest is ten times any gap
    within the rest, and a tenth of its span. Up to 10% are far if it is twice that span.
    """
    values = np.unique(t[np.isfinite(t)])
    gaps = np.diff(values)
    count = len(values)
    low = 0
    high = count - 1
    found = (-np.inf, np.inf)
    for gap in np.argsort(-gaps, kind="stable")[:_MOST_GAPS]:
        if not low <= gap < high:
            continue
        low, high = (gap + 1, high) if gap - low < high - gap - 1 else (low, gap)
        rest = high - low + 1
        span = values[high] - values[low]
        if rest < _FEWEST or count - rest > max(3, 0.1 * count):
            break
        few = count - rest <= max(3, 0.02 * count)
        distinct = gaps[gap] > 10 * gaps[low:high].max() and gaps[gap] > 0.1 * span
        if (few and distinct) or gaps[gap] > (2 if rest >= 10 else 10) * span:
            found = values[low], values[high]
    return t < found[0], t > found[1]


def long_gaps(t: Array) -> Array:
    """Give the start and the end of each stretch without events that chance hardly explains.

    It is 3% of the record, and ten times the gap that nine in ten others stay below.
    """
    values = np.unique(t)
    gaps = np.diff(values)
    if len(gaps) < 2 * _FEWEST:
        return np.empty((0, 2))
    long = gaps > max(10 * np.quantile(gaps, 0.9, method="lower"), 0.03 * np.ptp(values))
    return np.column_stack([values[:-1][long], values[1:][long]])


def stray_places(xy: Array) -> Array:
    """Mark the places that are over five times as far from the middle as any of the rest.

    They are at most a quarter of the distinct places, however many events each one has.
    """
    known = np.isfinite(xy).all(axis=1)
    places = np.unique(xy[known, 0] + 1j * xy[known, 1])
    if len(places) <= _FEWEST:
        return np.full(len(xy), False)
    middle = np.median(places.real) + 1j * np.median(places.imag)
    radii = np.sort(np.abs(places - middle))[max(_FEWEST, int(0.75 * len(places))) - 1 :]
    jumps = np.flatnonzero(radii[1:] > 5 * radii[:-1])
    limit = 2 * radii[jumps[0]] if len(jumps) else np.inf
    return known & (np.hypot(xy[:, 0] - middle.real, xy[:, 1] - middle.imag) > limit)


def duration(length: float, dated: bool) -> str:
    """Write a length of time, which is in days if it is between dates."""
    if not dated:
        return f"{length:.3g} time units"
    return f"{length / 365.25:,.0f} years" if length > 730 else f"{length:.3g} days"


def _spread_places(
    log: Log, xy: Array, cell: Array, partition: Partition, design: Design, seed: int
) -> tuple[Array, Array]:
    """Move coarse places at random, and return the new places with their cells."""
    if not (areas := _areas(xy, cell, partition, design)):
        return xy, cell
    low, size, holds, within = areas
    rng = generator(seed, Stream.JITTER, 1)
    spread = xy.copy()
    todo = np.flatnonzero(size.any(axis=1))
    for _ in range(_TRIES):
        if not len(todo):
            break
        tried = low[todo] + size[todo] * rng.random((len(todo), 2))
        kept = holds(tried, todo)
        spread[todo[kept]] = tried[kept]
        todo = todo[~kept]
    if len(moved := np.flatnonzero((spread != xy).any(axis=1))):
        found = partition.locate(spread[moved])
        cell[moved] = np.where(found < 0, cell[moved], found)
        cause = "Coordinates repeat, or are rounded. " if design.cell is None else ""
        log.notes.append(f"{cause}{len(moved):,} events were placed at random within {within}.")
    return spread, cell


def _areas(xy: Array, cell: Array, partition: Partition, design: Design) -> tuple[Any, ...]:
    """Find the area that each place stands for, unless they are all exact.

    Return the corner and the size of a box around each, a test of whether points lie in the areas
    of some rows, and the areas in words.
    """
    unit = " km" if partition.plane.wkt else ""

    def in_window(points: Array, rows: Array) -> Array:
        return shapely.contains_xy(partition.window, *points.T)

    def in_own_cell(points: Array, rows: Array) -> Array:
        return partition.locate(points) == cell[rows]

    def squares(sides: Array, text: str, holds: Any = in_window) -> tuple[Any, ...]:
        shapely.prepare(partition.window)
        return xy - sides[:, None] / 2, np.column_stack([sides, sides]), holds, text

    def cells(text: str) -> tuple[Any, ...]:
        bounds = shapely.bounds(partition.polygons)[cell]
        return bounds[:, :2], bounds[:, 2:] - bounds[:, :2], in_own_cell, text

    if design.cell is not None:
        return cells("their cell")
    if (side := design.space_resolution) is not None:
        return squares(np.full(len(xy), float(side)), f"a square of side {side:.3g}{unit}")
    _, first, place, visits = np.unique(
        xy[:, 0] + 1j * xy[:, 1], return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(xy):
        return ()
    coarse = many(len(xy) - len(first), len(xy))
    alone = (np.bincount(cell[first]) == 1)[cell]
    if len(first) == 1 or (coarse and alone.mean() > 0.9):
        return cells("their cell, which has one place for all its events")

    tree = scipy.spatial.KDTree(xy[first])
    moved = (visits > 1) | coarse
    spacing = np.zeros(len(first))
    spacing[moved] = tree.query(xy[first][moved], k=[2])[0][:, 0]
    fine, wide = np.quantile(spacing[visits > 1], [0.25, 0.75])
    if coarse and np.mean(visits > 1) > 0.5 and wide > 1.1 * fine:  # A gazetteer, and no grid.

        def in_tile(points: Array, rows: Array) -> Array:
            return (tree.query(points)[1] == place[rows]) & in_window(points, rows)

        return squares(4 * spacing[place], "the area that is nearest to their place", in_tile)
    return squares(np.minimum(spacing, fine)[place], f"a square of side up to {fine:.3g}{unit}")
