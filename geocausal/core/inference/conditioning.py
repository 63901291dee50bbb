"""Conditioning the jackknife's replicates on the treated cells' observed count.

An effect in events is the treated cells' count under the policy, less their count without it. The
jackknife treats both as uncertain. But much of its variance is drift, which means changes in a
cell's rate that the model lacks. The treated cells would have drifted under any policy, and their
count under the observed one was seen. So drift should make only the counterfactual count uncertain.

Let N be the treated cells' expected count under the policy, with the gradient g. Let u be the
direction that raises the levels of all the treated cells alike. A replicate d is conditioned by
moving it along u until N is back where it was:

    d* = d − u · (gᵀd) / (gᵀu).

That scales both counts alike, so their ratio hardly changes. Only drift should be conditioned so.
Let V be the jackknife's variance of the effect's log ratio, and V₀ the part that the model expects
from chance alone. Each replicate is replaced by two, ``√(V₀ / V) · d`` and ``√(1 − V₀ / V) · d*``.

This step is our own.
"""

from dataclasses import replace

import numpy as np

from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.inference.intervals import Gradient, model_variance
from geocausal.core.inference.jackknife import Replicates
from geocausal.core.inference.solution import Solution
from geocausal.core.runtime import Array


def conditioned_on_count(solution: Solution, measure: MeanMeasure) -> Solution:
    """Return the solution whose replicates are those to use for counts."""
    robust = solution.robust
    random_effects = solution.theta.random_effects
    z = measure.observed
    if robust is None or random_effects is None or solution.optimum.profile is None or z.throughout:
        return solution
    # A cell's phase 1 is the time from its start to its end.
    factual = measure.counts(z, phase=1).total(z.treated)
    counterfactual = measure.counts(z.treating(False), phase=1).total(z.treated)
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
            random_effects=both(effects, held),
            weights=None if of_weights is None else both(of_weights, of_weights),
        )

    replicate_sets = tuple(conditioned(replicates) for replicates in robust.replicate_sets)
    return replace(solution, robust=robust._replace(replicate_sets=replicate_sets))
