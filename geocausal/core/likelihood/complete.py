"""The complete-data likelihood: the likelihood of the events, given their labels.

    ℓ(θ; r) = Σ_i log λ_{r_i}(i) − ∫ background − Σ_j c_j(r_j)
    λ_k(i)  = B_i(k) + Σ_j g_{k, r_j}(i, j)

``c_j(l)`` is the number of children that event j is expected to have inside the window and the
scored period. The pairs are handled in blocks that fit in the processor's cache.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any, TypeAlias

import numpy as np

from geocausal.core.background.immigration import (
    Arrivals,
    DispersedImmigration,
    Immigration,
    RetimedImmigration,
)
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.pairs import MAX_PAIRS, Pairs
from geocausal.core.likelihood.edge_correction import EdgeTable
from geocausal.core.likelihood.event_loops import Draws, Moments, Rows
from geocausal.core.likelihood.profile import profiled
from geocausal.core.likelihood.scoring import Evaluation, score_compensator, score_events
from geocausal.core.models import Model, Support
from geocausal.core.models.earlier import EARLIER, birth_periods, multiplier
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array, compiled_in_place, in_threads
from geocausal.core.samplers.labels import Weights

_BLOCK = 180_000  # Pairs, with each event counted as a few.
_PARENTS = 32_768  # About so many events have their expected children found at once.

#: The labels (k, l) of a child and its parent.
_Channel: TypeAlias = tuple[int, int]
_Terms: TypeAlias = dict[_Channel, Factor]


@dataclass(frozen=True)
class _Parents:
    rows: slice
    #: Kernel mass in the window; and under ``cross="local"``, in each cohort's cells.
    window: EdgeTable | None
    cohorts: tuple[EdgeTable, ...]


class Likelihood:
    """One model on one catalogue, with all that does not depend on the parameters tabulated."""

    def __init__(
        self,
        catalogue: Catalogue,
        model: Model,
        support: Support,
        *,
        max_pairs: float = MAX_PAIRS,
        edge_correction: bool = True,
    ) -> None:
        self.catalogue, self.model, self.support = catalogue, model, support
        self.pairs, self._max_pairs = Pairs.find(catalogue, support, max_pairs), max_pairs
        self.immigration, self._is_pooled = Immigration(catalogue), False
        if model.disperses:
            self.immigration = DispersedImmigration(catalogue, model, support, edge_correction)

        self._window: EdgeTable | None = None
        self._cohorts: list[EdgeTable] = []
        if model.channels and edge_correction:
            self._window = EdgeTable.build(catalogue.setting.window, catalogue.xy, support.distance)
        if model.cross == "local":
            self._periods, self._cohorts = self._tables_by_cohort()
        self._cut_in_blocks()

    def _cut_in_blocks(self) -> None:
        n, window = len(self.catalogue), self._window
        work = self.pairs.first + 5 * np.arange(n + 1)
        blocks = 2 * int(work[-1] // (2 * _BLOCK) + 1)
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], blocks + 1)))
        self._blocks = [slice(int(a), int(b)) for a, b in pairwise(cuts)]
        size = n // max(round(n / _PARENTS), 1) + 1
        self._parents = [
            _Parents(rows, window and window.take(rows), tuple(x.take(rows) for x in self._cohorts))
            for rows in (slice(a, a + size) for a in range(0, n, size))
        ]

    def at_times(self, t: Array) -> "Likelihood":
        """Return that of the same events at other times, and in their order."""
        moved, order = copy(self), np.argsort(t, kind="stable")
        moved.catalogue = self.catalogue.at_times(t)
        moved.pairs = Pairs.find(moved.catalogue, self.support, self._max_pairs)
        moved.immigration = RetimedImmigration(moved.catalogue, self.immigration, order)
        moved._window = self._window and self._window.take(order)
        moved._cohorts = [table.take(order) for table in self._cohorts]
        moved._cut_in_blocks()
        return moved

    def pooled(self) -> "Likelihood":
        """Return the likelihood in which every event has label 0, whatever its background.

        If both labels trigger alike, this is the marginal likelihood. It serves rough fits, so its
        kernels are in single precision.
        """
        pooled = copy(self)
        pooled._is_pooled = True
        return pooled

    def arrivals(self, theta: Theta, t: Array | None = None) -> Arrivals:
        """Return the terms of the background intensity at the events, or were their times ``t``."""
        arrivals = self.immigration.arrivals(theta, t)
        return arrivals._replace(label=arrivals.label & (not self._is_pooled))

    def evaluate(
        self, theta: Theta, labels: Array, *, by_event: bool = False, sampled: bool = False
    ) -> Evaluation:
        """Return ℓ and its derivatives for labellings, given as columns with a row per event.

        It includes any priors. With ``by_event``, the result keeps its moments. Labellings that
        were ``sampled`` have a Monte Carlo error, and are scored in single precision.
        """
        draws = Draws.of(labels, sampled)
        names, n, arrivals = theta.names, len(labels), self.arrivals(theta)
        background = [arrivals.by_event(label, n) for label in (0, 1)]
        moments = Moments.zeros(n if by_event or theta.levels else 0, len(names))
        real = np.float32 if draws.in_lanes or self._is_pooled else np.float64
        peaks = self._common_peaks(theta)

        def labels_in(rows: slice) -> list[int]:
            return [k for k in (0, 1) if (draws.share[rows] != 1 - k).any()]

        def score_block(rows: slice) -> list[Evaluation]:
            present, (first, parent) = labels_in(rows), self._pairs_of(rows)
            begetting = labels_in(slice(parent.min(initial=rows.start), rows.stop))
            channels = [c for c in self._channels if c[0] in present and c[1] in begetting]
            result = score_events(
                names,
                draws,
                Rows(rows.start, max(self.catalogue.first_scored - rows.start, 0), first, parent),
                [intensity.take(rows) for intensity in background],
                self._excitation(theta, peaks, rows, channels, real),
                moments,
            )
            return [result]

        def score_children(block: _Parents) -> list[Evaluation]:
            rows = block.rows
            terms = self._expected_children(theta, block, labels_in(rows), self.catalogue.t[rows])
            return [score_compensator(names, c, label, draws.take(rows)) for label, c in terms]

        nobody = Draws.of(np.zeros((1, draws.labels.shape[1])), sampled)
        expected = self.immigration.expected(theta)
        total = score_compensator(names, expected.through(np.sum), 0, nobody)
        log_prior, pull, precision = theta.prior()
        total += Evaluation(np.array(log_prior), pull, -precision, precision)
        jobs = [partial(score_block, rows) for rows in self._blocks]
        jobs += [partial(score_children, block) for block in self._parents]
        total = sum((part for parts in in_threads(call, jobs) for part in parts), total)
        if theta.levels is not None and np.isfinite(total.hessian).all():
            timeline = self.immigration.timeline(theta)
            total = profiled(total, theta, timeline, arrivals, expected, moments)
        return replace(total, moments=moments) if by_event else total

    @property
    def _channels(self) -> list[_Channel]:
        return [c for c in self.model.channels if not (self._is_pooled and any(c))]

    def weights(self, theta: Theta) -> Weights:
        """Evaluate every term once, for the sampler."""
        theta, pairs = theta.frozen(), len(self.pairs)
        peaks = self._common_peaks(theta)
        weights = Weights(
            self.pairs.first,
            self.pairs.parent,
            *self.event_terms(theta),
            np.zeros((pairs, 2), np.float32),
            np.zeros((pairs if self.model.cross else 0, 2), np.float32),
        )

        def fill(rows: slice) -> None:
            entries = slice(self.pairs.first[rows.start], self.pairs.first[rows.stop])
            excitation = self._excitation(theta, peaks, rows, self._channels, np.float32)
            for (child, parent), g in excitation.items():
                (weights.stay if child == parent else weights.switch)[entries, parent] = g.value

        in_threads(fill, self._blocks)
        return weights

    def event_terms(self, theta: Theta, t: Array | None = None) -> tuple[Array, Array]:
        """Return ``B_i(k)`` and ``c_i(l)`` by event and label, were the events' times ``t``."""
        theta, n = theta.frozen(), len(self.catalogue)
        arrivals, times = self.arrivals(theta, t), self.catalogue.t if t is None else t
        place = 2 * arrivals.event + arrivals.label
        background = np.bincount(place, arrivals.intensity.value, 2 * n).reshape(n, 2)
        children = np.zeros((n, 2))

        def fill(block: _Parents) -> None:
            rows = block.rows
            for label, expected in self._expected_children(theta, block, [0, 1], times[rows]):
                children[rows, label] += expected.value

        in_threads(fill, self._parents)
        return background, children

    def _pairs_of(self, rows: slice) -> tuple[Array, Array]:
        first = self.pairs.first[rows.start : rows.stop + 1]
        return first - first[0], self.pairs.parent[first[0] : first[-1]]

    def peaks(self, theta: Theta, channels: list[_Channel], marks: Any) -> _Terms:
        """Return ``g_kl`` at the parent's own time and place."""
        model = self.model
        decays = {label: 0 if model.shared_decay else label for _, label in channels}
        volumes = {k: model.volume(theta, self.support, k, marks) for k in set(decays.values())}
        return {c: model.productivity(theta, *c, marks) / volumes[decays[c[1]]] for c in channels}

    def _common_peaks(self, theta: Theta) -> _Terms | None:
        """Return `peaks`, if they are the same for all parents."""
        return None if self.catalogue.mark.any() else self.peaks(theta, self._channels, 0.0)

    def _excitation(
        self, theta: Theta, peaks: _Terms | None, rows: slice, channels: list[_Channel], real: Any
    ) -> _Terms:
        """Return ``g_kl`` on the pairs of some children, in some precision."""
        catalogue, model = self.catalogue, self.model
        first, parent = self._pairs_of(rows)
        if not len(parent):
            return {}
        lag, distance2 = separations = np.empty((2, len(parent)), real)
        _separate(catalogue.t, catalogue.xy, rows.start, first, parent, separations)
        # What depends on the parent alone is computed by event, and then spread over the pairs.
        marks: Any = 0.0
        spread = parent[:0]
        if peaks is None:
            earliest = int(parent.min())
            candidates, spread = catalogue.mark[earliest : rows.stop], parent - np.int64(earliest)
            marks, peaks = candidates.astype(real)[spread], self.peaks(theta, channels, candidates)
        heights: dict[int, Factor] = {}
        excitation, before = {}, min(catalogue.first_post, rows.stop) - rows.start
        for child, label in channels:
            decay = 0 if model.shared_decay else label
            if decay not in heights:
                heights[decay] = model.between_events(theta, decay, marks, lag, distance2)
            g = heights[decay] * peaks[child, label].take(spread, real)
            if child != label and model.cross == "local":
                g *= np.repeat(catalogue.status[rows] == child, np.diff(first))
            if not child and rows.start < catalogue.first_post and EARLIER.name in theta.values:
                g *= multiplier(theta, (np.arange(len(parent)) < first[before]).astype(real))
            excitation[child, label] = g
        return excitation

    def _expected_children(
        self, theta: Theta, block: _Parents, labels: list[int], t: Array
    ) -> list[tuple[int, Factor]]:
        """Return the terms of ``c_j(l)`` for a block's events, each with its label l."""
        setting, model, support = self.catalogue.setting, self.model, self.support
        marks = self.catalogue.mark[block.rows]
        inside: dict[tuple[int, int], Factor | float] = {}

        def in_space(label: int, cohort: int) -> Factor | float:
            table = block.cohorts[cohort] if cohort >= 0 else block.window
            key = (0 if model.shared_decay else label, cohort)
            if table is not None and key not in inside:
                decay = by_entry = model.in_space(theta, label, marks)
                if decay.varies:
                    by_entry = model.in_space(theta, label, marks[table.row_of_entry])
                inside[key] = table.integrate(by_entry) / decay.integral(support.distance**2)
            return inside.get(key, 1.0)

        terms = []
        for child, label in (c for c in self._channels if c[1] in labels):
            start = setting.treatment_time if child else setting.scored_from
            where = [(-1, *period) for period in birth_periods(setting, theta, child, start)]
            if child != label and model.cross == "local":
                where = [(*period, Factor(1.0)) for period in self._periods[child]]
            productivity = model.productivity(theta, child, label, marks)
            for cohort, start, end, factor in where:
                in_time = model.share_of_lags(theta, support, label, start - t, end - t)
                terms.append((label, productivity * factor * in_time * in_space(label, cohort)))
        return terms

    def _tables_by_cohort(self) -> tuple[list[list[tuple[int, float, float]]], list[EdgeTable]]:
        """Group the cells by their dates. Return (cohort, from, until) by status, and tables."""
        catalogue, setting = self.catalogue, self.catalogue.setting
        field, schedule, distance = setting.field, setting.schedule, self.support.distance
        dates = np.where(schedule.treated, [schedule.start, schedule.end], np.inf)
        dates, cohort = np.unique(np.minimum(dates, setting.end), axis=1, return_inverse=True)
        periods: list[list[tuple[int, float, float]]] = [[], []]
        for k, (start, end) in enumerate(dates.T):
            spans = (setting.treatment_time, start), (start, end), (end, setting.end)
            for status, (low, high) in zip((0, 1, 0), spans, strict=True):
                periods[status] += [(k, low, high)] if low < high else []
        event, patch = field.patches.near(catalogue.xy, distance)
        table = EdgeTable.build(field.patches, catalogue.xy[event], distance, patch)
        own = cohort.ravel()[field.cell[patch]]
        return periods, [
            table.summed(event, len(catalogue), own == k) for k in range(dates.shape[1])
        ]


@compiled_in_place
def _separate(t: Array, xy: Array, start: int, first: Array, parent: Array, out: Array) -> None:
    """Write the lag and the squared distance of the pairs of the events from ``start`` on."""
    for row in range(len(first) - 1):
        t_i, x, y = t[start + row], xy[start + row, 0], xy[start + row, 1]
        for p in range(np.uint64(first[row]), np.uint64(first[row + 1])):
            j = np.uint32(parent[p])
            out[0, p], out[1, p] = t_i - t[j], (x - xy[j, 0]) ** 2 + (y - xy[j, 1]) ** 2
