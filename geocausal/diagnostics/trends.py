"""Effects over time, and the assumption of parallel trends.

Tests on the background events that a fit attributes to each cell and block of time.

Each event counts by its probability of being a background event. The test of the cells' levels is
Pearson's χ² over the clusters. The test of pre-trends is of the slope β in

    log E[count of cell c in block t] = a_c + b_t + β · x_ct,

where x grows with time in the treated cells, and is zero in the others. Only the blocks before a
cell's start are used. The slope is one Newton step from zero, and its variance is the moderated
jackknife. This needs no refit, so every summary can afford it. `event_study` has a dearer test,
which also sees trends that are not straight.

Effects by time since the start, by cohort or by period, and the test of pre-trends.

The background is refitted with a free coefficient for each step of event time, and the triggering
held. Let b be the k contrasts between the steps before the start, with the model-based covariance V
and the robust one V_r. Parallel trends are tested by Wald's statistic,

    W = bᵀ V⁻¹ b,      δ = trace(V⁻¹ V_r) / k.

The p-value is the larger of those of W under χ²(k), and of ``W / (k δ)`` under F(k, k ν), where ν
is the jackknife's degrees of freedom. Dividing by δ is Rao and Scott's first-order correction.

How the interval grows if the treated cells were drifting away from the others in secret.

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
McCullagh and Nelder (1989). Generalized Linear Models, second edition. Chapman and Hall.

Rambachan and Roth (2023). A more credible approach to parallel trends. Review of Economic Studies
90, 2555-2591.

Rao and Scott (1981). The analysis of categorical data from complex sample surveys: chi-squared
tests for goodness of fit and independence in two-way tables. Journal of the American Statistical
Association 76, 221-230.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy

from geocausal.core.background.layout import Layout, cohort_indicators
from geocausal.core.background.random_effects import FREE
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.estimation.refit import BackgroundRefitter
from geocausal.core.inference.cluster_sums import clusters, in_clustered_layers
from geocausal.core.inference.drift import Changes, dispersion_of, places_of
from geocausal.core.inference.estimate import Z_95, Estimate, Estimates, at_most_seen, withheld
from geocausal.core.inference.intervals import Gradient, as_percent, covariances, linear
from geocausal.core.inference.solution import Solution
from geocausal.core.intensity import Timeline
from geocausal.core.runtime import Array
from geocausal.errors import InputError, require_choice
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState
from geocausal.results.tables import effect_columns, percent_columns

_BLOCKS = 24
_SWEEPS = 50
_LEAST_EVENTS = 10
#: Leaving out a cluster takes no more than this share of the information about the slope.
_MOST_LEVERAGE = 0.8


class Misfit(NamedTuple):
    """A test, and the size of what it found."""

    pvalue: float
    size: float


class BackgroundCounts:
    """The background events of each cell-period, both as attributed and as expected by the fit."""

    def __init__(self, catalogue: Catalogue, solution: Solution) -> None:
        """Count in equal blocks of time, which are also cut where treatment starts."""
        catalogue = in_clustered_layers(catalogue)
        theta = solution.theta.frozen()
        self._setting = catalogue.setting
        self._solution = solution
        start = max(self._setting.scored_from, 0.0)
        end = self._setting.end
        edges = self._setting.field.resolved(np.linspace(start, end, _BLOCKS + 1))
        edges = np.union1d(edges, self._setting.treatment_time)
        scored = slice(catalogue.first_scored, None)
        timeline = Timeline(self._setting, theta, cuts=edges[1:-1])
        self._cell_periods = timeline.cell_periods
        p_background = solution.optimum.p_background[scored]
        cell_period = self._cell_periods.find(catalogue.cell[scored], catalogue.t[scored])
        background = catalogue.size[scored] * p_background
        self._seen = np.bincount(cell_period, background, len(self._cell_periods))
        self._expected = timeline.expected(theta) * timeline.scored
        self._block = np.searchsorted(edges, self._cell_periods.middle)
        self._cluster = clusters(catalogue)[self._cell_periods.cell]
        self._dispersion = dispersion_of(p_background)

    def levels(self) -> Misfit:
        """Test whether the clusters' totals vary more than they should. The size is how much."""
        from scipy.special import chdtrc

        seen, expected = (np.bincount(self._cluster, x) for x in (self._seen, self._expected))
        seen = seen[expected > 0]
        expected = expected[expected > 0]
        if len(seen) < 2 or seen.sum() < _LEAST_EVENTS:
            raise InputError("There are too few cells or background events to compare.")
        expected = expected * seen.sum() / expected.sum()
        # The 1 keeps a stray event in a tiny cell from deciding the test.
        pearson = np.sum((seen - expected) ** 2 / (self._dispersion * expected + 1))
        excess = np.sum((seen - expected) ** 2 / expected - self._dispersion) / expected.sum()
        return Misfit(float(chdtrc(len(seen) - 1, pearson)), float(np.sqrt(max(excess, 0.0))))

    def earlier_trends(self) -> Misfit:
        """Test for a steady gain of the treated cells on the others, before their start.

        The size is the log ratio that the gain would reach under treatment.
        """
        from scipy.special import stdtr

        z = self._setting.schedule
        end = self._setting.end
        cell = self._cell_periods.cell
        t = self._cell_periods.middle
        is_untreated_yet = ~z.treated[cell] | (t <= z.start[cell])
        seen = self._seen * is_untreated_yet
        fitted = self._expected * is_untreated_yet

        # Cohorts that are treated for longer weigh more, since a trend would bias them more.
        duration = np.where(z.treated, end - z.start, 0.0)
        x = duration[cell] * t / end**2
        step = self._block
        if (blocks := self._setting.blocks) is not None:  # Each block of cells has its own b_t.
            step = step + (step.max() + 1) * blocks.stratum[cell]
        margins = (cell, step) * _SWEEPS
        for groups in margins:  # Fit a_c and b_t, by iterative proportional fitting.
            fitted = fitted * _ratio(seen, fitted, groups)
        for groups in margins:  # Take out of x what those terms explain.
            x = x - _ratio(fitted * x, fitted, groups)
        score, information = _slope_terms(seen, fitted, x, self._cluster)
        total = information.sum()

        has_controls = np.bincount(self._block, fitted) > 0
        weight = self._expected * (self._cell_periods.status & has_controls[self._block])
        has_few_events = seen[z.treated[cell]].sum() < _LEAST_EVENTS
        if has_few_events or total < 1e-8 or not weight.any():
            raise InputError("Too few events before treatment compare treated cells with others.")

        slope = score.sum() / total
        least_information = (1 - _MOST_LEVERAGE) * total
        left_out = (score.sum() - score) / np.maximum(total - information, least_information)
        jackknife_variance = np.sum((left_out - slope) ** 2)
        model_variance = self._dispersion / total

        # Each cluster's own trend, on the scale of the slope, tells how far the trends drift.
        time = t * np.mean(duration[z.treated]) / end**2
        time = time - _ratio(fitted * time, fitted, cell)
        row = 2 * self._cluster + np.where(z.treated[cell], 1, 0)
        own_score, own_information = _slope_terms(seen, fitted, time, row)
        is_treated = np.arange(len(own_score)) % 2 == 1
        place = places_of(row, self._setting.field.cell_points[cell], len(own_score))
        trends = Changes(own_score, own_information, is_treated, place, self._dispersion)
        if blocks is not None:
            stratum = np.zeros(len(own_score), np.int64)
            stratum[row] = blocks.stratum[cell]
            trends = trends._replace(block=stratum)
        moderated = self._solution.moderation(trends, jackknife_variance, model_variance)

        variance = max(moderated.variance(jackknife_variance, model_variance), model_variance)
        pvalue = 2 * stdtr(moderated.df, -abs(slope) / np.sqrt(variance))
        return Misfit(float(pvalue), float(slope * np.average(x, weights=weight)))


