"""The steps from an estimator's answer to a solution, which all the estimators share.

The model-based covariance is the inverse of the observed information, the priors' included. The
robust one is the cluster jackknife of `geocausal.core.inference.jackknife`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocausal.core.estimation.background.flexible import normalised
from geocausal.core.estimation.background.refit import with_effects_by_cell
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.estimation.initial import Start
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.covariance import (
    Uncertainty,
    assess,
    covariance,
)
from geocausal.core.inference.jackknife import Robust, robust
from geocausal.core.inference.solution import OUT_OF_TIME, Optimum, Solution
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.truncation import Truncation
from geocausal.core.models.kinds import entry_names
from geocausal.core.models.landing import BASELINE_NAMES, RHO
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array, Progress, Stream, generator
from geocausal.core.theta import Theta
from geocausal.messages import Message

_TIED = 0.05
#: The upper limit of the exact 95% interval for a Poisson mean, when no event was seen.
_LIMIT_AFTER_NONE = -np.log(0.025)


class Assessment(NamedTuple):
    """An estimate with its uncertainty."""

    optimum: Optimum
    uncertainty: Uncertainty
    robust: Robust | None


def with_failure(optimum: Optimum, begun: Start, spec: Spec, progress: Progress) -> Optimum:
    """Record a failure that lies outside the estimator: in the deadline, or in the first stage."""
    if optimum.failure and progress(0, "finishing"):
        failure = OUT_OF_TIME + Message(
            "{max_seconds=:g}, so its numbers are only the best so far",
            max_seconds=spec.max_seconds,
        )
        return replace(optimum, failure=failure)
    if begun.before is not None and not begun.before.converged:
        return replace(optimum, failure="the fit before treatment did not converge")
    return optimum


def assessed(
    likelihood: Likelihood,
    optimum: Optimum,
    spec: Spec,
    begun: Start,
    imputed_times: ImputedTimes,
    progress: Progress,
    *,
    effects_by_cell: bool = True,
) -> Assessment:
    """Compute the model-based covariance, the jackknife, and then the effects by cell."""
    theta = normalised(optimum.theta, likelihood.immigration.timeline(optimum.theta))
    optimum = replace(optimum, theta=theta)
    is_robust = spec.intervals == "robust"
    is_flexible = theta.random_effects is not None
    if not is_robust and not is_flexible:
        return Assessment(optimum, _model_uncertainty(optimum, begun, imputed_times), None)

    progress(1, "judging the uncertainty")
    evaluation = likelihood.evaluate(theta, optimum.columns, by_event=True, sampled=True)
    optimum = replace(optimum, profile=evaluation.profile)
    uncertainty = _model_uncertainty(optimum, begun, imputed_times)

    jackknife = None
    if is_robust:
        inverse_information = covariance(theta, optimum.information)
        covariances = (inverse_information, uncertainty.covariance - inverse_information)
        rng = generator(spec.seed, Stream.JACKKNIFE)
        jackknife = robust(likelihood, theta, optimum.columns, evaluation, covariances, rng)

    if effects_by_cell and is_flexible and "mu_1" in theta.values:
        optimum = with_effects_by_cell(likelihood, optimum, evaluation)
        uncertainty = _model_uncertainty(optimum, begun, imputed_times)
    return Assessment(optimum, uncertainty, jackknife)


def as_solution(truncation: Truncation, assessment: Assessment, flags: dict[str, str]) -> Solution:
    """Assemble the solution. ``flags`` names the parameters that are not identified."""
    optimum, uncertainty, jackknife = assessment
    theta = optimum.theta
    unflagged = set(BASELINE_NAMES)
    if (kinds := truncation.likelihood.catalogue.setting.kinds) is not None:
        # Most kinds hardly trigger each other. That is a finding, and its interval shows it.
        unflagged.update(*entry_names(kinds))
    reported = [name for name in theta.names if name not in unflagged]
    flags = {name: flags[name] for name in reported if name in flags}
    is_robust = jackknife is not None
    widened = _with_zero_rates(truncation.likelihood, theta, uncertainty, is_robust)
    cut_short = truncation.is_cut_short(theta)
    if optimum.profile is not None:
        optimum = replace(optimum, profile=replace(optimum.profile, search=None))
    return Solution(optimum, truncation.support, widened, flags, cut_short, jackknife)


def _model_uncertainty(optimum: Optimum, begun: Start, imputed_times: ImputedTimes) -> Uncertainty:
    """Return the model's covariance, and flag what the data alone, without priors, leave open."""
    theta = optimum.theta
    first_stage = None
    if begun.before is not None:
        first_stage = (begun.before.theta, begun.before.information)
    imputed = imputed_times.covariance
    if imputed is not None:
        imputed = np.pad(imputed, (0, len(theta.free) - len(imputed)))
    # A prior that ties two parameters is part of the model, and is kept.
    beliefs = (replace(p, prior_sd=None) if _is_tied(p) else p for p in theta.free)
    _, _, prior_precision = theta.freeing(beliefs).prior()
    with_priors = assess(theta, optimum.information, first_stage, imputed)
    without_priors = assess(theta, optimum.information - prior_precision, first_stage, imputed)
    return Uncertainty(with_priors.covariance, without_priors.flags)


def _is_tied(parameter: Parameter) -> bool:
    """Tell whether a prior holds a treated parameter within a few per cent of its counterpart."""
    return parameter.counterpart is not None and (parameter.prior_sd or np.inf) <= _TIED


def _with_zero_rates(
    likelihood: Likelihood, theta: Theta, uncertainty: Uncertainty, is_robust: bool
) -> Array:
    """Widen the variance of a background rate that is estimated at zero.

    Its logarithm has the variance of a Poisson count's, ``1 / expected``, which the floor on the
    information would hide. The interval of a count then has the exact upper limit. With robust
    intervals, that limit allows every event in the rate's cells to be a background event.
    """
    catalogue = likelihood.catalogue
    treated = catalogue.total(catalogue.status == 1)
    untreated = catalogue.total(slice(catalogue.first_post, None)) - treated
    events = {"mu_0": untreated, "mu_1": treated, RHO.name: treated, "mu_pre": 0}

    widened = uncertainty.covariance.copy()
    compensator = likelihood.immigration.compensator(theta)
    for a, name in enumerate(theta.names):
        if name not in events or name not in uncertainty.flags:
            continue
        expected = compensator.value * compensator.log_gradient[name]
        dispersion = max(events[name] / _LIMIT_AFTER_NONE, 1.0) if is_robust else 1.0
        if expected > 0:
            widened[a, a] = max(widened[a, a], dispersion / expected)
    return widened
