"""The likelihood with the levels profiled out, by a Schur complement.

With b the levels and I the penalised information, the levels follow the parameters along
``F = −I_bb⁻¹ I_bθ``. The profile has the score ``S_θ + Fᵀ S_b`` and the information
``I_θθ + I_θb F``. So the estimators see a few parameters, however many cells there are.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from geocausal.core.background.immigration import Arrivals
from geocausal.core.background.timeline import Timeline
from geocausal.core.likelihood.event_loops import Moments
from geocausal.core.likelihood.scoring import Evaluation
from geocausal.core.numerics.arrowhead import Arrowhead, Inverse
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array

_LONGEST_STEP = 2.0


@dataclass(frozen=True, eq=False)
class Profile:
    """How the levels depend on the parameters, near one θ."""

    #: Newton's step in the levels, with the parameters held, and the gain that it promises.
    step: Array
    gain: float
    #: F, by level and free parameter.
    follows: Array
    #: The covariance of the levels, given the parameters.
    covariance: Inverse


def advanced(theta: Theta, step: Array, profile: Profile | None, share: float = 1.0) -> Theta:
    """Take a step in the parameters. The levels follow, and take a share of their own step."""
    moved = theta.moved(step)
    if profile is None or theta.levels is None:
        return moved
    own = profile.step * share / max(np.abs(profile.step).max() / _LONGEST_STEP, 1.0)
    change = own + profile.follows @ (moved.working - theta.working)
    change = change / max(np.abs(change).max() / (2 * _LONGEST_STEP), 1.0)
    return replace(moved, levels=theta.levels.at(theta.levels.coefficients + change))


def profiled(
    plain: Evaluation,
    theta: Theta,
    timeline: Timeline,
    arrivals: Arrivals,
    expected: Factor,
    moments: Moments,
) -> Evaluation:
    """Add the levels' prior to an evaluation, and profile them out."""
    levels, design, spells = theta.levels, timeline.design(), len(timeline.spells)
    assert levels is not None
    own, n = (arrivals.event, arrivals.label.astype(np.intp)), len(arrivals.event)
    intensity, slopes = arrivals.intensity.value, arrivals.intensity.log_gradients(theta.names, n).T
    to_spell = scipy.sparse.csc_array((intensity, arrivals.spell, np.arange(n + 1)), (spells, n))
    inverse, square = moments.inverse_again[own], moments.inverse_square[own]

    score = (to_spell @ moments.inverse[own] - expected.value) @ design - levels.pull
    across = (expected.log_gradients(theta.names, spells) * expected.value).T
    across -= to_spell @ (inverse[:, None] * slopes - moments.weighted_gradient[own])
    across = design.T @ across
    # Events that share an origin with a parent, or with another spell, tell less about each.
    shape = (2 * len(moments.inverse), spells)
    origin = 2 * own[0] + own[1]
    root = scipy.sparse.csr_array((intensity * np.sqrt(square), (origin, arrivals.spell)), shape)
    lost = scipy.sparse.diags_array(to_spell @ inverse) - root.T @ root
    for share in (1.0, 0.7, 0.0):  # Far from the optimum, only EM's curvature is sure to be sound.
        information = design.T @ (scipy.sparse.diags_array(expected.value) - share * lost) @ design
        matrix = Arrowhead.from_sparse(information.tocsr(), levels.layout.shared)
        try:
            covariance = matrix.plus(*levels.precision).inverse()[0]
            covariance = covariance.given(timeline.normalisers(theta)[1])
            break
        except np.linalg.LinAlgError:
            if not share:
                return replace(plain, value=plain.value - np.inf)
    step, follows = covariance @ score, -(covariance @ across)

    scores = plain.score + score @ follows
    if len(scores) > 1:
        # The levels' score varies with the labels. It is predicted from the background's own
        # parameters, by sharing their variation among the events as those vary themselves.
        totals = np.bincount(origin, intensity)[origin]
        varies = intensity * totals * np.maximum(square - inverse**2, 0.0)
        weighted = varies[:, None] * slopes
        slope = np.linalg.pinv(weighted.T @ slopes, 1e-9, hermitian=True)
        carried = slope @ weighted.T @ (design @ follows)[arrivals.spell]
        scores = scores + (plain.score - plain.score.mean(axis=0)) @ carried
    schur = across.T @ follows
    return replace(
        plain,
        value=plain.value + levels.log_prior,
        score=scores,
        hessian=plain.hessian - (schur + schur.T) / 2,
        profile=Profile(step, float(score @ step / 2), follows, covariance),
    )
