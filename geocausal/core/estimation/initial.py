"""Where an estimator starts: rough values, refined by a fit of the control process alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.background.immigration import Immigration
from geocausal.core.background.levels import RATES, Layout, Levels
from geocausal.core.data.catalogue import Catalogue, Marks, Setting
from geocausal.core.estimation.covariance import covariance
from geocausal.core.estimation.flexible import Learner
from geocausal.core.estimation.newton import Maximum, maximise
from geocausal.core.estimation.scales import clustering_scales
from geocausal.core.estimation.shared_shocks import is_too_wide, near_distance
from geocausal.core.estimation.spec import Spec
from geocausal.core.likelihood.truncation import MOST_LOSS, TAIL, Truncation
from geocausal.core.models import Model, Scales
from geocausal.core.models.parameter_list import all_parameters, checked
from geocausal.core.numerics.decay import height
from geocausal.core.numerics.parameters import Parameter, Theta
from geocausal.core.runtime import Progress, silent
from geocausal.errors import InputError

_LEEWAY = 1e8  # How far a positive parameter may move from its automatic starting value.
_FEWEST_BEFORE = 10
_WARM_UP = 100  # The events from which an online method starts, if too few come before treatment.
#: A productivity starts no lower. Steps are on its logarithm, so it is slow to recover from zero.
_LEAST_PRODUCTIVITY = 0.01
#: With a flexible background: the priors' standard deviations, on the log scale, of a treated
#: parameter about its twin, and of a kernel's scale about its starting value.
_TWIN_SD, _SCALE_SD = 0.7, 3.0
#: As shares of the period: triggering may last this long if it dies out by then. If it does not,
#: it stands for a change of level, and only its first part is kept.
_LONG_MEMORY, _SHORT_MEMORY = 1 / 3, 1 / 50
_MOST_TURNS, _STEPS_PER_TURN = 5, 8
_ROUGH_LOSS = 0.05  # The children per event that a mere starting value may lose to the truncation.


class Start(NamedTuple):
    """Starting values, and the model with any ``lag_decay`` turned into a ``max_lag``."""

    model: Model
    theta: Theta
    #: Under ``control="before"``, the fit whose parameters are held between equal bounds.
    before: Maximum | None
    #: For a flexible background.
    learner: Learner | None


def start(catalogue: Catalogue, spec: Spec, online: bool, progress: Progress) -> Start:
    """Find starting values. For an ``online`` method, they depend on the early events alone."""
    whole, known = catalogue.setting, _warm_up(catalogue) if online else catalogue
    learner = Learner(known, whole) if whole.field.flexible else None
    theta = _rough_values(whole, known, spec, learner)
    if spec.model.lag_decay is not None:
        spec = replace(spec, model=_with_lag_from_decay(catalogue, spec, theta))

    before, pooled = None, None
    if spec.control == "before":
        before = _fit_before_treatment(catalogue, spec, theta)
        held = {name: before.theta[name] for name in before.theta.names}
        bounded = (
            replace(p, low=held[p.name], high=held[p.name]) if p.name in held else p
            for p in theta.free
        )
        theta = theta.updated(held).freeing(bounded)
        pooled = before.theta
    if learner is not None:
        pooled = _fit_pooled(known, spec, theta, learner, progress).theta
        if is_too_wide(whole, spec, pooled):
            model: Any = spec.model
            near = replace(spec, model=replace(model, max_distance=near_distance(whole)))
            return start(catalogue, near, online, progress)
        theta = replace(theta, levels=pooled.levels)
    elif before is None and (
        online or (spec.model.channels and set(theta.names) - set(spec.initial))
    ):
        pooled = _fit_as_control(known, spec, theta, not online, progress).theta
    fitted = {} if pooled is None else {name: pooled[name] for name in pooled.names}
    if "mu_pre" in fitted and "mu_0" in theta.names:
        fitted.setdefault("mu_0", fitted["mu_pre"])

    values = {}
    for p in theta.free:
        # The user's value started the pooled fit, and a flexible background was learnt at its end.
        refined = learner is not None and p.name in fitted
        if p.low < p.high and (refined or p.name not in spec.initial):
            source = p.name if p.name in fitted else p.twin or p.name
            value = fitted.get(source, theta[source])
            values[p.name] = max(value, _LEAST_PRODUCTIVITY) if p.may_vanish else value
    return Start(spec.model, theta.updated(values), before, learner)


def _rough_values(
    whole: Setting, catalogue: Catalogue, spec: Spec, learner: Learner | None
) -> Theta:
    """Start the parameters of the ``whole`` study, from all its events or from the first ones."""
    setting, model = catalogue.setting, spec.model
    parameters = all_parameters(model, whole)
    fixed = checked(spec.fixed, parameters, "fixed")
    initial = checked(spec.initial, parameters, "initial")
    scales = Scales(0.0, float(np.sqrt(setting.field.area.sum() / len(setting.treated))) / 5, 0.0)
    rate = (len(catalogue) - catalogue.first_scored) / (setting.end - setting.scored_from)
    plain = Theta({p.name: rate if p.positive else 0.0 for p in parameters})
    background: tuple[Any, ...] = ()
    if learner is not None:
        immigration, layout = Immigration(catalogue), Layout.of(whole)
        rates = tuple(p for p in parameters if p.name in RATES)
        plain = learner.begin(
            immigration, Theta(plain.values, rates, Levels.flat(layout, whole.end * _LONG_MEMORY))
        )
        reach = (model.one_scale and getattr(model, "max_distance", None)) or np.inf
        fitted = immigration.arrivals(plain.frozen()).intensity.value
        background = fitted, whole.end * _SHORT_MEMORY, model.address(plain), reach
    if model.channels:
        scales = clustering_scales(catalogue, spec.max_pairs, *background)
    values = {name: value * (1 - scales.branching) for name, value in plain.values.items()}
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
    values |= fixed
    if learner is not None:
        own = {p.name for p in model.parameters()}
        free = [_with_prior(p, values) if p.name in own else p for p in free]
    return Theta(values, tuple(free), plain.levels)


def _with_prior(p: Parameter, values: dict[str, float]) -> Parameter:
    """Pull a treated parameter toward its twin, and keep a kernel's scale from running off."""
    if p.twin is not None and (values[p.twin] > 0 or not p.positive):
        return replace(p, prior_sd=_TWIN_SD)
    if p.positive and not p.may_vanish:
        return replace(p, prior_sd=_SCALE_SD, prior_centre=values[p.name])
    return p


