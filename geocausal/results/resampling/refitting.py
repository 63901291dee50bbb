"""Fitting the same model again, to simulated or altered events."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geocausal.compat.checkpoints import format_1_key
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimation.methods import METHODS
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.solution import Solution
from geocausal.core.simulation import branching
from geocausal.results.resampling.checkpoint_keys import Key, fingerprint, later_design, later_spec
from geocausal.results.state import FitState

#: A refit's Monte Carlo error, in standard errors. It widens the spread of refits by 2%.
_MC_ERROR = 0.2
_MOST_GROWTH = 20


@dataclass(frozen=True)
class Refitter:
    """What a worker needs of a fit: arrays, and no frames."""

    catalogue: Catalogue
    #: The fit's recipe, started from its estimates, and with any ``lag_decay`` as a ``max_lag``.
    spec: Spec
    solution: Solution

    @classmethod
    def of(cls, fit: FitState) -> "Refitter":
        """Prepare to refit."""
        spec = fit.spec
        solution = fit.solution
        model: Any = spec.model
        if model.lag_decay is not None:
            model = replace(model, max_lag=solution.support.lag, lag_decay=None)
        initial = {n: solution.theta[n] for n in fit.free_names if n not in solution.flags}
        if not METHODS[spec.method].maximises:  # Its start is part of the estimator.
            initial = dict(spec.initial)
        options = {"mc_error": _MC_ERROR, **spec.options} if spec.method == "sem" else spec.options
        spec = replace(spec, model=model, initial=initial, options=options, max_seconds=None)
        return cls(fit.study.catalogue, spec, solution)

    def simulate(self, rng: np.random.Generator) -> branching.Simulation:
        """Simulate the scored period from the estimates, given the events that only excite."""
        catalogue = self.catalogue
        solution = self.solution
        if catalogue.counts is not None:
            history = catalogue.take(slice(catalogue.first_scored))
            return branching.simulate_counts(history, catalogue.setting, solution.theta, rng)
        if self.spec.control == "before":  # The first stage scores even a mere history.
            catalogue = catalogue.scoring_from(catalogue.setting.trained_until)
        simulation = branching.simulate(
            catalogue.setting,
            self.spec.model,
            solution.theta,
            solution.support,
            rng,
            history=catalogue.take(slice(catalogue.first_scored)),
            max_events=_MOST_GROWTH * len(catalogue) + 1000,
        )
        scored = simulation.catalogue.scoring_from(self.catalogue.setting.scored_from)
        return simulation._replace(catalogue=scored)


def checkpoint_key(work: str, fit: FitState, *choices: Any, inputs: Any = None) -> Key:
    """Identify some refits by all that decides them: the fit, choices, and any further inputs."""
    solution = fit.solution
    labels = None if fit.labels is None else fit.study.read_labels(fit.labels)
    estimate = (solution.theta.values, solution.support, list(solution.flags))
    parts = [work, fit.study.catalogue, fit.spec, labels, estimate, choices, inputs]
    if later := later_design(fit.study):
        parts.append(later)
    fits_format_1 = not (later or later_spec(fit.spec))
    return Key(fingerprint(*parts), format_1_key(work, fit, *choices) if fits_format_1 else None)
