"""The gradient of each flow in the background's random effects. Only standard errors rest on it.

There are too many random effects to carry a gradient in each along the sample paths. But a flow is
proportional to the background of the cell-periods from which it comes. So with ``x_r`` the row of
the design matrix for cell-period r, and ``E_r`` its expected number of background events,

    ∇ log flow ≈ Σ_r E_r x_r / Σ_r E_r.

The sums are over the source's cell-periods of the right kind, in the phase of time in which the
flow landed. If there are none, they are over those of any phase.
"""

from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from geocausal.core.estimands.quantity import Flows
from geocausal.core.estimands.walk import Rules, origin_code
from geocausal.core.intensity.timeline import Timeline
from geocausal.core.models.mechanisms import Mechanism
from geocausal.core.numerics.grouping import adder
from geocausal.core.theta import Theta

#: The weight of a cell-period that ends before the counting starts. It matters only if all do.
_EARLY_WEIGHT = 1e-6


def with_origins(
    flows: Flows, mechanism: Mechanism, theta: Theta, timeline: Timeline, rules: Rules
) -> Flows:
    """Give the flows their gradients, as a table with a row for each origin and phase."""
    cell = timeline.cell_periods.cell
    t = timeline.cell_periods.middle
    is_due = timeline.schedule.is_due(cell, t)
    weight = timeline.scored * np.where(t > rules.start, 1.0, _EARLY_WEIGHT)
    phase = np.zeros(len(cell), np.int64)
    if rules.own_zones:
        phase = (t[:, None] > rules.cuts[cell]).sum(axis=1)

    # Each origin has a row for each phase, and a last one for all the phases together.
    any_phase = rules.cuts.shape[1] + 1
    rows_per_origin = any_phase + 1
    n_rows = 4 * (len(timeline.schedule) + 1) * rows_per_origin
    expected_with = cache(partial(timeline.expected, theta))
    numerators: Any = 0
    denominators: Any = np.zeros(n_rows)
    for switches, label in product((False, True), (0, 1)):
        supposed_label: int | None = label
        if switches or label == 1:
            is_source = is_due
        elif not mechanism.has_labels:
            is_source = np.ones(len(cell), bool)
            supposed_label = None
        elif rules.additive:
            is_source = ~is_due
        else:
            is_source = ~timeline.cell_periods.status
        expected = expected_with(supposed_label) * weight * is_source
        first_row = origin_code(cell, switches, label) * rows_per_origin
        summed = adder(first_row + phase, n_rows, expected)
        summed += adder(first_row + any_phase, n_rows, expected)
        numerators += summed @ timeline.design(supposed_label)
        denominators += summed.sum(axis=1)

    first_row = origin_code(flows.source, flows.switches, flows.label) * rows_per_origin
    has_own_phase = denominators[first_row + flows.phase] > 0
    origin = first_row + np.where(has_own_phase, flows.phase, any_phase)
    inverses = np.where(denominators > 0, 1 / np.maximum(denominators, 1e-300), 0.0)
    means = adder(np.arange(n_rows), n_rows, inverses) @ numerators
    return replace(flows, origin=origin, by_origin=means)
