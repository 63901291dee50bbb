"""The objective as a function of the parameters alone, with the random effects profiled out.

`laplace` states the objective, in the parameters θ, the random effects b and their standard
deviations σ. There may be thousands of random effects, so the estimators never see them. Let S be
the score and I the penalised information, each split into blocks for θ and b. When θ moves, the
mode of b follows it with the slope

    F = −I_bb⁻¹ I_bθ.

The profile over b then has the score ``S_θ + Fᵀ S_b``, and its information is the Schur complement
``I_θθ + I_θb F``. The standard deviations follow θ in the same way, as `laplace` describes.

References
----------
Wood (2011). Fast stable restricted maximum likelihood and marginal likelihood estimation of
semiparametric generalized linear models. Journal of the Royal Statistical Society B 73, 3-36.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy

from geocausal.core.intensity import BackgroundTerms, Immigration, Timeline
from geocausal.core.likelihood.evaluation import (
    Evaluation,
    Profile,
    RandomEffectInformation,
    VarianceSearch,
)
from geocausal.core.likelihood.event_loops import Moments
from geocausal.core.likelihood.laplace import Variances, determinant, log_prior_of_variances
from geocausal.core.numerics.arrowhead import Arrowhead, Inverse
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: The most that Newton's step may change a random effect, on the log scale.
_LONGEST_STEP = 2.0


def advanced(theta: Theta, step: Array, profile: Profile | None, share: float = 1.0) -> Theta:
    """Take a step in the parameters, and let the random effects and their variances follow.

    Those also take a ``share`` of their own Newton step.
    """
    moved = theta.moved(step)
    effects = theta.random_effects
    if profile is None or effects is None:
        return moved
    search = profile.search
    assert search is not None
    taken = moved.working - theta.working

    share = share / max(np.abs(profile.step).max() / _LONGEST_STEP, 1.0)
    change = share * profile.step + search.effects_follow @ taken
    shortened = 1 / max(np.abs(change).max() / (2 * _LONGEST_STEP), 1.0)
    effects = effects.at(effects.coefficients + shortened * change)

    change_in_log_sd = shortened * (share * search.step + search.follows @ taken)
    rescaled = effects.rescaled(np.clip(change_in_log_sd, -1.0, 1.0))
    # Under the new variances, the random effects have another mode.
    with suppress(np.linalg.LinAlgError):
        score = effects.penalty_gradient - rescaled.penalty_gradient
        shift = search.information.covariance(rescaled) @ score
        effects = rescaled.at(effects.coefficients + shift)
    return replace(moved, random_effects=effects)


def profiled(
    plain: Evaluation,
    theta: Theta,
    immigration: Immigration,
    terms: BackgroundTerms,
    expected: Factor,
    moments: Moments,
) -> Evaluation:
    """Add the prior and Laplace's determinant to an evaluation, and profile out the effects.

    ``plain`` is the evaluation at fixed random effects. ``terms`` make up the background intensity
    at the events, and ``expected`` is the background's compensator in each cell-period.
    """
    effects = theta.random_effects
    assert effects is not None
    timeline = immigration.timeline(theta)
    design = timeline.design()
    occupied = immigration.occupied(theta)

    # p is the probability that a term of the background caused its event.
    own = terms.event_and_label
    intensity = terms.intensity.value
    log_slopes = terms.intensity.log_gradients(theta.names, len(intensity)).T
    p = terms.probabilities(moments.inverse)
    p_slopes = moments.inverse_again[own][:, None] * log_slopes - moments.weighted_gradient[own]
    p_slopes *= intensity[:, None]

    try:
        information, covariance = _curvature(theta, timeline, terms, expected.value, moments)
        laplace = determinant(effects, occupied.design, occupied.totals @ p**2)
    except np.linalg.LinAlgError:
        return replace(plain, value=plain.value - np.inf)

    # S_b is the background events seen, less those expected, less the gradient of the penalty.
    # The determinant's slope in each p is minus its cost, and that discounts the events seen.
    cost = laplace.cell_period_variances[occupied.of_term] * p
    cost_of_event = np.bincount(terms.event, cost * p)[terms.event]
    seen = occupied.totals @ (p * (1 - cost + cost_of_event))
    effects_score = seen @ occupied.design - expected.value @ design - effects.penalty_gradient

    # I_bθ is the slope in θ of the events expected, less that of the events seen.
    cross_information = -(occupied.design.T @ (occupied.totals @ p_slopes))
    for a, name in enumerate(theta.names):
        if name in expected.log_gradient:
            cross_information[:, a] += (expected.log_gradient[name] * expected.value) @ design

    step = covariance @ effects_score
    follows = -(covariance @ cross_information)
    variances = Variances(effects.at(effects.coefficients + step), laplace, covariance)
    search = VarianceSearch(information, follows, variances.step(), variances.following(follows))
    gain = float(effects_score @ step + variances.score @ search.step) / 2

    score = plain.score - (terms.size * cost) @ p_slopes
    score = score + effects_score @ follows + variances.score @ search.follows
    follows = follows + variances.mode_slopes @ search.follows
    if len(score) > 1:
        terms_follow = (occupied.design @ follows)[occupied.of_term]
        regression = _across_labellings(terms, log_slopes, moments, terms_follow)
        score = score + (plain.score - plain.score.mean(axis=0)) @ regression

    schur = cross_information.T @ follows
    return replace(
        plain,
        value=plain.value + effects.log_prior + laplace.value + log_prior_of_variances(effects),
        score=score,
        hessian=plain.hessian - (schur + schur.T) / 2,
        profile=Profile(step, gain, follows, covariance, search),
    )


def _curvature(
    theta: Theta, timeline: Timeline, terms: BackgroundTerms, expected: Array, moments: Moments
) -> tuple[RandomEffectInformation, Inverse]:
    """Return the random effects' information, and their covariance given that they average to 1.

    The information is what there would be if each event's origin were known, less what is missing
    because it is not. Far from the optimum that difference may not be positive definite. Less is
    then taken off, and at worst nothing, which is the curvature that EM uses.
    """
    effects = theta.random_effects
    assert effects is not None
    constraints = timeline.normalisers(theta)[1]

    def inverted(share_missing: float) -> tuple[RandomEffectInformation, Inverse]:
        matrix = _information(timeline, terms, expected, moments, share_missing)
        information = RandomEffectInformation(matrix, constraints)
        return information, information.covariance(effects)

    for share_missing in (1.0, 0.7):
        with suppress(np.linalg.LinAlgError):
            return inverted(share_missing)
    return inverted(0.0)


def _information(
    timeline: Timeline, terms: BackgroundTerms, expected: Array, moments: Moments, share: float
) -> Arrowhead:
    """Return the information, less a share of what is lost as an event may have another origin.

    An event with one term of the background loses ``p (1 − p)`` in that term's cell-period.
    """
    assert timeline.layout is not None
    shared = timeline.layout.shared
    design = timeline.design()
    n_periods = len(expected)
    own = terms.event_and_label
    intensity = terms.intensity.value
    root_mean_square_p = intensity * np.sqrt(moments.inverse_square[own])
    sum_of_p = np.bincount(terms.cell_period, intensity * moments.inverse_again[own], n_periods)

    has_one_term_each = (np.diff(terms.event) > 0).all()
    if has_one_term_each:
        lost = sum_of_p - np.bincount(terms.cell_period, root_mean_square_p**2, n_periods)
        # A cell cannot lose more than it has. If it could, its level might take a boundless step.
        cell = timeline.cell_periods.cell
        limit = np.bincount(cell, expected) / np.bincount(cell, lost).clip(1e-100)
        return Arrowhead.gram(design, expected - lost * (share * limit.clip(max=1))[cell], shared)

    # Events that disperse may come from several cells, whose terms then compete.
    event, label = own
    entries = (root_mean_square_p, (2 * event + label, terms.cell_period))
    by_event = scipy.sparse.csr_array(entries, (2 * len(moments.inverse), n_periods)) @ design
    matrix = design.T @ scipy.sparse.diags_array(expected - share * sum_of_p) @ design
    matrix += share * by_event.T @ by_event
    return Arrowhead.from_sparse(matrix.tocsr(), shared)


def _across_labellings(
    terms: BackgroundTerms, log_slopes: Array, moments: Moments, terms_follow: Array
) -> Array:
    """Return the regression of ``Fᵀ S_b`` on ``S_θ``, over the sampled labellings.

    Louis's identity needs the variance of the profile's score over the labellings, but ``S_b`` is
    computed only as their mean. So each labelling's value is predicted from its ``S_θ``. Both vary
    because the events' probabilities p vary, which gives the weights of the regression.
    """
    own = terms.event_and_label
    event, label = own
    intensity = terms.intensity.value
    origin = 2 * event + label
    whole_background = np.bincount(origin, intensity)[origin]
    variance = np.maximum(moments.inverse_square[own] - moments.inverse_again[own] ** 2, 0.0)
    weighted = (intensity * whole_background * variance)[:, None] * log_slopes
    inverse = np.linalg.pinv(weighted.T @ log_slopes, 1e-9, hermitian=True)
    return inverse @ weighted.T @ terms_follow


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
        result = profiled(plain, theta, immigration, background_terms, expected, moments)
        return replace(result, moments=moments)
