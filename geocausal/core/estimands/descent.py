"""The flows of expected events under a schedule, by following lines of descent."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.background.timeline import Timeline
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.schedule import Schedule
from geocausal.core.data.shapes import Shapes
from geocausal.core.estimands.lines import background_starts, carried_starts, draw_lines
from geocausal.core.estimands.own_cell import OwnCell, mean_table
from geocausal.core.estimands.quantity import REPLICATES, Flows
from geocausal.core.estimands.walk import MOST_NEEDS, Map, Rules, Table, unpack, walk
from geocausal.core.models import Model, Support
from geocausal.core.numerics.grouping import adder
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array, Stream, generator, in_threads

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
    #: By cell: times that divide its count into phases. By default, its start and its end.
    cuts: Array | None = None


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

    @property
    def origin(self) -> float:
        """The time up to which the events are taken as they were."""
        if self.earlier_origin is None:
            return self.catalogue.setting.treatment_time
        return self.earlier_origin

    def run(
        self, z: Schedule, scope: Scope, *, onset: float, switches: bool, additive: bool
    ) -> Flows:
        """Tally the flows. Label 1 exists from ``onset`` on; the other options are `Rules`."""
        setting, field = self.catalogue.setting, self.catalogue.setting.field
        start, end = scope.period or (self.origin, setting.end)
        zones = scope.zones or Zones(field.patches, field.cell, len(z))
        cuts = np.column_stack([z.start, z.end]) if scope.cuts is None else scope.cuts
        cuts = cuts if scope.zones is None else np.zeros((zones.zones, 0))
        by_source = scope.zones is None or zones.zones == 1
        rules = Rules(
            z.treated.astype(np.int8), z.start, z.end, float(start), float(end), float(onset),
            scope.zones is None, np.ascontiguousarray(cuts), by_source, switches, additive,
        )  # fmt: skip
        setting = replace(setting, scored_from=self.origin, end=end)
        timeline = Timeline(setting, self.theta, z, [start], cuts if scope.zones is None else None)
        for label in (0, 1):  # This fills the timeline's caches before threads share them.
            timeline.rate(self.theta, label)
        maps = Map(field.patches.grid, field.cell), Map(zones.shapes.grid, zones.zone)
        own: list[OwnCell] = []
        if additive and scope.zones is None and self._has_many_cells:
            own = [OwnCell(timeline, self.theta, label, np.array([start, end])) for label in (0, 1)]
        parts = in_threads(
            lambda k: self._replicate(k, timeline, rules, own, *maps), range(REPLICATES)
        )

        keys = np.sort(np.concatenate([part[0] for part in parts]))  # Faster than np.unique.
        keys = keys[np.diff(keys, prepend=-1) > 0]
        replicates, gradient = (
            np.zeros((len(keys), n)) for n in (REPLICATES, len(self.theta.free))
        )
        for k, (found, sums, _) in enumerate(parts):
            rows = np.searchsorted(keys, found)
            replicates[rows, k] = sums[:, 0]
            gradient[rows] += sums[:, 1:] / REPLICATES
        flows = Flows(*unpack(keys, rules), replicates, gradient, cut=any(p[2] for p in parts))
        return flows if self.theta.levels is None else self._with_origins(flows, timeline, rules)

    @property
    def _has_many_cells(self) -> bool:
        """Whether `OwnCell` is worth its cost, and applies."""
        plain = self.model.channels and not self.model.cross and self.theta.levels is not None
        return bool(plain) and len(self.catalogue.setting.schedule) >= _MANY_CELLS

    def _replicate(
        self, k: int, timeline: Timeline, rules: Rules, own: list[OwnCell], cells: Map, counted: Map
    ) -> tuple[Array, Array, bool]:
        setting, process = timeline.setting, (self.model, self.theta, self.support)
        field, paths = setting.field, max(self.paths // (2 * REPLICATES), 1)
        # Half the lines go evenly to the cells, and half to where the events are.
        mass = np.bincount(field.cell, field.mass)
        if self.theta.levels is not None:
            mass = np.bincount(timeline.spells.cell, timeline.expected(self.theta, 0))
        counts = np.ceil(paths * (mass / mass.sum() + 1 / len(mass)) / 2).astype(np.int64)
        distinct = int(np.clip(max(counts.max(), paths // 16), 1, 100_000))

        table, cut = Table(1 + len(self.theta.free)), False
        scratch = np.empty((2, MOST_NEEDS), np.int64)
        tallied, factor = np.zeros((2, 2, len(mass) if own else 0, 2))
        for label in (0, 1) if np.isfinite(rules.onset) else (0,):
            rngs = [generator(self.seed, Stream.DESCENT, k, label, use) for use in range(4)]
            lines = draw_lines(setting, *process, label, distinct, rules.end - self.origin, rngs[0])
            cut |= lines.cut
            room = (MOST_NEEDS if self.model.cross == "local" else 2) * np.diff(lines.first).max()
            for batches in (
                background_starts(timeline, *process, label, counts, rngs[1]),
                carried_starts(self.catalogue, timeline, *process, label, paths // 8 + 1, rngs[2]),
            ):
                for starts in batches:
                    done = 0
                    while done < len(starts.t):
                        table.make_room(int(room) + 1024)
                        done = walk(
                            starts,
                            done,
                            lines,
                            rules,
                            cells,
                            counted,
                            *scratch,
                            *table.arrays,
                            tallied[label],
                        )
            if own:
                if not label or not field.is_shared:
                    shapes = mean_table(timeline, process, label, len(self.catalogue), rngs[3])
                factor[label] = own[label].correction(lines, shapes, counts, tallied[label])
        keys, sums = table.entries()
        if own:
            due, labels, source, target, _ = unpack(keys, rules)
            home = source == target
            entry = labels[home], source[home], due[home].astype(int)
            sums[home] *= factor[entry][:, None]
        return keys, sums, cut

    def _with_origins(self, flows: Flows, timeline: Timeline, rules: Rules) -> Flows:
        """Say how each flow depends on the levels: as the spells do that it may have come from.

        Those are its source's spells of the same kind, in the period and the phase in which it
        landed; or, if there are none, in any. Only standard errors rest on this.
        """
        spells, z, phases = timeline.spells, timeline.schedule, rules.cuts.shape[1] + 1
        due = z.is_due(spells.cell, spells.middle)
        counted = ~due if rules.additive else ~spells.status
        phase = np.zeros(len(spells), np.int64)
        if rules.own_zones:
            phase = (spells.middle[:, None] > rules.cuts[spells.cell]).sum(axis=1)
        origins, by_origin = (len(z) + 1) * 4 * (phases + 1), 0
        mass: Any = np.zeros(origins)
        for label in (0, 1):
            expected = timeline.expected(self.theta, label) * timeline.scored
            expected = expected * np.where(spells.middle > rules.start, 1.0, 1e-6)
            for switches, among in enumerate([due if label else counted, due]):
                base = (4 * (spells.cell + 1) + 2 * switches + label) * (phases + 1)
                for origin in (base + phase, base + phases):
                    summed = adder(origin, origins, expected * among)
                    by_origin += summed @ timeline.design(label)
                    mass += summed.sum(axis=1)
        base = (4 * (flows.source + 1) + 2 * flows.switches + flows.label) * (phases + 1)
        origin = base + np.where(mass[base + flows.phase] > 0, flows.phase, phases)
        means = (
            adder(np.arange(origins), origins, (mass > 0) / np.maximum(mass, 1e-300)) @ by_origin
        )
        return replace(flows, origin=origin, by_origin=means)
