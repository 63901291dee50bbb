"""The compiled walk along sample paths, which adds up their visits as flows of expected events.

A path visits one place and time in each generation. A *flow* is the total weight of the visits that
have one source, one label, one target zone and one phase of time.

The allocation z acts on a path through the cells that it has met while they were due for treatment.
Each such cell j gives one factor if it is untreated, and another if it is treated:

    weight of a visit = its weight on the path · Π_j f_j(z_j).

Where events have labels, a cell has a *need*: f_j is 1 for one status and 0 for the other. The cell
where the path started needs the path's first label as its status. Under ``cross="local"``, so does
each cell where the label changed. Where treatment thins the events, f_j(0) is 1, and f_j(1) is the
product of ρ over the path's visits to j.

So a visit also tells what treating j would change. It is tallied again with each status in place of
z_j, in the flows that *switch* on j. One walk thus gives the effect of every cell.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.data.shapes import Grid, owner
from geocausal.core.estimands.sample_paths import NO_NEED, SamplePaths, Starts
from geocausal.core.intensity import Timeline
from geocausal.core.models import Model, landing
from geocausal.core.runtime import Array, compiled_in_place, compiled_inline
from geocausal.core.theta import Theta

#: A path ends once it has needs in so many cells. Hardly any allocation could meet them all.
_MOST_NEEDS = 64
_BACKGROUND = 0
_CHILD = 1


class Map(NamedTuple):
    """An index of polygons, and the zone of each."""

    grid: Grid
    zone: Array


class Rules(NamedTuple):
    """What to count."""

    #: The schedule, by cell.
    treated: Array
    bounds: Array
    #: The period to count in, and when label 1 comes into being.
    start: float
    end: float
    onset: float
    #: Whether the zones in which to count are the cells themselves.
    own_zones: bool
    #: By zone: the times that divide its phases.
    cuts: Array
    #: Whether to tell the sources apart.
    by_source: bool
    #: Whether to tally what each cell's status changes.
    switches: bool
    #: Whether effects add up. A visit that has a need is then tallied in its switching flow alone.
    additive: bool
    #: Whether to count the events that arrive in a cell, before it stops a share of them.
    arriving: bool
    #: Whether a background event may be seen outside the cell where it arose.
    disperses: bool
    #: The cells and the zones of one layer. A visit lies in the layer of its kind.
    places: int
    zones: int


class Landing(NamedTuple):
    """The factors on an event that come of where and when it lands, as `landing` states them."""

    #: By cell: the baseline's factor on a child, and its slope in one parameter.
    baseline: Array
    slope: Array
    #: The position of that parameter among the free ones, or -1.
    parameter: int
    #: The cell-periods of cell c are those from ``first[c]`` up to ``first[c + 1]``, and end at
    #: ``high``. There are none unless treatment thins the events.
    first: Array
    high: Array
    #: ρ and its log gradient, by kind of event (background or child) and cell-period.
    share: Array
    share_slopes: Array

    @classmethod
    def of(cls, timeline: Timeline, model: Model, theta: Theta) -> "Landing":
        """Tabulate the factors over a timeline."""
        setting = timeline.setting
        site = landing.SITE.name
        cells = np.arange(len(setting.treated))
        baseline = landing.baseline(theta, setting, cells, np.full(len(cells), setting.end))
        periods = timeline.cell_periods
        high = np.zeros(0)
        share = np.zeros((2, 0))
        share_slopes = np.zeros((2, 0, len(theta.free)))
        if not model.mechanism.has_labels:
            everywhere = timeline.schedule.treating(True)
            background = timeline.rate(theta, 1) / timeline.rate(theta, 0)
            children = landing.retention(theta, everywhere, periods.cell, periods.middle)
            kinds = (background, children)
            high = periods.high
            share = np.array([kind.value for kind in kinds])
            share_slopes = np.array([k.log_gradients(theta.names, len(high)).T for k in kinds])
        return cls(
            baseline=baseline.value,
            slope=baseline.log_gradients([site], len(cells))[0],
            parameter=theta.names.index(site) if site in theta.names else -1,
            first=np.searchsorted(periods.cell, np.arange(len(cells) + 1)),
            high=high,
            share=share,
            share_slopes=share_slopes,
        )


class Met(NamedTuple):
    """Room for the cells that a path has met, from row 1 on. Row 0 is for the whole path."""

    cell: Array
    #: The status that the cell needs, or `NO_NEED`.
    need: Array
    #: The product of the cell's ρ so far, and its log gradient.
    factor: Array
    slopes: Array

    @classmethod
    def room(cls, cells: int, parameters: int) -> "Met":
        """Make room for so many cells."""
        cell, need = np.empty((2, cells + 1), np.int64)
        return cls(cell, need, np.empty(cells + 1), np.empty((cells + 1, parameters)))


class Table:
    """A hash table from a flow's key to its value and gradient, which compiled code can fill."""

    def __init__(self, width: int) -> None:
        self.keys = np.zeros(0, np.int64)
        self.rows = np.zeros((0, width))
        self.slots = np.zeros(0, np.int32)
        self.size = np.zeros(2, np.int64)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """The table as compiled code takes it."""
        return self.slots, self.keys, self.rows, self.size

    def make_room(self, entries: int) -> None:
        """Make sure that so many more entries fit. ``size`` holds the count, and its limit."""
        used = int(self.size[0])
        if used + entries >= len(self.keys):
            capacity = 1 << (used + 2 * entries).bit_length()
            keys = np.zeros(capacity, np.int64)
            rows = np.zeros((capacity, self.rows.shape[1]))
            rows[:used] = self.rows[:used]
            self.size[0] = 0
            self.slots = np.full(2 * capacity, -1, np.int32)
            _enter_all(self.slots, keys, self.size, self.keys[:used])
            self.keys = keys
            self.rows = rows
        self.size[1] = len(self.keys) - entries

    def entries(self) -> tuple[Array, Array]:
        """Return the keys, and their rows."""
        used = self.size[0]
        rows = self.rows[:used]
        return self.keys[:used].copy(), rows.astype(np.float32) if used > 100_000 else rows.copy()


