"""An exact blocked Gibbs sampler for the labels, with each event's parent as a latent variable.

One sweep costs O(pairs), and can relabel a whole cascade:

1. Backward in time, on the current forest of families,
   ``m_i(l) = exp(−c_i(l)) · Π_{children d} Σ_k g_kl(d, i) · m_d(k)``.
2. Forward in time, each event draws its parent and label together. The background with label k
   has weight ``B_i(k) · m_i(k)``, and parent j with label k has ``g_{k, r_j}(i, j) · m_i(k)``.

Only the odds ``m_i(1) / m_i(0)`` matter. Independent chains run side by side, in the innermost
loops (index ``c``), so that each pair is read once for all of them and the arithmetic vectorises.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.runtime import Array, compiled, compiled_in_place, compiled_inline

_NO_PARENT = -1
_LOG_LIMIT = 100.0
_LIMIT = float(np.exp(_LOG_LIMIT))
_TINY = 1e-120
_ONE = np.float32(1.0)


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
        return _intensities(self, labels.astype(np.uint8).reshape(-1, 1))


class _State(NamedTuple):
    """By event and chain."""

    labels: Array
    #: The position of the event's parent among its candidates.
    choice: Array
    #: A large family can pass the range of floats, so the odds are ``odds · exp(excess)``.
    odds: Array
    excess: Array


class Chains:
    """Markov chains over the labels and parents of the events after treatment."""

    def __init__(self, chains: int, events: int, first_post: int, rng: np.random.Generator) -> None:
        shape = (events, chains)
        self._state = _State(
            np.zeros(shape, np.uint8),
            np.full(shape, _NO_PARENT, np.int32),
            np.ones(shape),
            np.zeros(shape, np.float32),
        )
        self._first_post, self._rng = first_post, rng
        self._totals, self._sweeps = np.zeros((events, 2)), 0

    @property
    def labels(self) -> Array:
        """The current labels, by event and chain."""
        return self._state.labels

    @property
    def probabilities(self) -> Array:
        """P(treated) and P(background) as two rows: the mean normalised weights since `forget`."""
        return np.clip(self._totals.T / (self._sweeps * self.labels.shape[1]), 0.0, 1.0)

    def forget(self) -> None:
        """Start `probabilities` afresh."""
        self._totals[:], self._sweeps = 0.0, 0

    def sweep(self, weights: Weights) -> None:
        """Advance every chain by one sweep."""
        _backward(weights, self._first_post, self._state)
        _forward(weights, self._first_post, self._state, self._totals, self._rng)
        self._sweeps += 1


@compiled_in_place
def _backward(weights: Weights, first_post: int, state: _State) -> None:
    """Compute the odds ``m_i(1) / m_i(0)``. They start at 1, as the forward pass leaves them."""
    stay, switch, odds, excess = weights.stay, weights.switch, state.odds, state.excess
    chains = odds.shape[1]
    for i in range(len(odds) - 1, first_post - 1, -1):
        log_childless = weights.children[i, 0] - weights.children[i, 1]
        beyond = log_childless if abs(log_childless) > _LOG_LIMIT else 0.0
        childless, extreme = np.exp(log_childless - beyond), beyond != 0
        for c in range(chains):
            odds[i, c] *= childless
            extreme |= excess[i, c] != 0
        for c in range(chains if extreme else 0):
            log_odds = np.log(odds[i, c]) + excess[i, c] + beyond
            kept = min(max(log_odds, -_LOG_LIMIT), _LOG_LIMIT)  # This decides a draw as surely.
            odds[i, c], excess[i, c] = np.exp(kept), log_odds - kept

        first = weights.first[i]
        if first == weights.first[i + 1] or weights.parent[first] < first_post:
            continue  # No candidate parent has a label that is in doubt.
        for c in range(chains):
            # An orphan sends the message 1 to its first candidate: a branch would be slower.
            born = state.choice[i, c] != _NO_PARENT
            p = np.uint64(first + max(state.choice[i, c], 0))
            j = np.uint32(weights.parent[p])
            if_treated, if_control = stay[p, 1] * odds[i, c] + _TINY, stay[p, 0] + _TINY
            crosses = len(switch) > 0 and switch[p, 0] + switch[p, 1] > 0
            if crosses:
                if_treated += switch[p, 1]
                if_control += switch[p, 0] * odds[i, c]
            odds[j, c] *= (if_treated * born + (not born)) / (if_control * born + (not born))
            if extreme and born and not crosses:
                excess[j, c] += excess[i, c]
            if not 1 / _LIMIT < odds[j, c] < _LIMIT:
                odds[j, c], excess[j, c] = 1.0, excess[j, c] + np.log(odds[j, c])


@compiled
def _forward(
    weights: Weights, first_post: int, state: _State, totals: Array, rng: np.random.Generator
) -> None:
    """Draw each event's label, and then, with what is left of the same number, its parent."""
    labels, choice, odds = state.labels, state.choice, state.odds
    chains = labels.shape[1]
    control, treated = np.empty(chains, np.float32), np.empty(chains, np.float32)
    own, left, uniform = (
        np.empty(chains, np.float32),
        np.empty(chains, np.float32),
        np.empty(chains),
    )
    for i in range(first_post, len(labels)):
        _intensities_at(weights, labels, i, control, treated)
        b_0, b_1 = weights.background[i, 0], weights.background[i, 1]
        for c in range(chains):
            uniform[c] = rng.random()
        p_treated = p_background = 0.0
        for c in range(chains):
            weight = treated[c] * odds[i, c]
            total = control[c] + weight + 1e-300
            p_treated += weight / total
            p_background += (b_0 + b_1 * odds[i, c]) / total
            u = uniform[c] * total
            own[c] = u < weight
            left[c] = u / odds[i, c] - b_1 if u < weight else u - weight - b_0
        totals[i, 0] += p_treated
        totals[i, 1] += p_background
        for c in range(chains):
            labels[i, c], choice[i, c] = own[c] > 0, _NO_PARENT
        for c in range(chains):
            odds[i, c], state.excess[i, c] = 1.0, 0.0

        for p in range(weights.first[i], weights.first[i + 1]):
            j, position = weights.parent[p], np.int32(p - weights.first[i])
            g_00, g_01, g_10, g_11 = _kernels(weights, p)
            for c in range(chains):
                label = np.float32(labels[j, c])
                g = own[c] * (label * g_11 + (_ONE - label) * g_10)
                g += (_ONE - own[c]) * (label * g_01 + (_ONE - label) * g_00)
                choice[i, c] = position if (left[c] >= 0) & (g > 0) else choice[i, c]
                left[c] -= g


