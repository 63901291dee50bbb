"""Standard errors and 95% intervals of estimands, by the delta method.

An estimand with the gradient g has the model-based variance ``gᵀ Σ g``, where Σ is the covariance
of the estimates. Its robust variance is

    s · gᵀ Σ g + Σ_c (gᵀ d_c)²,

with the jackknife replicates ``d_c``, the share s and the degrees of freedom that
`geocausal.core.inference.jackknife` gives. Both gain the variance of the shift for regression to
the mean, times the square of the estimand's slope in it.

An effect compares two expected counts, A and B, and small counts are skewed. So each is treated as
a multiple of a Poisson count. One with the variance V is like ``y = A² / V`` events that are worth
``w = V / A`` each, and its limits are w times the exact limits for y events (Fay and Feuer, 1997).
Wilson and Hilferty's formula gives the limit that matches a normal deviate z:

    w · a · (1 − 1 / (9a) + z / (3√a))³.

Here a rises from y at the lower 95% limit to y + 1 at the upper one, as in the exact interval. If
the treated cells saw no event, the one that is added is worth as much as one of theirs.
The pairs of deviates for A and B run over their confidence ellipse. The interval of an effect is
the range of ``A − B``, or of ``A / B``, over that ellipse. For two Poisson counts this agrees with
the exact conditional interval. A robust interval covers the model-based ellipse too, and every
interval allows for the Monte Carlo error.

References
----------
Fay and Feuer (1997). Confidence intervals for directly standardized rates: a method based on the
gamma distribution. Statistics in Medicine 16, 791-801.

Wilson and Hilferty (1931). The distribution of chi-square. Proceedings of the National Academy of
Sciences 17, 684-688.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import EVERYWHERE, MeanMeasure, contrast, while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.estimate import Z_95, Estimates
from geocausal.core.inference.jackknife import Replicates
from geocausal.core.inference.solution import Solution
from geocausal.core.models.landing import SHIFT, TREATED_RATES
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: The probability beyond each end of an interval.
TAIL = 0.025
ANGLES = np.linspace(0, 2 * np.pi, 96, endpoint=False)[:, None]
_AT_ONCE = 2_000
#: On the log scale. Past this, an interval says only that nothing is known.
WIDEST = 10.0
#: The least divisor, so that a quantity of zero gives no NaN.
TINY = 1e-300


class Gradient(NamedTuple):
    """The gradients of some estimands: in the parameters, and in any random effects (sparse)."""

    parameters: Array
    random_effects: Any = None
    #: In the shift for regression to the mean.
    shift: Any = 0.0
    #: In the coefficients of the mean weight.
    weights: Array | None = None

    @classmethod
    def of(cls, quantity: Quantity, solution: Solution) -> "Gradient":
        """Return the gradient of a quantity."""
        parameters, in_shift = np.hsplit(quantity.gradient, [len(solution.theta.free)])
        random_effects = None if solution.optimum.profile is None else quantity.random_gradient
        return cls(parameters, random_effects, in_shift.sum(axis=1), quantity.weight_gradient)

    def take(self, rows: Array) -> "Gradient":
        """Select estimands."""
        random_effects = None if self.random_effects is None else self.random_effects[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Gradient(self.parameters[rows], random_effects, self.shift[rows], weights)

    def along(self, replicates: Replicates) -> Array:
        """Return the change of each estimand under each jackknife replicate."""
        change = self.parameters @ replicates.parameters.T
        if self.weights is not None and replicates.weights is not None:
            change = change + self.weights @ replicates.weights.T
        return (
            change
            if self.random_effects is None
            else change + self.random_effects @ replicates.random_effects.T
        )

    def profiled(self, solution: Solution) -> Array:
        """Return the gradient in the parameters, with the random effects following them."""
        profile = solution.optimum.profile
        if profile is None or self.random_effects is None:
            return self.parameters
        return self.parameters + self.random_effects @ profile.follows


@dataclass(frozen=True, eq=False)
class Difference(Quantity):
    """A difference of counts that names its A, where its flows alone would not tell."""

    added: Quantity

    @classmethod
    def of_counts(cls, new: Quantity, old: Quantity) -> "Difference":
        """Take one count from another."""
        return cls((new - old).weights, new)

    def signed(self) -> tuple[Quantity, Quantity]:
        """Split into A and B."""
        return self.added, self.added - self


def total_effect(measure: MeanMeasure, z: Schedule) -> Quantity:
    """Return the effect of a schedule against none, in the whole window."""
    none = z.treating(False)
    measure = measure.covering(z)
    total = contrast(measure, z, none).total()
    if measure.adds_up(z):
        return total
    # No flows cancel here. The interval gets its skew from the count in the treated cells and,
    # under displacement, in their neighbours.
    acted_on = while_treated(measure, z, none)[0].total()
    if (links := z.neighbours) is not None:
        is_beside = np.bincount(links.cell, z.treated[links.other], len(z)) > 0
        acted_on += measure.counts(z).total(is_beside & ~z.treated)
    return Difference(total.weights, acted_on) if acted_on.value > total.value else total


def with_free_shift(theta: Theta) -> Theta:
    """Return θ with any shift as its last free parameter, so that estimands have a slope in it."""
    if SHIFT not in theta.values:
        return theta
    shift = Parameter(SHIFT, "log of the factor for regression to the mean", positive=False)
    return theta.freeing([*theta.free, shift])


def model_variance(quantity: Quantity, solution: Solution) -> Array:
    """Return a quantity's variance, if the model is right."""
    gradient = Gradient.of(quantity, solution)
    return next(covariances(gradient, gradient, solution))[0].clip(0)


