"""With many cells, the flows are scaled to totals that are known better than the walk knows them.

Each cell then gets few paths. But the process is linear and its kernels are the same everywhere, so
any path may follow any start. That gives two totals cheaply, and the flows are scaled to them, as a
survey's weights are calibrated to known totals.

**What a cell adds to itself.** Whether its paths happen to stay in it is most of the noise in its
ITE. Were no path lost at the window's edge, a family's spread would be the same everywhere, and
round. So all the paths together give one radial distribution, whose mass inside a polygon is that
of any kernel. The walk tallies the same quantity, and the ratio of the two corrects its flows: it
is a control variate, and leaves to chance only the paths that leave the window and come back.

**What the treated cells add to each other cell.** That is most of a cell's effect, and few paths
carry it. For starts i at s_i with weights b_i, and paths j with steps k,

    inflow(c) = sum_i b_i mean_j sum_k w_jk [s_i + x_jk lies in c, and c is not the cell of s_i].

`walk` takes one path for each start, and spends its time on the gradient and on telling the sources
apart. Here the mean is over many paths, and only this one sum is kept.

References
----------
Deville and Särndal (1992). Calibration estimators in survey sampling. Journal of the American
Statistical Association 87, 376-382.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.data.edge_correction import EdgeTable
from geocausal.core.data.shapes import Shapes, owner
from geocausal.core.estimands.sample_paths import NO_NEED, Background, SamplePaths, Starts
from geocausal.core.estimands.walk import Map, Rules, pack, unpack
from geocausal.core.intensity import Timeline
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array, compiled_in_place

_LAGS = 65
_LEAST_POINTS = 8
#: A point of the quadrature costs as much as about so many paths.
_PATHS_PER_POINT = 6
#: A tally is corrected only if its starts span this share of the time, and are so many. Otherwise
#: the walk may miss it altogether, and no ratio could mend that.
_LEAST_SPAN, _LEAST_STARTS = 1 / 8, 4


class OwnCell:
    """The expected visits of one label's paths to the cell where they start."""

    def __init__(
        self, timeline: Timeline, background: Background, label: int, period: Array, starts: Array
    ) -> None:
        """Prepare to count the visits in a period, given how many starts each cell has."""
        periods = timeline.cell_periods
        cells = len(timeline.schedule)
        due = timeline.schedule.is_due(periods.cell, periods.middle)
        expected = background.expected * timeline.scored * (due | (not label))
        group = 2 * periods.cell + due
        horizon = period[1] - timeline.setting.scored_from
        self._lags = horizon * np.linspace(0, 1, _LAGS) ** 2
        lengths = np.diff(np.clip([periods.low, periods.high], *period), axis=0)[0] * (expected > 0)
        span = np.bincount(group, lengths, 2 * cells).reshape(-1, 2) / horizon
        #: By cell, and by whether it was due at the start: whether its tally is corrected.
        self.is_corrected = (span >= _LEAST_SPAN) & (span * starts[:, None] >= _LEAST_STARTS)

        rows = np.flatnonzero(self.is_corrected.ravel()[group] & (expected > 0))
        group, expected, low, high = (x[rows] for x in (group, expected, periods.low, periods.high))

        def seen(lag: float) -> Array:
            first, last = (np.clip(end - lag, low, high) for end in period)
            return np.bincount(group, expected * (last - first) / (high - low), 2 * cells)

        #: By cell, whether it was due, and lag: the background events that are then in the period.
        self._background = np.column_stack([seen(lag) for lag in self._lags]).reshape(cells, 2, -1)

    def correction(self, paths: SamplePaths, table: EdgeTable, tallied: Array) -> Array:
        """Return them over the walk's tally: by cell, and by whether it was due at the start."""
        visits = self._visits(paths, table).clip(0)
        known = self.is_corrected & (tallied > 0)
        return np.divide(visits, tallied, out=np.ones_like(visits), where=known)

    def _visits(self, paths: SamplePaths, table: EdgeTable) -> Array:
        place = np.minimum(np.interp(paths.lag, self._lags, np.arange(_LAGS)), _LAGS - 1 - 1e-6)
        early = place.astype(np.int64)
        radii = table.nodes[:0:-1]
        ring = np.searchsorted(radii, (paths.xy.astype(float) ** 2).sum(axis=1))
        size = (len(radii) + 1) * _LAGS
        later = paths.weight * (place - early)
        mass = np.bincount(ring * _LAGS + early, paths.weight - later, size)
        mass += np.bincount(ring * _LAGS + early + 1, later, size)
        within = mass.reshape(-1, _LAGS).cumsum(axis=0)[::-1] / (len(paths.first) - 1)
        return np.einsum("cdl,cl->cd", self._background, table.weights @ within)