@compiled_inline
def _kernels(weights: Weights, p: int) -> tuple[float, float, float, float]:
    """Return ``g_00, g_01, g_10, g_11`` of one pair."""
    g_01 = g_10 = _ONE - _ONE
    if len(weights.switch):
        g_01, g_10 = weights.switch[p, 1], weights.switch[p, 0]
    return weights.stay[p, 0], g_01, g_10, weights.stay[p, 1]  # type: ignore[return-value]


@compiled_inline
def _intensities_at(
    weights: Weights, labels: Array, i: int, control: Array, treated: Array
) -> None:
    """Compute ``λ_k(i) = B_i(k) + Σ_j g_{k, r_j}(i, j)`` in each chain, for k = 0 and 1."""
    b_0, b_1 = weights.background[i, 0], weights.background[i, 1]
    for c in range(len(control)):
        control[c], treated[c] = b_0, b_1
    for p in range(weights.first[i], weights.first[i + 1]):
        j = weights.parent[p]
        g_00, g_01, g_10, g_11 = _kernels(weights, p)
        for c in range(len(control)):
            label = np.float32(labels[j, c])
            control[c] += label * g_01 + (_ONE - label) * g_00
            treated[c] += label * g_11 + (_ONE - label) * g_10


@compiled
def _intensities(weights: Weights, labels: Array) -> Array:
    out, control, treated = np.empty((len(labels), 2)), np.empty(1), np.empty(1)
    for i in range(len(labels)):
        _intensities_at(weights, labels, i, control, treated)
        out[i, 0], out[i, 1] = control[0], treated[0]
    return out
