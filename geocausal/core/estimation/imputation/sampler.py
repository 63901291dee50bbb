"""A Metropolis sampler for times that are known only to within a step.

Each event in turn is offered a uniform draw from its step. With the labels given, the move
changes its own intensity, that of its candidate children, and its expected number of children.

With Δℓ the change in the log-likelihood, the move is accepted with probability ``min(1, exp Δℓ)``.

References
----------
Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953). Equation of state calculations by fast
computing machines. Journal of Chemical Physics 21, 1087-1092.
"""

from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np
import scipy

from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.pairs import Pairs
from geocausal.core.models import Model, Support, kinds, landing
from geocausal.core.numerics.decay import height
from geocausal.core.runtime import Array, compiled_in_place, compiled_inline, in_threads
from geocausal.core.theta import Theta

#: The decay is tabulated from this share of a step on, at the single-precision lags whose last so
#: many bits are zero: 128 for each doubling. A lag's own bits then give its place in the table.
_SHORTEST, _FINE_BITS = 1e-7, 16
_CHUNK = 60_000


class _Links(NamedTuple):
    """Those of event ``i`` are the entries ``first[i]:first[i + 1]``."""

    first: Array
    other: Array
    #: The pair's kernel, without its decay in time.
    peak: Array


class _Decays(NamedTuple):
    """The decay in time, by the parent's label and node."""

    height: Array
    #: The bits of the first node.
    origin: int
    max_lag: float


class Times:
    """The moves of a Markov chain over the times. Events keep their rows, wherever they go."""

    def __init__(self, likelihood: Likelihood, steps: Array) -> None:
        """List the pairs that the steps allow."""
        self.likelihood = likelihood
        self._steps = steps
        self._step = float(np.ptp(steps, axis=1).max())
        catalogue = likelihood.catalogue
        support = likelihood.support
        n = len(steps)
        pairs = Pairs.find(catalogue, widened(support, self._step), np.inf)
        later = np.repeat(np.arange(n, dtype=np.int32), np.diff(pairs.first))
        earlier = pairs.parent
        near = steps[later, 0] - steps[earlier, 1] <= support.lag
        either_way = steps[later, 0] < steps[earlier, 1]
        child = np.concatenate([later[near], earlier[either_way]])
        order = np.argsort(child, kind="stable")
        self._child = child[order]
        self._parent = np.concatenate([earlier[near], later[either_way]])[order]
        self._first = np.searchsorted(self._child, np.arange(n + 1)).astype(np.int32)
        self._distance2: Any = sum(
            (x[self._child] - x[self._parent]).astype(np.float32) ** 2 for x in catalogue.xy.T
        )

    def moved(
        self, t: Array, theta: Theta, labels: Array, sweeps: int, rng: np.random.Generator
    ) -> Array:
        """Return the times after some sweeps, each of which offers every event a new one."""
        likelihood = self.likelihood
        theta = theta.frozen()
        n = len(labels)
        decays = _tabulate(likelihood.model, theta, likelihood.support, self._step)
        peaks = self._peaks(theta, labels)
        parents, children = (_Links(m.indptr, m.indices, m.data) for m in (peaks, peaks.T.tocsr()))

        def at(t: Array) -> Array:
            """Return the time, the background and the expected children, as three rows."""
            terms = likelihood.event_terms(theta, t)
            return np.array([t, *(np.where(labels, x[:, 1], x[:, 0]) for x in terms)])

        (low, high) = self._steps.T
        room = np.empty((2, n))
        offered = high - (high - low) * rng.random((sweeps, n))
        state = at(t)
        offer = at(offered[0])
        for sweep in range(sweeps):
            move = partial(
                _metropolis, state, offer, rng.exponential(size=n), labels,
                likelihood.catalogue.first_scored, parents, children, decays, room, not sweep,
            )  # fmt: skip
            meanwhile = [partial(at, offered[sweep + 1])] if sweep + 1 < sweeps else []
            offer = in_threads(call, [move, *meanwhile])[-1]
        return state[0]

    def _peaks(self, theta: Theta, labels: Array) -> "scipy.sparse.csr_array":
        """Return ``m · g`` without its decay in time, by child and parent."""
        catalogue = self.likelihood.catalogue
        model = self.likelihood.model
        marks = catalogue.mark.astype(np.float32) if catalogue.mark.any() else None
        by_parent = self.likelihood.peaks(theta, model.channels, catalogue.mark)
        peak = np.zeros(len(self._child), np.float32)
        factor = landing.multiplier(theta, catalogue.setting, catalogue.cell, catalogue.t).value

        def fill(start: int) -> None:
            rows = slice(start, start + _CHUNK)
            child = self._child[rows]
            parent = self._parent[rows]
            distance2 = self._distance2[rows]
            channel = 2 * labels.take(child) + labels.take(parent)
            for (k, label), highest in by_parent.items():
                at = np.flatnonzero(channel == 2 * k + label)
                if k != label and model.cross == "local":
                    at = at[catalogue.status[child[at]] == k]
                own = parent.take(at)
                mark = 0.0 if marks is None else marks.take(own)
                apart = distance2.take(at)
                in_space = height((model.in_space(theta, label, mark), apart))
                in_space = model.unclaimed(theta, in_space, apart).value
                peak[rows][at] = in_space * highest.take(own, np.float32).value
            peak[rows] *= factor[child]
            if (kind := catalogue.kind) is not None:
                peak[rows] *= kinds.matrix(theta, catalogue.setting)[kind[child], kind[parent]]

        in_threads(fill, range(0, len(peak), _CHUNK))
        peaks = scipy.sparse.csr_array(
            (peak, self._parent.copy(), self._first.copy()), shape=(len(labels),) * 2
        )
        peaks.eliminate_zeros()
        return peaks


