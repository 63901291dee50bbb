"""Estimands as linear functionals of the mean measure, in the core's order of cells.

Let N be the counting measure of the events, H the history before treatment, and z an allocation.
The mean measure is ``M_z(A) = E[N(A) | H, z]``, for a set A in space and time. Every estimand is a
sum of such terms. For example, the effect of z against v in A is ``M_z(A) − M_v(A)``.

References
----------
Kresin, Clark, Davis and Hazelton (2026). Causal inference for spatiotemporal point processes in the
presence of outcome spillover and carryover. arXiv:2604.12124.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import LEAST_TREATED_SHARE, Descent, Scope
from geocausal.core.estimands.quantity import Flows, Quantity
from geocausal.core.estimands.weighing import Weigher
from geocausal.core.intensity import Timeline
from geocausal.core.models.landing import follows_the_schedule
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array

#: The Monte Carlo error aimed at, in standard errors.
_TARGET = 0.08
_MOST_PATHS = 2**23
#: So many take too little time to be worth sparing.
_CHEAP_PATHS = 2**20
#: For the cells' inflow. So many cost less than the half of the starts that they replace.
_PATHS_PER_START = 8
_NOISY = 0.1
_MOST_PASSES = 6
EVERYWHERE = Scope()


class MeanMeasure:
    """Expected counts under any schedule, at one θ.

    Without thinning, ``cross="local"`` or displacement, a cell's treatment changes its own
    background alone. Effects then add up, and one pass serves every choice of cells with the same
    dates and doses.
    """

    def __init__(self, descent: Descent, parent: "MeanMeasure | None" = None) -> None:
        self.descent = descent
        self.observed = descent.catalogue.setting.schedule
        #: Whether paths were cut short, and whether some total was mostly down to chance.
        self.cut = self.noisy = False
        self._root: MeanMeasure = self if parent is None else parent._root
        self._passes: dict[Any, Flows] = {}
        self._weigher = None if descent.weights is None else Weigher(descent)

    @classmethod
    def precise(
        cls, descent: Descent, variance: Callable[[Quantity], Array], *, calibrates: bool = True
    ) -> "MeanMeasure":
        """Follow enough paths that the effects' Monte Carlo error is small, within a budget."""
        z = descent.catalogue.setting.schedule
        most = max(_MOST_PATHS, 4096 * len(z))
        paths = int(np.clip(12_000 * len(z), 2**18, most))
        if descent.theta.random_effects is not None:  # They widen the standard errors.
            most = max(_MOST_PATHS // 4, 2048 * len(z))
            paths = int(np.clip(1500 * len(z), 2**16, most))
            paths = most if 2 * paths > most else paths
        usual = paths
        if descent.economical:  # If few cells are treated, fewer paths give those as many.
            needed = int(usual * z.treated.mean() / LEAST_TREATED_SHARE)
            paths = min(usual, max(needed, _CHEAP_PATHS))
        if calibrates and descent.has_many_cells and cls(descent).adds_up(z):
            # Some of what was spared goes to the inflow, which is most of a cell's effect.
            more = min(usual // paths, 4)
            descent = replace(descent, paths_per_start=_PATHS_PER_START * more)
            paths = paths // 2
            most = most // 2
        while True:
            measure = cls(replace(descent, paths=paths))
            none = measure.counts(z.with_a_tenth_less() if z.throughout else z.treating(False))
            effect = measure.counts(z) - none
            checked = [effect.total(), effect]
            # Under thinning or with a dose throughout, these would take further passes.
            if descent.model.mechanism.has_labels and not z.throughout:
                checked += [(measure.counts(z.treating(True)) - none).total(), measure.ite(z)]
            noise = max(q.mc_variance.sum() / (variance(q).sum() + 1e-18) for q in checked)
            if not noise > _TARGET**2 or paths >= most or measure.cut:
                return measure
            paths = int(min(paths * max(1.2 * noise / _TARGET**2, 1.5), most))

    def adds_up(self, z: Schedule) -> bool:
        """Tell whether the effect of treating some cells is the sum of their own."""
        return not follows_the_schedule(self.descent.model) and z.neighbours is None

    def covering(self, *schedules: Schedule) -> "MeanMeasure":
        """Return the measure given the events before the earliest start of any of these."""
        first = min(z.onset for z in schedules)
        if first >= self.descent.origin:
            return self
        return MeanMeasure(replace(self.descent, earlier_origin=first), self)

    def of_kind(self, kind: int | None) -> "MeanMeasure":
        """Return the measure that counts one kind of event, or all. It shares this one's passes."""
        measure = MeanMeasure(replace(self.descent, kind=kind), self)
        measure._passes = self._passes
        return measure

    def rough(self, share: float) -> "MeanMeasure":
        """Return the measure with a share of the paths, for work that takes many passes."""
        paths = int(max(self.descent.paths * share, min(self.descent.paths, 2**16)))
        return MeanMeasure(replace(self.descent, paths=paths), self)

    def counts(self, z: Schedule, scope: Scope = EVERYWHERE, phase: Any = None) -> Quantity:
        """Return the expected count of each cell or zone, in some of its phases or in all."""
        flows = self._flows(z, scope)
        weight = self._active(flows, z, scope) & (phase is None or np.isin(flows.phase, phase))
        size = len(z) if scope.zones is None else scope.zones.zones
        return self._weighed(Quantity.of(flows, weight, flows.target, size), z, scope)

    def grouped(self, z: Schedule, cuts: Array, group: Array, groups: int) -> Quantity:
        """Return the expected count of some groups. ``group`` is by cell and phase; -1 is none."""
        scope = Scope(cuts=cuts)
        flows = self._flows(z, scope)
        own = group[flows.target, flows.phase]
        counts = Quantity.of(flows, self._active(flows, z, scope) & (own >= 0), own.clip(0), groups)
        return self._weighed(counts, z, scope)

    def stopped(self, z: Schedule) -> Quantity:
        """Return the change in each cell's count from the events that it stops outright."""
        scope = Scope(arriving=True)
        flows = self._flows(z, scope)
        arriving = Quantity.of(flows, self._active(flows, z, scope), flows.target, len(z))
        return self.counts(z) - self._weighed(arriving, z.treating(False), scope)

    def carried(self, z: Schedule) -> Quantity:
        """Return each cell's expected descendants of the events before treatment."""
        flows = self._flows(z, EVERYWHERE)
        return self._weighed(Quantity.of(flows, flows.source < 0, flows.target, len(z)), z)

    def changes(self, z: Schedule) -> tuple[Array, Array, Quantity]:
        """Return (source, target, change): what treating each cell does to each cell."""
        parts = [
            (
                f.source[f.switches],
                f.target[f.switches],
                self._weighed(_signed(f), z, switched=True),
            )
            for f in self._switches(z)
        ]
        if self._weigher is not None:
            parts.append((np.arange(len(z)), np.arange(len(z)), self._change_in_weight(z)))
        for cell in np.flatnonzero(self._is_first(z)):
            parts.append((np.full(len(z), cell), np.arange(len(z)), self.jump(z)))
        source, target = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        keys, entry = np.unique(source * len(z) + target, return_inverse=True)
        change = Quantity.stack(part[2] for part in parts).through(adder(entry, len(keys)))
        return *np.divmod(keys, len(z)), change

    def ite(self, z: Schedule) -> Quantity:
        """Return what treating each cell does to its own count."""
        own = self._by_source(z, own=True)
        first = self._is_first(z)
        return own + self.jump(z) * first if first.any() else own

    def total_change(self, z: Schedule) -> Quantity:
        """Return what treating each cell does to the count of the whole window."""
        total = self._by_source(z, own=False)
        first = self._is_first(z)
        if not first.any():
            return total
        return total + self.jump(z).total()[np.zeros(len(z), np.int64)] * first

    def jump(self, z: Schedule) -> Quantity:
        """Return what the treated process adds to each cell under ``cross=True``, by existing."""
        none = z.treating(False)
        flows = self._flows(none, EVERYWHERE, onset=z.onset if z.treated.any() else z.first)
        awake = Quantity.of(flows, self._active(flows, none, EVERYWHERE), flows.target, len(z))
        return self._weighed(awake, none) - self.counts(none)

    def _by_source(self, z: Schedule, own: bool) -> Quantity:
        changes = (
            Quantity.of(f, _sign(f) * (not own or f.source == f.target), f.source, len(z))
            for f in self._switches(z)
        )
        first, *others = (self._weighed(change, z, switched=True) for change in changes)
        if self._weigher is not None:
            others.append(self._change_in_weight(z))
        return sum(others, first)

    def _weighed(
        self, counts: Quantity, z: Schedule, scope: Scope = EVERYWHERE, *, switched: bool = False
    ) -> Quantity:
        """Turn sums of one set of flows into totals of any weights.

        Treating a cell changes its own total by ``N₁ m₁ − N₀ m₀``. That is the change in its count
        at the mean weight of the ``switched`` status, and then `_change_in_weight`.
        """
        if self._weigher is None:
            return counts
        (flows,) = counts.weights
        is_switched = switched & (flows.source == flows.target)
        treated = z.treated[flows.target] != is_switched if scope.zones is None else is_switched
        return self._weigher.weighed(counts, flows, z, scope, treated)

    def _change_in_weight(self, z: Schedule) -> Quantity:
        """Return each cell's count under z, times what treatment does to its mean weight."""
        flows = self._flows(z, EVERYWHERE)
        counts = Quantity.of(flows, self._active(flows, z, EVERYWHERE), flows.target, len(z))
        return self._weighed(counts, z.treating(True)) - self._weighed(counts, z.treating(False))

    def _switches(self, z: Schedule) -> list[Flows]:
        onset = z.onset if z.treated.any() else z.first
        flows = self._flows(z, EVERYWHERE, onset=onset, by_cell=True)
        return [flows] if z.neighbours is None else [flows, self._displaced(z, flows)]

    def _displaced(self, z: Schedule, flows: Flows) -> Flows:
        """Return the flows from each cell's untreated neighbours, with it treated and not.

        They are in proportion to the neighbour's background within the cell's dates.
        """
        links = z.neighbours
        theta = self.descent.theta
        descent = self.descent
        assert links is not None
        timeline = Timeline(
            replace(descent.catalogue.setting, scored_from=descent.origin), theta, z
        )
        expected = timeline.expected(theta) * timeline.scored * ~timeline.cell_periods.status
        total = np.concatenate([[0.0], np.cumsum(expected)])
        low, high = (
            total[timeline.cell_periods.following(links.cell[:, None], t[links.other])].sum(axis=1)
            for t in (z.starts, z.ends)
        )
        share = (high - low) / np.bincount(timeline.cell_periods.cell, expected)[links.cell].clip(
            1e-300
        )
        control = ~flows.switches & (flows.label == 0) & (flows.source >= 0)
        link, row = adder(flows.source, len(z), control)[links.cell].nonzero()
        link, row, label = np.tile(link, 2), np.tile(row, 2), np.repeat([0, 1], len(link))
        shift = links.weight[link] * (label - z.treated[links.other[link]])
        scale = (share[link] * np.exp(theta["displacement"] * shift))[:, None]
        replicates = flows.replicates[row] * scale
        gradient = flows.gradient[row] * scale
        if "displacement" in theta.names:
            gradient[:, theta.names.index("displacement")] += shift * replicates.mean(axis=1)
        return Flows(
            np.ones(len(row), bool), label, links.other[link], flows.target[row], flows.phase[row],
            replicates, gradient, None if flows.origin is None else flows.origin[row],
            flows.by_origin,
        )  # fmt: skip

    def _is_first(self, z: Schedule) -> Array:
        """Return the cells whose treatment brings component 1 into being, where that matters."""
        return (z.treated.sum() - z.treated == 0) & (self.descent.model.cross is True)

    def _is_additive(self, z: Schedule, scope: Scope) -> bool:
        """Whether one pass serves. For many zones it would take too much memory."""
        return self.adds_up(z) and (scope.zones is None or scope.zones.zones == 1)

    def _active(self, flows: Flows, z: Schedule, scope: Scope) -> Array:
        met = (flows.label == z.treated[flows.source]) & self._is_additive(z, scope)
        return ~flows.switches | met

    def _flows(
        self, z: Schedule, scope: Scope, onset: float | None = None, by_cell: bool = False
    ) -> Flows:
        """Return a pass. With ``by_cell``, it must tell what treating each cell changes."""
        additive = self._is_additive(z, scope)
        # Under labels that costs little, so it is done in case it is asked for later.
        is_plain = scope.zones is None and scope.period is None and scope.cuts is None
        switches = by_cell or additive or (is_plain and self.descent.model.mechanism.has_labels)
        if self.descent.model.cross is not True:
            onset = self.descent.origin
        elif onset is None:
            onset = z.onset
        passed = z.treating(False) if additive else z
        cuts = z.bounds if scope.cuts is None else scope.cuts
        arrays = (passed.treated, z.bounds, z.spell_arms, z.doses and z.doses.values, cuts)
        zones = scope.zones and scope.zones.shapes
        key = (*(x is None or x.tobytes() for x in arrays), additive, onset, scope.period, zones)
        key = (*key, z.neighbours is None, z.doses and z.doses.changes.tobytes())
        key = (*key, switches, scope.arriving)
        if key not in self._passes:
            if len(self._passes) >= _MOST_PASSES:
                self._passes.popitem()
            flows = self.descent.run(
                passed, scope, onset=onset, switches=switches, additive=additive
            )
            total = flows.replicates[self._active(flows, passed, scope)].sum(axis=0)
            self._root.cut |= flows.cut
            self._root.noisy |= (
                total.var(ddof=1) / len(total) > (_NOISY * max(total.mean(), 1)) ** 2
            )
            self._passes[key] = flows
        return self._passes[key].of_kind(self.descent.kind)


def _sign(flows: Flows) -> Array:
    """Return how each flow counts in the effect of treating its source."""
    return np.where(flows.switches, np.where(flows.label == 1, 1.0, -1.0), 0.0)


def _signed(flows: Flows) -> Quantity:
    return Quantity.of(
        flows, _sign(flows), np.cumsum(flows.switches) - 1, int(flows.switches.sum())
    )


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
