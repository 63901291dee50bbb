"""Starting values for the estimators.

A grid search gives rough scales for the kernel. They are refined by a pooled fit, in which every
event has the control label, so that no labels need be sampled. Each treated parameter then starts
at the value of its control counterpart.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.background.layout import RATES
from geocausal.core.data.catalogue import Catalogue, Marks, Setting
from geocausal.core.estimation.backfitting import Backfitter
from geocausal.core.estimation.newton import Maximum, maximise
from geocausal.core.estimation.priors import with_priors
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.covariance import covariance
from geocausal.core.intensity import Immigration
from geocausal.core.likelihood.complete import Tabulations
from geocausal.core.likelihood.truncation import MOST_LOSS, TAIL, Truncation
from geocausal.core.models import Model, Scales, kinds
from geocausal.core.models.parameter_list import all_parameters, checked
from geocausal.core.numerics.decay import height
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array, Progress, compiled_in_place, silent
from geocausal.core.theta import Theta
from geocausal.errors import InputError
from geocausal.messages import Message

_LEEWAY = 1e8  # How far a positive parameter may move from its automatic starting value.
_FEWEST_BEFORE = 10
_WARM_UP = 100  # The events from which an online method starts, if too few come before treatment.
#: A productivity starts no lower. Steps are on its logarithm, so it is slow to recover from zero.
_LEAST_PRODUCTIVITY = 0.01
#: With a flexible background, the search for a starting lag ends at this share of the period.
_LONGEST_START = 1 / 6
_MOST_TURNS = 6
_STEPS_PER_TURN = 8
_ROUGH_LOSS = 0.05  # The children per event that a mere starting value may lose to the truncation.


class Start(NamedTuple):
    """Starting values, and the model with any ``lag_decay`` turned into a ``max_lag``."""

    model: Model
    theta: Theta
    #: Under ``control="before"``, the fit whose parameters are held between equal bounds.
    before: Maximum | None
    #: For a flexible background.
    backfitter: Backfitter | None
    tabulations: Tabulations


def start(catalogue: Catalogue, spec: Spec, online: bool, progress: Progress) -> Start:
    """Find starting values. For an ``online`` method, they depend on the early events alone."""
    whole = catalogue.setting
    known = _warm_up(catalogue) if online else catalogue
    backfitter = Backfitter(known, whole, spec) if whole.field.flexible else None
    tabulations = Tabulations(Immigration(known))
    theta = _rough_values(whole, tabulations.immigration, spec, backfitter)
    if spec.model.lag_decay is not None:
        spec = replace(spec, model=_with_lag_from_decay(catalogue, spec, theta))

    before = None
    pooled = None
    if spec.control == "before":
        before = _fit_before_treatment(catalogue, spec, theta)
        held = {name: before.theta[name] for name in before.theta.names}
        bounded = (
            replace(p, low=held[p.name], high=held[p.name]) if p.name in held else p
            for p in theta.free
        )
        theta = theta.updated(held).freeing(bounded)
        pooled = before.theta
    lacks_values = bool(spec.model.channels and set(theta.names) - set(spec.initial))
    if backfitter is not None and catalogue.counts is not None:
        pooled = theta  # Nothing is triggered, so the background is all there was to fit.
    elif backfitter is not None:
        pooled = _fit_pooled(tabulations, spec, theta, backfitter, progress).theta
        theta = replace(theta, random_effects=pooled.random_effects)
    elif before is None and (online or lacks_values):
        pooled = _fit_as_control(known, spec, theta, not online, progress).theta
    fitted = {} if pooled is None else {name: pooled[name] for name in pooled.names}
    if "mu_pre" in fitted and "mu_0" in theta.names:
        fitted.setdefault("mu_0", fitted["mu_pre"])

    least = _LEAST_PRODUCTIVITY
    if whole.kinds is not None:  # A rare kind is a rare child.
        least *= float(whole.kinds.shares.min())
    values = {}
    for p in theta.free:
        # The user's value started the pooled fit, and a flexible background was learnt at its end.
        refined = backfitter is not None and p.name in fitted
        if p.low < p.high and (refined or p.name not in spec.initial):
            source = p.name if p.name in fitted else p.counterpart or p.name
            value = fitted.get(source, theta[source])
            values[p.name] = max(value, least) if p.may_vanish else value
    return Start(spec.model, theta.updated(values), before, backfitter, tabulations)


def _rough_values(
    whole: Setting, immigration: Immigration, spec: Spec, backfitter: Backfitter | None
) -> Theta:
    """Start the parameters of the ``whole`` study, from all its events or from the first ones."""
    catalogue = immigration.catalogue
    setting = catalogue.setting
    model = spec.model
    parameters = all_parameters(model, whole)
    fixed = checked(spec.fixed, parameters, "fixed")
    initial = checked(spec.initial, parameters, "initial")
    scales = Scales(0.0, float(np.sqrt(setting.field.area.sum() / len(setting.treated))) / 5, 0.0)
    scored = catalogue.total(slice(catalogue.first_scored, None))
    rate = scored / (setting.end - setting.scored_from)
    plain = Theta({p.name: rate if p.positive else 0.0 for p in parameters})
    plain = plain.updated(dict(model.mechanism.defaults))
    background: tuple[Any, ...] = ()
    if backfitter is not None:
        plain = backfitter.begin(immigration, plain.freeing(parameters))
        reach = (model.one_scale and getattr(model, "max_distance", None)) or np.inf
        fitted = immigration.background_terms(plain.frozen()).intensity.value
        background = fitted, whole.end * _LONGEST_START, model.address(plain), reach
    if model.channels:
        scales = clustering_scales(catalogue, spec.max_pairs, *background)
    values = dict(plain.values)
    values |= {name: values[name] * (1 - scales.branching) for name in RATES if name in values}
    values |= kinds.shared_out(model.initial(scales, setting.marks), setting)

    def bounded(p: Parameter) -> Parameter:
        if not p.positive or p.may_vanish:
            return p
        start = initial.get(p.name, values[p.name])
        low = min(start, values[p.name]) / _LEEWAY
        high = max(start, values[p.name]) * _LEEWAY
        return replace(p, low=max(p.low, low), high=min(p.high, high))

    free = [bounded(p) for p in parameters if p.name not in fixed]
    values |= {
        p.name: float(np.clip(initial[p.name], p.low, p.high)) for p in free if p.name in initial
    }
    values |= fixed
    if backfitter is not None or spec.priors is not None:
        free = with_priors(free, spec.priors_or_defaults, model, whole)
    return Theta(values, tuple(free), plain.random_effects)


def _fit_pooled(
    tabulations: Tabulations,
    spec: Spec,
    theta: Theta,
    backfitter: Backfitter,
    progress: Progress = silent,
) -> Maximum:
    """Fit one kernel and a flexible background by turns, as if both labels triggered alike."""
    catalogue = tabulations.catalogue
    setting = catalogue.setting
    model = spec.model
    truncation = Truncation(catalogue, model, spec, theta, tabulations)
    unseen = {p.name for p in model.parameters() if p.treated}
    if setting.end <= setting.treatment_time:
        unseen |= {p.name for p in theta.free if p.treated}
        if setting.own_rate:
            unseen.add("mu_0")
    theta = _without_treated_triggering(theta, model).freeing(
        p for p in theta.free if p.name not in unseen
    )
    control = np.zeros(len(catalogue), np.uint8)

    def turn(theta: Theta) -> tuple[Maximum, bool]:
        """Climb, let the truncation follow, and tell whether there is no need to go on."""
        likelihood = truncation.likelihood.pooled()
        found = maximise(
            likelihood, theta, control, tolerance=0.5, max_steps=_STEPS_PER_TURN, progress=progress
        )
        for_both_labels = _treated_as_control(found.theta, model)
        truncation.trim(for_both_labels)
        has_widened = truncation.widen(for_both_labels)
        if found.converged and len(found.path) < 3 and not has_widened:
            return found, True
        is_out_of_time = bool(progress(0, "maximising"))
        return found, is_out_of_time

    maximum, _ = turn(theta)
    # The shocks come last, so that they get only what the triggering leaves.
    for shocks in (False, True) if model.channels else (False,):
        for _ in range(_MOST_TURNS):
            likelihood = truncation.likelihood.pooled()
            maximum, is_done = turn(
                backfitter.adapt(likelihood, maximum.theta, control, shocks=shocks)
            )
            if is_done:
                break
    return maximum


def _fit_before_treatment(catalogue: Catalogue, spec: Spec, theta: Theta) -> Maximum:
    """Fit the control process before treatment. A flexible background's rate may change later."""
    before = _enough_before_treatment(catalogue)
    if theta.random_effects is None:
        return _fit_as_control(before, spec, theta)
    backfitter = Backfitter(before, before.setting, spec)
    untreated = theta.freeing(p for p in theta.free if not p.treated)
    tabulations = Tabulations(Immigration(before))
    theta = backfitter.begin(tabulations.immigration, untreated).freeing(theta.free)
    found = _fit_pooled(tabulations, spec, theta, backfitter)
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
    setting = catalogue.setting
    model = spec.model
    untreated = catalogue.under(setting.schedule.treating(False))
    truncation = Truncation(untreated, model, spec, theta)
    unseen = "mu_0" if setting.own_rate and setting.end <= setting.treatment_time else None
    theta = _without_treated_triggering(theta, model).freeing(
        p for p in theta.free if not p.treated and p.name != unseen
    )
    tolerance, loss = (0.5, _ROUGH_LOSS) if rough else (1e-5, MOST_LOSS)
    while True:
        maximum = maximise(
            truncation.likelihood, theta, untreated.status, tolerance=tolerance, progress=progress
        )
        theta = maximum.theta
        if not truncation.widen(_treated_as_control(theta, model), loss):
            return maximum


