"""Fitting a flexible background, by backfitting.

The background is a product of factors:

    B(t, s) = rate · exp(random effects) · hot spots(s) · week(t) · shocks(t, cell).

The estimators move the rate and the random effects together with the triggering. They hold the
other three factors. Between their runs, `Backfitter.adapt` refits each of those in turn, with all
else held. There each event counts by its probability of being a background event,

    p_i = B_i / (B_i + triggered_i).

References
----------
Smyth and Wolpert (1999). Linearly combining density estimators via stacking. Machine Learning 36,
59-83.

Zhuang and Mateu (2019). A semiparametric spatiotemporal Hawkes-type point process model with
periodic background for crime data. Journal of the Royal Statistical Society A 182, 919-942.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.background.layout import LOOSE_TERMS, RATES, Layout
from geocausal.core.background.random_effects import FREE, LOOSE, RandomEffects
from geocausal.core.background.shocks import Shocks
from geocausal.core.background.week import fit_week, week_between
from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimation.newton import maximise
from geocausal.core.estimation.spec import Spec
from geocausal.core.intensity import Immigration, Timeline
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.laplace import TYPICAL_SD
from geocausal.core.likelihood.profile import HeldTriggering
from geocausal.core.models import Model
from geocausal.core.models.landing import RHO
from geocausal.core.numerics.mixtures import mixture_weights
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
        if "cells" in variances:
            start = _with_crude_levels(immigration, start)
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


def _with_crude_levels(immigration: Immigration, theta: Theta) -> Theta:
    """Start each cell's level at the log of its events over those of an even background."""
    assert theta.random_effects is not None
    catalogue = immigration.catalogue
    cell = immigration.timeline(theta).cell_periods.cell
    expected = np.bincount(cell, immigration.expected(theta.frozen()).value)
    seen = catalogue.counts_between(np.array([catalogue.setting.scored_from]))[:, 1]
    coefficients = theta.random_effects.coefficients.copy()
    ratios = (seen + 0.1) / (expected + 0.1)  # A cell may have no events, or no exposure.
    coefficients[theta.random_effects.layout.terms["cells"]] = np.log(ratios)
    return theta.with_background(coefficients=coefficients)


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


#: The shares are chosen on about this many events, in whole cells.
_SAMPLE = 30_000
#: The weights that the events of other kinds may have in a kind's hot spots.
_BORROWED = np.array([0.0, 0.25, 1.0])


class FittedHotSpots(NamedTuple):
    """The hot spots, or None if the cells are even, and what they gain in log-likelihood."""

    hot_spots: HotSpots | None
    gain: float


