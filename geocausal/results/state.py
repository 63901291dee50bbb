"""All that a fit knows, read-only, for the layers that compute from it, check it and show it."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, wraps
from typing import Protocol, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Descent, Scope
from geocausal.core.estimands.measure import EVERYWHERE, MeanMeasure, headline, while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.estimation.priors import Priors, centred
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference import intervals
from geocausal.core.inference.estimate import Estimates, obstacle
from geocausal.core.inference.intervals import conditioned_on_count
from geocausal.core.inference.solution import Solution
from geocausal.core.inference.weights import WeightFit
from geocausal.core.models import Model
from geocausal.core.models.kinds import spectral_radius
from geocausal.core.models.landing import BASELINE_NAMES, SHIFT
from geocausal.core.runtime import Array
from geocausal.errors import warn
from geocausal.study.study import Study

#: Computes a quantity from the mean measure at one value of the parameters.
Functional: TypeAlias = Callable[[MeanMeasure], Quantity]
#: Computes a new count and an old one.
Comparison: TypeAlias = Callable[[MeanMeasure], tuple[Quantity, Quantity]]
_Found = TypeVar("_Found")


class Evaluator(Protocol):
    """What estimands need: a fit's state, or the refits of its bootstrap."""

    @property
    def study(self) -> Study:
        """The events and the cells."""

    def estimates(self, functional: Functional) -> Estimates:
        """Evaluate a functional, with its uncertainty."""

    def percent(self, comparison: Comparison) -> Estimates:
        """Evaluate the change from an old count to a new one, in per cent."""

    def values(self, functional: Functional) -> Array:
        """Evaluate a functional alone."""

    def obstacles(self, *schedules: Schedule, scope: Scope = EVERYWHERE) -> Iterator[str]:
        """Yield for each schedule why its counts are not identified, or an empty string."""


