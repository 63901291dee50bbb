"""The intervals of fits that were saved in formats 1 to 3, which keep the numbers that they gave.

Counts were taken to be lognormal, and model-based intervals were symmetric. The working model of
drift had independent clusters, with DerSimonian and Laird's estimate of τ², and always counted for
4 degrees of freedom.

References
----------
DerSimonian and Laird (1986). Meta-analysis in clinical trials. Controlled Clinical Trials 7,
177-188.
"""

from typing import NamedTuple

import numpy as np
import scipy

from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference import intervals
from geocausal.core.inference.drift import NEGLIGIBLE, Changes, Moderation, jackknife_df
from geocausal.core.inference.estimate import Z_95, Estimates
from geocausal.core.inference.intervals import ANGLES, TINY, WIDEST, Gradient
from geocausal.core.inference.solution import Solution
from geocausal.core.runtime import Array

_WORKING_DF = 4.0


class Format3Rules(NamedTuple):
    """The rules of formats 1 to 3."""

    #: What zones and the choice of places added to the variance of the treated rate's logarithm.
    added_variance: float
    most_leverage: float

    def of_counts(self, quantity: Quantity, solution: Solution) -> Estimates:
        """Return the estimates of expected counts, or of their differences."""
        gradient = Gradient.of(quantity, solution)
        plain = intervals.linear(quantity.value, gradient, solution, quantity.mc_variance)
        if solution.robust is None:
            return plain

        a, b = Quantity.signed(quantity)  # By the signs of its flows, even if it names its A.
        least = np.zeros(len(quantity))
        greatest = np.zeros(len(quantity))
        for se_a, se_b, correlation, quantile in intervals.ellipses(a, b, solution):
            log_margin_a = np.minimum(quantile * se_a / np.maximum(a.value, TINY), WIDEST)
            log_margin_b = np.minimum(quantile * se_b / np.maximum(b.value, TINY), WIDEST)
            x = np.cos(ANGLES)
            y = correlation * x + np.sqrt(1 - correlation**2) * np.sin(ANGLES)
            change = a.value * np.expm1(log_margin_a * x) - b.value * np.expm1(log_margin_b * y)
            least = np.minimum(least, change.min(axis=0))
            greatest = np.maximum(greatest, change.max(axis=0))
        below = np.hypot(least, Z_95 * plain.mc_error)
        above = np.hypot(greatest, Z_95 * plain.mc_error)

        model_variance = intervals.model_variance(quantity, solution)
        model_width = 2 * Z_95 * np.sqrt(model_variance + plain.mc_error**2)
        stretch = np.maximum(model_width / np.maximum(below + above, TINY), 1.0)
        return plain._replace(
            lower=plain.value - stretch * below, upper=plain.value + stretch * above
        )

    def of_percent(self, new: Quantity, old: Quantity, solution: Solution) -> Estimates:
        """Return the change in per cent, with an interval that is symmetric in the log ratio."""
        with np.errstate(invalid="ignore", over="ignore"):
            return intervals.as_percent(intervals.log_ratio(new, old, solution))

    def pre_trend_p(self, gaps: Array, gradient: Gradient, solution: Solution) -> float:
        """Return Wald's test that all the gaps are zero, with Rao and Scott's correction for drift.

        The gaps average to zero, so the first is left out.
        """
        size = len(gaps) - 1
        gradient = gradient._replace(shift=np.zeros(len(gaps)))
        left, right = (gradient.take(1 + k.ravel()) for k in np.indices((size, size)))
        covariances = intervals.covariances(left, right, solution)
        model, *robust = (covariance.reshape(size, size) for covariance, _ in covariances)
        precision = np.linalg.pinv(model, hermitian=True)
        wald = gaps[1:] @ precision @ gaps[1:]
        p_value = scipy.special.chdtrc(size, wald)
        if solution.robust is None or not robust:
            return float(p_value)
        inflation = max(np.trace(precision @ robust[0]) / size, 1e-9)
        df = size * solution.robust.replicate_sets[0].df
        return float(max(p_value, scipy.special.fdtrc(size, df, wald / size / inflation)))

    def moderation(self, changes: Changes, jackknife: float, model: float) -> Moderation:
        """Return the jackknife's weight, which does not depend on the two variances."""
        informative = changes.information > NEGLIGIBLE
        if not informative.any():
            return Moderation(0.0, _WORKING_DF, 0.0)
        changes = changes.take(informative)

        excess = scale = concentration = 0.0
        for side in np.unique(changes.treated):
            score = changes.score[changes.treated == side]
            information = changes.information[changes.treated == side]
            concentration += information @ information / information.sum() ** 2
            cochran = np.sum(score**2 / information) - score.sum() ** 2 / information.sum()
            excess += cochran - changes.dispersion * (len(score) - 1)
            scale += information.sum() - information @ information / information.sum()
        tau_squared = max(excess, 0.0) / scale if scale > NEGLIGIBLE else 0.0

        df = jackknife_df(changes, tau_squared)
        weight = df / (df + _WORKING_DF)
        return Moderation(weight, df + _WORKING_DF, (1 - weight) * tau_squared * concentration)

    def moderation_of_refits(self, changes: Changes, jackknife: float, model: float) -> Moderation:
        """Return `moderation`, with the variance that the fit itself was given."""
        found = self.moderation(changes, jackknife, model)
        return found._replace(drift=found.drift + self.added_variance)
