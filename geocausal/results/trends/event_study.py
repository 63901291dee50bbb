"""Effects by time since the start, by cohort or by period, and the test of pre-trends.

The background is refitted with a free coefficient for each step of event time, and the triggering
held. Let b be the k contrasts between the steps before the start, with the model-based covariance V
and the robust one V_r. Parallel trends are tested by Wald's statistic,

    W = bᵀ V⁻¹ b,      δ = trace(V⁻¹ V_r) / k.

The p-value is the larger of those of W under χ²(k), and of ``W / (k δ)`` under F(k, k ν), where ν
is the jackknife's degrees of freedom. Dividing by δ is Rao and Scott's first-order correction.

References
----------
Rao and Scott (1981). The analysis of categorical data from complex sample surveys: chi-squared
tests for goodness of fit and independence in two-way tables. Journal of the American Statistical
Association 76, 221-230.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy

from geocausal.core.background.layout import Layout, cohort_indicators
from geocausal.core.background.random_effects import FREE
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.estimation.background.refit import BackgroundRefitter
from geocausal.core.inference.cluster_sums import in_clustered_layers
from geocausal.core.inference.estimate import Estimates
from geocausal.core.inference.identification import at_most_seen, withheld
from geocausal.core.inference.intervals import Gradient, as_percent, covariances, linear
from geocausal.core.inference.solution import Solution
from geocausal.core.intensity.timeline import Timeline
from geocausal.core.runtime import Array
from geocausal.errors import InputError, require_choice
from geocausal.results.state import FitState
from geocausal.results.tables import effect_columns, percent_columns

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


class _Refits:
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


_CACHE: "WeakKeyDictionary[FitState, _Refits]" = WeakKeyDictionary()


def _refits(state: FitState) -> _Refits:
    if state not in _CACHE:
        _CACHE[state] = _Refits(state)
    return _CACHE[state]
