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

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimation.finishing import as_solution, assessed, with_failure
from geocausal.core.estimation.heuristics.driver import solve_by_heuristic
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.estimation.initial import start
from geocausal.core.estimation.methods import OF_COUNTS, Method, Options, method_of
from geocausal.core.estimation.priors import with_baseline_productivity
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.cluster_sums import in_clustered_layers
from geocausal.core.inference.covariance import (
    NOT_IDENTIFIED,
    Uncertainty,
)
from geocausal.core.inference.selection import selection
from geocausal.core.inference.solution import Optimum, Solution
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.truncation import Truncation
from geocausal.core.models.landing import SHIFT
from geocausal.core.runtime import Array, Progress, one_blas_thread, silent
from geocausal.core.theta import Theta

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
    truncation = Truncation(catalogue, begun.model, spec, begun.theta)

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
