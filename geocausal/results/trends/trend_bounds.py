"""How the interval grows if the treated cells were drifting away from the others in secret.

Let D be the largest drift before the start: the widest gap between two of the event study's
earlier steps, on the log scale. If the study's two periods lie further apart than those steps do,
D is scaled up in proportion. A hidden trend of size M multiplies what the treated cells would have
had by at most ``exp(± M D)``. D is itself estimated, with the standard error s. So with h the
half-width of the effect's interval on the log scale, and S the treated cells' count under the
policy, each end of the interval moves out by

    b = M D + √(h² + (1.96 M s)²) − h,

    lower(M) = S − (S − lower) · exp(b),      upper(M) = S − (S − upper) · exp(−b).

This follows the bounds on relative magnitudes of Rambachan and Roth. Theirs limit each step's
change, and ours the drift over the whole period, which is less swollen by the steps' noise.

References
----------
Rambachan and Roth (2023). A more credible approach to parallel trends. Review of Economic Studies
90, 2555-2591.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from geocausal.core.estimands.measure import while_treated
from geocausal.core.inference.estimate import Z_95, Estimate
from geocausal.errors import InputError
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState
from geocausal.results.trends.event_study import pre_trend

SIZES = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0)
_LARGEST_SIZE = 1e6


class Drift(NamedTuple):
    """D and s."""

    size: float
    error: float


def trend_bounds(state: FitState, sizes: Sequence[float] | None = None) -> pd.DataFrame:
    """Return `Fit.trend_bounds`."""
    multiples = _checked(SIZES if sizes is None else sizes)
    drift = largest_drift(state)
    estimands = Estimands(state)
    effect = estimands.daite()
    if effect.not_identified:
        raise InputError(
            "The effect is not identified, so it has no bounds. " + effect.not_identified
        )
    z = state.study.catalogue.setting.schedule
    treated = float(while_treated(state.measure, z, z.treating(False))[0].value.sum())
    return bounds_table(effect, estimands.percent_change(), treated, drift, multiples)


def largest_drift(state: FitState) -> Drift:
    """Measure the largest drift before the start."""
    setting = state.study.catalogue.setting
    z = setting.schedule
    before = None
    if not z.throughout and state.study.catalogue.first_scored < state.study.catalogue.first_post:
        before = pre_trend(state)
    if before is None or not len(before.edges):
        raise InputError(
            "trend_bounds measures hidden trends by the treated cells' drift from the others "
            "before their start. That needs untreated cells, and a scored period before treatment "
            "of at least a twelfth of the study. Start the study earlier."
        )
    middles = (before.edges[:-1] + before.edges[1:]) / 2
    lengths = np.minimum(z.end, setting.end) - max(setting.scored_from, 0.0)
    between_periods = lengths[z.treated].mean() / 2
    scale = max(between_periods / np.ptp(middles), 1.0)
    gaps = before.gaps
    error = np.hypot(gaps.se[np.argmax(gaps.value)], gaps.se[np.argmin(gaps.value)])
    return Drift(float(scale * np.ptp(gaps.value)), float(scale * error))


def bounds_table(
    effect: Estimate, percent: Estimate, treated: float, drift: Drift, sizes: Sequence[float]
) -> pd.DataFrame:
    """Widen an effect's intervals, given the treated cells' count under the policy."""
    half_width = np.log((100 + percent.upper) / (100 + percent.lower)) / 2

    def moved_by(size: Any) -> Any:
        return size * drift.size + np.hypot(half_width, Z_95 * size * drift.error) - half_width

    factor = np.exp(moved_by(np.array(sizes)))
    treated = max(treated, effect.upper + 1e-9)  # No count without the policy is below zero.
    table = pd.DataFrame(
        {
            "drift": 100 * np.expm1(np.array(sizes) * drift.size),
            "lower": treated - (treated - effect.lower) * factor,
            "upper": treated - (treated - effect.upper) / factor,
            "pct_lo": (100 + percent.lower) / factor - 100,
            "pct_hi": (100 + percent.upper) * factor - 100,
        },
        index=pd.Index(sizes, name="size"),
    )
    nearest = float(np.clip(0.0, effect.lower, effect.upper))
    needed = abs(np.log1p(-nearest / treated))
    breakdown = np.inf
    if moved_by(_LARGEST_SIZE) > needed:
        breakdown = scipy.optimize.brentq(lambda size: moved_by(size) - needed, 0, _LARGEST_SIZE)
    table.attrs = {
        "breakdown": float(breakdown),
        "largest_drift": float(100 * np.expm1(drift.size)),
    }
    return table


def in_words(table: pd.DataFrame) -> str:
    """Say in one sentence how large a hidden trend would undo the finding."""
    breakdown = table.attrs["breakdown"]
    drift = table.attrs["largest_drift"]
    if not breakdown:
        return "The interval already includes no effect, without any hidden trend."
    return (
        f"The finding holds unless the treated cells would have drifted from the others by "
        f"{breakdown:.2g} times their largest earlier drift, which was "
        f"{drift:.0f}% over a study of this length."
    )


def _checked(sizes: Sequence[float]) -> list[float]:
    try:
        numbers = np.atleast_1d(np.asarray(sizes, float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim != 1 or not len(numbers) or not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise InputError(f"sizes must be numbers from 0 up, such as [0, 0.5, 1], not {sizes!r}.")
    return numbers.tolist()
