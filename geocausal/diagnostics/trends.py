"""Effects over time, and the assumption of parallel trends.

**The test of earlier trends** counts each event by its probability of being a background event, so
it needs no refit. It is of the slope β in

    log E[count of cell c in block of time t] = a_c + b_t + β · x_ct,

where x grows with time in the treated cells, and is zero in the others. Only the blocks before a
cell's start are used. The slope is one Newton step from zero, and its variance is the moderated
jackknife. The same counts give Pearson's χ² for lasting differences between the clusters.

**The event study** refits the background with a free coefficient for each step of time since the
start, and holds the triggering.

**Hidden trends.** Let D be the largest drift before the start: the widest gap between two of the
event study's earlier steps, on the log scale. If the study's two periods lie further apart than
those steps do, D is scaled up in proportion. A hidden trend of size M multiplies what the treated
cells would have had by at most ``exp(± M D)``. D is itself estimated, with the standard error s. So
with h the half-width of the effect's interval on the log scale, and S the treated cells' count
under the policy, each end of the interval moves out by

    b = M D + √(h² + (1.96 M s)²) − h,

    lower(M) = S − (S − lower) · exp(b),      upper(M) = S − (S − upper) · exp(−b).

This follows the bounds on relative magnitudes of Rambachan and Roth. Theirs limit each step's
change, and ours the drift over the whole period, which is less swollen by the steps' noise.

References
----------
McCullagh and Nelder (1989). Generalized Linear Models, second edition. Chapman and Hall.

Rambachan and Roth (2023). A more credible approach to parallel trends. Review of Economic Studies
90, 2555-2591.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from geocausal.core.background.layout import Layout, cohort_indicators
from geocausal.core.background.random_effects import FREE
from geocausal.core.data.catalogue import Setting
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.estimation.refit import BackgroundRefitter
from geocausal.core.inference.cluster_sums import clusters, in_clustered_layers
from geocausal.core.inference.drift import Changes, dispersion_of, places_of
from geocausal.core.inference.estimate import Z_95, Estimate, Estimates, at_most_seen, withheld
from geocausal.core.inference.intervals import (
    Gradient,
    as_percent,
    conditioned_on_count,
    linear,
    of_counts,
)
from geocausal.core.inference.solution import Solution
from geocausal.core.intensity import Timeline
from geocausal.core.runtime import Array
from geocausal.errors import InputError, require_choice
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState, once_per_fit
from geocausal.results.tables import effect_columns, percent_columns

#: The multiples of the largest earlier drift that `trend_bounds` tries by default.
SIZES = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0)
_LARGEST_SIZE = 1e6
_BLOCKS = 24
_MOST_SWEEPS = 50
_SETTLED = 1e-9
_LEAST_EVENTS = 10
#: Leaving out a cluster takes no more than this share of the information about the slope.
_MOST_LEVERAGE = 0.8
_MOST_LEADS = 6
_MOST_PERIODS = 8
#: A prior variance on the log scale that leaves a step to the data, unless it has no events.
_LOOSE = 1.0


class _BackgroundCounts:
    """The background events of each cell-period, both as attributed and as expected by the fit."""

    def __init__(self, state: FitState) -> None:
        """Count in equal blocks of time, which are also cut where treatment starts."""
        catalogue = in_clustered_layers(state.study.catalogue)
        theta = state.solution.theta.frozen()
        self.setting = setting = catalogue.setting
        edges = np.linspace(max(setting.scored_from, 0.0), setting.end, _BLOCKS + 1)
        edges = np.union1d(setting.field.resolved(edges), setting.treatment_time)
        timeline = Timeline(setting, theta, cuts=edges[1:-1])
        self.cell_periods = timeline.cell_periods
        scored = slice(catalogue.first_scored, None)
        p_background = state.solution.optimum.p_background[scored]
        cell_period = self.cell_periods.find(catalogue.cell[scored], catalogue.t[scored])
        background = catalogue.size[scored] * p_background
        self.seen = np.bincount(cell_period, background, len(self.cell_periods))
        self.expected = timeline.expected(theta) * timeline.scored
        self.block = np.searchsorted(edges, self.cell_periods.middle)
        self.cluster = clusters(catalogue)[self.cell_periods.cell]
        self.dispersion = dispersion_of(p_background)


def lasting_differences(state: FitState) -> float:
    """Return the p-value of the test that the clusters' totals vary no more than they should."""
    counts = _BackgroundCounts(state)
    seen, expected = (np.bincount(counts.cluster, x) for x in (counts.seen, counts.expected))
    seen = seen[expected > 0]
    expected = expected[expected > 0]
    if len(seen) < 2 or seen.sum() < _LEAST_EVENTS:
        raise InputError("There are too few cells or background events to compare.")
    expected = expected * seen.sum() / expected.sum()
    # The 1 keeps a stray event in a tiny cell from deciding the test.
    pearson = np.sum((seen - expected) ** 2 / (counts.dispersion * expected + 1))
    return float(scipy.special.chdtrc(len(seen) - 1, pearson))