class Walker(NamedTuple):
    """All that stays the same from one batch of starts to the next."""

    rules: Rules
    cells: Map
    counted: Map
    landing: Landing

    def tally(self, starts: Starts, paths: SamplePaths, table: Table, at_home: Array) -> None:
        """Follow a path from each start, and add its visits to a table. See `walk`."""
        longest = int(np.diff(paths.first).max())
        if len(self.landing.high):
            cells = min(longest, len(self.rules.treated))
            tallies = 1 + 2 * cells
        else:
            cells = min(1 + longest, _MOST_NEEDS) if (paths.need != NO_NEED).any() else 1
            tallies = 1 + cells
        met = Met.room(cells, table.rows.shape[1] - 1)
        done = 0
        while done < len(starts.t):
            table.make_room(longest * (tallies if self.rules.switches else 1) + 1024)
            done = walk(starts, done, paths, *self, met, *table.arrays, at_home)


def origin_code(source: Array, switches: Array | bool, label: Array | int) -> Array:
    """Return a number for the origin of each flow. Each source, from -1 up, has four."""
    return 4 * (source + 1) + np.where(switches, 2, 0) + label


def pack(
    switches: bool, label: int, source: Array, target: Array, phase: Array, rules: Rules
) -> Array:
    """Return the keys of some flows, as `_flow_key` does for one."""
    zones, cuts = rules.cuts.shape
    return (origin_code(source, switches, label) * zones + target) * (cuts + 1) + phase


def unpack(keys: Array, rules: Rules) -> tuple[Array, Array, Array, Array, Array]:
    """Return the keys' (switches, label, source, target, phase)."""
    rest, phase = np.divmod(keys, rules.cuts.shape[1] + 1)
    rest, target = np.divmod(rest, len(rules.cuts))
    source, kind = np.divmod(rest, 4)
    return kind > 1, kind % 2, source - 1, target, phase