def variance_by_source(
    quantity: Quantity, solution: Solution, kernel_names: list[str]
) -> dict[str, float]:
    """Split the variance of one number into its named sources.

    The triggering's part is the model-based variance that would go if its parameters were known.
    """
    gradient = Gradient.of(quantity, solution)
    model, *robust = (variance[0] for variance, _ in covariances(gradient, gradient, solution))
    of_shift = 0.0
    if solution.selection is not None:
        of_shift = gradient.shift[0] ** 2 * solution.selection.variance

    kernel = np.flatnonzero([name in kernel_names for name in solution.theta.names])
    with_kernel = (gradient.profiled(solution)[0] @ solution.covariance)[kernel]
    precision = np.linalg.pinv(solution.covariance[np.ix_(kernel, kernel)], hermitian=True)
    of_triggering = with_kernel @ precision @ with_kernel
    of_weights = {}
    if gradient.weights is not None and solution.weight_covariance is not None:
        slopes = gradient.weights[0]
        of_weights["chance in the weights"] = slopes @ solution.weight_covariance @ slopes
    sources = {
        "chance in the counts": model - of_shift - of_triggering - sum(of_weights.values()),
        **of_weights,
        "the triggering": of_triggering,
        "drift between places": max(robust, default=model) - model,
        "the choice of places": of_shift,
        "Monte Carlo error": quantity.mc_variance[0] + _from_the_sampler(gradient, solution)[0],
    }
    return {name: max(float(variance), 0.0) for name, variance in sources.items()}


def covariances(
    left: Gradient, right: Gradient, solution: Solution, tail: float = TAIL
) -> Iterator[tuple[Array, float]]:
    """Yield the covariance of each row of ``left`` with that of ``right``, and a tail's quantile.

    The model-based pair comes first, and then any robust ones.
    """
    from scipy.special import ndtri, stdtrit

    profile = solution.optimum.profile
    robust = solution.robust
    model = ((left.profiled(solution) @ solution.covariance) * right.profiled(solution)).sum(axis=1)
    if profile is not None and left.random_effects is not None:
        model = model + profile.covariance.between(left.random_effects, right.random_effects)
    of_weights = solution.weight_covariance
    if of_weights is not None and left.weights is not None and right.weights is not None:
        model = model + ((left.weights @ of_weights) * right.weights).sum(axis=1)
    of_shift = 0.0
    if solution.selection is not None:
        of_shift = left.shift * right.shift * solution.selection.variance
    yield model + of_shift, Z_95 if tail == TAIL else float(ndtri(1 - tail))
    if robust is not None:
        for replicates in robust.replicate_sets:
            change = left.along(replicates)
            extra = (change * (change if right is left else right.along(replicates))).sum(axis=1)
            quantile = float(stdtrit(replicates.df, 1 - tail))
            yield replicates.model_share * model + extra + of_shift, quantile


def linear(value: Array, gradient: Gradient, solution: Solution, noise: Any = 0.0) -> Estimates:
    """Return symmetric intervals. ``noise`` is the Monte Carlo variance of the values."""
    mc_variance = noise + _from_the_sampler(gradient, solution)
    variances = []
    margins = []
    for variance, quantile in covariances(gradient, gradient, solution):
        variance = variance.clip(0)
        variances.append(variance)
        margins.append(quantile * np.sqrt(variance + mc_variance))
    se = np.sqrt(np.max(variances, axis=0))
    margin = np.max(margins, axis=0)
    return Estimates(value, se, value - margin, value + margin, np.sqrt(mc_variance))


