"""Where an estimator starts: rough values, refined by a fit of the control process alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue, Marks, Setting
from geocausal.core.estimation.newton import Maximum, maximise
from geocausal.core.estimation.scales import clustering_scales
from geocausal.core.estimation.spec import Spec
from geocausal.core.likelihood.truncation import TAIL, Truncation
from geocausal.core.models import Model, Scales
from geocausal.core.models.parameter_list import all_parameters, checked
from geocausal.core.numerics.parameters import Parameter, Theta
from geocausal.core.runtime import Progress, silent
from geocausal.errors import InputError

_LEEWAY = 1e8  # How far a positive parameter may move from its automatic starting value.
_FEWEST_BEFORE = 10
_WARM_UP = 100  # The events from which an online method starts, if too few come before treatment.
#: A productivity starts no lower. Steps are on its logarithm, so it is slow to recover from zero.
_LEAST_PRODUCTIVITY = 0.01


class Start(NamedTuple):
    """Starting values, and the model with any ``lag_decay`` turned into a ``max_lag``."""

    model: Model
    theta: Theta
    #: Under ``control="before"``, the fit whose parameters are held between equal bounds.
    before: Maximum | None


def start(catalogue: Catalogue, spec: Spec, online: bool, progress: Progress) -> Start:
    """Find starting values. For an ``online`` method, they depend on the early events alone."""
    known = _warm_up(catalogue) if online else catalogue
    theta = _rough_values(catalogue.setting, known, spec)
    if spec.model.lag_decay is not None:
        spec = replace(spec, model=_with_lag_from_decay(catalogue, spec, theta))

    before, fitted = None, {}
    if spec.control == "before":
        before = _fit_as_control(_enough_before_treatment(catalogue), spec, theta)
        fitted = {name: before.theta[name] for name in before.theta.names}
    elif online or (spec.model.channels and set(theta.names) - set(spec.initial)):
        pooled = _fit_as_control(known, spec, theta, 1e-5 if online else 0.5, progress).theta
        fitted = {name: pooled[name] for name in pooled.names}
    if "mu_pre" in fitted and "mu_0" in theta.names:
        fitted.setdefault("mu_0", fitted["mu_pre"])

    values, free = {}, []
    for p in theta.free:
        if before is not None and p.name in before.theta.names:
            values[p.name] = fitted[p.name]
            p = replace(p, low=fitted[p.name], high=fitted[p.name])
        elif p.name not in spec.initial:
            source = p.twin or p.name
            value = fitted.get(source, theta[source])
            values[p.name] = max(value, _LEAST_PRODUCTIVITY) if p.may_vanish else value
        free.append(p)
    return Start(spec.model, theta.updated(values).freeing(free), before)


def _rough_values(whole: Setting, catalogue: Catalogue, spec: Spec) -> Theta:
    """Start the parameters of the ``whole`` study, from all its events or from the first ones."""
    setting, model = catalogue.setting, spec.model
    parameters = all_parameters(model, whole)
    fixed = checked(spec.fixed, parameters, "fixed")
    initial = checked(spec.initial, parameters, "initial")
    scales = Scales(0.0, float(np.sqrt(setting.field.area.sum() / len(setting.treated))) / 5, 0.0)
    if model.channels:
        scales = clustering_scales(catalogue, spec.max_pairs)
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


def _fit_as_control(
    catalogue: Catalogue,
    spec: Spec,
    theta: Theta,
    tolerance: float = 1e-5,
    progress: Progress = silent,
) -> Maximum:
    """Fit one control process to all the events, as if no cell were treated."""
    setting, model = catalogue.setting, spec.model
    untreated = catalogue.under(np.zeros_like(setting.treated))
    truncation = Truncation(untreated, model, spec.max_pairs, theta)
    unseen = "mu_0" if setting.own_rate and setting.end <= setting.treatment_time else None
    absent = {p.name: 0.0 for p in model.parameters() if p.treated and p.may_vanish}
    theta = theta.updated(absent).freeing(
        p for p in theta.free if not p.treated and p.name != unseen
    )
    while True:
        maximum = maximise(
            truncation.likelihood, theta, untreated.status, tolerance=tolerance, progress=progress
        )
        theta = maximum.theta
        twins = {p.name: theta[p.twin] for p in model.parameters() if p.twin}
        if not truncation.widen(theta.updated(twins)):
            return maximum


def _before_treatment(catalogue: Catalogue) -> Catalogue:
    before = catalogue.until(catalogue.setting.treatment_time)
    if before.first_scored == len(before):
        before = before.scoring_from(before.setting.trained_until)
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


def _enough_before_treatment(catalogue: Catalogue) -> Catalogue:
    before = _before_treatment(catalogue)
    if len(before) - before.first_scored < _FEWEST_BEFORE:
        raise InputError(
            f"control='before' and lag_decay need at least {_FEWEST_BEFORE} events before "
            f"treatment, and there are {len(before) - before.first_scored}. "
            "Start the study earlier."
        )
    return before


def _with_lag_from_decay(catalogue: Catalogue, spec: Spec, theta: Theta) -> Model:
    """Truncate time where the kernel, fitted before treatment, has lost a share of its height."""
    model: Any = spec.model
    fitted = _fit_as_control(_enough_before_treatment(catalogue), spec, theta).theta.frozen()
    lags = np.geomspace(1e-12, 1, 2000) * model.support(fitted, TAIL).lag
    fallen = 1 - model.in_time(fitted, 0).height(lags).value
    return replace(model, max_lag=float(np.interp(model.lag_decay, fallen, lags)), lag_decay=None)
