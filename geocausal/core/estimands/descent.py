"""The flows of expected events under a schedule, by following sample paths.

With B the intensity of the events that start a family and G the triggering kernel, the expected
intensity is the sum over generations

    B + G B + G² B + ….

A sample path follows one event in each generation, and is weighted by the mean number of children.
The weighted visits of many paths are an unbiased Monte Carlo estimate of this series, which is the
Neumann series of the process's integral equation. Where events are counted by cell, the first term
is known, and the paths estimate only the rest. So the less triggering there is, the fewer it takes.

References
----------
Hawkes and Oakes (1974). A cluster process representation of a self-exciting process. Journal of
Applied Probability 11, 493-503.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue, in_layers, schedule_in_layers
from geocausal.core.data.schedule import Schedule
from geocausal.core.data.shapes import Shapes
from geocausal.core.estimands.calibration import (
    Inflow,
    OwnCell,
    calibrated,
    mean_table,
    quadrature_points,
    tally_inflow,
)
from geocausal.core.estimands.mean_weight import MeanWeight
from geocausal.core.estimands.quantity import REPLICATES, Flows
from geocausal.core.estimands.sample_paths import (
    Background,
    SamplePaths,
    Starts,
    carried_starts,
    childless_paths,
    draw_sample_paths,
    share_with_children,
)
from geocausal.core.estimands.walk import Landing, Map, Rules, Table, Walker, origin_code, unpack
from geocausal.core.intensity import Timeline
from geocausal.core.models import Model, Support
from geocausal.core.models.base import Mechanism
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array, Stream, generator, in_threads
from geocausal.core.theta import Theta

#: The main results rest on the paths from the treated cells, which get at least this share.
LEAST_TREATED_SHARE = 1 / 3
#: Starts share their paths. So many distinct ones add little noise to that of the starts.
_ENOUGH_DISTINCT = 10_000
_MOST_DISTINCT = 100_000
_MANY_CELLS = 200


class Zones(NamedTuple):
    """Polygons in which to count, and the zone that each belongs to."""

    shapes: Shapes
    zone: Array
    zones: int


class Scope(NamedTuple):
    """Where and when to count. By default, in each cell and from the origin to the end."""

    zones: Zones | None = None
    period: tuple[float, float] | None = None
    #: By cell: times that divide its count into phases. By default, its starts and its ends.
    cuts: Array | None = None
    #: Under thinning: whether to count the events that their own cell then stops, too.
    arriving: bool = False


class _Tally(NamedTuple):
    """The flows of one repeat: their sorted keys, and rows of a value and its gradient."""

    keys: Array
    sums: Array
    #: Whether paths were cut short.
    cut: bool


@dataclass(frozen=True)
class Descent:
    """The process at one θ, given the events up to its origin.

    The random numbers depend on the seed alone, so they are common to allocations and to θ.
    """

    catalogue: Catalogue
    model: Model
    theta: Theta
    support: Support
    seed: int
    paths: int
    #: By default, the first start of treatment.
    earlier_origin: float | None = None
    #: If only totals are wanted, the work that steadies each cell's own count is spared.
    totals_only: bool = False
    #: Above 1, what the treated cells add to the others is tallied from so many times the paths.
    paths_per_start: int = 1
    #: Whether the background is summed exactly, and paths go where the results need them most.
    economical: bool = True
    #: If the events have weights, all the counts are totals of those.
    weights: MeanWeight | None = None
    #: The kind of event that a measure counts. By default it counts them all.
    kind: int | None = None

    @property
    def origin(self) -> float:
        """The time up to which the events are taken as they were."""
        if self.earlier_origin is None:
            return self.catalogue.setting.treatment_time
        return self.earlier_origin

    def before_treatment(self, origin: float) -> "Descent":
        """Return the process from an earlier time until the first start, as the fit has it."""
        setting = self.catalogue.setting
        catalogue = replace(self.catalogue, setting=replace(setting, end=setting.treatment_time))
        return replace(self, catalogue=catalogue, earlier_origin=origin)

    def run(
        self, z: Schedule, scope: Scope, *, onset: float, switches: bool, additive: bool
    ) -> Flows:
        """Tally the flows. Label 1 exists from ``onset`` on; the other options are `Rules`."""
        kinds = self.catalogue.setting.kinds
        if kinds is None:
            return self._tallied(z, scope, onset, switches, additive)

        layered = replace(self, catalogue=in_layers(self.catalogue))
        if scope.cuts is not None:
            scope = scope._replace(cuts=np.tile(scope.cuts, (len(kinds.names), 1)))
        flows = layered._tallied(schedule_in_layers(z, kinds), scope, onset, switches, additive)
        kind, target = np.divmod(flows.target, scope.zones.zones if scope.zones else len(z))
        source = np.where(flows.source < 0, flows.source, flows.source % len(z))
        return replace(flows, source=source, target=target, kind=kind)

    def _tallied(
        self, z: Schedule, scope: Scope, onset: float, switches: bool, additive: bool
    ) -> Flows:
        setting = self.catalogue.setting
        field = self.catalogue.setting.field
        start, end = scope.period or (self.origin, setting.end)
        zones = scope.zones or Zones(field.patches, field.cell, z.places)
        dates = z.bounds
        cuts = dates if scope.cuts is None else scope.cuts
        cuts = cuts if scope.zones is None else np.zeros((zones.zones * z.layers, 0))
        rules = Rules(
            treated=z.treated.astype(np.int8),
            bounds=z.bounds,
            start=float(start),
            end=float(end),
            onset=float(onset),
            own_zones=scope.zones is None,
            cuts=np.ascontiguousarray(cuts),
            by_source=scope.zones is None or zones.zones == 1,
            switches=switches,
            additive=additive,
            arriving=scope.arriving,
            disperses=self.model.disperses,
            places=z.places,
            zones=zones.zones,
        )
        setting = replace(setting, scored_from=self.origin, end=end)
        own_cuts = cuts if scope.zones is None else None
        timeline = Timeline(setting, self.theta, z, [start, max(onset, self.origin)], own_cuts)
        cells = Map(field.patches.grid, field.cell)
        counted = Map(zones.shapes.grid, zones.zone)
        walker = Walker(rules, cells, counted, Landing.of(timeline, self.model, self.theta))
        is_whole = scope.period is None and z.pauses is None and np.array_equal(cuts, dates)
        one_pass = _Pass(self, timeline, walker, is_whole)
        flows = _merged(in_threads(one_pass.repeat, range(REPLICATES)), rules)
        if self.theta.random_effects is None:
            return flows
        return with_origins(flows, self.model.mechanism, self.theta, timeline, rules)

    @property
    def has_many_cells(self) -> bool:
        """Whether `OwnCell` and `Inflow` are worth their cost, and apply."""
        if not self.model.channels or self.model.cross or self.theta.random_effects is None:
            return False
        if self.catalogue.kind is not None:
            return False
        return not self.totals_only and len(self.catalogue.setting.schedule) >= _MANY_CELLS


class _Pass:
    """The independent repeats of one walk, and what they share."""

    def __init__(
        self, descent: Descent, timeline: Timeline, walker: Walker, is_whole: bool
    ) -> None:
        """Prepare. ``is_whole`` tells whether the phases are those of one spell and its sides."""
        model = descent.model
        theta = descent.theta
        rules = walker.rules
        self._descent = descent
        self._timeline = timeline
        self._walker = walker
        self._process = (model, theta, descent.support)
        self._usual_paths = max(descent.paths // (2 * REPLICATES), 1)
        self._is_exact = descent.economical and rules.own_zones and not model.disperses
        labels = model.mechanism.labels if np.isfinite(rules.onset) else range(1)
        self._backgrounds = [Background(timeline, *self._process, label) for label in labels]

        #: By label: the share of the usual paths that it takes, and each cell's starts.
        self._share = dict.fromkeys(labels, 1.0)
        if self._is_exact:
            setting = timeline.setting
            self._share = {k: share_with_children(model, theta, setting, k) for k in labels}
        by_cell = self._usual_paths * self._shares_of_cells()
        self._starts = {k: np.ceil(by_cell * self._share[k]).astype(np.int64) for k in labels}

        is_steadied = rules.additive and rules.own_zones and descent.has_many_cells
        self._has_inflow = is_steadied and is_whole and descent.paths_per_start > 1
        self._own: dict[int, OwnCell] = {}
        for label in labels if is_steadied else ():
            period = np.array([rules.start, rules.end])
            own = OwnCell(timeline, self._backgrounds[label], label, period, self._starts[label])
            if own.is_corrected.any():
                self._own[label] = own

        #: Each repeat adds to copies of these two.
        self._table = Table(1 + len(theta.free))
        self._at_home = np.zeros((2, len(by_cell) if self._own else 0, 2))
        for label in labels if self._is_exact else ():
            starts = self._backgrounds[label].whole()
            paths = childless_paths(label, len(theta.free))
            walker.tally(starts, paths, self._table, self._at_home[label])

    def repeat(self, k: int) -> _Tally:
        """Walk repeat k, and apply any reduction of its variance."""
        walker = self._walker
        rules = walker.rules
        treated = self._descent.catalogue.setting.treated
        table = deepcopy(self._table)
        at_home = self._at_home.copy()
        drawn = {}
        inflows = {}
        for label in (label for label, share in self._share.items() if share > 0):
            paths, batches = self._sample_paths(k, label)
            drawn[label] = paths
            if self._has_inflow:
                inflows[label] = Inflow.empty(len(treated))
            for kind, starts in batches:
                counted = starts._replace(are_counted=not self._is_exact)
                own = paths.starting_with(kind, self._timeline.schedule.layers)
                walker.tally(counted, own, table, at_home[label])
                if self._has_inflow:
                    where = (treated, rules.end, walker.cells, walker.landing.baseline)
                    paths_per_start = self._descent.paths_per_start
                    tally_inflow(starts, paths, paths_per_start, *where, inflows[label])

        keys, sums = table.entries()
        if self._own:
            factor = self._corrections(k, drawn, at_home)
            due, labels, source, target, _ = unpack(keys, rules)
            home = source == target
            sums[home] *= factor[labels[home], source[home], due[home].astype(int)][:, None]
        for label, inflow in inflows.items():
            keys, sums = calibrated(keys, sums, rules, treated, label, inflow)
        order = np.argsort(keys)  # In order, the repeats merge several times as fast.
        return _Tally(
            keys[order], sums.take(order, axis=0), any(paths.cut for paths in drawn.values())
        )

    def _shares_of_cells(self) -> Array:
        """Share out the paths: half evenly to the cells, and half to where the events are."""
        timeline = self._timeline
        field = timeline.setting.field
        mass = np.bincount(field.cell, field.mass)
        if self._descent.theta.random_effects is not None:
            mass = np.bincount(timeline.cell_periods.cell, self._backgrounds[0].expected)
        shares = (mass / mass.sum() + 1 / len(mass)) / 2
        treated = timeline.setting.treated
        theirs = shares[treated].sum()
        if self._descent.economical and 0 < theirs < LEAST_TREATED_SHARE:
            more = LEAST_TREATED_SHARE / theirs
            fewer = (1 - LEAST_TREATED_SHARE) / (1 - theirs)
            shares *= np.where(treated, more, fewer)
        return shares

    def _sample_paths(self, k: int, label: int) -> tuple[SamplePaths, Iterator[tuple[int, Starts]]]:
        """Return a repeat's paths of one label, and their starts with the kind of each batch."""
        descent = self._descent
        timeline = self._timeline
        setting = timeline.setting
        counts = self._starts[label]
        share = self._share[label]
        layers = timeline.schedule.layers
        paths_in_all = int(share * self._usual_paths / layers)
        distinct = max(counts.max(), paths_in_all // 16)
        if descent.economical:
            distinct = max(distinct, min(paths_in_all // 2, _ENOUGH_DISTINCT // layers))
        distinct = int(np.clip(distinct, 1, _MOST_DISTINCT))
        horizon = setting.end - descent.origin
        carried = paths_in_all // 8 + 1

        rngs = [generator(descent.seed, Stream.DESCENT, k, label, use) for use in range(3)]
        paths = draw_sample_paths(setting, *self._process, label, distinct, horizon, rngs[0], share)
        history = (descent.catalogue, timeline, *self._process, label)
        return paths, (
            (kind, starts)
            for kind in range(layers)
            for starts in chain(
                self._backgrounds[label].sampled(
                    counts * (timeline.schedule.layer == kind), rngs[1]
                ),
                carried_starts(*history, carried, rngs[2], kind),
            )
        )

    def _corrections(self, k: int, drawn: dict[int, SamplePaths], at_home: Array) -> Array:
        """Return the factor on what each cell adds to itself: by label, cell, and whether due."""
        descent = self._descent
        starts = np.full(len(self._timeline.schedule), np.inf)
        if descent.economical:
            wanted = [
                self._starts[j] * own.is_corrected.any(axis=1) for j, own in self._own.items()
            ]
            starts = np.max(wanted, axis=0)
        points = quadrature_points(len(descent.catalogue), starts)

        field = self._timeline.setting.field
        factor = np.ones_like(at_home)
        tables = {}
        for label, own in self._own.items():
            like = 0 if field.is_shared else label
            if like not in tables:
                rng = generator(descent.seed, Stream.DESCENT, k, like, 3)
                tables[like] = mean_table(field.cells, self._backgrounds[like], points, rng)
            factor[label] = own.correction(drawn[label], tables[like], at_home[label])
        return factor


def _merged(repeats: list[_Tally], rules: Rules) -> Flows:
    """Put the independent repeats side by side, and average their gradients."""
    keys = np.sort(np.concatenate([repeat.keys for repeat in repeats]), kind="stable")
    keys = keys[np.diff(keys, prepend=-1) > 0]  # This is faster than np.unique.
    values = np.zeros((len(keys), len(repeats)))
    gradient = np.zeros((len(keys), repeats[0].sums.shape[1] - 1))
    for k, repeat in enumerate(repeats):
        rows = np.searchsorted(keys, repeat.keys)
        values[rows, k] = repeat.sums[:, 0]
        gradient[rows] += repeat.sums[:, 1:] / len(repeats)
    return Flows(*unpack(keys, rules), values, gradient, cut=any(repeat.cut for repeat in repeats))


#: The weight of a cell-period that ends before the counting starts. It matters only if all do.
_EARLY_WEIGHT = 1e-6


def with_origins(
    flows: Flows, mechanism: Mechanism, theta: Theta, timeline: Timeline, rules: Rules
) -> Flows:
    """Give the flows their gradients, as a table with a row for each origin and phase.

    There are too many random effects to carry a gradient in each along the sample paths. But a flow
    is proportional to the background of the cell-periods from which it comes. So with ``x_r`` the
    row of the design matrix for cell-period r, and ``E_r`` its expected number of background
    events,

        ∇ log flow ≈ Σ_r E_r x_r / Σ_r E_r.

    The sums are over the source's cell-periods of the right kind, in the phase of time in which the
    flow landed. If there are none, they are over those of any phase.
    """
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
