"""Fitting the same model again, to simulated or altered events."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geocausal.core import branching
from geocausal.core.catalogue import Catalogue
from geocausal.core.estimators import METHODS
from geocausal.core.fitting import Solution
from geocausal.core.recipe import Recipe
from geocausal.results.fitted import Fitted
from geocausal.results.replicates import fingerprint

#: A refit's Monte Carlo error, in standard errors. It widens the spread of refits by 2%.
_MC_ERROR = 0.2
_MOST_GROWTH = 20


@dataclass(frozen=True)
class Refitter:
    """What a worker needs of a fit: arrays, and no frames."""

    catalogue: Catalogue
    #: The fit's recipe, started from its estimates and with its truncation settled.
    recipe: Recipe
    solution: Solution

    @classmethod
    def of(cls, fit: Fitted) -> "Refitter":
        """Prepare to refit."""
        recipe, solution = fit._recipe, fit._solution
        model: Any = recipe.model
        if model.lag_decay is not None:
            model = replace(model, max_lag=solution.reach.lag, lag_decay=None)
        initial = {n: solution.theta[n] for n in solution.theta.names if n not in solution.flags}
        if not METHODS[recipe.method].maximises:  # Its start is part of the estimator.
            initial = dict(recipe.initial)
        options = (
            {"mc_error": _MC_ERROR, **recipe.options} if recipe.method == "sem" else recipe.options
        )
        recipe = replace(recipe, model=model, initial=initial, options=options)
        return cls(fit._study.catalogue, recipe, solution)

    @property
    def key(self) -> str:
        """Identifies the fit, for checkpoints."""
        catalogue = self.catalogue
        return fingerprint(catalogue.t, catalogue.xy, catalogue.setting.treated, self.recipe)

    def simulate(self, rng: np.random.Generator) -> branching.Simulation:
        """Simulate the scored period from the estimates, given the events that only excite."""
        catalogue, solution = self.catalogue, self.solution
        if self.recipe.control == "before":  # The first stage scores even a mere history.
            catalogue = catalogue.scoring_from(catalogue.setting.trained_until)
        simulation = branching.simulate(
            catalogue.setting,
            self.recipe.model,
            solution.theta,
            solution.reach,
            rng,
            history=catalogue.take(slice(catalogue.first_scored)),
            max_events=_MOST_GROWTH * len(catalogue) + 1000,
        )
        scored = simulation.catalogue.scoring_from(self.catalogue.setting.scored_from)
        return simulation._replace(catalogue=scored)
