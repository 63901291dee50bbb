"""Tests on the background events that a fit attributes to each cell and block of time.

Each event counts by its probability of being a background event. The test of the cells' levels is
Pearson's χ² over the clusters. The test of pre-trends is of the slope β in

    log E[count of cell c in block t] = a_c + b_t + β · x_ct,

where x grows with time in the treated cells, and is zero in the others. Only the blocks before a
cell's start are used. The slope is one Newton step from zero, and its variance is the moderated
jackknife. This needs no refit, so every summary can afford it. `event_study` has a dearer test,
which also sees trends that are not straight.

References
----------
McCullagh and Nelder (1989). Generalized Linear Models, second edition. Chapman and Hall.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.inference.cluster_sums import clusters, in_clustered_layers
from geocausal.core.inference.drift import Changes, dispersion_of, places_of
from geocausal.core.inference.solution import Solution
from geocausal.core.intensity.timeline import Timeline
from geocausal.core.runtime import Array
from geocausal.errors import InputError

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
