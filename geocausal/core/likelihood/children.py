"""The children that each event is expected to have, inside the window and the scored period.

    c_j(l) = Σ_k K_kl Σ_regions Σ_periods m(region, period) · mass_j(region) · share_j(period)

A region is a group of cells that have the same factor m at all times, and a period is a time in
which m stays the same. The mass and the share are those of event j's kernel, in space and in time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.edge_correction import EdgeTable
from geocausal.core.data.schedule import CellPeriods
from geocausal.core.data.shapes import Shapes, outlines
from geocausal.core.models import Model, Support, kinds, landing
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.grouping import adder, ranges
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

_AT_ONCE = 16_384  # So many events have their masses tabulated at once, which bounds the memory.
_PARENTS = 32_768  # About so many events have their expected children found at once.


class Regions(NamedTuple):
    """Groups of cells."""

    #: One cell of each region, which stands for the rest.
    cell: Array
    #: The rings that bound the regions, and the region of each.
    rings: Shapes
    region: Array


class Term(NamedTuple):
    """Parts of ``c_j(l)``."""

    label: int
    #: By part: its event, counted from the start of the block, and its expected children.
    event: Array
    expected: Factor


@dataclass(frozen=True, eq=False)
class Parents:
    """A block of events, with one row for each region that an event's kernel reaches."""

    setting: Setting
    rows: slice
    marks: Array
    #: By row: the event, counted from the start of the block, and the region's cell.
    event: Array
    cell: Array
    #: The kernel's mass in the region. Without it, all the children land in their parent's cell.
    table: EdgeTable | None
    kind: Array | None = None

    @cached_property
    def _cell_periods(self) -> CellPeriods:
        setting = self.setting
        times = np.clip([setting.treatment_time, setting.end], setting.scored_from, setting.end)
        return setting.schedule.cell_periods(np.unique([setting.scored_from, *times]))

    def terms(
        self,
        model: Model,
        theta: Theta,
        support: Support,
        channels: list[tuple[int, int]],
        t: Array,
    ) -> list[Term]:
        """Return the parts for some (child, parent) labels, were the events' times ``t``."""
        setting = self.setting
        cell_periods = self._cell_periods
        if not len(cell_periods):  # The scored period is empty.
            return []
        place = self.cell % setting.schedule.places
        first = cell_periods.following(place, t[self.event])
        last = cell_periods.find(place, t[self.event] + support.lag)
        row, cell_period = ranges(first, np.maximum(last + 1, first))
        event = self.event[row]
        low = cell_periods.low[cell_period] - t[event]
        high = cell_periods.high[cell_period] - t[event]
        factors = self._factors(theta, cell_period, event)

        shares: dict[int, Factor] = {}
        terms = []
        for child, label in channels:
            decay = 0 if model.shared_decay else label
            if decay not in shares:
                in_space = self._in_space(model, theta, support, decay).take(row)
                in_time = model.share_of_lags(theta, support, decay, low, high)
                shares[decay] = in_space * in_time
            is_open = landing.admits(
                model, setting.schedule, (child, label), cell_periods.cell, cell_periods.middle
            )
            marks = self.marks[event] if self.marks.any() else 0.0
            productivity = model.productivity(theta, child, label, marks)
            for factor in factors:
                expected = productivity * (shares[decay] * factor) * is_open[cell_period]
                terms.append(Term(label, event, expected))
        return terms

    def _factors(self, theta: Theta, cell_period: Array, event: Array) -> list[Factor]:
        """Return, for each kind of child, m times the entry of the kinds' matrix."""
        setting = self.setting
        cell_periods = self._cell_periods
        multiplier = landing.multiplier(theta, setting, cell_periods.cell, cell_periods.middle)
        if self.kind is None:
            return [multiplier.take(cell_period)]
        layers = setting.schedule.layers
        return [
            multiplier.take(cell_period + k * len(cell_periods) // layers)
            * kinds.between(theta, setting, k, self.kind[event])
            for k in range(layers)
        ]

    def _in_space(self, model: Model, theta: Theta, support: Support, label: int) -> Factor:
        if self.table is None:
            return Factor(1.0)
        marks = self.marks[self.event]
        decay = by_entry = model.in_space(theta, label, marks)
        if decay.varies:
            by_entry = model.in_space(theta, label, marks[self.table.row_of_entry])
        table = self.table.cut(support.distance)
        return table.integrate(by_entry) / decay.integral(support.distance**2)


@dataclass(frozen=True, eq=False)
class Reach:
    """The regions that each event's kernel reaches, as `Parents` has them, for all the events."""

    catalogue: Catalogue
    event: Array
    cell: Array
    table: EdgeTable | None

    @classmethod
    def of(
        cls, catalogue: Catalogue, model: Model, theta: Theta, distance: float, edges: bool
    ) -> "Reach":
        """Tabulate the kernels' masses. Without ``edges``, only if the labels depend on them."""
        setting = catalogue.setting
        everyone = np.arange(len(catalogue))
        if not edges and model.cross != "local":
            return cls(catalogue, everyone, catalogue.cell, None)
        if not (landing.follows_the_schedule(model) or landing.SITE.name in theta.values):
            table = EdgeTable.build(setting.window, catalogue.xy, distance)
            return cls(catalogue, everyone, catalogue.cell, table)

        regions = _regions(setting, landing.follows_the_schedule(model))
        parts = [
            _masses(setting, regions, catalogue.xy[start : start + _AT_ONCE], distance)
            for start in range(0, max(len(catalogue), 1), _AT_ONCE)
        ]
        event = np.concatenate([k * _AT_ONCE + part[0] for k, part in enumerate(parts)])
        region = np.concatenate([part[1] for part in parts])
        weights = scipy.sparse.vstack([part[2].weights for part in parts], format="csr")
        return cls(catalogue, event, regions.cell[region], EdgeTable(weights, parts[0][2].nodes))

    def serves(self, distance: float) -> bool:
        """Tell whether it covers a kernel that is cut at a distance, without much to spare."""
        return self.table is None or distance**2 <= self.table.nodes[0] <= (2 * distance) ** 2

    def reordered(self, catalogue: Catalogue, order: Array) -> "Reach":
        """Return that of a catalogue whose events are these, in some order."""
        event = np.argsort(order)[self.event]
        rows = np.argsort(event, kind="stable")
        table = self.table and self.table.take(rows)
        return replace(
            self, catalogue=catalogue, event=event[rows], cell=self.cell[rows], table=table
        )

    @cached_property
    def blocks(self) -> list[Parents]:
        """The events, in blocks of a size that suits the processor's cache."""
        catalogue = self.catalogue
        n = len(self.catalogue)
        size = n // max(round(len(self.event) / _PARENTS), 1) + 1
        blocks = []
        for start in range(0, n, size):
            events = slice(start, start + size)
            rows = slice(*np.searchsorted(self.event, [start, start + size]))
            table = self.table and self.table.take(rows)
            event = self.event[rows] - start
            marks = catalogue.mark[events]
            kind = None if catalogue.kind is None else catalogue.kind[events]
            cell = self.cell[rows]
            blocks.append(Parents(catalogue.setting, events, marks, event, cell, table, kind))
        return blocks


def _masses(
    setting: Setting, regions: Regions, xy: Array, distance: float
) -> tuple[Array, Array, EdgeTable]:
    """List (point, region within its reach) by point, with the table of a kernel's mass there.

    The region with the longest outline gets what the others leave of the window.
    """
    count = len(regions.cell)
    span = setting.window.diameter
    rest = np.argmax(np.bincount(regions.region, np.diff(regions.rings.first_vertex)))
    point, ring = regions.rings.near(xy, distance)
    is_other = regions.region[ring] != rest
    point = point[is_other]
    ring = ring[is_other]
    others = EdgeTable.build(regions.rings, xy[point], distance, ring, span)
    window = EdgeTable.build(setting.window, xy, distance, span=span)

    reached = np.diff(others.weights.indptr) > 0
    own_keys = point * count + regions.region[ring]
    rest_keys = np.arange(len(xy)) * count + rest
    keys = np.union1d(own_keys[reached], rest_keys)
    own_row = np.searchsorted(keys, own_keys).clip(max=len(keys) - 1)
    rest_row = np.searchsorted(keys, rest_keys)
    moved = adder(own_row, len(keys), reached) - adder(rest_row[point], len(keys), reached)
    weights = moved @ others.weights + adder(rest_row, len(keys)) @ window.weights
    return *np.divmod(keys, count), EdgeTable(weights, window.nodes)


_KNOWN_REGIONS: WeakKeyDictionary[Setting, dict[bool, Regions]] = WeakKeyDictionary()


def _regions(setting: Setting, by_schedule: bool) -> Regions:
    """Group the cells by whether they are treated and, if asked, also by when and how."""
    known = _KNOWN_REGIONS.setdefault(setting, {})
    if by_schedule not in known:
        schedule = setting.schedule
        traits = setting.treated[:, None]
        if by_schedule:
            columns = [np.minimum(schedule.bounds, setting.end), schedule.spell_arms]
            columns += [] if schedule.doses is None else [schedule.doses.values]
            traits = np.column_stack([traits, np.column_stack(columns) * traits])
        traits = traits[: schedule.places]
        _, cell, group = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        known[by_schedule] = Regions(cell, *outlines(setting.field.cells.first_copy, group.ravel()))
    return known[by_schedule]
