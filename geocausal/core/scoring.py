"""The log-likelihood and its derivatives, for many labellings in one pass over the pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocausal.core.factor import Factor
from geocausal.core.runtime import Array, compiled


@dataclass(frozen=True)
class Evaluation:
    """The complete-data log-likelihood, or some of its terms, on the working scale."""

    #: By labelling.
    value: Array
    #: By labelling and free parameter.
    score: Array
    #: The Hessian, and ``Σ_i ∇log λ(i) ∇log λ(i)ᵀ``, each averaged over the labellings. The
    #: second estimates minus the first near the optimum, and is never indefinite.
    hessian: Array
    outer: Array

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.value + other.value,
            self.score + other.score,
            self.hessian + other.hessian,
            self.outer + other.outer,
        )


class _Terms(NamedTuple):
    """Factors over the same rows, stacked for the compiled loop."""

    value: Array  # By factor and row.
    slope: Array  # By factor, slot and row.
    parameter: Array  # By factor and slot; -1 in unused slots.
    #: Output: the mean over labellings of (whether the term is part of λ) / λ.
    weight: Array

    @classmethod
    def stack(cls, factors: list[Factor], names: list[str], rows: int) -> "_Terms":
        slots = max((len(factor.slope) for factor in factors), default=0)
        value, slope = np.empty((len(factors), rows)), np.empty((len(factors), slots, rows))
        parameter = np.full((len(factors), slots), -1)
        for position, factor in enumerate(factors):
            value[position] = factor.value
            for slot, (name, d) in enumerate(factor.slope.items()):
                slope[position, slot], parameter[position, slot] = d, names.index(name)
        return cls(value, slope, parameter, np.zeros_like(value))


def score_events(
    names: list[str],
    labels: Array,
    share: Array,
    rows: slice,
    first_scored: int,
    first: Array,
    parent: Array,
    background: list[Factor],
    excitation: dict[tuple[int, int], Factor],
) -> Evaluation:
    """Evaluate ``Σ_i log λ_{r_i}(i)`` over some rows. ``share`` is each event's mean label."""
    immigrant = _Terms.stack(background, names, rows.stop - rows.start)
    triggered = _Terms.stack(list(excitation.values()), names, len(parent))
    channels = np.array(list(excitation), np.int64).reshape(-1, 2)
    skip = max(first_scored - rows.start, 0)
    value, score, outer = _score_events(
        len(names), labels, share, rows.start, skip, first, parent, immigrant, triggered, channels
    )
    # ∇² log λ = ∇²λ / λ − ∇log λ ∇log λᵀ
    hessian = -outer
    for factors, terms in ((background, immigrant), (excitation.values(), triggered)):
        for factor, weight in zip(factors, terms.weight, strict=True):
            hessian += factor.hessian(names, weight)
    return Evaluation(value, score.T, hessian, outer)


def score_compensator(
    names: list[str], expected: Factor, label: int, labels: Array, share: Array
) -> Evaluation:
    """Evaluate minus the sum of ``expected`` over the events that have a label."""
    terms = np.vstack([np.ones(len(share)), expected.slopes(names, len(share))]) * expected.value
    total = _sum_over_label(terms, label, labels, share)
    hessian = expected.hessian(names, share if label else 1 - share)
    return Evaluation(-total[0], -total[1:].T, -hessian, np.zeros_like(hessian))


@compiled
def _sum_over_label(terms: Array, label: int, labels: Array, share: Array) -> Array:
    draws = labels.shape[1]
    total = np.zeros((len(terms), draws))
    for a in range(len(terms)):
        always = 0.0
        for i in range(len(share)):
            term = terms[a, i]
            if share[i] == label:
                always += term
            elif share[i] != 1 - label and term != 0:
                for m in range(draws):
                    total[a, m] += term if labels[i, m] == label else 0.0
        for m in range(draws):
            total[a, m] += always
    return total