class EarlierTrend(NamedTuple):
    """The test's p-value, and the log ratio that the trend would reach under treatment."""

    pvalue: float
    size: float


@once_per_fit
def earlier_trends(state: FitState) -> EarlierTrend:
    """Test for a steady gain of the treated cells on the others, before their start."""
    counts = _BackgroundCounts(state)
    setting = counts.setting
    z = setting.schedule
    end = setting.end
    cell = counts.cell_periods.cell
    t = counts.cell_periods.middle
    is_untreated_yet = ~z.treated[cell] | (t <= z.start[cell])
    seen = counts.seen * is_untreated_yet
    fitted = counts.expected * is_untreated_yet

    # Cohorts that are treated for longer weigh more, since a trend would bias them more.
    duration = np.where(z.treated, end - z.start, 0.0)
    x = duration[cell] * t / end**2
    step = counts.block
    if (blocks := setting.blocks) is not None:  # Each block of cells has its own b_t.
        step = step + (step.max() + 1) * blocks.stratum[cell]
    for _ in range(_MOST_SWEEPS):  # Fit a_c and b_t, by iterative proportional fitting.
        last = fitted
        for groups in (cell, step):
            fitted = fitted * _ratio(seen, fitted, groups)
        if np.abs(fitted - last).sum() <= _SETTLED * last.sum():
            break
    for _ in range(_MOST_SWEEPS):  # Take out of x what those terms explain.
        last = x
        for groups in (cell, step):
            x = x - _ratio(fitted * x, fitted, groups)
        if np.abs(x - last).max() <= _SETTLED:
            break
    score, information = _slope_terms(seen, fitted, x, counts.cluster)
    total = information.sum()

    has_controls = np.bincount(counts.block, fitted) > 0
    weight = counts.expected * (counts.cell_periods.status & has_controls[counts.block])
    has_few_events = seen[z.treated[cell]].sum() < _LEAST_EVENTS
    if has_few_events or total < 1e-8 or not weight.any():
        raise InputError("Too few events before treatment compare treated cells with others.")

    slope = score.sum() / total
    least_information = (1 - _MOST_LEVERAGE) * total
    left_out = (score.sum() - score) / np.maximum(total - information, least_information)
    jackknife_variance = np.sum((left_out - slope) ** 2)
    model_variance = counts.dispersion / total

    # Each cluster's own trend, on the scale of the slope, tells how far the trends drift.
    time = t * np.mean(duration[z.treated]) / end**2
    time = time - _ratio(fitted * time, fitted, cell)
    row = 2 * counts.cluster + np.where(z.treated[cell], 1, 0)
    own_score, own_information = _slope_terms(seen, fitted, time, row)
    is_treated = np.arange(len(own_score)) % 2 == 1
    place = places_of(row, setting.field.cell_points[cell], len(own_score))
    trends = Changes(own_score, own_information, is_treated, place, counts.dispersion)
    if blocks is not None:
        stratum = np.zeros(len(own_score), np.int64)
        stratum[row] = blocks.stratum[cell]
        trends = trends._replace(block=stratum)
    moderated = state.solution.moderation(trends, jackknife_variance, model_variance)

    variance = max(moderated.variance(jackknife_variance, model_variance), model_variance)
    pvalue = 2 * scipy.special.stdtr(moderated.df, -abs(slope) / np.sqrt(variance))
    return EarlierTrend(float(pvalue), float(slope * np.average(x, weights=weight)))


def _slope_terms(seen: Array, fitted: Array, x: Array, group: Array) -> tuple[Array, Array]:
    """Return each group's score and information for the slope of the log count in x, at zero."""
    return np.bincount(group, (seen - fitted) * x), np.bincount(group, fitted * x**2)


def _ratio(above: Array, below: Array, groups: Array) -> Array:
    """Return, for each row, the ratio of two sums over its group."""
    return (np.bincount(groups, above) / np.maximum(np.bincount(groups, below), 1e-300))[groups]


