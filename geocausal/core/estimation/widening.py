"""Adding terms to a fit, where its data call for them."""

from dataclasses import replace

import numpy as np

from geocausal.core.background.levels import Levels
from geocausal.core.estimation.covariance import covariance
from geocausal.core.estimation.estimator import Optimum
from geocausal.core.estimation.flexible import normalised, origins, refitted
from geocausal.core.estimation.shrinkage import CLEAR_GAIN, fit_levels
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.scoring import Evaluation
from geocausal.core.models.earlier import EARLIER
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array


def with_earlier_productivity(likelihood: Likelihood, theta: Theta, labellings: Array) -> Theta:
    """Free the productivity before treatment, if a Newton step on the mean score gains clearly."""
    catalogue = likelihood.catalogue
    compared = catalogue.first_scored < catalogue.first_post and not catalogue.setting.treated.all()
    if not (compared and any(p.may_vanish and not p.treated for p in theta.free)):
        return theta
    wide = theta.updated({EARLIER.name: 0.0}).freeing([*theta.free, EARLIER])
    evaluation = likelihood.evaluate(wide, labellings, sampled=True)
    if not np.isfinite(evaluation.hessian).all():
        return theta
    row = covariance(wide, -evaluation.hessian)[-1]
    step = row @ evaluation.score.mean(axis=0)
    return wide if step**2 > 2 * CLEAR_GAIN * row[-1] else theta


def with_effects_by_cell(
    likelihood: Likelihood, optimum: Optimum, evaluation: Evaluation
) -> Optimum:
    """Let the effect vary by cell, if the data call for it.

    This comes after the jackknife. A cell's own effect cannot be told from its own drift, which
    must count as noise in the total.
    """
    theta = optimum.theta
    if np.count_nonzero(likelihood.catalogue.setting.treated) < 3:
        return optimum
    triggered = _triggered(likelihood, theta, evaluation)
    theta = refitted(likelihood.immigration, theta, triggered, {"effects": 0.0})
    assert theta.levels is not None
    if "effects" not in theta.levels.variances:
        return optimum
    return _moved(likelihood, optimum, evaluation, theta)[0]


def with_levels(
    likelihood: Likelihood, optimum: Optimum, evaluation: Evaluation, levels: Levels
) -> tuple[Optimum, Evaluation]:
    """Refit other levels, whose variances are given, and evaluate the likelihood there."""
    triggered, immigration = (
        _triggered(likelihood, optimum.theta, evaluation),
        likelihood.immigration,
    )
    theta = replace(optimum.theta, levels=levels)
    theta = replace(theta, levels=fit_levels(origins(immigration, theta, triggered), levels))
    return _moved(likelihood, optimum, evaluation, normalised(theta, immigration.timeline(theta)))


def _triggered(likelihood: Likelihood, theta: Theta, evaluation: Evaluation) -> Array:
    """Return the triggered intensity that gives each event its mean chance of being background."""
    assert evaluation.moments is not None
    arrivals, n = likelihood.arrivals(theta.frozen()), len(likelihood.catalogue)
    inverse = evaluation.moments.inverse[arrivals.event, arrivals.label * 1]
    background, chance = (
        np.bincount(arrivals.event, arrivals.intensity.value * x, n) for x in (1, inverse)
    )
    return background * np.maximum(1 / chance.clip(1e-9) - 1, 0)


def _moved(
    likelihood: Likelihood, optimum: Optimum, before: Evaluation, theta: Theta
) -> tuple[Optimum, Evaluation]:
    """Move an optimum to θ. What it loses with the labels stays as it was."""
    after = likelihood.evaluate(theta, optimum.columns, by_event=True, sampled=True)
    information = optimum.information + before.hessian - after.hessian
    return replace(optimum, theta=theta, information=information, profile=after.profile), after
