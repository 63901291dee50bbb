"""From flows of expected events to flows of their weight.

A flow lands in one cell, in one phase of time. It is multiplied by the mean weight there, which is
averaged over the phase in proportion to the background. That mean has an error of its own. So a
quantity also holds, for each such mean, the total that rests on it. The means then stand among its
flows, with no value and only a gradient, and sums and differences carry them along.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from geocausal.core.data.catalogue import in_layers, schedule_in_layers
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Descent, Scope
from geocausal.core.estimands.quantity import REPLICATES, Flows, Quantity
from geocausal.core.intensity import Timeline
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array
from geocausal.errors import InputError


class _Means(NamedTuple):
    """By cell and phase, in one array."""

    mean: Array
    #: Whether any of the phase is under treatment.
    is_treated: Array
    flows: Flows


class Weigher:
    """Weighs the flows of one process."""

    def __init__(self, descent: Descent) -> None:
        self._descent = descent
        self._tables: dict[Any, _Means] = {}

    def weighed(
        self, counts: Quantity, flows: Flows, z: Schedule, scope: Scope, treated: Array
    ) -> Quantity:
        """Weigh some sums of flows. ``treated`` tells, by flow, whether it lands in such a cell."""
        if scope.zones is not None:
            raise InputError(
                "The mean weight is known by cell, and not for a region or a pixel. Add up the "
                "cells' effects, or fit without the weights."
            )
        cuts = z.bounds if scope.cuts is None else scope.cuts
        cell = flows.target
        if (kinds := self._descent.catalogue.setting.kinds) is not None:
            assert flows.kind is not None
            cell = cell + flows.kind * len(z)
            cuts = np.tile(cuts, (len(kinds.names), 1))
            z = schedule_in_layers(z, kinds)
        entry = cell * (cuts.shape[1] + 1) + flows.phase
        without, under = (self._means(z, scope, cuts, label) for label in (False, True))
        is_treated = treated & under.is_treated[entry]
        mean = np.where(is_treated, under.mean[entry], without.mean[entry])

        sums = counts.weights[flows] @ scipy.sparse.diags_array(mean)
        weights = {flows: sums.tocsr()}
        for means, rests_on_it in ((without, ~is_treated), (under, is_treated)):
            by_mean = adder(entry, len(means.mean), rests_on_it * flows.replicates.mean(axis=1))
            weights[means.flows] = (sums @ by_mean.T).tocsr()
        return Quantity(weights)

    def _means(self, z: Schedule, scope: Scope, cuts: Array, treated: bool) -> _Means:
        """Return the means with no cell treated, or with each treated while it is due."""
        key: tuple[Any, ...] = (cuts.tobytes(), scope.period)
        if treated:
            policy = (z.bounds, z.spell_arms, *(z.doses or ())[:2])
            key = (*key, *(part.tobytes() for part in policy))
        if key not in self._tables:
            self._tables[key] = self._averaged(z, scope, cuts, treated)
        return self._tables[key]

    def _averaged(self, z: Schedule, scope: Scope, cuts: Array, treated: bool) -> _Means:
        descent = self._descent
        weights = descent.weights
        assert weights is not None
        start, end = scope.period or (descent.origin, descent.catalogue.setting.end)
        setting = replace(in_layers(descent.catalogue).setting, scored_from=descent.origin, end=end)
        timeline = Timeline(setting, descent.theta, z, [start, *weights.terms.knots], cuts)
        cell = timeline.cell_periods.cell
        t = timeline.cell_periods.middle
        is_treated = z.is_due(cell, t) & treated
        mean, log_gradient = weights.at(z, cell, t, is_treated)

        phases = cuts.shape[1] + 1
        entries = len(z) * phases
        entry = cell * phases + (t[:, None] > cuts[cell]).sum(axis=1)
        # A cell with no background may still receive triggered events.
        events = (timeline.expected(descent.theta, 0) + 1e-100) * (t > start)
        totals = np.bincount(entry, events * mean, entries)
        share = events * mean / np.maximum(totals, 1e-300)[entry]
        gradient = (adder(entry, entries, share) @ log_gradient).toarray()
        means = totals / np.maximum(np.bincount(entry, events, entries), 1e-300)

        nothing = np.zeros(entries, np.int64)
        values = np.zeros((entries, REPLICATES))
        in_parameters = np.zeros((entries, len(descent.theta.free)))
        flows = Flows(
            switches=nothing,
            label=nothing,
            source=nothing,
            target=nothing,
            phase=nothing,
            replicates=values,
            gradient=in_parameters,
            weight_gradient=gradient,
        )
        return _Means(means, np.bincount(entry, is_treated, entries) > 0, flows)
