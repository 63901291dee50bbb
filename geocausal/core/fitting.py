"""A whole fit: starting values, the truncation, the estimator, and the standard errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from geocausal.core.catalogue import Catalogue, Marks, Setting
from geocausal.core.estimators import ESTIMATORS, Optimum, Options, Round
from geocausal.core.estimators.labelled import fit_labels
from geocausal.core.layout import all_parameters, checked
from geocausal.core.likelihood import Likelihood
from geocausal.core.models import Model, Reach, Scales
from geocausal.core.newton import Maximum, maximise
from geocausal.core.pairs import MAX_PAIRS, estimate_pairs
from geocausal.core.parameters import Parameter, Theta
from geocausal.core.runtime import Array, Progress, silent
from geocausal.core.scales import clustering_scales
from geocausal.core.uncertainty import assess
from geocausal.errors import InputError

#: Automatic truncation loses this many children per event, and is widened past five times that.
_TAIL = 1e-4
_MOST_WIDENINGS = 4
_LEEWAY = 1e8  # How far a positive parameter may move from its automatic starting value.
_FEWEST_BEFORE = 10
_WARM_UP = 100  # The events from which "hard" starts, if too few come before treatment.


@dataclass(frozen=True)
class Recipe:
    """How to fit, apart from the data."""

    model: Model
    method: str = "sem"
    fixed: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)
    #: "joint", or "before" to estimate the control parameters before treatment and hold them.
    control: str = "joint"
    options: Mapping[str, Any] = field(default_factory=dict)
    max_pairs: float = MAX_PAIRS
    seed: int = 0


@dataclass(frozen=True)
class Solution:
    """A fit in plain arrays."""

    optimum: Optimum
    reach: Reach
    #: Of the free parameters, on the working scale.
    covariance: Array
    #: The parameters that are on a bound or not identified.
    flags: dict[str, str]
    #: Whether the kernels reach beyond an automatic truncation that could not be widened.
    cramped: bool

    @property
    def theta(self) -> Theta:
        """The estimate."""
        return self.optimum.theta


def solve(
    catalogue: Catalogue, recipe: Recipe, labels: Array | None = None, progress: Progress = silent
) -> Solution:
    """Fit a model. ``labels`` are the true ones, for the methods that use them."""
    model, online = recipe.model, recipe.method == "hard"
    # What a method that never looks ahead may know when it starts.
    known = _warm_up(catalogue) if online else catalogue
    theta = _starting_values(catalogue.setting, known, recipe)
    if model.lag_decay is not None:
        model = _with_lag_from_decay(catalogue, recipe, theta)
    truncation = _Truncation(catalogue, model, recipe.max_pairs, theta)

    first_stage = None
    if recipe.control == "before":
        before = _fit_before_treatment(catalogue, model, recipe.max_pairs, theta)
        theta = _copied_to_treated(theta, before.theta, recipe)
        held = before.theta.names
        theta = theta.freeing(
            replace(p, low=theta[p.name], high=theta[p.name]) if p.name in held else p
            for p in theta.free
        )
        first_stage = (before.theta, before.information)
    elif online:
        early = _fit_as_control(known, model, recipe.max_pairs, theta)
        theta = _copied_to_treated(theta, early.theta, recipe)
    elif model.channels and set(theta.names) - set(recipe.initial):
        pooled = truncation.pooled(theta, 0.5, progress)
        theta = _copied_to_treated(theta, pooled.theta, recipe)
    if online:
        if catalogue.setting.own_rate and known.setting.end <= catalogue.setting.treatment_time:
            rates = ({"mu_0", "mu_1"} & set(theta.names)) - set(recipe.initial)
            theta = theta.updated(dict.fromkeys(rates, theta["mu_pre"]))
        truncation = _Truncation(catalogue, model, recipe.max_pairs, theta)
    truncation.reset(theta)
    if recipe.method == "oracle":
        assert labels is not None
        truncation.reach_parents(theta, labels)

    rounds: list[Round] = []
    # The paper's algorithms depend on where they start, so a rough first run would change them.
    for rough in (False,) if recipe.method in ("hard", "discrepancy") else (True, False):
        options = Options(recipe.seed, labels, recipe.options, rough, progress)
        optimum = ESTIMATORS[recipe.method](truncation.likelihood, theta, options)
        rounds += optimum.rounds
        while truncation.widen(theta := optimum.theta):
            if online:  # The labels stand: only the last fit is repeated.
                again = fit_labels(truncation.likelihood, theta, optimum.labels, options)
                optimum = replace(again, failure=optimum.failure or again.failure)
                rounds[-1] = again.rounds[-1]._replace(flips=rounds[-1].flips)
            else:
                optimum = ESTIMATORS[recipe.method](truncation.likelihood, theta, options)
                rounds += optimum.rounds
    optimum = replace(optimum, rounds=rounds)
    if first_stage is not None and not before.converged:
        optimum = replace(optimum, failure="the fit before treatment did not converge")
    covariance, flags = assess(theta, optimum.information, first_stage)
    return Solution(optimum, truncation.reach, covariance, flags, truncation.is_cramped(theta))


class _Truncation:
    """A likelihood whose truncation, where it is automatic, follows the estimates."""

    def __init__(self, catalogue: Catalogue, model: Model, max_pairs: float, theta: Theta) -> None:
        self._catalogue, self._model, self._max_pairs = catalogue, model, max_pairs
        self._likelihood: Likelihood | None = None
        self._widenings = 0
        self.reach = model.reach(theta, _TAIL)

    @property
    def likelihood(self) -> Likelihood:
        if self._likelihood is None or self._likelihood.reach != self.reach:
            self._likelihood = None  # Free the old pairs first.
            self._likelihood = Likelihood(
                self._catalogue, self._model, self.reach, max_pairs=self._max_pairs
            )
        return self._likelihood

    def pooled(self, theta: Theta, tolerance: float, progress: Progress = silent) -> Maximum:
        """Fit one control process to all the events."""
        absent = {p.name: 0.0 for p in self._model.parameters() if p.treated and p.may_vanish}
        theta = theta.updated(absent).freeing(p for p in theta.free if not p.treated)
        labels = np.zeros(len(self._catalogue), np.uint8)
        while True:
            likelihood = self.likelihood.untreated()
            maximum = maximise(likelihood, theta, labels, tolerance=tolerance, progress=progress)
            theta = maximum.theta
            twins = {p.name: theta[p.twin] for p in self._model.parameters() if p.twin}
            if not self.widen(theta.updated(twins)):
                return maximum

    def reset(self, theta: Theta) -> None:
        """Truncate afresh for new starting values."""
        wanted = self._model.reach(theta, _TAIL)
        if not self.is_cramped(theta):
            self.reach, self._widenings = self._affordable(wanted), 0

    def is_cramped(self, theta: Theta) -> bool:
        """Whether the kernels lose too much, within the extent of the study."""
        setting = self._catalogue.setting
        needed = np.minimum(
            self._model.reach(theta, 5 * _TAIL), (setting.end, setting.window.diameter)
        )
        return bool((needed > self.reach).any())

    def widen(self, theta: Theta) -> bool:
        """Widen if that is needed and possible, and say whether it was done."""
        if not self.is_cramped(theta) or self._widenings >= _MOST_WIDENINGS:
            return False
        wanted = np.clip(
            self._model.reach(theta, _TAIL / 2), self.reach, np.multiply(self.reach, 4)
        )
        before, self.reach = self.reach, self._affordable(Reach(*wanted.tolist()))
        self._widenings += 1
        return self.reach != before

    def reach_parents(self, theta: Theta, labels: Array) -> None:
        """Widen until every labelled event has a possible origin."""
        first = self._catalogue.first_scored
        for tail in (1e-6, 1e-9, 1e-14, 1e-30, None):
            intensities = self.likelihood.weights(theta).intensities(labels)
            orphans = np.count_nonzero(intensities[np.arange(len(labels)), labels][first:] <= 0)
            if not orphans:
                return
            if tail is not None:
                self.reach = self._affordable(self._model.reach(theta, tail))
        raise InputError(
            f"The model cannot produce the labels of {orphans:,} events: each differs from the "
            "status of its cell, and has no possible parent within reach. Check the labels, "
            "widen max_lag or max_distance, or use cross=True."
        )

    def _affordable(self, wanted: Reach) -> Reach:
        n = len(self._catalogue)
        if wanted.lag == 0 or n * n / 2 <= self._max_pairs or wanted == self.reach:
            return wanted
        fits = estimate_pairs(self._catalogue, wanted) < 0.8 * self._max_pairs
        return wanted if fits else self.reach


def _starting_values(whole: Setting, catalogue: Catalogue, recipe: Recipe) -> Theta:
    """Start the parameters of the ``whole`` study, from all its events or from the first ones."""
    setting, model = catalogue.setting, recipe.model
    parameters = all_parameters(model, whole)
    fixed = checked(recipe.fixed, parameters, "fixed")
    initial = checked(recipe.initial, parameters, "initial")
    scales = Scales(0.0, float(np.sqrt(setting.field.area.sum() / len(setting.treated))) / 5, 0.0)
    if model.channels:
        scales = clustering_scales(catalogue, recipe.max_pairs)
    rate = (len(catalogue) - catalogue.first_scored) / (setting.end - setting.scored_from)
    values = {p.name: rate * (1 - scales.branching) if p.positive else 0.0 for p in parameters}
    values |= model.initial(scales, setting.marks)

    def bounded(p: Parameter) -> Parameter:
        if not p.positive or p.may_vanish:
            return p
        start = initial.get(p.name, values[p.name])
        low, high = min(start, values[p.name]) / _LEEWAY, max(start, values[p.name]) * _LEEWAY
        return replace(p, low=max(p.low, low), high=min(p.high, high))

    free = [bounded(p) for p in parameters if p.name not in fixed]
    values |= {
        p.name: float(np.clip(initial[p.name], p.low, p.high)) for p in free if p.name in initial
    }
    return Theta(values | fixed, tuple(free))


def _copied_to_treated(theta: Theta, control: Theta, recipe: Recipe) -> Theta:
    """Start both components from a fit of the control process, unless the user said otherwise."""
    values = {name: control[name] for name in control.names}
    values |= {p.name: control[p.twin] for p in theta.free if p.twin}
    if recipe.control == "before":
        kept = set(recipe.initial) - set(control.names)
    else:
        kept = set(recipe.initial)
        # A productivity near zero is slow to recover, as steps are on its logarithm.
        values |= {
            p.name: max(values[p.name], 0.01)
            for p in theta.free
            if p.may_vanish and p.name in values
        }
    return theta.updated({name: value for name, value in values.items() if name not in kept})


def _before_treatment(catalogue: Catalogue) -> Catalogue:
    before = catalogue.until(catalogue.setting.treatment_time)
    if before.first_scored == len(before):
        before = replace(before, setting=replace(before.setting, scored_from=-np.finfo(float).tiny))
    return before


def _warm_up(catalogue: Catalogue) -> Catalogue:
    """Return the events before treatment or, if they are too few, the study's first events."""
    known = _before_treatment(catalogue)
    if len(known) - known.first_scored < _FEWEST_BEFORE:
        last = catalogue.first_post + _WARM_UP - 1
        known = catalogue.until(
            catalogue.t[last] if last < len(catalogue) else catalogue.setting.end
        )
    return replace(known, setting=replace(known.setting, marks=Marks.observed(known.mark)))


