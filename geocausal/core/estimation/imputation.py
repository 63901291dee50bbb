"""Times that are known only to within a step, drawn from the fitted model.

A uniform draw puts many children before their parents. That blurs the kernel, and near a border
it gives a cascade the wrong label. So the times are one more latent variable of a stochastic EM:
each round fits the model roughly, draws labels, and then draws times.

The estimates do not settle on a point, but wander about the maximum. Where a share f of the
information is lost with the times, they wander with a variance S, and the variance of the maximum
exceeds that of a fit to exact times by ``(1 + f) S``. We take f at its limit, 1.

References
----------
Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953). Equation of state calculations by fast
computing machines. Journal of Chemical Physics 21, 1087-1092.

Nielsen (2000). The stochastic EM algorithm: estimation and asymptotic results. Bernoulli 6,
457-489.
"""

from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np
import scipy

from geocausal.core.data.catalogue import Catalogue, Setting, in_layers
from geocausal.core.estimation.backfitting import Backfitter
from geocausal.core.estimation.initial import Start, start
from geocausal.core.estimation.methods import Options, method_of
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.covariance import VAGUE, assess, covariance
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.pairs import Pairs, estimate_pairs
from geocausal.core.likelihood.truncation import Truncation
from geocausal.core.models import Model, Support, kinds, landing
from geocausal.core.numerics.decay import height
from geocausal.core.runtime import (
    Array,
    Progress,
    Stream,
    compiled_in_place,
    compiled_inline,
    generator,
    in_threads,
    one_blas_thread,
    silent,
)
from geocausal.core.theta import Theta
from geocausal.messages import Message

#: The decay is tabulated from this share of a step on, at the single-precision lags whose last so
#: many bits are zero: 128 for each doubling. A lag's own bits then give its place in the table.
_SHORTEST, _FINE_BITS = 1e-7, 16
_CHUNK = 60_000


class _Links(NamedTuple):
    """Those of event ``i`` are the entries ``first[i]:first[i + 1]``."""

    first: Array
    other: Array
    #: The pair's kernel, without its decay in time.
    peak: Array


class _Decays(NamedTuple):
    """The decay in time, by the parent's label and node."""

    height: Array
    #: The bits of the first node.
    origin: int
    max_lag: float


class Times:
    """The moves of a Markov chain over the times. Events keep their rows, wherever they go.

    Each event in turn is offered a uniform draw from its step. With the labels given, the move
    changes its own intensity, that of its candidate children, and its expected number of children.

    With Δℓ the change in the log-likelihood, the move is accepted with probability ``min(1, exp
    Δℓ)``.
    """

    def __init__(self, likelihood: Likelihood, steps: Array) -> None:
        """List the pairs that the steps allow."""
        self.likelihood = likelihood
        self._steps = steps
        self._step = float(np.ptp(steps, axis=1).max())
        catalogue = likelihood.catalogue
        support = likelihood.support
        n = len(steps)
        pairs = Pairs.find(catalogue, widened(support, self._step), np.inf)
        later = np.repeat(np.arange(n, dtype=np.int32), np.diff(pairs.first))
        earlier = pairs.parent
        near = steps[later, 0] - steps[earlier, 1] <= support.lag
        either_way = steps[later, 0] < steps[earlier, 1]
        child = np.concatenate([later[near], earlier[either_way]])
        order = np.argsort(child, kind="stable")
        self._child = child[order]
        self._parent = np.concatenate([earlier[near], later[either_way]])[order]
        self._first = np.searchsorted(self._child, np.arange(n + 1)).astype(np.int32)
        self._distance2: Any = sum(
            (x[self._child] - x[self._parent]).astype(np.float32) ** 2 for x in catalogue.xy.T
        )

    def moved(
        self, t: Array, theta: Theta, labels: Array, sweeps: int, rng: np.random.Generator
    ) -> Array:
        """Return the times after some sweeps, each of which offers every event a new one."""
        likelihood = self.likelihood
        theta = theta.frozen()
        n = len(labels)
        decays = _tabulate(likelihood.model, theta, likelihood.support, self._step)
        peaks = self._peaks(theta, labels)
        parents, children = (_Links(m.indptr, m.indices, m.data) for m in (peaks, peaks.T.tocsr()))

        def at(t: Array) -> Array:
            """Return the time, the background and the expected children, as three rows."""
            terms = likelihood.event_terms(theta, t)
            return np.array([t, *(np.where(labels, x[:, 1], x[:, 0]) for x in terms)])

        (low, high) = self._steps.T
        room = np.empty((2, n))
        offered = high - (high - low) * rng.random((sweeps, n))
        state = at(t)
        offer = at(offered[0])
        for sweep in range(sweeps):
            move = partial(
                _metropolis, state, offer, rng.exponential(size=n), labels,
                likelihood.catalogue.first_scored, parents, children, decays, room, not sweep,
            )  # fmt: skip
            meanwhile = [partial(at, offered[sweep + 1])] if sweep + 1 < sweeps else []
            offer = in_threads(call, [move, *meanwhile])[-1]
        return state[0]

    def _peaks(self, theta: Theta, labels: Array) -> "scipy.sparse.csr_array":
        """Return ``m · g`` without its decay in time, by child and parent."""
        catalogue = self.likelihood.catalogue
        model = self.likelihood.model
        marks = catalogue.mark.astype(np.float32) if catalogue.mark.any() else None
        by_parent = self.likelihood.peaks(theta, model.channels, catalogue.mark)
        peak = np.zeros(len(self._child), np.float32)
        factor = landing.multiplier(theta, catalogue.setting, catalogue.cell, catalogue.t).value

        def fill(start: int) -> None:
            rows = slice(start, start + _CHUNK)
            child = self._child[rows]
            parent = self._parent[rows]
            distance2 = self._distance2[rows]
            channel = 2 * labels.take(child) + labels.take(parent)
            for (k, label), highest in by_parent.items():
                at = np.flatnonzero(channel == 2 * k + label)
                if k != label and model.cross == "local":
                    at = at[catalogue.status[child[at]] == k]
                own = parent.take(at)
                mark = 0.0 if marks is None else marks.take(own)
                apart = distance2.take(at)
                in_space = height((model.in_space(theta, label, mark), apart))
                in_space = model.unclaimed(theta, in_space, apart).value
                peak[rows][at] = in_space * highest.take(own, np.float32).value
            peak[rows] *= factor[child]
            if (kind := catalogue.kind) is not None:
                peak[rows] *= kinds.matrix(theta, catalogue.setting)[kind[child], kind[parent]]

        in_threads(fill, range(0, len(peak), _CHUNK))
        peaks = scipy.sparse.csr_array(
            (peak, self._parent.copy(), self._first.copy()), shape=(len(labels),) * 2
        )
        peaks.eliminate_zeros()
        return peaks


