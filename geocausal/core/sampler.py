"""An exact blocked Gibbs sampler for the labels, with each event's parent as a latent variable.

One sweep costs O(pairs), and can relabel a whole cascade:

1. Backward in time, on the current forest of families,
   ``m_i(l) = exp(−c_i(l)) · Π_{children d} Σ_k g_kl(d, i) · m_d(k)``.
2. Forward in time, each event draws its parent and label together. The background with label k
   has weight ``B_i(k) · m_i(k)``, and parent j with label k has ``g_{k, r_j}(i, j) · m_i(k)``.

Only ``log(m_i(1) / m_i(0))`` matters. Independent chains run side by side, one in each
lane of a vector, so that each pair is read once for all of them.

Rasmussen samples the parents of a Hawkes process. Summing over the labels of a family is our own.

References
----------
Geyer (1992). Practical Markov chain Monte Carlo. Statistical Science 7, 473-483.

Rasmussen (2013). Bayesian inference for Hawkes processes. Methodology and Computing in Applied
Probability 15, 623-642.
"""

from typing import Any, NamedTuple

import numpy as np

from geocausal.core.numerics.lanes import (
    LANES,
    LIMIT,
    TINY,
    exp,
    full,
    load,
    log,
    store,
    total,
    where,
)
from geocausal.core.runtime import Array, compiled_in_place, compiled_inline

CHAINS = LANES
_NO_PARENT = -1
#: Log odds that decide a label, whatever else is added to them.
_CERTAIN = 1e6
_AT_ONCE = 8192
_ALMOST_ONE = 1 - 2.0**-23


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
        out = self.background[: len(labels)].astype(float)
        _intensities(self, labels.astype(np.uint8), out)
        return out

    def p_background(self, labels: Array) -> Array:
        """Return the chance that each of the first events has no parent, given their labels."""
        own = np.arange(len(labels)), labels
        return self.background[own] / np.maximum(self.intensities(labels)[own], 1e-300)


class _State(NamedTuple):
    """By event and chain."""

    labels: Array
    #: The position of the event's parent among its candidates.
    choice: Array
    log_odds: Array


