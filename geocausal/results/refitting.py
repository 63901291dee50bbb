"""Fitting the same model again, to simulated events or to an altered study.

A *trial* is a study that has been altered: it has another date or other treated cells, or some of
its events have been removed to plant an effect. It is fitted by the recipe of the real study, and
its effect and interval come from the same estimands. The placebos and the analysis of power use it.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geocausal.core import branching
from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.estimation.methods import METHODS
from geocausal.core.estimation.solve import solve
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.estimate import Estimate
from geocausal.core.inference.selection import check_choice
from geocausal.core.inference.solution import Solution
from geocausal.core.runtime import Array
from geocausal.errors import GeocausalError, silenced
from geocausal.messages import message_of
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState
from geocausal.study.study import Study

#: A refit's Monte Carlo error, in standard errors. It widens the spread of refits by 2%.
_MC_ERROR = 0.2
_MOST_GROWTH = 20
#: The events that an invented policy needs before its date, and after it.
LEAST_BEFORE, LEAST_AFTER = 30, 10
#: What may end one trial without ending the others.
FAILURES = (GeocausalError, np.linalg.LinAlgError)
_PATHS_PER_EVENT = 24
_LEAST_PATHS = 2**14
_MOST_PATHS = 2**21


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


@dataclass(frozen=True)
class Trial:
    """A study that may be altered, and the recipe by which it is fitted."""

    study: Study
    spec: Spec
    #: The sample paths behind the effect. By default few, as only its total is needed.
    paths: int | None = None
    #: What imputing the study's coarse times added to the covariance. A trial keeps those times.
    imputed_covariance: Array | None = None

    def keeping(self, events: Array | slice) -> "Trial":
        """Return the trial with only some of the catalogue's events."""
        return replace(self, study=self.study.keeping(events))

    def within(self, setting: Setting) -> "Trial":
        """Return the trial of the same events in another setting."""
        catalogue = replace(self.study.catalogue, setting=setting)
        return replace(self, study=replace(self.study, catalogue=catalogue))

    def under(self, schedule: Schedule) -> "Trial":
        """Return the trial of the same events under another policy."""
        return self.within(replace(self.study.catalogue.setting, schedule=schedule))

    def fit(self, labels: Array | None = None) -> FitState:
        """Fit the trial's events."""
        catalogue = self.study.catalogue
        check_choice(catalogue, self.spec.chosen_by)
        deadline = time.monotonic() + (self.spec.max_seconds or np.inf)
        imputed_times = ImputedTimes(covariance=self.imputed_covariance)
        solution = solve(
            catalogue, self.spec, labels, lambda *_: time.monotonic() > deadline, imputed_times
        )
        return FitState(self.study, self.spec, solution, paths=self.paths)


def effects(fit: FitState) -> tuple[Estimate, Estimate]:
    """Return a policy's effect in events, and its change in the treated cells in per cent."""
    few = np.clip(_PATHS_PER_EVENT * len(fit.study.catalogue), _LEAST_PATHS, _MOST_PATHS)
    estimands = Estimands(replace(fit, paths=fit.paths or int(few)))
    with silenced():
        return estimands.daite(), estimands.percent_change()


def outcome(fit: Callable[[], FitState]) -> dict[str, Any]:
    """Run a fit, and return what it found as plain values. If it fails, they are NaN."""
    try:
        state = fit()
        effect, change = effects(state)
    except FAILURES as error:
        return failed(error)
    return {
        "values": dict(state.solution.theta.values),
        "daite": effect.value,
        "se": float(np.hypot(effect.se, effect.mc_error)) or np.nan,
        "pct": change.value,
        "pct_lo": change.lower,
        "pct_hi": change.upper,
        "converged": not state.solution.optimum.failure,
        "error": effect.not_identified,
    }


def failed(error: Exception) -> dict[str, Any]:
    """Return the outcome of a fit that ended in an error."""
    numbers = dict.fromkeys(("daite", "se", "pct", "pct_lo", "pct_hi"), np.nan)
    return {**numbers, "converged": False, "error": message_of(error)}


def are_named_changes(given: object) -> bool:
    """Tell whether something maps one or more names, each to a mapping of changed arguments."""
    changes = given.values() if isinstance(given, Mapping) else ()
    return bool(changes) and all(isinstance(change, Mapping) for change in changes)