@compiled
def _score_events(
    parameters: int,
    labels: Array,
    share: Array,
    start: int,
    skip: int,
    first: Array,
    parent: Array,
    background: _Terms,
    excitation: _Terms,
    channels: Array,
) -> tuple[Array, Array, Array]:
    """Run the innermost loops over the labellings, so that they vectorise.

    Parents that have the same label in every labelling are summed once.
    """
    draws, slots = labels.shape[1], excitation.parameter.shape[1]
    value, score = np.zeros(draws), np.zeros((parameters, draws))
    outer = np.zeros((parameters, parameters))
    intensity, gradient = np.empty(draws), np.empty((parameters, draws))
    has, inverse = np.empty((2, draws)), np.empty((2, draws))
    # In these two, the last slot holds the value and the others its derivatives.
    always, sometimes = np.empty(slots + 1), np.empty((slots + 1, draws))
    term = np.empty(draws)

    for row in range(skip, len(first) - 1):
        i = start + row
        for m in range(draws):
            has[1, m] = labels[i, m]
            has[0, m] = 1.0 - has[1, m]
            intensity[m] = has[0, m] * background.value[0, row]
            intensity[m] += has[1, m] * background.value[1, row]
        gradient[:] = 0.0
        for k in range(2):
            for slot in range(background.parameter.shape[1]):
                a = background.parameter[k, slot]
                if a >= 0 and background.value[k, row] > 0:
                    derivative = background.value[k, row] * background.slope[k, slot, row]
                    for m in range(draws):
                        gradient[a, m] += has[k, m] * derivative

        for c in range(len(channels)):
            k, label = channels[c, 0], channels[c, 1]
            if share[i] == 1 - k:
                continue
            always[:] = 0.0
            sometimes[:] = 0.0
            for p in range(first[row], first[row + 1]):
                j, g = parent[p], excitation.value[c, p]
                if share[j] == label:
                    always[slots] += g
                    for slot in range(slots):
                        always[slot] += g * excitation.slope[c, slot, p]
                elif share[j] != 1 - label:
                    for m in range(draws):
                        term[m] = g if labels[j, m] == label else 0.0
                        sometimes[slots, m] += term[m]
                    for slot in range(slots):
                        slope = excitation.slope[c, slot, p]
                        for m in range(draws):
                            sometimes[slot, m] += slope * term[m]
            for m in range(draws):
                intensity[m] += has[k, m] * (always[slots] + sometimes[slots, m])
            for slot in range(slots):
                a = excitation.parameter[c, slot]
                if a >= 0:
                    for m in range(draws):
                        gradient[a, m] += has[k, m] * (always[slot] + sometimes[slot, m])

        for m in range(draws):
            value[m] += np.log(intensity[m])
        for m in range(draws):
            term[m] = 1.0 / max(intensity[m], 1e-300)
            inverse[0, m], inverse[1, m] = has[0, m] * term[m], has[1, m] * term[m]
        for a in range(parameters):
            for m in range(draws):
                gradient[a, m] *= term[m]
                score[a, m] += gradient[a, m]
            for b in range(a + 1):
                total = 0.0
                for m in range(draws):
                    total += gradient[a, m] * gradient[b, m]
                outer[a, b] += total / draws
                outer[b, a] = outer[a, b]

        for k in range(2):
            total = 0.0
            for m in range(draws):
                total += inverse[k, m]
            background.weight[k, row] = total / draws
        for c in range(len(channels)):
            k, label = channels[c, 0], channels[c, 1]
            if share[i] == 1 - k:
                continue
            for p in range(first[row], first[row + 1]):
                j = parent[p]
                if share[j] == label:
                    excitation.weight[c, p] = background.weight[k, row]
                elif share[j] != 1 - label:
                    total = 0.0
                    for m in range(draws):
                        total += inverse[k, m] if labels[j, m] == label else 0.0
                    excitation.weight[c, p] = total / draws
    return value, score, outer