def _without_treated_triggering(theta: Theta, model: Model) -> Theta:
    """Set the productivities of the treated process to zero."""
    return theta.updated({p.name: 0.0 for p in model.parameters() if p.treated and p.may_vanish})


def _treated_as_control(theta: Theta, model: Model) -> Theta:
    """Give each treated parameter the value of its control counterpart."""
    return theta.updated(
        {p.name: theta[p.counterpart] for p in model.parameters() if p.counterpart}
    )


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
            Message(
                "{control='before'} and {lag_decay} need at least {} events before treatment, and "
                "there are {}. Start the study earlier.",
                _FEWEST_BEFORE,
                len(before) - before.first_scored,
            )
        )
    return before


def _with_lag_from_decay(catalogue: Catalogue, spec: Spec, theta: Theta) -> Model:
    """Truncate time where the kernel, fitted before treatment, has lost a share of its height."""
    model: Any = spec.model
    fitted = _fit_before_treatment(catalogue, spec, theta).theta.frozen()
    lags = np.geomspace(1e-12, 1, 2000) * model.support(fitted, TAIL).lag
    fallen = 1 - height((model.in_time(fitted, 0), lags)).value
    return replace(model, max_lag=float(np.interp(model.lag_decay, fallen, lags)), lag_decay=None)


