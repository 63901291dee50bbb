"""Weighted sample paths, and the points where they start.

A path follows one child in each generation, weighted by the mean number of children, so that
its visits add up to the mean measure of the whole family. Kernels are the same everywhere, so
one set of paths, as offsets from their start, serves every cell. Each weight carries the score
of the path's probability, which gives the gradient by the likelihood-ratio method.

With w a visit's weight and f the density of the path up to it,

    ∇ E[Σ w] = E[Σ w · (∇log w + ∇log f)].

References
----------
Glynn (1990). Likelihood ratio gradient estimation for stochastic systems. Communications of the ACM
33(10), 75-84.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geocausal.core.branching import draw_displacements, draw_offsets
from geocausal.core.data.catalogue import Catalogue, Marks, Setting
from geocausal.core.intensity import Timeline
from geocausal.core.models import Model, Support, kinds
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array, low_discrepancy
from geocausal.core.theta import Theta

NO_NEED = -1
_START_DIMENSIONS = 4
#: Paths that are lighter than this are thinned at random.
_ROULETTE = 0.5
_LEAST_SHARE = 2**-10
_STEPS_PER_HALVING = 1_000_000
_MOST_GENERATIONS = 1500
_MOST_WEIGHT = 1e20
_CHUNK = 100_000


class SamplePaths(NamedTuple):
    """Path ``n`` makes the steps from ``first[n]`` up to ``first[n + 1]``, and 0 is its start."""

    first: Array
    #: By step: the lag and the offset since the start, the weight, and its log gradient.
    lag: Array
    xy: Array
    weight: Array
    log_gradient: Array
    label: Array
    #: The status that the cell of landing must have, or `NO_NEED`.
    need: Array
    kind: Array
    #: Whether paths had to be cut short, because they grow without bound.
    cut: bool

    def starting_with(self, kind: int, n_kinds: int) -> "SamplePaths":
        """Select the paths that start with one kind. The kinds come in turn, with as many each."""
        count = (len(self.first) - 1) // n_kinds
        return self._replace(first=self.first[kind * count : (kind + 1) * count + 1])


class Starts(NamedTuple):
    """Background events, or children of the events before treatment."""

    label: int
    t: Array
    xy: Array
    weight: Array
    log_gradient: Array
    #: The cell whose background it is, or `NO_NEED` for a child of earlier events.
    source: Array
    #: The cell that must have the start's label as its status, or `NO_NEED`.
    cell: Array
    #: The position of the first start among the paths.
    offset: int
    #: Whether background events are counted themselves. If not, only their descendants are.
    are_counted: bool = True


def childless_paths(label: int, parameters: int) -> SamplePaths:
    """Return one path that ends where it starts."""
    return SamplePaths(
        first=np.arange(2),
        lag=np.zeros(1, np.float32),
        xy=np.zeros((1, 2), np.float32),
        weight=np.ones(1, np.float32),
        log_gradient=np.zeros((1, parameters), np.float32),
        label=np.full(1, label, np.int8),
        need=np.full(1, NO_NEED, np.int8),
        kind=np.zeros(1, np.int8),
        cut=False,
    )


def share_with_children(model: Model, theta: Theta, setting: Setting, label: int) -> float:
    """Return the share of the paths that the roulette lets go past their start.

    It is rounded up to a power of two, so that nearby values of θ have the same paths.
    """
    if not model.channels:
        return 0.0
    children = model.branching_matrix(theta.frozen(), setting.marks)[:, label].sum()
    children *= kinds.matrix(theta, setting).sum(axis=0).max()
    share = np.clip(children / _ROULETTE, _LEAST_SHARE, 1.0)
    return float(2 ** np.ceil(np.log2(share)))


def draw_sample_paths(
    setting: Setting,
    model: Model,
    theta: Theta,
    support: Support,
    label: int,
    count: int,
    horizon: float,
    rng: np.random.Generator,
    share: float = 1.0,
) -> SamplePaths:
    """Draw so many paths from an event of each kind, with a given label and an unknown mark.

    If they are only a ``share`` of the usual number, the roulette is so much the milder. As many
    children are then followed as usual.
    """
    kind = np.repeat(np.arange(setting.schedule.layers, dtype=np.int8), count)
    count = len(kind)
    path = np.arange(count)
    labels = np.full(count, label, np.int8)
    lag = np.zeros(count)
    xy = np.zeros((count, 2))
    weight = np.ones(count)
    log_gradient = np.zeros((count, len(theta.free)))
    kept = []

    def keep(survival: Array | float, need: Array) -> None:
        """Record the latest visit of each living path, in single precision."""
        lags, places, weights, slopes = (
            x.astype(np.float32) for x in (lag, xy, weight, log_gradient)
        )
        weights /= survival
        kept.append((path, lags, places, weights, slopes, labels, need.astype(np.int8), kind))

    keep(1.0, np.full(count, NO_NEED))
    fate = low_discrepancy(count, 1, rng, skip=_START_DIMENSIONS)[:, 0]
    survival = np.ones(count)
    steps = 0
    values = theta.frozen()
    diameter = setting.window.diameter
    parents_labels = sorted({parent for _, parent in model.channels})
    by_parent = [_Offspring(model, theta, parent, setting.marks) for parent in parents_labels]
    children = np.array([offspring.mean for offspring in by_parent] or [0.0, 0.0])
    by_kind = np.cumsum(kinds.matrix(theta, setting), axis=0)
    for generation in range(_MOST_GENERATIONS):
        # Children are drawn where they can still be seen, and weigh only that share.
        weight *= children[labels]
        if setting.kinds is not None and model.channels:
            weight *= by_kind[-1, kind]
        for parent in (0, 1):
            late = np.flatnonzero((labels == parent) & (lag + support.lag > horizon))
            if len(late):
                left = horizon - lag[late]
                weight[late] *= model.share_of_lags(values, support, parent, 0 * left, left).value

        # Russian roulette ends light paths at random, and the survivors weigh more. It grows
        # harsher with the generations and the work done, so that even growing cascades end.
        worth = weight / (share * _ROULETTE) * min(1.0, 25 / (generation + 1)) ** 1.5
        survival = np.minimum(np.minimum(survival, worth), 0.5 ** (steps // _STEPS_PER_HALVING))
        alive = np.flatnonzero((fate[path] < survival) & ((xy**2).sum(axis=1) <= diameter**2))
        path = path[alive]
        parents = labels[alive]
        kind = kind[alive]
        survival = survival[alive]
        lag = lag[alive]
        xy = xy[alive]
        weight = weight[alive]
        log_gradient = log_gradient[alive]
        if not len(path) or weight.max() > _MOST_WEIGHT:
            break

        # Each surviving path gets its next event: a label, a lag and an offset.
        uniform = low_discrepancy(path, 4, rng, skip=_START_DIMENSIONS + 1 + 4 * generation)
        if setting.kinds is not None:  # Labels do not cross here, so their uniform is spare.
            parents_kind = kind
            kind = (by_kind[:-1, kind] < uniform[:, 3] * by_kind[-1, kind]).sum(0, np.int8)
            entries = kinds.between(theta, setting, kind, parents_kind)
            log_gradient += _by_row(entries, theta, len(path))
        labels = parents.copy()
        for parent in (0, 1):
            rows = np.flatnonzero(parents == parent)
            if len(rows):
                labels[rows], marks, slopes = by_parent[parent].draw(uniform[rows, 3])
                limits = (0.0, horizon - lag[rows], diameter)
                step = draw_offsets(model, theta, support, parent, marks, uniform[rows], *limits)
                if support.distance > diameter:
                    near = model.in_space(values, parent, marks).integral
                    weight[rows] *= near(diameter**2).value / near(support.distance**2).value
                lag[rows] += step.lag
                xy[rows] += step.xy
                log_gradient[rows] += slopes + step.density.log_gradients(theta.names, len(rows)).T
        keep(survival, np.where((labels != parents) & (model.cross == "local"), labels, NO_NEED))
        steps += len(path)

    # The visits were kept by generation, and are wanted by path.
    owner, *columns = (np.concatenate(column) for column in zip(*kept, strict=True))
    order = np.argsort(owner, kind="stable")
    first = np.concatenate([[0], np.cumsum(np.bincount(owner))])
    lag, xy, weight, slopes, labels, need, kind = (x.take(order, axis=0) for x in columns)
    return SamplePaths(first, lag, xy, weight, slopes, labels, need, kind, cut=bool(len(path)))


class Background:
    """The background events of one label in a timeline's scored period, as starts of paths."""

    def __init__(
        self, timeline: Timeline, model: Model, theta: Theta, support: Support, label: int
    ) -> None:
        self._timeline = timeline
        self._model = model
        self._theta = theta
        self._support = support
        self._label = label
        self._rates = timeline.rate(theta, label)
        self._expected = self._rates * timeline.exposure(theta, label)

    @property
    def expected(self) -> Array:
        """The events that each cell-period of the whole timeline would have, with this label."""
        return self._expected.value

    def whole(self) -> Starts:
        """Return one start for each cell-period, which weighs its expected events.

        They have no place but their cell, so they serve to count by cell, with `childless_paths`.
        """
        periods = self._timeline.cell_periods
        is_due = self._timeline.schedule.is_due(periods.cell, periods.middle)
        rows = np.flatnonzero(self._timeline.scored & (is_due | (not self._label)))
        expected = self._expected.take(rows)
        cell = periods.cell[rows]
        return Starts(
            label=self._label,
            t=periods.middle[rows],
            xy=np.zeros((len(rows), 2)),
            weight=expected.value,
            log_gradient=_by_row(expected, self._theta, len(rows)),
            source=cell,
            cell=np.where(is_due[rows] & self._model.mechanism.has_labels, cell, NO_NEED),
            offset=0,
        )

    def sampled(self, counts: Array, rng: np.random.Generator) -> Iterator[Starts]:
        """Spread ``counts[c]`` starts over each cell's background."""
        timeline = self._timeline
        theta = self._theta
        label = self._label
        setting = timeline.setting
        schedule = timeline.schedule
        field = setting.field
        spots = theta.random_effects and theta.random_effects.hot_spots
        share = field.share(theta, label)
        low = np.full(len(counts), setting.scored_from)
        high = np.full(len(counts), setting.end)
        if label:
            low, high = (np.clip(dates, low, high) for dates in (schedule.start, schedule.end))
        cumulative = np.concatenate([[0.0], np.cumsum(share.value)])
        first_patch = field.first_patch
        duration = high - low
        below = cumulative[first_patch[:-1]]
        cell_share = np.bincount(field.cell, share.value)
        first = np.concatenate([[0], np.cumsum(counts)])
        shift = rng.random()
        for offset in range(0, first[-1], _CHUNK):
            index = np.arange(offset, min(offset + _CHUNK, first[-1]))
            cell = patch = np.searchsorted(first, index, side="right") - 1
            if len(field.cell) > len(counts):
                position = (
                    below[cell] + cell_share[cell] * (index - first[cell] + shift) / counts[cell]
                )
                patch = np.searchsorted(cumulative, position, side="right") - 1
                patch = np.clip(patch, first_patch[cell], first_patch[cell + 1] - 1)
            uniform = low_discrepancy(index, _START_DIMENSIONS, rng)
            xy = field.scatter(patch, uniform, rng)
            t = high[cell] - duration[cell] * uniform[:, 3]
            if spots:
                xy = spots.relocate(xy, cell, field.cells, rng)
            rate = self._rates.take(timeline.cell_periods.find(cell, t))
            rate = rate * field.time_factor(theta, label, t)
            density = rate * share.take(patch)
            if self._model.disperses:
                uniform = low_discrepancy(index, 2, rng, skip=_START_DIMENSIONS)
                displacement = draw_displacements(self._model, theta, self._support, uniform)
                xy = xy + displacement.xy
                density = density * displacement.density
            weight = rate.value * (duration * cell_share)[cell] / counts[cell]
            if label:
                weight = weight * ~schedule.is_paused(cell, t)
            is_due = schedule.is_due(cell, t) | bool(label)
            need = np.where(is_due & self._model.mechanism.has_labels, cell, NO_NEED)
            yield Starts(label, t, xy, weight, _by_row(density, theta, len(t)), cell, need, offset)