def _fit_before_treatment(
    catalogue: Catalogue, model: Model, max_pairs: float, theta: Theta
) -> Maximum:
    before = _before_treatment(catalogue)
    if len(before) - before.first_scored < _FEWEST_BEFORE:
        raise InputError(
            f"control='before' and lag_decay need at least {_FEWEST_BEFORE} events before "
            f"treatment, and there are {len(before) - before.first_scored}. "
            "Start the study earlier."
        )
    return _fit_as_control(before, model, max_pairs, theta)


def _fit_as_control(early: Catalogue, model: Model, max_pairs: float, theta: Theta) -> Maximum:
    if early.setting.own_rate and early.setting.end <= early.setting.treatment_time:
        theta = theta.freeing(p for p in theta.free if p.name != "mu_0")
    return _Truncation(early, model, max_pairs, theta).pooled(theta, 1e-5)


def _with_lag_from_decay(catalogue: Catalogue, recipe: Recipe, theta: Theta) -> Model:
    """Truncate time where the kernel, fitted before treatment, has lost a share of its height."""
    model: Any = recipe.model
    fitted = _fit_before_treatment(catalogue, model, recipe.max_pairs, theta).theta.frozen()
    lags = np.geomspace(1e-12, 1, 2000) * model.reach(fitted, _TAIL).lag
    fallen = 1 - model.in_time(fitted, 0).height(lags).value
    return replace(model, max_lag=float(np.interp(model.lag_decay, fallen, lags)), lag_decay=None)
