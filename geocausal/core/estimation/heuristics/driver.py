"""A whole fit by one of the paper's heuristic estimators, "discrepancy" or "hard".

Neither finds the maximum of a likelihood, so its answer depends on where it starts. It therefore
gets no rough run to prepare for the real one, and is not restarted to probe for ridges.
"""

from dataclasses import replace

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimation.finishing import as_solution, assessed, with_failure
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.estimation.initial import start
from geocausal.core.estimation.methods import Method, Options, fit_labels
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.solution import Optimum, Solution
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.truncation import Truncation


def solve_by_heuristic(
    method: Method, catalogue: Catalogue, spec: Spec, options: Options, imputed_times: ImputedTimes
) -> Solution:
    """Run a heuristic estimator, widen the truncation if it must, and assess the answer."""
    progress = options.progress
    begun = imputed_times.start or start(catalogue, spec, method.online, progress)
    truncation = Truncation(catalogue, begun.model, spec, begun.theta)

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