def quadrature_points(events: int, starts: Array) -> Array:
    """Return how many points `mean_table` should take in cells that have so many starts."""
    # Standard errors fall with the root of the events, and this error with the points.
    enough = _LEAST_POINTS + int(np.sqrt(events) / 50)
    return np.minimum(enough, np.ceil(starts / _PATHS_PER_POINT)).astype(np.int64)


def mean_table(
    shapes: Shapes, background: Background, points: Array, rng: np.random.Generator
) -> EdgeTable:
    """Tabulate a kernel's mass in each cell, as a mean over some points of its background."""
    weights = 0
    for starts in background.sampled(points, rng):
        table = EdgeTable.build(shapes, starts.xy, shapes.diameter, starts.source)
        weights += adder(starts.source, len(shapes), 1 / points[starts.source]) @ table.weights
    return EdgeTable(weights, table.nodes)


class Inflow(NamedTuple):
    """By cell: the events of one label that descend from other cells' treated cell-periods."""

    total: Array
    #: The source and the time of one of those events.
    source: Array
    time: Array

    @classmethod
    def empty(cls, cells: int) -> "Inflow":
        """Start a tally."""
        return cls(np.zeros(cells), np.zeros(cells, np.int64), np.zeros(cells))


@compiled_in_place
def tally_inflow(
    starts: Starts,
    paths: SamplePaths,
    paths_per_start: int,
    treated: Array,
    end: float,
    cells: Map,
    baseline: Array,
    inflow: Inflow,
) -> None:
    """Follow several paths from each start in a treated cell-period, and add up where they land."""
    grid = cells.grid
    zone = cells.zone
    distinct = len(paths.first) - 1
    first = paths.first
    lag = paths.lag
    offsets = paths.xy
    weights = paths.weight
    total = inflow.total
    source = inflow.source
    time = inflow.time
    for n in range(len(starts.t)):
        home = starts.source[n]
        if home == NO_NEED or starts.cell[n] == NO_NEED or not treated[home]:
            continue
        t0 = starts.t[n]
        x0 = starts.xy[n, 0]
        y0 = starts.xy[n, 1]
        first_path = (starts.offset + n) * paths_per_start
        for number in range(first_path, first_path + paths_per_start):
            path = number % distinct
            factor = starts.weight[n] / paths_per_start
            for s in range(first[path] + 1, first[path + 1]):
                t = t0 + lag[s]
                patch = owner(grid, len(zone), x0 + offsets[s, 0], y0 + offsets[s, 1])
                if patch < 0 or t > end:
                    break
                cell = zone[patch]
                factor *= baseline[cell]
                if cell != home:
                    total[cell] += factor * weights[s]
                    source[cell] = home
                    time[cell] = t


def calibrated(
    keys: Array, sums: Array, rules: Rules, treated: Array, label: int, inflow: Inflow
) -> tuple[Array, Array]:
    """Scale the values of a walk's flows to a better tally of their sum. Gradients stay.

    A cell that the walk never reached gets one new flow, so that rare events are not lost.
    """
    switches, labels, source, target, _ = unpack(keys, rules)
    incoming = switches & (labels == label) & treated[source] & (source != target)
    walked = np.bincount(target[incoming], sums[incoming, 0], len(treated))
    scale = np.divide(inflow.total, walked, out=np.zeros(len(treated)), where=walked > 0)
    sums[incoming, 0] *= scale[target[incoming]]

    reached = np.bincount(target[incoming], minlength=len(treated)) > 0
    missed = np.flatnonzero(~reached & (inflow.total > 0))
    phase = (inflow.time[missed, None] > rules.cuts[missed]).sum(axis=1)
    new_keys = pack(True, label, inflow.source[missed], missed, phase, rules)
    new_sums = np.zeros((len(missed), sums.shape[1]), sums.dtype)
    new_sums[:, 0] = inflow.total[missed]
    return np.concatenate([keys, new_keys]), np.concatenate([sums, new_sums])