class HotSpotFitter:
    """Fits the hot spots of one catalogue, and keeps what does not change between fits.

    `geocausal.core.background.hot_spots` defines the densities. Let ``B_ik`` be the background
    intensity at event i if its cell had density k alone, where k = 0 is the even one. With the
    triggered intensity ``T_i`` held, the shares s of a class of cells maximise

        Σ_i log(Σ_k s_k B_ik + T_i) − N · Σ_k s_k,      s_k ≥ 0,

    where N is the number of background events. No event counts in its own density, so this is a
    cross-validated likelihood, and a width that only fits noise gets no share.

    With kinds of event, a kind's densities count the other kinds' events too, at a weight that the
    same likelihood chooses. A rare kind that shares the others' hot spots would else seem to be
    their child.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._scored = np.arange(catalogue.first_scored, len(catalogue))
        #: By kind: its choice among those weights, which the first fit makes.
        self._borrowed = np.zeros(1) if catalogue.kind is None else None

    def fit(
        self,
        immigration: Immigration,
        theta: Theta,
        p_background: Array,
        triggered: Array,
        leave_out: float,
    ) -> FittedHotSpots:
        """Find the shares. Each event's density leaves out those within ``leave_out`` in time."""
        rows, spots, centres = self._sample
        spots = replace(spots, leave_out=leave_out)

        def mixture(borrowed: Array) -> tuple[Array, Array]:
            weighted = replace(spots, weight=self._weights(spots, centres, p_background, borrowed))
            intensities = self._intensities(immigration, theta.frozen(), weighted, rows)
            return self._mixture(spots, intensities, p_background[rows], triggered[rows])

        if self._borrowed is None:
            schedule = self._catalogue.setting.schedule
            kind = schedule.layer[self._catalogue.cell[rows]]
            tried = (mixture(np.full(schedule.layers, weight))[1] for weight in _BORROWED)
            by_kind = [np.bincount(kind, gains, schedule.layers) for gains in tried]
            self._borrowed = _BORROWED[np.argmax(by_kind, axis=0)]
        shares, gains = mixture(self._borrowed)
        if not shares[:, 1:].any():
            return FittedHotSpots(None, 0.0)

        whole, centres = self._whole
        weight = self._weights(whole, centres, p_background, self._borrowed)
        whole = replace(whole, weight=weight, shares=shares[:, 1:], leave_out=leave_out)
        return FittedHotSpots(whole, float(max(gains.mean(), 0.0) * len(self._scored)))

    def _weights(
        self, spots: HotSpots, centres: Array, p_background: Array, borrowed: Array
    ) -> Array:
        """Return each bump's weight, given that of the other kinds' events in each kind's layer."""
        layer = self._catalogue.setting.schedule.layer[spots.cell]
        is_own = self._catalogue.cell[centres] == spots.cell
        return p_background[centres] * np.where(is_own, 1.0, borrowed[layer])

    def _mixture(
        self, spots: HotSpots, intensities: Array, p_background: Array, triggered: Array
    ) -> tuple[Array, Array]:
        """Return the shares by class, and what they add to each sampled event's log-likelihood."""
        size_class = spots.class_of(self._catalogue.cell[self._sample[0]])
        densities = intensities.shape[1]
        equal_shares = np.full(densities, 1 / densities)
        shares = np.zeros((len(spots.widths), densities))
        for own in np.unique(size_class):
            among = size_class == own
            compensators = np.full(densities, p_background[among].sum() + 1e-9)
            found = mixture_weights(
                intensities[among], compensators, triggered[among], equal_shares
            )
            shares[own] = found / max(found.sum(), 1e-300)

        with_spots = (intensities * shares[size_class]).sum(axis=1) + triggered + 1e-300
        without = intensities[:, 0] + triggered + 1e-300
        return shares, np.log(with_spots / without)

    def _intensities(
        self, immigration: Immigration, theta: Theta, spots: HotSpots, rows: Array
    ) -> Array:
        """Return ``B_ik`` for some events."""
        field = immigration.field
        events = self._catalogue.take(rows)
        bare = theta.with_background(hot_spots=None)
        plain = immigration.background_terms(bare).intensity.value[rows]
        share_of_cell = field.within_cell(theta, 0)[events.patch]
        plain_density = share_of_cell * field.density_within(events.xy, events.patch)
        even, bumps = spots.components(events.t, events.xy, events.cell)
        ratios = even[:, None] + bumps / plain_density[:, None]
        return np.column_stack([np.ones(len(rows)), ratios]) * plain[:, None]

    @cached_property
    def _sample(self) -> tuple[Array, HotSpots, Array]:
        """The events to score, the hot spots of their cells, and the event under each bump."""
        rows = self._scored
        place = self._catalogue.cell[rows] % self._catalogue.setting.schedule.places
        _, cell_rank = np.unique(place, return_inverse=True)
        rows = rows[cell_rank % (len(rows) // _SAMPLE + 1) == 0]
        spots, centres = HotSpots.around(self._catalogue, rows)
        stride = len(rows) // (2 * _SAMPLE) + 1  # A single cell may hold too many.
        return rows[::stride], spots, centres

    @cached_property
    def _whole(self) -> tuple[HotSpots, Array]:
        """The hot spots of all the cells, and the event under each bump."""
        _, spots, centres = self._sample
        if len(self._scored) < _SAMPLE:
            return spots, centres
        return HotSpots.around(self._catalogue, self._scored)


_MOST_EVENTS = 20_000  # The shares are fitted on an even sample of about so many events.
#: The productivity is cut to no less than this share at once, since the kernel is held meanwhile.
_LEAST_KEPT = 0.25


def with_shocks(immigration: Immigration, theta: Theta, triggered: Array) -> Theta:
    """Fit the shocks' shares, together with a factor on the triggered intensity.

    At the first call, the gain in log-likelihood is kept, as the rate of the prior against far
    triggering. The triggering should by then have been fitted alone.

    `geocausal.core.background.shocks` defines the shocks ``R_k``. Let ``B_i`` be the background at
    event i without them, and ``T_i`` the triggered intensity. Factors that are not negative
    maximise

        Σ_i log(a T_i + u₀ B_i + Σ_k u_k B_i R_k(i)) − a N_T − N_B (u₀ + Σ_k u_k),

    where ``N_T`` and ``N_B`` are the compensators of the two parts. So the shocks compete with the
    triggering, whose productivity is then multiplied by a. This is a problem in mixture weights,
    which `geocausal.core.numerics.mixtures` solves.
    """
    assert theta.random_effects is not None
    catalogue = immigration.catalogue
    shocks = _laid_out(catalogue, theta.frozen(), theta.random_effects)
    stride = (len(catalogue) - catalogue.first_scored) // _MOST_EVENTS + 1
    rows = np.arange(catalogue.first_scored, len(catalogue), stride)
    without_shocks = theta.frozen().with_background(shocks=None)
    current = immigration.background_terms(theta.frozen()).intensity.value[rows]
    plain = immigration.background_terms(without_shocks).intensity.value[rows]
    triggered = triggered[rows] + 1e-300

    components = shocks.components(catalogue.t[rows], catalogue.cell[rows])
    kinds = components.shape[1]
    parts = np.column_stack([triggered, plain, plain[:, None] * components])
    # At the fit's optimum, a part's compensator is the number of events that it explains.
    explained = np.sum(current / (current + triggered))
    compensators = np.array([len(rows) - explained, *[explained] * (1 + kinds)]) + 1e-9
    start = np.array([1.0, 0.5, *[0.5 / kinds] * kinds])
    factors = mixture_weights(parts, compensators, 0.0, start)

    if theta.random_effects.shocks is None:
        gain = stride * np.log(parts @ factors / (current + triggered) + 1e-300).sum()
        evidence = max(float(gain), 0.0)
    else:
        evidence = theta.random_effects.shocks.evidence
    on_triggering = max(float(factors[0]), _LEAST_KEPT)
    on_background = float(factors[1:].sum())
    shocks = replace(shocks, shares=factors[2:] / max(on_background, 1e-300), evidence=evidence)

    step = np.zeros(len(theta.free))
    for position, parameter in enumerate(theta.free):
        is_ratio = parameter.treated and catalogue.setting.kinds is not None
        if parameter.may_vanish and not is_ratio:
            step[position] = np.log(on_triggering)
        elif parameter.name in RATES:
            step[position] = np.log(max(on_background, _LEAST_KEPT))
    return theta.moved(step).with_background(shocks=shocks)


def _laid_out(catalogue: Catalogue, theta: Theta, random_effects: RandomEffects) -> Shocks:
    """Set the shocks' clock by the week and by any covariates in time."""
    setting = catalogue.setting
    knots = random_effects.layout.knots
    start = max(setting.scored_from, 0.0)
    steps = np.array([start, *knots[(knots > start) & (knots < setting.end)], setting.end])
    times = np.union1d(steps, catalogue.t[catalogue.first_scored :])
    lengths = np.diff(setting.field.elapsed(theta, 0, times).value)
    clock = np.append(0.0, np.cumsum(lengths * week_between(random_effects.week, times)))
    return Shocks.around(catalogue, times, clock, steps)