def _slope_terms(seen: Array, fitted: Array, x: Array, group: Array) -> tuple[Array, Array]:
    """Return each group's score and information for the slope of the log count in x, at zero."""
    return np.bincount(group, (seen - fitted) * x), np.bincount(group, fitted * x**2)


def _ratio(above: Array, below: Array, groups: Array) -> Array:
    """Return, for each row, the ratio of two sums over its group."""
    return (np.bincount(groups, above) / np.maximum(np.bincount(groups, below), 1e-300))[groups]


_MOST_LEADS = 6
_MOST_PERIODS = 8
#: A prior variance on the log scale that leaves a step to the data, unless it has no events.
_LOOSE = 1.0


class PreTrend(NamedTuple):
    """The treated cells' background before their start, against the others'."""

    #: Days since the start, one more than there are steps. Empty where nothing can be tested.
    edges: Array
    #: By step: the log of its ratio, less the mean of all the steps.
    gaps: Estimates
    #: Of the test that all the gaps are zero.
    p_value: float


def event_study(state: FitState, by: str = "since") -> pd.DataFrame:
    """Return `Fit.event_study`."""
    require_choice("by", by, ("since", "cohort", "period"))
    refits = _refits(state)
    if by not in refits.tables:
        refits.tables[by] = getattr(refits, f"by_{by}")()
    table = refits.tables[by].copy()
    table.attrs["pre_trend_p"] = refits.pre_trend.p_value
    return table


