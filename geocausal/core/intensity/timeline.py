"""The background's rate in each cell-period, which is where its terms in time are put together."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from geocausal.core.background.layout import RATES, Layout
from geocausal.core.data.catalogue import FROM_THE_START, Setting
from geocausal.core.data.layers import not_with_kinds
from geocausal.core.data.schedule import Schedule
from geocausal.core.models.landing import RHO, SHIFT, thins
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import InputError


class Timeline:
    """A setting's cell-periods, cut further wherever the random effects step.

    Methods that take a ``label`` suppose that it holds in every cell-period. By default, each has
    its own status.
    """

    def __init__(
        self,
        setting: Setting,
        theta: Theta,
        schedule: Schedule | None = None,
        cuts: Any = (),
        own_cuts: Array | None = None,
    ) -> None:
        """Cut the time, under the observed schedule or another, and also at any further cuts."""
        self.setting = setting
        self._thins = thins(theta)
        self.schedule = schedule = schedule or setting.schedule
        #: Whether treatment multiplies the untreated rate, and so has no ``mu_1``.
        self._has_one_rate = self._thins or schedule.throughout
        self.layout: Layout | None = theta.random_effects.layout if theta.random_effects else None
        if setting.kinds is not None and schedule.kinds is None and self.layout is not None:
            # Without the layers, the first kind's background would pass for the whole.
            raise InputError(not_with_kinds("This"))
        common = [FROM_THE_START, setting.scored_from, setting.treatment_time, *cuts]
        own = []
        if self.layout is not None:
            common = [*common, *self.layout.knots]
            own = [setting.field.resolved(self.layout.own_cuts(schedule))]
        panel = setting.field.panel
        self._panel = panel if panel is not None and panel.varies else None
        if self._panel is not None:
            common = [*common, *self._panel.edges[1:-1]]
        if SHIFT in theta.values:
            own.append(setting.schedule.bounds)
        own += [] if own_cuts is None else [own_cuts]
        times = np.unique(np.minimum([*common, setting.end], setting.end))
        self.cell_periods = schedule.cell_periods(times, np.hstack(own) if own else None)
        self._designs: dict[int | None, Any] = {}

    @cached_property
    def scored(self) -> Array:
        """Whether each cell-period lies in the scored period."""
        return self.cell_periods.middle > self.setting.scored_from

    @cached_property
    def after(self) -> Array:
        """Whether each cell-period comes after the first start."""
        return self.cell_periods.middle > self.setting.treatment_time

    def is_treated(self, label: int | None = None) -> Array:
        """Tell whether each cell-period is under treatment."""
        return (
            self.cell_periods.status
            if label is None
            else np.full(len(self.cell_periods), bool(label))
        )

    def rate_of(self, label: int | None = None) -> Array:
        """Return the position of each cell-period's rate among `RATES`."""
        is_before = self.setting.own_rate & ~self.after
        untreated = np.where(is_before, RATES.index("mu_pre"), RATES.index("mu_0"))
        if self._has_one_rate:
            return untreated
        return np.where(self.is_treated(label), RATES.index("mu_1"), untreated)

    def design(self, label: int | None = None) -> Any:
        """Return the sparse design matrix of the random effects, with a row by cell-period."""
        if label not in self._designs:
            assert self.layout is not None
            self._designs[label] = self.layout.design(
                self.cell_periods, self.rate_of(label), self.is_treated(label)
            )
        return self._designs[label]

    def rate(self, theta: Theta, label: int | None = None) -> Factor:
        """Return the rate that the whole window would have if it were as each cell-period is."""
        cell_periods = self.cell_periods
        schedule = self.schedule
        rate = self.rate_of(label)
        treated = self.is_treated(label)
        log_gradients = {
            name: (rate == k).astype(float) for k, name in enumerate(RATES) if name in theta.names
        }
        value = np.array([theta.values.get(name, np.nan) for name in RATES])[rate]
        if theta.random_effects is not None:
            value = value * np.exp(self.design(label) @ theta.random_effects.coefficients)
        terms = schedule.terms(cell_periods.cell, cell_periods.middle, treated)
        if schedule.neighbours is not None:
            terms["displacement"] = np.where(treated, 0.0, cell_periods.treated_neighbours)
        if SHIFT in theta.values:  # It is zero wherever a cell-period is as it really was.
            observed = self.setting.schedule.status(cell_periods.cell, cell_periods.middle)
            terms[SHIFT] = observed.astype(float) - treated.astype(float)
        found = Factor(value, log_gradients) * Factor.exp(theta, terms)
        if self._panel is not None:
            found *= self._panel.factor(theta, cell_periods.cell, cell_periods.middle)
        if self._thins:
            found *= Factor.where(treated, Factor.parameter(theta, RHO.name), Factor(1.0))
        return found

    def exposure(
        self, theta: Theta, label: int | None = None, retained: Factor | None = None
    ) -> Factor:
        """Return each cell-period's share of the window times its length, with covariates in both.

        ``retained`` is the share of each patch's events that counts.
        """
        cell_periods = self.cell_periods
        field = self.setting.field

        def of(k: int) -> Factor:
            share = field.share(theta, k) * (1.0 if retained is None else retained)
            length = field.elapsed(theta, k, cell_periods.cuts).through(
                lambda elapsed: elapsed[cell_periods.closes] - elapsed[cell_periods.opens]
            )
            cell_share = share.through(lambda x: np.bincount(field.cell, x))
            return cell_share.take(cell_periods.cell) * length

        return self.by_label(cell_periods.status, of) if label is None else of(label)

    def expected(self, theta: Theta, label: int | None = None) -> Array:
        """Return the number of background events that each cell-period is expected to have."""
        theta = theta.frozen()
        return self.rate(theta, label).value * self.exposure(theta, label).value

    def by_label(self, treated: Array, factor: Callable[[int], Factor]) -> Factor:
        """Choose, row by row, what a function of the field gives for the row's label."""
        if self.setting.field.is_shared:
            return factor(0)
        return Factor.where(treated, factor(1), factor(0))

    def normalisers(self, theta: Theta) -> tuple[Array, Array]:
        """Return the log of the random effects' mean multiplier of each rate, and its gradient.

        The means are those that give each rate its meaning: over all cells after the first start
        with none treated, while due with all treated, and before the first start.
        """
        assert theta.random_effects is not None
        cell_periods = self.cell_periods
        coefficients = theta.random_effects.coefficients
        due = self.schedule.is_due(cell_periods.cell, cell_periods.middle)
        if self._has_one_rate:
            due = np.zeros_like(due)
        logs = np.zeros(len(RATES))
        gradients = np.eye(len(coefficients), len(RATES))
        before = self.scored & ~self.after & self.setting.own_rate
        for k, (label, counted) in enumerate([(0, self.after), (1, due), (0, before)]):
            share = self.setting.field.cell_share(theta.frozen(), label).value
            weight = share[cell_periods.cell] * (cell_periods.high - cell_periods.low) * counted
            logs[k] = coefficients[k]
            if weight.any():
                scaled = weight * np.exp(self.design(label) @ coefficients)
                logs[k] = np.log(scaled.sum() / weight.sum())
                gradients[:, k] = scaled @ self.design(label) / scaled.sum()
        return logs, gradients
