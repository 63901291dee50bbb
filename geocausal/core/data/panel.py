"""The periods of a table of counts, and what differs between the cells in each.

Nothing is known of when an event fell within its period. So the background is constant there: the
curve in time, the covariates and the treatment all step at the periods' edges. Without triggering,
the likelihood of the events is then that of a Poisson regression of the counts,

    y_ck ~ Poisson(rate_ck · length_k · exposure_ck · exp(Σ_j b_j x_jck)),

for cell c and period k. A period that was not observed in a cell has no exposure there.

References
----------
Holford (1980). The analysis of rates and of survivorship using log-linear models. Biometrics 36,
299-305.
"""

from dataclasses import dataclass, field

import numpy as np

from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter, ParameterValues
from geocausal.core.runtime import Array


@dataclass(frozen=True, eq=False)
class Panel:
    """Periods ``(edges[k], edges[k + 1]]`` that all the cells share."""

    edges: Array
    #: By cell and period, relative to the cell's own mean. None stands for 1 everywhere.
    exposure: Array | None = None
    #: By the name of their coefficient: values by cell and period, with a mean of zero.
    covariates: dict[str, Array] = field(default_factory=dict)

    @property
    def varies(self) -> bool:
        """Whether it changes the background of any cell."""
        return self.exposure is not None or bool(self.covariates)

    def period_of(self, t: Array) -> Array:
        """Return the period that holds each time, or else the nearest."""
        return np.searchsorted(self.edges[1:-1], t)

    def nearest_edge(self, t: Array) -> Array:
        """Move the times that lie within the table to the nearer edge of their period."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.where(self._holds(t), self.edges[np.searchsorted(middles, t)], t)

    def middle(self, t: Array) -> Array:
        """Move the times that lie within the table to the middle of their period."""
        period = self.period_of(t)
        return np.where(self._holds(t), (self.edges[period] + self.edges[period + 1]) / 2, t)

    def factor(self, theta: ParameterValues, cell: Array, t: Array) -> Factor:
        """Return the multiplier of the background of some cells, at some times."""
        period = self.period_of(t)
        covariates = {name: values[cell, period] for name, values in self.covariates.items()}
        exposure = 1.0 if self.exposure is None else self.exposure[cell, period]
        return Factor.exp(theta, covariates) * exposure

    def parameters(self) -> list[Parameter]:
        """List the coefficients, each with the unit that its covariate's spread suggests."""
        units = {name: float(1 / values.std()) for name, values in self.covariates.items()}
        return [
            Parameter(
                name,
                f"log-linear coefficient of {name.removeprefix('b_')}",
                positive=False,
                low=-20 * unit,
                high=20 * unit,
                unit=unit,
            )
            for name, unit in units.items()
        ]

    def _holds(self, t: Array) -> Array:
        return (t >= self.edges[0]) & (t <= self.edges[-1])
