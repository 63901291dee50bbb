"""A whole fit: the posterior mode of the parameters, and its uncertainty.

The default fit maximises the likelihood times the priors, with the events' labels summed out and
the background's random effects integrated out. `geocausal.core.likelihood.laplace` states that
objective, and `sem` climbs it. The steps are these.

1. Find starting values, and truncate the kernels where they have died out.
2. Run the estimator roughly, and adapt the background and the truncation to its answer.
3. Run it to convergence.
4. Compute the model-based covariance and the cluster jackknife.
5. Flag the parameters that the data do not identify.
6. Estimate how far the treated cells' counts would have fallen back by themselves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimation.backfitting import normalised
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.estimation.initial import Start, start
from geocausal.core.estimation.methods import OF_COUNTS, Method, Options, fit_labels, method_of
from geocausal.core.estimation.priors import with_baseline_productivity
from geocausal.core.estimation.refit import with_effects_by_cell
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.cluster_sums import in_clustered_layers
from geocausal.core.inference.covariance import (
    NOT_IDENTIFIED,
    Uncertainty,
    assess,
    covariance,
)
from geocausal.core.inference.jackknife import Robust, robust
from geocausal.core.inference.selection import selection
from geocausal.core.inference.solution import OUT_OF_TIME, Optimum, Solution
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.truncation import Truncation
from geocausal.core.models.kinds import entry_names
from geocausal.core.models.landing import BASELINE_NAMES, RHO, SHIFT
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array, Progress, Stream, generator, one_blas_thread, silent
from geocausal.core.theta import Theta
from geocausal.messages import Message

_FAR = 3.0  # Standard errors, between two answers that are not the same one.
_TRIES_TO_RETURN = 3


@one_blas_thread
def solve(
    catalogue: Catalogue,
    spec: Spec,
    labels: Array | None = None,
    progress: Progress = silent,
    imputed_times: ImputedTimes | None = None,
) -> Solution:
    """Fit a model. ``labels`` are the true ones, for the methods that use them.

    ``imputed_times`` is the result of imputing the catalogue's times, if they are coarse.
    """
    method = method_of(spec) if catalogue.counts is None else OF_COUNTS
    imputed_times = imputed_times or ImputedTimes()
    options = Options(spec.seed, labels, spec.options, progress=progress)
    estimate = _solve_by_likelihood if method.maximises else solve_by_heuristic
    solution = estimate(method, in_clustered_layers(catalogue), spec, options, imputed_times)
    solution = replace(solution, imputed_covariance=imputed_times.covariance)
    return _with_selection(solution, catalogue, spec.chosen_by)


def _solve_by_likelihood(
    method: Method, catalogue: Catalogue, spec: Spec, options: Options, imputed_times: ImputedTimes
) -> Solution:
    """Take steps 1 to 5."""
    progress = options.progress
    begun = imputed_times.start or start(catalogue, spec, online=False, progress=progress)
    truncation = Truncation(catalogue, begun.model, spec, begun.theta, begun.tabulations)

    rough = _maximise(method, truncation, begun.theta, replace(options, rough=True))
    theta = rough.theta
    if begun.backfitter is not None:
        theta = begun.backfitter.adapt(truncation.likelihood, theta, rough.labels)
        if spec.control == "joint" and method.fits_baseline:
            theta = with_baseline_productivity(theta, catalogue, spec.priors_or_defaults)
    if options.labels is None:
        truncation.trim(theta)

    optimum = _maximise(method, truncation, theta, replace(options, labellings=rough.labellings))
    optimum = replace(optimum, rounds=rough.rounds + optimum.rounds)
    optimum = with_failure(optimum, begun, spec, progress)

    likelihood = truncation.likelihood
    assessment = assessed(likelihood, optimum, spec, begun, imputed_times, progress)
    uncertainty = assessment.uncertainty
    options = replace(options, labellings=optimum.labellings)
    ridges = _on_ridges(method, likelihood, assessment.optimum.theta, uncertainty, options)
    return as_solution(truncation, assessment, ridges | uncertainty.flags)


def _with_selection(solution: Solution, catalogue: Catalogue, chosen_by: str | None) -> Solution:
    """Give the counterfactual background its shift, if its level was learnt from the history."""
    has_own_levels = solution.theta.random_effects is not None
    scores_history = catalogue.first_scored < catalogue.first_post
    if chosen_by != "counts" and not (has_own_levels and scores_history):
        return solution
    found = selection(catalogue, solution.optimum.p_background, chosen_by)
    if found is None:
        return solution
    theta = solution.theta.updated({SHIFT: found.shift})
    return replace(solution, optimum=replace(solution.optimum, theta=theta), selection=found)


def _maximise(method: Method, truncation: Truncation, theta: Theta, options: Options) -> Optimum:
    """Run an estimator, and again whenever its answer calls for a wider truncation."""
    if method.labels == "required":
        assert options.labels is not None
        truncation.cover_parents(theta, options.labels)
    optimum = method.estimate(truncation.likelihood, theta, options)
    while (options.rough or not optimum.failure) and truncation.widen(optimum.theta):
        options = replace(options, labellings=optimum.labellings)
        again = method.estimate(truncation.likelihood, optimum.theta, options)
        optimum = replace(again, rounds=optimum.rounds + again.rounds)
    return optimum


def _on_ridges(
    method: Method, likelihood: Likelihood, theta: Theta, uncertainty: Uncertainty, options: Options
) -> dict[str, str]:
    """Flag productivities that are collinear with a cross-productivity that is itself flagged.

    Near zero, the curvature on the log scale cannot see such a ridge. So two thirds of the
    parent's own productivity are handed to the other, to see whether the estimator returns.
    """
    errors = dict(zip(theta.names, np.sqrt(np.diag(uncertainty.covariance)), strict=True))
    movable = {p.name for p in theta.free if p.low < p.high} - set(uncertainty.flags)
    flags = {}
    for cross, own in likelihood.model.collinear_pairs().items():
        if cross not in uncertainty.flags or own not in movable:
            continue
        probe = theta.updated({own: theta[own] / 3, cross: theta[cross] + 2 * theta[own] / 3})
        tolerance = max(_FAR * errors[own], np.log(1.5))
        for _ in range(_TRIES_TO_RETURN):
            probe = method.estimate(likelihood, probe, replace(options, rough=True)).theta
            if np.log(theta[own] / probe[own]) < tolerance:
                break
        else:
            flags[own] = NOT_IDENTIFIED
    return flags


def solve_by_heuristic(
    method: Method, catalogue: Catalogue, spec: Spec, options: Options, imputed_times: ImputedTimes
) -> Solution:
    """Run a heuristic estimator, widen the truncation if it must, and assess the answer.

    Neither finds the maximum of a likelihood, so its answer depends on where it starts. It
    therefore gets no rough run to prepare for the real one, and is not restarted to probe for
    ridges.
    """
    progress = options.progress
    begun = imputed_times.start or start(catalogue, spec, method.online, progress)
    truncation = Truncation(catalogue, begun.model, spec, begun.theta, begun.tabulations)

    optimum = method.estimate(truncation.likelihood, begun.theta, options)
    while truncation.widen(optimum.theta):
        if method.online:
            optimum = _refitted_to_its_labels(truncation.likelihood, optimum, options)
        else:
            options = replace(options, labellings=optimum.labellings)
            again = method.estimate(truncation.likelihood, optimum.theta, options)
            optimum = replace(again, rounds=optimum.rounds + again.rounds)
    optimum = with_failure(optimum, begun, spec, progress)

    assessment = assessed(
        truncation.likelihood,
        optimum,
        spec,
        begun,
        imputed_times,
        progress,
        effects_by_cell=not method.online,
    )
    return as_solution(truncation, assessment, assessment.uncertainty.flags)


def _refitted_to_its_labels(likelihood: Likelihood, optimum: Optimum, options: Options) -> Optimum:
    """Repeat only the last fit of an online estimator, whose labels must never be revised."""
    again = fit_labels(likelihood, optimum.theta, optimum.labels, options)
    last_round = again.rounds[-1]._replace(flips=optimum.rounds[-1].flips)
    rounds = [*optimum.rounds[:-1], last_round]
    return replace(again, failure=optimum.failure or again.failure, rounds=rounds)


#: A prior with a spread this small ties a treated parameter to its counterpart.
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
    """Compute the model-based covariance, the jackknife, and then the effects by cell.

    The model-based covariance is the inverse of the observed information, the priors' included. The
    robust one is the cluster jackknife of `geocausal.core.inference.jackknife`.
    """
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
