"""The likelihood of the background alone, with the triggered intensity held as it is."""

from dataclasses import replace

import numpy as np

from geocausal.core.intensity.immigration import Immigration
from geocausal.core.likelihood.evaluation import Evaluation
from geocausal.core.likelihood.event_loops import Moments
from geocausal.core.likelihood.profile import profiled
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta


class HeldTriggering:
    """``Σ_i log(B_i + triggered_i) − ∫ B``. It needs no pairs of events, so it is quick.

    A row of counts enters the sum once for each of its events.
    """

    def __init__(self, immigration: Immigration, triggered: Array) -> None:
        self._immigration = immigration
        self._triggered = triggered

    def evaluate(self, theta: Theta, labels: Array) -> Evaluation:
        """Return the objective and its derivatives. The labels play no part."""
        immigration = self._immigration
        names = theta.names
        n = len(self._triggered)
        size = immigration.catalogue.size
        background_terms = immigration.background_terms(theta)
        background_terms = background_terms._replace(
            label=np.zeros(len(background_terms.event), bool)
        )
        intensity = background_terms.by_event(0, n) + Factor(self._triggered)
        counted = (np.arange(n) >= immigration.catalogue.first_scored) & (intensity.value > 0)
        inverse = counted / np.where(counted, intensity.value, 1.0)
        slopes = intensity.log_gradients(names, n) * counted

        expected = immigration.expected(theta)
        expected_slopes = expected.log_gradients(names, len(expected.value))
        everyone = np.arange(len(names))
        outer = (size * slopes) @ slopes.T
        value = (size[counted] * np.log(intensity.value[counted])).sum() - expected.value.sum()
        score = (size * slopes).sum(axis=1) - expected_slopes @ expected.value
        hessian = intensity.hessian(names, size * inverse, slopes, everyone) - outer
        hessian -= expected.hessian(names, np.ones(len(expected.value)), expected_slopes, everyone)

        log_prior, prior_gradient, precision = theta.prior()
        plain = Evaluation(np.array([value]), score[None], hessian, outer)
        plain += Evaluation(np.array(log_prior), prior_gradient, -precision, precision)

        # An event has one intensity here, so it is entered under both labels.
        moments = Moments.zeros(n, len(names))
        moments.inverse[:] = moments.inverse_again[:] = inverse[:, None]
        moments.inverse_square[:] = inverse[:, None] ** 2
        moments.gradient[:] = slopes.T
        moments.weighted_gradient[:] = (slopes * inverse).T[:, None]
        if theta.random_effects is None:
            return replace(plain, moments=moments)
        result = profiled(
            plain, theta, immigration.timeline(theta), background_terms, expected, moments
        )
        return replace(result, moments=moments)
