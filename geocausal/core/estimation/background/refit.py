"""Refitting a finished fit with other terms in its background, as the event study needs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from geocausal.core.background.layout import Layout
from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimation.background.added_terms import with_random_effects
from geocausal.core.estimation.solution import Solution
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.covariance import covariance
from geocausal.core.inference.jackknife import robust
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Evaluation
from geocausal.core.runtime import Stream, generator, one_blas_thread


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
