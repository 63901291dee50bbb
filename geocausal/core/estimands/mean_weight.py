"""The mean weight of an event, such as its harm, by which expected counts become expected totals.

A weight is a mark: it plays no part in the triggering, where each event counts once. Its mean, for
an event in cell c at time t, is

    m(c, t) = u_c · exp(a_cohort(c) + b_period(t) + treated · (τ + terms of arm, dose and group)).

The periods change at the dates of treatment. So τ is a difference-in-differences of the log mean
weight, and a policy that only makes events milder has an effect. With one date, the counts' ratio
times ``exp(τ)`` is the ratio that Poisson regression finds in the summed weights.

Kinds of event lie in layers of cells, and each has its own level, its own periods and its own τ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from geocausal.core.background.layout import Layout
from geocausal.core.data.catalogue import Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array


@dataclass(frozen=True, eq=False)
class WeightTerms:
    """The covariates x of the log mean weight. The first is τ's."""

    #: By cell: the constant and the cohorts; and the groups that have an effect of their own.
    traits: Array
    groups: Array
    knots: Array

    @classmethod
    def of(cls, setting: Setting) -> "WeightTerms":
        """Take the cohorts and the dates that the background can tell from the effect."""
        layout = Layout.of(setting)
        z = setting.schedule
        traits = np.column_stack([np.ones(len(z)), layout.traits])
        groups = np.zeros((len(z), 0))
        if setting.groups is not None:
            groups = setting.groups.group[:, None] == np.unique(setting.groups.group)[1:]
            traits = np.column_stack([traits, groups])
        if z.kinds is not None:
            traits = np.column_stack([traits, z.layer[:, None] == np.arange(1, z.layers)])
        return cls(traits, groups, layout.knots if z.throughout else layout.knots[layout.jumps])

    def design(self, z: Schedule, cell: Array, t: Array, treated: Array) -> Any:
        """Return x as the rows of a sparse matrix."""
        terms = z.terms(cell, t, treated)
        if z.doses is not None:
            terms["dose"] = terms["dose"] / z.doses.spread
        effects = np.column_stack([treated & (not z.throughout), *terms.values()]).astype(float)
        period = np.searchsorted(self.knots, t) * z.layers + z.layer[cell]
        periods = adder(period, (len(self.knots) + 1) * z.layers).T.tocsr()
        blocks = [
            scipy.sparse.csr_array(effects),
            scipy.sparse.csr_array(self.groups[cell] * treated[:, None].astype(float)),
            scipy.sparse.csr_array(self.traits)[cell],
            periods[:, z.layers :],
        ]
        return scipy.sparse.hstack(blocks, format="csr")


@dataclass(frozen=True, eq=False)
class MeanWeight:
    """The function m."""

    terms: WeightTerms
    coefficients: Array
    #: By cell: u, times the mean of all the weights of its kind.
    of_cell: Array

    def at(self, z: Schedule, cell: Array, t: Array, treated: Array) -> tuple[Array, Any]:
        """Return m, and the gradient of its logarithm."""
        x = self.terms.design(z, cell, t, treated)
        return self.of_cell[cell] * np.exp(x @ self.coefficients), x
