"""The complete-data likelihood: the likelihood of the events, given their labels.

    ℓ(θ; r) = Σ_i log λ_{r_i}(i) − ∫ background − Σ_j c_j(r_j)
    λ_k(i)  = B_i(k) + m_i Σ_j g_{k, r_j}(i, j)

``c_j(l)`` is the number of children that event j is expected to have inside the window and the
scored period, and ``m_i`` is the factor of `landing`. With kinds of event, g has the factor of
`kinds` too. The pairs are handled in blocks that fit in the processor's cache.

References
----------
Kresin, Clark, Davis and Hazelton (2026). Causal inference for spatiotemporal point processes in the
presence of outcome spillover and carryover. arXiv:2604.12124.
"""

from copy import copy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any, TypeAlias

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.intensity import (
    BackgroundTerms,
    DispersedImmigration,
    Immigration,
    RetimedImmigration,
)
from geocausal.core.likelihood.children import Parents, Reach
from geocausal.core.likelihood.evaluation import (
    Evaluation,
    multiplied,
    score_compensator,
    score_events,
)
from geocausal.core.likelihood.event_loops import Draws, Moments, Rows
from geocausal.core.likelihood.pairs import MAX_PAIRS, Pairs
from geocausal.core.likelihood.profile import HeldTriggering, profiled
from geocausal.core.likelihood.reach_priors import reach_costs
from geocausal.core.models import Model, Support, kinds, landing
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.grouping import ranges
from geocausal.core.runtime import Array, compiled_in_place, in_threads
from geocausal.core.sampler import Weights
from geocausal.core.theta import Theta

_BLOCK = 180_000  # Pairs, with each event counted as a few.


#: The labels (k, l) of a child and its parent.
_Channel: TypeAlias = tuple[int, int]
_Terms: TypeAlias = dict[_Channel, Factor]