_CHILDREN = 400
_LAGS, _RADII = 26, 20  # Each is half the one before, from the whole period and the whole window.
_BRANCHING = (0.15, 0.5, 0.8)
_CLEAR_GAIN = 5.0


def clustering_scales(
    catalogue: Catalogue,
    max_pairs: float,
    fitted: Array | None = None,
    longest_lag: float = np.inf,
    address: float = 0.0,
    reach: float = np.inf,
) -> Scales:
    """Find the cylinder that, as a flat triggering kernel, best explains a sample of events.

    ``fitted`` is the background intensity that would explain each event without triggering.
    Events within ``address`` of each other do not count, and the cylinder stays within
    ``longest_lag`` and ``reach``.

    The triggering kernel is taken to be flat on a cylinder of duration τ and radius r. With ``N_i``
    the earlier events in event i's cylinder, ``B_i`` its background and K the branching ratio, a
    grid search over τ, r and K maximises

        Σ_i log(1 − K + K · N_i / (π r² τ · B_i)).
    """
    setting = catalogue.setting
    n = len(catalogue)
    field = setting.field
    scored = n - catalogue.first_scored
    children = np.arange(catalogue.first_scored, n, scored // _CHILDREN + 1)
    diameter = setting.window.diameter
    patch = catalogue.patch[children]
    lags = setting.end / 2.0 ** np.arange(_LAGS)
    radii = diameter / 2.0 ** np.arange(_RADII)
    counts = np.zeros((len(children), _LAGS, _RADII), np.int32)
    _count_earlier(catalogue.t, catalogue.xy, children, lags, diameter, counts)
    counts[:, :, radii < 2 * address] = 0
    for axis in (1, 2):
        counts = np.flip(np.flip(counts, axis).cumsum(axis, np.int32), axis)

    density = field.density_within(catalogue.xy[children], patch) * field.mass[patch]
    background = density / field.mass.sum() * scored / (setting.end - setting.scored_from)
    background = background if fitted is None else fitted[children]
    if setting.kinds is not None and catalogue.kind is not None:  # Parents of all kinds count.
        background = background / setting.kinds.shares[catalogue.kind[children]]
    ratio = counts / (np.pi * np.outer(lags, radii**2))
    ratio /= background[:, None, None] + 1e-300
    ratio = np.minimum(ratio, 1e37).astype(np.float32)  # Its logarithm is several times faster.
    gain = np.array([np.log(1 - k + k * ratio).sum(axis=0, dtype=float) for k in _BRANCHING])
    gain[:, counts.mean(axis=0) * n > max_pairs / 20] = -np.inf
    gain[:, lags > longest_lag] = -np.inf
    gain[:, :, radii > reach] = -np.inf
    k, lag, radius = np.unravel_index(np.argmax(gain), gain.shape)
    if gain[k, lag, radius] > _CLEAR_GAIN:
        return Scales(float(lags[lag]), float(radii[radius]), _BRANCHING[k])
    spacing = n ** (-1 / 3) / 2
    return Scales(
        min(setting.end * spacing, longest_lag / 16),
        min(float(np.sqrt(field.window_area)) * spacing, reach / 2),
        _BRANCHING[0],
    )


@compiled_in_place
def _count_earlier(
    t: Array, xy: Array, children: Array, lags: Array, diameter: float, counts: Array
) -> None:
    """Count each child's earlier events, by the least lag and the least radius that hold them."""
    for row in range(len(children)):
        i = children[row]
        lag = 0
        for j in range(i):
            if t[j] == t[i]:
                break
            while lag + 1 < _LAGS and t[i] - t[j] <= lags[lag + 1]:
                lag += 1
            share = ((xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2) * diameter**-2.0
            exponent = int(np.float64(share).view(np.int64)) >> 52
            counts[row, lag, min(max((1022 - exponent) >> 1, 0), _RADII - 1)] += 1
