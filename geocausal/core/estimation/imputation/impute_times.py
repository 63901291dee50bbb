"""Times that are known only to within a step, drawn from the model.

A uniform draw puts many children before their parents. That blurs the kernel, and near a border
it gives a cascade the wrong label. So the times are one more latent variable of a stochastic EM:
each round fits the model roughly, draws labels, and then draws times.

The estimates do not settle on a point, but wander about the maximum. Where a share f of the
information is lost with the times, they wander with a variance S, and the variance of the maximum
exceeds that of a fit to exact times by ``(1 + f) S``. We take f at its limit, 1.

References
----------
Nielsen (2000). The stochastic EM algorithm: estimation and asymptotic results. Bernoulli 6,
457-489.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.layers import in_layers
from geocausal.core.estimation.background.flexible import Backfitter
from geocausal.core.estimation.imputation.sampler import Times, widened
from geocausal.core.estimation.initial import Start, start
from geocausal.core.estimation.methods import Options, method_of
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.covariance import VAGUE, assess, covariance
from geocausal.core.likelihood.pairs import estimate_pairs
from geocausal.core.likelihood.truncation import Truncation
from geocausal.core.models import Model, Support, kinds
from geocausal.core.runtime import Array, Progress, Stream, generator, one_blas_thread, silent
from geocausal.core.theta import Theta
from geocausal.messages import Message

#: EM slows as the share s of children born within one step nears 1, so it gets 6 / (1 − s)
#: rounds, within these limits.
_PATIENCE, _FEWEST_ROUNDS, _MOST_ROUNDS = 6, 16, 60
_SWEEPS = 4
#: With fewer children per event than this born within one step, the uniform draws will do.
_HARMLESS = 0.03
_UNRESOLVED = 0.9  # Past this share s, the rounds run out.
_BARELY_SEEN = (
    "Nearly all children follow their parent within one step of the coarse times. The data "
    "barely show the decay in time, so its parameters are rougher than their intervals say."
)


class ImputedTimes(NamedTuple):
    """Times from the model, and what their being unknown costs."""

    #: In the order of the catalogue, or None if the uniform draws stand.
    t: Array | None = None
    #: To be added to the covariance of the free parameters, on the working scale.
    covariance: Array | None = None
    #: What the user must know.
    caution: str = ""
    #: Where the full fit can start, if it need not find a start of its own.
    start: Start | None = None


@one_blas_thread
def redraw_times(
    catalogue: Catalogue, steps: Array, spec: Spec, progress: Progress = silent
) -> ImputedTimes:
    """Draw each event's time between the two columns of ``steps``."""
    catalogue = in_layers(catalogue)
    steps = _on_their_own_side(catalogue, steps)
    setting = catalogue.setting
    step = float(np.ptp(steps, axis=1).max())
    at_once = _all_at_once(spec)
    model, theta, *_ = begun = start(catalogue, at_once, False, progress)
    if theta.random_effects and (spots := theta.random_effects.hot_spots):
        # Wherever an event moves within its step, it must still be left out of its own hot spots.
        theta = theta.with_background(hot_spots=replace(spots, leave_out=spots.leave_out + step))
    truncation = Truncation(catalogue, model, spec, theta)
    t = catalogue.t
    times = None
    labellings: Array | None = None
    draws = []
    estimates = []
    for number in range(_MOST_ROUNDS):
        likelihood = truncation.likelihood
        order = np.argsort(t, kind="stable")
        rng = generator(spec.seed, Stream.JITTER, 2, number)
        row = np.argsort(order)
        resumed = None if labellings is None else labellings[order]
        options = Options(int(rng.integers(2**31)), None, spec.options, True, progress, resumed)
        optimum = method_of(spec).estimate(likelihood.at_times(t, theta), theta, options)
        theta = optimum.theta
        labellings = optimum.columns[row]
        draws.append(t)
        estimates.append(theta)

        children, share = _within(step, model, theta, likelihood.support, setting)
        if not number and children < _HARMLESS:
            return ImputedTimes(start=begun if at_once == spec else None)
        if len(draws) >= _FEWEST_ROUNDS and len(draws) * (1 - share) >= _PATIENCE:
            break
        if number > 1 and progress(0, "placing times"):
            break
        if times is None or times.likelihood is not likelihood:
            pairs = estimate_pairs(catalogue, widened(likelihood.support, step))
            if pairs > spec.max_pairs:
                return ImputedTimes(caution=_too_many(pairs))
            times = Times(likelihood, steps)
        t = times.moved(t, theta, optimum.labels[row], _SWEEPS, rng)
        progress(_SWEEPS, "placing times")
        truncation.follow(theta)

    settled = len(draws) // 3
    typical, spread = _centre(estimates[settled:], optimum.information)
    t = draws[settled + typical]
    theta = estimates[settled + typical]
    # A few long intervals slow the rounds, but the other events still show the decay.
    usual_step = float(np.median(np.ptp(steps, axis=1)))
    _, usual_share = _within(usual_step, model, theta, likelihood.support, setting)
    caution = _BARELY_SEEN if usual_share > _UNRESOLVED else ""
    # A parameter that the data do not pin down may have wandered off, or onto a ridge. A new start
    # is then safer, if there is time for one.
    doubtful = assess(theta, optimum.information, None, 2 * spread).flags
    afresh = doubtful and not progress(0, "placing times")
    if at_once != spec or afresh or not truncation.affords(theta):
        return ImputedTimes(t, 2 * spread, caution)
    if theta.random_effects and (shocks := theta.random_effects.shocks):
        # The shocks are read from earlier events, which must now be those at their new times.
        theta = theta.with_background(shocks=replace(shocks, t=t))
    backfitter = begun.backfitter and Backfitter(catalogue.at_times(t), catalogue.setting, spec)
    return ImputedTimes(t, 2 * spread, caution, begun._replace(theta=theta, backfitter=backfitter))


