"""The terms of a flexible background, and their design matrix.

A cell-period is one cell during one interval of time. The log background of each cell-period has a
sum of coefficients, which is its row of ``X b``. The coefficients b come in these terms.

=========  ===========================================================================
rates      An offset for ``mu_0``, ``mu_1`` and ``mu_pre``, which keeps their meaning
cohorts    A mean level for the cells that are treated alike, and a slope in their surroundings
curve      A step function of time, which is free to jump where treatment changes
since      While treated: a step function of event time, the time since the start
dose       While treated: a piecewise linear function of the dose
leads      Before treatment: a step function of the time until the start
strata     A level for each block of cells, each group and each kind of event
changes    A step in that level at each epoch, which is a date when treatment changes
waves      While treated: an effect for each group or, in the event study, each cohort
cells      A level for each cell
effects    While treated: an effect for each cell
=========  ===========================================================================

Cells that were drawn by lot have no term for their cohort, since only chance sets them apart. The
variance of the cells' levels then decides how much weight their history gets.

The names of the terms are keys in saved fits. `random_effects` has their priors and their values.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from geocausal.core.data.catalogue import Groups, Setting
from geocausal.core.data.schedule import CellPeriods, Schedule
from geocausal.core.numerics.arrowhead import Inverse
from geocausal.core.runtime import Array

RATES = ("mu_0", "mu_1", "mu_pre")
#: The number of regular steps in the common curve.
_STEPS = 24
_STEPS_IN_A_ROLL_OUT = 48
#: The curve also steps at dates of treatment, and the cells form cohorts, up to so many.
_MOST_DATES = 24
_MOST_STEPS_SINCE = 8
_DOSE_KNOTS = 5
#: A cell's surroundings are so many of the nearest cells.
_NEIGHBOURS = 8
#: The term "changes" has no more coefficients than this, unless one epoch needs more.
_MOST_CHANGES = 96
#: The terms of blocks and groups. Their variance is large, and is not estimated.
LOOSE_TERMS = ("strata", "changes", "waves")
#: The terms that are random walks.
_CURVES = ("curve", "since", "dose")


@dataclass(frozen=True, eq=False)
class Layout:
    """Which coefficients there are. It depends on the setting, and not on the events."""

    #: By cell: indicators of its cohort, and its mean dose and share of treated neighbours.
    traits: Array
    #: The times at which the curve steps, and whether each of those steps is free.
    knots: Array
    jumps: Array
    #: The length of the curve's regular steps.
    step: float
    #: The times since the start at which the terms "since" and "leads" step.
    since: Array
    leads: Array
    dose_knots: Array
    #: By cell: the covariates of the terms "strata" and "changes", and those of the term "waves".
    strata: Array = field(default_factory=lambda: np.zeros((0, 0)))
    waves: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The knots at which the term "changes" steps.
    epochs: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, setting: Setting) -> "Layout":
        """Lay out the terms that a setting can identify."""
        schedule = setting.schedule
        start = max(setting.scored_from, 0.0)
        end = setting.end
        dates = schedule.dates[(schedule.dates > start) & (schedule.dates < end)]
        step = (end - start) / (_STEPS_IN_A_ROLL_OUT if len(dates) > 1 else _STEPS)
        dates = dates[:: len(dates) // (_MOST_DATES + 1) + 1]

        # The curve steps at those dates, and on a regular grid wherever that is clear of them.
        grid = schedule.first + step * np.arange(-_STEPS_IN_A_ROLL_OUT, _STEPS_IN_A_ROLL_OUT + 1)
        is_clear = np.abs(grid[:, None] - [start, *dates, end]).min(axis=1) > step / 4
        grid = grid[is_clear]
        if (panel := setting.field.panel) is not None:  # Counts show no change within a period.
            has_few_periods = len(panel.edges) <= _STEPS_IN_A_ROLL_OUT + 1
            grid = panel.edges if has_few_periods else panel.nearest_edge(grid)
            step = max(step, float(np.median(np.diff(panel.edges))))
        knots = np.union1d(grid[(grid > start) & (grid < end)], dates)

        # A jump at a date can be told from the effect only if some cell is untreated across it.
        times = knots[:, None, None]
        is_in_a_spell = ((times >= schedule.starts) & (times <= schedule.ends)).any(axis=2)
        has_controls = (~is_in_a_spell | ~schedule.treated).any(axis=1)
        jumps = np.isin(knots, dates) & has_controls

        longest = (np.minimum(schedule.ends, end) - schedule.starts).max()
        width = step * max(np.ceil(longest / step / _MOST_STEPS_SINCE), 1)

        strata = _strata(setting)
        epochs = knots if schedule.throughout else knots[jumps]
        most_epochs = max(_MOST_CHANGES // max(strata.shape[1], 1), 1)
        return cls(
            traits=_traits(setting, start),
            knots=knots,
            jumps=jumps,
            step=step,
            since=np.arange(width, longest - width / 4, width),
            leads=np.zeros(0),
            dose_knots=_dose_knots(schedule),
            strata=strata,
            waves=_waves(setting),
            epochs=epochs[:: max(-(-len(epochs) // most_epochs), 1)],
        )

    @cached_property
    def terms(self) -> dict[str, slice]:
        """The positions of each term's coefficients."""
        cells, traits = self.traits.shape
        sizes = {
            "rates": len(RATES),
            "cohorts": traits,
            "curve": len(self.knots) + 1,
            "since": len(self.since) + 1,
            "dose": len(self.dose_knots),
            "leads": len(self.leads) + 1 if len(self.leads) else 0,
            "strata": self.strata.shape[1],
            "changes": self.strata.shape[1] * len(self.epochs),
            "waves": self.waves.shape[1],
            "cells": cells,
            "effects": cells,
        }
        ends = np.cumsum([0, *sizes.values()]).tolist()
        return {name: slice(*span) for name, span in zip(sizes, pairwise(ends), strict=True)}

    @property
    def shared(self) -> int:
        """The number of coefficients that belong to no one cell. They come first."""
        return self.terms["cells"].start

    def __len__(self) -> int:
        return self.terms["effects"].stop

    @cached_property
    def differences(self) -> Array:
        """The matrix that turns each curve into its steps, which are independent in the prior."""
        matrix = np.eye(self.shared)
        for name in _CURVES:
            later = np.arange(self.terms[name].start + 1, self.terms[name].stop)
            matrix[later, later - 1] = -1.0
        return matrix

    @cached_property
    def scales(self) -> Array:
        """Each prior variance as a multiple of its term's σ², or zero where it is free."""
        scales = np.ones(len(self))
        for name in _CURVES:
            scales[self.terms[name]] /= max(len(scales[self.terms[name]]), 1)
        scales[self.terms["curve"]][1:][self.jumps] = 0.0
        scales[self.terms["rates"]] = 0.0
        return scales

    def independent(self, coefficients: Array) -> Array:
        """Turn all the coefficients into the quantities that are independent in the prior."""
        shared, own = np.split(coefficients, [self.shared])
        return np.concatenate([self.differences @ shared, own])

    def independent_variances(self, covariance: Inverse) -> Array:
        """Return the variances of those quantities, given the covariance of the coefficients."""
        shared = np.diag(self.differences @ covariance.shared_block @ self.differences.T)
        return np.concatenate([shared, covariance.own_variances])

    def precision(self, variances: Array) -> tuple[Array, Array]:
        """Return Q from their prior variances: a matrix for the shared terms, and a diagonal."""
        shared, own = np.split(1 / variances, [self.shared])
        return self.differences.T @ (shared[:, None] * self.differences), own

    def own_cuts(self, schedule: Schedule) -> Array:
        """Return, by cell, the times at which the terms that follow its start step."""
        later = np.minimum(schedule.starts[:, :, None] + self.since, _next_starts(schedule))
        return np.hstack([schedule.start[:, None] + self.leads, later.reshape(len(schedule), -1)])

    def design(self, cell_periods: CellPeriods, rate: Array, treated: Array) -> Any:
        """Return X, given each cell-period's position among `RATES` and whether it is treated."""
        schedule = cell_periods.schedule
        cell = cell_periods.cell
        t = cell_periods.middle
        since = t - schedule.starts[cell, schedule.spell_at(cell, t)]

        # Each entry is a term, and then for every row a position within that term and a value.
        entries: list[tuple[str, Any, Any]] = [("rates", rate, 1.0)]

        def add_covariates(term: str, covariates: Array, counts: Any, first: int = 0) -> None:
            """Enter the cells' covariates that are not zero, in the rows where they count."""
            positions = np.argsort(covariates == 0, axis=1, kind="stable")
            values = np.take_along_axis(covariates, positions, axis=1)
            for k in np.flatnonzero(values.any(axis=0)):
                entries.append((term, first + positions[cell, k], values[cell, k] * counts))

        add_covariates("cohorts", self.traits, 1.0)
        entries.append(("curve", np.searchsorted(self.knots, t), 1.0))
        entries.append(("since", np.searchsorted(self.since, since), treated))
        if len(self.dose_knots):
            place = np.interp(cell_periods.dose, self.dose_knots, np.arange(len(self.dose_knots)))
            below = np.minimum(place.astype(int), len(self.dose_knots) - 2)
            entries.append(("dose", below, treated * (below + 1 - place)))
            entries.append(("dose", below + 1, treated * (place - below)))
        if len(self.leads):
            ahead = schedule.treated[cell] & (since < 0)
            entries.append(("leads", np.searchsorted(self.leads, since), ahead))
        add_covariates("strata", self.strata, 1.0)
        for k, epoch in enumerate(self.epochs if self.strata.size else ()):
            add_covariates("changes", self.strata, t > epoch, k * self.strata.shape[1])
        add_covariates("waves", self.waves, treated)
        entries.append(("cells", cell, 1.0))
        entries.append(("effects", cell, treated))

        # The entries came in the order of the terms, so each row's columns are sorted.
        columns = np.empty((len(cell), len(entries)), np.int32)
        values = np.empty(columns.shape)
        for k, (term, position, value) in enumerate(entries):
            columns[:, k] = self.terms[term].start + position
            values[:, k] = value
        first = np.arange(0, columns.size + 1, len(entries), dtype=np.int32)
        shape = (len(cell), len(self))
        design = scipy.sparse.csr_array((values.ravel(), columns.ravel(), first), shape=shape)
        design.eliminate_zeros()
        return design


