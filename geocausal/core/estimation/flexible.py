"""Learning a flexible background: its hot spots, its levels and how far they are shrunk.

The estimators move the levels together with the parameters. Between their runs, `adapt` updates
what they hold: the hot spots, and the levels' variances.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.background.immigration import Immigration
from geocausal.core.background.levels import FREE, RATES, Levels
from geocausal.core.background.timeline import Timeline
from geocausal.core.background.week import fit_week
from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.estimation.shrinkage import Origins, fit_levels, shrink
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.numerics.decay import draw_between
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array

#: Hot spots are kept if they gain this much in log-likelihood, which leaves each event out.
_CLEAR_GAIN = 5.0
_EM_STEPS = 30
#: The events on which the widths' shares are chosen, in whole cells.
_SAMPLE = 30_000
#: In a roll-out the effect may always drift this much, as a variance. Held constant, it would
#: let cells that are already treated pass for controls.
_LEAST_DRIFT = 0.1


class Learner:
    """Fits the flexible background of one catalogue."""

    def __init__(self, catalogue: Catalogue, whole: Setting) -> None:
        """Prepare for a catalogue, which may be the early part of a ``whole`` study."""
        self._catalogue, self._scored = catalogue, slice(catalogue.first_scored, None)
        self.span, schedule = whole.end, whole.schedule
        self._floors = dict.fromkeys(["cells", "curve", "dose", "cohorts"], 0.0)
        if np.ptp(schedule.start) > 0:
            self._floors["since"] = _LEAST_DRIFT
        elif not schedule.treated.all():
            self._floors["since"] = 0.0

    def begin(self, immigration: Immigration, theta: Theta) -> Theta:
        """Fit the background as if nothing were triggered."""
        assert theta.levels is not None
        nothing = np.zeros(len(self._catalogue))
        loose = replace(theta.levels, variances={"cells": 1.0, "curve": 0.1, "cohorts": FREE})
        theta = replace(theta, levels=fit_levels(origins(immigration, theta, nothing), loose))
        return self._update(immigration, theta, nothing, self.span / 20)

    def adapt(self, likelihood: Likelihood, theta: Theta, labels: Array) -> Theta:
        """Update the hot spots, the variances and the levels, given a labelling."""
        model, support, memory = likelihood.model, likelihood.support, 0.0
        if model.channels:
            memory = float(draw_between(model.in_time(theta.frozen(), 0), 0.0, support.lag, 0.9))
        memory = float(np.clip(memory, self.span / 200, self.span / 4))
        weights, own = likelihood.weights(theta), (np.arange(len(labels)), labels)
        triggered = np.maximum(weights.intensities(labels) - weights.background, 0.0)[own]
        if model.channels:  # An event with another label than its cell's is no background event.
            triggered = np.maximum(triggered, 1e9 * weights.background[own[0], 1 - labels])
        return self._update(likelihood.immigration, theta, triggered, memory)

    def _update(
        self, immigration: Immigration, theta: Theta, triggered: Array, memory: float
    ) -> Theta:
        assert theta.levels is not None
        levels, catalogue = theta.levels, self._catalogue
        arrivals = immigration.arrivals(theta.frozen())
        background = np.bincount(arrivals.event, arrivals.intensity.value, len(catalogue))
        weight = background / np.maximum(background + triggered, 1e-300)
        if type(immigration) is Immigration:  # Events that disperse blur any hot spot.
            spots = self._hot_spots(immigration, theta, weight, triggered, memory)
            levels = replace(levels, hot_spots=spots)
        if immigration.field.in_days:
            days = catalogue.setting.end - catalogue.setting.scored_from
            week = fit_week(catalogue.t[self._scored], weight[self._scored], days)
            levels = replace(levels, week=week)
        return refitted(immigration, replace(theta, levels=levels), triggered, self._floors)

    @cached_property
    def _sample(self) -> tuple[Array, HotSpots, Array]:
        """The events of every so many cells, with their bumps and the event under each."""
        rows = np.arange(len(self._catalogue))[self._scored]
        _, rank = np.unique(self._catalogue.cell[rows], return_inverse=True)
        rows = rows[rank % (len(rows) // _SAMPLE + 1) == 0]
        return rows[:: len(rows) // (2 * _SAMPLE) + 1], *HotSpots.around(self._catalogue, rows)

    @cached_property
    def _all(self) -> tuple[HotSpots, Array]:
        rows, (_, sampled, under) = np.arange(len(self._catalogue))[self._scored], self._sample
        if len(rows) < _SAMPLE:
            return sampled, under
        return HotSpots.around(self._catalogue, rows, sampled.widths)

    def _hot_spots(
        self, immigration: Immigration, theta: Theta, weight: Array, triggered: Array, memory: float
    ) -> HotSpots | None:
        """Weight each bump by its being background, and find the widths' shares by EM."""
        assert theta.levels is not None
        catalogue, field, theta = self._catalogue, immigration.field, theta.frozen()
        rows, spots, under = self._sample
        spots, own = replace(spots, weight=weight[under], memory=memory), catalogue.take(rows)

        assert theta.levels is not None
        bare = replace(theta, levels=replace(theta.levels, hot_spots=None))
        plain = immigration.arrivals(bare).intensity.value[rows]
        within = field.within_cell(theta, 0)[own.patch] * field.density_within(own.xy, own.patch)
        even, bumps = spots.components(own.t, own.xy, own.cell)
        parts = np.column_stack([np.ones(len(rows)), even[:, None] + bumps / within[:, None]])
        parts, triggered = parts * plain[:, None], triggered[rows] + 1e-300
        shares = np.full(parts.shape[1], 1 / parts.shape[1])
        for _ in range(_EM_STEPS):
            shares = shares * ((1 / (parts @ shares + triggered)) @ parts)
            shares = shares / max(shares.sum(), 1e-300)
        if not np.log((parts @ shares + triggered) / (plain + triggered)).sum() > _CLEAR_GAIN:
            return None
        spots, under = self._all
        return replace(spots, weight=weight[under], shares=shares[1:], memory=memory)


