"""An exact blocked Gibbs sampler for the labels, with each event's parent as a latent variable.

One sweep costs O(pairs), and can relabel a whole cascade:

1. Backward in time, on the current forest of families,
   ``m_i(l) = exp(−c_i(l)) · Π_{children d} Σ_k g_kl(d, i) · m_d(k)``.
2. Forward in time, each event draws its parent and label together. The background with label k
   has weight ``B_i(k) · m_i(k)``, and parent j with label k has ``g_{k, r_j}(i, j) · m_i(k)``.

Only the odds ``m_i(1) / m_i(0)`` matter.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.runtime import Array, compiled

_NO_PARENT = -1
_LOG_LIMIT = 300.0


class Weights(NamedTuple):
    """The terms of the likelihood at one value of the parameters."""

    #: The candidate parents of event ``i`` are ``parent[first[i]:first[i + 1]]``, latest first.
    first: Array
    parent: Array
    #: ``B_i(k)`` and ``c_i(l)``, by event and label.
    background: Array
    children: Array
    #: By pair and the parent's label l: ``g_ll``, and ``g_kl`` for the other label k. Without
    #: cross-excitation the second has no rows.
    stay: Array
    switch: Array

    def intensities(self, labels: Array) -> Array:
        """Return ``λ_k(i)`` by event and label k, given the labels of the earlier events."""
        return self.background + _excitations(self, np.ascontiguousarray(labels, dtype=np.uint8))


class Chain:
    """One Markov chain over the labels and parents of the events after treatment."""

    def __init__(self, events: int, first_post: int, rng: np.random.Generator) -> None:
        self.labels = np.zeros(events, np.uint8)
        #: By event: the sums over sweeps of P(treated) and P(background), Rao-Blackwellised.
        self.totals = np.zeros((events, 2))
        self.sweeps = 0
        self._pair = np.full(events, _NO_PARENT, np.int64)
        self._first_post, self._rng = first_post, rng

    def restart_totals(self) -> None:
        """Forget the probabilities gathered so far."""
        self.totals[:], self.sweeps = 0.0, 0

    def draw(self, weights: Weights, draws: int, thin: int = 1) -> Array:
        """Return labellings as rows, ``thin`` sweeps apart."""
        out = np.empty((draws, len(self.labels)), np.uint8)
        _sweep(
            weights, self._first_post, self.labels, self._pair, self.totals, self._rng, thin, out
        )
        self.sweeps += draws * thin
        return out


@compiled
def excitation_at(weights: Weights, labels: Array, i: int) -> tuple[float, float]:
    """Return ``Σ_j g_{k, r_j}(i, j)`` for k = 0 and 1."""
    control = treated = np.float32(0.0)
    # Unsigned indices spare the test for negative ones, which halves the time of this loop.
    low, high = np.uint64(weights.first[i]), np.uint64(weights.first[i + 1])
    for p in range(low, high):
        label = np.float32(labels[np.uint32(weights.parent[p])])
        control += (np.float32(1.0) - label) * weights.stay[p, 0]
        treated += label * weights.stay[p, 1]
    if len(weights.switch):
        for p in range(low, high):
            label = np.float32(labels[np.uint32(weights.parent[p])])
            control += label * weights.switch[p, 1]
            treated += (np.float32(1.0) - label) * weights.switch[p, 0]
    return float(control), float(treated)


@compiled
def _excitations(weights: Weights, labels: Array) -> Array:
    out = np.empty((len(labels), 2))
    for i in range(len(labels)):
        out[i, 0], out[i, 1] = excitation_at(weights, labels, i)
    return out


@compiled
def _sweep(
    weights: Weights,
    first_post: int,
    labels: Array,
    pair: Array,
    totals: Array,
    rng: np.random.Generator,
    thin: int,
    out: Array,
) -> None:
    odds = np.empty(len(labels))
    for draw in range(len(out)):
        for _ in range(thin):
            _backward(weights, first_post, pair, odds)
            _forward(weights, first_post, odds, labels, pair, totals, rng)
        for i in range(len(labels)):
            out[draw, i] = labels[i]


@compiled
def _backward(weights: Weights, first_post: int, pair: Array, odds: Array) -> None:
    """Fill in ``m_i(1) / m_i(0)``. An entry holds its logarithm until its children are all in."""
    stay, switch = weights.stay, weights.switch
    for i in range(len(odds)):
        odds[i] = weights.children[i, 0] - weights.children[i, 1]
    for i in range(len(odds) - 1, first_post - 1, -1):
        log_odds, p = odds[i], pair[i]
        odds[i] = np.exp(min(max(log_odds, -_LOG_LIMIT), _LOG_LIMIT))
        if p == _NO_PARENT:
            continue
        if len(switch):
            if_treated = switch[p, 1] + stay[p, 1] * odds[i]
            if_control = stay[p, 0] + switch[p, 0] * odds[i]
            message = np.log((if_treated + 1e-170) / (if_control + 1e-170))
        else:
            message = log_odds + np.log((stay[p, 1] + 1e-170) / (stay[p, 0] + 1e-170))
        odds[weights.parent[p]] += message


@compiled
def _forward(
    weights: Weights,
    first_post: int,
    odds: Array,
    labels: Array,
    pair: Array,
    totals: Array,
    rng: np.random.Generator,
) -> None:
    """Draw each event's label, and then, with what is left of the same number, its parent."""
    background, stay, switch = weights.background, weights.stay, weights.switch
    for i in range(first_post, len(labels)):
        control, treated = excitation_at(weights, labels, i)
        control += background[i, 0]
        treated = (treated + background[i, 1]) * odds[i]
        total = control + treated + 1e-300
        totals[i, 0] += treated / total
        totals[i, 1] += (background[i, 0] + background[i, 1] * odds[i]) / total

        u = rng.random() * total
        k = 1 if u < treated else 0
        u = (u / odds[i] if k else u - treated) - background[i, k]
        labels[i], pair[i] = k, _NO_PARENT
        for p in range(weights.first[i], weights.first[i + 1]):
            if u < 0:
                break
            same = labels[np.uint32(weights.parent[p])] == k
            g = stay[p, k] * same
            if len(switch):
                g += switch[p, 1 - k] * (not same)
            u -= g
            pair[i] = p if g > 0 else pair[i]