def widened(support: Support, step: float) -> Support:
    """Return the reach that holds a pair wherever its two events move."""
    return support._replace(lag=support.lag + 2 * step)


def _tabulate(model: Model, theta: Theta, support: Support, step: float) -> _Decays:
    ends = np.array([_SHORTEST * min(step, support.lag), support.lag], np.float32)
    first, last = ends.view(np.int32) >> _FINE_BITS
    bits = np.arange(first, last + 2, dtype=np.int32) << _FINE_BITS
    lags = bits.view(np.float32).astype(float)
    heights = np.array([height((model.in_time(theta, k), lags)).value for k in (0, 1)])
    return _Decays(heights, int(bits[0]), support.lag)


@compiled_in_place
def _metropolis(
    state: Array,
    offer: Array,
    slack: Array,
    labels: Array,
    first_scored: int,
    parents: _Links,
    children: _Links,
    decays: _Decays,
    room: Array,
    afresh: bool,
) -> None:
    """Move each event to its offer, unless the log-likelihood falls by more than its slack.

    ``room`` keeps the events' intensities for the next sweep.
    """
    t = state[0]
    intensity = room[0]
    changed = room[1]
    for i in range(len(t) if afresh else 0):
        intensity[i] = state[1, i] + _excitation(i, t[i], t, labels, parents, decays)
    for i in range(len(t)):
        now = t[i]
        moved = offer[0, i]
        label = labels[i]
        if moved == now:
            continue
        own = offer[1, i] + _excitation(i, moved, t, labels, parents, decays)
        gain = state[2, i] - offer[2, i]
        ratio = own / intensity[i] if i >= first_scored else 1.0
        for p in range(np.uint64(children.first[i]), np.uint64(children.first[i + 1])):
            d = np.uint32(children.other[p])
            rise = _decay(decays, label, t[d] - moved) - _decay(decays, label, t[d] - now)
            changed[d] = max(intensity[d] + children.peak[p] * rise, 0.0)
            ratio *= changed[d] / intensity[d]
            if not 1e-100 < ratio < 1e100:
                gain = gain + np.log(ratio)
                ratio = 1.0
        if gain + np.log(ratio) > -slack[i]:
            intensity[i] = own
            for row in range(3):
                state[row, i] = offer[row, i]
            for p in range(np.uint64(children.first[i]), np.uint64(children.first[i + 1])):
                d = np.uint32(children.other[p])
                intensity[d] = changed[d]


@compiled_inline
def _excitation(
    i: int, time: float, t: Array, labels: Array, parents: _Links, decays: _Decays
) -> float:
    total = 0.0
    for p in range(np.uint64(parents.first[i]), np.uint64(parents.first[i + 1])):
        j = np.uint32(parents.other[p])
        total += parents.peak[p] * _decay(decays, labels[j], time - t[j])
    return total


@compiled_inline
def _decay(decays: _Decays, label: int, lag: float) -> float:
    within = min(abs(lag), decays.max_lag)
    place = np.uint64(max(int(np.float32(within).view(np.int32)) - decays.origin, 0))
    node = place >> np.uint64(_FINE_BITS)
    rest = place & np.uint64(2**_FINE_BITS - 1)
    low = decays.height[label, node]
    high = decays.height[label, node + np.uint64(1)]
    return (low + np.int32(rest) * 2.0**-_FINE_BITS * (high - low)) * ((lag > 0) & (lag == within))