def _next_starts(schedule: Schedule) -> Array:
    """Return, by cell and spell of treatment, when the time since the start is next reset."""
    return np.column_stack([schedule.starts[:, 1:], np.full(len(schedule), np.inf)])[:, :, None]


def _traits(setting: Setting, start: float) -> Array:
    """Return the covariates of the term "cohorts", with a row for each cell.

    Policies go where the events are. So whatever sets a cell apart in the schedule gets a free
    mean level, and the cells' own levels are shrunk toward that.
    """
    schedule = setting.schedule
    treated = schedule.treated
    columns: list[Array] = [np.zeros((len(schedule), 0))]
    if setting.surroundings is not None:
        columns.append(setting.surroundings)
    if setting.by_lot:
        columns.append(_log_sizes(setting))
    if not (treated & ((schedule.start > start) | (schedule.ends[:, 0] < setting.end))).any():
        return np.column_stack(columns)  # No treated cell was ever seen untreated.
    if not setting.by_lot:
        columns.append(cohort_indicators(schedule))
        columns.append(treated[:, None] * _waves(setting))
        columns.append(treated[:, None] * _kind_indicators(schedule))
    if (doses := schedule.doses) is not None:
        columns.append(treated * (doses.values.mean(axis=1) - doses.centre) / doses.spread)
    if (links := schedule.neighbours) is not None:
        share = np.bincount(links.cell, links.weight * treated[links.other], len(schedule))
        columns.append(share * ~treated)
    return np.column_stack(columns)


