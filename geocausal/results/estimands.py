"""The causal estimands, for a fit and for its bootstrap alike."""

from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.runtime import Array
from geocausal.results import arguments
from geocausal.results.arguments import Allocation
from geocausal.results.estimate import Estimate
from geocausal.results.state import Evaluator, Functional


class Estimands:
    """Expected counts and their contrasts, given the events before treatment.

    An allocation is ``"observed"``, ``"none"``, ``"all"``, or a boolean Series or array over the
    cells. A set of allocations is a list of those, or a table with one in each row.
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
        treated, zones, span = self._allocation(z), *self._where_and_when(region, period)
        estimates = self.state.estimates(lambda m: m.counts_in(treated, zones, span).sum(axis=0))
        estimates = estimates._replace(lower=np.maximum(estimates.lower, 0.0))
        return estimates.single(self._is_seen([treated], span))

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
        pair = [self._allocation(a), self._allocation(b)]
        zones, span = self._where_and_when(region, period)

        def contrast(measure: MeanMeasure) -> Array:
            first, second = (measure.counts_in(z, zones, span) for z in pair)
            return (first - second).sum(axis=0)

        return self.state.estimates(contrast).single(self._is_seen(pair, span))

    def ite(self, z: Allocation = "observed") -> pd.DataFrame:
        """Return what treating each cell does to its own count, the others being as in ``z``.

        Returns
        -------
        DataFrame
            By cell: ``ite``, ``se``, ``lower``, ``upper``, ``mc_error`` and ``on_support``.
        """
        treated = self._allocation(z)
        columns = self.state.estimates(lambda m: m.ite(treated))._asdict()
        table = self.state.study.by_cell(columns).rename(columns={"value": "ite"})
        return table.assign(on_support=False)

    def aite(self, z: Allocation = "observed") -> Estimate:
        """Return the mean of `ite` over the cells."""
        return self.taite([z])

    def taite(self, zs: Any) -> Estimate:
        """Return the mean of `aite` over a set of allocations."""
        return self.state.estimates(self._taite(zs)).single(False)

    def dtaite(self, zs_a: Any, zs_b: Any) -> Estimate:
        """Return `taite` over one set of allocations, minus that over another.

        Unless the model has ``cross="local"``, a cell's ITE does not depend on the other cells'
        treatment, and this is exactly zero. The exception is ``cross=True`` with no other cell
        treated, where treating a cell also brings the treated component into being.
        """
        first, second = self._taite(zs_a), self._taite(zs_b)
        return self.state.estimates(lambda m: first(m) - second(m)).single(False)

    def carry_over(self, z: Allocation = "observed") -> Estimate:
        """Return the expected number of events that descend from those before treatment."""
        treated = self._allocation(z)
        estimates = self.state.estimates(lambda m: m.carried(treated).sum(axis=0))
        return estimates.single(self._is_seen([treated], None))

    def decompose(self, z: Allocation = "observed") -> pd.DataFrame:
        """Split the effect of an allocation, against none, into its parts.

        Returns
        -------
        DataFrame
            The fields of an `Estimate`, for these rows. ``direct``: the treated cells' ITEs.
            ``spillover``: what cells' treatment does to other cells. ``total``: their sum, the
            DAITE. ``carry_over``: the events that descend from those before treatment, which
            are part of the expected count, and no part of the effect unless labels cross.
        """
        treated = self._allocation(z)

        def parts(measure: MeanMeasure) -> Array:
            total = (measure.counts(treated) - measure.counts(np.zeros_like(treated))).sum(axis=0)
            direct = measure.ite(treated)[treated].sum(axis=0)
            return np.array([direct, total - direct, total, measure.carried(treated).sum(axis=0)])

        rows = ["direct", "spillover", "total", "carry_over"]
        table = pd.DataFrame(self.state.estimates(parts)._asdict(), index=rows)
        return table.assign(on_support=[False, False, False, self._is_seen([treated], None)])

    def _taite(self, zs: Any) -> Functional:
        allocations = arguments.allocations(self.state.study, zs)

        def mean_ite(measure: MeanMeasure) -> Array:
            first, *others = (measure.ite(z).mean(axis=0) for z in allocations)
            # Averaging the differences keeps equal values exactly equal.
            return first + sum(other - first for other in others) / len(allocations)

        return mean_ite

    def _allocation(self, z: Allocation) -> Array:
        return arguments.allocation(self.state.study, z)

    def _where_and_when(self, region: Any, period: Any) -> tuple[Any, Any]:
        return arguments.region(self.state.study, region), arguments.period(
            self.state.study, period
        )

    def _is_seen(self, allocations: list[Array], period: tuple[float, float] | None) -> bool:
        setting = self.state.study.catalogue.setting
        in_data = period is None or period[1] <= setting.end
        return in_data and all(np.array_equal(z, setting.treated) for z in allocations)
