"""The mean measure under an allocation, by following lines of descent through the cells.

A visit counts if the allocation meets every need of its line so far: the cell where the line
started must have the line's first label as its status, and under ``cross="local"`` so must each
cell where its label changed. A visit that depends on cell j also tells what treating j changes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.shapes import Grid, Shapes, owner
from geocausal.core.estimands.lines import (
    NO_NEED,
    Lines,
    Starts,
    background_starts,
    carried_starts,
    draw_lines,
)
from geocausal.core.models import Model, Support
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import (
    Array,
    Stream,
    compiled,
    compiled_in_place,
    compiled_inline,
    generator,
    in_threads,
)

#: Independent repeats, whose spread gives the Monte Carlo error. A *quantity* is an array whose
#: last axis holds their values, and then the gradient in the free parameters.
REPLICATES = 8
_MOST_NEEDS = 64


class Zones(NamedTuple):
    """Polygons in which to count, and the zone that each belongs to."""

    shapes: Shapes
    zone: Array
    zones: int


@dataclass(frozen=True)
class Response:
    """Expected counts under one allocation, as quantities."""

    #: By zone: all the events, and those that descend from events before treatment.
    count: Array
    carried: Array
    #: Sparse, in order of source: the count in cell ``target`` with cell ``source`` treated,
    #: minus that with it untreated, the rest of the allocation being as it is.
    source: Array
    target: Array
    change: Array
    #: Whether lines were cut short, so that the counts are too low.
    cut: bool


class _Map(NamedTuple):
    grid: Grid
    zone: Array


class _Rules(NamedTuple):
    treated: Array
    start: float
    end: float
    control_only: bool
    own_zones: bool
    changes: bool


@dataclass(frozen=True)
class Descent:
    """The process at one θ, given the events before treatment.

    The random numbers depend on the seed alone, so they are common to allocations and to θ.
    """

    catalogue: Catalogue
    model: Model
    theta: Theta
    support: Support
    seed: int
    paths: int

    def run(
        self,
        treated: Array,
        *,
        control_only: bool = False,
        period: tuple[float, float] | None = None,
        zones: Zones | None = None,
        changes: bool = False,
    ) -> Response:
        """Count by cell, or in other zones. ``control_only`` removes component 1 altogether."""
        setting = self.catalogue.setting
        start, end = period or (setting.treatment_time, setting.end)
        rules = _Rules(treated.astype(np.int8), start, end, control_only, zones is None, changes)
        zones = zones or Zones(setting.field.patches, setting.field.cell, len(treated))
        cells = _Map(setting.field.patches.grid, setting.field.cell)
        counted = _Map(zones.shapes.grid, zones.zone)
        parts = in_threads(
            lambda k: self._replicate(k, rules, cells, counted, zones.zones), range(REPLICATES)
        )
        counts, keys, changed, cuts = zip(*parts, strict=True)
        union = np.sort(np.concatenate(keys))  # Much faster than np.unique's hashing.
        union = union[np.diff(union, prepend=-1) > 0]
        width = REPLICATES + len(self.theta.free)
        count, change = np.zeros((2, zones.zones, width)), np.zeros((len(union), width))
        for k in range(REPLICATES):
            rows = np.searchsorted(union, keys[k])
            count[..., k], change[rows, k] = counts[k][..., 0], changed[k][:, 0]
            count[..., REPLICATES:] += counts[k][..., 1:] / REPLICATES
            change[rows, REPLICATES:] += changed[k][:, 1:] / REPLICATES
        source, target = np.divmod(union, len(treated))
        return Response(count.sum(axis=0), count[1], source, target, change, any(cuts))

    def _replicate(
        self, k: int, rules: _Rules, cells: _Map, counted: _Map, zones: int
    ) -> tuple[Array, Array, Array, bool]:
        setting, process = self.catalogue.setting, (self.model, self.theta, self.support)
        field, paths = setting.field, max(self.paths // (2 * REPLICATES), 1)
        # Half the lines go evenly to the cells, and half to where the events are.
        mass = np.bincount(field.cell, field.mass) / field.mass.sum()
        counts = np.ceil(paths * (mass + 1 / len(mass)) / 2).astype(np.int64)
        distinct = int(np.clip(max(counts.max(), paths // 16), 1, 100_000))
        horizon = rules.end - setting.treatment_time

        count = np.zeros((2, zones, 1 + len(self.theta.free)))
        table, cut = _Table(count.shape[2]), False
        scratch = (*np.empty((2, _MOST_NEEDS), np.int64), np.empty(count.shape[2]))
        for label in (0,) if rules.control_only else (0, 1):
            rngs = [generator(self.seed, Stream.DESCENT, k, label, use) for use in range(3)]
            lines = draw_lines(setting, *process, label, distinct, horizon, rngs[0])
            cut |= lines.cut
            origins = (
                background_starts(setting, *process, label, counts, rules.end, rngs[1]),
                carried_starts(self.catalogue, *process, label, paths // 8 + 1, rules.end, rngs[2]),
            )
            for tally, batches in zip(count, origins, strict=True):
                for starts in batches:
                    done = 0
                    while done < len(starts.points):
                        table.make_room(_MOST_NEEDS * int(np.diff(lines.first).max()))
                        done = _walk(
                            starts,
                            done,
                            lines,
                            rules,
                            cells,
                            counted,
                            tally,
                            scratch,
                            *table.arrays,
                        )
        return count, *table.entries(), cut


class _Table:
    """A hash table from (source, target) to a row of sums, which compiled code can fill."""

    def __init__(self, width: int) -> None:
        self.keys, self.rows = np.zeros(0, np.int64), np.zeros((0, width))
        self.slots, self.size = np.zeros(0, np.int32), np.zeros(2, np.int64)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.slots, self.keys, self.rows, self.size

    def make_room(self, entries: int) -> None:
        """Make sure that so many more entries fit. ``size`` holds the count, and its limit."""
        used = int(self.size[0])
        if used + entries >= len(self.keys):
            capacity = 1 << (used + 2 * entries).bit_length()
            keys, rows = np.zeros(capacity, np.int64), np.zeros((capacity, self.rows.shape[1]))
            rows[:used], self.size[0] = self.rows[:used], 0
            self.slots = np.full(2 * capacity, -1, np.int32)
            _enter_all(self.slots, keys, self.size, self.keys[:used])
            self.keys, self.rows = keys, rows
        self.size[1] = len(self.keys) - entries

    def entries(self) -> tuple[Array, Array]:
        used = self.size[0]
        rows = self.rows[:used]
        return self.keys[:used].copy(), rows.astype(np.float32) if used > 100_000 else rows.copy()


@compiled_inline
def _enter(slots: Array, keys: Array, size: Array, key: int) -> int:
    """Return the row of a key, which is added if it is new."""
    slot = (key * 2654435761 >> 8) & (len(slots) - 1)
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    if slots[slot] < 0:
        slots[slot], keys[size[0]] = size[0], key
        size[0] += 1
    return slots[slot]


@compiled
def _enter_all(slots: Array, keys: Array, size: Array, new: Array) -> None:
    for key in new:
        _enter(slots, keys, size, key)


@compiled_in_place
def _walk(
    starts: Starts,
    begin: int,
    lines: Lines,
    rules: _Rules,
    cells: _Map,
    counted: _Map,
    count: Array,
    scratch: tuple[Array, Array, Array],
    slots: Array,
    keys: Array,
    rows: Array,
    size: Array,
) -> int:
    """Follow a line from each start, until the table is full. Return the next start."""
    points, steps, treated, width = starts.points, lines.steps, rules.treated, count.shape[1]
    needed_cell, needed, visit = scratch
    for n in range(begin, len(points)):
        if size[0] >= size[1]:
            return n
        line = (starts.offset + n) % (len(lines.first) - 1)
        needs, unmet = 0, 0
        if starts.cell[n] != NO_NEED:
            needed_cell[0], needed[0], needs = starts.cell[n], starts.label, 1
            unmet = int(treated[starts.cell[n]] != starts.label)
        for s in range(lines.first[line], lines.first[line + 1]):
            t = points[n, 0] + steps[s, 0]
            x, y = points[n, 1] + steps[s, 1], points[n, 2] + steps[s, 2]
            if t > rules.end or (rules.control_only and lines.label[s]):
                break
            patch = owner(cells.grid, len(cells.zone), x, y)
            if patch < 0:
                break
            zone = cells.zone[patch]
            if lines.need[s] != NO_NEED:
                k = 0
                while k < needs and needed_cell[k] != zone:
                    k += 1
                if k == _MOST_NEEDS or (k < needs and needed[k] != lines.need[s]):
                    break
                if k == needs:
                    needed_cell[k], needed[k], needs = zone, lines.need[s], needs + 1
                    unmet += int(treated[zone] != lines.need[s])
            if unmet > int(rules.changes):
                break
            if not rules.own_zones:
                shape = owner(counted.grid, len(counted.zone), x, y)
                zone = counted.zone[shape] if shape >= 0 else -1
            if t < rules.start or zone < 0:
                continue

            visit[0] = points[n, 3] * steps[s, 3]
            for a in range(1, width):
                visit[a] = visit[0] * (points[n, 3 + a] + steps[s, 3 + a])
            if not unmet:
                for a in range(width):
                    count[zone, a] += visit[a]
            for k in range(needs if rules.changes else 0):
                if not unmet or treated[needed_cell[k]] != needed[k]:
                    row = _enter(slots, keys, size, needed_cell[k] * len(treated) + zone)
                    for a in range(width):
                        rows[row, a] += visit[a] if needed[k] else -visit[a]
    return len(points)
