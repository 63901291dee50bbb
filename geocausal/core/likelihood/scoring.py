"""The log-likelihood and its derivatives, for many labellings in one pass over the pairs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array, compiled

if TYPE_CHECKING:
    from geocausal.core.likelihood.profile import Profile

#: Hessians vary little between labellings, and are averaged over the first so many.
HESSIAN_DRAWS = 64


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
    #: With a flexible background, all the above but ``outer`` are of the profile likelihood.
    profile: "Profile | None" = None
    #: What was seen event by event, if it was asked for.
    moments: "Moments | None" = None

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.value + other.value,
            self.score + other.score,
            self.hessian + other.hessian,
            self.outer + other.outer,
        )


class Moments(NamedTuple):
    """Means over the labellings, by event. ``1_k`` is its having label k, and λ its intensity."""

    #: ``1_k / λ`` by label, over all the labellings.
    inverse: Array
    #: The rest are over those that give the Hessian. ``1_k / λ`` again, and ``1_k / λ²``.
    inverse_again: Array
    inverse_square: Array
    #: ``∇log λ``, and by label ``1_k ∇log λ / λ``.
    gradient: Array
    weighted_gradient: Array

    @classmethod
    def zeros(cls, events: int, parameters: int) -> "Moments":
        """Make room."""
        shapes = [(2,), (2,), (2,), (parameters,), (2, parameters)]
        return cls(*(np.zeros((events, *shape)) for shape in shapes))


class _Terms(NamedTuple):
    """Factors over the same rows, stacked for the compiled loop."""

    value: Array  # By factor and row.
    log_gradient: Array  # By factor, slot and row.
    parameter: Array  # By factor and slot; -1 in unused slots.
    #: Output: the mean over labellings of (whether the term is part of λ) / λ.
    weight: Array

    @classmethod
    def stack(cls, factors: list[Factor], names: list[str], rows: int) -> "_Terms":
        slots = max((len(factor.log_gradient) for factor in factors), default=0)
        value, slope = np.empty((len(factors), rows)), np.empty((len(factors), slots, rows))
        parameter = np.full((len(factors), slots), -1)
        for position, factor in enumerate(factors):
            value[position] = factor.value
            for slot, (name, d) in enumerate(factor.log_gradient.items()):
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
    moments: Moments,
) -> Evaluation:
    """Evaluate ``Σ_i log λ_{r_i}(i)`` over some rows. ``share`` is each event's mean label."""
    immigrant = _Terms.stack(background, names, rows.stop - rows.start)
    triggered = _Terms.stack(list(excitation.values()), names, len(parent))
    channels = np.array(list(excitation), np.int64).reshape(-1, 2)
    skip, draws = max(first_scored - rows.start, 0), labels.shape[1]
    # Among many labellings, the errors of single precision vanish beside the Monte Carlo error.
    scratch = np.empty((len(names), draws), np.float32 if draws > HESSIAN_DRAWS else np.float64)
    value, score, outer = _score_events(
        scratch,
        labels,
        share,
        rows.start,
        skip,
        first,
        parent,
        immigrant,
        triggered,
        channels,
        moments,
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
    terms = (
        np.vstack([np.ones(len(share)), expected.log_gradients(names, len(share))]) * expected.value
    )
    total = _sum_over_label(terms, label, labels, share)
    hessian = expected.hessian(names, (labels[:, :HESSIAN_DRAWS] == label).mean(axis=1))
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
    gradient: Array,
    labels: Array,
    share: Array,
    start: int,
    skip: int,
    first: Array,
    parent: Array,
    background: _Terms,
    excitation: _Terms,
    channels: Array,
    moments: Moments,
) -> tuple[Array, Array, Array]:
    """Run the innermost loops over the labellings (index ``m``), so that they vectorise.

    Parents that have the same label in every labelling are summed once. ``gradient`` is scratch
    space, by parameter and labelling, and sets the precision of each event's terms.
    """
    (parameters, draws), real = gradient.shape, gradient.dtype.type
    slots, few, zero = excitation.parameter.shape[1], min(draws, HESSIAN_DRAWS), real(0)
    value, product = np.zeros(draws), np.ones(draws)
    score, outer = np.zeros((parameters, draws)), np.zeros((parameters, parameters))
    intensity, term, has = np.empty(draws, real), np.empty(draws, real), np.empty((2, draws), real)
    # In these two, the last slot holds the value and the others its derivatives.
    always, sometimes = np.empty(slots + 1), np.empty((slots + 1, draws), real)

    for row in range(skip, len(first) - 1):
        i = start + row
        b_0, b_1 = real(background.value[0, row]), real(background.value[1, row])
        for m in range(draws):
            has[1, m] = labels[i, m]
            has[0, m] = real(1) - has[1, m]
            intensity[m] = has[0, m] * b_0 + has[1, m] * b_1
        for a in range(parameters):
            for m in range(draws):
                gradient[a, m] = zero
        for k in range(2):
            for slot in range(background.parameter.shape[1]):
                a = background.parameter[k, slot]
                if a >= 0 and background.value[k, row] > 0:
                    derivative = real(
                        background.value[k, row] * background.log_gradient[k, slot, row]
                    )
                    for m in range(draws):
                        gradient[a, m] += has[k, m] * derivative

        for c in range(len(channels)):
            k, label = channels[c, 0], channels[c, 1]
            if share[i] == 1 - k:
                continue
            for slot in range(slots + 1):
                always[slot] = 0.0
                for m in range(draws):
                    sometimes[slot, m] = zero
            for p in range(first[row], first[row + 1]):
                j, g = parent[p], excitation.value[c, p]
                if share[j] == label:
                    always[slots] += g
                    for slot in range(slots):
                        always[slot] += g * excitation.log_gradient[c, slot, p]
                elif share[j] != 1 - label:
                    kernel, wanted = real(g), np.uint8(label)
                    for m in range(draws):
                        term[m] = kernel if labels[j, m] == wanted else zero
                        sometimes[slots, m] += term[m]
                    for slot in range(slots):
                        slope = real(excitation.log_gradient[c, slot, p])
                        for m in range(draws):
                            sometimes[slot, m] += slope * term[m]
            common = real(always[slots])
            for m in range(draws):
                intensity[m] += has[k, m] * (common + sometimes[slots, m])
            for slot in range(slots):
                a, common = excitation.parameter[c, slot], real(always[slot])
                if a >= 0:
                    for m in range(draws):
                        gradient[a, m] += has[k, m] * (common + sometimes[slot, m])

        for m in range(draws):
            product[m] *= intensity[m]
            term[m] = real(1) / intensity[m] if intensity[m] > 0 else zero
        if row % 6 == 0 or row == len(first) - 2:  # One logarithm serves several events.
            for m in range(draws):
                value[m], product[m] = value[m] + np.log(product[m]), 1.0
        for a in range(parameters):
            for m in range(draws):
                gradient[a, m] *= term[m]
                score[a, m] += gradient[a, m]

        for a in range(parameters):
            for b in range(a + 1):
                total = 0.0
                for m in range(few):
                    total += np.float64(gradient[a, m]) * gradient[b, m]
                outer[a, b] += total / few
                outer[b, a] = outer[a, b]
        for k in range(2):
            total = 0.0
            for m in range(few):
                total += has[k, m] * term[m]
            background.weight[k, row] = total / few
        for k in range(2 if len(moments.inverse) else 0):
            if share[i] == 1 - k:
                continue
            part, square = zero, 0.0
            for m in range(draws):
                part += has[k, m] * term[m]
            for m in range(few):
                square += has[k, m] * np.float64(term[m]) ** 2
            moments.inverse[i, k], moments.inverse_square[i, k] = part / draws, square / few
            moments.inverse_again[i, k] = background.weight[k, row]
            for a in range(parameters):
                part, weighted = zero, zero
                for m in range(few):
                    part += has[k, m] * gradient[a, m]
                    weighted += has[k, m] * gradient[a, m] * term[m]
                moments.gradient[i, a] += part / few
                moments.weighted_gradient[i, k, a] = weighted / few
        for c in range(len(channels)):
            k, label = channels[c, 0], channels[c, 1]
            for p in range(first[row], first[row + 1] if share[i] != 1 - k else 0):
                j = parent[p]
                if share[j] == label:
                    excitation.weight[c, p] = background.weight[k, row]
                elif share[j] != 1 - label:
                    part, wanted = zero, np.uint8(label)
                    for m in range(few):
                        part += has[k, m] * term[m] if labels[j, m] == wanted else zero
                    excitation.weight[c, p] = part / few
    return value, score, outer