def surroundings(setting: Setting, earlier_cell: Array) -> Array | None:
    """Return `Setting.surroundings`, given the cell of each event before the first start.

    Busy cells lie together. If the levels' prior did not know that, the neighbours' recent events
    would help to predict a quiet cell's, and would pass for their parents.
    """
    area = setting.field.cell_areas
    if len(area) <= 2 * _NEIGHBOURS or not len(earlier_cell):
        return None
    place = setting.field.cell_points
    nearest = scipy.spatial.KDTree(place).query(place, np.arange(2, _NEIGHBOURS + 2))[1]
    events = np.bincount(earlier_cell, minlength=len(area))
    log_density = np.log((events[nearest].sum(axis=1) + 0.5) / area[nearest].sum(axis=1))
    return log_density - log_density.mean()


def cohort_indicators(schedule: Schedule) -> Array:
    """Return, by cell, an indicator for each cohort, and for each arm if there are several."""
    treated = schedule.treated
    dates, cohort = np.unique(schedule.start[treated], return_inverse=True)
    indicators = _indicators(cohort * min(len(dates), _MOST_DATES) // len(dates))
    if np.ptp(schedule.arm[treated]) > 0:
        indicators = np.hstack([indicators, _indicators(schedule.arm[treated])])
    by_cell = np.zeros((len(schedule), indicators.shape[1]))
    by_cell[treated] = indicators
    return by_cell


def _log_sizes(setting: Setting) -> Array:
    """Return a column with the log of each cell's area or exposure, or none if all are alike.

    A level is a rate per unit of size. But a trial's cells are often alike in their counts, and not
    in their sizes. This covariate lets the data say which, and a lot makes it safe to adjust for.
    """
    sizes = np.bincount(setting.field.cell, setting.field.mass)
    logs = np.log(np.maximum(sizes, sizes[sizes > 0].min()))
    return (logs - logs.mean())[:, None][:, [bool(np.ptp(logs) > 1e-3)]]


def _strata(setting: Setting) -> Array:
    """Return the covariates of the terms "strata" and "changes", with a row for each cell."""
    columns = [_kind_indicators(setting.schedule)]
    if setting.blocks is not None:
        columns.append(_indicators(setting.blocks.stratum))
    if (groups := setting.groups) is not None:
        covariates = _group_covariates(groups)
        # A group whose cells are all treated alike is compared with the other groups' controls.
        has_comparison = ~setting.treated | setting.schedule.varies_within(groups.group)
        if groups.values is None and has_comparison.any():
            controls = has_comparison if setting.treated.all() else ~setting.treated
            covariates[~has_comparison] = covariates[controls].mean(axis=0)
        if has_comparison.any():
            columns.append(covariates[:, np.ptp(covariates, axis=0) > 1e-9])
    return np.hstack(columns)


def _waves(setting: Setting) -> Array:
    """Return the covariates of the groups' effects. They average to zero over the treated cells."""
    if (groups := setting.groups) is None:
        return np.zeros((len(setting.treated), 0))
    covariates = _group_covariates(groups)
    covariates -= covariates[setting.treated].mean(axis=0)
    if groups.values is None:  # A group with no treated cell is given the mean effect.
        covariates[~np.isin(groups.group, groups.group[setting.treated])] = 0.0
    return covariates[:, np.ptp(covariates, axis=0) > 0]


def _group_covariates(groups: Groups) -> Array:
    """Return, by cell, an indicator for each group, or else its number in standard deviations."""
    if groups.values is None:
        return _indicators(groups.group)
    return ((groups.values - groups.values.mean()) / groups.values.std())[:, None]


def _kind_indicators(schedule: Schedule) -> Array:
    """Return, by cell, an indicator for each kind of event, if there are kinds."""
    return _indicators(schedule.layer) if schedule.kinds else np.zeros((len(schedule), 0))


def _indicators(label: Array) -> Array:
    return (label[:, None] == np.unique(label)).astype(float)


def _dose_knots(schedule: Schedule) -> Array:
    """Return the knots of the piecewise linear function of the dose, less the mean dose."""
    if (doses := schedule.doses) is None:
        return np.zeros(0)
    given = np.unique(doses.values[schedule.treated]) - doses.centre
    if len(given) <= _DOSE_KNOTS:
        return given if len(given) > 2 else np.zeros(0)
    return np.quantile(given, np.linspace(0, 1, _DOSE_KNOTS))