def pre_trend(state: FitState) -> PreTrend:
    """Test whether the treated cells ran parallel to the others before their start."""
    return _refits(state).pre_trend


class _EventStudy:
    """The refits of one fit, each made when it is first needed."""

    def __init__(self, state: FitState) -> None:
        if state.kind is not None:
            raise InputError(
                "The kinds of event share the effect's course in time, so one kind has no event "
                "study. Ask the whole fit for it, or fit this kind's events by themselves."
            )
        self._state = replace(state)  # A copy, or the cache would keep its own key alive.
        self._catalogue = in_clustered_layers(state.study.catalogue)
        self._setting = self._catalogue.setting
        self._clock = state.study.clock
        self._z = state.study.catalogue.setting.schedule
        self._layout = Layout.of(self._setting)
        self.tables: dict[str, pd.DataFrame] = {}

    @property
    def _refitter(self) -> BackgroundRefitter:
        state = self._state
        return BackgroundRefitter(self._catalogue, state.spec, state.solution)

    @cached_property
    def _free_since(self) -> dict[str, float]:
        if self._z.is_all_at_once:
            return {}  # Time since the start is then the common curve.
        return {"since": _LOOSE * (len(self._layout.since) + 1)}

    @cached_property
    def _stepped(self) -> Solution:
        return self._refitter.refit(self._layout, self._free_since)

    def by_since(self) -> pd.DataFrame:
        """Tabulate the steps before the start, and then those since each spell began."""
        z = self._z
        before = self.pre_trend
        longest = (np.minimum(z.ends, self._setting.end) - z.starts)[z.treated].max()
        edges = np.array([0, *self._layout.since[self._layout.since < longest], longest])
        table = self._table(self._stepped, z.starts[:, :, None] + edges, [z.treated])
        earlier = pd.DataFrame(percent_columns(as_percent(before.gaps)))
        table = pd.concat([earlier, table], ignore_index=True)[table.columns]
        edges = np.concatenate([before.edges[:-1], edges])
        return pd.DataFrame({"start": edges[:-1], "end": edges[1:]}).join(table)

    def by_period(self) -> pd.DataFrame:
        """Tabulate equal periods from the first start, but those in which no cell is treated."""
        z = self._z
        edges = np.linspace(z.onset, self._setting.end, _MOST_PERIODS + 1)
        edges = np.unique(self._setting.field.resolved(edges))
        table = self._table(self._stepped, edges, [z.treated])
        overlaps = z.time_due(edges, self._setting.end)[z.treated] > 0
        table = self._dated(edges[:-1], edges[1:]).join(table)
        return table[overlaps.any(axis=0)].reset_index(drop=True)

    def by_cohort(self) -> pd.DataFrame:
        """Tabulate the cells that start together."""
        z = self._z
        starts = np.unique(z.start[z.treated])
        cohorts = [z.treated & (z.start == start) for start in starts]
        by_cohort = self._cohort_traits
        if self._setting.by_lot or self._setting.kinds is not None:
            by_cohort = cohort_indicators(self._setting.schedule)
        layout = replace(self._layout, waves=np.hstack([self._layout.waves, by_cohort]))
        solution = self._refitter.refit(layout, {"waves": _LOOSE})
        table = self._table(solution, np.array([-np.inf, np.inf]), cohorts)
        ends = np.minimum([z.end[cells].max() for cells in cohorts], self._setting.end)
        return self._dated(starts, ends).join(table)

    @property
    def _cohort_traits(self) -> Array:
        """What sets the cohorts apart in the schedule."""
        return Layout.of(replace(self._setting, surroundings=None)).traits

    def _dated(self, starts: Array, ends: Array) -> pd.DataFrame:
        return pd.DataFrame({"start": self._clock.times(starts), "end": self._clock.times(ends)})

    def _table(self, solution: Solution, cuts: Array, groups: list[Array]) -> pd.DataFrame:
        """Tabulate groups of cells, while they are treated and between their successive cuts.

        The cuts are the same for all, or are given by cell and spell of treatment.
        """
        z = self._z
        state = replace(self._state, solution=solution)
        paths_per_cell = 100 if state.economical else 500
        state = replace(state, paths=state.paths or max(2**17, paths_per_cell * len(z)))
        cuts = np.clip(cuts, z.starts[:, :, None], z.ends[:, :, None])
        cuts = self._setting.field.resolved(cuts)
        steps = cuts.shape[2]
        cuts = cuts.reshape(len(z), -1)
        # A row gathers the same phase of every spell.
        rows = [np.arange(step, cuts.shape[1], steps) for step in range(1, steps)]
        scope = Scope(cuts=cuts)
        new, old = (
            Quantity.stack(
                state.measure.counts(schedule, scope, phase).total(cells)
                for phase in rows
                for cells in groups
            )
            for schedule in (z, z.treating(False))
        )
        effects = state.estimates(lambda _: new - old)
        changes = state.percent(lambda _: (new, old))
        catalogue = state.study.catalogue
        phases = (catalogue.t[:, None] > cuts[catalogue.cell]).sum(axis=1)
        seen = [
            catalogue.total(np.isin(phases, phase) & cells[catalogue.cell])
            for phase in rows
            for cells in groups
        ]
        obstacles = list(self._state.obstacles(z, z.treating(False)))
        if state.study.design.weight is None:
            effects = at_most_seen(effects, np.array(seen))
        effects = withheld(effects, obstacles)
        changes = withheld(changes, obstacles)
        return pd.DataFrame(effect_columns(effects) | percent_columns(changes))

    @cached_property
    def pre_trend(self) -> PreTrend:
        """Free the steps before the start and the common curve, and test the steps."""
        z = self._z
        layout = self._layout
        waits = z.start[z.treated] - max(self._setting.scored_from, 0.0)
        steps = int(np.median(waits) / layout.step + 0.25)
        if steps < 2 or z.is_all_at_once:
            return PreTrend(np.zeros(0), Estimates(*np.zeros((5, 0))), np.nan)
        width = -(-steps // _MOST_LEADS)
        leads = -layout.step * width * np.arange(max(steps // width, 2) - 1, 0, -1)
        layout = replace(layout, leads=leads)
        variances = {"leads": FREE, "cohorts": FREE, "curve": _LOOSE * len(layout.knots)}
        solution = self._refitter.refit(layout, variances | self._free_since)

        timeline = Timeline(self._setting, solution.theta)
        own = layout.terms["leads"]
        weight = (timeline.expected(solution.theta) * timeline.scored) @ timeline.design()[:, own]
        contrasts = np.zeros((len(weight), len(layout)))
        contrasts[:, own] = np.eye(len(weight)) - weight / weight.sum()
        assert solution.theta.random_effects is not None
        gaps = contrasts @ solution.theta.random_effects.coefficients
        found = linear(gaps, _in_random_effects(contrasts, solution), solution)
        edges = np.array([-waits.max(), *leads, 0.0])
        return PreTrend(edges, found, _p_value(gaps[1:], contrasts[1:], solution))


def _in_random_effects(contrasts: Array, solution: Solution) -> Gradient:
    parameters = np.zeros((len(contrasts), len(solution.theta.free)))
    return Gradient(parameters, scipy.sparse.csr_array(contrasts))


def _p_value(gaps: Array, contrasts: Array, solution: Solution) -> float:
    """Return Wald's test, with Rao and Scott's correction for any drift of the clusters."""
    from scipy.special import chdtrc, fdtrc

    size = len(gaps)
    left, right = (
        _in_random_effects(contrasts[k.ravel()], solution) for k in np.indices((size, size))
    )
    model, *others = (c.reshape(size, size) for c, _ in covariances(left, right, solution))
    precision = np.linalg.pinv(model, hermitian=True)
    wald = gaps @ precision @ gaps
    p_value = 0.0
    if solution.robust and solution.robust.replicate_sets:
        inflation = max(np.trace(precision @ others[0]) / size, 1e-9)
        p_value = fdtrc(size, size * solution.robust.replicate_sets[0].df, wald / size / inflation)
    return float(max(chdtrc(size, wald), p_value))


_CACHE: "WeakKeyDictionary[FitState, _EventStudy]" = WeakKeyDictionary()


def _refits(state: FitState) -> _EventStudy:
    if state not in _CACHE:
        _CACHE[state] = _EventStudy(state)
    return _CACHE[state]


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
