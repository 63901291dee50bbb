"""Refitting the background of a finished fit, with its triggering held.

If event i has the background intensity ``B_i``, and is a background event with probability ``p_i``,
its triggered intensity is held at ``B_i (1 / p_i − 1)``. The background is then refitted alone.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from geocausal.core.background.layout import RATES, Layout
from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimation.backfitting import fit_background
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.covariance import covariance
from geocausal.core.inference.jackknife import robust
from geocausal.core.inference.solution import Optimum, Solution
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Evaluation
from geocausal.core.likelihood.laplace import TYPICAL_SD
from geocausal.core.runtime import Array, Stream, generator, one_blas_thread
from geocausal.core.theta import Theta


def with_effects_by_cell(
    likelihood: Likelihood, optimum: Optimum, evaluation: Evaluation
) -> Optimum:
    """Let the effect vary by cell, as far as the data show that it does.

    This comes after the jackknife. A cell's own effect cannot be told from its own drift, which
    must count as noise in the total.
    """
    random_effects = optimum.theta.random_effects
    assert random_effects is not None
    variances = {**random_effects.variances, "effects": TYPICAL_SD**2}
    with_effects = replace(random_effects, variances=variances, estimated=("effects",))
    triggered = _triggered(likelihood, optimum.theta, evaluation)
    theta = _refitted(likelihood, optimum.theta, triggered, with_effects)
    theta = theta.with_background(estimated=random_effects.estimated)
    return _moved(likelihood, optimum, evaluation, theta)[0]


def with_random_effects(
    likelihood: Likelihood, optimum: Optimum, evaluation: Evaluation, random_effects: RandomEffects
) -> tuple[Optimum, Evaluation]:
    """Refit other random effects, and evaluate the likelihood there."""
    triggered = _triggered(likelihood, optimum.theta, evaluation)
    theta = _refitted(likelihood, optimum.theta, triggered, random_effects)
    return _moved(likelihood, optimum, evaluation, theta)


def _refitted(
    likelihood: Likelihood, theta: Theta, triggered: Array, random_effects: RandomEffects
) -> Theta:
    rates = tuple(parameter for parameter in theta.free if parameter.name in RATES)
    start = replace(theta, free=rates, random_effects=random_effects)
    return fit_background(likelihood.immigration, start, triggered).freeing(theta.free)


def _triggered(likelihood: Likelihood, theta: Theta, evaluation: Evaluation) -> Array:
    """Return the triggered intensity that gives each event its probability of being background."""
    assert evaluation.moments is not None
    terms = likelihood.background_terms(theta.frozen())
    n = len(likelihood.catalogue)
    background = np.bincount(terms.event, terms.intensity.value, n)
    p_background = np.bincount(terms.event, terms.probabilities(evaluation.moments.inverse), n)
    return background * np.maximum(1 / p_background.clip(1e-9) - 1, 0)


def _moved(
    likelihood: Likelihood, optimum: Optimum, before: Evaluation, theta: Theta
) -> tuple[Optimum, Evaluation]:
    """Evaluate the complete-data Hessian again at θ.

    The missing information, which is Var[S] in Louis's identity, is kept from the original fit.
    """
    after = likelihood.evaluate(theta, optimum.columns, by_event=True, sampled=True)
    information = optimum.information + before.hessian - after.hessian
    return replace(optimum, theta=theta, information=information, profile=after.profile), after


class BackgroundRefitter:
    """Refits the random effects of one solution, with its triggering and its hot spots held."""

    def __init__(self, catalogue: Catalogue, spec: Spec, solution: Solution) -> None:
        self._likelihood = Likelihood(
            catalogue, spec.model, solution.support, max_pairs=spec.max_pairs
        )
        self._seed = spec.seed
        self._solution = solution
        self.random_effects = solution.theta.random_effects or RandomEffects.flat(
            Layout.of(catalogue.setting)
        )

    @cached_property
    def _evaluation(self) -> Evaluation:
        optimum = self._solution.optimum
        return self._likelihood.evaluate(
            optimum.theta, optimum.columns, by_event=True, sampled=True
        )

    @one_blas_thread
    def refit(self, layout: Layout, variances: Mapping[str, float]) -> Solution:
        """Fit another layout, with some variances changed. Effects no longer vary by cell."""
        kept = {term: v for term, v in self.random_effects.variances.items() if term != "effects"}
        coefficients = np.zeros(len(layout))
        for term in ("rates", "cohorts", "curve", "strata", "changes", "cells"):
            coefficients[layout.terms[term]] = self.random_effects[term]
        random_effects = replace(
            self.random_effects,
            layout=layout,
            coefficients=coefficients,
            variances=kept | dict(variances),
            estimated=(),
        )
        likelihood = self._likelihood
        solution = self._solution
        optimum, evaluation = with_random_effects(
            likelihood, solution.optimum, self._evaluation, random_effects
        )
        # The error of a first stage, or of imputed times, stays as it was.
        beyond = solution.covariance - covariance(solution.theta, solution.optimum.information)
        inverse = covariance(optimum.theta, optimum.information)
        jackknife = None
        if solution.robust is not None:
            rng = generator(self._seed, Stream.JACKKNIFE)
            covariances = (inverse, beyond)
            earlier = solution.earlier_rules
            rules = (earlier.moderation_of_refits, earlier.most_leverage) if earlier else ()
            jackknife = robust(
                likelihood, optimum.theta, optimum.columns, evaluation, covariances, rng, *rules
            )
        return replace(solution, optimum=optimum, covariance=inverse + beyond, robust=jackknife)
