"""Comparisons of the expected counts under two schedules."""

import numpy as np

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import EVERYWHERE, MeanMeasure
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.runtime import Array


def headline(z: Schedule) -> tuple[Schedule, Schedule]:
    """Return the two schedules whose contrast is the main result of a study of this one."""
    return (z.with_a_tenth_less(), z) if z.throughout else (z, z.treating(False))


def contrast(measure: MeanMeasure, a: Schedule, b: Schedule, scope: Scope = EVERYWHERE) -> Quantity:
    """Return the count of each cell or zone under one schedule, minus that under another."""
    measure = measure.covering(a, b)
    return measure.counts(a, scope) - measure.counts(b, scope)


def while_treated(measure: MeanMeasure, a: Schedule, b: Schedule) -> tuple[Quantity, Quantity]:
    """Return each cell's count under each schedule, for as long as either treats it."""
    either = a.treated | b.treated
    cuts = joint_bounds(a, b)
    scope = Scope(cuts=cuts)
    due = np.arange(1, cuts.shape[1], 2)
    return measure.counts(a, scope, due) * either, measure.counts(b, scope, due) * either


def joint_bounds(a: Schedule, b: Schedule) -> Array:
    """Return each cell's bounds from the first start to the last end, less any shared pauses."""
    if np.array_equal(a.bounds, b.bounds):
        return a.bounds
    dates = [np.where(z.treated, [z.start, z.end], np.nan) for z in (a, b)]
    start = np.fmin(dates[0][0], dates[1][0])
    end = np.fmax(dates[0][1], dates[1][1])
    start, end = np.where(a.treated | b.treated, [start, end], [a.start, a.end])
    if a.pauses is None and b.pauses is None:
        return np.column_stack([start, end])
    times = np.sort(np.hstack([a.bounds, b.bounds]), axis=1)
    cells = np.arange(len(a))[:, None]
    just_after = np.nextafter(times, np.inf)
    is_on = a.status(cells, just_after) | b.status(cells, just_after)
    switches = np.diff(is_on & np.isfinite(times), axis=1, prepend=False)
    width = max(2, switches.sum(axis=1).max() + 1) // 2 * 2
    return np.ascontiguousarray(np.sort(np.where(switches, times, np.inf), axis=1)[:, :width])
