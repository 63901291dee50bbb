"""Difference-in-differences within blocks, by Mantel and Haenszel's estimator.

`did` sets a cohort's events in a period, ``Y_t``, against those of the cells that are not yet
treated, ``C_t``, and both against their counts before the cohort's start, ``Y_0`` and ``C_0``.
Here each block has such a table of four counts for each cohort and period, with the total N. Then

    ratio = Σ Y_t C_0 / N  ÷  Σ Y_0 C_t / N.

Unlike a sum of the blocks' own estimates, this holds however few events each block has. The tables
share half an event for each of the four counts.

References
----------
Mantel and Haenszel (1959). Statistical aspects of the analysis of data from retrospective studies
of disease. Journal of the National Cancer Institute 22, 719-748.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.data.schedule import Schedule
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array


class PooledRatio(NamedTuple):
    """The estimate, and what its interval needs."""

    log_ratio: float
    #: The events under treatment that have a comparison in their block.
    observed: float
    poisson_variance: float
    #: By cell: what its events add to the log ratio, to first order.
    influence: Array


def pooled_ratio(counts: Array, dates: Array, z: Schedule, block: Array) -> PooledRatio | None:
    """Pool the blocks' tables. Return None if none has earlier events on both sides.

    ``counts`` is by cell and period. Period 0 lies before all the ``dates``.
    """
    periods = np.arange(len(dates) + 1)
    switches = np.searchsorted(dates, np.where(z.treated[:, None], z.bounds, np.inf))
    is_untreated = periods <= switches[:, :1]
    by_block = adder(block, block.max() + 1)
    cohorts, cohort = np.unique(switches, axis=0, return_inverse=True)

    # For each cohort, the cells and periods that count in Y_t, Y_0, C_t and C_0, and those counts.
    parts = []
    for k, bounds in enumerate(cohorts):
        # The bounds are starts and ends by turns, so a treated period follows an odd number.
        during = np.searchsorted(bounds, periods) % 2 == 1
        is_earlier = periods <= bounds[0]
        own = (cohort.ravel() == k)[:, None] & during
        controls = is_untreated & during
        earlier = counts[:, is_earlier].sum(axis=1, keepdims=True)
        table = np.array(
            [by_block @ (n * side) for side in (own, controls) for n in (counts, earlier)]
        )
        usable = (table[:2].sum(axis=0) > 0) & (table[2:].sum(axis=0) > 0)
        if usable.any():
            parts.append((k, during, is_earlier, usable, table[:, usable]))
    if not parts:
        return None
    y_t, y_0, c_t, c_0 = seen = np.hstack([table for *_, table in parts])
    if not (y_0.any() and c_0.any()):
        return None

    half = 0.5 / len(y_t)
    y_t, y_0, c_t, c_0 = seen + half
    total = y_t + y_0 + c_t + c_0
    above, below = np.sum(y_t * c_0 / total), np.sum(y_0 * c_t / total)
    slopes = np.array([c_0 / above, -c_t / below, -y_0 / below, y_t / above]) / total

    # An event's slope is the sum of those of the counts that it is in.
    by_event = np.zeros(counts.shape)
    first = 0
    for k, during, is_earlier, usable, table in parts:
        in_tables = np.zeros((4, *usable.shape))
        in_tables[:, usable] = slopes[:, first : first + table.shape[1]]
        first += table.shape[1]
        own = (cohort.ravel() == k)[:, None] & during
        for side, (later, earlier) in ((own, in_tables[:2]), (is_untreated, in_tables[2:])):
            by_event += side * later[block]
            by_event[:, is_earlier] += (side * earlier[block]).sum(axis=1, keepdims=True)

    # Squared slopes count the chance in a product of two counts twice, so one share is taken off.
    twice = np.sum((seen[0] * seen[3] / above**2 + seen[1] * seen[2] / below**2) / total**2)
    variance = np.sum(counts * by_event**2) + half * np.sum(slopes**2) - twice
    influence = (counts * by_event).sum(axis=1)
    return PooledRatio(float(np.log(above / below)), seen[0].sum(), float(variance), influence)