def origins(immigration: Immigration, theta: Theta, triggered: Array) -> Origins:
    """Gather what the levels' likelihood needs."""
    assert theta.levels is not None
    level = replace(theta.frozen(), levels=theta.levels.at(np.zeros(len(theta.levels.layout))))
    arrivals, timeline = immigration.arrivals(level), immigration.timeline(level)
    scored = arrivals.event >= immigration.catalogue.first_scored
    event, spell, intensity = (
        x[scored] for x in (arrivals.event, arrivals.spell, arrivals.intensity.value)
    )
    expected = immigration.expected(level).value
    return Origins(
        event, spell, intensity, triggered, timeline.spells.cell, timeline.design(), expected
    )


def refitted(
    immigration: Immigration, theta: Theta, triggered: Array, floors: Mapping[str, float]
) -> Theta:
    """Choose the variances of some terms, and fit all the levels."""
    assert theta.levels is not None
    found, levels = origins(immigration, theta, triggered), theta.levels
    for _ in range(3):
        before, levels = levels.variances, shrink(found, levels, floors)
        same = before.keys() == levels.variances.keys()
        if same and all(0.5 < before[name] / levels.variances[name] < 2 for name in before):
            break
    return normalised(replace(theta, levels=levels), immigration.timeline(theta))


def normalised(theta: Theta, timeline: Timeline) -> Theta:
    """Make the levels average to 1, and hand the difference to the rates that are free."""
    levels: Levels | None = theta.levels
    if levels is None:
        return theta
    logs, coefficients = timeline.normalisers(theta)[0], levels.coefficients.copy()
    coefficients[: len(RATES)] -= logs
    by_name = dict(zip(RATES, logs, strict=True))
    step = np.array([by_name.get(name, 0.0) for name in theta.names])
    return replace(theta.moved(step), levels=levels.at(coefficients))