@compiled_in_place
def walk(
    starts: Starts,
    begin: int,
    paths: SamplePaths,
    rules: Rules,
    cells: Map,
    counted: Map,
    landing: Landing,
    met: Met,
    slots: Array,
    keys: Array,
    rows: Array,
    size: Array,
    at_home: Array,
) -> int:
    """Follow a path from each start, until the table is full. Return the next start.

    If ``at_home`` has rows, it tallies the visits to the cell of the start, by whether that was
    due, and also those of paths that were lost at the window's edge.
    """
    treated = rules.treated
    parameters = rows.shape[1] - 1
    thins = len(landing.high) > 0
    # A visit may be tallied with one need unmet, if that need's cell is the one that switches.
    most_unmet = 1 if rules.switches else 0
    last_key = -1
    row = 0
    for n in range(begin, len(starts.t)):
        if size[0] >= size[1]:
            return n
        if not starts.weight[n]:
            continue
        path = (starts.offset + n) % (len(paths.first) - 1)
        source = starts.source[n] if rules.by_source else NO_NEED
        home = starts.source[n] if len(at_home) else NO_NEED
        is_lost = False
        # Treating a place treats all its layers. So a path meets each in the layer of its start.
        first_layer = paths.kind[paths.first[path]] * rules.places
        met.factor[0] = starts.weight[n]
        for a in range(parameters):
            met.slopes[0, a] = starts.log_gradient[n, a]

        cells_met = 0
        unmet = 0
        if starts.cell[n] != NO_NEED:
            cells_met = 1
            met.cell[1] = starts.cell[n]
            met.need[1] = starts.label
            unmet = int(treated[starts.cell[n]] != starts.label)

        for s in range(paths.first[path], paths.first[path + 1]):
            # Find where the visit lands.
            t = starts.t[n] + paths.lag[s]
            x = starts.xy[n, 0] + paths.xy[s, 0]
            y = starts.xy[n, 1] + paths.xy[s, 1]
            if t > rules.end or (paths.label[s] and t < rules.onset):
                break
            is_child = s > paths.first[path] or starts.source[n] == NO_NEED
            is_counted = t >= rules.start and (is_child or starts.are_counted)
            cell = starts.source[n]
            if is_child or rules.disperses:
                patch = owner(cells.grid, len(cells.zone), x, y)
                if patch < 0:
                    if home == NO_NEED:
                        break
                    is_lost = True
                    continue
                cell = cells.zone[patch] + paths.kind[s] * rules.places
            if cell == home and is_counted:
                at_home[home, cells_met] += starts.weight[n] * paths.weight[s]
            if is_lost:
                continue

            # Apply the factors of that cell.
            kind = _CHILD if is_child else _BACKGROUND
            if is_child:
                met.factor[0] *= landing.baseline[cell]
                if landing.parameter >= 0:
                    met.slopes[0, landing.parameter] += landing.slope[cell]
            need = paths.need[s]
            stopping = -1  # The cell-period that stops a share of this very visit, if any does.
            if (thins or need != NO_NEED) and _is_due(rules.bounds, cell, t):
                place = cell - paths.kind[s] * rules.places + first_layer
                k = 1
                while k <= cells_met and met.cell[k] != place:
                    k += 1
                if k == len(met.cell) or (k <= cells_met and met.need[k] != need):
                    break
                if k > cells_met:
                    cells_met = k
                    _meet(met, k, place, need)
                    unmet += int(need != NO_NEED and treated[cell] != need)
                if thins:
                    cell_period = _cell_period(landing, cell, t)
                    _thin(met, k, landing, kind, cell_period)
                    if treated[cell]:
                        stopping = cell_period
                        _thin(met, 0, landing, kind, cell_period)
            elif need == 1:  # Outside its dates, a cell is untreated under any choice.
                break
            if unmet > most_unmet:
                break

            zone = _zone_of(rules, counted, cell, paths.kind[s], x, y) if is_counted else -1
            if zone < 0:
                continue
            phase = _phase_of(rules, zone, t)
            is_spared = rules.arriving and stopping >= 0
            whole = met.factor[0] * paths.weight[s]
            if is_spared:
                whole /= landing.share[kind, stopping]

            # Tally 0 is the visit itself. Then come two for each cell met: untreated and treated.
            for tally in range(2 * cells_met + 1 if rules.switches else 1):
                k = (tally + 1) // 2
                status = (tally + 1) % 2
                change = 0
                if k == 0:
                    if unmet or (rules.additive and cells_met):
                        continue
                    key = _flow_key(rules, source, False, starts.label, zone, phase)
                else:
                    is_switched = status != treated[met.cell[k]]
                    if met.need[k] == NO_NEED:
                        change = status - treated[met.cell[k]]
                    elif status != met.need[k] or (unmet and not is_switched):
                        continue
                    key = _flow_key(rules, met.cell[k], True, status, zone, phase)
                if key != last_key:
                    last_key = key
                    row = _enter(slots, keys, size, key)

                # Treating the cell applies its ρ, and sparing it takes its ρ away.
                weight = whole * met.factor[k] ** change if change else whole
                rows[row, 0] += weight
                for a in range(parameters):
                    rows[row, a + 1] += weight * (met.slopes[0, a] + paths.log_gradient[s, a])
                for a in range(parameters if change else 0):
                    rows[row, a + 1] += weight * change * met.slopes[k, a]
                for a in range(parameters if is_spared else 0):
                    rows[row, a + 1] -= weight * landing.share_slopes[kind, stopping, a]
    return len(starts.t)