class Tabulations:
    """What the likelihoods of one catalogue share, wherever their kernels are cut."""

    def __init__(self, immigration: Immigration) -> None:
        self.immigration = immigration
        self.catalogue = immigration.catalogue
        #: The latest, by whether the treated cells are a region apart.
        self.reaches: dict[bool, Reach] = {}
        #: The latest cut.
        self.support: Support | None = None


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
        tabulations: Tabulations | None = None,
    ) -> None:
        """Prepare. The ``tabulations`` of an earlier likelihood of this catalogue spare work."""
        self.catalogue = catalogue
        self.model = model
        self.support = support
        self.pairs = Pairs.find(catalogue, support, max_pairs)
        self._max_pairs = max_pairs
        self._tabulations = tabulations or Tabulations(Immigration(catalogue))
        self._tabulations.support = support
        self.immigration = self._tabulations.immigration
        self._is_pooled = False
        if model.disperses:
            self.immigration = DispersedImmigration(catalogue, model, support, edge_correction)
        self._edge_correction = edge_correction
        self._cut_in_blocks()

    def _cut_in_blocks(self) -> None:
        """Divide the events. A block has one kind of child, and so one row of `kinds.matrix`."""
        kind = self.catalogue.kind
        sets = [np.arange(len(self.catalogue))]
        if kind is not None:
            sets = [np.flatnonzero(kind == k) for k in np.unique(kind)]
        least = 2 if kind is None else 1
        self._blocks: list[Array] = []
        for events in sets:
            work = np.append(0, np.cumsum(np.diff(self.pairs.first)[events] + 5))
            blocks = least * int(work[-1] // (least * _BLOCK) + 1)
            cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], blocks + 1)))
            self._blocks += [events[a:b] for a, b in pairwise(cuts)]

    def _parents(self, theta: Theta) -> list[Parents]:
        """Return the events in blocks, with their kernels' masses in the regions that θ needs."""
        if not self.model.channels:
            return []
        key = landing.SITE.name in theta.values or landing.follows_the_schedule(self.model)
        reaches = self._tabulations.reaches
        distance = self.support.distance
        if key not in reaches or not reaches[key].serves(distance):
            reaches.pop(key, None)  # Free the old table first.
            edges = self._edge_correction
            reaches[key] = Reach.of(self.catalogue, self.model, theta, distance, edges)
        return reaches[key].blocks

    def at_times(self, t: Array, theta: Theta) -> "Likelihood":
        """Return that of the same events at other times, and in their order."""
        moved = copy(self)
        order = np.argsort(t, kind="stable")
        moved.catalogue = self.catalogue.at_times(t)
        moved.pairs = Pairs.find(moved.catalogue, self.support, self._max_pairs)
        moved.immigration = RetimedImmigration(moved.catalogue, self.immigration, order)
        self._parents(theta)  # The masses do not depend on the times, so the copies share them.
        moved._tabulations = Tabulations(moved.immigration)
        for key, reach in self._tabulations.reaches.items():
            moved._tabulations.reaches[key] = reach.reordered(moved.catalogue, order)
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

    def background_terms(self, theta: Theta, t: Array | None = None) -> BackgroundTerms:
        """Return the terms of the background intensity at the events, or were their times ``t``."""
        background_terms = self.immigration.background_terms(theta, t)
        has_labels = self.model.mechanism.has_labels and not self._is_pooled
        return background_terms._replace(label=background_terms.label & has_labels)

    def evaluate(
        self, theta: Theta, labels: Array, *, by_event: bool = False, sampled: bool = False
    ) -> Evaluation:
        """Return ℓ and its derivatives for labellings, given as columns with a row per event.

        It includes any priors. With ``by_event``, the result keeps its moments. Labellings that
        were ``sampled`` have a Monte Carlo error, and are scored in single precision.
        """
        if self.catalogue.counts is not None:
            return HeldTriggering(self.immigration, np.zeros(len(labels))).evaluate(theta, labels)
        draws = Draws.of(labels, sampled)
        names = theta.names
        n = len(labels)
        background_terms = self.background_terms(theta)
        background = [background_terms.by_event(label, n) for label in (0, 1)]
        factor = self._multiplier(theta) if landing.varies(theta) else None
        if factor is not None:  # λ = m · (B / m + Σ g), which keeps m out of the loop over pairs.
            background = [intensity / factor for intensity in background]
        moments = Moments.zeros(n if by_event or theta.random_effects or factor else 0, len(names))
        real = np.float32 if draws.in_lanes or self._is_pooled else np.float64
        peaks = self._common_peaks(theta)

        def labels_in(rows: Array | slice) -> list[int]:
            return [k for k in (0, 1) if (draws.share[rows] != 1 - k).any()]

        def score_block(rows: Array) -> list[Evaluation]:
            present = labels_in(rows)
            (first, parent) = self._pairs_of(rows)
            begetting = labels_in(slice(parent.min(initial=rows[0]), rows[-1] + 1))
            channels = [c for c in self._channels if c[0] in present and c[1] in begetting]
            result = score_events(
                names,
                draws,
                Rows(rows, int(np.searchsorted(rows, self.catalogue.first_scored)), first, parent),
                [intensity.take(rows) for intensity in background],
                self._excitation(theta, peaks, rows, channels, real),
                moments,
            )
            return [result]

        def score_children(block: Parents) -> list[Evaluation]:
            present = labels_in(block.rows)
            own = draws.take(block.rows)
            channels = [c for c in self._channels if c[1] in present]
            t = self.catalogue.t[block.rows]
            terms = block.terms(self.model, theta, self.support, channels, t)
            return [score_compensator(names, x.expected, x.event, x.label, own) for x in terms]

        nobody = Draws.of(np.zeros((1, draws.labels.shape[1])), sampled)
        expected = self.immigration.expected(theta)
        total = score_compensator(names, expected.through(np.sum), np.zeros(1, int), 0, nobody)
        if theta.random_effects is not None and theta.random_effects.reach_weight:
            costs = reach_costs(self.catalogue, self.model, theta, self.support, self._channels)
            entries = kinds.children_by_entry(theta, self.catalogue.setting)
            cost = (costs.of_distance + costs.of_lag) * entries
            total += score_compensator(names, cost, np.zeros(len(entries.value), int), 0, nobody)
        log_prior, pull, precision = theta.prior()
        total += Evaluation(np.array(log_prior), pull, -precision, precision)
        jobs = [partial(score_block, rows) for rows in self._blocks]
        jobs += [partial(score_children, block) for block in self._parents(theta)]
        total = sum((part for parts in in_threads(call, jobs) for part in parts), total)
        if factor is not None:
            total = multiplied(total, moments, factor, names, self.catalogue.first_scored)
        if theta.random_effects is not None and np.isfinite(total.hessian).all():
            total = profiled(total, theta, self.immigration, background_terms, expected, moments)
        return replace(total, moments=moments) if by_event else total

    @property
    def _channels(self) -> list[_Channel]:
        return [c for c in self.model.channels if not (self._is_pooled and any(c))]

    def _multiplier(self, theta: Theta) -> Factor:
        catalogue = self.catalogue
        return landing.multiplier(theta, catalogue.setting, catalogue.cell, catalogue.t)

    def weights(self, theta: Theta) -> Weights:
        """Evaluate every term once, for the sampler."""
        theta = theta.frozen()
        pairs = len(self.pairs)
        peaks = self._common_peaks(theta)
        factor = self._multiplier(theta).value
        weights = Weights(
            self.pairs.first,
            self.pairs.parent,
            *self.event_terms(theta),
            np.zeros((pairs, 2), np.float32),
            np.zeros((pairs if self.model.cross else 0, 2), np.float32),
        )

        def fill(rows: Array) -> None:
            entries = self._entries_of(rows)
            excitation = self._excitation(theta, peaks, rows, self._channels, np.float32)
            by_pair = np.repeat(factor[rows], np.diff(self._pairs_of(rows)[0]))
            for (child, parent), g in excitation.items():
                kernel = weights.stay if child == parent else weights.switch
                kernel[entries, parent] = g.value * by_pair

        in_threads(fill, self._blocks)
        return weights

    def event_terms(self, theta: Theta, t: Array | None = None) -> tuple[Array, Array]:
        """Return ``B_i(k)`` and ``c_i(l)`` by event and label, were the events' times ``t``."""
        theta = theta.frozen()
        n = len(self.catalogue)
        background_terms = self.background_terms(theta, t)
        times = self.catalogue.t if t is None else t
        place = 2 * background_terms.event + background_terms.label
        background = np.bincount(place, background_terms.intensity.value, 2 * n).reshape(n, 2)
        children = np.zeros((n, 2))

        def fill(block: Parents) -> None:
            own = children[block.rows]
            for x in block.terms(
                self.model, theta, self.support, self._channels, times[block.rows]
            ):
                own[:, x.label] += np.bincount(x.event, x.expected.value, len(own))

        in_threads(fill, self._parents(theta))
        return background, children

    def _pairs_of(self, rows: Array) -> tuple[Array, Array]:
        first = np.append(0, np.cumsum(self.pairs.first[rows + 1] - self.pairs.first[rows]))
        return first, self.pairs.parent[self._entries_of(rows)]

    def _entries_of(self, rows: Array) -> Array | slice:
        """Return the positions of some children's pairs."""
        first = self.pairs.first
        if rows[-1] - rows[0] < len(rows):
            return slice(first[rows[0]], first[rows[-1] + 1])
        return ranges(first[rows], first[rows + 1])[1]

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
        self, theta: Theta, peaks: _Terms | None, rows: Array, channels: list[_Channel], real: Any
    ) -> _Terms:
        """Return ``g_kl`` on the pairs of some children, in some precision."""
        catalogue = self.catalogue
        model = self.model
        first, parent = self._pairs_of(rows)
        if not len(parent):
            return {}
        lag, distance2 = separations = np.empty((2, len(parent)), real)
        _separate(catalogue.t, catalogue.xy, rows, first, parent, separations)
        # What depends on the parent alone is computed by event, and then spread over the pairs.
        marks: Any = 0.0
        spread = parent[:0]
        if peaks is None:
            earliest = int(parent.min())
            candidates = catalogue.mark[earliest : rows[-1] + 1]
            spread = parent - np.int64(earliest)
            marks = candidates.astype(real)[spread]
            peaks = self.peaks(theta, channels, candidates)
        heights: dict[int, Factor] = {}
        excitation = {}
        for child, label in channels:
            decay = 0 if model.shared_decay else label
            if decay not in heights:
                heights[decay] = model.between_events(theta, decay, marks, lag, distance2)
                if (kind := catalogue.kind) is not None:
                    entries = kinds.between(theta, catalogue.setting, kind[rows[0]], kind[parent])
                    heights[decay] *= entries.take(slice(None), real)
            g = heights[decay] * peaks[child, label].take(spread, real)
            if child != label and model.cross == "local":
                g *= np.repeat(catalogue.status[rows] == child, np.diff(first))
            excitation[child, label] = g
        return excitation


@compiled_in_place
def _separate(t: Array, xy: Array, rows: Array, first: Array, parent: Array, out: Array) -> None:
    """Write the lag and the squared distance of the pairs of some events."""
    for row in range(len(first) - 1):
        t_i = t[rows[row]]
        x = xy[rows[row], 0]
        y = xy[rows[row], 1]
        for p in range(np.uint64(first[row]), np.uint64(first[row + 1])):
            j = np.uint32(parent[p])
            out[0, p] = t_i - t[j]
            out[1, p] = (x - xy[j, 0]) ** 2 + (y - xy[j, 1]) ** 2
