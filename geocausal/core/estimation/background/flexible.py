"""Fitting a flexible background, by backfitting.

The background is a product of factors:

    B(t, s) = rate · exp(random effects) · hot spots(s) · week(t) · shocks(t, cell).

The estimators move the rate and the random effects together with the triggering. They hold the
other three factors. Between their runs, `Backfitter.adapt` refits each of those in turn, with all
else held. There each event counts by its probability of being a background event,

    p_i = B_i / (B_i + triggered_i).

References
----------
Zhuang and Mateu (2019). A semiparametric spatiotemporal Hawkes-type point process model with
periodic background for crime data. Journal of the Royal Statistical Society A 182, 919-942.
"""

from dataclasses import replace

import numpy as np

from geocausal.core.background.layout import LOOSE_TERMS, RATES, Layout
from geocausal.core.background.random_effects import FREE, LOOSE, RandomEffects
from geocausal.core.background.week import fit_week
from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimation.background.fit_hot_spots import HotSpotFitter
from geocausal.core.estimation.background.fit_shocks import with_shocks
from geocausal.core.estimation.newton import maximise
from geocausal.core.estimation.spec import Spec
from geocausal.core.intensity.immigration import Immigration
from geocausal.core.intensity.timeline import Timeline
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.held import HeldTriggering
from geocausal.core.likelihood.laplace import TYPICAL_SD
from geocausal.core.models import Model
from geocausal.core.models.landing import RHO
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

_MOST_STEPS = 30
#: An event's hot spots leave out the events within these shares of the period. The first, which is
#: long, finds the lasting ones. The second serves until the triggering has a first estimate. The
#: last is short, because a kernel could otherwise stand in for the events that were left out.
_LASTING_LEAVE_OUT, _FIRST_LEAVE_OUT, _LEAVE_OUT = 1 / 4, 1 / 20, 1 / 200


class Backfitter:
    """Fits the flexible background of one catalogue."""

    def __init__(self, catalogue: Catalogue, whole: Setting, spec: Spec) -> None:
        """Prepare for a catalogue, which may be the early part of a ``whole`` study."""
        self._catalogue = catalogue
        self._period = whole.end
        self._layout = Layout.of(whole)
        self._estimated = _estimated_terms(whole.schedule, self._layout, spec.model)
        self._reach_weight = spec.priors_or_defaults.reach_weight
        self._has_prior_on_slowness = spec.model.is_open_ended("lag")
        self._hot_spots = HotSpotFitter(catalogue)

    def begin(self, immigration: Immigration, theta: Theta) -> Theta:
        """Fit the background as if nothing were triggered."""
        variances = dict.fromkeys(self._estimated, TYPICAL_SD**2)
        variances["cohorts"] = FREE
        spans = self._layout.terms
        variances |= {term: LOOSE for term in LOOSE_TERMS if spans[term].stop > spans[term].start}
        if "cells" in variances:
            variances["cells"] = 1.0
        flat = RandomEffects(
            self._layout,
            np.zeros(len(self._layout)),
            variances,
            reach_weight=self._reach_weight,
            estimated=self._estimated,
        )
        rates = tuple(p for p in theta.free if p.name in (*RATES, RHO.name))
        start = replace(theta, free=rates, random_effects=flat)
        nothing = np.zeros(len(self._catalogue))
        theta = fit_background(immigration, start, nothing).freeing(theta.free)

        if self._has_prior_on_slowness and self._reach_weight and self._catalogue.counts is None:
            # Events that are this far apart in time share a hot spot, and hardly a parent.
            leave_out = _LASTING_LEAVE_OUT * self._period
            p_background = np.ones(len(nothing))
            lasting = self._hot_spots.fit(immigration, theta, p_background, nothing, leave_out)
            theta = theta.with_background(
                hot_spot_evidence=lasting.gain,
                surroundings_evidence=_gain_from_surroundings(immigration, theta),
            )
        return self._refitted(immigration, theta, nothing, _FIRST_LEAVE_OUT * self._period)

    def adapt(
        self, likelihood: Likelihood, theta: Theta, labels: Array, *, shocks: bool = True
    ) -> Theta:
        """Refit the hot spots, the week and, if asked, the shocks, given a labelling."""
        triggered = _triggered(likelihood, theta, labels)
        leave_out = _LEAVE_OUT * self._period
        theta = self._refitted(likelihood.immigration, theta, triggered, leave_out)
        if shocks and likelihood.model.channels and self._reach_weight:
            theta = with_shocks(likelihood.immigration, theta, triggered)
        return theta

    def _refitted(
        self, immigration: Immigration, theta: Theta, triggered: Array, leave_out: float
    ) -> Theta:
        """Refit the hot spots and the week."""
        catalogue = self._catalogue
        if catalogue.counts is not None:  # Counts have no places within cells, and no hours.
            return theta
        terms = immigration.background_terms(theta.frozen())
        background = np.bincount(terms.event, terms.intensity.value, len(catalogue))
        p_background = background / np.maximum(background + triggered, 1e-300)

        # Events that disperse blur any hot spot.
        if type(immigration) is Immigration and self._reach_weight:
            fitted = self._hot_spots.fit(immigration, theta, p_background, triggered, leave_out)
            theta = theta.with_background(hot_spots=fitted.hot_spots)
        if immigration.field.in_days:
            scored = slice(catalogue.first_scored, None)
            days = catalogue.setting.end - catalogue.setting.scored_from
            week = fit_week(catalogue.t[scored], p_background[scored], days)
            theta = theta.with_background(week=week)
        return theta