def _fit_pooled(
    catalogue: Catalogue, spec: Spec, theta: Theta, learner: Learner, progress: Progress = silent
) -> Maximum:
    """Fit one kernel and a flexible background by turns, as if both labels triggered alike."""
    setting, model = catalogue.setting, spec.model
    truncation = Truncation(catalogue, model, spec.max_pairs, theta)
    unseen = {p.name for p in model.parameters() if p.treated}
    absent = {p.name: 0.0 for p in model.parameters() if p.treated and p.may_vanish}
    if setting.end <= setting.treatment_time:
        unseen |= {p.name for p in theta.free if p.treated} | (
            {"mu_0"} if setting.own_rate else set()
        )
    theta = theta.updated(absent).freeing(p for p in theta.free if p.name not in unseen)
    control, last = np.zeros(len(catalogue), np.uint8), -np.inf
    for turn in range(_MOST_TURNS):
        likelihood = truncation.likelihood.pooled()
        if turn:
            theta = learner.adapt(likelihood, theta, control)
        maximum = maximise(
            likelihood, theta, control, tolerance=0.5, max_steps=_STEPS_PER_TURN, progress=progress
        )
        theta = maximum.theta
        twinned = theta.updated({p.name: theta[p.twin] for p in model.parameters() if p.twin})
        assert theta.levels is not None
        if model.support(twinned, 10 * TAIL).lag > theta.levels.memory:
            short = min(theta.levels.memory, learner.span * _SHORT_MEMORY)
            theta = replace(theta, levels=replace(theta.levels, memory=short))
            twinned, maximum = replace(twinned, levels=theta.levels), maximum._replace(theta=theta)
        if is_too_wide(setting, spec, theta):
            break
        truncation.trim(twinned)
        settled = maximum.converged and (len(maximum.path) < 3 or abs(maximum.value - last) < 2)
        if (settled and turn and not truncation.is_cut_short(twinned)) or progress(0, "maximising"):
            break
        truncation.widen(twinned)
        last = maximum.value
    return maximum


def _fit_before_treatment(catalogue: Catalogue, spec: Spec, theta: Theta) -> Maximum:
    """Fit the control process before treatment. A flexible background's rate may change later."""
    before = _enough_before_treatment(catalogue)
    if theta.levels is None:
        return _fit_as_control(before, spec, theta)
    learner, flat = (
        Learner(before, before.setting),
        Levels.flat(Layout.of(before.setting), theta.levels.memory),
    )
    theta = learner.begin(Immigration(before), replace(theta, levels=flat))
    found = _fit_pooled(before, spec, theta, learner)
    kept = [a for a, name in enumerate(found.theta.names) if name not in RATES]
    variances = covariance(found.theta, found.information)[np.ix_(kept, kept)]
    return found._replace(
        theta=found.theta.freeing(found.theta.free[a] for a in kept),
        information=np.linalg.pinv(variances, hermitian=True),
    )


def _fit_as_control(
    catalogue: Catalogue,
    spec: Spec,
    theta: Theta,
    rough: bool = False,
    progress: Progress = silent,
) -> Maximum:
    """Fit one control process to all the events, as if no cell were treated."""
    setting, model = catalogue.setting, spec.model
    untreated = catalogue.under(setting.schedule.treating(False))
    truncation = Truncation(untreated, model, spec.max_pairs, theta)
    unseen = "mu_0" if setting.own_rate and setting.end <= setting.treatment_time else None
    absent = {p.name: 0.0 for p in model.parameters() if p.treated and p.may_vanish}
    theta = theta.updated(absent).freeing(
        p for p in theta.free if not p.treated and p.name != unseen
    )
    tolerance, loss = (0.5, _ROUGH_LOSS) if rough else (1e-5, MOST_LOSS)
    while True:
        maximum = maximise(
            truncation.likelihood, theta, untreated.status, tolerance=tolerance, progress=progress
        )
        theta = maximum.theta
        twins = {p.name: theta[p.twin] for p in model.parameters() if p.twin}
        if not truncation.widen(theta.updated(twins), loss):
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
    fitted = _fit_before_treatment(catalogue, spec, theta).theta.frozen()
    lags = np.geomspace(1e-12, 1, 2000) * model.support(fitted, TAIL).lag
    fallen = 1 - height((model.in_time(fitted, 0), lags)).value
    return replace(model, max_lag=float(np.interp(model.lag_decay, fallen, lags)), lag_decay=None)
