"""A number with its uncertainty, which is withheld if the data cannot identify it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue, in_layers, schedule_in_layers
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Descent
from geocausal.core.intensity import Timeline
from geocausal.core.models import landing
from geocausal.core.models.kinds import spectral_radius
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import warn
from geocausal.messages import Message, in_python, phrase

Z_95 = 1.959963984540054


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimated number of events or, from ``percent_change``, a change in per cent.

    Attributes
    ----------
    value : float
        The estimate. For an effect, a negative value means fewer events.
    se : float
        Its standard error, from the uncertainty of the parameters.
    lower, upper : float
        A 95% interval, which allows for the Monte Carlo error too.
    mc_error : float
        The standard deviation of the value that comes of the sampler and of the sample paths.
    on_support : bool
        True if it rests on the observed allocation and period alone. False if it extrapolates
        through the model, as every contrast with another allocation does.
    not_identified : str
        Empty unless the data cannot tell the answer. It then gives the cause and a question that
        they can answer, and the numbers are NaN.
    """

    value: float
    se: float
    lower: float
    upper: float
    mc_error: float
    on_support: bool
    not_identified: str = ""

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if self.not_identified:
            return "not identified"
        value, lower, upper = (self.rounded(x) for x in (self.value, self.lower, self.upper))
        return f"{value} (95% interval {lower} to {upper})"

    def __repr__(self) -> str:
        if self.not_identified:
            return f"<Estimate not identified. {self.not_identified}>"
        basis = "rests on the observed allocation" if self.on_support else "extrapolates"
        errors = f"se {self.rounded(self.se)}, Monte Carlo error {self.mc_error:.2g}"
        return f"<Estimate {self}, {errors}; {basis}>"

    def rounded(self, number: float) -> str:
        """Write a number with as many digits as this estimate's precision warrants."""
        error = max(self.se, self.mc_error, abs(self.value) * 1e-6)
        if not np.isfinite(error) or abs(number) >= 1e12:
            return f"{number:.3g}"
        decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 8)) if error > 0 else 0
        return f"{number:z,.{decimals}f}"


class Estimates(NamedTuple):
    """The numbers of an `Estimate`, as arrays."""

    value: Array
    se: Array
    lower: Array
    upper: Array
    mc_error: Array

    def split(self, parts: int) -> "list[Estimates]":
        """Undo the stacking of so many quantities of one size."""
        return [Estimates(*part) for part in zip(*(np.split(x, parts) for x in self), strict=True)]

    def single(self, on_support: bool) -> Estimate:
        """Return the estimate, where there is only one."""
        value, se, lower, upper, mc_error = (number.item() for number in self)
        return Estimate(value, se, lower, upper, mc_error, on_support)


#: A supercritical count has exploded once it is this many times the events of the whole study.
_EXPLODED = 10
#: The busy cells are the fewest that hold this share of the events.
_BUSY = 0.9
_TENTH_LESS = Message(
    "Ask what a tenth less would have done, with {}.",
    phrase('fit.daite("a tenth less", "observed")', "geocausal evaluate --scale-doses 0.9"),
)


def obstacle(descent: Descent, z: Schedule, count: Callable[[], float]) -> str:
    """Say why the expected count under a schedule is not identified, or return an empty string."""
    return _beyond_the_doses(descent.catalogue, z) or _explosion(descent, z, count)


def withheld(estimates: Estimates, obstacles: Iterable[str]) -> Estimates:
    """Replace the numbers by NaN, with a warning, if any of their schedules has an obstacle."""
    if not _warned_of(obstacles):
        return estimates
    return Estimates(*(np.full(len(column), np.nan) for column in estimates))


def withheld_single(estimate: Callable[[], Estimate], obstacles: Iterable[str]) -> Estimate:
    """Return an estimate or, if any of its schedules has an obstacle, one that names the cause."""
    cause = _warned_of(obstacles)
    if not cause:
        return estimate()
    return Estimate(np.nan, np.nan, np.nan, np.nan, np.nan, False, cause)


def _warned_of(obstacles: Iterable[str]) -> str:
    """Warn of the first obstacle, and return it. Return an empty string if there is none."""
    cause = next((found for found in obstacles if found), "")
    if cause:
        warn("This result is not identified, and is given as NaN. " + cause)
    return cause


def at_most_seen(effects: Estimates, seen: Array) -> Estimates:
    """Cap the observed policy's effects: it cannot have caused more events than there were.

    The cap is Garwood's upper limit for the mean of the count that was seen.
    """
    from scipy.special import gammaincinv

    limit = np.maximum(gammaincinv(seen + 1, 0.975), effects.value)
    return effects._replace(upper=np.minimum(effects.upper, limit))


def _beyond_the_doses(catalogue: Catalogue, z: Schedule) -> str:
    """Object if most events would get half the busy cells' least dose, or twice their most."""
    observed = catalogue.setting.schedule
    if observed.doses is None or z.gives_the_same_as(observed):
        return ""
    events = np.bincount(catalogue.cell, catalogue.size, len(observed))
    ranked = np.sort(events)[::-1]
    least = ranked[np.searchsorted(np.cumsum(ranked), _BUSY * events.sum())]
    timeline = Timeline(catalogue.setting, Theta({}))
    cell_periods = timeline.cell_periods
    among = (
        (events >= least)[cell_periods.cell]
        & timeline.scored
        & (cell_periods.high - cell_periods.low > 1e-9)
    )
    had = _doses(observed, cell_periods.cell[among], cell_periods.middle[among])
    low = had.min()
    high = had.max()

    later = slice(catalogue.first_post, None)
    asked = _doses(z, catalogue.cell[later], np.maximum(catalogue.t[later], 1e-9))
    outside = (asked < low - abs(low) / 2) | (asked > high + abs(high))
    if 2 * catalogue.size[later][outside].sum() <= catalogue.total(later):
        return ""
    return (
        f"It needs a dose of about {np.median(asked[outside]):.3g} where most of the events are, "
        f"and the busy cells only ever had doses from {low:.3g} to {high:.3g}. " + _TENTH_LESS
    )


def _doses(z: Schedule, cell: Array, t: Array) -> Array:
    assert z.doses is not None
    return z.doses.at(cell, t) * z.status(cell, t)


def _explosion(descent: Descent, z: Schedule, count: Callable[[], float]) -> str:
    """Object if estimated cascades grow without bound under a schedule."""
    catalogue = descent.catalogue
    theta = descent.theta
    setting = in_layers(catalogue).setting
    if not any(parameter.may_vanish for parameter in theta.free):
        return ""  # The user gave the productivity, so the count follows from what they assumed.
    if setting.kinds is not None:
        z = schedule_in_layers(z, setting.kinds)
    cell_periods = z.cell_periods(np.array([setting.treatment_time, setting.end]))
    factor = landing.multiplier(
        theta.frozen(), setting, cell_periods.cell, cell_periods.middle, z
    ).value
    growth = spectral_radius(descent.model, theta, setting) * factor.max()
    if growth < 1 or count() <= _EXPLODED * len(catalogue):
        return ""
    remedy = Message(
        "Ask for a shorter time, with {}, or for the effect of some of the cells, with {}. A "
        "shorter {max_lag} or {max_distance} may help too.",
        in_python("fit.daite(period=...)"),
        in_python("fit.daite('observed', others)"),
    )
    return (
        f"Under one of its allocations an event has up to {growth:.2f} children, so the fitted "
        f"cascades grow without bound, to over {_EXPLODED} times all the events that were seen. "
        "Real ones would run out of fuel, which the data do not show. "
        + (remedy if z.doses is None else _TENTH_LESS)
    )