def _gain_from_surroundings(immigration: Immigration, theta: Theta) -> float:
    """Return half of Wald's statistic for the slope of the cells' levels in their surroundings."""
    assert theta.random_effects is not None
    catalogue = immigration.catalogue
    if catalogue.setting.surroundings is None:
        return 0.0
    objective = HeldTriggering(immigration, np.zeros(len(catalogue)))
    profile = objective.evaluate(theta, np.zeros(0)).profile
    if profile is None:
        return 0.0
    slope = theta.random_effects.layout.terms["cohorts"].start  # It is the first of the traits.
    variance = profile.covariance.shared_block[slope, slope]
    return float(theta.random_effects.coefficients[slope] ** 2 / variance / 2)


def _triggered(likelihood: Likelihood, theta: Theta, labels: Array) -> Array:
    """Return the triggered intensity at each event, for its own label."""
    model = likelihood.model
    weights = likelihood.weights(theta)
    events = np.arange(len(labels))
    triggered = np.maximum(weights.intensities(labels) - weights.background, 0.0)[events, labels]
    if model.channels and model.mechanism.has_labels:
        # An event whose label is not its cell's was surely triggered.
        background_of_other_label = weights.background[events, 1 - labels]
        triggered = np.maximum(triggered, 1e9 * background_of_other_label)
    return triggered


def _estimated_terms(schedule: Schedule, layout: Layout, model: Model) -> tuple[str, ...]:
    """Return the terms whose variance is estimated."""
    terms = ["cells", "curve"]
    parameters_state_the_effect = model.thins or schedule.throughout
    if not parameters_state_the_effect:
        terms.append("dose")
    # In a roll-out, an effect that is held constant would let treated cells pass for controls.
    is_staggered = np.ptp(schedule.start) > 0
    if is_staggered or not (parameters_state_the_effect or schedule.treated.all()):
        terms.append("since")
    sizes = {term: span.stop - span.start for term, span in layout.terms.items()}
    return tuple(term for term in terms if sizes[term] > 1)


def fit_background(immigration: Immigration, theta: Theta, triggered: Array) -> Theta:
    """Fit the free parameters, the random effects and their variances, with the triggering held."""
    objective = HeldTriggering(immigration, triggered)
    found = maximise(objective, theta, np.zeros(0), tolerance=0.01, max_steps=_MOST_STEPS).theta
    return normalised(found, immigration.timeline(theta))


def normalised(theta: Theta, timeline: Timeline) -> Theta:
    """Make the random effects average to 1, and hand the difference to the rates that are free."""
    random_effects: RandomEffects | None = theta.random_effects
    if random_effects is None:
        return theta
    logs = timeline.normalisers(theta)[0]
    coefficients = random_effects.coefficients.copy()
    coefficients[: len(RATES)] -= logs
    by_name = dict(zip(RATES, logs, strict=True))
    step = np.array([by_name.get(name, 0.0) for name in theta.names])
    return replace(theta.moved(step), random_effects=random_effects.at(coefficients))