def event_study(state: FitState, by: str = "since") -> pd.DataFrame:
    """Return `Fit.event_study`."""
    tables = {"since": _by_since, "cohort": _by_cohort, "period": _by_period}
    require_choice("by", by, tables)
    table = tables[by](state).copy()
    table.attrs["pre_trend_p"] = np.nan
    if state.solution.earlier_rules is not None:
        table.attrs["pre_trend_p"] = _steps(state).earlier_p_value
        return table
    with suppress(InputError):  # There may be nothing to test.
        table.attrs["pre_trend_p"] = earlier_trends(state).pvalue
    return table


class _Steps(NamedTuple):
    """The refits that free the steps of time before the start, and those since."""

    #: Days since the start, one more than there are earlier steps. Empty if there are too few.
    edges: Array
    #: By earlier step: the log of the treated cells' ratio to the others', less the steps' mean.
    gaps: Estimates
    since: Solution
    #: For a fit that an earlier release saved: its test that all the gaps are zero.
    earlier_p_value: float = np.nan


def _refitter(state: FitState) -> tuple[BackgroundRefitter, Setting]:
    if state.kind is not None:
        raise InputError(
            "The kinds of event share the effect's course in time, so one kind has no event "
            "study. Ask the whole fit for it, or fit this kind's events by themselves."
        )
    catalogue = in_clustered_layers(state.study.catalogue)
    return BackgroundRefitter(catalogue, state.spec, state.solution), catalogue.setting


@once_per_fit
def _steps(state: FitState) -> _Steps:
    refitter, setting = _refitter(state)
    layout = Layout.of(setting)
    z = state.study.catalogue.setting.schedule
    # If all the cells start at once, the time since the start is the common curve.
    free_since = {} if z.is_all_at_once else {"since": _LOOSE * (len(layout.since) + 1)}
    since = refitter.refit(layout, free_since)

    waits = z.start[z.treated] - max(setting.scored_from, 0.0)
    steps = int(np.median(waits) / layout.step + 0.25)
    if steps < 2 or z.is_all_at_once:
        return _Steps(np.zeros(0), Estimates(*np.zeros((5, 0))), since)
    width = -(-steps // _MOST_LEADS)
    leads = -layout.step * width * np.arange(max(steps // width, 2) - 1, 0, -1)
    layout = replace(layout, leads=leads)
    variances = {"leads": FREE, "cohorts": FREE, "curve": _LOOSE * len(layout.knots)}
    solution = refitter.refit(layout, variances | free_since)

    theta = solution.theta
    assert theta.random_effects is not None
    timeline = Timeline(setting, theta)
    own = layout.terms["leads"]
    weight = (timeline.expected(theta) * timeline.scored) @ timeline.design()[:, own]
    contrasts = np.zeros((len(weight), len(layout)))
    contrasts[:, own] = np.eye(len(weight)) - weight / weight.sum()
    slopes = Gradient(np.zeros((len(weight), len(theta.free))), scipy.sparse.csr_array(contrasts))
    gaps = linear(contrasts @ theta.random_effects.coefficients, slopes, solution)
    found = _Steps(np.array([-waits.max(), *leads, 0.0]), gaps, since)
    if (rules := solution.earlier_rules) is None:
        return found
    return found._replace(earlier_p_value=rules.pre_trend_p(gaps.value, slopes, solution))


@once_per_fit
def _by_since(state: FitState) -> pd.DataFrame:
    """Tabulate the steps before the start, and then those since each spell began."""
    setting = state.study.catalogue.setting
    z = setting.schedule
    steps = _steps(state)
    assert steps.since.theta.random_effects is not None
    cuts = steps.since.theta.random_effects.layout.since
    longest = (np.minimum(z.ends, setting.end) - z.starts)[z.treated].max()
    edges = np.array([0, *cuts[cuts < longest], longest])
    table = _effects(state, steps.since, z.starts[:, :, None] + edges, [z.treated])
    earlier = pd.DataFrame(percent_columns(as_percent(steps.gaps)))
    table = pd.concat([earlier, table], ignore_index=True)[table.columns]
    edges = np.concatenate([steps.edges[:-1], edges])
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:]}).join(table)