def carried_starts(
    catalogue: Catalogue,
    timeline: Timeline,
    model: Model,
    theta: Theta,
    support: Support,
    label: int,
    count: int,
    rng: np.random.Generator,
    kind: int = 0,
) -> Iterator[Starts]:
    """Place the children of one kind, born in the timeline's scored period, of earlier events."""
    if (label, 0) not in model.channels:
        return
    setting = timeline.setting
    origin = timeline.setting.scored_from
    history = catalogue.take(slice(int(np.searchsorted(catalogue.t, origin, side="right"))))
    low = origin - history.t
    high = setting.end - history.t
    productivity = model.productivity(theta, label, 0, history.mark)
    productivity *= kinds.between(theta, setting, kind, history.kind)
    expected = productivity.value * model.share_of_lags(theta.frozen(), support, 0, low, high).value
    if not expected.sum() > 0:
        return
    position = (np.arange(count) + rng.random()) / count * expected.sum()
    parent = np.searchsorted(np.cumsum(expected)[:-1], position)
    uniform = low_discrepancy(count, 3, rng)
    marks = history.mark[parent]
    step = draw_offsets(model, theta, support, 0, marks, uniform, low[parent], high[parent])
    t = np.maximum(history.t[parent] + step.lag, np.nextafter(origin, np.inf))
    xy = history.xy[parent] + step.xy
    weight = np.full(count, expected.sum() / count)
    cell = nowhere = np.full(count, NO_NEED)
    if label and model.cross == "local":
        cell = setting.field.cell[setting.field.patches.locate(xy)]
        weight *= timeline.schedule.is_due(cell, t)
    slopes = _by_row(productivity.take(parent) * step.density, theta, count)
    yield Starts(label, t, xy, weight, slopes, nowhere, cell, 0)


class _Offspring:
    """The label of a child and the mark of its parent, drawn by how many children they make."""

    def __init__(self, model: Model, theta: Theta, parent: int, marks: Marks) -> None:
        labels = [child for child, label in model.channels if label == parent]
        factors = [model.productivity(theta, child, parent, marks.values) for child in labels]
        self._cumulative = np.cumsum([factor.value * marks.probabilities for factor in factors])
        self._labels = np.repeat(labels, len(marks.values))
        self._marks = np.tile(marks.values, len(labels))
        self._slopes = np.hstack(
            [f.log_gradients(theta.names, len(marks.values)) for f in factors]
        ).T
        self.mean = float(self._cumulative[-1])

    def draw(self, uniform: Array) -> tuple[Array, Array, Array]:
        entry = np.searchsorted(self._cumulative[:-1], uniform * self.mean, side="right")
        return self._labels[entry], self._marks[entry], self._slopes[entry]


def _by_row(density: Factor, theta: Theta, rows: int) -> Array:
    return np.ascontiguousarray(density.log_gradients(theta.names, rows).T)