@compiled_inline
def _meet(met: Met, row: int, cell: int, need: int) -> None:
    met.cell[row] = cell
    met.need[row] = need
    met.factor[row] = 1.0
    for a in range(met.slopes.shape[1]):
        met.slopes[row, a] = 0.0


@compiled_inline
def _thin(met: Met, row: int, landing: Landing, kind: int, cell_period: int) -> None:
    met.factor[row] *= landing.share[kind, cell_period]
    for a in range(met.slopes.shape[1]):
        met.slopes[row, a] += landing.share_slopes[kind, cell_period, a]


@compiled_inline
def _cell_period(landing: Landing, cell: int, t: float) -> int:
    """Find the cell's first cell-period that ends at or after a time, by bisection."""
    low = landing.first[cell]
    high = landing.first[cell + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if landing.high[middle] < t:
            low = middle + 1
        else:
            high = middle
    return low


@compiled_inline
def _flow_key(rules: Rules, source: int, switches: bool, label: int, zone: int, phase: int) -> int:
    """Return the key of one flow."""
    zones, cuts = rules.cuts.shape
    origin = 4 * (source + 1) + (2 if switches else 0) + label
    return (origin * zones + zone) * (cuts + 1) + phase


@compiled_inline
def _zone_of(rules: Rules, counted: Map, cell: int, kind: int, x: float, y: float) -> int:
    """Return the zone in which a visit to a cell is counted, or -1 if there is none."""
    if rules.own_zones:
        return cell
    shape = owner(counted.grid, len(counted.zone), x, y)
    return counted.zone[shape] + kind * rules.zones if shape >= 0 else -1


@compiled_inline
def _phase_of(rules: Rules, zone: int, t: float) -> int:
    """Return how many of a zone's cuts have passed by some time."""
    phase = 0
    while phase < rules.cuts.shape[1] and t > rules.cuts[zone, phase]:
        phase += 1
    return phase


@compiled_inline
def _is_due(bounds: Array, cell: int, t: float) -> bool:
    """Tell whether a time lies in one of a cell's spells of treatment."""
    passed = 0
    while passed < bounds.shape[1] and t > bounds[cell, passed]:
        passed += 1
    return passed % 2 == 1


@compiled_inline
def _enter(slots: Array, keys: Array, size: Array, key: int) -> int:
    """Return the row of a key, which is added if it is new."""
    slot = (key * 2654435761 >> 8) & (len(slots) - 1)
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    if slots[slot] < 0:
        slots[slot] = size[0]
        keys[size[0]] = key
        size[0] += 1
    return slots[slot]


@compiled_in_place
def _enter_all(slots: Array, keys: Array, size: Array, new: Array) -> None:
    for key in new:
        _enter(slots, keys, size, key)
