"""The complete-data likelihood: the likelihood of the events, given their labels.

    ℓ(θ; r) = Σ_i log λ_{r_i}(i) − ∫ background − Σ_j c_j(r_j)
    λ_k(i)  = B_i(k) + Σ_j g_{k, r_j}(i, j)

``c_j(l)`` is the number of children that event j is expected to have inside the window and the
scored period. Events are handled in blocks whose pairs fit in the processor's cache.
"""

from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from geocausal.core.background.immigration import Arrivals, DispersedImmigration, Immigration
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.pairs import MAX_PAIRS, Pairs
from geocausal.core.likelihood.edge_correction import EdgeTable
from geocausal.core.likelihood.profile import profiled
from geocausal.core.likelihood.scoring import Evaluation, Moments, score_compensator, score_events
from geocausal.core.models import Model, Support
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array, compiled, in_threads
from geocausal.core.samplers.labels import Weights

_BLOCK = 60_000  # Pairs, with each event counted as a few.


@dataclass(frozen=True)
class _Block:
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
        self.pairs = Pairs.find(catalogue, support, max_pairs)
        self.immigration, self._is_pooled = Immigration(catalogue), False
        if model.disperses:
            self.immigration = DispersedImmigration(catalogue, model, support, edge_correction)

        window = None
        parts: list[EdgeTable] = []
        if model.channels and edge_correction:
            window = EdgeTable.build(catalogue.setting.window, catalogue.xy, support.distance)
        if model.cross == "local":
            self._periods, parts = self._tables_by_cohort()
        work = self.pairs.first + 5 * np.arange(len(catalogue) + 1)
        blocks = 2 * int(work[-1] // (2 * _BLOCK) + 1)
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], blocks + 1)))
        self._blocks = [
            _Block(rows, window and window.take(rows), tuple(part.take(rows) for part in parts))
            for rows in (slice(int(a), int(b)) for a, b in pairwise(cuts))
        ]

    def pooled(self) -> "Likelihood":
        """Return the likelihood in which every event has label 0, whatever its background.

        If both labels trigger alike, this is the marginal likelihood.
        """
        pooled = copy(self)
        pooled._is_pooled = True
        return pooled

    def arrivals(self, theta: Theta, t: Array | None = None) -> Arrivals:
        """Return the terms of the background intensity at the events, or were their times ``t``."""
        arrivals = self.immigration.arrivals(theta, t)
        return arrivals._replace(label=arrivals.label & (not self._is_pooled))

    def evaluate(self, theta: Theta, labels: Array, *, by_event: bool = False) -> Evaluation:
        """Return ℓ and its derivatives for labellings, given as columns with a row per event.

        It includes any priors. With ``by_event``, the result keeps its moments.
        """
        labels = np.ascontiguousarray(labels.reshape(len(labels), -1), dtype=np.uint8)
        share = labels.sum(axis=1, dtype=np.int32) / labels.shape[1]
        names, n, arrivals = theta.names, len(labels), self.arrivals(theta)
        background = [arrivals.by_event(label, n) for label in (0, 1)]
        moments = Moments.zeros(n if by_event or theta.levels else 0, len(names))

        def evaluate_block(block: _Block) -> Evaluation:
            rows, t = block.rows, self.catalogue.t[block.rows]
            present = [k for k in (0, 1) if (share[rows] != 1 - k).any()]
            first, parent = self._pairs_of(rows)
            earlier = share[parent.min(initial=rows.start) : rows.stop]
            begetting = [k for k in (0, 1) if (earlier != 1 - k).any()]
            channels = [c for c in self._channels if c[0] in present and c[1] in begetting]
            result = score_events(
                names,
                labels,
                share,
                rows,
                self.catalogue.first_scored,
                first,
                parent,
                [intensity.take(rows) for intensity in background],
                self._excitation(theta, rows, channels),
                moments,
            )
            for label, children in self._expected_children(theta, block, present, t):
                result += score_compensator(names, children, label, labels[rows], share[rows])
            return result

        nobody, expected = (
            np.zeros((1, labels.shape[1]), np.uint8),
            self.immigration.expected(theta),
        )
        total = score_compensator(names, expected.through(np.sum), 0, nobody, np.zeros(1))
        log_prior, pull, precision = theta.prior()
        total += Evaluation(np.array(log_prior), pull, -precision, precision)
        total = sum(in_threads(evaluate_block, self._blocks), total)
        if theta.levels is not None and np.isfinite(total.hessian).all():
            timeline = self.immigration.timeline(theta)
            total = profiled(total, theta, timeline, arrivals, expected, moments)
        return replace(total, moments=moments) if by_event else total

    @property
    def _channels(self) -> list[tuple[int, int]]:
        return [c for c in self.model.channels if not (self._is_pooled and any(c))]

    def weights(self, theta: Theta) -> Weights:
        """Evaluate every term once, for the sampler."""
        theta, pairs = theta.frozen(), len(self.pairs)
        weights = Weights(
            self.pairs.first,
            self.pairs.parent,
            *self.event_terms(theta),
            np.zeros((pairs, 2), np.float32),
            np.zeros((pairs if self.model.cross else 0, 2), np.float32),
        )

        def fill(block: _Block) -> None:
            rows = block.rows
            entries = slice(self.pairs.first[rows.start], self.pairs.first[rows.stop])
            for (child, parent), g in self._excitation(theta, rows, self._channels).items():
                (weights.stay if child == parent else weights.switch)[entries, parent] = g.value

        in_threads(fill, self._blocks)
        return weights

    def event_terms(self, theta: Theta, t: Array | None = None) -> tuple[Array, Array]:
        """Return ``B_i(k)`` and ``c_i(l)`` by event and label, were the events' times ``t``."""
        theta, n = theta.frozen(), len(self.catalogue)
        arrivals, times = self.arrivals(theta, t), self.catalogue.t if t is None else t
        background = np.column_stack([arrivals.by_event(k, n).value for k in (0, 1)])
        children = np.zeros((n, 2))

        def fill(block: _Block) -> None:
            rows = block.rows
            for label, expected in self._expected_children(theta, block, [0, 1], times[rows]):
                children[rows, label] += expected.value

        in_threads(fill, self._blocks)
        return background, children

    def _pairs_of(self, rows: slice) -> tuple[Array, Array]:
        first = self.pairs.first[rows.start : rows.stop + 1]
        return first - first[0], self.pairs.parent[first[0] : first[-1]]

    def _excitation(
        self, theta: Theta, rows: slice, channels: list[tuple[int, int]]
    ) -> dict[tuple[int, int], Factor]:
        """Return ``g_kl`` on the pairs of some children, by (k, l)."""
        catalogue, model = self.catalogue, self.model
        first, parent = self._pairs_of(rows)
        if not len(parent):
            return {}
        lag, distance2 = _separations(catalogue.t, catalogue.xy, rows.start, first, parent)
        # What depends on the parent alone is computed by event, and then spread over the pairs.
        earliest = int(parent.min())
        candidates, spread = catalogue.mark[earliest : rows.stop], parent - np.int64(earliest)
        marks = candidates[spread]
        kernels: dict[int, Factor] = {}
        excitation = {}
        for child, label in channels:
            decay = 0 if model.shared_decay else label
            if decay not in kernels:
                volume = model.volume(theta, self.support, decay, candidates).take(spread)
                kernels[decay] = model.height(theta, decay, marks, lag, distance2) / volume
                if catalogue.setting.field.flexible and not distance2.all():
                    kernels[decay] *= distance2 > 0  # Or it would shrink onto repeated addresses.
            g = model.productivity(theta, child, label, candidates).take(spread) * kernels[decay]
            if child != label and model.cross == "local":
                g *= np.repeat(catalogue.status[rows] == child, np.diff(first))
            excitation[child, label] = g
        return excitation

    def _expected_children(
        self, theta: Theta, block: _Block, labels: list[int], t: Array
    ) -> list[tuple[int, Factor]]:
        """Return the terms of ``c_j(l)`` for a block's events, each with its label l."""
        setting, model, support = self.catalogue.setting, self.model, self.support
        marks = self.catalogue.mark[block.rows]
        inside: dict[tuple[int, int], Factor | float] = {}

        def in_space(label: int, cohort: int) -> Factor | float:
            table = block.cohorts[cohort] if cohort >= 0 else block.window
            key = (0 if model.shared_decay else label, cohort)
            if table is not None and key not in inside:
                part = table.integrate(model.in_space(theta, label, marks[table.row_of_entry]))
                whole = model.in_space(theta, label, marks).integral(support.distance**2)
                inside[key] = part / whole
            return inside.get(key, 1.0)

        terms = []
        for child, label in (c for c in self._channels if c[1] in labels):
            where = [(-1, setting.treatment_time if child else setting.scored_from, setting.end)]
            if child != label and model.cross == "local":
                where = self._periods[child]
            productivity = model.productivity(theta, child, label, marks)
            for cohort, start, end in where:
                in_time = model.share_of_lags(theta, support, label, start - t, end - t)
                terms.append((label, productivity * in_time * in_space(label, cohort)))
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


@compiled
def _separations(
    t: Array, xy: Array, start: int, first: Array, parent: Array
) -> tuple[Array, Array]:
    """Return the lag and the squared distance of the pairs of the events from ``start`` on."""
    lag, distance2 = np.empty(len(parent)), np.empty(len(parent))
    for row in range(len(first) - 1):
        i = start + row
        for p in range(first[row], first[row + 1]):
            j = parent[p]
            lag[p] = t[i] - t[j]
            distance2[p] = (xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2
    return lag, distance2
