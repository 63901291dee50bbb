"""Analysing a study whose policy is invented. The placebos and the analysis of power share this.

A trial is a study that has been altered: it has another date or other treated cells, or some of its
events have been removed to plant an effect. It is fitted by the recipe of the real study, and its
effect and interval come from the same estimands.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geocausal.core.data.catalogue import Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.estimation.solve import solve
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.estimate import Estimate
from geocausal.core.inference.selection import check_choice
from geocausal.core.runtime import Array
from geocausal.errors import GeocausalError, silenced
from geocausal.messages import message_of
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState
from geocausal.study.study import Study

#: The events that an invented policy needs before its date, and after it.
LEAST_BEFORE, LEAST_AFTER = 30, 10
#: What may end one trial without ending the others.
FAILURES = (GeocausalError, np.linalg.LinAlgError)
_PATHS_PER_EVENT = 24
_LEAST_PATHS = 2**14
_MOST_PATHS = 2**21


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
