"""The background's rhythm over the hours of the week.

Crimes and crashes come at some hours more than at others, everywhere at once. Without this term,
that passes for triggering across the whole window. Its mean is 1, and spells last far longer than
a day, so compensators and expected counts leave it out.
"""

import numpy as np

from geocausal.core.runtime import Array

_DAYS, _HOURS = 7, 24
_LEAST_WEEKS = 8
#: In log-likelihood, for 29 degrees of freedom. Chance passes it about once in a million.
_CLEAR_GAIN = 40.0
#: Each hour of the week is pulled toward its hour times its day, as if by this many events.
_PULL = 20.0


def fit_week(t: Array, weight: Array, days: float) -> Array | None:
    """Return the multiplier of each hour of the week, if weighted events show a rhythm."""
    if days < _LEAST_WEEKS * _DAYS or not weight.any():
        return None
    counts = np.bincount(_hour(t), weight, _DAYS * _HOURS).reshape(_DAYS, _HOURS)
    by_day, by_hour = (counts.sum(axis=axis) + 0.5 for axis in (1, 0))
    product = np.outer(by_day / by_day.mean(), by_hour / by_hour.mean())
    if not np.sum(counts * np.log(product)) > _CLEAR_GAIN:
        return None
    week = product * (counts + _PULL) / (counts.mean() * product + _PULL)
    return (week / week.mean()).ravel()


def week_at(week: Array | None, t: Array) -> Array | float:
    """Return the multiplier at some times."""
    return 1.0 if week is None else week[_hour(t)]


def week_between(week: Array | None, edges: Array) -> Array | float:
    """Return the mean multiplier between successive times."""
    if week is None:
        return 1.0
    weeks, hours = np.divmod(edges * _HOURS, len(week))
    total = weeks * len(week) + np.interp(
        hours, np.arange(len(week) + 1), np.r_[0, np.cumsum(week)]
    )
    return np.diff(total) / np.maximum(np.diff(edges) * _HOURS, 1e-12)


def _hour(t: Array) -> Array:
    # Times are often whole hours, which rounding must not move into the hour before.
    return (t * _HOURS + 1e-6).astype(np.int64) % (_DAYS * _HOURS)
