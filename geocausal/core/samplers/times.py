"""A Metropolis sampler for times that are known only to within a step.

Each event in turn is offered a uniform draw from its step. With the labels given, the move
changes its own intensity, that of its candidate children, and its expected number of children.
"""

from typing import NamedTuple

import numpy as np
import scipy

from geocausal.core.data.pairs import Pairs
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.models import Model, Support
from geocausal.core.numerics.decay import height
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array, compiled, compiled_inline

_NODES, _SHORTEST = 4096, 1e-7  # Of the tabulated decay, whose first lag is that share of a step.
_CHUNK = 1_000_000


class _Links(NamedTuple):
    """Those of event ``i`` are the entries ``first[i]:first[i + 1]``."""

    first: Array
    other: Array
    #: The pair's kernel at lag zero.
    peak: Array


class _Decays(NamedTuple):
    """The decay in time by the parent's label, at lags that are even on the log scale."""

    height: Array
    log_first: float
    per_log: float
    max_lag: float


class Times:
    """A Markov chain over the times, given the labels and the parameters."""

    def __init__(self, likelihood: Likelihood, theta: Theta, labels: Array, steps: Array) -> None:
        self._likelihood, self._theta, self._labels = likelihood, theta.frozen(), labels
        self._steps, step = steps, float(np.ptp(steps, axis=1).max())
        self._decays = _tabulate(likelihood.model, self._theta, likelihood.support, step)
        peaks = _peaks(likelihood, self._theta, labels, steps, step)
        self._parents, self._children = (
            _Links(matrix.indptr, matrix.indices, matrix.data)
            for matrix in (peaks, peaks.T.tocsr())
        )
        self._state = self._at(likelihood.catalogue.t)

    @property
    def t(self) -> Array:
        """The current times, in the order of the catalogue."""
        return self._state[:, 0]

    def sweep(self, rng: np.random.Generator) -> None:
        """Offer every event a new time."""
        low, high = self._steps.T
        offer = self._at(high - (high - low) * rng.random(len(low)))
        _metropolis(
            self._state, offer, rng.exponential(size=len(low)), self._labels,
            self._likelihood.catalogue.first_scored, self._parents, self._children, self._decays,
        )  # fmt: skip

    def _at(self, t: Array) -> Array:
        """Return the time, the background and the expected children, as three columns."""
        own = np.arange(len(t)), self._labels
        background, children = self._likelihood.event_terms(self._theta, t)
        return np.column_stack([t, background[own], children[own]])


def widened(support: Support, step: float) -> Support:
    """Return the reach that holds a pair wherever its two events move."""
    return support._replace(lag=support.lag + 2 * step)


def _tabulate(model: Model, theta: Theta, support: Support, step: float) -> _Decays:
    logs = np.linspace(np.log(_SHORTEST * min(step, support.lag)), np.log(support.lag), _NODES)
    heights = np.array([height((model.in_time(theta, k), np.exp(logs))).value for k in (0, 1)])
    return _Decays(heights, logs[0], 1 / (logs[1] - logs[0]), support.lag)


def _peaks(
    likelihood: Likelihood, theta: Theta, labels: Array, steps: Array, step: float
) -> "scipy.sparse.csr_array":
    """Return ``g`` at lag zero, by child and parent, for the pairs that the steps allow."""
    catalogue, model, support = likelihood.catalogue, likelihood.model, likelihood.support
    pairs, n = Pairs.find(catalogue, widened(support, step), np.inf), len(catalogue)
    later = np.repeat(np.arange(n, dtype=np.int32), np.diff(pairs.first))
    either_way = steps[later, 0] < steps[pairs.parent, 1]
    child = np.concatenate([later, pairs.parent[either_way]])
    parent = np.concatenate([pairs.parent, later[either_way]])
    peak = np.zeros(len(child), np.float32)
    for k, label in model.channels:
        can_be = labels == k
        if k != label and model.cross == "local":
            can_be &= catalogue.status == k
        entries = np.flatnonzero(can_be[child] & (labels == label)[parent])
        for chunk in np.array_split(entries, len(entries) // _CHUNK + 1):
            marks = catalogue.mark[parent[chunk]]
            distance2 = ((catalogue.xy[child[chunk]] - catalogue.xy[parent[chunk]]) ** 2).sum(1)
            density = model.height(theta, label, marks, 0.0, distance2)
            density /= model.volume(theta, support, label, marks)
            if address := model.address(theta):
                density *= distance2 > address**2
            peak[chunk] = (model.productivity(theta, k, label, marks) * density).value
    kept = peak > 0
    return scipy.sparse.csr_array((peak[kept], (child[kept], parent[kept])), shape=(n, n))


@compiled
def _metropolis(
    state: Array,
    offer: Array,
    slack: Array,
    labels: Array,
    first_scored: int,
    parents: _Links,
    children: _Links,
    decays: _Decays,
) -> None:
    """Move each event to its offer, unless the log-likelihood falls by more than its slack."""
    t, n = state[:, 0], len(state)
    intensity, changed = np.empty(n), np.empty(n)
    for i in range(n):
        intensity[i] = state[i, 1] + _excitation(i, t[i], t, labels, parents, decays)
    for i in range(n):
        moved = offer[i, 0]
        if moved == t[i]:
            continue
        own = offer[i, 1] + _excitation(i, moved, t, labels, parents, decays)
        gain = state[i, 2] - offer[i, 2]
        if i >= first_scored:
            gain += np.log(own / intensity[i])
        for p in range(children.first[i], children.first[i + 1]):
            d = children.other[p]
            rise = _decay(decays, labels[i], t[d] - moved) - _decay(decays, labels[i], t[d] - t[i])
            changed[d] = max(intensity[d] + children.peak[p] * rise, 0.0)
            gain += np.log(changed[d] / intensity[d])
        if gain > -slack[i]:
            intensity[i] = own
            for column in range(3):
                state[i, column] = offer[i, column]
            for p in range(children.first[i], children.first[i + 1]):
                intensity[children.other[p]] = changed[children.other[p]]


@compiled_inline
def _excitation(
    i: int, time: float, t: Array, labels: Array, parents: _Links, decays: _Decays
) -> float:
    total = 0.0
    for p in range(parents.first[i], parents.first[i + 1]):
        j = parents.other[p]
        total += parents.peak[p] * _decay(decays, labels[j], time - t[j])
    return total


@compiled_inline
def _decay(decays: _Decays, label: int, lag: float) -> float:
    if not 0 < lag <= decays.max_lag:
        return 0.0
    place = max((np.log(lag) - decays.log_first) * decays.per_log, 0.0)
    node = min(int(place), _NODES - 2)
    low, high = decays.height[label, node], decays.height[label, node + 1]
    return low + (place - node) * (high - low)