def of_counts(quantity: Quantity, solution: Solution) -> Estimates:
    """Return the estimates of expected counts, or of their differences."""
    if len(quantity) > _AT_ONCE:
        starts = range(0, len(quantity), _AT_ONCE)
        parts = [of_counts(quantity[start : start + _AT_ONCE], solution) for start in starts]
        return Estimates(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    if solution.earlier_rules is not None:
        return solution.earlier_rules.of_counts(quantity, solution)

    plain = linear(quantity.value, Gradient.of(quantity, solution), solution, quantity.mc_variance)
    a, b = _on_the_ellipses(*quantity.signed(), solution)
    below, above = _margins(a - b - plain.value, plain.mc_error)
    return plain._replace(lower=plain.value - below, upper=plain.value + above)


def of_percent(new: Quantity, old: Quantity, solution: Solution, tail: float = TAIL) -> Estimates:
    """Return the change from one count to another in per cent."""
    if solution.earlier_rules is not None:
        return solution.earlier_rules.of_percent(new, old, solution)

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        logs = log_ratio(new, old, solution)
        a, b = _on_the_ellipses(new, old, solution, tail)
        on_ellipses = np.log(np.maximum(a, TINY)) - np.log(np.maximum(b, TINY))
        below, above = _margins(on_ellipses - logs.value, logs.mc_error)
        upper = np.minimum(logs.value + above, np.maximum(logs.value, 0) + WIDEST)
        found = as_percent(logs)
        return found._replace(lower=100 * np.expm1(logs.value - below), upper=100 * np.expm1(upper))


def log_ratio(new: Quantity, old: Quantity, solution: Solution) -> Estimates:
    """Return the log of the ratio of two counts, with symmetric intervals."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        known = (new.value > 0) & (old.value > 0)
        change = new * np.where(known, 1 / new.value, 0) - old * np.where(known, 1 / old.value, 0)
        ratio = np.where(old.value > 0, new.value / old.value, np.nan)
        return linear(np.log(ratio), Gradient.of(change, solution), solution, change.mc_variance)


def ellipses(
    a: Quantity, b: Quantity, solution: Solution, tail: float = TAIL
) -> Iterator[tuple[Array, Array, Array, float]]:
    """Yield the standard errors of A and of B, their correlation, and the ellipse's radius."""
    gradient_a = Gradient.of(a, solution)
    gradient_b = Gradient.of(b, solution)
    for (variance_a, quantile), (variance_b, _), (covariance, _) in zip(
        covariances(gradient_a, gradient_a, solution, tail),
        covariances(gradient_b, gradient_b, solution),
        covariances(gradient_a, gradient_b, solution),
        strict=True,
    ):
        se_a = np.sqrt(variance_a.clip(0))
        se_b = np.sqrt(variance_b.clip(0))
        correlation = np.clip(covariance / np.maximum(se_a * se_b, TINY), -1, 1)
        yield se_a, se_b, correlation, quantile


def _on_the_ellipses(
    a: Quantity, b: Quantity, solution: Solution, tail: float = TAIL
) -> tuple[Array, Array]:
    """Return A and B at points around each of the confidence ellipses, with a row by point."""
    worth_a = _worth_of_an_unseen_event(a, solution)
    worth_b = _worth_of_an_unseen_event(b, solution)
    limits_a = []
    limits_b = []
    for se_a, se_b, correlation, quantile in ellipses(a, b, solution, tail):
        x = np.cos(ANGLES)
        y = correlation * x + np.sqrt(1 - correlation**2) * np.sin(ANGLES)
        limits_a.append(_count_limit(a.value, se_a**2, worth_a, quantile, x))
        limits_b.append(_count_limit(b.value, se_b**2, worth_b, quantile, y))
    return np.vstack(limits_a), np.vstack(limits_b)


def _worth_of_an_unseen_event(count: Quantity, solution: Solution) -> Array:
    """Return what one event would add to a count, if the treated rate has seen next to none.

    That is the count's covariance with the log of the rate.
    """
    is_unseen = [name in TREATED_RATES and name in solution.flags for name in solution.theta.names]
    if not any(is_unseen):
        return np.zeros(len(count))
    slopes = Gradient.of(count, solution).profiled(solution)
    return slopes @ solution.covariance[:, is_unseen.index(True)]


def _count_limit(
    count: Array, variance: Array, least_worth: Array, quantile: float, side: Array
) -> Array:
    """Return a limit of a count. ``side`` runs from −1 for the lower one to 1 for the upper."""
    is_uncertain = (variance > 1e-18 * count**2) & (count > 0)
    safe_count = np.where(is_uncertain, count, 1.0)
    safe_variance = np.where(is_uncertain, variance, 1.0)
    worth = np.maximum(safe_variance / safe_count, least_worth)

    # Where two counts share the uncertainty equally, each lies at a side of 1 / √2.
    added = worth * (1 + np.clip(np.sqrt(2) * side, -1, 1)) / 2
    mean = safe_count + added
    shape = np.maximum(mean**2 / (safe_variance + worth * added), 1e-12)
    root = (1 - 1 / (9 * shape) + quantile * side / (3 * np.sqrt(shape))).clip(0)
    return np.where(is_uncertain, mean * root * root * root, count)


def _margins(changes: Array, mc_error: Array) -> tuple[Array, Array]:
    """Return how far some changes reach below zero and above it, with the Monte Carlo error."""
    below = -np.minimum(changes.min(axis=0), 0.0)
    above = np.maximum(changes.max(axis=0), 0.0)
    return np.hypot(below, Z_95 * mc_error), np.hypot(above, Z_95 * mc_error)


def as_percent(logs: Estimates) -> Estimates:
    """Turn log ratios into changes in per cent."""
    limits = (logs.value - WIDEST, logs.value + WIDEST)
    value = 100 * np.expm1(logs.value)
    lower = 100 * np.expm1(np.clip(logs.lower, *limits))
    upper = 100 * np.expm1(np.clip(logs.upper, *limits))
    return Estimates(value, logs.se * (100 + value), lower, upper, logs.mc_error * (100 + value))


def _from_the_sampler(gradient: Gradient, solution: Solution) -> Array:
    """Return the Monte Carlo variance that comes of sampling the labels."""
    slopes = gradient.profiled(solution)
    covariance = solution.optimum.mc_covariance
    if covariance is None:
        return np.zeros(len(slopes))
    return ((slopes @ covariance) * slopes).sum(axis=1).clip(0)


def conditioned_on_count(
    solution: Solution, measure: MeanMeasure, scope: Scope = EVERYWHERE, phase: Any = 1
) -> Solution:
    """Return the solution whose replicates are those to use for counts.

    An effect in events is the treated cells' count under the policy, less their count without it.
    The jackknife treats both as uncertain. But much of its variance is drift, which means changes
    in a cell's rate that the model lacks. The treated cells would have drifted under any policy,
    and their count under the observed one was seen. So drift should make only the counterfactual
    count uncertain.

    Let N be the treated cells' expected count under the policy, with the gradient g. Let u be the
    direction that raises the levels of all the treated cells alike. A replicate d is conditioned by
    moving it along u until N is back where it was:

        d* = d − u · (gᵀd) / (gᵀu).

    That scales both counts alike, so their ratio hardly changes. Only drift should be conditioned
    so. Let V be the jackknife's variance of the effect's log ratio, and V₀ the part that the model
    expects from chance alone. Each replicate is replaced by two, ``√(V₀ / V) · d`` and ``√(1 − V₀ /
    V) · d*``.

    This step is our own.
    """
    robust = solution.robust
    random_effects = solution.theta.random_effects
    z = measure.observed
    if robust is None or random_effects is None or solution.optimum.profile is None or z.throughout:
        return solution
    # By default, a cell's phase 1 is the time from its start to its end. A scope may cut it finer.
    factual = measure.counts(z, scope, phase).total(z.treated)
    counterfactual = measure.counts(z.treating(False), scope, phase).total(z.treated)
    if not (0 < factual.value[0] < np.inf and 0 < counterfactual.value[0] < np.inf):
        return solution
    treated_levels = np.zeros(len(random_effects.layout))
    levels = treated_levels[random_effects.layout.terms["cells"]]
    levels[:] = np.resize(z.treated, len(levels))  # Each kind of event has a level in each cell.
    gradient = Gradient.of(factual, solution)
    slope = (gradient.random_effects @ treated_levels)[0]
    if not slope > 0:
        return solution

    log_ratio = factual * (1 / factual.value) - counterfactual * (1 / counterfactual.value)
    model_based = model_variance(log_ratio, solution)[0]

    def conditioned(replicates: Replicates) -> Replicates:
        variance = np.sum(Gradient.of(log_ratio, solution).along(replicates) ** 2)
        from_chance = (1 - replicates.model_share) * model_based
        if variance <= from_chance:
            return replicates
        weight_of_chance = np.sqrt(from_chance / variance)
        weight_of_drift = np.sqrt(1 - from_chance / variance)

        parameters = replicates.parameters
        effects = replicates.random_effects
        change_in_count = gradient.along(replicates)[0]
        held = effects - np.outer(change_in_count / slope, treated_levels)

        def both(rows: Array, conditioned_rows: Array) -> Array:
            return np.vstack([weight_of_chance * rows, weight_of_drift * conditioned_rows])

        of_weights = replicates.weights
        return replicates._replace(
            parameters=both(parameters, parameters),
            random_effects=np.asfortranarray(both(effects, held)),
            weights=None if of_weights is None else both(of_weights, of_weights),
        )

    replicate_sets = tuple(conditioned(replicates) for replicates in robust.replicate_sets)
    return replace(solution, robust=robust._replace(replicate_sets=replicate_sets))
