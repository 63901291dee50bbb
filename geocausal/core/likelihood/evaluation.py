"""An evaluation of the likelihood, and its terms for many labellings in one pass."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.likelihood.event_loops import (
    Draws,
    Moments,
    Rows,
    Terms,
    score_exactly,
    score_in_lanes,
    sum_over_label,
)
from geocausal.core.numerics.arrowhead import Arrowhead, Inverse
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array


class RandomEffectInformation(NamedTuple):
    """The random effects' information without their prior, and the constraints on their means."""

    matrix: Arrowhead
    constraints: Array

    def covariance(self, random_effects: RandomEffects) -> Inverse:
        """Add the prior of some random effects, and invert."""
        return self.matrix.plus(*random_effects.precision).inverse()[0].given(self.constraints)


class VarianceSearch(NamedTuple):
    """What a step in the variances needs. A finished fit has no use for it."""

    information: RandomEffectInformation
    #: How the random effects follow the parameters while the variances are held.
    effects_follow: Array
    #: Newton's step in the log standard deviations, and how those follow the parameters.
    step: Array
    follows: Array


@dataclass(frozen=True, eq=False)
class Profile:
    """How the random effects depend on the parameters, near one θ."""

    #: Newton's step in the random effects, with the parameters held, and the gain that it promises.
    step: Array
    gain: float
    #: F of `profile`: the derivative of each level in each free parameter.
    follows: Array
    #: The covariance of the random effects, given the parameters.
    covariance: Inverse
    search: VarianceSearch | None = None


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
    profile: Profile | None = None
    #: What was seen event by event, if it was asked for.
    moments: Moments | None = None

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.value + other.value,
            self.score + other.score,
            self.hessian + other.hessian,
            self.outer + other.outer,
        )


def score_events(
    names: list[str],
    draws: Draws,
    pairs: Rows,
    background: list[Factor],
    excitation: dict[tuple[int, int], Factor],
    moments: Moments,
) -> Evaluation:
    """Evaluate ``Σ_i log λ_{r_i}(i)`` over some events."""
    count = draws.labels.shape[1]
    real = np.float32 if draws.in_lanes else np.float64
    immigrant = Terms.stack(background, names, len(pairs.first) - 1, real)
    triggered = Terms.stack(list(excitation.values()), names, len(pairs.parent), real)
    channels = np.array(list(excitation), np.int64).reshape(-1, 2)
    inputs = (pairs, immigrant, triggered, channels, moments)
    if draws.in_lanes:
        sums, outer = score_in_lanes(draws, len(names), *inputs)
    else:
        sums = np.zeros((1 + len(names), count))
        outer = np.zeros((len(names), len(names)))
        for column in range(count):
            score_exactly(draws.labels, column, sums, outer, np.empty(len(names)), *inputs)
    outer = outer + np.tril(outer, -1).T
    # ∇² log λ = ∇²λ / λ − ∇log λ ∇log λᵀ
    hessian = -outer
    for factors, terms in ((background, immigrant), (excitation.values(), triggered)):
        for k, factor in enumerate(factors):
            slopes, at = (x[k, : len(factor.log_gradient)] for x in terms[1:3])
            hessian += factor.hessian(names, terms.weight[k], slopes, at)
    return Evaluation(sums[-1], sums[:-1].T, hessian, outer)


def score_compensator(
    names: list[str], expected: Factor, event: Array, label: int, draws: Draws
) -> Evaluation:
    """Evaluate minus the sum of some terms, over those whose ``event`` has a label."""
    own = list(expected.log_gradient)
    n = len(draws.share)
    slopes = expected.log_gradients(own, len(event))
    terms = np.vstack([np.ones(len(event)), slopes]) * expected.value
    by_event = np.array([np.bincount(event, row, n) for row in terms], float)
    total = sum_over_label(by_event, label, draws)
    score = np.zeros((total.shape[1], len(names)))
    at = [names.index(name) for name in own]
    weights = draws.early_share[event]
    score[:, at] = total[1:].T
    hessian = expected.hessian(names, weights if label else 1 - weights, slopes, at)
    return Evaluation(-total[0], -score, -hessian, np.zeros_like(hessian))


def multiplied(
    plain: Evaluation, moments: Moments, factor: Factor, names: list[str], first_scored: int
) -> Evaluation:
    """Multiply each event's intensity by a log-linear factor. The moments change in place."""
    n = len(factor.value)
    slopes = factor.log_gradients(names, n).T * (np.arange(n) >= first_scored)[:, None]
    cross_products = moments.gradient.T @ slopes
    moments.gradient[:] += slopes
    moments.weighted_gradient[:] += moments.inverse_again[:, :, None] * slopes[:, None, :]
    moments.weighted_gradient[:] /= factor.value[:, None, None]
    moments.inverse[:] /= factor.value[:, None]
    moments.inverse_again[:] /= factor.value[:, None]
    moments.inverse_square[:] /= factor.value[:, None] ** 2
    value = np.log(factor.value[first_scored:]).sum()
    outer = cross_products + cross_products.T + slopes.T @ slopes
    return plain + Evaluation(value, slopes.sum(axis=0), np.zeros_like(outer), outer)