@once_per_fit
def _by_period(state: FitState) -> pd.DataFrame:
    """Tabulate equal periods from the first start, but those in which no cell is treated."""
    setting = state.study.catalogue.setting
    z = setting.schedule
    edges = np.unique(setting.field.resolved(np.linspace(z.onset, setting.end, _MOST_PERIODS + 1)))
    table = _effects(state, _steps(state).since, edges, [z.treated])
    overlaps = z.time_due(edges, setting.end)[z.treated] > 0
    table = _dated(state, edges[:-1], edges[1:]).join(table)
    return table[overlaps.any(axis=0)].reset_index(drop=True)


@once_per_fit
def _by_cohort(state: FitState) -> pd.DataFrame:
    """Tabulate the cells that start together."""
    refitter, setting = _refitter(state)
    if setting.by_lot or setting.kinds is not None:
        by_cohort = cohort_indicators(setting.schedule)
    else:
        by_cohort = Layout.of(replace(setting, surroundings=None)).traits
    layout = Layout.of(setting)
    layout = replace(layout, waves=np.hstack([layout.waves, by_cohort]))
    solution = refitter.refit(layout, {"waves": _LOOSE})

    z = state.study.catalogue.setting.schedule
    starts = np.unique(z.start[z.treated])
    cohorts = [z.treated & (z.start == start) for start in starts]
    ends = np.minimum([z.end[cells].max() for cells in cohorts], setting.end)
    table = _effects(state, solution, np.array([-np.inf, np.inf]), cohorts)
    return _dated(state, starts, ends).join(table)


def _dated(state: FitState, starts: Array, ends: Array) -> pd.DataFrame:
    clock = state.study.clock
    return pd.DataFrame({"start": clock.times(starts), "end": clock.times(ends)})


def _effects(fitted: FitState, refit: Solution, cuts: Array, groups: list[Array]) -> pd.DataFrame:
    """Tabulate groups of cells, while they are treated and between their successive cuts.

    The cuts are the same for all, or are given by cell and spell of treatment.
    """
    catalogue = fitted.study.catalogue
    z = catalogue.setting.schedule
    paths_per_cell = 100 if fitted.economical else 500
    paths = fitted.paths or max(2**17, paths_per_cell * len(z))
    state = replace(fitted, solution=refit, paths=paths)
    cuts = np.clip(cuts, z.starts[:, :, None], z.ends[:, :, None])
    cuts = catalogue.setting.field.resolved(cuts)
    steps = cuts.shape[2]
    cuts = cuts.reshape(len(z), -1)
    # A row gathers the same phase of every spell, in one group.
    phases = [np.arange(step, cuts.shape[1], steps) for step in range(1, steps)]
    rows = list(product(phases, groups))
    scope = Scope(cuts=cuts)
    new, old = (
        Quantity.stack(state.measure.counts(to, scope, phase).total(cells) for phase, cells in rows)
        for to in (z, z.treating(False))
    )
    # This is `FitState.estimates`, but from the sample paths that have just been followed.
    for_counts = conditioned_on_count(state.with_weights, state.measure, scope, np.arange(1, steps))
    effects = of_counts(new - old, for_counts)
    changes = state.percent(lambda _: (new, old))
    if state.study.design.weight is None:
        own = (catalogue.t[:, None] > cuts[catalogue.cell]).sum(axis=1)
        seen = [catalogue.total(np.isin(own, at) & cells[catalogue.cell]) for at, cells in rows]
        effects = at_most_seen(effects, np.array(seen))
    obstacles = list(fitted.obstacles(z, z.treating(False)))
    effects, changes = (withheld(found, obstacles) for found in (effects, changes))
    return pd.DataFrame(effect_columns(effects) | percent_columns(changes))


class Drift(NamedTuple):
    """D and s."""

    size: float
    error: float


def trend_bounds(state: FitState, sizes: Sequence[float] | None = None) -> pd.DataFrame:
    """Return `Fit.trend_bounds`."""
    multiples = _checked(SIZES if sizes is None else sizes)
    drift = _largest_drift(state)
    estimands = Estimands(state)
    effect = estimands.daite()
    if effect.not_identified:
        raise InputError(
            "The effect is not identified, so it has no bounds. " + effect.not_identified
        )
    z = state.study.catalogue.setting.schedule
    treated = float(while_treated(state.measure, z, z.treating(False))[0].value.sum())
    return bounds_table(effect, estimands.percent_change(), treated, drift, multiples)


def _largest_drift(state: FitState) -> Drift:
    """Measure the largest drift before the start."""
    setting = state.study.catalogue.setting
    z = setting.schedule
    before = None
    if not z.throughout and state.study.catalogue.first_scored < state.study.catalogue.first_post:
        before = _steps(state)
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