class Chains:
    """`CHAINS` Markov chains over the labels and parents of the events after treatment."""

    def __init__(self, events: int, first_post: int, rng: np.random.Generator) -> None:
        shape = (events, CHAINS)
        self._state = _State(
            np.zeros(shape, np.uint8),
            np.full(shape, _NO_PARENT, np.int32),
            np.zeros(shape, np.float32),
        )
        self._first_post = first_post
        self._bits = np.random.SFC64(rng.integers(2**63, size=4))
        self._totals = np.zeros((events, 2))
        self._sweeps = 0
        self._sized_for: Array | None = None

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
        self._totals[:] = 0.0
        self._sweeps = 0

    def resume(self, weights: Weights, labels: Array) -> None:
        """Start from labellings: keep each label that is possible, and draw the parents."""
        self._state.log_odds[:] = np.where(labels, LIMIT, -LIMIT)
        self._draw(weights)
        self.forget()

    def sweep(self, weights: Weights) -> None:
        """Advance every chain by one sweep."""
        scratch = np.empty((5, CHAINS), np.float32), np.empty(CHAINS, np.uint32)
        _backward(weights, self._first_post, self._state, *scratch)
        self._draw(weights)
        self._sweeps += 1

    def _draw(self, weights: Weights) -> None:
        events = len(self._totals)
        if self._sized_for is not weights.first:
            self._sums = np.empty((2 * np.diff(weights.first).max(), CHAINS), np.float32)
            self._sized_for = weights.first
        for start in range(self._first_post, events, _AT_ONCE):
            bits = self._bits.random_raw(min(_AT_ONCE, events - start) * CHAINS // 2)
            lots = bits.view(np.int32).reshape(-1, CHAINS)
            _forward(weights, start, self._state, self._totals, lots, self._sums)


@compiled_in_place
def _backward(weights: Weights, first_post: int, state: _State, g: Array, parent: Array) -> None:
    """Compute the log odds. They start at zero, as the forward pass leaves them.

    The last two arguments are room for each chain's parent of one event, and their kernels.
    """
    log_odds = state.log_odds
    for i in range(len(log_odds) - 1, first_post - 1, -1):
        own = load(log_odds, i) + (weights.children[i, 0] - weights.children[i, 1])
        store(log_odds, i, own)
        first = weights.first[i]
        if first == weights.first[i + 1] or weights.parent[first] < first_post:
            continue  # No candidate parent has a label that is in doubt.

        for c in range(CHAINS):  # An orphan sends 0 to its first candidate: a branch is slower.
            p = np.uint64(first + max(state.choice[i, c], 0))
            parent[c] = weights.parent[p]
            g[0, c] = weights.stay[p, 0]
            g[1, c] = weights.stay[p, 1]
        g_00 = load(g, 0)
        g_11 = load(g, 1)
        message = own + _log_ratio(g_11, g_00)
        if len(weights.switch):
            for c in range(CHAINS):
                p = np.uint64(first + max(state.choice[i, c], 0))
                g[2, c] = weights.switch[p, 0]
                g[3, c] = weights.switch[p, 1]
            g_10 = load(g, 2)
            g_01 = load(g, 3)
            m_0 = where(own > 0, exp(0 - own), 1)
            m_1 = where(own > 0, 1, exp(own))
            crossing = _log_ratio(g_01 * m_0 + g_11 * m_1, g_00 * m_0 + g_10 * m_1)
            message = where(g_01 + g_10 > 0, crossing, message)
        store(g, 4, where(load(state.choice, i) == _NO_PARENT, 0, message))
        for c in range(CHAINS):
            log_odds[parent[c], c] += g[4, c]


@compiled_in_place
def _forward(
    weights: Weights, start: int, state: _State, totals: Array, lots: Array, sums: Array
) -> None:
    """Draw the label and then the parent of some events, with a row of lots for each.

    ``sums`` is room for an event's running intensities, in two rows for each candidate parent.
    """
    for row in range(len(lots)):
        i = start + row
        first = weights.first[i]
        candidates = weights.first[i + 1] - weights.first[i]
        b_0 = weights.background[i, 0]
        b_1 = weights.background[i, 1]
        control = full(b_0)
        treated = full(b_1)
        for n in range(candidates):  # λ_k(i) = B_i(k) + Σ_j g_{k, r_j}(i, j)
            store(sums, 2 * n, control)
            store(sums, 2 * n + 1, treated)
            p = np.uint64(first + n)
            r = load(state.labels, weights.parent[p])
            control += (1 - r) * weights.stay[p, 0]
            treated += r * weights.stay[p, 1]
            if len(weights.switch):
                control += r * weights.switch[p, 1]
                treated += (1 - r) * weights.switch[p, 0]

        chance = 1 / (1 + control / treated * exp(0 - load(state.log_odds, i)))
        chance = where(treated == 0, 0, chance)
        totals[i, 0] += total(chance)
        totals[i, 1] += total(
            chance * (b_1 / (treated + TINY)) + (1 - chance) * (b_0 / (control + TINY))
        )
        u = load(lots, row) * (_ALMOST_ONE * 2.0**-32) + 0.5  # Strictly between 0 and 1.
        own = where(u < chance, 1, 0)

        # What is left of the lot picks the candidate at which the own label's sum passes it.
        u = where(own > 0, u / chance, (u - chance) / (1 - chance))
        u = where(u < _ALMOST_ONE, u, _ALMOST_ONE)
        choice = full(_NO_PARENT)
        u_0 = where(own > 0, np.inf, u * control)
        u_1 = where(own > 0, u * treated, np.inf)
        for n in range(candidates):
            choice += where((load(sums, 2 * n) <= u_0) & (load(sums, 2 * n + 1) <= u_1), 1, 0)
        store(state.labels, i, own)
        store(state.choice, i, choice)
        store(state.log_odds, i, full(0))


@compiled_inline
def _log_ratio(top: Any, bottom: Any) -> Any:
    ratio = log(top + TINY) - log(bottom + TINY)
    return where(top == 0, -_CERTAIN, where(bottom == 0, _CERTAIN, ratio))


@compiled_in_place
def _intensities(weights: Weights, labels: Array, out: Array) -> None:
    for i in range(len(labels)):
        for p in range(weights.first[i], weights.first[i + 1]):
            label = labels[weights.parent[p]]
            out[i, label] += weights.stay[p, label]
            if len(weights.switch):
                out[i, 1 - label] += weights.switch[p, label]


def autocorrelation_time(series: Array) -> Array:
    """Return the draws per independent draw, for series by chain, draw and quantity.

    The variance between chains is counted in, so that chains which disagree get a long time.

    With ``ρ_k`` the autocorrelation at lag k, so many draws are worth one independent draw:

        τ = 1 + 2 Σ_{k ≥ 1} ρ_k.

    The sum is cut by Geyer's initial monotone sequence.
    """
    draws = series.shape[1]
    means = series.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(series - means, 2 * draws, axis=1)) ** 2
    within = np.fft.irfft(power, axis=1)[:, :draws].mean(axis=0) / draws
    covariance = within + means.var(axis=0)
    correlation = covariance / np.where(covariance[0] > 0, covariance[0], 1.0)
    pairs = correlation[0 : draws - 1 : 2] + correlation[1:draws:2]
    kept = np.logical_and.accumulate(pairs > 0, axis=0)
    return np.maximum(2 * (np.minimum.accumulate(pairs, axis=0) * kept).sum(axis=0) - 1, 1.0)