def widened(support: Support, step: float) -> Support:
    """Return the reach that holds a pair wherever its two events move."""
    return support._replace(lag=support.lag + 2 * step)


def _tabulate(model: Model, theta: Theta, support: Support, step: float) -> _Decays:
    ends = np.array([_SHORTEST * min(step, support.lag), support.lag], np.float32)
    first, last = ends.view(np.int32) >> _FINE_BITS
    bits = np.arange(first, last + 2, dtype=np.int32) << _FINE_BITS
    lags = bits.view(np.float32).astype(float)
    heights = np.array([height((model.in_time(theta, k), lags)).value for k in (0, 1)])
    return _Decays(heights, int(bits[0]), support.lag)


@compiled_in_place
def _metropolis(
    state: Array,
    offer: Array,
    slack: Array,
    labels: Array,
    first_scored: int,
    parents: _Links,
    children: _Links,
    decays: _Decays,
    room: Array,
    afresh: bool,
) -> None:
    """Move each event to its offer, unless the log-likelihood falls by more than its slack.

    ``room`` keeps the events' intensities for the next sweep.
    """
    t = state[0]
    intensity = room[0]
    changed = room[1]
    for i in range(len(t) if afresh else 0):
        intensity[i] = state[1, i] + _excitation(i, t[i], t, labels, parents, decays)
    for i in range(len(t)):
        now = t[i]
        moved = offer[0, i]
        label = labels[i]
        if moved == now:
            continue
        own = offer[1, i] + _excitation(i, moved, t, labels, parents, decays)
        gain = state[2, i] - offer[2, i]
        ratio = own / intensity[i] if i >= first_scored else 1.0
        for p in range(np.uint64(children.first[i]), np.uint64(children.first[i + 1])):
            d = np.uint32(children.other[p])
            rise = _decay(decays, label, t[d] - moved) - _decay(decays, label, t[d] - now)
            changed[d] = max(intensity[d] + children.peak[p] * rise, 0.0)
            ratio *= changed[d] / intensity[d]
            if not 1e-100 < ratio < 1e100:
                gain = gain + np.log(ratio)
                ratio = 1.0
        if gain + np.log(ratio) > -slack[i]:
            intensity[i] = own
            for row in range(3):
                state[row, i] = offer[row, i]
            for p in range(np.uint64(children.first[i]), np.uint64(children.first[i + 1])):
                d = np.uint32(children.other[p])
                intensity[d] = changed[d]


@compiled_inline
def _excitation(
    i: int, time: float, t: Array, labels: Array, parents: _Links, decays: _Decays
) -> float:
    total = 0.0
    for p in range(np.uint64(parents.first[i]), np.uint64(parents.first[i + 1])):
        j = np.uint32(parents.other[p])
        total += parents.peak[p] * _decay(decays, labels[j], time - t[j])
    return total


@compiled_inline
def _decay(decays: _Decays, label: int, lag: float) -> float:
    within = min(abs(lag), decays.max_lag)
    place = np.uint64(max(int(np.float32(within).view(np.int32)) - decays.origin, 0))
    node = place >> np.uint64(_FINE_BITS)
    rest = place & np.uint64(2**_FINE_BITS - 1)
    low = decays.height[label, node]
    high = decays.height[label, node + np.uint64(1)]
    return (low + np.int32(rest) * 2.0**-_FINE_BITS * (high - low)) * ((lag > 0) & (lag == within))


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
    truncation = Truncation(catalogue, model, spec, theta, begun.tabulations)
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