@dataclass(frozen=True, eq=False, repr=False)
class FitState:
    """A study, how it was fitted, and the answer."""

    study: Study
    spec: Spec
    solution: Solution
    #: The events' column of true labels, and the sample paths that the user asked for.
    labels: Hashable | None = None
    paths: int | None = None
    #: Whether cells' effects are calibrated by further paths. Formats 1 and 2 were not.
    calibrates: bool = True
    #: As in `Descent`. Fits of formats 1 to 3 keep the sample paths that they had.
    economical: bool = True
    #: If only one kind of event is counted: its position, and the fit of them all.
    kind: int | None = None
    whole: "FitState | None" = None

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.spec.model

    @property
    def converged(self) -> bool:
        """Whether the estimator met its test of convergence."""
        return not self.solution.optimum.failure

    @property
    def headline(self) -> tuple[str, str]:
        """The two allocations whose contrast is the main result, as the estimands name them."""
        if self.study.catalogue.setting.schedule.throughout:  # No treatment is then never seen.
            return "a tenth less", "observed"
        return "observed", "none"

    @property
    def priors(self) -> Priors | None:
        """The priors of the triggering, with their centres filled in, or None if it has none."""
        random_effects = self.solution.theta.random_effects
        is_default = random_effects is not None and bool(random_effects.estimated)
        if not self.model.channels or (self.spec.priors is None and not is_default):
            return None
        return centred(self.spec.priors_or_defaults, self.study.catalogue.setting)

    @property
    def free_names(self) -> list[str]:
        """The rows of the table of parameters that were estimated."""
        return [name for name in self.solution.theta.names if name not in BASELINE_NAMES]

    @property
    def spectral_radius(self) -> float:
        """The growth of a cascade per generation."""
        return spectral_radius(self.model, self.solution.theta, self.study.catalogue.setting)

    @cached_property
    def by_kind(self) -> tuple["FitState", ...]:
        """For each kind, the same fit with only its events in the study and in the estimands."""
        if self.whole is not None:
            return self.whole.by_kind
        catalogue = self.study.catalogue
        assert catalogue.setting.kinds is not None and catalogue.kind is not None
        states = []
        for kind in range(len(catalogue.setting.kinds.names)):
            events = catalogue.kind == kind
            solution = replace(self.solution, optimum=self.solution.optimum.keeping(events))
            study = self.study.keeping(events)
            states.append(replace(self, study=study, solution=solution, kind=kind, whole=self))
        return tuple(states)

    @property
    def _descent(self) -> Descent:
        return Descent(
            (self.whole or self).study.catalogue,
            self.model,
            intervals.with_free_shift(self.solution.theta),
            self.solution.support,
            self.spec.seed,
            int(self.paths or 0),
            economical=self.economical,
            weights=None if self._weight_fit is None else self._weight_fit.mean,
        )

    @cached_property
    def _weight_fit(self) -> WeightFit | None:
        """The mean weight of an event, if the events have weights."""
        if self.whole is not None:
            return self.whole._weight_fit
        if self.study.design.weight is None:
            return None
        return WeightFit.fit(self.study.catalogue, self.study.weights)

    @cached_property
    def with_weights(self) -> Solution:
        """The solution, together with the uncertainty of any mean weight."""
        solution = self.solution
        if (weights := self._weight_fit) is None:
            return solution
        if (robust := solution.robust) is not None:
            robust = robust._replace(
                replicate_sets=tuple(map(weights.joined, robust.replicate_sets))
            )
        return replace(solution, robust=robust, weight_covariance=weights.covariance)

    @cached_property
    def measure(self) -> MeanMeasure:
        """The expected counts under any allocation."""
        if self.whole is not None:
            return self.whole.measure.of_kind(self.kind)
        if self.paths:
            return MeanMeasure(self._descent)
        variance = partial(intervals.model_variance, solution=self.with_weights)
        return MeanMeasure.precise(self._descent, variance, calibrates=self.calibrates)

    @cached_property
    def _for_counts(self) -> Solution:
        return conditioned_on_count(self.with_weights, self.measure)

    def estimates(self, functional: Functional) -> Estimates:
        """Evaluate a functional, with its uncertainty by the delta method."""
        quantity = functional(self.measure)
        self._warn_of_the_paths()
        return intervals.of_counts(quantity, self._for_counts)

    def percent(self, comparison: Comparison) -> Estimates:
        """Evaluate the change from an old count to a new one, in per cent."""
        new, old = comparison(self.measure)
        self._warn_of_the_paths()
        return intervals.of_percent(new, old, self.with_weights)

    def values(self, functional: Functional) -> Array:
        """Evaluate a functional alone."""
        return functional(self.measure).value

    def obstacles(self, *schedules: Schedule, scope: Scope = EVERYWHERE) -> Iterator[str]:
        """Yield for each schedule why its counts are not identified, or an empty string."""
        if self.whole is not None:
            yield from self.whole.obstacles(*schedules, scope=scope)
            return

        def count(z: Schedule) -> float:
            measure = self.measure.covering(*schedules)
            total = measure.counts(z, Scope(period=scope.period)).value.sum()
            return float(total / self.study.weights.mean())

        for z in schedules:
            yield obstacle(self._descent, z, partial(count, z))

    def with_model_intervals(self) -> "FitState":
        """Return the same fit with the intervals that trust the model. It shares the measure."""
        return self.with_solution(replace(self.solution, robust=None))

    def with_solution(self, solution: Solution) -> "FitState":
        """Return the fit with other variances for the same estimate. It shares the measure."""
        state = replace(self, solution=solution)
        vars(state)["measure"] = self.measure
        return state

    def untreated_count(self, shift: float | None = None) -> float:
        """Return what the treated cells would have had without the policy, while it applied.

        That is under the fit's own shift for regression to the mean, or under another. The count
        is linear in the exponential of the shift.
        """
        z = self.study.catalogue.setting.schedule
        count = while_treated(self.measure, *headline(z))[1].total()
        if shift is None:
            return float(count.value[0])
        slope = intervals.Gradient.of(count, self.solution).shift[0]
        own_shift = self.solution.theta.values.get(SHIFT, 0.0)
        return float(count.value[0] + slope * np.expm1(shift - own_shift))

    def _warn_of_the_paths(self) -> None:
        if self.measure.cut:
            warn(
                "The fitted cascades grow so fast that they could not be followed to the end, so "
                "expected counts are too low. Ask for a shorter period, or revise the model."
            )
        elif self.measure.noisy:
            warn(
                "A few sample paths carry much of the weight, so expected counts are noisy, "
                "and may be too low. Raise paths. If the kernel is wider than the study, it "
                "probably stands in for a trend or a hot spot: add that to the background."
            )


def once_per_fit(compute: Callable[[FitState], _Found]) -> Callable[[FitState], _Found]:
    """Remember a result for as long as its fit lives. It must not hold the fit, or be altered."""
    known: WeakKeyDictionary[FitState, _Found] = WeakKeyDictionary()

    @wraps(compute)
    def remembered(state: FitState) -> _Found:
        if state not in known:
            known[state] = compute(state)
        return known[state]

    return remembered