def _all_at_once(spec: Spec) -> Spec:
    """Drop the first stages, which would hold to what the uniform draws made of them."""
    model: Any = spec.model
    if model.lag_decay is not None:
        model = replace(model, lag_decay=None)
    return replace(spec, model=model, control="joint")


def _within(
    step: float, model: Model, theta: Theta, support: Support, setting: Setting
) -> tuple[float, float]:
    """Return the children that an event has within one step, and their share of all of them."""
    ends = np.zeros(1), np.full(1, step)
    shares = [model.share_of_lags(theta.frozen(), support, k, *ends).value[0] for k in (0, 1)]
    children = model.branching_matrix(kinds.as_one_kind(theta, setting), setting.marks).sum(axis=0)
    return (children * shares).max(), children @ shares / max(children.sum(), 1e-300)


def _centre(estimates: list[Theta], information: Array) -> tuple[int, Array]:
    """Return the round whose estimate is nearest to the mean, and the estimates' covariance."""
    theta = estimates[-1]
    working = np.array([estimate.working for estimate in estimates])
    gaps = working - working.mean(axis=0)
    spread = gaps.T @ gaps / (len(gaps) - 1)
    variance = np.diag(spread) + np.diag(covariance(theta, information)) + 1e-12 * theta.units**2
    # A parameter of which the data say nothing may wander without limit.
    tamed = 1 / np.sqrt(np.maximum(np.diag(spread) * VAGUE / theta.units**2, 1))
    return int(np.argmin((gaps**2 / variance).sum(axis=1))), spread * np.outer(tamed, tamed)


def _on_their_own_side(catalogue: Catalogue, steps: Array) -> Array:
    """Cut the steps that straddle a bound of the study, so that no event crosses it."""
    setting = catalogue.setting
    inner = [setting.trained_until, setting.scored_from, setting.treatment_time]
    bounds = np.unique([-np.inf, *inner, setting.end])
    above = np.searchsorted(bounds, catalogue.t)
    low = np.maximum(bounds[above - 1], 0.0)
    high = bounds[above]
    for dates in setting.schedule.bounds.T:
        date = np.where(setting.treated, dates, np.inf)[catalogue.cell]
        low = np.where(date < catalogue.t, np.maximum(low, date), low)
        high = np.where(date < catalogue.t, high, np.minimum(high, date))
    return np.clip(steps, low[:, None], high[:, None])


def _too_many(pairs: float) -> str:
    """Explain that the coarse times could not be drawn within the budget for pairs."""
    return (
        f"To draw the coarse times from the model takes about {pairs:,.0f} pairs, which is past "
        "the budget. They keep their uniform draws, which bias the kernel and the effect. "
        + Message("Raise {max_pairs}, or lower {max_lag} or {max_distance}.")
    )
