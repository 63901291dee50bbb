"""The causal estimands, for a fit and for its bootstrap alike."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import MeanMeasure, contrast, while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.estimate import Estimate, at_most_seen, withheld, withheld_single
from geocausal.core.inference.intervals import total_effect
from geocausal.errors import InputError, require_choice
from geocausal.messages import Message
from geocausal.results import arguments
from geocausal.results.arguments import Allocation
from geocausal.results.state import Evaluator, Functional
from geocausal.results.tables import effect_table, ring_table


class Estimands:
    """Expected counts and their contrasts, given the events before treatment.

    An allocation is ``"observed"``, ``"none"``, ``"all"``, or booleans over the cells, or a list
    of their names. Cells keep their own dates, arm and dose; one that was never treated gets the
    first date, the first arm and the mean dose. To change those, give a Series of dates, arms or
    doses, or a table with any of the columns ``start``, ``end``, ``arm`` and ``dose``. A set of
    allocations is a list of allocations, or a table of booleans with one in each row.
    With doses, ``"a tenth less"`` is the observed allocation with every dose cut by a tenth.
    A table of spells, or of doses by cell and date, is an allocation too, in the forms that ``fit``
    takes. Where a table of doses says nothing, the observed doses hold.

    A result whose cascades explode, or that needs doses far from those that were given, is not
    identified. It is NaN, with a warning that gives the cause.
    """

    def __init__(self, state: Evaluator) -> None:
        self.state = state

    def expected_count(
        self, z: Allocation = "observed", *, region: Any = None, period: Any = None
    ) -> Estimate:
        """Return the expected number of events after treatment.

        Parameters
        ----------
        z : allocation, default "observed"
            Which cells are treated.
        region : polygon, GeoSeries or GeoDataFrame, optional
            Where to count. By default, in all the cells. Parts outside them count nothing.
        period : pair of times, optional
            When to count. By default, from treatment to the end. It may reach past the end; the
            count is still given the events before treatment only.

        Returns
        -------
        Estimate
        """
        schedule = self._allocation(z)
        scope = self._scope(region, period)

        def estimate() -> Estimate:
            found = self.state.estimates(
                lambda m: m.covering(schedule).counts(schedule, scope).total()
            )
            found = found._replace(lower=np.maximum(found.lower, 0.0))
            return found.single(self._is_seen([schedule], scope.period))

        return withheld_single(estimate, self.state.obstacles(schedule, scope=scope))

    def daite(
        self,
        a: Allocation = "observed",
        b: Allocation = "none",
        *,
        region: Any = None,
        period: Any = None,
    ) -> Estimate:
        """Return the expected count under one allocation, minus that under another.

        Parameters
        ----------
        a, b : allocation
            By default, the policy as it was against no policy.
        region, period : optional
            As in `expected_count`.

        Returns
        -------
        Estimate
            Negative if there are fewer events under ``a``.
        """
        pair = self._pair(a, b)
        scope = self._scope(region, period)
        is_whole = region is None and period is None

        def effect(measure: MeanMeasure) -> Quantity:
            if is_whole and not pair[1].treated.any():
                return total_effect(measure, pair[0])
            return contrast(measure, *pair, scope).total()

        def estimate() -> Estimate:
            found = self.state.estimates(effect)
            if (
                is_whole
                and self._is_seen(pair[:1], None)
                and self.state.study.design.weight is None
            ):
                found = at_most_seen(found, self.state.study.observed_counts.sum())
            return found.single(self._is_seen(pair, scope.period))

        return withheld_single(estimate, self.state.obstacles(*pair, scope=scope))

    def percent_change(
        self,
        a: Allocation = "observed",
        b: Allocation = "none",
        where: str = "treated",
        *,
        region: Any = None,
    ) -> Estimate:
        """Return the change in the expected count from one allocation to another, in per cent.

        Parameters
        ----------
        a, b : allocation
            By default, the policy as it was against no policy.
        where : {"treated", "all"}, default "treated"
            In the cells while either allocation treats them, or in the whole window.
        region : polygon, GeoSeries or GeoDataFrame, optional
            Count only what lies in this, as in `expected_count`. Regions differ in their effect
            only as far as the fit lets them: see its argument ``group``.

        Returns
        -------
        Estimate
            A value of -14 means 14% fewer events under ``a``.
        """
        require_choice("where", where, ("treated", "all"))
        pair = self._pair(a, b)
        end = self.state.study.catalogue.setting.end
        if where == "treated" and not any(z.onset < end for z in pair):
            raise InputError(
                "Neither allocation treats a cell before the study's end. Use where='all'."
            )
        if where == "treated":
            whole_cells, scopes = arguments.treated_part(self.state.study, region, pair)
        else:
            whole_cells, scopes = None, [self._scope(region, None)]

        def totals(measure: MeanMeasure) -> tuple[Quantity, Quantity]:
            measure = measure.covering(*pair)
            parts = [[measure.counts(z, scope).total() for z in pair] for scope in scopes]
            if whole_cells is not None:
                parts.append([cells.total(whole_cells) for cells in while_treated(measure, *pair)])
            new, old = (reduce(add, side) for side in zip(*parts, strict=True))
            return new, old

        def estimate() -> Estimate:
            return self.state.percent(totals).single(self._is_seen(pair, None))

        return withheld_single(estimate, self.state.obstacles(*pair))

    def ite(self, z: Allocation = "observed") -> pd.DataFrame:
        """Return what treating each cell does to its own count, the others being as in ``z``.

        Returns
        -------
        DataFrame
            By cell: ``ite``, ``se``, ``lower``, ``upper``, ``mc_error`` and ``on_support``.
        """
        treated = self._allocation(z)
        found = self.state.estimates(lambda m: m.covering(treated).ite(treated))
        columns = withheld(found, self.state.obstacles(treated, treated.treating(False)))._asdict()
        table = self.state.study.by_cell(columns).rename(columns={"value": "ite"})
        return table.assign(on_support=False)

    def aite(self, z: Allocation = "observed") -> Estimate:
        """Return the mean of `ite` over the cells."""
        return self.taite([z])

    def taite(self, zs: Any) -> Estimate:
        """Return the mean of `aite` over a set of allocations."""
        z = self._allocation("observed")
        return self._single(self._taite(zs), [z, z.treating(False)])

    def dtaite(self, zs_a: Any, zs_b: Any) -> Estimate:
        """Return `taite` over one set of allocations, minus that over another.

        Without thinning, ``cross="local"`` or displacement, a cell's ITE does not depend on the
        other cells' treatment, and this is exactly zero. The exception is ``cross=True`` with no
        other cell treated, where treating a cell also brings the treated component into being.
        """
        first = self._taite(zs_a)
        second = self._taite(zs_b)
        z = self._allocation("observed")
        return self._single(lambda m: first(m) - second(m), [z, z.treating(False)])

    def carry_over(self, z: Allocation = "observed") -> Estimate:
        """Return the expected number of events that descend from those before treatment."""
        treated = self._allocation(z)
        is_seen = self._is_seen([treated], None)
        return self._single(
            lambda m: m.covering(treated).carried(treated).total(), [treated], is_seen
        )

    def decompose(self, z: Allocation = "observed") -> pd.DataFrame:
        """Split the effect of an allocation, against none, into its parts.

        Returns
        -------
        DataFrame
            The fields of an `Estimate`, for these rows. ``direct``: the treated cells' ITEs.
            ``spillover``: what cells' treatment does to other cells. ``total``: their sum, the
            DAITE. ``carry_over``: the events that descend from those before treatment, which
            are part of the expected count, and no part of the effect unless labels cross.

            With displacement, ``displaced`` is the change that comes of the neighbours' own
            background, and ``triggered`` the rest of the spillover. With ``cross=True``, ``jump``
            is the part of the total that any treatment at all would bring, however small.

            With ``triggering="thinned"``, ``direct`` counts the events that the treated cells stop
            outright, and ``triggered`` the descendants that those would have had, in any cell.
        """
        schedule = self._allocation(z)
        none = schedule.treating(False)
        rows: list[str] = []

        def parts(measure: MeanMeasure) -> Quantity:
            measure = measure.covering(schedule)
            alone = replace(schedule, neighbours=None)
            total = contrast(measure, schedule, none).total()
            thins = measure.descent.model.thins
            own = measure.stopped(alone) if thins else measure.ite(alone)
            direct = own.total(schedule.treated)
            found = {"direct": direct, "spillover": total - direct, "total": total}
            found["carry_over"] = measure.carried(schedule).total()
            if schedule.neighbours is not None:
                undisplaced = contrast(measure, alone, alone.treating(False)).total()
                found |= {"displaced": total - undisplaced, "triggered": undisplaced - direct}
            elif thins:
                found["triggered"] = found["spillover"]
            if measure.descent.model.cross is True:
                found["jump"] = measure.jump(schedule).total(float(schedule.treated.any()))
            rows[:] = found
            return Quantity.stack(found.values())

        estimates = withheld(self.state.estimates(parts), self.state.obstacles(schedule, none))
        table = pd.DataFrame(estimates._asdict(), index=rows)
        seen = self._is_seen([schedule], None)
        return table.assign(on_support=seen & (table.index == "carry_over"))

    def arm_effects(self) -> pd.DataFrame:
        """Return the effect of each arm: of its cells' treatment, against no treatment at all.

        Returns
        -------
        DataFrame
            By arm: its ``cells``; the ``effect`` in the whole window, with ``se``, ``lower`` and
            ``upper``; and ``pct``, ``pct_lo`` and ``pct_hi`` in its cells while they are treated.
        """
        z = self._allocation("observed")
        if not z.arms:
            raise InputError(
                Message("This study has no arms. Name their column with {arm=} in fit.")
            )
        arms = [z.in_arm(k) for k in range(len(z.arms))]
        table = effect_table(self.state, arms, pd.Index(z.arms, name="arm"))
        table.insert(0, "cells", [int(arm.treated.sum()) for arm in arms])
        return table

    def ring_effects(self) -> pd.DataFrame:
        """Return what the whole policy did in the sites' zones, and in each ring around them.

        A fall in a ring shows that the effect reaches that far, and a rise that events were
        displaced to it. Each row includes what spills over from the others through triggering.

        Returns
        -------
        DataFrame
            By ring, with 0 for the zones: its distances ``ring_from`` and ``ring_to``; its
            ``cells``; the ``effect`` in those cells while their site is active, with ``se``,
            ``lower`` and ``upper``; and the same in per cent, ``pct``, ``pct_lo`` and ``pct_hi``.
        """
        return ring_table(self.state)

    def dose_response(self, doses: Any = None) -> pd.DataFrame:
        """Return the effect that the treated cells would have had, had all got the same dose.

        Parameters
        ----------
        doses : list of float, optional
            By default, nine from the least dose that was given to the greatest.

        Returns
        -------
        DataFrame
            By dose, with the columns of `arm_effects` but ``cells``.
        """
        z = self._allocation("observed")
        if z.doses is None:
            raise InputError(
                Message("This study has no doses. Name their column with {dose=} in fit.")
            )
        levels = arguments.doses(z, doses)
        alike = (z.doses._replace(values=np.full_like(z.doses.values, dose)) for dose in levels)
        schedules = [replace(z, doses=given) for given in alike]
        return effect_table(self.state, schedules, pd.Index(levels, name="dose"), 1 / 4)

    def _single(
        self, functional: Functional, schedules: list[Schedule], on_support: bool = False
    ) -> Estimate:
        """Estimate one number, unless it is not identified under one of its schedules."""
        return withheld_single(
            lambda: self.state.estimates(functional).single(on_support),
            self.state.obstacles(*schedules),
        )

    def _taite(self, zs: Any) -> Functional:
        allocations = arguments.allocations(self.state.study, zs)

        def mean_ite(measure: MeanMeasure) -> Quantity:
            measure = measure.covering(*allocations)
            means = [measure.ite(z).total(1 / len(z)) for z in allocations]
            # Averaging the differences keeps equal values exactly equal.
            return sum(((mean - means[0]) * (1 / len(means)) for mean in means), means[0])

        return mean_ite

    def _allocation(self, z: Allocation) -> Schedule:
        return arguments.allocation(self.state.study, z)

    def _pair(self, a: Allocation, b: Allocation) -> tuple[Schedule, Schedule]:
        """Parse two allocations.

        If one treats no cell, it gets the other's dates, so that both are evaluated on the same
        simulated paths.
        """
        first = self._allocation(a)
        second = self._allocation(b)
        first = first if first.treated.any() else second.treating(False)
        return first, second if second.treated.any() else first.treating(False)

    def _scope(self, region: Any, period: Any) -> Scope:
        study = self.state.study
        return Scope(arguments.region(study, region), arguments.period(study, period))

    def _is_seen(self, allocations: Sequence[Schedule], period: tuple[float, float] | None) -> bool:
        setting = self.state.study.catalogue.setting
        in_data = period is None or period[1] <= setting.end
        return in_data and all(z.gives_the_same_as(setting.schedule) for z in allocations)
