"""Laying the doubt that comes of drift on the count that nobody saw.

The jackknife lets the treated cells' own count move, as if their drift were noise in it. But they
would have drifted under any policy, and their count was seen. What is unknown is the count that
they would have had. So a deviation that stands for drift also scales the treated cells' levels,
until their expected count is back where it was. Ratios hardly change, and differences do.
"""

from dataclasses import replace

import numpy as np

from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.estimation.robust import Spread
from geocausal.core.estimation.solve import Solution
from geocausal.results.intervals import Gradient, model_variance


def anchored(solution: Solution, measure: MeanMeasure) -> Solution:
    """Return the solution whose robust deviations are those to use for counts."""
    robust, levels, z = solution.robust, solution.theta.levels, measure.observed
    if robust is None or levels is None or solution.optimum.profile is None:
        return solution
    seen, unseen = (measure.counts(x, phase=1).total(z.treated) for x in (z, z.treating(False)))
    if not (seen.value[0] > 0 and unseen.value[0] > 0):
        return solution
    together = np.zeros(len(levels.layout))
    together[levels.layout.terms["cells"]] = z.treated
    gradient = Gradient.of(seen, solution)
    if not (slope := (gradient.levels @ together)[0]) > 0:
        return solution

    def held(spread: Spread) -> Spread:
        shift = np.outer(gradient.along(spread)[0] / slope, together)
        return spread._replace(levels=spread.levels - shift)

    if (jackknife := robust.jackknife) is not None:
        # Drift is the share of the log ratio's variance that passes the model's.
        ratio = seen * (1 / seen.value) - unseen * (1 / unseen.value)
        variance = np.sum(Gradient.of(ratio, solution).along(jackknife) ** 2)
        if variance > (chance := model_variance(ratio, solution)[0]):
            a, b = np.sqrt([chance / variance, 1 - chance / variance])
            drifting = held(jackknife)
            jackknife = jackknife._replace(
                parameters=np.vstack([a * jackknife.parameters, b * drifting.parameters]),
                levels=np.vstack([a * jackknife.levels, b * drifting.levels]),
            )
    drift = robust.drift and held(robust.drift)
    return replace(solution, robust=robust._replace(jackknife=jackknife, drift=drift))
