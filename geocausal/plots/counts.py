"""Counts of events: as they add up over time, and across a bootstrap."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.runtime import Array
from geocausal.plots import canvas
from geocausal.results.arguments import Allocation
from geocausal.results.estimands import Estimands
from geocausal.results.resampling.bootstrap import Bootstrap

if TYPE_CHECKING:
    from geocausal.fit import Fit

#: The shape of a curve needs fewer lines of descent than its end, which the fit supplies.
_PATHS = 2**15
_MOST_STEPS = 4000
_EXPECTED = (
    (canvas.TREATED, "-", "Expected with the policy"),
    (canvas.CONTROL, "--", "Expected without it"),
)


def cumulative(fit: Fit, ax: Axes | None) -> Axes:
    """Draw the count since treatment: as observed, and as expected with and without the policy."""
    catalogue, clock = fit.state.study.catalogue, fit.state.study.clock
    setting, seen = catalogue.setting, catalogue.t[catalogue.first_post :]
    ax = canvas.chart(ax, "Events since the policy began", "", "Cumulative events, in all cells")
    rows = canvas.thinned(len(seen), _MOST_STEPS)
    ax.step(
        canvas.times(clock, np.r_[setting.treatment_time, seen[rows], setting.end]),
        np.r_[0, rows + 1, len(seen)],
        where="post",
        color=canvas.INK,
        linewidth=1.3,
        zorder=3,
        label="Observed",
    )
    t, values, margins = expected_paths(fit)
    when = canvas.times(clock, t)
    for k, (colour, dashes, label) in enumerate(_EXPECTED):
        value, margin = values[:, k], margins[:, k]
        ax.plot(when, value, dashes, color=colour, label=label)
        lower = np.maximum(value - margin, 0)
        ax.fill_between(when, lower, value + margin, color=colour, alpha=0.18, linewidth=0)
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(canvas.plain_numbers())
    canvas.time_axis(ax, clock)
    note = "Bands are 95% intervals of the expected count. Actual counts scatter more widely."
    canvas.legend_below(ax, note=note)
    return ax


def expected_paths(fit: Fit) -> tuple[Array, Array, Array]:
    """Return times; and by time, the expected count and its 95% margin, with and without policy."""
    catalogue, descent = fit.state.study.catalogue, fit.state.measure.descent
    setting = catalogue.setting
    # A steady background bends the curve early on. A changing one can bend it anywhere.
    shares = np.linspace(0, 1, 25) if setting.field.temporal else np.linspace(0, 1, 9) ** 1.5
    t = setting.treatment_time + shares * (setting.end - setting.treatment_time)

    def totals(measure: MeanMeasure) -> Array:
        allocations = setting.treated, np.zeros_like(setting.treated)
        return np.array([measure.counts(z).sum(axis=0) for z in allocations])

    rough = replace(descent, paths=min(descent.paths, _PATHS))
    counts = [totals(MeanMeasure(replace(rough, catalogue=catalogue.until(end)))) for end in t[1:]]
    path, whole = fit.state.estimates(lambda _: np.array(counts)), fit.state.estimates(totals)

    def ending_at(curves: Array, ends: Array) -> Array:
        return np.vstack([[0, 0], curves / np.maximum(curves[-1], 1e-300) * ends])

    margins = ending_at(path.upper - path.value, whole.upper - whole.value)
    return t, ending_at(path.value, whole.value), margins


def bootstrap(refits: Bootstrap, a: Allocation, b: Allocation, ax: Axes | None) -> Axes:
    """Draw the histogram of the refits' effects."""
    draws = refits.daite_draws(a, b).to_numpy()
    low, high = np.quantile(draws, [0.025, 0.975])  # As refits.daite, which would redo the work.
    estimate = replace(
        Estimands(refits.state.fit).daite(a, b), se=draws.std(ddof=1), lower=low, upper=high
    )
    ax = canvas.chart(
        ax, "The effect across bootstrap refits", "Change in expected events", "Refits"
    )
    bins = int(np.clip(1.5 * np.sqrt(len(draws)), 5, 40))
    ax.hist(draws, bins, color="#7fb8d8", edgecolor="white", linewidth=0.5)
    value, lower, upper = (
        estimate.rounded(x).replace("-", "−")
        for x in (estimate.value, estimate.lower, estimate.upper)
    )
    ax.axvline(estimate.value, color=canvas.INK, label=f"Estimate, {value}")
    ax.axvline(
        estimate.lower, color=canvas.INK, ls="--", lw=1, label=f"95% interval, {lower} to {upper}"
    )
    ax.axvline(estimate.upper, color=canvas.INK, ls="--", lw=1)
    if draws.min() - np.ptp(draws) <= 0 <= draws.max() + np.ptp(draws):
        ax.axvline(0, color=canvas.VERMILION, ls=":", label="No effect")
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(canvas.plain_numbers())
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    failed = sum(refits.failures.values())
    note = f"{len(draws):,} refits to simulated events."
    canvas.legend_below(
        ax, note=note + f" Another {failed:,} failed, and are left out." * bool(failed)
    )
    return ax
